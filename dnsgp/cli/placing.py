"""What ``--crs`` means: the reference system of input that has none, or else that of the new grid."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming
from dnsgp.cf.grids import regular_grid
from dnsgp.cf.layout import Axis, horizontal, reference_system
from dnsgp.errors import InputError
from dnsgp.io.reading import Input
from dnsgp.labelled.job import Job


def with_crs(source: Input, crs: str | None) -> Input:
    """The input, in ``crs`` unless it says where it is."""
    if crs is None:
        return source
    mapping, data = georeference.mapping_variable(crs), georeference.referenced(source.data)
    attrs = {str(name): coord.attrs for name, coord in data.coords.items() if coord.ndim}
    names = source.coords or naming.find_coordinates(attrs)
    if georeference.find_mapping(data.coords) or (
        names and naming.role(names[0], attrs.get(names[0], {})) == "longitude"
    ):
        return source
    for name, role in zip(names, "xy", strict=False):
        if name in attrs and not naming.role(name, attrs[name]):
            data = data.assign_coords({name: data[name].assign_attrs(axis=role.upper()).variable})
    return dataclasses.replace(source, data=georeference.referenced(data.assign_coords(spatial_ref=mapping)))


def other_system(job: Job, crs: str | None) -> str | None:
    """The reference system of the data, if ``crs`` names another."""
    own = reference_system(job.labels.axes, job.labels.slice_coords.coords)
    return None if crs is None or own is None or georeference.same_system(own, crs) else own


def refuse_other_system(job: Job, crs: str | None) -> None:
    if other_system(job, crs):
        raise InputError(
            f"The input is not in --crs {crs}, and only dnsgp grid --spacing makes cells in another system. "
            "Leave --crs out; a template (--like) brings its own."
        )


def projected_grid(jobs: Sequence[Job], crs: str, spacing: Any, region: Any) -> xr.Dataset:
    """A regular grid in ``crs``, by default over the data."""
    axes, own, corners = jobs[0].labels.axes, str(other_system(jobs[0], crs)), []
    plane = horizontal(axes)
    for job in jobs:
        lattice = np.meshgrid(*(np.linspace(low, high, 33) for low, high in job.observed.extent))
        points = np.column_stack([axis.ravel() for axis in lattice])
        corners.append(georeference.transform(points, own, crs, (axes[plane[0]].attrs.get("units"), None), plane))
    covered = np.column_stack([limit(np.vstack(corners), axis=0) for limit in (np.nanmin, np.nanmax)])
    replaced = {index: Axis(name, name, None, {}) for index, name in zip(plane, "xy", strict=True)}
    grid = regular_grid(
        [replaced.get(index, axis) for index, axis in enumerate(axes)], "euclidean", covered, spacing, region
    )
    return georeference.referenced(grid.assign_coords(spatial_ref=georeference.mapping_variable(crs)))
