"""What a solver is given: the design of the model, and what the scan found in the data."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import spatial

from dnsgp import costs
from dnsgp.engine.runtime import Resources
from dnsgp.engine.store import shortfall
from dnsgp.engine.workspace import Workspace, stored_part
from dnsgp.inputs.scan import Scan
from dnsgp.inputs.source import Rows
from dnsgp.inputs.tiles import choose_splits, partition
from dnsgp.kernels.geometry import Frame, canonical, embed, unembed
from dnsgp.kernels.kernel import Kernel
from dnsgp.kernels.lattice import Lattice, distinct_coordinates
from dnsgp.kernels.profiles import void_width
from dnsgp.kernels.terms import Term, as_points, locate_all, make_terms, selector
from dnsgp.solvers.trend import Trend
from dnsgp.spatial.neighbour_count import NeighbourCount, measure_neighbour_count
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION, bounds, distance_to_box, union

# From sites (m, d + 2) to values (m, j). It runs inside a task, and can be pickled.
SiteFunction = Callable[[np.ndarray], np.ndarray]

# Errors are measured at probes: half of them in the data's box, a sixth on the data, and a third around the box.
_PROBES = 768
PROBES_ON_DATA = slice(_PROBES // 2, 2 * _PROBES // 3)
# Around the box, ℓ is covered as far as this factor beyond the data's range.
_LENGTH_SLACK = 1.5
# `Problem.chance` is the first over the root of the patches, up to the second. Without it, benchmarks/sweep.py finds
# twice the measured error on maps of a few length scales.
_CHANCE, _MOST_CHANCE = 7.0, 4.0


def probe_norm(errors: np.ndarray) -> float:
    """The greatest root mean square, inside the box or around it, of any column of errors at (evenly spaced) probes."""
    parts = np.split(errors.reshape(len(errors), -1) ** 2, [2 * len(errors) // 3])
    return math.sqrt(max(part.mean(axis=0).max() for part in parts))


@dataclass(frozen=True, eq=False)
class Design:
    """Turns rows into what solvers work on. It is small, and travels with the tasks.

    The right-hand sides are first the fields, each in units of its own standard deviation, and
    then the terms of the trend.

    Attributes
    ----------
    kernel : Kernel
        The model's own if it is plain, and otherwise its `Kernel.leading` one.
    sum_terms : tuple of Term
        Of a model with several kernels, a static or cyclic one, or groups. Otherwise none.
    sample : ndarray
        With those, some of the data as `points`.
    """

    kernel: Kernel
    frame: Frame
    noise_std: float
    trend: Trend
    sum_terms: tuple[Term, ...] = ()
    sample: Any = None

    @classmethod
    def of(cls, kernel: Kernel, group_std: float, frame: Frame, noise_std: float, trend: Trend, scan: Scan) -> "Design":
        if kernel.is_plain and not group_std:
            return cls(kernel, frame, noise_std, trend)
        terms = tuple(make_terms(kernel, group_std, frame, scan.embedded, scan.pilot.x))
        return cls(
            kernel.leading(), frame, noise_std, trend, terms, as_points(scan.pilot.x[:500], frame.geometry, None)
        )

    @property
    def charted(self) -> list[tuple[Kernel, Frame]]:
        """The plain kernels that need a chart of the sphere, each with its frame."""
        framed = [(term.component.kernel, term.frame) for term in self.sum_terms] or [(self.kernel, self.frame)]
        return [(kernel, frame) for kernel, frame in framed if frame.chart is not None]

    def holds(self, embedded: np.ndarray) -> np.ndarray:
        """Tell for each embedded point whether every chart holds it. One behind a user's warp is not asked."""
        is_held = np.ones(len(embedded), dtype=bool)
        for kernel, frame in self.charted:
            if kernel.warp is None:
                is_held &= frame.holds(embedded)
        return is_held

    @property
    def group_std(self) -> float:
        return next((term.component.kernel.amplitude for term in self.sum_terms if term.is_offsets), 0.0)  # type: ignore[return-value]

    def sites(self, x: np.ndarray, term: int | None = None) -> np.ndarray:
        """The sites of targets, under the only ``term`` that a plain kernel has."""
        return self.kernel.sites(x, self.frame)

    def points(self, x: np.ndarray, term: int | None = None) -> np.ndarray:
        """Targets as the points of `dnsgp.kernels.terms`."""
        return as_points(x, self.frame.geometry, selector(term))

    @property
    def fields(self) -> int:
        return len(self.trend.scale)

    @property
    def terms(self) -> int:
        return len(self.trend.estimate)

    def columns(self, rows: Rows) -> np.ndarray:
        """The right-hand sides ``(n, fields + terms)``."""
        if not self.terms:
            return rows.y / self.trend.scale
        basis = self.trend.basis(rows.x, rows.covariates)
        return np.hstack([(rows.y - basis @ self.trend.estimate) / self.trend.scale, basis])

    @property
    def width(self) -> int:
        return self.fields + self.terms

    def noise(self, rows: Rows) -> np.ndarray:
        """The standard deviation of each row's noise."""
        return np.broadcast_to(self.noise_std, len(rows.x)) if rows.noise is None else rows.noise

    def tile_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        """What a tile keeps of each row. ``"rows"`` is the input itself, for a later refit."""
        return {
            "sites": self.kernel.sites(rows.x, self.frame),
            "noise": self.noise(rows)[:, None] ** 2,
            "columns": self.columns(rows),
            "index": rows.number[:, None].astype(float),
            "rows": np.hstack([rows.x, rows.y, rows.covariates]),
        }


def detrending(gram: np.ndarray, fields: int) -> np.ndarray:
    """The combinations ``(columns, fields)`` y − Hβ with the best β, given Yᵀ(K + D)⁻¹Y for Y = [y, H]."""
    coefficients = np.linalg.lstsq(gram[fields:, fields:], gram[fields:, :fields])[0]
    return np.vstack([np.eye(fields), -coefficients])


def misfit(gram: np.ndarray, design: Design) -> np.ndarray:
    """rᵀ(K + D)⁻¹r for each field, where r is what its fitted trend leaves."""
    mixing = detrending(gram, design.fields) * design.trend.scale
    return np.sum(mixing * (gram @ mixing), axis=0)


def identity_of_targets(hint: Scan | None) -> dict[str, object]:
    """Return the entry of a store's identity that holds the box of the targets."""
    return {"targets": None if hint is None else hint.embedded.tolist()}


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression to solve.

    Attributes
    ----------
    tol : float
        The error allowed in the mean of a column.
    hint : Scan or None
        Of the targets that the user named.
    store, identity
        The user's store, if any, and what marks it as this problem's.
    """

    design: Design
    scan: Scan
    tol: float
    resources: Resources
    hint: Scan | None = None
    store: Any = None
    identity: dict[str, Any] = field(default_factory=dict)

    @property
    def scale(self) -> float:
        """The least standard deviation of the fields, in their own units."""
        return float(self.design.trend.scale.min())

    @property
    def target_count(self) -> int:
        """How many means and error bars are expected to follow the fit."""
        return 0 if self.hint is None else self.hint.count

    @property
    def local_variance_seconds(self) -> float:
        """For the targets, without a dense factor. The local problems grow with the dimension."""
        return self.target_count * costs.LOCAL_VARIANCE * 3.0 ** (self.design.frame.axes.count - 2)

    @functools.cached_property
    def pilot(self) -> np.ndarray:
        """The sites of a random sample of the data."""
        return self.design.kernel.sites(self.scan.pilot.x, self.design.frame)

    @functools.cached_property
    def typical_amplitude(self) -> float:
        """The root mean square of the amplitude at the data."""
        return float(np.sqrt(np.mean(self.pilot[:, AMPLITUDE] ** 2)))

    @functools.cached_property
    def neighbour_count(self) -> NeighbourCount:
        return measure_neighbour_count(self.pilot[:, : self.design.frame.dim], self.scan.count)

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """The lattice of the `pilot`, which the rest of the data probably shares."""
        return Lattice.through(
            [distinct_coordinates(self.pilot, self.design.frame)], self.design.frame, self.scan.count
        )

    @property
    def box(self) -> np.ndarray:
        """A whitened box ``(2, d)`` around all the data."""
        return self.design.frame.bounds(*self.scan.warped)

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """A whitened box around the data and the hinted targets, and length scales that occur in it."""
        scans = [self.scan] if self.hint is None else [self.scan, self.hint]
        box = self.design.frame.bounds(*union([scan.warped for scan in scans]))
        lengths = [scan.ranges[:, 0] for scan in scans]
        if callable(self.design.kernel.length_scale):
            # Peaks of ℓ in holes and around the box matter to predictions too.
            random, (shortest, longest) = np.random.default_rng(1), self.scan.lengths
            inside, around = (
                self._field_at("length_scale", self.scattered(4000, out, random)) for out in (False, True)
            )
            near = around.clip(shortest / _LENGTH_SLACK, longest * _LENGTH_SLACK)
            lengths += [inside[~np.isnan(inside)], near[~np.isnan(near)], self.probes[:, LENGTH]]
        return box, np.concatenate(lengths)

    def scattered(self, count: int, outside: bool, random: np.random.Generator) -> np.ndarray:
        """Embedded points throughout the data's box, or else up to one length scale outside it."""
        frame, dim = self.design.frame, self.scan.embedded.shape[1]
        boxes = self._island_boxes[np.arange(count) % len(self._island_boxes)]
        low, high = boxes.transpose(1, 0, 2)
        points = low + (high - low) * random.uniform(-0.03, 1.03, (count, dim)).clip(0, 1)
        if outside:
            rows, axis, side = np.arange(count), random.integers(dim, size=count), random.integers(2, size=count)
            points[rows, axis] = boxes[rows, side, axis]
            length = self.pilot[self._nearest(frame.on_surface(points)), LENGTH] * frame.axis_lengths()[axis]
            if self.design.kernel.warp is not None:
                length *= np.ptp(self.scan.embedded, axis=0).max() / max(np.ptp(self.scan.warped, axis=0).max(), 1e-300)
            points[rows, axis] += (2 * side - 1) * length * random.random(count)
        return frame.on_surface(points)

    @functools.cached_property
    def void(self) -> float:
        """The whitened width of a gap across which points are independent."""
        return void_width(self.design.kernel.profile, self.scan.lengths)

    @functools.cached_property
    def islands(self) -> list[np.ndarray]:
        """The rows of the `pilot` in each stretch of data that a `void` parts from the rest; empty if there is none."""
        position = self.pilot[:, POSITION]
        splits = choose_splits(position, 1, void=self.void, box=self.box)
        return [] if splits == 0 else list(partition(position, splits).values())

    @functools.cached_property
    def _island_boxes(self) -> np.ndarray:
        """Embedded boxes, each about as often as its share of the data. Probes in a void would measure nothing."""
        if not self.islands:
            return self.scan.embedded[None]
        boxes = [bounds(embed(self.scan.pilot.x[rows], self.design.frame.geometry)) for rows in self.islands]
        return np.repeat(boxes, [math.ceil(16 * len(rows) / len(self.pilot)) for rows in self.islands], axis=0)

    def _field_at(self, name: str, embedded: np.ndarray) -> np.ndarray:
        """ℓ or a at embedded points, or NaN: a user's function need not be defined away from the data."""
        field, geometry = getattr(self.design.kernel, name), self.design.frame.geometry
        values = np.full(len(embedded), np.nan)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values[:] = np.ravel(field(unembed(embedded, geometry))) if callable(field) else field
        return np.where(np.isfinite(values) & (values > 0), values, np.nan)

    def _lengths_at(self, embedded: np.ndarray) -> np.ndarray:
        """ℓ as it is within the data's box, and kept near the data's range outside it."""
        lengths, (shortest, longest) = self._field_at("length_scale", embedded), self.scan.lengths
        is_inside = distance_to_box(embedded, self.scan.embedded) == 0
        return np.where(is_inside, lengths, lengths.clip(shortest / _LENGTH_SLACK, longest * _LENGTH_SLACK))

    def _placed(self, embedded: np.ndarray) -> np.ndarray:
        """Whitened positions. Where a user's warp is not defined, those of data points serve."""
        frame, warp = self.design.frame, self.design.kernel.warp
        if warp is None:
            return frame.place(embedded)
        position = np.full((len(embedded), frame.dim), np.nan)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            image = np.reshape(warp(unembed(embedded, frame.geometry)), (len(embedded), -1))
            position = frame.place(embed(image, frame.geometry))
        substitutes = self.pilot[np.arange(len(position)) % len(self.pilot), : frame.dim]
        return np.where(np.isfinite(position).all(axis=1, keepdims=True), position, substitutes)

    def sites_at(self, embedded: np.ndarray) -> np.ndarray:
        """Sites of amplitude 1, at those embedded points where ℓ is defined."""
        lengths = self._lengths_at(embedded)
        return np.column_stack([self._placed(embedded), lengths, np.ones(len(lengths))])[~np.isnan(lengths)]

    def _nearest(self, embedded: np.ndarray) -> np.ndarray:
        """The row of the pilot that is near each point."""
        donors = self.pilot[:_PROBES, : self.design.frame.dim]
        return spatial.KDTree(donors).query(self._placed(embedded))[1]

    @functools.cached_property
    def _probe_embedding(self) -> np.ndarray:
        random, count = np.random.default_rng(0), _PROBES // 6
        on_data = embed(self.scan.pilot.x[np.arange(count) % len(self.pilot)], self.design.frame.geometry)
        inside = self.scattered(3 * count, False, random)
        probes = np.vstack([inside, on_data, self.scattered(2 * count, True, random)])
        # No mean can be asked for beyond a chart of the sphere, so data stands in for such probes.
        return np.where(self.design.holds(probes)[:, None], probes, np.resize(on_data, probes.shape))

    @functools.cached_property
    def probe_points(self) -> np.ndarray:
        """The coordinates of the `probes`; or of data alone, if a user's function is not defined at them."""
        design, x = self.design, unembed(self._probe_embedding, self.design.frame.geometry)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            design.sites(x)
            locate_all(design.sum_terms, design.points(x))
            return x
        return canonical(self.scan.pilot.x[np.arange(len(x)) % len(self.pilot)], design.frame.geometry)

    @functools.cached_property
    def probe_terms(self) -> np.ndarray:
        """The trend's terms at the `probes`."""
        covariates = self.scan.pilot.covariates[self._nearest(self._probe_embedding)]
        return self.design.trend.embedded_basis(self._probe_embedding, covariates)

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """Sites where errors are measured. They borrow from the data whatever a user's function does not give."""
        embedded = self._probe_embedding
        borrowed = self.pilot[self._nearest(embedded)]
        own = np.column_stack(
            [self._placed(embedded), self._lengths_at(embedded), self._field_at("amplitude", embedded)]
        )
        return np.where(np.isnan(own), borrowed, own)

    @property
    def amplitude(self) -> float:
        """The greatest amplitude where ``tol`` holds: at the data, between them and around them."""
        is_constant = not callable(self.design.kernel.amplitude)
        return self.scan.amplitude if is_constant else max(self.scan.amplitude, probe_norm(self.probes[:, AMPLITUDE]))

    @property
    def chance(self) -> float:
        """The factor by which an error that is measured at the probes can fall short.

        Most of the error lies around the box, in independent patches a length scale wide. A few can all be small by
        luck. A line has only two, and an amplitude that grows beyond the data leaves all to one corner.
        """
        sides = np.maximum(np.ptp(self.box, axis=0) / self.scan.lengths[1], 1)
        patches, growth = 2 * np.sum(sides.prod() / sides), self.amplitude / (self.scan.amplitude or 1.0)
        return float(np.clip(_CHANCE * max(growth, 1) / math.sqrt(patches), 1, _MOST_CHANCE))

    def innovation_std(self) -> float:
        """A guess at the standard deviation of an observation given its neighbours, from their spacing."""
        scan = self.scan
        spacing = self.neighbour_count.radius(1.0) / np.median(self.pilot[:, LENGTH])
        unexplained = self.typical_amplitude**2 * (1 - float(self.design.kernel.profile(np.array(spacing**2))))
        return max(math.sqrt(scan.count / scan.precision + unexplained), 1e-7 * scan.amplitude, 1e-150)

    def disk_shortfall(self, size: float) -> str | None:
        """Why ``size`` bytes would not fit in the store, if that can be told beforehand."""
        return shortfall(self.store, size) if size > 0.25 * self.resources.usable else None

    def solver_in_store(self) -> str | None:
        return None if self.store is None else stored_part(self.store, "identity").get("solver")

    def stages_in_store(self) -> set[str]:
        return set() if self.store is None else set(stored_part(self.store, "stages"))

    def workspace(self, solver: str, size: float | None) -> Workspace:
        identity = {**self.identity, "solver": solver}
        if solver == "streaming":
            # Only a summary is sized to cover the targets.
            identity |= identity_of_targets(self.hint)
        return Workspace.open(self.store, identity, self.resources, size)
