"""How a text table is written: its separator, and where its header and rows are."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.io import cells
from dnsgp.io.encoding import find_encoding, open_text
from dnsgp.io.options import ReadOptions

# The number of the line on which a row ends, and its cells.
Row = tuple[int, list[str]]

_SAMPLE_LINES = 1000
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|!|```)")
# A line that may be a comment, or bare separators.
_IRREGULAR = re.compile(r"\n(?:[ \t]*[#%!/`]|[ \t,;|]*[\r\n])")


def _split(lines: Iterable[str], separator: str, *, strict: bool, before: int = 0) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    # A comment is prose, so a quotation mark in it opens no field.
    lines = (line.replace('"', "") if line[:1] == "#" and line.count('"') % 2 else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for row in reader:
            if strict and reader.line_num - last > 1 and _swallowed_rows(row, separator):
                raise csv.Error("a quotation mark is never closed")
            last = reader.line_num
            yield before + last, row
    except csv.Error as error:
        if strict:
            raise InputError(
                f"Line {before + last + 1} cannot be split: {error}. Correct its quotation marks."
            ) from None


def _swallowed_rows(row: list[str], separator: str) -> bool:
    """Whether a cell spans lines that are full of numbers, and so were meant as rows."""
    inner = [line for cell in row for line in cell.splitlines()[1:]]
    numbers = sum(cells.is_number(part.strip()) for line in inner for part in line.split(separator))
    return numbers >= 2 * len(inner) > 0


def has_comment_mark(row: list[str]) -> bool:
    """Whether a row starts with a comment mark."""
    return bool(row) and _COMMENT.match(row[0]) is not None


def is_comment(row: list[str], width: int, data_columns: Sequence[int]) -> bool:
    """Whether a row is a comment. One that has every column, with numbers where they belong, is that of well "#1"."""
    if not has_comment_mark(row):
        return False
    if len(row) < width or any(map(cells.tidy, row[width:])) or 0 in data_columns or not re.search(r"\w", row[0]):
        return True
    data = sum(_is_datum(cells.tidy(row[index])) for index in data_columns)
    absent = sum(cells.is_missing(cells.tidy(row[index])) for index in data_columns)
    return not data or 2 * (data + absent) <= len(data_columns)


def _is_datum(cell: str) -> bool:
    # "W2" is far more often the name of a well than two degrees west.
    is_angle = cells.angle(cell) is not None and not re.fullmatch(r"[NSEW]\d+", cell)
    return cells.is_number(cell) or cells.is_date(cell) or is_angle


def _content(lines: Sequence[str], separator: str) -> list[Row]:
    rows = ((number, [cells.tidy(c) for c in row]) for number, row in _split(lines, separator, strict=False))
    filled = [(number, row) for number, row in rows if any(row)]
    if not any(has_comment_mark(row) for _, row in filled):
        return filled
    # Comments stand mostly above the table, so its shape is taken from its end.
    unmarked = [numbered for numbered in filled if not has_comment_mark(numbered[1])]
    last_rows = unmarked[-100:] if any(_is_datum(cell) for _, row in unmarked[-3:] for cell in row) else filled[-20:]
    width = _usual_width(last_rows)
    columns = _data_columns(last_rows, width)
    return [(number, row) for number, row in filled if not is_comment(row, width, columns)]


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest length among rows that hold data."""
    votes: Counter[int] = Counter()
    for _, row in rows:
        votes[len(row)] += sum(map(_is_datum, row))
    return max(votes, key=lambda width: votes[width], default=0)


def _separates(rows: Sequence[Row], separator: str) -> bool:
    """Whether rows were split rightly: into as many cells each, some of numbers, and none of numbers run together.

    Counting numbers alone would prefer the space that also parts "Site 12".
    """
    width = _usual_width(rows)
    later = [row for _, row in rows[len(rows) // 4 :]]
    regular = [row for row in later if len(row) == width]
    if len(_data_columns(rows, width)) < 2 or len(regular) < 0.7 * len(later):
        return False
    if separator == "\t" and any(sum(map(bool, row)) == width < len(row) for _, row in rows):
        return False  # Runs of tabs align the columns.
    pieces = ([] if _is_datum(cell) else re.split(r"[\s;|,]+", cell) for row in regular for cell in row)
    return sum(len(parts) > 1 and all(map(_is_datum, parts)) for parts in pieces) < len(regular) / 2


def _find_separator(lines: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        return declared[1]

    for separator in _SEPARATORS[:-1]:
        if _separates(_content(lines[:300], separator), separator):
            return separator

    def data_cells(separator: str) -> int:
        rows = _content(lines[:300], separator)
        width = _usual_width(rows)
        count = sum(_is_datum(cell) for _, row in rows if len(row) == width for cell in row)
        # Among equals, and for one column, the earlier separator wins.
        return count if count or not rows else -1 / max(len(row) for _, row in rows)  # type: ignore[return-value]

    return max(_SEPARATORS, key=data_cells)


@dataclass(frozen=True)
class Dialect:
    """All that is needed to read the rows of one file.

    Attributes
    ----------
    names, units : list of str
        One per column. Without a header, the names are "1", "2" and so on.
    skipped : int
        The lines before the first row of data.
    sample : list of Row
        The first rows of data, with tidy cells.
    data_columns : list of int
        The columns that hold mostly numbers or dates.
    """

    path: str
    encoding: str
    separator: str
    names: list[str]
    units: list[str]
    has_header: bool
    skipped: int
    sample: list[Row]
    data_columns: list[int]

    def blocks(self, size: int, tail: int) -> Iterator[tuple[int, list[str], bool]]:
        """Runs of about ``size`` lines below the header: the lines before it, its own, and if it is the last.

        The last has the file's final ``tail`` lines, and no run ends inside quotation marks.
        """
        with open_text(self.path, self.encoding) as stream:
            before = self.skipped
            lines = list(itertools.islice(stream, before, before + size + tail))
            while len(lines) > min(size, _SAMPLE_LINES * 10):
                end = len(lines) - tail
                quotes = "".join(lines[:end]).count('"')
                while quotes % 2 and end > len(lines) - tail - _SAMPLE_LINES and end > 1:
                    end -= 1
                    quotes -= lines[end].count('"')
                end = len(lines) - tail if quotes % 2 else end
                yield before, lines[:end], False
                before, lines = before + end, lines[end:] + list(itertools.islice(stream, size))
            yield before, lines, True

    def split(self, lines: list[str], before: int) -> Iterator[Row]:
        """The rows of a run of lines, blank ones and comments included."""
        return _split(lines, self.separator, strict=True, before=before)

    def split_regular(self, lines: list[str], wanted: Sequence[int]) -> dict[int, pa.Array] | None:
        """The wanted columns, many times faster, if every line is one whole row of data; otherwise None."""
        text = "".join(lines)
        if self.separator == " " or not self.separator.isascii() or _IRREGULAR.search("\n" + text):
            return None
        names = [str(index) for index in range(len(self.names))]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), include_columns=[names[i] for i in wanted]
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = {index: table[names[index]].combine_chunks() for index in wanted}
        is_header = pc.equal(columns[wanted[0]], self.names[wanted[0]])
        if len(table) != len(lines) or (self.has_header and pc.any(is_header).as_py()):
            return None
        return None if f'{self.separator} "' in text else columns

    def column(self, index: int) -> list[str]:
        """The sample's cells in one column, without the missing ones."""
        present = (row[index] for _, row in self.sample if index < len(row))
        return [cell for cell in present if not cells.is_missing(cell)]


def _data_columns(rows: Sequence[Row], width: int) -> list[int]:
    later = [row for _, row in rows[len(rows) // 2 :] if len(row) == width]
    later = later or [row for _, row in rows if len(row) == width]
    present = [[row[i] for row in later if not cells.is_missing(row[i])] for i in range(width)]
    return [i for i, column in enumerate(present) if column and 2 * sum(map(_is_datum, column)) >= len(column)]


def _tally(row: list[str], columns: Sequence[int]) -> tuple[int, int]:
    """How many of the columns that usually hold data hold words in this row, and how many hold data."""
    present = [row[i] for i in columns if i < len(row) and row[i]]
    data = sum(map(_is_datum, present))
    return sum(not cells.is_missing(cell) or cell in ("m", "M", "mm") for cell in present) - data, data


def _find_header(rows: Sequence[Row], columns: Sequence[int], hints: Sequence[str]) -> int | None:
    """The index of the row that is most like a header: words above numbers, and names that we know."""
    scores, data_rows = {}, 0
    for index, (_, row) in enumerate(rows[:200]):
        words, data = _tally(row, columns)
        named = sum(bool(naming.same_names(hint, row)) for hint in hints if not hint.isdigit())
        known = named + sum(naming.role(cell, {}) is not None for cell in row)
        spans = len(row) > max(columns, default=0)
        if (words or not columns) and (known >= 2 or (spans and not data_rows and (known or words > data))):
            scores[index] = (named, spans, known, words, -index)
        data_rows += spans and data == len(columns) > 0
    return max(scores, key=lambda index: scores[index], default=None)


def _commented_header(lines: Sequence[str], separator: str, width: int, hints: Sequence[str]) -> tuple[Any, list[str]]:
    """A header written as a comment, as `numpy.savetxt` does, and any units in the comment below it."""
    found = (_content([re.sub(r"(?i)^[#%!/ \t]*((columns|fields):)?", "", line)], separator) for line in lines[-50:])
    rows = [row[0][1] for row in found if row and len(row[0][1]) == width and not any(map(_is_datum, row[0][1]))]
    rows = [row for row in rows if any(re.search(r"\w", cell) for cell in row)]
    if not rows:
        return None, []

    def known(row: list[str]) -> int:
        return sum(bool(naming.same_names(hint, row)) for hint in hints) + sum(
            bool(naming.role(cell, {})) for cell in row
        )

    best = max(reversed(range(len(rows))), key=lambda index: known(rows[index]))
    return rows[best], [unit if unit != "-" else "" for unit in (rows[best + 1 :] or [[]])[0]]


def _gslib_names(lines: Sequence[str]) -> list[str] | None:
    """The columns of a GSLIB or Geo-EAS file, which has a title, their number, and a name on each line."""
    found = re.match(r"\s*(\d+)(\s|$)", lines[1]) if len(lines) > 3 else None
    count = int(found[1]) if found else 0
    names, first = lines[2 : 2 + count], lines[2 + count : 3 + count]
    if not (count and first) or any(not name.strip() or _is_datum(name.split()[0]) for name in names):
        return None
    values = re.split(r"[\s,]+", first[0].strip())
    if len(values) != count or not all(map(cells.is_number, values)):
        return None
    # Units or a description may follow a name, after a wide gap.
    return [re.split(r"\s{2,}|\t", name.strip())[0] for name in names]


def sniff(path: str, hints: Sequence[str], options: ReadOptions) -> Dialect:
    """Work out a file's dialect from its first lines. ``hints`` are names expected in its header."""
    encoding = options.encoding or find_encoding(path)
    with open_text(path, encoding) as stream:
        lines: list[str] = []
        while len(lines) < 100 * _SAMPLE_LINES and (line := next(stream, "")):
            lines.append(line)
            if line.strip() and not _COMMENT.match(line):
                break
        # Every line has a mark if every name starts with one.
        start = max(len(lines) - (_SAMPLE_LINES // 4 if _COMMENT.match(line) or not line else 1), 0)
        lines += itertools.islice(stream, _SAMPLE_LINES)
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty. Export the table again.")
    if listed := _gslib_names(lines):
        skipped = 2 + len(listed)
        separator = options.separator or ("," if "," in lines[skipped] else " ")
        sample = [row for row in _content(lines, separator) if row[0] > skipped]
        listed_units = [naming.split_units(name)[1] or "" for name in listed]
        return Dialect(path, encoding, separator, listed, listed_units, True, skipped, sample, list(range(len(listed))))
    separator = options.separator or _find_separator(lines[start:])
    rows = _content(lines, separator)
    width = _usual_width(rows)
    columns = _data_columns(rows, width)
    if not columns:
        for candidate in [options.separator] if options.separator else _SEPARATORS:
            list(_split(lines, candidate, strict=True))
        if all(_COMMENT.match(line) for line in lines if line.strip()):
            raise InputError("The file is empty but for comments. Export the table again.")
        raise InputError("The table has no rows of numbers. Check the export, or name its --separator.")
    header = _find_header(rows, columns, hints)
    units: list[str] = []
    if header is None:
        first = next(i for i, (_, row) in enumerate(rows) if len(row) >= width - 1 and _tally(row, columns)[1])
        skipped = rows[first][0] - 1
        names, units = _commented_header(lines[:skipped], separator, width, hints)
    else:
        first = header + 1
        # Headings stay as they were written, with their subscripts and signs.
        written = dict(_split(lines, separator, strict=False))[rows[header][0]]
        names = [name.replace("\ufeff", "").strip() if cells.tidy(name) else "" for name in written]
        while first < min(len(rows), header + 4):
            words, data = _tally(rows[first][1], columns)
            is_blank = all(map(cells.is_missing, rows[first][1]))
            if words <= data and not is_blank:
                break
            units = units or [unit if unit != "-" else "" for unit in rows[first][1]]
            first += 1
        skipped = rows[first - 1][0]
    has_header = names is not None
    names = names or [""] * width
    if has_header and separator != " ":
        names = names[: max(i for i, name in enumerate(names) if name) + 1]
    units = [unit.strip("()[] ") for unit in units] + [""] * len(names)
    return Dialect(
        path,
        encoding,
        separator,
        [" ".join(name.split()) or str(i + 1) for i, name in enumerate(names)],
        [unit or naming.split_units(cells.tidy(name))[1] or "" for name, unit in zip(names, units, strict=False)],
        has_header,
        skipped,
        rows[first:],
        [index for index in columns if index < len(names)],
    )
