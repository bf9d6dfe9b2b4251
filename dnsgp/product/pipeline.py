"""One band across tiles: type 1 for each group of tiles, a tree sum, a contraction for each slab, type 2."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.utils import format_bytes

from dnsgp import costs
from dnsgp.engine.graph import Node, constant, task, tree_reduce
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import unique
from dnsgp.errors import TooLargeError
from dnsgp.inputs.tiles import Tiles
from dnsgp.product import transform_cost as cost
from dnsgp.product.band import Band
from dnsgp.product.grid import Grid, Slab
from dnsgp.product.transform import Transform

# FINUFFT's fine grid is at least twice its kernel's width, however thin the slab.
_THINNEST_FINE_GRID = 24
_MOST_SLABS = 20_000
# Adding such small grids in pairs would cost the scheduler more than the workers (benchmarks/replay.py).
_SMALL_GRID_BYTES = 4e6


class TaskLayout(NamedTuple):
    """How a band's work is cut into tasks, and whether its grid passes through Zarr."""

    slabs: list[Slab]
    groups: list[list[int]]
    stored: bool


def choose_layout(
    band: Band, grid: Grid, columns: int, sizes: Sequence[int], resources: Resources, share: float
) -> TaskLayout:
    """As few slabs and groups as fit: each extra slab repeats the spreading, and each extra group the FFT.

    The band has a ``share`` of the work of its product, and is cut further to keep that share of the workers busy.
    """
    if band.is_whole:
        return TaskLayout([grid.whole], [list(range(len(sizes)))], False)
    lanes, precision = columns * band.lanes, float(band.precision[0])
    plane_bytes = grid.plane_size * float(cost.bytes_per_frequency(lanes, precision, grid.dim))
    planes = int(resources.task_bytes // plane_bytes)
    least = max(plane_bytes, 16 * _THINNEST_FINE_GRID * grid.plane_size * 1.25 ** (grid.dim - 1))
    if least > resources.task_bytes or grid.whole.stop > planes * _MOST_SLABS:
        needed = max(least, plane_bytes * grid.whole.stop / _MOST_SLABS)
        raise TooLargeError(
            f"A grid of {' × '.join(map(str, grid.full_shape))} frequencies with {lanes} channel(s) needs at least "
            f"{format_bytes(int(needed))} in each task, but a memory_limit of "
            f"{format_bytes(int(resources.memory))} leaves {format_bytes(int(resources.task_bytes))}. "
            "Raise memory_limit, use fewer threads a worker, or ask for fewer modes or a looser tol."
        )
    points = sum(sizes)
    points_bytes = Transform.bytes_held(points, columns * band.basis.channels)
    # A task holds a slab and a group of points at once. If both are large, each has half of its memory.
    slab_room = resources.task_bytes - min(points_bytes, resources.task_bytes / 2)
    slabs = math.ceil(grid.whole.stop / max(slab_room // plane_bytes, 1))
    points_room = resources.task_bytes - min(plane_bytes * grid.whole.stop / slabs, slab_room)
    transform = cost.fft_seconds(2 * grid.size / slabs) * band.lanes / band.basis.channels
    spreading = points * cost.spreading_seconds(precision, grid.dim)
    fewest = math.ceil(points_bytes / max(points_room, 1))
    groups = int(np.clip(spreading / (2 * transform), min(fewest, len(sizes)), len(sizes)))
    if columns * band.basis.channels * spreading > 20 * costs.GRAPH and resources.wide_slots > 1:
        # On a wide cluster, an FFT repeated by a worker that would stand idle costs nothing.
        groups = max(groups, min(len(sizes), round(share * resources.slots), math.ceil(4 * spreading / transform)))
    if columns * band.basis.channels * transform > 2 * costs.GRAPH:
        slabs = max(slabs, math.ceil(round(share * resources.slots) / groups))
    stored = 16 * lanes * grid.size > 0.2 * resources.usable
    return TaskLayout(grid.slabs(slabs), [g.tolist() for g in np.array_split(np.arange(len(sizes)), groups)], stored)


class Pipeline:
    """The tasks of one band on one grid, for vectors that are split by tile."""

    def __init__(
        self, tiles: Tiles, band: Band, grid: Grid, columns: int, share: float = 1.0, lasting: bool = False
    ) -> None:
        self.tiles, self.band, self.grid = tiles, band, grid
        self.layout = choose_layout(band, grid, columns, tiles.sizes, tiles.workspace.resources, share)
        # A grid that outlasts its graph stays with the tiles, and out of the client's memory.
        stored = self.layout.stored or (lasting and not tiles.workspace.store.in_memory)
        self.disk = tiles.workspace.disk() if stored else None
        self._lasting, self._fan = lasting, 8 if 16 * columns * band.lanes * grid.size < _SMALL_GRID_BYTES else 2
        self._name = unique("transform")

    def _transform(self, group: int, slab: int) -> Transform:
        members = self.layout.groups[group]

        def make() -> Transform:
            sites = np.concatenate([self.tiles.kept("sites", tile) for tile in members])
            return self.band.transform(self.grid, self.layout.slabs[slab], sites, ordered=True)

        if self._lasting:
            return make()
        size = self.band.bytes_held(sum(self.tiles.sizes[tile] for tile in members))
        return self.tiles.workspace.cache.get((self._name, group, slab), make, lambda _: size, self.band.is_whole)

    def _type1(self, vectors: list[np.ndarray], _gate: object, group: int, slab: int) -> np.ndarray:
        return self._transform(group, slab).spread(np.concatenate(vectors))

    def _contract(self, spread: np.ndarray, slab: int, key: str) -> np.ndarray | str:
        coefficients = self.band.contract(self.grid, self.layout.slabs[slab], spread)
        if self.disk is None:
            return coefficients
        self.disk.put(key, coefficients)
        return key

    def load(self, coefficients: np.ndarray | str) -> np.ndarray:
        """A slab, from what its contraction returned."""
        return self.disk.get(coefficients) if self.disk and isinstance(coefficients, str) else np.asarray(coefficients)

    def _type2(self, coefficients: np.ndarray | str, group: int, slab: int) -> np.ndarray:
        return self._transform(group, slab).gather(self.load(coefficients))

    def _delete(self, _done: list[None], keys: list[str]) -> None:
        if self.disk is not None:
            self.disk.delete(*keys)

    def _placed(self, node: Node, group: int, slab: int) -> Node:
        """Both transforms of a group and a slab use one cached plan. Stored grids are left to flow freely."""
        slabs = len(self.layout.slabs)
        return node if self.layout.stored else node.beside(group * slabs + slab, len(self.layout.groups) * slabs)

    def coefficients(self, vectors: Sequence[Node], name: str, node: Node | None = None) -> list[Node]:
        """For each slab, the contracted grid or its key in Zarr, which starts with ``name``."""
        node = constant(self) if node is None else node
        window = math.ceil(self.tiles.workspace.resources.slots / len(self.layout.groups))
        done: list[Node] = []
        for slab in range(len(self.layout.slabs)):
            # Waiting for an earlier slab to reach the store bounds the partial grids in memory.
            gate = done[slab - window] if self.layout.stored and slab >= window else None
            partial = [
                self._placed(
                    task("type1", Pipeline._type1, node, [vectors[i] for i in members], gate, group, slab), group, slab
                )
                for group, members in enumerate(self.layout.groups)
            ]
            summed = tree_reduce(partial, fan=self._fan)
            done.append(task("contract", Pipeline._contract, node, summed, slab, key=f"{name}.{slab}"))
        return done

    def product(self, vectors: Sequence[Node]) -> tuple[list[Node], Node | None]:
        """The band times ``vectors`` for each tile, and a task that must run to clear the store, if any."""
        node, name = constant(self), unique("grid")
        slabs = self.coefficients(vectors, name, node)
        shares, sums = [], []
        for group, members in enumerate(self.layout.groups):
            parts = [task("type2", Pipeline._type2, node, c, group, i) for i, c in enumerate(slabs)]
            sums.append(tree_reduce([self._placed(part, group, i) for i, part in enumerate(parts)], fan=4))
            ends = np.cumsum([0] + [self.tiles.sizes[tile] for tile in members]).tolist()
            spans = itertools.pairwise(ends)
            shares += [task("type2", _rows, sums[-1], *span) for span in spans] if len(members) > 1 else sums[-1:]
        if self.disk is None:
            return shares, None
        finished = [task("clean", _rows, total, 0, 0) for total in sums]
        return shares, task("clean", Pipeline._delete, node, finished, keys=[f"{name}.{i}" for i in range(len(slabs))])


def _rows(array: np.ndarray, start: int, stop: int) -> np.ndarray:
    return array[start:stop].copy()
