"""What each released format version stored still opens. The archives in formats/ are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from oracle import DenseGP, Spec
from support import assert_within

import dnsgp

X = np.linspace(0, 1, 40)
TARGETS = X[:-1] + 0.01


@pytest.fixture
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "formats" / f"{request.param}.zip", tmp_path)
    return tmp_path


MODELS = ["model-1-dense", "model-1-iterative", "model-1-streaming", "model-2-stand-ins"]
WORKSPACES = ["workspace-1-iterative", "workspace-1-streaming", "workspace-2-stand-ins"]


@pytest.mark.parametrize("stored", MODELS, indirect=True)
def test_models(stored):
    exact = DenseGP(Spec(2.5, lambda p: 0.3 + 0.1 * p[:, 0].clip(0, 1)), X, np.sin(6 * X), 0.1, "linear")
    post = dnsgp.load(stored)
    mean, std = post.predict(TARGETS, return_std=True)
    assert_within(mean, exact.mean(TARGETS), np.sin(6 * X), 1e-3)
    np.testing.assert_allclose(std, exact.std(TARGETS), rtol=0.06)
    assert post.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.4)


@pytest.mark.parametrize("stored", ["labelled-1"], indirect=True)
def test_labelled_models(stored):
    result = dnsgp.load(stored).grid(spacing=0.25).t.sel(time="2020-02-01")
    exact = DenseGP(Spec(2.5, 0.3), X[5:], np.cos(6 * X[5:]), 0.1)
    assert result.attrs["units"] == "K"
    assert_within(result.values, exact.mean(result.x.values), exact.y, 1e-4)


@pytest.mark.parametrize("stored", WORKSPACES, indirect=True)
def test_working_stores(stored):
    # A store is recognised by the bits of its data, so these are exact in binary.
    x, y = np.arange(40) / 32, np.arange(40) % 7 / 4
    post = dnsgp.GaussianProcess(Spec(2.5, 0.3).kernel(), 0.1).fit(x, y, tol=1e-3, store=stored)
    assert post.report.passes == 1
    assert_within(post.predict(TARGETS), DenseGP(Spec(2.5, 0.3), x, y, 0.1).mean(TARGETS), y, 1e-3)
