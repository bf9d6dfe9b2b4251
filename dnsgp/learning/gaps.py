"""Validation on holes shaped like the gaps to fill.

A probe takes the pattern of data around one target and moves it onto an observed point. That point is
then predicted from the data nearest to the moved pattern, so it lies as deep in a hole as the target does.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.sample import hashed
from dnsgp.spatial.grouping import Groups

_NEAREST, _PER_LEVEL, _LEVELS, _OTHER_TIMES = 16, 8, 3, 24
# A probe of lasting terms also has its surroundings, of so many points, at so many other times.
_SURROUNDING, _VISITS = 8, 6
# `halves_by_block` cuts the data's longest side into at least this many blocks, however large the gaps are.
# Larger blocks would hide the fields around a probe, which a real prediction knows.
_FEWEST_BLOCKS = 200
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


def _is_grid(places: KDTree) -> bool:
    """Whether places are the cells of a grid, curved or not: each has two equally near, and eight not much farther."""
    if places.n < 9:
        return False
    first, second, eighth = places.query(places.data[:: 1 + places.n // 500], [2, 3, 9])[0].T
    return bool(np.median(second / first) < 1.1 and np.median(eighth / first) < 3.5)


def _other_times(
    places: Groups,
    tree: KDTree,
    probed: np.ndarray,
    clearance: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """For each ``probed`` row, some at any time from the nearest ``places`` beyond its ``clearance``."""
    (order, starts), each = places.runs(), len(places.label) / len(places.keys)
    # The nearest places give several times each, if they have them.
    ranks = (
        (np.arange(_OTHER_TIMES) / _OTHER_TIMES) ** (2 if each > 4 else 1)
        * np.clip(_OTHER_TIMES / each, 8, _OTHER_TIMES)
    ).astype(int)
    distance, near = tree.query(places.keys[places.label[probed]], np.arange(min(2 * _OTHER_TIMES, tree.n)) + 1)
    ranks = ranks + np.sum(distance < clearance, axis=1)[:, None]
    place = np.take_along_axis(near, ranks.clip(max=near.shape[1] - 1), axis=1)
    chosen = order[starts[place] + (random.random(place.shape) * np.diff(starts)[place]).astype(int)]
    return np.where(ranks < near.shape[1], chosen, probed[:, None])


def _slice_probes(
    problem: LearningProblem,
    rows: np.ndarray,
    whitening: np.ndarray,
    targets: np.ndarray | None,
    count: int,
    lasting: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The members of ``count`` probes among the ``rows`` of one slice, and the radius of each one's hole."""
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
    members = tree.query(_move(np.hstack(pattern), wanted, points[probed], centre))[1]
    if lasting or problem.axes.has_third:
        places = Groups(problem.position[rows, :-1])
        on_map = _tree(places.keys)
        clearance = _CLEARANCE * on_map.query((wanted @ np.linalg.inv(whitening).T)[:, :-1])[0][:, None] - 1e-9
        # Those who name no targets mostly want a grid's own cells, but a map between stations.
        if targets is None and _is_grid(on_map):
            clearance[:] = 0.0
        if lasting:
            # What lasts at a place shows in its contrast with its neighbours at the same time.
            visits = np.repeat(problem.untied[rows[probed], None], _VISITS, axis=1)
            visits[..., -1] = problem.untied[random.choice(rows, (count, _VISITS)), -1]
            visited = tree.query(visits @ whitening.T, min(_SURROUNDING, len(points)))[1].reshape(count, -1)
            members = np.hstack([members, visited, _other_times(places, on_map, probed, clearance, random)])
        # Where the target is a new place, the probe must not see its own place at other times.
        apart = np.linalg.norm(places.keys[places.label[members]] - places.keys[places.label[probed], None], axis=2)
        members = np.where(apart >= clearance, members, probed[:, None])
    members = rows[np.sort(members, axis=1)]
    offsets = (problem.position[members] - problem.position[rows[probed]][:, None]) @ whitening.T
    unusable = np.linalg.norm(offsets, axis=2) <= _CLEARANCE * distance[:, :1]
    unusable[:, 1:] |= members[:, 1:] == members[:, :-1]
    members = np.sort(np.where(unusable, -1, members), axis=1)
    return np.column_stack([members[:, (members >= 0).any(axis=0)], rows[probed]]), distance[:, 0]


def probe_members(
    problem: LearningProblem,
    whitening: np.ndarray,
    targets: Sequence[np.ndarray | None],
    count: int,
    lasting: bool = False,
) -> tuple[np.ndarray, float]:
    """The members of about ``count`` probes, as `Terms` takes them, and the typical whitened radius of their holes.

    Each slice has its own canonical ``targets``. For ``lasting`` terms, the probes also get data from other times.
    """
    each, pairs = -(-count // len(targets)), zip(problem.slice_rows, targets, strict=True)
    parts, radii = zip(
        *(_slice_probes(problem, rows, whitening, own, each, lasting) for rows, own in pairs), strict=True
    )
    width = max(part.shape[1] for part in parts)
    members = np.vstack([np.pad(part, ((0, 0), (width - part.shape[1], 0)), constant_values=-1) for part in parts])
    return members, float(np.median(np.concatenate(radii)))


def halves_by_block(problem: LearningProblem, whitening: np.ndarray, radius: float) -> np.ndarray:
    """0 or 1 for each row, the same within blocks the size of a hole of this ``radius``."""
    points = problem.untied @ whitening.T
    side = min(2 * radius, np.ptp(points, axis=0).max() / _FEWEST_BLOCKS)
    return (hashed(Groups(np.floor(points / max(side, 1e-9))).label, problem.seed) < 0.5).astype(int)
