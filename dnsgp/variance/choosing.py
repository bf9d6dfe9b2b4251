"""Which cells stand for the data around a group of targets: small ones close by, and larger ones farther out."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dnsgp.compiled.jit import inline, jit
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import LENGTH
from dnsgp.spatial.tree import STACK_DEPTH, gap_between, gap_to_point
from dnsgp.variance.cell_tree import CellTree

MOST_PSEUDO_OBSERVATIONS = 4000
# Fewer observations than this do not screen a target from the rest.
_SHELTERING = 8


class CellSearch(NamedTuple):
    """What the choice of cells needs: a value for each node, and five that describe the profile."""

    span: np.ndarray
    box: np.ndarray
    counts: np.ndarray
    size: np.ndarray
    resolution: np.ndarray
    shelter: np.ndarray
    slope: float
    screening: float
    rim: float
    horizon: float
    growth: float


def _scales(profile: Profile, dim: int, cells: CellTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node, the size that counts in merging it, the finest detail it resolves, and its shelter."""
    spacings = np.geomspace(1e-12, 1e6, 400)
    widths, weights = profile.gaussians(1.0, 0.0, math.inf)
    # The share of the prior variance that a grid of each spacing, in units of ℓ, cannot represent.
    missed = special.gammaincc(dim / 2, 0.5 * (np.pi * widths / spacings[:, None]) ** 2) @ weights
    log_spacings, log_missed = np.log(spacings), np.log(np.maximum(missed, 1e-300))
    nodes = len(cells.size)
    precision = np.add.reduceat(1 / cells.noise, cells.starts[:-1])
    length = np.add.reduceat(cells.sites[:, LENGTH] / cells.noise, cells.starts[:-1]) / precision

    def log_relative(size: np.ndarray, rows: slice) -> np.ndarray:
        return np.log(np.maximum(size / length[rows], 1e-300))

    def detail(size: np.ndarray, rows: slice) -> np.ndarray:
        return np.exp(np.interp(log_relative(size, rows), log_spacings, log_missed))

    # Detail is resolved down to the spacing whose cells have as much noise as the grid misses.
    log_volume = dim * log_relative(cells.size, slice(None)) - np.log(precision)
    resolution = length * np.exp(np.interp(log_volume, dim * log_spacings + log_missed, log_spacings))

    # A tight, quiet cluster measures slopes, which tell about the empty space around it too.
    size = cells.size.copy()
    for level in range(1, nodes.bit_length()):
        rows = slice(2**level - 1, 2 ** (level + 1) - 1)
        own, around = size[rows], 0.7 * np.repeat(size[rows.start // 2 : rows.start], 2)
        signal = detail(around, rows) / (1 / precision[rows] + detail(own, rows))
        size[rows] = np.clip(own * np.sqrt(signal), own, np.maximum(own, around))

    # A node screens off other data only beyond the distance at which the field varies more than its noise.
    shelter = np.maximum(size, length * np.exp(np.interp(-np.log(precision), log_missed, log_spacings)))
    return size, resolution, shelter


def cell_search(profile: Profile, dim: int, cells: CellTree) -> CellSearch:
    # Under a rough kernel near data screen off far data; under a smooth one far data still count.
    # The factors only set where refinement starts and how it spends; they were fitted against dense solves.
    nu = max(profile.smoothness, 0.5)
    return CellSearch(
        cells.span,
        cells.box,
        np.diff(cells.starts),
        *_scales(profile, dim, cells),
        slope=min(0.5 + 0.75 / nu, 1.0),
        screening=0.12 + 0.25 / nu,
        rim=max(0.45 / nu, 0.4),
        horizon=14 * (0.5 + (2 * nu - 1) ** 2),
        growth=0.0 if nu < 2 else 1.5 if nu < 4 else 2.0,
    )


@jit
def snap(cells: CellTree, search: CellSearch) -> None:
    """Move pseudo-observations onto real points, in cells wider than the detail that the data resolves.

    There a rough field is nothing like linear, and each acts as one exact point, which must not lie in a gap.
    """
    leaves, sites, box = len(cells.size) // 2, cells.sites, cells.box
    for node in np.flatnonzero(cells.size[:leaves] > search.resolution[:leaves]):
        for row in range(cells.starts[node], cells.starts[node + 1]):
            leaf, best, nearest = int(node), row, np.inf
            while leaf < leaves:
                leaf = 2 * leaf + 1
                leaf += gap_to_point(box, leaf + 1, sites, row) < gap_to_point(box, leaf, sites, row)
            for other in range(cells.starts[leaf], cells.starts[leaf + 1]):
                distance = 0.0
                for axis in range(box.shape[2]):
                    distance += (sites[other, axis] - sites[row, axis]) ** 2
                if distance < nearest:
                    best, nearest = other, distance
            sites[row] = sites[best]


@inline
def _neighbourhood(span: np.ndarray, box: np.ndarray, shelter: np.ndarray, targets: np.ndarray, row: int) -> float:
    """Roughly the radius around a target within which data begin to screen it from the rest."""
    node, gap, radius = 0, gap_to_point(box, 0, targets, row), np.inf
    while True:
        radius = min(radius, math.sqrt(gap) + shelter[node])
        if node >= len(span) // 2 or span[node, 1] - span[node, 0] < 2 * _SHELTERING:
            return radius
        left, right = gap_to_point(box, 2 * node + 1, targets, row), gap_to_point(box, 2 * node + 2, targets, row)
        node, gap = (2 * node + 1, left) if left <= right else (2 * node + 2, right)


@jit
def choose_cells(search: CellSearch, targets: np.ndarray, angle: float) -> tuple[np.ndarray, int]:
    """The nodes that look small from all ``targets``, and their count of pseudo-observations. It stops at too many."""
    span, box, counts, size, resolution, shelter, slope, screening, rim, horizon, _ = search
    around, radius = np.empty((1, 2, targets.shape[1])), 1e-300
    for k in range(targets.shape[1]):
        around[0, 0, k] = around[0, 1, k] = targets[0, k]
        for i in range(len(targets)):
            around[0, 0, k], around[0, 1, k] = min(around[0, 0, k], targets[i, k]), max(around[0, 1, k], targets[i, k])
    for i in range(0, len(targets), 1 + len(targets) // 4):
        radius = max(radius, 0.8 * _neighbourhood(span, box, shelter, targets, i))
    chosen, stack = np.empty(MOST_PSEUDO_OBSERVATIONS + 1, np.int64), np.zeros(STACK_DEPTH, np.int64)
    found, count, top = 0, 0, 1
    while top and count <= MOST_PSEUDO_OBSERVATIONS:
        top -= 1
        node = stack[top]
        gap = math.sqrt(gap_between(box, node, around, 0))
        if gap > max(horizon / angle, 2.0) * radius:
            continue
        if node < len(span) // 2:
            # The nearest data, such as the rim of a hole, need finer cells than those behind them.
            allowed = angle * min(max(0.4 * gap / radius, rim), 1.0) * (slope * gap + 0.8 * resolution[node])
            # 1 ≤ (1 + x)^s ≤ 1 + s x, so the slow power is needed only for sizes between those bounds.
            is_large = size[node] > allowed * (1 + screening * gap / radius)
            if is_large or (size[node] > allowed and size[node] > allowed * (1 + gap / radius) ** screening):
                stack[top], stack[top + 1] = 2 * node + 2, 2 * node + 1
                top += 2
                continue
        chosen[found] = node
        found += 1
        count += counts[node]
    return chosen[:found].copy(), count
