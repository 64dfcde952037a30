"""Where independent pieces of work run: here, in other processes, or on a Dask cluster."""
