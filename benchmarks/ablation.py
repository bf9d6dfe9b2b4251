"""What each optional mechanism is worth: a job that it serves, with it and without it.

Usage: python benchmarks/ablation.py [NAME ...]
"""

import functools
import sys
from unittest import mock

import numpy as np
from measuring import cpu_timed, distance, say

import dnsgp


def job(kernel, count, dim, noise=0.1, on_lattice=False, std=False, **options):
    """Returns the mean, or the std, at some targets, and the report."""
    random, side = np.random.default_rng(0), round(count ** (1 / dim))
    x = np.indices((side,) * dim).reshape(dim, -1).T / side if on_lattice else random.random((count, dim))
    y = np.sin(9 * x[:, 0]) * np.cos(7 * x[:, -1]) + random.normal(0, noise, len(x))
    post = dnsgp.GaussianProcess(kernel, noise).fit(x, y, **{"tol": 1e-4, "solver": "iterative"} | options)
    targets = random.random((100_000 if std else 500, dim))
    return post.predict(targets, return_std=True)[1] if std else post.predict(targets), y, post.report


def _matern(nu, length, *arguments, **options):
    return functools.partial(job, dnsgp.Matern(nu, length_scale=length), *arguments, **options)


def _never(*_):
    return False


_VARYING = _matern(0.5, lambda x: 0.03 * 4 ** x[:, 0], 60_000, 2)
_ITERATIVE, _STD = "dnsgp.solvers.iterative", _matern(0.5, 0.3, 60_000, 3, std=True, tol=1e-2)
# For each mechanism: a job, what switches it off, and with what.
MECHANISMS = {
    "distant neighbours": (_matern(0.5, 0.5, 60_000, 3), "dnsgp.vecchia.sparse.coarse_share", lambda *_: 0.0),
    "curvature": (_matern(2.5, 0.3, 100_000, 2), "dnsgp.vecchia.sparse.needs_quadratic", _never),
    "loose product": (_VARYING, f"{_ITERATIVE}.sizing._CLEAR_GAIN", 0.0),
    "frozen trend": (_VARYING, f"{_ITERATIVE}.solution.IterativeSolution._should_freeze", _never),
    "measured stop": (_VARYING, f"{_ITERATIVE}.solution._MOST_SLACK", 1.0),
    "lattice": (
        _matern(0.5, 0.2, 125_000, 3, on_lattice=True),
        "dnsgp.kernels.lattice.Lattice.through",
        lambda *_: None,
    ),
    "one round of std": (_STD, "dnsgp.variance.local._MANY_TARGETS", np.inf),
    "pruning": (_STD, "dnsgp.variance.local._PRUNE_AT", -1),
    "single-precision factor": (_VARYING, "dnsgp.vecchia.sparse._LEAST_SINGLE", np.inf),
    "single-precision std": (_STD, "dnsgp.variance.local._LEAST_SINGLE", 1.0),
}


if __name__ == "__main__":
    _STD()
    for name in sys.argv[1:] or MECHANISMS:
        call, target, replacement = MECHANISMS[name]
        (found, y, report), seconds = min((cpu_timed(call) for _ in range(2)), key=lambda run: run[-1])
        with mock.patch(target, replacement):
            (other, _, without), slower = cpu_timed(call)
        say(
            f"{name}: {seconds:.1f} CPU s with it, {slower / seconds:.2f} times that without; {report.iterations} and "
            f"{without.iterations} iterations; answers {distance(found, other, y):.0e} apart"
        )
