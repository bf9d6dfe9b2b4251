import datetime
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracle import Spec, varying
from scipy import integrate
from sklearn.gaussian_process import kernels as sk

import dnsgp
from dnsgp.compiled.table import multiply_by_quintic
from dnsgp.kernels.covariance import profile_table
from dnsgp.kernels.profiles import MaternProfile

MIXTURE = ((0.3, 1.0, 2.5), (2.0, 5.0, 3.0))


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.5, 2.5, 2.7, 25.0, "se", MIXTURE])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_matrix_follows_the_formula(random, shape, dim):
    x, y = random.random((30, dim)), random.random((20, dim))
    spec = Spec(shape, varying(0.1, 0.6), varying(1, 3), np.eye(dim) + 0.4)
    np.testing.assert_allclose(spec.kernel()(x, y), spec.matrix(x, y), atol=1e-12)
    np.testing.assert_allclose(spec.kernel()(x), spec.matrix(x), atol=1e-12)


def test_constant_fields_are_scikit_learns_kernel(random):
    x = random.random((30, 2))
    ours = dnsgp.Matern(2.7, length_scale=[0.2, 0.5], amplitude=3)
    np.testing.assert_allclose(ours(x), 9 * sk.Matern([0.2, 0.5], nu=2.7)(x), atol=1e-10)


def test_sphere_is_chordal_and_fields_get_wrapped_longitudes(random):
    x = random.uniform([20, -90], [380, 90], (40, 2))
    spec = Spec(1.5, lambda p: 3000 + 10 * p[:, 0], geometry="sphere")
    np.testing.assert_allclose(spec.kernel()(x, geometry="sphere"), spec.matrix(x), atol=1e-12)


def test_gridded_field_takes_axes_by_name_in_any_direction(random):
    ys, xs = np.linspace(1, 0, 5), np.linspace(0, 1, 7)
    grid = xr.DataArray(0.2 + 0.1 * xs + 0.3 * ys[:, None], coords={"y": ys, "x": xs}, dims=("y", "x"))
    x = random.random((25, 2))
    exact = Spec(1.5, lambda p: 0.2 + 0.1 * p[:, 0] + 0.3 * p[:, 1]).matrix(x)
    np.testing.assert_allclose(dnsgp.Matern(length_scale=grid)(x), exact, atol=1e-12)


def test_time_lengths_are_days():
    times = np.array(["2020-01-01", "2020-01-02T12"], dtype="datetime64[ns]")
    kernel = dnsgp.Matern(0.5, length_scale=datetime.timedelta(hours=36))
    assert kernel(times)[0, 1] == pytest.approx(np.exp(-1))


@given(nu=st.floats(0.05, 60), r=st.floats(0, 12))
def test_compiled_table_matches_the_profile(nu, r):
    profile = MaternProfile(nu)
    r2 = r * r if r > 1e-12 else 0.0
    multiply_by_quintic(profile_table(profile), np.array([r2]), found := np.ones(1))
    assert found[0] == pytest.approx(float(profile(np.array(r2))), abs=1e-13)


@given(nu=st.floats(0.3, 8), cut=st.floats(0.05, 2), r=st.floats(0, 2, allow_subnormal=False))
def test_a_band_is_the_transform_of_its_spectrum(nu, cut, r):
    near, far = (MaternProfile(nu).part(*ends, 1.0) for ends in ((0, cut), (cut, np.inf)))
    transform = integrate.quad(
        lambda w: far.spectrum(np.array([w * w]), np.ones(1), 1)[0] * np.cos(2 * np.pi * w * r),
        0,
        2 / cut,
        limit=400,
    )
    whole = near.values(np.array([r * r]), np.ones(1))[0, 0] + 2 * np.sqrt(2 * np.pi) * transform[0]
    assert whole == pytest.approx(Spec(nu).phi(np.array(r)), abs=1e-7)


def test_kernels_are_immutable_and_pickle_with_lambdas():
    kernel = dnsgp.Matern(length_scale=lambda x: 1 + x[:, 0], anisotropy=[[2.0]])
    with pytest.raises(AttributeError, match="immutable"):
        kernel.nu = 2
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kernel))([0, 1]), kernel([0, 1]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dnsgp.Matern(0), "nu must be .* greater than zero; received 0"),
        (lambda: dnsgp.Matern(length_scale=np.nan), "length_scale"),
        (lambda: dnsgp.Matern(amplitude="2"), "amplitude"),
        (lambda: dnsgp.Matern(length_scale=[1, 2], anisotropy=np.eye(2)), "only one"),
        (lambda: dnsgp.Matern(anisotropy=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: dnsgp.Matern(length_scale=np.ones(50)), "function or a DataArray"),
        (lambda: dnsgp.ScaleMixture([1, 2], [1]), "one weight per scale"),
        (lambda: dnsgp.Matern(length_scale=lambda x: x[:, 0])([1, -1]), r"-1 at the point \[-1.0\]"),
        (lambda: dnsgp.Matern(length_scale=lambda x: x)(np.ones((3, 2))), "one value per point"),
        (lambda: dnsgp.Matern(length_scale=[1, 2])(np.ones((3, 3))), "for 2 axes"),
        (lambda: dnsgp.Matern()([[10, 120]], geometry="sphere"), "latitude of 120"),
        (lambda: dnsgp.Matern(length_scale=[1, 2])([[0, 0]], geometry="sphere"), "no anisotropy"),
        (lambda: dnsgp.Discretization(n_sigma=2.5, modes=4), "n_sigma"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert isinstance(caught.value, dnsgp.Error)
