"""The posterior variances of a few targets, from those observations that lower them most.

It is a Cholesky factorisation of the observations' covariance, whose pivots are aimed at the targets: each step takes
the observation that most lowers their relative variances. Few of several hundred matter, so it can stop early, and
what it leaves out only raises a variance.
"""

import functools
import math

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.compiled.table import Table, multiply_by_quintic
from dnsgp.kernels.covariance import fill_matrix, profile_table
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import LENGTH

# The most numbers in the factor. Pages that are never touched cost nothing.
WORKSPACE = 6_000_000
# The least noise, as a share of the prior variance, in double and in single precision.
_JITTER, _SINGLE_JITTER = 1e-13, 1e-5
_FEWEST_STEPS = 3
# A single-precision r²/s², less this many low bits, is a row of `coarse_table`: 128 to each octave.
_LOW_BITS = 16


@functools.lru_cache(maxsize=8)
def coarse_table(profile: Profile) -> np.ndarray:
    """φ at the start of each row, and its rise across the row. Linear interpolation is good to about 1e-6."""
    starts = (np.arange(2 ** (31 - _LOW_BITS), dtype=np.int32) << _LOW_BITS).view(np.float32)
    values = np.ones(len(starts))
    multiply_by_quintic(profile_table(profile), np.nan_to_num(starts, nan=np.inf).astype(float), values)
    # Products of smaller numbers would be subnormal, and slow.
    values[values < 1e-9] = 0.0
    return np.column_stack([values, np.diff(values, append=0) / 2**_LOW_BITS]).astype(np.float32).ravel()


@jit
def _fill_single(coarse: np.ndarray, site: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray) -> None:
    """A row of `fill_matrix` in single precision, for amplitudes of 1. ``q`` is scratch."""
    dim, lengths, length = len(site) - 2, sites[LENGTH], np.float32(site[LENGTH])
    q[:] = 0
    for axis in range(dim):
        own, column = np.float32(site[axis]), sites[axis]
        for j in range(len(q)):
            q[j] += (column[j] - own) * (column[j] - own)
    for j in range(len(q)):
        inverse = np.float32(2) / (length * length + lengths[j] * lengths[j])
        ratio = length * lengths[j] * inverse
        whole = (ratio if dim >= 2 else np.float32(1)) * (ratio if dim >= 4 else np.float32(1))
        q[j], out[j] = q[j] * inverse, whole * np.sqrt(ratio) if dim % 2 else whole
    bits = q.view(np.uint32)
    for j in range(len(q)):
        row = np.uint32(2) * np.uint32(bits[j] >> np.uint32(_LOW_BITS))
        out[j] *= coarse[row] + coarse[row + np.uint32(1)] * np.float32(np.uint16(bits[j]))


@jit
def _fill(
    tables: tuple[Table, np.ndarray], rows: np.ndarray, sites: np.ndarray, out: np.ndarray, q: np.ndarray
) -> None:
    if isinstance(q[0], np.float32):
        for i in range(len(rows)):
            _fill_single(tables[1], rows[i], sites, out[i], q)
    else:
        fill_matrix(tables[0], rows, sites, False, out)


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
    tables: tuple[Table, np.ndarray],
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
