"""Independent slices on shared points, as plain or Dask arrays."""
