"""Fit a small model on a running cluster and compare it with a dense solve made here."""

import argparse
import uuid

import fsspec
import numpy as np
from distributed import Client

import dnsgp

TOL = 1e-4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scheduler", help="its address, such as tls://127.0.0.1:8786")
    parser.add_argument("store", help="an absolute path or a URL that this machine and all workers see")
    parser.add_argument("--workers", type=int, default=1, help="how many to wait for (default: 1)")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    x, targets = rng.random((1500, 2)), rng.random((200, 2))
    y = np.cos(6 * x[:, 0] + 8 * x[:, 1] ** 2) + 0.1 * rng.normal(size=len(x))
    kernel = dnsgp.Matern(1.5, length_scale=lambda p: 0.1 + 0.1 * p[:, 0])
    exact = kernel(targets, x) @ np.linalg.solve(kernel(x) + 0.1**2 * np.eye(len(x)), y)

    store = f"{options.store.rstrip('/')}/check-{uuid.uuid4().hex}"
    filesystem, path = fsspec.url_to_fs(store)
    with Client(options.scheduler) as client:
        client.wait_for_workers(options.workers)
        try:
            gp = dnsgp.GaussianProcess(kernel, 0.1, trend=None)
            mean = gp.fit(x, y, solver="iterative", tol=TOL, store=store).predict(targets)
        finally:
            if filesystem.exists(path):
                filesystem.rm(path, recursive=True)
        tasks = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        workers = len(client.nthreads())
    error = np.sqrt(np.mean((mean - exact) ** 2)) / y.std()
    print(f"{workers} worker(s) have run {tasks} tasks; error {error:.1e}, allowed {TOL:.0e}")
    raise SystemExit(0 if tasks and error <= TOL else "The check failed.")


if __name__ == "__main__":
    main()
