"""A few exact rows of the kernel matrix, summed over tiles, to check the fast product against."""

from collections.abc import Sequence

import numpy as np

from dnsgp.engine.graph import Node, add, constant, task, tree_reduce
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.covariance import kernel_matrix, rough_product
from dnsgp.kernels.profiles import Profile

_ROWS, _STRIDE = 48, 2048


def choose_rows(tiles: Tiles) -> dict[int, np.ndarray]:
    """Rows by tile: one at random from each of equal stretches of the spatial order."""
    count = min(_ROWS, tiles.count)
    chosen = ((np.arange(count) + np.random.default_rng(0).random(count)) * tiles.count / count).astype(int)
    ends = np.cumsum(tiles.sizes)
    owner = np.searchsorted(ends, chosen, side="right")
    return {tile: chosen[owner == tile] - (ends[tile] - tiles.sizes[tile]) for tile in np.unique(owner).tolist()}


def stored(tiles: Tiles, name: str) -> list[Node]:
    """Tasks that read an array of each tile."""
    node = constant(tiles)
    return [task("read", Tiles.get, node, name, tile) for tile in range(len(tiles))]


def rows_of(rows: dict[int, np.ndarray], arrays: Sequence[Node]) -> Node:
    """The chosen ``rows`` of an array that is split by tile."""
    return task(
        "check",
        np.concatenate,
        [task("check", np.take, arrays[t], indices=r, axis=0) for t, r in rows.items()],
    )


def _partial(tiles: Tiles, tile: int, targets: np.ndarray, vectors: np.ndarray, profile: Profile) -> np.ndarray:
    sites, total = tiles.kept("sites", tile), np.zeros((len(targets), vectors.shape[1] + 1))
    for start in range(0, len(sites), _STRIDE):
        block = kernel_matrix(profile, targets, sites[start : start + _STRIDE])
        total[:, :-1] += block @ vectors[start : start + _STRIDE]
        total[:, -1] += np.einsum("ij,ij->i", block, block)
    return total


def _split(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return total[:, :-1], total[:, -1]


def exact_sums(tiles: Tiles, profile: Profile, targets: Node, vectors: Sequence[Node]) -> Node:
    """k(targets, x) @ vectors by direct summation, and the squared 2-norm of each of those rows."""
    node = constant(tiles)
    parts = [
        task("check", _partial, node, tile, targets, own, profile=profile).beside(tile, len(tiles))
        for tile, own in enumerate(vectors)
    ]
    return task("check", _split, tree_reduce(parts, fan=8))


def _rough_partial(tiles: Tiles, tile: int, targets: np.ndarray, name: str, profile: Profile) -> np.ndarray:
    return rough_product(profile, targets, tiles.kept("sites", tile), tiles.get(name, tile))


def rough_sums(tiles: Tiles, profile: Profile, targets: np.ndarray, name: str) -> np.ndarray:
    """k(targets, x) @ the tiles' array ``name``. Its error is linear in that array, so it shows small changes well."""
    return add(tiles.map("verify", _rough_partial, targets=targets, name=name, profile=profile))
