"""A whole kernel on a lattice. Sampling it there is exact, so a rough one costs what a smooth one does.

A varying ℓ keeps the channels w of any band. The kernel is interpolated at a few lengths s_a, with a matrix C_a each:

    k(x, y) ≈ Σ_a w(x)ᵀ C_a w(y) φ(|x − y| / s_a).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import fft

from dnsgp import costs
from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import correlation
from dnsgp.kernels.lattice import Lattice
from dnsgp.kernels.profiles import Part, Profile
from dnsgp.kernels.profiles import reach as reach_of
from dnsgp.product.band import Band
from dnsgp.product.basis import Basis, is_constant, lagrange
from dnsgp.product.compression import compress, for_all_pairs, resolve
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.kinds import Kind, Span
from dnsgp.product.rings import (
    LEVELS_AT_ONCE,
    SINGLE_DOWN_TO,
    Block,
    Coupling,
    Offsets,
    apply_coupling,
    apply_on_map,
    level_blocks,
    on_circles,
    on_planes,
)
from dnsgp.product.transform_cost import fft_seconds
from dnsgp.product.workload import Workload, row_norm
from dnsgp.spatial.lattice import distinct

# With more distinct lags between uneven levels, separating them would take longer than it saves.
_MOST_LAGS = 3000
# Columns are coupled together until a row has this many values. Shorter rows vectorise badly; longer leave the cache.
_ROW_VALUES = 48
# A whole kernel needs this share of the channels that a band of it does.
_CHANNEL_SHARE = 0.8


@jit
def _spread(cell: np.ndarray, weights: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(cell)):
        for k in range(len(out)):
            for c in range(weights.shape[1]):
                out[k, cell[i], c] += weights[i, c] * vectors[i, k]


@jit
def _gather(cell: np.ndarray, weights: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(cell)):
        for k in range(len(values)):
            total = 0.0
            for c in range(weights.shape[1]):
                total += weights[i, c] * values[k, cell[i], c]
            out[i, k] = total


class _Cells:
    """Takes the place of a `Transform`: values go to their cells as they are, as ``(k, cells, channels)``."""

    def __init__(self, lattice: Lattice, basis: Basis, sites: np.ndarray) -> None:
        self._cell, self._size = lattice.cells(sites).view(np.uintp), lattice.size
        self._weights = np.ascontiguousarray(basis.weights(sites).T)

    def spread(self, vectors: np.ndarray) -> np.ndarray:
        out = np.zeros((vectors.shape[1], self._size, self._weights.shape[1]))
        _spread(self._cell, self._weights, np.ascontiguousarray(vectors), out)
        return out

    def gather(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((len(self._cell), len(values)))
        _gather(self._cell, self._weights, np.ascontiguousarray(values), out)
        return out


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
    if not lattice.has_levels:
        return np.zeros(1)
    axis, unit = lattice.axes[2], lattice.units[2]
    if axis.step:
        # Rounded up, so that windows of about the same length share their tables.
        return unit * axis.step * np.arange(min(2 ** len(axis.values).bit_length(), reach / unit / axis.step + 1))
    levels = unit * axis.values
    pairs = (levels[shift:] - levels[: len(levels) - shift] for shift in range(min(len(levels), _MOST_LAGS)))
    return distinct(np.concatenate([lags[lags <= reach] for lags in pairs]))


def _transformed(lattice: Lattice) -> int:
    """How many leading axes take an FFT, unless one FFT of all is the whole product."""
    return 1 if lattice.frame.sphere else len(lattice.axes) - lattice.has_levels


def _padded_fft(values: np.ndarray, padded: list[tuple[int, int]]) -> np.ndarray:
    """A real FFT over these axes and lengths. Axis by axis, it skips the rows that are all padding."""
    spectrum = fft.rfft(values, padded[0][1], padded[0][0])
    for axis, length in padded[1:]:
        spectrum = fft.fft(spectrum, length, axis, overwrite_x=True)
    return spectrum


def _cropped_ifft(spectrum: np.ndarray, padded: list[tuple[int, int]], shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `_padded_fft`, within the ``shape`` before the padding."""
    for axis, length in padded[::-1]:
        inverse = fft.irfft if axis == padded[0][0] else fft.ifft
        spectrum = inverse(spectrum, length, axis, overwrite_x=True)[(slice(None),) * axis + (slice(shape[axis]),)]
    return spectrum


@dataclass(frozen=True, eq=False)
class LatticeBand(Band):
    """A ``profile`` between the cells of a ``lattice``. Its grid holds their values.

    Attributes
    ----------
    lengths : ndarray of shape (S,)
        The s_a, longest first.
    matrices : ndarray of shape (S, channels, channels)
        The C_a.
    """

    is_whole: ClassVar[bool] = True

    profile: Profile
    lattice: Lattice
    lengths: np.ndarray
    matrices: np.ndarray

    def bytes_held(self, points: int) -> int:
        return 8 * points * (1 + self.basis.channels)

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return self.lattice.cells(sites) >= 0

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return _grid(self.lattice)

    def transform(self, grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool = False) -> Any:
        return _Cells(self.lattice, self.basis, sites)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def _real(self) -> type:
        return np.float32 if self.precision[0] >= SINGLE_DOWN_TO else np.float64

    def _squared_offsets(self, dim: int) -> np.ndarray:
        """From the first cell to each of the periodic ones along the first ``dim`` axes, in the shortest length."""
        pairs = zip(periods(self.lattice, self.reach)[:dim], self.lattice.axes, strict=False)
        offsets = np.meshgrid(*(fft.fftfreq(n, 1 / n) * axis.step for n, axis in pairs), indexing="ij", sparse=True)
        rows = self.lattice.frame.matrix[:dim, :dim] / self.lengths[-1]
        return np.asarray(sum(sum(entry * own for entry, own in zip(row, offsets, strict=True)) ** 2 for row in rows))

    @functools.cached_property
    def _spectrum(self) -> np.ndarray:
        values = self.matrices.item() * correlation(self.profile, self._squared_offsets(len(self.lattice.axes)))
        return fft.rfftn(values).real.astype(self._real)

    @functools.cached_property
    def _coupling(self) -> tuple[Coupling, list[Block]]:
        lattice, precision, unit = self.lattice, float(self.precision[0]), self.lengths[-1]
        lags, reach = _lags(lattice, self.reach) / unit, float(_rounded(self.reach / unit))
        offsets = Offsets(tuple(_rounded(lags)), tuple(_rounded(self.lengths / unit)), reach, precision)
        if sphere := lattice.frame.sphere:
            circles = tuple(_rounded(lattice.axes[1].values)), float(_rounded(lattice.axes[0].step))
            period = periods(lattice, self.reach)[0]
            coupling, separated = on_circles(self.profile, offsets, sphere.radius / unit, *circles, period)
        else:
            dim = _transformed(lattice)
            sides = lattice.frame.matrix[:dim, :dim] * [axis.step / unit for axis in lattice.axes[:dim]]
            coupling, separated = on_planes(
                self.profile, offsets, self._squared_offsets(dim), abs(np.linalg.det(sides))
            )
        levels = lattice.axes[2].values * lattice.units[2] / unit if lattice.has_levels else np.zeros(1)
        return coupling, level_blocks(np.tensordot(separated.by_lag, self.matrices, 1).astype(self._real), lags, levels)

    def _convolved(self, values: np.ndarray) -> np.ndarray:
        """The kernel times ``values`` ``(k, *lattice, channels)``."""
        lattice, padded = self.lattice, list(enumerate(periods(self.lattice, self.reach), start=1))
        if lattice.is_periodic and len(self.lengths) == 1:
            spectrum = _padded_fft(values[..., 0], padded[::-1])
            spectrum *= self._spectrum
            return _cropped_ifft(spectrum, padded[::-1], values.shape)[..., None]
        (coupling, blocks), padded = self._coupling, padded[: _transformed(lattice)]
        spectrum = np.ascontiguousarray(_padded_fft(values, padded))
        levels = lattice.shape[2] if lattice.has_levels else 1
        by_row = spectrum.reshape(*spectrum.shape[:2], -1, levels, values.shape[-1])
        if lattice.frame.sphere or lattice.has_levels:
            apply_coupling(coupling, blocks, by_row)
        else:
            terms = blocks[0].matrices.reshape(len(blocks[0].matrices), -1).T.copy()
            apply_on_map(coupling, terms, by_row.reshape(*by_row.shape[:3], -1))
        return _cropped_ifft(spectrum, padded, values.shape)

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        values, out = spread.reshape(len(spread), *self.lattice.shape, -1), np.empty(spread.shape)
        step = max(_ROW_VALUES // (2 * spread.shape[2] * (values.shape[3] if self.lattice.has_levels else 1)), 1)
        for own in (slice(start, start + step) for start in range(0, len(values), step)):
            # Single precision has a narrow range.
            size = 2.0 ** np.frexp(np.abs(spread[own, :, 0]).max(axis=1))[1].reshape(-1, *[1] * (values.ndim - 1))
            scaled = np.divide(values[own], size, out=np.empty(values[own].shape, self._real))
            np.multiply(self._convolved(scaled), size, out=out.reshape(values.shape)[own])
        return out


def _rounded(values: Any) -> np.ndarray:
    """To 45 bits, so that the windows of a record ask for the same tables."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**45), exponent - 45)


def _grid(lattice: Lattice) -> Grid:
    """It only tells the lattice's size to a plan."""
    dim = len(lattice.axes)
    return Grid(tuple(range(dim)), np.zeros(dim), np.ones(dim), tuple(size // 2 for size in lattice.shape))


def _interpolated(profile: Profile, work: Workload, budget: float) -> tuple[Basis, np.ndarray, np.ndarray]:
    """The channels, the s_a and the C_a."""
    if is_constant(work.lengths):
        return Basis(work.lengths, np.ones((1, 1))), np.array(work.lengths[:1]), np.ones((1, 1, 1))
    # Rounded outwards, so that the windows of a record share their tables.
    ends = 2 ** (math.floor(8 * math.log2(work.lengths[0])) / 8), 2 ** (math.ceil(8 * math.log2(work.lengths[1])) / 8)
    radii = np.append(0.0, np.geomspace(ends[0] / 100, reach_of(profile, 1e-6) * ends[1], 100))
    shells, half = np.sqrt(np.diff(work.neighbour_count(radii), prepend=0.0).clip(1e-3)), len(work.extent) / 2

    def at(s2: np.ndarray) -> np.ndarray:
        return correlation(profile, radii[:, None] ** 2 / s2)

    def between(nodes: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return for_all_pairs(nodes, lambda s2, product: function(s2) * (product / s2) ** half)

    basis, _, nodes, kept = compress(functools.partial(between, function=at), shells, work.lengths, budget)
    lengths = resolve(lambda own: at(own**2).T * shells, ends, budget)[0]
    return basis, lengths, kept.T @ between(nodes, lambda s2: lagrange(np.sqrt(s2), ends, len(lengths))) @ kept


@dataclass(frozen=True, kw_only=True, eq=False)
class OnLattice(Kind):
    """The kind of a `LatticeBand`, which can only be the whole kernel."""

    lattice: Lattice

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return _grid(self.lattice)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        norm = row_norm(part.profile, work.lengths[1], work.neighbour_count)
        precision = 10.0 ** math.floor(math.log10(np.clip(2 * budget / norm, 1e-15, 1e-2)))
        basis, lengths, matrices = _interpolated(part.profile, work, budget)
        reach = reach_of(part.profile, precision / 30) * lengths[0]
        each = np.full(basis.channels, precision)
        return LatticeBand(basis, each, 0.0, reach, False, part.profile, self.lattice, lengths, matrices)

    def channels(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        return 1 + _CHANNEL_SHARE * (super().channels(work, precision) - 1)

    def seconds(self, work: Workload, cutoff: np.ndarray, reach: np.ndarray, precision: np.ndarray) -> np.ndarray:
        lattice, seconds, accuracy, far = self.lattice, np.full(reach.shape, np.inf), precision[0, -1], reach[0, -1]
        padded, channels = periods(lattice, far), float(self.channels(work, accuracy))
        varies = not is_constant(work.lengths)
        terms = 1 - math.log10(accuracy) * (1.7 * (lattice.has_levels or varies) + 0.5 * varies)
        if lattice.is_periodic and not varies:
            size, entries, mixing = math.prod(padded), 0.0, 0.0
            once = size * (costs.KERNEL_ENTRY + fft_seconds(size) / size)
        else:
            levels, dim = lattice.shape[2] if lattice.has_levels else 1, _transformed(lattice)
            size = math.prod(padded[:dim]) * math.prod(lattice.shape[dim:])
            rows = lattice.shape[1] if lattice.frame.sphere else 1
            near, coupled = min(rows, 8 + 0.08 * rows), min(levels, LEVELS_AT_ONCE + 2 * len(_lags(lattice, far)))
            entries, short = terms * near * size / levels / 2, _ROW_VALUES / (levels * work.columns * channels)
            mixing = terms * (near * (1 + short) * costs.RING_COUPLING + 2 * coupled * channels * costs.FLOP)
            if not (lattice.frame.sphere or lattice.has_levels):
                mixing = (terms / work.columns + 2) * channels * costs.FLOP
            once = terms * rows * size / levels * costs.RING_ENTRY + costs.PLAN * channels
        # Padding costs only in the later passes of an FFT, which is about half as much.
        each = work.columns * channels * (fft_seconds(size) + size * costs.LATTICE_CELL) * (1 + lattice.size / size) / 2
        each += work.columns * channels * size * mixing
        each *= 0.5 if accuracy >= SINGLE_DOWN_TO / 2 else 1
        # Rounded coordinates move each entry by about this share. The errors are independent, unlike those of bands.
        is_accurate = lattice.defect < 3 * accuracy * work.lengths[0]
        fits = size * channels * (32 + 16 * work.columns) + 12 * entries < 1.5 * work.task_bytes * work.threads
        if is_accurate and fits and len(_lags(lattice, far)) < _MOST_LAGS:
            # One task does it all, while a wide cluster waits.
            seconds[0, -1] = work.slots * (work.products * each + once)
        return seconds
