"""N(r), the mean number of points within r of a point (Ripley's K times the density). It sets costs and errors."""

import math
from dataclasses import dataclass

import numpy as np

# Fewer pairs than this in a sample are too few to scale up.
_RELIABLE_PAIRS = 40


def ball_volume(dim: int) -> float:
    """Of radius 1."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


@dataclass(frozen=True, eq=False)
class NeighbourCount:
    """The mean number of points within a distance of a point, itself included."""

    count: int
    log_radius: np.ndarray
    log_others: np.ndarray

    def __call__(self, radius: np.ndarray | float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 + np.exp(np.interp(np.log(radius), self.log_radius, self.log_others))

    def among(self, count: int) -> "NeighbourCount":
        """For a part of the points that has only ``count`` of them."""
        return NeighbourCount(count, self.log_radius, np.minimum(self.log_others, math.log(max(count - 1, 1e-9))))

    def radius(self, others: float) -> float:
        """The distance within which a point has about this many other points."""
        return float(np.exp(np.interp(np.log(others), self.log_others, self.log_radius)))


def measure_neighbour_count(sample: np.ndarray, count: int) -> NeighbourCount:
    """Estimate from a random ``sample`` ``(m, d)`` of ``count`` points, by pairs that share a cell."""
    size, dim = sample.shape
    side = float(np.ptp(sample, axis=0).max()) * (1 + 1e-9)
    if side == 0 or size < 2:
        return NeighbourCount(count, np.zeros(1), np.log([max(count - 1, 1e-9)]))
    levels = 60 // dim if dim > 1 else 44
    cells = ((sample - sample.min(axis=0)) / side * 2.0**levels).astype(np.int64).T.copy()
    code = np.zeros(size, dtype=np.int64)
    for bit in range(levels):
        for axis in range(dim):
            code |= ((cells[axis] >> bit) & 1) << (bit * dim + axis)
    code.sort()
    others: list[float] = []
    for level in range(levels + 1):
        occupancy = np.diff(np.flatnonzero(np.diff(code >> (dim * (levels - level)), prepend=-1, append=-1)))
        pairs = float(occupancy @ (occupancy - 1))
        if level > 1 and pairs < _RELIABLE_PAIRS:
            break
        others.append(max(pairs, 0.5) / (size * (size - 1)) * (count - 1))
    # Below the sample's reach, follow the last trend: points on a track thin out slower than in a plane.
    recent = others[-3:]
    fall = min(2.0**dim, (recent[0] / recent[-1]) ** (1 / (len(recent) - 1)))
    others += [others[-1] / fall**step for step in range(1, levels + 2 - len(others))]
    radii = side * 2.0 ** -np.arange(levels + 1) / ball_volume(dim) ** (1 / dim)
    return NeighbourCount(count, np.log(radii[::-1]), np.log(others[::-1]))
