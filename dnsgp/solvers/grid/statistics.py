"""The sufficient statistics of a block of points, for a kernel on one Fourier grid. They add across blocks."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnsgp.product.basis import Basis, log_nodes, to_chebyshev
from dnsgp.product.grid import Grid
from dnsgp.product.transform import Transform


class Statistics(NamedTuple):
    """With P_k the Lagrange polynomials of the nodes in ℓ, and e = exp(−2πi ω·x):

    Attributes
    ----------
    density : ndarray of shape (nodes, ...)
        T_k = Σ P_k a² e / η², on a grid twice as wide, which holds every difference of two frequencies.
    data : ndarray of shape (columns, nodes, ...)
        Σ P_k a y e / η².
    gram : ndarray of shape (columns, columns)
        Σ y yᵀ / η².
    log_noise : ndarray of shape ()
        Σ log η².
    """

    density: np.ndarray
    data: np.ndarray
    gram: np.ndarray
    log_noise: np.ndarray


def crop(array: np.ndarray, held: tuple[int, ...], wanted: tuple[int, ...]) -> np.ndarray:
    """From the array of a grid with ``held`` modes, the part that a grid with ``wanted`` modes has."""
    centred = (slice(big - small, big + small + 1) for big, small in zip(held[1:], wanted[1:], strict=True))
    index: tuple[Any, ...] = (..., slice(wanted[0] + 1), *centred)
    return array[index]


def node_totals(density: np.ndarray) -> np.ndarray:
    """Σ P_k a² / η² for each node: the ``density`` at frequency zero."""
    return density[:, 0].reshape(len(density), -1)[:, density[0, 0].size // 2].real


@dataclass(frozen=True, eq=False)
class Domain:
    """Where statistics are gathered: all that the data and the targets must stay within.

    Attributes
    ----------
    box : ndarray of shape (2, d)
        The points lie inside.
    lengths : (float, float)
        The range of ℓ, interpolated at ``nodes`` nodes.
    precision : float
        The tolerance of the transforms.
    """

    grid: Grid
    box: np.ndarray
    lengths: tuple[float, float]
    nodes: int
    precision: float

    @property
    def wide(self) -> Grid:
        return replace(self.grid, modes=tuple(2 * m for m in self.grid.modes))

    @property
    def node_lengths(self) -> np.ndarray:
        return log_nodes(self.lengths, self.nodes)

    @property
    def basis(self) -> Basis:
        return Basis(self.lengths, to_chebyshev(np.eye(self.nodes)))

    def gather(
        self,
        position: np.ndarray,
        length: np.ndarray,
        amplitude: np.ndarray,
        noise: np.ndarray,
        columns: np.ndarray,
    ) -> Statistics:
        """The statistics of points at ``position`` ``(n, d)`` with right-hand sides ``(n, columns)``."""
        weights = self.basis.polynomials(length)
        weights *= amplitude
        vectors = np.empty((1 + columns.shape[1], len(position)))
        inverse = noise**-2.0 if noise.strides[0] else noise[:1] ** -2.0
        np.multiply(amplitude, inverse, out=vectors[0])
        np.multiply(columns.T, inverse, out=vectors[1:])

        def spread(grid: Grid, vectors: np.ndarray) -> np.ndarray:
            return Transform(grid, grid.whole, position, weights, np.full(self.nodes, self.precision)).spread(vectors.T)

        if self.nodes == 1 and len(vectors) % 2 == 0:
            # The density would leave half a transform empty, so the data rides along on the wide grid.
            both = spread(self.wide, vectors)
            density, data = both[0].copy(), crop(both[1:], self.wide.modes, self.grid.modes).copy()
        else:
            density, data = spread(self.wide, vectors[:1])[0], spread(self.grid, vectors[1:])
        log_noise = -np.log(inverse).sum() * (len(position) / max(len(inverse), 1))
        return Statistics(density, data, vectors[1:] @ columns, np.array(log_noise))
