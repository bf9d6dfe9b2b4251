"""The Gaussian process prior."""

from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.engine import progress as bars
from dnsgp.engine.runtime import Resources
from dnsgp.errors import InputError
from dnsgp.kernels.geometry import GEOMETRIES
from dnsgp.kernels.kernel import Immutable, Kernel, check_kernel
from dnsgp.model.posing import Prior, open_source, pose
from dnsgp.model.posterior import Posterior, condition
from dnsgp.model.summary import FitPlan, html_table
from dnsgp.solvers.choice import SOLVERS, rank_solvers
from dnsgp.solvers.trend import TRENDS


class GaussianProcess(Immutable):
    """A Gaussian process prior, with independent Gaussian noise on each observation.

    Parameters
    ----------
    kernel : Matern, SquaredExponential or ScaleMixture
    noise_std : float
        The standard deviation of the noise, in the units of the observations. It may be zero.
    trend : {"constant", "linear", None}
        The mean function, with a flat prior on its coefficients. None is a mean of zero. On the
        sphere, "linear" is linear in Earth-centred Cartesian coordinates.
    geometry : {"euclidean", "sphere"}
        On the sphere, points are (longitude, latitude) in degrees and lengths are chordal kilometres.
        A third column may hold time or depth. Beyond 25° of the data's centre, the kernel's first two lengths
        must then be equal, with no cross terms.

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

    def __init__(
        self, kernel: Kernel, noise_std: float, *, trend: str | None = "constant", geometry: str = "euclidean"
    ) -> None:
        check_kernel(kernel)
        if np.ndim(noise_std):
            raise InputError(
                f"noise_std has shape {np.shape(noise_std)}, but must be one number here. "
                "Pass one value per point to fit(noise_std=...)."
            )
        vars(self).update(
            kernel=kernel,
            noise_std=checks.positive_number("noise_std", noise_std, allow_zero=True),
            trend=checks.one_of("trend", trend, TRENDS),
            geometry=checks.one_of("geometry", geometry, GEOMETRIES),
        )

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
    ) -> Posterior:
        """Condition on observations.

        Arrays may be NumPy, Dask, Zarr or pandas. Rows with a missing coordinate, value or covariate
        are dropped and counted.

        Parameters
        ----------
        x : array_like of shape (n, d) or (n,)
            Points, in your own units, with d from 1 to 3. Columns may hold dates.
        y : array_like of shape (n,) or (n, k)
            Observations of one field, or of k fields that share one set-up.
        noise_std : array_like of shape (n,), optional
            The noise of each point, in place of the model's.
        covariates : array_like of shape (n,) or (n, q), optional
            Further terms of the trend.
        tol : float
            Over the data's bounding box, and within one length scale of it, the most root-mean-square
            difference between the predicted mean and the exact one, as a share of the standard deviation of ``y``.
        solver : {"auto", "dense", "iterative", "streaming"}
        targets : array_like of shape (m, d), optional
            Where predictions or later data will be. A streaming grid covers their region and length scales.
        store : str or path, optional
            A path or fsspec URL for tiles, grids and checkpoints. The same fit resumes from it.
        memory_limit : str or int, optional
            For each worker, such as ``"2GB"``. By default, what the workers or the machine have.
        progress : bool, optional
            Whether to show progress bars. By default, only in a terminal or a notebook.

        Returns
        -------
        Posterior

        Raises
        ------
        dnsgp.Error
            For bad input, a job too large for memory, or a ``tol`` that cannot be kept.
        """
        checks.one_of("solver", solver, ("auto", *SOLVERS))
        with bars.showing(progress):
            source, noise = open_source(x, y, noise_std, covariates, self.noise_std)
            prior = Prior(self.kernel, noise, self.trend, self.geometry)
            problem = pose(prior, source, tol, Resources.find(memory_limit), store, targets)
            return condition(self, problem, source, solver)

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
    ) -> FitPlan:
        """What `fit` would do with the same arguments, from one scan of the data. Nothing is written.

        Returns
        -------
        FitPlan
            Print it to see the solver and why it was chosen, the grids, channels, memory and passes.
        """
        checks.one_of("solver", solver, ("auto", *SOLVERS))
        with bars.showing(progress):
            source, noise = open_source(x, y, noise_std, covariates, self.noise_std)
            prior = Prior(self.kernel, noise, self.trend, self.geometry)
            problem = pose(prior, source, tol, Resources.find(memory_limit), store, targets)
        return FitPlan.of(problem, rank_solvers(problem, solver), solver, source.passes)

    def __repr__(self) -> str:
        settings = f"noise_std={self.noise_std:.6g}, trend={self.trend!r}, geometry={self.geometry!r}"
        return f"GaussianProcess({self.kernel!r}, {settings})"

    def _repr_html_(self) -> str:
        return html_table("GaussianProcess", vars(self))
