"""A band on the sphere, by spherical harmonics. It needs no padding, so one band holds every wide Gaussian.

A harmonic of degree up to L is a Fourier series in longitude and colatitude with as many modes. So the
transforms are two-dimensional NUFFTs, and each order m is contracted alone, which suits slabs.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from dnsgp.compiled.jit import jit
from dnsgp.kernels.geometry import EARTH_RADIUS_KM
from dnsgp.kernels.profiles import Part
from dnsgp.product.band import Band
from dnsgp.product.compression import COHERENCE, compress, for_all_pairs, shells_per_octave
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.transform_cost import Numbers
from dnsgp.spatial.neighbour_count import NeighbourCount

# Beyond this, Legendre functions that matter would start from an underflow.
HIGHEST_DEGREE = 1700
_UNDERFLOW = 1e-280
# The harmonics of a wide Gaussian fall more slowly than its Fourier transform.
_SPARE_DEGREES = 12


def degree_for(cutoff: Numbers) -> np.ndarray:
    """The highest degree needed for frequencies up to ``cutoff`` cycles a kilometre."""
    return np.ceil(2 * np.pi * EARTH_RADIUS_KM * np.asarray(cutoff)) + _SPARE_DEGREES


def angular_grid(cutoff: float) -> Grid:
    """The frequencies in longitude and colatitude."""
    return Grid((0, 1), np.zeros(2), np.full(2, 2 * np.pi), (int(degree_for(cutoff)),) * 2)


def _gaussian_harmonics(widths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The eigenvalues ``(degrees, widths)`` of Gaussians of the chord, on the unit sphere."""
    z, degrees = (EARTH_RADIUS_KM / widths) ** 2, degrees[:, None]
    # SciPy's Bessel function gives up where the sphere is as good as flat.
    flat = np.exp(-degrees * (degrees + 1) / (2 * z)) / (2 * z)
    return (
        4 * np.pi * np.where(z > 1e9, flat, np.sqrt(np.pi / (2 * z)) * special.ive(degrees + 0.5, np.minimum(z, 1e9)))
    )


def _cross_harmonics(part: Part, degrees: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    harmonics = functools.partial(_gaussian_harmonics, degrees=degrees)
    return for_all_pairs(nodes, lambda s2, product: part.mix(harmonics, s2) * (product / s2) ** 1.5)


@jit
def _legendre(order: int, cosine: np.ndarray, sine: np.ndarray, out: np.ndarray) -> None:
    """The orthonormal associated Legendre functions of ``order``, a row for each degree from ``order`` up."""
    square = 1 / (4 * np.pi)
    for m in range(1, order + 1):
        square *= 1 + 0.5 / m
    for j in range(len(sine)):
        first = math.sqrt(square) * sine[j] ** float(order)
        out[0, j] = first if first > _UNDERFLOW else 0.0
    fall = 0.0
    for row in range(1, len(out)):
        degree, before = order + row, out[max(row - 2, 0)]
        rise = math.sqrt((4.0 * degree**2 - 1) / (degree**2 - order**2))
        for j in range(len(sine)):
            out[row, j] = rise * (cosine[j] * out[row - 1, j] - fall * before[j])
        fall = 1 / rise


@dataclass(frozen=True, eq=False)
class SphericalBand(Band):
    """Σ_lm Σ_jk w_j(x) A_jk[l] w_k(y) Y_lm(x) Y*_lm(y).

    Attributes
    ----------
    matrices : ndarray of shape (degrees, channels, channels)
    centre : ndarray of shape (3,)
        Of the sphere, among the sites.
    """

    matrices: np.ndarray
    centre: np.ndarray

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return angular_grid(self.cutoff)

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        x, y, z = (sites[:, :3] - self.centre).T
        return np.column_stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        top, (columns, channels) = grid.modes[1], spread.shape[:2]
        half = fft.next_fast_len(top + 1)
        # Rings round a whole meridian. Those past the pole mirror the others, with the sign (−1)^m.
        angle, places = np.pi * np.arange(half + 1) / half, np.arange(-top, top + 1)
        cosine, sine, functions = np.cos(angle), np.sin(angle), np.empty((top + 1, half + 1))
        out = np.empty_like(spread)
        for row, order in enumerate(range(*slab)):
            sign, legendre = (-1) ** order, functions[order:]
            _legendre(order, cosine, sine, legendre)
            rings = np.zeros((2 * half, channels, columns), dtype=complex)
            rings[places] = spread[:, :, row].T
            rings = fft.ifft(rings, axis=0, overwrite_x=True)
            rings[1:half] += sign * rings[:half:-1]
            real = rings.view(float).reshape(2 * half, -1)
            harmonics = self.matrices[order:] @ (legendre @ real[: half + 1]).reshape(len(legendre), channels, -1)
            real[: half + 1] = legendre.T @ harmonics.reshape(len(legendre), -1)
            rings[:half:-1] = sign * rings[1:half]
            out[:, :, row] = fft.fft(rings, axis=0, norm="forward", overwrite_x=True)[places].T
        return out


def make_spherical_band(
    part: Part,
    lengths: tuple[float, float],
    centre: np.ndarray,
    neighbour_count: NeighbourCount,
    budget: float,
    cutoff: float,
) -> SphericalBand:
    """The band for ``part``; each of its approximations adds at most ``budget`` to the 2-norm of a row."""
    top = int(degree_for(cutoff))
    edges = np.unique(np.geomspace(1, top + 1, 2 + int(shells_per_octave(part) * math.log2(top))).round())
    wavelengths = 2 * np.pi * EARTH_RADIUS_KM / edges
    weights = (
        edges**2 / (4 * np.pi) * np.sqrt(neighbour_count(COHERENCE * wavelengths) * 2 * np.gradient(np.log(edges)))
    )
    basis, precision, nodes, kept = compress(
        functools.partial(_cross_harmonics, part, edges - 1), weights, lengths, budget
    )
    pieces = np.array_split(np.arange(top + 1.0), 1 + top // 64)
    matrices = np.concatenate([kept.T @ _cross_harmonics(part, degrees, nodes) @ kept for degrees in pieces])
    return SphericalBand(basis, precision, cutoff, math.inf, False, matrices, centre)
