"""Compare time, peak memory and distance from the exact posterior mean with other libraries.

python benchmarks/peers.py OUTPUT_FOLDER [--data FOLDER] [--headline] [--quick]

FOLDER/heaton_satellite.csv.gz holds the MODIS temperatures of Heaton et al. 2019, with the columns lon, lat
(in units of 100 km), train and truth. They come from github.com/finnlindgren/heatoncomparison.
The peers are in requirements.txt, and those not installed are skipped.

A time covers building the model and predicting its mean, with fixed kernel parameters, after a warm-up.
Runs under half a second are repeated, and the fastest counts. A distance is RMS / std(y).
"""

import argparse
import contextlib
import functools
import importlib.util
import math
import os
from pathlib import Path
from unittest import mock

import numpy as np
from baseline import CORES
from capped import Worker
from measuring import distance, panels, save, say
from peer_methods import METHODS, Task, with_dnsgp

DENSE_UP_TO, REFERENCE_TOL = 5000, 1e-6
SIZES = {
    "satellite": [1000, 5000, 105_569],
    "smooth": [1000, 5000, 100_000, 1_000_000],
    "volume": [1000, 5000, 100_000],
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "DASK_NUM_WORKERS")


def satellite(folder, count):
    """A random share of the data, centred, in coordinates that make the kernel isotropic."""
    import pandas as pd

    table = pd.read_csv(Path(folder) / "heaton_satellite.csv.gz").sample(frac=1, random_state=0)
    whiten = np.linalg.inv(np.linalg.cholesky([[1.83, 0.72], [0.72, 0.83]]))
    x = (table[["lon", "lat"]] - table[["lon", "lat"]].mean()).to_numpy() @ whiten.T
    known, hidden = table.train.notna().to_numpy(), (table.train.isna() & table.truth.notna()).to_numpy()
    y = table.train.to_numpy()[known][:count]
    return Task(x[known][:count], y - y.mean(), x[hidden][:count], 0.5, 0.35, 3.8, 0.03)


def synthetic(dim, nu, length, noise, count):
    """Uniform points in the unit cube. The test function is ours."""
    random = np.random.default_rng(count)
    x, targets = random.random((count, dim)), random.random((min(count, 10_000), dim))
    y = np.cos(6 * x[:, 0] + 8 * x[:, 1] ** 2 + 4 * x[:, 2:].sum(axis=1)) + noise * random.normal(size=count)
    return Task(x, y, targets, nu, length, 1.0, noise)


def dense_mean(task, trend):
    """The exact mean, by a Cholesky factor that owes nothing to any of the libraries compared."""
    from scipy import linalg
    from scipy.spatial.distance import cdist

    def covariance(points):
        r = cdist(points, task.x) / task.length
        if task.nu == 1.5:
            return task.amplitude**2 * (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r)
        return task.amplitude**2 * np.exp(-r if task.nu == 0.5 else -(r**2) / 2)

    matrix = covariance(task.x)
    matrix[np.diag_indices_from(matrix)] += task.noise**2
    factor = linalg.cho_factor(matrix, overwrite_a=True)
    alpha, ones = linalg.cho_solve(factor, task.y), linalg.cho_solve(factor, np.ones(len(task.y)))
    level = alpha.sum() / ones.sum() if trend else 0.0
    return level + covariance(task.targets) @ (alpha - level * ones)


class Contest:
    """One problem, ``make(count)``, at several sizes."""

    def __init__(self, name, make, options):
        self.name, self._options, self.results = name, options, []
        self._task = functools.cache(make)
        self._references = {}

    def _reference(self, count, trend):
        """The exact mean, or None where it is out of reach."""
        if (count, trend) not in self._references:
            task = self._task(count)
            if count <= DENSE_UP_TO:
                mean, source = dense_mean(task, trend), "dense Cholesky"
            else:
                with contextlib.closing(Worker(with_dnsgp, [], self._options.memory * 1e9)) as worker:
                    outcome = worker(task, {"tol": REFERENCE_TOL, "trend": trend}, 6 * self._options.seconds)
                mean, source = outcome.mean, f"dnsgp at tol={REFERENCE_TOL:g} {outcome.failure}"
            say(f"  [exact mean at {count:,} points{', constant trend' if trend else ''}: {source.strip()}]")
            self._references[count, trend] = mean
        return self._references[count, trend]

    def _warm_ups(self, name, settings, largest):
        first = next(iter(settings.values()))
        runs = [(self._task(200), first)]
        if name == "dnsgp" and largest > 1000:  # Each solver has compiled code of its own.
            runs.append((self._task(1000), {"tol": 1e-2, "solver": "iterative"}))
            runs.append((synthetic(runs[0][0].x.shape[1], math.inf, 0.5, 0.3, 1000), first | {"solver": "streaming"}))
        return runs

    def enter(self, name, sizes, settings=None):
        """Run a library up to the caps. Returns the seconds and distance of its last run that ended."""
        method, last = METHODS[name], (np.nan, np.nan)
        settings = dict(settings or method.settings)
        worker = Worker(method.run, self._warm_ups(name, settings, max(sizes)), self._options.memory * 1e9)
        with contextlib.closing(worker):
            for count in sizes:
                task = self._task(count)
                for position, (label, options) in enumerate(list(settings.items())):
                    heading = f"  {name:<13}{label:<22}{len(task.y):>10,} points"
                    outcome = worker(task, options, self._options.seconds)
                    if outcome.failure:
                        say(f"{heading}  stopped ({outcome.failure}); nothing costlier is tried")
                        settings = dict(list(settings.items())[:position])
                        break
                    exact = self._reference(count, method.trend)
                    last = outcome.seconds, np.nan if exact is None else distance(outcome.mean, exact, task.y)
                    say(f"{heading} {last[0]:8.3f} s {outcome.peak / 1e9:6.2f} GB  distance {last[1]:.1e}")
                    self.results.append((name, len(task.y), *last))
        return last

    def plot(self, folder):
        counts = sorted({result[1] for result in self.results})
        figure, axes = panels(1, len(counts), f"{self.name}: lower left is better", sharey=True)
        lines = {}
        for panel, count in zip(axes[0], counts, strict=True):
            for index, name in enumerate(METHODS):
                if points := [result[2:] for result in self.results if result[:2] == (name, count)]:
                    seconds, distances = np.transpose(points)
                    style = f"{'os^Dv'[index]}-C{index}"
                    (lines[name],) = panel.loglog(seconds, np.maximum(distances, 1e-10), style)
            low, high = panel.get_xlim()
            panel.set_xlim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
            panel.set_xticks([], minor=True)
            panel.set(title=f"{count:,} points", xlabel="seconds")
        axes[0, 0].set_ylabel("distance from the exact mean\n(RMS / std y, at least 1e-10)")
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
        save(figure, folder, f"peers_{self.name}")


def headline(contest, names, sizes):
    """dnsgp at its default ``tol`` against GPBoost on all the points, and scikit-learn on 1,000."""
    default = {"tol=1e-04": {"tol": 1e-4}}
    if "GPBoost" in names:
        seconds, error = contest.enter("dnsgp", sizes, default)
        for label, extra in (
            ("30, predicting from 60", {}),
            ("30, predicting from 30", {"num_neighbors_pred": 30}),
        ):
            theirs = contest.enter("GPBoost", sizes, {label: {"neighbours": 30} | extra})
            say(f"  GPBoost / dnsgp: time {theirs[0] / seconds:.2f}, distance {theirs[1] / error:,.0f}")
    if "scikit-learn" in names:
        ratio = contest.enter("dnsgp", [1000], default)[0] / contest.enter("scikit-learn", [1000])[0]
        say(f"  dnsgp / scikit-learn: time {ratio:.2f}")


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", help="where the plots go")
    parser.add_argument("--data", help="the folder of the satellite data, which is skipped without it")
    parser.add_argument("--problems", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--sizes", nargs="+", type=int, help="numbers of points, in place of each problem's")
    parser.add_argument("--seconds", type=float, help="the cap on each run (default 12, headline 60)")
    parser.add_argument("--memory", type=float, default=8, help="the cap on each run, in GB")
    parser.add_argument("--threads", type=int, default=CORES)
    parser.add_argument("--headline", action="store_true", help="only GPBoost at full size and scikit-learn")
    parser.add_argument("--quick", action="store_true", help="the smooth field only, at 300 points")
    options = parser.parse_args(arguments)
    options.seconds = options.seconds or (60 if options.headline else 12)
    if options.headline:
        if not options.data:
            parser.error("--headline needs the satellite data: give --data FOLDER.")
        options.problems = ["satellite"]
    elif options.quick:
        options.problems, options.sizes = ["smooth"], [300]
    return options


def main(arguments=None):
    options = parse(arguments)
    problems = {
        "satellite": ("Matérn 1/2, noise 0.03", functools.partial(satellite, options.data)),
        "smooth": (
            "2-D, squared exponential, noise 0.3",
            functools.partial(synthetic, 2, math.inf, 0.1, 0.3),
        ),
        "volume": ("3-D, Matérn 3/2, noise 0.1", functools.partial(synthetic, 3, 1.5, 0.2, 0.1)),
    }
    say(f"{options.threads} threads; each run is capped at {options.seconds:g} s and {options.memory:g} GB")
    names = [name for name in options.methods if importlib.util.find_spec(METHODS[name].module)]
    for name in options.methods:
        say(f"{name}: {METHODS[name].note if name in names else 'not installed, so skipped'}")
    for problem in options.problems:
        description, make = problems[problem]
        if problem == "satellite" and not options.data:
            say("satellite: skipped without --data")
            continue
        say(f"{problem}: {description}")
        contest, sizes = Contest(problem, make, options), sorted(options.sizes or SIZES[problem])
        with mock.patch.dict(os.environ, dict.fromkeys(THREAD_VARIABLES, str(options.threads))):
            if options.headline:
                headline(contest, names, sizes[-1:])
                continue
            for name in names:
                contest.enter(name, sizes)
        if contest.results:
            contest.plot(options.folder)


if __name__ == "__main__":
    main()
