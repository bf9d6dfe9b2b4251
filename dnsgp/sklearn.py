"""A scikit-learn estimator. It needs the ``sklearn`` extra, and ``import dnsgp`` does not load it."""

import inspect
import numbers
from typing import Any, Self

import numpy as np

from dnsgp.engine.records import named
from dnsgp.inputs.groups import number_groups
from dnsgp.learning.learn import is_gridded
from dnsgp.options import of_stage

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

# These have defaults of their own, and are left unused beside a given gp.
_SETTINGS = ("stationary", "trend", "seed")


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
    nu, length_scale, amplitude, anisotropy, noise_std, stationary, trend, seed, transform, static, period
        As for `dnsgp.learn`.
    groups : int or str, optional
        The position or the name of a column of ``X`` that numbers groups. It is neither a coordinate nor a covariate.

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
        static: bool | None = None,
        period: Any = None,
        groups: int | str | None = None,
    ) -> None:
        self.gp, self.n_coordinates, self.geometry, self.tol, self.solver = gp, n_coordinates, geometry, tol, solver
        self.nu, self.length_scale, self.amplitude, self.anisotropy = nu, length_scale, amplitude, anisotropy
        self.noise_std, self.stationary, self.trend, self.seed = noise_std, stationary, trend, seed
        self.transform, self.static, self.period, self.groups = transform, static, period, groups

    def __getattribute__(self, name: str) -> Any:
        # To scikit-learn, whatever has an attribute "transform" is a transformer. So only get_params shows it.
        if name == "transform":
            raise AttributeError("KrigingRegressor is no transformer. Read the option with get_params()['transform'].")
        return super().__getattribute__(name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        # Pickles of earlier releases lack the newer ones.
        return {name: vars(self).get(name) for name in inspect.signature(type(self)).parameters}

    def _without_groups(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if (column := vars(self).get("groups")) is None:
            return X, None
        names = list(getattr(self, "feature_names_in_", ()))
        column = names.index(column) if column in names else column
        if not (isinstance(column, numbers.Integral) and -X.shape[1] <= int(column) < X.shape[1]):
            raise InputError(f"groups must be the position or the name of a column of X; received {column!r}.")
        return np.delete(X, int(column), axis=1), X[:, int(column)]

    def _numbered(self, X: Any, reset: bool) -> Any:
        """A table whose column of groups holds names, with numbers in their place."""
        column = vars(self).get("groups")
        if not (isinstance(column, str) and column in getattr(X, "columns", ())):
            return X
        if not reset:
            return X.assign(**{column: 0.0})
        codes, self.group_labels_ = number_groups(X[column])
        return X.assign(**{column: codes})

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
        X, y = validate_data(
            self,
            self._numbered(X, True),
            y,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=fewest,
        )
        X, groups = self._without_groups(X)
        if groups is not None and isinstance(self.groups, str):
            groups = self.group_labels_[groups.astype(int)]
        count = min(X.shape[1], 3) if self.n_coordinates is None else self.n_coordinates
        if not (isinstance(count, numbers.Integral) and 1 <= int(count) <= min(X.shape[1], 3)):
            raise InputError(f"n_coordinates must be from 1 to 3, and X has {X.shape[1]} column(s); received {count}.")
        given = {
            name: value
            for name, value in of_stage(vars(self), "learn").items()
            if value is not None and name not in _SETTINGS
        }
        if self.gp is not None and (given or not isinstance(self.gp, GaussianProcess)):
            raise InputError(f"gp must be a GaussianProcess, which fixes {list(given)}. Give only gp, or gp=None.")
        self.n_coordinates_ = int(count)
        self.covariate_columns_ = self._independent_columns(X, (self.gp or self).trend)
        x, covariates = self._split(X)
        data: dict[str, Any] = {"covariates": covariates, "groups": groups}
        self.gp_ = self.gp or learn(x, y, **data, **named(self, (*_SETTINGS, "geometry")), **given)
        is_per_row = np.ndim(self.noise_std) > 0 and not is_gridded(self.noise_std, x)
        self.posterior_ = self.gp_.fit(
            x, y, noise_std=self.noise_std if is_per_row else None, **data, tol=self.tol, solver=self.solver
        )
        return self

    def _targets(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        check_is_fitted(self)
        return self._split(
            self._without_groups(validate_data(self, self._numbered(X, False), dtype=np.float64, reset=False))[0]
        )

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of the noise-free field at ``X`` ``(m, p)``, or its mean and its standard deviation."""
        x, covariates = self._targets(X)
        return self.posterior_.predict(x, return_std=return_std, covariates=covariates)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Draws ``(m, n_samples)`` of the noise-free field, or ``(m, k, n_samples)`` for k fields."""
        x, covariates = self._targets(X)
        seed = int(check_random_state(random_state).randint(2**31))
        return np.asarray(self.posterior_.sample(x, n_samples, seed=seed, covariates=covariates))
