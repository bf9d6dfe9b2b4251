"""A sparse inverse Cholesky (Vecchia) factor U, with UᵀU ≈ (K + D)⁻¹."""

import math
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table
from dnsgp.kernels.profiles import Profile
from dnsgp.kernels.sites import SITE_COLUMNS
from dnsgp.nearfield.exact import fill_matrix, profile_table
from dnsgp.nearfield.tree import earlier_neighbours

NEIGHBOURS = 30
# Keeps the small factorisations positive when there is no noise. It only affects the preconditioner.
_JITTER = 1e-12


class Factor(NamedTuple):
    """Rows of U, each with its diagonal entry first. Single precision is enough to precondition."""

    columns: np.ndarray
    values: np.ndarray


@jit
def _last_row_of_inverse(matrix: np.ndarray, size: int, out: np.ndarray) -> None:
    """The last row of L⁻¹, where LLᵀ is the lower triangle of ``matrix``, which is overwritten."""
    for j in range(size):
        total = matrix[j, j]
        for k in range(j):
            total -= matrix[j, k] ** 2
        inverse = 1 / math.sqrt(max(total, _JITTER * matrix[j, j], 1e-300))
        matrix[j, j] = inverse
        # Four rows at a time share each load, and their sums do not wait for one another.
        for i in range(j + 1, size, 4):
            a, b, c, d = matrix[i, j], matrix[i + 1, j], matrix[i + 2, j], matrix[i + 3, j]
            for k in range(j):
                shared = matrix[j, k]
                a, b = a - shared * matrix[i, k], b - shared * matrix[i + 1, k]
                c, d = c - shared * matrix[i + 2, k], d - shared * matrix[i + 3, k]
            matrix[i, j], matrix[i + 1, j] = a * inverse, b * inverse
            matrix[i + 2, j], matrix[i + 3, j] = c * inverse, d * inverse
    for j in range(size):
        out[j] = 0.0
    out[size - 1] = 1.0
    for j in range(size - 1, -1, -1):
        value = out[j] * matrix[j, j]
        out[j] = value
        for k in range(j):
            out[k] -= value * matrix[j, k]


@jit
def _rows(
    table: Table, dim: int, sites: np.ndarray, noise: np.ndarray, earlier: np.ndarray, out: Factor
) -> None:
    columns, values = out
    width = columns.shape[1]
    local, matrix, row = np.empty((width, SITE_COLUMNS)), np.zeros((width + 3, width)), np.empty(width)
    for i in range(len(earlier)):
        size = 1
        columns[i, :] = i
        while size < width and earlier[i, size - 1] >= 0:
            columns[i, size] = earlier[i, size - 1]
            size += 1
        for slot in range(size):
            for k in range(SITE_COLUMNS):
                local[size - 1 - slot, k] = sites[columns[i, slot], k]
        fill_matrix(table, dim, local[:size], local[:size], True, matrix)
        for slot in range(size):
            j = size - 1 - slot
            matrix[j, j] = matrix[j, j] * (1 + _JITTER) + noise[columns[i, slot]]
        _last_row_of_inverse(matrix, size, row)
        for slot in range(size):
            values[i, slot] = row[size - 1 - slot]


def build_factor(
    profile: Profile, dim: int, sites: np.ndarray, noise_variance: np.ndarray, rank: np.ndarray, rows: int
) -> Factor:
    """The first ``rows`` rows of U; each site conditions on its nearest sites of lower ``rank``."""
    earlier = earlier_neighbours(sites, rank, NEIGHBOURS, rows)
    shape = (rows, NEIGHBOURS + 1)
    factor = Factor(np.empty(shape, np.uint32), np.zeros(shape, np.float32))
    _rows(profile_table(profile), dim, sites, noise_variance, earlier, factor)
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
