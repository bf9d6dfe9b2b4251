"""Posterior variances from tiled data: raw points near the targets, and summaries of the tiles beyond."""

import numpy as np

from dnsgp.engine.store import unique
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import distance_to_box
from dnsgp.variance.cell_tree import summarise
from dnsgp.variance.local import LocalVariance

_BYTES_PER_POINT = 400
# Cells that stand for a neighbouring tile and for a distant one.
_FINE_CELLS, _COARSE_CELLS = 16_384, 512
# Raw points are kept this far around a tile, as a share of its diagonal.
_MARGIN = 0.05


def _coarse_cells(tiles: Tiles, tile: int) -> np.ndarray:
    """Rows of a site, its noise variance and the tile's number."""
    sites, noise = summarise(tiles.get("sites", tile), tiles.get("noise", tile)[:, 0], _COARSE_CELLS)
    return np.column_stack([sites, noise, np.full(len(sites), tile)])


class TiledVariance:
    """Variances ``(m,)`` at a block of sites, inside one task."""

    def __init__(self, tiles: Tiles, profile: Profile) -> None:
        self._tiles, self._profile, self._name = tiles, profile, unique("variance")
        self._is_summarised = False
        self._whole = _BYTES_PER_POINT * tiles.count <= min(tiles.workspace.resources.task_bytes, 4e8)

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

    def _around(self, centre: int) -> LocalVariance:
        tiles, box = self._tiles, self._tiles.extent(centre)
        diagonal = float(np.linalg.norm(box[1] - box[0]))
        parts, is_far = [], (tiles.gaps(box) > diagonal / 2) & (not self._whole)
        if is_far.any():
            far = (summary := self._summary())[is_far[summary[:, -1].astype(int)]]
            parts.append((far[:, :-2], far[:, -2]))
        for tile in np.flatnonzero(~is_far).tolist():
            if self._whole or tile == centre:
                parts.append(self._observations(tile))
            else:
                sites, noise = self._observations(tile)
                close = distance_to_box(sites, box) <= _MARGIN * diagonal
                parts += [(sites[close], noise[close]), summarise(sites[~close], noise[~close], _FINE_CELLS)]
        sites, noise = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return LocalVariance(self._profile, sites, noise)

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        tiles, nearest, least = self._tiles, np.zeros(len(sites), dtype=int), np.full(len(sites), np.inf)
        for tile in range(0 if self._whole else len(tiles)):
            distance = distance_to_box(sites, tiles.extent(tile))
            nearest[distance < least], least = tile, np.minimum(least, distance)
        variance = np.empty(len(sites))
        for tile in np.unique(nearest).tolist():
            size = _BYTES_PER_POINT * (tiles.count if self._whole else 2 * tiles.sizes[tile])
            local = tiles.workspace.cache.find((self._name, tile)) or self._around(tile)
            tiles.workspace.cache.offer((self._name, tile), local, size)
            variance[nearest == tile] = local(sites[nearest == tile])
        return variance
