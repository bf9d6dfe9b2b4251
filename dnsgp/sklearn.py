"""A scikit-learn estimator. It needs the ``sklearn`` extra, and ``import dnsgp`` does not load it."""

import inspect
import numbers
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "dnsgp.sklearn needs scikit-learn 1.6 or later, which the 'sklearn' extra installs: pip install scikit-learn"
    ) from error

from dnsgp.errors import InputError
from dnsgp.learning.learn import learn
from dnsgp.model.process import GaussianProcess

_LEARN_OPTIONS = ("nu", "length_scale", "amplitude", "anisotropy", "noise_std", "transform")


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging on the first columns of ``X``, with the other columns as covariates of the trend.

    Parameters
    ----------
    gp : GaussianProcess, optional
        By default one is learned in `fit`.
    n_coordinates : int, optional
        How many columns are coordinates, from 1 to 3. By default, up to three.
    geometry : {"euclidean", "sphere"}
        For learning. A given ``gp`` has its own.
    tol, solver
        As for `GaussianProcess.fit`.
    nu, length_scale, amplitude, anisotropy, noise_std, stationary, trend, seed, transform
        As for `dnsgp.learn`.

    Attributes
    ----------
    gp_ : GaussianProcess
    posterior_ : Posterior

    Examples
    --------
    >>> import numpy as np
    >>> from dnsgp.sklearn import KrigingRegressor
    >>> x = np.linspace(0, 6, 100)[:, None]
    >>> KrigingRegressor(nu=2.5).fit(x, np.sin(x[:, 0])).predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        gp: GaussianProcess | None = None,
        *,
        n_coordinates: int | None = None,
        geometry: str = "euclidean",
        tol: float = 1e-4,
        solver: str = "auto",
        nu: float | None = None,
        length_scale: Any = None,
        amplitude: Any = None,
        anisotropy: Any = None,
        noise_std: Any = None,
        stationary: bool = False,
        trend: str | None = "constant",
        seed: int = 0,
        transform: str | None = None,
    ) -> None:
        self.gp, self.n_coordinates, self.geometry, self.tol, self.solver = gp, n_coordinates, geometry, tol, solver
        self.nu, self.length_scale, self.amplitude, self.anisotropy = nu, length_scale, amplitude, anisotropy
        self.noise_std, self.stationary, self.trend, self.seed = noise_std, stationary, trend, seed
        self.transform = transform

    def __getattribute__(self, name: str) -> Any:
        # To scikit-learn, whatever has an attribute "transform" is a transformer. So only get_params shows it.
        if name == "transform":
            raise AttributeError("KrigingRegressor is no transformer. Read the option with get_params()['transform'].")
        return super().__getattribute__(name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: vars(self)[name] for name in list(inspect.signature(KrigingRegressor).parameters)}

    def _split(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        return X[:, : self.n_coordinates_], X[:, self.covariate_columns_] if len(self.covariate_columns_) else None

    def _independent_columns(self, X: np.ndarray, trend: str | None) -> list[int]:
        """The covariates that add to the trend. Encoders and splits often leave constant or dependent columns."""
        scaled = (X - X.mean(axis=0) * (trend is not None)) / np.maximum(np.abs(X).max(axis=0), 1e-300)
        start = list(range(self.n_coordinates_)) if trend == "linear" else []
        kept = list(start)
        for column in range(self.n_coordinates_, X.shape[1]):
            ranks = [np.linalg.matrix_rank(scaled[:, own], 1e-6) if own else 0 for own in (kept, [*kept, column])]
            kept += [column] * bool(ranks[1] > ranks[0] and len(kept) + 3 < len(X))
        return kept[len(start) :]

    def fit(self, X: Any, y: Any) -> Self:
        """Learn a model unless one was given, and condition it on ``X`` ``(n, p)`` and ``y`` ``(n,)`` or ``(n, k)``."""
        fewest = 1 if self.gp is not None else 3
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=fewest)
        count = min(X.shape[1], 3) if self.n_coordinates is None else self.n_coordinates
        if not (isinstance(count, numbers.Integral) and 1 <= int(count) <= min(X.shape[1], 3)):
            raise InputError(f"n_coordinates must be from 1 to 3, and X has {X.shape[1]} column(s); received {count}.")
        given = {name: vars(self)[name] for name in _LEARN_OPTIONS if vars(self)[name] is not None}
        if self.gp is not None and (given or not isinstance(self.gp, GaussianProcess)):
            raise InputError(f"gp must be a GaussianProcess, which fixes {_LEARN_OPTIONS}. Give only gp, or gp=None.")
        self.n_coordinates_ = int(count)
        self.covariate_columns_ = self._independent_columns(X, (self.gp or self).trend)
        x, covariates = self._split(X)
        settings = {name: getattr(self, name) for name in ("stationary", "trend", "geometry", "seed")}
        self.gp_ = self.gp or learn(x, y, covariates=covariates, **settings, **given)
        self.posterior_ = self.gp_.fit(x, y, covariates=covariates, tol=self.tol, solver=self.solver)
        return self

    def _targets(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        check_is_fitted(self)
        return self._split(validate_data(self, X, dtype=np.float64, reset=False))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of the noise-free field at ``X`` ``(m, p)``, or its mean and its standard deviation."""
        x, covariates = self._targets(X)
        return self.posterior_.predict(x, return_std=return_std, covariates=covariates)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Draws ``(m, n_samples)`` of the noise-free field, or ``(m, k, n_samples)`` for k fields."""
        x, covariates = self._targets(X)
        seed = int(check_random_state(random_state).randint(2**31))
        return np.asarray(self.posterior_.sample(x, n_samples, seed=seed, covariates=covariates))
