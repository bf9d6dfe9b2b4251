"""Sums over the cells of a fine regular grid, which stand for the points once those are gone."""

import math

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.spatial.sites import make_sites

_MOST_CELLS = 2**20


def cell_shape(box: np.ndarray, side: float) -> tuple[int, ...]:
    """The number of cells on each axis of ``box``, about ``side`` wide unless that would be too many."""
    while math.prod(shape := tuple(max(1, math.ceil(extent / side)) for extent in box[1] - box[0])) > _MOST_CELLS:
        side *= 1.05
    return shape


@jit
def _accumulate(
    position: np.ndarray, length: np.ndarray, amplitude: np.ndarray, noise: np.ndarray,
    low: np.ndarray, scale: np.ndarray, shape: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for i in range(len(position)):
        cell, weight = 0, (amplitude[i] / noise[i]) ** 2
        for axis in range(len(shape)):
            cell = cell * shape[axis] + min(max(int((position[i, axis] - low[axis]) * scale[axis]), 0), shape[axis] - 1)
        sums[cell, 0] += weight
        sums[cell, 1] += weight * length[i]
        for axis in range(len(shape)):
            sums[cell, 2 + axis] += weight * position[i, axis]


def cell_sums(
    box: np.ndarray,
    shape: tuple[int, ...],
    position: np.ndarray,
    length: np.ndarray,
    amplitude: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """For each cell, the sum of (a/η)², and of that times ℓ and each coordinate: shape ``(*shape, 2 + d)``."""
    sums = np.zeros((math.prod(shape), 2 + len(shape)))
    scale = shape / np.maximum(box[1] - box[0], 1e-300)
    columns = length, amplitude, noise
    _accumulate(np.ascontiguousarray(position), *columns, box[0].copy(), scale, np.array(shape), sums)
    return sums.reshape(*shape, -1)


def cell_averages(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One observation of unit amplitude for each occupied cell: its site and its noise variance."""
    occupied = sums[sums[..., 0] > 0]
    weight = occupied[:, 0]
    return make_sites(occupied[:, 2:] / weight[:, None], occupied[:, 1] / weight, 1.0), 1 / weight
