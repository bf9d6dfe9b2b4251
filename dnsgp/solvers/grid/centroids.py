"""Weighted centroids on a fine regular grid. They add across blocks, and give variances once the points are gone."""

import math

import numpy as np

from dnsgp.spatial.sites import make_sites

_MOST_CELLS = 2**20


def cell_shape(box: np.ndarray, side: float) -> tuple[int, ...]:
    """The number of cells on each axis of ``box``, about ``side`` wide unless that would be too many."""
    while math.prod(shape := tuple(max(1, math.ceil(extent / side)) for extent in box[1] - box[0])) > _MOST_CELLS:
        side *= 1.05
    return shape


def cell_sums(
    box: np.ndarray,
    shape: tuple[int, ...],
    position: np.ndarray,
    length: np.ndarray,
    amplitude: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """For each cell, the sum of (a/η)², and of that times ℓ and each coordinate: shape ``(*shape, 2 + d)``."""
    scale, cell = shape / np.maximum(box[1] - box[0], 1e-300), np.zeros(len(position), dtype=np.intp)
    for axis, count in enumerate(shape):
        cell = cell * count + ((position[:, axis] - box[0, axis]) * scale[axis]).astype(np.intp).clip(0, count - 1)
    weight = (amplitude / noise) ** 2
    sums = [np.bincount(cell, weight * column, math.prod(shape)) for column in (1.0, length, *position.T)]
    return np.stack(sums, axis=-1).reshape(*shape, -1)


def cell_averages(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One observation of unit amplitude for each occupied cell: its site and its noise variance."""
    occupied = sums[sums[..., 0] > 0]
    weight = occupied[:, 0]
    return make_sites(occupied[:, 2:] / weight[:, None], occupied[:, 1] / weight, 1.0), 1 / weight
