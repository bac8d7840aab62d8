"""Running Dask tasks on threads or on a cluster."""
