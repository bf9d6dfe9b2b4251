"""The streaming solver on pivots. With f = φ(x)ᵀβ, the posterior of β has the precision I + Σ φφᵀ/σ² = RᵀR."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg

from dnsgp.engine.graph import constant, task
from dnsgp.engine.records import named, read_record, write_record
from dnsgp.engine.runtime import compute, on_worker
from dnsgp.engine.store import Store
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import AccuracyError, warn
from dnsgp.inputs.accumulate import Arrays, accumulate, add_arrays
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels.covariance import direct_product, kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.solvers.dual import kernel_sum
from dnsgp.solvers.lowrank.levels import FeatureSums, Hierarchy, merge
from dnsgp.solvers.lowrank.pivots import Skeleton
from dnsgp.solvers.lowrank.sizing import ROUNDING_SHOWS, block_rows, choose_pivots, estimate_low_rank, make_outline
from dnsgp.solvers.prior import PriorDraws
from dnsgp.solvers.problem import PROBES_ON_DATA, Design, Problem, SiteFunction, detrending, probe_norm
from dnsgp.solvers.protocol import Saved
from dnsgp.solvers.streaming import Earlier, StreamingSolution, TooCoarseError, refuse_outside
from dnsgp.spatial.sites import AMPLITUDE, POSITION, bounds, distance_to_box

# The solve that checks the skeletons lets them leave this many times the variance, and is trusted to be so much worse.
_COARSER, _TRUSTED_GROWTH = 30.0, 6.0
# The variance that the root leaves within the box, over the cells' residual, up to which benchmarks/sweep.py finds the
# check reliable.
_USUALLY_UNEXPLAINED = 3000.0
# In the holes of quiet data a few modes make the whole error, and the check's ratio is then up to this many times too
# low (benchmarks/sweep.py). A hole counts from that ratio of its posterior variance to the one on the data.
_IN_HOLES, _HOLE_CONTRAST = 8.0, 300.0
# Where rounding shows, the two solves share much of it, and benchmarks/sweep.py finds up to this many times the error.
_WITH_ROUNDING = 2.5
_TARGETS_AT_ONCE, _REFINEMENTS = 1024, 2
_CELLS = ("box", "shapes", "pivots", "ranks")


def _block_sums(rows: Rows, design: Design, cells: Hierarchy) -> Arrays:
    sites, noise, columns = design.kernel.sites(rows.x, design.frame), design.noise(rows), design.columns(rows)
    scaled = columns / noise[:, None]
    sums = cells.gather(design.kernel.profile, rows.x, sites, noise, columns)
    return sums | {"squares": scaled.T @ scaled, "log_noise": 2 * np.log(noise).sum()}


@dataclasses.dataclass(frozen=True, eq=False)
class _Summary:
    """All that is kept of the data: the ``sums`` of the coarsest ``cells``, which leave the variance ``residual``."""

    profile: Profile
    cells: Hierarchy
    root: np.ndarray
    residual: float
    sums: Arrays

    @functools.cached_property
    def posterior(self) -> FeatureSums:
        """The root's skeleton, R, and R⁻ᵀ Σ φy/σ²."""
        children = self.cells.coarsest(self.profile, self.sums)
        root, gram, data = merge(
            self.profile, Skeleton.of(self.profile, self.root), children, len(self.sums["squares"])
        )
        np.fill_diagonal(gram, gram.diagonal() + 1)
        upper, failed = linalg.lapack.dpotrf(gram, overwrite_a=True)
        if failed:
            raise AccuracyError("The noise is too small for a summary on pivots. Use solver='iterative'.")
        return FeatureSums(root, upper, linalg.solve_triangular(upper, data, trans="T", check_finite=False))

    @property
    def missed(self) -> float:
        """The factor by which the data is explained less well than the check assumes, as where ℓ jumps."""
        return math.sqrt(max(np.divide(*self.sums["unexplained"]) / (3 * self.residual), 1.0))

    def solve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pivots' weights for each column, those that coarser skeletons give, and Yᵀ(K + D)⁻¹Y."""
        root, _, half = self.posterior
        children = list(self.cells.coarsest(self.profile, self.sums))
        coarser = self._weights(
            self.posterior.first(root.rank_at(_COARSER * np.diag(root.factor).min() ** 2)),
            [child.first(child.skeleton.rank_at(_COARSER * self.residual)) for child in children],
        )
        return self._weights(self.posterior, children), coarser, self.sums["squares"] - half.T @ half

    def _weights(self, posterior: FeatureSums, children: list[FeatureSums]) -> np.ndarray:
        """Refined against the ``children``, since rounding in RᵀR alone can exceed a tight tol.

        With skeletons cut short, the matrix is so near the leading part of RᵀR that the same steps solve it.
        """
        root, upper, half = posterior
        upper = np.asfortranarray(upper)
        beta = linalg.solve_triangular(upper, half, check_finite=False)
        for _ in range(_REFINEMENTS):
            weights, pull = root.weights(beta), np.zeros_like(beta)
            for own, gram, data in children:
                cross = kernel_matrix(self.profile, own.pivots, root.pivots)
                pull += cross.T @ own.weights(data - linalg.blas.dsymm(1.0, gram, own.whiten(cross @ weights)))
            beta += linalg.cho_solve((upper, False), root.whiten(pull) - beta, check_finite=False)
        return root.weights(beta)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "posterior"}

    def doubt(self, features: np.ndarray) -> np.ndarray:
        """R⁻ᵀφ ``(r, m)``, for features ``(m, r)``."""
        return linalg.solve_triangular(self.posterior.gram, features.T, trans="T", check_finite=False)

    def features(self, sites: np.ndarray) -> np.ndarray:
        return self.posterior.skeleton.features(self.profile, sites)

    def variance(self, sites: np.ndarray, least: float = 0.0) -> np.ndarray:
        """What the pivots leave out counts as unknown. Among them, or below the variance ``least``, it may not be."""
        variance, unexplained = sites[:, AMPLITUDE] ** 2, np.empty(len(sites))
        for start in range(0, len(sites), _TARGETS_AT_ONCE):
            rows = slice(start, start + _TARGETS_AT_ONCE)
            doubt = self.doubt(features := self.features(sites[rows])).T
            unexplained[rows] = np.maximum(variance[rows] - np.vecdot(features, features), 0)
            variance[rows] = unexplained[rows] + np.vecdot(doubt, doubt)
        is_among = distance_to_box(sites, bounds(self.root[:, POSITION])) == 0
        if np.any(((variance < least) | is_among) & (variance > 1.06**2 * (variance - unexplained))):
            warn(
                "Some standard deviations are finer than the pivots resolve, and may be more than 6% too high. "
                "Tighten tol.",
                RuntimeWarning,
            )
        return variance


def _kernel_sum(sites: np.ndarray, profile: Profile, pivots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return direct_product(profile, sites, pivots, weights)


def _corrected(sites: np.ndarray, prior: PriorDraws, correction: SiteFunction) -> np.ndarray:
    return prior(sites) + correction(sites)


@dataclasses.dataclass(eq=False)
class LowRankSolution(StreamingSolution):
    """The posterior mean of each column as k(x, pivots) @ ``weights``."""

    margins: ClassVar[tuple[float, ...]] = (3.0,)
    stage: ClassVar[str] = "pivot-sums"
    record_key: ClassVar[str] = "pivots"
    estimate = staticmethod(estimate_low_rank)

    summary: _Summary
    weights: np.ndarray

    @classmethod
    def one_pass(
        cls, problem: Problem, source: Source, workspace: Workspace, stage: str, caution: float, earlier: Earlier | None
    ) -> Self:
        cells, root, residual = _sizing(problem, workspace, stage, caution)
        sums = _gather(problem, source, cells, workspace, stage)
        return cls._solve(problem, _Summary(problem.design.kernel.profile, cells, root, residual, sums))

    def unseen_error(self) -> float:
        """In a hole where ℓ dips, the pivots can miss detail that the check without the last of them misses too."""
        own, probes = self.summary, self.problem.probes[: PROBES_ON_DATA.stop].copy()
        probes[:, AMPLITUDE] = 1
        features = own.features(probes)
        unexplained = 1 - np.mean(np.sum(features[: PROBES_ON_DATA.start] ** 2, axis=1))
        in_box, on_data = map(np.mean, np.split(np.sum(own.doubt(features) ** 2, axis=0), [PROBES_ON_DATA.start]))
        # Pivots that miss some of the data miss far more in its holes, in spots too small for the probes to find.
        holes = min(np.inf if own.missed > 1 else in_box / (_HOLE_CONTRAST * on_data), _IN_HOLES**2)
        return self.error * math.sqrt(max(unexplained / (_USUALLY_UNEXPLAINED * own.residual), holes, 1))

    @classmethod
    def _solve(cls, problem: Problem, summary: _Summary) -> Self:
        """Solve, and judge the skeletons by how far the mean moves without their last pivots."""
        ((weights, coarser, gram),) = compute([task("solve", _Summary.solve, constant(summary))], "solve")
        change = weights - np.pad(coarser, ((0, len(weights) - len(coarser)), (0, 0)))
        moved = direct_product(summary.profile, problem.probes, summary.root, change)
        seen = probe_norm(moved @ detrending(gram, problem.design.fields)) / (_TRUSTED_GROWTH - 1)
        seen *= problem.chance * (_WITH_ROUNDING if summary.residual < ROUNDING_SHOWS else 1)
        error = max(seen, 0.05 * problem.tol) * summary.missed
        if not error <= problem.tol:
            raise TooCoarseError(error, error / problem.tol)
        return cls(problem, gram, 0, error, summary, weights)

    def write(self, store: Store) -> tuple[dict[str, Any], dict[str, Any]]:
        own = self.summary
        records: dict[str, Any] = {
            self.record_key: named(own.cells, _CELLS) | {"root": own.root, "residual": own.residual},
            "sums": own.sums,
        }
        return {name: write_record(store, name, record) for name, record in records.items()}, {"weights": self.weights}

    @classmethod
    def read(cls, problem: Problem, saved: Saved) -> Self:
        own, sums = (read_record(saved.store, name, saved.record[name]) for name in (cls.record_key, "sums"))
        cells = Hierarchy(*(own[name] for name in _CELLS))
        summary = _Summary(problem.design.kernel.profile, cells, own["root"], own["residual"], sums)
        return cls(problem, *saved.outcome, summary, saved.state["weights"])

    def extended(self, problem: Problem, source: Source, workspace: Workspace) -> Self:
        cells = self.summary.cells
        covered = cells.box + np.outer([-0.01, 0.01], np.ptp(cells.box, axis=0))
        refuse_outside("leave the box", covered, problem.scan.embedded, cells.box)
        more = _gather(problem, source, cells, workspace, self.stage)
        return self._solve(problem, dataclasses.replace(self.summary, sums=add_arrays([self.summary.sums, more])))

    def _field(self, weights: np.ndarray) -> SiteFunction:
        return functools.partial(_kernel_sum, profile=self.summary.profile, pivots=self.summary.root, weights=weights)

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        return self._field(self.weights @ mixing)

    def variance(self) -> SiteFunction:
        return functools.partial(self.summary.variance, least=(self.problem.tol * self.problem.scale) ** 2)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        own = self.summary
        left, right = own.features(first), own.features(second)
        return kernel_matrix(own.profile, first, second) - left @ right.T + own.doubt(left).T @ own.doubt(right)

    def variance_of_sum(self, sites: np.ndarray, weights: np.ndarray) -> float:
        own = self.summary
        features = own.posterior.skeleton.whiten(direct_product(own.profile, own.root, sites, weights[:, None])).T
        prior = float(weights @ kernel_sum(self.problem, sites, weights, 1e-10)(sites, np.eye(1))[:, 0])
        return float(np.sum(own.doubt(features) ** 2)) + max(prior - float(np.sum(features**2)), 0.0)

    def draws(self, count: int, seed: int) -> SiteFunction:
        """A prior draw, with its part in the span of the features replaced by a draw of β."""
        (root, upper, _), profile = self.summary.posterior, self.summary.profile
        prior = PriorDraws(profile, self.problem.design.frame.dim, self.problem.scan.lengths, count, seed)
        beta = linalg.solve_triangular(upper, np.random.default_rng(seed).normal(size=(count, len(upper))).T)
        weights = root.weights(beta - root.whiten(prior(root.pivots)))
        return functools.partial(_corrected, prior=prior, correction=self._field(weights))

    def log_determinant(self) -> float:
        return float(self.summary.sums["log_noise"] + 2 * np.log(np.diag(self.summary.posterior.gram)).sum())


def _sizing(problem: Problem, workspace: Workspace, stage: str, caution: float) -> tuple[Hierarchy, np.ndarray, float]:
    """The pivots follow a random sample, so sums that are resumed must bring their own."""
    names = [f"{stage}-pivots-{name}" for name in (*_CELLS, "root")]
    if (residual := workspace.recall(f"{stage}-sizing")) is not None:
        *cells, root = map(workspace.store.get, names)
        return Hierarchy(*cells), root, residual
    outline = make_outline(problem, caution)
    hierarchy, root = choose_pivots(problem, outline)
    if workspace.resumable:
        for name, array in zip(names, (*hierarchy, root), strict=True):
            workspace.store.put(name, array)
        workspace.remember(f"{stage}-sizing", outline.residual)
    return hierarchy, root, outline.residual


def _gather(problem: Problem, source: Source, cells: Hierarchy, workspace: Workspace, stage: str) -> Arrays:
    gather = functools.partial(_block_sums, design=problem.design, cells=cells)
    sums = accumulate(workspace, stage, source, block_rows(problem), gather, label="features")
    return on_worker("solve", cells.lift, problem.design.kernel.profile, sums)
