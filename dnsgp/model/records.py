"""A fitted model as named arrays and JSON, and back. docs/formats.md describes every entry.

Entries are spelled out, not derived from the classes, so that renaming an attribute cannot change the format.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dnsgp.engine.runtime import Resources, synchronous
from dnsgp.engine.store import MemoryStore, Store
from dnsgp.engine.workspace import Workspace, shared_temporary
from dnsgp.errors import InputError
from dnsgp.inputs.scan import Scan
from dnsgp.inputs.source import Rows
from dnsgp.inputs.tiles import Tiles
from dnsgp.kernels.fields import Field, GriddedField, StoredField, evaluate
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.kernels.kernel import Kernel, Matern, ScaleMixture, SquaredExponential
from dnsgp.kernels.smooth import SmoothField
from dnsgp.product.grid import Grid
from dnsgp.solvers.condensed.cells import Cells
from dnsgp.solvers.condensed.sizing import in_client
from dnsgp.solvers.condensed.solution import DUAL_SOLUTIONS, CondensedSolution, condensed_problem, whole_array
from dnsgp.solvers.dual import DualSolution
from dnsgp.solvers.grid.sizing import Sizing
from dnsgp.solvers.grid.solution import FourierSolution
from dnsgp.solvers.grid.statistics import Domain
from dnsgp.solvers.problem import Design, Problem, Solution
from dnsgp.solvers.trend import Trend

FIELD_NAMES = ("length_scale", "amplitude")
_KERNELS = {"Matern": Matern, "SquaredExponential": SquaredExponential, "ScaleMixture": ScaleMixture}
_FIELDS: dict[str, Callable[..., StoredField]] = {field.kind: field for field in (GriddedField, SmoothField)}
_SCAN = ("count", "dropped", "coordinates", "embedded", "ranges", "mean", "scatter", "priority")
_PILOT = ("x", "y", "noise", "covariates", "number")
_TREND = ("intercept", "offset", "matrix", "estimate", "scale", "log_volume")
_TILE = ("sites", "noise", "columns", "index", "rows", "weights")
_CONDENSED_TILE, _CELLS = ("sites", "noise", "columns", "index", "cell", "weights"), ("side", "step", "longest")
_SUMS = ("density", "data", "gram", "log_noise", "cells")
_CHECKED_POINTS = 1024
# Tiles beyond this many bytes go to a temporary store on load, not into memory.
_TILES_IN_MEMORY = 2e8


class Placement(NamedTuple):
    """Where a loaded model may keep its working arrays, and the memory of a worker; None means the default."""

    store: Any = None
    memory_limit: str | int | None = None


ANYWHERE = Placement()


def _write(store: Store, prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Put the arrays among ``values`` in the store; return the rest, with references to the arrays."""
    record = dict(values)
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            store.put(f"{prefix}-{name}", value)
            record[name] = {"array": True}
    return record


def _read(store: Store, prefix: str, record: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: store.get(f"{prefix}-{name}") if value == {"array": True} else value for name, value in record.items()
    }


def _named(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}


def write_prior(gp: Any, scan: Scan, store: Store) -> dict[str, Any]:
    """A `GaussianProcess`. Of a Python function only some values are kept, to recognise it by."""
    record = {
        "kernel": gp.kernel.describe(),
        "noise_std": gp.noise_std,
        "trend": gp.trend,
        "geometry": gp.geometry,
    }
    for name in FIELD_NAMES:
        field = getattr(gp.kernel, name)
        if type(field) in _FIELDS.values():
            record[name] = {"kind": field.kind, "state": _write(store, name, field.state())}
        elif callable(field):
            points = canonical(scan.pilot.x[:_CHECKED_POINTS], gp.geometry)
            state = {"points": points, "values": np.array(evaluate(field, points, name))}
            record[name] = {"kind": "function", "state": _write(store, name, state)}
        else:
            record[name] = {"kind": "constant", "state": {"value": field}}
    return record


def _read_field(name: str, record: Mapping[str, Any], store: Store, given: Any) -> Field:
    state = _read(store, name, record["state"])
    if record["kind"] != "function":
        if given is not None:
            raise InputError(f"This model holds its own {name}, so load takes none.")
        return state["value"] if record["kind"] == "constant" else _FIELDS[record["kind"]](**state)
    if not callable(given):
        raise InputError(
            f"This model's {name} is a Python function, and saved models hold no code. "
            f"Pass the same function again: dnsgp.load(path, {name}=function)."
        )
    if not np.allclose(evaluate(given, state["points"], name), state["values"], rtol=1e-10, atol=0):
        raise InputError(
            f"The function given as {name} differs from the one that the model was fitted with. Pass that one."
        )
    return given


def read_kernel(record: Mapping[str, Any], store: Store, functions: Mapping[str, Any]) -> Kernel:
    """The kernel of `write_prior`'s record, with the ``functions`` that could not be stored."""
    arguments = dict(record["kernel"])
    fields = {name: _read_field(name, record[name], store, functions[name]) for name in FIELD_NAMES}
    return _KERNELS[arguments.pop("type")](**arguments, **fields)


def _write_grid(store: Store, prefix: str, grid: Grid) -> dict[str, Any]:
    return _write(
        store,
        prefix,
        {"axes": list(grid.axes), "modes": list(grid.modes), **_named(grid, ("centre", "period"))},
    )


def _read_grid(store: Store, prefix: str, record: Mapping[str, Any]) -> Grid:
    grid = _read(store, prefix, record)
    return Grid(tuple(grid["axes"]), grid["centre"], grid["period"], tuple(grid["modes"]))


def _write_tiles(store: Store, solution: DualSolution, names: tuple[str, ...]) -> dict[str, Any]:
    tiles = solution.tiles
    for tile in range(len(tiles)):
        for name in names:
            store.put(f"{name}.{tile}", tiles.get(name, tile))
    return {"squares": solution.squares, "boxes": tiles.boxes, "sizes": np.array(tiles.sizes)}


def _read_tiles(store: Store, state: Mapping[str, Any], names: tuple[str, ...], frame: Frame, into: Workspace) -> Tiles:
    tiles = Tiles(into, frame, tuple(state["sizes"].tolist()), state["boxes"])
    with into.discarded_on_error():
        for tile in range(len(tiles)):
            for name in names:
                tiles.put(name, tile, store.get(f"{name}.{tile}"))
    return tiles


def write_solution(solution: Solution, store: Store) -> dict[str, Any]:
    """The problem and its solution, without the kernel. Tiles pass through this process one at a time."""
    problem, scan = solution.problem, solution.problem.scan
    record: dict[str, Any] = {
        "tol": problem.tol,
        "noise_std": problem.design.noise_std,
        "calendars": list(scan.calendars),
        # As an array, because it is infinite for noise-free data and JSON cannot say so.
        "scan": _write(store, "scan", {**_named(scan, _SCAN), "precision": np.array([scan.precision])}),
        "pilot": _write(store, "pilot", _named(scan.pilot, _PILOT)),
        "frame": _write(store, "frame", _named(problem.design.frame, ("origin", "matrix"))),
        "trend": _write(store, "trend", _named(problem.design.trend, _TREND)),
    }
    state = {"gram": solution.gram}
    if isinstance(solution, DualSolution):
        state |= _write_tiles(store, solution, _TILE)
    elif isinstance(solution, CondensedSolution):
        state |= _write_tiles(store, solution.dual, _CONDENSED_TILE)
        entries = _named(solution.dual, ("name", "residual")) | _named(solution.cells, _CELLS)
        record["stand_ins"] = _write(store, "stand_ins", entries | {"log_noise": solution.log_noise})
    elif isinstance(solution, FourierSolution):
        domain = solution.sizing.domain
        state |= _named(solution, ("threshold", "coefficients"))
        settings = {"lengths": list(domain.lengths), "threshold": solution.sizing.threshold}
        record["basin"] = _write(store, "basin", _named(domain, ("box", "nodes", "precision")) | settings)
        record["statistics"] = _write(store, "statistics", {name: solution.sums[name] for name in _SUMS})
        record["basin_grid"] = _write_grid(store, "basin_grid", domain.grid)
        record["mean_grid"] = _write_grid(store, "mean_grid", solution.grid)
    return record | {"solution": _write(store, "solution", state)}


def _read_problem(kernel: Kernel, geometry: str, record: Mapping[str, Any], store: Store, room: Placement) -> Problem:
    calendars = tuple(record["calendars"])
    pilot = Rows(**_read(store, "pilot", record["pilot"]), dropped=0, calendars=calendars)
    scanned = _read(store, "scan", record["scan"])
    scanned["precision"] = float(scanned["precision"][0])
    frame, trend = (
        Frame(geometry, **_read(store, "frame", record["frame"])),
        Trend(geometry, **_read(store, "trend", record["trend"])),
    )
    scan = Scan(**scanned, calendars=calendars, pilot=pilot, digest=0)
    # A pickle may be opened on the scheduler, which must not be asked about its cluster from within.
    with synchronous() if store.in_memory else contextlib.nullcontext():
        resources = Resources.find(room.memory_limit)
    return Problem(Design(kernel, frame, record["noise_std"], trend), scan, record["tol"], resources)


def _read_fourier(problem: Problem, record: Mapping[str, Any], state: Mapping[str, Any], store: Store) -> Solution:
    saved, sums = _read(store, "basin", record["basin"]), _read(store, "statistics", record["statistics"])
    domain_grid, grid = (_read_grid(store, name, record[name]) for name in ("basin_grid", "mean_grid"))
    domain = Domain(domain_grid, saved["box"], tuple(saved["lengths"]), saved["nodes"], saved["precision"])
    sizing = Sizing(domain, saved["threshold"], sums["cells"].shape[:-1])
    return FourierSolution(problem, sizing, sums, state["threshold"], grid, state["coefficients"], *state["outcome"])


def _solved(solution: DualSolution, state: Mapping[str, Any]) -> DualSolution:
    solution.squares, (solution.gram, solution.iterations, solution.error) = state["squares"], state["outcome"]
    return solution


def _read_condensed(problem: Problem, record: Mapping[str, Any], state: Mapping[str, Any], store: Store) -> Solution:
    saved, workspace = _read(store, "stand_ins", record), Workspace(MemoryStore(), in_client(problem, 0).resources)
    tiles = _read_tiles(store, state, _CONDENSED_TILE, problem.design.frame, workspace)
    inner = condensed_problem(problem, whole_array(tiles, "sites"))
    dual = _solved(DUAL_SOLUTIONS[saved["name"]](inner, tiles, saved["residual"]), state)
    cells = Cells(*(saved[name] for name in _CELLS))
    return CondensedSolution(problem, cells, dual, saved["log_noise"], *state["outcome"])


def read_solution(kernel: Kernel, geometry: str, record: Mapping[str, Any], store: Store, room: Placement) -> Solution:
    """What `write_solution` wrote. Every array is read and checked now; the store is not needed afterwards."""
    problem, report = _read_problem(kernel, geometry, record, store, room), record["report"]
    state = _read(store, "solution", record["solution"])
    state["outcome"] = state["gram"], report["iterations"], report["estimated_error"]
    if "stand_ins" in record:
        return _read_condensed(problem, record["stand_ins"], state, store)
    if report["solver"] == FourierSolution.name:
        return _read_fourier(problem, record, state, store)
    size = 8.0 * problem.scan.count * (10 + 3 * problem.design.width)
    # Grids and tiles go to the user's store if one is named, since a temporary folder may not be shared.
    small = store.in_memory or (size < _TILES_IN_MEMORY and (room.store is None or report["solver"] == "dense"))
    workspace = Workspace(MemoryStore() if small else shared_temporary(room.store), problem.resources)
    tiles = _read_tiles(store, state, _TILE, problem.design.frame, workspace)
    return _solved(DUAL_SOLUTIONS[report["solver"]](problem, tiles), state)
