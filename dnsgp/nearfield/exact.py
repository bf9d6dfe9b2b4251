"""The exact kernel between sites, compiled."""

import math
from functools import lru_cache

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.compiled.table import Table, quintic, tabulate
from dnsgp.kernels.profiles import Profile, reach
from dnsgp.kernels.sites import AMPLITUDE, LENGTH


@lru_cache(maxsize=16)
def profile_table(profile: Profile) -> Table:
    """φ as a function of r²/s², good to about 1e-15."""
    low = max(2.0**-110, (1e-8 * profile.width_range()[0]) ** 2)
    return tabulate(profile, low, reach(profile, 1e-18) ** 2, bits=6, degree=5)


@inline
def overlap(first: float, second: float, inverse_s2: float, dim: int) -> float:
    """(ℓ(x) ℓ(y) / s²)^(d/2)."""
    ratio = first * second * inverse_s2
    return ratio if dim == 2 else math.sqrt(ratio) * (ratio if dim == 3 else 1.0)


@jit
def fill_matrix(
    table: Table, dim: int, rows: np.ndarray, columns: np.ndarray, lower: bool, out: np.ndarray
) -> None:
    """Write k(rows, columns), or only its lower triangle, into the corner of ``out``."""
    phi, shift, offset = table
    if len(rows) == 0:
        return
    length, stationary = rows[0, LENGTH], True
    for j in range(len(columns)):
        stationary &= columns[j, LENGTH] == length
    for i in range(len(rows)):
        x, y, z = rows[i, 0], rows[i, 1], rows[i, 2]
        own, amplitude = rows[i, LENGTH], rows[i, AMPLITUDE]
        count = i + 1 if lower else len(columns)
        if stationary and own == length:
            inverse_s2 = 1 / (own * own)
            for j in range(count):
                r2 = (columns[j, 0] - x) ** 2 + (columns[j, 1] - y) ** 2 + (columns[j, 2] - z) ** 2
                out[i, j] = amplitude * columns[j, AMPLITUDE] * quintic(phi, shift, offset, r2 * inverse_s2)
        else:
            for j in range(count):
                r2 = (columns[j, 0] - x) ** 2 + (columns[j, 1] - y) ** 2 + (columns[j, 2] - z) ** 2
                inverse_s2 = 2 / (own * own + columns[j, LENGTH] ** 2)
                scale = amplitude * columns[j, AMPLITUDE] * overlap(own, columns[j, LENGTH], inverse_s2, dim)
                out[i, j] = scale * quintic(phi, shift, offset, r2 * inverse_s2)


def kernel_matrix(
    profile: Profile, dim: int, rows: np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """The matrix ``(len(rows), len(columns))``; without ``columns``, the lower triangle of the square one."""
    rows = np.ascontiguousarray(rows)
    others = rows if columns is None else np.ascontiguousarray(columns)
    out = np.zeros((len(rows), len(others)))
    fill_matrix(profile_table(profile), dim, rows, others, columns is None, out)
    return out


def direct_product(
    profile: Profile, dim: int, targets: np.ndarray, sources: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """k(targets, sources) @ vectors by direct summation, in blocks that stay in cache."""
    out = np.zeros((len(targets), vectors.shape[1]))
    width = max(1, min(len(sources), 2048))
    height = 2**16 // width
    for top in range(0, len(targets), height):
        for left in range(0, len(sources), width):
            block = kernel_matrix(profile, dim, targets[top : top + height], sources[left : left + width])
            out[top : top + height] += block @ vectors[left : left + width]
    return out
