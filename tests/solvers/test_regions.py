"""A region of the sphere with a third coordinate has the stated kernel, whatever the data, targets and solver."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from oracle import DenseGP, Spec, SumSpec, rms
from support import assert_within

import dnsgp
from dnsgp import costs
from dnsgp.errors import InputError
from dnsgp.inputs import tiles
from dnsgp.kernels.geometry import Frame, embed
from dnsgp.product import planner
from dnsgp.product.cap_time import CapLevelBand, CapTimeBand
from dnsgp.product.kinds import OnCap, OnLevels
from dnsgp.spatial.sites import bounds

EUROPE = np.array([[-15, 35, 0], [35, 68, 10]])
NORDIC_SEAS = np.array([[-50, 62, 0], [50, 80, 10]])
DATE_LINE = np.array([[165, -50, 0], [200, -25, 10]])
ISLAND = np.array([[-158.5, 21, 0], [-157.5, 22, 10]])
GERMANY = np.array([[6, 47, 0], [15, 55, 10]])


def anisotropy(east, north, cross=0.0, drift=0.0):
    lengths = np.array([east, north, 3.0])
    return np.outer(lengths, lengths) * [[1, cross, drift], [cross, 1, 0], [drift, 0, 1]]


def spec_for(box, east, north, cross=0.0, shape=1.5):
    return Spec(shape, anisotropy=anisotropy(east, north, cross), geometry="sphere", meridian=box[:, 0].mean())


def process(kernel, **options):
    return dnsgp.GaussianProcess(kernel, 0.1, geometry="sphere", **options)


def observed(box, count, random):
    """Returns points with longitudes from −180 to 180, and values."""
    unit = random.random((count, 3))
    x = box[0] + unit * (box[1] - box[0])
    x[:, 0] = (x[:, 0] + 180) % 360 - 180
    return x, np.sin(unit @ [6, 4, 3]) + random.normal(0, 0.1, count)


CASES = {
    "equal": (EUROPE, spec_for(EUROPE, 900, 900)),
    "zonal": (NORDIC_SEAS, spec_for(NORDIC_SEAS, 1500, 400)),
    "turned": (DATE_LINE, spec_for(DATE_LINE, 500, 1100, -0.6)),
}


@pytest.mark.parametrize("cross", [0.0, 0.7])
@pytest.mark.parametrize("place", [(45, 65), (-49, 79), (0, 62)])
def test_short_steps_have_the_stated_metric_at_the_edge_of_a_region(place, cross, random):
    matrix = anisotropy(1000, 300, cross)
    steps = random.normal(size=(20, 3)) * [0.3, 0.3, 1e-3]
    start = np.array([*place, 5])
    degrees = np.degrees(1 / 6371)
    ends = start + steps * [degrees / np.cos(np.radians(place[1])), degrees, 1]
    x = np.vstack([start, ends, observed(NORDIC_SEAS, 50, random)[0]])
    found = dnsgp.Matern(0.5, anisotropy=matrix)(x, geometry="sphere")[0, 1:21]
    np.testing.assert_allclose(np.log(found) ** 2, np.sum(steps @ np.linalg.inv(matrix) * steps, axis=1), rtol=2e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_and_its_operator_do_not_depend_on_the_other_points(case, random):
    box, spec = CASES[case]
    x, y = observed(box, 300, random)
    np.testing.assert_allclose(spec.kernel()(x[:1], x, geometry="sphere"), spec.matrix(x[:1], x), atol=1e-9)
    np.testing.assert_allclose(spec.kernel()(x[:3], geometry="sphere"), spec.matrix(x[:3]), atol=1e-9)
    exact = spec.matrix(x) @ y
    assert rms(dnsgp.KernelOperator(spec.kernel(), x, geometry="sphere") @ y - exact) < 1e-6 * rms(exact)
    frame = Frame.of(x, "sphere", spec.anisotropy)
    low, high = frame.bounds(*bounds(embed(x, "sphere")))
    assert ((frame(x) >= low - 1e-9) & (frame(x) <= high + 1e-9)).all()


@pytest.mark.parametrize("solver", ["dense", "iterative", "streaming", "windowed"])
@pytest.mark.parametrize("case", CASES)
def test_every_solver_fits_updates_and_saves(case, solver, random, tmp_path):
    box, spec = CASES[case]
    x, y = observed(box, 400, random)
    targets = observed(box, 60, random)[0]
    # The first fit has another centre than the whole.
    is_first = x[:, 1] < np.quantile(x[:, 1], 0.7)
    first = process(spec.kernel(), trend="linear").fit(x[is_first], y[is_first], solver=solver)
    first.update(x[~is_first], y[~is_first]).save(tmp_path / "model")
    exact = DenseGP(spec, x, y, 0.1, "linear")
    mean, std = dnsgp.load(tmp_path / "model").predict(targets, return_std=True)
    assert_within(mean, exact.mean(targets), y, 1e-4)
    np.testing.assert_allclose(std, exact.std(targets), rtol=0.06)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_each_term_of_a_sum_has_its_own_lengths(solver, random, tmp_path):
    lasting = Spec(1.5, 700, geometry="sphere")
    terms = [(spec_for(DATE_LINE, 600, 600), False, None), (CASES["turned"][1], False, 7.0), (lasting, True, None)]
    spec = SumSpec(terms, "sphere")
    x, y = observed(DATE_LINE, 300, random)
    targets = observed(DATE_LINE, 50, random)[0]
    process(spec.kernel()).fit(x, y, solver=solver).save(tmp_path / "model")
    assert_within(dnsgp.load(tmp_path / "model").predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)


def test_a_far_target_changes_neither_the_model_nor_the_store(random, tmp_path):
    spec = spec_for(GERMANY, 500, 500)
    x, y = observed(GERMANY, 200, random)
    targets = np.vstack([observed(GERMANY, 50, random)[0], [-120, -40, 3]])
    for named in (None, targets):
        post = process(spec.kernel()).fit(x, y, solver="iterative", targets=named, store=tmp_path)
        assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)
    assert post.report.passes == 1


@pytest.mark.parametrize(
    ("box", "matrix", "words"),
    [
        ([[-180, -90, 0], [180, 90, 1]], anisotropy(800, 900), "first two lengths must be equal"),
        ([[-180, 80, 0], [180, 90, 1]], anisotropy(800, 800, 0.1), "first two lengths must be equal"),
        (EUROPE, anisotropy(100, 1000), "first two lengths must be equal"),
        (NORDIC_SEAS, anisotropy(800, 800, drift=0.5), "anisotropy"),
        ([[0, -40, 0], [10, 40, 1]], anisotropy(800, 800, drift=0.5), "anisotropy"),
    ],
)
def test_an_anisotropy_is_refused_where_it_has_no_meaning(box, matrix, words, random):
    with pytest.raises(InputError, match=words):
        process(dnsgp.Matern(anisotropy=matrix)).fit(*observed(np.array(box), 50, random))


@pytest.mark.parametrize(
    ("matrix", "words"), [(anisotropy(800, 400), "lengths"), (anisotropy(800, 800, drift=0.5), "anisotropy")]
)
def test_a_target_or_an_update_beyond_the_chart_is_refused(matrix, words, random):
    gp = process(dnsgp.Matern(anisotropy=matrix))
    x, y = observed(GERMANY, 50, random)
    far = np.array([[-160.0, 50, 3]])
    post = gp.fit(x, y)
    for call in (lambda: gp.fit(x, y, targets=far), lambda: post.predict(far), lambda: post.update(far, [0.0])):
        with pytest.raises(InputError, match=words):
            call()


@pytest.mark.parametrize("is_sum", [False, True])
def test_a_drift_keeps_its_centre_through_targets_updates_and_saving(is_sum, random, tmp_path):
    kernel = dnsgp.Matern(anisotropy=anisotropy(400, 300, 0.2, 0.6))
    kernel = dnsgp.Matern(length_scale=(900, 900, 9)) + kernel if is_sum else kernel
    x, y = observed(GERMANY, 150, random)
    targets = observed(GERMANY + np.array([4, 3, 0]), 30, random)[0]
    weights = np.linalg.solve(kernel(x, geometry="sphere") + 0.01 * np.eye(len(x)), y)
    post = process(kernel, trend=None).fit(x, y, targets=targets)
    post.update(targets, np.zeros(len(targets)), noise_std=1e5).save(tmp_path / "model")
    for model in (post, dnsgp.load(tmp_path / "model")):
        assert_within(model.predict(targets), weights @ kernel(x, targets, geometry="sphere"), y, 1e-4)


@pytest.mark.parametrize(
    ("box", "shape", "varies", "local"),
    [(ISLAND, 0.5, False, True), (EUROPE, 1.5, True, False), (DATE_LINE, "se", False, False)],
    ids=["small, on tiles", "wide and varying", "smooth"],
)
@pytest.mark.parametrize("on_levels", [True, False], ids=["levels", "tracks"])
def test_bands_on_a_cap(box, shape, varies, local, on_levels, monkeypatch, random):
    def is_wanted(kind):
        return isinstance(kind.space if isinstance(kind, OnLevels) else kind, OnCap) and (
            isinstance(kind, OnLevels) == on_levels and kind.local <= local
        )

    kinds = planner.kinds
    monkeypatch.setattr(planner, "kinds", lambda work: list(filter(is_wanted, kinds(work))))
    monkeypatch.setattr("dnsgp.product.operator._LOCAL_BANDS_FROM", 0)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 500 if local else 5000)
    x = observed(box, 1000, random)[0]
    x[:, 2] = np.round(x[:, 2]) ** 1.1 if on_levels else x[:, 2]
    height = box[1, 1] - box[0, 1]
    spec = spec_for(box, 40 * height, 30 * height, shape=shape)
    if varies:
        spec = dataclasses.replace(spec, length_scale=lambda p: 1.3 ** np.sin(p[:, 1] / 10 + p[:, 2] / 5))
    # Otherwise a near field would hold all of so few points.
    with mock.patch.multiple(costs, PAIR_BUILD=300 * costs.PAIR_BUILD, PAIR_APPLY=300 * costs.PAIR_APPLY):
        operator = dnsgp.KernelOperator(spec.kernel(), x, geometry="sphere", tol=1e-5)
    assert {type(band) for band in operator._product.islands[0].plan.bands} == {
        CapLevelBand if on_levels else CapTimeBand
    }
    vector = random.normal(size=len(x))
    exact = spec.matrix(x) @ vector
    assert rms(operator @ vector - exact) < 1e-5 * rms(exact)


def drawn(matrix, x, random):
    covariance = dnsgp.Matern(1.5, anisotropy=matrix)(x, geometry="sphere")
    return np.linalg.cholesky(covariance + 0.003 * np.eye(len(x))) @ random.normal(size=len(x))


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (anisotropy(250, 250), "equal lengths"),
        (anisotropy(500, 120), "unequal lengths"),
        (anisotropy(300, 300, 0.85), "a turned grain"),
        (anisotropy(300, 200, drift=0.9), "a drift"),
    ],
)
def test_learning_takes_the_simplest_directions_that_explain_the_data(matrix, expected, random):
    x = observed(GERMANY, 900, random)[0]
    gp = dnsgp.learn(x, drawn(matrix, x, random), geometry="sphere", nu=1.5, stationary=True, static=False)
    chosen = [row.name for row in gp.candidates.rows if row.question == "directions" and "chosen" in row.outcome]
    assert chosen == [expected]
    found = gp.kernel.anisotropy
    assert found[2, :2].any() == (expected == "a drift")
    assert bool(found[0, 1]) == (expected in ("a drift", "a turned grain"))
    assert (found[0, 0] == found[1, 1]) == (expected == "equal lengths")


def test_a_learned_sum_keeps_a_turned_grain_without_a_drift(random):
    x = observed(GERMANY, 500, random)[0]
    y = drawn(anisotropy(300, 300, 0.9), x, random)
    gp = dnsgp.learn(x, y, geometry="sphere", nu=1.5, static=True)
    found = gp.kernel.terms[0].anisotropy
    assert found[0, 1] > 0.7 * np.sqrt(found[0, 0] * found[1, 1])
    assert not found[2, :2].any()
    gp.fit(x, y).predict(GERMANY)


def test_a_learned_model_holds_at_a_far_row_that_the_sample_would_miss(monkeypatch, random):
    monkeypatch.setattr("dnsgp.learning.sample.SCATTERED_ROWS", 200)
    monkeypatch.setattr("dnsgp.learning.sample.PATCH_ROWS", 500)
    x = observed(GERMANY, 5000, random)[0]
    x[1234, 0] = -150
    y = np.sin(x[:, 1]) + random.normal(0, 0.1, len(x))
    gp = dnsgp.learn(x, y, geometry="sphere", nu=1.5, stationary=True, static=False)
    assert gp.kernel(x[1230:1240], geometry="sphere").shape == (10, 10)


def test_a_learned_model_holds_where_the_field_is_too_long_towards_the_north(random):
    box = np.array([[0, -5, 0], [36, 5, 10]])
    x = observed(box, 500, random)[0]
    y = np.sin(x[:, 0]) + random.normal(0, 0.05, len(x))
    gp = dnsgp.learn(x, y, geometry="sphere", nu=1.5, stationary=True, static=False)
    truth = np.sin(x[:100, 0])
    assert rms(gp.fit(x[100:], y[100:]).predict(x[:100]) - truth) < 0.05
