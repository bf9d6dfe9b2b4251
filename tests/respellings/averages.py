"""Means over lists and grids, against weights that come from the true edges of the cells."""

import itertools

import numpy as np
import pyproj
import xarray as xr

from respellings import reference
from respellings.job import Job, as_rows, grid_cells, numbered
from respellings.spelling import TO_DEGREES, Speller

ELLIPSOID = pyproj.Geod(ellps="WGS84")


def _edges(job, count, is_even):
    """Return the edges of some cells along an axis of the unit square."""
    widths = np.ones(count) if is_even else job.random.uniform(1, 3, count)
    return 0.02 + 0.96 * np.cumsum([0, *widths]) / widths.sum()


def _area(speller, u_limits, v_limits):
    """Return the area of a cell up to a factor. With a reference system it is that on the Earth, not on the map."""
    west, east = speller.job.east(np.array(u_limits))
    south, north = speller.job.north(np.array(v_limits))
    if speller.job.is_sphere:
        return (east - west) * (np.sin(np.radians(north)) - np.sin(np.radians(south)))
    if speller.has_crs:
        corners = TO_DEGREES([west, east, east, west], [south, south, north, north])
        return ELLIPSOID.polygon_area_perimeter(*corners)[0]
    return (east - west) * (north - south)


def _grid_with_areas(speller, is_even):
    """Return a grid with each cell's "area", and its limits "u_bounds" and "v_bounds"."""
    u_bounds = np.array(list(itertools.pairwise(_edges(speller.job, 4, is_even))))
    v_bounds = np.array(list(itertools.pairwise(_edges(speller.job, 5, is_even))))
    areas = [[_area(speller, u_limits, v_limits) for u_limits in u_bounds] for v_limits in v_bounds]
    return grid_cells(u_bounds.mean(axis=1), v_bounds.mean(axis=1)).assign(
        area=(("v", "u"), areas), u_bounds=(("u", "side"), u_bounds), v_bounds=(("v", "side"), v_bounds)
    )


def _cells_with_areas(speller, sizes):
    """Return cells whose "area" dnsgp can know from these ``sizes``."""
    job = speller.job
    if sizes in ("equal sites", "measured sites"):
        areas = np.ones(16) if sizes == "equal sites" else job.random.uniform(1, 3, 16)
        return job.listed_cells(16, "site").assign(area=("site", areas))
    return _grid_with_areas(speller, is_even=sizes == "neighbours")


def _template(speller, like, convention, sizes):
    """Return the spelled cells without anything that gives their sizes, except in the way that ``sizes`` names."""
    if sizes == "bounds":
        east, north = speller.numbers(like.u_bounds, like.v_bounds, convention)
        template = like[["row"]].assign(east_bounds=east.variable, north_bounds=north.variable)
        template[convention.east].attrs["bounds"] = "east_bounds"
        template[convention.north].attrs["bounds"] = "north_bounds"
        return template
    if not sizes.startswith("measured"):
        return like.row
    template = like[["area"]].assign(row=like.row.assign_attrs(cell_measures="area: area"))
    return template if speller.choices.maybe("dataset", 0.5) else template.set_coords("area").row


def _mask(speller, cells, like):
    """Return which cells count, as `like` spells them or in another spelling."""
    if "site" in cells.dims or speller.choices.maybe("mask as the targets", 0.5):
        return like.counts
    mask = xr.Dataset({"counts": cells.counts})
    return speller.spell(mask, "mask", speller.convention("mask", is_dated=False)).counts


def _weights(job, rows, kept):
    """Return a row of weights for each mean, in the order of the dates and then from south to north."""
    weights = rows.area * rows.counts
    if job.is_monthly:
        weights = weights * rows.time.dt.days_in_month
    means = rows.groupby(kept).ngroup().to_numpy() if kept else np.zeros(len(rows), int)
    matrix = np.equal.outer(np.unique(means), means) * weights.to_numpy()
    return matrix / matrix.sum(axis=1, keepdims=True)


def _exact(job, data, targets, kept):
    """Return the mean and the standard deviation of each average."""
    rows = as_rows(targets.drop_dims("side", errors="ignore"))
    mean, covariance = reference.posterior(job, as_rows(data), rows)
    weights = _weights(job, rows, kept)
    return [weights @ mean, np.sqrt(np.diag(weights @ covariance @ weights.T))]


def _targets(speller, sizes, has_mask):
    """Return numbered cells with their areas, and whether each "counts". Some count in every row of a grid."""
    job = speller.job
    cells = _cells_with_areas(speller, sizes)
    counts = job.random.random(cells.area.shape) < (0.6 if has_mask else 1.0)
    counts[..., 1] = True
    cells = job.dated(cells.assign(counts=(cells.area.dims, counts)))
    return cells.assign(row=numbered(cells.drop_dims("side", errors="ignore")).row)


def average(choices, folder):
    """Return the miss of `average`. Under a transform its std is only good to first order, so none is drawn."""
    job = Job(choices, without=["log"])
    speller = Speller(job)
    data = job.any_data()
    model = speller.fit(speller.data(data))
    sizes = choices.pick("sizes", ["equal sites", "measured sites", "neighbours", "neighbours", "bounds", "measured"])
    has_mask = choices.maybe("where", 0.5)
    targets = _targets(speller, sizes, has_mask)
    like, convention = speller.targets(targets)

    # For each axis that stays in the result, its dimension and the coordinate that puts it in order.
    kept = {}
    if job.time == "slices":
        kept["time"] = (speller.data_convention.time_dim, speller.data_convention.time)
    elif job.time == "cube" and choices.maybe("keep time", 0.5):
        kept["time"] = (convention.time_dim, convention.time)
    if "v" in targets.dims and choices.maybe("keep north", 0.25):
        kept["v"] = (convention.north, convention.north)
    dims = [dim for dim, _ in kept.values()]
    keep = dims[1:] if job.time == "slices" else dims

    where = _mask(speller, targets, like) if has_mask else None
    result = model.average(_template(speller, like, convention, sizes), where, keep=keep or None)
    result = result.sortby([name for _, name in kept.values()]).transpose(*dims)
    found = [result.t.values.ravel(), result.t_std.values.ravel()]
    return reference.miss(found, _exact(job, data, targets, list(kept)))
