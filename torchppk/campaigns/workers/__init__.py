"""The ways of making runs: one by one, in a pool of threads or processes, or on a Dask cluster."""
