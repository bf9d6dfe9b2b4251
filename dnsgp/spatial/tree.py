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
def gather_near(tree: Tree, box: np.ndarray, r2: float, found: np.ndarray, near: np.ndarray) -> int:
    """List the tree's points within reach of a ``box`` ``(6,)``, with their coordinates in ``near`` ``(4, size)``.

    Returns how many, or −1 if ``found`` is too short for them.
    """
    span, position, stack, query = (
        tree.span,
        tree.position,
        np.empty(STACK_DEPTH, np.int64),
        box.reshape(1, 6),
    )
    count, top, stack[0] = 0, 1, 0
    while top:
        top -= 1
        node = stack[top]
        if gap_between(tree.box, node, query, 0) > r2:
            continue
        if node < len(span) // 2:
            stack[top], stack[top + 1] = 2 * node + 2, 2 * node + 1
            top += 2
        elif count + span[node, 1] - span[node, 0] > len(found):
            return -1
        else:
            for j in range(span[node, 0], span[node, 1]):
                x, y, z = position[j, 0], position[j, 1], position[j, 2]
                found[count], near[0, count], near[1, count], near[2, count] = j, x, y, z
                count += gap_to_point(query, 0, x, y, z) <= r2
    return count


@inline
def measure_gaps(near: np.ndarray, count: int, x: float, y: float, z: float) -> None:
    """Put the squared distances from a point to what `gather_near` found in the last row of ``near``."""
    for slot in range(count):
        near[3, slot] = (near[0, slot] - x) ** 2 + (near[1, slot] - y) ** 2 + (near[2, slot] - z) ** 2
