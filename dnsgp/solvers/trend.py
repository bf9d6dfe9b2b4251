"""The trend and covariates as a well-conditioned basis, and the scale of each field."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dnsgp.errors import InputError
from dnsgp.inputs.scan import Scan
from dnsgp.kernels.geometry import Frame, embed

TRENDS = (None, "constant", "linear")
_COLLINEAR = 1e-13


def field_scales(scan: Scan) -> np.ndarray:
    """The standard deviation of each field; for a constant one its size, and 1 for zeros."""
    fields = scan.pilot.y.shape[1]
    spread, size = np.sqrt(np.diag(scan.scatter)[-fields:] / scan.count), np.abs(scan.mean[-fields:])
    return np.where(spread > 4e-16 * size, spread, np.where(size > 0, size, 1.0))


@dataclass(frozen=True, eq=False)
class Trend:
    """The basis [1, ([embedded x, covariates] − offset) @ matrix], orthonormal over the data.

    Attributes
    ----------
    intercept : bool
        Whether the first column is there.
    estimate : ndarray of shape (terms, fields)
        The least-squares coefficients. Taking them off first changes nothing under a flat prior, and
        keeps a large mean from costing digits.
    scale : ndarray of shape (fields,)
    log_volume : float
        log |R|, where the basis in the user's own units is this one times R.
    """

    geometry: str
    intercept: bool
    offset: np.ndarray
    matrix: np.ndarray
    estimate: np.ndarray
    scale: np.ndarray
    log_volume: float

    @classmethod
    def fit(cls, kind: str | None, scan: Scan, frame: Frame) -> Self:
        """From the moments of the data."""
        embedded, covariates = frame.axes.embedded_count, scan.pilot.covariates.shape[1]
        inputs = embedded + covariates
        slopes = frame.tangent() if kind == "linear" else np.zeros((embedded, 0))
        select = np.block(
            [
                [slopes, np.zeros((embedded, covariates))],
                [np.zeros((covariates, slopes.shape[1])), np.eye(covariates)],
            ]
        )
        moments = scan.scatter / scan.count + (np.outer(scan.mean, scan.mean) if kind is None else 0)
        products = select.T @ moments[:inputs, :inputs] @ select
        spread = np.sqrt(np.diag(products))
        if not spread.all() or np.linalg.eigvalsh(products / np.outer(spread, spread)).min(initial=1) < _COLLINEAR:
            raise InputError(
                f"With trend={kind!r} and {covariates} covariate(s), the {scan.count} point(s) cannot determine every "
                "coefficient: a coordinate or covariate is constant, or a combination of the others, as for points "
                "on one line. Use a simpler trend, or remove that covariate."
            )
        lower = np.linalg.cholesky(products / np.outer(spread, spread))
        matrix = select / spread @ np.linalg.inv(lower).T
        estimate = matrix.T @ moments[:inputs, inputs:]
        if kind is not None:
            estimate = np.vstack([scan.mean[inputs:], estimate])
        offset = np.zeros(inputs) if kind is None else scan.mean[:inputs]
        log_volume = float(np.log(spread * np.diag(lower)).sum())
        return cls(frame.geometry, kind is not None, offset, matrix, estimate, field_scales(scan), log_volume)

    def basis(self, x: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The terms ``(n, terms)`` at users' points."""
        if not self.matrix.size:
            return np.ones((len(x), int(self.intercept)))
        return self.embedded_basis(embed(x, self.geometry), covariates)

    def embedded_basis(self, embedded: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        varying = (np.hstack([embedded, covariates]) - self.offset) @ self.matrix
        return np.hstack([np.ones((len(embedded), int(self.intercept))), varying])
