"""From users' coordinates to the whitened Cartesian frame in which a kernel is isotropic."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dnsgp.errors import InputError
from dnsgp.spatial.sites import bounds

GEOMETRIES = ("euclidean", "sphere")
EARTH_RADIUS_KM = 6371.0
# The equal-area projection stretches distances by at most 2.4% out to this angle from its centre.
PROJECTION_LIMIT_DEGREES = 25.0
# Targets that a fit was not told of may lie a little farther.
_TARGET_LIMIT_DEGREES = 28.0


def canonical(x: np.ndarray, geometry: str) -> np.ndarray:
    """Finite points ``(n, d)`` as fields receive them: on the sphere, longitude in [−180, 180)."""
    if geometry != "sphere":
        return x
    if x.shape[1] < 2:
        raise InputError(f"geometry='sphere' needs (longitude, latitude) columns, but the points have shape {x.shape}.")
    if len(x) and np.abs(x[:, 1]).max() > 90 + 1e-5:
        worst = x[np.abs(x[:, 1]).argmax(), 1]
        raise InputError(
            f"A latitude of {worst:g} is outside [-90, 90]. With geometry='sphere' the columns are "
            "(longitude, latitude) in degrees: check their order and units."
        )
    wrapped = x.copy()
    outside = (x[:, 0] < -180) | (x[:, 0] >= 180)
    wrapped[outside, 0] = (x[outside, 0] + 180) % 360 - 180
    wrapped[wrapped[:, 0] >= 180, 0] = -180
    return wrapped


def embed(x: np.ndarray, geometry: str) -> np.ndarray:
    """Cartesian coordinates: on the sphere, Earth-centred kilometres and then any third column."""
    if geometry != "sphere":
        return x
    longitude, latitude = np.radians(x[:, 0]), np.radians(x[:, 1])
    ring = EARTH_RADIUS_KM * np.cos(latitude)
    height = EARTH_RADIUS_KM * np.sin(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height, x[:, 2:]])


def unembed(embedded: np.ndarray, geometry: str) -> np.ndarray:
    """The canonical points that `embed` takes to ``embedded``."""
    if geometry != "sphere":
        return embedded.copy()
    x, y, z = embedded[:, :3].T
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return canonical(np.column_stack([*angles, embedded[:, 3:]]), geometry)


def _local_axes(centre: np.ndarray) -> np.ndarray:
    """Rows: the unit vectors east, north and up, above the Earth-centred point ``centre``."""
    lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(centre[0], centre[1]))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.stack([east, np.cross(up, east), up])


def _widest_angle(origin: np.ndarray, embedded: np.ndarray) -> float:
    cosine = embedded[:, :3] @ _local_axes(origin)[2] / EARTH_RADIUS_KM
    return float(np.degrees(np.arccos(np.clip(cosine.min(initial=1.0), -1, 1))))


def is_regional(box: np.ndarray, embedded: np.ndarray) -> bool:
    """Whether ``embedded`` points may be projected onto a plane, for data whose embedding has the bounds ``box``.

    That matters only on the sphere with a third coordinate. Wider data uses the chord, and so four coordinates.
    """
    return box.shape[1] < 4 or _widest_angle(box.mean(axis=0), embedded) <= PROJECTION_LIMIT_DEGREES


def _chord_matrix(origin: np.ndarray, anisotropy: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.diag(anisotropy))
    if not np.allclose(anisotropy / np.outer(lengths, lengths), np.eye(3)) or not np.isclose(
        lengths[0], lengths[1], atol=0
    ):
        raise InputError(
            f"The points reach beyond {PROJECTION_LIMIT_DEGREES:g}° of their centre, where the first two lengths must "
            f"be equal, with no cross terms; received the anisotropy {anisotropy.tolist()}. Give lengths such as "
            "(800, 800, 3), or fit each time as a separate slice, or choose a smaller region."
        )
    return np.block([[_local_axes(origin) / lengths[0], np.zeros((3, 1))], [np.array([[0, 0, 0, 1 / lengths[2]]])]])


class Sphere(NamedTuple):
    """The Earth in the first three whitened coordinates."""

    centre: np.ndarray
    radius: float


@dataclass(frozen=True, eq=False)
class Frame:
    """An affine map of embedded points, after a local projection where a region of the sphere has a third axis.

    Attributes
    ----------
    origin : ndarray of shape (e,)
        The middle of the embedded data, subtracted first so that large offsets cost no digits.
    matrix : ndarray of shape (d, d)
        Whitens by the anisotropy or, on the sphere, turns the data's mean vertical onto the last axis.
    """

    geometry: str
    origin: np.ndarray
    matrix: np.ndarray

    @classmethod
    def around(
        cls, low: np.ndarray, high: np.ndarray, geometry: str, anisotropy: np.ndarray | None, regional: bool = True
    ) -> "Frame":
        """The frame for data whose embedded coordinates span ``low`` to ``high``. See `is_regional`."""
        origin = (low + high) / 2
        dim = min(len(origin), 3)
        if geometry == "sphere" and len(origin) == 3:
            if anisotropy is not None:
                raise InputError(
                    "geometry='sphere' has no anisotropy, but the kernel has one, or one length_scale "
                    "per axis. Give a single length_scale in kilometres, or project the points first."
                )
            return cls(geometry, origin, _local_axes(origin))
        anisotropy = np.eye(dim) if anisotropy is None else anisotropy
        if len(anisotropy) != dim:
            raise InputError(
                f"The kernel's anisotropy (or length_scale per axis) is for {len(anisotropy)} axes, "
                f"but the points have {dim}. Make them agree."
            )
        if len(origin) == 4 and not regional:
            return cls(geometry, origin, _chord_matrix(origin, anisotropy))
        if dim == 3 and anisotropy[2, :2].any():
            # An upper factor keeps each time or depth a plane, so that motion with time is a shear.
            return cls(geometry, origin, np.triu(np.linalg.cholesky(np.linalg.inv(anisotropy)).T))
        return cls(geometry, origin, np.tril(np.linalg.inv(np.linalg.cholesky(anisotropy))))

    @classmethod
    def of(cls, points: np.ndarray, geometry: str, anisotropy: np.ndarray | None, *targets: np.ndarray) -> "Frame":
        """The frame for canonical ``points`` that are all in memory, and any ``targets``."""
        box = bounds(embed(points, geometry))
        regional = all(is_regional(box, embed(one, geometry)) for one in (points, *targets))
        return cls.around(box[0], box[1], geometry, anisotropy, regional)

    @property
    def dim(self) -> int:
        """The d of the kernel's formula."""
        return len(self.matrix)

    @property
    def projected(self) -> bool:
        """Whether longitude and latitude are projected onto a plane, to leave room for a third axis."""
        return len(self.origin) > self.dim

    @property
    def has_third_axis(self) -> bool:
        """Whether users give a third coordinate. It alone sets the last whitened one."""
        return len(self.origin) - (self.geometry == "sphere") == 3 and not self.matrix[-1, :-1].any()

    @property
    def sphere(self) -> Sphere | None:
        """The sphere that the points stay on, if any."""
        if self.geometry != "sphere" or self.projected:
            return None
        return Sphere(-(self.matrix @ self.origin)[:3], EARTH_RADIUS_KM * float(np.linalg.norm(self.matrix[0])))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Whitened coordinates ``(n, d)`` of users' points."""
        embedded = embed(x, self.geometry)
        if self.projected:
            self._check_region(embedded)
        return self.place(embedded)

    def place(self, embedded: np.ndarray) -> np.ndarray:
        """Whitened coordinates of embedded points."""
        return self._whiten(self._project(embedded) if self.projected else embedded - self.origin)

    def on_surface(self, embedded: np.ndarray) -> np.ndarray:
        """The nearest embedded points that are real places: on the sphere, those on its surface."""
        return embed(unembed(embedded, self.geometry), self.geometry)

    def axis_lengths(self) -> np.ndarray:
        """How far a whitened distance of 1 can reach along each embedded axis."""
        lengths = np.linalg.norm(np.linalg.inv(self.matrix), axis=1)
        return np.append(np.full(3, lengths[:2].max()), lengths[2]) if self.projected else lengths

    def tangent(self) -> np.ndarray:
        """The linear map ``(e, d)`` from the embedding onto the directions that the frame keeps."""
        if not self.projected:
            return np.eye(self.dim)
        return np.block([[_local_axes(self.origin)[:2].T, np.zeros((3, 1))], [np.array([[0.0, 0.0, 1.0]])]])

    def _whiten(self, centred: np.ndarray) -> np.ndarray:
        return centred if np.array_equal(self.matrix, np.eye(self.dim)) else centred @ self.matrix.T

    def _check_region(self, embedded: np.ndarray) -> None:
        if (angle := _widest_angle(self.origin, embedded)) > _TARGET_LIMIT_DEGREES:
            raise InputError(
                f"This fit projected its data onto a plane, which holds within {PROJECTION_LIMIT_DEGREES:g}° of their "
                f"centre, but a point lies {angle:.0f}° from it. Fit again with targets= the points to predict at."
            )

    def _project(self, embedded: np.ndarray) -> np.ndarray:
        """Lambert's azimuthal equal-area projection, in kilometres."""
        local = embedded[:, :3] @ _local_axes(self.origin).T
        plane = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:] / EARTH_RADIUS_KM))
        return np.column_stack([plane, embedded[:, 3] - self.origin[3]])

    def bounds(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A whitened box ``(2, d)`` around all points whose embedding lies from ``low`` to ``high``."""
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        if self.projected:
            stretch = 1 / np.cos(np.radians(PROJECTION_LIMIT_DEGREES) / 2)
            plane = corners[:, :3] @ _local_axes(self.origin)[:2].T * stretch
            image = self._whiten(np.column_stack([plane, corners[:, 3] - self.origin[3]]))
        else:
            image = self._whiten(corners - self.origin)
        box = np.stack([image.min(axis=0), image.max(axis=0)])
        if sphere := self.sphere:
            box[:, :3] = np.clip(box[:, :3], sphere.centre - sphere.radius, sphere.centre + sphere.radius)
        return box


def extent_units(x: np.ndarray, geometry: str) -> np.ndarray:
    """Embedded points, scaled so that each coordinate spans 0 to 1. The sphere's three share one scale."""
    embedded = embed(x, geometry)
    low, extent = embedded.min(axis=0), np.ptp(embedded, axis=0)
    if geometry == "sphere":
        extent[:3] = extent[:3].max()
    return (embedded - low) / np.where(extent > 0, extent, 1.0)
