"""Reading NetCDF, Zarr, Parquet and text tables into xarray, and writing results."""
