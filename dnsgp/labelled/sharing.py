"""Learning the one model that all the slices of a variable share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import dask
import numpy as np

from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows
from dnsgp.kernels import transforms
from dnsgp.kernels.geometry import canonical
from dnsgp.labelled import slices
from dnsgp.labelled.cells import sample_rows
from dnsgp.labelled.fitting import Fitting, as_fields
from dnsgp.labelled.observations import Observations
from dnsgp.labelled.slices import Slices, by_slice
from dnsgp.learning.learn import learn_shared
from dnsgp.learning.outliers import clean, warn_of
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.process import GaussianProcess

# Learning sees as many slices as hold this many observations, within these limits.
_ROWS, _FEWEST_SLICES, _MOST_SLICES = 60_000, 3, 24


def _choose_slices(observed: Observations) -> list[int]:
    """Evenly spread slices that are not constant, and not much emptier than the rest."""
    if not observed.labels.slice_sizes:
        return [0]
    values, counts = observed.values, observed.counts
    highest, lowest = (np.where(np.isfinite(values), sign * values, -np.inf).max(axis=1) for sign in (1, -1))
    (varies,) = dask.compute(highest + lowest > 0)
    usable = np.flatnonzero(varies & (counts > 0))
    if not len(usable):
        return [int(counts.argmax())]
    usable = usable[counts[usable] >= np.median(counts[usable]) / 4]
    count = min(int(np.clip(_ROWS / counts[usable].mean(), _FEWEST_SLICES, _MOST_SLICES)), len(usable))
    return usable[((np.arange(count) + 0.5) * len(usable) / count).astype(int)].tolist()


def learn_model(
    fitting: Fitting, observed: Observations, options: Mapping[str, Any], targets: Any, gaps: Any
) -> tuple[GaussianProcess, ScalePrior | None]:
    """The model, validated for ``targets`` or for filling ``gaps``, and the prior of its slices' scales."""
    if not np.ptp(observed.extent, axis=1).any():
        names = observed.layout.variables
        others = [name for name, coord in observed.data.coords.items() if coord.ndim and name not in names]
        place = ", ".join(f"{name} = {value:g}" for name, value in zip(names, observed.extent[:, 0], strict=True))
        raise InputError(
            f"All the observations are at one place ({place}), so no field can be learned from them. "
            f"For a series, name its time with coords (--coords {others[0] if others else 'time'})."
        )
    chosen, stride = _choose_slices(observed), -(-len(observed.points) // slices.TASK_CELLS)
    data = observed.arrays.take(chosen)
    data, wanted, sources = data if observed.is_large else data.computed(), [targets] * len(chosen), []
    if gaps is not None:
        sampled, is_gap = dask.compute(data.points[::stride], gaps[chosen, ::stride])
        wanted = [sample_rows(sampled[own]) for own in is_gap]
    for index, own in enumerate(wanted):
        for region in _largest_regions(fitting, data.take([index]), max(_MOST_SLICES // len(chosen), 4)):
            sources.append((fitting.arguments(data, [index], region, options.get("trend", "constant"))[0], own))
    shared: dict[str, Any] = {"geometry": observed.layout.geometry, "calendars": fitting.calendars} | {
        name: fitting.options.get(name) for name in ("progress", "memory_limit")
    }
    gp, prior = learn_shared(sources, **shared, **options)
    return gp, prior if len(observed.values) > 1 else None


def _largest_regions(fitting: Fitting, data: Slices, most: int) -> list[Any]:
    if "region" not in fitting.roles:
        return [None]
    regions = np.where(fitting.is_usable(data)[0], fitting.layer("region", data.of_slice(0)) + 1, 0).astype(int)
    counts = np.asarray(np.bincount(regions))[1:]
    return [float(region) for region in np.argsort(-counts, kind="stable")[:most] if counts[region]] or [0.0]


def _drop_in_block(
    values: np.ndarray,
    points: np.ndarray,
    noise: Any,
    layers: Any,
    fitting: Fitting,
    geometry: str,
    transform: str | None,
    seed: int,
    outcome: str,
) -> np.ndarray:
    values = values.copy()
    data = Slices(points, layers, values, noise)
    found = []
    for index, (row, usable) in enumerate(zip(values, fitting.is_usable(data), strict=True)):
        if len(cells := np.flatnonzero(usable)):
            y = as_fields(row[None, cells].astype(float), fitting.period).reshape(len(cells), -1)
            y = transforms.forward(y, transform)
            # What a covariate, the background or a region explains is no outlier.
            roles = [{"region": "class", "background": "number"}.get(role, role) for role in fitting.roles]
            at, every = data.of_slice(index)[cells], dataclasses.replace(fitting, roles=roles)
            covariates = every.trend_at(at, every.regressors(at, usable[cells], "constant", True))["covariates"]
            own = None if noise is None else noise[index, cells]
            rows = Rows(
                canonical(points[cells], geometry),
                y,
                own,
                y[:, :0] if covariates is None else covariates,
                cells,
                0,
                (None,) * points.shape[1],
            )
            outliers = clean(rows.take(np.random.default_rng(seed).permutation(len(cells))), geometry, seed).outliers
            found.append(outliers._replace(y=row[outliers.number, None]))
            row[outliers.number] = np.nan
    if found:
        warn_of(Rows.join(found), [], outcome)
    return values


def without_outliers(fitting: Fitting, observed: Observations, **fixed: Any) -> Any:
    """Return the values with NaN for the isolated gross outliers of every slice. A large slice is judged by blocks.

    The ``fixed`` arguments are the ``transform``, the ``seed``, and the ``outcome`` that a warning states.
    """
    data = observed.arrays
    drop: Callable[..., Any] = functools.partial(
        _drop_in_block, fitting=fitting, geometry=observed.layout.geometry, **fixed
    )
    if not observed.is_lazy:
        return drop(data.values, data.points, data.noise, data.layers)
    values = data.values if observed.is_large else data.values.rechunk({1: -1})
    points = dask.array.asarray(data.points).rechunk((values.chunks[1], -1))
    others = *by_slice(data.noise, values.chunks, "sn"), *by_slice(data.layers, values.chunks, "snk")
    meta = np.empty((0, 0), values.dtype)
    return dask.array.blockwise(drop, "sn", values, "sn", points, "nd", *others, concatenate=True, meta=meta)
