"""Tables as xarray Datasets with one dimension, their rows."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.io import dates
from dnsgp.io.levels import Level, is_vertical
from dnsgp.io.parquet import ParquetTable, file_identity, spool
from dnsgp.io.text import TextTable

# Text tables with more cells than this go to a temporary Parquet file, and are read from it lazily.
IN_MEMORY_CELLS = 10_000_000
# The name of the column that the parts of a date make, or the date in a file's name.
_JOINED = "time"
_ROW_NUMBER = re.compile(r"(point|site|station|sample|well|object|row)?(id|no|nr|num|number)?|fid|index|unnamed0|1")


class Table:
    """The columns of one file, and those that its path adds.

    Attributes
    ----------
    partition : dict
        The text and the value of each column that only the folders' names hold.
    named_date : datetime64 or None
        The date in the file's name.
    columns : dict
        The attributes of each column, by its name.
    """

    def __init__(
        self,
        file: TextTable | ParquetTable,
        partition: Mapping[str, tuple[str, np.ndarray]],
        named_date: np.datetime64 | None = None,
    ) -> None:
        self.file = file
        self.partition = {name: cell for name, cell in partition.items() if name not in file.columns}
        self.named_date = named_date
        self.columns: dict[str, dict[str, str]] = file.columns | {name: {} for name in self.partition}
        self._held: dict[str, str] = {}

    def holds(self, name: str) -> str:
        """What a column is: "number", "date", "clock" or "text"."""
        if name in self.partition:
            return {"f": "number", "M": "date"}.get(self.partition[name][1].dtype.kind, "text")
        if name not in self._held:
            self._held[name] = self.file.holds(name)
        return self._held[name]


def find_column(table: Table, wanted: str) -> str:
    """The column that a user's name means."""
    headless = isinstance(table.file, TextTable) and not table.file.dialect.has_header
    is_named = bool(naming.same_names(wanted, table.columns))
    if not is_named and naming.role(wanted, {}) == "time" and (_date_parts(table) or _is_dated_by_name(table)):
        return _JOINED
    if headless and wanted not in table.columns:
        raise InputError(
            f"The table has no header, so there is no column {wanted!r}. Add a header, or give columns "
            f"by number, from 1 to {len(table.columns)}: --value 3 --coords 1 2."
        )
    return naming.find_name(wanted, table.columns, "column")


def _date_parts(table: Table) -> dict[str, str]:
    """The columns over which a date is split, unless the table has a time of its own."""
    if naming.same_names(_JOINED, table.columns):
        return {}
    kinds = {name: table.holds(name) for name in table.columns}
    numbers, whole = ([name for name in kinds if kinds[name] == kind] for kind in ("number", "date"))
    return dates.find_parts(numbers, whole)


def _is_dated_by_name(table: Table) -> bool:
    """Whether the date in a file's name is the only one that its rows have."""
    has_dates = any(table.holds(name) == "date" for name in table.columns) or _date_parts(table)
    return table.named_date is not None and not has_dates and not naming.same_names(_JOINED, table.columns)


def usable_columns(table: Table) -> naming.Candidates:
    """The columns that could be coordinates. A time of day is none: it joins its date."""
    columns = {name: attrs for name, attrs in table.columns.items() if table.holds(name) != "clock"}
    return columns | ({_JOINED: {}} if _date_parts(table) else {})


def find_coordinates(table: Table, value: str) -> list[str]:
    """Longitude and latitude, or x, y and any z, or else the one column of times."""
    candidates = {name: attrs for name, attrs in usable_columns(table).items() if name != value}
    found = naming.find_coordinates(candidates)
    if found and naming.role(found[0], candidates[found[0]]) == "x":
        found += naming.with_role("z", candidates)[:1]
    if not found and not any(naming.with_role(role, candidates) for role in ("longitude", "latitude")):
        written = {name: candidates[name] for name in table.columns if name in candidates}
        parts = _date_parts(table)
        whole = [name for name in written if table.holds(name) == "date" and name != parts.get("date")]
        timed = [name for name in naming.with_role("time", written) if name != parts.get("date")]
        found = whole or timed or naming.with_role("x", written) or ([_JOINED] if parts else [])
        found = found if len(found) == 1 else []
    if not found:
        raise InputError(
            f"The coordinates cannot be told from the columns {naming.listing(table.columns)}. Name them with --coords."
        )
    return found


def _numbers_rows(table: Table, name: str) -> bool:
    """Whether a column only numbers the rows. Its heading alone may deceive, since NO is also a gas."""
    is_whole = not isinstance(table.file, TextTable) or all(map(str.isdigit, table.file.sample(name)))
    return is_whole and _ROW_NUMBER.fullmatch(naming.plain(name)) is not None


def find_values(table: Table, coords: Sequence[str], others: Sequence[str]) -> list[str]:
    """The columns of numbers that could be the values, beside the coordinates and the ``others``."""
    found = [] if coords else find_coordinates(table, "")
    taken = {column for name in (*coords, *found, *others) for column in naming.same_names(name, table.columns)}
    taken.update(_date_parts(table).values())
    numbers = [name for name in table.file.columns if table.holds(name) == "number" and name not in taken]
    # In a table of x, y and z alone, z is what was measured.
    if len(found) == 3 and found[2] not in others and all(_numbers_rows(table, name) for name in numbers):
        return found[2:]
    return numbers


def find_levels(table: Table, found: Sequence[str], excluded: Sequence[str]) -> list[Level]:
    """The times, and then the depths, in which rows could differ that agree in the coordinates ``found``."""
    taken = {column for name in (*found[:2], *excluded) for column in naming.same_names(name, table.columns)}
    parts = _date_parts(table)
    free = [name for name in table.columns if name not in taken and name not in parts.values()]
    numbers = [name for name in free if table.holds(name) == "number"]
    depths = [Level(name, (name,)) for name in numbers if is_vertical(name, table.columns[name])]
    if found[0] not in table.columns or table.holds(found[0]) == "date" or naming.role(found[0], {}) == "time":
        return depths
    times = []
    for name in free:
        if table.holds(name) == "date":
            clock = None
            if isinstance(table.file, TextTable) and name in table.file.columns:
                clock = table.file.clock_for(name)
            times.append(Level(name, (name, clock) if clock else (name,)))
    if parts:
        times.append(Level(_JOINED, tuple(parts.values())))
    if _is_dated_by_name(table):
        times.append(Level(_JOINED, (_JOINED,)))
    spelled = [column for level in times for column in level.columns]
    for name in free:
        if name not in spelled and (naming.role(name, table.columns[name]) == "time" or dates.counts_time(name)):
            times.append(Level(name, (name,), is_usable=name in numbers))
    return times + depths


def as_stored(table: Table, name: str) -> str:
    """The kind as which a column is read at least cost, and without any error for what it holds."""
    if name not in table.columns:
        return "coordinate"
    is_typed = isinstance(table.file, ParquetTable) and name not in table.file.spelled_dates
    return "coordinate" if is_typed and table.holds(name) != "text" else "text"


def _gather(table: TextTable, scratch: str, kinds: Mapping[str, str]) -> dict[str, Any]:
    held, size, batches = [], 0, table.read(kinds)
    for batch in batches:
        held.append(batch)
        size += sum(map(len, batch.values()))
        if size > IN_MEMORY_CELLS:
            path = os.path.join(scratch, f"table-{len(os.listdir(scratch))}.parquet")
            drained = (held.pop(0) for _ in range(len(held)))
            origin = file_identity(table.dialect.path), table.options, dict(kinds)
            return spool(itertools.chain(drained, batches), path, origin).lazy(kinds)
    return {name: np.concatenate([batch[name] for batch in held]) for name in kinds}


def _repeated(cell: np.ndarray, like: np.ndarray | dask.array.Array) -> np.ndarray | dask.array.Array:
    """A column with one cell in every row, as long and as lazy as another."""
    if isinstance(like, dask.array.Array):
        return dask.array.broadcast_to(cell, like.shape, chunks=like.chunks)
    return np.full(len(like), cell)


def read_columns(table: Table, kinds: Mapping[str, str], scratch: str) -> xr.Dataset:
    """The columns that ``kinds`` names, each as a "value", a "coordinate" or "text", in the file's order."""
    is_joined = _JOINED in kinds and _JOINED not in table.columns
    parts = _date_parts(table) if is_joined else {}
    read_as = {column: "coordinate" if part == "date" else "value" for part, column in parts.items()}
    kinds = {name: read_as.get(name) or kinds[name] for name in table.columns if name in {*kinds, *read_as}}
    # Some column of the file must tell how many rows it has.
    stored = {name: kinds[name] for name in table.file.columns if name in kinds} or {next(iter(table.columns)): "text"}
    columns = table.file.lazy(stored) if isinstance(table.file, ParquetTable) else _gather(table.file, scratch, stored)
    first = next(iter(columns.values()))
    for name in table.partition.keys() & kinds:
        text, cell = table.partition[name]
        if kinds[name] != "text" and table.holds(name) == "text":
            raise InputError(f"The folders' names give {name!r} as text, such as {text!r}. Choose another column.")
        columns[name] = _repeated(np.array(text, object) if kinds[name] == "text" else cell, first)
    dim = next(name for name in ("row" + "_" * i for i in itertools.count()) if name not in table.columns)
    rows = xr.Dataset({name: (dim, columns[name], table.columns[name]) for name in kinds})
    if parts:
        rows[_JOINED] = dim, dates.join_parts(parts, [columns[name] for name in parts.values()])
    elif is_joined:
        rows[_JOINED] = dim, _repeated(np.array(table.named_date), first)
    return rows


def stack_tables(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several files' rows as one table. A column that a file lacks is empty in its rows."""
    dims = tuple(parts[0].dims)
    stacked = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        present = [part[name] for part in parts if name in part]
        units = {column.attrs["units"] for column in present if "units" in column.attrs}
        if len(units) > 1 or len({column.dtype.kind for column in present}) > 1:
            raise InputError(f"The files disagree on the units or the type of {name!r}. Convert them to agree.")
        empty = np.array("" if present[0].dtype == object else None, present[0].dtype)
        columns = [
            part[name].data if name in part else _repeated(empty, next(iter(part.values())).data) for part in parts
        ]
        join = dask.array.concatenate if any(map(dask.is_dask_collection, columns)) else np.concatenate
        stacked[name] = (dims, join(columns), present[0].attrs)
    return xr.Dataset(stacked)
