"""Tables and saved fits."""
