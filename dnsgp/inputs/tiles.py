"""Points in compact spatial tiles, kept in the workspace."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnsgp.engine.graph import constant, task
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import MemoryStore, Store
from dnsgp.engine.workspace import Workspace
from dnsgp.kernels.geometry import Frame
from dnsgp.kernels.lattice import Lattice, distinct_coordinates
from dnsgp.spatial.sites import LENGTH, POSITION, bounds, union, without_padding
from dnsgp.spatial.tree import build_tree

# A leaf's number, or (axis, threshold, below, above).
Splits = Any

# The peak of the hungriest task, which builds the preconditioner, for each point of its tile.
BYTES_PER_POINT = 900
# Points in a tile: the fewest when memory is short, the fewest that are worth a task of their own, and the most.
SMALLEST_TILE, _USEFUL_TILE, _LARGEST_TILE = 500, 8_000, 400_000
_POINTS_PER_LEVEL, _MOST_LEVELS, _PILOT = 20, 20_000, 100_000
# A gap is worth a cut if it spans this share of its axis, down to this many cuts deep. Each island takes a plan.
_VOID_SHARE, _VOID_DEPTH = 0.3, 6


def distinct_levels(last: np.ndarray, count: int) -> np.ndarray | None:
    """The distinct values among some of ``count`` points' ``last`` coordinates, if those lie on few enough."""
    levels = np.unique(last)
    return levels if len(levels) <= min(count / _POINTS_PER_LEVEL, max(len(last) / 4, 1), _MOST_LEVELS) else None


def _tile_levels(tiles: "Tiles", tile: int) -> np.ndarray:
    return np.unique(tiles.kept("sites", tile)[:, tiles.dim - 1])[: _MOST_LEVELS + 1]


def _tile_coordinates(tiles: "Tiles", tile: int) -> list[np.ndarray] | None:
    return distinct_coordinates(tiles.kept("sites", tile), tiles.frame)


def tile_count(points: int, resources: Resources, resident: bool = False) -> int:
    """Enough tiles for memory, and a whole number for each task slot where the data allows.

    Every tile repeats the FFTs, so ``resident`` tiles, which are never stored or sent, are as few as possible.
    """
    largest = max(SMALLEST_TILE, min(math.inf if resident else _LARGEST_TILE, resources.task_bytes / BYTES_PER_POINT))
    rounds = math.ceil(points / largest / resources.slots)
    return max(math.ceil(points / largest), min(rounds * resources.slots, points // _USEFUL_TILE))


def part_count(splits: Splits) -> int:
    """One more than the highest number of a part."""
    return splits + 1 if isinstance(splits, int) else part_count(splits[3])


def _void_plane(pilot: np.ndarray, box: np.ndarray, void: float) -> tuple[int, float] | None:
    """The axis and the middle of the widest void between the ``pilot`` points, or beside them within ``box``."""
    if not len(pilot):
        return None
    edges = np.sort(np.vstack([pilot, box]), axis=0)
    gaps = np.diff(edges, axis=0)
    gaps[(gaps < 2 * void) | (gaps < _VOID_SHARE * np.ptp(edges, axis=0))] = 0
    row, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    return (int(axis), float(edges[row : row + 2, axis].mean())) if gaps.any() else None


def choose_splits(
    pilot: np.ndarray, count: int, first: int = 0, void: float = math.inf, box: Any = None, depth: int = _VOID_DEPTH
) -> Splits:
    """Planes that cut the ``pilot`` points into ``count`` equal parts, numbered from ``first``.

    Gaps wider than ``void`` are cut first, which may add parts. The ``box`` of all points shows strays that the pilot
    missed.
    """
    if depth and math.isfinite(void) and (plane := _void_plane(pilot, box, void)):
        (axis, threshold), sides = plane, list[Splits]()
        for side, own in enumerate([pilot[pilot[:, axis] <= threshold], pilot[pilot[:, axis] > threshold]]):
            half, parts = np.array(box), max(math.ceil(count * len(own) / len(pilot) - 0.1), 1)
            half[1 - side, axis] = bounds(own)[1 - side, axis]
            sides.append(choose_splits(own, parts, first, void, half, depth - 1))
            first = part_count(sides[-1])
        return axis, threshold, *sides
    if count == 1 or len(pilot) < 2:
        return first
    axis, lower = int(np.ptp(pilot, axis=0).argmax()), count // 2
    threshold = float(np.quantile(pilot[:, axis], lower / count))
    below = pilot[:, axis] <= threshold
    return (
        axis,
        threshold,
        choose_splits(pilot[below], lower, first),
        choose_splits(pilot[~below], count - lower, first + lower),
    )


def partition(sites: np.ndarray, splits: Splits, rows: np.ndarray | None = None) -> dict[int, np.ndarray]:
    """The rows of ``sites`` in each part that has any."""
    rows = np.arange(len(sites)) if rows is None else rows
    if isinstance(splits, int) or not len(rows):
        return {splits: rows} if len(rows) else {}
    axis, threshold, lower, upper = splits
    below = sites[rows, axis] <= threshold
    return partition(sites, lower, rows[below]) | partition(sites, upper, rows[~below])


@dataclass(frozen=True, eq=False)
class Tiles:
    """Arrays with a row per point, by tile. Every tile has ``"sites"``, in a spatial order.

    Attributes
    ----------
    sizes : tuple of int
    boxes : ndarray of shape (tiles, 2, d + 2)
        The bounds of each tile's sites.
    first : int
        The number under which the first is stored, if these are an island among others.
    """

    workspace: Workspace
    frame: Frame
    sizes: tuple[int, ...]
    boxes: np.ndarray
    first: int = 0

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def dim(self) -> int:
        return self.frame.dim

    @property
    def count(self) -> int:
        return sum(self.sizes)

    @property
    def box(self) -> np.ndarray:
        """The bounds ``(2, d)`` of all positions."""
        return union(self.boxes)[:, : self.dim]

    @property
    def lengths(self) -> tuple[float, float]:
        return float(self.boxes[:, 0, LENGTH].min()), float(self.boxes[:, 1, LENGTH].max())

    @functools.cached_property
    def levels(self) -> np.ndarray | None:
        """The times or depths, if the third of the user's coordinates takes only a few."""
        if not self.frame.has_third_axis:
            return None
        levels = np.unique(np.concatenate(self.map("levels", _tile_levels)))
        return levels if len(levels) <= min(self.count / _POINTS_PER_LEVEL, _MOST_LEVELS) else None

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """The lattice that all the points lie on, if any."""
        return Lattice.through(self.map("lattice", _tile_coordinates), self.frame, self.count)

    @property
    def largest_extent(self) -> np.ndarray:
        return (self.boxes[:, 1] - self.boxes[:, 0]).max(axis=0)[: self.dim]

    def extent(self, tile: int) -> np.ndarray:
        """The bounds ``(2, d)`` of one tile's positions."""
        return self.boxes[tile, :, : self.dim]

    def get(self, name: str, tile: int) -> np.ndarray:
        array = self.workspace.store.get(f"{name}.{self.first + tile}")
        return without_padding(array, self.dim, 1 + (name == "sites")) if name in ("sites", "cell") else array

    def kept(self, name: str, tile: int) -> np.ndarray:
        """As `get`, for an array that never changes and is read again and again."""
        if self.workspace.store.in_memory:
            return self.get(name, tile)
        key = name, self.first + tile
        return self.workspace.cache.get(key, lambda: self.get(name, tile), lambda array: array.nbytes)

    def put(self, name: str, tile: int, array: np.ndarray) -> None:
        self.workspace.store.put(f"{name}.{self.first + tile}", array)

    def islands(self, void: float) -> list["Tiles"]:
        """Runs of tiles that lie more than ``void`` from all the others. No covariance links two of them."""
        last_near = [np.flatnonzero(self.gaps(box) <= void)[-1] for box in self.boxes]
        stops = (np.flatnonzero(np.maximum.accumulate(last_near) == np.arange(len(self))) + 1).tolist()
        if len(stops) == 1:
            return [self]
        spans = itertools.pairwise([0, *stops])
        return [replace(self, sizes=self.sizes[a:b], boxes=self.boxes[a:b], first=self.first + a) for a, b in spans]

    def gaps(self, box: np.ndarray) -> np.ndarray:
        """The distance from each tile to ``box``, whose first columns are its position."""
        low, high = self.boxes[:, 0, : self.dim], self.boxes[:, 1, : self.dim]
        apart = np.maximum(np.maximum(low - box[1, : self.dim], box[0, : self.dim] - high), 0)
        return np.linalg.norm(apart, axis=1)

    def map(self, stage: str, function: Callable[..., Any], **fixed: Any) -> list[Any]:
        """``function(tiles, tile, **fixed)`` for every tile."""
        shared = constant(self)
        tasks = [task(stage, function, shared, tile, **fixed).beside(tile, len(self)) for tile in range(len(self))]
        return self.workspace.compute(tasks, stage, watch=tasks)


def put_tile(store: Store, tile: int, arrays: dict[str, np.ndarray]) -> tuple[int, list[list[float]]]:
    """Store a tile's ``arrays`` in a spatial order; return its size and its box."""
    order = build_tree(arrays["sites"][:, POSITION]).order
    for name, array in arrays.items():
        store.put(f"{name}.{tile}", array.take(order, axis=0))
    return len(order), bounds(arrays["sites"]).tolist()


def local_tiles(
    arrays: dict[str, np.ndarray], frame: Frame, resources: Resources, count: int = 1, void: float = math.inf
) -> Tiles:
    """Points that this process holds already, as about ``count`` tiles in its memory. See `choose_splits`."""
    store, position = MemoryStore(), arrays["sites"][:, POSITION]
    pilot = (
        position[np.random.default_rng(0).integers(len(position), size=_PILOT)] if len(position) > _PILOT else position
    )
    parts = partition(position, choose_splits(pilot, count, void=void, box=bounds(position))).values()
    made = [
        put_tile(store, i, {name: a.take(rows, axis=0) for name, a in arrays.items()}) for i, rows in enumerate(parts)
    ]
    sizes, boxes = zip(*made, strict=True)
    return Tiles(Workspace(store, resources), frame, sizes, np.array(boxes))
