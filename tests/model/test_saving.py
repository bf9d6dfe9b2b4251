"""Saved models: round trips, damage, interruptions, and the models of every released format."""

import errno
import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from oracle import DenseGP, Spec
from support import SOLVERS, assert_within, holed_data, no_computing

import dnsgp
from dnsgp.engine.store import ZarrStore
from dnsgp.errors import StoreError

X, Y, TARGETS = holed_data(400)
SPEC = Spec("se", 0.25, anisotropy=[[1.0, 0.3], [0.3, 2.0]])


@pytest.fixture(scope="module", params=SOLVERS)
def post(request):
    return dnsgp.GaussianProcess(SPEC.kernel(), 0.1, trend="linear").fit(X, Y, solver=request.param)


@pytest.fixture
def saved(post, tmp_path):
    post.save(tmp_path / "model.zarr", attrs={"name": "sst"})
    return tmp_path / "model.zarr"


def largest_chunk(path):
    return max(path.glob("arrays-*/*/c*"), key=lambda file: file.stat().st_size)


def test_a_loaded_model_does_everything(post, saved):
    loaded, exact = dnsgp.load(saved), DenseGP(SPEC, X, Y, 0.1, "linear")
    assert (loaded.report, loaded.attrs, repr(loaded.gp)) == (post.report, {"name": "sst"}, repr(post.gp))
    loaded.save(saved, overwrite=True)
    with no_computing():
        mean, std = loaded.predict(da.from_array(TARGETS, 100), return_std=True)
    assert_within(mean.compute(), exact.mean(TARGETS), Y, 1e-4)
    np.testing.assert_allclose(std, exact.std(TARGETS), rtol=0.06)
    np.testing.assert_allclose(loaded.covariance(TARGETS[:3]), exact.covariance(TARGETS[:3]), atol=1e-4)
    np.testing.assert_allclose(loaded.sample(TARGETS, seed=0), post.sample(TARGETS, seed=0), atol=1e-3)
    assert loaded.log_marginal_likelihood() == pytest.approx(exact.log_likelihood(), abs=0.01 * len(Y))
    assert loaded.update(X[:5], Y[:5]).report.n_points == len(Y) + 5
    assert len(list(zarr.open_group(saved, mode="r").groups())) == 1


@pytest.mark.parametrize("damage", ["missing chunk", "flipped bit", "missing array", "edited number", "newer version"])
def test_damage_is_reported(saved, damage):
    chunk, metadata = largest_chunk(saved), json.loads((saved / "zarr.json").read_text())
    if damage == "missing chunk":
        chunk.unlink()
    elif damage == "flipped bit":
        content = bytearray(chunk.read_bytes())
        content[100] ^= 1
        chunk.write_bytes(content)
    elif damage == "missing array":
        (chunk.parent / "zarr.json").unlink()
    elif damage == "edited number":
        metadata["attributes"]["model"]["noise_std"] = 0.3
    else:
        metadata["attributes"]["version"] += 1
    (saved / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(StoreError, match="Upgrade dnsgp" if damage == "newer version" else "damaged"):
        dnsgp.load(saved)


@pytest.mark.parametrize(
    "failure",
    [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()],
    ids=["full disk", "interrupt"],
)
def test_a_failed_save_leaves_the_old_model_whole(post, saved, monkeypatch, failure):
    before, create, calls = sorted(saved.rglob("*")), zarr.create_array, iter(range(99))

    def fail_midway(*args, **kwargs):
        if next(calls) == 6:
            raise failure
        return create(*args, **kwargs)

    monkeypatch.setattr(zarr, "create_array", fail_midway)
    with pytest.raises((StoreError, KeyboardInterrupt), match="disk is full" if isinstance(failure, OSError) else None):
        post.save(saved, overwrite=True)
    assert sorted(saved.rglob("*")) == before
    np.testing.assert_allclose(dnsgp.load(saved).predict(TARGETS), post.predict(TARGETS), atol=1e-6)


def test_a_killed_save_leaves_the_old_model_and_the_next_save_tidies_up(post, saved):
    ZarrStore(str(saved / "arrays-0123456789ab")).put("gram", np.ones(3))
    assert dnsgp.load(saved).report == post.report
    post.save(saved, overwrite=True)
    assert len(list(saved.glob("arrays-*"))) == 1


def test_only_models_are_replaced_and_only_when_asked(tmp_path):
    post = dnsgp.GaussianProcess(SPEC.kernel(), 0.1).fit(X[:20], Y[:20])
    post.save(tmp_path / "model")
    with pytest.raises(ValueError, match="overwrite=True"):
        post.save(tmp_path / "model")
    (tmp_path / "thesis.txt").write_text("years of work")
    zarr.open_group(tmp_path / "data.zarr", mode="w").create_array("t", shape=(3,), dtype="f8")
    for path in (tmp_path, tmp_path / "thesis.txt", tmp_path / "data.zarr"):
        with pytest.raises(ValueError, match="never replaced"):
            post.save(path, overwrite=True)
        with pytest.raises(StoreError, match="no saved dnsgp model"):
            dnsgp.load(path)
    assert (tmp_path / "thesis.txt").read_text() == "years of work"
    with pytest.raises(StoreError, match="no saved dnsgp model"):
        dnsgp.load(tmp_path / "mistyped")
    assert not (tmp_path / "mistyped").exists()


def test_grids_are_stored_and_functions_are_asked_for_again(tmp_path):
    def length(x):
        return 0.2 + 0.1 * x[:, 0]

    amplitude = xr.DataArray([[1.0, 2.0], [1.5, 1.0]], coords={"x": [0, 1], "y": [0, 1]}, dims=("x", "y"))
    post = dnsgp.GaussianProcess(dnsgp.ScaleMixture([1, 2], [1, 3], length_scale=length, amplitude=amplitude), 0.1).fit(
        X, Y
    )
    post.save(tmp_path)
    with pytest.raises(ValueError, match=r"load\(path, length_scale=function\)"):
        dnsgp.load(tmp_path)
    with pytest.raises(ValueError, match="differs"):
        dnsgp.load(tmp_path, length_scale=lambda x: 1.001 * length(x))
    np.testing.assert_allclose(
        dnsgp.load(tmp_path, length_scale=length).predict(TARGETS), post.predict(TARGETS), atol=1e-10
    )
