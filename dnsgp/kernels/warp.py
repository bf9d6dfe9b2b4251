"""A learned warp: a smooth, invertible map of the plane that makes a turning anisotropy constant."""

from typing import Any

import numpy as np

from dnsgp.kernels.coordinates import read_points
from dnsgp.kernels.fields import StoredField


class SplineWarp(StoredField):
    """g(x) = x + a quadratic B-spline of the first two coordinates, which is constant beyond its box.

    Parameters
    ----------
    displacement : ndarray of shape (2, rows, columns)
        The coefficients, in the units of each coordinate.
    box : ndarray of shape (2, 2)
        The least and the greatest of each coordinate.
    """

    kind = "spline-warp"

    def __init__(self, displacement: np.ndarray, box: np.ndarray) -> None:
        self.displacement, self.box = displacement, box

    def __call__(self, x: Any) -> np.ndarray:
        """The images ``(m, d)`` of points ``(m, d)``."""
        from scipy.ndimage import map_coordinates

        points = read_points(x)[0].copy()
        unit = np.nan_to_num(np.clip((points[:, :2] - self.box[0]) / (self.box[1] - self.box[0]), 0, 1))
        index = (unit * (np.array(self.displacement.shape[1:]) - 2) + 0.5).T
        for axis, coefficients in enumerate(self.displacement):
            points[:, axis] += map_coordinates(coefficients, index, order=2, prefilter=False, mode="nearest")
        return points

    def folds(self) -> bool:
        """Whether the Jacobian's determinant comes near zero, inside the box or beyond any side."""
        steps = [np.linspace(-1, 3 * size + 1, 3 * size + 3) / (3 * size) for size in self.displacement.shape[1:]]
        unit = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
        side = self.box[1] - self.box[0]
        image = (self(self.box[0] + unit.reshape(-1, 2) * side) / side).reshape(unit.shape)
        down, across = np.diff(image, axis=0) / np.diff(steps[0])[0], np.diff(image, axis=1) / np.diff(steps[1])[0]
        corners = ((a, b) for a in (down[:, 1:], down[:, :-1]) for b in (across[1:], across[:-1]))
        return any((a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]).min() < 0.01 for a, b in corners)

    def state(self) -> dict[str, Any]:
        return {"displacement": self.displacement, "box": self.box}

    def __repr__(self) -> str:
        return "<learned warp>"
