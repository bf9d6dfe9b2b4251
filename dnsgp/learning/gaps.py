"""Validation on holes shaped like the gaps to fill.

A probe takes the pattern of data around one target and moves it onto an observed point. That point is
then predicted from the data nearest to the moved pattern, so it lies as deep in a hole as the target does.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dnsgp.learning.problem import LearningProblem

_NEAREST, _PER_LEVEL, _LEVELS = 16, 8, 3
# A probe uses no point closer than this share of its target's distance from the data.
_CLEARANCE = 0.9


def _tree(points: np.ndarray) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _between(points: np.ndarray, centre: np.ndarray | None, count: int, random: np.random.Generator) -> np.ndarray:
    """Substitute targets, spread over the convex hull of the data."""
    first, second = points[random.integers(len(points), size=(2, count))]
    between = first + random.random((count, 1)) * (second - first)
    if centre is None:
        return between
    lift = np.linalg.norm(first[:, :3] - centre, axis=1) / np.linalg.norm(between[:, :3] - centre, axis=1)
    between[:, :3] = centre + (between[:, :3] - centre) * lift[:, None]
    return between


def _move(pattern: np.ndarray, old: np.ndarray, new: np.ndarray, centre: np.ndarray | None) -> np.ndarray:
    """Carry each ``pattern`` ``(p, w, d)`` from ``old`` to ``new``: by a rotation about any ``centre``."""
    moved = pattern + (new - old)[:, None]
    if centre is None:
        return moved
    a, b = (arm / np.linalg.norm(arm, axis=1, keepdims=True) for arm in (old[:, :3] - centre, new[:, :3] - centre))
    half = (a + b) / (np.linalg.norm(a + b, axis=1, keepdims=True) + 1e-300)
    arms = pattern[..., :3] - centre
    for mirror in (a, half):
        arms = arms - 2 * (arms @ mirror[:, :, None]) * mirror[:, None]
    moved[..., :3] = centre + arms
    return moved


def _slice_probes(
    problem: LearningProblem, rows: np.ndarray, whitening: np.ndarray, targets: np.ndarray | None, count: int
) -> np.ndarray:
    """The members of ``count`` probes among the ``rows`` of one slice."""
    random = np.random.default_rng([problem.seed, 1])
    points, shuffled = problem.untied[rows] @ whitening.T, np.argsort(problem.rank[rows])
    centre = None if problem.sphere_centre is None else whitening[:3, :3] @ problem.sphere_centre
    if targets is None:
        wanted = _between(points[shuffled], centre, count, random)
    else:
        wanted = problem.place(targets[np.arange(count) % len(targets)]) @ whitening.T
    tree = _tree(points)
    distance, nearest = tree.query(wanted, np.arange(min(_NEAREST, len(points))) + 1)
    pattern = [points[nearest]]
    # Thinned copies of the data supply the far side of a hole, which the nearest points never reach.
    for size in np.geomspace(len(points), min(len(points) / 8, 400), _LEVELS + 1)[1:]:
        if size >= _PER_LEVEL:
            thinned = points[np.sort(shuffled[: int(np.ceil(size))])]
            pattern.append(thinned[_tree(thinned).query(wanted, _PER_LEVEL)[1]])
    probed = shuffled[np.arange(count) % len(points)]
    members = rows[np.sort(tree.query(_move(np.hstack(pattern), wanted, points[probed], centre))[1], axis=1)]
    offsets = (problem.position[members] - problem.position[rows[probed]][:, None]) @ whitening.T
    unusable = np.linalg.norm(offsets, axis=2) <= _CLEARANCE * distance[:, :1]
    unusable[:, 1:] |= members[:, 1:] == members[:, :-1]
    members = np.sort(np.where(unusable, -1, members), axis=1)
    return np.column_stack([members[:, (members >= 0).any(axis=0)], rows[probed]])


def probe_members(
    problem: LearningProblem, whitening: np.ndarray, targets: Sequence[np.ndarray | None], count: int
) -> np.ndarray:
    """The members of about ``count`` probes, as `Terms` takes them. Each slice has its own canonical ``targets``."""
    each = -(-count // len(targets))
    parts = [
        _slice_probes(problem, rows, whitening, own, each)
        for rows, own in zip(problem.slice_rows, targets, strict=True)
    ]
    width = max(part.shape[1] for part in parts)
    return np.vstack([np.pad(part, ((0, 0), (width - part.shape[1], 0)), constant_values=-1) for part in parts])
