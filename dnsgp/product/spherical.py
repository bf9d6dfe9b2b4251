"""A band on the sphere, by spherical harmonics. It needs no padding, so one band holds every wide Gaussian.

A harmonic of degree up to L is a Fourier series in longitude and colatitude with as many modes. So the
transforms are two-dimensional NUFFTs, and each order m is contracted alone, which suits slabs.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from dnsgp.compiled.jit import jit
from dnsgp.kernels.geometry import Sphere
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


def degree_for(cutoff: Numbers, radius: float) -> np.ndarray:
    """The highest degree needed for frequencies up to ``cutoff`` cycles in a unit of length."""
    return np.ceil(2 * np.pi * radius * np.asarray(cutoff)) + _SPARE_DEGREES


def angular_grid(cutoff: float, radius: float) -> Grid:
    """The frequencies in longitude and colatitude."""
    return Grid((0, 1), np.zeros(2), np.full(2, 2 * np.pi), (int(degree_for(cutoff, radius)),) * 2)


def gaussian_harmonics(widths: np.ndarray, degrees: np.ndarray, radius: float) -> np.ndarray:
    """The eigenvalues ``(degrees, widths)`` of Gaussians of the chord, on the unit sphere."""
    z, degrees = (radius / widths) ** 2, degrees[:, None]
    # SciPy's Bessel function gives up where the sphere is as good as flat.
    flat = np.exp(-degrees * (degrees + 1) / (2 * z)) / (2 * z)
    return (
        4 * np.pi * np.where(z > 1e9, flat, np.sqrt(np.pi / (2 * z)) * special.ive(degrees + 0.5, np.minimum(z, 1e9)))
    )


def _cross_harmonics(part: Part, radius: float, degrees: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    harmonics = functools.partial(gaussian_harmonics, degrees=degrees, radius=radius)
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


def angles(sites: np.ndarray, sphere: Sphere) -> np.ndarray:
    """Longitude and colatitude in the frame's axes, then any further coordinate."""
    x, y, z = (sites[:, :3] - sphere.centre).T
    return np.column_stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), sites[:, 3:-2]])


def map_harmonics(
    slab: Slab, spread: np.ndarray, apply: Callable[[int, np.ndarray], np.ndarray], lanes: int
) -> np.ndarray:
    """From type-1 transforms ``(lanes in, orders, colatitude)`` to coefficients ``(lanes, ...)`` for type 2.

    ``apply(order, harmonics)`` takes and gives the complex harmonics of one order, as ``(degrees, lanes)``.
    """
    top = spread.shape[2] // 2
    half = fft.next_fast_len(top + 1)
    # Rings round a whole meridian. Those past the pole mirror the others, with the sign (−1)^m.
    angle, places = np.pi * np.arange(half + 1) / half, np.arange(-top, top + 1)
    cosine, sine, functions = np.cos(angle), np.sin(angle), np.empty((top + 1, half + 1))
    out = np.empty((lanes, *spread.shape[1:]), dtype=complex)
    for row, order in enumerate(range(*slab)):
        sign, legendre = (-1) ** order, functions[order:]
        _legendre(order, cosine, sine, legendre)
        rings = np.zeros((2 * half, len(spread)), dtype=complex)
        rings[places] = spread[:, row].T
        rings = fft.ifft(rings, axis=0, overwrite_x=True)
        rings[1:half] += sign * rings[:half:-1]
        harmonics = apply(order, (legendre @ rings[: half + 1].view(float)).view(complex))
        rings = np.empty((2 * half, lanes), dtype=complex)
        np.matmul(legendre.T, np.ascontiguousarray(harmonics).view(float), out=rings[: half + 1].view(float))
        rings[:half:-1] = sign * rings[1:half]
        out[:, row] = fft.fft(rings, axis=0, norm="forward", overwrite_x=True)[places].T
    return out


@dataclass(frozen=True, eq=False)
class SphericalBand(Band):
    """Σ_lm Σ_jk w_j(x) A_jk[l] w_k(y) Y_lm(x) Y*_lm(y), with ``matrices`` A of shape (degrees, channels, channels)."""

    matrices: np.ndarray
    sphere: Sphere

    def surrounding_grid(self, box: np.ndarray, margin: float = np.inf) -> Grid:
        return angular_grid(self.cutoff, self.sphere.radius)

    def coordinates(self, sites: np.ndarray) -> np.ndarray:
        return angles(sites, self.sphere)

    def contract(self, grid: Grid, slab: Slab, spread: np.ndarray) -> np.ndarray:
        def apply(order: int, harmonics: np.ndarray) -> np.ndarray:
            real = harmonics.view(float).reshape(len(harmonics), self.basis.channels, -1)
            return (self.matrices[order:] @ real).reshape(len(harmonics), -1).view(complex)

        by_channel = spread.swapaxes(0, 1)
        lanes = by_channel.reshape(-1, *spread.shape[2:])
        return np.ascontiguousarray(
            map_harmonics(slab, lanes, apply, len(lanes)).reshape(by_channel.shape).swapaxes(0, 1)
        )


def make_spherical_band(
    part: Part,
    lengths: tuple[float, float],
    sphere: Sphere,
    neighbour_count: NeighbourCount,
    budget: float,
    cutoff: float,
) -> SphericalBand:
    """The band for ``part``; each of its approximations adds at most ``budget`` to the 2-norm of a row."""
    top = int(degree_for(cutoff, sphere.radius))
    edges = np.unique(np.geomspace(1, top + 1, 2 + int(shells_per_octave(part) * math.log2(top))).round())
    wavelengths = 2 * np.pi * sphere.radius / edges
    weights = (
        edges**2 / (4 * np.pi) * np.sqrt(neighbour_count(COHERENCE * wavelengths) * 2 * np.gradient(np.log(edges)))
    )
    basis, precision, nodes, kept = compress(
        functools.partial(_cross_harmonics, part, sphere.radius, edges - 1), weights, lengths, budget
    )
    pieces = np.array_split(np.arange(top + 1.0), 1 + top // 64)
    matrices = np.concatenate(
        [kept.T @ _cross_harmonics(part, sphere.radius, degrees, nodes) @ kept for degrees in pieces]
    )
    return SphericalBand(basis, precision, cutoff, math.inf, False, matrices, sphere)
