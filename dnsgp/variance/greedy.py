"""The posterior variances of a few targets, from those observations that lower them most.

It is a Cholesky factorisation of the observations' covariance, whose pivots are aimed at the targets: each step takes
the observation that most lowers their relative variances. Few of several hundred matter, so it can stop early, and
what it leaves out only raises a variance.
"""

import math

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import Tables, fill_matrix, multiply_by_profile, pair
from dnsgp.spatial.sites import LENGTH

# The most numbers in the factor. Pages that are never touched cost nothing.
WORKSPACE = 6_000_000
# The least noise, as a share of the prior variance, in double and in single precision.
_JITTER, _SINGLE_JITTER = 1e-13, 1e-5
_FEWEST_STEPS = 3


@jit
def _fill_single(tables: Tables, site: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray) -> None:
    """A row of `fill_matrix` in single precision, for amplitudes of 1. ``q`` is scratch."""
    dim, lengths, length = len(site) - 2, sites[LENGTH], np.float32(site[LENGTH])
    q[:] = 0
    for axis in range(dim):
        own, column = np.float32(site[axis]), sites[axis]
        for j in range(len(q)):
            q[j] += (column[j] - own) * (column[j] - own)
    for j in range(len(q)):
        inverse_s2, out[j] = pair(length, lengths[j], dim)
        q[j] *= inverse_s2
    multiply_by_profile(tables, q, out)


@jit
def _fill(tables: Tables, rows: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray) -> None:
    if isinstance(q[0], np.float32):
        for i in range(len(rows)):
            _fill_single(tables, rows[i], sites, out[i], q)
    else:
        fill_matrix(tables.double, rows, sites, False, out)


@jit
def _subtract_rows(factor: np.ndarray, rank: int, pivot: int, row: np.ndarray) -> None:
    """``row −= factor[:rank, pivot] @ factor[:rank]``, four rows at a time so that it is stored less often."""
    for k in range(0, rank - 3, 4):
        a, b, c, d = factor[k], factor[k + 1], factor[k + 2], factor[k + 3]
        ta, tb, tc, td = a[pivot], b[pivot], c[pivot], d[pivot]
        for j in range(len(row)):
            row[j] -= ta * a[j] + tb * b[j] + tc * c[j] + td * d[j]
    for k in range(rank - rank % 4, rank):
        a, ta = factor[k], factor[k, pivot]
        for j in range(len(row)):
            row[j] -= ta * a[j]


@jit
def _best(score: np.ndarray, left: np.ndarray) -> int:
    """The candidate with the greatest ``score / left``. It clears the scores."""
    for j in range(len(score)):
        score[j] /= left[j]
    # Floats that are not negative sort as their bits do, and a maximum of integers is vectorised.
    top = np.int32(0)
    for j in range(len(score)):
        top = max(top, np.int32((np.float32(score[j]).view(np.int32) & ~8191) | j))
    score[:] = 0.0
    return int(top) & 8191


@jit
def explain(
    tables: Tables,
    sites: np.ndarray,
    noise: np.ndarray,
    targets: np.ndarray,
    slack: float,
    space: np.ndarray,
) -> np.ndarray:
    """The variances at ``targets`` ``(g, d + 2)``, given fewer than 8,192 observations at ``sites`` ``(d + 2, m)``.

    All have amplitude 1. It stops once the last third of its steps has lowered the variances by less than the share
    ``slack`` on average, and none by three times that. What is left is about as much again. The ``sites``, the
    ``noise`` and the ``space`` for the factor are all in double precision, or all in single.
    """
    count, group = len(noise), len(targets)
    real, jitter = space.dtype.type, _JITTER if space.itemsize == 8 else _SINGLE_JITTER
    variance, most = np.ones(group), min(count, len(space) // (count + group))
    factor, history = (
        space[: most * count].reshape(most, count),
        space[len(space) - most * group :].reshape(most, group),
    )
    cross, site = np.empty((group, count), space.dtype), np.empty((1, len(sites)))
    score, scratch, least = np.zeros(count, space.dtype), np.empty(count, space.dtype), np.maximum(noise, real(jitter))
    _fill(tables, targets, sites, cross, scratch)
    left = real(1) + least
    for t in range(group):
        for j in range(count):
            score[j] += cross[t, j] ** 2
    for rank in range(most):
        pivot, row = _best(score, left), factor[rank]
        if math.isinf(left[pivot]):
            break
        site[0], history[rank], scale = sites[:, pivot], variance, real(1 / math.sqrt(left[pivot]))
        _fill(tables, site, sites, factor[rank : rank + 1], scratch)
        _subtract_rows(factor, rank, pivot, row)
        for j in range(count):
            row[j] *= scale
            left[j] = max(left[j] - row[j] * row[j], least[j])
        left[pivot], mean, worst, earlier = np.inf, 0.0, 0.0, history[max(rank + 1 - max(_FEWEST_STEPS, rank // 3), 0)]
        for t in range(group):
            own, gain = cross[t], cross[t, pivot] * scale
            variance[t] -= gain * gain
            weight = real(1 / max(variance[t], 10 * jitter))
            for j in range(count):
                own[j] -= gain * row[j]
                score[j] += weight * own[j] * own[j]
            fall = (earlier[t] - variance[t]) * weight
            mean, worst = mean + fall / group, max(worst, fall)
        if rank >= _FEWEST_STEPS and mean < slack and worst < 3 * slack:
            break
    return variance * (variance > 2 * jitter)
