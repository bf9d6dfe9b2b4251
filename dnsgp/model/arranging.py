"""The geometry of a job, and the order of its axes. Tables, arrays and labelled data all settle them here.

A model's own order is east, north, and last the time or the depth, because static and cyclic terms and gridded fields
count on that. What the user gives for each axis follows its axis.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dnsgp import checks
from dnsgp.cf import naming
from dnsgp.errors import InputError
from dnsgp.kernels.compound import Cyclic, Static, Sum
from dnsgp.kernels.fields import GriddedField, StoredField
from dnsgp.kernels.geometry import GEOMETRIES
from dnsgp.kernels.kernel import Kernel, Matern
from dnsgp.model.columns import Columns


def _geometry_of_kernel(kernel: Kernel, names: Sequence[str] | None) -> str:
    """Return "sphere" if a kernel on longitude and latitude must be in kilometres, and otherwise refuse to guess."""
    length = kernel.length_scale
    length = float(length.values.max()) if isinstance(length, StoredField) else length
    stretch = 1.0 if kernel.anisotropy is None else float(np.sqrt(np.diag(kernel.anisotropy).max()))
    # No two places are farther apart than this many degrees.
    if not callable(length) and length * stretch > 180:
        return "sphere"
    raise InputError(
        f"The coordinates {names} hold longitude and latitude, but the kernel's lengths could be in kilometres or in "
        "degrees. Pass geometry='sphere' for kilometres on the globe, or geometry='euclidean' for a plane of degrees."
    )


def _order(given: Columns, geometry: str, fields: Iterable[object], needs_usual_order: bool) -> list[int]:
    """Return the model's order of the ``given`` columns. A function of the points keeps the order that it expects."""
    kinds = given.kinds
    lacking = {"east", "north"} - set(kinds)
    if geometry == "sphere" and len(lacking) == 1 and "plain" in kinds:
        # The sphere has both, so the name of one shows the other.
        kinds[kinds.index("plain")] = lacking.pop()
    usual = naming.usual_order(kinds)
    if geometry == "sphere":
        if len(usual) < 2:
            raise InputError(f"The sphere needs a longitude and a latitude, but the coordinates are {given.names}.")
        return usual
    if not any(callable(field) and not isinstance(field, GriddedField) for field in fields):
        return usual
    if needs_usual_order and usual[-1] != given.order[-1]:
        raise InputError(
            f"The model has a function of the points, so their order {given.names} must stay; but it needs the time "
            "last. Name the coordinates with the time last, and write the function for that order."
        )
    return given.order


def _reordered_matrix(anisotropy: np.ndarray, order: Sequence[int], geometry: str) -> np.ndarray:
    """Return an anisotropy in the model's order. On the sphere it may have been given in that order already."""
    if len(anisotropy) != len(order):
        return anisotropy
    reordered = anisotropy[np.ix_(order, order)]
    if geometry != "sphere":
        return reordered
    if len(order) < 3 or order[2] == 2 or anisotropy[0, 0] == anisotropy[1, 1]:
        return anisotropy
    if reordered[0, 0] != reordered[1, 1]:
        raise InputError(
            f"The lengths {np.sqrt(np.diag(anisotropy)).tolist()} could follow the order of the coordinates, or be "
            "east, north and third. Name the coordinates in the order longitude, latitude, third, and the lengths too."
        )
    return reordered


def _reordered_kernel(kernel: Kernel, order: Sequence[int], geometry: str) -> Kernel:
    if isinstance(kernel, Sum):
        return Sum([_reordered_kernel(term, order, geometry) for term in kernel.terms])
    if isinstance(kernel, Cyclic):
        return Cyclic(_reordered_kernel(kernel.kernel, order, geometry), kernel.period)
    if isinstance(kernel, Static):
        return Static(_reordered_kernel(kernel.kernel, np.argsort(np.argsort(order[:-1])).tolist(), geometry))
    if kernel.anisotropy is None:
        return kernel
    fields = {name: getattr(kernel, name) for name in ("length_scale", "amplitude", "warp")}
    anisotropy = _reordered_matrix(kernel.anisotropy, order, geometry)
    return type(kernel)(**kernel.shape_parameters(), **fields, anisotropy=anisotropy)


def suit_model(gp: Any, given: Columns, geometry: str | None = None) -> tuple[Any, Columns]:
    """Return a `GaussianProcess` as it applies to the ``given`` columns, and those in its order."""
    checks.one_of("geometry", geometry, (None, *GEOMETRIES))
    if gp._names_geometry and geometry not in (None, gp.geometry):
        raise InputError("gp already fixes 'geometry'. Give only gp, or leave gp=None.")
    if not gp._names_geometry and (geometry or given.is_geographic):
        gp = gp._changed(geometry=geometry or _geometry_of_kernel(gp.kernel, given.names), _names_geometry=True)
    remembered = gp._origin.columns
    if remembered is not None and len(remembered.order) == len(given.order):
        return gp, given.reordered(remembered.positions_in(given))
    kernels = [component.kernel for component in gp.kernel.components()]
    fields = [getattr(kernel, name) for kernel in kernels for name in ("length_scale", "amplitude", "warp")]
    fields.append(gp.noise_field)
    misplaces_time = not gp.kernel.is_plain and bool({"time", "vertical"} & set(given.kinds[:-1]) - {given.kinds[-1]})
    is_gridded = any(isinstance(field, GriddedField) for field in fields)
    if not (gp.geometry == "sphere" or misplaces_time or is_gridded):
        return gp, given
    columns = given.reordered(_order(given, gp.geometry, fields, misplaces_time))
    kernel = _reordered_kernel(gp.kernel, columns.order, gp.geometry) if columns.is_reordered else gp.kernel
    if kernel.describe() != gp.kernel.describe():
        gp = gp._changed(kernel=kernel, _origin=gp._origin._replace(columns=columns))
    return gp, columns


def suit_options(
    options: Mapping[str, Any], given: Columns, geometry: str | None, in_kilometres: bool
) -> tuple[dict[str, Any], str, Columns]:
    """Return the options of `learn` as they apply to the ``given`` columns, the geometry, and the columns in order.

    ``in_kilometres`` says that a length on longitude and latitude is known to be in kilometres.
    """
    checks.one_of("geometry", geometry, (None, *GEOMETRIES))
    options = dict(options)
    shape = {name: options[name] for name in ("length_scale", "anisotropy") if options.get(name) is not None}
    kernel = Matern(**shape)
    if geometry is None and given.is_geographic:
        geometry = "sphere" if in_kilometres or not shape else _geometry_of_kernel(kernel, given.names)
    geometry = geometry or "euclidean"
    fields = [options.get(name) for name in ("length_scale", "amplitude", "noise_std")]
    may_be_sum = not any(options.get(name) is not None for name in ("length_scale", "amplitude", "anisotropy"))
    columns = given.reordered(_order(given, geometry, fields, may_be_sum))
    if kernel.anisotropy is not None and columns.is_reordered:
        options["anisotropy"] = _reordered_matrix(kernel.anisotropy, columns.order, geometry)
        if "length_scale" in shape:
            options["length_scale"] = kernel.length_scale
    return options, geometry, columns
