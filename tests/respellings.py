"""Random labelled jobs, spelled in random ways, beside the dense oracle's map. `check` runs one seed."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from oracle import DenseGP, Spec, SumSpec

import dnsgp
from dnsgp.errors import Error

UTM = pyproj.CRS(32632)
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform
DATES = pd.to_datetime(["2001-01-20", "2001-01-27", "2001-02-03"])
DAYS = ((DATES - pd.Timestamp("1970")) / pd.Timedelta("1D")).to_numpy()
ENTRIES = ["grid", "fit", "saved", "fill", "predict", "average", "update", "sample", "cross_validate", "variogram"]
PLANE_NAMES = [("x", "y"), ("easting", "northing"), ("X", "Y"), ("a", "b")]
SPHERE_NAMES = [("lon", "lat"), ("longitude", "latitude"), ("LON", "LAT"), ("a", "b")]


def height(u, v):
    """The layers are bilinear in the unit square, so interpolating their grids is exact."""
    return 500 + 900 * u * v - 200 * u


def guess(u, v, month):
    return 5 + u - 2 * u * v + 0.5 * month


@dataclass
class Draw:
    """One job. Places are (u, v) in the unit square until they are spelled."""

    random: np.random.Generator

    def __post_init__(self):
        self.notes = []
        self.sphere, self.stations = self.maybe("sphere", 0.5), self.maybe("stations", 0.5)
        self.time = self.pick("time", [None, "slices", "cube"])
        self.entry = self.pick("entry", ENTRIES)
        self.covariate, self.regions = self.maybe("covariate"), self.maybe("regions")
        self.background = self.pick("background", [None, None, "number", "map", *["months"] * bool(self.time)])
        self.log, self.groups, self.noises = self.maybe("log", 0.2), self.maybe("groups", 0.2), self.maybe("noises")
        self.summed = self.time == "cube" and self.maybe("sum")
        self.origin, self.side = ((-1.0, 44.0), 2.0) if self.sphere else ((4e5, 5e6), 2e5)
        self.geometry, length = ("sphere", 70.0) if self.sphere else ("euclidean", 7e4)
        self.spec = Spec(1.5, length, geometry=self.geometry)
        if self.time == "cube":
            self.spec = Spec(1.5, anisotropy=np.diag([length**2, length**2, 100.0]), geometry=self.geometry)
        if self.summed:
            lasting = Spec(0.5, length, 0.5, geometry=self.geometry)
            self.spec = SumSpec([(self.spec, False, None), (lasting, True, None)], self.geometry)

    def pick(self, name, choices):
        self.notes.append(f"{name}={(choice := choices[self.random.integers(len(choices))])}")
        return choice

    def maybe(self, name, chance=0.35):
        return self.pick(name, [self.random.random() < chance])

    def cells(self, listed, count, dim, margin=0.0):
        """An array of zeros with the coordinates u and v."""
        if listed:
            u, v = self.random.uniform(0.02, 0.98, (2, count**2))
            return xr.DataArray(np.zeros(len(u)), {"u": (dim, u), "v": (dim, v)}, dim)
        u, v = (np.linspace(0.02 - margin, 0.98 + margin, n) for n in (count, count + 2 * (count % 2 == 0)))
        return xr.DataArray(np.zeros((len(v), len(u))), {"v": v, "u": u}, ("v", "u"))

    def placed(self, u, v):
        return self.origin[0] + self.side * u, self.origin[1] + self.side * v

    def spell(self, array, what, like=None):
        """The same array in the user's coordinates. The data's spelling is ``like`` that of its companions."""
        names = like or self.pick(f"{what} names", SPHERE_NAMES if self.sphere else PLANE_NAMES)
        (x, y), is_listed = self.placed(array.u.values, array.v.values), array.u.dims == array.v.dims
        degrees = [{"units": "degrees_east"}, {"units": "degrees_north"}]
        attrs = [{"standard_name": f"projection_{axis}_coordinate", "units": "m"} for axis in "xy"]
        if self.sphere:
            attrs, x = degrees, x + self.pick(f"{what} turn", [0, 0, 360])
        elif what == "targets" and is_listed and self.has_crs and self.maybe("targets in degrees"):
            (x, y), attrs, names = TO_DEGREES(x, y), degrees, ("lon", "lat")
        elif what not in ("data", "noise") and self.maybe(f"{what} in km"):
            x, y, attrs = x / 1e3, y / 1e3, [own | {"units": "km"} for own in attrs]
        array = array.assign_coords(u=(array.u.dims, x, attrs[0]), v=(array.v.dims, y, attrs[1]))
        array = array.rename(u=names[0], v=names[1])
        if not self.sphere and self.has_crs and attrs is not degrees:
            array = array.assign_coords(crs=xr.Variable((), 0, UTM.to_cf()))
        for dim in array.dims:
            if dim in array.coords and dim != "time" and self.maybe(f"{what} {dim} reversed"):
                array = array.isel({dim: slice(None, None, -1)})
        array = array.transpose(*self.random.permutation(array.dims))
        return (
            array.chunk(dict.fromkeys(array.dims, int(self.random.integers(3, 9))))
            if self.maybe(f"{what} chunked", 0.15)
            else array
        ), names

    def options(self):
        """The layers, each on a grid of its own and in its own spelling."""
        raster, options = self.cells(False, 6, None, margin=0.1), {}
        u, v = raster.u, raster.v
        if self.covariate:
            options["covariates"] = self.spell(height(u, v).rename(self.pick("name", ["t", "h", None])), "height")[0]
        if self.background == "number":
            options["background"] = 5.0
        elif self.background:
            month = xr.DataArray([1, 2, 3], {"month": [1, 2, 3]}) if self.background == "months" else 0
            factor, units = self.pick("background units", [(1, "m"), (100, "cm")])
            options["background"] = self.spell((factor * guess(u, v, month)).assign_attrs(units=units), "guess")[0]
        if self.regions:
            west, east = self.pick("labels", [(0, 1), (7, -3), ("west", "east")])
            options["regions"] = self.spell(xr.where(raster + u < 0.5, west, east), "regions")[0]
        return options

    def table(self, array):
        """Each cell's u, v and step in time."""
        steps = xr.DataArray(np.arange(len(DATES)), {"time": DATES}) if self.time else xr.DataArray(0)
        return [own.broadcast_like(array).transpose(*array.dims).values.ravel() for own in (array.u, array.v, steps)]

    def forward(self, values):
        return np.log(values) if self.log else values

    def columns(self, array):
        """Each cell's coordinates, covariate and transformed background, and the number of its fit."""
        u, v, step = self.table(array)
        x = np.column_stack([*self.placed(u, v), *[DAYS[step]] * (self.time == "cube")])
        month = DATES.month.values[step] * (self.background == "months")
        first = guess(u, v, month) if self.background in ("map", "months") else np.full(len(u), 5.0)
        part = 2 * step * (self.time == "slices") + (u < 0.5) * self.regions
        return x, height(u, v)[:, None], self.forward(first) * bool(self.background), part

    def semivariance(self, data):
        """Over all the pairs that share a fit and a time."""
        (_, h, first, part), step, halves = self.columns(data), self.table(data)[2], []
        y = self.forward(data.values.ravel()) - first
        for rows in (np.flatnonzero((part == own) & np.isfinite(y)) for own in np.unique(part)):
            basis = np.column_stack([np.ones(len(rows)), *[h[rows]] * self.covariate])
            left = y[rows] - basis @ np.linalg.lstsq(basis, y[rows])[0]
            halves += list((left[:, None] - left)[np.triu(step[rows, None] == step[rows], 1)] ** 2 / 2)
        return np.mean(halves)

    def exact(self, data, noise, labels, targets):
        """The mean and the covariance at the targets, before any transform is undone."""
        (x, h, first, part), (z, hz, last, wanted) = self.columns(data), self.columns(targets)
        y, mean, covariance = self.forward(data.values.ravel()) - first, last.copy(), np.zeros((len(z), len(z)))
        for own in np.unique(wanted):
            rows, at = (part == own) & np.isfinite(y), wanted == own
            both = (h[rows], hz[at]) if self.covariate else (None, None)
            offsets = (labels.ravel()[rows], 0.3) if self.groups else ()
            oracle = DenseGP(self.spec, x[rows], y[rows], noise.ravel()[rows], "constant", both[0], *offsets)
            mean[at] += oracle.mean(z[at], both[1])
            covariance[np.ix_(at, at)] = oracle.covariance(z[at], both[1])
        return mean, covariance

    def run(self, folder):
        """What dnsgp gives, and what it should give."""
        random, self.has_crs = self.random, self.maybe("crs", 0.6)
        data, targets = self.cells(self.stations, 6, "station"), self.cells(self.maybe("listed", 0.5), 4, "site")
        if self.time:
            data, targets = (own.expand_dims(time=DATES) for own in (data, targets))
        values = np.where(random.random(data.shape) < 0.15, np.nan, 5 * np.exp(0.2 * random.normal(size=data.shape)))
        data, labels = data.copy(data=values).rename("t").assign_attrs(units="m"), random.integers(4, size=data.shape)
        noise = random.uniform(0.05, 0.3, data.shape) if self.noises else np.full(data.shape, 0.1)
        validates = self.entry == "cross_validate" and not (self.log or self.groups)
        on_data = self.entry == "fill" or validates
        targets = data if on_data else targets
        mean, covariance = self.exact(data.where(labels != 0) if validates else data, noise, labels, targets)
        options, order = self.options(), xr.DataArray(np.arange(targets.size).reshape(targets.shape), targets.coords)

        riders = {"error": noise, "orbit": labels} | ({"order": order.values} if on_data else {})
        given, names = self.spell(data.assign_coords({k: (data.dims, v) for k, v in riders.items()}), "data")
        options |= {"noise_std": given.error.reset_coords(["error", "orbit"], drop=True)} if self.noises else {}
        options |= {"groups": "orbit"} if self.groups else {}
        if self.time == "cube" or self.maybe("coords named"):
            horizontal = list(names)[:: -1 if self.maybe("coords reversed") else 1]
            options["coords"] = [*horizontal, *["time"] * (self.time == "cube")]
        transform = "log" if self.log else None
        gp = dnsgp.GaussianProcess(
            self.spec.kernel(), 0.1, geometry=self.geometry, transform=transform, group_std=0.3 * self.groups
        )
        if validates:
            result, held = (
                given.dnsgp.fit(gp, **options).cross_validate(by="orbit"),
                ((given.orbit == 0) & given.notnull()).values,
            )
            index, found = given.order.values[held], ((given - result.residuals).values[held], result.std.values[held])
            return self.compared(found, mean[index], covariance.diagonal()[index] + noise.ravel()[index] ** 2)
        if self.entry == "variogram":
            found = given.dnsgp.fit(gp, **options).variogram(bins=[0, 1e12]).semivariance.item()
            return abs(found / self.semivariance(data) - 1) / 1e-4
        if self.entry == "fill":
            holder = given.to_dataset().assign(other=1.0) if self.maybe("dataset") else given
            result, gaps = holder.dnsgp.fill(gp, **options), given.isnull().values
            index, found = given.order.values[gaps], (result.t.values[gaps], result.t_std.values[gaps])
            return self.compared(found, mean[index], covariance.diagonal()[index])
        if self.entry == "predict":
            step = self.table(targets)[2]
            table = dict(zip(names, self.placed(*self.table(targets)[:2]), strict=True))
            table |= {"time": DATES[step]} if self.time == "cube" else {}
            table = pd.DataFrame(table)[list(random.permutation(list(table)))]
            found = given.dnsgp.fit(gp, **options).predict(table, return_std=True)
            found = [np.asarray(own)[np.arange(len(step)), step] if self.time == "slices" else own for own in found]
            return self.compared(found, mean, covariance.diagonal())

        order = self.spell(order, "targets")[0]
        like = order.isel(time=0, drop=True) if self.time == "slices" else order
        if self.entry == "grid":
            result = given.dnsgp.grid(gp, like=like, **options)
        elif self.entry == "update" and self.time and not self.noises:
            model = given.isel(time=[0, 1]).dnsgp.fit(gp, **options)
            result = model.update(given.isel(time=self.pick("later", [2, [2]]))).grid(like=like)
        else:
            model = given.dnsgp.fit(gp, **options)
            if self.entry == "saved":
                model.save(f"{folder}/model.zarr", overwrite=True)
                model = dnsgp.load(f"{folder}/model.zarr")
            if self.entry == "average" and "site" in like.dims and not self.log:
                result = model.average(like, keep="time" if self.time else None)
                weights = np.kron(np.eye(len(DATES) if self.time else 1), np.full(like.site.size, 1 / like.site.size))
                found = result.t.values.ravel(), result.t_std.values.ravel()
                return self.compared(found, weights @ mean, np.diag(weights @ covariance @ weights.T))
            if self.entry == "sample":
                members = model.sample(200, like=like, seed=0).transpose("sample", *order.dims).values
                members, index = (np.log(members) if self.log else members).reshape(200, -1), order.values.ravel()
                scores = (members - mean[index]) / np.sqrt(covariance.diagonal()[index])
                return max(np.abs(scores.mean(axis=0)).max() / 0.4, np.abs(scores.std(axis=0) - 1).max() / 0.3)
            result = model.grid(like=like)
        found = (result[name].transpose(*order.dims).values.ravel() for name in ("t", "t_std"))
        return self.compared(found, mean[order.values.ravel()], covariance.diagonal()[order.values.ravel()])

    def compared(self, found, mean, variance):
        """The largest miss, as a share of what is allowed."""
        if self.log:
            mean = np.exp(mean + variance / 2)
            variance = mean**2 * np.expm1(variance)
        misses = [np.abs(np.asarray(own) / exact - 1) for own, exact in zip(found, (mean, variance**0.5), strict=True)]
        # A region of the sphere with time is projected onto a plane, and the oracle takes chords.
        return np.max(misses, initial=0) / (5e-4 if self.sphere and self.time == "cube" else 1e-4)


def check(seed, folder):
    """The miss, as a share of what is allowed, or the refusal; and the draw in words."""
    draw = Draw(np.random.default_rng([seed, 24]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            outcome = draw.run(folder)
        except Error as error:
            outcome = error
    return outcome, " ".join(note for note in draw.notes if not note.endswith(("False", "None")))
