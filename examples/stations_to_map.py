"""Map station temperatures, with elevation as a covariate. Usage: stations_to_map.py [STATIONS]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

import dnsgp  # noqa: F401  (registers da.dnsgp)

# Real terrain, which matplotlib ships, and a made-up temperature that falls by 6.5 °C a kilometre.
heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-5, ::5].astype(float)
axes = {"y": 0.46 * np.arange(heights.shape[0]), "x": 0.37 * np.arange(heights.shape[1])}
elevation = xr.DataArray(heights, axes, name="elevation")
truth = 15 - 0.0065 * elevation + np.sin(elevation.x / 6) * np.cos(elevation.y / 8)

# With your own stations, start from pandas.read_csv.
count = int(sys.argv[1]) if len(sys.argv) > 1 else 120
table = truth.to_dataframe("temperature").reset_index().sample(count, random_state=0, ignore_index=True)
table["temperature"] += np.random.default_rng(0).normal(0, 0.1, count)
stations = table.to_xarray().set_coords(["x", "y"]).temperature

plain = stations.dnsgp.grid(like=elevation).temperature
aided = stations.dnsgp.grid(like=elevation, covariates=elevation).temperature

figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained", sharey=True)
maps = {"Truth, and the stations": truth, "Stations alone": plain, "With elevation": aided}
for panel, (title, field) in zip(panels, maps.items(), strict=True):
    image = panel.pcolormesh(field.x, field.y, field.transpose("y", "x"), vmin=8, vmax=14, cmap="RdYlBu_r")
    panel.set(title=title, xlabel="km", aspect="equal")
panels[0].plot(table.x, table.y, "k.", markersize=3)
figure.colorbar(image, ax=panels, label="°C")
figure.savefig("stations_to_map.png")
print(f"RMSE without elevation: {np.sqrt(((plain - truth) ** 2).mean()):.3f}")
print(f"RMSE with elevation: {np.sqrt(((aided - truth) ** 2).mean()):.3f}")
