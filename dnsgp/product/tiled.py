"""The kernel matrix times vectors that are split by tile, as a task graph."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dnsgp.engine.graph import Node, add, constant, task
from dnsgp.engine.records import named
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import unique
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.profiles import Profile, void_width
from dnsgp.product.cap import Cap
from dnsgp.product.near_field import NearField, Strip, multiply
from dnsgp.product.pipeline import Pipeline
from dnsgp.product.plan import Plan
from dnsgp.product.planner import automatic_plan
from dnsgp.product.workload import PAIR_BYTES, Workload
from dnsgp.spatial.neighbour_count import NeighbourCount
from dnsgp.spatial.sites import distance_to_box


def machine(resources: Resources, tiles: int, in_memory: bool) -> dict[str, Any]:
    """The entries of a `Workload` that describe the workers, for a forecast and for the fit alike."""
    # Tiles stay with their workers, but for the few that an idle worker takes over.
    keepers = 1 if in_memory else max(0.75 * min(resources.workers, tiles), 1)
    cache = 0.6 * resources.cache_bytes * keepers
    return named(resources, ("task_bytes", "threads")) | {
        "cache_bytes": cache,
        "tiles": tiles,
        "slots": resources.wide_slots,
    }


def workload(
    tiles: Tiles, neighbour_count: NeighbourCount, products: int, columns: int, local: bool = True
) -> Workload:
    """What the planner needs to know about products among the tiled points."""
    return Workload(
        tiles.box,
        tiles.lengths,
        neighbour_count.among(tiles.count),
        products=products,
        columns=columns,
        tile_extent=tiles.largest_extent if local else None,
        sphere=tiles.frame.sphere,
        levels=tiles.levels,
        lattice=tiles.lattice,
        cap=Cap.around(tiles.box, tiles.frame.sphere),
        **machine(tiles.workspace.resources, len(tiles), tiles.workspace.store.in_memory),
    )


def near_field(plan: Plan) -> NearField | None:
    """The tables of a plan's near field, if it has one."""
    near = plan.near
    return None if near is None else NearField(near.part, plan.lengths, near.radius, near.precision)


class _ShortRange:
    """The near field and the local bands, which a tile applies from itself and a halo of its neighbours."""

    def __init__(self, tiles: Tiles, plan: Plan) -> None:
        self._tiles, self._reach, self._name = tiles, plan.short_reach, unique("near")
        self.near = near_field(plan)
        self._pair_bytes = PAIR_BYTES * plan.near.neighbours if plan.near else 0.0
        self._bands = [band for band in plan.bands if band.local]

    def neighbours(self, tile: int) -> list[int]:
        close = self._tiles.gaps(self._tiles.boxes[tile]) <= self._reach
        return [other for other in np.flatnonzero(close).tolist() if other != tile]

    def _halo(self, tile: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and sites of each neighbour that are within reach."""

        def within_reach(other: int) -> tuple[np.ndarray, np.ndarray]:
            sites = self._tiles.kept("sites", other)
            rows = np.flatnonzero(distance_to_box(sites, self._tiles.extent(tile)) <= self._reach)
            return rows, sites[rows]

        return self._tiles.workspace.cache.get(
            (self._name, "halo", tile),
            lambda: [within_reach(other) for other in self.neighbours(tile)],
            lambda halo: sum(rows.nbytes + sites.nbytes for rows, sites in halo),
        )

    def apply(self, tile: int, own: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        halo, cache, key = self._halo(tile), self._tiles.workspace.cache, (self._name, tile)
        vectors = np.concatenate([own, *(vector[rows] for vector, (rows, _) in zip(others, halo, strict=True))])
        strips: Iterable[Strip] | None = cache.find(key)
        if strips is not None and not self._bands:
            return multiply(strips, vectors, len(own))
        targets = self._tiles.kept("sites", tile)
        sources = np.concatenate([targets, *(sites for _, sites in halo)]) if halo else targets
        if strips is None and self.near is not None:
            strips = self.near.strips(targets, sources)
            if cache.has_room(self._pair_bytes * len(own)):
                strips = list(strips)
                cache.offer(key, strips, sum(array.nbytes for strip in strips for array in strip))
        result = multiply(strips or (), vectors, len(own))
        box = self._tiles.extent(tile)
        for band in self._bands:
            close = distance_to_box(sources, box) <= band.reach
            result += band.product(band.surrounding_grid(box), targets, sources[close], vectors[close], ordered=True)
        return result


def total(terms: list[np.ndarray | None]) -> np.ndarray:
    """Of one tile's `Product.terms`."""
    return add([own for own in terms if own is not None])


class IslandProduct:
    """A plan applied to tiles."""

    def __init__(self, tiles: Tiles, plan: Plan) -> None:
        self.tiles, self.plan = tiles, plan
        self._short = _ShortRange(tiles, plan)
        self._pipelines: dict[int, list[Pipeline]] = {}

    @property
    def near(self) -> NearField | None:
        return self._short.near

    def pipelines(self, columns: int) -> list[Pipeline]:
        """One for each band that all tiles share. Raises if a grid cannot be cut to fit."""
        if columns not in self._pipelines:
            pairs = list(zip(self.plan.bands, self.plan.grids, strict=True))
            seconds = [band.seconds(grid, self.tiles.count) for band, grid in pairs]
            self._pipelines[columns] = [
                Pipeline(self.tiles, band, grid, columns, own / sum(seconds))
                for (band, grid), own in zip(pairs, seconds, strict=True)
                if not band.local
            ]
        return self._pipelines[columns]

    def terms(self, vectors: Sequence[Node], columns: int) -> list[list[Node]]:
        """See `Product.terms`."""
        results = [pipeline.product(vectors) for pipeline in self.pipelines(columns)]
        terms = [shares for shares, _ in results]
        cleanups = [cleanup for _, cleanup in results if cleanup is not None]
        if self.plan.short_reach > 0 or not terms:
            node = constant(self._short)
            halos = [[vectors[j] for j in self._short.neighbours(tile)] for tile in range(len(vectors))]
            near = [task("near-field", _ShortRange.apply, node, i, v, halos[i]) for i, v in enumerate(vectors)]
            terms.append([own.beside(i, len(near)) for i, own in enumerate(near)])
        return [[*parts, *cleanups] for parts in zip(*terms, strict=True)]


class Product:
    """The kernel matrix of all the tiles. Each island has its own plan, so that no grid spans a void."""

    def __init__(self, tiles: Tiles, islands: Sequence[IslandProduct]) -> None:
        self.tiles, self.islands, self.budget = tiles, islands, islands[0].plan.budget

    @classmethod
    def planned(cls, tiles: Tiles, profile: Profile, work: Callable[[Tiles], Workload], budget: float) -> "Product":
        """With rows that are within ``budget`` of the exact ones. ``work`` describes an island to the planner."""
        islands = tiles.islands(void_width(profile, tiles.lengths))
        return cls(tiles, [IslandProduct(own, automatic_plan(profile, work(own), budget)) for own in islands])

    def __call__(self, vectors: Sequence[Node], columns: int) -> list[Node]:
        """K times the ``(size, columns)`` arrays of each tile, split in the same way."""
        return [task("reduce", total, own) if len(own) > 1 else own[0] for own in self.terms(vectors, columns)]

    def terms(self, vectors: Sequence[Node], columns: int) -> list[list[Node]]:
        """For each tile, what adds up to that. Tasks that only clear the store give None."""
        parts = (own.terms(vectors[own.tiles.first :][: len(own.tiles)], columns) for own in self.islands)
        return list(itertools.chain.from_iterable(parts))
