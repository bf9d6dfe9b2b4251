"""The cheap first pass over the data: bounds, moments, a pilot sample and a fingerprint."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dnsgp.engine.graph import tree_reduce
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows, Source, calendars_of
from dnsgp.kernels.coordinates import Calendars
from dnsgp.kernels.geometry import canonical, embed
from dnsgp.kernels.kernel import Kernel
from dnsgp.spatial.sites import bounds, union

_PILOT_ROWS = 16_384
_FANOUT = 8


@dataclass(frozen=True, eq=False)
class Scan:
    """What one pass learns about the rows that are kept.

    Attributes
    ----------
    coordinates, embedded : ndarray of shapes (2, d) and (2, e)
        Bounds of the users' coordinates, and of their Cartesian embedding.
    ranges : ndarray of shape (2, 3)
        Bounds of the length scale, the amplitude and the noise.
    precision : float
        The sum of 1 / noise².
    mean, scatter : ndarray
        Of the columns [embedded x, covariates, y]: their means, and sums of products of deviations.
    pilot, priority : Rows, ndarray
        A uniform random sample, and the random keys by which samples merge.
    digest : int
        A hash of the rows and their fields that ignores chunking; 0 if not asked for.
    warped : ndarray of shape (2, e)
        As ``embedded``, after the kernel's warp.
    """

    count: int
    dropped: int
    calendars: Calendars
    coordinates: np.ndarray
    embedded: np.ndarray
    ranges: np.ndarray
    precision: float
    mean: np.ndarray
    scatter: np.ndarray
    pilot: Rows
    priority: np.ndarray
    digest: int
    warped: np.ndarray

    @property
    def lengths(self) -> tuple[float, float]:
        return float(self.ranges[0, 0]), float(self.ranges[1, 0])

    @property
    def amplitude(self) -> float:
        """The greatest amplitude."""
        return float(self.ranges[1, 1])

    @property
    def least_noise(self) -> float:
        return float(self.ranges[0, 2])


def mix(state: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers (the finaliser of Vigna's SplitMix64)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def _digest(columns: Sequence[np.ndarray]) -> int:
    state = np.ones(len(columns[0]), dtype=np.uint64)
    for column in columns:
        state = mix(state + np.ascontiguousarray(column).view(np.uint64))
    return int(state.sum())


def scan_rows(rows: Rows, kernel: Kernel, geometry: str, noise_std: float, fingerprint: bool = False) -> Scan:
    """The scan of one block."""
    count = len(rows.x)
    x = canonical(rows.x, geometry)
    embedded = embed(x, geometry)
    warped = [] if kernel.warp is None else list(embed(kernel.warped(x, geometry), geometry).T)
    noise = np.broadcast_to(noise_std, count) if rows.noise is None else rows.noise
    fields, groups = [*kernel.fields(x), noise], [] if rows.group is None else [rows.group]
    columns = np.array([*embedded.T, *rows.covariates.T, *rows.y.T])
    # Measuring from the first row keeps a constant column's scatter exactly zero.
    first = columns[:, 0].copy() if count else np.zeros(len(columns))
    columns -= first[:, None]
    offset = columns.sum(axis=1) / max(count, 1)
    columns -= offset[:, None]
    random = np.random.default_rng(int(rows.number[0]) if count else 0)
    chosen = random.choice(count, min(count, _PILOT_ROWS), replace=False)
    with np.errstate(divide="ignore"):
        precision = count * np.float64(noise_std) ** -2.0 if rows.noise is None and count else np.sum(noise**-2.0)
    return Scan(
        count,
        rows.dropped,
        rows.calendars,
        bounds(rows.x),
        box := bounds(embedded),
        # A broadcast constant need not be searched.
        np.hstack([bounds((f if f.strides[0] else f[:1])[:, None]) for f in fields]),
        float(precision),
        first + offset,
        columns @ columns.T,
        rows.take(chosen),
        (np.arange(len(chosen)) + random.random(len(chosen))) / max(count, 1),
        _digest([rows.number, *x.T, *rows.y.T, *rows.covariates.T, *fields, *warped, *groups]) if fingerprint else 0,
        bounds(np.transpose(warped)) if warped else box,
    )


def merge_scans(scans: Sequence[Scan]) -> Scan:
    """The scan of all the rows of several scans."""
    count = sum(s.count for s in scans)
    base = max(scans, key=lambda s: s.count).mean
    mean = base + sum(s.count * (s.mean - base) for s in scans) / max(count, 1)
    priority = np.concatenate([s.priority for s in scans])
    chosen = np.argsort(priority, kind="stable")[:_PILOT_ROWS]
    return Scan(
        count,
        sum(s.dropped for s in scans),
        calendars_of(scans),
        union([s.coordinates for s in scans]),
        union([s.embedded for s in scans]),
        union([s.ranges for s in scans]),
        sum(s.precision for s in scans),
        mean,
        np.sum([s.scatter + s.count * np.outer(s.mean - mean, s.mean - mean) for s in scans], axis=0),
        Rows.join([s.pilot for s in scans]).take(chosen),
        priority[chosen],
        sum(s.digest for s in scans) % 2**64,
        union([s.warped for s in scans]),
    )


def scan_source(
    source: Source, kernel: Kernel, geometry: str, noise_std: float = 1.0, fingerprint: bool = False
) -> Scan:
    """Read ``source`` once. ``noise_std`` stands in where it has no noise of its own."""
    block = functools.partial(scan_rows, kernel=kernel, geometry=geometry, noise_std=noise_std, fingerprint=fingerprint)
    scan: Scan = source.map_blocks("scan", block, functools.partial(tree_reduce, combine=merge_scans, fan=_FANOUT))
    if scan.count == 0:
        raise InputError(
            f"All {scan.dropped} rows have a missing value, coordinate or covariate, so none is left. "
            "At least one complete row is needed."
        )
    return scan
