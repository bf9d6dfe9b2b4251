"""The posterior variances of a few targets, from those observations that lower them most.

It is a Cholesky factorisation of the observations' covariance, whose pivots are aimed at the targets: each step takes
the observation that most lowers their relative variances. Few of several hundred matter, so it can stop early, and
what it leaves out only raises a variance.
"""

import math
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.kernels.covariance import Tables, fill_matrix, fill_single

# The most numbers in the factor. Pages that are never touched cost nothing.
WORKSPACE = 6_000_000
# The least noise, as a share of the prior variance, in double and in single precision.
_JITTER, _SINGLE_JITTER = 1e-13, 1e-5
_FEWEST_STEPS = 3
# Candidates are halved only while there are more than this many, and so many more for each target.
_FEWEST_CANDIDATES, _CANDIDATES_PER_TARGET = 60, 5


# Noisy observations of a smooth field nearly all matter. Once an eighth of them are taken, LAPACK is ten times as quick
# with all. It needs this much noise, and for the largest problems a quarter of a gigabyte.
_WHOLE_FROM, _WHOLE_NOISE = 48, 1e-8


class Effort(NamedTuple):
    """How hard `explain` tries.

    Attributes
    ----------
    slack : float
        It stops once the last third of its steps has lowered the variances by less than this share on average, and
        none by three times that. What is left is about as much again.
    prune_at : int
        After this many steps, and again after twice as many, it drops the less promising half of the observations.
    """

    slack: float
    prune_at: int = -1


@jit
def _fill(tables: Tables, rows: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray) -> None:
    if isinstance(q[0], np.float32):
        for i in range(len(rows)):
            fill_single(tables, rows[i], sites, out[i], q)
    else:
        fill_matrix(tables.double, rows, sites, False, out)


@jit
def _subtract_rows(factor: np.ndarray, rank: int, pivot: int, row: np.ndarray) -> None:
    """``row −= factor[:rank, pivot] @ factor[:rank]``, four rows at a time so that it is stored less often."""
    for k in range(0, rank - 3, 4):
        a, b, c, d = factor[k, pivot], factor[k + 1, pivot], factor[k + 2, pivot], factor[k + 3, pivot]
        for j in range(len(row)):
            row[j] -= a * factor[k, j] + b * factor[k + 1, j] + c * factor[k + 2, j] + d * factor[k + 3, j]
    for k in range(rank - rank % 4, rank):
        a = factor[k, pivot]
        for j in range(len(row)):
            row[j] -= a * factor[k, j]


@jit
def _best(score: np.ndarray) -> int:
    """The candidate with the greatest ``score``. It clears the scores."""
    # Floats that are not negative sort as their bits do, and a maximum of integers is vectorised.
    top = np.int32(0)
    for j in range(len(score)):
        top = max(top, np.int32((np.float32(score[j]).view(np.int32) & ~8191) | j))
    score[:] = 0.0
    return int(top) & 8191


@jit
def _promising(score: np.ndarray) -> np.ndarray:
    """The candidates whose ``score`` is above about the geometric mean, which their bits give without logarithms."""
    total, counted = np.int64(0), 0
    for j in range(len(score)):
        total, counted = total + np.float32(score[j]).view(np.int32), counted + (score[j] > 0)
    kept, count, least = np.empty(len(score), np.uint32), 0, total // max(counted, 1)
    for j in range(len(score)):
        kept[count] = j
        count += int(np.float32(score[j]).view(np.int32) >= least)
    return kept[:count]


@jit
def _narrowed(matrix: np.ndarray, rows: int, kept: np.ndarray) -> np.ndarray:
    """The ``kept`` columns of the first ``rows``, moved together in the same memory."""
    out = matrix.ravel()[: len(matrix) * len(kept)].reshape(len(matrix), len(kept))
    for i in range(rows):
        for j in range(len(kept)):
            out[i, j] = matrix[i, kept[j]]
    return out


@jit
def _from_all(tables: Tables, sites: np.ndarray, noise: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """As `explain`, from a whole factor in which the targets come last."""
    count, group = len(noise), len(targets)
    rows = np.empty((count + group, len(sites)))
    for i in range(len(rows)):
        for k in range(len(sites)):
            rows[i, k] = sites[k, i] if i < count else targets[i - count, k]
    matrix, variance = np.empty((len(rows), len(rows))), np.ones(group)
    fill_matrix(tables.double, rows, rows.T.copy(), False, matrix)
    for i in range(len(rows)):
        matrix[i, i] += noise[i] if i < count else 1.0
    factor = np.linalg.cholesky(matrix)
    for t in range(group):
        for j in range(count):
            variance[t] -= factor[count + t, j] ** 2
    return variance


@jit
def explain(
    tables: Tables,
    sites: np.ndarray,
    noise: np.ndarray,
    targets: np.ndarray,
    effort: Effort,
    space: np.ndarray,
) -> np.ndarray:
    """The variances at ``targets`` ``(g, d + 2)``, given fewer than 8,192 observations at ``sites`` ``(d + 2, m)``.

    All have amplitude 1. The ``sites``, which are overwritten, the ``noise`` and the ``space`` for the factor are all
    in double precision, or all in single.
    """
    count, group, slack, prune_at = len(noise), len(targets), effort.slack, effort.prune_at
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
    may_take_all = space.itemsize == 8 and prune_at < 0 and np.all(noise > _WHOLE_NOISE)
    for rank in range(most):
        if may_take_all and rank > max(_WHOLE_FROM, count // 8):
            variance = _from_all(tables, sites, noise, targets)
            break
        for j in range(count):
            score[j] /= left[j]
        if rank == prune_at and count > _FEWEST_CANDIDATES + _CANDIDATES_PER_TARGET * group:
            kept = _promising(score)
            sites = _narrowed(sites, sites.shape[0], kept)
            cross = _narrowed(cross, group, kept)
            factor = _narrowed(factor, rank, kept)
            count, prune_at = len(kept), 2 * prune_at
            score, scratch, least, left = score[kept], scratch[:count], least[kept], left[kept]
        pivot, row = _best(score), factor[rank]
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
            gain = cross[t, pivot] * scale
            variance[t] -= gain * gain
            weight = real(1 / max(variance[t], 10 * jitter))
            for j in range(count):
                cross[t, j] -= gain * row[j]
                score[j] += weight * cross[t, j] * cross[t, j]
            fall = (earlier[t] - variance[t]) * weight
            mean, worst = mean + fall / group, max(worst, fall)
        if rank >= _FEWEST_STEPS and mean < slack and worst < 3 * slack:
            break
    return variance * (variance > 2 * jitter)
