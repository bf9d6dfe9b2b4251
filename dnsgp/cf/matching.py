"""Which coordinates of some targets stand for those of a model, and how their numbers convert."""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, naming, times, units
from dnsgp.cf.decoding import decode_variable
from dnsgp.cf.layout import Axis, Layout, find_candidates, horizontal, reference_system
from dnsgp.errors import InputError


def _is_rotated(axis: Axis) -> bool:
    return axis.attrs.get("standard_name", "").startswith("grid_")


def _match_names(
    axes: Sequence[Axis], candidates: naming.Candidates, transformable: bool, valid_time: str | None
) -> list[str]:
    wanted = [(valid_time if valid_time and axis.is_valid_time else axis.name, axis.role) for axis in axes]
    plane = horizontal(axes)[: len(axes)]
    if _is_rotated(axes[plane[0]]):
        for index, role in zip(plane, "xy", strict=False):
            wanted[index] = axes[index].name, role
    try:
        return naming.match_coordinates(wanted, candidates)
    except InputError:
        # The columns of a table without a header have only their numbers.
        is_unnamed = all(axes[index].name.isdigit() for index in plane)
        if len(axes) < 2 or not (transformable or is_unnamed) or not (pair := naming.find_coordinates(candidates)):
            raise
        others = iter(naming.match_coordinates([own for i, own in enumerate(wanted) if i not in plane], candidates))
        return [pair[plane.index(index)] if index in plane else next(others) for index in range(len(axes))]


def _factor(ours: Axis, theirs: Axis) -> float:
    """From the targets' numbers to the data's."""
    if ours.calendar != theirs.calendar:
        held = [f"{a.calendar} dates" if a.calendar else "plain numbers" for a in (theirs, ours)]
        raise InputError(
            f"The targets' {theirs.name!r} holds {held[0]}, but the data's holds {held[1]}. Convert it to match. "
            "Of files, only NetCDF and Zarr hold other calendars than the standard one."
        )
    what = f"The targets' {theirs.name!r}"
    given, wanted = (str(axis.attrs.get("units", "")) for axis in (theirs, ours))
    if " since " in given and " since " in wanted:
        given, wanted = _without_shared_epoch(given, wanted)
    signs = [naming.upward_sign(axis.name, axis.attrs) for axis in (ours, theirs)]
    return units.conversion(given, wanted, what, "the data's")[0] * (-1 if sorted(signs) == [-1, 1] else 1)


def _without_shared_epoch(given: str, wanted: str) -> tuple[str, str]:
    """Return two units such as "days since 2000-01-01" as plain units, if they count from the same moment."""
    given_unit, given_epoch = given.split(" since ", 1)
    wanted_unit, wanted_epoch = wanted.split(" since ", 1)
    epochs = [[*map(int, re.findall(r"\d+", epoch)), 0, 0, 0][:6] for epoch in (given_epoch, wanted_epoch)]
    return (given_unit, wanted_unit) if epochs[0] == epochs[1] else (given, wanted)


def _converted(points: np.ndarray, factors: np.ndarray, move: Callable[[np.ndarray], np.ndarray] | None) -> np.ndarray:
    return (points if move is None else move(points)) * factors


def match_layout(
    template: xr.DataArray | xr.Dataset, axes: Sequence[Axis], geometry: str, beside: Mapping[Hashable, Any]
) -> Layout:
    """The layout of a template's cells, in the coordinates of a model. ``beside`` may hold the model's grid mapping."""
    candidates = find_candidates(template)
    # A dimension without values is only an index, which must not pass for the data's coordinate.
    valued = {name: attrs for name, attrs in candidates.items() if name not in template.dims or name in template.coords}
    ours = reference_system(axes, beside)
    plane = horizontal(axes)[: len(axes)]
    first, is_rotated = axes[plane[0]], _is_rotated(axes[plane[0]])
    has_mapping = georeference.find_mapping(template.coords) is not None
    is_transformable = is_rotated or (ours is not None and (has_mapping or ours != georeference.LONGITUDE_LATITUDE))
    names = _match_names(axes, valued, is_transformable, times.find_valid_time(template.coords.variables))
    layout = Layout.of(
        template, names, geometry, [name for name, axis in zip(names, axes, strict=True) if not axis.calendar]
    )
    layout.variables.update({name: decode_variable(variable, name) for name, variable in layout.variables.items()})
    own_axes = dataclasses.replace(layout, geometry="euclidean").axes()
    theirs = reference_system(own_axes, template.coords)
    moved = ours is not None and theirs is not None and not georeference.same_system(ours, theirs)
    if (
        not moved
        and is_rotated != _is_rotated(own_axes[plane[0]])
        and georeference.LONGITUDE_LATITUDE in (ours, theirs)
    ):
        raise InputError(
            f"Only one of the data's {axes[0].name!r} and the targets' {own_axes[0].name!r} refers to a rotated pole, "
            "and no grid mapping says where that is. Open its file with decode_coords='all', or add true longitude "
            "and latitude."
        )
    pairs = enumerate(zip(axes, layout.axes(), strict=True))
    factors = np.array([1.0 if moved and index in plane else _factor(*pair) for index, pair in pairs])
    move = back = None
    if moved and ours and theirs:
        both = own_axes[plane[0]].attrs.get("units"), first.attrs.get("units")
        move = functools.partial(georeference.transform, source=theirs, target=ours, unit=both, plane=plane)
        back = functools.partial(georeference.transform, source=ours, target=theirs, unit=both[::-1], plane=plane)
    elif (factors == 1).all():
        return layout
    to_model, from_model = (
        functools.partial(_converted, factors=f, move=m) for f, m in ((factors, move), (1 / factors, back))
    )
    return dataclasses.replace(layout, to_model=to_model, from_model=from_model)
