"""Fit the constants in ppsd_dask/solver/fitted, on the tuning images alone."""
