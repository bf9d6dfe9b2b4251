"""The product on a lattice is exact, and is not taken for points that only nearly lie on one."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from oracle import DenseGP, Spec, rms, varying
from support import assert_within

import dnsgp
from dnsgp import costs
from dnsgp.product import predictor
from dnsgp.product.lattice import LatticeBand, OnLattice

SHEAR = np.array([[1, 0.6, 0.2], [0.6, 0.8, 0.1], [0.2, 0.1, 2]])
GLOBE = np.diag([1, 1, 1e-6])
GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))
CASES = {
    "line": ([np.arange(900) / 900], Spec(0.5, 0.1)),
    "turned plane": ([np.arange(40) / 40, 7 + np.arange(30) / 20], Spec(1.0, 0.2, varying(1, 3), SHEAR[:2, :2])),
    "sheared volume": ([np.arange(12) / 9, np.arange(11) / 9, np.arange(9) / 5], Spec(1.5, 0.1, 1, SHEAR)),
    "uneven levels": ([np.arange(14) / 9, np.arange(13) / 9, np.arange(7) ** 1.4 / 9], Spec(0.5, 0.4)),
    "poles": ([np.arange(-180, 181, 8.0), np.linspace(-90, 90, 25)], Spec(0.5, 2000, geometry="sphere")),
    "date line": ([np.arange(160, 200, 0.9), np.arange(10, 40.0)], Spec(2.5, 500, geometry="sphere")),
    "gaussian days": ([np.arange(0, 360, 24.0), GAUSSIAN, np.arange(6.0)], Spec(0.5, 3000, 1, GLOBE, "sphere")),
    "zonal days": (
        [np.arange(160, 200, 2.5), np.arange(60, 80, 2.0), np.arange(5.0)],
        Spec(0.5, 500, 1, np.diag([7.3, 1, 4e-5]), "sphere", meridian=180),
    ),
    "meridional days": (
        [np.arange(-40, 40, 5.0), np.arange(-20, 20, 4.0), np.arange(5.0)],
        Spec(1.5, 1500, 1, np.diag([0.11, 1, 4e-6]), "sphere"),
    ),
    "uneven days": ([np.arange(0, 200, 14.0), GAUSSIAN, [0, 1, 1.5, 4, 30]], Spec("se", 2500, 1, GLOBE, "sphere")),
}


@pytest.fixture(autouse=True)
def lattice_is_cheap(monkeypatch):
    seconds = OnLattice.seconds
    monkeypatch.setattr(OnLattice, "seconds", lambda *arguments: 1e-6 * seconds(*arguments))


def cells(axes, random):
    x = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    seen = random.random(len(x)) < 0.7
    return x[seen], x[~seen]


def is_on_lattice(product):
    return any(isinstance(band, LatticeBand) for band in product.islands[0].plan.bands)


def with_varying_length(spec, x):
    unit, length = np.ptp(x, axis=0), spec.length_scale
    # Longitudes come in either turn.
    unit[0] = 180 / np.pi * 3 if spec.geometry == "sphere" else unit[0]
    ripple = lambda p: np.cos(3 * p[:, 0] / unit[0]) * np.cos(3 * p[:, -1] / unit[-1])  # noqa: E731
    fading = lambda p: np.cos(np.radians(p[:, 1])) if spec.geometry == "sphere" else 1  # noqa: E731
    return dataclasses.replace(spec, length_scale=lambda p: length * 2 ** (ripple(p) * fading(p)))


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("case", CASES)
def test_product(case, tol, varies, random):
    (x, _), spec = cells(CASES[case][0], random), CASES[case][1]
    spec = with_varying_length(spec, x) if varies else spec
    matrix, v = dnsgp.KernelOperator(spec.kernel(), x, tol=tol, geometry=spec.geometry), random.normal(size=(len(x), 2))
    assert is_on_lattice(matrix._product)
    assert rms(matrix @ v - spec.matrix(x) @ v) <= tol * rms(spec.matrix(x) @ v)


@pytest.mark.parametrize("case", CASES)
def test_fit_predicts_in_the_gaps_and_between_the_cells(case, random):
    (x, gaps), spec = cells(CASES[case][0], random), CASES[case][1]
    y, targets = (
        np.sin(x[:, 0] / np.ptp(x[:, 0]) * 9) + random.normal(0, 0.1, len(x)),
        np.vstack([gaps, 0.99 * gaps[:50]]),
    )
    post = dnsgp.GaussianProcess(spec.kernel(), 0.1, geometry=spec.geometry).fit(x, y, solver="iterative")
    assert is_on_lattice(post._solution._product)
    assert_within(
        post.predict(np.tile(targets, (20, 1)))[: len(targets)], DenseGP(spec, x, y, 0.1).mean(targets), y, 1e-4
    )


@pytest.mark.parametrize(("tol", "is_lattice"), [(1e-2, True), (1e-9, False)])
def test_rounded_coordinates_keep_tol(tol, is_lattice, random):
    x, spec = (
        cells([100 + np.arange(40) / 30, np.arange(30) / 30], random)[0].astype("f4").astype(float),
        Spec(0.5, 0.3),
    )
    matrix, v = dnsgp.KernelOperator(spec.kernel(), x, tol=tol), random.normal(size=len(x))
    assert is_on_lattice(matrix._product) == is_lattice
    assert rms(matrix @ v - spec.matrix(x) @ v) <= tol * rms(spec.matrix(x) @ v)


def test_targets_between_the_days_stay_on_a_lattice_that_crosses_the_date_line(random):
    x = cells([np.arange(0, 300, 10.0), np.arange(-60, 61, 10.0), np.arange(8.0)], random)[0]
    spec, y, targets = Spec(0.5, 3000, 1, GLOBE, "sphere"), random.normal(size=len(x)), x[x[:, 2] == 3] + [0, 0, 0.5]
    post = dnsgp.GaussianProcess(spec.kernel(), 0.3, geometry="sphere").fit(x, y, solver="iterative")
    with mock.patch.object(costs, "KERNEL_ENTRY", 1.0), mock.patch.object(predictor, "direct_product", None):
        assert_within(post.predict(targets), DenseGP(spec, x, y, 0.3).mean(targets), y, 1e-4)
