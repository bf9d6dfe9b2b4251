"""From paths and globs to a variable with its coordinates, whatever the format."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import fsspec
import xarray as xr

from dnsgp.cf import edges, naming
from dnsgp.cf.decoding import decode
from dnsgp.cf.variables import find_variables
from dnsgp.engine.store import unique
from dnsgp.errors import InputError
from dnsgp.io import esri, filenames, geotiff, gridded, tables
from dnsgp.io.foreign import refuse_foreign
from dnsgp.io.groups import bare_name
from dnsgp.io.joining import join_variables
from dnsgp.io.options import ReadOptions
from dnsgp.io.parquet import ParquetTable
from dnsgp.io.paths import expand, is_compressed, is_zarr, open_bytes, reading_from
from dnsgp.io.rows import RowReader
from dnsgp.io.screening import screened, screened_position
from dnsgp.io.text import TextTable

# Variables up to this size are loaded; larger ones stay Dask arrays.
IN_MEMORY_BYTES = 2**28

# Rasters: a test of a file's first bytes, and how to open it given a name for values that have none.
_GRIDS: list[tuple[Callable[[bytes], bool], Callable[[str, str], xr.Dataset]]] = [
    (esri.is_ascii_grid, esri.open_ascii_grid),
    (geotiff.is_tiff, geotiff.open_geotiff),
]


def _unpacked_copy(path: str, scratch: str) -> str:
    copy = os.path.join(scratch, unique("copy"))
    with open_bytes(path) as stream, open(copy, "wb") as file:
        shutil.copyfileobj(stream, file)
    return copy


def _open(
    path: str, value: str | None, coords: Sequence[str], options: ReadOptions, scratch: str, raster_name: str = "value"
) -> xr.Dataset | TextTable | ParquetTable:
    """A file, told apart by its content. If no ``value`` is named, a raster's only band is called ``raster_name``."""
    system, inner = fsspec.core.url_to_fs(path)
    if system.isdir(inner):
        if is_zarr(path):
            return gridded.open_gridded(path, "zarr", value, coords)
        raise InputError("This is a folder, but not a Zarr store. Name its files, for example with a glob.")
    with open_bytes(path) as stream:
        start = stream.read(200)
    # The libraries for NetCDF and GeoTIFF open only plain files on a disk.
    if gridded.is_netcdf(start) or geotiff.is_tiff(start):
        path = _unpacked_copy(path, scratch) if "://" in path or is_compressed(path) else path
    if gridded.is_netcdf(start):
        return gridded.open_gridded(path, "netcdf4", value, coords)
    for recognises, open_grid in _GRIDS:
        if recognises(start):
            return open_grid(path, value or raster_name)
    if start[:4] == b"PAR1":
        return ParquetTable(path)
    refuse_foreign(start)
    return TextTable(path, [value or raster_name, *coords], options)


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

    def _open_all(
        self, paths: Sequence[str], value: str | None, coords: Sequence[str], raster_name: str = "value"
    ) -> tuple[list[xr.Dataset], list[tables.Table]]:
        """The files as grids or as tables. One of the two lists is empty."""
        partitions = filenames.find_partitions(paths)
        dates = filenames.find_dates(paths, self.options.date_order, needed=False) if len(paths) > 1 else None
        grids = []
        found_tables = []
        for index, path in enumerate(paths):
            with reading_from(path):
                opened = _open(path, value, coords, self.options, self.scratch, raster_name)
            if isinstance(opened, xr.Dataset):
                grids.append(opened)
                continue
            # A text file on its own is no partition, whatever its folder is called.
            partition = partitions[index] if len(paths) > 1 or isinstance(opened, ParquetTable) else {}
            found_tables.append(tables.Table(opened, partition, None if dates is None else dates[index]))
        if grids and found_tables:
            raise InputError("The input mixes tables with NetCDF or Zarr. Give files of one kind.")
        return grids, found_tables

    def only_value(self, pattern: str, coords: Sequence[str] = (), others: Sequence[str] = ()) -> str:
        """The one numeric variable or column of a file that is no coordinate, and none of the ``others``."""
        paths = expand(pattern)
        # The last file shows whether the names hold dates.
        grids, opened = self._open_all(list(dict.fromkeys([paths[0], paths[-1]])), None, coords)
        with reading_from(paths[0]):
            if grids:
                stored = [bare_name(name) for name in coords]
                if not gridded.has_time(grids[0]):
                    stored = [name for name in stored if naming.role(name, {}) != "time"]
                found = [str(name) for name in find_variables(grids[0], stored or None, None, others)[1]]
            else:
                found = tables.find_values(opened[0], coords, others)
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
        pooled: bool = False,
    ) -> Input:
        """The variable or column ``value`` of all the files.

        ``others`` marks a fill, which keeps a table's other columns. With ``labels``, a column of text is read as it
        is. With ``pooled``, or with ``coords``, rows at one position are not searched for a time or a depth.
        """
        paths = list(dict.fromkeys(path for pattern in patterns for path in expand(pattern)))
        grids, opened = self._open_all(paths, value, coords)
        subject = paths[0] if len(paths) == 1 else " ".join(patterns)[:200]
        if grids:
            source = grids[0]
            names = [bare_name(name) for name in coords]
            data = self._join_grids(grids, paths, subject, value, names)
        else:
            reader = RowReader(self.scratch, self.numbers, self.options.skip_bad_rows, value, others, labels)
            source, names = reader.read(dict(zip(paths, opened, strict=True)), subject, coords, pooled=pooled)
            data = source.set_coords([name for name in source if name != value])[value]
        with reading_from(subject):
            if data.nbytes <= IN_MEMORY_BYTES and (grids or data.size <= tables.IN_MEMORY_CELLS // 3):
                data = data.compute(scheduler="synchronous")
            missing = self.options.missing if not labels or value in self.numbers else ("none",)
            data = data.copy(data=screened(data.variable, str(data.name), missing).data)
            if not grids:
                data = data.assign_coords({name: self._position(data, name) for name in names})
        return Input(data, names or None, source, paths, not grids)

    def _join_grids(
        self, grids: Sequence[xr.Dataset], paths: Sequence[str], subject: str, value: str, coords: Sequence[str]
    ) -> xr.DataArray:
        with reading_from(subject):
            dates = gridded.dates_from_names(grids, paths, coords, self.options.date_order)
        stored = [name for name in coords if dates is None or name != dates.name]
        parts = []
        for index, grid in enumerate(grids):
            with reading_from(paths[index]):
                part = gridded.select_variable(grid, value if value in grid else bare_name(value), stored)
            parts.append(part if dates is None else part.expand_dims({dates.name: dates.values[[index]]}))
        with reading_from(subject):
            return join_variables(parts)

    def _position(self, table: xr.DataArray | xr.Dataset, name: str) -> xr.Variable:
        return screened_position(table[name].variable, name, self.options.missing)

    def read_targets(
        self, path: str, wanted: Sequence[tuple[str, str | None]], numbers: Sequence[str] = ()
    ) -> xr.Dataset:
        """A file that has the ``wanted`` coordinates, each a name and a role, and any other ``numbers``.

        If only one of those is needed, it is what a raster with one band holds.
        """
        paths = expand(path)
        raster_name = numbers[0] if len(numbers) == 1 else "template"
        grids, opened = self._open_all(paths, None, [name for name, _ in wanted], raster_name)
        if len(grids) > 1:
            raise InputError(f"{path!r} matches several files, but one grid is needed. Name it.")
        if grids:
            return grids[0]
        parts = []
        for file, table in zip(paths, opened, strict=True):
            with reading_from(file):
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
                parts.append(rows.assign({name: self._position(rows, name) for name in names}))
        rows = tables.stack_tables(parts)
        return rows.set_coords(list(rows))

    def read_beside(self, spec: str, beside: Input, labels: bool = False) -> xr.DataArray:
        """The variable ``NAME`` of the input, ``FILE:NAME``, or a ``FILE`` that has only one."""
        path, _, name = spec.rpartition(":")
        if os.path.exists(spec) and os.path.splitext(spec)[1]:
            path = spec
            name = self.only_value(spec)
        if path:
            return self.read([path], name, labels=labels, pooled=True).data
        if labels and (found := naming.same_names(name, beside.coords or ())):
            return beside.data[found[0]].reset_coords(drop=True)
        if beside.is_table:
            return self.read(beside.paths, name, beside.coords or (), labels=labels).data.reset_coords(drop=True)
        if "/" in name:
            return self.read(beside.paths, name, labels=labels).data
        variable = edges.with_edges(beside.source)[
            naming.find_name(name, map(str, beside.source.variables), "variable")
        ]
        is_joined = any(size != beside.data.sizes.get(dim, size) for dim, size in variable.sizes.items())
        if is_joined or (len(beside.paths) > 1 and variable.dims == beside.source[beside.data.name].dims):
            return self.read(beside.paths, name, beside.coords or ()).data
        return decode(variable)
