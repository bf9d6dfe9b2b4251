"""A lattice in the user's own coordinates, as a frame sees it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dnsgp.kernels.axes import EAST, NORTH, THIRD
from dnsgp.kernels.charts import Stretch
from dnsgp.kernels.embedding import local_axes
from dnsgp.kernels.geometry import EARTH_RADIUS_KM, Frame
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.lattice import Ticks, distinct
from dnsgp.spatial.sites import POSITION

# Nearer the axis of the Earth than this share of its radius, a point is at the pole.
_POLE = 1e-9
# Among so many neighbouring points, those of a lattice repeat their coordinates.
_FIRST_LOOK = 2000
# A lattice with more cells for each point is of no use.
_EMPTIEST = 50
# Sites at a time, so that they stay in cache.
_BLOCK = 16_384


def lattice_coordinates(sites: np.ndarray, frame: Frame) -> list[np.ndarray]:
    """The user's coordinates, less the frame's origin. On the sphere, longitude and latitude in radians come first.

    Those are the longitudes after any `Stretch`.
    """
    centred = sites[:, POSITION] @ np.linalg.inv(frame.matrix).T
    if not frame.axes.on_sphere:
        return list(centred.T)
    x, y, z = (centred[:, :3] + frame.origin[:3]).T
    if isinstance(frame.chart, Stretch):
        # Stretched longitudes do not wrap around, so they are counted from the centre.
        east = local_axes(frame.origin)[0]
        x, y = np.array([[east[1], -east[0]], east[:2]]) @ [x, y]
    ring = np.sqrt(x * x + y * y)
    return [np.where(ring > _POLE * EARTH_RADIUS_KM, np.arctan2(y, x), np.nan), np.arctan2(z, ring), *centred[:, 3:].T]


def distinct_coordinates(sites: np.ndarray, frame: Frame) -> list[np.ndarray] | None:
    """The distinct values of each of the `lattice_coordinates`; None where a first look shows no lattice."""
    if frame.projected or (isinstance(frame.chart, Stretch) and frame.chart.shear):
        return None
    few = [len(distinct(column)) for column in lattice_coordinates(sites[:_FIRST_LOOK], frame)]
    if len(few) > 1 and min(few[:2]) > 0.9 * _FIRST_LOOK:
        return None
    return [distinct(Groups(column[:, None]).keys[:, 0]) for column in lattice_coordinates(sites, frame)]


def _has_levels(frame: Frame) -> bool:
    return frame.has_third_axis and not frame.matrix[:-1, -1].any()


@dataclass(frozen=True, eq=False)
class Lattice:
    """The ``axes`` of the `lattice_coordinates`. Only latitudes and a third coordinate may be uneven."""

    frame: Frame
    axes: tuple[Ticks, ...]

    @classmethod
    def through(cls, parts: Sequence[list[np.ndarray] | None], frame: Frame, count: int) -> "Lattice | None":
        """From the `distinct_coordinates` of several parts of ``count`` points."""
        if any(part is None for part in parts):
            return None
        values = [np.concatenate(own) for own in zip(*parts, strict=True)]  # type: ignore[arg-type]
        axes = []
        for name, found in zip(frame.axes.names, values, strict=True):
            if name == EAST:
                # Those of another lattice may run past the date line.
                found = (found + np.pi) % (2 * np.pi) - np.pi
            positions = distinct(found)
            turn = 2 * np.pi if name == EAST and frame.chart is None else math.inf
            ticks = None if name == NORTH else Ticks.even(positions, turn)
            may_be_uneven = name == NORTH or (name == THIRD and _has_levels(frame))
            if may_be_uneven and (
                ticks is None or len(ticks.values) > 2 * len(positions) or ticks.defect > 1e-9 * ticks.step
            ):
                ticks = Ticks.uneven(positions)
            if ticks is None:
                return None
            axes.append(ticks)
        self = cls(frame, tuple(axes))
        return self if self.size <= _EMPTIEST * count else None

    def allowing(self, other: "Lattice") -> "Lattice":
        """With room for points that lie as far from their cells as those of an ``other`` lattice do."""
        pairs = zip(self.axes, other.axes, strict=True)
        return Lattice(self.frame, tuple(own._replace(defect=own.defect + more.defect) for own, more in pairs))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def has_levels(self) -> bool:
        """Whether there is a third axis that the anisotropy does not mix with the others."""
        return _has_levels(self.frame)

    @property
    def is_periodic(self) -> bool:
        """Whether every axis can take an FFT."""
        return all(axis.step for axis in self.axes) and not self.frame.sphere

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def units(self) -> np.ndarray:
        """The whitened length of a unit of each coordinate; for angles, on the equator."""
        lengths = np.linalg.norm(self.frame.matrix, axis=0)
        return np.append([sphere.radius] * 2, lengths[3:]) if (sphere := self.frame.sphere) else lengths

    @property
    def defect(self) -> float:
        """How far a point may lie from its cell, in whitened units."""
        return float(np.linalg.norm(self.units * [axis.defect for axis in self.axes]))

    def cells(self, sites: np.ndarray) -> np.ndarray:
        """The flat index of each site's cell, or −1 if it is on none."""
        return np.concatenate([self._cells(own) for own in np.array_split(sites, 1 + len(sites) // _BLOCK)])

    def _cells(self, sites: np.ndarray) -> np.ndarray:
        cell, is_off = np.zeros(len(sites), dtype=np.intp), np.zeros(len(sites), dtype=bool)
        for axis, values in zip(self.axes, lattice_coordinates(sites, self.frame), strict=True):
            index = axis.place_of(values)
            cell, is_off = cell * len(axis.values) + index, is_off | (index < 0)
        return np.where(is_off, -1, cell)
