"""A model from the data alone."""

from typing import Any

import numpy as np

from dnsgp.engine.source import Rows, Source, open_array
from dnsgp.errors import InputError
from dnsgp.kernels import checks
from dnsgp.kernels.coordinates import check_calendars, check_point_shape
from dnsgp.kernels.geometry import GEOMETRIES
from dnsgp.kernels.kernel import Matern
from dnsgp.learning.estimate import to_model
from dnsgp.learning.problem import Problem
from dnsgp.learning.sample import draw, scatter
from dnsgp.learning.search import search
from dnsgp.model.process import GaussianProcess
from dnsgp.solvers.trend import TRENDS

_TARGETS = 4000


def _read_targets(targets: Any, sample: Rows, geometry: str, seed: int) -> np.ndarray | None:
    """A random few of the targets as canonical points, or None if there are none."""
    if targets is None:
        return None
    shape = np.shape(open_array(targets))
    check_point_shape(shape, "targets")
    if shape[0] == 0:
        return None
    rows = scatter(Source(targets), _TARGETS, _TARGETS, geometry, seed)[0]
    check_calendars(rows.calendars, sample.calendars, "targets")
    return rows.x if len(rows.x) else None


def learn(
    x: Any,
    y: Any,
    *,
    nu: float | None = None,
    length_scale: Any = None,
    amplitude: Any = None,
    anisotropy: Any = None,
    noise_std: Any = None,
    stationary: bool = False,
    trend: str | None = "constant",
    covariates: Any = None,
    geometry: str = "euclidean",
    targets: Any = None,
    seed: int = 0,
) -> GaussianProcess:
    """Learn a Matérn model from observations. Whatever is given stays fixed.

    The parameters maximise a restricted Vecchia likelihood. The length scale and the amplitude become
    smooth fields only where that predicts held-out data better. The smoothness is checked, and the error
    bars are widened if need be, on holes shaped like the gaps around ``targets``.

    Parameters
    ----------
    x : array_like of shape (n, d) or (n,)
        Points, in any units. Dask and Zarr input is sampled, not loaded.
    y : array_like of shape (n,) or (n, k)
        Observations. The k fields share one model. Rows with a missing entry are left out.
    nu : float, optional
        Smoothness; by default one of 0.5, 1, 1.5 and 2.5.
    length_scale, amplitude, anisotropy : optional
        As for `Matern`. A given ``length_scale`` holds in every direction unless ``anisotropy`` is given
        too. Pass ``anisotropy=numpy.eye(d)`` to learn an isotropic kernel.
    noise_std : float or array_like of shape (n,), optional
        In the units of ``y``. With one value per point the model holds their root mean square, so pass
        them to ``fit`` as well.
    stationary : bool
        Whether to keep the learned length scale and amplitude constant.
    trend : {"constant", "linear", None}
    covariates : array_like of shape (n,) or (n, q), optional
        Further terms of the trend. Pass them to ``fit`` as well.
    geometry : {"euclidean", "sphere"}
    targets : array_like of shape (m, d) or (m,), optional
        Where predictions will be wanted; by default, anywhere among the data.
    seed : int
        Fixes the sampling, and so the result.

    Returns
    -------
    GaussianProcess
        Not yet fitted. Its ``kernel`` and ``noise_std`` hold what was learned.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> x = random.uniform(0, 10, 500)
    >>> gp = learn(x, np.sin(x) + 0.1 * random.normal(size=500))
    >>> round(gp.noise_std, 1)
    0.1
    """
    seed = checks.whole_number("seed", seed, minimum=0)
    checks.one_of("geometry", geometry, GEOMETRIES)
    checks.one_of("trend", trend, TRENDS)
    if not isinstance(stationary, bool | np.bool_):
        raise InputError(f"stationary must be True or False; received {stationary!r}.")
    if y is None:
        raise InputError("y is None, but learning needs an observation at each point.")
    nu = None if nu is None else checks.positive_number("nu", nu)
    parameters = {"length_scale": length_scale, "amplitude": amplitude, "anisotropy": anisotropy}
    given = {name: value for name, value in parameters.items() if value is not None}
    # Refuses bad parameters before any data is read.
    Matern(**given)
    per_point = np.ndim(noise_std) > 0
    noise = None if per_point or noise_std is None else checks.positive_number("noise_std", noise_std, allow_zero=True)

    sample = draw(Source(x, y, noise_std if per_point else None, covariates), geometry, seed)
    problem = Problem(sample, given, noise, trend, geometry, seed)
    estimate, splines = search(problem, nu, stationary, _read_targets(targets, sample, geometry, seed))
    kernel, learned_noise = to_model(estimate, problem, splines)
    return GaussianProcess(kernel, learned_noise if noise is None else noise, trend=trend, geometry=geometry)
