"""Measuring the margins in time on a few small patches, before a large record is cut.

How fast the data screens off what lies behind it depends on the size of its gaps, which a sample of points does not
show. A first guess must allow for large ones, and on dense data is then three times too wide.
"""

import math

import numpy as np

from dnsgp.solvers.windowed.cuts import SPREAD
from dnsgp.solvers.windowed.record import Record
from dnsgp.spatial.sites import POSITION

PATCHES, _PATCH_POINTS, _PROBES = 4, 30_000, 128
# The shares of the first guess that a patch is solved with. The last stands for no cut at all.
_SHARES = 0.2, 0.4, 0.75
# The error falls a little more slowly farther out, and a margin that proves too narrow costs a second solve.
_SPARE = 1.2
_SOLVE_SHARE = 0.1


def patch_errors(record: Record, number: int) -> np.ndarray:
    """How far cutting one patch on both sides in time moves the mean, for the first two shares."""
    problem, margins, axis = record.problem, record.cuts.margins, -1
    pilot = record.pilot[np.argsort(record.pilot[:, axis])]
    centre, extent = pilot[(number + 1) * len(pilot) // (PATCHES + 1)], 2 * margins
    extent[axis] = _SHARES[-1] * margins[axis]
    rows = record.rows(centre + np.outer([-1, 1], extent))
    flat = np.vstack([centre, rows.x])
    flat[:, axis] = centre[axis]
    position = problem.design.sites(flat)[:, POSITION]
    nearest = np.argsort(np.linalg.norm(position[1:] - position[0], axis=1))[:_PATCH_POINTS]
    rows, probes = rows.take(nearest), flat[1 + np.random.default_rng(0).choice(nearest, _PROBES)]
    probes[:, axis] += np.linspace(-SPREAD, SPREAD, _PROBES) * margins[axis]
    if problem.design.frame.axes.on_sphere:
        probes[:, 1] = probes[:, 1].clip(-90, 90)
    means = []
    for share in _SHARES:
        own = rows.take(np.abs(rows.x[:, axis] - centre[axis]) <= share * margins[axis])
        weights = record.solution(own, share=_SOLVE_SHARE).weights_of(own)
        means.append(record.direct_means(own, weights, probes)[:, : problem.design.fields])
    return np.sqrt(np.mean((means[:2] - means[2]) ** 2, axis=1)).max(axis=1)


def needed_share(errors: list[np.ndarray], allowed: float) -> float:
    """The share of the first guess that leaves the error ``allowed``, from the `patch_errors` of all the patches."""
    (narrow, wide, _), (first, second) = _SHARES, np.sqrt(np.mean(np.square(errors), axis=0)).clip(1e-300)
    if first <= allowed:
        return _SPARE * narrow
    if second >= first:
        return 1.0
    return min(_SPARE * (narrow + (wide - narrow) * math.log(first / allowed) / math.log(first / second)), 1.0)
