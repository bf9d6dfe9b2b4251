"""The functions of a windowed posterior. Each target is served by the window whose core holds it."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dnsgp.engine.cache import Cache
from dnsgp.engine.runtime import synchronous
from dnsgp.kernels.terms import selector
from dnsgp.solvers.problem import SiteFunction
from dnsgp.solvers.windowed.cuts import Core
from dnsgp.solvers.windowed.record import Record, Window, as_sites
from dnsgp.solvers.windowed.table import MeanTable
from dnsgp.spatial.sites import bounds
from dnsgp.variance.local import LocalVariance

# Error bars need only two digits, and so only the rows within this many margins of the targets. For ν above 1 it takes
# the second number, or they are 7% off among sparse data (benchmarks/sweep.py).
_VARIANCE_MARGIN, _SMOOTH_VARIANCE_MARGIN = 0.6, 1.5
# What an opened window holds for each point; and further, for each term of a sum and for each draw.
_BYTES_PER_POINT, _BYTES_PER_TERM, _BYTES_PER_DRAW = 130, 260, 30


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """The solved ``windows`` of a ``record``."""

    record: Record
    windows: Mapping[Core, Window]
    cache: Cache

    def opened(self, core: Core) -> Any:
        """A window's own solution. One without rows gets a row whose noise is too great to tell anything."""
        rows, weights = self.record.stored(core, self.windows[core])
        if not len(rows.x):
            rows = self.record.rows(self.record.pieces[0].box).take(slice(1))
            rows, weights = rows._replace(noise=np.full(1, 1e20 * self.record.problem.amplitude)), 0 * rows.y
        return self.record.solution(rows, weights)

    def across(self, build: Callable[[Any], SiteFunction], name: str, draws: int = 0) -> SiteFunction:
        """The function that ``build`` makes of each window's solution. Processes keep it under its ``name``."""
        each = _BYTES_PER_POINT + _BYTES_PER_TERM * len(self.record.problem.design.sum_terms) + _BYTES_PER_DRAW * draws
        return functools.partial(self._across, build=build, name=name, each=each)

    def _across(self, points: np.ndarray, build: Callable[[Any], SiteFunction], name: str, each: int) -> np.ndarray:
        def make(core: Core) -> tuple[Any, SiteFunction]:
            function = build(solution := self.opened(core))
            if not solution.takes_points:
                # Targets need only the sites and the weights, and then a few neighbouring windows fit in the cache.
                solution.tiles.workspace.delete("noise.", "columns.", "index.", "row.")
            self.cache.make_room(each * solution.problem.scan.count)
            return solution, function

        order, parts = [], []
        with synchronous():
            for core, rows in self.record.cuts.split(points):
                solution, function = self.cache.get(
                    (name, core),
                    functools.partial(make, core),
                    lambda own: each * own[0].problem.scan.count,
                )
                order.append(rows)
                parts.append(function(as_sites(solution, points[rows])))
        out = np.empty_like(values := np.concatenate(parts))
        out[np.concatenate(order)] = values
        return out

    def mean(self, points: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """From the windows' tables where those have the point, and otherwise from the windows themselves."""
        out, is_pending = np.empty((len(points), mixing.shape[1])), np.ones(len(points), dtype=bool)
        for core, rows in self.record.cuts.split(points) if self.record.problem.lattice else ():
            window = self.windows[core]
            if table := MeanTable.read(window.store, window.key, points.shape[1] - 1):
                cells = table.cells(points[rows, :-1])
                found = (cells >= 0) & (points[rows, -1] == selector(None))
                out[rows[found]], is_pending[rows[found]] = table.means[cells[found]] @ mixing, False
        if is_pending.any():
            opened = self.across(operator.methodcaller("mean", mixing), "mean" + mixing.tobytes().hex())
            out[is_pending] = opened(points[is_pending])
        return out

    def variance(self, points: np.ndarray) -> np.ndarray:
        """For one kernel it needs no weights, and only the rows around the targets."""
        design, cuts, out = self.record.problem.design, self.record.cuts, np.empty(len(points))
        share = _SMOOTH_VARIANCE_MARGIN if design.kernel.profile.smoothness > 1 else _VARIANCE_MARGIN
        for core, own in cuts.split(points):
            widths, wanted = self.windows[core].widths, bounds(points[own, :-1])
            extent, is_cut = cuts.box(core, widths), np.array(cuts.shape) > 1
            near = wanted + np.outer([-1, 1], share * cuts.margins * widths)
            rows = self.record.rows(np.where(is_cut, near.clip(*extent), extent))
            # In a long gap, or beyond the end, the data that matters lies farther off.
            found = bounds(rows.x) + np.outer([-1, 1], 0.2 * cuts.margins)
            if (is_cut & ((found[0] > wanted[0]) | (found[1] < wanted[1]))).any():
                rows = self.record.rows(extent)
            targets = design.sites(points[own, :-1])
            out[own] = LocalVariance(design.kernel.profile, design.sites(rows.x), design.noise(rows) ** 2)(targets)
        return out

    def covariance(self, core: Core, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        solution = self.opened(core)
        return solution.covariance(as_sites(solution, first), as_sites(solution, second))

    def covariance_of_sums(self, core: Core, points: np.ndarray, weights: np.ndarray, error: float) -> np.ndarray:
        """Between each term of Σ weights · f(points), and the total of those that lie in one core."""
        solution, own = self.opened(core), dict(self.record.cuts.split(points))[core]
        size, sites = np.abs(weights[own]).sum(), as_sites(solution, points)
        return size * weights * solution.covariance_with_sum(sites[own], weights[own, None] / size, error)(sites)[:, 0]

    def log_determinant(self, core: Core) -> float:
        """Of the covariance of a core's rows, given those of the earlier cores."""
        (rows, weights), cuts = self.record.stored(core, self.windows[core]), self.record.cuts
        later = cuts.numbers(rows.x) - np.ravel_multi_index(core, cuts.shape, order="F")
        if not (later == 0).any():
            return 0.0
        both, before = (
            self.record.solution(rows.take(used), weights[used]).log_determinant() if used.any() else 0.0
            for used in (later <= 0, later < 0)
        )
        return both - before

    def group_totals(self, core: Core, count: int) -> np.ndarray:
        """A core's share of the sum of the weights in each group."""
        rows, weights = self.record.stored(core, self.windows[core])
        shared = weights * self.record.cuts.shares(core, rows.x)[:, None]
        return np.transpose([np.bincount(np.asarray(rows.group, int), column, count) for column in shared.T])
