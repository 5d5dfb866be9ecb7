"""One reader for each kind of file. :func:`.source.read_source` chooses among them."""
