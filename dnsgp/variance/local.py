"""Posterior variances k(x, x) − k(x)ᵀ(K + D)⁻¹k(x) from small dense problems, one for each group of nearby targets.

A group sees single observations close by, and pseudo-observations for cells that grow with distance, out to where
nearer data screen them off. Cells close by are merged only as far as the noise hides their detail. The cells
are then halved and the horizon doubled, round by round, for every group whose standard deviations still move.

The last round costs the most, and mostly confirms the one before. So with a rough kernel and many targets, only a
sample is refined, and all the rest take one round that is just fine enough for that sample.
"""

from typing import Any, NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.errors import warn
from dnsgp.kernels.covariance import Tables, both_tables
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.spatial.tree import build_tree
from dnsgp.variance.cell_tree import CellTree, build_cells
from dnsgp.variance.choosing import MOST_PSEUDO_OBSERVATIONS, CellSearch, cell_search, choose_cells, snap
from dnsgp.variance.greedy import WORKSPACE, Effort, explain

# A cell's size over its distance, before the factors in `choose_cells`.
_FIRST_ANGLE = 3.5
_ROUNDS = 10
# Under a rough kernel, wider cells can span two levels, and then two rounds agree while both are 7% too high.
_TRUSTED_ANGLE = 1.0
# In gaps and beyond the data, rounds can stall up to 20% off until this angle (benchmarks/sweep.py). Few targets are
# always taken so far, and many if a sample of them stalls.
_SAFE_ANGLE = 0.5
# Relative changes of the standard deviation in one round. The error left is about a third of them.
_MEAN_CHANGE, _WORST_CHANGE, _ALARMING_CHANGE = 0.035, 0.05, 0.15
_SMALL_PROBLEM, _LARGEST_GROUP = 150, 32
# The share of the prior variance that rounding may leave.
_ROUNDING = 1e-11
# The `explain` slack for the one round of many targets, for refinement, and for refinement with a smooth kernel.
# There many small gains can add up to 7% (benchmarks/sweep.py).
_SLACK, _TIGHT_SLACK, _SMOOTH_SLACK = 0.015, 0.003, 0.001
# In multiply-adds: the set-up of a group, and one entry of the kernel matrix.
_GROUP_COST, _ENTRY_COST = 1e5, 25.0
# The least share of the prior variance that single precision, which is twice as quick, is trusted with.
_LEAST_SINGLE = 1e-3
# The step at which that round first drops observations, which saves a third of its time (benchmarks/ablation.py).
# Sooner, or with ν of 1 or more, a target in a thousand loses data that it needs, and is 8 to 18% off.
_PRUNE_AT = 6
_BLOCK = 2**20
# The sample that sets the one round, the fewest targets for which that pays, and the errors allowed in the sample.
_SAMPLE, _MANY_TARGETS, _MEAN_ERROR, _WORST_ERROR = 96, 1000, 0.01, 0.035
# At a wider angle about one target in a thousand is over 6% off, which a sample does not show.
_WIDEST_ONE_ROUND = 1.3
# The greatest share of a variance that is taken off on the evidence of the sample.
_MOST_LOWERED = 0.05
# Where the local problems can grow no further, going round by round gains little at several times the cost.
_CAPPED_EXCESS = 1.7


@inline
def _cost(count: int, targets: int) -> float:
    """Of one group with ``count`` pseudo-observations, of which `explain` takes more for more targets."""
    rank = 14 + 1.6 * targets
    return _GROUP_COST + count * (_ENTRY_COST * (targets + rank) + rank * (rank / 2 + 2 * targets))


class _Round(NamedTuple):
    """For each target: its variance, its group, and that group's size, count of pseudo-observations and angle.

    A group that holds all the data, and merges nothing but repeats, has the angle 0.
    """

    variance: np.ndarray
    group: np.ndarray
    size: np.ndarray
    neighbours: np.ndarray
    angle: np.ndarray


@jit
def _solve_group(
    tables: Tables,
    cells: CellTree,
    chosen: np.ndarray,
    count: int,
    targets: np.ndarray,
    effort: Effort,
    space: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """The variances from the ``chosen`` nodes, and whether those are all the data."""
    sites, noise, at, points = np.empty((cells.sites.shape[1], count), space.dtype), np.empty(count, space.dtype), 0, 0
    # From the first target and in units of its length, so that single precision holds them.
    origin, unit = targets[0].copy(), np.full(targets.shape[1], 1 / targets[0, LENGTH])
    origin[LENGTH], origin[AMPLITUDE], unit[AMPLITUDE] = 0.0, 0.0, 1.0
    for node in chosen:
        points += (cells.span[node, 1] - cells.span[node, 0]) * (node >= len(cells.size) // 2 or cells.size[node] == 0)
        for row in range(cells.starts[node], cells.starts[node + 1]):
            for column in range(len(sites)):
                sites[column, at] = (cells.sites[row, column] - origin[column]) * unit[column]
            noise[at] = cells.noise[row]
            at += 1
    return explain(tables, sites, noise, (targets - origin) * unit, effort, space), points == cells.span[0, 1]


@jit
def _sweep(
    tables: Tables,
    cells: CellTree,
    search: CellSearch,
    edges: np.ndarray,
    targets: np.ndarray,
    wanted: np.ndarray,
    first: float,
    effort: Effort,
    usual: float,
    single: bool,
    out: _Round,
) -> None:
    """Solve each group between two ``edges`` that has a ``wanted`` target.

    One with more than the ``usual`` count of pseudo-observations is halved while that saves work.
    """
    position, space = np.ascontiguousarray(targets[:, : targets.shape[1] - 2]), np.empty(WORKSPACE)
    for leaf in range(len(edges) - 1):
        if not wanted[edges[leaf] : edges[leaf + 1]].any():
            continue
        chosen, count = choose_cells(search, position[edges[leaf] : edges[leaf + 1]], first)
        stack = [(edges[leaf], edges[leaf + 1], first, chosen, count)]
        while stack:
            start, stop, angle, chosen, count = stack.pop()
            too_many, middle = count > MOST_PSEUDO_OBSERVATIONS, (start + stop) // 2
            # Halving does not help where a single target needs most of the allowance.
            if (
                too_many
                and choose_cells(search, position[middle : middle + 1], angle)[1] > 0.6 * MOST_PSEUDO_OBSERVATIONS
            ):
                chosen, count = choose_cells(search, position[start:stop], 1.1 * angle)
                stack.append((start, stop, 1.1 * angle, chosen, count))
                continue
            if stop - start > 1 and (too_many or count > usual):
                left, right = (
                    choose_cells(search, position[start:middle], angle),
                    choose_cells(search, position[middle:stop], angle),
                )
                halved = _cost(left[1], middle - start) + _cost(right[1], stop - middle)
                if too_many or halved < _cost(count, stop - start):
                    stack.append((start, middle, angle, left[0], left[1]))
                    stack.append((middle, stop, angle, right[0], right[1]))
                    continue
            problem, variance = (tables, cells, chosen, count, targets[start:stop], effort), np.zeros(1)
            if single:
                variance, is_exact = _solve_group(*problem, space.view(np.float32))
            if variance.min() < _LEAST_SINGLE:
                variance, is_exact = _solve_group(*problem, space)
            for row in range(start, stop):
                out.variance[row], out.group[row], out.size[row] = variance[row - start], start, stop - start
                out.neighbours[row], out.angle[row] = count, 0.0 if is_exact else angle


def _std_error(variance: np.ndarray, better: np.ndarray) -> np.ndarray:
    """The relative excess of each standard deviation over a ``better`` one."""
    return np.sqrt((variance + _ROUNDING) / (better + _ROUNDING)) - 1


def _lowered(variance: np.ndarray, share: float) -> np.ndarray:
    """``variance``, relative to the prior's, less a ``share`` that fades to 0 where the data explains nothing."""
    return variance * (1 - share * (1 - variance))


class LocalVariance:
    """The posterior variance k(x, x) − k*ᵀ(K + D)⁻¹k* of a zero-mean process, without a solve per target.

    Its square root is within about 1% of the exact one on average. Within that error, the value at a
    target depends on which others come with it. Calls change nothing, so threads may share an instance.

    Parameters
    ----------
    profile : Profile
    sites : ndarray of shape (n, d + 2)
        Where the data are, or their `summarise`.
    noise_variance : float or ndarray of shape (n,)
        The diagonal of D. It may be zero.
    """

    def __init__(self, profile: Profile, sites: np.ndarray, noise_variance: np.ndarray | float) -> None:
        self._profile, dim = profile, sites.shape[1] - 2
        cells = build_cells(sites, noise_variance)
        self._data = None if cells is None else (cells, cell_search(profile, dim, cells))
        if self._data and not self._data[1].growth:
            snap(*self._data)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        """The variances ``(m,)`` at target sites ``(m, d + 2)``. It warns if some did not settle."""
        share = np.ones(len(targets))
        if self._data is not None:
            for start in range(0, len(targets), _BLOCK):
                block = np.array(targets[start : start + _BLOCK], dtype=float)
                block[:, AMPLITUDE] = 1.0
                share[start : start + _BLOCK] = self._variances(self._data[1].growth, block)
        return share * targets[:, AMPLITUDE] ** 2

    def _round(
        self,
        targets: np.ndarray,
        angle: float,
        effort: Effort,
        wanted: Any = slice(None),
        like: _Round | None = None,
        single: bool = False,
    ) -> _Round:
        """For the ``wanted`` ones among ``targets`` that are in a spatial order, in groups ``like`` a trial's."""
        size, usual = (
            (_LARGEST_GROUP, 0.0)
            if like is None
            else (min(2.4 * like.size.mean(), _LARGEST_GROUP), 2 * like.neighbours.mean())
        )
        assert self._data is not None
        out, is_wanted = _Round(*np.empty((5, len(targets)))), np.zeros(len(targets), dtype=bool)
        is_wanted[wanted] = True
        tables, edges = both_tables(self._profile), _group_edges(len(targets), size)
        _sweep(tables, *self._data, edges, targets, is_wanted, angle, effort, usual, single, out)
        return _Round(*(values[wanted] for values in out))

    def _variances(self, growth: float, targets: np.ndarray) -> np.ndarray:
        """At targets of amplitude 1. Many targets under a rough kernel take the one round that suits a sample."""
        order = build_tree(targets[:, POSITION], leaf_size=1).order
        targets, variance = targets[order], np.empty(len(targets))
        sample, trusted = ((np.arange(_SAMPLE) + 0.5) * len(targets) / _SAMPLE).astype(int), _SAFE_ANGLE
        if growth and len(targets) >= _MANY_TARGETS:
            quick, safe = (self._refine(growth, targets[sample], own) for own in (np.inf, _SAFE_ANGLE))
            trusted = np.inf if np.abs(_std_error(quick, safe)).max() < _WORST_ERROR else _SAFE_ANGLE
        elif len(targets) >= _MANY_TARGETS:
            angle, slack, trusted = _WIDEST_ONE_ROUND, _SLACK, _TRUSTED_ANGLE
            prune_at = _PRUNE_AT if self._profile.smoothness < 1 else -1
            exact = self._refine(growth, targets[sample], trusted, 0.5)
            single = bool(np.quantile(exact, 0.2) > 2 * _LEAST_SINGLE)
            for _ in range(_ROUNDS):
                trial = self._round(targets, angle, Effort(slack, prune_at), sample, single=single)
                # What a round leaves out raises every variance a little, and the sample shows by how much.
                usual = np.sum(np.clip(1 - exact / (trial.variance + _ROUNDING), 0, 0.1)) / max(np.sum(1 - exact), 1e-9)
                error = np.abs(_std_error(_lowered(trial.variance, usual), exact))
                is_capped = (trial.angle > angle).any()
                excess = max(error.mean() / _MEAN_ERROR, np.sort(error)[-2] / _WORST_ERROR, usual / _MOST_LOWERED)
                if excess <= (_CAPPED_EXCESS if is_capped else 1):
                    variance[order] = _lowered(
                        self._round(targets, angle, Effort(slack, prune_at), like=trial, single=single).variance, usual
                    )
                    return variance
                if is_capped:
                    break
                # The error falls about as the square of the angle.
                step = float(np.clip(excess**-0.5, 0.75, 0.88))
                angle, slack, prune_at = angle * step, max(slack * step**0.5, _TIGHT_SLACK), 2 * prune_at
        variance[order] = self._refine(growth, targets, trusted)
        return variance

    def _refine(self, growth: float, targets: np.ndarray, trusted: float, share: float = 1.0) -> np.ndarray:
        """Round by round, to below the ``trusted`` angle, and until the change is within a ``share`` of the usual."""
        variance, change = np.full(len(targets), np.inf), np.full(len(targets), np.inf)
        rows, counts = np.arange(len(targets)), np.zeros(len(targets))
        for angle in (_FIRST_ANGLE * 0.5 ** np.arange(_ROUNDS)).tolist():
            finer = self._round(targets[rows], angle, Effort(_SMOOTH_SLACK if growth else _TIGHT_SLACK))
            moved, is_exact = np.abs(_std_error(variance[rows], finer.variance)), finer.angle == 0
            # A step that the allowance cut short proves nothing.
            moved = np.where(is_exact, 0.0, np.where(finer.angle > 1.5 * angle, change[rows], moved))
            starts = np.flatnonzero(np.diff(finer.group, prepend=-1))
            sizes, count = np.diff(starts, append=len(rows)), finer.neighbours[starts]
            # The error can stall, with a smooth kernel or a small problem: ask for growth, or a second calm round.
            grown = count >= np.where(count < _SMALL_PROBLEM, 2, growth) * np.add.reduceat(counts[rows], starts) / sizes
            proven = grown | (np.maximum.reduceat(change[rows], starts) < _WORST_CHANGE)
            proven = is_exact[starts] | (proven & (angle < trusted))
            calm = np.maximum.reduceat(moved, starts) < _WORST_CHANGE
            calm &= np.add.reduceat(moved, starts) < share * _MEAN_CHANGE * sizes
            variance[rows], change[rows], counts[rows] = finer.variance, moved, finer.neighbours
            if not len(rows := rows[~np.repeat(proven & calm, sizes) & (finer.angle == angle)]):
                break
        if change.max() > _ALARMING_CHANGE:
            warn(
                "Some posterior standard deviations did not settle and may be more than 6% off, most likely "
                "too high. This happens with a very smooth kernel and little noise. The diagonal of "
                "Posterior.covariance is exact; a smaller nu or more noise avoids the problem.",
                RuntimeWarning,
            )
        return variance


def _group_edges(count: int, size: float) -> np.ndarray:
    """Where ``count`` targets in the order of their tree are cut into nodes of at most this ``size``."""
    leaves, edges = count / size, np.array([0, count])
    while len(edges) - 1 < leaves:
        edges = np.insert(edges, np.arange(1, len(edges)), (edges[:-1] + edges[1:]) // 2)
    return edges
