"""The columns of a Parquet file, at once or as Dask arrays."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import dask
import dask.array
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.task_spec import Task

from dnsgp.errors import InputError
from dnsgp.io import cells

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d)")


def _open(path: str) -> pq.ParquetFile:
    system, inner = fsspec.core.url_to_fs(path)
    return pq.ParquetFile(inner, filesystem=system)


def file_identity(path: str) -> tuple[str, str]:
    """What stays the same from run to run while a file is unchanged."""
    system, inner = fsspec.core.url_to_fs(path)
    info = system.info(inner)
    return path, str([info.get(key) for key in ("size", "mtime", "ETag", "LastModified", "updated")])


def _kind(datatype: pa.DataType) -> str:
    if pa.types.is_timestamp(datatype) or pa.types.is_date(datatype):
        return "date"
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return "number" if any(test(datatype) for test in tests) else "text"


def _as_numpy(column: pa.ChunkedArray, as_text: bool) -> np.ndarray:
    if as_text:
        return np.array(["" if cell is None else str(cell) for cell in column.to_pylist()], dtype=object)
    if _kind(column.type) == "text":
        texts = _as_numpy(column, as_text=True).tolist()
        dates, unreadable = cells.read_dates(texts, order=None, missing=())
        if unreadable:
            raise InputError(f"A column of dates has {texts[unreadable[0]][:60]!r}, which is not a date. Correct it.")
        return dates
    wanted = pa.timestamp("us") if _kind(column.type) == "date" else pa.float64()
    return column.cast(wanted, safe=False).to_numpy()


def _read_column(path: str, group: int, name: str, as_text: bool) -> np.ndarray:
    with _open(path) as file:
        return _as_numpy(file.read_row_group(group, [name], use_threads=False)[name], as_text)


class ParquetTable:
    """One Parquet file, with the interface of `TextTable`.

    Its Dask arrays are named after its ``origin``, by default the file's identity, so that a fit can be resumed.
    """

    def __init__(self, path: str, origin: Any = None) -> None:
        self.path, self._origin = path, origin or file_identity(path)
        with _open(path) as file:
            self._schema, metadata = file.schema_arrow, file.metadata
        self.group_sizes = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        names = (name for name in self._schema.names if not name.startswith("__index_level_"))
        self.columns: dict[str, dict[str, str]] = {name: {} for name in names}

    def holds(self, name: str) -> str:
        """What a column is: "number", "date" or "text". Text that starts with dates such as 2024-01-31 is "date"."""
        return "date" if name in self.spelled_dates else _kind(self._schema.field(name).type)

    @functools.cached_property
    def spelled_dates(self) -> list[str]:
        """The columns that hold dates as text."""
        texts = [name for name in self.columns if _kind(self._schema.field(name).type) == "text"]
        if not texts or not any(self.group_sizes):
            return []
        with _open(self.path) as file:
            first_rows = next(file.iter_batches(100, columns=texts, use_threads=False))
        samples = {name: [str(cell) for cell in first_rows[name].to_pylist() if cell] for name in texts}
        return [name for name, sample in samples.items() if sample and all(map(_ISO_DATE.match, sample))]

    def lazy(self, kinds: Mapping[str, str]) -> dict[str, Any]:
        """The columns that ``kinds`` names, with a chunk for each row group."""
        columns = {}
        for name, kind in kinds.items():
            held = "text" if kind == "text" else self.holds(name)
            if kind != "text" and held != "number" and (held, kind) != ("date", "coordinate"):
                raise InputError(
                    f"Column {name!r} has the type {self._schema.field(name).type}, but must hold numbers"
                    f"{' or dates' if kind == 'coordinate' else ''}. Convert it, or choose another."
                )
            dtype = np.dtype({"text": object, "date": "datetime64[us]", "number": float}[held])  # type: ignore[call-overload]
            key = f"read-parquet-{dask.base.tokenize(self._origin, name, held)}"
            graph = {
                (key, group): Task((key, group), _read_column, self.path, group, name, held == "text")
                for group in range(len(self.group_sizes))
            }
            columns[name] = (
                dask.array.Array(graph, key, (tuple(self.group_sizes),), dtype) if graph else np.zeros(0, dtype)
            )
        return columns


def spool(batches: Iterator[dict[str, np.ndarray]], path: str, origin: Any) -> ParquetTable:
    """Write batches to a Parquet file, which tasks can read in pieces as they could not read the text."""
    writer = None
    try:
        for batch in batches:
            table = pa.table({k: pa.array(v, pa.string() if v.dtype == object else None) for k, v in batch.items()})
            writer = writer or pq.ParquetWriter(path, table.schema, compression="none", use_dictionary=False)
            if len(table):
                writer.write_table(table)
    finally:
        if writer:
            writer.close()
    return ParquetTable(path, origin)
