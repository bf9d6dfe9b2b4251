"""Several variables on the same coordinates, each with a model of its own."""

from collections.abc import Collection, Hashable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled import cf, georeference
from dnsgp.labelled.job import Job
from dnsgp.labelled.layout import find_layout
from dnsgp.labelled.targets import Targets


def find_variables(
    dataset: xr.Dataset, coords: str | Sequence[str] | None, geometry: str | None, roles: Collection[Hashable] = ()
) -> tuple[xr.Dataset, list[Hashable], set[Hashable]]:
    """The Dataset with its positions and ``roles`` as coordinates, the variables to model, and the dimensions spanned.

    Flags, bounds and the standard deviations of other variables are not modelled.
    """
    names = {str(name): variable.attrs for name, variable in dataset.variables.items() if variable.ndim}
    wanted = cf.find_coordinates(names) if coords is None else [coords] if isinstance(coords, str) else coords
    found = [name for one in (*wanted, *roles) for name in cf.same_names(str(one), names)]
    dataset = georeference.referenced(dataset).set_coords(found)
    linked = " ".join(
        str(v.attrs.get(key, "")) for v in dataset.variables.values() for key in ("bounds", "ancillary_variables")
    )
    numeric = [
        name
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "iuf" and name not in linked.split()
        if not {"flag_values", "flag_masks"} & set(array.attrs) and str(name).removesuffix("_std") + "_std" != name
    ]
    if not numeric:
        raise InputError(f"There is no numeric variable among {cf.listing(dataset.data_vars)}. Convert one.")
    spanned = set(find_layout(dataset[max(numeric, key=lambda name: dataset[name].size)], coords, geometry).sizes)
    return dataset, [name for name in numeric if spanned <= set(dataset[name].dims)], spanned


def shared_targets(jobs: Sequence[Job], like: Any, spacing: Any, region: Any) -> Targets:
    """One set of targets for all the ``jobs``. A regular grid covers all their data."""
    covered = None
    if like is None and region is None:
        extents = np.array([job.observed.extent for job in jobs])
        covered = np.column_stack([extents[:, :, 0].min(axis=0), extents[:, :, 1].max(axis=0)])
    geometry = jobs[0].observed.layout.geometry
    return Targets.choose(jobs[0].labels, geometry, SimpleNamespace(extent=covered), like, spacing, region)


def merge_results(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """One Dataset, in which each variable keeps the record of its own model."""
    if len(results) == 1:
        return results[0]
    names, merged = [name for result in results for name in result.data_vars], xr.Dataset(attrs=results[0].attrs)
    for result in results:
        result = result.drop_vars([name for name in names if name in result.coords])
        first = next(iter(result.data_vars))
        result[first].attrs["dnsgp_model"] = result.attrs["dnsgp_model"]
        merged = merged.merge(result, compat="override", join="exact", combine_attrs="override")
    del merged.attrs["dnsgp_model"]
    return merged
