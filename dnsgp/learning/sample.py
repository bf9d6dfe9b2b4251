"""A sample of the data that fits in memory and keeps both coverage and close pairs."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from dnsgp.inputs.scan import mix
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels.axes import Axes
from dnsgp.kernels.geometry import canonical, embed

# Data of up to the sum of these is taken whole.
SCATTERED_ROWS, PATCH_ROWS = 400_000, 200_000
_ROWS_PER_PATCH = 500
# Enough to pin down the one kernel that all the fields share.
_MOST_FIELDS = 16


def hashed(index: np.ndarray, seed: int) -> np.ndarray:
    """A repeatable uniform number in [0, 1) for each integer, by the SplitMix64 generator."""
    start = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    state = start + index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (mix(state) >> np.uint64(11)) * 2.0**-53


def _trimmed(rows: Rows) -> Rows:
    fields = rows.y.shape[1]
    return rows._replace(y=rows.y[:, np.linspace(0, fields - 1, min(fields, _MOST_FIELDS)).round().astype(int)])


def _share_and_outermost(rows: Rows, share: float, geometry: str, seed: int) -> Rows:
    """Return a random ``share`` of the rows, and on the sphere with a third coordinate the outermost too.

    There a single far row decides which anisotropies a fit accepts.
    """
    is_taken = hashed(rows.number, seed) < share
    if Axes.of(geometry, rows.x.shape[1]).on_sphere_with_third and not is_taken.all():
        longitude, latitude = canonical(rows.x, geometry)[:, :2].T
        # A region is in one piece when longitudes are cut at the date line, or else at Greenwich.
        for coordinate in (longitude, np.where(longitude < 0, longitude + 360, longitude), latitude):
            for extreme in (coordinate.min(), coordinate.max()):
                ties = np.flatnonzero(coordinate == extreme)
                is_taken[ties[rows.number[ties].argmin()]] = True
    return rows.take(is_taken)


def _share_of(rows: Rows, *, share: float, geometry: str, seed: int, trim: bool) -> Rows:
    rows = _share_and_outermost(rows, share, geometry, seed)
    return _trimmed(rows) if trim else rows


def _shuffled(blocks: list[Rows], geometry: str, seed: int) -> Rows:
    """The blocks as one, with canonical points, in an order that does not depend on the chunks."""
    rows = Rows.join(blocks)
    rows = rows.take(np.argsort(hashed(rows.number, seed)))
    return rows._replace(x=canonical(rows.x, geometry))


def scatter(source: Source, count: int, whole: int, geometry: str, seed: int, trim: bool = False) -> tuple[Rows, float]:
    """About ``count`` random rows, or all if there are at most ``whole``, and the share that they are."""
    share = 1.0 if source.n_rows <= whole else count / source.n_rows
    while True:
        blocks = source.map_blocks("sample", partial(_share_of, share=share, geometry=geometry, seed=seed, trim=trim))
        # Of each block's outermost rows, only those of the whole stay.
        rows = _share_and_outermost(_shuffled(blocks, geometry, seed), share, geometry, seed)
        if share == 1 or len(rows.x) > count / 2:
            return rows, share
        # Most rows were gaps, so ask for more.
        share = min(1.0, share * count / max(len(rows.x), 1))


class _Patches:
    """Balls around random points of the scattered sample, which together hold about `PATCH_ROWS` rows."""

    def __init__(self, scattered: Rows, share: float, geometry: str, seed: int) -> None:
        self.share, self.geometry, self.seed = share, geometry, seed
        embedded = embed(scattered.x, geometry)
        extent = np.ptp(embedded, axis=0)
        self.scale = np.where(extent > 0, extent, 1.0)
        if geometry == "sphere":
            self.scale[:3] = self.scale[:3].max()
        self.centres = embedded[: PATCH_ROWS // _ROWS_PER_PATCH] / self.scale
        expected = _ROWS_PER_PATCH * share / (1 - share)
        count = int(np.clip(expected, 4, len(embedded) / len(self.centres) - 1))
        reach = KDTree(embedded / self.scale).query(self.centres, [count + 1])[0][:, 0]
        self.radii = reach * min(1.0, expected / count) ** (1 / scattered.x.shape[1])

    def __call__(self, rows: Rows) -> Rows:
        points = embed(canonical(rows.x, self.geometry), self.geometry) / self.scale
        distance, patch = KDTree(self.centres).query(points, distance_upper_bound=self.radii.max() + 1e-12)
        keys = hashed(rows.number, self.seed)
        inside = np.flatnonzero((distance <= np.append(self.radii, -1)[patch]) & (keys >= self.share))
        # Tracks and repeated locations fill a ball beyond what was expected, so each block has a quota.
        quota = int(4 * self.share * len(keys)) + _ROWS_PER_PATCH
        return _trimmed(rows.take(inside[np.argsort(keys[inside])[:quota]]))


def draw(source: Source, geometry: str, seed: int) -> tuple[Rows, float]:
    """Rows in a random order, from one pass over the blocks or two; and about how many there are in all."""
    rows, share = scatter(source, SCATTERED_ROWS, SCATTERED_ROWS + PATCH_ROWS, geometry, seed, trim=True)
    total = len(rows.x) / share
    if share < 1:
        patches = source.map_blocks("sample-patches", _Patches(rows, share, geometry, seed))
        rows = _shuffled([rows, *patches], geometry, seed)
    return rows, total
