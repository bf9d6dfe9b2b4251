"""The exact answer to a job, from the dense oracle. Observations and targets are tables from `as_rows`."""

from dataclasses import dataclass

import numpy as np
from oracle import DenseGP

from respellings.job import GROUP_STD, days_since_2001

ALLOWED = 1e-4


@dataclass
class WithOffsets:
    """A kernel plus an offset for each group. The last column holds the group, and NaN is none."""

    spec: object

    def matrix(self, x, y=None):
        """Return the covariances of two sets of points."""
        y = x if y is None else y
        is_same_group = np.equal.outer(x[:, -1], y[:, -1])
        return self.spec.matrix(x[:, :-1], y[:, :-1]) + GROUP_STD**2 * is_same_group


def _points(job, rows, with_offsets):
    columns = [job.east(rows.u), job.north(rows.v)]
    if job.time == "cube":
        columns.append(days_since_2001(rows.time))
    groups = rows.orbit if job.has_groups and with_offsets else np.full(len(rows), np.nan)
    return np.column_stack([*columns, groups])


def _covariates(job, rows):
    columns = [covariate(rows.u, rows.v) for covariate in job.covariates]
    return np.column_stack([np.zeros((len(rows), 0)), *columns])


def _transformed(job, values):
    return np.log(values) if job.is_log else values


def _first_guess(job, rows):
    if job.background is None:
        return np.zeros(len(rows))
    return _transformed(job, job.background_at(rows))


def _departures(job, rows):
    return _transformed(job, rows.t.to_numpy()) - _first_guess(job, rows)


def _fit_numbers(job, rows):
    """Return a number for each row, which is the same for the rows of the same slice and region."""
    numbers = np.zeros(len(rows))
    if job.time == "slices":
        numbers += 2 * days_since_2001(rows.time)
    if job.has_regions:
        numbers += rows.u.to_numpy() < 0.5
    return numbers


def posterior(job, data, targets, with_offsets=False):
    """Return the mean and the covariance at the targets, before any transform is undone."""
    data = data.dropna(subset="t")
    kernel = WithOffsets(job.spec(job.axes))
    mean = _first_guess(job, targets).copy()
    covariance = np.zeros((len(targets), len(targets)))
    for number in np.unique(_fit_numbers(job, targets)):
        rows = data[_fit_numbers(job, data) == number]
        points = _points(job, rows, with_offsets=True)
        oracle = DenseGP(kernel, points, _departures(job, rows), rows.noise, covariates=_covariates(job, rows))
        is_wanted = _fit_numbers(job, targets) == number
        wanted_points = _points(job, targets[is_wanted], with_offsets)
        wanted_covariates = _covariates(job, targets[is_wanted])
        mean[is_wanted] += oracle.mean(wanted_points, wanted_covariates)
        covariance[np.ix_(is_wanted, is_wanted)] = oracle.covariance(wanted_points, wanted_covariates)
    return mean, covariance


def _in_data_units(job, mean, variance, nugget=0.0):
    """Return the mean and the standard deviation. Under a transform, the nugget adds to the mean."""
    if not job.is_log:
        return np.array([mean, np.sqrt(variance)])
    mean = np.exp(mean + (variance + nugget) / 2)
    return np.array([mean, mean * np.sqrt(np.expm1(variance))])


def field(job, data, targets):
    """Return the mean and the standard deviation of the noise-free field at the targets."""
    mean, covariance = posterior(job, data, targets)
    return _in_data_units(job, mean, covariance.diagonal())


def filled(job, data):
    """Return the mean and the standard deviation that `fill` would give to each of the data's cells."""
    mean, covariance = posterior(job, data, data, with_offsets=True)
    nugget = 0.0 if job.has_errors else data.noise.to_numpy() ** 2
    return _in_data_units(job, mean, covariance.diagonal(), nugget)


def held_out(job, data, orbit):
    """Return the mean and the standard deviation of an observation in each cell, given all but this orbit."""
    mean, covariance = posterior(job, data[data.orbit != orbit], data)
    return _in_data_units(job, mean, covariance.diagonal() + data.noise.to_numpy() ** 2)


def semivariance(job, data):
    """Return the semivariance of what the trend leaves, over all the pairs that share a fit and a time."""
    data = data.dropna(subset="t")
    halves = []
    for _, rows in data.groupby(_fit_numbers(job, data)):
        basis = np.column_stack([np.ones(len(rows)), _covariates(job, rows)])
        departures = _departures(job, rows)
        residuals = departures - basis @ np.linalg.lstsq(basis, departures)[0]
        days = days_since_2001(rows.time) if job.time else np.zeros(len(rows))
        is_pair = np.triu(np.equal.outer(days, days), 1)
        halves.extend(np.subtract.outer(residuals, residuals)[is_pair] ** 2 / 2)
    return np.mean(halves)


def miss(found, exact):
    """Return the largest relative error, as a share of what is allowed. A missing value is infinitely wrong."""
    found = np.asarray(found)
    if found.shape != np.shape(exact) or np.isnan(found).any():
        return np.inf
    return np.max(np.abs(found / exact - 1), initial=0) / ALLOWED
