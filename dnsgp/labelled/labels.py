"""What a result needs to know of the data, apart from its numbers. A saved model keeps it."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import times
from dnsgp.cf.layout import Axis, Layout
from dnsgp.labelled import output
from dnsgp.model.columns import Columns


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
        Where each axis stood in the user's ``coords``.
    is_monthly : bool
        Whether each date stands for its calendar month, at the data and so at any targets.
    """

    name: str
    attrs: dict[str, str]
    axes: list[Axis]
    geometry: str
    slice_sizes: dict[Hashable, int]
    slice_coords: xr.Dataset
    order: list[int] | None = None
    is_monthly: bool = False

    @classmethod
    def of(cls, data: xr.DataArray, layout: Layout, order: Sequence[int] | None = None) -> "Labels":
        """Return the labels of observations."""
        sizes = {dim: size for dim, size in data.sizes.items() if dim not in layout.sizes}
        coords = dict(data.coords.variables)
        time = times.find_time(coords)
        of_cells = [
            name
            for name, coord in coords.items()
            if not set(coord.dims) <= set(sizes) or name in layout.variables or "geometry_type" in coord.attrs
        ]
        return cls(
            "value" if data.name is None else str(data.name),
            output.kept_attrs(data.attrs),
            [dataclasses.replace(axis, is_valid_time=axis.name == time) for axis in layout.axes()],
            layout.geometry,
            sizes,
            data.coords.to_dataset().drop_vars(of_cells),
            None if order is None else list(order),
            time is not None and times.is_monthly(times.with_dates(time, coords[time])),
        )

    @property
    def n_slices(self) -> int:
        """The number of independent slices."""
        return math.prod(self.slice_sizes.values())

    @property
    def columns(self) -> Columns:
        """The axes as columns of plain points: in the order of ``coords``, or on the sphere longitude first."""
        columns = Columns.of_axes(self.axes)
        # Numbers on an axis of numbers stay numbers, even if they spell dates.
        roles = [
            None if axis.kind == "time" and not axis.calendar else r
            for axis, r in zip(self.axes, columns.roles, strict=True)
        ]
        is_users = self.order is not None and self.geometry != "sphere"
        return Columns(columns.names, roles, list(self.order or ()) if is_users else columns.order)

    def in_model_order(self, values: Any) -> Any:
        """Return an option that may have a value for each coordinate, given in the order of the user's ``coords``."""
        if self.order is None or not isinstance(values, list | tuple | np.ndarray) or len(values) != len(self.order):
            return values
        return [values[index] for index in self.order]
