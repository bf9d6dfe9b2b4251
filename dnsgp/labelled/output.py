"""Results as Datasets with CF attributes and a record of their model."""

import itertools
import json
from collections.abc import Hashable, Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

from dnsgp.cf import edges, georeference, naming
from dnsgp.model.process import GaussianProcess

# Attributes that stay true of an estimate. Ranges, packing and fill values do not.
_KEPT = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "positive")
_REFERENCES = ("bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures", "ancillary_variables")
_ENCODING = ("units", "calendar", "grid_mapping")
_HORIZONTAL = (("x", "longitude"), ("y", "latitude"))


def kept_attrs(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a variable's attributes that pass to its estimates."""
    return {key: str(attrs[key]) for key in _KEPT if key in attrs}


def without_edges(coords: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that are the user's own."""
    return {name: variable for name, variable in coords.items() if not edges.is_edge(variable)}


def _still_true(result: xr.Dataset) -> xr.Dataset:
    """Without its source's storage settings, references to absent variables, and an outdated GeoTransform."""
    result = result.copy()
    for variable in result.variables.values():
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _ENCODING}
        if "units" in variable.encoding:
            variable.encoding["dtype"] = "float64"
        for holder, key in itertools.product((variable.attrs, variable.encoding), _REFERENCES):
            named = [word for word in str(holder.get(key, "")).split() if not word.endswith(":")]
            if str(holder.get(key)) not in result.variables and not set(named) <= set(result.variables):
                del holder[key]
    if (name := georeference.find_mapping(result.coords)) is not None:
        axes = {str(key): result[key].attrs for key in result.indexes}
        x, y = (naming.with_role(one, axes) or naming.with_role(other, axes) for one, other in _HORIZONTAL)
        if x and y and result[name].attrs.pop("GeoTransform", None):
            fresh = georeference.geotransform(result[x[0]].variable, result[y[0]].variable)
            result[name].attrs |= {"GeoTransform": fresh} if fresh else {}
    if result.chunks:
        # Zarr takes only chunks of one size.
        uneven = {dim: max(sizes) for dim, sizes in result.chunks.items() if set(sizes[:-1]) - {max(sizes)}}
        result = result.chunk(uneven) if uneven else result
    return result


def model_record(gp: GaussianProcess) -> str:
    """A JSON summary of a model, for people. NetCDF attributes cannot nest."""
    record = {
        "version": 1,
        "kernel": repr(gp.kernel),
        "noise_std": gp.noise_std,
        "trend": gp.trend,
        "geometry": gp.geometry,
        **({"transform": gp.transform} if gp.transform else {}),
    }
    return json.dumps(record, default=str)


def make_result(
    name: str,
    attrs: Mapping[str, str],
    mean: xr.Variable,
    std: xr.Variable,
    coords: Mapping[Hashable, xr.Variable],
    gp: GaussianProcess,
    include_noise: bool,
) -> xr.Dataset:
    """A Dataset of ``<name>`` and ``<name>_std``, built afresh so that no packing survives."""
    std_attrs = {
        "long_name": f"standard error of {'a new observation of ' * include_noise}{attrs.get('long_name', name)}"
    }
    if "units" in attrs:
        std_attrs["units"] = attrs["units"]
    if "temperature" in attrs.get("units_metadata", ""):
        std_attrs["units_metadata"] = "temperature: difference"
    if len(attrs.get("standard_name", "").split()) == 1:
        std_attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
    # A table of targets may have its own column of this name, which is kept beside the estimate.
    renamed: dict[Hashable, str] = {key: f"{key}_given" for key in (name, f"{name}_std")}
    mapping = georeference.find_mapping(coords)
    encoding = {} if mapping is None else {"grid_mapping": str(mapping)}
    result = xr.Dataset(
        {
            name: xr.Variable(mean.dims, mean.data, {**attrs, "ancillary_variables": f"{name}_std"}, encoding),
            f"{name}_std": xr.Variable(std.dims, std.data, std_attrs, encoding),
        },
        coords={renamed.get(key, key): coord for key, coord in without_edges(coords).items()},
        attrs={
            "Conventions": "CF-1.11",
            "source": f"dnsgp {version('dnsgp')}, Gaussian process regression",
            "dnsgp_model": model_record(gp),
        },
    )
    return _still_true(result.unify_chunks())
