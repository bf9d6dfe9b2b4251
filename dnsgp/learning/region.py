"""Which anisotropies a region of the sphere with a third coordinate allows, so that no fit refuses a learned model."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnsgp.kernels.charts import Projection, chart_for
from dnsgp.kernels.embedding import angles_of
from dnsgp.kernels.geometry import Frame, embed
from dnsgp.spatial.sites import bounds


class Region(NamedTuple):
    """A region that is small enough for one plane to follow its parallels.

    Attributes
    ----------
    frame : Frame
        That plane, in kilometres east and north. Learning works in it.
    outline : ndarray of shape (m, 4)
        Embedded points around the data and the targets.
    centres : ndarray of shape (c, 4)
        Where the fits may be centred.
    """

    frame: Frame
    outline: np.ndarray
    centres: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray, covered: Sequence[np.ndarray], has_slices: bool) -> "Region | None":
        """Return the region of the data ``x`` and the other ``covered`` points, or None if it is too large."""
        origin = bounds(embed(x, "sphere")).mean(axis=0)
        frame = Frame.at(origin, "sphere", None, Projection())
        points = np.vstack([x, *covered])
        if not frame.holds(embed(points, "sphere")).all():
            return None
        west = np.degrees(angles_of(origin)[0]) - 180
        low, high = bounds(np.column_stack([(points[:, 0] - west) % 360 + west, points[:, 1:]]))
        # A fit to other rows, as in validation, has a slightly different centre.
        spare = 0.05 * (high - low)
        longitudes, latitudes, _ = np.linspace(low - spare, high + spare, 3).T
        outline = embed(np.array(list(itertools.product(longitudes, latitudes.clip(-90, 90), [0.0]))), "sphere")
        # Each slice is fitted apart, and may have data in only one corner.
        return cls(frame, outline, outline if has_slices else origin[None])

    def allows(self, anisotropy: np.ndarray) -> bool:
        """Tell whether a kernel with this ``anisotropy`` is defined throughout."""
        chart = chart_for(anisotropy)
        return chart is None or all(chart.holds(self.outline, centre).all() for centre in self.centres)

    def allowed(self, anisotropy: np.ndarray) -> np.ndarray:
        """Return the ``anisotropy``, with its longest length on the map shortened as far as the region needs."""
        shortest = np.linalg.eigvalsh(anisotropy[:2, :2])[0]
        equal = np.diag([shortest, shortest, anisotropy[2, 2]])
        while not self.allows(anisotropy):
            anisotropy = equal + 0.9 * (anisotropy - equal)
        return anisotropy
