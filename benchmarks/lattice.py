"""Gridded data: the product beside its bare FFTs, and a whole fill beside GPBoost and pyinterp.

Usage: python benchmarks/lattice.py {product | fill}

Either is skipped if it is not installed. pyinterp needs Python 3.12.
"""

import importlib.util
import sys
from unittest import mock

import numpy as np
from measuring import distance, fastest, say
from peer_methods import Task, with_gpboost
from scipy import fft, ndimage

import dnsgp
from dnsgp.kernels.lattice import Lattice


def cloudy(shape):
    """The cells, and which of them are clear."""
    haze = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 4)
    return np.indices(shape, float).reshape(len(shape), -1).T, haze.ravel() > 0


def product():
    for shape in ((1000, 1000), (200, 200, 24)):
        cells, clear = cloudy(shape)
        x, kernel = cells[clear], dnsgp.Matern(0.5, length_scale=(8, 8, 3)[: len(shape)])
        v, operator = np.random.default_rng(1).normal(size=len(x)), dnsgp.KernelOperator(kernel, x, tol=1e-6)
        with mock.patch.object(Lattice, "through", return_value=None):
            scattered = dnsgp.KernelOperator(kernel, x, tol=1e-6)
        padded, exact = np.ones([fft.next_fast_len(size + min(size, 112)) for size in shape]), kernel(x[:50], x) @ v
        bare = fastest(lambda padded=padded: fft.irfftn(fft.rfftn(padded)), 5)[1]
        for name, own in (("lattice", operator), ("scattered", scattered)):
            found, seconds = fastest(lambda own=own, v=v: own @ v, 4)
            error = np.linalg.norm(found[:50] - exact) / np.linalg.norm(exact)
            say(f"{shape}, {name}: {seconds:.3f} s, {seconds / bare:.1f} times the bare FFTs, error {error:.0e}")


def with_pyinterp(x, y, targets, neighbours):
    """Optimal interpolation from the nearest observations, which also gives an error."""
    from pyinterp import OptimalInterpolation

    given, wanted = (np.pad(own, ((0, 0), (0, 1))) for own in (x, targets))
    analysis = OptimalInterpolation(given, y, np.full(len(y), 0.1**2), covariance="matern_12")
    return analysis(wanted, lx=20.0, ly=20.0, lt=1.0, sigma=1.0, k=neighbours).value


def fill():
    cells, clear = cloudy((500, 500))
    gp, random = dnsgp.GaussianProcess(dnsgp.Matern(0.5, length_scale=20), 0.1, trend=None), np.random.default_rng(2)
    waves = random.normal(size=(2, 200)) / np.abs(random.normal(size=200)) / 20
    y = (np.cos(cells[clear] @ waves + random.uniform(0, 7, 200)).sum(axis=1) / 10) + random.normal(0, 0.1, clear.sum())
    x, gaps = cells[clear], cells[~clear]
    exact = gp.fit(x, y, tol=1e-7).predict(gaps)
    gp.fit(x[:9000], y[:9000], solver="iterative").predict(gaps[:2000], return_std=True)  # Compiles.
    methods = {"dnsgp, with std": lambda: gp.fit(x, y, tol=1e-3).predict(gaps, return_std=True)[0]}
    methods["dnsgp, mean only"] = lambda: gp.fit(x, y, tol=1e-3).predict(gaps)
    if importlib.util.find_spec("gpboost"):
        task = Task(x, y, gaps, 0.5, 20.0, 1.0, 0.1)
        methods["GPBoost, 20 neighbours, mean only"] = lambda: with_gpboost(task, 20)
    if importlib.util.find_spec("pyinterp"):
        methods |= {f"pyinterp, {n} neighbours": lambda n=n: with_pyinterp(x, y, gaps, n) for n in (20, 60)}
    for name, method in methods.items():
        mean, seconds = fastest(method, 2, 5)
        say(f"{name}: {seconds:.1f} s, distance {distance(mean, exact, y):.0e}")


if __name__ == "__main__":
    {"product": product, "fill": fill}[sys.argv[1]]()
