"""Charts of a region of the sphere, for kernels that tell east from north.

Both take embedded points, and are centred under the embedded point ``origin``. Each holds only near that centre.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from dnsgp.errors import InputError
from dnsgp.kernels.embedding import EARTH_RADIUS_KM, angles_of, embed, local_axes
from dnsgp.spatial.sites import bounds

# In degrees from the centre. Within the first, the shorter way between two points never leaves the region. Within the
# second, the two ends of a stretched region stay a quarter of a turn apart.
_WIDEST_LONGITUDE = 90.0
_WIDEST_STRETCHED = 135.0


def _offsets(embedded: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's longitude east of the ``origin``, from −π to π, and its latitude."""
    longitude, latitude = angles_of(embedded)
    return (longitude - angles_of(origin)[0] + np.pi) % (2 * np.pi) - np.pi, latitude


def _mercator(latitude: np.ndarray) -> np.ndarray:
    return np.arcsinh(np.tan(latitude))


def _named(embedded: np.ndarray) -> str:
    longitude, latitude = np.degrees(angles_of(embedded))
    return f"({longitude:.4g}, {latitude:.4g})"


@dataclass(frozen=True)
class Stretch:
    """Changes the longitudes, so that a metric that follows the parallels becomes that of a true sphere.

    With ψ the Mercator latitude, λ' = λ₀ + ``factor`` (λ − λ₀ + ``shear`` (ψ(φ) − ψ(φ₀))). Distances after this map
    depend only on differences of longitude, and so not on the centre (λ₀, φ₀).
    """

    factor: float
    shear: float

    @classmethod
    def of(cls, anisotropy: np.ndarray) -> "Stretch":
        """Return the stretch after which the length towards the north holds in every direction."""
        north_squared = anisotropy[1, 1]
        shear = -anisotropy[0, 1] / north_squared
        east_squared = anisotropy[0, 0] - shear**2 * north_squared
        return cls(float(np.sqrt(north_squared / east_squared)), float(shear))

    @property
    def longest_axis(self) -> float:
        """The greatest distance on the Earth that becomes a distance of 1."""
        return float(np.linalg.norm([[1 / self.factor, -self.shear], [0.0, 1.0]], 2))

    def _stretched(self, east: np.ndarray, latitude: np.ndarray, origin: np.ndarray) -> np.ndarray:
        if self.shear:
            east = east + self.shear * (_mercator(latitude) - _mercator(angles_of(origin)[1]))
        return self.factor * east

    def centred(self, embedded: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the embedding of the changed points, less the ``origin``."""
        east, latitude = _offsets(embedded, origin)
        longitude = angles_of(origin)[0] + self._stretched(east, latitude, origin)
        return embed(np.column_stack([np.degrees(longitude), np.degrees(latitude), embedded[:, 3]]), "sphere") - origin

    def holds(self, embedded: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Tell for each point whether it is near enough to the centre."""
        east, latitude = _offsets(embedded, origin)
        stretched = self._stretched(east, latitude, origin)
        return (np.abs(east) <= np.radians(_WIDEST_LONGITUDE)) & (np.abs(stretched) <= np.radians(_WIDEST_STRETCHED))

    def refusal(self, point: np.ndarray, origin: np.ndarray) -> InputError:
        """Return the error for a ``point`` that the chart does not hold."""
        east, latitude = _offsets(point, origin)
        stretched = self._stretched(east, latitude, origin)
        return InputError(
            f"The point {_named(point)} lies {abs(np.degrees(east)):.0f}° of longitude from the data's centre "
            f"{_named(origin)}, and {abs(np.degrees(stretched)):.0f}° once longitudes are stretched to make the "
            f"lengths east and north equal. Unequal lengths, or a cross term between them, hold only within "
            f"{_WIDEST_LONGITUDE:g}° and {_WIDEST_STRETCHED:g}°. Beyond that the first two lengths must be equal, as "
            "in (800, 800, 3). Give such lengths, or choose a narrower region, or project the points first."
        )

    def corners(self, low: np.ndarray, high: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the corners of a box around the `centred` points that are held, and lie from ``low`` to ``high``."""
        east = _offsets(corners_of(low, high), origin)[0]
        if np.ptp(east) >= np.pi:
            # The box holds the Earth's axis, and so every longitude.
            east = np.array([-np.pi, np.pi])
        east = np.clip([east.min(), east.max()], -np.radians(_WIDEST_LONGITUDE), np.radians(_WIDEST_LONGITUDE))
        latitude = np.arcsin(np.clip(np.array([low[2], high[2]]) / EARTH_RADIUS_KM, -1, 1))
        stretched = np.degrees(self._stretched(east[:, None], latitude, origin))
        stretched = stretched.clip(-_WIDEST_STRETCHED, _WIDEST_STRETCHED) + np.degrees(angles_of(origin)[0])
        # Each embedded coordinate is extreme on an edge of this rectangle, or at a right angle within it.
        longitudes = np.clip(np.arange(-360, 361, 90), stretched.min(), stretched.max())
        latitudes = np.clip([-90, 0, 90], *np.degrees(latitude))
        extremes = np.array(list(itertools.product(longitudes, latitudes, [low[3], high[3]])))
        return corners_of(*bounds(embed(extremes, "sphere"))) - origin


@dataclass(frozen=True)
class Projection:
    """Lambert's azimuthal equal-area projection, in kilometres. It gives a drift one direction for a whole region.

    Attributes
    ----------
    widest : float
        How many degrees from the centre it holds. At 25° it stretches distances by 2.4%.
    most_turn : float
        By how many degrees its first axis may differ from the parallels.
    """

    widest: float = 25.0
    most_turn: float = 10.0

    def centred(self, embedded: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the points in the plane, and then their third coordinate less that of the ``origin``."""
        local = embedded[:, :3] @ local_axes(origin).T
        plane = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:] / EARTH_RADIUS_KM))
        return np.column_stack([plane, embedded[:, 3] - origin[3]])

    def _distance_and_turn(self, embedded: np.ndarray, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the degrees from the centre, and the convergence of the meridians between there and each point."""
        cosine = embedded[..., :3] @ local_axes(origin)[2] / EARTH_RADIUS_KM
        east, latitude = _offsets(embedded, origin)
        centre = angles_of(origin)[1]
        turn = 2 * np.arctan(np.tan(east / 2) * np.sin((latitude + centre) / 2) / np.cos((latitude - centre) / 2))
        return np.degrees(np.arccos(np.clip(cosine, -1, 1))), np.degrees(np.abs(turn))

    def holds(self, embedded: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Tell for each point whether it is near enough to the centre."""
        distance, turn = self._distance_and_turn(embedded, origin)
        return (distance <= self.widest) & (turn <= self.most_turn)

    def refusal(self, point: np.ndarray, origin: np.ndarray) -> InputError:
        """Return the error for a ``point`` that the chart does not hold."""
        distance, turn = self._distance_and_turn(point, origin)
        if distance > self.widest:
            rule = f"lies {distance:.0f}° from there, and the limit is {self.widest:g}°"
        else:
            rule = f"has its east turned by {turn:.1f}°, and the limit is {self.most_turn:g}°"
        found = f"at the data's centre {_named(origin)}. The point {_named(point)} {rule}"
        if self == EARLY_PROJECTION:
            return InputError(f"This fit projected its data onto a plane, in an earlier release, {found}. Fit again.")
        return InputError(
            f"An anisotropy with cross terms in the third coordinate holds on a plane, which touches the sphere "
            f"{found}. Give one length for each axis, as in (800, 800, 3), or choose a smaller region, or project the "
            "points first."
        )

    def corners(self, low: np.ndarray, high: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return the corners of a box around the `centred` points that are held, and lie from ``low`` to ``high``."""
        corners = corners_of(low, high)
        greatest_stretch = 1 / np.cos(np.radians(Projection.widest) / 2)
        plane = corners[:, :3] @ local_axes(origin)[:2].T * greatest_stretch
        return np.column_stack([plane, corners[:, 3] - origin[3]])


Chart = Stretch | Projection

# Up to model format 5 and workspace format 4, every region with a third coordinate was projected, within these limits.
EARLY_PROJECTION = Projection(widest=28.0, most_turn=180.0)


def corners_of(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the corners of the box from ``low`` to ``high``, as rows."""
    return np.array(list(itertools.product(*zip(low, high, strict=True))))


def chart_for(anisotropy: np.ndarray) -> Chart | None:
    """Return the chart that an anisotropy of east, north and a third coordinate needs. Equal lengths need none."""
    lengths = np.sqrt(np.diag(anisotropy))
    # So that a matrix that was computed, as by a rotation, is not taken for another model.
    rounding = 1e-10
    is_crossed = np.abs(anisotropy / np.outer(lengths, lengths)) > rounding
    if is_crossed[2, :2].any():
        return Projection()
    if is_crossed[0, 1]:
        return Stretch.of(anisotropy)
    factor = float(lengths[1] / lengths[0])
    return Stretch(factor, 0.0) if abs(factor - 1) > rounding else None
