"""The kinds of band. Each gives its own grid and its modelled cost, and builds itself."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnsgp import costs
from dnsgp.kernels.geometry import Sphere
from dnsgp.kernels.profiles import Part
from dnsgp.product import transform_cost as cost
from dnsgp.product.band import Band
from dnsgp.product.basis import is_constant
from dnsgp.product.cap import Cap, make_cap_band
from dnsgp.product.cap_time import CapLevelBand, CapTimeBand, separate_on_cap
from dnsgp.product.compression import find_channels, make_band
from dnsgp.product.grid import Grid
from dnsgp.product.separable import LevelBand, SphereTimeBand, separate, with_time
from dnsgp.product.spherical import HIGHEST_DEGREE, angular_grid, degree_for, make_spherical_band
from dnsgp.product.workload import Workload


class Span(NamedTuple):
    """A band before it is built: its range of widths, its highest frequency and its reach."""

    low: float
    high: float
    cutoff: float
    reach: float
    kind: "Kind"

    def grid(self, work: Workload) -> Grid:
        """Its grid for ``work``; for a local band, the largest tile's."""
        if self.kind.local and work.tile_extent is not None:
            return self.kind.grid(work, np.outer([0, 1], work.tile_extent), 2 * self.reach, self.cutoff)
        return self.kind.grid(work, work.box, float(work.padding(self.reach)), self.cutoff)


@dataclass(frozen=True)
class Kind:
    """A Fourier grid over all the coordinates; if ``local``, one for each tile. The other kinds vary this one.

    Costs are for many candidates at once: the ``cutoff`` varies by row, and the ``reach`` by column.
    """

    local: bool = False

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return Grid.around(box, padding, cutoff)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        sizes = work.lengths, work.extent, work.neighbour_count
        return make_band(part, *sizes, budget, span.cutoff, span.reach, self.local)

    def map_grid(self, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        """Return the grid of one level, for a ``box`` whose last coordinate is the time or the vertical."""
        return Grid.around(box[:, :-1], padding, cutoff)

    def build_on_levels(self, span: Span, part: Part, work: Workload, budget: float, levels: np.ndarray) -> Band:
        fields: tuple[Any, ...] = (*_separated(span, part, work, budget), levels)
        return LevelBand(*fields)

    def channels(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        spread = math.log(work.lengths[1] / work.lengths[0])
        return 1 - np.log10(precision) * min(0.35 + 0.8 * spread, 1.2 * math.sqrt(spread) + 2 * spread)

    def typical_precision(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        """Faint channels run at lower precision."""
        return precision if is_constant(work.lengths) else precision**0.7

    def axes(self, work: Workload, plain: list[np.ndarray], cutoff: np.ndarray) -> list[np.ndarray]:
        """The frequencies on each axis of its transforms, given those of a ``plain`` Fourier grid."""
        return plain

    def levels(self, work: Workload, extent: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many levels a grid has, and how many each is coupled to."""
        return np.ones(1), np.ones(1)

    def further_seconds(
        self, work: Workload, cutoff: np.ndarray, size: np.ndarray, channels: np.ndarray, levels: np.ndarray
    ) -> tuple[cost.Numbers, cost.Numbers]:
        """What it adds to a plain band: in each product, and once."""
        return 0.0, 0.0

    def seconds(self, work: Workload, cutoff: np.ndarray, reach: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """For all the expected products; infinite where the band is impossible."""
        count, channels = work.neighbour_count.count, self.channels(work, precision)
        lanes, points = channels * work.columns, (count + (work.targets or count)) / 2
        extent, padding, copies = work.extent, work.padding(reach), 1.0
        if self.local and work.tile_extent is not None:
            extent, padding, copies = work.tile_extent, 2 * reach, 1.2 * work.tiles
            sides = zip(extent, work.extent, strict=True)
            halo = np.prod(
                [np.minimum(1 + 2 * reach / np.maximum(a, reach / 2), b / a if a else 1) for a, b in sides], 0
            )
            points = points / work.tiles * (1 + halo) / 2
        axes = self.axes(work, [2 * cutoff * (side + padding) + 2 for side in extent], cutoff)
        size, dim, (levels, coupled) = np.prod(axes, axis=0), len(axes), self.levels(work, extent, reach)
        slabs = np.ceil(size * cost.bytes_per_frequency(lanes * levels, precision, dim) / 2 / work.task_bytes)
        if self.local:
            possible, groups = (slabs == 1) & (reach < extent.max() / 2), np.ones(1)
        else:
            possible = slabs <= np.max(axes[:2] if work.on_sphere_with_third else axes, axis=0) / 2
            fewest = np.ceil(count * (80 + 16 * channels) / work.task_bytes)
            groups = np.clip(np.maximum(points / size / levels, fewest), min(work.slots, work.tiles), work.tiles)
        typical, each = self.typical_precision(work, precision), points / levels / groups
        paired = lanes / 2 * cost.transform_seconds(each, size, typical, dim)
        single = lanes * slabs * cost.transform_seconds(each, size / (2 * slabs), typical, dim)
        transforms = 2 * np.where((slabs > 1) | (lanes < 2), single, paired) * groups
        contraction = size * lanes * (costs.CONTRACT_LANE + costs.CONTRACT_ENTRY * channels * coupled)
        more, once = self.further_seconds(work, cutoff, size, channels, levels)
        setup = costs.BAND_SETUP * (1 + channels / 2) + once + copies * levels * (levels > 1) * costs.LEVEL_SETUP
        return np.where(possible, work.products * copies * (levels * (transforms + contraction) + more) + setup, np.inf)


@dataclass(frozen=True, kw_only=True)
class OnCap(Kind):
    """A Fourier grid in the plane of a stereographic projection, and along any third coordinate."""

    cap: Cap

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        space = self.map_grid(box, padding, cutoff)
        return with_time(space, box, padding, cutoff) if work.on_sphere_with_third else space

    def map_grid(self, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return self.cap.grid(box, padding, cutoff)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        if work.on_sphere_with_third:
            basis, precision, gaussians = separate_on_cap(part, self.cap, work, budget, span.cutoff, span.reach)
            return CapTimeBand(basis, precision, span.cutoff, span.reach, self.local, gaussians, None, self.cap)
        sizes = work.extent, work.neighbour_count
        return make_cap_band(part, work.lengths[0], self.cap, *sizes, budget, span.cutoff, span.reach)

    def build_on_levels(self, span: Span, part: Part, work: Workload, budget: float, levels: np.ndarray) -> Band:
        basis, precision, gaussians = separate_on_cap(part, self.cap, work, budget, span.cutoff, span.reach)
        local = span.kind.local
        return CapLevelBand(basis, precision, span.cutoff, span.reach, local, gaussians, None, levels, self.cap)

    def channels(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        of_cap = np.ceil(0.1 + np.log(precision) / math.log((1 - self.cap.least) / 6))
        # Products of two faint channels are dropped, which leaves about half of the pairs.
        return of_cap + (super().channels(work, precision) - 1) * (of_cap + 1) / 2

    def typical_precision(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        return precision**0.7

    def axes(self, work: Workload, plain: list[np.ndarray], cutoff: np.ndarray) -> list[np.ndarray]:
        return [axis / self.cap.least for axis in plain[:2]] + plain[3:]


def _separated(span: Span, part: Part, work: Workload, budget: float) -> tuple[Any, ...]:
    """The arguments of a `SeparableBand`."""
    period = work.extent + span.reach
    basis, precision, nodes, kept = find_channels(part, work.lengths, period, work.neighbour_count, budget, span.cutoff)
    gaussians = separate(part, len(period), nodes, kept, span.cutoff, precision[0])
    return basis, precision, span.cutoff, span.reach, span.kind.local, gaussians, work.sphere


@dataclass(frozen=True, kw_only=True)
class OnSphere(Kind):
    """Spherical harmonics, times Fourier modes of any third coordinate."""

    sphere: Sphere

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        space = self.map_grid(box, padding, cutoff)
        return with_time(space, box, padding, cutoff) if work.on_sphere_with_third else space

    def map_grid(self, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return angular_grid(cutoff, self.sphere.radius)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        if work.on_sphere_with_third:
            return SphereTimeBand(*_separated(span, part, work, budget))
        return make_spherical_band(part, work.lengths, self.sphere, work.neighbour_count, budget, span.cutoff)

    def axes(self, work: Workload, plain: list[np.ndarray], cutoff: np.ndarray) -> list[np.ndarray]:
        return [2 * degree_for(cutoff, self.sphere.radius) + 1] * 2 + plain[3:]

    def further_seconds(
        self, work: Workload, cutoff: np.ndarray, size: np.ndarray, channels: np.ndarray, levels: np.ndarray
    ) -> tuple[cost.Numbers, cost.Numbers]:
        degree, values = degree_for(cutoff, self.sphere.radius), channels * work.columns * levels * size
        each = costs.HARMONIC_ORDER * degree + costs.HARMONIC_COEFFICIENT * values
        each += costs.LEGENDRE_VALUE * degree**3 * (4 + values / (2 * degree + 1) ** 2)
        once = costs.BAND_SETUP * (1 + channels / 2) + degree * costs.HARMONIC_ORDER * (2 + channels**2 / 100)
        return each, np.where(degree <= HIGHEST_DEGREE, once + levels * (levels > 1) * costs.LEVEL_SETUP, np.inf)


@dataclass(frozen=True, kw_only=True, eq=False)
class OnLevels(Kind):
    """A band of the kind ``space`` on each of the ``heights``, which are the times or depths."""

    space: Kind
    heights: np.ndarray

    def grid(self, work: Workload, box: np.ndarray, padding: float, cutoff: float) -> Grid:
        return self.space.map_grid(box, padding, cutoff)

    def build(self, span: Span, part: Part, work: Workload, budget: float) -> Band:
        return self.space.build_on_levels(span, part, work, budget, self.heights)

    def channels(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        return self.space.channels(work, precision)

    def typical_precision(self, work: Workload, precision: np.ndarray) -> np.ndarray:
        return self.space.typical_precision(work, precision)

    def axes(self, work: Workload, plain: list[np.ndarray], cutoff: np.ndarray) -> list[np.ndarray]:
        return self.space.axes(work, plain, cutoff)[:2]

    def levels(self, work: Workload, extent: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        all_, some = self.heights, self.heights[:: 1 + len(self.heights) // 16, None, None]
        coupled = np.searchsorted(all_, some + reach[:1], "right") - np.searchsorted(all_, some - reach[:1])
        share = (extent[-1] + reach) / max(work.extent[-1], 1e-300) if self.local else 1.0
        return np.clip(len(all_) * share, 1, len(all_)), coupled.mean(axis=0)

    def further_seconds(self, *candidates: Any) -> tuple[cost.Numbers, cost.Numbers]:  # type: ignore[override]
        return self.space.further_seconds(*candidates)


def kinds(work: Workload) -> list[Kind]:
    """Return the kinds of band that suit the points."""
    curved: list[Kind] = [OnSphere(sphere=work.sphere)] if work.sphere else []
    if work.cap and (work.on_sphere_with_third or is_constant(work.lengths)):
        curved.append(OnCap(cap=work.cap))
    # No transform has four dimensions. With a third coordinate, even harmonics gain from a grid for each tile.
    spaces, shared_only = (curved, []) if work.on_sphere_with_third else ([Kind()], curved)
    found = list(spaces)
    if work.levels is not None:
        found += [OnLevels(space=space, heights=work.levels) for space in spaces]
    if work.tile_extent is not None and work.tiles > 1:
        found += [dataclasses.replace(kind, local=True) for kind in found]
    return found + shared_only
