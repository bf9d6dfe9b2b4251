"""Variables of NetCDF files and Zarr stores."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.errors import InputError
from dnsgp.labelled import cf


def open_gridded(path: str, engine: str) -> xr.Dataset:
    """A lazy Dataset, in which times that cannot be decoded stay numbers."""
    options: dict[str, Any] = {
        "engine": engine,
        "chunks": {},
        "decode_coords": "all",
        "decode_timedelta": False,
    }
    with warnings.catch_warnings():
        # Remarks on consolidated metadata, absent cell measures and the like concern no result.
        warnings.simplefilter("ignore")
        try:
            return xr.open_dataset(path, **options)
        except ValueError as error:
            if "decode time" not in str(error):
                raise
        dataset = xr.open_dataset(path, decode_times=False, **options)
    warnings.warn(f"The times in {path} cannot be decoded, and stay plain numbers.", stacklevel=1)
    return dataset


def _mask_invalid(data: xr.DataArray) -> xr.DataArray:
    """Apply CF's valid range, which xarray leaves alone."""
    limits: list[Any] = [data.attrs.get("valid_min"), data.attrs.get("valid_max")]
    if np.size(data.attrs.get("valid_range", ())) == 2:
        limits = list(data.attrs["valid_range"])
    scale, offset = data.encoding.get("scale_factor", 1), data.encoding.get("add_offset", 0)
    packed = np.dtype(data.encoding.get("dtype", float)).kind in "iu"
    if "_Unsigned" in data.encoding or scale < 0:
        return data
    for limit, sign in zip(limits, (-1, 1), strict=True):
        if isinstance(limit, int | np.integer) and packed:
            limit = (int(limit) + sign / 2) * scale + offset
        if isinstance(limit, int | float | np.number):
            edge = sign * float(limit)
            data = data.copy(data=data.where(sign * data.astype(float) <= edge + 1e-6 * abs(edge)).data)
    return data


def select_variable(dataset: xr.Dataset, value: str, coords: Sequence[str]) -> xr.DataArray:
    """One variable, with the named coordinates, or those that the file forgot to declare, attached."""
    fields = [str(name) for name, v in dataset.data_vars.items() if v.ndim and v.dtype.kind in "biuf"]
    name = value if value in dataset.variables else cf.find_name(value, fields, "numeric variable")
    if dataset[name].dtype.kind not in "biuf":
        raise InputError(f"{name!r} does not hold numbers. Choose from: {cf.listing(fields)}.")
    dims = set(dataset[name].dims)
    beside = {str(n): v.attrs for n, v in dataset.variables.items() if n != name and set(v.dims) <= dims}
    if coords:
        names = [*beside, *(str(dim) for dim in dims if dim not in beside)]
        attached = [cf.find_name(coord, names, f"coordinate of {name!r} called") for coord in coords]
    else:
        declared = {n: attrs for n, attrs in beside.items() if n in dataset.coords and dataset[n].ndim}
        has_position = all(cf.with_role(role, declared) for role in ("longitude", "latitude"))
        attached = [] if has_position else cf.find_coordinates(beside)
    data = dataset.set_coords([n for n in attached if n in beside])[name]
    return _mask_invalid(data.drop_vars(name, errors="ignore"))


def join_variables(parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """The same variable from several files, joined along the dimension in which they differ."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if len({str(part.attrs.get("units")) for part in parts}) > 1 or len({part.dims for part in parts}) > 1:
        raise InputError(f"The files disagree on the units or dimensions of {first.name!r}. Make them agree.")
    differing = [
        name
        for name, coord in first.coords.items()
        if coord.ndim <= 1 and not all(name in p.coords and coord.variable.equals(p[name].variable) for p in parts)
    ]
    dims = {first[name].dims[0] for name in differing if first[name].ndim}
    try:
        if len(dims) > 1:
            tiles = [part.to_dataset() for part in parts]
            return xr.combine_by_coords(tiles, join="exact", combine_attrs="override")[first.name]
        dim = dims.pop() if dims else differing[0] if differing else "file"
        joined = xr.concat(parts, dim, coords="different", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(f"The files cannot be joined into one array ({error}). Give them one by one.") from error
    in_order = dim not in joined.indexes or joined.indexes[dim].is_monotonic_increasing
    return joined if in_order or cf.role(str(dim), joined[dim].attrs) != "time" else joined.sortby(dim)
