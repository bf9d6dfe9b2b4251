"""Fourier grids, and their division into slabs."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Slab(NamedTuple):
    """The frequencies whose index on the grid's first axis is from ``start`` up to, not including, ``stop``."""

    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Grid:
    """The frequencies n / period with |n| ≤ modes on each axis.

    Fields are real, so arrays hold only n ≥ 0 on the first axis. That axis is the longest, which
    gives the thinnest slabs; ``axes`` says which coordinate of the sites each axis is.
    """

    axes: tuple[int, ...]
    centre: np.ndarray
    period: np.ndarray
    modes: tuple[int, ...]

    @classmethod
    def around(cls, box: np.ndarray, padding: float, cutoff: float) -> "Grid":
        """The grid whose period exceeds ``box`` ``(2, d)`` by ``padding`` and which reaches ``cutoff``."""
        period = box[1] - box[0] + padding
        axes = np.argsort(-period, kind="stable")
        modes = tuple(max(1, math.ceil(cutoff * length - 0.5)) for length in period[axes])
        return cls(tuple(axes.tolist()), box.mean(axis=0)[axes], period[axes], modes)

    @property
    def dim(self) -> int:
        return len(self.modes)

    @property
    def whole(self) -> Slab:
        return Slab(0, self.modes[0] + 1)

    @property
    def full_shape(self) -> tuple[int, ...]:
        """The shape with negative frequencies on the first axis too."""
        return tuple(2 * m + 1 for m in self.modes)

    @property
    def plane_size(self) -> int:
        return math.prod(self.full_shape[1:])

    @property
    def size(self) -> int:
        """The number of frequencies held."""
        return self.whole.stop * self.plane_size

    def shape(self, slab: Slab) -> tuple[int, ...]:
        return (slab.stop - slab.start, *self.full_shape[1:])

    def slabs(self, count: int) -> list[Slab]:
        """At most ``count`` slabs of nearly equal thickness."""
        edges = np.unique(np.linspace(0, self.whole.stop, count + 1).round().astype(int)).tolist()
        return [Slab(start, stop) for start, stop in itertools.pairwise(edges)]

    def angles(self, sites: np.ndarray) -> list[np.ndarray]:
        """Each coordinate as FINUFFT takes it, with 2π to a period."""
        return [
            (sites[:, axis] - centre) * (2 * np.pi / period)
            for axis, centre, period in zip(self.axes, self.centre, self.period, strict=True)
        ]
