"""Labelled models that are given their data in two deliveries."""

from dataclasses import replace

import pandas as pd
import xarray as xr

from respellings.job import Job, as_rows
from respellings.maps import miss_of_map, reloaded
from respellings.spelling import LEAST_LONGITUDES, Speller


def _changed_network(job, stations):
    """Return the stations of a later delivery: the same, with some added, or with some moved."""
    change = job.choices.pick("network", ["same", "added", "moved"])
    if change == "added":
        return xr.concat([stations, job.listed_cells(5, "station")], "station")
    if change == "moved":
        return xr.concat([job.listed_cells(5, "station"), stations.isel(station=slice(5, None))], "station")
    return stations


def _with_station_names(job, *deliveries):
    """Return the deliveries, perhaps with a name for each station. A station that has moved keeps its name."""
    if "station" not in deliveries[0].dims or not job.choices.maybe("stations named", 0.5):
        return deliveries
    return [cells.assign_coords(station=[f"S{n}" for n in range(cells.sizes["station"])]) for cells in deliveries]


def _new_stations(job):
    """Return two deliveries of a single map, and the rows that count."""
    first = job.observe(job.listed_cells(30, "station"))
    later = job.observe(job.listed_cells(10, "station"))
    return first, later, pd.concat([as_rows(first), as_rows(later)])


def _new_time(job):
    """Return two deliveries, of which the second has a date that the first lacks; and the rows that count."""
    places = job.any_cells("station", 6)
    later_places = _changed_network(job, places) if "station" in places.dims else places
    places, later_places = _with_station_names(job, places, later_places)
    # Two dates must be a month apart to be known as monthly.
    position = job.choices.pick("new date", [2, 2, 0] if job.is_monthly else [2, 2, 1, 0])
    first = job.observe(places.assign_coords(time=job.dates.delete(position)))
    later = job.observe(later_places.assign_coords(time=job.dates[[position]]))
    return first, later, pd.concat([as_rows(first), as_rows(later)])


def _time_again(job):
    """Return two deliveries, of which the second corrects the values of a date; and the rows that count."""
    (places,) = _with_station_names(job, job.any_cells("station", 6))
    corrected = job.observe(job.dated(places))
    position = job.choices.pick("corrected date", [0, 1, 2])
    first = corrected.assign(t=corrected.t.where(corrected.time != job.dates[position], corrected.t + 1))
    return first, corrected.isel(time=[position]), as_rows(corrected)


def _spelled_later(speller, cells):
    """Return the second delivery in any order and units, and perhaps with its date as a scalar."""
    choices = speller.choices
    convention = speller.data_convention
    if speller.job.is_sphere and choices.maybe("later longitudes differ", 0.2):
        convention = replace(convention, least_longitude=choices.pick("later least longitude", LEAST_LONGITUDES))
    later = speller.data(cells, "later", choices.pick("later units", ["m", "m", "cm"]), convention)
    if speller.job.time and choices.maybe("scalar date", 0.5):
        return later.isel({convention.time_dim: 0})
    return later


def update(choices, folder):
    """Return the miss of a map from a model that was updated, and perhaps saved before or after that."""
    job = Job(choices)
    speller = Speller(job)
    deliver = {"new stations": _new_stations, "new time": _new_time, "time again": _time_again}
    delivery = choices.pick("delivery", ["new time", "new time", "time again"] if job.time else ["new stations"])
    first, later, rows = deliver[delivery](job)
    later = _spelled_later(speller, later)

    model = speller.fit(speller.data(first))
    # A loaded model does not hold its data, so it can neither replace a time nor add a slice.
    if delivery != "time again" and job.time != "slices" and choices.maybe("loaded before"):
        model = reloaded(model, f"{folder}/first.zarr")
    model = model.update(later.t, **speller.errors(later))
    if choices.maybe("loaded after", 0.2):
        model = reloaded(model, f"{folder}/updated.zarr")
    return miss_of_map(speller, model.grid, rows)
