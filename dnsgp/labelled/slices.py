"""Independent slices on the same points. Those with the same gaps share one fit."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
from tqdm.auto import tqdm

from dnsgp.errors import InputError
from dnsgp.model.posterior import Posterior
from dnsgp.model.process import GaussianProcess

# The most cells in one task's slices. A larger slice is fitted by many tasks, and not inside one.
TASK_CELLS = 2**21
_HINT_POINTS = 20_000


class Group(NamedTuple):
    """The indices of some slices, and the posterior that has them as its fields."""

    slices: list[int]
    posterior: Posterior


def same_gaps(values: np.ndarray) -> list[list[int]]:
    """The indices of the slices ``(s, n)``, gathered by their gaps. Empty slices are left out."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(values):
        observed = np.isfinite(row)
        if observed.any():
            groups.setdefault(hashlib.sha256(np.packbits(observed).tobytes()).digest(), []).append(index)
    return list(groups.values())


def sample_rows(points: np.ndarray) -> np.ndarray | None:
    """Enough of the finite points to show where they lie; None if there are none."""
    if len(points) > _HINT_POINTS:
        points = points[np.sort(np.random.default_rng(0).choice(len(points), _HINT_POINTS, replace=False))]
    points = points[np.isfinite(points).all(axis=1)]
    return points if len(points) else None


def _own_store(options: Mapping[str, Any], values: Any) -> Mapping[str, Any]:
    """Options whose store is a folder for these values alone, because a store serves one fit."""
    if options.get("store") is None:
        return options
    return {**options, "store": f"{str(options['store']).rstrip('/')}/{dask.base.tokenize(values)[:16]}"}


def fit_groups(gp: GaussianProcess, points: Any, values: Any, options: Mapping[str, Any]) -> Iterator[Group]:
    """Fit slices ``(s, n)`` at points ``(n, d)``, a group at a time, so that only one need be held."""
    if dask.is_dask_collection(values):
        counts = np.isfinite(values).sum(axis=1).compute() if len(values) > 1 else [1]
        groups = [[int(index)] for index in np.flatnonzero(counts)]
    else:
        values = np.where(np.isfinite(points).all(axis=1), values, np.nan)
        groups = same_gaps(values)
    if empty := len(values) - sum(map(len, groups)):
        warnings.warn(f"{empty:,} slice(s) have no observations, and stay missing.", stacklevel=1)
    if len(groups) > 1:
        # One bar for all the fits, in place of a flicker of short ones.
        shown, options = options.get("progress"), {**options, "progress": False}
        groups = tqdm(groups, "slices", unit="fit", leave=False, disable=None if shown is None else not shown)
    for slices in groups:
        fields = values[slices[0]] if len(slices) == 1 else values[slices].T
        yield Group(slices, gp.fit(points, fields, **_own_store(options, fields)))


def predict_groups(groups: Iterable[Group], n_slices: int, targets: Any, wanted: Any = None) -> Any:
    """The mean and std ``(2, s, m)`` at targets ``(m, d)``, lazily for Dask targets.

    ``wanted`` ``(s, m)`` marks the cells that are needed. Others may be NaN.
    """
    if dask.is_dask_collection(targets):
        rows = [dask.array.full((2, len(targets)), np.nan, chunks=(2, targets.chunks[0]))] * n_slices
        for slices, posterior in groups:
            at = targets if wanted is None else np.where(wanted[slices].any(axis=0)[:, None], targets, np.nan)
            both = dask.array.stack(posterior.predict(at, return_std=True))
            for column, index in enumerate(slices):
                rows[index] = both[..., column] if both.ndim == 3 else both
        return dask.array.stack(rows, axis=1)
    result = np.full((2, n_slices, len(targets)), np.nan)
    for slices, posterior in groups:
        cells = slice(None) if wanted is None else np.flatnonzero(wanted[slices].any(axis=0))
        if len(at := targets[cells]):
            for statistic, values in zip(result, posterior.predict(at, return_std=True), strict=True):
                for index, field in zip(slices, values.reshape(len(at), -1).T, strict=True):
                    statistic[index, cells] = field
    return result


def _fit_and_predict(
    values: np.ndarray,
    points: np.ndarray,
    targets: np.ndarray,
    wanted: np.ndarray | None,
    gp: GaussianProcess,
    options: Mapping[str, Any],
) -> np.ndarray:
    hint = sample_rows(targets if wanted is None else targets[wanted.any(axis=0)])
    groups = fit_groups(gp, points, values, {**options, "targets": hint, "progress": False})
    return predict_groups(groups, len(values), targets, wanted)


def predict_in_tasks(
    gp: GaussianProcess, points: Any, values: Any, options: Mapping[str, Any], targets: Any, wanted: Any
) -> Any:
    """As `fit_groups` and then `predict_groups`, but wholly lazy: a task for each chunk of slices."""
    most = max(8 * TASK_CELLS // max(len(points), len(targets)), 1)
    values = dask.array.asarray(values)
    values = values.rechunk((values.chunks[0] if values.chunksize[0] <= most else most, -1))
    mask = (None, None) if wanted is None else (dask.array.asarray(wanted).rechunk((values.chunks[0], -1)), "sm")
    return dask.array.blockwise(
        _fit_and_predict,
        "rsm",
        *(values, "sn"),
        *(dask.array.asarray(points).rechunk(-1), "nd"),
        *(dask.array.asarray(targets).rechunk(-1), "me"),
        *mask,
        gp=gp,
        options=dict(options),
        new_axes={"r": 2},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="fit-slices",
    )


def fullest_slice(values: Any, points: Any, name: str) -> int:
    """The index of the slice ``(s, n)`` with the most observations; of equals, the middle one."""
    located = np.isfinite(points).all(axis=1)
    (counts,) = dask.compute((np.isfinite(values) & located).sum(axis=1))
    if not counts.any():
        raise InputError(f"{name!r} has no observations: every value, or its position, is missing.")
    fullest = np.flatnonzero(counts == counts.max())
    return int(fullest[len(fullest) // 2])
