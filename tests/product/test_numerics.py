"""The array-level building blocks, each against a direct computation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Spec
from scipy.spatial import cKDTree

from dnsgp.kernels.profiles import MaternProfile
from dnsgp.product.grid import Grid
from dnsgp.product.separable import LevelRun
from dnsgp.product.transform import Transform
from dnsgp.spatial.neighbour_count import measure_neighbour_count
from dnsgp.spatial.sites import make_sites
from dnsgp.vecchia.ordering import earlier_neighbours
from dnsgp.vecchia.sparse import build_factor, whiten, whiten_transposed


@given(dim=st.integers(1, 3), channels=st.integers(1, 3), columns=st.integers(1, 2), slabs=st.integers(1, 3))
def test_transforms_are_fourier_sums_and_adjoints(dim, channels, columns, slabs):
    random = np.random.default_rng(1)
    x, weights = random.random((40, dim)) * [1, 2, 0.5][:dim], random.normal(size=(channels, 40))
    vectors = random.normal(size=(40, columns)) * [1, 1e-12][:columns]
    grid = Grid.around(np.stack([x.min(0), x.max(0)]), 0.5, 2.0)
    axes = np.meshgrid(*(np.arange(-m, m + 1) / p for m, p in zip(grid.modes, grid.period, strict=True)), indexing="ij")
    waves = np.exp(-2j * np.pi * np.stack(axes, axis=-1) @ (x[:, grid.axes] - grid.centre).T)
    exact = np.einsum("...i,ci,ik->kc...", waves, weights, vectors)
    back = 0
    for slab in grid.slabs(slabs):
        transform = Transform(grid, slab, make_sites(x, 1, 1), weights, np.full(channels, 1e-11))
        spread = transform.spread(vectors)
        for k in range(columns):
            wanted = exact[k][:, grid.modes[0] + slab.start : grid.modes[0] + slab.stop]
            np.testing.assert_allclose(spread[k], wanted, atol=1e-9 * np.abs(exact[k]).max())
        back = back + transform.gather(spread)
    wanted = np.einsum(
        "mi,ci,kcm->ik", waves.conj().reshape(-1, 40), weights, exact.reshape(columns, channels, -1)
    ).real
    np.testing.assert_allclose(back / np.abs(wanted).max(0), wanted / np.abs(wanted).max(0), atol=1e-9)


@given(dim=st.integers(1, 4), count=st.integers(1, 900), repeats=st.booleans())
def test_earlier_neighbours_are_the_nearest(dim, count, repeats):
    random = np.random.default_rng(count)
    x, rank = random.random((count, dim)) ** 4, random.random(count)
    x = x.round(1) if repeats else x
    found = earlier_neighbours(x, rank, 7)
    gaps = np.where(rank < rank[:, None], np.linalg.norm(x[:, None] - x, axis=2), np.inf)
    gaps = np.pad(gaps, ((0, 0), (0, 7)), constant_values=np.inf)
    np.testing.assert_allclose(np.take_along_axis(gaps, found, axis=1), np.sort(gaps, axis=1)[:, :7], atol=1e-12)


@given(dim=st.integers(2, 4), count=st.integers(1, 1500))
def test_coarse_neighbours_are_distinct_earlier_and_reach_farther(dim, count):
    random = np.random.default_rng(count)
    x, rank = random.random((count, dim)), random.random(count)
    found = earlier_neighbours(x, rank, 8, coarse=4)
    for own, row in zip(rank, found, strict=True):
        listed = row[: min(np.sum(rank < own), 8)]
        assert len(set(listed)) == np.sum(row >= 0) == len(listed)
        assert np.all(rank[listed] < own)
    if count > 300:
        late = rank > np.median(rank)
        gaps = np.linalg.norm(x[late, None] - x[found[late]], axis=2)
        assert gaps[:, 4:].mean() > 1.5 * gaps[:, :4].mean()


def test_factor_with_all_neighbours_is_the_inverse(random):
    x, length, noise = random.random((21, 2)), random.uniform(0.2, 0.4, 21), random.uniform(0.01, 0.1, 21)
    factor = build_factor(MaternProfile(0.5), make_sites(x, length, 2.0), noise, random.random(21), 21, 30)
    matrix = Spec(0.5, lambda _: length, 2.0).matrix(x) + np.diag(noise)
    np.testing.assert_allclose(whiten_transposed(factor, whiten(factor, matrix), 21), np.eye(21), atol=1e-4)


@pytest.mark.parametrize("layout", ["plane", "track", "cluster"])
def test_neighbour_count_from_a_sample_counts_neighbours(random, layout):
    x = random.random((40_000, 2))
    if layout == "track":
        x[:, 1] = np.sin(3 * x[:, 0])
    elif layout == "cluster":
        x[::2] = 0.3 + 0.01 * random.normal(size=(20_000, 2))
    radii = np.array([3e-4, 3e-3, 3e-2])
    exact = cKDTree(x[:500]).count_neighbors(cKDTree(x), radii) / 500
    assert np.abs(np.log(measure_neighbour_count(x[:8000], len(x))(radii) / exact)).max() < np.log(2)


def test_runs_of_levels_add_up_to_the_whole_grid(random):
    whole, runs = np.zeros((2, 9, 3, 4)), [LevelRun(first, random.normal(size=(2, 3, 3, 4))) for first in (4, 1, 2)]
    for first, values in runs:
        whole[:, first : first + 3] += values
    np.testing.assert_allclose((runs[0] + runs[1] + runs[2]).padded(0, 9), whole)
