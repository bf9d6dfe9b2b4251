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
    position : ndarray of shape (n, d)
        Coordinates, in tree order.
    span : ndarray of shape (nodes, 2)
        The first position of each node and the one after its last.
    box : ndarray of shape (nodes, 2, d)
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
                for k in range(position.shape[1]):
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
        for k in range(position.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, position[i, k]), max(high, position[i, k])
            box[node, 0, k], box[node, 1, k] = low, high
            if high - low > longest:
                axis, longest = k, high - low
        if node < len(span) // 2:
            middle = (start + stop) // 2
            _select(position, order, start, stop - 1, middle, axis)
            span[2 * node + 1, 0], span[2 * node + 1, 1] = start, middle
            span[2 * node + 2, 0], span[2 * node + 2, 1] = middle, stop


def build_tree(position: np.ndarray, leaf_size: int = 16) -> Tree:
    """Split points ``(n, d)`` at medians."""
    leaves = 1 << max(0, (len(position) - 1) // leaf_size).bit_length()
    span = np.zeros((2 * leaves - 1, 2), dtype=np.int64)
    span[0, 1] = len(position)
    tree = Tree(
        np.arange(len(position)), np.array(position, order="C"), span, np.empty((len(span), 2, position.shape[1]))
    )
    _split(*tree)
    return tree


@inline
def gap_to_point(box: np.ndarray, node: int, position: np.ndarray, row: int) -> float:
    """The squared distance from a point to a node's box."""
    total = 0.0
    for k in range(box.shape[2]):
        total += max(box[node, 0, k] - position[row, k], position[row, k] - box[node, 1, k], 0.0) ** 2
    return total


@inline
def gap_between(box: np.ndarray, node: int, other_box: np.ndarray, other: int) -> float:
    """The squared distance between the boxes of two nodes."""
    total = 0.0
    for k in range(box.shape[2]):
        total += max(box[node, 0, k] - other_box[other, 1, k], other_box[other, 0, k] - box[node, 1, k], 0.0) ** 2
    return total


@jit
def gather_near(tree: Tree, box: np.ndarray, query: int, r2: float, found: np.ndarray, near: np.ndarray) -> int:
    """List the tree's points within reach of ``box[query]``, with their coordinates as the columns of ``near``.

    Returns how many, or −1 if ``found`` is too short for them.
    """
    span, position, stack = tree.span, tree.position, np.empty(STACK_DEPTH, np.int64)
    count, top, stack[0] = 0, 1, 0
    while top:
        top -= 1
        node = stack[top]
        if gap_between(tree.box, node, box, query) > r2:
            continue
        if node < len(span) // 2:
            stack[top], stack[top + 1] = 2 * node + 2, 2 * node + 1
            top += 2
        elif count + span[node, 1] - span[node, 0] > len(found):
            return -1
        else:
            for j in range(span[node, 0], span[node, 1]):
                found[count] = j
                count += gap_to_point(box, query, position, j) <= r2
    for k in range(len(near)):
        for slot in range(count):
            near[k, slot] = position[found[slot], k]
    return count


@inline
def squared_distances(columns: np.ndarray, count: int, dim: int, rows: np.ndarray, row: int, out: np.ndarray) -> None:
    """From one of ``rows`` to the first ``count`` of ``columns`` ``(d, n)``. That layout lets the loops vectorise."""
    for j in range(count):
        out[j] = (columns[0, j] - rows[row, 0]) ** 2
    for k in range(1, dim):
        at = rows[row, k]
        for j in range(count):
            out[j] += (columns[k, j] - at) ** 2
