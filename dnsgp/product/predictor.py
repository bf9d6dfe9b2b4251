"""The dual predictor μ(x) = Σᵢ k(x, xᵢ) αᵢ, with the weights α in tiles, evaluated anywhere by a fast product."""

import dataclasses
import math
import weakref

import numpy as np

from dnsgp import costs
from dnsgp.engine.graph import add
from dnsgp.engine.runtime import synchronous
from dnsgp.engine.store import unique
from dnsgp.inputs.tiles import Tiles, distinct_levels
from dnsgp.kernels.covariance import direct_product
from dnsgp.kernels.lattice import Lattice, distinct_coordinates
from dnsgp.kernels.profiles import Profile, reach, void_width
from dnsgp.product.cap import Cap
from dnsgp.product.exact_rows import stored
from dnsgp.product.near_field import NearField, multiply
from dnsgp.product.pipeline import Pipeline
from dnsgp.product.plan import Plan
from dnsgp.product.planner import automatic_plan, outline
from dnsgp.product.tiled import Product, near_field, workload
from dnsgp.product.workload import Workload
from dnsgp.spatial.neighbour_count import NeighbourCount
from dnsgp.spatial.sites import LENGTH, POSITION, bounds, distance_to_box, union

# The prepared grids serve targets this far outside the data, as a share of its extent.
_MARGIN = 0.3


class _Field:
    """A plan with its contracted grids, which are right within ``margin`` of the data's box."""

    def __init__(
        self, tiles: Tiles, name: str, columns: int, plan: Plan, near: NearField | None, margin: float = math.inf
    ) -> None:
        self.tiles, self.name, self.plan, self._near = tiles, name, plan, near
        shared = [band for band in plan.bands if not band.local]
        self.margin = margin if any(margin < band.reach < math.inf for band in shared) else math.inf
        self._pipelines = [
            Pipeline(tiles, band, band.surrounding_grid(tiles.box, margin), columns, 1 / len(shared), lasting=True)
            for band in shared
        ]
        vectors = stored(tiles, name)
        graphs = [pipeline.coefficients(vectors, unique(f"{name}-grid")) for pipeline in self._pipelines]
        slabs = [slab for graph in graphs for slab in graph]
        done = iter(tiles.workspace.compute(slabs, "mean", watch=slabs))
        self._slabs = [[next(done) for _ in graph] for graph in graphs]

    def stored_keys(self) -> list[str]:
        return [slab for slabs in self._slabs for slab in slabs if isinstance(slab, str)]

    def __call__(self, sites: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        tiles, out = self.tiles, np.zeros((len(sites), mixing.shape[1]))
        outside = distance_to_box(sites, tiles.box)
        for pipeline, slabs in zip(self._pipelines, self._slabs, strict=True):
            rows = np.flatnonzero(outside <= pipeline.band.reach)
            for slab, held in zip(pipeline.layout.slabs, slabs, strict=True) if len(rows) else ():
                mixed = np.tensordot(mixing.T, pipeline.load(held), 1)
                out[rows] += pipeline.band.transform(pipeline.grid, slab, sites[rows]).gather(mixed)
        short = self.plan.short_reach
        for tile in np.flatnonzero(tiles.gaps(bounds(sites)) <= short).tolist() if short else ():
            box = tiles.extent(tile)
            distance = distance_to_box(sites, box)
            if distance.min() > short:
                continue
            sources, weights = tiles.kept("sites", tile), tiles.get(self.name, tile) @ mixing
            for band in self.plan.bands:
                if band.local and len(rows := np.flatnonzero(distance <= band.reach)):
                    out[rows] += band.product(band.surrounding_grid(box), sites[rows], sources, weights)
            if self._near and len(rows := np.flatnonzero(distance <= self._near.radius)):
                close = distance_to_box(sources, bounds(sites[rows, POSITION])) <= self._near.radius
                if close.any():
                    out[rows] += multiply(self._near.strips(sites[rows], sources[close]), weights[close], len(rows))
        return out


@dataclasses.dataclass(eq=False)
class _IslandPredictor:
    """One island's share of a `DualPredictor`.

    Targets that the prepared plan does not suit, because there is none, their length scale is outside
    its range, they lie far outside the data, or they far outnumber the data, get a direct sum or a plan
    of their own.
    """

    tiles: Tiles
    profile: Profile
    neighbour_count: NeighbourCount
    name: str
    columns: int
    budget: float
    _field: _Field | None = None

    def prepare(self, plan: Plan | None = None, near: NearField | None = None) -> None:
        """Make the grids once for all blocks of targets, by ``plan`` and its near field if given."""
        if plan is None:
            plan = automatic_plan(self.profile, self._workload(self.tiles.lengths, self.tiles.count), self.budget)
            near = near_field(plan)
        margin = _MARGIN * np.ptp(self.tiles.box, axis=0).max()
        self._field = _Field(self.tiles, self.name, self.columns, plan, near, margin)

    def remove_with_owner(self) -> None:
        """Delete the weights and grids from the store when this object, in this process, is gone."""
        workspace, numbers = self.tiles.workspace, self.tiles.first + np.arange(len(self.tiles))
        weakref.finalize(self, workspace.store.delete, *(f"{self.name}.{i}" for i in numbers)).atexit = False
        if self._field and (keys := self._field.stored_keys()):
            weakref.finalize(self, workspace.disk().delete, *keys).atexit = False

    def _workload(self, lengths: tuple[float, float], targets: int) -> Workload:
        return dataclasses.replace(
            workload(self.tiles, self.neighbour_count, 1, self.columns), lengths=lengths, targets=targets
        )

    def __call__(self, sites: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Values ``(m, j)`` of the ``j`` combinations of columns in ``mixing`` ``(columns, j)``."""
        out, (shortest, longest) = np.zeros((len(sites), mixing.shape[1])), self.tiles.lengths
        length, field = sites[:, LENGTH], self._field
        outside = distance_to_box(sites, self.tiles.box)
        pending = outside < self._reach() * np.sqrt((length**2 + longest**2) / 2)
        neighbours = field.plan.near.neighbours if field and field.plan.near else 0
        outnumbered = len(sites) > 4 * self.tiles.count and len(sites) * neighbours * costs.KERNEL_ENTRY > costs.PLAN
        if field and not outnumbered and len(sites) * self.tiles.count * costs.KERNEL_ENTRY > 2 * costs.GRAPH:
            covered = pending & (outside <= field.margin) & (length >= shortest) & (length <= longest)
            for band in field.plan.bands:
                covered &= band.suits(sites)
            if covered.any():
                out[covered] = field(sites[covered], mixing)
            pending &= ~covered
        if pending.any():
            out[pending] = self._unprepared(sites[pending], mixing)
        return out

    def _reach(self) -> float:
        return reach(self.profile, 0.1 * self.budget / self.tiles.count)

    def _unprepared(self, sites: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        tiles, direct = self.tiles, len(sites) * self.tiles.count * costs.KERNEL_ENTRY
        if direct > costs.PLAN:
            lengths = (
                min(tiles.lengths[0], sites[:, LENGTH].min()),
                max(tiles.lengths[1], sites[:, LENGTH].max()),
            )
            work = self._workload(lengths, len(sites))
            if work.levels is not None:
                # Targets between the levels get levels of their own, if they are on few.
                own = distinct_levels(sites[:, tiles.dim - 1], len(sites) + tiles.count)
                work = dataclasses.replace(work, levels=None if own is None else np.union1d(work.levels, own))
            if work.lattice is not None:
                parts = [[axis.values for axis in work.lattice.axes], distinct_coordinates(sites, tiles.frame)]
                wider = Lattice.through(parts, tiles.frame, tiles.count + len(sites))
                work = dataclasses.replace(work, lattice=wider and wider.allowing(work.lattice))
            if work.cap is not None:
                work = dataclasses.replace(
                    work, cap=Cap.around(union([tiles.box, bounds(sites[:, POSITION])]), work.sphere)
                )
            if outline(self.profile, work, self.budget).seconds + costs.PLAN < direct:
                plan = automatic_plan(self.profile, work, self.budget)
                with synchronous():
                    field = _Field(tiles, self.name, self.columns, plan, near_field(plan))
                try:
                    return field(sites, mixing)
                finally:
                    if keys := field.stored_keys():
                        tiles.workspace.disk().delete(*keys)
        out = np.zeros((len(sites), mixing.shape[1]))
        for tile in range(len(tiles)):
            weights = tiles.get(self.name, tile) @ mixing
            out += direct_product(self.profile, sites, tiles.kept("sites", tile), weights)
        return out


class DualPredictor:
    """x ↦ k(x, tiles) @ the tiles' array ``name``, for a block of targets inside one task.

    Attributes
    ----------
    budget : float
        The error allowed in the 2-norm of a row of the kernel matrix, at unit amplitude.
    """

    def __init__(
        self, tiles: Tiles, profile: Profile, neighbour_count: NeighbourCount, name: str, columns: int, budget: float
    ) -> None:
        self.columns, self.budget = columns, budget
        islands = tiles.islands(void_width(profile, tiles.lengths))
        self._islands = [_IslandPredictor(own, profile, neighbour_count, name, columns, budget) for own in islands]

    def prepare(self, product: Product | None = None) -> None:
        """Make the grids once for all blocks of targets, by the plans of ``product`` if given."""
        for index, own in enumerate(self._islands):
            own.prepare(*((product.islands[index].plan, product.islands[index].near) if product else ()))

    def remove_with_owner(self) -> None:
        """Delete the weights and grids from the store when this object, in this process, is gone."""
        for own in self._islands:
            own.remove_with_owner()

    def __call__(self, sites: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Values ``(m, j)`` of the ``j`` combinations of columns in ``mixing`` ``(columns, j)``."""
        return add([own(sites, mixing) for own in self._islands])
