"""Summaries: few observations that carry nearly the information of many.

A posterior variance depends on the data only through sums Σ (a/η)² g(x)², for functions g of amplitude 1.
Such a sum is an integral, so a quadrature can replace it. Each cell of a tree is cut in four, and each
quarter becomes one *pseudo-observation*: an observation at its centroid with its whole precision Σ (a/η)². Centroids
alone would pull the edge of the data inwards, which a smooth kernel notices, so they are then moved apart
until they have the spread of the cell.
"""

import math
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.spatial.sites import AMPLITUDE, make_sites
from dnsgp.spatial.tree import build_tree

# The relative noise variance that stands for none, so that precisions stay finite.
NOISELESS = 1e-40
PSEUDO_OBSERVATIONS = 4
# A weighted point is a site whose last column holds its precision.
PRECISION = AMPLITUDE


class CellTree(NamedTuple):
    """The nodes of a `Tree`, with their pseudo-observations. Those of a leaf are its own observations.

    Attributes
    ----------
    points : ndarray of shape (nodes, 4, 5)
        Weighted points; unused ones have precision 0.
    size : ndarray of shape (nodes,)
        The diagonal of each node, counting a change of length scale as a distance up to its own size.
    span, box : ndarray
        As in `Tree`.
    """

    points: np.ndarray
    size: np.ndarray
    span: np.ndarray
    box: np.ndarray

    def pseudo_observations(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites, of amplitude 1, and the noise variances that stand for some nodes."""
        points = self.points[nodes]
        points = points[points[:, :, PRECISION] > 0]
        return make_sites(points[:, :3], points[:, 3], 1.0), 1 / points[:, PRECISION]


@jit
def _quarter(points: np.ndarray, boxes: np.ndarray, moments: np.ndarray) -> None:
    """Halve the points' box twice, and sum precision times 1, offset and offset² in each quarter.

    ``boxes`` gets the whole box, then those of its halves. Cutting space, not counts, keeps a stray point or
    the edge of the next track from vanishing into a crowd.
    """
    axis, middle = np.zeros(3, np.int64), np.zeros(3)
    for stage in range(2):
        for part in range(stage, 2 * stage + 1):
            for k in range(4):
                boxes[part, 0, k], boxes[part, 1, k] = np.inf, -np.inf
        for i in range(len(points)):
            part = stage * (1 + (points[i, axis[0]] > middle[0]))
            for k in range(4):
                boxes[part, 0, k] = min(boxes[part, 0, k], points[i, k])
                boxes[part, 1, k] = max(boxes[part, 1, k], points[i, k])
        for part in range(stage, 2 * stage + 1):
            longest = 0.0
            # Only the first cut may follow ℓ: a second would only slice along its gradient again.
            for k in range(4 - stage):
                extent = boxes[part, 1, k] - boxes[part, 0, k]
                if extent >= longest:
                    longest, axis[part], middle[part] = extent, k, boxes[part, 0, k] + extent / 2
    for i in range(len(points)):
        half = int(points[i, axis[0]] > middle[0])
        quarter = 2 * half + (points[i, axis[1 + half]] > middle[1 + half])
        for k in range(4):
            offset = points[i, k] - boxes[0, 0, k]
            moments[quarter, k, 0] += points[i, PRECISION]
            moments[quarter, k, 1] += points[i, PRECISION] * offset
            moments[quarter, k, 2] += points[i, PRECISION] * offset * offset


@jit
def _place(moments: np.ndarray, box: np.ndarray, out: np.ndarray) -> None:
    """Put a pseudo-observation in each quarter, so that together they have the cell's mean and spread on every axis."""
    for k in range(4):
        total, mean, between, within = 0.0, 0.0, 0.0, 0.0
        for q in range(PSEUDO_OBSERVATIONS):
            total, mean = total + moments[q, k, 0], mean + moments[q, k, 1]
        mean /= total
        for q in range(PSEUDO_OBSERVATIONS):
            weight = out[q, PRECISION] = moments[q, k, 0]
            if weight:
                centre = moments[q, k, 1] / weight
                between += weight * (centre - mean) ** 2
                within += max(moments[q, k, 2] - weight * centre**2, 0.0)
        for q in range(PSEUDO_OBSERVATIONS):
            weight = moments[q, k, 0]
            if weight:
                centre = moments[q, k, 1] / weight
                if between > within:
                    centre = mean + (centre - mean) * math.sqrt(1 + within / between)
                else:
                    # No cut crossed this axis: alternate sides, as the corners of a tetrahedron do.
                    spread = math.sqrt(max(moments[q, k, 2] / weight - centre**2, 0.0))
                    centre += spread if q % 3 else -spread
                out[q, k] = min(box[0, k] + max(centre, 0.0), box[1, k])


@jit
def _fill(points: np.ndarray, span: np.ndarray, out: np.ndarray, size: np.ndarray) -> None:
    boxes = np.empty((3, 2, 4))
    for node in range(len(span)):
        own, moments = points[span[node, 0] : span[node, 1]], np.zeros((PSEUDO_OBSERVATIONS, 4, 3))
        _quarter(own, boxes, moments)
        for k in range(3):
            size[node] += (boxes[0, 1, k] - boxes[0, 0, k]) ** 2
        size[node] = math.sqrt(size[node] + min((boxes[0, 1, 3] - boxes[0, 0, 3]) ** 2, size[node]))
        if node < len(span) // 2 or size[node] == 0:
            _place(moments, boxes[0], out[node])
        else:
            for i in range(len(own)):
                for k in range(PRECISION + 1):
                    out[node, i, k] = own[i, k]


def build_cells(sites: np.ndarray, noise_variance: np.ndarray | float) -> CellTree | None:
    """The cells of the observations at ``sites``, or None if they tell nothing, as at zero amplitude."""
    with np.errstate(all="ignore"):
        precision = np.minimum(sites[:, AMPLITUDE] ** 2 / np.abs(noise_variance), 1 / NOISELESS)
    useful = np.flatnonzero(precision > NOISELESS)
    if not len(useful):
        return None
    order, _, span, box = build_tree(sites[useful], leaf_size=PSEUDO_OBSERVATIONS)
    points = sites[useful[order]]
    points[:, PRECISION] = precision[useful[order]]
    cells = CellTree(np.zeros((len(span), PSEUDO_OBSERVATIONS, PRECISION + 1)), np.zeros(len(span)), span, box)
    _fill(points, span, cells.points, cells.size)
    return cells


def summarise(sites: np.ndarray, noise_variance: np.ndarray | float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` observations, from cells of like size, that stand for these in a posterior variance.

    Parameters
    ----------
    sites : ndarray of shape (n, 5)
    noise_variance : float or ndarray of shape (n,)
    count : int
        No more than this (or four) come back. That many or fewer are returned as they are.

    Returns
    -------
    sites : ndarray of shape (cells, 5)
        Pseudo-observations have amplitude 1. They may be joined with raw sites, and summarised again.
    noise_variance : ndarray of shape (cells,)
    """
    if len(sites) <= count:
        return sites, np.full(len(sites), noise_variance, dtype=float)
    cells = build_cells(sites, noise_variance)
    if cells is None:
        return sites[:0], np.zeros(0)
    parents = len(cells.size) // 2
    # No node is larger than its parent, so opening the largest first always leaves a partition.
    largest = np.argsort(-cells.size[:parents], kind="stable")[: max(count // PSEUDO_OBSERVATIONS - 1, 0)]
    opened = np.zeros(len(cells.size), dtype=bool)
    opened[largest] = cells.size[largest] > 0
    reached = np.append(True, np.repeat(opened[:parents], 2))
    return cells.pseudo_observations(np.flatnonzero(reached & ~opened))
