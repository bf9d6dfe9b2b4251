"""``dnsgp demo``: hide patches of a real field, fill them, and compare with what was hidden."""

import importlib.util
import itertools
import os
from typing import Any

import numpy as np
import xarray as xr

from dnsgp.cli.run import check_picture, save_picture, say, warnings_as_notes
from dnsgp.errors import Error

_NEEDED = {"matplotlib": "matplotlib", "iris_sample_data": "iris-sample-data"}
_DEFAULT_OUTPUT = "dnsgp-demo.png"
# The tropical Pacific in a La Niña month, whose cold tongue has fronts and waves.
_REGION = {"longitude": slice(160, 280)}
_MONTH = "2007-11"
# Longitude, latitude, and the half-widths in each, in degrees.
_PATCHES = [
    (181, 1, 5, 2),
    (195, -2, 4, 1.8),
    (210, 0.5, 5, 2),
    (226, -1, 5, 1.8),
    (246, 0, 4, 1.6),
    (262, -2, 4, 1.5),
]


def _free_name(path: str) -> str:
    """``path``, or the first numbered name like it that replaces nothing."""
    stem, extension = os.path.splitext(path)
    names = itertools.chain([path], (f"{stem}-{number}{extension}" for number in itertools.count(2)))
    return next(name for name in names if not os.path.lexists(name))


def _sea_temperature() -> xr.DataArray:
    import iris_sample_data

    with xr.open_dataset(os.path.join(iris_sample_data.path, "ostia_monthly.nc"), decode_timedelta=False) as file:
        kelvin = file.surface_temperature.sel(time=_MONTH).isel(time=0).sel(_REGION).reset_coords(drop=True)
        return (kelvin.load() - 273.15).rename("sst").drop_attrs(deep=False).assign_attrs(units="°C")


def _draw(truth: xr.DataArray, hidden: xr.DataArray, filled: xr.Dataset) -> Any:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(4, 1, figsize=(11, 8.5), sharex=True, layout="constrained")
    warmth = {"cmap": "RdYlBu_r", "vmin": float(truth.min()), "vmax": float(truth.max())}
    maps: dict[str, Any] = {
        "Sea surface temperature, with patches hidden": (truth.where(~hidden), warmth),
        "Filled by dnsgp": (filled.sst, warmth),
        "Standard deviation of the filled values": (filled.sst_std.where(hidden), {"cmap": "viridis"}),
    }
    for axes, (title, (values, style)) in zip(panels, maps.items(), strict=False):
        mesh = axes.pcolormesh(truth.longitude, truth.latitude, values, **style)
        figure.colorbar(mesh, ax=axes, label="°C", aspect=10, pad=0.01)
        axes.set(title=title, ylabel="latitude", facecolor="0.85")
    equator = {"latitude": int(abs(truth.latitude.values).argmin())}
    line, gap = filled.isel(equator), hidden.isel(equator).values
    east, actual, axes = truth.longitude.values, truth.isel(equator).values, panels[-1]
    axes.plot(east[~gap], actual[~gap], ".", color="0.4", markersize=4, label="observed")
    axes.errorbar(east[gap], line.sst[gap], 1.96 * line.sst_std[gap], fmt="_", label="filled, 95% interval")
    axes.plot(east[gap], actual[gap], ".", color="crimson", markersize=4, label="hidden", zorder=3)
    axes.set(title="Along the equator", xlabel="longitude (°E)", ylabel="°C")
    axes.legend(ncols=3, loc="upper right")
    return figure


def run_demo(output: str, overwrite: bool) -> None:
    """Run the demo. Without ``overwrite``, a second run's picture gets a number."""
    if absent := [package for module, package in _NEEDED.items() if not importlib.util.find_spec(module)]:
        raise Error(f"The demo needs dnsgp's 'all' extra, or just: pip install {' '.join(absent)}")
    os.environ.setdefault("MPLBACKEND", "agg")
    if output == _DEFAULT_OUTPUT and not overwrite:
        output = _free_name(output)
    check_picture(output, overwrite)
    with warnings_as_notes():
        truth = _sea_temperature()
        hidden = xr.zeros_like(truth, bool)
        for lon, lat, wide, high in _PATCHES:
            hidden |= np.hypot((truth.longitude - lon) / wide, (truth.latitude - lat) / high) < 1
        hidden &= truth.notnull()
        say(
            "data",
            f"OSTIA sea surface temperature, tropical Pacific, {_MONTH} (Met Office, iris-sample-data)",
        )
        say("hid", f"{int(hidden.sum()):,} of {int(truth.count()):,} cells, in {len(_PATCHES)} patches")
        say("learning", "a kernel from the other cells; a first run also compiles code")
        filled, gp = _fill(truth.where(~hidden), hidden)
        say("learned", f"{gp.kernel!r}, noise_std={gp.noise_std:.2g}; lengths in km")
        error = (filled.sst - truth).values[hidden.values]
        spread = np.hypot(filled.sst_std.values[hidden.values], gp.noise_std)
        nearest = _nearest_neighbour_error(truth, hidden.values)
        say(
            "error",
            f"RMSE {np.sqrt(np.mean(error**2)):.3f} °C in the patches (nearest neighbour: {nearest:.3f} °C)",
        )
        say(
            "bars",
            f"{np.mean(abs(error) <= 1.96 * spread):.0%} of the hidden values lie in their 95% interval",
        )
        save_picture(_draw(truth, hidden, filled), output, overwrite)


def _fill(data: xr.DataArray, where: xr.DataArray) -> tuple[xr.Dataset, Any]:
    from dnsgp.labelled.job import Job

    job = Job(data, None, None, None, {})
    model = job.model(gaps=job.observed.gaps(where))
    return model.fill(where=where), model.gp


def _nearest_neighbour_error(truth: xr.DataArray, hidden: np.ndarray) -> float:
    from scipy.ndimage import distance_transform_edt

    steps = [float(truth[dim][1] - truth[dim][0]) for dim in truth.dims]
    nearest = distance_transform_edt(hidden | truth.isnull().values, steps, False, True)
    return float(np.sqrt(np.mean((truth.values[tuple(nearest)] - truth.values)[hidden] ** 2)))
