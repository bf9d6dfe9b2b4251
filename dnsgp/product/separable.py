"""Bands that treat space and a third coordinate t apart: on levels, or on the sphere with t continuous.

A Gaussian separates, exp(−(r² + τ²)/2b²) = exp(−r²/2b²) exp(−τ²/2b²). So with the band's mixture interpolated at a
few widths b_q, and channels w as in any band,

    k(x, t; y, t') ≈ Σ_q w(x)ᵀ C_q w(y) G_q(x − y) g_q(t − t').

G_q is applied by its spectrum in the plane, or by its Legendre coefficients (2l + 1) e^(−z) i_l(z), z = R²/b², on the
sphere. On levels, each level is a channel of the two-dimensional transform, and g_q couples those within reach. With t
continuous, g_q is applied by its spectrum on a third axis of the grid.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.geometry import Sphere
from dnsgp.kernels.profiles import Part
from dnsgp.product.band import Band
from dnsgp.product.basis import lagrange, log_nodes
from dnsgp.product.compression import for_all_pairs
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.spherical import angles, angular_grid, gaussian_harmonics, map_harmonics
from dnsgp.product.transform import Transform
from dnsgp.product.transform_cost import transform_seconds
from dnsgp.spatial.grouping import joined_ranges

# The most numbers in one table of couplings.
_TABLE_SIZE = 2**21


class Gaussians(NamedTuple):
    """The ``widths`` b ``(Q,)``, those in the plane of the grid, and the ``matrices`` C ``(Q, channels²)``."""

    widths: np.ndarray
    plane_widths: np.ndarray
    matrices: np.ndarray


def separate(part: Part, dim: int, nodes: np.ndarray, kept: np.ndarray, cutoff: float, precision: float) -> Gaussians:
    """``part`` as Gaussians, for channels whose values at the length scales ``nodes`` are ``kept``."""
    narrowest, widest = part.profile.width_range()
    high = min(part.high, widest * nodes.max())
    # What is far narrower than the grid resolves has been judged negligible.
    low = min(max(part.low, narrowest * nodes.min(), 0.02 / cutoff), high)
    span = math.log(high / low)
    # A Gaussian is analytic in log b within π/4 of the real axis, which sets the rate of convergence.
    count = 1 if span < 1e-12 else 2 + math.ceil(math.log(30 / precision) / math.asinh(1.3 / span))
    shares = functools.partial(lagrange, ends=(low, high), count=count)
    weights = for_all_pairs(nodes, lambda s2, product: part.mix(shares, s2) * (product / s2) ** (dim / 2))
    widths = log_nodes((low, high), count)
    return Gaussians(widths, widths, (kept.T @ weights @ kept).reshape(count, -1))


@jit
def couple(table: np.ndarray, pairs: np.ndarray, spread: np.ndarray, out: np.ndarray) -> None:
    """out[k, i] += table[lag] spread[k, j] for each (i, j, lag). The last axes run over frequencies, side by side."""
    for i, j, lag in pairs:
        for k in range(len(spread)):
            for c in range(table.shape[1]):
                for other in range(table.shape[2]):
                    for n in range(table.shape[3]):
                        value, factor = spread[k, j, other, n], table[lag, c, other, n]
                        out[k, i, c, n] += complex(factor * value.real, factor * value.imag)


@dataclass(frozen=True, eq=False)
class SeparableBand(Band):
    """What the kinds share. ``sphere`` is None where the grid is in a plane."""

    gaussians: Gaussians
    sphere: Sphere | None

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        return sites if self.sphere is None else angles(sites, self.sphere)

    def plane_spectra(self, grid: Grid, slab: Slab) -> tuple[np.ndarray, np.ndarray]:
        """Return the two factors ``(Q, n)`` of the Gaussians' spectra, along the first two axes of the grid."""
        widths = self.gaussians.plane_widths[:, None]
        indices = np.arange(*slab), np.arange(-grid.modes[1], grid.modes[1] + 1)
        down, across = (
            np.exp(-np.minimum(2 * (np.pi * widths * n / period) ** 2, 200))
            for n, period in zip(indices, grid.period[:2], strict=True)
        )
        return down * (2 * np.pi * widths**2 / grid.period[:2].prod()), across

    def _harmonics(self, grid: Grid) -> np.ndarray:
        assert self.sphere is not None
        return _harmonics(tuple(self.gaussians.widths), grid.modes[1], self.sphere.radius)


@functools.lru_cache(maxsize=16)
def _harmonics(widths: tuple[float, ...], top: int, radius: float) -> np.ndarray:
    return gaussian_harmonics(np.array(widths), np.arange(top + 1.0), radius)


def with_time(space: Grid, box: np.ndarray, padding: float, cutoff: float) -> Grid:
    """Return the two-dimensional grid ``space`` with a third axis, for the last coordinate of ``box``."""
    time = Grid.around(box[:, -1:], padding, cutoff)
    centre = np.append(space.centre, time.centre)
    return Grid((*space.axes, 2), centre, np.append(space.period, time.period), space.modes + time.modes)


def time_spectrum(widths: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the spectra ``(frequencies, Q)`` of Gaussians along the third axis of a grid."""
    frequencies = np.arange(-grid.modes[2], grid.modes[2] + 1)[:, None] / grid.period[2]
    exponents = np.minimum(2 * (np.pi * widths * frequencies) ** 2, 200)
    return math.sqrt(2 * np.pi) * widths / grid.period[2] * np.exp(-exponents)


@dataclass(frozen=True, eq=False)
class SphereTimeBand(SeparableBand):
    """Spherical harmonics times Fourier modes of the third coordinate."""

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        assert self.sphere is not None
        space = angular_grid(self.cutoff, self.sphere.radius)
        return with_time(space, box, self.reach + min(self.reach, margin), self.cutoff)

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        widths, _, matrices = self.gaussians
        columns, channels, orders, height, depth = spread.shape
        spectrum = time_spectrum(widths, grid)
        table = self._harmonics(grid) @ (spectrum.T[:, :, None] * matrices[:, None]).reshape(len(widths), -1)
        table = table.reshape(len(table), depth, channels, channels)

        def apply(order: int, harmonics: np.ndarray) -> np.ndarray:
            if channels == 1:
                return (harmonics.reshape(len(harmonics), depth, columns) * table[order:, ..., 0]).reshape(
                    harmonics.shape
                )
            real = harmonics.view(float).reshape(len(harmonics), depth, channels, -1)
            return (table[order:] @ real).reshape(len(harmonics), -1).view(complex)

        lanes = spread.transpose(4, 1, 0, 2, 3).reshape(-1, orders, height)
        out = map_harmonics(slab, lanes, apply, len(lanes)).reshape(depth, channels, columns, orders, height)
        return np.ascontiguousarray(out.transpose(2, 1, 3, 4, 0))


class LevelRun(NamedTuple):
    """The lanes of a grid from the ``first`` on; the rest are zero.

    A group of tiles holds few of a long record's levels. Whole grids would cost the square of its length.
    """

    first: int
    values: np.ndarray

    @property
    def stop(self) -> int:
        return self.first + self.values.shape[1]

    def padded(self, first: int, stop: int) -> np.ndarray:
        if (first, stop) == (self.first, self.stop):
            return self.values
        return np.pad(self.values, [(0, 0), (self.first - first, stop - self.stop), (0, 0), (0, 0)])

    def __add__(self, other: "LevelRun") -> "LevelRun":  # type: ignore[override]
        first, stop = min(self.first, other.first), max(self.stop, other.stop)
        return LevelRun(first, self.padded(first, stop) + other.padded(first, stop))


class LevelTransform:
    """A `Transform` for the points of each level. Grids have shape ``(k, levels × channels, *slab)``."""

    def __init__(self, band: "LevelBand", grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool) -> None:
        level, channels = np.searchsorted(band.levels, sites[:, -3]), band.basis.channels
        order, self._count = np.argsort(level, kind="stable"), len(sites)
        present, starts = np.unique(level[order], return_index=True)
        self._shape = grid.shape(slab)
        self._parts = [
            (slice(one * channels, (one + 1) * channels), rows, Band.transform(band, grid, slab, sites[rows], ordered))
            for one, rows in zip(present, np.split(order, starts[1:]), strict=False)
        ]

    def spread(self, vectors: np.ndarray) -> LevelRun:
        first, stop = (self._parts[0][0].start, self._parts[-1][0].stop) if self._parts else (0, 0)
        out = np.zeros((vectors.shape[1], stop - first, *self._shape), dtype=complex)
        for lanes, rows, transform in self._parts:
            out[:, lanes.start - first : lanes.stop - first] = transform.spread(vectors[rows])
        return LevelRun(int(first), out)

    def gather(self, coefficients: np.ndarray) -> np.ndarray:
        out = np.empty((self._count, len(coefficients)))
        for lanes, rows, transform in self._parts:
            out[rows] = transform.gather(np.ascontiguousarray(coefficients[:, lanes]))
        return out


@dataclass(frozen=True, eq=False)
class LevelBand(SeparableBand):
    """For points whose last coordinate is one of the ascending ``levels``."""

    levels: np.ndarray

    @property
    def lanes(self) -> int:
        return len(self.levels) * self.basis.channels

    def suits(self, sites: np.ndarray) -> np.ndarray:
        return np.isin(sites[:, -3], self.levels)

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        if self.sphere is not None:
            return angular_grid(self.cutoff, self.sphere.radius)
        return Grid.around(box[:, :-1], self.reach + min(self.reach, margin), self.cutoff)

    def seconds(self, grid: Grid, points: int) -> float:
        return len(self.levels) * float(
            transform_seconds(points / len(self.levels), 2.0 * grid.size, self.precision, 2).sum()
        )

    def transform(self, grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool = False) -> Transform:
        return LevelTransform(self, grid, slab, sites, ordered)  # type: ignore[return-value]

    def product(
        self, grid: Grid, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray, ordered: bool = False
    ) -> np.ndarray:
        given, wanted = (replace(self, levels=np.unique(sites[:, -3])) for sites in (sources, targets))
        spread = given.transform(grid, grid.whole, sources, ordered=True).spread(vectors)
        return wanted.transform(grid, grid.whole, targets, ordered).gather(
            given.contract(grid, grid.whole, spread, wanted.levels)
        )

    def _coupling(self, onto: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (level of ``onto``, own level, lag) of each pair within reach, and C_q g_q ``(lags × channels², Q)``."""
        first, stop = np.searchsorted(self.levels, [onto - self.reach, onto + self.reach])
        target = np.repeat(np.arange(len(onto)), stop - first)
        source = joined_ranges(first, stop)
        widths, _, matrices = self.gaussians
        lags = np.abs(onto[target] - self.levels[source])
        # Even steps differ in their last bits, which would give each pair a lag of its own.
        _, chosen, lag = np.unique(np.round(lags / (0.1 * widths.min() * self.precision[0])), True, True)
        factors = np.exp(-0.5 * (lags[chosen, None, None] / widths) ** 2) * matrices.T
        return np.column_stack([target, source, lag]), factors.reshape(-1, len(widths))

    def contract(
        self, grid: Grid, slab: Slab, spread: np.ndarray | LevelRun, onto: np.ndarray | None = None
    ) -> np.ndarray:
        spread = spread.padded(0, self.lanes) if isinstance(spread, LevelRun) else spread
        onto, channels, columns = self.levels if onto is None else onto, self.basis.channels, len(spread)
        (pairs, factors), widths = self._coupling(onto), self.gaussians.widths

        def coupled(spectra: np.ndarray, values: np.ndarray) -> np.ndarray:
            """Values ``(k, levels × channels, n)`` at frequencies where the Gaussians have ``spectra`` ``(Q, n)``."""
            out = np.zeros((columns, len(onto), channels, values.shape[-1]), dtype=complex)
            table = (factors @ spectra).reshape(-1, channels, channels, values.shape[-1])
            couple(table, pairs, np.ascontiguousarray(values).reshape(columns, -1, channels, values.shape[-1]), out)
            return out.reshape(columns, -1, values.shape[-1])

        lanes = len(onto) * channels
        if self.sphere is not None:
            harmonics = self._harmonics(grid).T

            def apply(order: int, given: np.ndarray) -> np.ndarray:
                return coupled(harmonics[:, order:], given.T.reshape(columns, -1, len(given))).reshape(-1, len(given)).T

            flat = spread.reshape(-1, *spread.shape[2:])
            return map_harmonics(slab, flat, apply, columns * lanes).reshape(columns, lanes, *spread.shape[2:])
        down, across = self.plane_spectra(grid, slab)
        out = np.empty((columns, lanes, *spread.shape[2:]), dtype=complex)
        step = max(1, min(512, _TABLE_SIZE // max(len(factors), 1)) // across.shape[1])
        for row in range(0, down.shape[1], step):
            spectra = (down[:, row : row + step, None] * across[:, None]).reshape(len(widths), -1)
            values = spread[:, :, row : row + step].reshape(*spread.shape[:2], -1)
            out[:, :, row : row + step] = coupled(spectra, values).reshape(columns, lanes, -1, across.shape[1])
        return out
