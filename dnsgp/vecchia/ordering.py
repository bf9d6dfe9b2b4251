"""Each point's nearest neighbours among those that come before it in an ordering."""

from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.spatial.tree import STACK_DEPTH, Tree, build_tree, gap_to_point, gather_near, squared_distances

# In multiples of the neighbours wanted: the most candidates for a leaf, and for one of its points.
_LEAF_CANDIDATES, _POINT_CANDIDATES = 40, 5
# The share of the points up to a level that count as coarse: about a twelfth of those before a typical one.
_COARSE_SHARE = 0.06


@jit
def _search(
    tree: Tree, rank: np.ndarray, queries: np.ndarray, i: int, own: float, best: np.ndarray, who: np.ndarray
) -> int:
    """The general way: walk the tree from a query of rank ``own``, keeping a sorted list. Returns its length."""
    _, position, span, box = tree
    count = len(best)
    stack, found, worst, top = np.zeros(STACK_DEPTH, np.int64), 0, np.inf, 1
    while top:
        top -= 1
        node = stack[top]
        if gap_to_point(box, node, queries, i) >= worst:
            continue
        if node < len(span) // 2:
            swap = gap_to_point(box, 2 * node + 2, queries, i) < gap_to_point(box, 2 * node + 1, queries, i)
            stack[top], stack[top + 1] = 2 * node + 2 - swap, 2 * node + 1 + swap
            top += 2
            continue
        for j in range(span[node, 0], span[node, 1]):
            r2 = 0.0
            for k in range(position.shape[1]):
                r2 += (position[j, k] - queries[i, k]) ** 2
            if (r2 < worst) & (rank[j] < own):
                slot = min(found, count - 1)
                while slot and best[slot - 1] > r2:
                    best[slot], who[slot] = best[slot - 1], who[slot - 1]
                    slot -= 1
                best[slot], who[slot], found = r2, j, min(found + 1, count)
                if found == count:
                    worst = best[count - 1]
    return found


@jit
def _keep_nearest(gaps: np.ndarray, points: np.ndarray, best: np.ndarray, who: np.ndarray) -> None:
    """Sort by counting the smaller gaps: more comparisons than a real sort, but vectorised and free of branches."""
    keys = gaps.view(np.int64)
    for slot in range(len(keys)):
        # The last bits, far below what matters, break ties.
        keys[slot] = (keys[slot] & ~1023) | slot
    for slot in range(len(keys)):
        key, place = keys[slot], 0
        for other in range(len(keys)):
            place += keys[other] < key
        place = min(place, len(best) - 1)
        best[place], who[place] = gaps[slot], points[slot]


class _Points(NamedTuple):
    """Some of the points, with their ranks and row numbers in the order of their tree."""

    tree: Tree
    rank: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, position: np.ndarray, rank: np.ndarray, rows: np.ndarray) -> "_Points":
        tree = build_tree(position[rows], leaf_size=32)
        return cls(tree, rank[rows[tree.order]], rows[tree.order])


@jit
def _level(queries: _Points, wanted: np.ndarray, among: _Points, out: np.ndarray, first: int, count: int) -> None:
    """Fill ``count`` columns of ``out`` from ``first``, for the ``wanted`` queries.

    A leaf shares candidates within the radius that the last needed.
    """
    (_, position, span, box), (tree, rank, rows) = queries.tree, among
    dim, r2 = position.shape[1], 0.0
    found, near = np.empty(_LEAF_CANDIDATES * count, np.int64), np.empty((dim, _LEAF_CANDIDATES * count))
    ranks, gaps, points = np.empty(len(found)), np.empty(len(found) + 1), np.empty(len(found) + 1, np.int64)
    best, who, apart = np.empty(count + 1), np.empty(count + 1, np.int64), np.empty(len(found))
    for leaf in range(len(span) // 2, len(span)):
        candidates, needed = max(gather_near(tree, box, leaf, r2, found, near), 0), 0.0
        for slot in range(candidates):
            ranks[slot] = rank[found[slot]]
        for i in range(span[leaf, 0], span[leaf, 1]):
            if not wanted[i]:
                continue
            squared_distances(near, candidates, dim, position, i, apart)
            hits, own = np.uint64(0), queries.rank[i]
            for slot in range(candidates):
                gaps[hits], points[hits] = apart[slot], found[slot]
                hits += np.uint64((apart[slot] <= r2) & (ranks[slot] < own))
            if count <= hits <= min(_POINT_CANDIDATES * count, 1023):
                _keep_nearest(gaps[:hits], points[:hits], best, who)
                size = count
            else:
                size = _search(tree, rank, position, i, own, best[:count], who[:count])
            for slot in range(size):
                out[queries.rows[i], first + slot] = rows[who[slot]]
            needed = max(needed, best[size - 1] if size else 0.0)
        r2 = 1.1 * needed if needed else r2


def earlier_neighbours(
    position: np.ndarray, rank: np.ndarray, count: int, rows: int | None = None, coarse: int = 0
) -> np.ndarray:
    """For each of the first ``rows`` points, the ``count`` nearest of lower ``rank``.

    The last ``coarse`` of them are instead the nearest among much earlier points, which lie farther apart.

    Returns
    -------
    ndarray of int32, shape (rows, count)
        Row numbers, nearest first, padded with −1.
    """
    out = np.full((len(position) if rows is None else rows, count), -1, dtype=np.int32)
    rank, members = np.asarray(rank, dtype=float), np.arange(len(position))
    # The later half searches a tree of all and is then dropped, so that no search wades through later points.
    while len(members) and count:
        ranks, distant = rank[members], coarse * (_COARSE_SHARE * len(members) > 2 * coarse)
        middle = np.median(ranks) if len(members) > 4 * count else -np.inf
        is_coarse = ranks < (np.quantile(ranks, _COARSE_SHARE) if distant else -np.inf)
        fine = _Points.of(position, rank, members[~is_coarse])
        wanted = (fine.rank >= middle) & (fine.rows < len(out))
        _level(fine, wanted, fine, out, 0, count - distant)
        if distant:
            _level(fine, wanted, _Points.of(position, rank, members[is_coarse]), out, count - distant, distant)
        members = members[ranks < middle]
    return out
