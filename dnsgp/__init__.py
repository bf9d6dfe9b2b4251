"""Exact Gaussian process regression with non-stationary kernels, on a laptop or a Dask cluster."""

from dnsgp.errors import Error
from dnsgp.kernels.kernel import Matern, ScaleMixture, SquaredExponential

__version__ = "0.1.0"

__all__ = ["Error", "Matern", "ScaleMixture", "SquaredExponential"]
