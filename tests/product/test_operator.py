import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from oracle import DenseGP, Spec, varying
from scipy.sparse import linalg
from support import assert_within, no_computing

import dnsgp
from dnsgp.engine import store
from dnsgp.product import operator, planner
from dnsgp.product.cap import CapBand
from dnsgp.product.kinds import OnCap
from dnsgp.product.spherical import SphericalBand

MIXTURE = ((0.3, 1.0, 2.5), (0.2, 0.5, 0.3))
ANISOTROPY = np.array([[1.3, 0.4, 0.1], [0.4, 0.8, -0.2], [0.1, -0.2, 1.0]])


def error_on_rows(spec, x, v, product):
    rows = slice(None, None, max(1, len(x) // 120))
    exact = spec.matrix(x[rows], x) @ v
    return (np.linalg.norm(product[rows] - exact, axis=0) / np.linalg.norm(exact, axis=0)).max()


@pytest.mark.parametrize(
    ("dim", "shape", "shortest", "kappa", "clustered", "tol"),
    [
        (1, 0.5, 0.005, 100, True, 1e-6),
        (1, 2.7, 10, 1, False, 1e-9),
        (1, "se", 0.005, 100, False, 1e-9),
        (2, 0.5, 10, 1, True, 1e-9),
        (2, 0.5, 0.05, 3, False, 1e-6),
        (2, 1.5, 0.1, 1, True, 1e-3),
        (2, 1.5, 0.005, 100, True, 1e-3),
        (2, "se", 1.0, 10, True, 1e-9),
        (2, MIXTURE, 0.02, 3, False, 1e-6),
        (3, 0.5, 0.05, 3, True, 1e-3),
        (3, 2.7, 10, 1, False, 1e-6),
        (3, "se", 0.2, 3, False, 1e-6),
        (3, MIXTURE, 0.05, 1, True, 1e-3),
    ],
)
def test_product_keeps_its_promise(random, dim, shape, shortest, kappa, clustered, tol):
    x, v = random.random((6000, dim)), random.normal(size=6000)
    if clustered:
        x[1000:] = random.random((5, dim))[random.integers(5, size=5000)] + 0.02 * random.normal(size=(5000, dim))
    spec = Spec(shape, varying(shortest, shortest * kappa), varying(0.5, 2), ANISOTROPY[:dim, :dim])
    assert error_on_rows(spec, x, v, dnsgp.KernelOperator(spec.kernel(), x, tol=tol) @ v) <= tol


@pytest.mark.parametrize(
    ("shape", "length", "tol", "memory"),
    [
        (1.5, lambda p: 2000 + 10 * p[:, 1], 1e-4, None),
        (0.5, lambda p: 30_000 * 1.01 ** p[:, 1], 1e-10, None),
        (0.5, 500, 1e-7, "20MB"),
        ("se", lambda p: 900 + 4 * p[:, 1], 1e-9, "60MB"),
        ("se", 1e5, 1e-10, None),
        (MIXTURE, 1000, 1e-6, None),
    ],
)
def test_product_on_the_globe(random, shape, length, tol, memory):
    x = np.column_stack([random.uniform(0, 360, 8000), np.degrees(np.arcsin(random.uniform(-1, 1, 8000)))])
    x[0], x[66] = (10, 90), (-180, -90)
    spec, v = Spec(shape, length, geometry="sphere"), random.normal(size=(8000, 3))
    matrix = dnsgp.KernelOperator(spec.kernel(), x, tol=tol, geometry="sphere", memory_limit=memory)
    assert isinstance(matrix._product.islands[0].plan.bands[-1], SphericalBand)
    assert error_on_rows(spec, x, v, matrix @ v) <= tol


def test_product_on_a_small_part_of_the_sphere(random):
    x, v = random.random((8000, 2)) * 4 + [178, 60], random.normal(size=8000)
    spec = Spec(1.5, lambda p: p[:, 1] - 20, geometry="sphere")
    assert error_on_rows(spec, x, v, dnsgp.KernelOperator(spec.kernel(), x, geometry="sphere") @ v) <= 1e-6


@pytest.mark.parametrize(
    ("shape", "length", "corner", "size", "tol"),
    [(0.5, 400, (177, 35), 6, 1e-9), (1.5, 900, (-20, 55), 35, 1e-6), ("se", 30, (0, 86), 4, 1e-4)],
)
def test_product_on_a_cap(random, monkeypatch, shape, length, corner, size, tol):
    kinds = planner.kinds
    monkeypatch.setattr(planner, "kinds", lambda work: [kind for kind in kinds(work) if isinstance(kind, OnCap)])
    x, v = random.random((6000, 2)) * size + corner, random.normal(size=6000)
    spec = Spec(shape, length, geometry="sphere")
    matrix = dnsgp.KernelOperator(spec.kernel(), x, tol=tol, geometry="sphere")
    assert {type(band) for band in matrix._product.islands[0].plan.bands} == {CapBand}
    assert error_on_rows(spec, x, v, matrix @ v) <= tol


def test_a_fit_on_a_cap_predicts_beyond_it(random):
    x, spec = random.random((5000, 2)) * [6, 3] + [-5, 35], Spec(0.5, 400, geometry="sphere")
    y, targets = np.sin(x.sum(axis=1)), random.normal(size=(12_000, 2)) * [8, 6] + [-2, 36]
    post = dnsgp.GaussianProcess(spec.kernel(), 0.05, geometry="sphere").fit(x, y, solver="iterative")
    assert CapBand in {type(band) for band in post._solution._product.islands[0].plan.bands}
    assert_within(post.predict(targets)[:600], DenseGP(spec, x, y, 0.05).mean(targets[:600]), y, 1e-4)


def test_local_bands_and_small_memory(random, monkeypatch):
    monkeypatch.setattr(operator, "_LOCAL_BANDS_FROM", 0)
    x, v, spec = random.random((60_000, 2)), random.normal(size=60_000), Spec(0.5, 0.02)
    matrix = dnsgp.KernelOperator(spec.kernel(), x, tol=1e-5, memory_limit="30MB")
    assert any(band.local for band in matrix._product.islands[0].plan.bands)
    assert error_on_rows(spec, x, v, matrix @ v) <= 1e-5


def test_symmetric_semidefinite_and_accepted_by_scipy(random):
    x, spec = random.random((5000, 2)), Spec(1.5, varying(0.1, 0.3))
    matrix, vectors = dnsgp.KernelOperator(spec.kernel(), x), random.normal(size=(5000, 3))
    # Differences of close neighbours are where the matrix is nearest to singular.
    vectors[:, 2] = 0
    vectors[np.argsort(np.linalg.norm(x - x[0], axis=1))[:2], 2] = [1, -1]
    products = np.array([vectors.T @ (matrix @ vector) for vector in vectors.T])
    # FINUFFT's small oversampling factors magnify rounding some ten thousand times.
    np.testing.assert_allclose(products, products.T, atol=1e-10 * products.max())
    assert np.linalg.eigvalsh(products)[0] > -1e-6
    small = dnsgp.KernelOperator(spec.kernel(), x[:300])
    assert linalg.eigsh(small, 1)[0][0] == pytest.approx(np.linalg.eigvalsh(spec.matrix(x[:300]))[-1], rel=1e-6)
    shifted = small + linalg.aslinearoperator(np.eye(300))
    np.testing.assert_allclose(
        shifted @ linalg.cg(shifted, vectors[:300, 0], rtol=1e-9)[0], vectors[:300, 0], atol=1e-6
    )


def test_columns_of_very_different_sizes_each_keep_tol(random):
    x, spec = random.random((4000, 2)), Spec("se", 0.2)
    v = random.normal(size=(4000, 3)) * [1e9, 1e-9, 1]
    assert error_on_rows(spec, x, v, dnsgp.KernelOperator(spec.kernel(), x) @ v) <= 1e-6


@pytest.mark.parametrize(
    "x", [[0.5], [[1.0, 2.0]] * 4, np.linspace([0, 0, 0], [1, 2, 3], 3000)], ids=["one", "equal", "line"]
)
def test_degenerate_layouts(random, x):
    x, spec = np.array(x), Spec(1.5, 0.3)
    v = random.normal(size=len(x))
    assert error_on_rows(spec, x, v, dnsgp.KernelOperator(spec.kernel(), x) @ v) <= 1e-6


@pytest.mark.parametrize(("name", "values"), [("n_t", [5, 10, 24]), ("n_sigma", [2, 6, 14]), ("modes", [30, 100, 600])])
def test_paper_plan_converges_in_each_parameter(random, name, values):
    x, v = random.uniform(-1, 1, (1500, 1)), random.normal(size=1500)
    spec = Spec(1.5, lambda p: np.sqrt(2) * (np.cos(np.pi * p[:, 0]) + 2) / 6)
    errors = []
    for value in values:
        settings = dnsgp.Discretization(**{"n_t": 30, "n_sigma": 20, "modes": 1500, name: value})
        errors.append(error_on_rows(spec, x, v, dnsgp.KernelOperator(spec.kernel(), x, discretization=settings) @ v))
    assert errors[0] > 8 * errors[1] > 64 * errors[2]
    assert errors[2] < 2e-5


@given(cuts=st.lists(st.integers(0, 700), max_size=5), seed=st.integers(0, 9))
def test_chunking_and_row_order_change_nothing(cuts, seed):
    random = np.random.default_rng(seed)
    x, v, order = random.random((700, 2)), random.normal(size=700), random.permutation(700)
    kernel, settings = Spec("se", varying(0.2, 0.4)).kernel(), dnsgp.Discretization(n_sigma=4, modes=12)
    chunks = tuple(np.diff([0, *sorted(cuts), 700]).tolist())
    lazy = dnsgp.KernelOperator(kernel, da.from_array(x[order], (chunks, 1)), discretization=settings)
    with no_computing():
        product = lazy @ da.from_array(v[order], 150)
    plain = dnsgp.KernelOperator(kernel, x, discretization=settings) @ v
    np.testing.assert_allclose(product.compute(), plain[order], atol=1e-11)


def test_grid_over_the_limit_passes_through_zarr_by_slab(random, tmp_path, monkeypatch):
    x, v = random.random((800, 3)), random.normal(size=800)
    spec, settings = Spec("se", varying(0.3, 0.4)), dnsgp.Discretization(n_sigma=7, modes=22)
    written, put = {}, store.ZarrStore.put
    monkeypatch.setattr(
        store.ZarrStore,
        "put",
        lambda self, key, array: (written.update({key: array.nbytes}), put(self, key, array)),
    )
    matrix = dnsgp.KernelOperator(
        spec.kernel(), zarr.array(x), discretization=settings, store=tmp_path, memory_limit="20MB"
    )
    product = matrix @ v
    assert isinstance(product, np.ndarray)
    assert error_on_rows(spec, x, v, product) < 1e-6
    slabs = [size for key, size in written.items() if key.startswith("grid")]
    assert sum(slabs) == 8 * 23 * 45 * 45 * 16 > 8 * max(slabs)
    assert not list(tmp_path.glob("grid*"))


def test_jobs_that_cannot_fit_are_refused(random):
    kernel = dnsgp.Matern(0.5, length_scale=0.1)
    with pytest.raises(dnsgp.Error, match=r"20001 × 20001 × 20001 .* Raise memory_limit"):
        dnsgp.KernelOperator(
            kernel, random.random((9, 3)), discretization=dnsgp.Discretization(n_sigma=4, modes=10_000)
        )
    cluster = np.vstack([random.random((2000, 2)), 0.5 + 1e-7 * random.normal(size=(400_000, 2))])
    with pytest.raises(dnsgp.Error, match="tight cluster"):
        dnsgp.KernelOperator(kernel, cluster, tol=1e-9)


def test_bad_input_is_explained(random):
    x, kernel = random.random((50, 2)), dnsgp.Matern()
    with pytest.raises(ValueError, match=r"\(2, 50\).*\(50, 2\)"):
        dnsgp.KernelOperator(kernel, x.T)
    with pytest.raises(ValueError, match=r"1 row.* NaN"):
        dnsgp.KernelOperator(kernel, np.vstack([x, [np.inf, 0]]))
    with pytest.raises(ValueError, match="memory_limit"):
        dnsgp.KernelOperator(kernel, x, memory_limit="plenty")
    with pytest.raises(dnsgp.Error, match="double precision"):
        dnsgp.KernelOperator(kernel, x, tol=1e-17)
    with pytest.raises(ValueError, match=r"\(49,\).*\(50,\)"):
        dnsgp.KernelOperator(kernel, x) @ np.ones(49)
    with pytest.raises(ValueError, match="NaN"):
        dnsgp.KernelOperator(kernel, x) @ np.full(50, np.nan)
