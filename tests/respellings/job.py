"""What is true in a random job, before it is spelled.

A place is (u, v) in the unit square. *Cells* are a Dataset with the coordinates u and v, and the dates as "time".
"""

import numpy as np
import pandas as pd
import xarray as xr
from oracle import Spec, SumSpec

import dnsgp

# These have the same intervals in the standard calendar and in one without leap years.
DATES = {
    "weekly": pd.to_datetime(["2001-01-20", "2001-01-27", "2001-02-03"]),
    "month starts": pd.to_datetime(["2001-01-01", "2001-02-01", "2001-03-01"]),
    "month middles": pd.to_datetime(["2001-01-16", "2001-02-15", "2001-03-16"]),
    "month ends": pd.to_datetime(["2001-01-31", "2001-02-28", "2001-03-31"]),
}
# The west, the south and the side of a square.
SQUARES = {
    "plane": (4e5, 5e6, 2e5),
    "across Greenwich": (-1.0, 44.0, 2.0),
    "across the date line": (179.0, -61.0, 2.0),
    "wide across the date line": (150.0, 10.0, 50.0),
}
NOISE_STD = 0.1
GROUP_STD = 0.3
CONSTANT_GUESS = 5.0


class Choices:
    """A source of random choices, which keeps a note of each."""

    def __init__(self, seed):
        self.random = np.random.default_rng([seed, 24])
        self.notes = []

    def pick(self, name, alternatives):
        """Return any of the alternatives."""
        choice = alternatives[self.random.integers(len(alternatives))]
        if choice is not None:
            self.notes.append(f"{name}={choice}")
        return choice

    def maybe(self, name, chance=0.35):
        """Return True with this chance."""
        is_chosen = bool(self.random.random() < chance)
        if is_chosen:
            self.notes.append(name)
        return is_chosen

    def shuffled(self, name, items):
        """Return the items in any order."""
        order = [items[index] for index in self.random.permutation(len(items))]
        self.notes.append(f"{name}={order}")
        return order

    def __str__(self):
        return ", ".join(self.notes)


def height(u, v):
    """Return a covariate. Every layer is bilinear in the unit square, so interpolating its grid is exact."""
    return 500 + 900 * u * v - 200 * u


def wetness(u, v):
    """Return a second covariate."""
    return 2 + v - 0.5 * u * v


def guess(u, v, season):
    """Return the background. It is linear in the season, which is a month or a count of days."""
    return 5 + u - 2 * u * v + 0.5 * season


def days_since_2001(dates):
    """Return dates as days."""
    return (np.asarray(dates) - np.datetime64("2001-01-01")) / np.timedelta64(1, "D")


def grid_cells(u, v):
    """Return the cells of a grid with these axes."""
    return xr.Dataset(coords={"v": v, "u": u})


def dims_of(cells):
    """Return the dimensions of some cells, in the order in which their rows are numbered."""
    return sorted(cells.dims, key=lambda dim: (dim != "time", dim))


def as_rows(cells):
    """Return a table with a row for each cell."""
    sizes = {dim: cells.sizes[dim] for dim in dims_of(cells)}
    columns = {name: variable.set_dims(sizes).values.ravel() for name, variable in cells.variables.items()}
    return pd.DataFrame(columns)


def numbered(cells):
    """Return the cells with the variable "row", which follows them through any spelling."""
    dims = dims_of(cells)
    shape = [cells.sizes[dim] for dim in dims]
    return cells.assign(row=(dims, np.arange(np.prod(shape)).reshape(shape)))


class Job:
    """A model, its layers and its region. The features named in ``without`` are never drawn."""

    def __init__(self, choices, without=()):
        self.choices = choices
        self.random = choices.random
        self.without = without
        self.is_sphere = choices.maybe("sphere", 0.5)
        square = choices.pick("square", list(SQUARES)[1:]) if self.is_sphere else "plane"
        self.west, self.south, self.side = SQUARES[square]
        self.geometry = "sphere" if self.is_sphere else "euclidean"
        self.time = self._pick("time", [None, "slices", "cube", "cube"])
        self.cadence = choices.pick("dates", ["weekly", "weekly", *DATES]) if self.time else "weekly"
        self.dates = DATES[self.cadence]
        self.is_monthly = self.cadence != "weekly"
        self.background = self._pick("background", self._backgrounds())
        self.covariates = [height, wetness][: choices.pick("covariates", [0, 0, 0, 1, 2])]
        self.has_regions = self._maybe("regions", 0.25)
        self.has_groups = self._maybe("groups", 0.2)
        self.has_errors = self._maybe("errors", 0.3)
        self.is_log = self._maybe("log", 0.25)
        self.has_static_term = self.time == "cube" and choices.maybe("static term")
        self.lengths = self._lengths()

    def _pick(self, name, alternatives):
        if name in self.without:
            return None
        return self.choices.pick(name, [choice for choice in alternatives if choice not in self.without])

    def _maybe(self, name, chance):
        return name not in self.without and self.choices.maybe(name, chance)

    def _backgrounds(self):
        """Return the kinds of background whose value the manual fixes exactly at this job's dates."""
        if not self.time:
            return [None, None, "number", "map"]
        climatology = "month" if self.is_monthly else "dayofyear"
        return [None, None, "number", "map", "series", "forecast", climatology, climatology]

    def _lengths(self):
        """Return the kernel's length along each axis. On the sphere, east and north are alike and in kilometres."""
        if self.is_sphere:
            lengths = {"east": 35 * self.side, "north": 35 * self.side}
        else:
            lengths = {"east": 9e4, "north": 5e4}
        if self.time == "cube":
            lengths["time"] = 40.0 if self.is_monthly else 10.0
        return lengths

    @property
    def axes(self):
        """The model's axes, in the usual order."""
        return list(self.lengths)

    def _term(self, shape, amplitude, axes):
        if self.is_sphere and len(axes) == 2:
            return Spec(shape, self.lengths["east"], amplitude, geometry="sphere")
        anisotropy = np.diag([self.lengths[axis] ** 2 for axis in axes])
        return Spec(shape, amplitude=amplitude, anisotropy=anisotropy, geometry=self.geometry)

    def spec(self, axes):
        """Return the kernel, with its lengths in the order of these axes."""
        passing = self._term(1.5, 1.0, axes)
        if not self.has_static_term:
            return passing
        lasting = self._term(0.5, 0.5, [axis for axis in axes if axis != "time"])
        return SumSpec([(passing, False, None), (lasting, True, None)], self.geometry)

    def gp(self, axes):
        """Return the model, as a user states it whose coordinates are in the order of these axes."""
        if self.is_sphere and self.choices.maybe("lengths in the usual order", 0.5):
            axes = self.axes
        return dnsgp.GaussianProcess(
            self.spec(axes).kernel(),
            NOISE_STD,
            geometry=self.geometry,
            transform="log" if self.is_log else None,
            group_std=GROUP_STD if self.has_groups else 0.0,
        )

    def east(self, u):
        """Return longitudes or metres. Longitudes run on past 180."""
        return self.west + self.side * u

    def north(self, v):
        """Return latitudes or metres."""
        return self.south + self.side * v

    def listed_cells(self, count, dim):
        """Return random places along a dimension."""
        u, v = self.random.uniform(0.02, 0.98, (2, count))
        return xr.Dataset(coords={"u": (dim, u), "v": (dim, v)})

    def any_cells(self, name, count):
        """Return a list of count² places, or a grid of a few more. An even count keeps off the regions' border."""
        if self.choices.maybe(f"{name}s listed", 0.5):
            return self.listed_cells(count**2, name)
        return grid_cells(np.linspace(0.02, 0.98, count), np.linspace(0.02, 0.98, count + 2))

    def dated(self, cells):
        """Return the cells at all the job's dates, if it has any."""
        return cells.assign_coords(time=self.dates) if self.time else cells

    def observe(self, cells):
        """Return the cells with values "t" that have gaps, their noise after any transform, and a label "orbit"."""
        dims = dims_of(cells)
        shape = [cells.sizes[dim] for dim in dims]
        values = 5 * np.exp(0.2 * self.random.normal(size=shape))
        values[self.random.random(shape) < 0.15] = np.nan
        noise = self.random.uniform(0.05, 0.3, shape) if self.has_errors else np.full(shape, NOISE_STD)
        orbits = self.random.integers(4, size=shape)
        return numbered(cells).assign(t=(dims, values), noise=(dims, noise), orbit=(dims, orbits))

    def any_data(self):
        """Return observations at stations or on a grid."""
        return self.observe(self.dated(self.any_cells("station", 6)))

    def any_targets(self):
        """Return numbered targets at sites or on a grid."""
        return numbered(self.dated(self.any_cells("site", 4)))

    def background_at(self, rows):
        """Return the background in the data's units. A monthly value has the background's mean over its month."""
        if self.background == "number":
            return np.full(len(rows), CONSTANT_GUESS)
        return guess(rows.u, rows.v, self._season(rows)).to_numpy()

    def _season(self, rows):
        if self.background == "map":
            return 0
        if self.background == "month":
            return rows.time.dt.month
        days = days_since_2001(rows.time)
        if self.is_monthly:
            days = days - (rows.time.dt.day - 1) + rows.time.dt.days_in_month / 2
        return days / 30
