"""Take a record of sea temperature apart into its map, its season and its anomalies. Usage: decomposition.py [ROWS]"""

import sys

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import dnsgp

rows = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc", decode_timedelta=False)
truth = ostia.surface_temperature.sel(longitude=slice(230, 279))[:, ::2, ::2]
cells = truth.to_dataframe().reset_index()
x, seen = cells[["longitude", "latitude", "time"]], cells.dropna().sample(rows, random_state=0).index

weather = dnsgp.Matern(1, length_scale=(1500, 1500, 70), amplitude=1.0)
lasting = dnsgp.Static(dnsgp.Matern(1.5, length_scale=900, amplitude=2.0))
season = dnsgp.Cyclic(dnsgp.Static(dnsgp.Matern(1.5, length_scale=2000, amplitude=1.0)), period=365.25)
gp = dnsgp.GaussianProcess(weather + lasting + season, 0.15, geometry="sphere")  # or dnsgp.learn, which finds them
post = gp.fit(x.loc[seen], cells.surface_temperature[seen])
anomaly, mean, cycle, whole = (
    truth.copy(data=post.predict(x, term=term).reshape(truth.shape)).where(truth.notnull()) for term in (0, 1, 2, None)
)

figure, panels = plt.subplots(3, figsize=(9, 5.5), layout="constrained")
mean[0].plot(ax=panels[0], cbar_kwargs={"label": "K"})
panels[0].set(title="The lasting map, less the overall mean", xlabel="", ylabel="")
titles = {"The season, along the equator": cycle, "The anomalies: La Niña in 2007, El Niño in 2009": anomaly}
for panel, (title, part) in zip(panels[1:], titles.items(), strict=True):
    part.sel(latitude=0, method="nearest").plot(ax=panel, x="time", cbar_kwargs={"label": "K"})
    panel.set(title=title, xlabel="", ylabel="Longitude")
figure.savefig("decomposition.png")
print(f"RMSE of their sum: {np.sqrt(((whole - truth) ** 2).mean()):.3f}")
