"""The streaming solver on the problem of EFGP (Greengard, Rachh and Barnett), with a test function of our own.

Unit square, Matérn 3/2, length 0.1, amplitude 1, noise 0.1, no trend; the points are generated lazily.

Usage: python benchmarks/streaming.py POINTS [POINTS ...] [--tol T] [--ratio R] [--bare CHUNKS]
"""

import argparse
from unittest import mock

import dask
import finufft
import numpy as np
from fields import lazy_data, peak_memory, varying, wave
from measuring import say, timed

import dnsgp
from dnsgp.solvers.condensed import solution as condensed
from dnsgp.solvers.grid import solution as streaming

CHUNK = 2_500_000


def bare_type1(x, y, domain):
    """One FINUFFT type 1 with the plan's own grid and tolerance, and FINUFFT's defaults otherwise."""
    angles = [(x[:, axis] - 0.5) * (2 * np.pi / domain.grid.period[axis]) for axis in range(2)]
    grid = finufft.nufft2d1(
        *angles, y.astype(complex), domain.wide.full_shape, eps=domain.precision, isign=-1, nthreads=1
    )
    return grid[0, 0]


def process(ratio):
    return dnsgp.GaussianProcess(dnsgp.Matern(1.5, length_scale=varying(0.1 / np.sqrt(ratio), ratio)), 0.1, trend=None)


def run(count, ratio, options):
    x, y = lazy_data(count, min(CHUNK, count))
    gp, passes, accumulate = process(ratio), [], streaming.accumulate

    def timed_pass(*arguments):
        sums, seconds = timed(lambda: accumulate(*arguments))
        passes.append(seconds)
        say(f"  pass: {seconds:.1f} s, {peak.own:.2f} GB so far")
        return sums

    with (
        peak_memory() as peak,
        mock.patch.object(streaming, "accumulate", timed_pass),
        mock.patch.object(condensed, "accumulate", timed_pass),
    ):
        post, seconds = timed(lambda: gp.fit(x, y, tol=options.tol, solver=options.solver))
    targets = np.random.default_rng(1).random((2000, 2))
    truth = np.sqrt(np.mean((post.predict(targets) - wave(targets)) ** 2))
    say(
        f"{count:.0e} points, ratio {ratio:g}: fit {seconds:.1f} s, peak {peak.own:.2f} GB, "
        f"{truth:.1e} from the noise-free function, {post.report}"
    )
    if options.bare and isinstance(post._solution, streaming.FourierSolution):
        domain = post._solution.sizing.domain
        chunks = list(zip(x.to_delayed(False).ravel(), y.to_delayed(False), strict=True))
        tasks = [dask.delayed(lambda a, b: bare_type1(a, b, domain))(*chunk) for chunk in chunks[: options.bare]]
        bare = timed(lambda: dask.compute(*tasks))[1] * len(chunks) / len(tasks)
        say(
            f"  bare type 1 on {domain.wide.full_shape} at {domain.precision:.0e}: {bare:.1f} s, "
            f"scaled from {len(tasks)} of {len(chunks)} chunks; the pass takes {passes[0] / bare:.2f} times that"
        )
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=float, nargs="+")
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--ratio", type=float, default=1, help="also fit a length scale that varies by this factor")
    parser.add_argument("--solver", default="streaming")
    parser.add_argument("--bare", type=int, default=0, help="also time a bare type 1 on this many chunks")
    options = parser.parse_args()
    for ratio in {1, options.ratio}:
        process(ratio).fit(*lazy_data(100_000, 50_000), tol=1e-2, solver=options.solver).predict([[0.5, 0.5]])
    for count in options.points:
        stationary = run(int(count), 1, options)
        if options.ratio != 1:
            say(f"  {run(int(count), options.ratio, options) / stationary:.1f} times the stationary fit")


if __name__ == "__main__":
    main()
