"""Finding the lattice that some points lie on, from the distinct values of each coordinate."""

import math
from typing import NamedTuple

import numpy as np

# Values that differ by this share of their range are equal but for the rounding of double precision.
_ROUNDING = 1e-11
# An axis is even if no value lies farther than this share of a step from its place.
_EVEN = 0.02
MOST_VALUES = 2_000_000


def distinct(values: np.ndarray) -> np.ndarray:
    """In ascending order, with those that only rounding parts taken as one."""
    values = np.unique(values[~np.isnan(values)])
    return values[np.diff(values, prepend=-np.inf) > _ROUNDING * np.ptp(values)] if len(values) else values


class Ticks(NamedTuple):
    """The positions along one axis of a lattice.

    Attributes
    ----------
    step : float
        Zero if they are uneven.
    defect : float
        How far a point may lie from its position.
    turn : float
        The period of an angle, and otherwise infinite.
    """

    values: np.ndarray
    step: float
    defect: float
    turn: float = math.inf

    @classmethod
    def uneven(cls, values: np.ndarray) -> "Ticks":
        return cls(values, 0.0, 0.0)

    @classmethod
    def even(cls, values: np.ndarray, turn: float = math.inf) -> "Ticks | None":
        """Even ones through the `distinct` ``values``, which may skip some. Angles begin after their widest gap."""
        if len(values) < 2:
            return cls(values, min(turn, 1.0), 0.0, turn) if len(values) else None
        if math.isfinite(turn):
            values = values[: len(values) - (values[0] + turn - values[-1] < 10 * _ROUNDING * turn)]
            first = (np.diff(values, append=values[0] + turn).argmax() + 1) % len(values)
            values = np.append(values[first:], values[:first] + turn)
        gaps = np.diff(values)
        step = gaps[gaps < 1.5 * gaps.min()].mean() if len(gaps) else 1.0
        index = np.append(0, np.cumsum(np.rint(gaps / step)))
        if not 0 < index[-1] <= MOST_VALUES:
            return None
        step = (values[-1] - values[0]) / index[-1]
        if math.isfinite(turn) and abs(turn / step - round(turn / step)) < _EVEN:
            step = turn / round(turn / step)
        off = values - values[0] - step * index
        start, defect = values[0] + (off.max() + off.min()) / 2, float(np.ptp(off) / 2)
        if defect > _EVEN * step:
            return None
        count = round(turn / step) if index[-1] * step > 0.9 * turn and _divides(step, turn) else index[-1] + 1
        return cls(start + step * np.arange(count), float(step), defect, turn)

    @property
    def circle(self) -> float:
        """How many steps make a whole turn; infinite if they make none."""
        return round(self.turn / self.step) if math.isfinite(self.turn) and _divides(self.step, self.turn) else math.inf

    def place_of(self, values: np.ndarray) -> np.ndarray:
        """Of the position of each value, or −1. NaN is anywhere, as the longitude of a pole is."""
        values = np.where(np.isnan(values), self.values[0], values)
        if math.isfinite(self.turn):
            start = self.values[0] - self.step / 2
            values = (values - start) % self.turn + start
        if self.step:
            index = np.rint((values - self.values[0]) / self.step).clip(0, len(self.values) - 1).astype(np.intp)
        else:
            index = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, values)
        allowed = 1.5 * self.defect + 10 * _ROUNDING * max(np.ptp(self.values), np.abs(self.values).max())
        return np.where(np.abs(values - self.values[index]) <= allowed, index, -1)


def _divides(step: float, turn: float) -> bool:
    return abs(turn / step - round(turn / step)) < 1e-9
