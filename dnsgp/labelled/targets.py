"""Where a labelled prediction is wanted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled import slices
from dnsgp.labelled.grids import regular_grid
from dnsgp.labelled.layout import Axis, Layout, match_layout
from dnsgp.labelled.output import is_grid_mapping


class _Covers(Protocol):
    @property
    def extent(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Targets:
    """A template and its layout.

    Attributes
    ----------
    is_users : bool
        Whether the template was given, and not made from a spacing.
    is_lazy : bool
        Whether it asks for a Dask result.
    """

    template: xr.DataArray | xr.Dataset
    layout: Layout
    is_users: bool
    is_lazy: bool

    @staticmethod
    def check_choice(like: Any, spacing: Any, region: Any) -> None:
        """Refuse arguments that name no grid, or two."""
        if (like is None) == (spacing is None) or (like is not None and region is not None):
            raise InputError(
                "Give either a template (like, --like or TARGETS), or a spacing (--spacing) and perhaps a region."
            )

    @classmethod
    def choose(
        cls, axes: Sequence[Axis], geometry: str, data: _Covers, like: Any, spacing: Any, region: Any
    ) -> "Targets":
        """The cells of ``like``, or a regular grid over ``region``, by default the extent of ``data``."""
        cls.check_choice(like, spacing, region)
        if like is None:
            template = regular_grid(axes, geometry, data.extent if region is None else None, spacing, region)
            return cls(template, Layout.of(template, [axis.name for axis in axes], geometry), False, False)
        layout = match_layout(like, axes, geometry)
        if not layout.size:
            raise InputError("The targets have no rows or cells. Give at least one.")
        arrays = [like] if isinstance(like, xr.DataArray) else like.data_vars.values()
        return cls(like, layout, True, any(array.chunks for array in (*arrays, *layout.variables.values())))

    def coords(self) -> dict[Hashable, xr.DataArray]:
        """The template's coordinates that describe its cells. Its own time, say, is not among them."""
        described = {
            name: coord
            for name, coord in self.template.coords.items()
            if set(coord.dims) <= set(self.layout.sizes) and (coord.ndim or is_grid_mapping(coord))
        }
        return described | {name: self.template[name] for name in self.layout.variables}

    def sample(self) -> np.ndarray | None:
        """Some of the points, spread over all of them."""
        count = int(slices.TASK_CELLS ** (1 / max(len(self.layout.sizes), 1)))
        strides = {dim: slice(None, None, -(-size // count)) for dim, size in self.layout.sizes.items()}
        thinned = Layout.of(self.template.isel(strides), list(self.layout.variables), self.layout.geometry)
        return slices.sample_rows(thinned.points())
