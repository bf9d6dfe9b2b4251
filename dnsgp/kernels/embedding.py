"""Users' coordinates as Cartesian ones. On the sphere those are Earth-centred kilometres."""

import numpy as np

from dnsgp.errors import InputError

EARTH_RADIUS_KM = 6371.0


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
    angles = np.degrees(angles_of(embedded))
    return canonical(np.column_stack([*angles, embedded[:, 3:]]), geometry)


def angles_of(embedded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitude and the latitude, in radians, of one embedded point or of many."""
    x, y, z = embedded[..., :3].T
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def local_axes(centre: np.ndarray) -> np.ndarray:
    """Return as rows the unit vectors east, north and up, above the Earth-centred point ``centre``."""
    lon, lat = angles_of(centre)
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.stack([east, np.cross(up, east), up])


def extent_units(x: np.ndarray, geometry: str) -> np.ndarray:
    """Embedded points, scaled so that each coordinate spans 0 to 1. The sphere's three share one scale."""
    embedded = embed(x, geometry)
    low, extent = embedded.min(axis=0), np.ptp(embedded, axis=0)
    if geometry == "sphere":
        extent[:3] = extent[:3].max()
    return (embedded - low) / np.where(extent > 0, extent, 1.0)
