"""The gate for plain arrays and tables: what their names and types say, and what a model needs of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dnsgp import checks
from dnsgp.cf import values as meanings
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows, Source, is_lazy, open_array, without_codes
from dnsgp.kernels.coordinates import as_floats
from dnsgp.kernels.geometry import extent_units
from dnsgp.model.arranging import suit_model
from dnsgp.model.columns import Columns, take_columns, with_dates


def _named_fields(y: Any) -> list[xr.DataArray]:
    """Return the fields of ``y`` that have a name, a type or attributes to say what they are."""
    if isinstance(y, xr.DataArray):
        return [y]
    columns = [y.iloc[:, position] for position in range(y.shape[1])] if isinstance(y, pd.DataFrame) else [y]
    return [xr.DataArray(column.array, name=column.name) for column in columns if isinstance(column, pd.Series)]


def check_values(y: Any) -> None:
    """Refuse classes and angles, which the methods for plain arrays would average as numbers."""
    for field in _named_fields(y):
        name = str(field.name or "y")
        meanings.refuse_classes(field, name)
        if field.dtype.kind not in "iuf" or not meanings.looks_like_angle(name, field.attrs):
            continue
        try:
            is_angle = meanings.find_period(None, name, field.attrs, field.astype(float).data) is not None
        except InputError:
            is_angle = True
        if is_angle:
            raise InputError(
                f"{name!r} looks like an angle, and as plain numbers 359 and 1 would average to 180. Model it with the "
                "xarray accessor and circular=360, or pass its bare array if it is no angle."
            )


def check_pairing(data: Mapping[str, Any]) -> None:
    """Refuse pandas inputs that hold the same rows in different orders, since rows are paired by position."""
    indexes = {name: array.index for name, array in data.items() if isinstance(array, pd.Series | pd.DataFrame)}
    first_name, first = next(iter(indexes.items()), ("", pd.Index([])))
    for name, index in indexes.items():
        if not index.equals(first) and index.is_unique and len(index) == len(first) and index.isin(first).all():
            raise InputError(
                f"{first_name} and {name} have the same index in different orders, but rows are paired by position. "
                f"Align them with {name}.loc[{first_name}.index], or pass {name}.to_numpy() if the order is right."
            )


def screened_column(values: Any, name: str) -> object:
    """Return the covariates or the background of some targets with NaN for codes such as −9999."""
    if values is None or is_lazy(values) or np.ndim(values) not in (1, 2) or not np.size(values):
        return values
    numbers = as_floats(values, name)
    return without_codes(numbers.reshape(len(numbers), -1), name).reshape(numbers.shape)


def count_layers(data: Mapping[str, Any]) -> dict[str, int]:
    """Return how many there are in a fit's arguments of each thing that a model may need."""
    counts = {name: 1 for name in ("background", "noise_std") if data.get(name) is not None}
    if (covariates := data.get("covariates")) is not None:
        is_table = hasattr(covariates, "columns")
        counts["covariates"] = len(covariates.columns) if is_table else math.prod(np.shape(open_array(covariates))[1:])
    return counts


def in_model_order(data: Mapping[str, Any], columns: Columns) -> dict[str, Any]:
    """Return the checked arguments of a fit, with the points' columns in order and a search for codes asked for."""
    if data["y"] is None:
        raise InputError("y is None, but must hold the observed values, with shape (n,) or (n, k).")
    check_values(data["y"])
    check_pairing(data)
    x = with_dates(data["x"])
    return {**data, "x": take_columns(x, columns.order) if columns.is_reordered else x, "seeks_codes": True}


def admit(gp: Any, data: Mapping[str, Any]) -> tuple[Any, dict[str, Any], Columns]:
    """Return the model as it applies to the arguments of a user's fit, those for `open_source`, and their axes."""
    gp, columns = suit_model(gp, Columns.of_points(data["x"]))
    gp._origin.check(count_layers(data))
    if gp._origin.period:
        raise InputError("This gp is a model of angles, which only the xarray accessor fits. Use da.dnsgp.fit(gp).")
    return gp, in_model_order(data, columns) | {"left_out": gp._origin.outliers}, columns


def open_source(
    gp: Any, x: Any, y: Any, noise_std: Any, covariates: Any, default: float | None = None, **more: Any
) -> tuple[Source, float]:
    """Return the data as ``gp`` models it, and the noise of its points unless they have their own. See `Source`."""
    check_groups(gp, more.get("groups") is not None)
    default = gp.noise_std if default is None else default
    if noise_std is not None and np.ndim(noise_std) == 0:
        default = checks.positive_number("noise_std", noise_std, allow_zero=True)
        noise_std = None
    noise_at = gp.noise_at if gp.noise_field is not None and default == gp.noise_std else None
    return Source(x, y, noise_std, covariates, noise_at=noise_at, transform=gp.transform, **more), default


def check_groups(gp: Any, has_groups: bool) -> None:
    """Refuse groups without a ``group_std``, and the reverse."""
    if has_groups and not gp.group_std:
        raise InputError(
            "groups needs a positive group_std, the standard deviation of their offsets, but the model's is 0. "
            "Pass GaussianProcess(..., group_std=), or learn it with groups= and no gp."
        )
    if gp.group_std and not has_groups:
        raise InputError(
            f"The model has group_std={gp.group_std:.3g}, but no groups were given, and without their offsets it is "
            "no model of the data. Pass groups, or build a GaussianProcess without group_std."
        )


def _is_proportional(rows: Rows) -> bool:
    """Return whether the noise divided by the values, whose logarithms the rows hold, varies far less than it does."""
    if rows.noise is None or not (rows.noise > 0).all():
        return False
    logarithms = np.log(np.ravel(rows.noise))
    return bool(np.std(logarithms - rows.y[:, 0]) < 0.5 * np.std(logarithms))


def check_noise(rows: Rows, noise_std: float | None, transform: str | None, geometry: str) -> None:
    """Refuse a noise, under a transform, that was meant in the data's units.

    One sign is a noise far above what neighbouring ``rows`` differ by, which would flatten the map. Under a logarithm,
    the other is one far below that, and in proportion to the values, which would make the error bars too narrow.
    """
    noise = noise_std if rows.noise is None else rows.noise
    if transform is None or noise is None or len(rows.x) < 20:
        return
    from scipy.spatial import KDTree

    position = extent_units(rows.x, geometry)
    nearest = KDTree(position).query(position[:2000], [2])[1][:, 0]
    greatest = np.sqrt(np.mean((rows.y[nearest] - rows.y[:2000]) ** 2) / 2)
    typical = np.median(noise)
    if typical > 3 * greatest > 0:
        found = f"the {transform} of neighbouring values shows a noise of at most {greatest:.2g}"
    elif transform == "log" and 3 * typical < greatest and _is_proportional(rows):
        found = "it grows in proportion to the values"
    else:
        return
    raise InputError(
        f"noise_std is typically {typical:.3g}, but {found}. Here it is in the units of the {transform}. Divide errors "
        f"in the data's units by {'y' if transform == 'log' else '2 √y'}, or give the xarray accessor a DataArray of "
        "them."
    )
