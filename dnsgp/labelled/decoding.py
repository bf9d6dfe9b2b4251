"""Users' arrays as the gate takes them in: decoded, and searched for codes that nothing declares."""

import numpy as np
import xarray as xr

from dnsgp.cf.decoding import decode, map_values
from dnsgp.cf.sentinels import describe_sentinels, find_sentinels
from dnsgp.errors import warn


def _warn_of_sentinels(values: np.ndarray, name: str) -> np.ndarray:
    if found := find_sentinels(values):
        warn(f"{describe_sentinels(name, found)} If so, mask it first: da.where(da != {next(iter(found)):.7g}).")
    return values


def screened(data: xr.DataArray, name: str) -> xr.DataArray:
    """`decode`, with a warning of values such as −9999."""
    data = decode(data)
    if data.dtype.kind != "f":
        return data
    return data.copy(deep=False, data=map_values(data.variable, _warn_of_sentinels, name).data)
