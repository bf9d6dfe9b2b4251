"""The sample of data too large to take whole."""

import dask.array as da
import numpy as np
import pytest
from scipy.spatial import KDTree

import dnsgp
from dnsgp.inputs import source
from dnsgp.learning import sample


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sample, "SCATTERED_ROWS", 3000)
    monkeypatch.setattr(sample, "PATCH_ROWS", 2000)


@pytest.fixture(scope="module")
def large():
    random = np.random.default_rng(0)
    x = random.random((200_000, 2))
    return x, np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]) + 0.1 * random.normal(size=len(x))


def nearest(x):
    return KDTree(x).query(x, [2])[0][:, 0]


@pytest.mark.parametrize("geometry", ["euclidean", "sphere"])
def test_the_sample_keeps_coverage_and_close_pairs(large, geometry):
    x, y = large
    data = source.Source(x, y)
    rows = sample.draw(data, geometry, 0)[0]
    assert data.passes == 2
    assert 4000 < len(np.unique(rows.number)) == len(rows.x) < 7000
    np.testing.assert_array_equal(rows.y[:, 0], y[rows.number])
    assert np.histogram2d(*rows.x.T, bins=12)[0].min() > 0
    typical = 0.47 / np.sqrt(len(x))
    assert np.mean(nearest(rows.x) < typical) > 0.12


def test_the_chunks_do_not_change_the_sample(large, monkeypatch):
    expected = sample.draw(source.Source(*large), "euclidean", 1)[0].number
    monkeypatch.setattr(source.Source.blocks, "__defaults__", (70_000,))
    lazy = source.Source(*(da.from_array(array, 70_000) for array in large))
    np.testing.assert_array_equal(sample.draw(lazy, "euclidean", 1)[0].number, expected)


def test_a_mostly_empty_grid_still_fills_the_sample(large):
    x, y = large
    rows = sample.draw(source.Source(x, np.where(x[:, 0] < 0.03, y, np.nan)), "euclidean", 0)[0]
    assert len(rows.x) > 2500


def test_a_model_is_learned_from_the_sample(large):
    gp = dnsgp.learn(*(da.from_array(array, 50_000) for array in large), stationary=True)
    assert gp.noise_std == pytest.approx(0.1, rel=0.05)
    assert gp.kernel.nu >= 1.5
