"""Years of daily, global, cloudy data, from Zarr to Zarr.

Usage: python benchmarks/record.py fill [--step DEGREES] [--days N ...] [--workers W ...] [--learn] [--check]
       python benchmarks/record.py {update | ensemble | normals | plan} [--step DEGREES] [--days N]

The field has lengths of about 800 km and 3 days, half of it is under cloud, and the noise is 0.1.
"""

import argparse
import contextlib
import functools
import tempfile
import time
import warnings

import dask.array as da
import numpy as np
import xarray as xr
from cluster import workers
from measuring import cpu_timed, distance, say, timed
from scipy import ndimage

import dnsgp
from dnsgp.kernels.geometry import embed

COORDS, CHUNK_DAYS = ["lon", "lat", "time"], 10
GP = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=(800, 800, 3)), 0.1, geometry="sphere")


def _days(days, lon, lat):
    fixed, random, shape = (
        np.random.default_rng(1),
        np.random.default_rng(int(days[0])),
        (len(days), len(lat), len(lon)),
    )
    # The Cauchy distribution is the spectrum of the exponential kernel.
    waves = fixed.normal(size=(4, 200)) / np.abs(fixed.normal(size=200))
    places = embed(np.column_stack([axis.ravel() for axis in np.meshgrid(lon, lat)]), "sphere") / 800
    phase = (places @ waves[:3] + fixed.uniform(0, 2 * np.pi, 200)).astype(np.float32)
    turn = np.outer(days / 3, waves[3])
    field = (np.cos(turn) @ np.cos(phase).T - np.sin(turn) @ np.sin(phase).T).reshape(shape) / 10
    clouds = ndimage.gaussian_filter(random.normal(size=shape), (0.6, 3, 4), mode="wrap")
    return np.where(clouds > 0, np.nan, field + random.normal(0, 0.1, shape)).astype(np.float32)


def cloudy_record(step, days):
    """A lazy cube."""
    lon, lat = np.arange(step / 2, 360, step), np.arange(step / 2 - 90, 90, step)
    numbers = da.arange(days, chunks=CHUNK_DAYS)
    chunks = (numbers.chunks[0], len(lat), len(lon))
    values = numbers.map_blocks(_days, lon=lon, lat=lat, chunks=chunks, new_axis=[1, 2], dtype=np.float32)
    time = np.datetime64("2010-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D")
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, name="v")


def _check(given, filled, gp, margin):
    """The distance from one solve, at a tenth of tol, of a stretch with much wider margins, at a random time."""
    day = int(np.random.default_rng(0).integers(margin, given.time.size - margin))
    stretch = given[day - margin : day + margin + 1].compute()
    model = stretch.dnsgp.fit(gp, coords=COORDS, tol=1e-4, solver="iterative")
    gaps = given[day].isnull().values
    return distance(
        filled[day].values[gaps],
        model.grid(like=stretch[[margin]]).v.values[0][gaps],
        stretch.values[np.isfinite(stretch.values)],
    )


def fill(options):
    for days in options.days:
        with tempfile.TemporaryDirectory() as folder:
            cloudy_record(options.step, days).to_zarr(f"{folder}/in.zarr")
            given = xr.open_zarr(f"{folder}/in.zarr").v
            for count in options.workers:
                with workers(count, options.memory) if count else contextlib.nullcontext():
                    began = time.perf_counter()
                    gp = None if options.learn else GP
                    model = given.dnsgp.fit(gp, coords=COORDS, tol=1e-3, store=f"{folder}/work-{count}")
                    fitted = time.perf_counter() - began
                    say(f"fitted after {fitted:.0f} s")
                    model.fill().to_zarr(f"{folder}/out.zarr", mode="w")
                    seconds = time.perf_counter() - began
                say(f"{given.size:.2g} cells on {count} worker(s): {seconds:.0f} s, of which {fitted:.0f} s to fit")
                say(f"  {model.gp}\n  {model.reports}")
            if options.check:
                found = _check(given, xr.open_zarr(f"{folder}/out.zarr").v, model.gp, options.check)
                say(f"  distance from a wider solve: {found:.1e}")


def update(options):
    data = cloudy_record(options.step, options.days[0] + 1).compute()
    data[:12].dnsgp.fit(GP, coords=COORDS, tol=1e-3, solver="windowed")
    model, whole = cpu_timed(lambda: data[:-1].dnsgp.fit(GP, coords=COORDS, tol=1e-3, solver="windowed"))
    seconds = cpu_timed(lambda: model.update(data[-1]))[1]
    say(f"fit {whole:.1f} CPU s; one more day {seconds:.1f}, or {seconds / whole:.2f} of the fit")


def ensemble(options):
    data = cloudy_record(options.step, options.days[0]).compute()
    model, whole = cpu_timed(lambda: data.dnsgp.fit(GP, coords=COORDS, tol=1e-3))
    members, seconds = cpu_timed(lambda: model.sample(100, seed=0))
    spread = float(members.std("sample").where(data.isnull()).mean() / model.fill().v_std.where(data.isnull()).mean())
    say(
        f"fit {whole:.1f} CPU s; 100 members {seconds:.0f}, or {seconds / whole:.1f} fits; spread over std {spread:.3f}"
    )


def normals(options):
    """A lasting map and a season of growing size, with and without handing them over. Give a small --memory."""
    weather, random = cloudy_record(options.step, options.days[0]).compute(), np.random.default_rng(0)
    coast = ndimage.gaussian_filter(random.normal(size=weather.shape[1:]), 0.7, mode="wrap")
    year = np.cos(2 * np.pi * weather.time.dt.dayofyear / 365.25 - 1) * np.sin(np.radians(weather.lat))
    lasting = 3 * np.cos(np.radians(weather.lat)) + year + xr.DataArray(coast / coast.std() / 2, dims=["lat", "lon"])
    hidden = weather.shift(time=17).isnull() & weather.shift(time=41).isnull() & weather.notnull()
    for size in (0, 0.7, 5):
        truth = (weather + size * lasting).rename("v")
        for name, own in {"defaults": {}, "static=False": {"static": False}}.items():
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                fill = functools.partial(truth.where(~hidden).dnsgp.fill, coords=COORDS, include_noise=True, tol=1e-3)
                filled, seconds = cpu_timed(functools.partial(fill, memory_limit=options.memory, **own))
            error, is_handed = (filled.v - truth).values[hidden], any("background" in str(w.message) for w in said)
            say(
                f"size {size}, {name}{', handed over' * is_handed}: {seconds:.0f} CPU s, RMSE {error.std():.3f}, "
                f"coverage {np.mean(abs(error) < 1.96 * filled.v_std.values[hidden]):.3f}"
            )


def _cells(days, lon, lat):
    return np.stack(np.broadcast_arrays(lon, lat[:, None], days[:, None, None]), axis=-1).reshape(-1, 3)


def plan(options):
    """It reads the data once, so a month is repeated."""
    month = cloudy_record(options.step, 3 * CHUNK_DAYS).compute()
    days, rows = da.arange(options.days[0], chunks=1), month[0].size
    x = days.map_blocks(
        _cells, lon=month.lon.values, lat=month.lat.values, chunks=(rows, 3), new_axis=1, meta=np.empty((0, 0))
    )
    y = days.map_blocks(
        lambda day: month.values[day[0] % len(month)].ravel(), chunks=(rows,), meta=np.empty(0), name="v"
    )
    # A plan writes nothing, but would refuse a disk that is too small for the fit.
    found, seconds = timed(lambda: GP.plan(x, y, tol=1e-3, memory_limit=options.memory, store="memory://elsewhere"))
    say(f"{found}\nplanned in {seconds:.0f} s")


def main(arguments=None):
    runs = {run.__name__: run for run in (fill, update, ensemble, normals, plan)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", choices=runs)
    parser.add_argument("--step", type=float, default=3.0)
    parser.add_argument("--days", type=int, nargs="+", default=[365])
    parser.add_argument("--workers", type=int, nargs="+", default=[2], help="0 runs on this process's threads")
    parser.add_argument("--memory", default="6GB", help="of each worker")
    parser.add_argument("--learn", action="store_true", help="learn the model, with the defaults")
    parser.add_argument("--check", type=int, metavar="DAYS", help="compare one day with a solve of so many around it")
    options = parser.parse_args(arguments)
    warnings.filterwarnings("ignore", "Consolidated metadata")
    runs[options.run](options)


if __name__ == "__main__":
    main()
