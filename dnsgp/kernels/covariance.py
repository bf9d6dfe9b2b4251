"""The covariance of a pair of sites (Paciorek and Schervish 2006), which every other module takes from here.

k(x, y) = a(x) a(y) (ℓ(x) ℓ(y) / s²)^(d/2) φ(r / s),    s² = (ℓ(x)² + ℓ(y)²) / 2
"""

import math
from functools import lru_cache

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.compiled.table import Table, multiply_by_quintic, tabulate
from dnsgp.kernels.profiles import Profile, reach
from dnsgp.spatial.sites import AMPLITUDE, LENGTH
from dnsgp.spatial.tree import squared_distances


@lru_cache(maxsize=16)
def profile_table(profile: Profile) -> Table:
    """φ as a function of r²/s², good to about 1e-15."""
    low = max(2.0**-110, (1e-8 * profile.width_range()[0]) ** 2)
    return tabulate(profile, low, reach(profile, 1e-18) ** 2, bits=6, degree=5)


@inline
def pair(first: float, second: float, dim: int) -> tuple[float, float]:
    """1/s² and (ℓ(x) ℓ(y) / s²)^(d/2), for two length scales. φ is quicker to look up many at a time."""
    inverse_s2 = 2 / (first * first + second * second)
    ratio = first * second * inverse_s2
    whole_powers = (ratio if dim >= 2 else 1.0) * (ratio if dim >= 4 else 1.0)
    return inverse_s2, whole_powers * math.sqrt(ratio) if dim % 2 else whole_powers


@jit
def fill_matrix(table: Table, rows: np.ndarray, columns: np.ndarray, lower: bool, out: np.ndarray) -> None:
    """``columns`` is transposed, so that the loops over it are vectorised."""
    dim, scaled, lengths, amplitudes = len(columns) - 2, np.empty(columns.shape[1]), columns[LENGTH], columns[AMPLITUDE]
    for i in range(len(rows)):
        count, row, length, amplitude = i + 1 if lower else len(scaled), out[i], rows[i, LENGTH], rows[i, AMPLITUDE]
        squared_distances(columns, count, dim, rows, i, scaled)
        for j in range(count):
            inverse_s2, overlap = pair(length, lengths[j], dim)
            scaled[j] *= inverse_s2
            row[j] = amplitude * amplitudes[j] * overlap
        multiply_by_quintic(table, scaled[:count], row)


def kernel_matrix(profile: Profile, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """The matrix ``(len(rows), len(columns))``; without ``columns``, the lower triangle of the square one."""
    rows = np.ascontiguousarray(rows)
    others = np.ascontiguousarray((rows if columns is None else columns).T)
    out = np.zeros((len(rows), others.shape[1]))
    fill_matrix(profile_table(profile), rows, others, columns is None, out)
    return out


def direct_product(profile: Profile, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """k(targets, sources) @ vectors by direct summation, in blocks that stay in cache."""
    out = np.zeros((len(targets), vectors.shape[1]))
    width = max(1, min(len(sources), 2048))
    height = 2**16 // width
    for top in range(0, len(targets), height):
        for left in range(0, len(sources), width):
            block = kernel_matrix(profile, targets[top : top + height], sources[left : left + width])
            out[top : top + height] += block @ vectors[left : left + width]
    return out


def correlation(profile: Profile, r2: np.ndarray) -> np.ndarray:
    """φ at squared distances in units of s², from its table."""
    out = np.ones(r2.shape)
    multiply_by_quintic(profile_table(profile), np.ascontiguousarray(r2).ravel(), out.reshape(-1))
    return out
