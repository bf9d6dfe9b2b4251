"""Fill cloud-like gaps in monthly sea temperature (OSTIA, from iris-sample-data).

python examples/fill_sea_temperature.py [MONTHS]
"""

import sys

import iris_sample_data
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import dnsgp  # noqa: F401  (registers da.dnsgp)

months = int(sys.argv[1]) if len(sys.argv) > 1 else 6
ostia = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc", decode_timedelta=False)
truth = ostia.surface_temperature.isel(time=slice(months)).sel(longitude=slice(300, 360))

# OSTIA is already complete over the sea, so each month gets its own made-up clouds.
haze = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), (0, 2, 2))
cloudy = truth.where(haze < np.quantile(haze, 0.7))

# One model is learned for all the months. `where` keeps the land empty.
model = cloudy.dnsgp.fit()
filled = model.fill(where=truth.notnull())

error = (filled.surface_temperature - truth).where(cloudy.isnull())
print(model)
print(f"RMSE under the clouds: {float(np.sqrt((error**2).mean())):.3f} K")
filled.to_netcdf("sea_temperature.nc")
model.plot(filled, time=0).savefig("sea_temperature.png")
