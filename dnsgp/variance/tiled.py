"""Posterior variances from tiled data: raw points near the targets, and cells that grow with distance."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from dnsgp.engine.store import unique
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import POSITION, bounds, distance_to_box
from dnsgp.variance.cell_tree import CellTree, build_cells, summarise
from dnsgp.variance.local import LocalVariance

_BYTES_PER_POINT = 400
# The cells that stand for a distant tile; and the fewest points in a cell of a tile nearby.
_COARSE_CELLS, _SMALLEST_CELL = 512, 100
# The most tiles whose targets are taken together.
_MOST_TILES = 16


def _coarse_cells(tiles: Tiles, tile: int) -> np.ndarray:
    """Rows of a site, its noise variance and the tile's number."""
    sites, noise = summarise(tiles.get("sites", tile), tiles.get("noise", tile)[:, 0], _COARSE_CELLS)
    return np.column_stack([sites, noise, np.full(len(sites), tile)])


class TiledVariance:
    """Variances ``(m,)`` at a block of sites, inside one task."""

    def __init__(self, tiles: Tiles, profile: Profile) -> None:
        self._tiles, self._profile, self._name = tiles, profile, unique("variance")
        self._is_summarised = False
        self._most = min(tiles.workspace.resources.task_bytes, 4e8) / _BYTES_PER_POINT
        self._whole = tiles.count <= self._most

    def _observations(self, tile: int) -> tuple[np.ndarray, np.ndarray]:
        return self._tiles.get("sites", tile), self._tiles.get("noise", tile)[:, 0]

    def summarise_tiles(self) -> None:
        """Store the coarse cells of all the tiles together, so that a target reads only the tiles near it."""
        if not (self._whole or self._tiles.workspace.store.in_memory):
            self._tiles.workspace.once("summary", self._store_summary)
            self._is_summarised = True

    def _store_summary(self) -> bool:
        self._tiles.workspace.store.put("summary", np.vstack(self._tiles.map("summarise", _coarse_cells)))
        return True

    def _summary(self) -> np.ndarray:
        tiles = self._tiles

        def read() -> np.ndarray:
            if self._is_summarised:
                return tiles.workspace.store.get("summary")
            return np.vstack([_coarse_cells(tiles, tile) for tile in range(len(tiles))])

        return tiles.workspace.cache.get((self._name, "summary"), read, lambda summary: summary.nbytes)

    def _joined(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> LocalVariance:
        return LocalVariance(self._profile, *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _everything(self) -> LocalVariance:
        return self._joined(map(self._observations, range(len(self._tiles))))

    def _crown(self, tile: int) -> CellTree | None:
        def build() -> list[CellTree]:
            cells = build_cells(*self._observations(tile))
            return [] if cells is None else [cells.crown(_SMALLEST_CELL)]

        found = self._tiles.workspace.cache.get(
            (self._name, tile), build, lambda found: sum(array.nbytes for cells in found for array in cells)
        )
        return found[0] if found else None

    def _around(self, targets: np.ndarray, most: float) -> LocalVariance | None:
        """The data as these targets see it; None if that takes more than ``most`` raw points."""
        tiles, tree = self._tiles, KDTree(targets[:, POSITION], balanced_tree=False)
        diagonals = np.linalg.norm(np.diff(tiles.boxes[:, :, POSITION], axis=1)[:, 0], axis=1)
        is_far = tiles.gaps(bounds(targets)) > diagonals / 2
        crowns = {tile: cells for tile in np.flatnonzero(~is_far).tolist() if (cells := self._crown(tile))}
        seen = {tile: cells.seen_from(tree) for tile, cells in crowns.items()}
        if sum(len(rows) for _, rows in seen.values()) > most:
            return None
        parts = [(targets[:0], np.zeros(0))]
        if is_far.any():
            far = (summary := self._summary())[is_far[summary[:, -1].astype(int)]]
            parts.append((far[:, :-2], far[:, -2]))
        for tile, (nodes, rows) in seen.items():
            parts.append(crowns[tile].pseudo_observations(nodes))
            if len(rows):
                sites, noise = self._observations(tile)
                parts.append((sites[rows], noise[rows]))
        return self._joined(parts)

    def _in_groups(self, targets: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Each group pays for a tree and a sample, so targets are parted by their ``nearest`` tile only for memory."""
        homes = np.unique(nearest)
        if len(homes) <= _MOST_TILES and (local := self._around(targets, self._most if len(homes) > 1 else math.inf)):
            return local(targets)
        # Tiles with neighbouring numbers are neighbours in space.
        variance, is_first = np.empty(len(targets)), nearest < homes[len(homes) // 2]
        for half in (is_first, ~is_first):
            variance[half] = self._in_groups(targets[half], nearest[half])
        return variance

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        tiles = self._tiles
        if self._whole:
            size = _BYTES_PER_POINT * tiles.count
            return tiles.workspace.cache.get((self._name, "whole"), self._everything, lambda _: size)(sites)
        nearest, least = np.zeros(len(sites), dtype=int), np.full(len(sites), np.inf)
        for tile in range(len(tiles)):
            distance = distance_to_box(sites, tiles.extent(tile))
            nearest[distance < least], least = tile, np.minimum(least, distance)
        return self._in_groups(sites, nearest) if len(sites) else least
