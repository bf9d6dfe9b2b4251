"""Weighted moments on a fine regular grid. They add across blocks, and give variances once the points are gone."""

import math

import numpy as np
from scipy import ndimage

from dnsgp.compiled.jit import jit
from dnsgp.spatial.sites import LENGTH, make_sites

_MOST_CELLS = 2**20


def cell_shape(box: np.ndarray, side: float) -> tuple[int, ...]:
    """The number of cells on each axis of ``box``, about ``side`` wide unless that would be too many."""
    while math.prod(shape := tuple(max(1, math.ceil(extent / side)) for extent in box[1] - box[0])) > _MOST_CELLS:
        side *= 1.05
    return shape


@jit
def _add_moments(
    cell: np.ndarray, position: np.ndarray, length: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    dim = position.shape[1]
    for i in range(len(cell)):
        own, entry = sums[cell[i]], 2 + 2 * dim
        own[0] += weight[i]
        own[1] += weight[i] * length[i]
        for axis in range(dim):
            own[2 + axis] += weight[i] * position[i, axis]
            own[2 + dim + axis] += weight[i] * position[i, axis] * length[i]
            for other in range(axis + 1):
                own[entry] += weight[i] * position[i, axis] * position[i, other]
                entry += 1


def cell_sums(
    box: np.ndarray,
    shape: tuple[int, ...],
    position: np.ndarray,
    length: np.ndarray,
    amplitude: np.ndarray,
    noise: np.ndarray,
) -> dict[str, np.ndarray]:
    """For each cell, sums with the weight (a/η)².

    ``"cells"`` ``(*shape, 2 + d)`` has those of 1, ℓ and each coordinate, ``"slopes"`` those of ℓ times each
    coordinate, and ``"products"`` those of each pair of coordinates.
    """
    scale, cell = shape / np.maximum(box[1] - box[0], 1e-300), np.zeros(len(position), dtype=np.intp)
    for axis, count in enumerate(shape):
        cell = cell * count + ((position[:, axis] - box[0, axis]) * scale[axis]).astype(np.intp).clip(0, count - 1)
    dim = len(shape)
    sums = np.zeros((math.prod(shape), 2 + 2 * dim + dim * (dim + 1) // 2))
    _add_moments(cell, np.ascontiguousarray(position), np.array(length), (amplitude / noise) ** 2, sums)
    parts = np.split(sums.reshape(*shape, -1), [2 + dim, 2 + 2 * dim], axis=-1)
    return dict(zip(("cells", "slopes", "products"), map(np.ascontiguousarray, parts), strict=True))


def cell_observations(sums: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Observations of unit amplitude with the moments of the cells: their sites and their noise variances.

    A tight, quiet cluster also measures slopes. Among full cells the neighbours' centroids give those, so only a cell
    beside an empty one becomes a pair of points on each of its principal axes.
    """
    is_occupied = sums["cells"][..., 0] > 0
    weight, length, *centre = sums["cells"][is_occupied].T
    sites, dim = make_sites(np.transpose(centre / weight), length / weight, 1.0), len(centre)
    # Formats up to 4 have only the centroids.
    if "slopes" not in sums:
        return sites, 1 / weight
    edge = ~ndimage.minimum_filter(is_occupied, 3, mode="constant")[is_occupied]
    spread, (rows, columns) = np.zeros((edge.sum(), dim, dim)), np.tril_indices(dim)
    products = sums["products"][is_occupied][edge] / weight[edge, None]
    spread[:, rows, columns] = products - sites[edge][:, rows] * sites[edge][:, columns]
    variances, axes = np.linalg.eigh(spread)
    # Spreads within rounding of the products are none.
    variances *= variances > 1e-14 * np.abs(products).max(axis=1, keepdims=True)
    arms = np.pad(axes * np.sqrt(dim * variances)[:, None], ((0, 0), (0, 2), (0, 0))).transpose(2, 0, 1)
    # A point whose ℓ is not that of its place would seem to tell far more about a smooth field than it does.
    drift = sums["slopes"][is_occupied][edge] / weight[edge, None] - sites[edge, :dim] * sites[edge, LENGTH, None]
    change = np.vecdot(arms[..., :dim], drift) / np.maximum(variances.T, 1e-300)
    arms[..., LENGTH] = change.clip(-0.5 * sites[edge, LENGTH], 0.5 * sites[edge, LENGTH])
    paired = (sites[edge] + np.concatenate([arms, -arms])).reshape(-1, dim + 2)
    return np.vstack([sites[~edge], paired]), np.append(1 / weight[~edge], np.tile(2 * dim / weight[edge], 2 * dim))
