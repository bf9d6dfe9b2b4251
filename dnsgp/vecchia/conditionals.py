"""Many small Gaussian conditionals: the rows of a sparse inverse Cholesky factor (Vecchia 1988).

For a site and its neighbours, with LLᵀ their covariance plus noise and the site last, the last row u of L⁻¹ turns their
values into the site's standardised prediction error. ``members`` has shape ``(batches, width, lanes)``, and −1 pads a
short list. The innermost loops run across the lanes, so that they compile to vector instructions.
"""

import math

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import Tables, multiply_by_profile, pair
from dnsgp.spatial.sites import AMPLITUDE

LANES = 32
# Shares of the variance, which keep the factors positive when there is no noise, in double and in single precision.
_JITTER, SINGLE_JITTER = 1e-12, 1e-5
# The variance of a random quadratic over the noise variance; and the noise, over the amplitude, that halves it.
_QUADRATIC, _QUADRATIC_NOISE = 2.0, 0.08


def in_lanes(members: np.ndarray) -> np.ndarray:
    """Lists of members ``(count, width)`` as batches."""
    padded = np.pad(members.astype(np.int32), ((0, -len(members) % LANES), (0, 0)), constant_values=-1)
    return np.ascontiguousarray(padded.reshape(-1, LANES, members.shape[1]).transpose(0, 2, 1))


@jit
def gather(sites: np.ndarray, members: np.ndarray, local: np.ndarray) -> None:
    """Fill ``local`` ``(width, d + 2, lanes)`` for one batch. Padding has no amplitude, and so tells nothing.

    Positions are taken from the last member, so that single precision holds them.
    """
    dim = sites.shape[1] - 2
    for i in range(members.shape[0]):
        for n in range(members.shape[1]):
            site = members[i, n] if members[i, n] >= 0 else members[-1, n]
            for column in range(sites.shape[1]):
                local[i, column, n] = sites[site, column] - sites[members[-1, n], column] * (column < dim)
            local[i, AMPLITUDE, n] *= members[i, n] >= 0


@jit
def pairs(local: np.ndarray, i: int, q: np.ndarray, scale: np.ndarray, inverse_s2: np.ndarray) -> None:
    """Fill r²/s², the factor in front of φ, and 1/s², between member ``i`` and each earlier one."""
    dim, lanes = local.shape[1] - 2, local.shape[2]
    for j in range(i):
        for n in range(lanes):
            inverse_s2[j, n], scale[j, n] = pair(local[i, dim, n], local[j, dim, n], dim)
        for n in range(lanes):
            scale[j, n] *= local[i, dim + 1, n] * local[j, dim + 1, n]
            q[j, n] = 0.0
        for axis in range(dim):
            for n in range(lanes):
                q[j, n] += (local[i, axis, n] - local[j, axis, n]) ** 2 * inverse_s2[j, n]


@jit
def back_substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Apply L⁻ᵀ, for the first ``size`` rows of a packed ``factor``."""
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        for n in range(vector.shape[1]):
            vector[i, n] *= factor[row + i, n]
        for j in range(i):
            for n in range(vector.shape[1]):
                vector[j, n] -= factor[row + j, n] * vector[i, n]


def quadratic_features(sites: np.ndarray, noise: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Features f ``(batches, width, d + 1, lanes)`` such that (fᵢ·fⱼ)² is the covariance of a small random quadratic.

    The best prediction from noisy neighbours ignores a slight curvature. That error is the same in thousands of rows,
    which together make a large eigenvalue that slows conjugate gradients. Rows that also allow for a quadratic, a
    little larger than the noise, cancel it. Where the noise rivals the amplitude, the quadratic fades.
    """
    features = np.empty((*members.shape[:2], sites.shape[1] - 1, LANES))
    _quadratic_features(sites, noise, members, features)
    return features


@jit
def _quadratic_features(sites: np.ndarray, noise: np.ndarray, members: np.ndarray, out: np.ndarray) -> None:
    batches, width, columns, lanes = out.shape
    for batch in range(batches):
        for n in range(lanes):
            own, spread = members[batch, -1, n], 1e-300
            for i in range(width):
                out[batch, i, -1, n] = 0.0
                for axis in range(columns - 1):
                    out[batch, i, axis, n] = (sites[members[batch, i, n], axis] - sites[own, axis]) * (
                        members[batch, i, n] >= 0
                    )
                    spread += out[batch, i, axis, n] ** 2
            ratio = noise[own] / max(sites[own, AMPLITUDE] ** 2, 1e-100)
            weight = math.sqrt(_QUADRATIC * ratio / (1 + (ratio / _QUADRATIC_NOISE**2) ** 2))
            for i in range(width):
                size = math.sqrt(weight * sites[members[batch, i, n], AMPLITUDE]) * (members[batch, i, n] >= 0)
                out[batch, i, -1, n] = size
                for axis in range(columns - 1):
                    out[batch, i, axis, n] *= size * math.sqrt(width / spread)


@jit
def factorise(
    tables: Tables,
    sites: np.ndarray,
    noise: np.ndarray,
    members: np.ndarray,
    extra: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Fill ``weights``, shaped like ``members``, with each u.

    ``factors`` gets each L, packed by rows with its diagonal inverted; one batch of it is enough to work in.
    ``extra`` holds `quadratic_features`, or is empty. The last three arrays set the precision.
    """
    (batches, width, lanes), real = members.shape, factors.dtype
    local, entry, dot = np.empty((width, sites.shape[1], lanes), real), np.empty(lanes, real), np.empty(lanes, real)
    q, covariance = np.empty((width, lanes), real), np.empty((width, lanes), real)
    inverse_s2, least, one = np.empty_like(q), np.empty(lanes), np.uint64(1)
    jitter = _JITTER if factors.itemsize == 8 else SINGLE_JITTER
    for batch in range(batches):
        gather(sites, members[batch], local)
        factor = factors[batch % len(factors)]
        for i in range(width):
            row = np.uint64(i * (i + 1) // 2)
            pairs(local, i, q, covariance, inverse_s2)
            if i:
                multiply_by_profile(tables, q.reshape(-1)[: i * lanes], covariance.reshape(-1))
            for n in range(lanes):
                variance = local[i, AMPLITUDE, n] ** 2
                least[n] = jitter * variance + (noise[members[batch, i, n]] if members[batch, i, n] >= 0 else 1.0)
                covariance[i, n], weights[batch, i, n] = variance + least[n], i == width - 1
            for j in range(i + 1):
                a, b = row, np.uint64(j * (j + 1) // 2)
                for n in range(lanes):
                    entry[n], dot[n] = covariance[j, n], 0.0
                if len(extra):
                    for column in range(extra.shape[2]):
                        for n in range(lanes):
                            dot[n] += extra[batch, i, column, n] * extra[batch, j, column, n]
                    for n in range(lanes):
                        entry[n] += dot[n] ** 2
                # Four terms at a time, so that the running total is stored a quarter as often.
                for _ in range(j // 4):
                    a2, b2 = a + one + one, b + one + one
                    for n in range(lanes):
                        entry[n] -= (
                            factor[a, n] * factor[b, n]
                            + factor[a + one, n] * factor[b + one, n]
                            + factor[a2, n] * factor[b2, n]
                            + factor[a2 + one, n] * factor[b2 + one, n]
                        )
                    a, b = a2 + one + one, b2 + one + one
                for _ in range(j % 4):
                    for n in range(lanes):
                        entry[n] -= factor[a, n] * factor[b, n]
                    a, b = a + one, b + one
                for n in range(lanes if j == i else 0):
                    entry[n] = 1.0 / math.sqrt(max(entry[n], least[n], 1e-300))
                for n in range(lanes if j < i else 0):
                    entry[n] *= factor[b, n]
                for n in range(lanes):
                    factor[a, n] = entry[n]
        back_substitute(factor, width, weights[batch])


NO_EXTRA = np.zeros((0, 0, 0, 0))
