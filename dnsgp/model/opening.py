"""The gate for plain arrays and tables."""

from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.errors import InputError, warn
from dnsgp.inputs.source import Source


def open_source(
    gp: Any, x: Any, y: Any, noise_std: Any, covariates: Any, default: float | None = None, **more: Any
) -> tuple[Source, float]:
    """The data as ``gp`` models it, and the noise of its points unless they have their own. See `Source`."""
    if more.get("groups") is not None and not gp.group_std:
        raise InputError(
            "groups needs a positive group_std, the standard deviation of their offsets, but the model's is 0. "
            "Pass GaussianProcess(..., group_std=), or learn it with dnsgp.learn(..., groups=)."
        )
    if more.get("groups") is None and gp.group_std:
        warn(f"The model has group_std={gp.group_std:.3g}, but no groups were given, so this fit has no offsets.")
    if y is None:
        raise InputError("y is None, but must hold the observed values, with shape (n,) or (n, k).")
    default = gp.noise_std if default is None else default
    if noise_std is not None and np.ndim(noise_std) == 0:
        default, noise_std = checks.positive_number("noise_std", noise_std, allow_zero=True), None
    noise_at = gp.noise_at if gp.noise_field is not None and default == gp.noise_std else None
    return Source(x, y, noise_std, covariates, noise_at=noise_at, transform=gp.transform, **more), default
