"""The likelihood against the dense oracle, and every gradient against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from oracle import DenseGP, Spec, varying

from dnsgp.inputs.source import Source
from dnsgp.learning.likelihood import Terms
from dnsgp.learning.objective import Objective, first_guess, flatten, free_scalars, unflatten
from dnsgp.learning.problem import LearningProblem
from dnsgp.learning.sample import draw
from dnsgp.learning.splines import Splines
from dnsgp.spatial.sites import make_sites


@pytest.mark.parametrize(("dim", "nu"), [(1, 0.5), (2, 1.0), (3, 2.5)])
def test_with_every_neighbour_the_loss_is_the_exact_restricted_likelihood(dim, nu):
    random = np.random.default_rng(dim)
    n, k = 37, 2
    x, y = random.random((n, dim)), random.normal(size=(n, k))
    spec = Spec(nu, varying(0.1, 0.4), varying(0.5, 2.0))
    earlier = np.where(np.arange(n - 1) < np.arange(n)[:, None], np.arange(n - 1), -1)
    terms = Terms(np.column_stack([earlier, np.arange(n)]), y, np.column_stack([np.ones(n), x]))
    sites = make_sites(x, spec.length_scale(x), spec.amplitude(x))
    constant = k * (n - dim - 1) * np.log(2 * np.pi) / 2
    expected = DenseGP(spec, x, y, 0.2, trend="linear").log_likelihood()
    assert -terms.loss(nu, sites, np.full(n, 0.2**2))[0] - constant == pytest.approx(expected, abs=1e-5)


def problem_of(dim, given=None, noise=None, trend="linear", geometry="euclidean", n=150, width=30):
    random = np.random.default_rng(0)
    x = random.random((n, dim)) * [width, 20, 5][:dim]
    x[-5:] = x[:5]
    y = np.sin(x[:, :1] / 4) + 0.3 * random.normal(size=(n, 2))
    rows = draw(Source(x, y, covariates=random.normal(size=n)), geometry, 0)[0]
    return LearningProblem(rows, given or {}, noise, trend, geometry, 0)


@pytest.mark.parametrize(
    ("dim", "nu", "options"),
    [
        (1, 1.5, {}),
        (2, 0.5, {}),
        (3, 1.0, {"trend": None}),
        (2, 2.5, {"geometry": "sphere"}),
        (3, 0.8, {"geometry": "sphere"}),
        (3, 0.5, {"geometry": "sphere", "width": 300}),
        (2, 1.5, {"noise": 0.2, "given": {"anisotropy": [[2, 1], [1, 3]]}}),
        (2, 1.5, {"given": {"length_scale": lambda x: 3 + x[:, 0] / 9}}),
        (2, 1.5, {"given": {"amplitude": lambda x: 1 + x[:, 1] / 9}}),
    ],
)
def test_gradients_match_finite_differences(dim, nu, options):
    problem, random = problem_of(dim, **options), np.random.default_rng(1)
    axes = problem.field_axes()
    splines = Splines(problem.x, problem.geometry, axes, np.ones(len(axes)))
    objective = Objective(problem, problem.weighted_terms(problem.members(np.eye(problem.dim), 90)), splines)
    names = [name for name in ("amplitude", "length_scale") if name not in problem.given]
    names += ["noise", "scale"] if problem.noise_variance is None else []
    layers = {name: [np.zeros(splines.shape(level)) for level in (1, 2, 3)] for name in names}
    template = replace(first_guess(problem, nu), layers=layers)
    free = np.append(free_scalars(problem), np.ones(len(flatten(template)) - 8, dtype=bool))
    point = flatten(template) + 0.5 * random.normal(size=len(free)) * free
    gradient = flatten(objective.evaluate(unflatten(point, template))[1])

    directions = [*np.eye(8, len(free))[free[:8]], *random.normal(size=(3, len(free))) * free]
    for direction in directions:
        up, down = (objective.evaluate(unflatten(point + h * direction, template))[0] for h in (1e-5, -1e-5))
        assert gradient @ direction == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


def test_weighted_terms_stand_for_all_the_points():
    problem = problem_of(2, n=20_000)
    terms = problem.weighted_terms(problem.members(np.eye(2), 2000))
    assert terms.count == 2000
    assert terms.shares.sum() == pytest.approx(20_000, rel=0.08)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_stored_field_is_the_spline_that_was_fitted(dim):
    random = np.random.default_rng(dim)
    x = 1e3 + random.random((200, dim)) * [8, 1, 3][:dim]
    splines, rows = Splines(x, "euclidean", np.eye(dim), np.ones(dim)), np.arange(200)
    layers = [random.normal(size=splines.shape(level)) for level in (1, 2, 3, 4)]
    expected = sum(splines.design(rows, j) @ layer.ravel() for j, layer in enumerate(layers, 1))
    field = splines.field(np.exp(splines.combine(layers)))
    np.testing.assert_allclose(np.log(field(x)), expected, atol=1e-10)

    anywhere = field(1e3 + random.normal(0, 1, (500, dim)) * 10 ** random.uniform(0, 9, (500, 1)))
    assert field.coefficients.min() <= anywhere.min() < anywhere.max() <= field.coefficients.max()
    assert np.isnan(field(np.full((1, dim), np.nan))).all()
    assert field(np.zeros((0, dim))).shape == (0,)
    with pytest.raises(ValueError, match=f"learned on {dim} coordinate"):
        field(np.zeros((4, dim % 3 + 1)))
