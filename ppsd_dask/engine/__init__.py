"""Dask and Zarr: runners and clusters, tiles, the Jacobian graph, batches and resuming."""
