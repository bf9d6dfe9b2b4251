"""Checks of scalar arguments, shared by every layer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dnsgp.errors import InputError


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return ``value`` as a float, or explain why it is not a finite positive number."""
    try:
        is_number = np.ndim(value) == 0 and not isinstance(value, str | bytes | bool | complex)
        number = float(value) if is_number else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        rule = "zero or greater" if allow_zero else "greater than zero"
        raise InputError(f"{name} must be one finite number, {rule}; received {value!r}.")
    return number


def whole_number(name: str, value: Any, *, minimum: int) -> int:
    """Return ``value`` as an int, or explain why it is not an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}; received {value!r}.")
    return int(value)


def tolerance(value: Any) -> float:
    """Return a relative tolerance as a float between 0 and 1."""
    number = positive_number("tol", value)
    if number >= 1:
        raise InputError(f"tol is a relative error and must be below 1, such as 1e-4; received {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Sequence[str | None]) -> Any:
    """Return ``value`` if it is among ``choices``."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; received {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; received {value!r}.")
    return bool(value)


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator that ``seed`` stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a non-negative integer or a Generator; received {seed!r}.") from error
