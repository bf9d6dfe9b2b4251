"""Learning the one model that all the slices of a variable share."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np

from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows
from dnsgp.kernels.geometry import canonical
from dnsgp.labelled.observations import Observations
from dnsgp.learning.learn import learn_shared
from dnsgp.learning.outliers import clean, warn_of
from dnsgp.learning.scales import ScalePrior
from dnsgp.model.process import GaussianProcess
from dnsgp.slices import fitting as slices

# Learning sees as many slices as hold this many observations, within these limits.
_ROWS, _FEWEST_SLICES, _MOST_SLICES = 60_000, 3, 24


def _choose_slices(observed: Observations) -> list[int]:
    """Evenly spread slices that are not constant, and not much emptier than the rest."""
    if not observed.slice_sizes:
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
    observed: Observations, period: float | None, options: Mapping[str, Any], targets: Any, gaps: Any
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
    data = observed.table, observed.values[chosen], None if observed.noise is None else observed.noise[chosen]
    points, values, noise = data if observed.is_large else dask.compute(*data)
    dim = len(observed.layout.variables)
    points, covariates = points[:, :dim], points[:, dim:] if observed.covariates else None
    wanted = [targets] * len(chosen)
    if gaps is not None:
        sampled, is_gap = dask.compute(points[::stride], gaps[chosen, ::stride])
        wanted = [slices.sample_rows(sampled[own]) for own in is_gap]
    sources = [
        (points, slices.as_fields(values[i : i + 1], period), None if noise is None else noise[i], covariates)
        for i in range(len(chosen))
    ]
    gp, prior = learn_shared(list(zip(sources, wanted, strict=True)), geometry=observed.layout.geometry, **options)
    return gp, prior if len(observed.values) > 1 else None


def _drop_in_block(
    values: np.ndarray, points: np.ndarray, noise: np.ndarray | None, geometry: str, period: float | None, seed: int
) -> np.ndarray:
    values, found = values.copy(), []
    for index, row in enumerate(values):
        if len(cells := np.flatnonzero(np.isfinite(row) & np.isfinite(points).all(axis=1))):
            y = slices.as_fields(row[None, cells].astype(float), period).reshape(len(cells), -1)
            own = None if noise is None else noise[index, cells]
            rows = Rows(canonical(points[cells], geometry), y, own, y[:, :0], cells, 0, (None,) * points.shape[1])
            outliers = clean(rows.take(np.random.default_rng(seed).permutation(len(cells))), geometry, seed).outliers
            found.append(outliers._replace(y=row[outliers.number, None]))
            row[outliers.number] = np.nan
    if found:
        warn_of(Rows.join(found), [], "They were dropped, and count as missing.")
    return values


def without_outliers(observed: Observations, period: float | None, seed: int) -> Any:
    """The values, with NaN for the isolated gross outliers of every slice. A large slice is judged by blocks."""
    fixed = {"geometry": observed.layout.geometry, "period": period, "seed": seed}
    if not observed.is_lazy:
        return _drop_in_block(observed.values, observed.points, observed.noise, **fixed)  # type: ignore[arg-type]
    values = observed.values if observed.is_large else observed.values.rechunk({1: -1})
    points = dask.array.asarray(observed.points).rechunk((values.chunks[1], -1))
    noise = (None, None) if observed.noise is None else (observed.noise.rechunk(values.chunks), "sn")
    meta = np.empty((0, 0), values.dtype)
    return dask.array.blockwise(
        _drop_in_block, "sn", values, "sn", points, "nd", *noise, concatenate=True, meta=meta, **fixed
    )
