"""Tables of profiles that write a station's cells only on its first row, as Ocean Data View and merged cells do."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dnsgp.cf import naming
from dnsgp.io.dialect import Dialect
from dnsgp.io.levels import is_vertical


class StationColumns:
    """The columns that a row without a position takes from the last row that has one.

    Attributes
    ----------
    positions : list of int
        The columns of the position.
    inherited : list of int
        Those and the station's other columns. Empty in an ordinary table, where such a row has no position.
    """

    def __init__(self, dialect: Dialect) -> None:
        headings = [{"units": units} for units in dialect.units]
        self.positions = [
            index
            for index, name in enumerate(dialect.names)
            if naming.role(name, headings[index]) in ("longitude", "latitude", "x", "y")
        ]
        self.inherited = self._find_inherited(dialect) if len(self.positions) >= 2 else []
        self._last_station = dict.fromkeys(self.inherited, "")

    def _find_inherited(self, dialect: Dialect) -> list[int]:
        width = len(dialect.names)
        rows = [row + [""] * width for _, row in dialect.sample]
        unplaced = [row for row in rows if sum(map(bool, row)) >= 2 and not any(row[i] for i in self.positions)]
        blank = [index for index in range(width) if not any(row[index] for row in unplaced)]
        if not unplaced or unplaced[0] is rows[0]:
            return []
        # The station's columns end where the first column of its levels begins.
        end = next(index for index in itertools.count(self.positions[-1]) if index not in blank)
        inherited = [index for index in blank if index < end]
        is_ocean_data_view = list(map(naming.plain, dialect.names[:3])) == ["cruise", "station", "type"]
        has_depths = any(
            is_vertical(name, {"units": dialect.units[index]}) and self._runs_within_stations(rows, index)
            for index, name in enumerate(dialect.names)
            if index not in blank
        )
        # A station whose position is unknown would still have its name.
        lacks_names = any(dialect.column(index) for index in inherited if index < self.positions[0])
        is_common = 3 * len(unplaced) >= len(rows)
        return inherited if is_ocean_data_view or (is_common and (has_depths or lacks_names)) else []

    def _runs_within_stations(self, rows: Sequence[list[str]], column: int) -> bool:
        """Whether a column moves one way in the rows without a position, as the heights of unlocated sites do not."""
        steps = []
        for above, row in itertools.pairwise(rows):
            if not any(row[index] for index in self.positions):
                depths = pd.to_numeric([line[column].replace(",", ".") for line in (above, row)], errors="coerce")
                steps.append(np.sign(np.nan_to_num(depths[1] - depths[0])))
        return bool(abs(sum(steps)) > 0.9 * np.count_nonzero(steps) > 0)

    def fill_down(self, columns: Mapping[int, pa.Array]) -> dict[int, pa.Array]:
        """The next batch of ``columns``, which include the `positions`, with each station's cells in all its rows."""
        filled = dict(columns)
        if not self.inherited or not len(columns[self.positions[0]]):
            return filled
        is_placed = np.any([pc.not_equal(pc.utf8_trim_whitespace(columns[i]), "") for i in self.positions], axis=0)
        # Row 0 stands for the station with which the batch before ended.
        station_rows = np.maximum.accumulate(np.where(is_placed, np.arange(1, len(is_placed) + 1), 0))
        for index in columns.keys() & self.inherited:
            station = pa.concat_arrays([pa.array([self._last_station[index]]), columns[index]]).take(station_rows)
            is_empty = pc.equal(pc.utf8_trim_whitespace(columns[index]), "")
            filled[index] = pc.if_else(is_empty, station, columns[index])
            self._last_station[index] = station[-1].as_py()
        return filled
