"""Length scales and amplitudes that vary in space."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from dnsgp.errors import InputError
from dnsgp.kernels.coordinates import as_floats, read_points

Field = float | Callable[[np.ndarray], np.ndarray]

_LONGITUDES = ("lon", "longitude")
_AXIS_ORDER = {"x": 0, "y": 1, "z": 2, "lat": 1, "latitude": 1} | dict.fromkeys(_LONGITUDES, 0)


class StoredField:
    """A field that is plain data, so that a saved model holds it whole.

    A subclass names its ``kind``, and its `state` is the keyword arguments of its constructor.
    """

    kind: ClassVar[str]
    # Its values on a grid, which bound all its values.
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Values ``(m,)`` at points ``(m, d)``."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """The constructor's arguments: arrays, and values that JSON can hold."""
        raise NotImplementedError


class GriddedField(StoredField):
    """Linear interpolation on a rectilinear grid, constant beyond its edges.

    Parameters
    ----------
    values : ndarray
        One dimension per coordinate of the points, in their order.
    axes : ndarray
        The ascending coordinates of each dimension, end to end.
    longitude : bool
        Whether the first axis repeats every 360 degrees.
    """

    kind = "gridded"

    def __init__(self, values: np.ndarray, axes: np.ndarray, longitude: bool) -> None:
        self.values, self.longitude = values, longitude
        self.axes = np.split(axes, np.cumsum(values.shape)[:-1])

    @classmethod
    def from_xarray(cls, array: Any, name: str) -> Self:
        """Read a DataArray. Dimensions named x, y, z or lon, lat take that order; others keep theirs."""
        dims = list(array.dims)
        if not 1 <= len(dims) <= 3 or any(dim not in array.coords for dim in dims):
            raise InputError(
                f"A DataArray given as {name} needs one to three dimensions, each with coordinates; "
                f"received dimensions {tuple(dims)} and coordinates {tuple(array.coords)}."
            )
        if {0, 1} <= {_AXIS_ORDER.get(str(dim).lower()) for dim in dims}:
            dims.sort(key=lambda dim: _AXIS_ORDER.get(str(dim).lower(), 2))
        array = array.transpose(*dims).sortby(dims)
        values = as_floats(array.values, name).copy()
        axes = [read_points(array[dim].values, name)[0][:, 0] for dim in dims]
        if not all(np.all(np.diff(axis) > 0) and np.isfinite(axis).all() for axis in axes):
            raise InputError(f"The coordinates of {name} repeat or are missing; give each value once.")
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise InputError(f"The grid of {name} has missing or negative values; fill them first.")
        longitude = str(dims[0]).lower() in _LONGITUDES
        gap = axes[0][0] + 360 - axes[0][-1]
        if longitude and 0 < gap <= 1.01 * np.diff(axes[0]).max(initial=0):
            axes[0] = np.append(axes[0], axes[0][0] + 360)
            values = np.concatenate([values, values[:1]])
        return cls(values, np.concatenate(axes), longitude)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        if x.shape[1] != len(self.axes):
            raise InputError(f"A gridded field has {len(self.axes)} dimensions, but the points have {x.shape[1]}.")
        columns = list(x.T)
        west, east = self.axes[0][[0, -1]]
        if self.longitude and east - west <= 360:
            start = (west + east) / 2 - 180
            columns[0] = (columns[0] - start) % 360 + start
        index = [np.interp(c, axis, np.arange(len(axis))) for c, axis in zip(columns, self.axes, strict=True)]
        return map_coordinates(self.values, index, order=1, mode="nearest")

    def state(self) -> dict[str, Any]:
        return {"values": self.values, "axes": np.concatenate(self.axes), "longitude": self.longitude}

    def __repr__(self) -> str:
        return f"<grid of shape {self.values.shape}, from {self.values.min():.3g} to {self.values.max():.3g}>"


def evaluate(field: Field, x: np.ndarray, name: str) -> np.ndarray:
    """The checked values ``(m,)`` of the field called ``name`` at canonical points ``(m, d)``."""
    if not callable(field):
        return np.broadcast_to(float(field), len(x))
    if len(x) == 0:
        return np.zeros(0)
    # A copy, because the function is the user's and may write to its argument.
    values = as_floats(field(x.copy()), f"The result of {name}")
    if values.shape not in ((), (len(x),), (len(x), 1)):
        raise InputError(
            f"{name} returned shape {values.shape} for points of shape {x.shape}; "
            f"it must return one value per point, shape ({len(x)},)."
        )
    values = np.broadcast_to(values.reshape(-1), len(x))
    zero_allowed = name != "length_scale"
    valid = np.isfinite(values) & (values >= 0 if zero_allowed else values > 0)
    if not valid.all():
        row = valid.argmin()
        raise InputError(
            f"{name} is {values[row]:g} at the point {x[row].tolist()}; it must be finite and "
            f"{'not negative' if zero_allowed else 'positive'} at every point and target. Clip the function."
        )
    return values


def describe(field: Field, power: int, factor: float = 1.0) -> str:
    """The value or the range of ``factor`` times a ``power`` of the field."""
    if isinstance(field, StoredField):
        return f"{factor * field.values.min() ** power:.3g} to {factor * field.values.max() ** power:.3g}"
    return "varying" if callable(field) else f"{factor * field**power:.3g}"


def typical_level(field: Field, geometry: str) -> float:
    """The root mean square of a noise field: over its grid, or for a function over the globe or the unit cube."""
    if isinstance(field, StoredField):
        return getattr(field, "typical", None) or float(np.sqrt(np.mean(field.values**2)))
    for dim in (2, 3, 1):
        points = np.random.default_rng(0).random((2000, dim))
        if geometry == "sphere" and dim > 1:
            points[:, :2] = np.column_stack([360 * points[:, 0] - 180, np.degrees(np.arcsin(2 * points[:, 1] - 1))])
        # The function need not be defined there; where it matters, a fit checks it at every point.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            squares = np.ravel(field(points) if callable(field) else field) ** 2.0
            if np.isfinite(squares).any():
                return float(np.sqrt(np.mean(squares[np.isfinite(squares)])))
    return 1.0
