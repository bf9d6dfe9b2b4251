"""A sparse inverse Cholesky (Vecchia) factor U, with UᵀU ≈ (K + D)⁻¹."""

import math
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table, multiply_by_quintic
from dnsgp.kernels.covariance import overlap, profile_table
from dnsgp.kernels.profiles import MaternProfile, Profile
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, SITE_COLUMNS
from dnsgp.vecchia.ordering import earlier_neighbours

# Keeps the small factorisations positive when there is no noise. It only affects the preconditioner.
_JITTER = 1e-12
# Rows are factorised side by side, so that the innermost loops are vectorised.
_LANES = 32
# The variance of a row's random quadratic over the noise variance; and the noise, over the amplitude, that halves it.
_QUADRATIC, _QUADRATIC_NOISE = 2.0, 0.08


class Factor(NamedTuple):
    """Rows of U, each with its diagonal entry first. Single precision is enough to precondition."""

    columns: np.ndarray
    values: np.ndarray


@jit
def _covariances(table: Table, dim: int, local: np.ndarray, matrix: np.ndarray) -> None:
    """The lower triangles ``(size, size, lanes)`` among sites ``(5, size, lanes)``."""
    x, y, z, length, amplitude = local[0], local[1], local[2], local[LENGTH], local[AMPLITUDE]
    stationary, scaled = length.min() == length.max(), np.empty(x.shape)
    for i in range(len(x)):
        row = matrix[i]
        for j in range(i + 1):
            for k in range(x.shape[1]):
                inverse_s2 = 2 / (length[i, k] ** 2 + length[j, k] ** 2)
                scaled[j, k] = (
                    (x[i, k] - x[j, k]) ** 2 + (y[i, k] - y[j, k]) ** 2 + (z[i, k] - z[j, k]) ** 2
                ) * inverse_s2
            for k in range(x.shape[1]):
                row[j, k] = amplitude[i, k] * amplitude[j, k]
            for k in range(0 if stationary else x.shape[1]):
                row[j, k] *= overlap(length[i, k], length[j, k], 2 / (length[i, k] ** 2 + length[j, k] ** 2), dim)
        multiply_by_quintic(table, scaled[: i + 1].reshape(-1), row.reshape(-1))


@jit
def _add_quadratic(local: np.ndarray, noise: np.ndarray, matrix: np.ndarray) -> None:
    """Add the covariance of a random quadratic about the last site, a little larger than its ``noise``.

    The best prediction from noisy neighbours ignores a slight curvature. But that error is the same in
    thousands of rows, which together make a large eigenvalue. The quadratic makes each row cancel it. Where
    the noise rivals the amplitude, rows need that part of the signal, so the quadratic fades.
    """
    size, lanes = noise.shape
    offset, spread, weight = np.empty((3, size, lanes)), np.zeros(lanes), np.empty(lanes)
    for axis in range(3):
        for j in range(size):
            for k in range(lanes):
                offset[axis, j, k] = local[axis, j, k] - local[axis, size - 1, k]
                spread[k] += offset[axis, j, k] ** 2
    x, y, z, amplitude = offset[0], offset[1], offset[2], local[AMPLITUDE]
    for k in range(lanes):
        ratio = noise[size - 1, k] / max(amplitude[size - 1, k] ** 2, 1e-100)
        weight[k], spread[k] = (
            _QUADRATIC * ratio / (1 + (ratio / _QUADRATIC_NOISE**2) ** 2),
            size / max(spread[k], 1e-300),
        )
    for i in range(size):
        for j in range(i + 1):
            for k in range(lanes):
                linear = 1 + spread[k] * (x[i, k] * x[j, k] + y[i, k] * y[j, k] + z[i, k] * z[j, k])
                matrix[i, j, k] += weight[k] * linear * linear * amplitude[i, k] * amplitude[j, k]


@jit
def _last_rows_of_inverse(m: np.ndarray, out: np.ndarray) -> None:
    """For each lane, the last row of L⁻¹, where LLᵀ is the lower triangle of ``m``, which is overwritten."""
    size, lanes = out.shape
    total, inverse = np.empty(lanes), np.empty((size, lanes))
    for j in range(size):
        for i in range(j, size):
            for k in range(lanes):
                total[k] = m[i, j, k]
            for n in range(j // 4):
                a, b, c, d = (
                    np.uint64(4 * n),
                    np.uint64(4 * n + 1),
                    np.uint64(4 * n + 2),
                    np.uint64(4 * n + 3),
                )
                for k in range(lanes):
                    total[k] -= (
                        m[i, a, k] * m[j, a, k]
                        + m[i, b, k] * m[j, b, k]
                        + m[i, c, k] * m[j, c, k]
                        + m[i, d, k] * m[j, d, k]
                    )
            for rest in range(np.uint64(j // 4 * 4), np.uint64(j)):
                for k in range(lanes):
                    total[k] -= m[i, rest, k] * m[j, rest, k]
            for k in range(lanes if i == j else 0):
                inverse[j, k] = 1 / math.sqrt(max(total[k], _JITTER * m[j, j, k], 1e-300))
            for k in range(lanes):
                m[i, j, k] = total[k] * inverse[j, k]
    out[:] = 0.0
    out[size - 1] = 1.0
    for j in range(size - 1, -1, -1):
        for k in range(lanes):
            total[k] = out[j, k] = out[j, k] * inverse[j, k]
        for i in range(j):
            for k in range(lanes):
                out[i, k] -= total[k] * m[j, i, k]


@jit
def _rows(
    table: Table, dim: int, quadratic: bool, sites: np.ndarray, noise: np.ndarray, earlier: np.ndarray, out: Factor
) -> None:
    columns, values = out
    size = columns.shape[1]
    local, matrix = np.empty((SITE_COLUMNS, size, _LANES)), np.empty((size, size, _LANES))
    variance, row = np.empty((size, _LANES)), np.empty((size, _LANES))
    for start in range(0, len(earlier), _LANES):
        for k in range(_LANES):
            i = min(start + k, len(earlier) - 1)
            for slot in range(size):
                # The point itself comes last. A missing neighbour is pure noise, which tells nothing.
                place, other = size - 1 - slot, earlier[i, slot - 1] if slot else i
                columns[i, slot] = j = other if other >= 0 else i
                for column in range(SITE_COLUMNS):
                    local[column, place, k] = sites[j, column]
                variance[place, k] = noise[j] if other >= 0 else 1.0
                local[AMPLITUDE, place, k] *= other >= 0
        _covariances(table, dim, local, matrix)
        if quadratic:
            _add_quadratic(local, variance, matrix)
        for j in range(size):
            for k in range(_LANES):
                matrix[j, j, k] = matrix[j, j, k] * (1 + _JITTER) + variance[j, k]
        _last_rows_of_inverse(matrix, row)
        for k in range(min(_LANES, len(earlier) - start)):
            for slot in range(size):
                values[start + k, slot] = row[size - 1 - slot, k]


def _needs_quadratic(profile: Profile, dim: int) -> bool:
    """On a line, or with a rough kernel, a quadratic costs more iterations than it saves."""
    return dim > 1 and not (isinstance(profile, MaternProfile) and profile.nu <= 1)


def build_factor(
    profile: Profile, dim: int, sites: np.ndarray, noise_variance: np.ndarray, rank: np.ndarray, rows: int, count: int
) -> Factor:
    """The first ``rows`` rows of U; each site conditions on its ``count`` nearest sites of lower ``rank``."""
    earlier = earlier_neighbours(sites, rank, count, rows)
    shape = (rows, count + 1)
    factor = Factor(np.empty(shape, np.uint32), np.zeros(shape, np.float32))
    _rows(profile_table(profile), dim, _needs_quadratic(profile, dim), sites, noise_variance, earlier, factor)
    return factor


@jit
def whiten(factor: Factor, vectors: np.ndarray) -> np.ndarray:
    """U @ vectors."""
    columns, values = factor
    out = np.empty((len(columns), vectors.shape[1]))
    for i in range(len(columns)):
        for k in range(vectors.shape[1]):
            total = 0.0
            for slot in range(columns.shape[1]):
                total += values[i, slot] * vectors[columns[i, slot], k]
            out[i, k] = total
    return out


@jit
def whiten_transposed(factor: Factor, vectors: np.ndarray, rows: int) -> np.ndarray:
    """Uᵀ @ vectors, which has ``rows`` rows."""
    columns, values = factor
    out = np.zeros((rows, vectors.shape[1]))
    for i in range(len(columns)):
        for k in range(vectors.shape[1]):
            value = vectors[i, k]
            for slot in range(columns.shape[1]):
                out[columns[i, slot], k] += values[i, slot] * value
    return out
