"""Jobs as pandas and Dask tables and as plain arrays, through GaussianProcess and KrigingRegressor."""

import dask.array
import dask.dataframe
import numpy as np
import pandas as pd

import dnsgp
from dnsgp.sklearn import KrigingRegressor
from respellings import dates, reference
from respellings.job import Job, as_rows, days_since_2001
from respellings.maps import reloaded
from respellings.spelling import LEAST_LONGITUDES, wrapped

PLANE_NAMES = [("x", "y"), ("easting", "northing"), ("X", "Y"), ("utm_x", "utm_y")]
SPHERE_NAMES = [("lon", "lat"), ("longitude", "latitude"), ("LON", "LAT"), ("station_lng", "station_lat")]
TIME_NAMES = ["time", "date", "valid_time", "Timestamp"]
LABELLED_ONLY = ["slices", "regions"]


def _points_table(job, rows, what, axes, date_containers):
    """Return the points as a table with these axes, under any names. Without containers, dates are days."""
    pick = job.choices.pick
    east_name, north_name = pick(f"{what} names", SPHERE_NAMES if job.is_sphere else PLANE_NAMES)
    least_longitude = pick(f"{what} least longitude", LEAST_LONGITUDES) if job.is_sphere else None
    columns = {
        "east": pd.Series(wrapped(job.east(rows.u), least_longitude), name=east_name),
        "north": pd.Series(job.north(rows.v), name=north_name),
    }
    if job.time:
        times = days_since_2001(rows.time)
        if date_containers:
            times = dates.in_container(rows.time, pick(f"{what} dates", date_containers))
        columns["time"] = pd.Series(times, rows.index, name=pick(f"{what} time name", TIME_NAMES))
    return pd.concat([columns[axis] for axis in axes], axis=1)


def _covariates_table(job, rows):
    return pd.DataFrame({covariate.__name__: covariate(rows.u, rows.v) for covariate in job.covariates}, rows.index)


def _held_as(table, holder):
    """Return a pandas table or column in another kind of holder."""
    if holder == "numpy":
        return table.to_numpy()
    if holder == "dask array":
        return dask.array.from_array(table.to_numpy(), chunks=50)
    if holder == "dask frame":
        return dask.dataframe.from_pandas(table, npartitions=2, sort=False)
    return table


class Tabulator:
    """Writes the rows of a job as the arguments of `GaussianProcess.fit` and of a posterior's methods."""

    def __init__(self, job):
        self.job = job
        self.choices = job.choices
        self.is_named = self.choices.maybe("named columns", 0.75)
        self.axes = job.axes
        # On the sphere, an array has no way to say that it does not start with longitude and latitude.
        if self.is_named or not (job.is_sphere or job.has_static_term):
            self.axes = self.choices.shuffled("axes", job.axes)
        self.gp = job.gp(self.axes)

    def _holder(self, what):
        holders = ["pandas", "pandas", "dask frame"] if self.is_named else ["numpy", "numpy", "dask array"]
        # A later array takes the order of the first table. One of numbers cannot hold dates.
        if self.is_named and what != "data" and not self.job.time:
            holders.append("numpy")
        return self.choices.pick(f"{what} holder", holders)

    def _date_containers(self, holder):
        if not self.is_named:
            return []
        containers = dates.containers(self.job) + dates.monthly_containers(self.job)
        # Dask turns a column of objects into strings.
        return [name for name in containers if holder == "pandas" or not name.startswith("cftime")]

    def _columns(self, rows, what, holder):
        """Return the points and the options that observations and targets both have, as pandas objects."""
        may_reorder = what != "data" and holder in ("pandas", "dask frame")
        axes = self.choices.shuffled(f"{what} axes", self.axes) if may_reorder else self.axes
        columns = {"x": _points_table(self.job, rows, what, axes, self._date_containers(holder))}
        if self.job.covariates:
            table = _covariates_table(self.job, rows)
            names = self.choices.shuffled(f"{what} covariates", list(table)) if may_reorder else list(table)
            columns["covariates"] = table[names]
        if self.job.background:
            columns["background"] = pd.Series(self.job.background_at(rows), rows.index)
        return columns

    def observations(self, rows, what):
        """Return the points, the values and the options of some observations."""
        holder = self._holder(what)
        columns = self._columns(rows, what, holder) | {"y": rows.t}
        if self.job.has_errors:
            columns["noise_std"] = rows.noise
        if self.job.has_groups:
            columns["groups"] = rows.orbit
        options = {name: _held_as(column, holder) for name, column in columns.items()}
        return options.pop("x"), options.pop("y"), options

    def miss(self, posterior, data):
        """Return the miss of a posterior at random targets."""
        targets = as_rows(self.job.any_targets())
        holder = self._holder("targets")
        columns = self._columns(targets, "targets", holder)
        options = {name: _held_as(column, holder) for name, column in columns.items()}
        found = dask.compute(*posterior.predict(options.pop("x"), return_std=True, **options))
        return reference.miss(found, reference.field(self.job, data, targets))


def _shuffled_data(job):
    return as_rows(job.any_data()).sample(frac=1, random_state=job.random)


def predict(choices, folder):
    """Return the miss of a posterior, which may have been saved and loaded."""
    tabulator = Tabulator(Job(choices, without=LABELLED_ONLY))
    data = _shuffled_data(tabulator.job)
    x, y, options = tabulator.observations(data, "data")
    posterior = tabulator.gp.fit(x, y, **options)
    if choices.maybe("loaded"):
        posterior = reloaded(posterior, f"{folder}/posterior.zarr")
    return tabulator.miss(posterior, data)


def update(choices, folder):
    """Return the miss of a posterior that was given a third of its rows later, perhaps after loading."""
    tabulator = Tabulator(Job(choices, without=LABELLED_ONLY))
    data = _shuffled_data(tabulator.job)
    count = len(data) // 3
    x, y, options = tabulator.observations(data.iloc[count:], "data")
    posterior = tabulator.gp.fit(x, y, **options)
    if choices.maybe("loaded"):
        posterior = reloaded(posterior, f"{folder}/posterior.zarr")
    x, y, options = tabulator.observations(data.iloc[:count], "later")
    return tabulator.miss(posterior.update(x, y, **options), data)


def cross_validate(choices, folder):
    """Return the miss of the predictions for an orbit that is left out."""
    tabulator = Tabulator(Job(choices, without=[*LABELLED_ONLY, "groups"]))
    data = _shuffled_data(tabulator.job)
    x, y, options = tabulator.observations(data, "data")
    result = dnsgp.cross_validate(tabulator.gp, x, y, by=data.orbit.to_numpy(), **options)
    if len(result.residuals) != len(data):
        return np.inf
    is_held = ((data.orbit == 0) & data.t.notna()).to_numpy()
    found = np.array([data.t.to_numpy() - result.residuals, result.std])
    return reference.miss(found[:, is_held], reference.held_out(tabulator.job, data, orbit=0)[:, is_held])


def _features(job, rows, axes):
    """Return a table for scikit-learn, with the coordinates first."""
    points = _points_table(job, rows, "features", axes, dates.containers(job))
    features = pd.concat([points, _covariates_table(job, rows)], axis=1)
    return features.assign(orbit=rows.orbit.map("orbit {}".format)) if job.has_groups else features


def _interleaved(job, features):
    """Return the table with its coordinates among its other columns, but still in their order."""
    coordinates = iter(features.columns[: len(job.axes)])
    others = list(features.columns[len(job.axes) :])
    places = job.choices.shuffled("features", [*others, *(None for _ in job.axes)])
    return features[[name or next(coordinates) for name in places]]


def regressor(choices, folder):
    """Return the miss of scikit-learn's estimator. Its coordinates are counted, or found by their names."""
    job = Job(choices, without=[*LABELLED_ONLY, "background", "errors"])
    data = _shuffled_data(job).dropna(subset="t")
    targets = as_rows(job.any_targets()).assign(orbit=0)
    axes = choices.shuffled("axes", job.axes)
    features = _features(job, pd.concat([data, targets], ignore_index=True), axes)
    estimator = KrigingRegressor(job.gp(axes), groups="orbit" if job.has_groups else None)
    # Up to three columns are all coordinates, unless they are counted.
    is_ambiguous = bool(job.covariates) and len(axes) + len(job.covariates) <= 3
    if is_ambiguous or choices.maybe("coordinates counted"):
        estimator.set_params(n_coordinates=len(axes))
    else:
        features = _interleaved(job, features)
    estimator.fit(features.iloc[: len(data)], data.t.to_numpy())
    found = estimator.predict(features.iloc[len(data) :], return_std=True)
    return reference.miss(found, reference.field(job, data, targets))
