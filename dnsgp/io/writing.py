"""Writing results as NetCDF, Zarr, CSV or GeoTIFF."""

import csv
import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

import numpy as np
import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import StoreError, TooLargeError
from dnsgp.io import cells, geotiff
from dnsgp.storage.staging import check_destination, extension, staged

RESULT_FORMATS = (".nc", ".zarr", ".csv", *geotiff.EXTENSIONS)
_CSV_ROWS = 200_000
_AXIS_MARKS = {
    "x": {"axis": "X"},
    "y": {"axis": "Y"},
    "longitude": {"axis": "X", "units": "degrees_east"},
    "latitude": {"axis": "Y", "units": "degrees_north"},
}


def with_cell_bounds(result: xr.Dataset, *sources: Any) -> xr.Dataset:
    """The result with the bounds variables of those coordinates that it shares with a source."""
    for name, source in itertools.product(list(result.coords), sources):
        bounds = source[name].encoding.get("bounds") if name in source.variables else None
        if bounds in source.variables and source[name].variable.equals(result[name].variable):
            result = result.assign_coords({bounds: source[bounds].variable.copy(deep=False)})
            result[bounds].encoding, result[name].encoding["bounds"] = {}, bounds
    return result


def _portable(result: xr.Dataset) -> xr.Dataset:
    """With axes that GDAL recognises, and without forbidden names."""
    result = result.copy()
    axes = {str(name): result[name].attrs for name in result.indexes}
    for role, marks in _AXIS_MARKS.items():
        for name in naming.with_role(role, axes)[:1]:
            result[name].attrs = marks | result[name].attrs
    for name in result.indexes:
        result[name].encoding["_FillValue"] = None
    names = {name: re.sub(r"^\W|[\s/\x00-\x1f]", "_", str(name)) for name in result.variables}
    for variable in result.variables.values():
        if (linked := variable.attrs.get("ancillary_variables")) in names:
            variable.attrs["ancillary_variables"] = names[linked]
    return result.rename({old: new for old, new in names.items() if old != new})


def as_text(cell: Any) -> Any:
    """A cell that a spreadsheet will show, and not run as a formula."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")
    return "'" + cell if is_formula and cell != "-" and not cells.is_number(cell.strip()) else cell


def _slabs(result: xr.Dataset, dims: Sequence[Any]) -> Iterator[xr.Dataset]:
    """Loaded pieces in row order, computing each Dask chunk of the first dimension once."""
    if not dims:
        yield result.compute()
        return
    size = result.sizes[dims[0]]
    first = next(iter(result.data_vars.values()))
    inner = first.size // max(size, 1)
    steps = first.variable.chunksizes.get(dims[0]) or [max(_CSV_ROWS // max(inner, 1), 1)] * size
    for start, stop in itertools.pairwise(itertools.accumulate(steps, initial=0)):
        if start >= size:
            return
        slab = result.isel({dims[0]: slice(start, stop)})
        if stop - start == 1 and inner > _CSV_ROWS:
            yield from _slabs(slab.isel({dims[0]: 0}), dims[1:])
        elif any(variable.chunks for variable in slab.variables.values()):
            yield from _slabs(slab.compute(), dims)
        else:
            yield slab


class _RowFile:
    """A file for `csv.writer` that ends each row with a bare line feed.

    The writer may quote a carriage return in a cell only if its own rows end with one.
    """

    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, row: str) -> None:
        self._file.write(row.removesuffix("\r\n") + "\n")


def _write_csv(result: xr.Dataset, path: str, order: Sequence[Any]) -> None:
    first = next(iter(result.data_vars.values()))
    indexed = [dim for dim in first.dims[:-1] if not any(dim in c.dims for c in first.coords.values())]
    result = result.assign_coords({dim: np.arange(result.sizes[dim]) for dim in indexed})
    coords = [name for name, coord in result.coords.items() if coord.ndim > 0 and set(coord.dims) <= set(first.dims)]
    names = [*coords, *result.data_vars]
    names = [name for name in order if name in names] + [name for name in names if name not in order]
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(_RowFile(file), lineterminator="\r\n")
        writer.writerow(as_text(str(name)) for name in names)
        for slab in _slabs(result, first.dims):
            sizes = slab[first.name].sizes
            columns = [slab[name].variable.set_dims(sizes).values.ravel() for name in names]
            writer.writerows(zip(*map(_cells, columns), strict=True))


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind == "M":
        whole_seconds = (column.astype("datetime64[s]") == column) | np.isnat(column)
        text = np.where(whole_seconds, np.datetime_as_string(column, "s"), np.datetime_as_string(column))
        return np.where(np.isnat(column), "", text).tolist()
    if column.dtype.kind == "f" and (np.abs(column) < 2**53).all() and not (column % 1).any():
        return column.astype(np.int64).tolist()
    if column.dtype.kind == "f":
        return np.where(np.isnan(column), "", column.astype(str)).tolist()
    return column.tolist() if column.dtype.kind in "biu" else [as_text(cell) for cell in column]


def write_result(result: xr.Dataset, path: str, *, overwrite: bool, column_order: Sequence[Any] = ()) -> None:
    """Write NetCDF, Zarr, CSV or GeoTIFF, by the extension of ``path``."""
    check_destination(path, RESULT_FORMATS, overwrite)
    free = shutil.disk_usage(os.path.dirname(os.path.abspath(path))).free
    if result.nbytes > free:
        raise TooLargeError(
            f"The result takes {result.nbytes / 1e9:,.1f} GB, but the disk of {path} has {free / 1e9:,.1f} GB free. "
            "Choose a wider spacing, a smaller region or another disk."
        )
    try:
        with staged(path, overwrite) as temporary:
            if extension(path) == ".csv":
                _write_csv(result, temporary, column_order)
                return
            if extension(path) in geotiff.EXTENSIONS:
                geotiff.write_geotiff(result, temporary)
                return
            result = _portable(result)
            for name, variable in result.variables.items():
                if variable.dtype == object and variable.chunks:
                    result[name].load()
            if extension(path) == ".nc":
                result.to_netcdf(temporary, engine="netcdf4")
                return
            if result.chunks:
                result = result.chunk({dim: max(sizes) for dim, sizes in result.unify_chunks().chunks.items()})
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "(?s).*(Zarr V3|Zarr format 3) specification")
                result.to_zarr(temporary, mode="w-")
    except OSError as error:
        raise StoreError(f"{path} could not be written, and was left as it was: {error}") from error
