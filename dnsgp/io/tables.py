"""Tables as xarray Datasets with one dimension, their rows."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError, warn
from dnsgp.io import dates
from dnsgp.io.parquet import ParquetTable, file_identity, spool
from dnsgp.io.text import TextTable

Table = TextTable | ParquetTable
# Text tables with more cells than this go to a temporary Parquet file, and are read from it lazily.
IN_MEMORY_CELLS = 10_000_000
# The name of the column that the parts of a date make.
_JOINED = "time"


def find_column(table: Table, wanted: str) -> str:
    """The column that a user's name means."""
    headless = isinstance(table, TextTable) and not table.dialect.has_header
    if headless and wanted not in table.columns:
        raise InputError(
            f"The table has no header, so there is no column {wanted!r}. Add a header, or give columns "
            f"by number, from 1 to {len(table.columns)}: --value 3 --coords 1 2."
        )
    if not naming.same_names(wanted, table.columns) and naming.role(wanted, {}) == "time" and _date_parts(table):
        return _JOINED
    return naming.find_name(wanted, table.columns, "column")


def _date_parts(table: Table) -> dict[str, str]:
    """The columns over which a date is split, unless the table has a time of its own."""
    if naming.same_names(_JOINED, table.columns):
        return {}
    kinds = {name: table.holds(name) for name in table.columns}
    numbers, whole = ([name for name in kinds if kinds[name] == kind] for kind in ("number", "date"))
    return dates.find_parts(numbers, whole)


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
        own, parts = {name: candidates[name] for name in table.columns if name in candidates}, _date_parts(table)
        whole = [name for name in own if table.holds(name) == "date" and name != parts.get("date")]
        timed = [name for name in naming.with_role("time", own) if name != parts.get("date")]
        found = whole or timed or naming.with_role("x", own) or [_JOINED] * bool(parts)
        found = found if len(found) == 1 else []
    if not found:
        raise InputError(
            f"The coordinates cannot be told from the columns {naming.listing(table.columns)}. Name them with --coords."
        )
    return found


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


def read_columns(table: Table, kinds: Mapping[str, str], scratch: str) -> xr.Dataset:
    """The columns that ``kinds`` names, each as a "value", a "coordinate" or "text", in the file's order."""
    parts = _date_parts(table) if _JOINED in kinds and _JOINED not in table.columns else {}
    read_as = {column: "coordinate" if part == "date" else "value" for part, column in parts.items()}
    kinds = {name: read_as.get(name) or kinds[name] for name in table.columns if name in {*kinds, *read_as}}
    for name, kind in kinds.items():
        if kind == "coordinate" and naming.role(name, {}) == "time" and table.holds(name) == "number":
            warn(f"Column {name!r} holds plain numbers, not dates, so lengths along it are in its own units.")
    columns = table.lazy(kinds) if isinstance(table, ParquetTable) else _gather(table, scratch, kinds)
    dim = next(name for name in ("row" + "_" * i for i in itertools.count()) if name not in table.columns)
    rows = xr.Dataset({name: (dim, columns[name], table.columns[name]) for name in kinds})
    if parts:
        rows[_JOINED] = dim, dates.join_parts(parts, [columns[name] for name in parts.values()])
    return rows


def stack_tables(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several files' rows as one table. Columns that only some of them have are left out."""
    first = parts[0]
    stacked = {}
    for name in (name for name in first if all(name in part for part in parts)):
        columns = [part[name] for part in parts]
        units = {column.attrs["units"] for column in columns if "units" in column.attrs}
        if len(units) > 1 or len({column.dtype.kind for column in columns}) > 1:
            raise InputError(f"The files disagree on the units or the type of {name!r}. Convert them to agree.")
        join = dask.array.concatenate if any(column.chunks for column in columns) else np.concatenate
        stacked[name] = (first[name].dims, join([column.data for column in columns]), first[name].attrs)
    return xr.Dataset(stacked)
