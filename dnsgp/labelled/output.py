"""Results as Datasets with CF attributes and a record of their model."""

import json
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

from dnsgp.model.process import GaussianProcess

# Attributes that stay true of an estimate. Ranges, packing and fill values do not.
_KEPT = ("standard_name", "long_name", "units", "cell_methods", "positive")


def kept_attrs(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a variable's attributes that pass to its estimates."""
    return {key: str(attrs[key]) for key in _KEPT if key in attrs}


def is_grid_mapping(coord: xr.DataArray | xr.Variable) -> bool:
    """Whether a coordinate describes a map projection."""
    return "grid_mapping_name" in coord.attrs or "crs_wkt" in coord.attrs


def model_record(gp: GaussianProcess) -> str:
    """A JSON summary of a model, for people. NetCDF attributes cannot nest."""
    record = {
        "version": 1,
        "kernel": repr(gp.kernel),
        "noise_std": gp.noise_std,
        "trend": gp.trend,
        "geometry": gp.geometry,
    }
    return json.dumps(record, default=str)


def make_result(
    name: str,
    attrs: Mapping[str, str],
    mean: xr.Variable,
    std: xr.Variable,
    coords: Mapping[Hashable, xr.DataArray],
    gp: GaussianProcess,
) -> xr.Dataset:
    """A Dataset of ``<name>`` and ``<name>_std``, built afresh so that no packing survives."""
    std_attrs = {"long_name": f"standard error of {attrs.get('long_name', name)}"}
    if "units" in attrs:
        std_attrs["units"] = attrs["units"]
    if len(attrs.get("standard_name", "").split()) == 1:
        std_attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
    # A table of targets may have its own column of this name, which is kept beside the estimate.
    renamed: dict[Hashable, str] = {key: f"{key}_given" for key in (name, f"{name}_std")}
    mappings = [str(key) for key, coord in coords.items() if is_grid_mapping(coord)]
    encoding = {"grid_mapping": mappings[0]} if len(mappings) == 1 else {}
    return xr.Dataset(
        {
            name: xr.Variable(mean.dims, mean.data, {**attrs, "ancillary_variables": f"{name}_std"}, encoding),
            f"{name}_std": xr.Variable(std.dims, std.data, std_attrs, encoding),
        },
        coords={renamed.get(key, key): coord.variable for key, coord in coords.items()},
        attrs={
            "Conventions": "CF-1.11",
            "source": f"dnsgp {version('dnsgp')}, Gaussian process regression",
            "dnsgp_model": model_record(gp),
        },
    ).unify_chunks()
