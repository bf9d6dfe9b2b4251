"""Fill cloud gaps in a cube of sea temperature, in space and time. Usage: cloud_gaps.py [MONTHS]"""

import sys

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import dnsgp  # noqa: F401  (registers da.dnsgp)

months = int(sys.argv[1]) if len(sys.argv) > 1 else 8
ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc", decode_timedelta=False)
truth = ostia.surface_temperature.isel(time=slice(months)).sel(longitude=slice(255, 285))

# OSTIA is complete over the sea, so each month gets its own made-up clouds.
haze = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), (0, 2, 2))
cloudy = truth.where(haze < np.quantile(haze, 0.6))

# Naming time as a coordinate lets each month borrow from its neighbours. `where` keeps the land empty.
filled = cloudy.dnsgp.fill(coords=["longitude", "latitude", "time"], where=truth.notnull())

figure, panels = plt.subplots(2, 2, figsize=(10, 3.8), layout="constrained", sharex=True, sharey=True)
maps = {"Under clouds": cloudy, "Filled": filled.surface_temperature, "Truth": truth}
limits = {"vmin": truth[months // 2].min(), "vmax": truth[months // 2].max(), "cmap": "RdYlBu_r"}
for panel, (title, field) in zip(panels.flat, maps.items(), strict=False):
    field[months // 2].plot(ax=panel, cbar_kwargs={"label": "K"}, **limits)
    panel.set(title=title, xlabel="", ylabel="")
filled.surface_temperature_std[months // 2].plot(ax=panels[1, 1], cbar_kwargs={"label": "K"})
panels[1, 1].set(title="Standard deviation", xlabel="", ylabel="")
figure.savefig("cloud_gaps.png")
error = (filled.surface_temperature - truth).where(cloudy.isnull())
print(f"RMSE under the clouds: {np.sqrt((error**2).mean()):.3f}")
