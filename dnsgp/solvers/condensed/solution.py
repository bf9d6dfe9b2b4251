"""The streaming solver on pseudo-observations: one pass condenses the points, and a dual solver takes the result."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from dnsgp.engine.records import named, read_record, write_record
from dnsgp.engine.store import Store
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import TooLargeError
from dnsgp.inputs.accumulate import Arrays, accumulate
from dnsgp.inputs.source import Rows, Source
from dnsgp.inputs.tiles import Tiles, local_tiles, tile_count
from dnsgp.solvers.condensed.cells import Cells, PseudoObservations, condense, from_observations, widen
from dnsgp.solvers.condensed.sizing import (
    MERGED_AT_ONCE,
    Coarseness,
    Room,
    block_rows,
    estimate_condensed,
    estimate_solve,
    in_one_process,
    size_cells,
)
from dnsgp.solvers.dense import DenseSolution
from dnsgp.solvers.dual import DualSolution
from dnsgp.solvers.iterative.solution import IterativeSolution
from dnsgp.solvers.problem import PROBES_ON_DATA, Design, Problem, SiteFunction, probe_norm
from dnsgp.solvers.protocol import Saved
from dnsgp.solvers.remote import solved
from dnsgp.solvers.streaming import Earlier, StreamingSolution, TooCoarseError, means_at_probes
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.sites import AMPLITUDE, without_padding

DUAL_SOLUTIONS: dict[str, type[DualSolution]] = {kind.name: kind for kind in (DenseSolution, IterativeSolution)}
# What tiles keep of each pseudo-observation, beside its number.
_BY_ROW = ("cell", "sites", "noise", "columns")
_CELLS = ("side", "step", "longest")
_TILE = (*_BY_ROW, "index", "weights")
# The range of factors by which doubling the cells is trusted to multiply the error.
_LEAST_GROWTH, _GROWTH_IN_HOLES, _GREATEST_GROWTH = 1.1, 2.2, 3.2
# A probe is unusual if it moves this many times as far as those on the data.
_UNUSUAL = 3.5
# The solve with doubled cells has this many times the tolerance. Its own error can only raise the estimate.
_CHECK_TOLERANCE = 2.0
# The least ratio of sides at which the cells of one pass can judge those of the next.
_CLEARLY_WIDER = 1.4
# Doubled cells must leave at most this share of the pseudo-observations. Otherwise only the model of the error vouches
# for the fit, and benchmarks/sweep.py finds the truth up to this many times higher.
_CLEARLY_FEWER, _BLIND_MARGIN = 0.8, 30.0


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _CondensedProblem(Problem):
    """Planned from a ``sample`` of the pseudo-observations, and judged at the probes of the ``original``."""

    sample: np.ndarray
    original: Problem

    @functools.cached_property
    def pilot(self) -> np.ndarray:
        return self.sample

    @functools.cached_property
    def probes(self) -> np.ndarray:
        return self.original.probes


def condensed_problem(problem: Problem, sites: np.ndarray) -> Problem:
    """What ``problem`` becomes for the pseudo-observations at ``sites``."""
    inner, size = in_one_process(problem, len(sites)), min(len(sites), len(problem.scan.pilot.x))
    sample = sites[np.random.default_rng(0).choice(len(sites), size, replace=False)]
    return _CondensedProblem(inner.design, inner.scan, inner.tol, inner.resources, sample=sample, original=problem)


def whole_array(tiles: Tiles, name: str) -> np.ndarray:
    return np.concatenate([tiles.get(name, tile) for tile in range(len(tiles))])


def _block_pseudo_observations(rows: Rows, design: Design, cells: Cells) -> Arrays:
    sites, noise = design.kernel.sites(rows.x, design.frame), design.noise(rows)[:, None] ** 2
    return _arrays(from_observations(sites, noise, design.columns(rows), cells, design.frame.dim))


def _arrays(points: PseudoObservations) -> Arrays:
    return named(points, (*_BY_ROW, "residual", "log_noise"))


def _points(arrays: Arrays, dim: int) -> PseudoObservations:
    """From a pass, which an older release may have begun."""
    sites, cell = without_padding(arrays["sites"], dim), without_padding(arrays["cell"], dim, 1)
    return PseudoObservations(**arrays | {"sites": sites, "cell": cell})


def _merge(parts: Sequence[Arrays], cells: Cells, dim: int, room: Room) -> Arrays:
    merged = condense([_points(part, dim) for part in parts], cells, dim)
    if refusal := room.refusal(len(merged.sites)):
        raise TooLargeError(
            f"The streaming solver had to stop: {refusal}, and more were coming. "
            "Loosen tol, raise memory_limit, or use solver='iterative'."
        )
    return _arrays(merged)


def _gather(problem: Problem, source: Source, cells: Cells, workspace: Workspace, stage: str) -> Arrays:
    gather = functools.partial(_block_pseudo_observations, design=problem.design, cells=cells)
    merge = functools.partial(_merge, cells=cells, dim=problem.design.frame.dim, room=Room.of(problem))
    return accumulate(workspace, stage, source, block_rows(problem), gather, merge, "condense", MERGED_AT_ONCE)


def _solve_for(problem: Problem, points: PseudoObservations) -> DualSolution:
    arrays, frame = {name: getattr(points, name) for name in _BY_ROW}, problem.design.frame
    arrays["index"] = np.arange(len(points.sites), dtype=float)[:, None]
    if sphere := frame.sphere:
        # Averages lie under the surface, where spherical harmonics do not reach.
        arrays["sites"] = sites = points.sites.copy()
        outward = sites[:, :3] - sphere.centre
        sites[:, :3] = sphere.centre + outward * (sphere.radius / np.linalg.norm(outward, axis=1, keepdims=True))
    inner = condensed_problem(problem, arrays["sites"])
    if (estimate := estimate_solve(inner)).refusal:
        raise TooLargeError(f"The streaming solver cannot solve for its pseudo-observations: {estimate.refusal}.")
    parts = 1 if estimate.solver == DenseSolution.name else tile_count(inner.scan.count, inner.resources, resident=True)
    void = math.inf if estimate.solver == DenseSolution.name else inner.void
    tiles = local_tiles(arrays, frame, inner.resources, parts, void)
    solution = DUAL_SOLUTIONS[estimate.solver](inner, tiles, points.residual)
    with tiles.workspace.discarded_on_error():
        solution.fit_weights()
    return solution


def _is_lossless(problem: Problem, sites: np.ndarray) -> bool:
    """Whether condensing merged nothing but repeats of one place, which loses nothing."""
    if len(sites) == problem.scan.count:
        return True
    # If the pilot has met every place, and each is still there, then no two were merged.
    places, kept = (Groups(own[:, :AMPLITUDE]) for own in (problem.pilot, sites))
    return len(places.keys) >= 0.98 * len(kept.keys) and bool((kept.find(places.keys) >= 0).all())


def _extrapolate(moved: np.ndarray, growth: float) -> float:
    """The error of the cells, if doubling them ``moved`` the mean at the probes, and should multiply it by ``growth``.

    What further condensing loses is independent of what was lost before. Probes that moved unusually far lie in a few
    holes, where one comparison may understate the error by chance, so less growth is trusted there.
    """
    squares = moved**2
    unusual = squares > _UNUSUAL**2 * squares[PROBES_ON_DATA].mean(axis=0)
    trusted = np.clip(growth, _LEAST_GROWTH, np.where(unusual, _GROWTH_IN_HOLES, _GREATEST_GROWTH))
    return probe_norm(moved / np.sqrt(trusted**2 - 1))


@dataclasses.dataclass(eq=False)
class CondensedSolution(StreamingSolution):
    """The exact posterior given the pseudo-observations, which ``dual`` holds in its tiles.

    Attributes
    ----------
    log_noise : float
        log |D| of the original points.
    unseen : float
        See `unseen_error`.
    """

    margins: ClassVar[tuple[float, ...]] = (1.5, 1.1)
    stage: ClassVar[str] = "stand-ins"
    record_key: ClassVar[str] = "stand_ins"
    estimate = staticmethod(estimate_condensed)

    cells: Cells
    dual: DualSolution
    log_noise: float
    unseen: float = 0.0

    @classmethod
    def one_pass(
        cls, problem: Problem, source: Source, workspace: Workspace, stage: str, caution: float, earlier: Earlier | None
    ) -> Self:
        model = Coarseness(problem)
        cells = Cells(*workspace.once(f"{stage}-sizing", functools.partial(size_cells, problem, model, caution)))
        points = _points(_gather(problem, source, cells, workspace, stage), problem.design.frame.dim)
        return solved(cls._solve, problem, model, cells, points, earlier)

    def unseen_error(self) -> float:
        return self.unseen

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        entries = named(self.dual, ("name", "residual")) | named(self.cells, _CELLS)
        entries |= named(self, ("log_noise", "unseen"))
        return {self.record_key: write_record(store, self.record_key, entries)}, self.dual.write(store, _TILE)[1]

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self:
        own = read_record(saved.store, cls.record_key, saved.record[cls.record_key])
        dual = DUAL_SOLUTIONS[own["name"]].read(in_one_process(problem, 0), saved, _TILE, resident=True)
        dual.problem, dual.residual = condensed_problem(problem, whole_array(dual.tiles, "sites")), own["residual"]
        cells = Cells(*(own[name] for name in _CELLS))
        return cls(problem, *saved.outcome, cells, dual, own["log_noise"], own.get("unseen", 0.0))

    def extended(self, problem: Problem, source: Source, workspace: Workspace) -> Self:
        model, dim = Coarseness(problem), problem.design.frame.dim
        kept = [whole_array(self.dual.tiles, name) for name in _BY_ROW]
        points = PseudoObservations._make([*kept, self.dual.residual, np.array(self.log_noise)])
        cells = size_cells(problem, model)
        if len(points.sites) == self.problem.scan.count:
            # Nothing was condensed yet, so any cells will do.
            points = points._replace(cell=cells.locate(points.sites))
        else:
            # Cells that were small because that was free need not stay so.
            joined = max(1, math.floor(cells.side / self.cells.side))
            points, cells = widen(points, self.cells._replace(longest=cells.longest), joined)
        more = _gather(problem, source, cells, workspace, self.stage)
        points = PseudoObservations(**_merge([_arrays(points), more], cells, dim, Room.of(problem)))
        return solved(self._solve, problem, model, cells, points)

    @classmethod
    def _solve(
        cls,
        problem: Problem,
        model: Coarseness,
        cells: Cells,
        points: PseudoObservations,
        earlier: Earlier | None = None,
    ) -> Self:
        """Solve, and judge the cells by how far the mean moves when they are doubled.

        Doubling can overstate the error at an edge. So the means of an ``earlier`` pass are asked first.
        """
        dual, unseen = _solve_for(problem, points), 0.0
        error = dual.error
        if not _is_lossless(problem, points.sites):
            means, modelled = means_at_probes(problem, dual.gram, dual.mean), max(model.error(cells.side), 1e-300)
            condensing, unseen = math.inf, problem.tol
            if earlier and (side := size_cells(problem, model, earlier.caution).side) > _CLEARLY_WIDER * cells.side:
                condensing = _extrapolate(means - earlier.means, model.error(side) / modelled)
            if math.hypot(error, condensing) > problem.tol:
                roughly = dataclasses.replace(problem, tol=_CHECK_TOLERANCE * problem.tol)
                dim, condensing, growth = problem.design.frame.dim, 0.0, model.error(2 * cells.side) / modelled
                # At the end of a line the error is one random number, which a single comparison can miss by chance.
                for joined in (4, 3, 2) if dim == 1 else (2,):
                    doubled = condense([points], cells, dim, joined)
                    coarse = _solve_for(roughly, doubled)
                    moved = means - means_at_probes(problem, coarse.gram, coarse.mean)
                    condensing = max(condensing, _extrapolate(moved, growth) * 2 / joined)
                # On a lattice, or in tight clumps, doubled cells may hold the same points, and then show nothing.
                is_blind = len(doubled.sites) > _CLEARLY_FEWER * len(points.sites)
                unseen = _BLIND_MARGIN * modelled * model.magnification() / problem.scale if is_blind else condensing
            if (error := math.hypot(error, condensing)) > problem.tol:
                raise TooCoarseError(error, condensing * problem.scale / (modelled * model.magnification()), means)
        return cls(problem, dual.gram, dual.iterations, error, cells, dual, float(points.log_noise), unseen)

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        return self.dual.mean(mixing)

    def variance(self) -> SiteFunction:
        return self.dual.variance()

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.dual.covariance(first, second)

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        return self.dual.variances_of_sums(sites, weights, part)

    def draws(self, count: int, seed: int) -> SiteFunction:
        return self.dual.draws(count, seed)

    def log_determinant(self) -> float:
        """|K + D| / |D| depends on the points only through what they say about f, which condensing keeps."""
        noise = whole_array(self.dual.tiles, "noise")
        return self.dual.log_determinant() - float(np.log(noise).sum()) + self.log_noise
