"""The empirical variogram, from a sample of pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dnsgp import checks
from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows, Source
from dnsgp.kernels.coordinates import as_floats
from dnsgp.kernels.geometry import embed
from dnsgp.learning.sample import scatter
from dnsgp.learning.screening import detrended
from dnsgp.model.arranging import suit_model, suit_options
from dnsgp.model.columns import Columns
from dnsgp.model.opening import in_model_order
from dnsgp.model.process import GaussianProcess
from dnsgp.spatial.grouping import Groups
from dnsgp.spatial.tree import build_tree

# The rows and the pairs that are sampled, and the pairs of each bin at which the model is evaluated.
_ROWS, _PAIRS, _MODEL_PAIRS = 200_000, 2_000_000, 400
# Where no rows share their other coordinates, each is paired with one of this many that nearly do.
_NEARLY = 60


def _pairs(others: np.ndarray, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows that share their ``others`` coordinates ``(n, j)``, or nearly; all of them, up to ``count``."""
    size = len(others)
    runs = Groups(others if others.shape[1] else np.zeros((size, 1)))
    if len(runs.keys) > size / 2:
        order = build_tree(others / np.maximum(np.ptp(others, axis=0), 1e-300), leaf_size=2).order
        later = np.minimum(size - 1 - np.arange(size), max(1, min(_NEARLY, size // 50)))
    else:
        order, starts = runs.runs()
        later = starts[runs.label[order] + 1] - 1 - np.arange(size)
    ends = np.cumsum(later)
    chosen = np.arange(ends[-1]) if ends[-1] <= count else random.integers(ends[-1], size=count)
    first = np.searchsorted(ends, chosen, side="right")
    return order[first], order[first + ends[first] - chosen]


def _distances(first: np.ndarray, second: np.ndarray, geometry: str, along: list[int]) -> np.ndarray:
    if geometry == "sphere" and along[0] < 2:
        return np.linalg.norm(embed(first[:, :2], geometry) - embed(second[:, :2], geometry), axis=1)
    return np.linalg.norm(first[:, along] - second[:, along], axis=1)


def _modelled(gp: GaussianProcess, first: Rows, second: Rows, noise: float) -> float:
    """The mean of what the model expects of these pairs."""
    count, both = len(first.x), Rows.join([first, second])
    matrix = gp.kernel(both.x, geometry=gp.geometry)
    variance = matrix.diagonal() + (noise if both.noise is None else both.noise) ** 2
    offsets = 0.0 if first.group is None else gp.group_std**2 * np.mean(first.group != second.group)
    return float(variance.mean() - matrix.diagonal(count).mean() + offsets)


def pooled_variogram(
    fits: Sequence[Mapping[str, Any]], gp: Any, geometry: str, bins: Any, axis: int | None, calendars: Any = None
) -> xr.Dataset:
    """`variogram`, over independent slices that are each given by the arguments of their fit."""
    samples, random = [], np.random.default_rng(0)
    for given in fits:
        source = Source(**given, transform=gp and gp.transform, noise_at=gp and gp.noise_field and gp.noise_at)
        rows = scatter(source, _ROWS, _ROWS, geometry, 0, trim=True)[0]
        samples += [detrended(rows, geometry, gp and gp.trend)] * (len(rows.x) > 1)
    if not samples:
        raise InputError("A variogram needs at least two complete rows.")
    rows, dim = Rows.join(samples), samples[0].x.shape[1]
    is_dated = [own is not None for own in calendars or rows.calendars]
    if axis is not None and checks.whole_number("axis", axis, minimum=-dim) >= dim:
        raise InputError(f"axis must be from 0 to {dim - 1}, as the points have {dim} coordinate(s); received {axis}.")
    in_space = [0, 1] if geometry == "sphere" else [own for own in range(dim) if not is_dated[own]] or [0]
    along, starts = in_space if axis is None else [axis % dim], np.cumsum([0] + [len(own.x) for own in samples])
    found = [_pairs(np.delete(own.x, along, axis=1), _PAIRS // len(samples), random) for own in samples]
    first, second = np.hstack([np.array(pairs) + start for pairs, start in zip(found, starts, strict=False)])
    distance = _distances(rows.x[first], rows.x[second], geometry, along)
    if np.ndim(bins) == 0:
        # Beyond half the greatest distance, only the edges of the data make pairs.
        edges = np.linspace(0, distance.max() / 2 or 1.0, checks.whole_number("bins", bins, minimum=1) + 1)
    elif (edges := as_floats(bins, "bins")).ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError(f"bins must be a count, or ascending edges; received {bins!r}.")
    number = np.digitize(distance, edges)
    halves = np.mean((rows.y[first] - rows.y[second]) ** 2, axis=1) / 2
    pairs, lengths, squares = (np.bincount(number, own, len(edges) + 1)[1:-1] for own in (None, distance, halves))
    shares = np.divide(1, pairs, out=np.full(len(pairs), np.nan), where=pairs > 0)
    result = {"semivariance": squares * shares, "pairs": pairs}
    if gp is not None:
        members = (random.permutation(np.flatnonzero(number == own + 1))[:_MODEL_PAIRS] for own in range(len(pairs)))
        result["model"] = np.array(
            [
                _modelled(gp, rows.take(first[m]), rows.take(second[m]), gp.noise_std) if len(m) else np.nan
                for m in members
            ]
        )
    unit = "days" if is_dated[along[0]] else "km" if geometry == "sphere" and along[0] < 2 else None
    middles = np.where(pairs > 0, lengths * shares, (edges[1:] + edges[:-1]) / 2)
    coords = {"distance": ("distance", middles, {"units": unit} if unit else {})}
    return xr.Dataset({name: ("distance", values) for name, values in result.items()}, coords, {"edges": edges})


def variogram(
    x: Any,
    y: Any,
    *,
    gp: GaussianProcess | None = None,
    geometry: str | None = None,
    bins: Any = 20,
    axis: int | None = None,
) -> xr.Dataset:
    """Half the mean squared difference between observations, by their distance.

    Up to two million pairs are all used. Beyond that they are sampled, so it is quick at any size.

    Parameters
    ----------
    x : array_like of shape (n, d) or (n,)
    y : array_like of shape (n,) or (n, k)
        The k fields are pooled.
    gp : GaussianProcess, optional
        A model to compare with. Its geometry and its transform then apply, and a linear trend is taken off.
    geometry : {"euclidean", "sphere"}, optional
        By default the sphere for columns that are named as longitude and latitude, and otherwise the plane.
        On the sphere, distances are chordal kilometres.
    bins : int or sequence of float
        How many equal bins lie within half the greatest distance, or their edges.
    axis : int, optional
        Take pairs along this coordinate alone, such as time. By default pairs lie apart in space, and share any dates
        or, on the sphere, any third coordinate. Where no rows share those, the nearest are paired.

    Returns
    -------
    xarray.Dataset
        Along ``distance``, the mean within each bin: ``semivariance``, the count of ``pairs`` and, given ``gp``, what
        that ``model`` expects of the same pairs.

    Examples
    --------
    >>> variogram([0.0, 1.0, 2.0], [0.0, 2.0, 4.0], bins=[0.5, 1.5, 2.5]).semivariance.values
    array([2., 8.])
    """
    if gp is not None and not isinstance(gp, GaussianProcess):
        raise InputError(f"gp must be a GaussianProcess, or None; received a {type(gp).__name__}.")
    if gp is None:
        _, geometry, columns = suit_options({}, Columns.of_points(x), geometry, in_kilometres=True)
    else:
        gp, columns = suit_model(gp, Columns.of_points(x), geometry)
        geometry = str(gp.geometry)
    axis = columns.order.index(axis) if axis in columns.order else axis
    return pooled_variogram([in_model_order({"x": x, "y": y}, columns)], gp, geometry, bins, axis)
