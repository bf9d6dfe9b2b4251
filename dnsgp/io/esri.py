"""ESRI ASCII grids: a few lines of keywords, then rows of values from north to south."""

import os
import re

import fsspec
import numpy as np
import xarray as xr

from dnsgp.cf import georeference
from dnsgp.errors import InputError
from dnsgp.io.paths import open_bytes

_KEYWORD = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata_value)\s+(\S+)", re.I
)


def is_ascii_grid(start: bytes) -> bool:
    """Whether a file's first bytes are those of such a grid."""
    return (first := _KEYWORD.match(start)) is not None and _KEYWORD.match(start, first.end()) is not None


def _centres(header: dict[str, float], axis: str, count: int) -> np.ndarray:
    step = header["d" + axis] if "d" + axis in header else header["cellsize"]
    centre = header.get(f"{axis}llcenter", header.get(f"{axis}llcentre"))
    return (header[f"{axis}llcorner"] + step / 2 if centre is None else centre) + step * np.arange(count)


def _projection(text: str) -> str:
    """The text of a ``.prj`` file as pyproj takes it. ArcInfo wrote keywords in place of WKT."""
    if not text.lstrip().lower().startswith("projection"):
        return text
    words = dict(line.upper().split()[:2] for line in text.splitlines() if len(line.split()) > 1)
    datum = f"+datum={words.get('DATUM')}"
    if words.get("DATUM") in ("WGS84", "NAD83", "NAD27") and words.get("UNITS") in ("METERS", "DD"):
        if words["PROJECTION"] == "UTM" and (zone := words.get("ZONE", "")).lstrip("-").isdigit():
            is_south = zone[0] == "-" or float(words.get("YSHIFT", 0)) > 0
            return f"+proj=utm +zone={zone.lstrip('-')} {datum}{' +south' * is_south}"
        if words["PROJECTION"] == "GEOGRAPHIC":
            return f"+proj=longlat {datum}"
    raise InputError(
        "Its .prj file has ArcInfo keywords beyond UTM. Convert it with gdalsrsinfo, or remove it and pass --crs."
    )


def open_ascii_grid(path: str, name: str) -> xr.Dataset:
    """The grid as the variable ``name``, with the reference system of any ``.prj`` file beside it."""
    with open_bytes(path) as stream:
        text = stream.read().replace(b",", b".")
    header, end = {}, 0
    try:
        while found := _KEYWORD.match(text, end):
            header[found[1].decode().lower()], end = float(found[2]), found.end()
        rows, columns = int(header["nrows"]), int(header["ncols"])
        coords = {"y": _centres(header, "y", rows)[::-1], "x": _centres(header, "x", columns)}
        values = np.fromiter((word[0] for word in re.finditer(rb"[^\s\x1a]+", text[end:])), float)
    except KeyError as error:
        raise InputError(f"The ESRI ASCII grid's header lacks {error}. Export the grid again.") from None
    except ValueError as error:
        raise InputError(f"The ESRI ASCII grid holds something other than a number: {error}. Correct it.") from None
    if len(values) != rows * columns:
        raise InputError(f"The header promises {rows} × {columns} values, but {len(values):,} follow. Export it again.")
    values[values == header.get("nodata_value", -9999)] = np.nan
    grid = xr.Dataset({name: (("y", "x"), values.reshape(rows, columns))}, coords)
    system, sidecar = fsspec.core.url_to_fs(os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", path))[0] + ".prj")
    if system.exists(sidecar):
        grid = grid.assign_coords(spatial_ref=georeference.mapping_variable(_projection(system.read_text(sidecar))))
    return grid
