"""Learning finds what lasts in a record, and only where it is there."""

import sys

import numpy as np
import pandas as pd
import pytest
from oracle import DenseGP, Spec, SumSpec, rms

import dnsgp
from dnsgp.errors import InputError
from dnsgp.learning.blocks import Ingredient, Recipe

WEATHER = (Spec(0.5, anisotropy=np.diag([0.1, 0.1, 900.0])), False, None)
LASTING, SEASON = (Spec(1.5, 0.1, 1.5), True, None), (Spec(1.5, 0.5, 1.5), True, 365.25)


def record(terms, random):
    """Thirty stations, monthly for three years, with a fifth held out."""
    x = np.column_stack([np.tile(random.random((30, 2)), (36, 1)), np.repeat(np.arange(36) * 30.0, 30)])
    y = np.linalg.cholesky(SumSpec(terms).matrix(x) + 0.01 * np.eye(len(x))) @ random.normal(size=len(x))
    dated = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "time": pd.to_datetime(x[:, 2], unit="D")})
    return x, dated, y, random.random(len(x)) < 0.2


@pytest.mark.parametrize("terms", [[WEATHER], [WEATHER, LASTING], [WEATHER, LASTING, SEASON]], ids=len)
def test_the_terms_are_found_and_predict_as_well_as_the_true_ones(terms, random):
    x, dated, y, held = record(terms, random)
    gp = dnsgp.learn(dated[~held], y[~held])
    assert len(getattr(gp.kernel, "terms", [gp.kernel])) == len(terms)
    best = rms(DenseGP(SumSpec(terms), x[~held], y[~held], 0.1).mean(x[held]) - y[held])
    assert rms(gp.fit(dated[~held], y[~held]).predict(dated[held]) - y[held]) < 1.06 * best
    assert "chosen" in repr(gp.candidates)
    assert "chosen" in gp._repr_html_()


def test_terms_can_be_forbidden_and_asked_for(random):
    x, _, y, _ = record([WEATHER, LASTING], random)
    assert isinstance(dnsgp.learn(x[:400], y[:400], static=False).kernel, dnsgp.Matern)
    kernel = dnsgp.learn(x[:400], y[:400], static=False, period=90.0).kernel
    assert kernel.terms[1].period == 90
    assert kernel.nu == kernel.terms[0].nu
    with pytest.raises(InputError, match="one term"):
        dnsgp.learn(x, y, static=True, length_scale=1.0)
    with pytest.raises(InputError, match="needs a last coordinate"):
        dnsgp.learn(x[:, 0], y, static=True)


def test_learning_says_when_a_record_is_too_large_for_a_sum(random, monkeypatch):
    monkeypatch.setattr(sys.modules[dnsgp.learn.__module__], "_SUM_BYTES", 1e12)
    x, _, y, _ = record([WEATHER, LASTING], random)
    with pytest.warns(UserWarning, match="no lasting map or season was tried"):
        gp = dnsgp.learn(x[:400], y[:400], stationary=True)
    assert isinstance(gp.kernel, dnsgp.Matern)


def test_the_offsets_of_groups_are_learned(random):
    x, groups = random.random((700, 2)), random.integers(60, size=700)
    y = np.sin(5 * x[:, 0]) + random.normal(0, 0.3, 60)[groups] + random.normal(0, 0.05, 700)
    gp = dnsgp.learn(x, y, groups=groups)
    np.testing.assert_allclose([gp.group_std, gp.noise_std], [0.3, 0.05], rtol=0.25)


@pytest.mark.parametrize("varying", [False, True])
def test_a_blocks_gradient_matches_finite_differences(varying, random):
    shears, length = random.normal(size=3), random.uniform(0.5, 2, 40) if varying else None
    first = Ingredient(
        "a", 1.0, random.random((40, 3)), np.ones((40, 1)), np.array([0, 0, 1]), shears, -random.random(3)
    )
    second = Ingredient(
        "b", 2.5, random.random((40, 2)), random.random((40, 2)), np.arange(2), np.zeros(0), -random.random(3)
    )
    recipe = Recipe([first._replace(length=length), second], -1.0, np.zeros(40))
    block = np.arange(40), random.normal(size=(40, 2)), 4.0
    losses = [
        [recipe.at(recipe.flat() + sign * step).block_loss(*block)[0] for step in 1e-6 * np.eye(10)] for sign in (1, -1)
    ]
    np.testing.assert_allclose(recipe.block_loss(*block)[1], np.subtract(*losses) / 2e-6, rtol=1e-4, atol=1e-3)


def test_noisy_data_keeps_its_likeliest_length_in_time():
    # Few neighbours hardly tell one length from another here, but a fit on all the points does.
    random, lengths = np.random.default_rng(1), np.array([0.3, 0.3, 3])
    x = np.column_stack([random.random((6000, 2)), random.integers(12, size=6000)])
    waves = random.normal(size=(3, 300)) / np.abs(random.normal(size=300))
    y = np.cos(x / lengths @ waves + random.uniform(0, 2 * np.pi, 300)).sum(axis=1) / 150**0.5
    gp = dnsgp.learn(x, y + random.normal(0, 2, len(x)), nu=0.5, stationary=True, static=False)
    likeliest, *longer = (row for row in gp.candidates.rows if row.question == "third length")
    assert any(row.outcome == "not clearly better" for row in longer)
    assert likeliest.outcome.startswith("chosen")


def test_the_offsets_of_known_stations_do_not_help_at_new_ones():
    random, days = np.random.default_rng(0), np.arange(30.0)
    x = np.column_stack([np.tile(random.random((40, 2)), (30, 1)), np.repeat(days, 40)])
    y = 3 * np.repeat(random.normal(size=30), 40) + np.tile(random.normal(size=40), 30) + random.normal(0, 0.05, len(x))
    targets = np.column_stack([random.random((200, 2)), random.choice(days, 200)])
    rows = dnsgp.learn(x, y, nu=0.5, stationary=True, targets=targets).candidates.rows
    alone, with_static = (row.rmse for row in rows if row.question == "terms")
    assert with_static > 0.99 * alone


def test_without_targets_a_grid_s_own_cells_are_wanted():
    random, cells = np.random.default_rng(0), np.indices((7, 7)).reshape(2, -1).T
    x = np.column_stack([np.tile(cells, (30, 1)), np.repeat(np.arange(30.0), 49)])
    y = np.sin(x[:, 2] / 2 + x[:, 0] / 3) + np.tile(random.normal(size=49), 30) + random.normal(0, 0.05, len(x))
    kept = random.random(len(x)) < 0.3
    gp = dnsgp.learn(x[kept], y[kept], nu=1.5, stationary=True)
    assert rms(gp.fit(x[kept], y[kept]).predict(x[~kept]) - y[~kept]) < 0.15
    assert len(gp.kernel.terms) == 2
