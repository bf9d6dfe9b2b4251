"""A sum of kernels as the numerics see it.

Each term is a plain kernel among *places*, times signed *waves*:  k(x, y) = k_s(place(x), place(y)) Σⱼ wⱼ(x) wⱼ(y).
A static term's places lack the time, a cyclic term's waves are a cosine and a sine, and the places of group offsets are
the groups. *Points* here are canonical coordinates and one more column, which holds the number of an observation's
group, or a target's `selector`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dnsgp.kernels.charts import EARLY_PROJECTION
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.geometry import Frame, canonical, embed
from dnsgp.kernels.kernel import Component, Kernel, Matern
from dnsgp.spatial.sites import AMPLITUDE, bounds

# Groups are placed this many length scales apart, where their covariance is exactly zero.
_GROUP_SPACING = 100.0


def selector(term: int | None) -> int:
    """The last column of targets that want only this ``term``, or for None every term. They belong to no group."""
    return -1 if term is None else -2 - term


def as_points(x: np.ndarray, geometry: str, last: np.ndarray | int | None) -> np.ndarray:
    """Users' coordinates with the ``last`` column; by default, in no group."""
    return np.column_stack([canonical(x, geometry), np.broadcast_to(-1 if last is None else last, len(x))])


class Located(NamedTuple):
    """The ``sites`` ``(n, d + 2)`` and the ``waves`` ``(n, j)`` of some points, for one term."""

    sites: np.ndarray
    waves: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Located":
        return Located(self.sites[rows], self.waves[rows])


class Term(NamedTuple):
    """A component with its frame. The offsets of groups have the ``component.term`` −1."""

    component: Component
    frame: Frame

    @property
    def is_offsets(self) -> bool:
        return self.component.term < 0

    def locate(self, points: np.ndarray) -> Located:
        own, x, last = self.component, points[:, :-1], points[:, -1:]
        if self.is_offsets:
            return Located(own.kernel.sites(np.maximum(last, 0) * _GROUP_SPACING, self.frame), 1.0 * (last >= 0))
        is_wanted = (last >= -1) | (last == selector(own.term))
        return Located(own.kernel.sites(own.places(x, self.frame.geometry), self.frame), own.waves(x) * is_wanted)


def make_terms(kernel: Kernel, group_std: float, frame: Frame, box: np.ndarray, sample: np.ndarray) -> list[Term]:
    """For data in the embedded ``box``, with this ``frame`` and a ``sample`` of its coordinates."""
    # An update keeps the frame, and so the centre of any term's projection.
    middle = frame.origin if kernel.leading().warp is None else box.mean(axis=0)
    chart = EARLY_PROJECTION if frame.chart == EARLY_PROJECTION else None
    terms = []
    for component in kernel.components():
        places = component.kernel.warped(component.places(sample, frame.geometry), frame.geometry)
        if component.kernel.warp is None:
            origin = middle[: len(middle) - component.dropped]
        else:
            origin = bounds(embed(places, frame.geometry)).mean(axis=0)
        terms.append(Term(component, Frame.at(origin, frame.geometry, component.kernel.anisotropy, chart)))
    if group_std:
        offsets = Component(Matern(0.5, amplitude=group_std), term=-1)
        terms.append(Term(offsets, Frame("euclidean", np.zeros(1), np.eye(1))))
    return terms


def locate_all(terms: Sequence[Term], points: np.ndarray) -> list[Located]:
    return [term.locate(points) for term in terms]


def term_matrix(term: Term, rows: Located, columns: Located) -> np.ndarray:
    matrix = kernel_matrix(term.component.kernel.profile, rows.sites, columns.sites)
    if not (rows.waves.shape[1] == 1 and rows.waves.min(initial=1) == columns.waves.min(initial=1) == 1):
        matrix *= rows.waves @ columns.waves.T
    return matrix


def sum_matrix(terms: Sequence[Term], rows: Sequence[Located], columns: Sequence[Located]) -> np.ndarray:
    """The covariance between two sets of located points, made in strips so that no second matrix is held."""
    out = np.zeros((len(rows[0].sites), len(columns[0].sites)))
    step = max(1, 2**19 // max(out.shape[1], 1))
    for start in range(0, len(out), step):
        for term, left, right in zip(terms, rows, columns, strict=True):
            out[start : start + step] += term_matrix(term, left.take(slice(start, start + step)), right)
    return out


def prior_variance(located: Sequence[Located]) -> np.ndarray:
    return np.sum([own.sites[:, AMPLITUDE] ** 2 * np.sum(own.waves**2, axis=1) for own in located], axis=0)
