"""The points that a plan is for, and what each way to apply a part of the kernel would cost there."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnsgp import costs
from dnsgp.kernels.geometry import Sphere
from dnsgp.product import transform_cost as cost
from dnsgp.product.basis import is_constant
from dnsgp.product.cap import Cap
from dnsgp.product.grid import Grid
from dnsgp.product.separable import orbit_grid
from dnsgp.product.spherical import HIGHEST_DEGREE, angular_grid, degree_for
from dnsgp.spatial.neighbour_count import NeighbourCount

PAIR_BYTES = 12
# Memory has a price even where there is plenty: a near field is not planned to grow beyond this.
_NEAR_BYTES, _NEAR_BYTES_PER_POINT = 6e8, 4000


@dataclass(frozen=True, eq=False)
class Workload:
    """The points and the machine that a plan is for.

    Attributes
    ----------
    box : ndarray of shape (2, d)
    lengths : (float, float)
        The range of ℓ.
    task_bytes, cache_bytes : float
        The memory of one task, and what all workers together can keep between products.
    products, columns : int
        How many products are expected, and of how many vectors each.
    tile_extent : ndarray of shape (d,), optional
        The size of the largest of ``tiles`` tiles. Without it no band is local.
    targets : int, optional
        For a product onto other points, which may lie anywhere, their number.
    sphere : Sphere, optional
        If all points lie on it.
    levels : ndarray, optional
        If the last coordinate of all points takes only these values.
    cap : Cap, optional
        If all points lie on it.
    slots : int
        How many tasks a shared band must keep busy. Each of them repeats its FFT.
    """

    box: np.ndarray
    lengths: tuple[float, float]
    neighbour_count: NeighbourCount
    task_bytes: float
    cache_bytes: float
    products: int = 1
    columns: int = 1
    tiles: int = 1
    tile_extent: np.ndarray | None = None
    targets: int | None = None
    sphere: Sphere | None = None
    levels: np.ndarray | None = None
    cap: Cap | None = None
    slots: int = 1

    @property
    def extent(self) -> np.ndarray:
        return self.box[1] - self.box[0]

    def padding(self, reach: cost.Numbers) -> cost.Numbers:
        return reach if self.targets is None else 2 * reach


class Kind(NamedTuple):
    """Whether a band has a grid for each tile, uses spherical harmonics, has levels as channels, or is on a cap."""

    local: bool = False
    spherical: bool = False
    on_levels: bool = False
    on_cap: bool = False


def kinds(work: Workload) -> list[Kind]:
    """The kinds of band that suit the points."""
    dim, tiled = len(work.extent), work.tile_extent is not None and work.tiles > 1
    found = [Kind()] * (dim <= 3) + [Kind(spherical=True)] * (work.sphere is not None)
    found += [Kind(spherical=dim == 4, on_levels=True)] * (work.levels is not None)
    found += [kind._replace(local=True) for kind in found if tiled and (dim == 4 or not kind.spherical)]
    return found + [Kind(on_cap=True)] * (work.cap is not None and is_constant(work.lengths))


class Span(NamedTuple):
    """A band, before its channels are built."""

    low: float
    high: float
    cutoff: float
    reach: float
    kind: Kind

    def grid(self, work: Workload) -> Grid:
        """Its grid for ``work``; for a local band, the largest tile's."""
        box, padding = work.box, float(work.padding(self.reach))
        if self.kind.local and work.tile_extent is not None:
            box, padding = np.outer([0, 1], work.tile_extent), 2 * self.reach
        if self.kind.on_cap and work.cap:
            return work.cap.grid(box, padding, self.cutoff)
        if not (self.kind.spherical and work.sphere):
            return Grid.around(box[:, : -1 if self.kind.on_levels else None], padding, self.cutoff)
        if box.shape[1] == 3 or self.kind.on_levels:
            return angular_grid(self.cutoff, work.sphere.radius)
        return orbit_grid(box, padding, self.cutoff, work.sphere)


def near_seconds(work: Workload, radius: np.ndarray, terms: np.ndarray) -> np.ndarray:
    points = work.targets or work.neighbour_count.count
    neighbours = work.neighbour_count(radius)
    pairs = points * neighbours
    kept = pairs * PAIR_BYTES < min(work.cache_bytes, _NEAR_BYTES + _NEAR_BYTES_PER_POINT * points)
    builds = np.where(kept, 1, work.products)
    build = pairs * (costs.PAIR_BUILD + costs.PAIR_TERM * terms) + points * costs.NEAR_POINT
    apply = pairs * costs.PAIR_APPLY * (1 + work.columns) / 2
    return np.where(radius > 0, builds * build + work.products * apply, 0.0)


def expected_channels(lengths: tuple[float, float], precision: np.ndarray) -> np.ndarray:
    spread = math.log(lengths[1] / lengths[0])
    return 1 - np.log10(precision) * min(0.35 + 0.8 * spread, 1.2 * math.sqrt(spread) + 2 * spread)


def _coupled_levels(levels: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """How many levels lie within ``reach`` of a typical one."""
    some = levels[:: 1 + len(levels) // 16, None, None]
    return np.mean(
        np.searchsorted(levels, some + reach[:1], "right") - np.searchsorted(levels, some - reach[:1]), axis=0
    )


def band_seconds(
    work: Workload, kind: Kind, cutoff: np.ndarray, reach: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """The cost of candidate bands, whose ``cutoff`` varies by row and ``reach`` by column; infinite if impossible."""
    count, channels = work.neighbour_count.count, expected_channels(work.lengths, precision)
    if kind.on_cap and work.cap:
        channels = np.ceil(0.1 + np.log(precision) / math.log((1 - work.cap.least) / 6))
    lanes, points = channels * work.columns, (count + (work.targets or count)) / 2
    extent, padding, copies, levels, coupled = work.extent, work.padding(reach), 1.0, np.ones(1), np.ones(1)
    if kind.local and work.tile_extent is not None:
        extent, padding, copies = work.tile_extent, 2 * reach, 1.2 * work.tiles
        halo = np.prod(
            [
                np.minimum(1 + 2 * reach / np.maximum(a, reach / 2), b / a if a else 1)
                for a, b in zip(extent, work.extent, strict=True)
            ],
            axis=0,
        )
        points = points / work.tiles * (1 + halo) / 2
    axes = [2 * cutoff * (side + padding) + 2 for side in extent]
    if kind.on_cap and work.cap:
        axes = [axis / work.cap.least for axis in axes[:2]]
    if kind.spherical and work.sphere:
        degree = degree_for(cutoff, work.sphere.radius)
        axes[:3] = [2 * degree + 1] * 2
    if kind.on_levels and work.levels is not None:
        axes, coupled = axes[:2], _coupled_levels(work.levels, reach)
        share = (extent[-1] + reach) / max(work.extent[-1], 1e-300) if kind.local else 1.0
        levels = np.clip(len(work.levels) * share, 1, len(work.levels))
    size, dim = np.prod(axes, axis=0), len(axes)
    slabs = np.ceil(size * cost.bytes_per_frequency(lanes * levels, precision, dim) / 2 / work.task_bytes)
    possible = (
        (slabs == 1) & (reach < extent.max() / 2)
        if kind.local
        else slabs <= np.max(axes[:2] if kind.spherical else axes, axis=0) / 2
    )
    if not kind.local:
        fewest = np.ceil(count * (80 + 16 * channels) / work.task_bytes)
        groups = np.clip(np.maximum(points / size / levels, fewest), min(work.slots, work.tiles), work.tiles)
    # Faint channels run at lower precision.
    typical, each = (
        precision if is_constant(work.lengths) and not kind.on_cap else precision**0.7,
        points / levels / (1 if kind.local else groups),
    )
    paired = lanes / 2 * cost.transform_seconds(each, size, typical, dim)
    single = lanes * slabs * cost.transform_seconds(each, size / (2 * slabs), typical, dim)
    transforms = 2 * np.where((slabs > 1) | (lanes < 2), single, paired) * (1 if kind.local else groups)
    contraction = size * lanes * (costs.CONTRACT_LANE + costs.CONTRACT_ENTRY * channels * coupled)
    seconds, setup = levels * (transforms + contraction), costs.BAND_SETUP * (1 + channels / 2)
    if kind.on_levels:
        setup += copies * levels * costs.LEVEL_SETUP
    if kind.spherical:
        grids = lanes * levels * size / (2 * degree + 1) ** 2
        seconds += costs.HARMONIC_ORDER * degree + costs.HARMONIC_COEFFICIENT * lanes * levels * size
        seconds += costs.LEGENDRE_VALUE * degree**3 * (4 + grids)
        setup, possible = (
            2 * setup + degree * costs.HARMONIC_ORDER * (2 + channels**2 / 100),
            possible & (degree <= HIGHEST_DEGREE),
        )
    return np.where(possible, work.products * copies * seconds + setup, np.inf)
