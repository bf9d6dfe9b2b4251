"""From users' coordinates to the whitened Cartesian frame in which a kernel is isotropic."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnsgp.errors import InputError
from dnsgp.kernels.axes import Axes
from dnsgp.kernels.charts import Chart, Projection, Stretch, chart_for, corners_of
from dnsgp.kernels.embedding import EARTH_RADIUS_KM, canonical, embed, extent_units, local_axes, unembed
from dnsgp.spatial.sites import bounds

__all__ = ["EARTH_RADIUS_KM", "GEOMETRIES", "Frame", "Sphere", "canonical", "embed", "extent_units", "unembed"]

GEOMETRIES = ("euclidean", "sphere")


class Sphere(NamedTuple):
    """The Earth in the first three whitened coordinates."""

    centre: np.ndarray
    radius: float


def _flat_whitening(anisotropy: np.ndarray, axes: Axes) -> np.ndarray:
    if axes.has_third and anisotropy[axes.third, : axes.third].any():
        # An upper factor keeps each time or depth a plane, so that motion with time is a shear.
        return np.triu(np.linalg.cholesky(np.linalg.inv(anisotropy)).T)
    return np.tril(np.linalg.inv(np.linalg.cholesky(anisotropy)))


def _chord_whitening(anisotropy: np.ndarray, origin: np.ndarray) -> np.ndarray:
    _, north_length, third_length = np.sqrt(np.diag(anisotropy))
    matrix = np.zeros((4, 4))
    matrix[:3, :3] = local_axes(origin) / north_length
    matrix[3, 3] = 1 / third_length
    return matrix


@dataclass(frozen=True, eq=False)
class Frame:
    """An affine map of embedded points, after any chart of the sphere.

    Attributes
    ----------
    origin : ndarray of shape (e,)
        The middle of the embedded data, subtracted first so that large offsets cost no digits.
    matrix : ndarray of shape (d, d)
        Whitens by the anisotropy. Unless the sphere is projected, it also turns the axes to east, north and up.
    chart : Stretch, Projection or None
        The kernel's anisotropy alone decides which, and never the points.
    """

    geometry: str
    origin: np.ndarray
    matrix: np.ndarray
    chart: Chart | None = None

    @classmethod
    def at(
        cls, origin: np.ndarray, geometry: str, anisotropy: np.ndarray | None, chart: Chart | None = None
    ) -> "Frame":
        """Return the frame with this embedded ``origin``. A given ``chart`` replaces that of the anisotropy."""
        axes = Axes.of_embedding(geometry, len(origin))
        if axes.on_sphere and not axes.has_third:
            if anisotropy is not None:
                raise InputError(
                    "geometry='sphere' has no anisotropy, but the kernel has one, or one length_scale "
                    "per axis. Give a single length_scale in kilometres, or project the points first."
                )
            return cls(geometry, origin, local_axes(origin))
        anisotropy = np.eye(axes.count) if anisotropy is None else anisotropy
        if len(anisotropy) != axes.count:
            raise InputError(
                f"The kernel's anisotropy (or length_scale per axis) is for {len(anisotropy)} axes, "
                f"but the points have {axes.count}. Make them agree."
            )
        if not axes.on_sphere:
            return cls(geometry, origin, _flat_whitening(anisotropy, axes))
        chart = chart or chart_for(anisotropy)
        if isinstance(chart, Projection):
            return cls(geometry, origin, _flat_whitening(anisotropy, axes), chart)
        return cls(geometry, origin, _chord_whitening(anisotropy, origin), chart)

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, geometry: str, anisotropy: np.ndarray | None) -> "Frame":
        """Return the frame for data whose embedded coordinates span ``low`` to ``high``."""
        return cls.at((low + high) / 2, geometry, anisotropy)

    @classmethod
    def of(cls, points: np.ndarray, geometry: str, anisotropy: np.ndarray | None) -> "Frame":
        """Return the frame for canonical ``points`` that are all in memory."""
        low, high = bounds(embed(points, geometry))
        return cls.around(low, high, geometry, anisotropy)

    @functools.cached_property
    def axes(self) -> Axes:
        """What the user's coordinates mean."""
        return Axes.of_embedding(self.geometry, len(self.origin))

    @property
    def dim(self) -> int:
        """The d of the kernel's formula."""
        return len(self.matrix)

    @property
    def projected(self) -> bool:
        """Whether longitude and latitude are projected onto a plane."""
        return isinstance(self.chart, Projection)

    @property
    def has_third_axis(self) -> bool:
        """Whether users give a third coordinate, and it alone sets the last whitened one."""
        return self.axes.has_third and not self.matrix[-1, :-1].any()

    @property
    def sphere(self) -> Sphere | None:
        """The sphere that the points stay on, if any."""
        if not self.axes.on_sphere or self.projected:
            return None
        return Sphere(-(self.matrix @ self.origin)[:3], EARTH_RADIUS_KM * float(np.linalg.norm(self.matrix[0])))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the whitened coordinates ``(n, d)`` of users' points, or refuse those that the chart does not hold."""
        embedded = embed(x, self.geometry)
        if self.chart is not None:
            refused = embedded[~self.holds(embedded)]
            if len(refused):
                farthest = (refused[:, :3] @ self.origin[:3]).argmin()
                raise self.chart.refusal(refused[farthest], self.origin)
        return self.place(embedded)

    def holds(self, embedded: np.ndarray) -> np.ndarray:
        """Tell for each embedded point whether the kernel is defined there."""
        return np.ones(len(embedded), dtype=bool) if self.chart is None else self.chart.holds(embedded, self.origin)

    def place(self, embedded: np.ndarray) -> np.ndarray:
        """Return the whitened coordinates of embedded points."""
        return self._whiten(embedded - self.origin if self.chart is None else self.chart.centred(embedded, self.origin))

    def on_surface(self, embedded: np.ndarray) -> np.ndarray:
        """Return the nearest embedded points that are real places: on the sphere, those on its surface."""
        return embed(unembed(embedded, self.geometry), self.geometry)

    def axis_lengths(self) -> np.ndarray:
        """Return how far a whitened distance of 1 can reach along each embedded axis."""
        lengths = np.linalg.norm(np.linalg.inv(self.matrix), axis=1)
        if self.projected:
            return np.append(np.full(3, lengths[:2].max()), lengths[2])
        if isinstance(self.chart, Stretch):
            lengths[:3] *= self.chart.longest_axis
        return lengths

    def north_length(self) -> float:
        """Return how many kilometres to the north a whitened distance of 1 can reach, on the sphere."""
        sphere = self.sphere
        return float(self.axis_lengths()[0]) if sphere is None else EARTH_RADIUS_KM / sphere.radius

    def tangent(self) -> np.ndarray:
        """Return the linear map ``(e, d)`` from the embedding onto the directions that the frame keeps."""
        if not self.projected:
            return np.eye(self.dim)
        return np.block([[local_axes(self.origin)[:2].T, np.zeros((3, 1))], [np.array([[0.0, 0.0, 1.0]])]])

    def _whiten(self, centred: np.ndarray) -> np.ndarray:
        return centred if np.array_equal(self.matrix, np.eye(self.dim)) else centred @ self.matrix.T

    def bounds(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return a whitened box ``(2, d)`` around all points whose embedding lies from ``low`` to ``high``."""
        if self.chart is None:
            image = self._whiten(corners_of(low, high) - self.origin)
        else:
            image = self._whiten(self.chart.corners(low, high, self.origin))
        box = np.stack([image.min(axis=0), image.max(axis=0)])
        if sphere := self.sphere:
            box[:, :3] = np.clip(box[:, :3], sphere.centre - sphere.radius, sphere.centre + sphere.radius)
        return box
