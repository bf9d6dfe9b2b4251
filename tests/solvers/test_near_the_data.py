"""``tol`` and ``estimated_error`` hold out to one length scale beyond the data."""

import numpy as np
import pytest
from oracle import DenseGP, Spec, rms
from support import SOLVERS

import dnsgp
from dnsgp.solvers.iterative.lebesgue import lebesgue_function

# The kernel, its least length scale, the dimension and tol.
CASES = {
    "smooth": (Spec("se", 0.3), 0.3, 2, 1e-5),
    "varying": (Spec("se", lambda p: 0.35 + 0.08 * np.sin(3 * p[:, 1])), 0.27, 2, 1e-4),
    "long": (Spec("se", 1.0), 1.0, 2, 1e-3),
    "rough series": (Spec(2.5, 0.25), 0.25, 1, 1e-5),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES)
def test_tol_holds_around_the_box(case, solver, random):
    spec, reach, dim, tol = CASES[case]
    x = random.random((600, dim))
    y = np.cos(9 * x[:, 0] - 5 * x[:, -1] ** 2) + random.normal(0, 0.15, 600)
    targets = random.uniform(-reach, 1 + reach, (1500, dim))
    distance = np.linalg.norm(targets - targets.clip(0, 1), axis=1)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.15).fit(x, y, solver=solver, tol=tol)
    errors = (post.predict(targets) - DenseGP(spec, x, y, 0.15).mean(targets)) / y.std()
    assert post.report.solver == solver
    assert rms(errors[(distance > 0) & (distance <= reach)]) <= tol
    assert post.report.estimated_error <= tol
    # An estimate need not bound the error, but must not understate one that matters.
    assert rms(errors[distance <= reach]) <= max(3 * post.report.estimated_error, tol / 30)


@pytest.mark.parametrize(("dim", "shape"), [(1, "se"), (1, 2.5), (2, "se"), (2, 0.5)])
def test_the_gain_of_errors_counts_data_beyond_the_nearest(dim, shape, random):
    """Outside dense, noisy data a smooth mean extrapolates slopes that the nearest points alone cannot give."""
    spec, x, targets = Spec(shape, 0.5), random.random((2500, dim)), random.random((12, dim))
    targets[:, 0] = 1 + 0.5 * targets[:, 0]
    solution = dnsgp.GaussianProcess(spec.kernel(), 0.05).fit(x, x[:, 0], solver="dense")._solution
    probes = spec.kernel().sites(targets, solution.tiles.frame)
    exact = np.abs(np.linalg.solve(spec.matrix(x) + 0.05**2 * np.eye(len(x)), spec.matrix(x, targets))).sum(axis=0)
    assert 0.5 < rms(lebesgue_function(solution.tiles, solution.profile, probes)) / rms(exact) < 2
