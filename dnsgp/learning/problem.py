"""The learning problem, free of the user's units and offsets."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dnsgp.errors import InputError
from dnsgp.inputs.source import Rows
from dnsgp.kernels.axes import Axes
from dnsgp.kernels.embedding import local_axes
from dnsgp.kernels.geometry import EARTH_RADIUS_KM, Frame, embed
from dnsgp.kernels.kernel import Matern
from dnsgp.kernels.warp import SplineWarp
from dnsgp.learning.likelihood import Terms
from dnsgp.learning.region import Region
from dnsgp.spatial.sites import bounds
from dnsgp.spatial.tree import build_tree
from dnsgp.vecchia.ordering import earlier_neighbours

# Each point is conditioned on the nearest earlier ones. On tracks and at stations a few distant ones join them, or the
# likelihood never sees the distances that a prediction crosses (Stein, Chi and Welty 2004).
NEIGHBOURS, _DISTANT = 12, 3
# Relative to the extent. It breaks the ties of gridded points the same way in any units.
_JITTER = 1e-7
# Variation under this share of the values' size is rounding.
_ROUNDING = 1e-13


def _trend_basis(sample: Rows, position: np.ndarray, trend: str | None) -> np.ndarray:
    """Orthogonal columns of unit RMS that span the trend."""
    columns = np.column_stack([position if trend == "linear" else position[:, :0], sample.covariates])
    if trend is not None:
        columns = np.column_stack([np.ones(len(columns)), columns - columns[0]])
    if not columns.size:
        return columns
    size = np.abs(columns).max(axis=0)
    left, singular, _ = np.linalg.svd(columns / np.where(size > 0, size, 1.0), full_matrices=False)
    return left[:, singular > 1e-9 * singular[0]] * np.sqrt(len(left))


class LearningProblem:
    """A standardised sample, with what the user fixed.

    Parameters
    ----------
    given : dict
        Those of the kernel's ``length_scale``, ``amplitude`` and ``anisotropy`` that are fixed.
    noise_std : float or None
        The fixed noise, unless the sample has one per row.
    slices : ndarray of int, shape (n,), optional
        The slice of each row, from 0. Slices are independent draws of one model, each with its own trend.
    targets : sequence of ndarray
        Canonical points at which the model must be defined too.

    Attributes
    ----------
    position : ndarray of shape (n, dim)
        Whitened by any given anisotropy, then divided by ``axis_units``.
    lengths : int
        How many length parameters are free: none, one for all axes, one for the sphere and one for a third
        coordinate, or one per axis. Only the last comes with correlations.
    shears : int
        How many correlations between axes are free. The first is that of the first two axes.
    region : Region or None
        Set where the lengths are learned on a plane that touches the sphere.
    values : ndarray of shape (n, k)
        Residuals from the least-squares trend, divided by ``unit`` and by their slice's entry in ``scales``.
    scales : ndarray of shape (slices,)
        With a geometric mean of 1. All are 1 unless both the amplitude and the noise are learned.
    length, amplitude : ndarray of shape (n,)
        The given fields at the points, standardised; ones where they are to be learned.
    noise_variance : ndarray of shape (n,) or None
        Standardised, if given.
    rank, priority : ndarray of shape (n,)
        The order in which points are conditioned, and the order in which their terms are sampled.
    """

    def __init__(
        self,
        sample: Rows,
        given: dict[str, Any],
        noise_std: float | None,
        trend: str | None,
        geometry: str,
        seed: int,
        slices: np.ndarray | None = None,
        targets: Sequence[np.ndarray] = (),
    ) -> None:
        if len(sample.x) < 3 or not np.ptp(embed(sample.x, geometry), axis=0).any():
            raise _too_few(sample, 3)
        self.geometry, self.seed, self.given = geometry, seed, given
        self.warp: SplineWarp | None = None
        self.kernel = Matern(**given)
        self.axes = Axes.of(geometry, sample.x.shape[1])
        position = self._place(sample.x, targets, has_slices=slices is not None and bool(slices.any()))
        # Spatial order keeps each term's neighbours close in memory.
        self.rank = build_tree(position).order
        sample, self.position = sample.take(self.rank), position[self.rank]
        self.x, self.groups = sample.x, sample.group
        self.slices = np.zeros(len(self.x), dtype=int) if slices is None else slices[self.rank]
        self.slice_rows = [np.flatnonzero(self.slices == one) for one in range(self.slices.max() + 1)]
        self._standardise(sample, trend)
        self.scales = np.ones(len(self.slice_rows))
        self.scaled = len(self.scales) > 1 and "amplitude" not in given and noise_std is None and sample.noise is None
        if self.scaled and not self.flat:
            self.rescale(self.values, np.arange(len(self.x)))
        self.length, self.amplitude = self.kernel.fields(sample.x)
        if "amplitude" in given:
            self.amplitude = self.amplitude / self.unit
        self.typical_amplitude = float(np.sqrt(np.mean(self.amplitude**2)))
        if not self.typical_amplitude:
            raise InputError("The given amplitude is zero at every point, which leaves no field to learn.")
        noise = noise_std if sample.noise is None else sample.noise
        self.noise_variance = None if noise is None else np.broadcast_to((noise / self.unit) ** 2, len(self.x))

        random = np.random.default_rng(seed)
        # The few early terms span long distances and alone fix the range, so they are likelier to be kept.
        self._scores = np.sqrt(self.rank + 1) * random.random(len(self.x))[self.rank]
        self.priority = np.argsort(self._scores)
        jitter = random.normal(size=position.shape)[self.rank] * _JITTER
        self.untied = self.position + jitter * np.ptp(self.position, axis=0).max()
        self.spacing = self._spacing()

    def _place(self, x: np.ndarray, targets: Sequence[np.ndarray], has_slices: bool) -> np.ndarray:
        self.region = None
        if self.axes.on_sphere_with_third and not {"length_scale", "anisotropy"} & set(self.given):
            self.region = Region.around(x, targets, has_slices)
        self.frame = Frame.of(x, self.geometry, self.kernel.anisotropy) if self.region is None else self.region.frame
        position, self.dim, self.on_sphere = self.frame(x), self.frame.dim, self.frame.sphere is not None
        extent = np.ptp(position, axis=0)
        extent = np.where(extent > 0, extent, extent.max())
        self.length_of_axis = np.arange(self.dim) // (3 if self.on_sphere else 1) * ("anisotropy" not in self.given)
        self.lengths = 0 if "length_scale" in self.given else int(self.length_of_axis.max()) + 1
        self.shears = self.dim * (self.dim - 1) // 2 if self.lengths == self.dim else 0
        self.axis_units = np.array([extent[self.length_of_axis == own].max() for own in self.length_of_axis])
        if self.frame.projected:
            self.axis_units[:2] = self.axis_units[:2].max()
        self.axis_units = self.axis_units if self.lengths else np.ones(self.dim)
        return position / self.axis_units

    def _standardise(self, sample: Rows, trend: str | None) -> None:
        size, residual = float(np.abs(sample.y).max()) or 1.0, np.empty(sample.y.shape)
        blocks = []
        for rows in self.slice_rows:
            own = sample.take(rows)
            basis = _trend_basis(own, self.position[rows], trend)
            if len(rows) < basis.shape[1] + 2:
                raise _too_few(own, basis.shape[1] + 2)
            scaled = (own.y if trend is None else own.y - own.y[0]) / size
            residual[rows] = scaled - basis @ (basis.T @ scaled / len(rows))
            blocks.append(np.zeros((len(residual), basis.shape[1])))
            blocks[-1][rows] = basis
        self.basis = np.hstack(blocks)
        spread = float(np.sqrt(np.mean(residual**2)))
        self.flat = spread < _ROUNDING
        self.unit = size * (1e-6 if self.flat else spread)
        self.values = residual * (size / self.unit)

    def rescale(self, errors: np.ndarray, rows: np.ndarray) -> None:
        """Divide each slice by the root mean square of its ``errors`` ``(m, k)``, which belong to ``rows``."""
        slices, squares = self.slices[rows], np.mean(errors**2, axis=1)
        counts, totals = (np.bincount(slices, weights, len(self.scales)) for weights in (None, squares))
        factors = np.sqrt(np.maximum(np.where(counts > 0, totals / np.maximum(counts, 1), 1.0), 1e-300))
        typical = float(np.exp(np.mean(np.log(factors))))
        self.values = self.values / factors[self.slices, None]
        self.scales, self.unit = self.scales * factors / typical, self.unit * typical

    def append(self, rows: Rows, mean: np.ndarray) -> None:
        """Add rows that are only to be predicted, to a problem with no given field and a constant ``mean``."""
        self.position = np.vstack([self.position, self.place(rows.x)])
        self.values = np.vstack([self.values, (rows.y - mean) / self.unit])
        self.length = self.amplitude = np.ones(len(self.values))
        if self.noise_variance is not None and rows.noise is not None:
            self.noise_variance = np.append(self.noise_variance, (rows.noise / self.unit) ** 2)

    def _spacing(self) -> float:
        """The median distance between a location and the next."""
        distinct = self.position[np.lexsort(self.position.T)]
        distinct = distinct[np.append(True, np.diff(distinct, axis=0).any(axis=1))]
        tree = KDTree(distinct, balanced_tree=False, compact_nodes=False)
        return float(np.median(tree.query(distinct[:: 1 + len(distinct) // 2000], [2])[0]))

    def warped(self, warp: SplineWarp) -> "LearningProblem":
        """The same rows, with distances taken after ``warp``."""
        other = copy.copy(self)
        other.warp, other.position = warp, self.place(warp(self.x))
        other.untied = other.position + (self.untied - self.position)
        return other

    def restricted(self, lengths: int, shears: int) -> "LearningProblem":
        """Return the same rows of a `region` with fewer free parameters. Of two ``lengths``, one is east and north."""
        other = copy.copy(self)
        other.lengths = lengths
        other.shears = shears
        other.length_of_axis = np.array([0, lengths - 2, lengths - 1])
        return other

    def place(self, x: np.ndarray) -> np.ndarray:
        """Other canonical points, in the coordinates of ``position``."""
        return self.frame(x) / self.axis_units

    @property
    def sphere_centre(self) -> np.ndarray | None:
        """The centre of the Earth in the coordinates of ``position``, if the points lie on a sphere."""
        return None if self.frame.sphere is None else self.frame.sphere.centre / self.axis_units[:3]

    def members(self, whitening: np.ndarray, count: int) -> np.ndarray:
        """The members of ``count`` terms, with neighbours nearest after ``whitening``; see `Terms`."""
        distant = _DISTANT * self._lies_on_lines(whitening)
        is_chosen, width = np.zeros(len(self.x), dtype=bool), min(NEIGHBOURS + distant, len(self.x) - 1)
        is_chosen[self.priority[:count]] = True
        members = []
        for rows in self.slice_rows:
            chosen = rows[is_chosen[rows]]
            order = np.concatenate([chosen, rows[~is_chosen[rows]]])
            near = earlier_neighbours(self.untied[order] @ whitening.T, self.rank[order], width, len(chosen), distant)
            members.append(np.column_stack([np.append(order, -1)[near], chosen]))
        return np.vstack(members)

    def _lies_on_lines(self, whitening: np.ndarray) -> bool:
        """Whether a typical point's nearest neighbours lie on one line: its track, or its station's series."""
        points = self.untied[max(self.slice_rows, key=len)] @ whitening.T
        if points.shape[1] < 2 or len(points) < 4 * NEIGHBOURS:
            return False
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        near = points[tree.query(points[:: -(-len(points) // 200)], NEIGHBOURS // 2)[1]]
        spreads = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False)
        return bool(np.mean(spreads[:, 1] < 0.2 * spreads[:, 0]) > 0.25)

    def terms(self, members: np.ndarray) -> Terms:
        """The terms of some ``members``, all of one weight."""
        return Terms(members, self.values, self.basis)

    def weighted_terms(self, members: np.ndarray) -> Terms:
        """Sampled terms, weighted so that their sum estimates the whole likelihood."""
        points = members[:, -1]
        shares = np.maximum(np.sqrt(self.rank[points] + 1) / self._scores[points].max(), 1.0)
        return Terms(members, self.values, self.basis, shares)

    def field_axes(self) -> np.ndarray:
        """Rows: the directions, among embedded coordinates, along which a learned field varies."""
        if not self.axes.on_sphere:
            return np.eye(self.dim)
        embedded = embed(self.x, self.geometry)
        local = local_axes(bounds(embedded).mean(axis=0))
        # Seen from above, a region within 60° of its centre is nearly flat and needs no vertical axis.
        axes = local if (embedded[:, :3] @ local[2]).min() < EARTH_RADIUS_KM / 2 else local[:2]
        axes = np.pad(axes, ((0, 0), (0, embedded.shape[1] - 3)))
        return np.vstack([axes, [0, 0, 0, 1]]) if self.frame.projected else axes


def _too_few(sample: Rows, needed: int) -> InputError:
    locations = len(np.unique(sample.x, axis=0))
    return InputError(
        f"Learning a model with this trend needs at least {needed} complete rows, at two or more locations; "
        f"received {len(sample.x)} distinct row(s) at {locations} location(s). Give more data, or build "
        "the GaussianProcess from a kernel and noise_std of your own."
    )
