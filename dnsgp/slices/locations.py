"""Points with the layers that are known at them, and slices of values on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array
import numpy as np


class Locations(NamedTuple):
    """``points`` ``(n, d)``, and any ``layers`` ``(1 or s, n, k)``: covariates, a background, regions and groups."""

    points: Any
    layers: Any = None

    @classmethod
    def of(cls, points: Any, columns: Sequence[Any]) -> "Locations":
        """From each layer as ``(1 or s, n)``."""
        if not columns:
            return cls(points)
        shape = max(len(own) for own in columns), len(points)
        layers: Any = np.stack([np.broadcast_to(own, shape) for own in columns], axis=2)
        if dask.is_dask_collection(layers) or dask.is_dask_collection(points):
            layers = dask.array.asarray(layers).rechunk({1: getattr(points, "chunks", [-1])[0], 2: -1})
        return cls(points, layers)

    @property
    def varies(self) -> bool:
        """Whether the layers differ from slice to slice."""
        return self.layers is not None and len(self.layers) > 1

    def of_slice(self, index: int) -> Any:
        """The layers ``(n, k)``."""
        return self.points[:, :0] if self.layers is None else self.layers[index if self.varies else 0]

    def computed(self) -> "Locations":
        return Locations(*dask.compute(*self))


class Slices(NamedTuple):
    """Values ``(s, n)`` at some locations, with any standard deviations ``(s, n)`` of their noise."""

    at: Locations
    values: Any
    noise: Any = None

    def computed(self) -> "Slices":
        points, layers, values, noise = dask.compute(*self.at, self.values, self.noise)
        return Slices(Locations(points, layers), values, noise)

    def take(self, slices: Any) -> "Slices":
        at = self.at._replace(layers=self.at.layers[slices]) if self.at.varies else self.at
        return Slices(at, self.values[slices], None if self.noise is None else self.noise[slices])


def by_slice(array: Any, chunks: Any, index: str) -> tuple[Any, str | None]:
    """An array whose first axis is over the slices or has length 1, as an argument of ``blockwise``."""
    if array is None:
        return None, None
    array = dask.array.asarray(array)
    if len(array) != sum(chunks[0]):
        return array.rechunk((1, *chunks[1:], -1)[: array.ndim]), "o" + index[1:]
    return array.rechunk((*chunks, -1)[: array.ndim]), index
