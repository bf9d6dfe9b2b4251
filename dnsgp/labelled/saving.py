"""Saved labelled models: posteriors whose attributes hold the names, units and slices.

One posterior is stored as it is. Slices with different gaps have one each, numbered, inside a Zarr group.
"""

import base64
import dataclasses
import itertools
import os
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dnsgp.cf import times, zones
from dnsgp.cf.layout import Axis
from dnsgp.engine.records import named
from dnsgp.engine.store import ZarrStore
from dnsgp.engine.urls import child_url, is_local, normalise_url
from dnsgp.errors import InputError, StoreError
from dnsgp.inputs.groups import labels_from_json, labels_to_json
from dnsgp.labelled.fitting import Fitting, Group, Regressor
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer
from dnsgp.model import saving
from dnsgp.model.posterior import Posterior
from dnsgp.storage.staging import check_destination, staged

VERSION = 4
_PARTS_VERSION = 1
LABELS, _PARTS = "labelled", "dnsgp_parts"


def _coord_to_json(variable: xr.Variable) -> dict[str, Any]:
    variable, zone_or_frequency = zones.split_off(variable)
    if not isinstance(variable.dtype, np.dtype):
        # Categories and intervals become their values or their text.
        variable = xr.Variable(variable.dims, np.asarray(pd.Index(variable.data)), variable.attrs)
    variable = variable.to_base_variable().compute()
    variable.encoding = {}
    is_encoded = variable.dtype.kind in "Mm" or times.calendar_of(variable) is not None
    for coder in (xr.coders.CFDatetimeCoder(), xr.coders.CFTimedeltaCoder()):
        variable = coder.encode(variable)
    values = variable.values
    if values.dtype.kind in "OS":
        values = np.vectorize(lambda v: v.decode(errors="replace") if isinstance(v, bytes) else str(v))(values)
    attrs = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
    return {
        "dims": [str(dim) for dim in variable.dims],
        "dtype": values.dtype.str,
        "is_time": is_encoded,
        **zone_or_frequency,
        # JSON has no NaN, so floats travel as their text.
        "data": (values.astype(str) if values.dtype.kind == "f" else values).tolist(),
        "attrs": {k: v for k, v in attrs.items() if isinstance(v, str | int) or _is_finite(v)},
    }


def _layer_to_json(layer: Layer) -> dict[str, Any]:
    """Its values are compressed, so that even a large grid can stand among the attributes, under their checksum."""
    record = named(layer, ("name", "role", "units", "is_difference", "by_stamps")) | {
        "classes": None if layer.classes is None else labels_to_json(layer.classes)
    }
    if (array := layer.array) is None or layer.role == "group":
        return record
    packed = base64.b64encode(zlib.compress(array.values.astype("<f8").tobytes())).decode()
    return {
        **record,
        "sizes": [[str(d), n] for d, n in array.sizes.items()],
        "values": packed,
        "coords": _coords_to_json(array.coords.to_dataset()),
    }


def _coords_to_json(coords: xr.Dataset) -> dict[str, Any]:
    """Return a record of each coordinate. A stacked dimension is saved as its levels, which name it."""
    stacked = [dim for dim in coords.dims if isinstance(coords.indexes.get(dim), pd.MultiIndex)]
    levels = {level: str(dim) for dim in stacked for level in coords.indexes[dim].names}
    variables = coords.reset_index(stacked).variables
    return {str(name): _coord_to_json(variables[name]) | {"level_of": levels.get(name)} for name in variables}


def _coord_from_json(record: dict[str, Any]) -> xr.Variable:
    variable = xr.Variable(record["dims"], np.array(record["data"], dtype=record["dtype"]), record["attrs"])
    # Up to version 3 nothing says which numbers were times, but xarray never writes those in months or years.
    if not record.get("is_time", not str(variable.attrs.get("units")).startswith(("month", "year"))):
        return variable
    decoded = xr.decode_cf(xr.Dataset({"_": variable}), decode_coords=False, mask_and_scale=False)
    return zones.put_back(decoded["_"].variable, record)


def _coords_from_json(records: dict[str, Any]) -> xr.Dataset:
    coords = xr.Dataset(coords={name: _coord_from_json(record) for name, record in records.items()})
    for dim in {record.get("level_of") for record in records.values()} - {None}:
        levels: Any = [name for name, record in records.items() if record["level_of"] == dim]
        coords = coords.set_index({dim: levels})
    return coords


def layer_from_json(record: dict[str, Any]) -> Layer:
    """One entry of a saved model's ``"covariates"``."""
    classes = labels_from_json(record["classes"]) if record.get("classes") else None
    layer = Layer(record["name"], None, record.get("role", "number"), record.get("units"), classes)
    layer = layer._replace(is_difference=record.get("is_difference", False), by_stamps=record.get("by_stamps", True))
    if "values" not in record:
        return layer
    dims, shape = ([size[part] for size in record["sizes"]] for part in (0, 1))
    values = np.frombuffer(zlib.decompress(base64.b64decode(record["values"])), "<f8").reshape(shape)
    return layer._replace(array=xr.DataArray(values, _coords_from_json(record["coords"]).coords, dims))


def _is_finite(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "iuf" and bool(np.isfinite(value).all())


def _record(labels: Labels, fitting: Fitting, extent: np.ndarray) -> dict[str, Any]:
    return {
        "version": VERSION,
        "name": labels.name,
        "attrs": labels.attrs,
        "period": fitting.period,
        "axes": [dataclasses.asdict(axis) for axis in labels.axes],
        "extent": extent.tolist(),
        "order": labels.order,
        "is_monthly": labels.is_monthly,
        "slice_sizes": [[str(dim), size] for dim, size in labels.slice_sizes.items()],
        "slice_coords": _coords_to_json(labels.slice_coords),
    }


def _own_record(group: Group) -> dict[str, Any]:
    regressors = [[own.layer, own.classes, own.skipped] for own in group.regressors]
    return {"version": VERSION, "regressors": regressors, **named(group, ("slices", "least_angles", "region"))}


def group_from_json(record: dict[str, Any], posterior: Posterior, layers: int) -> Group:
    """Versions 1 and 2 have no regions, and all their layers are numeric covariates."""
    regressors = [Regressor(*own) for own in record.get("regressors", [[index] for index in range(layers)])]
    return Group(record["slices"], posterior, record.get("least_angles"), record.get("region"), regressors)


def _part_count(path: str) -> int | None:
    """How many posteriors the group at ``path`` holds; None if it is not such a group."""
    try:
        parts = (ZarrStore(path).read_attributes() or {}).get(_PARTS)
    except StoreError:
        return None
    if parts is None:
        return None
    _check_version(parts, path, _PARTS_VERSION)
    return parts["count"]


def _check_version(record: Any, path: str, newest: int = VERSION) -> None:
    if not isinstance(record, dict) or not isinstance(record.get("version"), int):
        raise StoreError(f"The labels of the model {path} are damaged. Fit and save it again.")
    if record["version"] > newest:
        raise StoreError(
            f"{path} has labels of version {record['version']}, but this dnsgp reads up to {newest}. Upgrade it."
        )


def check_replaceable(path: str, overwrite: bool) -> None:
    """Refuse a local path that holds anything but a model, or a model that may not be replaced."""
    path = normalise_url(path, "path")
    check_destination(path, (), overwrite)
    if os.path.isfile(path) or (os.path.isdir(path) and os.listdir(path) and not _is_model(path)):
        raise StoreError(f"{path} is not a dnsgp model, so it is never replaced by one. Choose another path.")


def _is_model(path: str) -> bool:
    return _part_count(path) is not None or saving.is_model(path)


def save(
    labels: Labels,
    fitting: Fitting,
    layers: Sequence[Layer],
    extent: np.ndarray,
    groups: Iterator[Group],
    path: str,
    overwrite: bool,
) -> None:
    """Write a model to ``path``, which is left as it was unless that succeeds."""
    path = normalise_url(path, "path")
    if is_local(path):
        check_replaceable(path, overwrite)
    record, first = _record(labels, fitting, extent), next(groups, None)
    record["covariates"] = [_layer_to_json(layer) for layer in layers]
    if first is None:
        raise InputError(f"{labels.name!r} has no observations, so there is nothing to save.")
    is_whole = len(first.slices) == labels.n_slices and first.region is None
    attrs = {LABELS: record | _own_record(first)}
    if not is_local(path):
        if not is_whole:
            raise InputError(
                f"Regions, and slices with unlike gaps, are saved to a local path, not to {path}. Copy it there."
            )
        first.posterior.save(path, overwrite=overwrite, attrs=attrs)
        return
    with staged(path, overwrite) as temporary:
        if is_whole:
            first.posterior.save(temporary, attrs=attrs)
            return
        root = zarr.create_group(temporary)
        for index, group in enumerate(itertools.chain([first], groups)):
            own = attrs if index == 0 else {LABELS: _own_record(group)}
            group.posterior.save(os.path.join(temporary, str(index)), attrs=own)
            root.attrs[_PARTS] = {"version": _PARTS_VERSION, "count": index + 1}


def read(path: str, **options: Any) -> tuple[list[Posterior], Labels | None]:
    """The posteriors at ``path``, and their labels if they have any."""
    path = normalise_url(path, "path")
    count = _part_count(path)
    paths = [path] if count is None else [child_url(path, str(index)) for index in range(count)]
    posteriors = [saving.load(one, **options) for one in paths]
    if LABELS not in (posteriors[0].attrs or {}):
        return posteriors, None
    record = posteriors[0].attrs[LABELS]
    _check_version(record, path)
    labels = Labels(
        record["name"],
        record["attrs"],
        [Axis(**axis) for axis in record["axes"]],
        posteriors[0].gp.geometry,
        dict(record["slice_sizes"]),
        _coords_from_json(record["slice_coords"]),
        record.get("order"),
        record.get("is_monthly", False),
    )
    return posteriors, labels
