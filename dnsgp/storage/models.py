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
from dnsgp.kernels.fields import GriddedField, StoredField, evaluate
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.kernels.kernel import KERNELS, Kernel
from dnsgp.kernels.smooth import SmoothField
from dnsgp.kernels.warp import SplineWarp
from dnsgp.solvers.choice import SOLUTIONS
from dnsgp.solvers.problem import Design, Problem, Saved, Solution
from dnsgp.solvers.trend import Trend

FIELD_NAMES = ("length_scale", "amplitude", "warp", "noise_std")
_FIELDS: dict[str, Callable[..., StoredField]] = {
    field.kind: field for field in (GriddedField, SmoothField, SplineWarp)
}
_SCAN = ("count", "dropped", "coordinates", "embedded", "ranges", "mean", "scatter", "priority", "warped")
_PILOT = ("x", "y", "noise", "covariates", "number")
_TREND = ("intercept", "offset", "matrix", "estimate", "scale", "log_volume")
_CHECKED_POINTS = 1024


def _sample(name: str, function: Any, points: np.ndarray) -> np.ndarray:
    return (
        np.array(function(points.copy()), dtype=float) if name == "warp" else np.array(evaluate(function, points, name))
    )


def write_prior(gp: Any, scan: Scan, store: Store) -> dict[str, Any]:
    """A `GaussianProcess`. Of a Python function only some values are kept, to recognise it by."""
    record = {"kernel": gp.kernel.describe(), **named(gp, ("noise_std", "trend", "geometry", "transform"))}
    for name, field in (
        named(gp.kernel, ("length_scale", "amplitude", "warp")) | {"noise_field": gp.noise_field}
    ).items():
        if type(field) in _FIELDS.values():
            record[name] = {"kind": field.kind, "state": write_record(store, name, field.state())}
        elif callable(field):
            points = canonical(scan.pilot.x[:_CHECKED_POINTS], gp.geometry)
            state = {"points": points, "values": _sample(name, field, points)}
            record[name] = {"kind": "function", "state": write_record(store, name, state)}
        elif field is not None:
            record[name] = {"kind": "constant", "state": {"value": field}}
    return record


def _read_field(argument: str, prior: Mapping[str, Any], store: Store, given: Any) -> Any:
    name = "noise_field" if argument == "noise_std" else argument
    record = prior.get(name) or {"kind": "constant", "state": {"value": prior.get(argument)}}
    state = read_record(store, name, record["state"])
    if record["kind"] != "function":
        if given is not None:
            raise InputError(f"This model holds its own {argument}, so load takes none.")
        return state["value"] if record["kind"] == "constant" else _FIELDS[record["kind"]](**state)
    if not callable(given):
        raise InputError(
            f"This model's {argument} is a Python function, and saved models hold no code. "
            f"Pass the same function again: dnsgp.load(path, {argument}=function)."
        )
    found, rounding = _sample(argument, given, state["points"]), 1e-13 * np.abs(state["values"]).max()
    if found.shape != state["values"].shape or not np.allclose(found, state["values"], rtol=1e-10, atol=rounding):
        raise InputError(
            f"The function given as {argument} differs from the one that the model was fitted with. Pass that one."
        )
    return given


def read_prior(record: Mapping[str, Any], store: Store, functions: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of the `GaussianProcess` in `write_prior`'s record, with the ``functions`` that it lacks."""
    if unknown := set(functions) - set(FIELD_NAMES):
        raise InputError(f"load has no argument {min(unknown)!r}. It takes functions as {', '.join(FIELD_NAMES)}.")
    shape, fields = (
        dict(record["kernel"]),
        {name: _read_field(name, record, store, functions.get(name)) for name in FIELD_NAMES},
    )
    settings = {"noise_std": fields.pop("noise_std"), "transform": record.get("transform")}
    return {
        "kernel": KERNELS[shape.pop("type")](**shape, **fields),
        "trend": record["trend"],
        "geometry": record["geometry"],
        **settings,
    }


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
        "frame": write_record(store, "frame", named(problem.design.frame, ("origin", "matrix"))),
        "trend": write_record(store, "trend", named(problem.design.trend, _TREND)),
    }
    own, state = solution.write(store)
    return record | own | {"solution": write_record(store, "solution", {"gram": solution.gram, **state})}


def _read_problem(kernel: Kernel, geometry: str, record: Mapping[str, Any], store: Store, memory_limit: Any) -> Problem:
    calendars = tuple(record["calendars"])
    pilot = Rows(**read_record(store, "pilot", record["pilot"]), dropped=0, calendars=calendars)
    scanned = read_record(store, "scan", record["scan"])
    scanned.setdefault("warped", scanned["embedded"])
    scanned["precision"] = float(scanned["precision"][0])
    frame, trend = (
        Frame(geometry, **read_record(store, "frame", record["frame"])),
        Trend(geometry, **read_record(store, "trend", record["trend"])),
    )
    scan = Scan(**scanned, calendars=calendars, pilot=pilot, digest=0)
    # A pickle may be opened on the scheduler, which must not be asked about its cluster from within.
    with synchronous() if store.in_memory else contextlib.nullcontext():
        resources = Resources.find(memory_limit)
    return Problem(Design(kernel, frame, record["noise_std"], trend), scan, record["tol"], resources)


def read_solution(gp: Any, record: Mapping[str, Any], store: Store, scratch: str | None, memory_limit: Any) -> Solution:
    """What `write_solution` wrote. Every array is read and checked now; the store is not needed afterwards."""
    problem, report = _read_problem(gp.kernel, gp.geometry, record, store, memory_limit), record["report"]
    state = read_record(store, "solution", record["solution"])
    outcome = state["gram"], report["iterations"], report["estimated_error"]
    found = [kind for kind in SOLUTIONS.values() if kind.name == report["solver"] and kind.record_key in record]
    if not found:
        raise KeyError(report["solver"])
    return found[0].read(problem, Saved(store, record, state, outcome, scratch))
