"""Finding the cells at an edge of the data, from how lopsided their surroundings are.

Beyond an edge the mean carries on the slope that the last points give it, which magnifies what
condensing loses there tenfold or more. Points on a track or a surface are not at an edge until it ends.
"""

import itertools

import numpy as np

from dnsgp.spatial.grouping import Groups

# The surroundings are seen as blocks of this many cells a side, through a smooth window of this many blocks' radius.
_BLOCK, _BLOCKS_AWAY = 4, 2
_RADIUS = _BLOCK * _BLOCKS_AWAY


def _centroids(groups: Groups, position: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = groups.total(weight)
    return np.array([groups.total(weight * axis) for axis in position]) / np.maximum(total, 1e-300), total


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
    # A block that is not found has the index −1, and no mass.
    own, block, mass = centroid[:, chosen], blocks.label[chosen], np.append(mass, 0.0)
    moment, seen = np.zeros_like(own), np.full(len(chosen), 1e-300)
    for shift in itertools.product(range(-_BLOCKS_AWAY, _BLOCKS_AWAY + 1), repeat=len(position)):
        if sum(abs(step) == _BLOCKS_AWAY for step in shift) > 1:
            continue
        other = blocks.find(blocks.keys + shift)[block]
        offset = around[:, other] - own
        share = mass[other] * np.maximum(1 - np.einsum("ij,ij->j", offset, offset) / _RADIUS**2, 0) ** 2
        moment += share * offset
        seen += share
    return np.abs(moment / seen).T
