"""A model from the data alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.engine import progress as bars
from dnsgp.engine.runtime import Resources, on_worker, on_workers, single_threaded_blas
from dnsgp.errors import InputError, warn
from dnsgp.inputs.source import Rows, Source, open_array
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import Calendars, check_calendars, check_point_shape
from dnsgp.kernels.geometry import GEOMETRIES
from dnsgp.kernels.kernel import Matern
from dnsgp.learning.outliers import clean, warn_of
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.records import Wishes
from dnsgp.learning.sample import draw, scatter
from dnsgp.learning.scales import LEAST_SPREAD, ScalePrior
from dnsgp.learning.search import STEPS, Learned, Search
from dnsgp.model.arranging import suit_options
from dnsgp.model.columns import Columns
from dnsgp.model.opening import check_noise, count_layers, in_model_order
from dnsgp.model.origin import Origin
from dnsgp.model.process import GaussianProcess
from dnsgp.options import of_stage
from dnsgp.solvers.trend import TRENDS

_TARGETS = 4000
# What a fit with static and cyclic terms holds for each point.
_SUM_BYTES = 1800
LEFT_OUT = "The model leaves them out. If they are right, pass outliers='keep' (--outliers keep)."
_KEPT = "Learning left them out, and fits use them."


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
    geometry: str | None = None,
    targets: Any = None,
    seed: int = 0,
    transform: str | None = None,
    static: bool | None = None,
    period: Any = None,
    groups: Any = None,
    background: Any = None,
    outliers: str | None = None,
    progress: bool | None = None,
) -> GaussianProcess:
    """Learn a Matérn model from observations. Whatever is given stays fixed.

    Candidates are fitted by their likelihood: smoothnesses, a warp, fields of the length scale, the amplitude and the
    noise, and static and cyclic terms. One judge scores them in holes shaped like the gaps around ``targets``, and
    takes the cheapest that is not clearly worse than the best. The error bars are then widened if need be.
    Copies of a measurement count once.

    The model remembers its covariates, errors, groups and background, and its ``fit`` is refused without them.

    Parameters
    ----------
    x : array_like of shape (n, d) or (n,)
        Points, in any units. A table's columns take the order east, north, time, by their names and types; the
        kernel's lengths and fields refer to that order. Dask and Zarr input is sampled, not loaded.
    y : array_like of shape (n,) or (n, k)
        Observations. The k fields share one model. Rows with a missing entry are left out.
    nu : float, optional
        Smoothness; by default one of 0.5, 1, 1.5 and 2.5.
    length_scale, amplitude, anisotropy : optional
        As for `Matern`. A given ``length_scale`` holds in every direction unless ``anisotropy`` is given
        too. Pass ``anisotropy=numpy.eye(d)`` to learn an isotropic kernel.
    noise_std : float, callable, DataArray or array_like of shape (n,), optional
        In the units of ``y``, after any transform. With one value per point the model holds their root mean
        square, so pass them to ``fit`` as well.
    stationary : bool
        Whether to learn no field and no warp.
    trend : {"constant", "linear", None}
    covariates : array_like of shape (n,) or (n, q), optional
        Further terms of the trend. Pass them to ``fit`` as well.
    geometry : {"euclidean", "sphere"}, optional
        By default the sphere for columns that are named as longitude and latitude, and otherwise the plane.
    targets : array_like of shape (m, d) or (m,), optional
        Where predictions will be wanted; by default, anywhere among the data.
    seed : int
        Fixes the sampling, and so the result.
    transform : {None, "log", "sqrt"}
        As for `GaussianProcess`.
    static : bool, optional
        Whether to add a `Static` term. By default one is tried where there are three coordinates.
    period : float, timedelta or bool, optional
        Of a `Cyclic` term in the last coordinate; True is the calendar's year, and False forbids one. By default the
        year is tried where that coordinate holds two years of dates. Neither term is tried beside a given
        ``length_scale``, ``amplitude`` or ``anisotropy``, nor on more data than one worker's memory holds.
    groups, background : array_like of shape (n,), optional
        As for `GaussianProcess.fit`; pass them to it as well. With groups the model is stationary, and has a
        ``group_std``.
    outliers : {None, "keep"}
        Isolated gross outliers are left out of learning, and by default out of the model's fits too. A warning names
        them. With "keep", fits use them.
    progress : bool, optional
        Whether to show a progress bar. By default, only in a terminal or a notebook.

    Returns
    -------
    GaussianProcess
        Not yet fitted. Its ``kernel`` and ``noise_std`` hold what was learned, and its ``candidates``
        what was tried.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> x = random.uniform(0, 10, 500)
    >>> gp = learn(x, np.sin(x) + 0.1 * random.normal(size=500))
    >>> round(gp.noise_std, 1)
    0.1
    """
    options = of_stage(locals(), "learn")
    data = {"x": x, "y": y, "covariates": covariates, "groups": groups, "background": background, "noise_std": None}
    if np.ndim(noise_std) > 0 and not is_gridded(noise_std, x):
        data["noise_std"] = options.pop("noise_std")
    options, geometry, columns = suit_options(options, Columns.of_points(x), geometry, in_kilometres=False)
    slices = [(in_model_order(data, columns), columns.arrange(targets))]
    gp, _ = learn_shared(slices, geometry=geometry, progress=progress, **options)
    is_known = columns.names is not None or columns.is_reordered
    return gp._changed(_origin=gp._origin._replace(needs=count_layers(data), columns=columns if is_known else None))


def _says_something(rows: Rows, trend: str | None) -> bool:
    """Whether a slice has enough rows for its trend, and values that are not all the same."""
    terms = 1 + rows.covariates.shape[1] + (trend == "linear") * (rows.x.shape[1] + 1)
    return len(rows.x) >= terms + 2 and bool(np.ptp(rows.y, axis=0).max() > 1e-12 * np.abs(rows.y).max())


def _search(posing: tuple[Any, ...], *options: Any) -> tuple[Learned, ScalePrior | None]:
    """What was learned, and the prior of the slices' scales."""
    problem = LearningProblem(*posing)
    with single_threaded_blas, bars.bar("learn", STEPS) as bar:
        learned = Search(problem, *options).run(lambda: bar and bar.update())
    if "amplitude" in problem.given or problem.noise_variance is not None:
        return learned, None
    return learned, ScalePrior(max(2 * float(np.log(problem.scales).std()), LEAST_SPREAD), learned.widening)


def allows_a_sum(count: float, memory_limit: Any) -> bool:
    """Whether one worker could fit so many points with static and cyclic terms."""
    return count * _SUM_BYTES < Resources.find(memory_limit).usable


def learn_shared(
    slices: Sequence[tuple[Mapping[str, Any], Any]],
    *,
    nu: float | None = None,
    noise_std: Any = None,
    stationary: bool = False,
    trend: str | None = "constant",
    geometry: str = "euclidean",
    seed: int = 0,
    transform: str | None = None,
    static: bool | None = None,
    period: Any = None,
    outliers: str | None = None,
    calendars: Calendars | None = None,
    progress: bool | None = None,
    memory_limit: Any = None,
    **parameters: Any,
) -> tuple[GaussianProcess, ScalePrior | None]:
    """`learn`, from independent ``slices`` that each have the arguments of their fit, and their targets.

    Where the amplitude and the noise are both learned, the model is the typical slice's, and comes with a prior
    for the scale of any slice.
    """
    seed = checks.whole_number("seed", seed, minimum=0)
    checks.one_of("geometry", geometry, GEOMETRIES)
    checks.one_of("trend", trend, TRENDS)
    checks.flag("stationary", stationary)
    checks.one_of("outliers", outliers, (None, "keep", "drop"))
    nu = None if nu is None else checks.positive_number("nu", nu)
    given = {name: value for name, value in parameters.items() if value is not None}
    # Refuses bad parameters before any data is read.
    Matern(**given)
    fixed = GaussianProcess(Matern(), 0.0 if noise_std is None else noise_std, geometry=geometry, transform=transform)
    noise = None if noise_std is None else fixed.noise_std
    cleaning = {"noise_at": fixed.noise_field and fixed.noise_at, "transform": transform}

    with bars.showing(progress):
        drawn, counts = zip(*(draw(Source(**data, **cleaning), geometry, seed) for data, _ in slices), strict=True)
    # The errors of labelled data have been converted from the data's units, so theirs are not in doubt.
    if slices[0][0].get("seeks_codes") or drawn[0].noise is None:
        check_noise(drawn[0], noise, transform, geometry)
    fits_a_worker = allows_a_sum(max(counts), memory_limit)
    wishes = Wishes.read(
        static, period, drawn[0], (calendars or drawn[0].calendars)[-1], geometry, fits_a_worker and not given
    )
    is_anomaly = any(data.get("background") is not None for data, _ in slices)
    if not (fits_a_worker or given or is_anomaly) and static is None and drawn[0].x.shape[1] == 3:
        warn(
            f"About {max(counts):.1e} points are too many for a sum of kernels in one worker's memory, so no lasting "
            "map or season was tried. If the data has one, give a climatology as the background. Otherwise pass "
            "static=False."
        )
    if given and (wishes.static or wishes.cyclic):
        raise InputError(
            f"A given {min(given)} means one term, but static or period asks for another. Leave one of them out, or "
            "build the sum yourself."
        )
    cleaned = on_workers("screen", clean, [(rows, geometry, seed, trend) for rows in drawn])
    wild = Rows.join([c.outliers for c in cleaned])
    conflicts = [place for c in cleaned for place in c.conflicts]
    warn_of(
        wild._replace(y=transforms.inverse(wild.y, transform)), conflicts, _KEPT if outliers == "keep" else LEFT_OUT
    )
    left_out = np.column_stack([wild.x[:, -1], wild.y[:, 0]]) if len(wild.x) and outliers != "keep" else None
    used = [i for i, one in enumerate(cleaned) if _says_something(one.rows, trend)] or [0]
    samples = [cleaned[i].rows for i in used]
    labels = np.repeat(np.arange(len(used)), [len(rows.x) for rows in samples])
    # The order of the rows is the order of conditioning, in which every slice must start at once.
    order = np.argsort(
        np.concatenate([np.arange(len(rows.x)) / max(len(rows.x), 1) for rows in samples]), kind="stable"
    )
    sample = Rows.join(samples).take(order)
    targets = [
        _read_targets(slices[i][1], sample._replace(calendars=calendars or sample.calendars), geometry, seed)
        for i in used
    ]
    covered = [
        *(own for own in targets if own is not None),
        *(one.rows.x for one in cleaned),
        *(one.outliers.x for one in cleaned),
    ]
    posing = sample, given, noise, trend, geometry, seed, labels[order], covered
    with bars.showing(progress):
        learned, prior = on_worker("learn", _search, posing, nu, stationary, targets, wishes)
    settings: dict[str, Any] = {
        "trend": trend,
        "geometry": geometry,
        "transform": transform,
        "group_std": learned.group_std,
    }
    gp = GaussianProcess(learned.kernel, learned.noise if noise is None else fixed.noise_field or noise, **settings)
    origin = Origin(has_nugget=noise is None and sample.noise is None, outliers=left_out)
    return gp._changed(candidates=learned.candidates, _origin=origin), prior
