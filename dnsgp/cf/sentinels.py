"""Numbers such as −9999 that stand for a missing value."""

import numpy as np

from dnsgp.errors import InputError, warn

# What NetCDF returns from cells that were never written, when the variable declares no fill value.
_UNWRITTEN = 9.969209968386869e36
_NINES = [10.0**digits - last for digits in range(1, 10) for last in (1, 0.1, 0.01, 0.001)]
_OTHERS = [0.99, 1, 888, 7777, 8888, 32766, 32767, 32768, 65535, 2.0**31]
_USUAL = np.array(_NINES + _OTHERS, dtype=np.float32)
_ASTRONOMICAL = 1e10


def is_unwritten(values: np.ndarray) -> np.ndarray:
    """Where floating-point values are NetCDF's default fill."""
    return abs(values - _UNWRITTEN) < 1e-6 * _UNWRITTEN


def _stands_out(value: float, count: int, rest: np.ndarray) -> bool:
    low, high = rest.min(), rest.max()
    gap = max(low - value, value - high)
    if abs(value) <= 1:
        # −1 is an ordinary number too, unless it is much commoner than its neighbour.
        return bool(value < 0 <= low < high and count >= 5 * np.count_nonzero(rest == low))
    if value < 0 <= low or (gap > 0.2 * abs(value) and (gap > high - low or abs(value) >= 9999)):
        return abs(value) > 9 or count > 1
    if abs(value) < 999 or count < 5:
        return False
    _, counts = np.unique(rest[abs(rest - value) < 0.1 * abs(value)], return_counts=True)
    return bool(count > 5 * counts.max(initial=0))


def _stray_zeros(values: np.ndarray) -> dict[float, int]:
    """Return the count of zeros if they repeat far from every measurement, as they do among pressures or kelvins."""
    count = len(values) - np.count_nonzero(values)
    if count < 2 or len(others := values[values != 0]) < 20:
        return {}
    return {0.0: int(count)} if np.abs(others).min() > 2 * np.ptp(others) and len(np.unique(others)) > 10 else {}


def find_sentinels(values: np.ndarray) -> dict[float, int]:
    """The values that look like codes for "missing" and not like the others, with their counts."""
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        size = np.abs(values).astype(np.float32)
    suspect = np.isin(size, _USUAL)
    if len(size) and size.max() >= _ASTRONOMICAL:
        huge = size > size.max() / 1e6
        if size[~huge].any() and len(np.unique(size[huge])) <= 2:
            suspect |= huge
    rest = values[~suspect]
    if not len(rest):
        return {float(v): int(np.sum(values == v)) for v in np.unique(values) if v <= -999}
    found = zip(*np.unique(values[suspect], return_counts=True), strict=True)
    return {float(value): int(count) for value, count in found if _stands_out(value, count, rest)} | _stray_zeros(rest)


def without_sentinels(values: np.ndarray, name: str) -> np.ndarray:
    """Return the values with NaN for codes that nothing measures, such as −9999. Refuse those in doubt, such as −1."""
    found = find_sentinels(values)
    if not found:
        return values
    if doubtful := {value: count for value, count in found.items() if -999 < value < 9999}:
        raise InputError(
            f"{describe_sentinels(name, doubtful)} If it is one, set it to NaN, as da.where(da != "
            f"{next(iter(doubtful)):.7g}) does. If it is a real value, change it in its sixth digit."
        )
    warn(f"{describe_sentinels(name, found)} It counts as missing.")
    return np.where(np.isin(values, list(found)), np.nan, values)


def may_end_in_sentinel(values: np.ndarray) -> bool:
    """Return whether the least or the greatest value could be a code. It is far quicker than `find_sentinels`."""
    ends = np.abs([np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)])
    with np.errstate(over="ignore"):
        return bool(np.isin(ends.astype(np.float32), _USUAL).any() or not ends.all() or ends.max() >= _ASTRONOMICAL)


def describe_sentinels(name: str, found: dict[float, int]) -> str:
    """The first half of a message, to which the caller adds its remedy."""
    held = " and ".join(f"{value:.10g} ({count:,}×)" for value, count in _rounded(found).items())
    return f"{name!r} holds {held}, unlike its other values and usually a code for a missing one."


def _rounded(found: dict[float, int]) -> dict[float, int]:
    return {float(str(np.float32(value))) if abs(value) < 1e7 else value: n for value, n in found.items()}
