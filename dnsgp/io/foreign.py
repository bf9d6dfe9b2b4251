"""Formats that dnsgp does not read, recognised so that the error can name them."""

import re

from dnsgp.errors import InputError

_POINTS = "Export its points as CSV, for example with ogr2ogr -f CSV -lco GEOMETRY=AS_XY."
_TABLE = "Save the table as CSV."
_RASTER = "Convert it to NetCDF or GeoTIFF, for example with gdal_translate."
# How a file starts, what it is, and the remedy.
_FORMATS = [
    (rb"SQLite format 3\0", "a GeoPackage or another SQLite database", _POINTS),
    (rb"\0\0\x27\x0a\0\0", "a shapefile", _POINTS),
    (rb"fgb\x03", "a FlatGeobuf file", _POINTS),
    (rb"(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*\"", "GeoJSON or other JSON", _POINTS),
    (rb"(\xef\xbb\xbf)?\s*<(\?xml|kml|gpx)", "KML, GPX or other XML", _POINTS),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the data that it links to."),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a spreadsheet or an archive", _TABLE),
    (rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f]...\0....\0\0", "a dBASE table", _TABLE),
    (rb"ARROW1\0|FEA1", "an Arrow or Feather table", "Save the table as Parquet."),
    (rb"GRIB...[\x01\x02]", "a GRIB file", _RASTER),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _RASTER),
    (rb"LASF", "a LAS point cloud", "Export its points as CSV, for example with pdal translate."),
    (rb"\x93NUMPY|MATLAB \d", "an array of NumPy or MATLAB", "Save it with its coordinates, as NetCDF or CSV."),
    (rb"%PDF-", "a PDF document", _TABLE),
    (rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ", "a compressed file", "Unpack it, or end its name in .gz, .bz2 or .xz."),
]


def refuse_foreign(start: bytes) -> None:
    """Raise an error if a file's first bytes are those of a format that is known, but not read."""
    for signature, name, remedy in _FORMATS:
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"This is {name}, which dnsgp does not read. {remedy}")
