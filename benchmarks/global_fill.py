"""Fill patches cut from a global unstructured field, beside nearest-neighbour and linear interpolation.

python benchmarks/global_fill.py FOLDER

FOLDER/netcdf/camse_unstructured_grid.nc holds 48,602 columns of 850 hPa temperature. It comes from
github.com/NCAR/geocat-datafiles.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, KDTree

import dnsgp  # noqa: F401  (registers da.dnsgp)

PATCH_RADIUS_KM = 600


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def nearest(known, values, targets):
    return values[KDTree(known).query(targets)[1]]


def linear(known, values, targets):
    """Barycentric interpolation on the sphere's Delaunay triangles, which are the convex hull's faces."""
    hull = ConvexHull(known)
    # A ray leaves the hull through the face whose plane it meets first.
    planes = hull.equations[:, :3] / -hull.equations[:, 3:]
    estimates = []
    for target in targets:
        reach = planes @ target
        # Four points on one circle give two faces in one plane.
        faces = hull.simplices[reach >= reach.max() - 1e-12]
        weights = np.linalg.solve(known[faces].transpose(0, 2, 1), target[:, None])[..., 0]
        best = weights.min(axis=1).argmax()
        estimates.append(weights[best] @ values[faces[best]] / weights[best].sum())
    return np.array(estimates)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    path = arguments.folder / "netcdf" / "camse_unstructured_grid.nc"
    truth = xr.load_dataset(path).set_coords(["lon", "lat"]).T850
    position = unit_vectors(truth.lon.values, truth.lat.values)

    # Both poles, the date line and the prime meridian, and 36 places at random.
    drawn = np.random.default_rng(0).normal(size=(36, 3))
    fixed = unit_vectors([0, 0, 180, 0], [90, -90, 20, -40])
    centres = np.vstack([fixed, drawn / np.linalg.norm(drawn, axis=1, keepdims=True)])
    hidden = KDTree(centres).query(position)[0] < PATCH_RADIUS_KM / 6371
    data, actual = truth.where(~hidden), truth.values[hidden]
    print(f"{truth.size:,} columns, {hidden.sum():,} hidden in {len(centres)} patches")

    def report(name, estimate, started):
        error = estimate - actual
        seconds = time.process_time() - started
        print(
            f"{name:<18} RMSE {np.sqrt(np.mean(error**2)):.3f} K  MAE {np.mean(abs(error)):.3f} K  {seconds:.1f} CPU s"
        )

    started = time.process_time()
    filled = data.dnsgp.fill()
    report("dnsgp", filled.T850.values[hidden], started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    for name, method in {"nearest neighbour": nearest, "linear": linear}.items():
        started = time.process_time()
        report(name, method(position[~hidden], truth.values[~hidden], position[hidden]), started)

    record = json.loads(filled.attrs["dnsgp_model"])
    spread = np.hypot(filled.T850_std.values[hidden], record["noise_std"])
    coverage = np.mean(abs(filled.T850.values[hidden] - actual) <= 1.96 * spread)
    print(f"dnsgp: peak memory {peak:.2f} GB, 95% coverage {coverage:.2f}, {record['kernel']}")


if __name__ == "__main__":
    main()
