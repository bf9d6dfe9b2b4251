"""The Gaussian process prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.engine import progress as bars
from dnsgp.engine.runtime import Resources
from dnsgp.errors import InputError
from dnsgp.inputs.source import Source
from dnsgp.kernels.coordinates import read_points
from dnsgp.kernels.fields import describe, evaluate, typical_level
from dnsgp.kernels.geometry import GEOMETRIES, canonical
from dnsgp.kernels.kernel import Immutable, Kernel, check_kernel, read_field
from dnsgp.kernels.profiles import reach
from dnsgp.kernels.transforms import TRANSFORMS
from dnsgp.model.columns import column_names
from dnsgp.model.opening import admit, check_noise, open_source
from dnsgp.model.origin import Origin
from dnsgp.model.posing import Prior, pose
from dnsgp.model.posterior import Posterior, condition
from dnsgp.model.summary import FitPlan, html_table
from dnsgp.solvers.choice import SOLVERS, rank_solvers
from dnsgp.solvers.problem import Problem
from dnsgp.solvers.trend import TRENDS


class GaussianProcess(Immutable):
    """A Gaussian process prior, with independent Gaussian noise on each observation.

    Parameters
    ----------
    kernel : Matern, SquaredExponential, ScaleMixture, Sum, Static or Cyclic
    noise_std : float, callable or xarray.DataArray
        The standard deviation of the noise, in the units of the (transformed) observations: a number, which may be
        zero, a function of points ``(m, d)``, or a grid. The attribute is always a number; see `noise_at`.
    trend : {"constant", "linear", None}
        The mean function, with a flat prior on its coefficients. None is a mean of zero. On the
        sphere, "linear" is linear in Earth-centred Cartesian coordinates.
    geometry : {"euclidean", "sphere"}, optional
        On the sphere, points are (longitude, latitude) in degrees and lengths are chordal kilometres. A third column
        may hold time or depth. By default it is the plane. Coordinates that are named as longitude and latitude
        need it given, unless the length scale is over 180, and so in kilometres.
    transform : {None, "log", "sqrt"}
        Model the logarithm or the root of positive data. Predictions return to the data's units, and are never
        negative; the kernel, the noise and ``tol`` are in the transformed units.
    group_std : float
        The standard deviation of an offset that each of the ``groups`` of a fit shares, in the units of the noise.

    Attributes
    ----------
    candidates : Candidates or None
        After `dnsgp.learn`, a table of the models that were tried and their scores. It is not saved.

    Examples
    --------
    >>> import numpy as np, dnsgp
    >>> x = np.linspace(0, 6, 200)
    >>> gp = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=2.0), noise_std=0.01)
    >>> gp.fit(x, np.sin(x)).predict([np.pi / 2]).round(2)
    array([1.])
    """

    kernel: Kernel
    noise_std: float
    trend: str | None
    geometry: str
    candidates: Any
    group_std: float
    noise_field: Callable[[np.ndarray], np.ndarray] | None
    transform: str | None
    _names_geometry: bool
    _origin: Origin

    def __init__(
        self,
        kernel: Kernel,
        noise_std: Any,
        *,
        trend: str | None = "constant",
        geometry: str | None = None,
        transform: str | None = None,
        group_std: float = 0.0,
    ) -> None:
        check_kernel(kernel)
        checks.one_of("geometry", geometry, (None, *GEOMETRIES))
        field = None
        if callable(noise_std) or (hasattr(noise_std, "dims") and noise_std.ndim):
            field = read_field("noise_std", noise_std)
            noise_std = typical_level(field, geometry or "euclidean")
        elif np.ndim(noise_std):
            raise InputError(
                f"noise_std has shape {np.shape(noise_std)}, but must be one number, a function or a grid here. "
                "Pass one value per point to fit(noise_std=...)."
            )
        vars(self).update(
            kernel=kernel,
            noise_std=checks.positive_number("noise_std", noise_std, allow_zero=True),
            noise_field=field,
            trend=checks.one_of("trend", trend, TRENDS),
            geometry=geometry or "euclidean",
            transform=checks.one_of("transform", transform, TRANSFORMS),
            group_std=checks.positive_number("group_std", group_std, allow_zero=True),
            candidates=None,
            _names_geometry=geometry is not None,
            _origin=Origin(),
        )

    def _changed(self, **attributes: Any) -> "GaussianProcess":
        """Return a copy with other values of some attributes."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other

    def noise_at(self, x: Any) -> np.ndarray:
        """The standard deviation of the noise at points ``(m, d)``, with shape ``(m,)``; NaN where one is missing.

        Examples
        --------
        >>> import dnsgp
        >>> dnsgp.GaussianProcess(dnsgp.Matern(), lambda x: 0.1 + x[:, 0]).noise_at([0.0, 0.4])
        array([0.1, 0.5])
        """
        points = read_points(x)[0]
        known, noise = np.isfinite(points).all(axis=1), np.full(len(points), np.nan)
        noise[known] = evaluate(
            self.noise_field or self.noise_std, canonical(points[known], self.geometry), "noise_std"
        )
        return noise

    def variogram(self) -> dict[str, str]:
        """The nugget, and the sill and range of the first term, in words. At the range the correlation is 5%."""
        kernel = self.kernel
        matrix = np.eye(1) if kernel.anisotropy is None else kernel.anisotropy
        lengths = np.sqrt(np.diag(matrix))
        if len(matrix) > 1 and matrix[0, 1]:
            # A turned ellipse is given by its own axes.
            lengths[:2] = np.sqrt(np.linalg.eigvalsh(matrix[:2, :2]))[::-1]
        ranges = (describe(kernel.length_scale, 1, reach(kernel.profile, 0.05) * length) for length in lengths)
        return {
            "nugget": describe(self.noise_field or self.noise_std, 2),
            "partial sill": describe(kernel.amplitude, 2),
            "range": " by ".join(ranges),
        }

    def fit(
        self,
        x: Any,
        y: Any,
        *,
        noise_std: Any = None,
        covariates: Any = None,
        tol: float = 1e-4,
        solver: str = "auto",
        targets: Any = None,
        store: Any = None,
        memory_limit: str | int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        background: Any = None,
    ) -> Posterior:
        """Condition on observations.

        Arrays may be NumPy, Dask, Zarr or pandas. Rows with a missing coordinate, value or covariate
        are dropped and counted. So are codes such as −9999, and the outliers that `dnsgp.learn` left out of this model.

        Parameters
        ----------
        x : array_like of shape (n, d) or (n,)
            Points, in your own units, with d from 1 to 3. Columns may hold dates. In a table, longitude, latitude
            and time are found by their names, in any order.
        y : array_like of shape (n,) or (n, k)
            Observations of one field, or of k fields that share one set-up.
        noise_std : array_like of shape (n,), optional
            The noise of each point, in place of the model's, and like that in any transformed units.
        covariates : array_like of shape (n,) or (n, q), optional
            Further terms of the trend.
        tol : float
            Over the data's bounding box, and within one length scale of it, the most root-mean-square
            difference between the predicted mean and the exact one, as a share of the standard deviation of ``y``.
        solver : {"auto", "dense", "iterative", "streaming", "windowed"}
        targets : array_like of shape (m, d), optional
            Where predictions or later data will be. A streaming grid covers their region and length scales.
        store : str or path, optional
            A path or fsspec URL for tiles, grids and checkpoints. The same fit resumes from it.
        memory_limit : str or int, optional
            For each worker, such as ``"2GB"``. By default, what the workers or the machine have.
        progress : bool, optional
            Whether to show progress bars. By default, only in a terminal or a notebook.
        groups : array_like of shape (n,), optional
            Labels, such as of a pass or an instrument: numbers, strings or categories. Each gets an independent
            offset of the model's ``group_std``, which predictions leave out.
        background : array_like of shape (n,), optional
            A first guess in the units of ``y``. The process models the departure from it, after any transform, and
            ``tol`` refers to that departure. Predictions then need the guess at their targets.

        Returns
        -------
        Posterior

        Raises
        ------
        dnsgp.Error
            For bad input, a job too large for memory, or a ``tol`` that cannot be kept.
        """
        given = {"x": x, "y": y, "noise_std": noise_std, "covariates": covariates}
        gp, data, columns = admit(self, given | {"groups": groups, "background": background})
        posterior = gp._fit(data, tol, solver, columns.arrange(targets), store, memory_limit, progress)
        return posterior._taking(columns, column_names(covariates))

    def _pose(
        self, data: Mapping[str, Any], tol: float, solver: str, targets: Any, store: Any, memory_limit: str | int | None
    ) -> tuple[Problem, Source]:
        checks.one_of("solver", solver, ("auto", *SOLVERS))
        source, noise = open_source(self, **data)
        problem = pose(Prior.of(self, noise, source), source, tol, Resources.find(memory_limit), store, targets)
        if data.get("seeks_codes") and data["noise_std"] is not None:
            check_noise(problem.scan.pilot, noise, self.transform, self.geometry)
        return problem, source

    def _fit(
        self,
        data: Mapping[str, Any],
        tol: float = 1e-4,
        solver: str = "auto",
        targets: Any = None,
        store: Any = None,
        memory_limit: str | int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Return the posterior for ``data`` that has passed a gate, as the arguments of `open_source`."""
        with bars.showing(progress):
            return condition(self, *self._pose(data, tol, solver, targets, store, memory_limit), solver)

    def plan(
        self,
        x: Any,
        y: Any,
        *,
        noise_std: Any = None,
        covariates: Any = None,
        tol: float = 1e-4,
        solver: str = "auto",
        targets: Any = None,
        store: Any = None,
        memory_limit: str | int | None = None,
        progress: bool | None = None,
        groups: Any = None,
        background: Any = None,
    ) -> FitPlan:
        """What `fit` would do with the same arguments, from one scan of the data. Nothing is written.

        Returns
        -------
        FitPlan
            Print it to see the solver and why it was chosen, the grids, channels, memory and passes.
        """
        given = {"x": x, "y": y, "noise_std": noise_std, "covariates": covariates}
        gp, data, columns = admit(self, given | {"groups": groups, "background": background})
        with bars.showing(progress):
            return gp._plan(data, tol, solver, columns.arrange(targets), store, memory_limit)

    def _plan(
        self,
        data: Mapping[str, Any],
        tol: float = 1e-4,
        solver: str = "auto",
        targets: Any = None,
        store: Any = None,
        memory_limit: str | int | None = None,
    ) -> FitPlan:
        """Return what `_fit` would do."""
        problem, source = self._pose(data, tol, solver, targets, store, memory_limit)
        return FitPlan.of(problem, rank_solvers(problem, solver), solver, source.passes)

    def __repr__(self) -> str:
        noise = f"{self.noise_std:.6g}" if self.noise_field is None else repr(self.noise_field)
        settings = f"noise_std={noise}, trend={self.trend!r}, geometry={self.geometry!r}"
        settings += f", transform={self.transform!r}" * bool(self.transform)
        return (
            f"GaussianProcess({self.kernel!r}, {settings}{f', group_std={self.group_std:.6g}' * bool(self.group_std)})"
        )

    def __str__(self) -> str:
        return f"{self!r}\n" + "; ".join(f"{name} {text}" for name, text in self.variogram().items())

    def _repr_html_(self) -> str:
        table = html_table("GaussianProcess", self._settings() | self.variogram())
        return table + (self.candidates._repr_html_() if self.candidates else "")

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments that are in use."""
        names = "kernel", "noise_std", "noise_field", "trend", "geometry", "transform"
        shown = {name: value for name in names if (value := getattr(self, name)) is not None}
        return shown | ({"group_std": self.group_std} if self.group_std else {})
