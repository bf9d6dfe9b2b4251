"""What each command does, and says."""

import dataclasses
import shlex
from collections.abc import Sequence
from typing import Any

import click
import dask
import numpy as np
import xarray as xr
from tqdm import tqdm
from tqdm.dask import TqdmCallback

from dnsgp.cf import naming
from dnsgp.cli import placing
from dnsgp.cli.run import LAYERS, Run, save_picture, say
from dnsgp.engine.urls import is_local
from dnsgp.errors import InputError
from dnsgp.io import cells, geotiff
from dnsgp.io.paths import shown
from dnsgp.io.reading import IN_MEMORY_BYTES, Input
from dnsgp.io.writing import RESULT_FORMATS, with_cell_bounds, write_result
from dnsgp.labelled import running, saving
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.job import Job
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.layers import Layer
from dnsgp.labelled.loading import load
from dnsgp.labelled.model import Model
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.variables import by_variable, merge_results, shared_targets
from dnsgp.storage.staging import check_destination, extension

_PICTURE_CELLS = 20_000


def _sizes(sizes: Any) -> str:
    return " × ".join(f"{dim} {size:,}" for dim, size in sizes.items())


def _describe_input(source: Input, observed: Observations, filling: bool) -> None:
    files = shown(source.paths[0]) if len(source.paths) == 1 else f"{len(source.paths):,} files"
    say("read", f"{observed.labels.name} ({_sizes(observed.data.sizes)}) from {files}")
    layout = observed.layout
    where = f"{', '.join(layout.variables)}, {'on the sphere' if layout.geometry == 'sphere' else 'euclidean'}"
    say("coords", where + (f"; slices: {_sizes(observed.labels.slice_sizes)}" if observed.labels.slice_sizes else ""))
    present, located = np.isfinite(observed.values), np.isfinite(observed.points).all(axis=1)
    usable = present & located
    valued, used, least, greatest = dask.compute(
        present.sum(),
        usable.sum(),
        np.where(usable, observed.values, np.inf).min(),
        np.where(usable, observed.values, -np.inf).max(),
    )
    causes = {"without a value": observed.values.size - valued, "without a position": valued - used}
    dropped = " and ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    if not used:
        raise InputError(f"{observed.labels.name!r} has no observations: every value, or its position, is missing.")
    left = f"{'left out' if filling else 'dropped'} {dropped}" if dropped else "dropped none"
    say("used", f"{used:,} observations from {least:.6g} to {greatest:.6g}; {left}")


def _where(run: Run, source: Input) -> Any:
    return run.reader.read_beside(run["where"], source).squeeze(drop=True).fillna(0) != 0 if run["where"] else None


def _job(run: Run, source: Input, data: xr.DataArray, circular: Any) -> Job:
    options = run.model_options() | {"circular": circular}
    if run["noise"]:
        if "noise_std" in options:
            raise InputError("--noise names each observation's error and --noise-std gives one for all. Give only one.")
        options["noise_std"] = run.reader.read_beside(run["noise"], source)
    options["covariates"] = [run.reader.read_beside(spec, source, labels=True) for spec in run["covariate"]]
    for name in (name for name in LAYERS if run[name]):
        is_literal = (
            run[name] == "connected" if name == "regions" else name == "background" and cells.is_number(run[name])
        )
        options[name] = (
            run[name] if is_literal else run.reader.read_beside(run[name], source, labels=name != "background")
        )
    if isinstance(options.get("background"), str):
        options["background"] = float(options["background"])
    return Job(
        data,
        None,
        source.coords,
        run["geometry"],
        options,
        _where(run, source) if run["regions"] else None,
        seeks_codes=False,
    )


def _prepare(run: Run, *, filling: bool = False) -> list[tuple[Input, Job]]:
    """For each ``--value``, its input and its job."""
    specs = run["noise"], run["where"], *run["covariate"], *(run[name] for name in LAYERS)
    others, prepared = [spec for spec in specs if spec and ":" not in spec], []
    values = dict.fromkeys(run["value"]) or [run.reader.only_value(run["inputs"][0], run["coords"], others)]
    sources = {
        v: placing.with_crs(run.reader.read(run["inputs"], v, run["coords"], others=filling), run["crs"])
        for v in values
    }
    own = by_variable({name: run[name] for name in ("circular", "background")}, {v: s.data for v, s in sources.items()})
    for value, source in sources.items():
        prepared.append((source, job := _job(run, source, source.data, own[value]["circular"])))
        _describe_input(source, job.observed, filling)
        if not run["spacing"]:
            placing.refuse_other_system(job, run["crs"])
    return prepared


def _is_large(n_slices: int, cells: int) -> bool:
    """Whether a result is better written by blocks than held whole."""
    return 8 * n_slices * cells > IN_MEMORY_BYTES


def _lazy_if_large(targets: Cells, n_slices: int) -> Cells:
    return dataclasses.replace(targets, is_lazy=_is_large(n_slices, targets.layout.size))


def _spread(run: Run, source: Input, job: Job, cells: int) -> Job:
    """The job with Dask data, if its slices are too many to hold or can keep a cluster busy."""
    observed, n_slices = job.observed, job.labels.n_slices
    if observed.is_lazy or not (n_slices > 1 and (run.has_cluster or _is_large(n_slices, cells))):
        return job
    chunks = {dim: -(-size // 16) for dim, size in list(observed.labels.slice_sizes.items())[:1]}
    return _job(run, source, source.data.chunk(chunks), job.period or False)


def _describe_model(model: Model, verb: str) -> None:
    unit = "; lengths in km" if model.gp.geometry == "sphere" else ""
    say(verb, f"{model.gp.kernel!r}, noise_std={model.gp.noise_std:.4g}{unit}")
    units = f" (of the {model.gp.transform} of the values)" if model.gp.transform else ""
    say("", "; ".join(f"{name} {text}" for name, text in model.gp.variogram().items()) + units)


def _make_model(job: Job, **use: Any) -> Model:
    model = job.model(**use)
    _describe_model(model, "model" if job.gp else "learned")
    for index, line in enumerate(str(model.gp.candidates or "").splitlines()):
        tqdm.write(f"{'' if index else 'tried':<9}{line}")
    return model


def describe_fits(model: Model) -> None:
    """Say which solver ran, and the error that it reached."""
    if reports := model.reports:
        solvers = " and ".join(sorted({report.solver for report in reports}))
        fits = f"{len(reports):,} fits, " if len(reports) > 1 else ""
        iterations = max(report.iterations for report in reports)
        effort = f", {iterations} iterations" if iterations else ""
        error = max(report.estimated_error for report in reports)
        say("solved", f"{fits}{solvers}{effort}; estimated error {error:.0e} of the values' std")


def _note_negative(model: Model, mean: xr.DataArray) -> None:
    if model.observed is None or model.gp.transform or model.fitting.period:
        return
    least, lowest = dask.compute(np.nanmin(model.observed.values), mean.min())
    if least >= 0 > lowest:
        say(
            "hint",
            f"no value of {model.labels.name} is negative, but the map reaches {float(lowest):.3g}; "
            f"--transform sqrt{' or --transform log' if least > 0 else ''} keeps it from that",
        )


def _finish(run: Run, done: Sequence[tuple[Model, xr.Dataset]], columns: Sequence[Any] = ()) -> None:
    merged = merge_results([result for _, result in done])
    with TqdmCallback(desc="computing", leave=False, disable=None, delay=1):
        if merged.chunks and merged.nbytes <= IN_MEMORY_BYTES:
            merged = merged.compute()
        write_result(merged, run["output"], overwrite=run["overwrite"], column_order=columns)
    for model, result in done:
        describe_fits(model)
        if result.chunks and not model.reports and model.groups is None:
            say("solved", f"each slice to within {run['tol'] or 1e-4:g} of its values' std")
        name = model.labels.name
        say("wrote", f"{run['output']}: {name} and {name}_std ({_sizes(result[name].sizes)})")
        # To look at a result that is still lazy would fit it again.
        if not merged.chunks:
            _note_negative(model, merged[name])
    if run["plot"]:
        save_picture(done[0][0].plot(merged), run["plot"], run["overwrite"])


def _check_raster(run: Run, cells: xr.Dataset | xr.DataArray) -> None:
    if extension(run["output"]) in geotiff.EXTENSIONS:
        geotiff.raster_axes(cells)


def _read_template(run: Run, labels: Labels, layers: Sequence[Layer]) -> xr.Dataset | None:
    wanted = [(axis.name, axis.role) for axis in labels.axes]
    needed = [one.name for one in layers if one.role != "group" and (one.array is None or one.array.ndim == 1)]
    return run.reader.read_targets(run["like"], wanted, needed) if run["like"] else None


def grid(run: Run) -> None:
    """``dnsgp grid``."""
    check_destination(run["output"], RESULT_FORMATS, run["overwrite"])
    Cells.check_choice(run["like"], run["spacing"], run["region"])
    prepared = _prepare(run)
    jobs, done = [job for _, job in prepared], []
    choice = _read_template(run, jobs[0].labels, jobs[0].observed.layers), run["spacing"], run["region"]
    if placing.other_system(jobs[0], run["crs"]):
        choice = placing.projected_grid(jobs, run["crs"], run["spacing"], run["region"]), None, None
    targets = _lazy_if_large(shared_targets(jobs, *choice), sum(job.labels.n_slices for job in jobs))
    _check_raster(run, targets.holder)
    for source, job in prepared:
        job.check_targets(targets, run["max_distance"])
        model = _make_model(_spread(run, source, job, targets.layout.size), targets=targets)
        result = model.at(targets, run["include_noise"], run["max_distance"])
        done.append((model, with_cell_bounds(result, targets.holder, source.source)))
    _finish(run, done)


def _suggest_time(job: Job) -> None:
    """Neighbouring times usually say much about a gap, and slices ignore them."""
    labels = job.labels
    for dim, size in labels.slice_sizes.items():
        coord = job.observed.data[dim]
        if (
            size > 1
            and len(labels.axes) < 3
            and (coord.dtype.kind == "M" or naming.role(str(dim), coord.attrs) == "time")
        ):
            names = " ".join(shlex.quote(str(name)) for name in [*(axis.name for axis in labels.axes), dim])
            say("hint", f"each {dim} is filled alone; to use neighbouring times too, pass --coords {names}")


def _filled(run: Run, source: Input, job: Job) -> tuple[Model, xr.Dataset]:
    _check_raster(run, job.observed.data)
    job = _spread(run, source, job, job.observed.layout.size)
    where = _where(run, source)
    if run["where_observed"]:
        if job.labels.n_slices == 1:
            raise InputError("--where-observed compares slices, but there is one. Give a mask with --where.")
        seen = source.data.notnull().any(list(job.observed.labels.slice_sizes))
        where = seen if where is None else seen & where
    gaps = job.observed.gaps(where, run["max_distance"])
    (count,) = dask.compute(gaps.sum())
    say("gaps", f"{count:,} to fill" if count else "none, so the values are copied; dnsgp grid changes grids")
    _suggest_time(job)
    model = _make_model(job, gaps=gaps)
    result = model.fill(where=where, include_noise=run["include_noise"], max_distance=run["max_distance"])
    return model, with_cell_bounds(result, source.source)


def fill(run: Run) -> None:
    """``dnsgp fill``."""
    check_destination(run["output"], RESULT_FORMATS, run["overwrite"])
    prepared = _prepare(run, filling=True)
    first = prepared[0][0]
    _finish(run, [_filled(run, *one) for one in prepared], list(first.source) if first.is_table else ())


def _picture_grid(job: Job) -> Cells:
    extent = job.observed.extent
    steps = np.ptp(extent, axis=1) / min(_PICTURE_CELLS ** (1 / len(extent)), 2000)
    labels = dataclasses.replace(job.labels, order=None)
    targets = Cells.choose(labels, job.observed, None, np.where(steps > 0, steps, 1))
    try:
        job.check_targets(targets, None)
    except InputError as error:
        raise InputError(
            "--plot draws a grid, but a covariate is known only at the data. "
            "Give it as a grid (--covariate FILE:NAME), or leave --plot out."
        ) from error
    return targets


def fit(run: Run) -> None:
    """``dnsgp fit``."""
    if is_local(run["output"]):
        check_destination(run["output"], (".zarr",), overwrite=True)
        saving.check_replaceable(run["output"], run["overwrite"])
    if len(set(run["value"])) > 1:
        raise InputError(f"A saved model holds one variable; received {list(run['value'])}. Run fit once for each.")
    ((_, job),) = _prepare(run)
    picture = _picture_grid(job) if run["plot"] else None
    model = _make_model(job)
    if job.labels.n_slices == 1:
        model.groups = list(model.fitted())
    model.save(run["output"], overwrite=run["overwrite"])
    describe_fits(model)
    say("wrote", run["output"])
    if picture is not None:
        save_picture(model.plot(model.at(picture)), run["plot"], run["overwrite"])


def predict(run: Run) -> None:
    """``dnsgp predict``."""
    check_destination(run["output"], RESULT_FORMATS, run["overwrite"])
    Cells.check_choice(run["like"], run["spacing"], run["region"])
    model = load(run["model"], memory_limit=run["memory_limit"])
    model = model if isinstance(model, Model) else Model.from_posterior(model)
    if names := run["coords"]:
        axes = model.labels.axes
        if len(names) != len(axes):
            raise InputError(f"--coords must name one for each of {[a.name for a in axes]}; received {list(names)}.")
        axes = [dataclasses.replace(axis, name=name) for axis, name in zip(axes, names, strict=True)]
        model.labels = dataclasses.replace(model.labels, axes=axes)
    _describe_model(model, "model")
    like = _read_template(run, model.labels, model.layers)
    targets = Cells.choose(model.labels, model, like, run["spacing"], run["region"])
    targets = _lazy_if_large(targets, model.labels.n_slices)
    _check_raster(run, targets.holder)
    _finish(run, [(model, with_cell_bounds(model.at(targets, run["include_noise"]), targets.holder))])


def plan(run: Run) -> None:
    """``dnsgp plan``."""
    for _, job in _prepare(run):
        _plan(job)


def _plan(job: Job) -> None:
    model, observed = _make_model(job), job.observed
    fullest = int(observed.counts.argmax()) if observed.labels.slice_sizes else 0
    if job.labels.n_slices > 1:
        fits = "" if observed.is_lazy else f" of {len(running.jobs(model.fitting, observed.arrays)):,} fit(s)"
        say("plan", f"for the fullest slice, the largest{fits}")
    options = {key: value for key, value in job.solving.items() if key != "progress"}
    click.echo(model.gp._plan(model.fitting.arguments(observed.arrays, [fullest], None, model.gp.trend)[0], **options))
