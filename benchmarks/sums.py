"""What a static and a cyclic term add to a fit, beside the space-time term alone.

Usage: python benchmarks/sums.py [cube casts stations] [--scale S] [--doubled] [--std]
"""

import argparse
import time

import numpy as np
from measuring import say

import dnsgp

WEATHER = dnsgp.Matern(0.5, length_scale=(0.15, 0.15, 3.0))
CLIMATE = dnsgp.Static(dnsgp.Matern(1.5, length_scale=0.3))
WHOLE = WEATHER + CLIMATE + dnsgp.Cyclic(CLIMATE, period=365.25)
NOISE = 0.2


def points(layout, days, random):
    """A cube of 40 × 40 cells, half of them seen each day; 200 casts a day; or 1,000 stations."""
    if layout == "casts":
        return random.random((200 * days, 3)) * [1, 1, days]
    places = random.random((1000, 2)) if layout == "stations" else np.indices((40, 40)).reshape(2, -1).T / 39
    x = np.column_stack([np.tile(places, (days, 1)), np.repeat(np.arange(days), len(places))])
    return (
        x if layout == "stations" else x[np.sin(9 * x[:, 0] + 2.1 * x[:, 2]) * np.cos(7 * x[:, 1] + x[:, 2] ** 2) > 0]
    )


def values(x, random):
    """Random waves for each of the three terms."""
    total = NOISE * random.normal(size=len(x))
    for lengths, period in (([0.15, 0.15, 3], np.inf), ([0.3, 0.3, np.inf], np.inf), ([0.3, 0.3, np.inf], 365.25)):
        for wave in random.standard_t(2, (30, 3)) / lengths + [0, 0, 2 * np.pi / period]:
            total += np.cos(x @ wave + random.uniform(0, 2 * np.pi)) / np.sqrt(15)
    return total


def fit(kernel, x, y):
    start = time.process_time()
    post = dnsgp.GaussianProcess(kernel, NOISE).fit(x, y, solver="iterative", tol=1e-3)
    return post, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", default=["cube", "casts", "stations"])
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of days")
    parser.add_argument("--doubled", action="store_true", help="also fit twice as many days")
    parser.add_argument("--std", action="store_true", help="compare std with exact values at 16 targets")
    options, random = parser.parse_args(), np.random.default_rng(0)
    for layout in options.layouts:
        days = round(options.scale * (1250 if layout == "cube" else 1000))
        for kernel in (WEATHER, WHOLE):
            fit(kernel, x := points(layout, 12, random), values(x, random))
        y = values(x := points(layout, days, random), random)
        (alone, base), (post, seconds) = fit(WEATHER, x, y), fit(WHOLE, x, y)
        say(
            f"{layout}, {len(x):,} points: one term {base:.1f} CPU s, {alone.report.iterations} iterations, error "
            f"{alone.report.estimated_error:.0e}; three terms {seconds:.1f} s, {post.report.iterations} iterations, "
            f"error {post.report.estimated_error:.0e}: {seconds / base:.2f} times as long"
        )
        if options.std:
            targets, start = random.random((3000, 3)) * [1, 1, days], time.process_time()
            std = post.predict(targets, return_std=True)[1]
            each, off = (
                (time.process_time() - start) / len(std),
                std[:16] / np.diag(post.covariance(targets[:16])) ** 0.5 - 1,
            )
            say(f"  std: {1e6 * each:.0f} µs a target; error {abs(off).mean():.1%}, at most {abs(off).max():.1%}")
        if options.doubled:
            longer = fit(WHOLE, x := points(layout, 2 * days, random), values(x, random))[1]
            say(f"  twice the days: {longer / seconds:.2f} times as long")


if __name__ == "__main__":
    main()
