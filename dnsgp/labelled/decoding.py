"""Users' arrays as the gate takes them in: decoded, and searched for codes that nothing declares."""

import xarray as xr

from dnsgp.cf import georeference
from dnsgp.cf.decoding import decode, map_values, plain_types
from dnsgp.cf.sentinels import without_sentinels
from dnsgp.cf.values import flag_values, refuse_classes
from dnsgp.errors import InputError


def screened(data: xr.DataArray, name: str) -> xr.DataArray:
    """Return an array decoded, with NaN for values such as −9999."""
    data = decode(data)
    if data.dtype.kind != "f":
        return data
    return data.copy(deep=False, data=map_values(data.variable, without_sentinels, name).data)


def as_observations(data: xr.DataArray, seeks_codes: bool) -> xr.DataArray:
    """Return a variable as numbers that can be modelled, in its reference system. Refuse any other."""
    name = "value" if data.name is None else str(data.name)
    refuse_classes(data, name)
    data = plain_types(data)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name!r} must hold real numbers, but its dtype is {data.dtype}. Convert it.")
    if not data.size:
        raise InputError(f"{name!r} has no observations: its shape is {data.shape}.")
    if len(flags := flag_values(data)):
        # Among measurements, flags mark land, cloud and the like. They are stored numbers, as fill values are.
        data = data.copy(deep=False)
        del data.attrs["flag_values"]
        data.attrs.pop("flag_meanings", None)
        unpacked = flags * data.encoding.get("scale_factor", 1) + data.encoding.get("add_offset", 0)
        for flag in unpacked:
            data = data.copy(data=data.variable.where(abs(data.variable - flag) > 1e-6 * abs(flag)).data)
    return georeference.referenced(screened(data, name) if seeks_codes else decode(data))
