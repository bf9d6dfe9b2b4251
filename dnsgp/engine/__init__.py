"""Dask and Zarr: tasks, stores, caches and progress. Nothing here knows a kernel."""
