"""Isolated gross outliers: suspects that a model fitted to the other rows finds impossible."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dnsgp.errors import warn
from dnsgp.inputs.source import Rows
from dnsgp.kernels.geometry import extent_units
from dnsgp.learning.likelihood import Terms
from dnsgp.learning.objective import Objective
from dnsgp.learning.problem import NEIGHBOURS, LearningProblem
from dnsgp.learning.screening import GROSS, detrended, screen
from dnsgp.learning.search import settle_metric

_LISTED, _SCATTERED_ROWS, _SURROUNDING_ROWS, _TERMS = 5, 10_000, 200, 1500


class Cleaned(NamedTuple):
    """The rows to learn from; the outliers; and the rows of each place whose values conflict."""

    rows: Rows
    outliers: Rows
    conflicts: list[Rows]


def _standardised_errors(rows: Rows, suspect: np.ndarray, geometry: str, seed: int) -> np.ndarray:
    """Of the ``suspect`` rows, predicted from their nearest other rows by a rough stationary model of those."""
    # The model needs only the suspects' surroundings, and some rows from everywhere.
    position, used = extent_units(rows.x, geometry), np.arange(len(rows.x)) < _SCATTERED_ROWS
    if not used.all():
        used[
            KDTree(position, balanced_tree=False, compact_nodes=False).query(position[suspect], _SURROUNDING_ROWS)[1]
        ] = True
    others, suspects = rows.take(used & ~suspect), rows.take(suspect)
    problem = LearningProblem(others, {}, None, "constant", geometry, seed, targets=[suspects.x])
    if problem.flat:
        return np.full(len(suspects.x), np.inf)
    estimate = settle_metric(problem, 0.5, terms=_TERMS)[1]
    whitening, count = estimate.whitening(problem), len(problem.x)
    tree = KDTree(problem.untied @ whitening.T, balanced_tree=False, compact_nodes=False)
    near = tree.query(problem.place(suspects.x) @ whitening.T, np.arange(min(NEIGHBOURS, count)) + 1)[1]
    problem.append(suspects, others.y.mean(axis=0))
    members = np.column_stack([near, count + np.arange(len(near))])
    terms = Terms(members, problem.values, np.zeros((len(problem.values), 0)))
    return np.abs(Objective(problem, terms).predict(estimate).errors).max(axis=1)


def clean(sample: Rows, geometry: str, seed: int, trend: str | None = None) -> Cleaned:
    """Part a ``sample`` into what a model should be learned from, and what would derail it."""
    if len(sample.x) < 3:
        return Cleaned(sample, sample.take([]), [])
    level = detrended(sample, geometry, trend)
    kept, suspects, conflicts = screen(level, sample.y, geometry)
    rows, wild = sample.take(kept), np.isin(kept, suspects)
    if wild.any() and (sample.y >= 0).all():
        # The long tail of rain or of a concentration is real, and carries much of its total. In logarithms it is tame.
        logs = np.log(sample.y + (np.median(sample.y[sample.y > 0]) if (sample.y == 0).any() else 0))
        wild &= np.isin(kept, screen(detrended(sample._replace(y=logs), geometry, trend), sample.y, geometry).suspects)
    if wild.any():
        wild[wild] = _standardised_errors(level.take(kept), wild, geometry, seed) > GROSS
    return Cleaned(rows.take(~wild), rows.take(wild), [sample.take(place) for place in conflicts])


def _point(x: np.ndarray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in x) + ")"


def warn_of(outliers: Rows, conflicts: list[Rows], consequence: str) -> None:
    """Name what was set aside. ``consequence`` says what becomes of the outliers."""
    if len(outliers.x):
        first = outliers.take(np.argsort(outliers.number)[:_LISTED])
        values = first.y[np.arange(len(first.y)), np.abs(first.y).argmax(axis=1)]
        listed = [f"row {n} is {v:.7g} at {_point(x)}" for n, v, x in zip(first.number, values, first.x, strict=True)]
        more = ", ..." if len(outliers.x) > _LISTED else ""
        warn(f"{len(outliers.x):,} outlier(s) lie far from their neighbours: {', '.join(listed)}{more}. {consequence}")
    if conflicts:
        place = max(conflicts, key=lambda rows: len(rows.x))
        warn(
            f"{len(conflicts):,} place(s) have conflicting values, such as {len(place.x):,} rows from "
            f"{place.y.min():.6g} to {place.y.max():.6g} at {_point(place.x[0])}. Learning took the middle row of "
            "each, and a fit averages them. If they are not measurements of one value, remove them."
        )
