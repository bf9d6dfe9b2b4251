"""The observations in one or more tables: which columns are read, and under which names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.io import levels, tables
from dnsgp.io.paths import reading_from


@dataclass(frozen=True)
class RowReader:
    """Reads one column of tables, with its coordinates.

    Attributes
    ----------
    numbers : sequence of str
        Every column that will be read as values. With ``skip_bad_rows``, a bad cell in any skips its row in all.
    filling : bool
        Whether the other columns are kept, as text.
    labels : bool
        Whether ``value`` may be text.
    """

    scratch: str
    numbers: Sequence[str]
    skip_bad_rows: bool
    value: str
    filling: bool
    labels: bool

    def read(
        self, files: Mapping[str, tables.Table], subject: str, coords: Sequence[str], *, pooled: bool
    ) -> tuple[xr.Dataset, list[str]]:
        """The rows of all ``files``, and the names of their coordinates. Errors about them all name the ``subject``.

        Unless the rows are ``pooled``, coordinates that are not named must tell apart their times and depths.
        """
        is_searched = not (coords or pooled)
        parts: list[xr.Dataset] = []
        compared = []
        names: list[str] = []
        first_levels: list[levels.Level] = []
        for path, table in files.items():
            with reading_from(path):
                columns = self._coordinates(table, coords)
                if parts and len(columns) != len(names):
                    raise InputError("Its coordinates differ from the first file's. Name them with --coords.")
                names = names or list(columns.values())
                renamed = dict(zip(columns, names, strict=True))
                found = tables.find_levels(table, list(columns), [self.value, *self.numbers]) if is_searched else []
                rows, with_levels = self._read_file(table, renamed, found)
            if not parts:
                first_levels = [level.renamed(renamed) for level in found]
            parts.append(rows)
            compared.append(with_levels)
        with reading_from(subject):
            chosen = names
            if first_levels:
                chosen = levels.choose_coordinates(compared, names, first_levels, filling=self.filling)
            if chosen == names:
                return tables.stack_tables(parts), names
        # The time was read as text, because a date that is unclear matters only now that it is a coordinate.
        return self.read(files, subject, chosen, pooled=True)

    def _coordinates(self, table: tables.Table, coords: Sequence[str]) -> dict[str, str]:
        """The name in the result of each column that is a coordinate."""
        column = tables.find_column(table, self.value)
        if coords:
            names = {tables.find_column(table, coord): coord for coord in coords}
        elif self.filling:
            names = {name: name for name in tables.find_coordinates(table, column)}
        else:
            found = tables.find_coordinates(table, column)
            names = {name: "_".join(naming.split_units(name)[0].lower().split()) for name in found}
        if column in names or len(names) < len(coords):
            raise InputError("The value and the coordinates must all be different columns.")
        return names

    def _read_file(
        self, table: tables.Table, coords: Mapping[str, str], found: Sequence[levels.Level]
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """The columns of one file that the result keeps, and its coordinates with the columns of its levels."""
        column = tables.find_column(table, self.value)
        kinds = dict.fromkeys(table.columns if self.filling else (), "text") | dict.fromkeys(coords, "coordinate")
        kinds[column] = "text" if self.labels and table.holds(column) != "number" else "value"
        compared = {name: tables.as_stored(table, name) for level in found for name in level.columns}
        checked = {}
        if self.skip_bad_rows:
            linked = [match for name in self.numbers for match in naming.same_names(name, table.columns)]
            checked = {name: "value" for name in linked if table.holds(name) == "number" and name not in coords}
        rows = tables.read_columns(table, compared | kinds | checked, self.scratch)
        if kinds[column] == "text":
            rows[column] = rows[column].where(rows[column] != "")
        # The spelling that was asked for, so that files that differ in case give one result.
        kept = rows[[name for name in rows if name in kinds]].rename({**coords, column: self.value})
        return kept, rows[[name for name in rows if name in coords or name in compared]].rename(coords)
