"""The Lebesgue function Λ(x) = Σᵢ |wᵢ(x)| of the kriging weights w: data errors of ε move the mean by up to Λε."""

import numpy as np

from dnsgp.compiled.jit import jit
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import POSITION, distance_to_box
from dnsgp.spatial.tree import squared_distances

_NEIGHBOURS, _THINNING = 64, 4
# If the outer half of the neighbours has less than this share of the weight, they screen off the rest.
_SCREENED = 0.2
# Among the data, the first neighbour is nearer than this share of the last one's distance.
_OFF_DATA = 0.45


def _nearest(gaps: np.ndarray) -> np.ndarray:
    """In order of distance."""
    # The nearest of a thinned copy bound the search, which is then several times quicker.
    thinned = gaps[:: 1 + len(gaps) // 20_000]
    last = min(_NEIGHBOURS, len(thinned)) - 1
    close = np.flatnonzero(gaps <= np.partition(thinned, last)[last])
    near = close[np.argpartition(gaps[close], last)[:_NEIGHBOURS]]
    return near[np.argsort(gaps[near])]


@jit
def _squared_gaps(position: np.ndarray, probe: np.ndarray) -> np.ndarray:
    gaps = np.empty(position.shape[1])
    squared_distances(position, len(gaps), len(position), probe, 0, gaps)
    return gaps


def _widened(gaps: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows ``near``, and ever thinner rings around them; and how many points each row stands for."""
    stride, counts = 1, np.ones(len(near))
    while _NEIGHBOURS * stride < len(gaps):
        stride *= _THINNING
        ring = stride * _nearest(gaps[::stride])
        ring = ring[gaps[ring] > gaps[near[-1]]]
        near, counts = np.append(near, ring), np.append(counts, np.full(len(ring), stride))
    return near, counts


def _weights(profile: Profile, probe: np.ndarray, sites: np.ndarray, noise: np.ndarray) -> np.ndarray:
    matrix = kernel_matrix(profile, sites, sites)
    matrix[np.diag_indices(len(sites))] += np.maximum(noise, 1e-14 * np.diag(matrix))
    return np.abs(np.linalg.solve(matrix, kernel_matrix(profile, probe[None], sites)[0]))


def _gains(tiles: Tiles, tile: int, profile: Profile, probes: np.ndarray, owner: np.ndarray) -> np.ndarray:
    total = np.zeros(len(probes))
    if not np.any(owner == tile):
        return total
    sites, noise = tiles.get("sites", tile), tiles.get("noise", tile)[:, 0]
    position = np.ascontiguousarray(sites[:, : tiles.dim].T)
    for index, probe in zip(np.flatnonzero(owner == tile), probes[owner == tile], strict=True):
        near = _nearest(gaps := _squared_gaps(position, probe[None]))
        weights = _weights(profile, probe, sites[near], noise[near])
        is_off_data = gaps[near[0]] > _OFF_DATA**2 * gaps[near[-1]]
        if is_off_data and weights[_NEIGHBOURS // 2 :].sum() > _SCREENED * weights.sum():
            # Dense, noisy data give a smooth field's slopes, and a mean that extrapolates them magnifies errors.
            near, counts = _widened(gaps, near)
            weights = _weights(profile, probe, sites[near], noise[near] / counts)
        total[index] = weights.sum()
    return total


def lebesgue_function(tiles: Tiles, profile: Profile, probes: np.ndarray) -> np.ndarray:
    """For each of the sites ``probes``, the 1-norm of its weights on the data of the nearest tile."""
    owner = np.argmin([distance_to_box(probes, box) for box in tiles.boxes[..., POSITION]], axis=0)
    return np.sum(tiles.map("leverage", _gains, profile=profile, probes=probes, owner=owner), axis=0)
