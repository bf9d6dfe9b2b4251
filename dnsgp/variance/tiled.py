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


class TiledVariance:
    """Variances ``(m,)`` at a block of sites, inside one task."""

    def __init__(self, tiles: Tiles, profile: Profile) -> None:
        self._tiles, self._profile, self._name = tiles, profile, unique("variance")
        self._whole = _BYTES_PER_POINT * tiles.count <= min(tiles.workspace.resources.task_bytes, 4e8)

    def _observations(self, tile: int) -> tuple[np.ndarray, np.ndarray]:
        return self._tiles.get("sites", tile), self._tiles.get("noise", tile)[:, 0]

    def _coarse(self, tile: int) -> tuple[np.ndarray, np.ndarray]:
        return self._tiles.workspace.cache.get(
            (self._name, "coarse", tile),
            lambda: summarise(*self._observations(tile), _COARSE_CELLS),
            lambda _: 48 * _COARSE_CELLS,
        )

    def _around(self, centre: int) -> LocalVariance:
        tiles, box = self._tiles, self._tiles.extent(centre)
        diagonal = float(np.linalg.norm(box[1] - box[0]))
        parts = []
        for tile, gap in enumerate(tiles.gaps(box)):
            if self._whole or tile == centre:
                parts.append(self._observations(tile))
            elif gap > diagonal / 2:
                parts.append(self._coarse(tile))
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
