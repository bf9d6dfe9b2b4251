"""Measure the machine constants of dnsgp/costs.py, on one core.

Usage: python benchmarks/calibrate.py [--write] [--scale S]
"""

import argparse
import re
from pathlib import Path

import dask
import numpy as np
from measuring import fastest, say
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import dnsgp
from dnsgp import costs
from dnsgp.engine.graph import task
from dnsgp.engine.runtime import compute
from dnsgp.inputs.source import Source
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.geometry import Sphere
from dnsgp.kernels.profiles import MaternProfile
from dnsgp.product import transform_cost
from dnsgp.product.grid import Grid
from dnsgp.product.kinds import Kind, OnSphere, Span
from dnsgp.product.near_field import NearField, multiply
from dnsgp.product.planner import automatic_plan, build_band
from dnsgp.product.transform import Transform
from dnsgp.product.workload import Workload
from dnsgp.solvers.condensed.cells import Cells, from_observations
from dnsgp.spatial.neighbour_count import measure_neighbour_count
from dnsgp.spatial.sites import make_sites
from dnsgp.spatial.tree import build_tree
from dnsgp.variance.local import LocalVariance
from dnsgp.vecchia.sparse import build_factor, whiten, whiten_transposed

PROFILE, RANDOM = MaternProfile(1.5), np.random.default_rng(0)


def seconds(call):
    call()
    return fastest(call, 3)[1]


def fit(terms, times):
    """Non-negative coefficients of the ``terms`` that give the ``times`` with the least relative error."""
    terms = np.array(terms, dtype=float) / np.array(times)[:, None]
    size = np.linalg.norm(terms, axis=0)
    return optimize.nnls(terms / size, np.ones(len(times)))[0] / size


def sites(count, dim, ratio=1.0):
    x = RANDOM.random((int(count), dim))
    x = x[build_tree(x).order]
    return make_sites(x, 0.1 * ratio ** x[:, 0], 1.0)


def transforms(scale):
    terms, times = [], []
    for dim in (1, 2, 3):
        for count, modes in ((10, 30), (2e5 * scale, 3e3), (1e3, 3e4), (1e3, 1e6 * scale), (2e5 * scale, 2e5 * scale)):
            for precision in (1e-3, 1e-6, 1e-9):
                points, grid = sites(count, dim), Grid.around(np.outer([0, 1], np.ones(dim)), 1, modes ** (1 / dim) / 4)
                pair = Transform(grid, grid.whole, points, np.ones((2, len(points))), np.full(2, precision), True)
                times.append(seconds(lambda pair=pair, points=points: pair.spread(points[:, -1:])))
                factor = transform_cost.best_oversampling(len(points), 2 * grid.size, precision, dim)
                size, own = 2 * grid.size * factor**dim, len(points) * (np.arange(1, 4) == dim)
                cells = transform_cost.kernel_width(precision, factor) ** dim
                terms.append([*own, *own * cells, 1, size, size * np.log2(size)])
    found = fit(terms, times)
    names = "TRANSFORM_CALL", "FFT_VALUE", "FFT_STAGE"
    return {
        "SPREAD_POINT": tuple(found[:3]),
        "SPREAD_CELL": tuple(found[3:6]),
        **dict(zip(names, found[6:], strict=True)),
    }


def bands(scale):
    flat, spherical, setup = [], [], []
    for ratio, columns, cutoff in ((1, 1, 90), (1, 4, 60), (3, 1, 40), (10, 2, 30)):
        count = measure_neighbour_count(RANDOM.random((4000, 2)), 100_000)
        work = Workload(np.outer([0, 1], [1, 1]), (0.1, 0.1 * ratio), count, 1e9, 1e9)
        span = Span(0.01, np.inf, cutoff * scale**0.5, 1.0, Kind())
        band = build_band(span, PROFILE, work, 1e-5)
        setup.append(seconds(lambda s=span, w=work: build_band(s, PROFILE, w, 1e-5)) / (1 + band.basis.channels / 2))
        globe = Workload(
            np.outer([-1, 1], [6371] * 3), (600, 600 * ratio), count, 1e9, 1e9, sphere=Sphere(np.zeros(3), 6371.0)
        )
        harmonic = Span(100, np.inf, cutoff * scale**0.5 / 1e4, np.inf, OnSphere(sphere=globe.sphere))
        for one, grid, into in (
            (band, span.grid(work), flat),
            (build_band(harmonic, PROFILE, globe, 1e-3), harmonic.grid(globe), spherical),
        ):
            spread = np.ones((columns, one.basis.channels, *grid.shape(grid.whole)), dtype=complex)
            lanes, size, degree = columns * one.basis.channels, 2 * grid.size, grid.modes[0]
            terms = (
                [lanes * size, lanes * size * one.basis.channels]
                if one is band
                else [degree, lanes * size, degree**3 * (4 + lanes)]
            )
            into.append((terms, seconds(lambda b=one, g=grid, s=spread: b.contract(g, g.whole, s))))
    names = "CONTRACT_LANE", "CONTRACT_ENTRY", "HARMONIC_ORDER", "HARMONIC_COEFFICIENT", "LEGENDRE_VALUE"
    found = [*fit(*zip(*flat, strict=True)), *fit(*zip(*spherical, strict=True))]
    plan = seconds(lambda: automatic_plan(PROFILE, work, 1e-5))
    return dict(zip(names, found, strict=True)) | {"BAND_SETUP": np.median(setup), "PLAN": plan}


def near_fields(scale):
    terms, times = [], []
    for ratio, neighbours in ((1, 2), (1, 100), (3, 30), (10, 100)):
        points = sites(5e4 * scale, 2, ratio)
        radius = np.sqrt(neighbours / len(points) / np.pi)
        near = NearField(PROFILE.part(0, radius / 5, 0.1), (0.1, 0.1 * ratio), radius, 1e-8)
        strips = list(near.strips(points, points))
        pairs = sum(len(strip.values) for strip in strips)
        terms.append([len(points), pairs, pairs * near.terms])
        times.append(seconds(lambda near=near, points=points: list(near.strips(points, points))))
    apply = seconds(lambda: multiply(strips, points[:, -1:], len(points))) / pairs
    return dict(zip(("NEAR_POINT", "PAIR_BUILD", "PAIR_TERM"), fit(terms, times), strict=True)) | {"PAIR_APPLY": apply}


def dense(scale):
    points = sites(3000 * scale**0.5, 2)
    size = len(points)
    matrix = kernel_matrix(PROFILE, points, points) + np.eye(size)
    return {
        "KERNEL_ENTRY": seconds(lambda: kernel_matrix(PROFILE, points, points)) / size**2,
        "FLOP": seconds(lambda: linalg.lapack.dpotrf(matrix.T)) / (size**3 / 3),
        "TRIANGLE_ENTRY": seconds(lambda: linalg.solve_triangular(matrix, points[:, 0], check_finite=False)) / size**2,
        "LOCAL_VARIANCE": seconds(lambda: LocalVariance(MaternProfile(0.5), points, 0.01)(points[::-1])) / size,
    }


def rows(scale):
    points = sites(1e5 * scale, 2)
    count, noise = len(points), np.full(len(points), 0.01)

    def factor():
        return build_factor(PROFILE, points, noise, RANDOM.random(count), count, 30)

    built, gp = factor(), dnsgp.GaussianProcess(dnsgp.Matern(), 0.1)
    return {
        "FACTOR_POINT": seconds(factor) / count,
        "STEP_POINT": seconds(lambda: whiten_transposed(built, whiten(built, noise[:, None]), count)) / count,
        "GRAPH": seconds(lambda: compute([task("sum", sum, [task("one", int) for _ in range(20)])], "calibrate")),
        "READ_ROW": seconds(lambda: Source(points[:, :2], noise).map_blocks("read", lambda r: gp.kernel(r.x, r.x[:1])))
        / count,
        "CONDENSE_ROW": seconds(lambda: from_observations(points, noise[:, None], points[:, :2], Cells(0.02, 1, 1), 2))
        / count,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="replace the constants in dnsgp/costs.py")
    parser.add_argument("--scale", type=float, default=1.0, help="of the problems' sizes")
    options, text = parser.parse_args(), Path(costs.__file__).read_text()
    with threadpool_limits(1), dask.config.set(num_workers=1):
        measured = [measure(options.scale) for measure in (transforms, bands, near_fields, dense, rows)]
    for name, value in (item for part in measured for item in part.items()):
        # A term that the fit has no use for keeps a tenth of its value.
        new = np.maximum(value, np.multiply(getattr(costs, name), 0.1))
        spelled = f"({', '.join(f'{one:.2g}' for one in new)})" if np.ndim(new) else f"{new:.2g}"
        say(f"{name} = {spelled}  (now {getattr(costs, name)})")
        text = re.sub(rf"^{name} = .*$", f"{name} = {spelled}", text, flags=re.M)
    if options.write:
        Path(costs.__file__).write_text(text)


if __name__ == "__main__":
    main()
