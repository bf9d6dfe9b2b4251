"""The Lebesgue function Λ(x) = Σᵢ |wᵢ(x)| of the kriging weights w: data errors of ε move the mean by up to Λε."""

import numpy as np

from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import POSITION, distance_to_box

_NEIGHBOURS = 64


def _gains(tiles: Tiles, tile: int, profile: Profile, probes: np.ndarray, owner: np.ndarray) -> np.ndarray:
    total = np.zeros(len(probes))
    if not np.any(owner == tile):
        return total
    sites, noise = tiles.get("sites", tile), tiles.get("noise", tile)[:, 0]
    position, count = np.ascontiguousarray(sites[:, : tiles.dim].T), min(_NEIGHBOURS, len(sites))
    for index, probe in zip(np.flatnonzero(owner == tile), probes[owner == tile], strict=True):
        gaps = sum((axis - at) ** 2 for axis, at in zip(position, probe, strict=False))
        near = np.argpartition(gaps, count - 1)[:count]
        matrix = kernel_matrix(profile, sites[near], sites[near])
        matrix[np.diag_indices(count)] += np.maximum(noise[near], 1e-14 * np.diag(matrix))
        total[index] = np.abs(np.linalg.solve(matrix, kernel_matrix(profile, probe[None], sites[near])[0])).sum()
    return total


def lebesgue_function(tiles: Tiles, profile: Profile, probes: np.ndarray) -> np.ndarray:
    """For each of the sites ``probes``, the 1-norm of its weights on the nearest data."""
    owner = np.argmin([distance_to_box(probes, box) for box in tiles.boxes[..., POSITION]], axis=0)
    return np.sum(tiles.map("leverage", _gains, profile=profile, probes=probes, owner=owner), axis=0)
