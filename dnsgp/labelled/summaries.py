"""What a labelled model says about many cells together: their averages, and ensembles."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.labelled import angles, lookup, output
from dnsgp.labelled.cells import Cells
from dnsgp.labelled.fitting import Group
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.running import gather_groups
from dnsgp.labelled.slices import Slices


def _kept_sizes(keep: str | Sequence[str] | None, targets: Cells, labels: Labels) -> dict[Any, int]:
    """The dimensions of the cells that ``keep`` names. Those of the slices are always kept."""
    sizes, coords = targets.layout.sizes, targets.layout.variables
    kept: set[Hashable] = set()
    for name in [] if keep is None else [keep] if isinstance(keep, str) else keep:
        name = naming.find_name(str(name), dict.fromkeys(map(str, [*sizes, *coords, *labels.slice_sizes])), "dimension")
        kept |= set(coords[name].dims) if name in coords else {name}
    return {dim: size for dim, size in sizes.items() if dim in kept}


def _group_averages(
    model: Any, group: Group, at: Slices, weights: np.ndarray, part: np.ndarray, noisy: bool
) -> np.ndarray:
    """The mean, std and total weight ``(3, fields, parts)`` of one group, for ``weights`` ``(1 or s, m)``."""
    fitting, count = model.fitting, part.max() + 1
    rows = [index if len(weights) > 1 else 0 for index in group.slices]
    distinct, which = np.unique(weights[rows], axis=0, return_inverse=True)
    which = np.arange(len(rows)) if at.varies else which.ravel()
    out = np.zeros((3, len(group.posterior.scales), count))
    for number in np.unique(which):
        first = int(np.argmax(which == number))
        own = weights[rows[first]] if at.varies else distinct[number]
        points, trend = fitting.at_targets(group, at, group.slices[first], own != 0)
        chosen = np.tile(which == number, out.shape[1] // len(rows))
        out[:, chosen] = group.posterior._averages(points, own, part, include_noise=noisy, **trend)[:, chosen]
    return out


def average(
    model: Any, targets: Cells, where: object, keep: str | Sequence[str] | None, include_noise: bool
) -> xr.Dataset:
    """See `Model.average`. Regions are independent, so their variances add."""
    labels, layout, gp = model.labels, targets.layout, model.gp
    weights = targets.measures[None]
    if where is not None:
        weights = weights * targets.flattened(targets.mask(where).variable, None)
    if not weights.any():
        raise InputError("An average needs at least one cell, but where selects none. Check its region.")
    kept = _kept_sizes(keep, targets, labels)
    at = lookup.at_targets(targets, model.layers, lazy=False)
    count = math.prod(kept.values())
    part = layout.flatten(
        xr.Variable(list(kept), np.arange(count).reshape(list(kept.values()))).set_dims(layout.sizes)
    )[0]
    # For each field of each slice: the sums of weight × mean, (weight × std)², and weight.
    sums, least = np.zeros((3, 1 + bool(model.fitting.period), labels.n_slices, count)), np.zeros(labels.n_slices)
    for group in model.fitted(at.points[weights.any(axis=0)]):
        mean, std, total = _group_averages(model, group, at, weights, part, include_noise)
        own = np.nan_to_num([total * mean, (total * std) ** 2, total])
        sums[:, :, group.slices] += own.reshape(3, -1, len(group.slices), count)
        least[group.slices] = np.minimum(least[group.slices], group.least_angles or 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, std = ((values / sums[2]).reshape(-1, count).T for values in (sums[0], np.sqrt(sums[1])))
    if model.fitting.period:
        mean, std = angles.direction(mean, std, model.fitting.period, least)
    sizes = {**labels.slice_sizes, **kept}
    both = (xr.Variable(list(sizes), values.T.reshape(tuple(sizes.values()))) for values in (mean, std))
    attrs = labels.attrs | {"cell_methods": f"{labels.attrs.get('cell_methods', '')} area: mean".strip()}
    coords = dict(labels.slice_coords.variables)
    for name, coord in targets.result_coords().items():
        # A single time or depth of the cells stays, to say what was averaged.
        if set(coord.dims) <= set(kept) and (coord.ndim or name in layout.variables):
            coords[name] = coord
    return output.make_result(labels.name, attrs, next(both), next(both), coords, gp, False)


def sample(model: Any, targets: Cells, count: int, seed: int | None, lazy: bool) -> xr.DataArray:
    """See `Model.sample`."""
    labels, fitting, at = model.labels, model.fitting, lookup.at_targets(targets, model.layers, lazy)
    first = checks.generator(seed).integers(2**62)

    def draw(group: Group, index: int) -> Any:
        points, trend = fitting.at_targets(group, at, index)
        own = np.random.default_rng([int(first), int(group.slices[0]), int(group.region or 0)])
        values = group.posterior.sample(points, count, seed=own, **trend)
        values = values[:, None] if values.ndim == 2 else values
        if fitting.period is not None:
            each = [values[:, :, member] for member in range(count)]
            values = np.stack([fitting.as_values(group, (one, one))[0] for one in each], axis=2)
        return values.transpose(2, 1, 0)

    members = gather_groups(fitting, model.fitted(at.points), (count, labels.n_slices), at, draw)
    sizes = {"sample": count, **labels.slice_sizes, **targets.layout.sizes}
    if len(sizes) <= len(labels.slice_sizes) + len(targets.layout.sizes):
        raise InputError("The cells already have a dimension 'sample', or one of the slices'. Rename it.")
    variable = xr.Variable(list(sizes), members.reshape(tuple(sizes.values())))
    result = output.make_result(
        labels.name, labels.attrs, variable, variable, targets.result_coords(), model.gp, False
    )[labels.name]
    del result.attrs["ancillary_variables"]
    return result.assign_coords(sample=np.arange(count))
