"""The one gate for values: what CF says about missing, valid and packed numbers (its sections 2.5.1 and 8.1).

xarray applies fill values and packing only when it opens a file, and never applies a valid range.
"""

import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import xarray as xr

from dnsgp.cf.sentinels import is_unwritten
from dnsgp.errors import warn

_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
_WITNESSES = 5
# Codes for land, ice or cloud are whole or repeated, and at most this many different numbers.
_MOST_CODES = 5


def map_values(variable: xr.Variable, function: Callable[..., np.ndarray], *arguments: Any) -> xr.Variable:
    """``function`` of a variable's values as floats, lazily and block by block if they are a Dask array."""
    variable = variable.to_base_variable()
    data = variable.data if variable.dtype.kind == "f" else variable.data.astype(float)
    if variable.chunks is None:
        return variable.copy(deep=False, data=function(data, *arguments))
    meta = np.empty((0,) * data.ndim, data.dtype)
    return variable.copy(deep=False, data=data.map_blocks(function, *arguments, meta=meta))


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """With the fill values and packing that are still among the attributes applied."""
    attrs = dict(variable.attrs)
    # xarray compares a double code with single values, and so misses one such as 1e20.
    applied = np.asarray(variable.encoding.get("missing_value", []))
    if variable.dtype == np.float32 and applied.dtype == float and (applied.astype("f4") != applied).any():
        attrs.setdefault("missing_value", applied)
    # How rasterio and the Open Data Cube name the fill value.
    nodata = [code for key in ("nodata", "nodatavals") for code in np.ravel(attrs.pop(key, [])) if code is not None]
    if nodata:
        attrs["missing_value"] = np.append(attrs.get("missing_value", nodata[:1]), nodata)
    if not (coding := {key: attrs.pop(key) for key in _CODING if attrs.get(key) is not None}):
        return variable
    for key in set(coding) - {"_Unsigned"}:
        if np.asarray(coding[key]).dtype.kind in "SU":
            coding[key] = np.asarray(coding[key]).astype(float)[()]
    for key in {"_FillValue", "missing_value"} & set(coding) if variable.dtype.kind == "f" else ():
        # A code such as 1e20 is another number in single precision.
        with np.errstate(over="ignore"):
            coding[key] = np.asarray(coding[key]).astype(variable.dtype)[()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        decoded = xr.decode_cf(xr.Dataset({"_": (variable.dims, variable.data, coding)}))["_"].variable
    return xr.Variable(decoded.dims, decoded.data, attrs, {**variable.encoding, **decoded.encoding})


def _valid_limits(variable: xr.Variable) -> tuple[float, float]:
    """The valid range in the units of the decoded values. CF gives it in those of the stored ones."""
    attrs, encoding = variable.attrs, variable.encoding
    both = attrs.get("valid_range")
    both = both.replace(",", " ").split() if isinstance(both, str) else both
    limits: list[Any] = (
        list(both) if both is not None and np.size(both) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    )
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(np.ravel(encoding.get(key, one))[0]) for key, one in (("scale_factor", 1), ("add_offset", 0))
    )
    ends = []
    for limit, side in zip(limits, (-1, 1), strict=True):
        try:
            is_whole, end = np.asarray(limit).dtype.kind in "iu", float(np.ravel(limit)[0])
        except (TypeError, ValueError):
            ends.append(side * np.inf * (np.sign(scale) if stored.kind in "iu" else 1))
            continue
        if is_whole and end < 0 and str(encoding.get("_Unsigned")).lower() == "true":
            end += 2.0 ** (8 * stored.itemsize)
        if stored.kind == "f":
            end = (end + side * 1e-6 * abs(end)) * scale + offset
        else:
            # Many files give the limits of packed integers unpacked, which shows in their type.
            end = (end + side / 2) * scale + offset if is_whole else end + side * 1e-6 * abs(end)
        ends.append(end)
    return min(ends), max(ends)


def _mask(values: np.ndarray, name: str, low: float, high: float, holds_elsewhere: Any) -> np.ndarray:
    invalid = (values < low) | (values > high)
    outside = np.unique(values[invalid])
    are_codes = len(outside) <= _MOST_CODES and (invalid.sum() >= 4 * len(outside) or not (outside % 1).any())
    if not are_codes and (len(outside) > _MOST_CODES or not (np.isfinite(values) & ~invalid).any()):
        # Attributes survive arithmetic, so a range that no value keeps was meant for other units.
        is_stale = not holds_elsewhere and not (np.isfinite(values) & ~invalid).any()
        outcome = "The range was ignored" if is_stale else "They count as missing; if they are right, delete the range"
        which = "all its values" if is_stale else "many different values"
        warn(f"{name!r} has {which} outside its valid range, {low:.6g} to {high:.6g}. {outcome}.")
        invalid &= not is_stale
    invalid |= is_unwritten(values)
    return np.where(invalid, np.nan, values) if invalid.any() else values


def decode_variable(variable: xr.Variable, name: str) -> xr.Variable:
    """Physical values as floats, with NaN for every missing or invalid one, and no attribute left to apply."""
    if variable.dtype.kind not in "iuf":
        return variable
    variable = _unpacked(variable if (plain := _plain(variable)) is None else plain)
    (low, high), holds = _valid_limits(variable), False
    if variable.chunks is not None and variable.size and np.isfinite([low, high]).any():
        # A chunk alone cannot tell whether a range is stale, so a few others are asked. All would hold up the first.
        data = variable.data
        chosen = np.unique(np.linspace(0, data.npartitions - 1, _WITNESSES).astype(int))
        blocks = (data.blocks[np.unravel_index(index, data.numblocks)] for index in chosen)
        holds = cast(Any, np.stack([((block >= low) & (block <= high)).any() for block in blocks])).any()
    decoded = map_values(variable, _mask, name, low, high, holds)
    decoded.attrs = {key: value for key, value in decoded.attrs.items() if key not in _RANGE}
    return decoded


def _plain(variable: xr.Variable) -> xr.Variable | None:
    """With floats in place of pandas' own numbers; None if it holds NumPy's."""
    import pandas as pd

    if isinstance(variable.dtype, np.dtype):
        return None
    values = pd.array(variable.data).to_numpy(dtype=float, na_value=np.nan)
    return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)


def plain_types(data: xr.DataArray) -> xr.DataArray:
    """With its numbers as NumPy holds them."""
    coords = {
        name: own
        for name, c in data.coords.items()
        if c.dtype.kind in "biuf" and (own := _plain(c.variable)) is not None
    }
    data = data.assign_coords(coords) if coords else data
    values = _plain(data.variable) if data.dtype.kind in "biuf" else None
    return data if values is None else xr.DataArray(values, data.coords, name=data.name)


def decode(data: xr.DataArray) -> xr.DataArray:
    """A variable and its coordinates, decoded. Doing it again changes nothing."""
    data = plain_types(data)
    coded = {
        name: decode_variable(coord.variable, str(name))
        for name, coord in data.coords.items()
        if coord.ndim and (set(coord.attrs) & {*_CODING, *(() if name in data.dims else _RANGE)})
    }
    variable = decode_variable(data.variable, str(data.name or "value"))
    result = data.assign_coords(coded).copy(deep=False, data=variable.data)
    result.attrs = variable.attrs
    return result
