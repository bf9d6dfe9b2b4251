"""The exact kernel between sites, compiled."""

import math
from functools import lru_cache

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.compiled.table import Table, multiply_by_quintic, tabulate
from dnsgp.kernels.profiles import Profile, reach
from dnsgp.spatial.sites import AMPLITUDE, LENGTH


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
def _fill(table: Table, dim: int, rows: np.ndarray, columns: np.ndarray, lower: bool, out: np.ndarray) -> None:
    """``columns`` is transposed, so that the first loop over it is vectorised."""
    scaled = np.empty(columns.shape[1])
    xs, ys, zs, lengths, amplitudes = columns[0], columns[1], columns[2], columns[LENGTH], columns[AMPLITUDE]
    constant = len(lengths) > 0 and lengths.min() == lengths.max()
    for i in range(len(rows)):
        x, y, z, own, amplitude = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, LENGTH], rows[i, AMPLITUDE]
        count, row, stationary = i + 1 if lower else len(scaled), out[i], constant and own == lengths[0]
        for j in range(count):
            inverse_s2 = 2 / (own * own + lengths[j] ** 2)
            scaled[j] = ((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2) * inverse_s2
            row[j] = amplitude * amplitudes[j] * (1.0 if stationary else overlap(own, lengths[j], inverse_s2, dim))
        multiply_by_quintic(table, scaled[:count], row)


def kernel_matrix(profile: Profile, dim: int, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """The matrix ``(len(rows), len(columns))``; without ``columns``, the lower triangle of the square one."""
    rows = np.ascontiguousarray(rows)
    others = np.ascontiguousarray((rows if columns is None else columns).T)
    out = np.zeros((len(rows), others.shape[1]))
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


def kriging_weights(
    profile: Profile, dim: int, sites: np.ndarray, noise_variance: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """The weights ``(n,)`` of a few observations in the mean at one ``target`` site."""
    matrix = kernel_matrix(profile, dim, sites, sites)
    matrix[np.diag_indices(len(sites))] += np.maximum(noise_variance, 1e-14 * np.diag(matrix))
    return np.linalg.solve(matrix, kernel_matrix(profile, dim, target[None], sites)[0])
