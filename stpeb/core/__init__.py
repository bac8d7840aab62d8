"""Array mathematics shared by every model: no files, no Dask."""
