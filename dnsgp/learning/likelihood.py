"""The restricted Vecchia likelihood: a sum of terms, each one point given a few neighbours.

    −log L = Σᵢ (log σᵢ + eᵢ²/2) + ½ log |HᵀUᵀUH|,    e = U (y − Hβ)

U is the factor of `dnsgp.vecchia`, σᵢ = 1/Uᵢᵢ, H holds the trend's terms, and β is their best coefficients.
"""

from typing import NamedTuple

import numpy as np

from dnsgp.kernels.covariance import Tables
from dnsgp.learning.gradient import differentiate, matern_table, whiten
from dnsgp.vecchia.conditionals import LANES, NO_EXTRA, factorise, in_lanes

# A faint prior on the trend, for coefficients of which a subset of the terms sees nothing.
_TREND_PRECISION = 1e-8


class Prediction(NamedTuple):
    """Each term's point, predicted from its neighbours.

    Attributes
    ----------
    errors : ndarray of shape (terms, k)
        Prediction errors, divided by ``std``.
    std : ndarray of shape (terms,)
    """

    errors: np.ndarray
    std: np.ndarray

    @property
    def losses(self) -> np.ndarray:
        """The negative log density of each term, per field and up to a constant."""
        return np.log(self.std) + 0.5 * np.mean(self.errors**2, axis=1)


class Terms:
    """A fixed set of conditionals.

    Parameters
    ----------
    members : ndarray of int, shape (terms, width)
        Rows of the sample: the neighbours, padded with −1, and last the point that they predict.
    values, basis : ndarray of shape (n, k) and (n, p)
        The sample's observations and trend functions.
    shares : ndarray of shape (terms,), optional
        How many terms of the whole likelihood each stands for.

    Attributes
    ----------
    rows : ndarray of int
        The rows of the sample that the terms touch. Sites and gradients are for these, in this order.
    """

    def __init__(
        self, members: np.ndarray, values: np.ndarray, basis: np.ndarray, shares: np.ndarray | None = None
    ) -> None:
        self.count, width = members.shape
        self.fields = values.shape[1]
        self.shares = np.ones(self.count) if shares is None else shares
        self._shares = np.pad(self.shares, (0, -self.count % LANES))
        touched = np.zeros(len(values) + 1, dtype=bool)
        touched[members] = True
        self.rows = np.flatnonzero(touched[:-1])
        renumbered = np.where(members < 0, -1, (np.cumsum(touched) - 1)[members])
        self.predicted, self._members = renumbered[:, -1], in_lanes(renumbered)
        self._columns = np.column_stack([values[self.rows], basis[self.rows]])
        self._factors = np.empty((len(self._members), width * (width + 1) // 2, LANES))
        self._weights = np.empty(self._members.shape)

    def _whitened(self, nu: float, sites: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factorise(Tables(matern_table(nu)), sites, noise, self._members, NO_EXTRA, self._factors, self._weights)
        return whiten(self._members, self._weights, self._columns), 1 / self._weights[:, -1].ravel()

    def _fit_trend(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Generalised least squares: the coefficients, and a square root of their covariance."""
        products = (whitened[:, self.fields :].T * self._shares) @ whitened
        information, directions = np.linalg.eigh(products[:, self.fields :])
        root = directions / np.sqrt(np.maximum(information, 0) + _TREND_PRECISION)
        return root @ (root.T @ products[:, : self.fields]), root

    def predict(self, nu: float, sites: np.ndarray, noise: np.ndarray) -> Prediction:
        """Predict each term's point, with the trend that fits these terms best."""
        whitened, std = self._whitened(nu, sites, noise)
        errors = whitened[:, : self.fields] - whitened[:, self.fields :] @ self._fit_trend(whitened)[0]
        return Prediction(errors[: self.count], std[: self.count])

    def loss(self, nu: float, sites: np.ndarray, noise: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative restricted log likelihood, up to a constant, and its gradient ``(len(rows), d + 3)``.

        The gradient's columns are for position, log ℓ, log a and noise variance.
        """
        k = self.fields
        whitened, std = self._whitened(nu, sites, noise)
        trend, root = self._fit_trend(whitened)
        # The trend's log determinant has the gradient of p more columns of data, so one pass serves both.
        mix = np.block([[np.eye(k), np.zeros((k, len(root)))], [-trend, np.sqrt(k) * root]])
        errors = whitened @ mix
        misfit = np.sum(self._shares @ errors[:, :k] ** 2) + _TREND_PRECISION * np.sum(trend**2)
        loss = k * (self._shares @ np.log(std) - np.linalg.slogdet(root)[1]) + misfit / 2
        factorised = sites, self._members, self._factors, self._weights, self._columns @ mix
        return float(loss), differentiate(matern_table(nu), *factorised, errors, self._shares, k)
