"""Learning's defaults beside simpler models: `stationary=True` with one term, and the same without time.

Usage: python benchmarks/league.py DATA [NAME ...] [--set-aside] [--splits N]

A third of the problems run only with --set-aside. Keep them for the end of a piece of work.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from league_problems import PROBLEMS, SET_ASIDE
from measuring import say
from scipy import stats

import dnsgp


def score(split, columns=3, **options):
    """The RMSE, the CRPS, the coverage and the CPU seconds."""
    x, y, held, began = pd.DataFrame(split.x[:, :columns]), split.y, split.held, time.process_time()
    if split.years and columns == 3:
        x[2] = pd.to_datetime(x[2], unit="D")
    gp = dnsgp.learn(x[~held], y[~held], targets=x[held], geometry=split.geometry, **options)
    mean, std = gp.fit(x[~held], y[~held], tol=1e-3).predict(x[held], return_std=True, include_noise=True)
    z = (y[held] - mean) / std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return np.sqrt(np.mean((z * std) ** 2)), crps.mean(), np.mean(np.abs(z) < 1.96), time.process_time() - began


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--set-aside", action="store_true")
    parser.add_argument("--splits", type=int, default=3)
    options, simple = parser.parse_args(arguments), {"stationary": True, "static": False, "period": False}
    say(
        "problem: RMSE, CRPS, coverage and CPU seconds of each model; the defaults' RMSE and CRPS over the better other"
    )
    for name in options.names or [name for name in PROBLEMS if (name in SET_ASIDE) == options.set_aside]:
        splits = [PROBLEMS[name](options.data, np.random.default_rng(seed)) for seed in range(options.splits)]
        models = {"defaults": {}, "stationary": simple}
        models |= {"no time": simple | {"columns": 2}} if splits[0].x.shape[1] == 3 else {}
        with warnings.catch_warnings(action="ignore"):
            scores = np.array([np.mean([score(split, **own) for split in splits], axis=0) for own in models.values()])
        parts = (
            f"{model} {a:.4g} {b:.4g} {c:.2f} {d:.0f} s" for model, (a, b, c, d) in zip(models, scores, strict=True)
        )
        ratios = scores[0, :2] / scores[1:, :2].min(axis=0)
        say(f"{name}: {'; '.join(parts)}; {ratios[0]:.3f} {ratios[1]:.3f}{' LOSES' * bool(ratios.max() > 1.02)}")


if __name__ == "__main__":
    main()
