"""Variances from tiles that no task can hold together."""

from unittest import mock

import numpy as np
import pytest
from oracle import DenseGP, Spec

from dnsgp.engine.runtime import Resources
from dnsgp.inputs.tiles import local_tiles
from dnsgp.kernels.geometry import Frame
from dnsgp.variance import tiled


def tiled_variance(spec, x, noise_std, memory, count):
    kernel, frame = spec.kernel(), Frame.around(x.min(axis=0), x.max(axis=0), "euclidean", None)
    arrays = {"sites": kernel.sites(x, frame), "noise": np.full((len(x), 1), noise_std**2)}
    variance = tiled.TiledVariance(local_tiles(arrays, frame, Resources(memory, 1, 1), count), kernel.profile)
    return lambda targets: variance(kernel.sites(targets, frame))


@pytest.mark.parametrize(("dim", "shape", "noise_std"), [(1, 0.5, 0.01), (2, 0.5, 0.02), (2, 2.5, 0.2), (3, 1.5, 0.1)])
def test_targets_in_a_hole_outside_and_everywhere(dim, shape, noise_std, monkeypatch):
    monkeypatch.setattr(tiled, "_SMALLEST_CELL", 12)
    random, spec = np.random.default_rng(dim), Spec(shape, 0.2)
    x = random.random((3000, dim))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.07 * dim]
    variance, exact = tiled_variance(spec, x, noise_std, 4e6, 20), DenseGP(spec, x, x[:, 0], noise_std, trend=None)
    for low, high in [(0.45, 0.55), (1.0, 1.1), (0.0, 1.0)]:
        targets = random.uniform(low, high, (30, dim))
        error = np.abs(np.sqrt(variance(targets)) / exact.std(targets) - 1)
        assert error.mean() < 0.02
        assert error.max() < 0.06


def test_slices_of_targets_summarise_each_tile_once(monkeypatch):
    monkeypatch.setattr(tiled, "_BYTES_PER_POINT", 20_000)
    random = np.random.default_rng(0)
    variance = tiled_variance(Spec(0.5, 0.1), random.random((8000, 3)), 0.1, 2e8, 8)
    with mock.patch.object(tiled, "build_cells", wraps=tiled.build_cells) as built:
        for level in np.linspace(0, 1, 5):
            assert np.all(variance(np.column_stack([random.random((10, 2)), np.full(10, level)])) > 0)
    assert built.call_count == 8
