"""A model from the data alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.engine.runtime import on_worker, on_workers, single_threaded_blas
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows, Source, open_array
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import check_calendars, check_point_shape
from dnsgp.kernels.geometry import GEOMETRIES
from dnsgp.kernels.kernel import Matern
from dnsgp.learning.outliers import clean, warn_of
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.sample import draw, scatter
from dnsgp.learning.scales import LEAST_SPREAD, ScalePrior
from dnsgp.learning.search import search
from dnsgp.model.process import GaussianProcess
from dnsgp.solvers.trend import TRENDS

_TARGETS = 4000
_KEPT = (
    "Learning set them aside, but a fit uses every row. If they are wrong, remove them, or in xarray and the "
    "shell pass outliers='drop' (--outliers drop)."
)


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


def is_gridded(noise_std: Any, x: Any) -> bool:
    """Whether a noise is a field on a grid, and not a value for each of the points ``x``."""
    if not hasattr(noise_std, "dims"):
        return False
    return noise_std.ndim > 1 or (noise_std.dims[0] in noise_std.coords and abs(len(noise_std) - np.shape(x)[0]) > 0)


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
    transform: str | None = None,
) -> GaussianProcess:
    """Learn a Matérn model from observations. Whatever is given stays fixed.

    The parameters maximise a restricted Vecchia likelihood. The length scale, the amplitude and the noise become
    smooth fields, and the plane is warped, only where that predicts held-out data better. The smoothness is
    checked, and the error
    bars are widened if need be, on holes shaped like the gaps around ``targets``.

    Isolated gross outliers are set aside, with a warning that names them. Copies of a measurement count once.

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
    noise_std : float, callable, DataArray or array_like of shape (n,), optional
        In the units of ``y``. With one value per point the model holds their root mean square, so pass
        them to ``fit`` as well.
    stationary : bool
        Whether to learn no field and no warp.
    trend : {"constant", "linear", None}
    covariates : array_like of shape (n,) or (n, q), optional
        Further terms of the trend. Pass them to ``fit`` as well.
    geometry : {"euclidean", "sphere"}
    targets : array_like of shape (m, d) or (m,), optional
        Where predictions will be wanted; by default, anywhere among the data.
    seed : int
        Fixes the sampling, and so the result.
    transform : {None, "log", "sqrt"}
        As for `GaussianProcess`.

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
    if y is None:
        raise InputError("y is None, but learning needs an observation at each point.")
    per_point = np.ndim(noise_std) > 0 and not is_gridded(noise_std, x)
    data = [((x, y, noise_std if per_point else None, covariates), targets)]
    given = {"nu": nu, "length_scale": length_scale, "amplitude": amplitude, "anisotropy": anisotropy}
    options: dict[str, Any] = {
        "stationary": stationary,
        "trend": trend,
        "geometry": geometry,
        "seed": seed,
        "transform": transform,
    }
    return learn_shared(data, noise_std=None if per_point else noise_std, **given, **options)[0]


def _says_something(rows: Rows, trend: str | None) -> bool:
    """Whether a slice has enough rows for its trend, and values that are not all the same."""
    terms = 1 + rows.covariates.shape[1] + (trend == "linear") * (rows.x.shape[1] + 1)
    return len(rows.x) >= terms + 2 and bool(np.ptp(rows.y, axis=0).max() > 1e-12 * np.abs(rows.y).max())


def _search(posing: tuple[Any, ...], *options: Any) -> tuple[Matern, Any, ScalePrior | None]:
    """The kernel, the noise and the prior of the slices' scales."""
    problem = LearningProblem(*posing)
    with single_threaded_blas:
        kernel, noise, widening = search(problem, *options)
    if "amplitude" in problem.given or problem.noise_variance is not None:
        return kernel, noise, None
    return kernel, noise, ScalePrior(max(2 * float(np.log(problem.scales).std()), LEAST_SPREAD), widening)


def learn_shared(
    slices: Sequence[tuple[tuple[Any, ...], Any]],
    *,
    nu: float | None = None,
    noise_std: Any = None,
    stationary: bool = False,
    trend: str | None = "constant",
    geometry: str = "euclidean",
    seed: int = 0,
    transform: str | None = None,
    **parameters: Any,
) -> tuple[GaussianProcess, ScalePrior | None]:
    """`learn`, from independent ``slices`` that each have their (x, y, noise, covariates) and their targets.

    Where the amplitude and the noise are both learned, the model is the typical slice's, and comes with a prior
    for the scale of any slice.
    """
    seed = checks.whole_number("seed", seed, minimum=0)
    checks.one_of("geometry", geometry, GEOMETRIES)
    checks.one_of("trend", trend, TRENDS)
    checks.flag("stationary", stationary)
    nu = None if nu is None else checks.positive_number("nu", nu)
    given = {name: value for name, value in parameters.items() if value is not None}
    # Refuses bad parameters before any data is read.
    Matern(**given)
    fixed = GaussianProcess(Matern(), 0.0 if noise_std is None else noise_std, geometry=geometry, transform=transform)
    noise = None if noise_std is None else fixed.noise_std
    cleaning = {"noise_at": fixed.noise_field and fixed.noise_at, "transform": transform}

    drawn = [draw(Source(*data, **cleaning), geometry, seed) for data, _ in slices]
    cleaned = on_workers("screen", clean, [(rows, geometry, seed, trend) for rows in drawn])
    outliers = Rows.join([c.outliers for c in cleaned])
    warn_of(
        outliers._replace(y=transforms.inverse(outliers.y, transform)),
        [place for c in cleaned for place in c.conflicts],
        _KEPT,
    )
    used = [i for i, one in enumerate(cleaned) if _says_something(one.rows, trend)] or [0]
    samples = [cleaned[i].rows for i in used]
    labels = np.repeat(np.arange(len(used)), [len(rows.x) for rows in samples])
    # The order of the rows is the order of conditioning, in which every slice must start at once.
    order = np.argsort(
        np.concatenate([np.arange(len(rows.x)) / max(len(rows.x), 1) for rows in samples]), kind="stable"
    )
    sample = Rows.join(samples).take(order)
    targets = [_read_targets(slices[i][1], sample, geometry, seed) for i in used]
    covered = [
        *(own for own in targets if own is not None),
        *(one.rows.x for one in cleaned),
        *(one.outliers.x for one in cleaned),
    ]
    posing = sample, given, noise, trend, geometry, seed, labels[order], covered
    kernel, learned_noise, prior = on_worker("learn", _search, posing, nu, stationary, targets)
    gp = GaussianProcess(
        kernel,
        learned_noise if noise is None else fixed.noise_field or noise,
        trend=trend,
        geometry=geometry,
        transform=transform,
    )
    return gp, prior
