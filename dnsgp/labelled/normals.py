"""The lasting map and the season of a record that is too large for a sum of kernels, as a fixed background.

Such terms link all the times of a place, so the record could not be cut in time. But in a long record they are well
known from each cell's own series, and the departures from them have a short memory.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Self

import dask.array
import numpy as np
import xarray as xr

from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import read_points
from dnsgp.labelled.observations import Observations
from dnsgp.learning.records import year_length

# With fewer times, a cell's own mean is mostly weather.
_FEWEST_TIMES = 100
# Normals bring their own sampling error, about 2% of the RMSE in benchmarks/record.py normals, so they must explain
# this share of the variance.
_LEAST_EXPLAINED = 0.3
_HARMONICS, _TIMES_AT_ONCE = 2, 64
# In observations: the weight of the whole record's variance in a cell's, and of the prior that a wave is absent.
_POOLED, _RIDGE = 10.0, 1e-3


def record_dimension(observed: Observations) -> Hashable | None:
    """The dimension of the last coordinate, if the data is one long series of maps."""
    *places, last = observed.layout.variables.values()
    if observed.labels.slice_sizes or len(places) != 2 or last.ndim != 1 or last.size < _FEWEST_TIMES:
        return None
    return None if any(last.dims[0] in own.dims for own in places) else last.dims[0]


def _waves(observed: Observations, is_seasonal: bool) -> np.ndarray:
    """A constant and, if the dates span a year, its harmonics ``(times, waves)``."""
    days, (calendar,) = read_points(list(observed.layout.variables.values())[-1].values, "time")
    year, is_seasonal = year_length(calendar), is_seasonal and calendar is not None
    count = _HARMONICS if is_seasonal and np.nanmax(days) - np.nanmin(days) > 0.98 * year else 0
    phase = 2 * np.pi * np.nan_to_num(days) / year * np.arange(1, count + 1)
    return np.hstack([np.ones_like(days), np.cos(phase), np.sin(phase)])


class Normals(NamedTuple):
    """Each cell's least-squares fit of the ``waves`` ``(times, p)``.

    Attributes
    ----------
    maps, errors : ndarray of shape (p, *cells)
        The coefficients and their standard errors; NaN for a cell with too few observations.
    explained : float
        Their share of the variance.
    points : int
        The number of observations.
    """

    waves: np.ndarray
    maps: np.ndarray
    errors: np.ndarray
    explained: float
    points: int

    @classmethod
    def of(cls, observed: Observations, dim: Hashable, transform: str | None, is_seasonal: bool) -> Self:
        """From one pass over the data."""
        sizes, waves = observed.layout.sizes, _waves(observed, is_seasonal)
        z = np.moveaxis(dask.array.asarray(observed.values).reshape(*sizes.values()), list(sizes).index(dim), 0)
        z = z.rechunk((_TIMES_AT_ONCE, *["auto"] * (z.ndim - 1)), block_size_limit=3e7, method="tasks")
        z = z.astype(float).map_blocks(transforms.forward, transform, dtype=float)
        seen, size = np.isfinite(z), waves.shape[1]
        z, pairs = np.where(seen, z, 0), (waves[:, :, None] * waves[:, None]).reshape(len(waves), -1)
        gram, moments, squares = dask.compute(
            np.tensordot(seen.astype(float), pairs, (0, 0)), np.tensordot(z, waves, (0, 0)), (z**2).sum(axis=0)
        )
        count, is_used = gram[..., 0], gram[..., 0] >= 3 * size
        maps, errors = np.full((2, size, *count.shape), np.nan)
        if not is_used.any():
            return cls(waves, maps, errors, 0.0, int(count.sum()))
        gram, moments, squares, own = gram[is_used], moments[is_used], squares[is_used], count[is_used]
        inverse = np.linalg.inv(gram.reshape(-1, size, size) + _RIDGE * np.diag(np.arange(size) > 0))
        fitted = np.vecdot(inverse, moments[:, None])
        left = np.maximum(squares - np.vecdot(fitted, moments), 0)
        total = (squares.sum() - moments[:, 0].sum() ** 2 / own.sum()) / own.sum()
        pooled = max(left.sum() / (own - size).sum(), 1e-8 * total)
        variance = (left + _POOLED * pooled) / (own - size + _POOLED)
        maps[:, is_used], errors[:, is_used] = fitted.T, np.sqrt(variance * np.diagonal(inverse, 0, 1, 2).T)
        return cls(waves, maps, errors, 1 - pooled / total if total > 0 else 0.0, int(count.sum()))

    @property
    def are_useful(self) -> bool:
        return self.explained >= _LEAST_EXPLAINED

    def background(
        self,
        observed: Observations,
        dim: Hashable,
        transform: str | None,
        smooth: Callable[[xr.DataArray, xr.DataArray], xr.DataArray],
    ) -> xr.DataArray:
        """A lazy cube on the data's cells. ``smooth`` kriges a map, given the errors of its cells."""
        cells = [own for own in observed.layout.sizes if own != dim]
        places = dict(list(observed.layout.variables.items())[:2])
        maps = [
            smooth(xr.DataArray(own, places, cells), xr.DataArray(error, places, cells)).transpose(*cells).values
            for own, error in zip(self.maps, self.errors, strict=True)
        ]
        waves = dask.array.from_array(self.waves, (observed.chunks[dim], -1))
        z = dask.array.tensordot(waves, dask.array.from_array(np.array(maps), -1), 1)
        z = z.map_blocks(transforms.inverse, transform, dtype=float)
        return xr.DataArray(z, observed.data.coords, [dim, *cells])
