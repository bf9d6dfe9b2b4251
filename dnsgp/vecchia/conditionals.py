"""Many small Gaussian conditionals and their derivatives, compiled.

A conditional is one site given a few others. ``members`` has shape ``(batches, width, lanes)`` and lists
the others, then the site. The innermost loops run across the lanes, so they compile to vector
instructions. Sites here have a sixth column, the noise variance. The last site pads short lists: it has
no amplitude, unit noise and zero values.
"""

import math
from functools import lru_cache

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table, multiply_by_quintic, tabulate
from dnsgp.kernels.profiles import MaternProfile, reach
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, SITE_COLUMNS

NOISE, COLUMNS = SITE_COLUMNS, SITE_COLUMNS + 1
LANES = 32
# Coarser than the solvers' table, so that it stays in cache. It is good to about 1e-12.
_TABLE_BITS = 4


@lru_cache(maxsize=8)
def matern_table(nu: float) -> Table:
    """φ as a function of r²/s²."""
    profile = MaternProfile(nu)
    return tabulate(profile, 2.0**-80, reach(profile, 1e-14) ** 2, bits=_TABLE_BITS, degree=5)


@lru_cache(maxsize=8)
def slope_table(nu: float) -> Table:
    """q φ'(q) at q = r²/s², from the polynomials of `matern_table`."""
    coefficients, shift, offset = matern_table(nu)
    derivative = coefficients[:, 1:] * np.arange(1, 6)
    # Within a panel, q d/dq is (u + centre) d/du, with the centre in half-widths from zero.
    panels = 1 << _TABLE_BITS
    centre = 2 * (panels + (np.arange(len(coefficients))[:, None] + offset) % panels) + 1
    slope = np.pad(derivative * centre, ((0, 0), (0, 1))) + np.pad(derivative, ((0, 0), (1, 0)))
    return Table(slope, shift, offset)


@jit
def _gather(sites: np.ndarray, members: np.ndarray, local: np.ndarray) -> None:
    for i in range(members.shape[0]):
        for lane in range(members.shape[1]):
            site = members[i, lane]
            for column in range(COLUMNS):
                local[i, column, lane] = sites[site, column]


@jit
def _pairs(local: np.ndarray, i: int, dim: int, q: np.ndarray, scale: np.ndarray, s2: np.ndarray) -> None:
    """Fill r²/s², the factor in front of φ, and s², between member ``i`` and each earlier one."""
    m, lanes = local, q.shape[1]
    for j in range(i):
        for n in range(lanes):
            s2[j, n] = 0.5 * (m[i, LENGTH, n] ** 2 + m[j, LENGTH, n] ** 2)
        for n in range(lanes):
            dx, dy, dz = m[i, 0, n] - m[j, 0, n], m[i, 1, n] - m[j, 1, n], m[i, 2, n] - m[j, 2, n]
            q[j, n] = (dx * dx + dy * dy + dz * dz) / s2[j, n]
        for n in range(lanes):
            scale[j, n] = m[i, LENGTH, n] * m[j, LENGTH, n] / s2[j, n]
        if dim != 2:
            for n in range(lanes):
                scale[j, n] = math.sqrt(scale[j, n]) * (scale[j, n] if dim == 3 else 1.0)
        for n in range(lanes):
            scale[j, n] *= m[i, AMPLITUDE, n] * m[j, AMPLITUDE, n]


@jit
def _back_substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        for n in range(vector.shape[1]):
            vector[i, n] *= factor[row + i, n]
        for j in range(i):
            for n in range(vector.shape[1]):
                vector[j, n] -= factor[row + j, n] * vector[i, n]


@jit
def factorise(
    table: Table, dim: int, sites: np.ndarray, members: np.ndarray, factors: np.ndarray, weights: np.ndarray
) -> None:
    """Fill ``factors`` with packed Cholesky factors, diagonal inverted, and ``weights`` with their last
    inverse rows, which turn the members' values into a standardised prediction error."""
    batches, width, lanes = members.shape
    local = np.empty((width, COLUMNS, lanes))
    q, scale, s2 = np.empty((width, lanes)), np.empty((width, lanes)), np.empty((width, lanes))
    entry = np.empty(lanes)
    for batch in range(batches):
        _gather(sites, members[batch], local)
        factor = factors[batch]
        for i in range(width):
            row = i * (i + 1) // 2
            _pairs(local, i, dim, q, scale, s2)
            multiply_by_quintic(table, q.reshape(-1)[: i * lanes], scale.reshape(-1))
            for j in range(i + 1):
                other = j * (j + 1) // 2
                if j < i:
                    for n in range(lanes):
                        entry[n] = scale[j, n]
                else:
                    for n in range(lanes):
                        entry[n] = local[i, AMPLITUDE, n] ** 2 + local[i, NOISE, n]
                for k in range(j):
                    for n in range(lanes):
                        entry[n] -= factor[row + k, n] * factor[other + k, n]
                if j < i:
                    for n in range(lanes):
                        factor[row + j, n] = entry[n] * factor[other + j, n]
                else:
                    for n in range(lanes):
                        factor[row + i, n] = 1.0 / math.sqrt(max(entry[n], local[i, NOISE, n]))
        for i in range(width):
            for n in range(lanes):
                weights[batch, i, n] = i == width - 1
        _back_substitute(factor, width, weights[batch])


@jit
def whiten(members: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Standardised prediction errors ``(batches * lanes, columns)`` of ``values`` ``(sites, columns)``."""
    batches, width, lanes = members.shape
    errors = np.zeros((batches * lanes, values.shape[1]))
    for batch in range(batches):
        for column in range(values.shape[1]):
            for n in range(lanes):
                total = 0.0
                for i in range(width):
                    total += weights[batch, i, n] * values[members[batch, i, n], column]
                errors[batch * lanes + n, column] = total
    return errors


@jit
def _partner(
    members: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    shares: np.ndarray,
    fields: int,
    out: np.ndarray,
) -> None:
    """The vector g for which the loss has the derivative g uᵀ in the members' covariance, u the weights."""
    width, lanes = members.shape
    out.fill(0.0)
    for i in range(width - 1):
        row = i * (i + 1) // 2
        for column in range(values.shape[1]):
            for n in range(lanes):
                out[i, n] -= errors[n, column] * values[members[i, n], column]
        for j in range(i):
            for n in range(lanes):
                out[i, n] -= factor[row + j, n] * out[j, n]
        for n in range(lanes):
            out[i, n] *= factor[row + i, n]
    _back_substitute(factor, width - 1, out)
    for n in range(lanes):
        excess = float(fields)
        for column in range(values.shape[1]):
            excess -= errors[n, column] ** 2
        for i in range(width):
            out[i, n] = shares[n] * (out[i, n] + 0.5 * excess * weights[i, n])


@jit
def differentiate(
    table: Table,
    slopes: Table,
    dim: int,
    sites: np.ndarray,
    members: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    shares: np.ndarray,
    fields: int,
) -> np.ndarray:
    """The gradient of ``Σ shares · (fields · log(conditional std) + ½ Σ errors²)``, shaped like ``sites``.

    Its columns are the derivatives in position, log ℓ, log a and noise variance.
    """
    batches, width, lanes = members.shape
    gradient = np.zeros(sites.shape)
    local, change = np.empty((width, COLUMNS, lanes)), np.empty((width, COLUMNS, lanes))
    g = np.empty((width, lanes))
    q, value, s2 = np.empty((width, lanes)), np.empty((width, lanes)), np.empty((width, lanes))
    slope, part = np.empty((width, lanes)), np.empty(lanes)
    for batch in range(batches):
        _gather(sites, members[batch], local)
        u, own = weights[batch], slice(batch * lanes, (batch + 1) * lanes)
        _partner(members[batch], factors[batch], u, values, errors[own], shares[own], fields, g)
        for i in range(width):
            for column in range(AMPLITUDE):
                for n in range(lanes):
                    change[i, column, n] = 0.0
            for n in range(lanes):
                change[i, NOISE, n] = g[i, n] * u[i, n]
                change[i, AMPLITUDE, n] = 2 * g[i, n] * u[i, n] * local[i, AMPLITUDE, n] ** 2
            _pairs(local, i, dim, q, value, s2)
            for j in range(i):
                for n in range(lanes):
                    value[j, n] *= g[i, n] * u[j, n] + g[j, n] * u[i, n]
                    slope[j, n] = value[j, n]
            multiply_by_quintic(table, q.reshape(-1)[: i * lanes], value.reshape(-1))
            multiply_by_quintic(slopes, q.reshape(-1)[: i * lanes], slope.reshape(-1))
            for j in range(i):
                for n in range(lanes):
                    change[i, AMPLITUDE, n] += value[j, n]
                    change[j, AMPLITUDE, n] += value[j, n]
                for n in range(lanes):
                    part[n] = (local[i, LENGTH, n] ** 2 / s2[j, n] - 1) * (0.5 * dim * value[j, n] + slope[j, n])
                for n in range(lanes):
                    change[i, LENGTH, n] -= slope[j, n] + part[n]
                    change[j, LENGTH, n] -= slope[j, n] - part[n]
                for n in range(lanes):
                    slope[j, n] *= 2 / (q[j, n] * s2[j, n] + 1e-200)
                for axis in range(dim):
                    for n in range(lanes):
                        pull = slope[j, n] * (local[i, axis, n] - local[j, axis, n])
                        change[i, axis, n] += pull
                        change[j, axis, n] -= pull
        for i in range(width):
            for n in range(lanes):
                site = members[batch, i, n]
                for column in range(COLUMNS):
                    gradient[site, column] += change[i, column, n]
    return gradient
