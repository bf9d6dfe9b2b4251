"""The options that `learn`, the accessors, the estimator and the command line share, and where each one goes."""

from collections.abc import Mapping
from typing import Any

# "learn" is an argument of `dnsgp.learn`, "fit" of `GaussianProcess.fit`, and "data" describes a labelled variable.
STAGES = {
    "nu": "learn",
    "length_scale": "learn",
    "amplitude": "learn",
    "anisotropy": "learn",
    "noise_std": "learn",
    "stationary": "learn",
    "trend": "learn",
    "seed": "learn",
    "transform": "learn",
    "static": "learn",
    "period": "learn",
    "tol": "fit",
    "solver": "fit",
    "store": "fit",
    "memory_limit": "fit",
    "progress": "fit",
    "outliers": "learn",
    "circular": "data",
    "covariates": "data",
    "background": "data",
    "regions": "data",
    "groups": "data",
}


def of_stage(options: Mapping[str, Any], *stages: str) -> dict[str, Any]:
    """Those of the ``options`` that belong to one of the ``stages``."""
    return {name: value for name, value in options.items() if STAGES.get(name) in stages}
