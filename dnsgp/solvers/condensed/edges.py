"""Finding the cells at an edge of the data, from how lopsided their surroundings are.

Beyond an edge the mean carries on the slope that the last points give it, which magnifies what
condensing loses there tenfold or more. Points on a track or a surface are not at an edge until it ends.
"""

import itertools

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.spatial.grouping import Groups

# The surroundings are seen as blocks of this many cells a side, through a smooth window of this many blocks' radius.
_BLOCK, _BLOCKS_AWAY = 4, 2
_RADIUS = _BLOCK * _BLOCKS_AWAY


def _centroids(groups: Groups, position: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = groups.total(weight)
    return np.array([groups.total(weight * axis) for axis in position]) / np.maximum(total, 1e-300), total


@jit
def _offsets(own: np.ndarray, block: np.ndarray, near: np.ndarray, around: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """From ``own`` centroids to the weighted mean of those ``around``. ``near`` lists blocks, with −1 for none."""
    out, offset = np.zeros_like(own), np.empty(own.shape[1])
    for cell in range(len(own)):
        seen = 1e-300
        for other in near[block[cell]]:
            window = 1.0
            for axis in range(len(offset)):
                offset[axis] = around[other, axis] - own[cell, axis]
                window -= (offset[axis] / _RADIUS) ** 2
            share = mass[other] * max(window, 0.0) ** 2 * (other >= 0)
            seen += share
            for axis in range(len(offset)):
                out[cell, axis] += share * offset[axis]
        for axis in range(len(offset)):
            out[cell, axis] = abs(out[cell, axis] / seen)
    return out


def lopsidedness(cells: Groups, position: np.ndarray, weight: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """For the ``chosen`` cells, how far the centroid of the points around is from their own, on each axis.

    Across a straight edge that is about 2.2 at the edge, 1.2 two cells from it, and 0.4 four cells from it.

    Parameters
    ----------
    cells : Groups
        Of the points, by the whole part of their ``position`` ``(d, n)``. Lengths are in cells.
    """
    centroid, total = _centroids(cells, position, weight)
    blocks = Groups(np.floor(cells.keys / _BLOCK))
    around, mass = _centroids(blocks, centroid, total)
    shifts = itertools.product(range(-_BLOCKS_AWAY, _BLOCKS_AWAY + 1), repeat=len(position))
    near = [blocks.find(blocks.keys + shift) for shift in shifts if np.sum(np.abs(shift) == _BLOCKS_AWAY) <= 1]
    return _offsets(centroid.T[chosen], blocks.label[chosen], np.column_stack(near), around.T.copy(), mass)
