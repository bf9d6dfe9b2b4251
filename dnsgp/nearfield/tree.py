"""A k-d tree in flat arrays, for compiled searches that SciPy's tree does not offer."""

from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit

STACK_DEPTH = 64


class Tree(NamedTuple):
    """A complete binary tree: node ``i`` has children ``2i + 1`` and ``2i + 2``; the last half are leaves.

    Attributes
    ----------
    order : ndarray of shape (n,)
        The input row at each position of the tree.
    position : ndarray of shape (n, 3)
        Coordinates, in tree order.
    span : ndarray of shape (nodes, 2)
        The first position of each node and the one after its last.
    box : ndarray of shape (nodes, 6)
        The least, then the greatest, coordinates in each node.
    """

    order: np.ndarray
    position: np.ndarray
    span: np.ndarray
    box: np.ndarray


@jit
def _select(position: np.ndarray, order: np.ndarray, left: int, right: int, middle: int, axis: int) -> None:
    """Hoare's selection: put the row that sorts to ``middle`` there, with smaller rows before it."""
    while left < right:
        a, b, c = position[left, axis], position[middle, axis], position[right, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = left, right
        while i <= j:
            while position[i, axis] < pivot:
                i += 1
            while position[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(3):
                    position[i, k], position[j, k] = position[j, k], position[i, k]
                order[i], order[j] = order[j], order[i]
                i += 1
                j -= 1
        if j < middle:
            left = i
        if middle < i:
            right = j


@jit
def _split(order: np.ndarray, position: np.ndarray, span: np.ndarray, box: np.ndarray) -> None:
    for node in range(len(span)):
        start, stop = span[node, 0], span[node, 1]
        axis, longest = 0, -1.0
        for k in range(3):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, position[i, k]), max(high, position[i, k])
            box[node, k], box[node, k + 3] = low, high
            if high - low > longest:
                axis, longest = k, high - low
        if node < len(span) // 2:
            middle = (start + stop) // 2
            _select(position, order, start, stop - 1, middle, axis)
            span[2 * node + 1, 0], span[2 * node + 1, 1] = start, middle
            span[2 * node + 2, 0], span[2 * node + 2, 1] = middle, stop


def build_tree(sites: np.ndarray, leaf_size: int = 16) -> Tree:
    """Split ``sites`` (or any array whose first three columns are a position) at medians."""
    leaves = 1 << max(0, (len(sites) - 1) // leaf_size).bit_length()
    span = np.zeros((2 * leaves - 1, 2), dtype=np.int64)
    span[0, 1] = len(sites)
    tree = Tree(np.arange(len(sites)), np.array(sites[:, :3], order="C"), span, np.empty((len(span), 6)))
    _split(*tree)
    return tree


@inline
def gap_to_point(box: np.ndarray, node: int, x: float, y: float, z: float) -> float:
    """The squared distance from a point to a node's box."""
    dx = max(box[node, 0] - x, x - box[node, 3], 0.0)
    dy = max(box[node, 1] - y, y - box[node, 4], 0.0)
    dz = max(box[node, 2] - z, z - box[node, 5], 0.0)
    return dx * dx + dy * dy + dz * dz


@inline
def gap_between(box: np.ndarray, node: int, other_box: np.ndarray, other: int) -> float:
    """The squared distance between the boxes of two nodes."""
    total = 0.0
    for k in range(3):
        total += max(box[node, k] - other_box[other, k + 3], other_box[other, k] - box[node, k + 3], 0.0) ** 2
    return total


@jit
def _earlier(tree: Tree, rank: np.ndarray, out: np.ndarray) -> None:
    order, position, span, box = tree
    first_leaf, count = len(span) // 2, out.shape[1]
    earliest = np.full(len(span), np.inf)
    for node in range(len(span) - 1, -1, -1):
        if node < first_leaf:
            earliest[node] = min(earliest[2 * node + 1], earliest[2 * node + 2])
        else:
            for j in range(span[node, 0], span[node, 1]):
                earliest[node] = min(earliest[node], rank[j])
    stack, gaps = np.empty(STACK_DEPTH, np.int64), np.empty(STACK_DEPTH)
    best, who = np.empty(count), np.empty(count, np.int64)
    for i in range(len(order)):
        if order[i] >= len(out):
            continue
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        found, worst, top = 0, np.inf, 1
        stack[0], gaps[0] = 0, 0.0
        while top:
            top -= 1
            node = stack[top]
            if gaps[top] >= worst or earliest[node] >= rank[i]:
                continue
            if node < first_leaf:
                near, far = 2 * node + 1, 2 * node + 2
                near_gap, far_gap = gap_to_point(box, near, x, y, z), gap_to_point(box, far, x, y, z)
                if far_gap < near_gap:
                    near, far, near_gap, far_gap = far, near, far_gap, near_gap
                stack[top], gaps[top], stack[top + 1], gaps[top + 1] = far, far_gap, near, near_gap
                top += 2
                continue
            for j in range(span[node, 0], span[node, 1]):
                r2 = (position[j, 0] - x) ** 2 + (position[j, 1] - y) ** 2 + (position[j, 2] - z) ** 2
                if (r2 < worst) & (rank[j] < rank[i]):
                    slot = min(found, count - 1)
                    while slot and best[slot - 1] > r2:
                        best[slot], who[slot] = best[slot - 1], who[slot - 1]
                        slot -= 1
                    best[slot], who[slot] = r2, j
                    found = min(found + 1, count)
                    if found == count:
                        worst = best[count - 1]
        for slot in range(found):
            out[order[i], slot] = order[who[slot]]


def earlier_neighbours(
    sites: np.ndarray, rank: np.ndarray, count: int, rows: int | None = None
) -> np.ndarray:
    """For each of the first ``rows`` sites, the ``count`` nearest of lower ``rank``.

    Returns
    -------
    ndarray of int32, shape (rows, count)
        Row numbers, nearest first, padded with −1.
    """
    tree = build_tree(sites, leaf_size=32)
    out = np.full((len(sites) if rows is None else rows, count), -1, dtype=np.int32)
    _earlier(tree, np.asarray(rank, dtype=float)[tree.order], out)
    return out
