"""The ways in which users write a job's cells and layers in xarray."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from respellings import dates
from respellings.job import CONSTANT_GUESS, days_since_2001, grid_cells, guess

UTM = pyproj.CRS(32632)
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
PLANE_NAMES = [("x", "y"), ("easting", "northing"), ("X", "Y"), ("a", "b")]
SPHERE_NAMES = [("lon", "lat"), ("longitude", "latitude"), ("LON", "LAT"), ("a", "b")]
# The least longitude that a user writes. With None, longitudes run on across the date line and below zero.
LEAST_LONGITUDES = [None, 0, -180]
TIME_LAYOUTS = ["time", "time", "time", "date", "valid_time", "reference times", "lead times"]
LEAD_TIME = pd.Timedelta("2D")


def wrapped(longitudes, least):
    """Return longitudes within the 360 degrees that start at the least."""
    return longitudes if least is None else (longitudes - least) % 360 + least


@dataclass(frozen=True)
class Convention:
    """How the maker of a file writes its coordinates."""

    east: str
    north: str
    least_longitude: int | None
    units: str
    time_layout: str
    date_container: str | None

    @property
    def time(self):
        """The name of the dates at which the values hold."""
        return "valid_time" if self.time_layout.endswith("times") else self.time_layout

    @property
    def time_dim(self):
        """The dimension of those dates."""
        return {"reference times": "time", "lead times": "step"}.get(self.time_layout, self.time_layout)


class Speller:
    """Writes the cells of a job in random conventions, orders and chunks."""

    def __init__(self, job):
        self.job = job
        self.choices = job.choices
        self.has_crs = not job.is_sphere and self.choices.maybe("crs", 0.6)
        self.has_no_leap_years = bool(job.time) and self.choices.maybe("no leap years", 0.1)
        self.data_convention = self.convention("data", may_be_km=False)
        self.errors_are_transformed = job.is_log and job.has_errors and self.choices.maybe("errors transformed", 0.5)

    def convention(self, what, may_be_km=True, is_dated=True):
        """Return a random convention for a file."""
        pick = self.choices.pick
        east, north = pick(f"{what} names", SPHERE_NAMES if self.job.is_sphere else PLANE_NAMES)
        least_longitude = pick(f"{what} least longitude", LEAST_LONGITUDES) if self.job.is_sphere else None
        units = "degrees" if self.job.is_sphere else pick(f"{what} units", ["m", "km" if may_be_km else "m"])
        if not (self.job.time and is_dated):
            return Convention(east, north, least_longitude, units, "time", None)
        layout = pick(f"{what} time layout", TIME_LAYOUTS)
        return Convention(east, north, least_longitude, units, layout, self._date_container(what, layout))

    def _date_container(self, what, layout):
        if self.has_no_leap_years:
            return "cftime noleap"
        reads_only_days = self.job.time == "slices" and self.job.background in ("month", "dayofyear")
        if reads_only_days and self.choices.maybe(dates.LOCAL_MIDNIGHTS, 0.25):
            return dates.LOCAL_MIDNIGHTS
        containers = dates.containers(self.job)
        if what != "background" and not layout.endswith("times"):
            containers += dates.monthly_containers(self.job)
        return self.choices.pick(f"{what} dates", containers)

    def numbers(self, u, v, convention):
        """Return the east and the north coordinates of some places."""
        east = self.job.east(u)
        north = self.job.north(v)
        if self.job.is_sphere:
            return wrapped(east, convention.least_longitude), north
        if convention.units == "degrees":
            return TO_DEGREES(east, north)
        metres = 1e3 if convention.units == "km" else 1.0
        return east / metres, north / metres

    def _with_places(self, cells, convention):
        east, north = self.numbers(cells.u.values, cells.v.values, convention)
        if convention.units == "degrees":
            east_attrs = {"units": "degrees_east"}
            north_attrs = {"units": "degrees_north"}
        else:
            east_attrs = {"standard_name": "projection_x_coordinate", "units": convention.units}
            north_attrs = {"standard_name": "projection_y_coordinate", "units": convention.units}
        if self.has_crs and convention.units != "degrees":
            cells = cells.assign_coords(crs=xr.Variable((), 0, UTM.to_cf()))
        east = xr.Variable(cells.u.dims, east, cells.u.attrs | east_attrs)
        north = xr.Variable(cells.v.dims, north, cells.v.attrs | north_attrs)
        return cells.assign_coords(u=east, v=north).rename(u=convention.east, v=convention.north)

    def _with_dates(self, cells, convention):
        instants = cells.indexes["time"]
        valid = dates.in_container(instants, convention.date_container)
        if convention.time_layout == "reference times":
            begun = dates.in_container(instants - LEAD_TIME, convention.date_container)
            return cells.assign_coords(time=("time", begun), valid_time=("time", valid))
        if convention.time_layout == "lead times":
            start = pd.Timestamp("2000-11-01")
            begun = dates.in_container([start], "cftime noleap" if self.has_no_leap_years else "datetime64[ns]")
            cells = cells.assign_coords(time=(instants - start).to_numpy()).rename(time="step")
            return cells.assign_coords(time=begun.to_numpy()[0], valid_time=("step", valid))
        return cells.assign_coords(time=("time", valid)).rename(time=convention.time)

    def _reordered(self, cells, what):
        for dim in [dim for dim in cells.dims if dim != "side"]:
            order = self.choices.pick(f"{what} {dim}", [None, None, "reversed", "shuffled", "sorted"])
            if order == "reversed":
                cells = cells.isel({dim: slice(None, None, -1)})
            elif order == "shuffled":
                cells = cells.isel({dim: self.job.random.permutation(cells.sizes[dim])})
            elif order == "sorted" and dim in cells.coords:
                cells = cells.sortby(dim)
        dims = self.choices.shuffled(f"{what} dims", [dim for dim in cells.dims if dim != "side"])
        return cells.transpose(*dims, ...)

    def spell(self, cells, what, convention):
        """Return the cells in a convention, in any order, and perhaps in chunks."""
        is_dated = "time" in cells.dims
        cells = self._with_places(cells, convention)
        if is_dated:
            cells = self._with_dates(cells, convention)
        cells = self._reordered(cells, what)
        if not self.choices.maybe(f"{what} chunked", 0.15):
            return cells
        chunks = {dim: max(int(self.job.random.integers(3, 9)), size // 3) for dim, size in cells.sizes.items()}
        return cells.assign({name: cells[name].variable.chunk(_only(chunks, cells[name].dims)) for name in cells})

    def data(self, cells, what="data", units="m", convention=None):
        """Return observations as a Dataset, in which "t" has the coordinate "orbit" and the errors "error"."""
        factor = {"m": 1, "cm": 100}[units]
        if self.errors_are_transformed:
            error = cells.noise.assign_attrs(units="1")
        else:
            slope = cells.t.fillna(1.0) if self.job.is_log else 1
            error = (factor * slope * cells.noise).assign_attrs(units=units)
        cells = cells.assign(t=(factor * cells.t).assign_attrs(units=units), error=error)
        return self.spell(cells, what, convention or self.data_convention).set_coords("orbit")

    def errors(self, data):
        """Return the option that gives the errors of spelled observations, if the job has any."""
        return {"noise_std": data.error.drop_vars("orbit")} if self.job.has_errors else {}

    def targets(self, cells):
        """Return spelled targets and their convention. Those of slices have no dates, and number the first slice."""
        convention = self.convention("targets", is_dated=self.job.time == "cube")
        if self.has_crs and "site" in cells.dims and self.choices.maybe("targets in degrees"):
            convention = replace(convention, east="lon", north="lat", units="degrees")
        if self.job.time == "slices":
            cells = cells.isel(time=0, drop=True)
        return self.spell(cells, "targets", convention), convention

    def _layer(self, array, what):
        convention = self.convention(what, is_dated="time" in array.dims)
        return self.spell(array.to_dataset(name=what), what, convention)[what]

    def _background(self, u, v):
        kind = self.job.background
        if kind == "number":
            return CONSTANT_GUESS
        factor, units = self.choices.pick("background units", [(1, "m"), (100, "cm")])
        maps = (factor * guess(u, v, _seasons(kind))).assign_attrs(units=units)
        background = self._layer(maps, "background")
        return self._as_forecast(background) if kind == "forecast" else background

    def _as_forecast(self, maps):
        """Return maps along "run" and "step" with the dates of their runs, and those at which they hold."""
        container = "cftime noleap" if self.has_no_leap_years else "datetime64[ns]"
        valid = (maps.run + maps.step).transpose("run", "step")
        valid_dates = dates.in_container(valid.values.ravel(), container).to_numpy().reshape(valid.shape)
        runs = dates.in_container(maps.run.values, container).to_numpy()
        return maps.assign_coords(run=runs, valid_time=(valid.dims, valid_dates)).rename(run="time")

    def layers(self):
        """Return the options that give the job's layers, each on a grid that is spelled in another way."""
        raster = grid_cells(np.linspace(-0.08, 1.08, 6), np.linspace(-0.08, 1.08, 8))
        options = {}
        for covariate in self.job.covariates:
            layer = self._layer(covariate(raster.u, raster.v), covariate.__name__)
            name = self.choices.pick("covariate name", [layer.name, "t", None]) if not options else layer.name
            options.setdefault("covariates", []).append(layer.rename(name))
        if self.job.background:
            options["background"] = self._background(raster.u, raster.v)
        if self.job.has_regions:
            west, east = self.choices.pick("labels", [(0, 1), (7, -3), ("west", "east")])
            options["regions"] = self._layer(xr.where(raster.u + 0 * raster.v < 0.5, west, east), "regions")
        return options

    def arguments(self, data):
        """Return the model and the options that fit spelled observations. The coordinates come in any order."""
        options = self.layers() | self.errors(data)
        if self.job.has_groups:
            options["groups"] = "orbit"
        axes = self.job.axes
        if self.job.time == "cube" or self.choices.maybe("coords named"):
            axes = self.choices.shuffled("coords", axes)
            options["coords"] = [getattr(self.data_convention, axis) for axis in axes]
        return {"gp": self.job.gp(axes), **options}

    def fit(self, data):
        """Return dnsgp's model of spelled observations."""
        return data.t.dnsgp.fit(**self.arguments(data))

    def by_row(self, array, like):
        """Return the values of a result on spelled targets, in the order of any slices and then of the rows."""
        if self.job.time == "slices":
            array = array.sortby(self.data_convention.time).transpose(..., self.data_convention.time_dim)
        values = array.transpose(..., *like.row.dims).values
        order = np.argsort(like.row.values.ravel())
        leading = values.shape[: values.ndim - like.row.ndim]
        return values.reshape(*leading, -1)[..., order].ravel()


def _only(chunks, dims):
    return {dim: chunks[dim] for dim in dims}


def _seasons(kind):
    """Return the season of each map of a background. Those of a series lie between the data's dates."""
    if kind == "map":
        return 0
    if kind == "month":
        return xr.DataArray(np.arange(1, 13), {"month": np.arange(1, 13)})
    if kind == "dayofyear":
        return xr.DataArray(np.arange(365) / 30, {"dayofyear": np.arange(1, 366)})
    if kind == "series":
        instants = pd.date_range("2000-12-20", periods=8, freq="17D")
        return xr.DataArray(days_since_2001(instants) / 30, {"time": instants})
    runs = pd.date_range("2000-12-03", periods=4, freq="34D")
    forecast = xr.Dataset(coords={"run": runs, "step": pd.to_timedelta([17, 34], "D")})
    valid = forecast.run + forecast.step
    return valid.copy(data=days_since_2001(valid) / 30)
