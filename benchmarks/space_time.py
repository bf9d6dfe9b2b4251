"""Space and time: held-out scores beside GPBoost and pyDINEOF, growth with the levels, and large 3-D fits.

Usage: python benchmarks/space_time.py {jason3 | argo | airs | alboran} --data DATA [--methods dnsgp peer] [--nu X]
       python benchmarks/space_time.py {levels | cube | smooth} [--points N] [--tol X]
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from cluster import workers
from fields import peak_memory
from measuring import cpu_timed, distance, say
from scipy import spatial, stats

import dnsgp
from dnsgp.kernels.geometry import embed


def report(name, truth, estimate, seconds):
    mean, std = estimate
    text = f"{name}: {seconds:.1f} CPU s, RMSE {np.sqrt(np.mean((mean - truth) ** 2)):.4g}"
    if std is not None:
        z = (truth - mean) / std
        crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        text += f", CRPS {crps.mean():.4g}, coverage {np.mean(abs(z) < 1.96):.3f}"
    say(text)


def _in_discs(x, count, kilometres, seed):
    places = embed(x[:, :2], "sphere")
    centres = places[np.random.default_rng(seed).choice(len(x), count)]
    return spatial.KDTree(centres).query(places)[0] < kilometres


def read_tracks(name, folder):
    """Longitude, latitude and days; the values; and which rows are held out."""
    if name == "jason3":
        rows = pd.read_csv(folder / "jason3_wind.csv.gz", parse_dates=["time"])
        rows["day"] = (rows.time - rows.time.min()).dt.total_seconds() / 86_400
        return (
            rows[["lon", "lat", "day"]].to_numpy(),
            rows.windspeed.to_numpy(),
            rows.day.to_numpy() * 144 // 1 % 10 == 3,
        )
    rows = pd.read_csv(folder / {"airs": "airs_co2.csv.gz", "argo": "argo2016.csv.gz"}[name])
    x = rows[["lon", "lat", "day"]].to_numpy(float, copy=True)
    if name == "airs":
        return x, rows.co2avgret.to_numpy(), _in_discs(x, 60, 500, 1) & (x[:, 2] % 2 == 0)
    x[:, 2] -= x[:, 2].min()
    return x, rows.temp100.to_numpy(), _in_discs(x, 300, 300, 2) & (x[:, 2] // 14 % 2 == 1)


def tracks(options):
    x, y, hidden = read_tracks(options.run, options.data)

    def ours():
        gp = dnsgp.learn(x[~hidden], y[~hidden], geometry="sphere", nu=options.nu, targets=x[hidden])
        return gp.fit(x[~hidden], y[~hidden]).predict(x[hidden], return_std=True, include_noise=True)

    def peer():
        import gpboost

        coords, ones = np.roll(embed(x, "sphere"), 1, axis=1), np.ones((len(x), 1))
        shape = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5}
        model = gpboost.GPModel(gp_coords=coords[~hidden], gp_approx="vecchia", num_neighbors=20, **shape)
        model.fit(y=y[~hidden], X=ones[~hidden])
        found = model.predict(gp_coords_pred=coords[hidden], X_pred=ones[hidden], predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    for method in options.methods:
        report(f"{options.run}, {method}", y[hidden], *cpu_timed({"dnsgp": ours, "peer": peer}[method]))


def alboran(options):
    """Each of the three clearest days gets the clouds of the day that is four places behind it."""
    file = xr.load_dataset(options.data / "netcdf/alboran_sst.nc")
    sst, sea = file.SST, file.mask == 1
    ranking, clouds = np.argsort(sst.isnull().sum(["lat", "lon"]).values, kind="stable"), np.zeros(sst.shape, bool)
    clouds[ranking[:3]] = np.isnan(sst.values[ranking[4:7]])
    hidden = clouds & sea.values & sst.notnull().values
    given = sst.where(~hidden)

    def ours():
        filled = given.dnsgp.fill(coords=["lon", "lat", "time"], where=sea, include_noise=True)
        return filled.SST.values[hidden], filled.SST_std.values[hidden]

    def peer():
        import pydineof

        # With ten days, these are the most modes that it allows.
        filled = pydineof.run_2D(given, sea, nev=3, ncv=9, seed=0)
        # It leaves out cells that are seldom seen. They get their day's mean.
        filled = filled.reindex_like(sst).fillna(filled.mean(["lat", "lon"]))
        return filled.transpose(*sst.dims).values[hidden], None

    for method in options.methods:
        report(f"alboran, {method}", sst.values[hidden], *cpu_timed({"dnsgp": ours, "peer": peer}[method]))


def levels(options):
    random, count = np.random.default_rng(0), int(options.points or 10_000)
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=(0.2, 0.2, 3)), 0.1)
    for number in (3, 30, 300):
        x = np.column_stack([random.random((number * count, 2)), np.repeat(np.arange(number), count)])
        y = np.sin(9 * x[:, 0] + x[:, 2] / 3) * np.cos(7 * x[:, 1]) + random.normal(0, 0.1, len(x))
        post, seconds = cpu_timed(lambda x=x, y=y: gp.fit(x, y, tol=options.tol))
        say(f"{number} levels: {seconds:.1f} CPU s, {post.report}")


def cube(options):
    """A daily global cube at 1°, with a fifth of its cells missing, from Zarr to Zarr."""
    days, random = round((options.points or 1e7) / (0.8 * 180 * 360) + 0.5), da.random.default_rng(0)
    axes = {"time": np.arange(float(days)), "lat": np.arange(180) - 89.5, "lon": np.arange(360.0)}
    noise, draw = (
        xr.DataArray(make(size=(days, 180, 360), chunks=(4, -1, -1)), axes) for make in (random.normal, random.random)
    )
    truth = np.sin(np.radians(3 * noise.lon) + noise.time / 5) * np.cos(np.radians(noise.lat)) ** 2
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=(800, 800, 3)), 0.1, geometry="sphere")
    with contextlib.nullcontext(options.store) if options.store else tempfile.TemporaryDirectory() as folder:
        if not Path(folder, "in.zarr").exists():
            (0.1 * noise + truth).where(draw < 0.8).rename("t").to_zarr(f"{folder}/in.zarr")
        with workers(2, "3GB"):
            given, began = xr.open_zarr(f"{folder}/in.zarr").t, time.perf_counter()
            filled = given.dnsgp.fill(gp, coords=["lon", "lat", "time"], tol=options.tol, store=f"{folder}/fit")
            say(f"fitted after {time.perf_counter() - began:.0f} s")
            filled.to_zarr(f"{folder}/out.zarr", mode="w")
            error = (xr.open_zarr(f"{folder}/out.zarr").t - truth).where(given.isnull()).std().compute()
            say(f"{time.perf_counter() - began:.0f} s, RMSE in the gaps {float(error):.3f}")


def smooth(options):
    """The paper's length scale in the cube, on lazy noisy points."""
    random, count = da.random.default_rng(0), int(options.points or 1e6)
    x = random.uniform(-1, 1, (count, 3), chunks=(500_000, 3))
    y = da.sin(3 * x.sum(axis=1)) + da.cos(7 * x[:, 0] * x[:, 2]) + 0.3 * random.normal(size=count, chunks=500_000)
    kernel = dnsgp.SquaredExponential(length_scale=lambda p: 2**0.5 * (np.cos(np.pi * p).prod(axis=1) + 2) / 6)
    gp, targets, means = dnsgp.GaussianProcess(kernel, 0.3), np.random.default_rng(1).uniform(-1, 1, (500, 3)), []
    for tol in (options.tol, options.tol / 10)[: 1 + options.check]:
        with peak_memory() as peak:
            post, seconds = cpu_timed(lambda tol=tol: gp.fit(x, y, tol=tol, memory_limit="3GB"))
        means.append(post.predict(targets))
        say(f"tol={tol:g}: {seconds:.0f} CPU s, {peak.own:.1f} GB, {post.report}")
        del post
    if options.check:
        say(f"distance {distance(*means, y[:100_000].compute()):.1e}")


def main():
    runs = dict.fromkeys(("jason3", "argo", "airs"), tracks) | {
        run.__name__: run for run in (alboran, levels, cube, smooth)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", choices=runs)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--methods", nargs="+", choices=["dnsgp", "peer"], default=["dnsgp", "peer"])
    parser.add_argument("--nu", type=float)
    parser.add_argument("--points", type=float)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--store", type=Path, help="cube: a folder to keep, so that a stopped run can go on")
    parser.add_argument("--check", action="store_true", help="smooth: also fit with a tol ten times as tight")
    options = parser.parse_args()
    runs[options.run](options)


if __name__ == "__main__":
    main()
