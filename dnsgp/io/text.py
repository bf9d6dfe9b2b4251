"""The columns of a text table, a batch of rows at a time."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from dnsgp.cf import naming
from dnsgp.cf.georeference import is_backwards
from dnsgp.errors import InputError, warn
from dnsgp.io import cells, dates
from dnsgp.io.dialect import Row, has_comment_mark, is_comment, sniff
from dnsgp.io.options import ReadOptions
from dnsgp.io.paths import shown
from dnsgp.io.profiles import StationColumns

# The line of each row, and some columns by their index.
Batch = tuple[Sequence[int], dict[int, pa.Array]]

BATCH_CELLS = 1_000_000
_FOOTER_ROWS = 20
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|min|max|count):?", re.I)


_CENSORED = re.compile(r"\s*[<>≤≥]=?\s*([-+.,\d]|LO[DQ]|M?DL)", re.I)


class TextTable:
    """One CSV or similar file.

    Attributes
    ----------
    columns : dict
        The attributes of each column, by its name.
    """

    def __init__(self, path: str, hints: Sequence[str], options: ReadOptions) -> None:
        self.options, self.dialect = options, sniff(path, hints, options)
        names = self.dialect.names
        self._index = {
            name if names.count(name) == 1 else f"{name} [column {i + 1}]": i for i, name in enumerate(names)
        }
        units = [unit if not is_backwards(unit) else "" for unit in self.dialect.units]
        self.columns = {name: {"units": units[i]} if units[i] else {} for name, i in self._index.items()}
        self._marks = cells.decimal_marks(cell for _, row in self.dialect.sample for cell in row)
        # An angle has no thousands, so its point is a decimal one.
        angles = [name for name in self.columns if naming.role(name, self.columns[name]) in ("longitude", "latitude")]
        if not self._marks and any(map(self._has_points, angles)):
            self._marks = {"."}
        first = next(iter(self.columns))
        is_used = (
            naming.role(first, {}) or dates.counts_time(first) or any(naming.same_names(h, [first]) for h in hints)
        )
        # Among rows that are numbered, "#12" may be one more of them.
        self._is_numbered = not is_used and all(map(str.isdigit, self.sample(first)))
        self._date_order = options.date_order
        self._remarks: dict[str, list[int]] = {}
        # A table that is out of shape explains more than a column that is not found.
        for row in self._without_footer(self.dialect.sample):
            self._fit_to_header(row)
        self._remarks.clear()

    def holds(self, name: str) -> str:
        """What a column's first cells mostly are: "number", "date", "clock" or "text"."""
        sample = self.sample(name)
        if sample and naming.role(name, {}) == "time" and all(map(cells.is_compact_date, sample)):
            return "date"
        tests = {"number": cells.is_number, "date": cells.is_date, "clock": cells.is_clock}
        return next((kind for kind, test in tests.items() if 2 * sum(map(test, sample)) >= len(sample)), "text")

    def sample(self, name: str) -> list[str]:
        """A column's first cells, without the missing ones."""
        return self.dialect.column(self._index[name])

    def _has_points(self, name: str) -> bool:
        return any("." in cell and cells.is_number(cell) for cell in self.sample(name))

    def _remark(self, what: str, line: int) -> None:
        self._remarks.setdefault(what, [line, 0])[1] += 1

    def _refuse(self, line: int, problem: str) -> None:
        if not self.options.skip_bad_rows:
            raise InputError(f"Line {line} {problem}, or pass --skip-bad-rows.")
        self._remark("skipped as unreadable", line)

    def _without_footer(self, rows: list[Row]) -> list[Row]:
        """The rows without the totals and notes at their end."""
        end = len(rows)
        while end > max(len(rows) - _FOOTER_ROWS, 0):
            line, row = rows[end - 1]
            filled = [cell for cell in map(cells.tidy, row) if cell]
            data = [cell for cell in filled if cells.is_number(cell) or cells.is_date(cell)]
            prose = len(row) != len(self._index) and len(data) < min(2, len(filled)) and data != filled[:1]
            # A lone text in a column of texts may be a station with nothing known of it.
            is_lone = len(filled) == 1 and not data and bool(row[0].strip())
            prose = prose or (is_lone and self.holds(next(iter(self._index))) != "text")
            if filled and not (prose or _TOTAL.fullmatch(filled[0])):
                break
            if filled:
                self._remark("left out as totals or notes below the table", line)
            end -= 1
        return rows[:end]

    def _fit_to_header(self, numbered: Row) -> Row | None:
        line, row = numbered
        width = len(self._index)
        extra = any(map(cells.tidy, row[width:]))
        if extra or (len(row) < width and self.dialect.separator == " "):
            expected = "the header has" if self.dialect.has_header else "the other rows have"
            cause = "a comma typed for a decimal point" if self.dialect.separator == "," else "a separator"
            cause = f"{cause} or left unquoted in a text" if extra else "an empty cell"
            shown = self.dialect.separator.join(row)[:120]
            self._refuse(
                line,
                f"has {len(row)} fields, but {expected} {width}: {shown!r}. Look for {cause}. Correct it",
            )
            return None
        if len(row) < width:
            self._remark("short of cells, so that the last columns were taken as missing", line)
        return line, (row + [""] * width)[:width]

    def _data_rows(self, lines: list[str], before: int, is_last: bool) -> list[Row]:
        """The rows of a run of lines, without blanks, comments, repeated headers and the footer."""
        width = len(self._index)
        names = list(map(cells.tidy, self.dialect.names))
        rows = []
        for line, row in self.dialect.split(lines, before):
            start = cells.tidy(row[0]) if row else ""
            if is_comment(row, width, self.dialect.data_columns):
                if self._is_numbered and not is_comment(row, width, self.dialect.data_columns[1:]):
                    self._refuse(line, f"starts with {start[:60]!r}, a name or a comment. Delete the mark or the line")
                elif len(row) == width and sum(map(cells.is_number, row)) >= 2:
                    self._remark("left out as comments", line)
            elif start == names[0] and self.dialect.has_header and list(map(cells.tidy, row[:width])) == names:
                continue
            elif start or any(map(cells.tidy, row)):
                if has_comment_mark(row):
                    self._remark("read as data, with a name that starts like a comment", line)
                rows.append((line, row))
        rows = self._without_footer(rows) if is_last else rows
        fitted = (row if len(row[1]) == width else self._fit_to_header(row) for row in rows)
        return [row for row in fitted if row]

    def _batches(self, wanted: list[int]) -> Iterator[Batch]:
        size = max(BATCH_CELLS // len(self._index), 2 * _FOOTER_ROWS)
        for before, lines, is_last in self.dialect.blocks(size, _FOOTER_ROWS):
            if not is_last and (columns := self.dialect.split_regular(lines, wanted)):
                yield range(before + 1, before + len(lines) + 1), columns
            else:
                rows = self._data_rows(lines, before, is_last)
                columns = {i: pa.array([row[i] for _, row in rows], pa.string()) for i in wanted}
                yield [line for line, _ in rows], columns

    def clock_for(self, name: str) -> str | None:
        """The column with the time of day, if ``name`` has only the date."""
        if any(":" in cell for cell in self.sample(name)):
            return None
        clocks = [c for c in self.columns if self.sample(c) and self.holds(c) == "clock"]
        named = [clock for clock in clocks if naming.role(clock, {}) == "time"]
        return named[0] if len(named) == 1 else None

    def _dates(self, name: str, columns: Mapping[int, pa.Array]) -> tuple[np.ndarray, list[int]]:
        column = columns[self._index[name]]
        if (clock := self.clock_for(name)) is None and (quick := cells.iso_dates(column)) is not None:
            return quick, []
        texts = column.to_pylist()
        self._date_order = self._date_order or cells.date_order(texts)
        if clock:
            pairs = zip(map(cells.tidy, texts), columns[self._index[clock]].to_pylist(), strict=True)
            texts = ["" if cells.is_missing(day) else f"{day} {cells.tidy(time)}" for day, time in pairs]
        return cells.read_dates(texts, order=self._date_order, missing=self.options.missing)

    def _check_points(self, column: pa.Array) -> None:
        """Refuse a column in which "1.250" may mean 1250, where nothing else in the file shows the decimal mark."""
        row = cells.may_group_thousands(column)
        if row is None:
            return
        # Spreadsheets group thousands with points where they write semicolons, and they write tabs everywhere.
        is_only_pointed = sum(map(self._has_points, self.columns)) <= 1
        is_spreadsheet = self.dialect.separator == ";" or (self.dialect.separator == "\t" and is_only_pointed)
        if is_spreadsheet or cells.has_hundreds(column):
            raise cells.AmbiguousCell(
                row, "'.' may mark decimals or thousands. Pass --decimal comma or --decimal point"
            )

    def _numbers(self, name: str, column: pa.Array, is_coordinate: bool) -> tuple[np.ndarray, list[int]]:
        angles = is_coordinate and naming.role(name, self.columns[name]) in ("longitude", "latitude")
        if not (angles or self._marks or self.options.decimal):
            self._check_points(column)
        values, unreadable = cells.read_numbers(
            column,
            decimal=self.options.decimal,
            file_marks=self._marks,
            separator=self.dialect.separator,
            missing=self.options.missing,
            angles=angles,
        )
        units = self.dialect.units[self._index[name]]
        if not (angles and is_backwards(units)):
            return values, unreadable
        if (values < 0).any():
            raise InputError(
                f"Column {name!r} is in {units!r} but has negative values, so its sign is unclear. "
                "Write degrees east and north, and say so in the header."
            )
        return -values, unreadable

    def _convert(self, batch: Batch, kinds: Mapping[str, str]) -> dict[str, np.ndarray]:
        lines, columns = batch
        converted, keep = {}, np.ones(len(lines), dtype=bool)
        for name, kind in kinds.items():
            column = columns[self._index[name]]
            try:
                if kind == "text":
                    converted[name], unreadable = column.to_numpy(zero_copy_only=False), list[int]()
                elif kind == "date":
                    converted[name], unreadable = self._dates(name, columns)
                else:
                    converted[name], unreadable = self._numbers(name, column, kind == "coordinate")
            except cells.AmbiguousCell as cell:
                raise InputError(
                    f"Line {lines[cell.row]} has {column[cell.row].as_py()!r} in column {name!r}: {cell.remedy}."
                ) from None
            for row in unreadable:
                if keep[row] and kind == "value" and _CENSORED.match(censored := column[row].as_py()):
                    raise InputError(
                        f"Line {lines[row]} has {censored[:60]!r} in column {name!r}, a value beyond a detection "
                        "limit. Leaving such rows out would bias the map. Replace each by a number, usually half the "
                        "limit, and give it a wide error with --noise."
                    )
                if keep[row]:
                    self._refuse(
                        lines[row],
                        f"has {column[row].as_py()[:60]!r} in column {name!r}, which is not a "
                        f"{'date' if kind == 'date' else 'number'}. Correct it, declare it with --missing",
                    )
                keep[row] = False
        return {name: values[keep] for name, values in converted.items()}

    def read(self, kinds: Mapping[str, str]) -> Iterator[dict[str, np.ndarray]]:
        """Batches of the columns that ``kinds`` names, each as a "value", a "coordinate" or "text"."""
        dated = [name for name, kind in kinds.items() if kind == "coordinate" and self.holds(name) == "date"]
        kinds = {**kinds, **dict.fromkeys(dated, "date")}
        wanted = {self._index[name] for name in (*kinds, *map(self.clock_for, dated)) if name}
        stations = StationColumns(self.dialect)
        if stations.inherited:
            wanted.update(stations.positions)
        with tqdm(desc="reading", unit=" rows", unit_scale=True, leave=False, disable=None, delay=1) as bar:
            for lines, columns in self._batches(sorted(wanted)):
                bar.update(len(lines))
                yield self._convert((lines, stations.fill_down(columns)), kinds)
        if stations.inherited:
            names = naming.listing(self.dialect.names[index] for index in stations.inherited)
            warn(f"{shown(self.dialect.path)}: rows without a position continue the row above, and take its {names}.")
        for what, (line, count) in self._remarks.items():
            warn(f"{shown(self.dialect.path)}: {count:,} row(s) {what}, such as line {line}.")
