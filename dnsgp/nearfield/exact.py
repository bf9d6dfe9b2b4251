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
def squared_distance(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    """Between site ``i`` of ``a`` and site ``j`` of ``b``."""
    return (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2


@inline
def covariance(
    phi: np.ndarray, shift: int, offset: int, dim: int, a: np.ndarray, i: int, b: np.ndarray, j: int
) -> float:
    """k between site ``i`` of ``a`` and site ``j`` of ``b``; the first three arguments are a profile table."""
    first, second = a[i, LENGTH], b[j, LENGTH]
    inverse_s2 = 2.0 / (first * first + second * second)
    value = (
        a[i, AMPLITUDE]
        * b[j, AMPLITUDE]
        * quintic(phi, shift, offset, squared_distance(a, i, b, j) * inverse_s2)
    )
    if first == second:
        return value
    overlap = first * second * inverse_s2
    return value * (overlap if dim == 2 else math.sqrt(overlap) if dim == 1 else overlap * math.sqrt(overlap))


@jit
def _fill(
    table: Table, dim: int, rows: np.ndarray, columns: np.ndarray, lower: bool, out: np.ndarray
) -> None:
    phi, shift, offset = table
    for i in range(len(rows)):
        for j in range(i + 1 if lower else len(columns)):
            out[i, j] = covariance(phi, shift, offset, dim, rows, i, columns, j)


def kernel_matrix(
    profile: Profile, dim: int, rows: np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """The matrix ``(len(rows), len(columns))``; without ``columns``, the lower triangle of the square one."""
    rows = np.ascontiguousarray(rows)
    others = rows if columns is None else np.ascontiguousarray(columns)
    out = np.zeros((len(rows), len(others)))
    _fill(profile_table(profile), dim, rows, others, columns is None, out)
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
