"""Exact Gaussian process regression with non-stationary kernels, on a laptop or a Dask cluster."""

import importlib
from typing import TYPE_CHECKING, Any

from dnsgp.errors import Error
from dnsgp.labelled import accessor as _accessor  # noqa: F401  (registers DataArray.dnsgp)

if TYPE_CHECKING:
    from dnsgp.kernels.kernel import Matern, ScaleMixture, SquaredExponential
    from dnsgp.labelled.saving import load
    from dnsgp.learning.learn import learn
    from dnsgp.learning.validation import cross_validate
    from dnsgp.model.posterior import Posterior
    from dnsgp.model.process import GaussianProcess
    from dnsgp.product.discretization import Discretization
    from dnsgp.product.operator import KernelOperator

__version__ = "0.1.0"

# Each name loads on first use, because numba, FINUFFT and SciPy take a second to import.
_HOMES = {
    "Discretization": "product.discretization",
    "GaussianProcess": "model.process",
    "KernelOperator": "product.operator",
    "Matern": "kernels.kernel",
    "Posterior": "model.posterior",
    "ScaleMixture": "kernels.kernel",
    "SquaredExponential": "kernels.kernel",
    "cross_validate": "learning.validation",
    "learn": "learning.learn",
    "load": "labelled.saving",
}

__all__ = [
    "Discretization",
    "Error",
    "GaussianProcess",
    "KernelOperator",
    "Matern",
    "Posterior",
    "ScaleMixture",
    "SquaredExponential",
    "cross_validate",
    "learn",
    "load",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dnsgp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dnsgp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
