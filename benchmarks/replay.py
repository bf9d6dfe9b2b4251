"""How a job would scale on many workers, simulated on one core.

The job is planned for W workers and run here, a task at a time. Each task's CPU time, bytes and dependencies are then
scheduled on W simulated workers. Every graph is a barrier, the client's own time is serial, the scheduler takes a
fixed time for each task, and results cross a network. With ``--real``, the job also runs on real worker processes.

    python benchmarks/replay.py streaming --points 1e7 --workers 1 2 16 64 256 --real 1 2
"""

import argparse
import contextlib
import heapq
import multiprocessing
import tempfile
import time
from collections import defaultdict
from typing import NamedTuple
from unittest import mock

import dask
import dask.array as da
import fields
import numpy as np
import psutil
import xarray as xr
from dask.callbacks import Callback
from dask.core import get_deps
from dask.sizeof import sizeof
from dask.utils import key_split
from record import COORDS, GP, cloudy_record
from threadpoolctl import threadpool_limits

import dnsgp
from dnsgp.engine import cache, resources, workspace
from dnsgp.labelled import running, slices

# The scheduler's time for one task, a graph's round trip, the network, and a worker's memory: all assumed.
TASK_SECONDS, GRAPH_SECONDS, BYTES_PER_SECOND, MEMORY = 5e-4, 0.01, 1e9, 3e9


class Step(NamedTuple):
    seconds: float
    size: int
    needs: set


class Recorder(Callback):
    """The steps of each graph that the client runs. Graphs inside a task are part of that task."""

    def __init__(self):
        super().__init__()
        self.graphs, self._depth = [], 0

    def _start(self, graph):
        self._depth += 1
        if self._depth == 1:
            self._needs = get_deps(graph)[0]
            self.graphs.append({})

    def _pretask(self, key, graph, state):
        if self._depth == 1:
            self._began = time.process_time()

    def _posttask(self, key, result, graph, state, worker):
        if self._depth == 1:
            self.graphs[-1][key] = Step(time.process_time() - self._began, sizeof(result), self._needs[key])

    def _finish(self, graph, state, failed):
        self._depth -= 1


def makespan(steps, workers):
    """The seconds of one graph, when each ready task goes to the worker on which it can start first."""
    waiting = {key: len(step.needs & steps.keys()) for key, step in steps.items()}
    followers, order = defaultdict(list), {key: index for index, key in enumerate(steps)}
    for key, step in steps.items():
        for need in step.needs:
            followers[need].append(key)
    ready = [(0.0, order[key], key) for key, count in waiting.items() if not count]
    free, scheduler, ended, holders = np.zeros(workers), 0.0, {}, {}
    while ready:
        since, _, key = heapq.heappop(ready)
        scheduler = max(scheduler, since) + TASK_SECONDS
        needs = steps[key].needs & steps.keys()
        fetching = sum((~holders[need] * steps[need].size / BYTES_PER_SECOND for need in needs), np.zeros(workers))
        starts = np.maximum(free, scheduler) + fetching
        worker = int(starts.argmin())
        free[worker] = ended[key] = starts[worker] + steps[key].seconds
        holders[key] = np.zeros(workers, dtype=bool)
        for held in (key, *needs):
            holders[held][worker] = True
        for follower in followers[key]:
            waiting[follower] -= 1
            if not waiting[follower]:
                inputs = steps[follower].needs & steps.keys()
                heapq.heappush(ready, (max(ended[need] for need in inputs), order[follower], follower))
    return GRAPH_SECONDS + free.max()


def _points(count):
    random, rows = da.random.default_rng(0), dask.config.get("replay.chunk", 250_000)
    x = random.random((count, 2), chunks=(rows, 2))
    return x, da.sin(9 * x[:, 0]) * da.cos(7 * x[:, 1]) + 0.1 * random.normal(size=count, chunks=rows)


def iterative(count, store):
    gp = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.01), 0.1)
    gp.fit(*_points(count), tol=1e-3, solver="iterative", store=store)


def streaming(count, store):
    """A smooth kernel, whose solve is small beside its pass."""
    gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.1), 0.5, trend=None)
    gp.fit(*_points(count), tol=1e-3, solver="streaming")


def varying(count, store):
    """The same, with a length scale that varies twofold, so that each point costs more."""
    kernel = dnsgp.SquaredExponential(length_scale=fields.varying(0.1, 2))
    dnsgp.GaussianProcess(kernel, 0.5, trend=None).fit(*_points(count), tol=1e-3, solver="streaming")


def rough(count, store):
    """Streaming with a Matérn kernel, whose solve on one worker is not small."""
    gp = dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=0.1), 0.1, trend=None)
    gp.fit(*_points(count), tol=3e-3, solver="streaming")


def fill(count, store):
    random, axis = np.random.default_rng(0), np.linspace(0, 1, round((count / 64) ** 0.5))
    values = np.sin(9 * axis) * np.cos(7 * axis)[:, None] + 0.1 * random.normal(size=(64, len(axis), len(axis)))
    cube = xr.DataArray(values, {"y": axis, "x": axis}, ("time", "y", "x")).where(random.random(values.shape) < 0.7)
    cube.chunk().dnsgp.fill(dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=0.3), 0.1)).compute()


def record(count, store):
    """Daily global cells at 6°, half of them cloud, from Zarr to Zarr. Ten years are 6.6e6 cells."""
    given = cloudy_record(6.0, max(round(count / 1800), 20))
    with mock.patch.object(slices, "TASK_CELLS", 2**16):
        given.dnsgp.fill(GP, coords=COORDS, tol=1e-3, solver="windowed", store=f"{store}/fit").to_zarr(f"{store}/out")


JOBS = {job.__name__: job for job in (iterative, streaming, varying, rough, fill, record)}


def simulate(job, count, workers):
    """The simulated seconds; the serial part of them; and the seconds of work and the tasks of each stage."""
    find = resources.Resources.find

    def planned(memory_limit=None):
        return find(MEMORY) if recorder._depth else resources.Resources(MEMORY, 1, workers)

    def shared_cache(budget):
        """Tiles stay with their workers, so one cache stands for all of theirs, as far as this machine allows."""
        return cache.Cache(budget if recorder._depth else min(budget * workers, 0.85 * psutil.virtual_memory().total))

    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(scheduler="synchronous", num_workers=1))
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(mock.patch.object(resources.Resources, "find", planned))
        stack.enter_context(mock.patch.object(running, "cluster_slots", return_value=workers))
        stack.enter_context(mock.patch.object(workspace, "Cache", shared_cache))
        store, recorder = stack.enter_context(tempfile.TemporaryDirectory()), stack.enter_context(Recorder())
        began = time.process_time()
        job(count, store)
        alone = time.process_time() - began - sum(s.seconds for steps in recorder.graphs for s in steps.values())
    stages = defaultdict(lambda: np.zeros(2))
    for key, step in (item for steps in recorder.graphs for item in steps.items()):
        stages[key_split(key)] += step.seconds, 1
    return alone + sum(makespan(steps, workers) for steps in recorder.graphs), alone, stages


def _warm_up(job, store):
    with dask.config.set(scheduler="synchronous"):
        job(20_000, store)


def _repeat(job, count):
    while True:
        simulate(job, count, 1)


@contextlib.contextmanager
def beside_others(job, count, others):
    """Keeps more cores busy with the job. Busy cores slow each other, as the real workers of one machine do."""
    start = multiprocessing.get_context("spawn").Process
    processes = [start(target=_repeat, args=(job, count), daemon=True) for _ in range(others)]
    for process in processes:
        process.start()
    try:
        yield
    finally:
        for process in processes:
            process.terminate()
            process.join()


def measure(job, count, workers):
    """The seconds on real worker processes, after a small run in each that loads the compiled code."""
    from distributed import Client

    options = {"threads_per_worker": 1, "memory_limit": MEMORY, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, **options) as client, tempfile.TemporaryDirectory() as folder:
        for number, worker in enumerate(client.nthreads()):
            client.submit(_warm_up, job, f"{folder}/{number}", workers=[worker]).result()
        job(min(count, 100_000), f"{folder}/small")
        began = time.perf_counter()
        job(count, f"{folder}/whole")
        return time.perf_counter() - began


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("--points", type=float, default=1e6)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 16, 64, 256])
    parser.add_argument("--real", type=int, nargs="*", default=[])
    parser.add_argument("--chunk", type=float, default=250_000, help="the rows in each chunk of the input")
    options = parser.parse_args(arguments)
    dask.config.set({"replay.chunk": int(options.chunk)})
    job, count, first = JOBS[options.job], int(options.points), None
    simulate(job, min(count, 20_000), 1)
    for workers in options.workers:
        with beside_others(job, count, workers - 1 if workers in options.real else 0):
            seconds, alone, stages = simulate(job, count, workers)
        first = first or seconds
        real = f", real {measure(job, count, workers):.1f} s" if workers in options.real else ""
        print(f"{workers:>4} workers: {seconds:.1f} s, {first / seconds:.1f}×, serial {alone:.1f} s{real}")
        largest = sorted(stages.items(), key=lambda item: -item[1][0])[:6]
        work, tasks = sum(stages.values())
        parts = ", ".join(f"{name} {seconds:.0f} s in {number:.0f}" for name, (seconds, number) in largest)
        print(f"     {work:.0f} s of work in {tasks:.0f} tasks: {parts}", flush=True)


if __name__ == "__main__":
    main()
