"""What a result needs to know of the data, apart from its numbers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from dnsgp.cf.layout import Axis
from dnsgp.labelled import output
from dnsgp.labelled.observations import Observations


@dataclass(frozen=True)
class Labels:
    """The names, units and slices of a variable.

    Attributes
    ----------
    slice_sizes : dict
        The dimensions along which slices are independent.
    slice_coords : xarray.Dataset
        The coordinates on those dimensions, and the scalar ones, such as a grid mapping.
    """

    name: str
    attrs: dict[str, str]
    axes: list[Axis]
    slice_sizes: dict[Hashable, int]
    slice_coords: xr.Dataset

    @classmethod
    def of(cls, observed: Observations) -> "Labels":
        """The labels of observations."""
        data, sizes = observed.data, observed.slice_sizes
        coords = {
            name: coord.variable
            for name, coord in data.coords.items()
            if set(coord.dims) <= set(sizes)
            and name not in observed.layout.variables
            and "geometry_type" not in coord.attrs
        }
        return cls(
            observed.name, output.kept_attrs(data.attrs), observed.layout.axes(), sizes, xr.Dataset(coords=coords)
        )

    @property
    def n_slices(self) -> int:
        """The number of independent slices."""
        return math.prod(self.slice_sizes.values())
