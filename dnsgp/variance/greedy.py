"""The posterior variances of a few targets, from those observations that lower them most.

It is a Cholesky factorisation of the observations' covariance, whose pivots are aimed at the targets: each step takes
the observation that most lowers their relative variances. Few of several hundred matter, so it can stop early, and
what it leaves out only raises a variance.
"""

import math

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table
from dnsgp.kernels.covariance import fill_matrix

# The most numbers in the factor. Pages that are never touched cost nothing.
WORKSPACE = 6_000_000
# The least noise, as a share of the prior variance.
_JITTER = 1e-13
_FEWEST_STEPS = 3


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
    keys, top = score.view(np.int64), 0
    for j in range(len(keys)):
        top = max(top, (keys[j] & ~8191) | j)
    score[:] = 0.0
    return top & 8191


@jit
def explain(
    table: Table, sites: np.ndarray, noise: np.ndarray, targets: np.ndarray, slack: float, space: np.ndarray
) -> np.ndarray:
    """The variances at ``targets`` ``(g, d + 2)``, given fewer than 8,192 observations at ``sites`` ``(d + 2, m)``.

    All have amplitude 1. It stops once the last third of its steps has lowered the variances by less than the share
    ``slack`` on average, and none by three times that. What is left is about as much again.
    """
    count, group = len(noise), len(targets)
    variance, most = np.ones(group), min(count, len(space) // (count + group))
    factor, history = (
        space[: most * count].reshape(most, count),
        space[len(space) - most * group :].reshape(most, group),
    )
    cross, site, score = np.empty((group, count)), np.empty((1, len(sites))), np.zeros(count)
    fill_matrix(table, targets, sites, False, cross)
    least = np.maximum(noise, _JITTER)
    left = 1 + least
    for t in range(group):
        for j in range(count):
            score[j] += cross[t, j] ** 2
    for rank in range(most):
        pivot, row = _best(score, left), factor[rank]
        if math.isinf(left[pivot]):
            break
        site[0], history[rank], scale = sites[:, pivot], variance, 1 / math.sqrt(left[pivot])
        fill_matrix(table, site, sites, False, factor[rank : rank + 1])
        _subtract_rows(factor, rank, pivot, row)
        for j in range(count):
            row[j] *= scale
            left[j] = max(left[j] - row[j] ** 2, least[j])
        left[pivot], mean, worst, earlier = np.inf, 0.0, 0.0, history[max(rank + 1 - max(_FEWEST_STEPS, rank // 3), 0)]
        for t in range(group):
            own, gain = cross[t], cross[t, pivot] * scale
            variance[t] -= gain * gain
            weight = 1 / max(variance[t], 10 * _JITTER)
            for j in range(count):
                own[j] -= gain * row[j]
                score[j] += weight * own[j] * own[j]
            fall = (earlier[t] - variance[t]) * weight
            mean, worst = mean + fall / group, max(worst, fall)
        if rank >= _FEWEST_STEPS and mean < slack and worst < 3 * slack:
            break
    return variance * (variance > 2 * _JITTER)
