"""The Vecchia factor across tiles: each tile's rows reach into a halo of its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnsgp.inputs.scan import mix
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import AMPLITUDE, distance_to_box
from dnsgp.vecchia.sparse import Factor, build_factor, whiten, whiten_transposed


class _Built(NamedTuple):
    """A tile's halo sizes by neighbour, and its sums of −2 log Uᵢᵢ, Uᵢᵢ² and (a Uᵢᵢ)²."""

    halos: list[int]
    log_determinant: float
    precision: float
    contrast: float


def adjacent_tiles(tiles: Tiles, tile: int) -> list[int]:
    """The tiles that touch this one or, across a void, the nearest few."""
    gaps = tiles.gaps(tiles.extent(tile))
    gaps[tile] = np.inf
    nearest = np.argsort(gaps, kind="stable")[: min(len(tiles) - 1, 3**tiles.dim + 3)]
    touching = gaps[nearest] <= 0.1 * np.linalg.norm(np.diff(tiles.extent(tile), axis=0))
    return sorted(nearest[touching | (np.arange(len(nearest)) < 2 * tiles.dim)].tolist())


def _rank(tiles: Tiles, tile: int) -> np.ndarray:
    """A shuffled order in [0, 1), which runs from coarse to fine and is the same on every worker."""
    return mix(tiles.get("index", tile)[:, 0].astype(np.uint64) + np.uint64(1)) / 2.0**64


def _halo_rows(tiles: Tiles, tile: int, sites: np.ndarray, rank: np.ndarray, count: int) -> np.ndarray:
    """The ``sites`` that this tile may condition on: the earlier they are, the farther away they can be."""
    box = tiles.extent(tile)
    distance, earlier_in_reach = distance_to_box(sites, box), rank * tiles.sizes[tile]
    for extent in box[1] - box[0]:
        earlier_in_reach *= np.minimum(2 * distance / extent, 1) if extent else 1
    rows = np.flatnonzero(earlier_in_reach < 2 * count)
    return np.sort(rows[np.argsort(earlier_in_reach[rows])[: 2000 + tiles.sizes[tile] // 8]])


def _factorise(tiles: Tiles, tile: int, profile: Profile, count: int) -> _Built:
    parts = [(tiles.get("sites", tile), tiles.get("noise", tile)[:, 0], _rank(tiles, tile))]
    links = [np.zeros(0, dtype=np.intp)]
    for other in adjacent_tiles(tiles, tile):
        sites, rank = tiles.get("sites", other), _rank(tiles, other)
        links.append(rows := _halo_rows(tiles, tile, sites, rank, count))
        parts.append((sites[rows], tiles.get("noise", other)[rows, 0], rank[rows]))
    sites, noise, rank = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    factor = build_factor(profile, sites, noise, rank, tiles.sizes[tile], count)
    tiles.put("factor-columns", tile, factor.columns)
    tiles.put("factor-values", tile, factor.values)
    tiles.put("factor-links", tile, np.concatenate(links))
    diagonal = factor.values[:, 0].astype(float)
    scaled = diagonal * sites[: len(diagonal), AMPLITUDE]
    sums = -2 * np.log(diagonal).sum(), diagonal @ diagonal, scaled @ scaled
    return _Built([len(rows) for rows in links[1:]], *map(float, sums))


class Preconditioner:
    """U with UᵀU ≈ (K + D)⁻¹, built now and kept in the workspace. Methods act on one tile, inside a task.

    Each row conditions on ``count`` earlier points.

    Attributes
    ----------
    neighbours, followers : list of list of int
        For each tile, the tiles that its rows reach into, and those whose rows reach into it.
    log_determinant : float
        Of (UᵀU)⁻¹.
    innovation_std : float
        The typical standard deviation of an observation given its neighbours: the effective noise.
    contrast : float
        The mean square of the amplitude over that standard deviation.
    """

    def __init__(self, tiles: Tiles, profile: Profile, count: int) -> None:
        self.tiles = tiles
        saved = tiles.workspace.once("factor", lambda: tiles.map("factor", _factorise, profile=profile, count=count))
        built = [_Built(*entry) for entry in saved]
        self.neighbours = [adjacent_tiles(tiles, tile) for tile in range(len(tiles))]
        self.followers: list[list[int]] = [[] for _ in range(len(tiles))]
        self._spans: dict[tuple[int, int], slice] = {}
        for tile, entry in enumerate(built):
            ends = np.cumsum([0, *entry.halos]).tolist()
            for other, start, stop in zip(self.neighbours[tile], ends, ends[1:], strict=False):
                self.followers[other].append(tile)
                self._spans[tile, other] = slice(start, stop)
        self.log_determinant = sum(entry.log_determinant for entry in built)
        self.innovation_std = (tiles.count / sum(entry.precision for entry in built)) ** 0.5
        self.contrast = sum(entry.contrast for entry in built) / tiles.count

    def factor(self, tile: int) -> Factor:
        return Factor(self.tiles.kept("factor-columns", tile), self.tiles.kept("factor-values", tile))

    def _links(self, tile: int, other: int) -> np.ndarray:
        return self.tiles.kept("factor-links", tile)[self._spans[tile, other]]

    def whiten(self, tile: int, factor: Factor, own: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
        """This tile's rows of U v, given v on the tile and on its `neighbours`."""
        halo = [v[self._links(tile, other)] for other, v in zip(self.neighbours[tile], others, strict=True)]
        return whiten(factor, np.concatenate([own, *halo]))

    def spread(self, tile: int, factor: Factor, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """This tile's terms of Uᵀ t: those on the tile, and those that spill onto its neighbours."""
        size = len(whitened)
        terms = whiten_transposed(factor, whitened, size + len(self.tiles.kept("factor-links", tile)))
        return terms[:size], terms[size:].copy()

    def collect(self, tile: int, own: np.ndarray, spills: Sequence[np.ndarray]) -> np.ndarray:
        """Uᵀ t on this tile, from its own terms and the spills of its `followers`."""
        total = own.copy()
        for other, spill in zip(self.followers[tile], spills, strict=True):
            total[self._links(other, tile)] += spill[self._spans[other, tile]]
        return total
