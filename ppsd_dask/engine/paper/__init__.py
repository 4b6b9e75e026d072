"""The paper's method as Dask graphs."""
