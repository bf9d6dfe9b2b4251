"""Codes for missing values, such as -9999: those that the user declares, and those that nobody did."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dnsgp.cf import naming
from dnsgp.cf.decoding import map_values
from dnsgp.cf.sentinels import describe_sentinels, find_sentinels, is_unwritten
from dnsgp.errors import InputError


def _screen(values: np.ndarray, name: str, missing: Sequence[str]) -> np.ndarray:
    """Values with the declared sentinels as NaN; any other sentinel is an error."""
    absent = is_unwritten(values)
    for word in missing:
        try:
            absent |= np.isclose(values, float(word.replace(",", ".")), rtol=2e-7, atol=0)
        except ValueError:
            continue
    if absent.any():
        values = np.where(absent, np.nan, values)
    if "none" not in missing and (found := find_sentinels(values)):
        flags = " ".join(f"--missing={value:.7g}" for value in found)
        raise InputError(
            f"{describe_sentinels(name, found)} Pass {flags} to drop such values, or --missing=none to keep them."
        )
    return values


def _is_among(code: str, positions: np.ndarray) -> bool:
    try:
        value = float(code.replace(",", "."))
    except ValueError:
        return False
    others = positions[np.isfinite(positions) & (positions != value)]
    return len(others) > 0 and max(others.min() - value, value - others.max()) <= np.ptp(others) * (
        1 if abs(value) < 99 else 0
    )


def screened(variable: xr.Variable, name: str, missing: Sequence[str]) -> xr.Variable:
    """The variable with NaN for the ``missing`` codes. Any other code is an error."""
    return map_values(variable, _screen, name, missing) if variable.dtype.kind in "iuf" else variable


def screened_position(variable: xr.Variable, name: str, missing: Sequence[str]) -> xr.Variable:
    """A table's coordinate with NaN for those of the ``missing`` codes that can be no position."""
    # Impossible longitudes and latitudes are dropped and reported later, whatever their value.
    if naming.role(name, variable.attrs) in ("longitude", "latitude"):
        return variable
    # A code for missing values, such as 0, is an ordinary position unless it lies far from the others.
    some = np.asarray(variable[:100_000].values)
    codes = [word for word in missing if some.dtype.kind not in "iuf" or not _is_among(word, some)]
    return screened(variable, name, codes)
