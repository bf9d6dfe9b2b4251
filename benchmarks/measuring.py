"""Timing, errors and figures for the benchmarks."""

import time
from pathlib import Path

import numpy as np


def say(text=""):
    print(text, flush=True)


def timed(call):
    """The result of ``call()``, and its seconds."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def cpu_timed(call):
    """The result of ``call()``, and its CPU seconds over all threads."""
    start = time.process_time()
    return call(), time.process_time() - start


def fastest(call, repeats, budget=np.inf):
    """The result of ``call()`` and its least seconds, in ``repeats`` calls or until ``budget`` is spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        result, seconds = timed(call)
        times.append(seconds)
    return result, min(times)


def relative_error(found, exact):
    """In the 2-norm, over the leading entries that ``exact`` holds."""
    return float(np.linalg.norm(found[: len(exact)] - exact) / np.linalg.norm(exact))


def distance(mean, reference, y):
    """The RMS difference between two posterior means as a share of std(y), which is what ``tol`` bounds."""
    return float(np.sqrt(np.mean((mean - reference) ** 2)) / np.std(y))


def panels(rows, columns, title, **options):
    """A figure and its 2-D array of axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.6 * columns, 7), 2.9 * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure, folder, name):
    path = Path(folder) / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    say(f"wrote {path}")
