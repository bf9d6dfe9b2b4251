"""The gradient of the Vecchia likelihood in every site's position, log ℓ, log a and noise variance.

A term's loss depends on its members' covariance C through dloss = gᵀ dC u, where u is its row of the factor and g takes
one more solve with it.
"""

from functools import lru_cache

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table, locate, tabulate
from dnsgp.kernels.profiles import MaternProfile, reach
from dnsgp.vecchia.conditionals import back_substitute, gather, pairs

# Coarser than the solvers' table, so that it stays in cache. It is good to about 1e-12.
_TABLE_BITS = 4
_PANELS = 1 << _TABLE_BITS


@lru_cache(maxsize=8)
def matern_table(nu: float) -> Table:
    """φ as a function of r²/s²."""
    profile = MaternProfile(nu)
    return tabulate(profile, 2.0**-80, reach(profile, 1e-14) ** 2, bits=_TABLE_BITS, degree=5)


@jit
def multiply_with_slope(table: Table, q: np.ndarray, value: np.ndarray, slope: np.ndarray) -> None:
    """``slope = value * q φ'(q)``, and then ``value *= φ(q)``, from one look-up."""
    c, last = table.coefficients.reshape(-1), len(table.coefficients)
    for i in range(len(q)):
        row, u = locate(q[i], table.shift, table.offset, last)
        first, total, derivative = row * np.uint64(6), 0.0, 0.0
        for power in range(5, -1, -1):
            derivative = derivative * u + total
            total = total * u + c[first + np.uint64(power)]
        # Within a panel, q d/dq is (u + centre) d/du, with the centre in half-widths from zero.
        centre = 2 * (_PANELS + ((np.int64(row) + table.offset) & (_PANELS - 1))) + 1
        slope[i] = value[i] * (u + centre) * derivative
        value[i] *= total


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
    back_substitute(factor, width - 1, out)
    for n in range(lanes):
        excess = float(fields)
        for column in range(values.shape[1]):
            excess -= errors[n, column] ** 2
        for i in range(width):
            out[i, n] = shares[n] * (out[i, n] + 0.5 * excess * weights[i, n])


@jit
def differentiate(
    table: Table,
    sites: np.ndarray,
    members: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    shares: np.ndarray,
    fields: int,
) -> np.ndarray:
    """The gradient of ``Σ shares · (fields · log(conditional std) + ½ Σ errors²)``.

    Its columns are the derivatives in position, log ℓ, log a and noise variance.
    """
    batches, width, lanes = members.shape
    dim, gradient = sites.shape[1] - 2, np.zeros((len(sites), sites.shape[1] + 1))
    length, amplitude, noise = dim, dim + 1, dim + 2
    local, change = np.empty((width, dim + 2, lanes)), np.empty((width, dim + 3, lanes))
    g = np.empty((width, lanes))
    q, value, inverse_s2 = np.empty((width, lanes)), np.empty((width, lanes)), np.empty((width, lanes))
    slope, part = np.empty((width, lanes)), np.empty(lanes)
    for batch in range(batches):
        gather(sites, members[batch], local)
        u, own = weights[batch], slice(batch * lanes, (batch + 1) * lanes)
        _partner(members[batch], factors[batch], u, values, errors[own], shares[own], fields, g)
        for i in range(width):
            for column in range(amplitude):
                for n in range(lanes):
                    change[i, column, n] = 0.0
            for n in range(lanes):
                change[i, noise, n] = g[i, n] * u[i, n]
                change[i, amplitude, n] = 2 * g[i, n] * u[i, n] * local[i, amplitude, n] ** 2
            pairs(local, i, q, value, inverse_s2)
            for j in range(i):
                for n in range(lanes):
                    value[j, n] *= g[i, n] * u[j, n] + g[j, n] * u[i, n]
            multiply_with_slope(table, q.reshape(-1)[: i * lanes], value.reshape(-1), slope.reshape(-1))
            for j in range(i):
                for n in range(lanes):
                    change[i, amplitude, n] += value[j, n]
                    change[j, amplitude, n] += value[j, n]
                for n in range(lanes):
                    part[n] = (local[i, length, n] ** 2 * inverse_s2[j, n] - 1) * (
                        0.5 * dim * value[j, n] + slope[j, n]
                    )
                for n in range(lanes):
                    change[i, length, n] -= slope[j, n] + part[n]
                    change[j, length, n] -= slope[j, n] - part[n]
                for n in range(lanes):
                    slope[j, n] *= 2 * inverse_s2[j, n] / (q[j, n] + 1e-200)
                for axis in range(dim):
                    for n in range(lanes):
                        pull = slope[j, n] * (local[i, axis, n] - local[j, axis, n])
                        change[i, axis, n] += pull
                        change[j, axis, n] -= pull
        for i in range(width):
            for n in range(lanes):
                site = members[batch, i, n]
                for column in range(dim + 3):
                    gradient[site, column] += change[i, column, n]
    return gradient
