"""A whole stationary kernel on a lattice. Sampling it there is exact, so a rough one costs what a smooth one does."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import fft

from dnsgp import costs
from dnsgp.kernels.covariance import correlation
from dnsgp.kernels.lattice import Lattice
from dnsgp.kernels.profiles import Part, Profile
from dnsgp.kernels.profiles import reach as reach_of
from dnsgp.product.band import Band
from dnsgp.product.basis import Basis
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.kinds import Kind, Span
from dnsgp.product.rings import Coupling, apply_coupling, on_circles, on_planes
from dnsgp.product.transform_cost import fft_seconds
from dnsgp.product.workload import Workload, row_norm
from dnsgp.spatial.lattice import distinct
from dnsgp.spatial.sites import AMPLITUDE

# With more distinct lags between uneven levels, separating them would take longer than it saves.
_MOST_LAGS = 3000


class _Cells:
    """Takes the place of a `Transform`: values go to their cells as they are."""

    def __init__(self, lattice: Lattice, sites: np.ndarray) -> None:
        self._cell, self._amplitude, self._size = lattice.cells(sites), sites[:, AMPLITUDE].copy(), lattice.size

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._cell, self._amplitude * column, self._size) for column in vectors.T])

    def gather(self, values: np.ndarray) -> np.ndarray:
        return (values.take(self._cell, axis=1) * self._amplitude).T


def periods(lattice: Lattice, reach: float) -> list[int]:
    """For each even axis, a length at which an FFT wraps nothing within ``reach`` around."""
    frame, found = lattice.frame, []
    for axis, stretch in zip(lattice.axes, frame.axis_lengths()[-len(lattice.axes) :], strict=True):
        count = len(axis.values)
        within = count - 1 if frame.sphere or not axis.step else min(count - 1, reach * stretch / axis.step + 1)
        found.append(int(min(fft.next_fast_len(count + math.ceil(within) + 1, real=True), axis.circle)))
    return found


def _lags(lattice: Lattice, reach: float) -> np.ndarray:
    """The whitened distances between levels, within ``reach``."""
    if len(lattice.axes) < 3:
        return np.zeros(1)
    axis, unit = lattice.axes[2], lattice.units[2]
    if axis.step:
        # Rounded up, so that windows of about the same length share their tables.
        return unit * axis.step * np.arange(min(2 ** len(axis.values).bit_length(), reach / unit / axis.step + 1))
    levels = unit * axis.values
    pairs = (levels[shift:] - levels[: len(levels) - shift] for shift in range(min(len(levels), _MOST_LAGS)))
    return distinct(np.concatenate([lags[lags <= reach] for lags in pairs]))


@dataclass(frozen=True, eq=False)
class LatticeBand(Band):
    """A ``profile`` with a constant ``length``, between the cells of a ``lattice``. Its grid holds their values."""

    is_whole: ClassVar[bool] = True

    profile: Profile
    length: float
    lattice: Lattice

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return self.lattice.cells(sites) >= 0

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return _grid(self.lattice)

    def transform(self, grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool = False) -> Any:
        return _Cells(self.lattice, sites)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _squared_offsets(self, dim: int) -> np.ndarray:
        """In ℓ², from the first cell to each of the periodic ones along the first ``dim`` axes."""
        steps = [
            fft.fftfreq(n, 1 / n) * axis.step
            for n, axis in zip(periods(self.lattice, self.reach)[:dim], self.lattice.axes, strict=False)
        ]
        offsets = np.meshgrid(*steps[::-1], indexing="ij", sparse=True)[::-1]
        rows = self.lattice.frame.matrix[:dim, :dim] / self.length
        return np.asarray(sum(sum(entry * own for entry, own in zip(row, offsets, strict=True)) ** 2 for row in rows))

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        return fft.rfftn(correlation(self.profile, self._squared_offsets(len(self.lattice.axes)))).real.copy()

    @functools.cached_property
    def _coupling(self) -> tuple[Coupling, np.ndarray]:
        lattice, precision = self.lattice, float(self.precision[0])
        reach = reach_of(self.profile, precision / 30)
        lags = _lags(lattice, reach * self.length) / self.length
        if (sphere := lattice.frame.sphere) is None:
            area = abs(np.linalg.det(lattice.frame.matrix[:2, :2])) * lattice.axes[0].step * lattice.axes[1].step
            return on_planes(
                self.profile, self._squared_offsets(2), area / self.length**2, lags, reach, precision
            ), lags
        circles = (
            tuple(_rounded(lattice.axes[1].values)),
            float(_rounded(lattice.axes[0].step)),
            periods(lattice, reach)[0],
        )
        return on_circles(
            self.profile, sphere.radius / self.length, *circles, tuple(_rounded(lags)), reach, precision
        ), lags

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        lattice, shape = self.lattice, periods(self.lattice, self.reach)[::-1]
        values, inside = spread.reshape(-1, *lattice.shape), (..., *map(slice, lattice.shape))
        if all(axis.step for axis in lattice.axes) and not lattice.frame.sphere:
            whole = (fft.irfftn(fft.rfftn(own, shape) * self._spectrum, shape)[inside] for own in values)
            return np.array([own.ravel() for own in whole])
        levels = lattice.axes[2].values * lattice.units[2] / self.length if len(shape) == 3 else np.zeros(1)
        shape, values = (
            shape[-1 if lattice.frame.sphere else -2 :],
            values.reshape(len(spread), -1, *lattice.shape[-2:]),
        )
        spectrum = apply_coupling(*self._coupling, levels, fft.rfftn(values, shape))
        return fft.irfftn(spectrum, shape)[(..., *inside[-2:])].reshape(spread.shape)


def _rounded(values: Any) -> np.ndarray:
    """To 45 bits, so that the windows of a record ask for the same tables."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**45), exponent - 45)


def _grid(lattice: Lattice) -> Grid:
    """It only tells the lattice's size to a plan."""
    dim = len(lattice.axes)
    return Grid(tuple(range(dim)), np.zeros(dim), np.ones(dim), tuple(size // 2 for size in lattice.shape[::-1]))


@dataclass(frozen=True, kw_only=True, eq=False)
class OnLattice(Kind):
    """The kind of a `LatticeBand`, which can only be the whole kernel."""

    lattice: Lattice

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return _grid(self.lattice)

    def channels(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        return np.ones_like(precision)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        norm = row_norm(part.profile, work.lengths[0], work.neighbour_count)
        precision = np.array([10 ** math.floor(math.log10(np.clip(2 * budget / norm, 1e-15, 1e-2)))])
        basis, reach = Basis(work.lengths, np.ones((1, 1))), reach_of(part.profile, precision[0] / 30) * work.lengths[0]
        return LatticeBand(basis, precision, 0.0, reach, False, part.profile, work.lengths[0], self.lattice)

    def seconds(self, work: Workload, cutoff: np.ndarray, reach: np.ndarray, precision: np.ndarray) -> np.ndarray:
        lattice, seconds, accuracy, far = self.lattice, np.full(reach.shape, np.inf), precision[0, -1], reach[0, -1]
        padded, terms = periods(lattice, far), 1 - 1.3 * math.log10(accuracy) * (len(lattice.axes) == 3)
        is_periodic = all(axis.step for axis in lattice.axes) and not lattice.frame.sphere
        if is_periodic:
            size, entries, mixing = math.prod(padded), 0.0, 0.0
            once = size * (costs.KERNEL_ENTRY + fft_seconds(size) / size)
        else:
            levels, rows = (
                lattice.size // math.prod(lattice.shape[-2:]),
                lattice.shape[-2] if lattice.frame.sphere else padded[1],
            )
            size, near = levels * rows * padded[0], min(rows, 8 + 0.08 * rows) if lattice.frame.sphere else 1
            entries, mixing = terms * rows * near * padded[0] / 2, terms * (near + min(levels, 200))
            once = terms * rows * padded[0] * (rows if lattice.frame.sphere else 1) * costs.RING_ENTRY + costs.PLAN
        each = work.columns * (fft_seconds(size) + size * (costs.LATTICE_CELL + mixing * costs.RING_COUPLING))
        # Rounded coordinates move each entry by about this share. The errors are independent, unlike those of bands.
        is_accurate = lattice.defect < 3 * accuracy * work.lengths[0]
        fits = size * (32 + 48 * work.columns) + 12 * entries < 1.5 * work.task_bytes * work.threads
        if is_accurate and fits and (is_periodic or len(_lags(lattice, far)) < _MOST_LAGS):
            # One task does it all, while a wide cluster waits.
            seconds[0, -1] = work.slots * (work.products * each + once)
        return seconds
