"""A window's mean at the cells of its core, so that filling a grid need not open the window again.

Blocks of targets come to any worker in any order, and opening a window costs a tenth of solving it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from dnsgp.engine.store import Store
from dnsgp.errors import StoreError

# With more cells for each observation, the table would cost more than it saves.
_SPARSEST, _BLOCK = 12, 2**19


class MeanTable(NamedTuple):
    """The distinct values on each of the user's ``axes``, and the ``means`` ``(cells, columns)`` where those cross."""

    axes: list[np.ndarray]
    means: np.ndarray

    @classmethod
    def through(cls, x: np.ndarray, mean: Callable[[np.ndarray], np.ndarray]) -> Self | None:
        """On the grid of the observations at ``x``, or None if they lie on none."""
        axes = [np.unique(column) for column in x.T]
        if not 0 < (size := math.prod(shape := [len(own) for own in axes])) <= _SPARSEST * len(x):
            return None
        means = []
        for start in range(0, size, _BLOCK):
            index = np.unravel_index(np.arange(start, min(start + _BLOCK, size)), shape, order="F")
            means.append(mean(np.column_stack([own[at] for own, at in zip(axes, index, strict=True)])))
        return cls(axes, np.concatenate(means))

    def write(self, store: Store, key: str) -> None:
        for axis, values in enumerate(self.axes):
            store.put_object(f"{key}-axis{axis}", values)
        store.put_object(f"{key}-means", self.means)

    @classmethod
    def read(cls, store: Store, key: str, dim: int) -> Self | None:
        """None if there is none, as in a loaded model."""
        try:
            return cls([store.get_object(f"{key}-axis{axis}") for axis in range(dim)], store.get_object(f"{key}-means"))
        except (KeyError, StoreError):
            return None

    def cells(self, x: np.ndarray) -> np.ndarray:
        """The row of ``means`` for each point, or −1 off the grid."""
        index, is_on = [], np.ones(len(x), dtype=bool)
        for own, column in zip(self.axes, x.T, strict=True):
            index.append(np.searchsorted(own, column).clip(max=len(own) - 1))
            is_on &= own[index[-1]] == column
        return np.where(is_on, np.ravel_multi_index(index, [len(own) for own in self.axes], order="F"), -1)
