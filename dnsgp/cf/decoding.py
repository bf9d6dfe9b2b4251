"""The one gate for values: what CF says about missing, valid and packed numbers (its sections 2.5.1 and 8.1).

xarray applies fill values and packing only when it opens a file, and never applies a valid range.
"""

import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import xarray as xr

from dnsgp.cf.sentinels import is_unwritten
from dnsgp.errors import InputError, warn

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
    """Return the values with NaN for the invalid ones. Attributes survive arithmetic, so a range may be stale."""
    invalid = (values < low) | (values > high)
    outside = np.unique(values[invalid])
    limits = f"its valid range, {low:.6g} to {high:.6g}"
    are_codes = len(outside) <= _MOST_CODES and (invalid.sum() >= 4 * len(outside) or not (outside % 1).any())
    if not are_codes:
        inside = values[np.isfinite(values) & ~invalid]
        if not len(inside) and not holds_elsewhere:
            warn(f"{name!r} has all its values outside {limits}, which was therefore meant for others.")
            invalid[...] = False
        elif len(outside) > _MOST_CODES:
            gaps = np.maximum(outside - inside.max(initial=low), inside.min(initial=high) - outside)
            if len(inside) and np.count_nonzero(gaps < inside.std()) > 1:
                raise InputError(
                    f"{name!r} has {invalid.sum():,} values outside {limits}, which continue those inside it. The "
                    "range may have outlived some arithmetic. If the values are right, delete the attributes "
                    "valid_min, valid_max and valid_range; if not, mask them first."
                )
            warn(f"{name!r} has many different values outside {limits}. They count as missing.")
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


def _with_band_scales(data: xr.DataArray) -> xr.DataArray:
    """Return a raster with the packing that rioxarray lists by band, as ``scales`` and ``offsets``, applied."""
    if not {"scales", "offsets"} & set(data.attrs) or data.dtype.kind not in "iuf":
        return data
    attrs = dict(data.attrs)
    scales, offsets = np.broadcast_arrays(np.ravel(attrs.pop("scales", 1.0)), np.ravel(attrs.pop("offsets", 0.0)))
    if "band" in data.coords and data.band.dtype.kind in "iu" and len(scales) > 1:
        band = data.band.variable.to_base_variable() - 1
    elif np.ptp(scales) == np.ptp(offsets) == 0:
        band = xr.Variable((), 0)
    else:
        raise InputError(
            f"The raster has the scales {scales.tolist()} by band, but no coordinate 'band' says which band it is. "
            "Keep that coordinate when you select a band."
        )
    stored = decode_variable(xr.Variable(data.dims, data.data, attrs), str(data.name or "value"))
    values = stored * band.copy(data=scales[band.values]) + band.copy(data=offsets[band.values])
    return xr.DataArray(values.data, data.coords, data.dims, data.name, stored.attrs)


def decode(data: xr.DataArray) -> xr.DataArray:
    """A variable and its coordinates, decoded. Doing it again changes nothing."""
    data = _with_band_scales(plain_types(data))
    coded = {
        name: decode_variable(coord.variable, str(name))
        for name, coord in data.coords.items()
        if coord.ndim and (set(coord.attrs) & {*_CODING, *(() if name in data.dims else _RANGE)})
    }
    variable = decode_variable(data.variable, str(data.name or "value"))
    result = data.assign_coords(coded).copy(deep=False, data=variable.data)
    result.attrs = variable.attrs
    return result
