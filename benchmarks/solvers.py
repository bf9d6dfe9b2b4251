"""The solvers: the satellite fit, their errors against the dense GP, and the choice among them.

Usage: python benchmarks/solvers.py {satellite DATA | iterative | streaming | large | pseudo_observations | pivots |
measured_stop | auto} [--every K] [--first K] [--points N] [--reference SOLVER]
"""

import argparse
import itertools
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from fields import holed_data, peak_memory, varying
from measuring import distance, fastest, say, timed

import dnsgp
from dnsgp.solvers import choice


def process(nu, length, ratio, noise):
    scale = {"length_scale": varying(length, ratio)}
    return dnsgp.GaussianProcess(
        dnsgp.SquaredExponential(**scale) if nu == np.inf else dnsgp.Matern(nu, **scale), noise
    )


def satellite(options):
    table = pd.read_csv(options.data / "heaton_satellite.csv.gz")
    test, axes = table[table.train.isna() & table.truth.notna()], ["lon", "lat"]
    kernel = dnsgp.Matern(0.5, length_scale=0.35, amplitude=3.8, anisotropy=[[1.83, 0.72], [0.72, 0.83]])
    gp = dnsgp.GaussianProcess(kernel, 0.03, trend="linear")
    for label in ("first run", "again"):
        with peak_memory() as peak:
            post, fit = timed(lambda: gp.fit(table[axes], table.train))
            mean, predict = timed(lambda post=post: post.predict(test[axes]))
        miss = mean - test.truth
        say(
            f"{label}: fit {fit:.1f} s, predict {predict:.1f} s, {peak.own:.2f} GB, "
            f"RMSE {np.sqrt(np.mean(miss**2)):.4f}, MAE {np.abs(miss).mean():.4f}, {post.report}"
        )


def around(dim, length):
    """Targets up to one ``length`` outside the unit cube."""
    random = np.random.default_rng(1)
    points, side = random.random((200, dim)), random.integers(2, size=200)
    points[np.arange(200), random.integers(dim, size=200)] = side + (2 * side - 1) * length * random.random(200)
    return points


def compare(cases, solver, reference, count, options):
    """The worse of the errors in the box and around it."""
    shares = []
    for dim, nu, length, ratio, noise, tol in list(cases)[options.first :: options.every]:
        (x, y, targets), gp = holed_data(count, dim, noise), process(nu, length, ratio, noise)
        exact, outside = gp.fit(x, y, solver=reference, tol=tol / 10), around(dim, length)
        post, seconds = timed(lambda gp=gp, x=x, y=y, tol=tol: gp.fit(x, y, solver=solver, tol=tol))
        shares.append(max(distance(post.predict(at), exact.predict(at), y) for at in (targets, outside)) / tol)
        dual = getattr(post._solution, "dual", None)
        kept = f", {dual.tiles.count:,} pseudo-observations for {len(x):,} points" if dual else ""
        say(
            f"d={dim} nu={nu} length={length} ratio={ratio} noise={noise} tol={tol:g}: error/tol {shares[-1]:.3f} "
            f"(estimated {post.report.estimated_error / tol:.2f}), {post.report.iterations} iterations, "
            f"{post.report.passes} passes, {seconds:.1f} s{kept}"
        )
    say(f"{len(shares)} cases; worst error/tol {max(shares):.3f}")


def iterative(options):
    grid = itertools.product((1, 2, 3), (0.5, 1.5, np.inf), (1, 3), (1, 0.03, 0.001))
    compare(
        [(d, nu, 0.1, ratio, noise, 1e-4) for d, nu, ratio, noise in grid],
        "iterative",
        "dense",
        2500,
        options,
    )


def streaming_cases():
    grid = itertools.product((1, 2, 3), (np.inf, 2.5, 1.5), ((1, 0.1), (2, 0.2)))
    return [(d, nu, 0.1, *rest, 1e-2 if d == 3 and nu < np.inf else 1e-4) for d, nu, rest in grid]


def streaming(options):
    compare(streaming_cases(), "streaming", "dense", 2500, options)


def large(options):
    """The iterative references of the two squared exponentials in 3-D are very slow; the rest take about 45 minutes."""
    compare(streaming_cases(), "streaming", options.reference, 580_000, options)


def pseudo_observations(options):
    """Tolerances loose enough that the points condense well, with a grid ruled out."""
    grid = itertools.product(((1, 1e-4), (2, 3e-3), (3, 3e-2)), (1.5, 2.5, np.inf), ((0.2, 1, 0.2), (0.3, 2, 0.5)))
    with mock.patch.object(choice, "SOLUTIONS", {k: choice.SOLUTIONS[k] for k in ("dense", "iterative", "condensed")}):
        compare([(d, nu, *rest, tol) for (d, tol), nu, rest in grid], "streaming", "iterative", 150_000, options)


def pivots(options):
    grid = itertools.product(((2, 0.15), (3, 0.5)), (1, 1.5), (0.5, 0.05), (1e-2, 1e-4))
    with mock.patch.object(choice, "SOLUTIONS", {k: choice.SOLUTIONS[k] for k in ("dense", "lowrank")}):
        cases = [
            (d, np.inf, length, ratio, noise, tol) for (d, length), ratio, noise, tol in grid if d == 2 or ratio == 1
        ]
        compare(cases, "streaming", "dense", 4000, options)


def measured_stop(options):
    """Enough points that the iterative solver measures its error, in place of bounding it."""
    grid = itertools.product((2, 3), (0.5, 1.5), (0.2, 0.35), (1, 0.3, 0.02))
    compare(
        [(d, nu, length, 1, noise, 1e-4) for d, nu, length, noise in grid], "iterative", "iterative", 24_000, options
    )


class OutOfPatience(BaseException):
    """Passes through a fit as Ctrl-C would, and is not mistaken for it."""


def seconds_to_predict(gp, x, y, targets, solver, patience=0):
    """Infinite if the solver refuses, or outlasts a ``patience`` that is not zero."""

    def stop(*_):
        raise OutOfPatience

    before = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, patience)
    try:
        return fastest(lambda: gp.fit(x, y, solver=solver).predict(targets), 3, budget=1)[1]
    except (dnsgp.Error, OutOfPatience):
        if not patience:
            raise
        return np.inf
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def auto(options):
    """A solver is stopped once it has taken longer than "auto", and is then shown as infinite."""
    worst = 0.0
    kernels = (0.5, 1.5, np.inf)
    cases = list(itertools.product([2], (1000, 3000, 10_000, 100_000), kernels, (0.03, 0.5)))
    cases += itertools.product((3, "sphere"), (3000, 30_000), kernels, [0.5])
    cases += itertools.product((2, 3, "sphere"), [1_000_000], kernels, [0.5])
    for space, count, nu, noise in cases[options.first :: options.every]:
        if count > options.points:
            continue
        (x, y, targets), gp, seconds = holed_data(count, 3 if space == 3 else 2, noise), process(nu, 0.15, 1, noise), {}
        if space == "sphere":
            x, targets = ((points.clip(0, 1) - 0.5) * [360, 170] for points in (x, targets))
            gp = dnsgp.GaussianProcess(process(nu, 3000, 1, noise).kernel, noise, geometry="sphere")
        seconds["auto"], chosen = seconds_to_predict(gp, x, y, targets, "auto"), gp.plan(x, y).solver
        for solver in ("dense", "iterative", "streaming")[count > 5000 :]:
            # In a long fit, the choosing is not worth a second run.
            if solver != chosen or seconds["auto"] < 10:
                seconds[solver] = seconds_to_predict(gp, x, y, targets, solver, patience=seconds["auto"] + 2)
        worst = max(worst, seconds["auto"] / min(seconds.values()))
        times = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
        say(f"{space}, n={count} nu={nu} noise={noise}: chose {chosen}; {times}")
    say(f"auto is at worst {worst:.2f} times slower than the best")


def main():
    runs = {
        run.__name__: run
        for run in (satellite, iterative, streaming, large, pseudo_observations, pivots, measured_stop, auto)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=runs)
    parser.add_argument("data", type=Path, nargs="?", help="the folder with heaton_satellite.csv.gz")
    parser.add_argument("--every", type=int, default=1, help="run every K-th case")
    parser.add_argument("--first", type=int, default=0, help="skip this many cases of a comparison")
    parser.add_argument("--reference", choices=["iterative", "streaming"], default="iterative", help="for large")
    parser.add_argument("--points", type=float, default=np.inf, help="auto: leave out larger cases")
    options = parser.parse_args()
    for solver in ("dense", "iterative", "streaming"):
        process(2.5, 0.3, 1, 0.1).fit(*holed_data(500, 2, 0.1)[:2], solver=solver).predict([[0.5, 0.5]])
    runs[options.run](options)


if __name__ == "__main__":
    main()
