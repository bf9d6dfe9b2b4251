"""Accuracy and time of `dnsgp.learn` with its defaults, on held-out real data.

    python benchmarks/learning.py DATA_FOLDER [--sets satellite simulated ...] [--gpboost] [--sklearn]

The folder holds these public data sets:

heaton_satellite.csv.gz, heaton_simulated.csv.gz
    Heaton et al. 2019, JABES 24:398 (github.com/finnlindgren/heatoncomparison), with the columns
    lon, lat, train and truth. The split is the competition's.
britain-magnetic.csv.xz
    The British Geological Survey's airborne survey, as Fatiando a Terra distributes it.
us_west_precip_1997.csv
    NCAR's station totals, from the R package convoSPAT.

The topography is matplotlib's sample of the Jacksboro fault. Scores include the noise. Times are for
learning, fitting, and predicting the mean and standard deviation, after numba has compiled.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import dnsgp

# scikit-learn factors the dense matrix at every step of its optimiser.
SKLEARN_LIMIT = 4000


class Case(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    held_out: np.ndarray
    trend: str = "constant"
    geometry: str = "euclidean"

    @property
    def training(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x[~self.held_out], self.y[~self.held_out]


def heaton(name: str, folder: Path) -> Case:
    table = pd.read_csv(folder / f"heaton_{name}.csv.gz").dropna(subset="truth")
    x = table[["lon", "lat"]].to_numpy()
    return Case(x, table["truth"].to_numpy(), table["train"].isna().to_numpy(), trend="linear")


def magnetic(folder: Path) -> Case:
    """In kilometres on a sinusoidal projection. A tenth of the flight lines is held out, each one whole."""
    table = pd.read_csv(folder / "britain-magnetic.csv.xz")
    line, names = pd.factorize(table["survey_area"] + table["line-number-segment"].str.rsplit("-", n=1).str[0])
    held_out = (np.random.default_rng(0).random(len(names)) < 0.1)[line]
    longitude, latitude = np.radians(table[["longitude", "latitude"]].to_numpy()).T
    x = 6371 * np.column_stack([(longitude - longitude.mean()) * np.cos(latitude), latitude])
    return Case(x, table["total_field_anomaly_nt"].to_numpy(float), held_out)


def precipitation(folder: Path) -> Case:
    """A random fifth of the stations is held out."""
    table = pd.read_csv(folder / "us_west_precip_1997.csv")
    held_out = np.random.default_rng(0).random(len(table)) < 0.2
    x = table[["longitude", "latitude"]].to_numpy()
    return Case(x, table["log.annual.ppt"].to_numpy(), held_out, geometry="sphere")


def topography(_: Path) -> Case:
    """2,000 random cells predict 5,000 others."""
    from matplotlib import cbook

    height = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    cells = np.random.default_rng(0).permutation(height.size)[:7000]
    x = np.column_stack(np.unravel_index(cells, height.shape)).astype(float)
    return Case(x, height.ravel()[cells].astype(float), np.arange(len(cells)) >= 2000)


CASES = {
    "satellite": partial(heaton, "satellite"),
    "simulated": partial(heaton, "simulated"),
    "magnetic": magnetic,
    "precipitation": precipitation,
    "topography": topography,
}
Prediction = tuple[np.ndarray, np.ndarray, str]


def with_dnsgp(case: Case, **options: object) -> Prediction:
    targets = case.x[case.held_out]
    times = [time.perf_counter()]
    gp = dnsgp.learn(*case.training, trend=case.trend, geometry=case.geometry, targets=targets, **options)
    times.append(time.perf_counter())
    posterior = gp.fit(*case.training)
    times.append(time.perf_counter())
    mean, std = posterior.predict(targets, return_std=True)
    times.append(time.perf_counter())
    stages = "learn {:.1f} s, fit {:.1f} s, predict {:.1f} s".format(*np.diff(times))
    return mean, np.hypot(std, gp.noise_std), f"{stages}; {gp.kernel}, noise {gp.noise_std:.3g}"


def _flat(case: Case) -> np.ndarray:
    """The peers have no sphere, so they get degrees of equal length along both axes."""
    centred = case.x - case.x.mean(axis=0)
    return centred * [np.cos(np.radians(case.x[:, 1].mean())), 1] if case.geometry == "sphere" else centred


def with_gpboost(case: Case) -> Prediction:
    import gpboost

    x, held = _flat(case), case.held_out
    basis = np.column_stack([np.ones(len(x)), x if case.trend == "linear" else x[:, :0]])
    model = gpboost.GPModel(gp_coords=x[~held], gp_approx="vecchia")
    model.fit(y=case.y[~held], X=basis[~held])
    result = model.predict(gp_coords_pred=x[held], X_pred=basis[held], predict_var=True)
    return result["mu"], np.sqrt(result["var"]), f"GPBoost {gpboost.__version__}, Vecchia with its defaults"


def with_sklearn(case: Case) -> Prediction:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    x, held = _flat(case), case.held_out
    kernel = ConstantKernel() * Matern(0.2 * x.std(axis=0)) + WhiteKernel(0.1)
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(x[~held], case.y[~held])
    return *model.predict(x[held], return_std=True), str(model.kernel_)


def report(label: str, method: Callable[[Case], Prediction], case: Case) -> tuple[float, float]:
    """Print one method's scores, and return its seconds and CRPS."""
    wall, cpu = time.perf_counter(), time.process_time()
    mean, std, note = method(case)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    errors = case.y[case.held_out] - mean
    z = errors / std
    crps = np.mean(std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)))
    print(
        f"  {label:<18}RMSE {np.sqrt(np.mean(errors**2)):<8.4g}MAE {np.mean(np.abs(errors)):<8.4g}"
        f"CRPS {crps:<8.4g}coverage {np.mean(np.abs(z) <= 1.96):.3f}  {wall:.1f} s, {cpu:.1f} CPU s\n"
        f"  {'':<18}{note}",
        flush=True,
    )
    return wall, crps


def warm_up() -> None:
    """Compile, or load from numba's cache, outside the timings."""
    x = np.random.default_rng(0).random((1500, 2))
    y = np.sin(9 * x[:, 0]) + np.random.default_rng(1).normal(0, 0.1, len(x))
    gp = dnsgp.learn(x, y, nu=0.5, stationary=True)
    gp.fit(x, y, solver="iterative").predict(x, return_std=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--stationary", action="store_true", help="also learn with stationary=True")
    parser.add_argument("--gpboost", action="store_true", help="also run GPBoost, which takes minutes")
    parser.add_argument("--sklearn", action="store_true", help="also run scikit-learn, where it can run")
    parser.add_argument("--seed", type=int, default=0, help="the seed of learn; the splits never change")
    options = parser.parse_args()
    warm_up()
    for name in options.sets:
        case = CASES[name](options.folder)
        count = int(np.sum(~case.held_out))
        print(f"{name}: {count:,} points, {case.held_out.sum():,} held out", flush=True)
        seconds, crps = report("dnsgp", partial(with_dnsgp, seed=options.seed), case)
        others: dict[str, Callable[[Case], Prediction]] = {}
        if options.stationary:
            others["dnsgp, stationary"] = partial(with_dnsgp, seed=options.seed, stationary=True)
        if options.gpboost:
            others["GPBoost"] = with_gpboost
        if options.sklearn and count <= SKLEARN_LIMIT:
            others["scikit-learn"] = with_sklearn
        for label, method in others.items():
            their_seconds, their_crps = report(label, method, case)
            ratios = f"{crps / their_crps:.3f} of this CRPS, in {seconds / their_seconds:.2f} of the time"
            print(f"  {'':<18}dnsgp has {ratios}")


if __name__ == "__main__":
    main()
