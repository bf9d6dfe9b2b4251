"""What a result needs to know of the data, apart from its numbers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import naming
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
    order : list of int, optional
        Where each axis stood in the user's ``coords``, if the sphere has put longitude and latitude first.
    """

    name: str
    attrs: dict[str, str]
    axes: list[Axis]
    slice_sizes: dict[Hashable, int]
    slice_coords: xr.Dataset
    order: list[int] | None = None

    def in_model_order(self, values: Any) -> Any:
        """An option that may have a value for each coordinate, in the order in which the user named them."""
        if self.order is None or not isinstance(values, list | tuple | np.ndarray) or len(values) != len(self.order):
            return values
        return [values[index] for index in self.order]

    @classmethod
    def of(cls, observed: Observations, named: Any = None) -> "Labels":
        """The labels of observations."""
        data, sizes = observed.data, observed.slice_sizes
        coords = {
            name: coord.variable
            for name, coord in data.coords.items()
            if set(coord.dims) <= set(sizes)
            and name not in observed.layout.variables
            and "geometry_type" not in coord.attrs
        }
        order = None
        if named is not None and not isinstance(named, str):
            given = [naming.find_name(str(name), observed.layout.variables, "coordinate") for name in named]
            order = [given.index(name) for name in observed.layout.variables]
        return cls(
            observed.name,
            output.kept_attrs(data.attrs),
            observed.layout.axes(),
            sizes,
            xr.Dataset(coords=coords),
            order,
        )

    @property
    def n_slices(self) -> int:
        """The number of independent slices."""
        return math.prod(self.slice_sizes.values())
