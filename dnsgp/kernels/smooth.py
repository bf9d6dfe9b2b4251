"""The smooth fields that are learned from data."""

from typing import Any

import numpy as np

from dnsgp.errors import InputError
from dnsgp.kernels.coordinates import read_points
from dnsgp.kernels.fields import StoredField
from dnsgp.kernels.geometry import canonical, embed


class SmoothField(StoredField):
    """The exponential of a quadratic B-spline on a box, constant beyond its edges.

    Every value is a weighted geometric mean of ``coefficients``, so it lies within their range.

    Parameters
    ----------
    coefficients : ndarray
        Positive, in the field's units. Each axis of the box has two more of them than it has cells.
    origin : ndarray of shape (e,)
    matrix : ndarray of shape (coefficients.ndim, e)
        ``matrix @ (embedded point − origin)`` maps the box onto the unit cube.
    geometry : {"euclidean", "sphere"}
    typical : float, optional
        The root mean square at the data.
    """

    kind = "smooth"

    def __init__(
        self,
        coefficients: np.ndarray,
        origin: np.ndarray,
        matrix: np.ndarray,
        geometry: str,
        typical: float | None = None,
    ) -> None:
        self.values, self.typical = coefficients, typical
        self.coefficients, self.origin, self.matrix, self.geometry = coefficients, origin, matrix, geometry

    def __call__(self, x: Any) -> np.ndarray:
        """Values ``(m,)`` at points ``(m, d)`` in the coordinates of the data; NaN where one is missing."""
        from scipy.ndimage import map_coordinates

        points = read_points(x)[0]
        dim = len(self.origin) - (self.geometry == "sphere")
        if points.shape[1] != dim:
            raise InputError(
                f"This field was learned on {dim} coordinate(s) per point, but the points have "
                f"{points.shape[1]}. Pass an array of shape (m, {dim})."
            )
        known = np.isfinite(points).all(axis=1)
        embedded = embed(canonical(points if known.all() else points[known], self.geometry), self.geometry)
        unit = np.clip(self.matrix @ (embedded - self.origin).T, 0, 1)
        index = unit * (np.array(self.coefficients.shape)[:, None] - 2) + 0.5
        logs = map_coordinates(np.log(self.coefficients), index, order=2, prefilter=False, mode="nearest")
        values = np.full(len(points), np.nan)
        values[known] = np.exp(logs)
        return values

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("coefficients", "origin", "matrix", "geometry", "typical")}

    def __repr__(self) -> str:
        return f"<learned field, from {self.coefficients.min():.3g} to {self.coefficients.max():.3g}>"
