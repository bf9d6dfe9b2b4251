"""Where a labelled prediction is wanted."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dnsgp.cf import georeference
from dnsgp.cf.grids import regular_grid
from dnsgp.cf.layout import Layout, match_layout
from dnsgp.errors import InputError
from dnsgp.labelled.covariates import Covariate, with_covariates
from dnsgp.labelled.labels import Labels
from dnsgp.slices import fitting as slices


class _Covers(Protocol):
    @property
    def extent(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Targets:
    """A template and its layout.

    Attributes
    ----------
    is_lazy : bool
        Whether it asks for a Dask result.
    """

    template: xr.DataArray | xr.Dataset
    layout: Layout
    is_lazy: bool

    @staticmethod
    def check_choice(like: Any, spacing: Any, region: Any) -> None:
        """Refuse arguments that name no grid, or two."""
        if (like is None) == (spacing is None) or (like is not None and region is not None):
            raise InputError(
                "Give either a template (like, --like or TARGETS), or a spacing (--spacing) and perhaps a region."
            )

    @classmethod
    def choose(cls, labels: Labels, geometry: str, data: _Covers, like: Any, spacing: Any, region: Any) -> "Targets":
        """The cells of ``like``, or a regular grid over ``region``, by default the extent of ``data``."""
        cls.check_choice(like, spacing, region)
        if like is None:
            template = regular_grid(labels.axes, geometry, data.extent if region is None else None, spacing, region)
            return cls(template, Layout.of(template, [axis.name for axis in labels.axes], geometry), False)
        if not isinstance(like, xr.DataArray | xr.Dataset):
            raise InputError(
                f"like must be an xarray DataArray or Dataset with the target coordinates; received "
                f"{type(like).__name__}. For plain points, use model.predict."
            )
        like = georeference.referenced(like)
        layout = match_layout(like, labels.axes, geometry, labels.slice_coords.coords)
        if not layout.size:
            raise InputError("The targets have no rows or cells. Give at least one.")
        arrays = [like] if isinstance(like, xr.DataArray) else like.data_vars.values()
        return cls(like, layout, any(array.chunks for array in (*arrays, *layout.variables.values())))

    def coords(self, labels: Labels) -> dict[Hashable, xr.Variable]:
        """The coordinates of a result: the slices', and those of the template that describe its cells."""
        own = {
            name: coord.variable
            for name, coord in self.template.coords.items()
            if set(coord.dims) <= set(self.layout.sizes) and (coord.ndim or georeference.is_grid_mapping(coord))
        }
        for name, variable in self.layout.variables.items():
            # The template's own keep their index and their type, unless they had to be decoded.
            own[name] = own[name] if name in own and own[name].attrs.keys() == variable.attrs.keys() else variable
        inherited = dict(labels.slice_coords.variables)
        if (mapping := georeference.find_mapping(inherited)) is not None:
            first, crs = labels.axes[0], georeference.read_crs(inherited[mapping])
            is_true = georeference.is_native(first.attrs, first.role) or (
                crs and crs.is_geographic and not crs.is_derived
            )
            if not is_true or self.layout.to_model or georeference.find_mapping(own) is not None:
                del inherited[mapping]
        return inherited | own

    def table(self, labels: Labels, covariates: Sequence[Covariate], lazy: bool) -> Any:
        """The points, and then the covariates: ``(m, d + q)``."""
        points = self.layout.points(self.layout.row_chunks(slices.TASK_CELLS) if lazy else None)
        beside = labels.slice_coords.coords
        return with_covariates(points, covariates, self.template, self.layout, labels.axes, beside, "targets")

    def mask(self, where: Any, labels: Labels) -> np.ndarray:
        """A boolean array on the template's cells, and perhaps on the slices, as ``(s, m)``."""
        sizes = {**labels.slice_sizes, **self.layout.sizes}
        if not isinstance(where, xr.DataArray) and np.shape(where) == tuple(self.layout.sizes.values()):
            where = xr.DataArray(where, dims=list(self.layout.sizes))
        fits = isinstance(where, xr.DataArray) and all(sizes.get(dim) == size for dim, size in where.sizes.items())
        shared = set(where.indexes) & set(self.template.indexes) if fits else ()
        if (
            not fits
            or where.dtype.kind != "b"
            or not all(where[n].variable.equals(self.template[n].variable) for n in shared)
        ):
            raise InputError(
                f"where must be a boolean DataArray on the cells of like, {dict(self.layout.sizes)}, with the same "
                f"coordinates; received shape {np.shape(where)}. Compare it (mask == 1), or reindex it."
            )
        return np.asarray(where.variable.set_dims(sizes).values.reshape(labels.n_slices, -1))

    def sample(self) -> np.ndarray | None:
        """Some of the points, spread over all of them."""
        return slices.sample_rows(self.layout.thinned(slices.TASK_CELLS).points())
