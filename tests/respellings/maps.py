"""The entry points that make maps and diagnostics of labelled data."""

import numpy as np
import pandas as pd

import dnsgp
from respellings import dates, reference
from respellings.job import Job, as_rows
from respellings.spelling import Speller

MEMBERS = 200


def reloaded(model, path):
    """Return the model after saving and loading it."""
    model.save(path, overwrite=True)
    return dnsgp.load(path)


def miss_of_map(speller, make_map, data_rows):
    """Return the miss of the map that ``make_map(like=...)`` gives on random targets."""
    targets = speller.job.any_targets()
    like, _ = speller.targets(targets)
    result = make_map(like=like.row).compute()
    found = [speller.by_row(result[name], like) for name in ("t", "t_std")]
    return reference.miss(found, reference.field(speller.job, data_rows, as_rows(targets)))


def grid(choices, folder):
    """Return the miss of the accessor's `grid`."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    data = speller.data(cells)
    arguments = speller.arguments(data)
    return miss_of_map(speller, lambda like: data.t.dnsgp.grid(like=like, **arguments), as_rows(cells))


def saved(choices, folder):
    """Return the miss of a map from a model that was saved and loaded."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    model = reloaded(speller.fit(speller.data(cells)), f"{folder}/model.zarr")
    return miss_of_map(speller, model.grid, as_rows(cells))


def fill(choices, folder):
    """Return the miss of `fill` in the gaps, or in the observed cells, which must not change."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    data = speller.data(cells)
    holder = data[["t"]].assign(other=1.0) if choices.maybe("dataset") else data.t
    result = holder.dnsgp.fill(**speller.arguments(data)).compute()
    is_gap = data.t.isnull().values
    found = [result.t.values[is_gap], result.t_std.values[is_gap]]
    exact = reference.filled(job, as_rows(cells))[:, data.row.values[is_gap]]
    return max(reference.miss(found, exact), reference.miss(result.t.values[~is_gap], data.t.values[~is_gap]))


def predict(choices, folder):
    """Return the miss of a labelled model at the points of a table."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    model = speller.fit(speller.data(cells))
    targets = as_rows(job.any_targets())
    convention = speller.data_convention
    east, north = speller.numbers(targets.u, targets.v, convention)
    table = pd.DataFrame({convention.east: east, convention.north: north})
    if job.time == "cube":
        table[convention.time] = dates.in_container(targets.time, convention.date_container)
    found = np.asarray(model.predict(table[choices.shuffled("columns", list(table))], return_std=True))
    if job.time == "slices":
        slice_dates = model.scales[convention.time].values
        found = found[:, targets.row, np.argsort(slice_dates)[job.dates.get_indexer(targets.time)]]
    return reference.miss(found, reference.field(job, as_rows(cells), targets))


def sample(choices, folder):
    """Return the miss of an ensemble's mean and spread. Each is allowed about six standard errors."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    targets = job.any_targets()
    like, _ = speller.targets(targets)
    ensemble = speller.fit(speller.data(cells)).sample(MEMBERS, like=like.row, seed=0)
    members = speller.by_row(ensemble, like).reshape(MEMBERS, -1)
    if job.is_log:
        members = np.log(members)
    mean, covariance = reference.posterior(job, as_rows(cells), as_rows(targets))
    scores = (members - mean) / np.sqrt(covariance.diagonal())
    return max(np.abs(scores.mean(axis=0)).max() / 0.4, np.abs(scores.std(axis=0) - 1).max() / 0.3)


def cross_validate(choices, folder):
    """Return the miss of the predictions for an orbit that is left out."""
    job = Job(choices, without=["groups"])
    speller = Speller(job)
    cells = job.any_data()
    data = speller.data(cells)
    result = speller.fit(data).cross_validate(by="orbit")
    is_held = (data.orbit.values == 0) & data.t.notnull().values
    found = [(data.t.values - result.residuals.values)[is_held], result.std.values[is_held]]
    return reference.miss(found, reference.held_out(job, as_rows(cells), orbit=0)[:, data.row.values[is_held]])


def variogram(choices, folder):
    """Return the miss of a variogram whose only bin holds every pair."""
    job = Job(choices)
    speller = Speller(job)
    cells = job.any_data()
    result = speller.fit(speller.data(cells)).variogram(bins=[0, 1e12])
    return reference.miss(result.semivariance.item(), reference.semivariance(job, as_rows(cells)))
