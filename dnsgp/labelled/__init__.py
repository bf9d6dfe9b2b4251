"""Labelled data: the xarray accessor, CF coordinates and file readers."""
