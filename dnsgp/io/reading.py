"""From paths and globs to a variable with its coordinates, whatever the format."""

import glob
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa
import xarray as xr

from dnsgp.cf import naming
from dnsgp.cf.decoding import decode, map_values
from dnsgp.cf.sentinels import describe_sentinels, find_sentinels, is_unwritten
from dnsgp.cf.variables import find_variables
from dnsgp.engine.store import normalise_url, unique
from dnsgp.errors import InputError
from dnsgp.io import esri, geotiff, gridded, tables
from dnsgp.io.dialect import open_bytes
from dnsgp.io.options import ReadOptions
from dnsgp.io.parquet import ParquetTable
from dnsgp.io.text import TextTable
from dnsgp.storage.staging import ZARR_MARKERS

# Variables up to this size are loaded; larger ones stay Dask arrays.
IN_MEMORY_BYTES = 2**28
_DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def _expand(pattern: str) -> list[str]:
    """Absolute paths or URLs, which mean the same to workers in other folders."""
    url = normalise_url(pattern, "The input")
    if "://" in url:
        system, inner = fsspec.core.url_to_fs(url)
        paths = [system.unstrip_protocol(p) for p in sorted(system.glob(inner))] if "*" in inner else [url]
    elif os.path.exists(url):
        paths = [url]
    else:
        found = glob.glob(os.path.expanduser(pattern.removeprefix("file://")), recursive=True)
        paths = sorted(map(os.path.abspath, found))
    if not paths:
        raise InputError(f"No file matches {pattern!r}. Check the path.")
    return [file for path in paths for file in _parquet_files(path) or [path]]


def _parquet_files(path: str) -> list[str]:
    """The files of a Parquet data set, which is a folder."""
    system, inner = fsspec.core.url_to_fs(path)
    if not system.isdir(inner) or any(system.exists(f"{inner}/{marker}") for marker in ZARR_MARKERS):
        return []
    files = [file for file in sorted(system.find(inner)) if file.endswith((".parquet", ".parq", ".pq"))]
    files = [file for file in files if not re.search(r"/[._]", file[len(inner) :])]
    return [system.unstrip_protocol(file) for file in files] if "://" in path else files


def shown(path: str) -> str:
    """A path as short as the user would write it."""
    return path.removeprefix(os.getcwd() + os.sep)


# Gridded formats: a test of a file's first bytes, and how to open it given a name for values that have none.
_GRIDS: list[tuple[Callable[[bytes], bool], Callable[[str, str], xr.Dataset]]] = [
    (gridded.is_netcdf, lambda path, _: gridded.open_gridded(path, "netcdf4")),
    (esri.is_ascii_grid, esri.open_ascii_grid),
    (geotiff.is_tiff, geotiff.open_geotiff),
]


def _open(path: str, names: Sequence[str], options: ReadOptions, scratch: str) -> xr.Dataset | tables.Table:
    """A file, told apart by its content. ``names`` are expected in it, the value's first."""
    system, inner = fsspec.core.url_to_fs(path)
    if system.isdir(inner):
        if any(system.exists(f"{inner}/{marker}") for marker in ZARR_MARKERS):
            return gridded.open_gridded(path, "zarr")
        raise InputError("This is a folder, but not a Zarr store. Name its files, for example with a glob.")
    with open_bytes(path) as stream:
        start = stream.read(200)
    for recognises, open_grid in _GRIDS:
        if recognises(start):
            # The libraries for NetCDF and GeoTIFF open only files on a disk.
            if "://" in path and recognises is not esri.is_ascii_grid:
                system.get_file(inner, path := os.path.join(scratch, f"{unique('copy')}-{os.path.basename(inner)}"))
            return open_grid(path, names[0])
    return ParquetTable(path) if start[:4] == b"PAR1" else TextTable(path, names, options)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """Put the file's name in front of whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{shown(path)}: {error}") from error
    except _DAMAGE as error:
        raise InputError(f"{shown(path)} cannot be read, and may be damaged or cut short: {error}") from error


def _screen(values: np.ndarray, name: str, missing: Sequence[str]) -> np.ndarray:
    """Values with the declared sentinels as NaN; any other sentinel is an error."""
    absent = is_unwritten(values)
    for word in missing:
        try:
            absent |= np.isclose(values, float(word.replace(",", ".")), rtol=2e-7, atol=0)
        except ValueError:
            continue
    if absent.any():
        values = np.where(absent, np.nan, values)
    if "none" not in missing and (found := find_sentinels(values)):
        flags = " ".join(f"--missing={value:.7g}" for value in found)
        raise InputError(
            f"{describe_sentinels(name, found)} Pass {flags} to drop such values, or --missing=none to keep them."
        )
    return values


def _is_among(code: str, positions: np.ndarray) -> bool:
    try:
        value = float(code.replace(",", "."))
    except ValueError:
        return False
    others = positions[np.isfinite(positions) & (positions != value)]
    return len(others) > 0 and max(others.min() - value, value - others.max()) <= np.ptp(others) * (
        1 if abs(value) < 99 else 0
    )


def _screened(variable: xr.Variable, name: str, missing: Sequence[str]) -> xr.Variable:
    return map_values(variable, _screen, name, missing) if variable.dtype.kind in "iuf" else variable


@dataclass(frozen=True)
class Input:
    """A variable, the names of its coordinates if the files settled them, and all that came with it."""

    data: xr.DataArray
    coords: list[str] | None
    source: xr.Dataset
    paths: list[str]
    is_table: bool


@dataclass(frozen=True)
class Reader:
    """Reads files.

    Attributes
    ----------
    scratch : str
        A folder for large tables and for copies of remote grids, which must outlive what is read.
    numbers : sequence of str
        Every column that will be read as values. A bad cell in any of them skips its row in all.
    """

    options: ReadOptions
    scratch: str
    numbers: Sequence[str] = ()

    def _read_rows(
        self, table: tables.Table, value: str, coords: Sequence[str], others: bool, labels: bool
    ) -> tuple[xr.Dataset, list[str]]:
        column = tables.find_column(table, value)
        if coords:
            names = {tables.find_column(table, coord): coord for coord in coords}
        else:
            found = tables.find_coordinates(table, column)
            names = {name: name if others else "_".join(naming.split_units(name)[0].lower().split()) for name in found}
        if column in names or len(names) < len(coords):
            raise InputError("The value and the coordinates must all be different columns.")
        kinds = dict.fromkeys(table.columns if others else (), "text")
        kinds |= dict.fromkeys(names, "coordinate") | {
            column: "text" if labels and table.holds(column) != "number" else "value"
        }
        linked = [
            own for name in self.numbers for own in naming.same_names(name, table.columns) if self.options.skip_bad_rows
        ]
        checked = {own: "value" for own in linked if table.holds(own) == "number" and own not in names}
        rows = tables.read_columns(table, kinds | checked, self.scratch)
        rows = rows[[name for name in rows if name in kinds]]
        if kinds[column] == "text":
            rows[column] = rows[column].where(rows[column] != "")
        # The spelling that was asked for, so that files that differ in case give one result.
        return rows.rename({**names, column: value}), list(names.values())

    def only_value(self, pattern: str, coords: Sequence[str] = (), others: Sequence[str] = ()) -> str:
        """The one numeric variable or column of a file that is no coordinate, and none of the ``others``."""
        with _naming(path := _expand(pattern)[0]):
            opened = _open(path, ["value", *coords], self.options, self.scratch)
            if isinstance(opened, xr.Dataset):
                found = [str(name) for name in find_variables(opened, coords or None, None, others)[1]]
            else:
                used = [*(coords or tables.find_coordinates(opened, "")), *others]
                taken = {column for name in used for column in naming.same_names(name, opened.columns)}
                found = [name for name in opened.columns if opened.holds(name) == "number" and name not in taken]
            if len(found) != 1:
                raise InputError(
                    f"Name the values to use (--value NAME, or FILE:NAME). It has {naming.listing(found)}."
                )
        return found[0]

    def read(
        self,
        patterns: Sequence[str],
        value: str,
        coords: Sequence[str] = (),
        *,
        others: bool = False,
        labels: bool = False,
    ) -> Input:
        """The variable or column ``value`` of all the files.

        ``others`` keeps a table's other columns. With ``labels``, a column of text is read as it is.
        """
        paths = list(dict.fromkeys(path for pattern in patterns for path in _expand(pattern)))
        parts: list[Any] = []
        sources, names = [], list(coords)
        for path in paths:
            with _naming(path):
                if isinstance(opened := _open(path, [value, *coords], self.options, self.scratch), xr.Dataset):
                    sources.append(opened)
                    parts.append(gridded.select_variable(sources[-1], value, coords))
                else:
                    rows, found = self._read_rows(opened, value, coords, others, labels)
                    if parts and len(found) != len(names):
                        raise InputError("Its coordinates differ from the first file's. Name them with --coords.")
                    names = names or found
                    parts.append(rows.rename(dict(zip(found, names, strict=True))))
        if sources and len(sources) < len(parts):
            raise InputError("The input mixes tables with NetCDF or Zarr. Give files of one kind.")
        with _naming(paths[0] if len(paths) == 1 else " ".join(patterns)[:200]):
            if sources:
                source, data = sources[0], gridded.join_variables(parts)
            else:
                source = tables.stack_tables(parts)
                data = source.set_coords([name for name in source if name != value])[value]
            if data.nbytes <= IN_MEMORY_BYTES and (sources or data.size <= tables.IN_MEMORY_CELLS // 3):
                data = data.compute(scheduler="synchronous")
            missing = self.options.missing if not labels or value in self.numbers else ("none",)
            data = data.copy(data=_screened(data.variable, str(data.name), missing).data)
            if not sources:
                data = data.assign_coords({n: self._screened_position(data, n) for n in names})
        return Input(data, names or None, source, paths, not sources)

    def _screened_position(self, table: xr.DataArray | xr.Dataset, name: str) -> xr.Variable:
        variable = table[name].variable
        # Impossible longitudes and latitudes are dropped and reported later, whatever their value.
        if naming.role(name, variable.attrs) in ("longitude", "latitude"):
            return variable
        # A code for missing values, such as 0, is an ordinary position unless it lies far from the others.
        some = np.asarray(variable[:100_000].values)
        codes = [word for word in self.options.missing if some.dtype.kind not in "iuf" or not _is_among(word, some)]
        return _screened(variable, name, codes)

    def read_targets(
        self, path: str, wanted: Sequence[tuple[str, str | None]], numbers: Sequence[str] = ()
    ) -> xr.Dataset:
        """A file that has the ``wanted`` coordinates, each a name and a role, and any other ``numbers``.

        If only one of those is needed, it is what a raster with one band holds.
        """
        paths = _expand(path)
        parts = []
        for one in paths:
            with _naming(one):
                expected = [numbers[0] if len(numbers) == 1 else "template", *(name for name, _ in wanted)]
                if isinstance(table := _open(one, expected, self.options, self.scratch), xr.Dataset):
                    if len(paths) > 1:
                        raise InputError(f"{path!r} matches several files, but one grid is needed. Name it.")
                    return table
                names = naming.match_coordinates(wanted, tables.usable_columns(table))
                values = [
                    column
                    for name in numbers
                    for column in naming.same_names(name, table.columns)
                    if table.holds(column) == "number"
                ]
                kinds = dict.fromkeys(table.columns, "text") | dict.fromkeys(values, "value")
                kinds |= dict.fromkeys(names, "coordinate")
                rows = tables.read_columns(table, kinds, self.scratch)
                parts.append(rows.assign({name: self._screened_position(rows, name) for name in names}))
        rows = tables.stack_tables(parts)
        return rows.set_coords(list(rows))

    def read_beside(self, spec: str, beside: Input, labels: bool = False) -> xr.DataArray:
        """The variable ``NAME`` of the input, ``FILE:NAME``, or a ``FILE`` that has only one."""
        path, _, name = spec.rpartition(":")
        if os.path.exists(spec) and os.path.splitext(spec)[1]:
            path, name = spec, self.only_value(spec)
        if path:
            return self.read([path], name, labels=labels).data
        if labels and (found := naming.same_names(name, beside.coords or ())):
            return beside.data[found[0]].reset_coords(drop=True)
        if beside.is_table:
            return self.read(beside.paths, name, beside.coords or (), labels=labels).data.reset_coords(drop=True)
        variable = beside.source[naming.find_name(name, map(str, beside.source.variables), "variable")]
        is_joined = any(size != beside.data.sizes.get(dim, size) for dim, size in variable.sizes.items())
        if is_joined or (len(beside.paths) > 1 and variable.dims == beside.source[beside.data.name].dims):
            return self.read(beside.paths, name, beside.coords or ()).data
        return decode(variable)
