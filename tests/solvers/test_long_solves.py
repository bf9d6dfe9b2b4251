"""What the iterative solver does only for many points, made to happen for few."""

import numpy as np
import pytest
from oracle import DenseGP, Spec, rms, varying
from support import assert_within, holed_data

import dnsgp
from dnsgp.inputs import shuffle, tiles
from dnsgp.solvers.iterative import sizing, solution


@pytest.mark.parametrize(
    ("dim", "spec", "noise"),
    [
        (2, Spec(0.5, varying(0.1, 0.5)), 0.02),
        (2, Spec("se", 0.1), 0.1),
        (3, Spec(1.5, 0.8), 0.3),
        (2, Spec(2.5, 0.3), 0.01),
    ],
)
def test_measured_stopping_and_looser_products_keep_tol(monkeypatch, dim, spec, noise):
    for module in (sizing, solution):
        monkeypatch.setattr(module, "MANY_POINTS", 0)
    monkeypatch.setattr(solution, "_LONG_SOLVE", 3)
    x, y, targets = holed_data(2500, dim, noise)
    post = dnsgp.GaussianProcess(spec.kernel(), noise).fit(x, y, solver="iterative")
    exact = DenseGP(spec, x, y, noise).mean(targets)
    assert_within(post.predict(targets), exact, y, 1e-4)
    assert rms(post.predict(targets) - exact) / y.std() < post.report.estimated_error + 2e-5


def test_a_shuffle_in_rounds_gives_the_same_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(shuffle, "_FAN", 2)
    monkeypatch.setattr(tiles, "_LARGEST_TILE", 500)
    (x, y, targets), spec = holed_data(2500), Spec(0.5, 0.2)
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1).fit(x, y, solver="iterative", store=tmp_path)
    assert len(shuffle.round_spans(len(post._solution.tiles))) == 3
    assert_within(post.predict(targets), DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4)
    assert not list(tmp_path.glob("piece*"))


@pytest.mark.parametrize("count", [1, 64, 65, 2500, 4096, 100_000])
def test_no_round_cuts_more_ways_than_the_fan(count):
    spans = np.array([count, *shuffle.round_spans(count)])
    assert spans[-1] == 1
    assert np.all(np.ceil(spans[:-1] / spans[1:]) <= 64)
