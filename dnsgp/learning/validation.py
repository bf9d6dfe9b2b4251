"""Cross-validation by spatial blocks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.engine.graph import lazy_array, task
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import as_days
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.learning.sample import hashed, scatter
from dnsgp.learning.scores import INTERVAL, crps, transformed_crps
from dnsgp.model.posing import open_source
from dnsgp.model.process import GaussianProcess
from dnsgp.spatial.sites import bounds

# Larger data is fitted whole, but scored on a random sample of about this size.
SCORED_ROWS = 200_000
_DEFAULT_BLOCKS = 100
_MOST_PER_AXIS = 2**15


@dataclass(frozen=True)
class Validation:
    """Scores of held-out observations, noise included.

    Attributes
    ----------
    rmse, mae, crps : float
        The root-mean-square error, mean absolute error and continuous ranked probability score, in the
        units of ``y``.
    coverage : float
        The share of observations inside their 95% interval.
    n_points, n_blocks : int
        How many points were scored, and how many blocks hold them.
    """

    rmse: float
    mae: float
    crps: float
    coverage: float
    n_points: int
    n_blocks: int


def _block_sides(block_size: Any, extent: np.ndarray, points: int, frame: Frame) -> np.ndarray:
    """The side of a block along each axis of the frame."""
    sphere = frame.geometry == "sphere"
    # On the sphere, one size serves every axis but a third coordinate.
    group = np.append(np.zeros(frame.dim - 1, int), frame.has_third_axis) if sphere else np.arange(frame.dim)
    if block_size is None:
        spans = np.array([extent[group == own].max() for own in group])
        axes = 2 + frame.has_third_axis if sphere else max(int(np.count_nonzero(spans)), 1)
        per_axis = max(2, round(min(_DEFAULT_BLOCKS, points / 2) ** (1 / axes)))
        return np.where(spans > 0, spans, 1.0) * (1 + 1e-6) / per_axis
    listed = list(block_size) if np.ndim(block_size) else [block_size]
    sizes = np.array([checks.positive_number("block_size", as_days(size)) for size in listed])
    if len(sizes) not in (1, group[-1] + 1):
        rule = "kilometres, and any third coordinate" if sphere else "each axis"
        raise InputError(f"block_size must be one number, or one for {rule}; received {block_size!r}.")
    return np.broadcast_to(sizes, group[-1] + 1)[group]


class _Folds:
    """Deals the blocks that hold the canonical points ``x`` into folds of equally many."""

    def __init__(self, x: np.ndarray, geometry: str, block_size: Any, folds: int, seed: int) -> None:
        self._frame = Frame.of(x, geometry, None)
        self._low, high = bounds(self._frame(x))
        extent = high - self._low
        sides = _block_sides(block_size, extent, len(x), self._frame)
        self._sides = np.maximum(sides, extent / (_MOST_PER_AXIS - 3))
        self.blocks = np.unique(self._block(x))
        if len(self.blocks) < 2:
            raise InputError(
                f"All the points fall in one block, so none can be held out: they span {extent.tolist()}, "
                f"and block_size is {block_size!r}. Give a smaller block_size, or points at more locations."
            )
        self.count = min(folds, len(self.blocks))
        self._fold = np.argsort(hashed(self.blocks, seed)) % self.count

    def _block(self, x: np.ndarray) -> np.ndarray:
        # The offset keeps gridded points off the edges, where rounding would decide.
        cell = np.floor((self._frame(x) - self._low) / self._sides + 1e-7)
        cell = np.clip(cell + 1, 0, _MOST_PER_AXIS - 1).astype(np.int64)
        return cell @ _MOST_PER_AXIS ** np.arange(cell.shape[1], dtype=np.int64)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The fold of each point; −1 in a block with no scored point, which is never held out."""
        block = self._block(canonical(x, self._frame.geometry))
        place = np.minimum(np.searchsorted(self.blocks, block), len(self.blocks) - 1)
        return np.where(self.blocks[place] == block, self._fold[place], -1)


def _training_table(rows: Rows, *, folds: _Folds, fold: int) -> np.ndarray:
    kept = rows.take(folds(rows.x) != fold)
    return np.column_stack([kept.x, kept.y, kept.covariates, *([] if kept.noise is None else [kept.noise])])


def _training_data(source: Source, scored: Rows, share: float, folds: _Folds, fold: int) -> dict[str, Any]:
    """The arguments of ``fit`` without one fold: lazy, unless the scored rows are all there are."""
    d, dk, dkq = np.cumsum([scored.x.shape[1], scored.y.shape[1], scored.covariates.shape[1]]).tolist()
    width = dkq + (scored.noise is not None)
    table: Any
    if share == 1:
        table = _training_table(scored, folds=folds, fold=fold)
    else:
        parts = [task("hold-out", _training_table, b, folds=folds, fold=fold) for b in source.blocks()]
        table = lazy_array("training", parts, [math.nan] * len(parts), width)
    return {
        "x": table[:, :d],
        "y": table[:, d:dk],
        "covariates": table[:, dk:dkq] if dkq > dk else None,
        "noise_std": table[:, dkq] if width > dkq else None,
    }


def cross_validate(
    gp: GaussianProcess,
    x: Any,
    y: Any,
    *,
    block_size: Any = None,
    folds: int = 5,
    seed: int = 0,
    noise_std: Any = None,
    covariates: Any = None,
    tol: float = 1e-3,
    solver: str = "auto",
    memory_limit: str | int | None = None,
    progress: bool | None = None,
) -> Validation:
    """Score a model on spatial blocks of observations that its fit has not seen.

    The blocks are dealt into folds, and each fold is predicted from the others. The kernel is not
    learned again. Beyond 200,000 rows every fit still uses all the data, but a random sample is scored.

    Parameters
    ----------
    gp : GaussianProcess
    x : array_like of shape (n, d) or (n,)
    y : array_like of shape (n,) or (n, k)
        The k fields are scored together.
    block_size : float, timedelta or sequence, optional
        The side of a block, or one per axis, in the units of ``x``; kilometres on the sphere. Choose the
        size of the gaps that you will fill. By default, about 100 blocks cover the data's bounding box.
    folds : int
        How many fits to make.
    seed : int
        Fixes which blocks share a fold.
    noise_std, covariates, tol, solver, memory_limit, progress
        As for `GaussianProcess.fit`.

    Returns
    -------
    Validation
        With ``rmse``, ``mae``, ``crps`` and ``coverage``.

    Examples
    --------
    >>> import numpy as np, dnsgp
    >>> x = np.linspace(0, 6, 300)
    >>> y = np.sin(x) + np.random.default_rng(0).normal(0, 0.1, 300)
    >>> gp = dnsgp.GaussianProcess(dnsgp.Matern(2.5, length_scale=2.0), noise_std=0.1)
    >>> round(cross_validate(gp, x, y, block_size=0.1).rmse, 1)
    0.1
    """
    if not isinstance(gp, GaussianProcess):
        raise InputError(f"gp must be a GaussianProcess, such as dnsgp.learn returns; received a {type(gp).__name__}.")
    seed = checks.whole_number("seed", seed, minimum=0)
    count = checks.whole_number("folds", folds, minimum=2)
    source, noise = open_source(gp, x, y, noise_std, covariates)
    # The source has transformed the values, and given each its noise.
    model = GaussianProcess(gp.kernel, noise, trend=gp.trend, geometry=gp.geometry)
    scored, share = scatter(source, SCORED_ROWS, SCORED_ROWS, gp.geometry, seed)
    if len(scored.x) < 2:
        raise InputError(f"Cross-validation needs at least two complete rows; received {len(scored.x)}.")
    dealt = _Folds(scored.x, gp.geometry, block_size, count, seed)

    errors, std = np.empty(scored.y.shape), np.empty(scored.y.shape)
    membership = dealt(scored.x)
    for fold in range(dealt.count):
        inside = membership == fold
        held = scored.take(inside)
        data = _training_data(source, scored, share, dealt, fold)
        posterior = model.fit(
            **data, targets=held.x, tol=tol, solver=solver, memory_limit=memory_limit, progress=progress
        )
        extra = held.covariates if held.covariates.size else None
        mean, field_std = posterior.predict(held.x, return_std=True, covariates=extra)
        errors[inside] = held.y - mean
        std[inside] = np.hypot(field_std, noise if held.noise is None else held.noise[:, None])
    misses, scores = errors, crps(errors, std)
    if gp.transform:
        misses = (
            transforms.inverse(scored.y, gp.transform) - transforms.moments(scored.y - errors, std, gp.transform)[0]
        )
        scores = transformed_crps(scored.y, scored.y - errors, std, gp.transform)
    # Zeros lie inside an interval that reaches below zero.
    at_zero = (gp.transform == "sqrt") & (scored.y == 0) & (errors > 0)
    return Validation(
        rmse=float(np.sqrt(np.mean(misses**2))),
        mae=float(np.mean(np.abs(misses))),
        crps=float(np.mean(scores)),
        coverage=float(np.mean((np.abs(errors) <= INTERVAL * std) | at_zero)),
        n_points=len(errors),
        n_blocks=len(dealt.blocks),
    )
