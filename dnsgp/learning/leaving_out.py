"""Leaving out each label in turn, without a fit for each.

With Q the precision of the data once the trend is integrated out, the rows s, predicted from all the others, have the
errors Q_ss⁻¹ (Q y)_s and the covariance Q_ss⁻¹. Few rows give Q directly. Along a record, the precision P of the terms
that pass dies away in time, so dense windows give its rows. The trend, and the terms that last, are then columns Z:

    Q = P − P Z (K⁻¹ + ZᵀP Z)⁻¹ ZᵀP.
"""

from typing import cast

import numpy as np
from scipy import linalg

from dnsgp.inputs.source import Rows
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.kernel import Component
from dnsgp.kernels.terms import Located, Term, as_points, locate_all, sum_matrix
from dnsgp.product.places import Places
from dnsgp.solvers.dense import cholesky
from dnsgp.solvers.problem import Problem

# The most rows in one window, and the most columns of Z.
_MOST_ROWS, _MOST_COLUMNS = 5000, 3000
# A window starts with about this many rows, of which the share after it is each margin.
_FIRST_ROWS, _MARGIN_SHARE = 1600, 0.25
_JITTER = 1e-9


def _inverse(matrix: np.ndarray) -> np.ndarray:
    upper = np.triu(linalg.lapack.dpotri(cholesky(matrix).T, overwrite_c=True)[0])
    return upper + np.triu(upper, 1).T


def _lasting_columns(term: Term, located: Located) -> np.ndarray | None:
    """Columns whose coefficients are standard normal."""
    places = Places(located)
    if len(places.sites) * places.waves > _MOST_COLUMNS:
        return None
    matrix = kernel_matrix(term.component.kernel.profile, places.sites)
    matrix[np.diag_indices(len(matrix))] *= 1 + _JITTER
    root = np.tril(cholesky(matrix))[places.label]
    return np.hstack([root * wave[:, None] for wave in located.waves.T])


def _precision(
    terms: list[Term],
    located: list[Located],
    noise: np.ndarray,
    label: np.ndarray,
    columns: np.ndarray,
    size: int,
    tol: float,
) -> tuple[list[np.ndarray], np.ndarray] | None:
    """Each label's block of P, and P times the ``columns``, from windows of ``size`` rows, unless too short."""
    count, margin = len(noise), 0 if size >= len(noise) else int(_MARGIN_SHARE * size)
    members = [np.flatnonzero(label == own) for own in range(label.max() + 1)]
    blocks, product = [np.zeros((len(rows),) * 2) for rows in members], np.empty(columns.shape)
    for start in range(0, count, size - 2 * margin):
        stop = min(start + size - 2 * margin, count)
        low, high = max(start - margin, 0), min(stop + margin, count)
        own = [one.take(slice(low, high)) for one in located]
        matrix = (sum_matrix(terms, own, own) if terms else 0) + np.diag(noise[low:high])
        rows = _inverse(matrix)[start - low : stop - low]
        # What the outer quarter of a margin still adds shows what lies beyond it.
        rim = np.r_[: (low > 0) * margin // 4, high - low - (high < count) * margin // 4 : high - low]
        if np.mean(np.sum(rows[:, rim] ** 2, axis=1) / rows.diagonal(start - low) ** 2) > tol**2:
            return None
        product[start:stop] = rows @ columns[low:high]
        for block, mine in zip(blocks, members, strict=True):
            inner, outer = (slice(*np.searchsorted(mine, ends)) for ends in ((start, stop), (low, high)))
            block[inner, outer] = rows[np.ix_(mine[inner] - start, mine[outer] - low)]
    return blocks, product


def leave_out(problem: Problem, rows: Rows, label: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The errors ``(n, k)`` and their standard deviations ``(n,)``, for labels from 0; None if it would not pay."""
    design, order = problem.design, np.argsort(rows.x[:, -1], kind="stable")
    rows, label, is_few = rows.take(order), label[order], len(order) <= _MOST_ROWS
    terms = list(design.sum_terms or [Term(Component(design.kernel), design.frame)])
    located = locate_all(terms, as_points(rows.x, design.frame.geometry, rows.group))
    lasts = [not is_few and (term.is_offsets or term.component.dropped > 0) for term in terms]
    lasting = [_lasting_columns(term, own) for term, own, flag in zip(terms, located, lasts, strict=True) if flag]
    held = 16.0 * np.sum(np.bincount(label) ** 2) + 24.0 * len(order) * sum(
        0 if z is None else z.shape[1] for z in lasting
    )
    if (
        any(own is None for own in lasting)
        or np.bincount(label).max() > _MOST_ROWS
        or held > problem.resources.usable / 2
    ):
        return None
    columns = np.hstack([design.columns(rows), *cast(list[np.ndarray], lasting)])
    passing = [[own for own, flag in zip(both, lasts, strict=True) if not flag] for both in (terms, located)]
    for size in [len(order)] if is_few else np.geomspace(_FIRST_ROWS, _MOST_ROWS, 4).astype(int).tolist():
        if found := _precision(*passing, design.noise(rows) ** 2, label, columns, size, problem.tol):  # type: ignore[call-arg, arg-type]
            break
    else:
        return None
    (blocks, product), fields = found, design.fields
    inner = columns[:, fields:].T @ product[:, fields:]
    inner = (inner + inner.T) / 2 + np.diag(np.arange(len(inner)) >= design.terms)
    spread = linalg.solve_triangular(np.linalg.cholesky(inner), product[:, fields:].T, lower=True).T
    weights = product[:, :fields] - spread @ (spread.T @ columns[:, :fields])
    errors, std = np.empty(weights.shape), np.empty(len(order))
    for own, block in enumerate(blocks):
        mine = np.flatnonzero(label == own)
        covariance = _inverse((block + block.T) / 2 - spread[mine] @ spread[mine].T)
        errors[order[mine]], std[order[mine]] = (
            covariance @ weights[mine] * design.trend.scale,
            covariance.diagonal() ** 0.5,
        )
    return errors, std
