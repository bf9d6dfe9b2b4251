"""Exact Gaussian process regression with non-stationary kernels, on a laptop or a Dask cluster."""

import importlib
from typing import TYPE_CHECKING, Any

from dnsgp.errors import Error
from dnsgp.labelled import accessor as _accessor  # noqa: F401  (registers the accessors)

if TYPE_CHECKING:
    from dnsgp.kernels.compound import *  # noqa: F403
    from dnsgp.kernels.kernel import *  # noqa: F403
    from dnsgp.labelled.loading import load as load
    from dnsgp.labelled.plots import plot_variogram as plot_variogram
    from dnsgp.learning.learn import learn as learn
    from dnsgp.learning.validation import cross_validate as cross_validate
    from dnsgp.learning.variogram import variogram as variogram
    from dnsgp.model.posterior import Posterior as Posterior
    from dnsgp.model.process import GaussianProcess as GaussianProcess
    from dnsgp.product.discretization import Discretization as Discretization
    from dnsgp.product.operator import KernelOperator as KernelOperator

__version__ = "0.3.0"

# Each name loads on first use, because numba, FINUFFT and SciPy take a second to import.
_HOMES = {
    "Cyclic": "kernels.compound",
    "Discretization": "product.discretization",
    "GaussianProcess": "model.process",
    "KernelOperator": "product.operator",
    "Matern": "kernels.kernel",
    "Posterior": "model.posterior",
    "ScaleMixture": "kernels.kernel",
    "SquaredExponential": "kernels.kernel",
    "Static": "kernels.compound",
    "Sum": "kernels.compound",
    "cross_validate": "learning.validation",
    "learn": "learning.learn",
    "load": "labelled.loading",
    "plot_variogram": "labelled.plots",
    "variogram": "learning.variogram",
}

__all__ = ["Error"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name == "sklearn":
        return importlib.import_module("dnsgp.sklearn")
    if name not in _HOMES:
        raise AttributeError(f"module 'dnsgp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dnsgp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *_HOMES])
