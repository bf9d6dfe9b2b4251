"""What the dense and the iterative solver share: a weight for each point, kept in tiles."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from dnsgp.engine.graph import Node, constant, task
from dnsgp.engine.store import MemoryStore, Store, unique
from dnsgp.engine.workspace import Workspace, is_shared, shared_temporary
from dnsgp.errors import InputError
from dnsgp.inputs.scan import mix
from dnsgp.inputs.source import Rows, Source
from dnsgp.inputs.tiles import Tiles, local_tiles
from dnsgp.kernels.coordinates import Calendars
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.product.predictor import DualPredictor
from dnsgp.solvers.prior import PriorDraws
from dnsgp.solvers.problem import Problem, SiteFunction, detrending
from dnsgp.solvers.protocol import OneKernel, Saved
from dnsgp.spatial.neighbour_count import measure_neighbour_count
from dnsgp.spatial.sites import POSITION

WEIGHTS = "weights"
# The share of tol for evaluating the mean, where the amplitude is greatest.
MEAN_SHARE = 0.2
_COLUMNS_AT_ONCE = 32
_TILE = ("sites", "noise", "columns", "index", "rows", "weights")
# Tiles beyond this many bytes go to a temporary store on load, not into memory.
_TILES_IN_MEMORY = 2e8


def check_noise_free(tiles: Tiles, tile: int, coordinates: int) -> None:
    """Refuse noise-free points that make the matrix singular. Equal points always share a tile."""
    exact = np.flatnonzero(tiles.get("noise", tile)[:, 0] == 0)
    sites = tiles.get("sites", tile)[exact]
    _, group, counts = np.unique(sites[:, POSITION], axis=0, return_inverse=True, return_counts=True)
    if len(repeated := np.flatnonzero(counts > 1)):
        same = exact[group.ravel() == repeated[0]]
        numbers = sorted(tiles.get("index", tile)[same, 0].astype(int).tolist())[:10]
        raise InputError(
            f"Rows {numbers} are duplicates of the location {tiles.get('rows', tile)[same[0], :coordinates].tolist()}, "
            f"one of at least {len(repeated)} that repeat with zero noise. Give a positive noise_std, or average them."
        )
    if np.any(sites[:, -1] == 0):
        raise InputError("The amplitude and noise_std are both zero at some points. Make one of them positive.")


def _put_covariances(tiles: Tiles, tile: int, name: str, profile: Profile, sites: np.ndarray, unit: float) -> None:
    tiles.put(name, tile, kernel_matrix(profile, tiles.get("sites", tile), sites) / unit)


def _put_sum(tiles: Tiles, tile: int, name: str, total: DualPredictor, unit: float) -> None:
    tiles.put(name, tile, total(tiles.get("sites", tile), np.full((1, 1), 1 / unit)))


def kernel_sum(problem: Problem, sites: np.ndarray, weights: np.ndarray, precision: float) -> DualPredictor:
    """x ↦ k(x, sites) @ weights, within about ``precision`` of the squared amplitude for weights that sum to 1."""
    tiles = local_tiles({"sites": sites, WEIGHTS: weights[:, None]}, problem.design.frame, problem.resources)
    some = np.random.default_rng(0).permutation(len(sites))[:4000]
    count = measure_neighbour_count(sites[some, POSITION], len(sites))
    return DualPredictor(tiles, problem.design.kernel.profile, count, WEIGHTS, 1, max(precision, 1e-12))


def _put_observations(
    tiles: Tiles, tile: int, name: str, prior: PriorDraws, seed: int, count: int, unit: float
) -> None:
    """Some of ``count`` prior draws, with noise."""
    values = prior(tiles.get("sites", tile))
    columns = slice(prior.first, prior.first + values.shape[1])
    noise = row_noise(tiles.get("index", tile)[:, 0], seed, count, columns)
    tiles.put(name, tile, np.ascontiguousarray(values + np.sqrt(tiles.get("noise", tile)) * noise) / unit)


def row_noise(numbers: np.ndarray, seed: int, count: int, columns: slice = slice(None)) -> np.ndarray:
    """Some ``columns`` of standard normal values ``(n, count)`` that follow the rows' ``numbers``, in any tiling."""
    keys = np.random.default_rng(seed).integers(2**63, size=(2, 1, count), dtype=np.uint64)[..., columns]
    radius, angle = (mix(mix(numbers[:, None].astype(np.uint64)) + keys) + 1.0) / 2.0**64
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def _stored_rows(tiles: Tiles, tile: int, calendars: Calendars, fields: int, dropped: int) -> Rows:
    x, y, covariates = np.split(tiles.get("rows", tile), np.cumsum([len(calendars), fields]), axis=1)
    noise, index = np.sqrt(tiles.get("noise", tile)[:, 0]), tiles.get("index", tile)[:, 0].astype(np.int64)
    return Rows(x, y, noise, covariates, index, 0 if tile else dropped, calendars)


def _copy(tiles: Tiles, tile: int, names: tuple[str, ...], to: Store) -> None:
    for name in names:
        to.put(f"{name}.{tile}", tiles.get(name, tile))


def _conditioned(sites: np.ndarray, parts: list[tuple[PriorDraws, DualPredictor]], unit: float) -> np.ndarray:
    return np.hstack([prior(sites) - fitted(sites, unit * np.eye(fitted.columns)) for prior, fitted in parts])


def refined_variances(
    solution: Any, sites: np.ndarray, weights: np.ndarray, part: np.ndarray, amplitude: float
) -> np.ndarray:
    """`Solution.variances_of_sums`, from each site's covariance with the total of all the parts.

    A variance is a small difference between the prior's and what the data explains, so it may need several tries.
    """
    size, error = np.bincount(part, np.abs(weights)).max(), min(solution.problem.tol, 1e-4) / 100 * amplitude**2
    for _ in range(3):
        covariance = solution.covariance_with_sum(sites, weights[:, None] / size, error)(sites)[:, 0]
        variances = np.bincount(part, weights * covariance) / size
        if np.median(variances) > 100 * error or error < 1e-9 * amplitude**2:
            break
        error = max(float(np.median(variances)) / 200, error / 100)
    return variances * size**2


def _unexplained(sites: np.ndarray, total: DualPredictor, fitted: DualPredictor, unit: float) -> np.ndarray:
    return total(sites, np.eye(1)) - fitted(sites, np.full((1, 1), unit))


class DualSolution(OneKernel):
    """The posterior as k(x, X) α. A subclass says how (K + D) α = b is solved.

    Where the points stand in for others, ``residual`` is what those add to the Gram matrix of the columns.
    """

    name: ClassVar[str]
    record_key: ClassVar[str] = "solution"
    stage: ClassVar[str] = "solve"
    handicap: ClassVar[float] = 1.0
    # Whether the tiles must be in one process's memory.
    is_resident: ClassVar[bool] = False

    def __init__(self, problem: Problem, tiles: Tiles, residual: np.ndarray | None = None) -> None:
        self.problem, self.tiles = problem, tiles
        self.profile = problem.design.kernel.profile
        self.gram, self.squares = np.zeros((2, problem.design.width, problem.design.width))
        self.residual = np.zeros_like(self.gram) if residual is None else residual
        self.iterations, self.error = 0, 0.0

    @property
    def local(self) -> bool:
        return self.tiles.workspace.store.in_memory

    def write(self, store: Store, names: tuple[str, ...] = _TILE) -> tuple[dict[str, Any], dict[str, Any]]:
        if not self.local and is_shared(store):
            self.tiles.map("save", _copy, names=names, to=store)
        else:
            for tile in range(len(self.tiles)):
                _copy(self.tiles, tile, names, store)
        return {}, {"squares": self.squares, "boxes": self.tiles.boxes, "sizes": np.array(self.tiles.sizes)}

    @classmethod
    def read(cls, problem: Problem, saved: Saved, names: tuple[str, ...] = _TILE, resident: bool = False) -> Self:
        small = 8.0 * problem.scan.count * (10 + 3 * problem.design.width) < _TILES_IN_MEMORY and not saved.scratch
        resident = resident or small or saved.store.in_memory or cls.is_resident
        workspace = Workspace(MemoryStore() if resident else shared_temporary(saved.scratch), problem.resources)
        self = cls(
            problem, Tiles(workspace, problem.design.frame, tuple(saved.state["sizes"].tolist()), saved.state["boxes"])
        )
        with workspace.discarded_on_error():
            for tile, name in itertools.product(range(len(self.tiles)), names):
                self.tiles.put(name, tile, saved.store.get(f"{name}.{tile}"))
        self.squares, (self.gram, self.iterations, self.error) = saved.state["squares"], saved.outcome
        return self

    def rows(self) -> list[Node]:
        """The data again, a tile at a time."""
        scan, node = self.problem.scan, constant(self.tiles)
        fixed = {"calendars": scan.calendars, "fields": self.problem.design.fields, "dropped": scan.dropped}
        return [task("read", _stored_rows, node, tile, **fixed) for tile in range(len(self.tiles))]

    def updated(self, problem: Problem, source: Source) -> Self:
        raise NotImplementedError("It keeps its rows, and so is fitted anew.")

    def weights_of(self, data: Rows) -> np.ndarray:
        """The weights in the order of ``data``, whose positions the tiles hold as ``"row"``."""
        weights = np.empty(data.y.shape)
        for tile in range(len(self.tiles)):
            weights[self.tiles.get("row", tile)] = self.tiles.get(WEIGHTS, tile)
        return weights

    def fit_weights(self) -> None:
        """Solve for the tiles' columns, and set `gram`, `squares`, `iterations` and `error`."""
        raise NotImplementedError

    def variance(self) -> SiteFunction:
        raise NotImplementedError

    def log_determinant(self) -> float:
        raise NotImplementedError

    def _solve(self, rhs: str, output: str, columns: int, tol: float, is_field: bool) -> DualPredictor:
        """Solve for the tiles' array ``rhs`` into ``output``, so that its mean is good to ``tol``.

        If it ``is_field``, like the data, that is a root mean square. Otherwise it holds at every point.
        """
        raise NotImplementedError

    def _predictor(self, name: str, squares: np.ndarray, fields: int, tol: float) -> DualPredictor:
        """The mean for weights ``name``, whose inner products, weighted by a², are ``squares``."""
        mixing = detrending(self.gram, fields) if name == WEIGHTS else np.eye(fields)
        size = np.sqrt(np.abs(np.diag(squares)) / self.tiles.count) @ np.abs(mixing)
        budget = min(MEAN_SHARE * tol / max(size.max() * self.problem.amplitude, 1e-300), 1e-3)
        return DualPredictor(
            self.tiles, self.profile, self.problem.neighbour_count, name, len(squares), max(budget, 1e-13)
        )

    @functools.cached_property
    def _mean(self) -> DualPredictor:
        return self._predictor(WEIGHTS, self.squares, self.problem.design.fields, self.problem.tol)

    def mean(self, mixing: np.ndarray) -> SiteFunction:
        return functools.partial(self._mean, mixing=mixing)

    def _condition_on(
        self, put: Callable[..., None], columns: int, tol: float, is_field: bool = False, **fixed: object
    ) -> DualPredictor:
        rhs = unique("rhs")
        try:
            self.tiles.map("right-hand-side", put, name=rhs, **fixed)
            predictor = self._solve(rhs, unique("solution"), columns, tol, is_field)
        finally:
            self.tiles.workspace.delete(rhs)
        predictor.remove_with_owner()
        return predictor

    def _batch(self) -> int:
        """How many right-hand sides to solve together; a solve holds about a dozen copies of each."""
        held = self.tiles.count if self.local else max(self.tiles.sizes)
        room = self.tiles.workspace.resources.task_bytes / (100 * held)
        return int(np.clip(room, 1, _COLUMNS_AT_ONCE))

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        if len(second) > len(first):
            return self.covariance(second, first).T
        amplitude, matrix = (
            self.problem.scan.amplitude or 1.0,
            kernel_matrix(self.profile, first, second),
        )
        unit = amplitude * min(amplitude, self.problem.scale)
        for start in range(0, len(second), self._batch()):
            sites = second[start : start + self._batch()]
            fitted = self._condition_on(
                _put_covariances,
                len(sites),
                self.problem.tol / 2,
                profile=self.profile,
                sites=sites,
                unit=unit,
            )
            matrix[:, start : start + len(sites)] -= fitted(first, unit * np.eye(len(sites)))
        return matrix

    def covariance_with_sum(self, sites: np.ndarray, weights: np.ndarray, error: float) -> SiteFunction:
        """x ↦ cov(f(x), Σ weights · f(sites)), to that ``error``, for ``weights`` ``(m, 1)`` whose sizes sum to 1."""
        unit = self.problem.scan.amplitude**2 or 1.0
        total = kernel_sum(self.problem, sites, weights[:, 0], error / unit / 100)
        fitted = self._condition_on(_put_sum, 1, error / unit, total=total, unit=unit)
        return functools.partial(_unexplained, total=total, fitted=fitted, unit=unit)

    def variances_of_sums(self, sites: np.ndarray, weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        return refined_variances(self, sites, weights, part, self.problem.scan.amplitude or 1.0)

    def draws(self, count: int, seed: int) -> SiteFunction:
        """Matheron's rule: a prior draw, less the posterior mean given that draw observed with noise."""
        unit, parts = self.problem.scan.amplitude or 1.0, []
        for start in range(0, count, _COLUMNS_AT_ONCE):
            seeded = min(_COLUMNS_AT_ONCE, count - start)
            field_seed, noise_seed = np.random.SeedSequence([seed, start]).generate_state(2).tolist()
            for own in np.array_split(np.arange(seeded), math.ceil(seeded / self._batch())):
                prior = PriorDraws(
                    self.profile, self.tiles.dim, self.problem.scan.lengths, len(own), field_seed, own[0]
                )
                fixed = {"prior": prior, "seed": noise_seed, "count": seeded, "unit": unit}
                parts.append((prior, self._condition_on(_put_observations, len(own), self.problem.tol, True, **fixed)))
        return functools.partial(_conditioned, parts=parts, unit=unit)
