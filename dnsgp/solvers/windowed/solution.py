"""The posterior of a whole record from overlapping windows, which exchange nothing.

Data far from a core hardly moves the mean in it. That is worst on a seam between two cores, where each window lacks
what the other has. So their difference there measures the error, and where it is too large both margins are widened.
"""

import dataclasses
import functools
import json
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from dnsgp.engine.graph import Node, add, constant, task
from dnsgp.engine.records import named
from dnsgp.engine.runtime import synchronous
from dnsgp.engine.store import MemoryStore, Store
from dnsgp.engine.workspace import Workspace, shared_temporary
from dnsgp.errors import AccuracyError
from dnsgp.inputs.source import Source
from dnsgp.solvers.problem import Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.protocol import Saved
from dnsgp.solvers.windowed.cuts import Core, Cuts, is_inside, overlap
from dnsgp.solvers.windowed.functions import Windows
from dnsgp.solvers.windowed.margins import PATCHES, needed_share, patch_errors
from dnsgp.solvers.windowed.record import SOLVE_SHARE, Piece, Record, Window, write_pieces
from dnsgp.solvers.windowed.sizing import choose_cuts, estimate_windowed, is_worth_measuring, lengthened, stored_size

# Shares of tol: the difference on a seam, and the error of the trend.
_SEAM_SHARE, _TREND_SHARE = 0.9, 0.5
# The trend's check can be small by luck. Under a smooth kernel, benchmarks/sweep.py finds it about this much too low.
_TREND_CHANCE = 8.0
# The power of the `_magnification` that a seam in the plane does not show. Without it the same sweep finds 1.04 tol.
_UNSEEN_POWER = 0.25
# The least and the greatest factor by which a margin grows at once.
_WIDENING, _MOST_WIDENING, _MOST_ROUNDS = 1.3, 2.5, 14
_PROBE_STRIDE = 6
# Windows for each worker, with guessed margins and with measured ones.
_ROUNDS_WORTH_A_TRIAL = 2, 8
Widths = tuple[float, ...]


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with synchronous():
        return function(*arguments)


def _magnification(problem: Problem) -> float:
    """From ν = 2, the mean magnifies its errors in gaps and beyond the data, by up to the signal over the noise."""
    is_smooth = problem.design.kernel.profile.smoothness >= 2
    return max(problem.amplitude / problem.innovation_std(), 1.0) if is_smooth else 1.0


def _seam_allowance(problem: Problem) -> float:
    """A seam on a line shows none of the `_magnification`. A longer one crosses gaps, and shows most of it."""
    power = 1 if problem.design.frame.dim == 1 else _UNSEEN_POWER
    return _SEAM_SHARE * problem.tol / _magnification(problem) ** power


def _write_pieces(problem: Problem, source: Source, cuts: Cuts, workspace: Workspace) -> list[Piece]:
    def write() -> list[Any]:
        shared = constant(problem.design), constant(cuts)
        tasks = [
            task("shuffle", write_pieces, rows, *shared, store=workspace.store, block=i)
            for i, rows in enumerate(source.blocks())
        ]
        return [piece for block in workspace.compute(tasks, "shuffle", watch=tasks) for piece in block]

    return [Piece(workspace.store, key, np.array(box)) for key, box in workspace.once("pieces", write)]


class WindowedSolution:
    """The rows in pieces, and the weights of each window. Its sites are *points*."""

    name: ClassVar[str] = "windowed"
    record_key: ClassVar[str] = "windows"
    stage: ClassVar[str] = "windows"
    handicap: ClassVar[float] = 1.0
    takes_points: ClassVar[bool] = True
    estimate = staticmethod(estimate_windowed)

    def __init__(self, record: Record, workspace: Workspace, windows: dict[Core, Window]) -> None:
        self.record, self.problem, self.workspace, self.windows = record, record.problem, workspace, windows
        self.gram, self.iterations, self.error = np.zeros((0, 0)), 0, 0.0

    @staticmethod
    def suits(problem: Problem) -> bool:
        return True

    @property
    def local(self) -> bool:
        return self.workspace.store.in_memory

    @classmethod
    def fit(cls, problem: Problem, source: Source) -> Self:
        workspace = problem.workspace(cls.name, stored_size(problem))
        with workspace.discarded_on_error():
            cuts = Cuts.from_json(workspace.once("cuts", lambda: choose_cuts(problem).to_json()))
            self = cls(Record(problem, cuts, _write_pieces(problem, source, cuts, workspace)), workspace, {})
            if is_worth_measuring(problem):
                # Cuts follow the workers, and a fit that goes on with others must keep those of its stored windows.
                measured = workspace.once(
                    "measured-cuts", lambda: choose_cuts(problem, self._measured_share()).to_json()
                )
                cuts = Cuts.from_json(measured)
                self.record = dataclasses.replace(self.record, cuts=cuts)
            self._solve_all(cuts.cores())
        return self

    def rows(self) -> list[Node]:
        return []

    def updated(self, problem: Problem, source: Source) -> Self:
        """Only the windows that the new rows reach are solved again."""
        workspace, before = problem.workspace(self.name, stored_size(problem)), self.record.cuts
        with workspace.discarded_on_error():
            cuts = lengthened(before, problem)
            pieces = _write_pieces(problem, source, cuts, workspace)
            boxes, kept = np.array([piece.box for piece in pieces]), {}
            for core, window in self.windows.items():
                extent = cuts.box(core, window.widths)
                if np.array_equal(cuts.box(core), before.box(core)) and not overlap(boxes, extent).any():
                    kept[core] = window
            other = type(self)(Record(problem, cuts, [*self.record.pieces, *pieces]), workspace, kept)
            other._solve_all([core for core in cuts.cores() if core not in kept], self._usual_widths())
        other.error = max(other.error, self.error)
        return other

    def _map(self, stage: str, owner: Any, method: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[Any]:
        """``method`` of the ``owner``, with each tuple of arguments, as tasks."""
        shared = constant(owner)
        tasks = [task(stage, _alone, method, shared, *map(constant, arguments)) for arguments in calls]
        return self.workspace.compute(tasks, stage, watch=tasks)

    def _measured_share(self) -> float:
        """Of the first guess at the margins. It stands if the patches cannot reach their tighter tolerance."""
        try:
            errors = self._map("margin", self.record, patch_errors, [(number,) for number in range(PATCHES)])
        except AccuracyError:
            return 1.0
        # A wide cluster has no time for a trial, and would all wait for a seam that fails (benchmarks/replay.py).
        spare = _WIDENING if self.problem.resources.wide_slots > 1 else 1.0
        return spare * needed_share(errors, _seam_allowance(self.problem))

    def _solve(self, widths: dict[Core, Widths], share: float) -> None:
        store, size = self.workspace.store, self.problem.design.width
        calls = [(core, own, share, store) for core, own in widths.items()]
        for (core, own), (key, summary) in zip(
            widths.items(), self._map("window", self.record, Record.solve, calls), strict=True
        ):
            self.windows[core] = Window(
                own, store, key, summary[2:].reshape(size, size), int(summary[0]), float(summary[1])
            )
        gram = np.sum([window.gram for window in self.windows.values()], axis=0)
        self.gram, self._asymmetry = (gram + gram.T) / 2, (gram - gram.T) / 2

    def _seam_errors(self, seams: Sequence[tuple[int, Core, Core]]) -> list[float]:
        problem, wanted = self.problem, dict[Core, list[np.ndarray]]()
        probes = problem.probe_points[::_PROBE_STRIDE]
        for axis, *cores in seams:
            x = self.record.cuts.on_seam(axis, cores[0], probes, problem.scan.coordinates)
            if problem.design.frame.axes.on_sphere:
                x[:, 1] = x[:, 1].clip(-90, 90)
            for core in cores:
                wanted.setdefault(core, []).append(x)
        found = self._map(
            "verify", self.record, Record.means, [(c, self.windows[c], np.vstack(x)) for c, x in wanted.items()]
        )
        means = {core: iter(np.split(own, len(x))) for (core, x), own in zip(wanted.items(), found, strict=True)}
        mixing = detrending(self.gram, problem.design.fields)
        return [probe_norm((next(means[first]) - next(means[second])) @ mixing) for _, first, second in seams]

    def _mend_seams(self, changed: Iterable[Core], share: float, errors: dict[Any, float]) -> None:
        """Widen the windows on both sides of each seam of the ``changed`` ones, until all agree."""
        allowed, changed = _seam_allowance(self.problem), set(changed)
        for left in reversed(range(_MOST_ROUNDS)):
            seams = [
                own for own in self.record.cuts.seams() if changed & {*own[1:]} and {*own[1:]} <= self.windows.keys()
            ]
            errors |= dict(zip(seams, self._seam_errors(seams), strict=True))
            wider: dict[Core, Widths] = {}
            for axis, *cores in (seam for seam in seams if errors[seam] > allowed):
                # The error falls about exponentially, from a tenth of the field's spread.
                needed = math.log(0.5 * allowed / 0.1) / min(math.log(errors[axis, *cores] / 0.1), -0.1)
                # Unlike margins on another axis would show on this seam too.
                widths = np.max([self.windows[core].widths for core in cores], axis=0)
                widths[axis] *= np.clip(needed, _WIDENING, _MOST_WIDENING)
                for core in cores:
                    wider[core] = tuple(np.maximum(wider.get(core, 0), widths).round(2).tolist())
            if not (changed := set(wider)):
                return
            if left:
                self._solve(wider, share)
        raise AccuracyError(
            f"Neighbouring windows still differ by {max(errors.values()):.1e} after their margins were widened, above "
            f"the {allowed:.1e} that tol={self.problem.tol:g} allows. Loosen tol, or use solver='iterative'."
        )

    def _usual_widths(self) -> Widths:
        return tuple(np.median([window.widths for window in self.windows.values()], axis=0).tolist())

    def _solve_all(self, cores: list[Core], widths: Widths | None = None) -> None:
        """Without known ``widths``, a few windows in the middle go first, and show the margin that the others need."""
        cuts, errors, fields = self.record.cuts, dict[Any, float](), self.problem.design.fields
        # The solves' own errors show on the seams too, and no margin would mend those. The share is part of each stored
        # window's key, so it is rounded.
        share = SOLVE_SHARE / round(_magnification(self.problem) ** _UNSEEN_POWER, 1)
        if widths is None:
            widths, middle = (1.0,) * len(cuts.edges), tuple((count - 1) // 2 for count in cuts.shape)
            trial = {core for _, *pair in cuts.seams() if pair[0] == middle for core in pair}
            # On a wide cluster, waiting for them would cost as much as solving all the windows again.
            # Measured margins seldom fail, so they are worth the wait only among many windows.
            rounds = _ROUNDS_WORTH_A_TRIAL[is_worth_measuring(self.problem)]
            if len(cores) > max(len(trial) + 1, rounds * self.problem.resources.slots):
                self._solve(dict.fromkeys(sorted(trial), widths), share)
                self._mend_seams(trial, share, errors)
                widths, cores = self.windows[middle].widths, [core for core in cores if core not in trial]
        pending = dict.fromkeys(cores, widths)
        for _ in range(3):
            self._solve(pending, share)
            self._mend_seams(pending, share, errors)
            # Hᵀα for the values and yᵀα for the trend's terms are equal, but for the errors of the weights.
            shift = self._asymmetry[fields:] @ detrending(self.gram, fields)
            trend = float(np.linalg.norm(np.linalg.lstsq(self.gram[fields:, fields:], shift)[0], axis=0).max())
            if trend * min(_magnification(self.problem), _TREND_CHANCE) <= _TREND_SHARE * self.problem.tol:
                within = max(window.error for window in self.windows.values())
                self.error = min(math.hypot(within, max(errors.values(), default=0.0) / 2, trend), self.problem.tol)
                self.iterations = max(window.iterations for window in self.windows.values())
                return
            share /= 8
            pending = {
                core: tuple(round(_WIDENING * own, 2) for own in window.widths) for core, window in self.windows.items()
            }
        raise AccuracyError(
            f"The windows leave the trend about {trend:.1e} off, which does not confirm tol={self.problem.tol:g}. "
            "Use solver='iterative'."
        )

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        parts: list[Any] = [*self.record.pieces, *self.windows.values()]
        for index, part in enumerate(parts):
            store.put(f"part.{index}", part.store.get_object(part.key))
        windows = [
            [core, *named(window, ("widths", "iterations", "error")).values()] for core, window in self.windows.items()
        ]
        arrays = {
            "boxes": np.array([p.box for p in self.record.pieces]),
            "grams": np.array([w.gram for w in self.windows.values()]),
        }
        return {self.record_key: json.loads(json.dumps(self.record.cuts.to_json() | {"cores": windows}))}, arrays

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self:
        own, boxes = saved.record[cls.record_key], saved.state["boxes"]
        resident = saved.store.in_memory or (stored_size(problem) < 2e8 and not saved.scratch)
        workspace = Workspace(
            store := MemoryStore() if resident else shared_temporary(saved.scratch), problem.resources
        )
        keys = [f"part.{index}" for index in range(len(boxes) + len(own["cores"]))]
        with workspace.discarded_on_error():
            for key in keys:
                store.put_object(key, saved.store.get(key))
        windows = {
            tuple(core): Window(tuple(widths), store, key, gram, iterations, error)
            for (core, widths, iterations, error), key, gram in zip(
                own["cores"], keys[len(boxes) :], saved.state["grams"], strict=True
            )
        }
        pieces = [Piece(store, key, box) for key, box in zip(keys, boxes, strict=False)]
        self = cls(Record(problem, Cuts.from_json(own), pieces), workspace, windows)
        self.gram, self.iterations, self.error = saved.outcome
        return self

    @functools.cached_property
    def _solved(self) -> Windows:
        return Windows(self.record, self.windows, self.workspace.cache)

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        return functools.partial(self._solved.mean, mixing=mixing)

    def offsets(self, mixing: np.ndarray, count: int) -> np.ndarray:
        totals = self._map("offsets", self._solved, Windows.group_totals, [(core, count) for core in self.windows])
        return self.problem.design.group_std**2 * add(totals) @ mixing

    def variance(self) -> SiteFunction:
        has_terms = self.problem.design.sum_terms
        return (
            self._solved.across(operator.methodcaller("variance"), "variance") if has_terms else self._solved.variance
        )

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if len(second) > len(first):
            return self.covariance(second, first).T
        matrix, parts = np.empty((len(first), len(second))), dict(self.record.cuts.split(second))
        calls = [(core, first, second[rows]) for core, rows in parts.items()]
        for rows, values in zip(
            parts.values(), self._map("covariance", self._solved, Windows.covariance, calls), strict=True
        ):
            matrix[:, rows] = values
        return matrix

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        cuts, calls, parts = self.record.cuts, [], []
        error = min(self.problem.tol, 1e-4) / 300 * self.problem.amplitude**2
        for core, _ in cuts.split(sites):
            near = is_inside(sites, cuts.box(core, 2 * np.array(self.windows[core].widths)))
            calls.append((core, sites[near], weights[near], error))
            parts.append(part[near])
        found = self._map("average", self._solved, Windows.covariance_of_sums, calls)
        return np.bincount(np.concatenate(parts), np.concatenate(found))

    def draws(self, count: int, seed: int) -> SiteFunction:
        """The prior draw and the noise of each row are the same in every window, so the draws have no seams."""
        return self._solved.across(operator.methodcaller("draws", count, seed), f"draws-{count}-{seed}", count)

    def log_determinant(self) -> float:
        return sum(self._map("likelihood", self._solved, Windows.log_determinant, [(core,) for core in self.windows]))
