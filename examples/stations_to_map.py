"""Turn a table of stations into a map with error bars.

python examples/stations_to_map.py [STATIONS]

The stations are drawn from a Met Office climate run (iris-sample-data), so that the map can be checked.
With a real table, start at `pd.read_csv`, or run: dnsgp grid stations.csv --value t --spacing 1 -o map.nc
"""

import sys

import iris_sample_data
import numpy as np
import xarray as xr

import dnsgp  # noqa: F401  (registers da.dnsgp)

count = int(sys.argv[1]) if len(sys.argv) > 1 else 600
with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc", decode_timedelta=False) as run:
    truth = run.air_temperature.isel(time=0).reset_coords(drop=True).load()
table = truth.to_dataframe().reset_index().sample(count, random_state=0, ignore_index=True)

stations = table.to_xarray().set_coords(["longitude", "latitude"]).air_temperature
model = stations.assign_attrs(units="K").dnsgp.fit()
grid = model.grid(spacing=1.0)

error = model.grid(like=truth).air_temperature - truth
print(model)
print(f"RMSE against the whole field: {float(np.sqrt((error**2).mean())):.3f} K")
grid.to_netcdf("stations.nc")
model.plot(grid).savefig("stations.png")
