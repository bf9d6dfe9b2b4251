"""Jobs on worker processes: grids and tiles beyond their memory, the cost of each stage, and scaling.

Usage: python benchmarks/cluster.py {grid | grid-fit | tiles | tiling | scaling | client | late | requests | pieces}
       [--points N] [--rounds R] [--memory SIZE] [--plan-at-once]
"""

import argparse
import collections
import contextlib
import itertools
import logging
import os
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import finufft
import numpy as np
import psutil
import xarray as xr
import zarr
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream
from fields import holed_data, lazy_data, peak_memory, varying
from measuring import distance, fastest, relative_error, say, timed

import dnsgp
from dnsgp.engine.runtime import Resources
from dnsgp.inputs import shuffle, tiles
from dnsgp.solvers.iterative import krylov
from dnsgp.solvers.iterative import solution as iterative

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@contextlib.contextmanager
def workers(count, memory="8GB"):
    """One-thread workers. On leaving, says whether any was restarted, and the peak memory."""
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=memory, **LOOPBACK)
    with cluster, Client(cluster) as client:
        before = set(client.nthreads())
        with peak_memory() as peak:
            yield client
        restarts = len(before - set(client.nthreads()))
        say(f"  {restarts} restart(s); peak GB: client and scheduler {peak.own:.2f}, a worker {peak.child:.2f}")


@contextlib.contextmanager
def stages(client):
    """Says the seconds that workers spent on each stage, and the bytes that its tasks returned."""
    with get_task_stream(client) as stream:
        yield
    totals = collections.defaultdict(lambda: np.zeros(3))
    for task in stream.data:
        for span in task["startstops"]:
            computing = span["action"] == "compute"
            name = key_split(task["key"]) if computing else span["action"]
            totals[name] += 1, span["stop"] - span["start"], task["nbytes"] / 1e6 * computing
    for name, (count, seconds, megabytes) in sorted(totals.items(), key=lambda item: -item[1][1])[:14]:
        say(f"  {name:<14} {count:6.0f} tasks {seconds:8.1f} s {megabytes:9.0f} MB returned")


def grid(_):
    random = np.random.default_rng(0)
    x, v = random.uniform(-1, 1, (20_000, 3)), random.normal(size=20_000)
    kernel = dnsgp.SquaredExponential(length_scale=lambda p: 0.1 + 0.01 * np.prod(np.cos(np.pi * p), axis=1))
    settings = dnsgp.Discretization(n_sigma=8, modes=160)
    with workers(2, "1GB"):
        product, seconds = timed(lambda: dnsgp.KernelOperator(kernel, x, discretization=settings) @ v)
    say(f"321^3 modes, 9 channels: {seconds:.0f} s, error {relative_error(product, kernel(x[:200], x) @ v):.1e}")


def grid_fit(_):
    """The planner avoids large grids where it can. It cannot split a squared exponential whose ℓ varies 18-fold."""
    x, y, targets = holed_data(30_000, 3, 3.0)
    gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=varying(0.017, 18)), 3.0, trend=None)
    with workers(2, "1GB"):
        post, fit = timed(lambda: gp.fit(x, y, solver="iterative", tol=1e-2))
        say(f"fit {fit:.0f} s, {post.report}")
        mean, predict = timed(lambda: post.predict(da.from_array(targets)).compute())
    for pipeline in post._solution._product.islands[0].pipelines(1):
        shape, channels, layout = pipeline.grid.full_shape, pipeline.band.basis.channels, pipeline.layout
        size = 16e-9 * channels * np.prod(shape)
        say(f"{shape} modes, {channels} channels: {size:.1f} GB in {len(layout.slabs)} slabs; in Zarr: {layout.stored}")
    say(f"predict {predict:.0f} s, distance {distance(mean, gp.fit(x, y, solver='dense').predict(targets), y):.1e}")


ROUGH = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.01), 0.1, trend=None)


def tiled(options):
    with tempfile.TemporaryDirectory() as folder:
        for name, array in zip("xy", lazy_data(int(options.points or 1e7), 500_000), strict=True):
            da.to_zarr(array, f"{folder}/{name}.zarr")
        x, y = (zarr.open_array(f"{folder}/{name}.zarr", mode="r") for name in "xy")
        with workers(2, "3GB") as client, stages(client):
            post, seconds = timed(lambda: ROUGH.fit(x, y, solver="iterative", tol=1e-3, store=f"{folder}/store"))
            plan, stored = post._solution._product.islands[0].plan, collections.Counter()
            say(f"{seconds:.0f} s, {len(post._solution.tiles)} tiles, {post.report}")
            say(
                f"  {plan.near.neighbours:.0f} neighbours; (grid, local): "
                f"{[(g.full_shape, b.local) for g, b in zip(plan.grids, plan.bands, strict=True)]}"
            )
        for file in Path(folder, "store").glob("*/c*"):
            stored[file.parent.name.split(".")[0]] += file.stat().st_size / 1e6
        say("  MB in the store: " + ", ".join(f"{name} {size:.0f}" for name, size in stored.most_common(9)))


def tiling(options):
    x, y = dask.compute(*lazy_data(int(options.points or 1e6), 500_000))
    for count in (1, 32):
        with mock.patch.object(iterative, "tile_count", return_value=count):
            post, seconds = timed(lambda: ROUGH.fit(x, y, solver="iterative", tol=1e-3))
        say(f"{count} tile(s): {post.report.iterations} iterations, {seconds:.0f} s")


def client_share(options):
    """The share of all CPU time that the client and the scheduler take, in jobs on two workers."""
    scale, kernel = (options.points or 4e6) / 4e6, dnsgp.Matern(1.5, length_scale=0.1)
    uneven = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=varying(0.1, 3)), 0.1)
    gp, targets, kept = dnsgp.GaussianProcess(kernel, 0.1), np.random.default_rng(0).random((int(2e5 * scale), 2)), {}
    jobs = {
        "streaming fit": lambda: kept.update(
            post=gp.fit(*lazy_data(int(4e6 * scale), 500_000), solver="streaming", tol=1e-3)
        ),
        "std": lambda: kept["post"].predict(targets, return_std=True),
        "varying fit": lambda: uneven.fit(*lazy_data(int(2e6 * scale), 500_000), tol=1e-3),
        "learn": lambda: dnsgp.learn(*lazy_data(int(4e5 * scale), 100_000)),
    }
    if options.data:
        cube = xr.open_dataset(options.data / "netcdf/alboran_sst.nc").chunk(-1)
        jobs["fill"] = lambda: cube.SST.dnsgp.fill(where=cube.mask == 1).compute()

    def seconds():
        own = psutil.Process()
        return np.array([sum(own.cpu_times()[:2]), sum(sum(child.cpu_times()[:2]) for child in own.children())])

    with workers(2):
        for name, job in jobs.items():
            before = seconds()
            with peak_memory() as peak:
                job()
            own, others = seconds() - before
            say(f"{name}: {own / (own + others):.0%} of {own + others:.0f} CPU s, {peak.own:.2f} GB")


def _watch_workers(cluster, done, peaks, pauses):
    """Note the peak bytes of each worker process by its id, and the times at which a worker was found paused."""
    while not done.wait(0.1):
        for nanny in list(cluster.workers.values()):
            if pid := nanny.pid:
                with contextlib.suppress(psutil.Error):
                    peaks[pid] = max(peaks.get(pid, 0), psutil.Process(pid).memory_info().rss)
        if any(worker.status.name == "paused" for worker in list(cluster.scheduler.workers.values())):
            pauses.append(time.monotonic())


def late_fit(options):
    peaks = {}
    pauses = []
    done = threading.Event()
    count = int(options.points or 1.5e6)
    x = da.random.default_rng(0).random((count, 2), chunks=(250_000, 2))
    noise = da.random.default_rng(1).normal(0, 0.1, count, chunks=250_000)
    y = da.sin(40 * x[:, 0]) * da.cos(30 * x[:, 1]) + noise
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.01), 0.1)
    limit = options.memory if options.plan_at_once else None
    cluster = LocalCluster(n_workers=0, threads_per_worker=1, memory_limit=options.memory, **LOOPBACK)
    with cluster, Client(cluster):
        threading.Timer(8, cluster.scale, [2]).start()
        threading.Thread(target=_watch_workers, args=(cluster, done, peaks, pauses), daemon=True).start()
        post, seconds = timed(lambda: gp.fit(x, y, tol=1e-3, solver="iterative", memory_limit=limit))
        done.set()
    megabytes = [round(peak / 1e6) for peak in peaks.values()]
    say(f"{seconds:.0f} s, {len(peaks) - 2} restart(s), paused {len(pauses) / 10:.1f} s, peak MB {megabytes}")
    say(f"  {post.report}")


def late(options):
    """A fit that starts before its two small workers arrive."""
    for _ in range(options.rounds or 1):
        late_fit(options)


def requests(options):
    """What one iteration asks of a mock S3 server."""
    import fsspec
    from moto.server import ThreadedMotoServer

    server, counts, heard = ThreadedMotoServer("127.0.0.1", 0, verbose=False), [], []
    log, step = logging.getLogger("werkzeug"), krylov.TiledSystem.step
    log.addFilter(heard.append)
    log.setLevel(logging.INFO)
    server.start()
    address = "http://{}:{}".format(*server.get_host_and_port())
    settings = {"AWS_ENDPOINT_URL": address, "AWS_ACCESS_KEY_ID": "mock", "AWS_SECRET_ACCESS_KEY": "mock"}

    def counted(*arguments):
        counts.append(len(heard))
        return step(*arguments)

    with (
        mock.patch.dict(os.environ, settings | {"AWS_EC2_METADATA_DISABLED": "true"}),
        mock.patch.object(krylov.TiledSystem, "step", counted),
        mock.patch.object(iterative, "tile_count", return_value=16),
        workers(2),
    ):
        fsspec.filesystem("s3").mkdir("bucket")
        ROUGH.fit(*lazy_data(int(options.points or 2e4), 50_000), solver="iterative", tol=1e-9, store="s3://bucket/job")
    server.stop()
    say(f"requests a tile, by iteration: {(np.diff(counts) / 16).round(1).tolist()}")


def pieces(options):
    """The shuffle's pieces for unsorted points, in blocks as large as tiles, on workers of 3 GB."""
    count = tiles.tile_count(int(options.points or 1e9), Resources(3e9, 1, 64))
    spans = [count, *shuffle.round_spans(count)]
    say(f"{count:,} tiles: {sum(count * -(-wide // narrow) for wide, narrow in itertools.pairwise(spans)):,} pieces")


def seconds_on(number, count):
    """The seconds of each job on ``number`` workers. The bare transforms show what the machine's cores can gain."""
    gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=varying(0.2, 2)), 0.5, trend=None)
    x, y = lazy_data(2 * count, 250_000)

    def bare(seed):
        random = np.random.default_rng(seed)
        angles, strengths = random.uniform(-3, 3, (3, 250_000)), np.ones((4, 250_000), dtype=complex)
        return finufft.nufft3d1(*angles, strengths, (32, 32, 32), eps=1e-6, nthreads=1).sum()

    with workers(number) as client, mock.patch.object(tiles, "_LARGEST_TILE", count / 8):
        gp.fit(x[:1_000_000], y[:1_000_000], solver="streaming", tol=1e-2)
        with stages(client):
            fit = timed(lambda: gp.fit(x, y, solver="streaming", tol=1e-2))[1]
        control = timed(lambda: client.gather(client.map(bare, range(24))))[1]
        volume = da.random.default_rng(1).random((count, 3), chunks=(250_000, 3))
        matrix, v = dnsgp.KernelOperator(gp.kernel, volume), y[:count].persist()
        with stages(client):
            product = fastest(lambda: (matrix @ v).sum().compute(), 3)[1]
    return {"product": product, "streaming fit": fit, "bare FINUFFT": control}


def scaling(options):
    """Alternates one worker and two, since the machine's speed drifts by more than the margin being measured."""
    count, gains = int(options.points or 2e6), collections.defaultdict(list)
    for _ in range(options.rounds or 7):
        one, two = seconds_on(1, count), seconds_on(2, count)
        for job in one:
            gains[job].append(one[job] / two[job])
            say(f"{job}: {one[job]:.1f} s on one worker, {two[job]:.1f} s on two: {gains[job][-1]:.2f} times")
    for job, values in gains.items():
        say(f"{job}: median {np.median(values):.2f} times, from {min(values):.2f} to {max(values):.2f}")


def main():
    runs = {"grid": grid, "grid-fit": grid_fit, "tiles": tiled, "tiling": tiling, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    runs |= {"client": client_share, "late": late, "requests": requests, "pieces": pieces}
    parser.add_argument("run", choices=runs)
    parser.add_argument("--points", type=float)
    parser.add_argument("--data", type=Path, help="the folder of public data, for the fill")
    parser.add_argument("--rounds", type=int, help="how often to repeat: by default 7 times for scaling, once for late")
    parser.add_argument("--memory", default="1GB", help="of each late worker")
    parser.add_argument(
        "--plan-at-once", action="store_true", help="pass that memory to the fit, so that it does not wait"
    )
    options = parser.parse_args()
    runs[options.run](options)


if __name__ == "__main__":
    main()
