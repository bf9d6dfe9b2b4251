"""Fitting all the slices and predicting from them: here, or as a task for each chunk of slices."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask.array
import numpy as np
from tqdm.auto import tqdm

from dnsgp.cf.naming import listing
from dnsgp.engine.runtime import cluster_slots, one_of_many
from dnsgp.errors import InputError, warn
from dnsgp.labelled import slices
from dnsgp.labelled.cells import sample_rows
from dnsgp.labelled.fitting import Fitting, Group, present
from dnsgp.labelled.slices import Slices, by_slice


def same_gaps(usable: np.ndarray, data: Slices) -> list[list[int]]:
    """The indices of the slices, gathered by their gaps, noise and layers. Empty slices are left out."""
    groups: dict[bytes, list[int]] = {}
    for index in np.flatnonzero(usable.any(axis=1)).tolist():
        own = [
            array[index, usable[index]]
            for array in (data.noise, data.layers if data.varies else None)
            if array is not None
        ]
        pattern = b"".join(array.tobytes() for array in [np.packbits(usable[index]), *own])
        groups.setdefault(hashlib.sha256(pattern).digest(), []).append(index)
    return list(groups.values())


def _hint(fitting: Fitting, targets: Any, wanted: Any, indices: list[int]) -> Any:
    """The targets of some slices, which set their frame and weigh on the choice of solver."""
    if targets is None:
        return None
    if fitting.options.get("store") is not None and not dask.is_dask_collection(targets):
        # A store knows its job by this sample, so it must stay the same.
        return sample_rows(targets if wanted is None else targets[wanted.any(axis=0)])
    if dask.is_dask_collection(targets) or wanted is None:
        return targets if targets.shape[1] == 3 or not dask.is_dask_collection(targets) else None
    own = targets[wanted[indices].any(axis=0)]
    return own[np.isfinite(own).all(axis=1)]


def check_layers(fitting: Fitting, data: Slices) -> None:
    """Count the observations that are lost because a layer has no value there."""
    placed = np.isfinite(data.values) & np.isfinite(data.points).all(axis=1)
    needed = [index for index, role in enumerate(fitting.roles) if role != "group"]
    total, *lost = dask.compute(placed.sum(), *((placed & np.isnan(data.layers[..., i])).sum() for i in needed))
    for index, count in zip(needed, lost, strict=True):
        role = fitting.roles[index]
        what = f"{'covariate' if role in ('number', 'class') else role} {fitting.names[index]!r}"
        if count == total > 0:
            raise InputError(f"The {what} has no value at any observation. Check its region, units and CRS.")
        if count:
            warn(f"{count:,} observation(s) have no value of the {what}, and are left out.")


def jobs(fitting: Fitting, data: Slices) -> list[tuple[list[int], float | None]]:
    """The slices and the region of each fit."""
    usable = fitting.is_usable(data)
    if dask.is_dask_collection(data.values):
        counts = usable.sum(axis=1).compute() if len(data.values) > 1 else [1]
        groups = [[int(index)] for index in np.flatnonzero(counts)]
    else:
        groups = same_gaps(usable, data)
    if empty := len(data.values) - sum(map(len, groups)):
        warn(f"{empty:,} slice(s) have no observations, and stay missing.")
    if "region" not in fitting.roles:
        return [(own, None) for own in groups]
    found = [(own, present(fitting.layer("region", data.of_slice(own[0])), usable[own[0]])) for own in groups]
    names = fitting.classes[fitting.roles.index("region")]
    if lacking := [str(name) for number, name in enumerate(names) if any(number not in seen for _, seen in found)]:
        when = " in some slices" * (len(data.values) > 1)
        warn(
            f"The region(s) {listing(lacking)} have no observations{when}. Regions share no data, so their cells stay "
            "missing."
        )
    return [(own, region) for own, regions in found for region in regions]


def fit_groups(fitting: Fitting, data: Slices, targets: Any = None, wanted: Any = None) -> Iterator[Group]:
    """Fit the slices, a group at a time, so that only one need be held. The rest is as for `predict_groups`."""
    pending: Any = jobs(fitting, data)
    if len(pending) > 1:
        # One bar for all the fits, in place of a flicker of short ones.
        shown, fitting = fitting.options.get("progress"), fitting.using(progress=False)
        pending = tqdm(pending, "slices", unit="fit", leave=False, disable=None if shown is None else not shown)
    for indices, region in pending:
        yield fitting.using(targets=_hint(fitting, targets, wanted, indices)).fit(data, indices, region)


def gather_groups(
    fitting: Fitting, groups: Iterable[Group], shape: tuple[int, int], targets: Slices, evaluate: Callable[..., Any]
) -> Any:
    """Values ``(j, s, m)`` for a ``shape`` (j, s), lazily for Dask targets.

    ``evaluate(group, index)`` gives those ``(j, len(group.slices), m)`` of a group, with the layers of slice ``index``.
    """
    points, size = targets.points, (shape[0], len(targets.points))
    is_lazy = dask.is_dask_collection(points)
    rows = [dask.array.full(size, np.nan, chunks=(-1, points.chunks[0])) if is_lazy else np.full(size, np.nan)] * shape[
        1
    ]
    for group in groups:
        shared = None if targets.varies else evaluate(group, group.slices[0])
        for column, index in enumerate(group.slices):
            own, served = (
                (evaluate(group, index) if shared is None else shared)[:, column],
                fitting.served(group, targets),
            )
            rows[index] = own if served is True else np.where(served, own, rows[index])
    return np.stack(rows, axis=1)


def predict_groups(
    fitting: Fitting, groups: Iterable[Group], n_slices: int, targets: Slices, wanted: Any, include_noise: bool
) -> Any:
    """The mean and std ``(2, s, m)`` at the targets.

    ``wanted`` ``(s, m)``, if given, marks the gaps to fill. Other cells get the slice's scale in place of a std.
    """

    def evaluate(group: Group, index: int) -> Any:
        needed = wanted is None or wanted[group.slices].any(axis=0)
        mean, std = fitting.predict(group, targets, index, needed, include_noise)
        std = (
            std.T
            if wanted is None
            else np.where(wanted[group.slices], std.T, group.posterior.scales[: len(group.slices), None])
        )
        return np.stack([mean.T, std])

    estimate = gather_groups(fitting, groups, (2, n_slices), targets, evaluate)
    if wanted is None or "region" not in fitting.roles:
        return estimate
    return np.stack([estimate[0], np.where(wanted | np.isfinite(estimate[1]), estimate[1], 1.0)])


def _fit_and_predict(
    values: np.ndarray, noise: Any, points: np.ndarray, layers: Any, targets: np.ndarray, at_targets: Any, wanted: Any,
    fitting: Fitting, include_noise: bool, tasks: int,
) -> np.ndarray:  # fmt: skip
    with one_of_many(tasks):
        data = Slices(points, layers, values, noise)
        if layers is not None:
            check_layers(fitting, data)
        groups = fit_groups(fitting.using(progress=False), data, targets, wanted)
        return predict_groups(fitting, groups, len(values), Slices(targets, at_targets), wanted, include_noise)


def predict_in_tasks(fitting: Fitting, data: Slices, targets: Slices, wanted: Any, include_noise: bool) -> Any:
    """As `fit_groups` and then `predict_groups`, but wholly lazy: a task for each chunk of slices."""
    most = max(8 * slices.TASK_CELLS // max(len(data.points), len(targets.points)), 1)
    if slots := cluster_slots():
        # Slices differ in cost, so each slot gets a few chunks.
        most = min(most, math.ceil(len(data.values) / (4 * slots)))
    values = dask.array.asarray(data.values)
    values = values.rechunk((values.chunks[0] if values.chunksize[0] <= most else most, -1))
    chunks = values.chunks[0], -1
    return dask.array.blockwise(
        _fit_and_predict,
        "rsm",
        *(values, "sn"),
        *by_slice(data.noise, chunks, "sn"),
        *(dask.array.asarray(data.points).rechunk(-1), "nd"),
        *by_slice(data.layers, chunks, "snk"),
        *(dask.array.asarray(targets.points).rechunk(-1), "me"),
        *by_slice(targets.layers, chunks, "sml"),
        *by_slice(wanted, chunks, "sm"),
        fitting=fitting,
        include_noise=include_noise,
        tasks=values.numblocks[0],
        new_axes={"r": 2},
        concatenate=True,
        meta=np.empty((0, 0, 0)),
        token="fit-slices",
    )
