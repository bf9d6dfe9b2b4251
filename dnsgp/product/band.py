"""A band: the part of a kernel that one Fourier grid carries.

    k(x, y) ≈ Σₙ Σ_kl w_k(x) A_kl[n] w_l(y) exp(2πi ωₙ·(x − y))

Its product is a type-1 transform for each channel w, the matrix A[n] at each frequency, and a type-2 transform
(Kielstra and Lindsey 2025, section 4).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table, locate
from dnsgp.product.basis import Basis
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.transform import Transform
from dnsgp.product.transform_cost import transform_seconds

SPECTRUM_DEGREE = 7


@jit
def _contract(table: Table, spacing: np.ndarray, volume: float, start: int, grid: np.ndarray, out: np.ndarray) -> None:
    """out[k, :, n] = volume · A(|ω|²) grid[k, :, n]; each A serves the frequencies mirrored about the axes."""
    coefficients, shift, offset = table
    columns, channels, rows, height, width = grid.shape
    matrix, vector = np.empty(channels * channels), np.empty((2, channels))
    for row in range(rows):
        for i in range(height // 2 + 1):
            for j in range(width // 2 + 1):
                w2 = ((start + row) * spacing[0]) ** 2 + (i * spacing[1]) ** 2 + (j * spacing[2]) ** 2
                panel, u = locate(w2, shift, offset, len(coefficients))
                if panel == len(coefficients) - 1:
                    break
                for entry in range(channels * channels):
                    value = 0.0
                    for power in range(SPECTRUM_DEGREE, -1, -1):
                        value = value * u + coefficients[panel, power, entry]
                    matrix[entry] = volume * value
                for y in range(height // 2 - i, height // 2 + i + 1, max(2 * i, 1)):
                    for z in range(width // 2 - j, width // 2 + j + 1, max(2 * j, 1)):
                        for k in range(columns):
                            for c in range(channels):
                                vector[0, c] = grid[k, c, row, y, z].real
                                vector[1, c] = grid[k, c, row, y, z].imag
                            for c in range(channels):
                                real = imaginary = 0.0
                                for other in range(channels):
                                    real += matrix[np.uint64(c * channels + other)] * vector[0, other]
                                    imaginary += matrix[np.uint64(c * channels + other)] * vector[1, other]
                                out[k, c, row, y, z] = complex(real, imaginary)


@dataclass(frozen=True, eq=False)
class Band(ABC):
    """A part of a kernel as weighted type-1 transforms, a contraction on their grid, and type-2 transforms.

    Attributes
    ----------
    basis : Basis
        The weights w.
    precision : ndarray of shape (channels,)
        The tolerance of each channel's transforms, tightest first.
    cutoff : float
        The highest frequency that matters.
    reach : float
        The distance beyond which the band is negligible.
    local : bool
        Whether each tile applies the band on a grid of its own, with no sum across tiles.
    """

    # Whether one task must hold all of its grid and all the points.
    is_whole: ClassVar[bool] = False

    basis: Basis
    precision: np.ndarray
    cutoff: float
    reach: float
    local: bool

    @abstractmethod
    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        """A grid free of periodic images between ``box`` ``(2, d)`` and all within reach and ``margin`` of it."""

    @abstractmethod
    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        """A b on a slab, for the type-1 transforms b; both have shape ``(k, channels, *slab)``."""

    @property
    def lanes(self) -> int:
        """How many grids one vector takes."""
        return self.basis.channels

    def bytes_held(self, points: int) -> int:
        """By a `transform`."""
        return Transform.bytes_held(points, self.basis.channels)

    def suits(self, sites: np.ndarray) -> np.ndarray:
        """At which of ``sites`` the band can be evaluated."""
        return np.ones(len(sites), dtype=bool)

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        """Columns that start with the coordinates of the grid."""
        return sites

    def seconds(self, grid: Grid, points: int) -> float:
        """The modelled cost of one vector's transforms."""
        return float(transform_seconds(points, 2.0 * grid.size, self.precision, grid.dim).sum())

    def transform(self, grid: Grid, slab: Slab, sites: np.ndarray, ordered: bool = False) -> Transform:
        return Transform(grid, slab, self.coordinates(sites), self.basis.weights(sites), self.precision, ordered)

    def product(
        self, grid: Grid, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray, ordered: bool = False
    ) -> np.ndarray:
        """The band between ``targets`` and a tile of ``sources``, times ``vectors``, on one whole grid."""
        spread = self.transform(grid, grid.whole, sources, ordered=True).spread(vectors)
        return self.transform(grid, grid.whole, targets, ordered).gather(self.contract(grid, grid.whole, spread))


@dataclass(frozen=True, eq=False)
class FourierBand(Band):
    """Σₙ Σ_kl w_k(x) A_kl(|ωₙ|²) w_l(y) exp(2πi ωₙ·(x − y)) Δω^d. ``spectrum`` holds A, flattened, by |ω|²."""

    spectrum: Table

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return Grid.around(box, self.reach + min(self.reach, margin), self.cutoff)

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        shape = spread.shape + (1,) * (3 - grid.dim)
        spacing = np.append(1 / grid.period, np.zeros(3 - grid.dim))
        out = np.zeros(shape, dtype=complex)
        _contract(self.spectrum, spacing, 1 / np.prod(grid.period), slab.start, spread.reshape(shape), out)
        return out.reshape(spread.shape)
