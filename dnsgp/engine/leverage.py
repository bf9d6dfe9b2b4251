"""How strongly errors in the data reach the mean, measured by kriging at a few probes."""

import numpy as np

from dnsgp.engine.tiles import Tiles
from dnsgp.kernels.profiles import Profile
from dnsgp.kernels.sites import distance_to_box
from dnsgp.nearfield.exact import kriging_weights

_NEIGHBOURS = 64


def _squared_gains(tiles: Tiles, tile: int, profile: Profile, probes: np.ndarray, owner: np.ndarray) -> float:
    total = 0.0
    if not np.any(owner == tile):
        return total
    sites, noise = tiles.get("sites", tile), tiles.get("noise", tile)[:, 0]
    position, count = np.ascontiguousarray(sites[:, : tiles.dim].T), min(_NEIGHBOURS, len(sites))
    for probe in probes[owner == tile]:
        gaps = sum((axis - at) ** 2 for axis, at in zip(position, probe, strict=False))
        near = np.argpartition(gaps, count - 1)[:count]
        total += np.abs(kriging_weights(profile, tiles.dim, sites[near], noise[near], probe)).sum() ** 2
    return float(total)


def measure_leverage(tiles: Tiles, profile: Profile, probes: np.ndarray) -> float:
    """The root mean square, over the sites ``probes``, of the 1-norm of their weights on the nearest data."""
    owner = np.argmin([distance_to_box(probes, box) for box in tiles.boxes], axis=0)
    squares = tiles.map("leverage", _squared_gains, profile=profile, probes=probes, owner=owner)
    return float(np.sqrt(sum(squares) / len(probes)))
