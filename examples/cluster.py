"""Krige more points than need fit in memory, on a Dask cluster.

Usage: cluster.py [POINTS [SCHEDULER_ADDRESS]]

Without an address, two local workers are started. On other machines, the output must be on a shared disk.
"""

import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client

import dnsgp


def field(x, y):
    return np.cos(6 * x + 8 * y**2)


def main(points: str = "2e6", address: str | None = None) -> None:
    n = int(float(points))
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(address) if address else Client(**local) as client:
        print("dashboard:", client.dashboard_link)

        # Workers make the chunks as they need them. Real data would come from xr.open_zarr.
        rng = da.random.default_rng(0)
        x, y, noise = (draw(size=n, chunks=500_000) for draw in (rng.uniform, rng.uniform, rng.normal))
        coords = {"x": ("point", x), "y": ("point", y)}
        data = xr.DataArray(field(x, y) + 0.1 * noise, coords, "point", name="height")

        gp = dnsgp.GaussianProcess(dnsgp.SquaredExponential(length_scale=0.15), noise_std=0.1)
        model = data.dnsgp.fit(gp, tol=1e-3)
        model.grid(spacing=0.01, region=(0, 1, 0, 1)).to_zarr("cluster.zarr", mode="w", consolidated=False)
        print(model.report)

    grid = xr.open_zarr("cluster.zarr", consolidated=False).load()
    error = grid.height - field(grid.x, grid.y)
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for panel, name in zip(panels, ("height", "height_std"), strict=True):
        grid[name].plot(ax=panel, x="x", robust=True, cbar_kwargs={"label": ""})
        panel.set(title=name, aspect="equal")
    figure.savefig("cluster.png")
    print(f"RMSE against the noise-free field: {float(np.sqrt((error**2).mean())):.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
