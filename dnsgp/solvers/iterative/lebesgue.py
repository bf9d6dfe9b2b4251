"""How strongly errors in the data reach the mean, measured by kriging at a few probes."""

import numpy as np

from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.covariance import kriging_weights
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import distance_to_box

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
        total[index] = np.abs(kriging_weights(profile, tiles.dim, sites[near], noise[near], probe)).sum()
    return total


def lebesgue_function(tiles: Tiles, profile: Profile, probes: np.ndarray) -> np.ndarray:
    """For each of the sites ``probes``, the 1-norm of its weights on the nearest data."""
    owner = np.argmin([distance_to_box(probes, box) for box in tiles.boxes], axis=0)
    return np.sum(tiles.map("leverage", _gains, profile=profile, probes=probes, owner=owner), axis=0)
