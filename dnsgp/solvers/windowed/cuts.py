"""Cutting the user's coordinates into *cores*. A *window* is a core with a margin around it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# A core's number along each axis.
Core = tuple[int, ...]
# Probes lie within this share of a margin from their seam, since between two levels of the data the error is up to ten
# times that on one. On a line the seam is a data point, which hides nearly all of it (benchmarks/sweep.py).
SPREAD, _SPREAD_ON_A_LINE = 0.04, 0.4


class Cuts(NamedTuple):
    """The ``edges`` between the cores along each axis, and the ``margins`` ``(d,)`` that windows start with."""

    edges: list[np.ndarray]
    margins: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(own) + 1 for own in self.edges)

    def cores(self) -> list[Core]:
        """In order of the last coordinate."""
        return sorted(np.ndindex(self.shape), key=lambda core: core[::-1])

    def numbers(self, x: np.ndarray) -> np.ndarray:
        """Each point's place among the `cores`."""
        index = [np.searchsorted(own, column) for own, column in zip(self.edges, x.T, strict=False)]
        return np.ravel_multi_index(index, self.shape, order="F")

    def split(self, x: np.ndarray) -> Iterator[tuple[Core, np.ndarray]]:
        """The rows of ``x`` in each core that has any."""
        order = np.argsort(numbers := self.numbers(x), kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(x) else ():
            yield tuple(map(int, np.unravel_index(numbers[rows[0]], self.shape, order="F"))), rows

    def box(self, core: Core, widths: Any = 0.0) -> np.ndarray:
        """The bounds ``(2, d)`` of a core with so many margins around it. They are infinite at the outside."""
        sides = [np.r_[-np.inf, own, np.inf][index : index + 2] for own, index in zip(self.edges, core, strict=True)]
        return np.transpose(sides) + np.outer([-1, 1], self.margins * widths)

    def seams(self) -> list[tuple[int, Core, Core]]:
        """Each pair of neighbouring cores, after the axis along which they follow each other."""
        pairs = itertools.product(self.cores(), range(len(self.edges)))
        return [
            (axis, core, tuple(index + (own == axis) for own, index in enumerate(core)))
            for core, axis in pairs
            if core[axis] < len(self.edges[axis])
        ]

    def shares(self, core: Core, x: np.ndarray) -> np.ndarray:
        """Weights that fade across a core's edges, within half a margin. Over all the cores they sum to 1."""
        low, high = (np.sin(np.pi * np.clip((x - end) / self.margins, -0.5, 0.5)) for end in self.box(core))
        return np.prod((low - high) / 2, axis=1)

    def on_seam(self, axis: int, core: Core, probes: np.ndarray, data: np.ndarray) -> np.ndarray:
        """``probes`` of the box ``data``, moved onto the upper face of a core."""
        box = self.box(core)
        inside, extent = box.clip(*data), np.ptp(data, axis=0)
        squeezed = inside[0] + (probes - data[0]) * np.ptp(inside, axis=0) / np.where(extent > 0, extent, 1)
        moved = np.where(np.array(self.shape) > 1, squeezed.clip(*box), probes)
        spread = _SPREAD_ON_A_LINE if len(self.edges) == 1 else SPREAD
        moved[:, axis] = box[1, axis] + np.linspace(-spread, spread, len(moved)) * self.margins[axis]
        return moved

    def to_json(self) -> dict[str, Any]:
        return {"edges": [own.tolist() for own in self.edges], "margins": self.margins.tolist()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Cuts":
        return cls([np.array(own, dtype=float) for own in saved["edges"]], np.array(saved["margins"]))


def is_inside(x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Which rows lie within a ``box`` ``(2, d)``. Further columns of ``x`` do not count."""
    inside = np.ones(len(x), dtype=bool)
    for axis in np.flatnonzero(np.isfinite(box).any(axis=0)):
        inside &= (x[:, axis] >= box[0, axis]) & (x[:, axis] <= box[1, axis])
    return inside


def overlap(first: np.ndarray, second: np.ndarray) -> Any:
    """Whether boxes ``(..., 2, d)`` meet."""
    return ((first[..., 0, :] <= second[..., 1, :]) & (second[..., 0, :] <= first[..., 1, :])).all(axis=-1)
