"""The rows of a record in their stores, and what one task does with a window of them."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dnsgp.engine.runtime import Resources, synchronous
from dnsgp.engine.store import Store
from dnsgp.errors import StoreError, TooLargeError
from dnsgp.inputs.scan import scan_rows
from dnsgp.inputs.source import Rows
from dnsgp.inputs.tiles import local_tiles, tile_count
from dnsgp.kernels.covariance import direct_product
from dnsgp.kernels.geometry import canonical, embed
from dnsgp.kernels.terms import as_points, locate_all, sum_matrix
from dnsgp.solvers.dense import DenseSolution
from dnsgp.solvers.dual import WEIGHTS, check_noise_free
from dnsgp.solvers.iterative.solution import IterativeSolution
from dnsgp.solvers.problem import Design, Problem
from dnsgp.solvers.sums.solution import DenseSum, IterativeSum
from dnsgp.solvers.trend import Trend
from dnsgp.solvers.windowed.cuts import Core, Cuts, is_inside, overlap
from dnsgp.solvers.windowed.sizing import capacity
from dnsgp.solvers.windowed.table import MeanTable
from dnsgp.spatial.sites import AMPLITUDE, bounds

# Up to this many points, a window takes a dense factor.
_DENSE_POINTS, _STRIP = 2500, 8192
# The share of tol for the solve within a window.
SOLVE_SHARE = 0.4


class Piece(NamedTuple):
    """The rows of one block that fell in one core, as a table in a ``store``, and their ``box`` ``(2, d)``."""

    store: Store
    key: str
    box: np.ndarray


class Window(NamedTuple):
    """A solved window.

    Attributes
    ----------
    widths : tuple of float
        Its margin along each axis, as a multiple of the first.
    store, key
        Of its weights, which are in the order of `Record.rows`.
    gram : ndarray of shape (columns, columns)
        Its share of Yᵀ(K + D)⁻¹Y. What is not symmetric in the total measures its error.
    """

    widths: tuple[float, ...]
    store: Store
    key: str
    gram: np.ndarray
    iterations: int
    error: float


def as_sites(solution: Any, points: np.ndarray) -> np.ndarray:
    """``points`` as a window's ``solution`` takes them."""
    return points if solution.takes_points else solution.problem.design.sites(points[:, :-1])


def write_pieces(rows: Rows, design: Design, cuts: Cuts, store: Store, block: int) -> list[tuple[str, list[Any]]]:
    """The key and the box of each piece."""
    x, written = canonical(rows.x, design.frame.geometry), []
    group = np.full(len(x), -1.0) if rows.group is None else rows.group
    table = np.column_stack([x, design.noise(rows), rows.number, group, design.columns(rows)])
    for index, (_, own) in enumerate(cuts.split(x)):
        store.put_object(key := f"rows{block}.{index}", table[own])
        written.append((key, bounds(x[own]).tolist()))
    return written


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """What a task needs to open any window. ``problem`` is the whole record's."""

    problem: Problem
    cuts: Cuts
    pieces: Sequence[Piece]

    @functools.cached_property
    def _boxes(self) -> np.ndarray:
        return np.array([piece.box for piece in self.pieces])

    @property
    def pilot(self) -> np.ndarray:
        """A sample of the coordinates, as the pieces hold them."""
        return canonical(self.problem.scan.pilot.x, self.problem.design.frame.geometry)

    @functools.cached_property
    def _design(self) -> Design:
        """In a window each column is a field of its own, since the trend belongs to the whole record."""
        design, size = self.problem.design, self.problem.design.frame.axes.embedded_count
        nothing = np.zeros(size), np.zeros((size, 0)), np.zeros((0, design.width))
        return dataclasses.replace(
            design, trend=Trend(design.frame.geometry, False, *nothing, np.full(design.width, self.problem.scale), 0.0)
        )

    def rows(self, box: np.ndarray) -> Rows:
        """Within a ``box``. Their y are the design's columns, in the units of the observations."""
        dim, scan = box.shape[1], self.problem.scan
        tables = (
            self.pieces[i].store.get_object(self.pieces[i].key)
            for i in np.flatnonzero(overlap(self._boxes, box)).tolist()
        )
        table = np.vstack([np.zeros((0, dim + 3 + self._design.width)), *(own[is_inside(own, box)] for own in tables)])
        (noise, number, group), y = table[:, dim : dim + 3].T, table[:, dim + 3 :] * self.problem.scale
        return Rows(table[:, :dim], y, noise, y[:, :0], number.astype(np.int64), 0, scan.calendars, group)

    def stored(self, core: Core, window: Window) -> tuple[Rows, np.ndarray]:
        """The rows and the weights of a solved window."""
        return self.rows(self.cuts.box(core, window.widths)), window.store.get_object(window.key)

    def solution(self, rows: Rows, weights: np.ndarray | None = None, share: float = SOLVE_SHARE) -> Any:
        """The dense or iterative solution for some rows. It is solved now, unless its ``weights`` are given."""
        whole, design, is_few = self.problem, self._design, len(rows.x) <= _DENSE_POINTS
        scan = scan_rows(rows, design.kernel, design.frame.geometry, design.noise_std)
        # Prior draws follow the range of ℓ, and must be the same in every window.
        scan.ranges[:, 0] = whole.scan.ranges[:, 0]
        resources = Resources(whole.resources.memory / whole.resources.threads, 1, 1)
        problem = Problem(design, scan, share * whole.tol, resources)
        if design.sum_terms:
            return (DenseSum if is_few else IterativeSum).of_rows(problem, rows, weights)
        arrays = (
            design.tile_arrays(rows) | {"row": np.arange(len(rows.x))} | ({} if weights is None else {WEIGHTS: weights})
        )
        if scan.least_noise > 0:
            del arrays["rows"]
        # A lattice has one FFT however many tiles there are, and the arrays of small ones are reused, not mapped anew.
        is_scattered = whole.lattice is None
        parts, void = (1, np.inf) if is_few else (tile_count(scan.count, resources, is_scattered), problem.void)
        tiles = local_tiles(arrays, design.frame, resources, parts, void)
        solution: Any = (DenseSolution if is_few else IterativeSolution)(problem, tiles)
        if weights is None:
            del arrays
            if scan.least_noise == 0:
                tiles.map("check", check_noise_free, coordinates=rows.x.shape[1])
            solution.fit_weights()
        else:
            scaled = weights * arrays["sites"][:, AMPLITUDE, None]
            solution.gram, solution.squares = arrays["columns"].T @ weights, scaled.T @ scaled
        return solution

    def solve(self, core: Core, widths: tuple[float, ...], share: float, store: Store) -> tuple[str, np.ndarray]:
        """Solve a window, unless an earlier run did. Returns its key, and its iterations, error and flattened gram."""
        key = f"window-{'-'.join(map(str, core))}-{'-'.join(f'{own:.4g}' for own in (*widths, share))}"
        with contextlib.suppress(KeyError, StoreError):
            return key, store.get_object(f"{key}-summary")
        rows, iterations, error = self.rows(self.cuts.box(core, widths)), 0, 0.0
        if len(rows.x) > 2 * (most := capacity(self.problem)):
            raise TooLargeError(
                f"To keep tol, a window needs {len(rows.x):,} points, and a worker holds about {most:,.0f}: the data "
                "has a long memory, long gaps or an uneven density. Loosen tol, raise memory_limit, or use "
                "solver='iterative'."
            )
        weights = np.empty(rows.y.shape)
        if len(rows.x):
            with synchronous():
                own = self.solution(rows, share=share)
                self._tabulate(own, rows.x[is_inside(rows.x, self.cuts.box(core))], store, key)
            weights, iterations, error = own.weights_of(rows), own.iterations, own.error
        gram = (rows.y / self.problem.scale * self.cuts.shares(core, rows.x)[:, None]).T @ weights
        store.put_object(key, weights)
        store.put_object(f"{key}-summary", summary := np.r_[iterations, error, gram.ravel()])
        return key, summary

    def _tabulate(self, solution: Any, x: np.ndarray, store: Store, key: str) -> None:
        if self.problem.lattice is not None:
            design, mean = self._design, solution.mean(np.eye(self._design.width))
            if table := MeanTable.through(x, lambda cells: mean(as_sites(solution, design.points(cells)))):
                table.write(store, key)

    def means(self, core: Core, window: Window, x: np.ndarray) -> np.ndarray:
        """Return each column's mean at a few probes, in a solved window. It is zero beyond a chart of the sphere."""
        is_held = self._design.holds(embed(x, self._design.frame.geometry))
        means = np.zeros((len(x), self._design.width))
        means[is_held] = self.direct_means(*self.stored(core, window), x[is_held])
        return means

    def direct_means(self, rows: Rows, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        design, total = self._design, np.zeros((len(x), self._design.width))
        if not design.sum_terms:
            return direct_product(design.kernel.profile, design.sites(x), design.sites(rows.x), weights)
        terms = design.sum_terms
        targets = locate_all(terms, design.points(x))
        for start in range(0, len(rows.x), _STRIP):
            own = rows.take(slice(start, start + _STRIP))
            data = locate_all(terms, as_points(own.x, design.frame.geometry, own.group))
            total += sum_matrix(terms, targets, data) @ weights[start : start + _STRIP]
        return total
