"""A scikit-learn estimator. It needs the ``sklearn`` extra, and ``import dnsgp`` does not load it."""

import inspect
import numbers
from typing import Any, Self

import numpy as np
import pandas as pd

from dnsgp.cf import naming
from dnsgp.engine.records import named
from dnsgp.inputs.frames import refuse_shuffled
from dnsgp.inputs.groups import number_groups
from dnsgp.kernels.coordinates import as_floats, read_points
from dnsgp.learning.learn import is_gridded
from dnsgp.model.arranging import suit_model
from dnsgp.model.columns import Columns, with_dates
from dnsgp.model.opening import check_values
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


def _is_z_or_depth(name: str) -> bool:
    return naming.role(name, {}) == "z" or naming.upward_sign(name, {}) == -1


class KrigingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Kriging on the first columns of ``X``, with the other columns as covariates of the trend.

    In a table, columns may hold dates, and longitude, latitude and time are found by their names.

    Parameters
    ----------
    gp : GaussianProcess, optional
        By default one is learned in `fit`.
    n_coordinates : int, optional
        How many columns are coordinates, from 1 to 3. By default, the first three. In a wider table that names a map's
        axes, it is those, wherever they stand, and its one column of dates or else of z or depth.
    geometry : {"euclidean", "sphere"}, optional
        As for `dnsgp.learn`, unless ``gp`` names its own.
    tol, solver
        As for `GaussianProcess.fit`.
    nu, length_scale, amplitude, anisotropy, noise_std, stationary, trend, seed, transform, static, period, outliers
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
        geometry: str | None = None,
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
        outliers: str | None = None,
    ) -> None:
        self.gp, self.n_coordinates, self.geometry, self.tol, self.solver = gp, n_coordinates, geometry, tol, solver
        self.nu, self.length_scale, self.amplitude, self.anisotropy = nu, length_scale, amplitude, anisotropy
        self.noise_std, self.stationary, self.trend, self.seed = noise_std, stationary, trend, seed
        self.transform, self.static, self.period, self.groups = transform, static, period, groups
        self.outliers = outliers

    def __getattribute__(self, name: str) -> Any:
        # To scikit-learn, whatever has an attribute "transform" is a transformer. So only get_params shows it.
        if name == "transform":
            raise AttributeError("KrigingRegressor is no transformer. Read the option with get_params()['transform'].")
        return super().__getattribute__(name)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: vars(self)[name] for name in inspect.signature(type(self)).parameters}

    def _group_column(self, width: int) -> int | None:
        """Return the position of the column that numbers the groups, if there is one."""
        names = list(getattr(self, "feature_names_in_", ()))
        column = names.index(self.groups) if self.groups in names else self.groups
        if column is not None and not (isinstance(column, numbers.Integral) and -width <= int(column) < width):
            raise InputError(f"groups must be the position or the name of a column of X; received {column!r}.")
        return None if column is None else int(column) % width

    def _as_numbers(self, X: Any, reset: bool) -> Any:
        """Return a table with numbers in place of its dates and its names of groups, which scikit-learn refuses."""
        refuse_shuffled(X, "X")
        if not isinstance(X, pd.DataFrame):
            # scikit-learn refuses NaN, but would read what lies under a mask.
            return as_floats(X, "X") if np.ma.is_masked(X) else X
        table = with_dates(X).copy(deep=False)
        if isinstance(self.groups, str) and self.groups in table.columns:
            codes, labels = number_groups(table[self.groups])
            table[self.groups] = codes if reset else 0.0
            if reset:
                self.group_labels_ = labels
        for position, role in enumerate(Columns.of_points(table).roles):
            if role == "time":
                table.isetitem(position, read_points(table.iloc[:, [position]], "X")[0][:, 0])
        return table

    def _choose_coordinates(self, X: Any, usable: list[int]) -> list[int]:
        """Return the positions of the coordinates among the ``usable`` columns."""
        count = min(len(usable), 3) if self.n_coordinates is None else self.n_coordinates
        if not (isinstance(count, numbers.Integral) and 1 <= int(count) <= min(len(usable), 3)):
            raise InputError(f"n_coordinates must be from 1 to 3, and X has {len(usable)} column(s); received {count}.")
        first = usable[: int(count)]
        kinds = Columns.of_points(X.iloc[:, usable]).kinds if isinstance(X, pd.DataFrame) else []
        if len(first) < 2 or not kinds.count("east") == kinds.count("north") == 1:
            return first
        axes = [usable[kinds.index(kind)] for kind in ("east", "north", "time") if kinds.count(kind) == 1]
        # A height is more often a covariate than an axis.
        axes += [column for column in usable if _is_z_or_depth(str(X.columns[column]))]
        is_wide = self.n_coordinates is None and len(usable) > 3
        others = [] if is_wide else [column for column in first if column not in axes]
        return sorted([*axes, *others][: len(first)])

    def _split(self, X: Any, table: np.ndarray) -> tuple[Any, np.ndarray | None]:
        """Return the coordinates, with the names and dates of the user's ``X``, and the covariates in its ``table``."""
        x = X.iloc[:, self.coordinate_columns_] if isinstance(X, pd.DataFrame) else table[:, self.coordinate_columns_]
        return x, table[:, self.covariate_columns_] if len(self.covariate_columns_) else None

    def _independent_columns(self, X: np.ndarray, usable: list[int], trend: str | None) -> list[int]:
        """The covariates that add to the trend. Encoders and splits often leave constant or dependent columns."""
        scaled = (X - X.mean(axis=0) * (trend is not None)) / np.maximum(np.abs(X).max(axis=0), 1e-300)
        start = self.coordinate_columns_ if trend == "linear" else []
        kept = list(start)
        for column in (column for column in usable if column not in self.coordinate_columns_):
            before, after = (np.linalg.matrix_rank(scaled[:, c], 1e-6) if c else 0 for c in (kept, [*kept, column]))
            if after > before and len(kept) + 3 < len(X):
                kept.append(column)
        return kept[len(start) :]

    def fit(self, X: Any, y: Any) -> Self:
        """Learn a model unless one was given, and condition it on ``X`` ``(n, p)`` and ``y`` ``(n,)`` or ``(n, k)``."""
        check_values(y)
        refuse_shuffled(y, "y")
        is_masked = np.ma.getmaskarray(y) if np.ma.is_masked(y) else False
        table, y = validate_data(
            self,
            self._as_numbers(X, True),
            np.ma.filled(y, 0) if np.ma.is_masked(y) else y,
            dtype=np.float64,
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=1 if self.gp is not None else 3,
        )
        y = np.where(is_masked, np.nan, y)
        group_column = self._group_column(table.shape[1])
        groups = None if group_column is None else table[:, group_column]
        if groups is not None and isinstance(self.groups, str):
            groups = self.group_labels_[groups.astype(int)]
        given = {
            name: value
            for name, value in of_stage(vars(self), "learn").items()
            if value is not None and name not in _SETTINGS
        }
        if self.gp is not None and (given or not isinstance(self.gp, GaussianProcess)):
            raise InputError(f"gp must be a GaussianProcess, which fixes {list(given)}. Give only gp, or gp=None.")
        usable = [column for column in range(table.shape[1]) if column != group_column]
        self.coordinate_columns_ = self._choose_coordinates(X, usable)
        self.n_coordinates_ = len(self.coordinate_columns_)
        self.covariate_columns_ = self._independent_columns(table, usable, (self.gp or self).trend)
        x, covariates = self._split(X, table)
        data: dict[str, Any] = {"covariates": covariates, "groups": groups}
        if self.gp is None:
            self.gp_ = learn(x, y, **data, **named(self, (*_SETTINGS, "geometry")), **given)
        else:
            self.gp_ = suit_model(self.gp, Columns.of_points(x), None if self.gp._names_geometry else self.geometry)[0]
        is_per_row = np.ndim(self.noise_std) > 0 and not is_gridded(self.noise_std, x)
        self.posterior_ = self.gp_.fit(
            x, y, noise_std=self.noise_std if is_per_row else None, **data, tol=self.tol, solver=self.solver
        )
        return self

    def _targets(self, X: Any) -> tuple[Any, np.ndarray | None]:
        check_is_fitted(self)
        return self._split(X, validate_data(self, self._as_numbers(X, False), dtype=np.float64, reset=False))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of the noise-free field at ``X`` ``(m, p)``, or its mean and its standard deviation."""
        x, covariates = self._targets(X)
        return self.posterior_.predict(x, return_std=return_std, covariates=covariates)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Draws ``(m, n_samples)`` of the noise-free field, or ``(m, k, n_samples)`` for k fields."""
        x, covariates = self._targets(X)
        seed = int(check_random_state(random_state).randint(2**31))
        return np.asarray(self.posterior_.sample(x, n_samples, seed=seed, covariates=covariates))
