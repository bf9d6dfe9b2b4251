"""A fitted model as named arrays and JSON, and back. docs/formats.md describes every entry.

Entries are spelled out, not derived from the classes, so that renaming an attribute cannot change the format.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dnsgp.engine.records import named, read_record, write_record
from dnsgp.engine.runtime import Resources, synchronous
from dnsgp.engine.store import Store
from dnsgp.errors import InputError
from dnsgp.inputs.scan import Scan
from dnsgp.inputs.source import Rows
from dnsgp.kernels.charts import EARLY_PROJECTION, Chart, Projection, Stretch
from dnsgp.kernels.compound import from_description
from dnsgp.kernels.fields import GriddedField, StoredField, evaluate
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.kernels.smooth import SmoothField
from dnsgp.kernels.warp import SplineWarp
from dnsgp.solvers.choice import SOLUTIONS
from dnsgp.solvers.problem import Design, Problem
from dnsgp.solvers.protocol import Saved, Solution
from dnsgp.solvers.trend import Trend

FIELD_NAMES = ("length_scale", "amplitude", "warp", "noise_std")
_FIELDS: dict[str, Callable[..., StoredField]] = {
    field.kind: field for field in (GriddedField, SmoothField, SplineWarp)
}
_CHARTS: dict[str, Callable[..., Chart]] = {"stretch": Stretch, "projection": Projection}
_SCAN = ("count", "dropped", "coordinates", "embedded", "ranges", "mean", "scatter", "priority", "warped")
_PILOT = ("x", "y", "noise", "covariates", "number")
_TREND = ("intercept", "offset", "matrix", "estimate", "scale", "log_volume")
_CHECKED_POINTS = 1024


def _sample(name: str, function: Any, points: np.ndarray) -> np.ndarray:
    return (
        np.array(function(points.copy()), dtype=float) if name == "warp" else np.array(evaluate(function, points, name))
    )


def _write_fields(fields: Mapping[str, Any], points: np.ndarray, store: Store, prefix: str = "") -> dict[str, Any]:
    """Of a Python function only its values at some ``points`` are kept, to recognise it by."""
    record = {}
    for name, field in fields.items():
        if type(field) in _FIELDS.values():
            record[name] = {"kind": field.kind, "state": write_record(store, prefix + name, field.state())}
        elif callable(field):
            state = {"points": points, "values": _sample(name, field, points)}
            record[name] = {"kind": "function", "state": write_record(store, prefix + name, state)}
        elif field is not None:
            record[name] = {"kind": "constant", "state": {"value": field}}
    return record


def write_prior(gp: Any, scan: Scan, store: Store) -> dict[str, Any]:
    """A `GaussianProcess`. The fields of its first component stand beside its settings, and the others' in a list."""
    points, fields = canonical(scan.pilot.x[:_CHECKED_POINTS], gp.geometry), []
    for index, own in enumerate(gp.kernel.components()):
        places = np.array(own.places(points, gp.geometry))
        fields.append(_write_fields(named(own.kernel, FIELD_NAMES[:3]), places, store, _prefix(index)))
    record = {"kernel": gp.kernel.describe(), **named(gp, ("noise_std", "trend", "geometry", "transform", "group_std"))}
    return (
        record | fields[0] | _write_fields({"noise_field": gp.noise_field}, points, store) | {"components": fields[1:]}
    )


def _prefix(component: int) -> str:
    return f"component{component}-" if component else ""


def _is_same(argument: str, function: Any, state: Mapping[str, Any]) -> bool:
    try:
        found = _sample(argument, function, state["points"])
    except (InputError, IndexError, ValueError):
        return False  # It is another term's, with other coordinates.
    rounding = 1e-13 * np.abs(state["values"]).max()
    return found.shape == state["values"].shape and np.allclose(found, state["values"], rtol=1e-10, atol=rounding)


def _read_field(argument: str, prior: Mapping[str, Any], store: Store, given: Any, prefix: str = "") -> Any:
    name = "noise_field" if argument == "noise_std" else argument
    record = prior.get(name) or {"kind": "constant", "state": {"value": prior.get(argument)}}
    state = read_record(store, prefix + name, record["state"])
    if record["kind"] != "function":
        return state["value"] if record["kind"] == "constant" else _FIELDS[record["kind"]](**state)
    if not (functions := list(filter(callable, given if isinstance(given, list | tuple) else [given]))):
        raise InputError(
            f"This model's {argument} is a Python function, and saved models hold no code. Pass the same function "
            f"again: dnsgp.load(path, {argument}=function), or a list of them if several terms have one."
        )
    if not (same := [function for function in functions if _is_same(argument, function, state)]):
        raise InputError(
            f"The function given as {argument} differs from the one that the model was fitted with. Pass that one, "
            "or a list of them if several terms have one."
        )
    return same[0]


def read_prior(record: Mapping[str, Any], store: Store, functions: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `GaussianProcess` in `write_prior`'s record, with the ``functions`` that it lacks."""
    if unknown := set(functions) - set(FIELD_NAMES):
        raise InputError(f"load has no argument {min(unknown)!r}. It takes functions as {', '.join(FIELD_NAMES)}.")
    components = [record, *record.get("components", ())]
    for argument, given in functions.items():
        name = "noise_field" if argument == "noise_std" else argument
        if given is not None and all((own.get(name) or {}).get("kind") != "function" for own in components):
            raise InputError(f"This model holds its own {argument}, so load takes none.")
    fields = [
        {name: _read_field(name, own, store, functions.get(name), _prefix(index)) for name in FIELD_NAMES[:3]}
        for index, own in enumerate(components)
    ]
    return {
        "kernel": from_description(record["kernel"], fields),
        "noise_std": _read_field("noise_std", record, store, functions.get("noise_std")),
        "trend": record["trend"],
        "geometry": record["geometry"],
        "transform": record.get("transform"),
        "group_std": record.get("group_std", 0.0),
    }


def _write_frame(frame: Frame, store: Store) -> dict[str, object]:
    chart = None
    if isinstance(frame.chart, Stretch):
        chart = {"kind": "stretch", **named(frame.chart, ("factor", "shear"))}
    elif isinstance(frame.chart, Projection):
        chart = {"kind": "projection", **named(frame.chart, ("widest", "most_turn"))}
    return write_record(store, "frame", {**named(frame, ("origin", "matrix")), "chart": chart})


def _read_frame(geometry: str, record: Mapping[str, object], store: Store) -> Frame:
    entries = read_record(store, "frame", record)
    chart: Chart | None = None
    if parameters := dict(entries.get("chart") or {}):
        chart = _CHARTS[parameters.pop("kind")](**parameters)
    elif len(entries["origin"]) > len(entries["matrix"]):
        # Up to format 5 only its size told that a frame was projected.
        chart = EARLY_PROJECTION
    return Frame(geometry, entries["origin"], entries["matrix"], chart)


def write_solution(solution: Solution, store: Store) -> dict[str, Any]:
    """The problem and its solution, without the kernel. Tiles pass through this process one at a time."""
    problem, scan = solution.problem, solution.problem.scan
    record: dict[str, Any] = {
        "tol": problem.tol,
        "noise_std": problem.design.noise_std,
        "calendars": list(scan.calendars),
        # As an array, because it is infinite for noise-free data and JSON cannot say so.
        "scan": write_record(store, "scan", {**named(scan, _SCAN), "precision": np.array([scan.precision])}),
        "pilot": write_record(store, "pilot", named(scan.pilot, _PILOT)),
        "frame": _write_frame(problem.design.frame, store),
        "trend": write_record(store, "trend", named(problem.design.trend, _TREND)),
    }
    own, state = solution.write(store)
    return record | own | {"solution": write_record(store, "solution", {"gram": solution.gram, **state})}


def _read_problem(gp: Any, record: Mapping[str, Any], store: Store, memory_limit: Any) -> Problem:
    calendars, geometry = tuple(record["calendars"]), gp.geometry
    pilot = Rows(**read_record(store, "pilot", record["pilot"]), dropped=0, calendars=calendars)
    scanned = read_record(store, "scan", record["scan"])
    scanned.setdefault("warped", scanned["embedded"])
    scanned["precision"] = float(scanned["precision"][0])
    frame = _read_frame(geometry, record["frame"], store)
    trend = Trend(geometry, **read_record(store, "trend", record["trend"]))
    scan = Scan(**scanned, calendars=calendars, pilot=pilot, digest=0)
    # A pickle may be opened on the scheduler, which must not be asked about its cluster from within.
    with synchronous() if store.in_memory else contextlib.nullcontext():
        resources = Resources.find(memory_limit)
    design = Design.of(
        gp.kernel, gp.group_std if record.get("groups") else 0.0, frame, record["noise_std"], trend, scan
    )
    return Problem(design, scan, record["tol"], resources)


def read_solution(gp: Any, record: Mapping[str, Any], store: Store, scratch: str | None, memory_limit: Any) -> Solution:
    """What `write_solution` wrote. Every array is read and checked now; the store is not needed afterwards."""
    problem, report = _read_problem(gp, record, store, memory_limit), record["report"]
    state = read_record(store, "solution", record["solution"])
    outcome = state["gram"], report["iterations"], report["estimated_error"]
    found = [kind for kind in SOLUTIONS.values() if kind.name == report["solver"] and kind.record_key in record]
    if not (found := [kind for kind in found if kind.suits(problem)]):
        raise KeyError(report["solver"])
    return found[0].read(problem, Saved(store, record, state, outcome, scratch))
