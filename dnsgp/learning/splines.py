"""Quadratic B-splines on nested grids: the space in which fields are learned."""

from functools import cache, reduce

import numpy as np
from scipy import sparse

from dnsgp.kernels.geometry import embed
from dnsgp.kernels.smooth import SmoothField
from dnsgp.spatial.sites import bounds


@cache
def _subdivision(coarse: int, fine: int) -> sparse.csr_array:
    """The matrix that rewrites a spline of ``coarse`` coefficients on as many cells, or twice as many."""
    if coarse == fine:
        return sparse.eye_array(fine, format="csr")
    rows = np.arange(fine)
    first = np.where(rows % 2, 0.25, 0.75)
    entries = np.concatenate([first, 1 - first])
    return sparse.csr_array((entries, (np.tile(rows, 2), np.concatenate([rows // 2, rows // 2 + 1]))))


def _resample(grid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Subdivide ``grid`` onto the next finer ``shape``, or apply the transpose onto the next coarser."""
    for old, new in zip(grid.shape, shape, strict=True):
        matrix = _subdivision(old, new) if new >= old else _subdivision(new, old).T
        grid = (matrix @ grid.reshape(old, -1)).T
    return grid.reshape(shape)


class Splines:
    """Level ``j`` has ``2**j`` cells along the longest side of the data's box, and roughly cubic cells.

    Parameters
    ----------
    x : ndarray of shape (n, d)
        Canonical points.
    axes : ndarray of shape (g, e)
        The directions of the box's sides, among embedded coordinates.
    lengths : ndarray of shape (g,)
        The kernel's length along each, which is the unit in which sides are compared.
    """

    def __init__(self, x: np.ndarray, geometry: str, axes: np.ndarray, lengths: np.ndarray) -> None:
        embedded = embed(x, geometry)
        first = embedded[0]
        along = (embedded - first) @ axes.T
        low, high = bounds(along)
        side = np.where(high > low, high - low, lengths)
        self._geometry, self._origin, self._matrix = geometry, first + low @ axes, axes / side[:, None]
        self._unit = (along - low) / side
        self._lag = np.round(np.log2((side / lengths).max() * lengths / side)).astype(int)

    def shape(self, level: int) -> tuple[int, ...]:
        """The shape of the coefficients at ``level``."""
        return tuple(2 ** max(level - int(lag), 0) + 2 for lag in self._lag)

    def _cells(self, rows: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The flat index of each row's first coefficient, and the row's position in its cell."""
        counts = np.array(self.shape(level)) - 2
        scaled = self._unit[rows] * counts
        cell = np.minimum(scaled.astype(np.int32), counts - 1)
        return np.ravel_multi_index(tuple(cell.T), self.shape(level)), scaled - cell

    def occupied(self, rows: np.ndarray, level: int) -> int:
        """How many cells hold one of ``rows``."""
        return len(np.unique(self._cells(rows, level)[0]))

    def design(self, rows: np.ndarray, level: int) -> sparse.csr_array:
        """The matrix from the flattened coefficients of ``level`` to the spline's values at ``rows``."""
        shape = self.shape(level)
        corner, inside = self._cells(rows, level)
        per_axis = [np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2]) for t in inside.T]
        weights = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(rows), -1), per_axis)
        offsets = np.ravel_multi_index(tuple(np.indices((3,) * len(shape))), shape).ravel()
        columns = (corner[:, None] + offsets).ravel().astype(np.int32)
        starts = np.arange(0, len(columns) + 1, len(offsets), dtype=np.int32)
        return sparse.csr_array((weights.ravel(), columns, starts), shape=(len(rows), int(np.prod(shape))))

    def field(self, coefficients: np.ndarray) -> SmoothField:
        """The field whose logarithm is the spline of ``log(coefficients)``."""
        return SmoothField(coefficients, self._origin, self._matrix, self._geometry)

    @staticmethod
    def combine(layers: list[np.ndarray]) -> np.ndarray:
        """The coefficients, at the last level, of the sum of splines at successive levels."""
        return reduce(lambda total, layer: _resample(total, layer.shape) + layer, layers)

    def split(self, grid: np.ndarray, level: int) -> list[np.ndarray]:
        """The transpose of `combine`: from ``grid`` at ``level`` to the levels from 1 up to it."""
        layers = [grid.reshape(self.shape(level))]
        for coarser in range(level - 1, 0, -1):
            layers.insert(0, _resample(layers[0], self.shape(coarser)))
        return layers
