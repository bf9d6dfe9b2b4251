"""Several variables on the same coordinates, each with a model of its own."""

from collections.abc import Hashable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import edges
from dnsgp.cf.naming import listing
from dnsgp.errors import InputError
from dnsgp.labelled.angles import circular_by_variable
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.job import Job
from dnsgp.labelled.layers import given_layers


def helpers(dataset: xr.Dataset, options: Mapping[str, Any], where: object) -> list[Hashable]:
    """The names of the variables that serve others: as masks, errors, covariates and the like."""
    given = [where]
    for name, value in options.items():
        for own in value.values() if isinstance(value, dict) else [value]:
            given += [own] if name == "noise_std" else [one for one, _ in given_layers({name: own})]
    # What is made from a variable, such as its mean or a mask of its gaps, keeps its name but is not that variable.
    arrays = [one for one in given if isinstance(one, xr.DataArray) and one.name in dataset.data_vars]
    return [one for one in given if isinstance(one, str)] + [
        one.name
        for one in arrays
        if one.variable.equals(dataset[one.name].variable)
        or (one is where and one.dims == dataset[one.name].dims and not dataset[one.name].isnull().any())
    ]


def by_variable(options: Mapping[str, Any], variables: Mapping[Any, xr.DataArray]) -> dict[Any, dict[str, Any]]:
    """The options of each variable. A dict gives one by their names, and so does a Dataset of backgrounds."""
    own: dict[Any, dict[str, Any]] = {name: {} for name in variables}
    for option, value in options.items():
        if option == "background" and isinstance(value, xr.Dataset):
            value = {name: edges.with_edges(value)[name] for name in variables if name in value}
        elif option == "circular" and not isinstance(value, dict):
            value = circular_by_variable(value, variables)
        elif option == "background" and value is not None and not isinstance(value, dict) and len(variables) > 1:
            raise InputError(
                f"A background belongs to one variable, but there are {listing(variables)}. Model one at a time, or "
                "in Python pass a Dataset or a dict with one for each."
            )
        value = value if isinstance(value, dict) else dict.fromkeys(variables, value)
        if not value or set(value) - set(variables):
            raise InputError(f"{option} is given for {listing(value)}, but the variables are {listing(variables)}.")
        for name, one in value.items():
            own[name][option] = one
    return own


def shared_targets(jobs: Sequence[Job], like: Any, spacing: Any, region: Any) -> Cells:
    """One set of targets for all the ``jobs``. A regular grid covers all their data."""
    covered = None
    if like is None and region is None:
        extents = np.array([job.observed.extent for job in jobs])
        covered = np.column_stack([extents[:, :, 0].min(axis=0), extents[:, :, 1].max(axis=0)])
    return Cells.choose(jobs[0].labels, SimpleNamespace(extent=covered), like, spacing, region)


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
