"""What each released format version stored still opens. The archives in formats/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracle import DenseGP, Spec, SumSpec
from support import assert_within

import dnsgp

X = np.linspace(0, 1, 40)
TARGETS = X[:-1] + 0.01
CUBE = np.arange(1, 41)[:, None] * np.sqrt([2, 3, 5]) % 1
CUBE_VALUES, CUBE_TARGETS = np.sin(3 * CUBE.sum(axis=1)), (CUBE[1:] + CUBE[:-1]) / 2


@pytest.fixture
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "formats" / f"{request.param}.zip", tmp_path)
    return tmp_path


def assert_predicts(post, targets, exact):
    mean, std = post.predict(targets, return_std=True)
    assert_within(mean, exact.mean(targets), exact.y, 1e-3)
    np.testing.assert_allclose(std, exact.std(targets), rtol=0.06)


MODELS = ["model-1-dense", "model-1-iterative", "model-1-streaming", "model-2-stand-ins"]
MODELS += ["model-2-dense", "model-2-iterative"]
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


@pytest.mark.parametrize(
    ("stored", "spec"),
    [
        ("model-2-grid", Spec(2.5, 0.3)),
        ("model-2-fields", Spec(2.5, lambda p: 0.3 * np.exp(p[:, 0]), lambda p: 1 + p[:, 0])),
    ],
    indirect=["stored"],
)
def test_a_grid_and_stored_fields(stored, spec):
    assert_predicts(dnsgp.load(stored), TARGETS, DenseGP(spec, X, np.sin(6 * X), 0.1))


@pytest.mark.parametrize("stored", ["model-2-anisotropic"], indirect=True)
def test_anisotropy_in_three_dimensions(stored):
    spec = Spec(1.5, 0.5, anisotropy=[[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 0.5]])
    assert_predicts(dnsgp.load(stored), CUBE_TARGETS, DenseGP(spec, CUBE, CUBE_VALUES, 0.1))


@pytest.mark.parametrize("stored", ["model-2-sphere-time"], indirect=True)
def test_a_region_of_the_sphere_with_time(stored):
    """Over two degrees, its projection and the chord agree."""
    x, targets = (points * [2, 2, 10] + [179, 40, 0] for points in (CUBE, CUBE_TARGETS))
    spec = Spec(1.5, anisotropy=np.diag([100, 100, 5.0]) ** 2, geometry="sphere")
    assert_predicts(dnsgp.load(stored), targets, DenseGP(spec, x, CUBE_VALUES, 0.1))


@pytest.mark.parametrize("stored", ["model-4-warp"], indirect=True)
def test_a_warp_a_noise_field_and_a_transform(stored):
    x, targets, spec = CUBE[:, :2], CUBE_TARGETS[:, :2], Spec(1.5, 0.5, warp=lambda p: p @ [[1, 0], [0.5, 1]])
    exact = DenseGP(spec, x, CUBE_VALUES, 0.1 + 0.2 * x[:, 0])
    variance = exact.std(targets) ** 2 + (0.1 + 0.2 * targets[:, 0]) ** 2
    found = dnsgp.load(stored).predict(targets, include_noise=True)
    np.testing.assert_allclose(found, np.exp(exact.mean(targets) + variance / 2), rtol=1e-6)


@pytest.mark.parametrize("stored", ["labelled-2"], indirect=True)
def test_a_labelled_model_with_a_gridded_covariate(stored):
    x, targets = CUBE[:, :2], CUBE_TARGETS[:, :2]
    exact = DenseGP(Spec(1.5, 0.5), x, CUBE_VALUES, 0.1, covariates=x.prod(axis=1))
    model = dnsgp.load(stored)
    assert_within(model.predict(targets), exact.mean(targets, targets.prod(axis=1)), CUBE_VALUES, 1e-4)
    assert model.grid(spacing=0.5).t.attrs["units"] == "K"


@pytest.mark.parametrize("stored", WORKSPACES, indirect=True)
def test_working_stores(stored):
    # A store is recognised by the bits of its data, so these are exact in binary.
    x, y = np.arange(40) / 32, np.arange(40) % 7 / 4
    post = dnsgp.GaussianProcess(Spec(2.5, 0.3).kernel(), 0.1).fit(x, y, tol=1e-3, store=stored)
    # A streaming summary of data that fits its model this badly is confirmed by one more pass.
    assert post.report.passes <= 1 + (post.report.solver == "streaming")
    assert_within(post.predict(TARGETS), DenseGP(Spec(2.5, 0.3), x, y, 0.1).mean(TARGETS), y, 1e-3)


GRID = np.column_stack([np.arange(60) * 7 % 32, np.arange(60) * 13 % 64 / 2]) / 32
GRID_VALUES, GRID_TARGETS, SMOOTH = np.arange(60) % 7 / 4, CUBE[:, :2], Spec("se", 1.0)


@pytest.mark.parametrize(
    "stored", [f"model-4-{kind}" for kind in ("dense", "iterative", "grid", "stand-ins", "pivots")], indirect=True
)
def test_every_solver_in_model_format_4(stored):
    post = dnsgp.load(stored)
    assert_predicts(post, GRID_TARGETS, DenseGP(SMOOTH, GRID, GRID_VALUES, 0.5))
    twice = DenseGP(SMOOTH, GRID, GRID_VALUES, 0.5 / np.sqrt(2))
    assert_predicts(post.update(GRID, GRID_VALUES), GRID_TARGETS, twice)


@pytest.mark.parametrize(
    "stored", [f"workspace-3-{kind}" for kind in ("iterative", "grid", "stand-ins", "pivots")], indirect=True
)
def test_every_solver_in_workspace_format_3(stored):
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.5).fit(GRID, GRID_VALUES, tol=1e-3, store=stored)
    assert post.report.passes == 1
    assert_predicts(post, GRID_TARGETS, DenseGP(SMOOTH, GRID, GRID_VALUES, 0.5))


@pytest.mark.parametrize("stored", ["workspace-3-operator"], indirect=True)
def test_the_store_of_an_operator(stored):
    product = dnsgp.KernelOperator(SMOOTH.kernel(), GRID, store=stored) @ GRID_VALUES
    np.testing.assert_allclose(product, SMOOTH.matrix(GRID) @ GRID_VALUES, rtol=1e-5)


@pytest.mark.parametrize("stored", ["parts-1"], indirect=True)
def test_slices_with_different_gaps(stored):
    seen, found = np.arange(60) % 3 == 0, dnsgp.load(stored).predict(GRID_TARGETS)
    assert_within(found[:, 0], DenseGP(SMOOTH, GRID, GRID_VALUES, 0.5).mean(GRID_TARGETS), GRID_VALUES, 1e-4)
    second = DenseGP(SMOOTH, GRID[~seen], 2 * GRID_VALUES[~seen], 0.5)
    assert_within(found[:, 1], second.mean(GRID_TARGETS), second.y, 1e-4)


@pytest.mark.parametrize("stored", ["model-5-sum", "model-5-windowed"], indirect=True)
def test_sums_groups_and_windows(stored):
    spec = SumSpec([(SMOOTH, False, None), (Spec(1.5, 0.5), True, 0.7)])
    assert_predicts(
        dnsgp.load(stored), GRID_TARGETS, DenseGP(spec, GRID, GRID_VALUES, 0.5, groups=np.arange(60) % 4, group_std=0.3)
    )


@pytest.mark.parametrize("stored", ["workspace-4-windowed"], indirect=True)
def test_the_store_of_a_windowed_fit(stored):
    post = dnsgp.GaussianProcess(SMOOTH.kernel(), 0.5).fit(GRID, GRID_VALUES, tol=1e-3, store=stored)
    assert (post.report.solver, post.report.passes) == ("windowed", 1)
    assert_predicts(post, GRID_TARGETS, DenseGP(SMOOTH, GRID, GRID_VALUES, 0.5))


@pytest.mark.parametrize("stored", ["labelled-3"], indirect=True)
def test_a_background_and_regions(stored):
    east = GRID[:, 0] > 0.5
    found = dnsgp.load(stored).predict(
        GRID_TARGETS, regions=["east"] * len(GRID_TARGETS), background=np.ones(len(GRID_TARGETS))
    )
    exact = DenseGP(SMOOTH, GRID[east], (GRID_VALUES - GRID[:, 1])[east], 0.5)
    assert_within(found - 1, exact.mean(GRID_TARGETS), exact.y, 1e-4)


ANSWERS = json.loads((Path(__file__).parent / "formats" / "answers.json").read_text())
REGION = np.column_stack([GRID, np.arange(60) % 4 / 4]) * [32, 16, 8] + [0, 40, 0]
REGION_TARGETS = CUBE[:8] * [30, 15, 6] + [0, 40, 0]
DATED_TARGETS = CUBE[:8] * [1, 1, 24] + [0, 0, 18281]
UNUSUAL_TARGETS = {
    "model-5-projected": REGION_TARGETS,
    "model-5-projected-sum": REGION_TARGETS,
    "model-5-projected-windowed": REGION_TARGETS,
    "labelled-3-climatology": DATED_TARGETS,
    "labelled-3-time-first": DATED_TARGETS[:, ::-1],
}


@pytest.mark.parametrize(
    ("stored", "name"), [(name, name) for name in ANSWERS if not name.startswith("workspace")], indirect=["stored"]
)
def test_a_model_gives_the_answers_of_the_release_that_saved_it(stored, name, tmp_path_factory):
    targets = UNUSUAL_TARGETS.get(name, GRID_TARGETS[:8])
    background = {"background": targets[:, 1]} if name == "model-5-background" else {}
    model = dnsgp.load(stored)
    saved_again = tmp_path_factory.mktemp("again") / "model.zarr"
    model.save(saved_again)
    for opened in (model, dnsgp.load(saved_again)):
        np.testing.assert_allclose(opened.predict(targets, return_std=True, **background), ANSWERS[name], rtol=1e-6)


@pytest.mark.parametrize("stored", ["workspace-4-projected"], indirect=True)
def test_a_store_that_was_begun_on_a_projection_resumes_on_it(stored):
    kernel = dnsgp.Matern(1.5, length_scale=(800, 800, 4))
    gp = dnsgp.GaussianProcess(kernel, 0.1, geometry="sphere", trend="linear")
    post = gp.fit(REGION, GRID_VALUES, tol=1e-3, solver="iterative", store=stored)
    assert post.report.passes == 1
    np.testing.assert_allclose(post.predict(REGION_TARGETS), ANSWERS["workspace-4-projected"][0], rtol=1e-6)


@pytest.mark.parametrize(
    ("stored", "name"), [(name, name) for name in ANSWERS if name.startswith("model-5-projected")], indirect=["stored"]
)
def test_a_projected_model_keeps_its_frame_through_an_update(stored, name, tmp_path_factory):
    # The row says nothing, but would move the centre of a new projection.
    updated = dnsgp.load(stored).update([[36.0, 52.0, 3.0]], [0.0], noise_std=1e5)
    saved_again = tmp_path_factory.mktemp("again") / "model.zarr"
    updated.save(saved_again)
    for opened in (updated, dnsgp.load(saved_again)):
        assert_within(opened.predict(REGION_TARGETS), np.array(ANSWERS[name][0]), GRID_VALUES, 1e-3)
