"""Cross-validation, by spatial blocks or by labels."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from dnsgp import checks
from dnsgp.engine.graph import lazy_array, task
from dnsgp.engine.runtime import Resources, on_worker
from dnsgp.errors import InputError
from dnsgp.inputs.frames import refuse_shuffled
from dnsgp.inputs.groups import number_groups
from dnsgp.inputs.source import Rows, Source, open_array
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import as_days
from dnsgp.kernels.geometry import Frame, canonical
from dnsgp.learning.leaving_out import leave_out
from dnsgp.learning.sample import hashed, scatter
from dnsgp.learning.scores import INTERVAL, crps, transformed_crps
from dnsgp.model.opening import admit, open_source
from dnsgp.model.posing import Prior, pose
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess
from dnsgp.spatial.sites import bounds

# Larger data is fitted whole, but scored on a random sample of about this size.
SCORED_ROWS = 200_000
_DEFAULT_BLOCKS = 100
_MOST_PER_AXIS, _MOST_RESIDUALS = 2**15, 10**7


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
        How many points were scored, and how many blocks or labels hold them.
    residuals, std : ndarray or xarray.DataArray
        Each observation less its prediction, and that prediction's standard deviation, in the units of ``y``. They
        have its shape, with NaN for the rows that were not scored. Of plain arrays beyond ten million
        rows, only the scored ones are given.
    """

    rmse: float
    mae: float
    crps: float
    coverage: float
    n_points: int
    n_blocks: int
    residuals: Any = field(default=None, repr=False, compare=False)
    std: Any = field(default=None, repr=False, compare=False)


class HeldOut(NamedTuple):
    """The input's rows ``number``: their values, errors and standard deviations ``(n, k)`` after any transform."""

    number: np.ndarray
    y: np.ndarray
    errors: np.ndarray
    std: np.ndarray
    blocks: int

    def in_data_units(self, transform: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their standard deviations."""
        mean, std, _ = transforms.moments(self.y - self.errors, self.std, transform)
        return transforms.inverse(self.y, transform) - mean, std


def _block_sides(block_size: Any, extent: np.ndarray, points: int, frame: Frame) -> np.ndarray:
    """The side of a block along each axis of the frame."""
    sphere = frame.axes.on_sphere
    # On the sphere, one size serves every axis but a third coordinate.
    group = np.append(np.zeros(frame.dim - 1, int), frame.axes.has_third) if sphere else np.arange(frame.dim)
    if block_size is None:
        spans = np.array([extent[group == own].max() for own in group])
        axes = frame.axes.count if sphere else max(int(np.count_nonzero(spans)), 1)
        per_axis = max(2, round(min(_DEFAULT_BLOCKS, points / 2) ** (1 / axes)))
        return np.where(spans > 0, spans, 1.0) * (1 + 1e-6) / per_axis
    listed = list(block_size) if np.ndim(block_size) else [block_size]
    sizes = np.array([checks.positive_number("block_size", as_days(size)) for size in listed])
    if sphere and len(sizes) == frame.axes.count and sizes[0] == sizes[1]:
        sizes = sizes[1:]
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

    def __call__(self, rows: Rows) -> np.ndarray:
        """The fold of each point; −1 in a block with no scored point, which is never held out."""
        block = self._block(canonical(rows.x, self._frame.geometry))
        place = np.minimum(np.searchsorted(self.blocks, block), len(self.blocks) - 1)
        return np.where(self.blocks[place] == block, self._fold[place], -1)


def _training_table(rows: Rows, *, folds: Callable[[Rows], np.ndarray], fold: int) -> np.ndarray:
    kept = rows.take(folds(rows) != fold)
    return np.column_stack(
        [kept.x, kept.y, kept.covariates, *(own for own in (kept.noise, kept.group) if own is not None)]
    )


def _training_data(
    source: Source, scored: Rows, share: float, folds: Callable[[Rows], np.ndarray], fold: int
) -> dict[str, Any]:
    """The arguments of ``fit`` without one fold: lazy, unless the scored rows are all there are."""
    d, dk, dkq = np.cumsum([scored.x.shape[1], scored.y.shape[1], scored.covariates.shape[1]]).tolist()
    table: Any
    if share == 1:
        table = _training_table(scored, folds=folds, fold=fold)
    else:
        parts = [task("hold-out", _training_table, b, folds=folds, fold=fold) for b in source.blocks()]
        table = lazy_array(
            "training", parts, [math.nan] * len(parts), dkq + (scored.noise is not None) + (scored.group is not None)
        )
    return {
        "x": table[:, :d],
        "y": table[:, d:dk],
        "covariates": table[:, dk:dkq] if dkq > dk else None,
        "noise_std": None if scored.noise is None else table[:, dkq],
        "groups": None if scored.group is None else table[:, -1],
    }


def _by_label(rows: Rows, labels: np.ndarray) -> np.ndarray:
    return labels[rows.number]


def _predicted(posterior: Posterior, held: Rows, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The errors and their standard deviations. A group that the fit has seen is taken to have a known offset."""
    mean, std = posterior.predict(held.x, return_std=True, covariates=held.covariates if held.covariates.size else None)
    variance = std**2 + (noise if held.noise is None else held.noise[:, None]) ** 2
    if held.group is not None:
        offsets = posterior.group_offsets.reindex(held.group).to_numpy()
        mean, variance = mean + np.nan_to_num(offsets), variance + np.isnan(offsets) * posterior.gp.group_std**2
    return held.y - mean, np.sqrt(variance)


def hold_out(
    gp: GaussianProcess,
    x: Any,
    y: Any,
    noise_std: Any,
    covariates: Any,
    *,
    block_size: Any,
    folds: int,
    seed: int,
    by: Any,
    groups: Any,
    background: Any = None,
    seeks_codes: bool = False,
    left_out: np.ndarray | None = None,
    **options: Any,
) -> HeldOut:
    """Predict each fold from the others. The data has passed a gate, and the ``options`` are those of a fit."""
    seed, count = checks.whole_number("seed", seed, minimum=0), checks.whole_number("folds", folds, minimum=2)
    if by is not None and block_size is not None:
        raise InputError("by leaves out labels and block_size leaves out blocks. Give only one of them.")
    cleaning: dict[str, Any] = {"seeks_codes": seeks_codes, "left_out": left_out}
    source, noise = open_source(gp, x, y, noise_std, covariates, groups=groups, background=background, **cleaning)
    # The source has transformed the values, and given each its noise.
    prior, options = Prior.of(gp, noise, source), {"tol": 1e-3} | options
    model = GaussianProcess(gp.kernel, noise, trend=gp.trend, geometry=gp.geometry, group_std=prior.group_std)
    scored, share = scatter(source, SCORED_ROWS, SCORED_ROWS, gp.geometry, seed)
    if len(scored.x) < 2:
        raise InputError(f"Cross-validation needs at least two complete rows; received {len(scored.x)}.")
    errors, std = np.empty((2, *scored.y.shape))
    if by is None:
        blocks = _Folds(scored.x, gp.geometry, block_size, count, seed)
        dealt, count, closed = cast(Any, blocks), len(blocks.blocks), None
    else:
        refuse_shuffled(by, "by")
        labels = number_groups(by)[0]
        if labels.shape != (source.n_rows,) or np.isnan(labels[scored.number]).any():
            raise InputError(f"by must hold a label for each of the {source.n_rows} rows, and none may be missing.")
        dealt, (present, label) = (
            functools.partial(_by_label, labels=labels),
            np.unique(labels[scored.number], return_inverse=True),
        )
        if (count := len(present)) < 2:
            raise InputError("by has only one label among these observations, so nothing is left to predict it from.")
        problem = pose(prior, source, options["tol"], Resources.find(options.get("memory_limit")), None)
        closed = on_worker("validate", leave_out, problem, scored, label) if share == 1 else None
    if closed is not None:
        errors, std[:] = closed[0], closed[1][:, None]
    for fold in np.unique(membership := dealt(scored)) if closed is None else ():
        held = scored.take(inside := membership == fold)
        posterior = model._fit(_training_data(source, scored, share, dealt, fold), targets=held.x, **options)
        errors[inside], std[inside] = _predicted(posterior, held, noise)
    guess = (
        0
        if background is None
        else transforms.forward(np.asarray(background, float)[scored.number, None], gp.transform)
    )
    return HeldOut(scored.number, scored.y + guess, errors, std, count)


def score(parts: Sequence[HeldOut], transform: str | None) -> Validation:
    """Of all the ``parts`` together."""
    y, errors, std = (np.concatenate([getattr(part, name) for part in parts]) for name in ("y", "errors", "std"))
    misses = np.concatenate([part.in_data_units(transform)[0] for part in parts])
    # Zeros lie inside an interval that reaches below zero.
    at_zero = (transform == "sqrt") & (y == 0) & (errors > 0)
    return Validation(
        rmse=float(np.sqrt(np.mean(misses**2))),
        mae=float(np.mean(np.abs(misses))),
        crps=float(np.mean(transformed_crps(y, y - errors, std, transform) if transform else crps(errors, std))),
        coverage=float(np.mean((np.abs(errors) <= INTERVAL * std) | at_zero)),
        n_points=len(errors),
        n_blocks=sum(part.blocks for part in parts),
    )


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
    by: Any = None,
    groups: Any = None,
    background: Any = None,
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
    by : array_like of shape (n,), optional
        Labels, such as stations. Each is left out in turn, in place of blocks. A few thousand rows, or a record of a
        few hundred at each time, take one closed formula in place of a fit for each label.
    noise_std, covariates, groups, background, tol, solver, memory_limit, progress
        As for `GaussianProcess.fit`.

    Returns
    -------
    Validation
        With ``rmse``, ``mae``, ``crps`` and ``coverage``, and the ``residuals`` with their ``std``.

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
    given = {"x": x, "y": y, "noise_std": noise_std, "covariates": covariates}
    gp, data, columns = admit(gp, given | {"groups": groups, "background": background})
    if np.ndim(block_size) and len(block_size) == len(columns.order):
        block_size = [block_size[position] for position in columns.order]
    dealing = {"block_size": block_size, "folds": folds, "seed": seed, "by": by}
    options: dict[str, Any] = {"tol": tol, "solver": solver, "memory_limit": memory_limit, "progress": progress}
    held = hold_out(gp, **data, **dealing, **options)
    shape = np.shape(open_array(y))
    count = open_array(y).copy().compute_chunk_sizes().shape[0] if math.isnan(shape[0]) else shape[0]
    if count > _MOST_RESIDUALS:
        by_row = np.array(held.in_data_units(gp.transform))[:, np.argsort(held.number)]
    else:
        by_row = np.full((2, count, held.y.shape[1]), np.nan)
        by_row[:, held.number] = held.in_data_units(gp.transform)
    residuals, std = by_row.reshape(2, -1, *shape[1:])
    return dataclasses.replace(score([held], gp.transform), residuals=residuals, std=std)
