"""Cells as plain or Dask arrays, which is how they travel to tasks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np

# The most cells in one task's slices. A larger slice is fitted by many tasks, and not inside one.
TASK_CELLS = 2**21


class Slices(NamedTuple):
    """What is known at n cells, for s independent slices. Targets have no values.

    Attributes
    ----------
    points : array of shape (n, d)
    layers : array of shape (1 or s, n, k) or None
        Covariates, a background, regions and groups.
    values, noise : array of shape (s, n) or None
        The observations, and the standard deviations of their errors.
    """

    points: Any
    layers: Any = None
    values: Any = None
    noise: Any = None

    @classmethod
    def of(cls, points: Any, columns: Sequence[Any]) -> "Slices":
        """Return points with their layers, each given as ``(1 or s, n)``."""
        if not columns:
            return cls(points)
        shape = max(len(column) for column in columns), len(points)
        layers: Any = np.stack([np.broadcast_to(column, shape) for column in columns], axis=2)
        if dask.is_dask_collection(layers) or dask.is_dask_collection(points):
            layers = dask.array.asarray(layers).rechunk({1: getattr(points, "chunks", [-1])[0], 2: -1})
        return cls(points, layers)

    @property
    def varies(self) -> bool:
        """Whether the layers differ from slice to slice."""
        return self.layers is not None and len(self.layers) > 1

    def of_slice(self, index: int) -> Any:
        """Return the layers ``(n, k)`` of one slice."""
        return self.points[:, :0] if self.layers is None else self.layers[index if self.varies else 0]

    def computed(self) -> "Slices":
        """Return the same in memory."""
        return Slices(*dask.compute(*self))

    def take(self, slices: Any) -> "Slices":
        """Return some of the slices."""
        layers = self.layers[slices] if self.varies else self.layers
        return Slices(self.points, layers, self.values[slices], None if self.noise is None else self.noise[slices])


def by_slice(array: Any, chunks: Any, index: str) -> tuple[Any, str | None]:
    """Return an array whose first axis is over the slices or has length 1, as an argument of ``blockwise``."""
    if array is None:
        return None, None
    array = dask.array.asarray(array)
    if len(array) != sum(chunks[0]):
        return array.rechunk((1, *chunks[1:], -1)[: array.ndim]), "o" + index[1:]
    return array.rechunk((*chunks, -1)[: array.ndim]), index
