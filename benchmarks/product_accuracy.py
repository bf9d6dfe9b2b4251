"""Check the promise of `KernelOperator` against dense rows, over kernels, dimensions and layouts.

Usage: python benchmarks/product_accuracy.py [--points N] [--every K]
"""

import argparse
import itertools
import sys
import time

import numpy as np

import dnsgp

SHAPES = {
    "matern-0.5": lambda **fields: dnsgp.Matern(0.5, **fields),
    "matern-1.5": lambda **fields: dnsgp.Matern(1.5, **fields),
    "matern-2.7": lambda **fields: dnsgp.Matern(2.7, **fields),
    "squared-exponential": dnsgp.SquaredExponential,
    "mixture": lambda **fields: dnsgp.ScaleMixture([0.3, 1.0, 2.5], [0.2, 0.5, 0.3], **fields),
}
ANISOTROPY = np.array([[1.3, 0.4, 0.1], [0.4, 0.8, -0.2], [0.1, -0.2, 1.0]])


def cases():
    for dim, shape, kappa, clustered, tol in itertools.product(
        (1, 2, 3), SHAPES, (1, 3, 10, 100), (False, True), (1e-3, 1e-6, 1e-9)
    ):
        wide_range_allowed = dim == 1 or (dim == 2 and shape.startswith("matern"))
        if (kappa == 100 and not wide_range_allowed) or (dim == 3 and tol == 1e-9):
            continue
        for shortest in (1 / 20 if dim == 3 else 1 / 200, 0.1, 10 / kappa):
            yield dim, shape, kappa, clustered, tol, shortest


def measure(case, count, seed):
    dim, shape, kappa, clustered, tol, shortest = case
    random = np.random.default_rng(seed)
    x = random.random((count, dim))
    if clustered:
        members = count * 4 // 5
        widths = random.choice([0.005, 0.02, 0.06], 8)
        which = random.integers(8, size=members)
        x[:members] = random.random((8, dim))[which] + widths[which, None] * random.normal(size=(members, dim))
    kernel = SHAPES[shape](
        length_scale=lambda p: shortest * kappa ** (0.5 + 0.5 * np.prod(np.cos(2 * np.pi * p), axis=1)),
        amplitude=lambda p: 1 + 0.5 * np.sin(5 * p[:, 0]),
        anisotropy=ANISOTROPY[:dim, :dim],
    )
    v, rows = random.normal(size=count), random.choice(count, 100, replace=False)
    start = time.perf_counter()
    product = dnsgp.KernelOperator(kernel, x, tol=tol) @ v
    seconds = time.perf_counter() - start
    exact = kernel(x[rows], x) @ v
    return np.linalg.norm(product[rows] - exact) / np.linalg.norm(exact), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=5000)
    parser.add_argument("--every", type=int, default=1, help="run every K-th case")
    options = parser.parse_args()
    shares = []
    for seed, case in list(enumerate(cases()))[:: options.every]:
        error, seconds = measure(case, options.points, seed)
        shares.append(error / case[4])
        print(f"{case}: error/tol {shares[-1]:.3f}, {seconds:.2f} s", flush=True)
    print(f"{len(shares)} cases; error/tol: median {np.median(shares):.3f}, worst {max(shares):.3f}")
    return int(max(shares) > 1)


if __name__ == "__main__":
    sys.exit(main())
