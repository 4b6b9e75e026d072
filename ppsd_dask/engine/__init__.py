"""One picture as Dask graphs."""
