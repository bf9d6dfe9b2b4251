"""Periods and dates in a time zone, which NumPy has no type for and xarray can neither join nor encode."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def pandas_dates(variable: xr.Variable) -> pd.DatetimeIndex | pd.PeriodIndex | None:
    """Return a coordinate's periods, or its dates in a time zone, as a flat index; None if it holds anything else."""
    if isinstance(variable.dtype, np.dtype) and (variable.dtype != object or variable.chunks is not None):
        return None
    index = pd.Index(variable.data if variable.ndim == 1 else list(variable.values.flat))
    return index if isinstance(index.dtype, pd.PeriodDtype | pd.DatetimeTZDtype) else None  # type: ignore[return-value]


def split_off(variable: xr.Variable) -> tuple[xr.Variable, dict[str, str]]:
    """Return such dates as datetime64 in UTC, and their ``"zone"`` or ``"frequency"``. Others are unchanged."""
    dates = pandas_dates(variable)
    if dates is None:
        return variable, {}
    if isinstance(dates, pd.PeriodIndex):
        plain = dates.to_timestamp()
        rest = {"frequency": dates.freqstr}
    else:
        plain = dates.tz_convert(None)
        # zoneinfo and pytz name their zones. Of any other, the offset is kept.
        name = getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None)
        rest = {"zone": name or str(datetime.timezone(dates.min().utcoffset() or datetime.timedelta()))}
    return xr.Variable(variable.dims, plain.to_numpy().reshape(variable.shape), variable.attrs), rest


def put_back(variable: xr.Variable, rest: Mapping[str, Any]) -> xr.Variable:
    """Undo `split_off`."""
    if "frequency" in rest:
        dates: pd.Index = pd.DatetimeIndex(variable.values.ravel()).to_period(rest["frequency"])
    elif "zone" in rest:
        dates = pd.DatetimeIndex(variable.values.ravel(), tz="UTC").tz_convert(rest["zone"])
    else:
        return variable
    values = dates if variable.ndim == 1 else dates.to_numpy(object).reshape(variable.shape)
    return xr.Variable(variable.dims, values, variable.attrs)


def like(data: xr.DataArray, earlier: Mapping[Hashable, xr.Variable]) -> xr.DataArray:
    """Return an array whose plain dates are in the zones, or are the periods, of the ``earlier`` coordinates."""
    for name, coord in earlier.items():
        is_plain = name in data.coords and data[name].dtype.kind == "M" and pandas_dates(data[name].variable) is None
        if is_plain and (rest := split_off(coord)[1]):
            data = data.assign_coords({name: put_back(data[name].variable, rest)})
    return data
