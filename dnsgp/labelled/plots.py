"""Pictures of a result: the observations, the mean, the std, and what varies in the model."""

import importlib.util
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dnsgp.cf import georeference, grids, naming
from dnsgp.cf.layout import Axis, Layout
from dnsgp.cf.matching import match_layout
from dnsgp.errors import Error, InputError
from dnsgp.kernels.geometry import canonical
from dnsgp.labelled.labels import Labels
from dnsgp.labelled.observations import Observations
from dnsgp.model.process import GaussianProcess

# More cells than this are thinned, since a panel has fewer pixels.
_MOST_CELLS = 400_000
# Along each side of the map.
_ELLIPSES = 7


class Subject(NamedTuple):
    """What a picture needs of a model."""

    gp: GaussianProcess
    labels: Labels
    observed: Observations | None
    extent: np.ndarray


def require_matplotlib() -> None:
    """Say what to install, before any work is done."""
    if importlib.util.find_spec("matplotlib") is None:
        raise Error("Plots need matplotlib, which the 'plot' extra installs: pip install matplotlib")


def _literal(text: str) -> str:
    """Users' text, which must not be read as mathematics."""
    return text.replace("$", r"\$")


def _label(name: str, attrs: Mapping[str, str]) -> str:
    return _literal(f"{name} ({attrs['units']})" if attrs.get("units") else name)


def _thinned(data: Any, layout: Layout) -> Any:
    stride = int(np.ceil((layout.size / _MOST_CELLS) ** (1 / max(len(layout.sizes), 1))))
    return data.isel(dict.fromkeys(layout.sizes, slice(None, None, stride))).compute()


def _choose_slice(model: Subject, result: xr.Dataset, indices: Mapping[Any, int]) -> dict[Hashable, int]:
    sizes = model.labels.slice_sizes
    if set(indices) - set(result.dims):
        raise InputError(f"A slice is chosen by {naming.listing(sizes)}; received {naming.listing(indices)}.")
    if any(result.sizes.get(dim) != size for dim, size in sizes.items()):
        raise InputError("Pass the whole result, and choose its slice by keyword: model.plot(result, time=3).")
    first: Any = [0] * len(sizes)
    if model.observed is not None and not model.observed.is_lazy and sizes:
        counts = np.isfinite(model.observed.values).sum(axis=1)
        typical = counts >= np.median(counts[counts > 0])
        first = np.unravel_index(typical.argmax(), tuple(sizes.values()))
    return {**dict(zip(sizes, map(int, first), strict=True)), **indices}


def _draw_series(figure: Any, model: Subject, mean: xr.DataArray, std: xr.DataArray, seen: Any, name: str) -> None:
    def position(array: xr.DataArray, coord: str) -> np.ndarray:
        values = array[coord].values.ravel()
        return values if values.dtype.kind == "M" else Layout.of(array, [coord], "euclidean").points()[:, 0]

    figure.set_size_inches(11, 4)
    axes, axis = figure.subplots(), model.labels.axes[0]
    x = position(mean, name)
    order = np.argsort(x)
    x, middle, spread = x[order], mean.values.ravel()[order], 2 * std.values.ravel()[order]
    axes.fill_between(x, middle - spread, middle + spread, alpha=0.3, linewidth=0, label="± 2 std")
    axes.plot(x, middle, linewidth=1, label="mean")
    if seen is not None:
        axes.plot(position(seen, axis.name), seen.values.ravel(), "k.", markersize=2, label="observations")
    dated = axis.calendar not in (None, "standard")
    axes.set_xlabel(_label(axis.name, {"units": "days since 1970"} if dated else axis.attrs))
    axes.set_ylabel(_label(model.labels.name, model.labels.attrs))
    axes.legend()


class _Map:
    """Draws values at the cells of a layout, as a mesh if it is rectilinear and otherwise as dots."""

    def __init__(self, layout: Layout, west: float | None) -> None:
        self.points = layout.points()
        self.x, self.y = self.points[:, 0], self.points[:, 1]
        dims = [variable.dims for variable in layout.variables.values()][:2]
        self.shape = tuple(layout.sizes.values())
        self.is_mesh = len(dims[0]) == len(dims[1]) == 1 and dims[0] != dims[1] and min(self.shape) > 1
        if west is not None:
            self.x = (self.x - west) % 360 + west
        self.x_axis = list(layout.sizes).index(dims[0][0]) if self.is_mesh else 0
        self.is_mesh = self.is_mesh and bool(np.isfinite(self.points).all())

    def draw(self, axes: Any, values: np.ndarray, **style: Any) -> Any:
        if not self.is_mesh:
            size = float(np.clip(60_000 / len(self.x), 0.6, 25))
            shown = np.isfinite(values.ravel())
            return axes.scatter(self.x[shown], self.y[shown], size, values.ravel()[shown], linewidths=0, **style)
        x, y, values = (np.moveaxis(v.reshape(self.shape), self.x_axis, 1) for v in (self.x, self.y, values))
        columns, rows = np.argsort(x[0]), np.argsort(y[:, 0])
        return axes.pcolormesh(x[0, columns], y[rows, 0], values[rows][:, columns], shading="nearest", **style)


def _cut(data: xr.DataArray, axis: Axis, layout: Layout, level: float, reach: float) -> xr.DataArray:
    """The data within ``reach`` of one level of the third coordinate."""
    third = Layout.of(data, [axis.name], "euclidean")
    distance = xr.DataArray(
        abs(third.points()[:, 0] - level).reshape(tuple(third.sizes.values())), dims=list(third.sizes)
    )
    if distance.ndim == 1 and len(layout.sizes) > 1:
        return data.isel({distance.dims[0]: int(np.nanargmin(distance.values))})
    return data.where(distance <= reach)


def _draw_ellipses(axes: Any, gp: GaussianProcess, cells: _Map, shown: np.ndarray) -> None:
    """Contours of equal correlation around some of the cells, all of one area."""
    from matplotlib.patches import Polygon
    from scipy import spatial

    plane = np.column_stack([cells.x, cells.y])[shown := shown & np.isfinite(cells.points).all(axis=1)]
    if len(plane) < 2 or not (side := np.ptp(plane, axis=0)).all():
        return
    lattice = (np.indices((_ELLIPSES,) * 2).reshape(2, -1).T + 0.5) / _ELLIPSES
    gaps, nearest = spatial.KDTree((plane - plane.min(axis=0)) / side).query(lattice)
    metric = np.eye(2) if gp.kernel.anisotropy is None else np.linalg.inv(gp.kernel.anisotropy[:2, :2])
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 40)).view(float).reshape(-1, 2)
    for index in np.unique(nearest[gaps < 0.3 / _ELLIPSES]):
        # The Jacobian, from shares of the map's sides to the kernel's coordinates, by steps towards the middle.
        steps = np.where(plane[index] > plane.mean(axis=0), -1e-3, 1e-3)
        around = np.tile(cells.points[shown][index], (3, 1))
        around[1:, :2] += np.diag(steps * side)
        image = gp.kernel.warped(around, gp.geometry)[:, :2]
        jacobian = image[1:] - image[0]
        if gp.geometry == "sphere":
            jacobian[:, 0] = ((jacobian[:, 0] + 180) % 360 - 180) * np.cos(np.radians(image[0, 1]))
        jacobian /= steps[:, None]
        values, vectors = np.linalg.eigh(jacobian @ metric @ jacobian.T)
        if values[0] > 0:
            radii = np.minimum((values[::-1] / values) ** 0.25, 2.5) * 0.2 / _ELLIPSES
            outline = plane[index] + side * (circle * radii @ vectors.T)
            axes.add_artist(Polygon(outline, fill=False, edgecolor="white", linewidth=0.8))


def _draw_maps(figure: Any, model: Subject, mean: xr.DataArray, std: xr.DataArray, seen: Any, layout: Layout) -> None:
    labels, geometry = model.labels, model.gp.geometry
    points = layout.points()
    region = grids.extent(points, geometry)
    west = region[0, 0] - (360 - np.ptp(region[0])) / 2 if geometry == "sphere" else None
    cells = _Map(layout, west)
    low, high = np.nanpercentile(mean.values, [0.5, 99.5]) if mean.notnull().any() else (0, 1)
    units, shared = labels.attrs.get("units", ""), {"cmap": "viridis", "vmin": low, "vmax": high}
    panels: list[Any] = [
        ("Mean", cells, mean.values, units, shared),
        ("Standard deviation", cells, std.values, units, {"cmap": "magma"}),
    ]
    if seen is not None:
        observed = _Map(Layout.of(seen, [axis.name for axis in labels.axes], geometry), west)
        panels.insert(0, ("Observations", observed, seen.values, units, shared))
    if callable(model.gp.kernel.length_scale):
        lengths = np.full(len(points), np.nan)
        shown = np.isfinite(points).all(axis=1) & np.isfinite(mean.values.ravel())
        seen_by = model.gp.kernel.components()[0].places(canonical(points[shown], geometry), geometry)
        lengths[shown] = model.gp.kernel.fields(seen_by)[0]
        unit = "km" if geometry == "sphere" else labels.axes[0].attrs.get("units", "")
        # The map shows the kernel's own length_scale, as its repr does. An anisotropy multiplies that.
        if (anisotropy := model.gp.kernel.anisotropy) is not None:
            across = np.linalg.det(anisotropy[:2, :2]) ** 0.25
            unit = unit if np.isclose(across, 1, rtol=0.01) else f"× {across:.3g} {unit}"
        if shown.any():
            scale = "log" if np.nanmax(lengths) > 10 * np.nanmin(lengths) else "linear"
            panels.append(("Length scale", cells, lengths, unit, {"cmap": "cividis", "norm": scale}))
    if model.gp.noise_field is not None:
        noise = np.where(np.isfinite(mean.values.ravel()), model.gp.noise_at(points), np.nan)
        unit = f"of the {model.gp.transform} of the values" if model.gp.transform else units
        panels.append(("Noise", cells, noise, unit, {"cmap": "magma"}))
    stretch = 1 / max(np.cos(np.radians(region[1].mean())), 0.2) if geometry == "sphere" else 1
    width, height = np.ptp(region[:2], axis=1)
    shape = stretch * height / width if width else 1
    columns = 1 if shape < 0.3 else 2 if len(panels) == 4 or shape < 0.6 else min(len(panels), 3)
    rows, across = -(-len(panels) // columns), {1: 11, 2: 5.8}.get(columns, 4.6)
    figure.set_size_inches(across * columns, rows * ((across - 1.7) * np.clip(shape, 0.12, 1.4) + 0.9) + 0.4)
    first = None
    for index, (title, where, values, unit, style) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first, facecolor="0.85")
        first = first or axes
        figure.colorbar(
            where.draw(axes, values, **style),
            ax=axes,
            label=_literal(unit),
            aspect=12 if columns == 1 else 20,
        )
        axes.set(title=title, xlabel=_literal(labels.axes[0].name), ylabel=_literal(labels.axes[1].name))
        axes.margins(0.01)
        first_term = model.gp.kernel.components()[0]
        if (
            title == "Mean"
            and first_term.is_plain
            and (first_term.kernel.warp or first_term.kernel.anisotropy is not None)
        ):
            _draw_ellipses(axes, model.gp, cells, np.isfinite(mean.values.ravel()))


def _in_model_system(model: Subject, result: xr.Dataset) -> xr.Dataset:
    """A result in another reference system, with its cells placed among the observations."""
    axes = model.labels.axes[:2]
    if len(axes) < 2 or georeference.find_mapping(result.coords) is None:
        return result
    layout = match_layout(result, axes, model.gp.geometry, model.labels.slice_coords.coords)
    if layout.to_model is None:
        return result
    dims = {dim: f"{dim}_index" for dim in layout.sizes}
    columns = layout.points().T.reshape(2, *layout.sizes.values())
    placed = {axis.name: (list(dims.values()), own, axis.attrs) for axis, own in zip(axes, columns, strict=True)}
    return result.drop_vars(list(layout.variables)).rename_dims(dims).assign_coords(placed)


def plot(model: Subject, result: xr.Dataset, indices: Mapping[str, int]) -> Any:
    """The figure that `Model.plot` describes."""
    require_matplotlib()
    from matplotlib import pyplot

    labels, geometry = model.labels, model.gp.geometry
    if not isinstance(result, xr.Dataset) or f"{labels.name}_std" not in result:
        raise InputError(f"result must be a Dataset with {labels.name!r} and its std, from this model.")
    chosen = _choose_slice(model, result, indices)
    result = _in_model_system(model, result)
    candidates = {str(name): result[name].attrs for name in [*result.coords, *result.dims]}
    names = naming.match_coordinates([(axis.name, axis.role) for axis in labels.axes], candidates)
    result = result.isel(chosen)
    seen = None
    if observed := model.observed:
        seen = observed.data.isel({dim: chosen[dim] for dim in labels.slice_sizes})
        seen = _thinned(seen, observed.layout)
    shown = list(chosen)
    if len(names) == 3:
        levels = np.unique(Layout.of(result, names[2:], "euclidean").points())
        level, reach = levels[len(levels) // 2], np.ptp(model.extent[2]) / 20
        layout = Layout.of(result, names, geometry)
        if len(layout.sizes) > 1:
            result = _cut(result, layout.axes()[2], layout, level, reach)  # type: ignore[arg-type, assignment]
            shown += [names[2]] * (names[2] not in shown)
            if observed and seen is not None:
                seen = _cut(seen, labels.axes[2], observed.layout, level, reach)
    result = _thinned(result, Layout.of(result, names, geometry))
    mean, std = result[labels.name], result[f"{labels.name}_std"]
    figure = pyplot.figure(layout="constrained")
    if len(names) == 1:
        _draw_series(figure, model, mean, std, seen, names[0])
    else:
        _draw_maps(figure, model, mean, std, seen, Layout.of(mean, names, geometry))
    places = [
        f"{name} = {str(result[name].values)[:19] if name in result.coords else chosen[name]}"
        for name in shown
        if name not in result.dims
    ]
    figure.suptitle(_literal(", ".join([labels.attrs.get("long_name", labels.name), *places])))
    return figure


def plot_variogram(result: xr.Dataset, axes: Any = None) -> Any:
    """Draw a result of `dnsgp.variogram`: the data as dots, sized by their pairs, and any model as a line.

    Parameters
    ----------
    result : xarray.Dataset
    axes : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_matplotlib()
    from matplotlib import pyplot

    if not isinstance(result, xr.Dataset) or not {"semivariance", "pairs"} <= set(result):
        raise InputError(f"result must be the Dataset that dnsgp.variogram returns; received {type(result).__name__}.")
    axes, held = axes or pyplot.figure(layout="constrained").subplots(), result.where(result.pairs > 0, drop=True)
    axes.scatter(held.distance, held.semivariance, 12 + 50 * np.sqrt(held.pairs / held.pairs.max()), "k", label="data")
    if "model" in held:
        axes.plot(held.distance, held.model, label="model")
    axes.set(xlabel=_label("distance", result.distance.attrs), ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    axes.legend()
    return axes.figure
