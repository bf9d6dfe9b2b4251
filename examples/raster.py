"""From a table of rain gauges to a masked GeoTIFF, by one shell command. Usage: raster.py [GAUGES]"""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import rioxarray


def rain(x, y):
    return 40 * np.maximum(np.sin(x / 3e4) * np.cos(y / 2e4) + 0.5, 0) ** 2


# Made-up gauges in an oval, in the Swiss grid (EPSG:2056, metres).
count = int(sys.argv[1]) if len(sys.argv) > 1 else 250
random = np.random.default_rng(0)
place = np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
x, y = 2_660_000 + 140_000 * place.real, 1_185_000 + 80_000 * place.imag
pd.DataFrame({"x": x, "y": y, "rain": rain(x, y) * random.lognormal(0, 0.05, count)}).to_csv("gauges.csv", index=False)

command = "dnsgp grid gauges.csv --value rain --crs EPSG:2056 --spacing 2500 --transform sqrt --max-distance 15000"
subprocess.run([sys.executable, "-m", *command.split(), "-o", "rain.tif", "--overwrite"], check=True)

with rioxarray.open_rasterio("rain.tif") as raster:
    mean, std = raster.load()
figure, panels = plt.subplots(1, 2, figsize=(10, 2.8), layout="constrained", sharey=True)
for panel, band, title, colours in zip(panels, (mean, std), ("1: mean", "2: std"), ("YlGnBu", "magma_r"), strict=True):
    figure.colorbar(panel.pcolormesh(band.x / 1000, band.y / 1000, band, cmap=colours), label="mm")
    panel.plot(x / 1000, y / 1000, "k.", markersize=2)
    panel.set(title=f"Band {title}", xlabel=f"km in {mean.rio.crs}", aspect="equal")
figure.savefig("raster.png")
print(f"RMSE of the raster: {np.sqrt(((mean - rain(mean.x, mean.y)) ** 2).mean()):.3f}")
