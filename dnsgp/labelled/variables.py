"""Several variables on the same coordinates, each with a model of its own."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.labelled.job import Job
from dnsgp.labelled.targets import Targets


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
