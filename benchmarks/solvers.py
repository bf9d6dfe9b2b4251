"""The solvers: the satellite fit, their errors against the dense GP, and the choice among them.

Usage: python benchmarks/solvers.py {satellite DATA | iterative | streaming | large | pseudo_observations | auto}
[--every K] [--first K]
"""

import argparse
import itertools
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


def compare(cases, solver, reference, count, options):
    """An iterative reference takes the same ``tol``, since its error is under a twentieth of that."""
    shares = []
    for dim, nu, length, ratio, noise, tol in list(cases)[options.first :: options.every]:
        (x, y, targets), gp = holed_data(count, dim, noise), process(nu, length, ratio, noise)
        exact = gp.fit(x, y, solver=reference, tol=tol / (10 if reference == "dense" else 1)).predict(targets)
        post, seconds = timed(lambda gp=gp, x=x, y=y, tol=tol: gp.fit(x, y, solver=solver, tol=tol))
        shares.append(distance(post.predict(targets), exact, y) / tol)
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
    """All the cases take about an hour and a half, mostly in 3-D."""
    compare(streaming_cases(), "streaming", "iterative", 580_000, options)


def pseudo_observations(options):
    """Tolerances loose enough that the points condense well, with a grid ruled out."""
    grid = itertools.product(((1, 1e-4), (2, 3e-3), (3, 3e-2)), (1.5, 2.5, np.inf), ((0.2, 1, 0.2), (0.3, 2, 0.5)))
    with mock.patch.object(choice, "SOLUTIONS", {k: choice.SOLUTIONS[k] for k in ("dense", "iterative", "condensed")}):
        compare([(d, nu, *rest, tol) for (d, tol), nu, rest in grid], "streaming", "iterative", 150_000, options)


def seconds_to_predict(gp, x, y, targets, solver):
    return fastest(lambda: gp.fit(x, y, solver=solver).predict(targets), 3, budget=1)[1]


def auto(options):
    worst = 0.0
    for count, nu, noise in list(itertools.product((1000, 3000, 10_000, 100_000), (0.5, 1.5, np.inf), (0.03, 0.5)))[
        :: options.every
    ]:
        (x, y, targets), gp, seconds = holed_data(count, 2, noise), process(nu, 0.15, 1, noise), {}
        for solver in ("auto", "dense", "iterative", "streaming"):
            try:
                # A plan that needs gigabytes is not going to be the quickest at these sizes.
                if solver in ("auto", "iterative") or gp.plan(x, y, solver=solver).memory < 4e8:
                    seconds[solver] = seconds_to_predict(gp, x, y, targets, solver)
            except dnsgp.Error:
                continue
        worst = max(worst, seconds["auto"] / min(seconds.values()))
        times = ", ".join(f"{name} {value:.2f} s" for name, value in seconds.items())
        say(f"n={count} nu={nu} noise={noise}: chose {gp.plan(x, y).solver}; {times}")
    say(f"auto is at worst {worst:.2f} times slower than the best")


def main():
    runs = {run.__name__: run for run in (satellite, iterative, streaming, large, pseudo_observations, auto)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=runs)
    parser.add_argument("data", type=Path, nargs="?", help="the folder with heaton_satellite.csv.gz")
    parser.add_argument("--every", type=int, default=1, help="run every K-th case")
    parser.add_argument("--first", type=int, default=0, help="skip this many cases of a comparison")
    options = parser.parse_args()
    for solver in ("dense", "iterative", "streaming"):
        process(2.5, 0.3, 1, 0.1).fit(*holed_data(500, 2, 0.1)[:2], solver=solver).predict([[0.5, 0.5]])
    runs[options.run](options)


if __name__ == "__main__":
    main()
