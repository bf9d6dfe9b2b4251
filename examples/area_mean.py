"""The Niño 3.4 mean temperature, with an error bar, from a few buoys. Usage: area_mean.py [MONTHS]"""

import sys

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import dnsgp  # noqa: F401  (registers da.dnsgp)

months = int(sys.argv[1]) if len(sys.argv) > 1 else 36
ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc", decode_timedelta=False)
truth = ostia.surface_temperature.isel(time=slice(months)).sel(longitude=slice(180, 250))

# A fiftieth of the cells act as buoys, with an error of 0.3 K.
random = np.random.default_rng(0)
buoys = (truth + random.normal(0, 0.3, truth.shape)).where(random.random(truth.shape[1:]) < 0.02)

box = truth.isel(time=0, drop=True).sel(longitude=slice(190, 240))
average = buoys.dnsgp.fit(stationary=True).average(like=box)
mean, std = average.surface_temperature, average.surface_temperature_std

actual = truth.sel(longitude=box.longitude).weighted(np.cos(np.radians(box.latitude))).mean(box.dims)
figure, panel = plt.subplots(figsize=(10, 3), layout="constrained")
panel.fill_between(mean.time, mean - 1.96 * std, mean + 1.96 * std, alpha=0.4, label="95% interval, from the buoys")
panel.plot(actual.time, actual, "k.", label="Mean of every cell")
panel.set(title="Sea temperature between 170°W and 120°W, on the equator", ylabel="K")
panel.legend()
figure.savefig("area_mean.png")
print(f"RMSE of the area mean: {np.sqrt(((mean - actual) ** 2).mean()):.3f}")
