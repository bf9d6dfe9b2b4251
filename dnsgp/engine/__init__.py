"""Blocks, tiles, stores and task graphs: the only place that builds Dask graphs for the numerics."""
