"""Posterior variances k(x, x) − k(x)ᵀ(K + D)⁻¹k(x) from small dense problems, one for each group of nearby targets.

A group sees single observations close by, and pseudo-observations for cells that grow with distance, out to where
nearer data screen them off. Cells close by are merged only as far as the noise hides their detail. The cells
are then halved and the horizon doubled, round by round, for every group whose standard deviations still move.

The last round costs the most, and mostly confirms the one before. So with a rough kernel and many targets, only a
sample is refined, and all the rest take one round that is just fine enough for that sample. Where the sample
shows that the nearest observations will do, they replace the cells.
"""

import ctypes
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy import special
from scipy.linalg import lapack
from scipy.spatial import KDTree

from dnsgp import costs
from dnsgp.compiled.jit import inline, jit
from dnsgp.errors import AccuracyError, warn
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.profiles import Profile
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.spatial.tree import STACK_DEPTH, Tree, build_tree, gap_between, gap_to_point
from dnsgp.variance.cell_tree import NOISELESS, CellTree, build_cells
from dnsgp.variance.nearest import NEIGHBOURS, NearestVariance

# A cell's size over its distance, before the factors in `_choose`.
_FIRST_ANGLE = 3.5
_ROUNDS = 10
# Relative changes of the standard deviation in one round. The error left is about a third of them.
_MEAN_CHANGE, _WORST_CHANGE, _ALARMING_CHANGE = 0.045, 0.06, 0.2
_SMALL_PROBLEM, _MOST_PSEUDO_OBSERVATIONS = 150, 3000
# Shares of the prior variance: the least noise that Cholesky is given, and what its rounding may leave.
_JITTERS, _ROUNDING = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10), 1e-11
_BLOCK = 2**19
_SHELTERING = 8
# The sample that sets the one round, the fewest targets for which that pays, and the errors allowed in the sample.
_SAMPLE, _MANY_TARGETS, _MEAN_ERROR, _WORST_ERROR = 48, 2000, 0.012, 0.06
# Where the local problems can grow no further, going round by round gains little at several times the cost.
_CAPPED_MEAN_ERROR = 0.016
# Single precision leaves about 1e-6 of the prior variance, so it serves variances above this share.
_SINGLE_JITTER, _SINGLE_FROM = 2e-6, 1e-3


class _Search(NamedTuple):
    """What the choice of cells needs: a value for each node, and five that describe the profile."""

    span: np.ndarray
    box: np.ndarray
    counts: np.ndarray
    size: np.ndarray
    resolution: np.ndarray
    shelter: np.ndarray
    slope: float
    screening: float
    rim: float
    horizon: float
    growth: float


def _scales(profile: Profile, dim: int, cells: CellTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node, the size that counts in merging it, the finest detail it resolves, and its shelter."""
    spacings = np.geomspace(1e-12, 1e6, 400)
    widths, weights = profile.gaussians(1.0, 0.0, math.inf)
    # The share of the prior variance that a grid of each spacing, in units of ℓ, cannot represent.
    missed = special.gammaincc(dim / 2, 0.5 * (np.pi * widths / spacings[:, None]) ** 2) @ weights
    log_spacings, log_missed = np.log(spacings), np.log(np.maximum(missed, 1e-300))
    nodes = len(cells.size)
    precision = np.add.reduceat(1 / cells.noise, cells.starts[:-1])
    length = np.add.reduceat(cells.sites[:, LENGTH] / cells.noise, cells.starts[:-1]) / precision

    def log_relative(size: np.ndarray, rows: slice) -> np.ndarray:
        return np.log(np.maximum(size / length[rows], 1e-300))

    def detail(size: np.ndarray, rows: slice) -> np.ndarray:
        return np.exp(np.interp(log_relative(size, rows), log_spacings, log_missed))

    # Detail is resolved down to the spacing whose cells have as much noise as the grid misses.
    log_volume = dim * log_relative(cells.size, slice(None)) - np.log(precision)
    resolution = length * np.exp(np.interp(log_volume, dim * log_spacings + log_missed, log_spacings))

    # A tight, quiet cluster measures slopes, which tell about the empty space around it too.
    size = cells.size.copy()
    for level in range(1, nodes.bit_length()):
        rows = slice(2**level - 1, 2 ** (level + 1) - 1)
        own, around = size[rows], 0.7 * np.repeat(size[rows.start // 2 : rows.start], 2)
        signal = detail(around, rows) / (1 / precision[rows] + detail(own, rows))
        size[rows] = np.clip(own * np.sqrt(signal), own, np.maximum(own, around))

    # A node screens off other data only beyond the distance at which the field varies more than its noise.
    shelter = np.maximum(size, length * np.exp(np.interp(-np.log(precision), log_missed, log_spacings)))
    return size, resolution, shelter


def _search(profile: Profile, dim: int, cells: CellTree) -> _Search:
    # Under a rough kernel near data screen off far data; under a smooth one far data still count.
    # The factors only set where refinement starts and how it spends; they were fitted against dense solves.
    nu = max(profile.smoothness, 0.5)
    return _Search(
        cells.span,
        cells.box,
        np.diff(cells.starts),
        *_scales(profile, dim, cells),
        slope=min(0.5 + 0.75 / nu, 1.0),
        screening=0.12 + 0.25 / nu,
        rim=max(0.45 / nu, 0.4),
        horizon=14 * (0.5 + (2 * nu - 1) ** 2),
        growth=0.0 if nu < 2 else 1.5 if nu < 4 else 2.0,
    )


def _snap(cells: CellTree, search: _Search) -> None:
    """Move pseudo-observations onto real points, in cells wider than the detail that the data resolves.

    There a rough field is nothing like linear, and each acts as one exact point, which must not lie in a gap.
    """
    real = cells.sites[cells.starts[len(cells.size) // 2] :]
    moved = np.flatnonzero(np.repeat(cells.size > search.resolution, search.counts)[: -len(real)])
    if len(moved):
        tree = KDTree(real[:, POSITION], balanced_tree=False, compact_nodes=False)
        cells.sites[moved] = real[tree.query(cells.sites[moved, POSITION], eps=0.5)[1]]


@inline
def _neighbourhood(span: np.ndarray, box: np.ndarray, shelter: np.ndarray, targets: np.ndarray, row: int) -> float:
    """Roughly the radius around a target within which data begin to screen it from the rest."""
    node, gap, radius = 0, gap_to_point(box, 0, targets, row), np.inf
    while True:
        radius = min(radius, math.sqrt(gap) + shelter[node])
        if node >= len(span) // 2 or span[node, 1] - span[node, 0] < 2 * _SHELTERING:
            return radius
        left, right = gap_to_point(box, 2 * node + 1, targets, row), gap_to_point(box, 2 * node + 2, targets, row)
        node, gap = (2 * node + 1, left) if left <= right else (2 * node + 2, right)


@jit
def _choose(search: _Search, targets: np.ndarray, angle: float) -> tuple[np.ndarray, int]:
    """The nodes that look small from all ``targets``, and their count of pseudo-observations. It stops at too many."""
    span, box, counts, size, resolution, shelter, slope, screening, rim, horizon, _ = search
    around, radius = np.empty((1, 2, targets.shape[1])), 1e-300
    for k in range(targets.shape[1]):
        around[0, 0, k] = around[0, 1, k] = targets[0, k]
        for i in range(len(targets)):
            around[0, 0, k], around[0, 1, k] = min(around[0, 0, k], targets[i, k]), max(around[0, 1, k], targets[i, k])
    for i in range(0, len(targets), 1 + len(targets) // 8):
        radius = max(radius, 0.8 * _neighbourhood(span, box, shelter, targets, i))
    chosen, stack = np.empty(_MOST_PSEUDO_OBSERVATIONS + 1, np.int64), np.zeros(STACK_DEPTH, np.int64)
    found, count, top = 0, 0, 1
    while top and count <= _MOST_PSEUDO_OBSERVATIONS:
        top -= 1
        node = stack[top]
        gap = math.sqrt(gap_between(box, node, around, 0))
        if gap > max(horizon / angle, 2.0) * radius:
            continue
        if node < len(span) // 2:
            # The nearest data, such as the rim of a hole, need finer cells than those behind them.
            behind = min(max(0.4 * gap / radius, rim), 1.0) * (1 + gap / radius) ** screening
            if size[node] > angle * behind * (slope * gap + 0.8 * resolution[node]):
                stack[top], stack[top + 1] = 2 * node + 2, 2 * node + 1
                top += 2
                continue
        chosen[found] = node
        found += 1
        count += counts[node]
    return chosen[:found].copy(), count


def _cost(count: int, targets: int) -> float:
    """Of one group with ``count`` pseudo-observations, in seconds."""
    return costs.LOCAL_PROBLEM + count * (count / 2 + targets) * (costs.KERNEL_ENTRY / 2 + costs.FLOP * count)


def _groups(search: _Search, targets: Tree, angle: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Halve the targets while that saves work. Yields rows, their nodes, and the angle they got."""
    order, position, span, _ = targets

    def group(node: int, angle: float) -> tuple[int, float, np.ndarray, int]:
        return node, angle, *_choose(search, position[span[node, 0] : span[node, 1]], angle)

    stack = [group(0, angle)]
    while stack:
        node, used, chosen, count = stack.pop()
        start, stop = span[node].tolist()
        too_many, middle = count > _MOST_PSEUDO_OBSERVATIONS, (start + stop) // 2
        # Halving does not help where a single target needs most of the allowance.
        if too_many and _choose(search, position[middle : middle + 1], used)[1] > 0.6 * _MOST_PSEUDO_OBSERVATIONS:
            stack.append(group(node, 1.1 * used))
            continue
        if stop - start > 1:
            halves = [group(2 * node + 1, used), group(2 * node + 2, used)]
            if too_many or sum(_cost(half[3], middle - start) for half in halves) < _cost(count, stop - start):
                stack += halves
                continue
        yield order[start:stop], chosen, used


def _std_error(variance: np.ndarray, better: np.ndarray) -> np.ndarray:
    """The relative excess of each standard deviation over a ``better`` one."""
    return np.sqrt((variance + _ROUNDING) / (better + _ROUNDING)) - 1


def _is_exact(cells: CellTree, chosen: np.ndarray) -> bool:
    """Whether the nodes hold all the data and merge nothing but repeats."""
    merged = chosen[chosen < len(cells.size) // 2]
    return not cells.size[merged].any() and np.diff(cells.span[chosen]).sum() == cells.span[0, 1]


@cache
def _trsm(kind: str) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_blas", f"{kind}trsm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


def _whiten(factor: np.ndarray, rows: np.ndarray) -> None:
    """Replace each of the C-ordered ``rows`` by U⁻ᵀ times it. SciPy's own wrapper would hold the GIL."""
    count, size = (ctypes.byref(ctypes.c_int(n)) for n in rows.shape)
    one = ctypes.byref(ctypes.c_float(1.0) if rows.itemsize == 4 else ctypes.c_double(1.0))
    _trsm("s" if rows.itemsize == 4 else "d")(
        b"L", b"U", b"T", b"N", size, count, one, factor.ctypes.data, size, rows.ctypes.data, size
    )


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
        self._data = None if cells is None else (cells, _search(profile, dim, cells))
        if self._data and not self._data[1].growth:
            _snap(*self._data)

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        """The variances ``(m,)`` at target sites ``(m, d + 2)``. It warns if some did not settle."""
        share = np.ones(len(targets))
        if self._data is not None:
            for start in range(0, len(targets), _BLOCK):
                block = np.array(targets[start : start + _BLOCK], dtype=float)
                block[:, AMPLITUDE] = 1.0
                share[start : start + _BLOCK] = self._variances(*self._data, block)
        return share * targets[:, AMPLITUDE] ** 2

    @cached_property
    def _nearest(self) -> NearestVariance:
        assert self._data is not None
        cells = self._data[0]
        leaves = slice(cells.starts[len(cells.size) // 2], None)
        return NearestVariance(self._profile, cells.sites[leaves], cells.noise[leaves])

    def _nearest_suffice(self, cells: CellTree, sample: np.ndarray, exact: np.ndarray) -> bool:
        """In a volume, cells are dear and coarse: a target among the data touches hundreds of them."""
        if sample.shape[1] - 2 < 3 or cells.span[0, 1] <= NEIGHBOURS:
            return False
        error = _std_error(self._nearest(sample), exact)
        error = error[~np.isnan(error)]
        return len(error) >= 0.75 * len(sample) and error.mean() < _MEAN_ERROR / 2 and error.max() < _WORST_ERROR / 2

    def _variances(self, cells: CellTree, search: _Search, targets: np.ndarray, may_screen: bool = True) -> np.ndarray:
        """At targets of amplitude 1."""
        if search.growth or len(targets) < _MANY_TARGETS:
            return self._refine(cells, search, targets)
        tree = build_tree(targets[:, POSITION], leaf_size=1)
        sample = tree.order[((np.arange(_SAMPLE) + 0.5) * len(targets) / _SAMPLE).astype(int)]
        exact = self._refine(cells, search, targets[sample], 0.5)
        if may_screen and self._nearest_suffice(cells, targets[sample], exact):
            variance = np.empty(len(targets))
            variance[tree.order] = self._nearest(targets[tree.order])
            if (in_holes := np.isnan(variance)).any():
                variance[in_holes] = self._variances(cells, search, targets[in_holes], may_screen=False)
            return variance
        variance, angle = np.zeros(len(targets)), 0.7 * _FIRST_ANGLE
        is_sampled, single = np.isin(np.arange(len(targets)), sample), exact.min() > _SINGLE_FROM
        for _ in range(_ROUNDS):
            groups = list(_groups(search, tree, angle))
            for rows, chosen, _ in groups:
                if len(own := rows[is_sampled[rows]]):
                    variance[own] = self._solve(*cells.pseudo_observations(chosen), targets[own], single)
            error = _std_error(variance[sample], exact)
            is_capped = any(used > angle for _, _, used in groups)
            allowed = _CAPPED_MEAN_ERROR if is_capped else _MEAN_ERROR
            # Coarse cells raise a variance, so a result below the sample's shows mostly the sample's own error.
            if (
                excess := max(error.mean() / allowed, -error.mean() / (2 * allowed), np.sort(error)[-2] / _WORST_ERROR)
            ) <= 1:
                for rows, chosen, _ in groups:
                    variance[rows] = self._solve(*cells.pseudo_observations(chosen), targets[rows], single)
                return variance
            if is_capped:
                break
            # The error falls about as the square of the angle.
            angle *= float(np.clip(0.95 * excess**-0.5, 0.5, 0.85))
        return self._refine(cells, search, targets)

    def _refine(self, cells: CellTree, search: _Search, targets: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Round by round, until the change is within a ``share`` of what is usually allowed."""
        variance, change = np.full(len(targets), np.inf), np.full(len(targets), np.inf)
        pending, counts = np.ones(len(targets), dtype=bool), np.zeros(len(targets))
        for angle in (_FIRST_ANGLE * 0.5 ** np.arange(_ROUNDS)).tolist():
            rows = np.flatnonzero(pending)
            if not len(rows):
                break
            for members, chosen, used in _groups(search, build_tree(targets[rows, POSITION], leaf_size=1), angle):
                group = rows[members]
                sites, noise = cells.pseudo_observations(chosen)
                finer = self._solve(sites, noise, targets[group])
                moved = np.abs(_std_error(variance[group], finer))
                # The error can stall, with a smooth kernel or a small problem: ask for growth, or a second calm round.
                grown = len(sites) >= (2 if len(sites) < _SMALL_PROBLEM else search.growth) * counts[group].mean()
                proven = grown or change[group].max() < _WORST_CHANGE
                if _is_exact(cells, chosen):
                    moved[:], proven = 0.0, True
                elif used > 1.5 * angle:
                    moved = change[group]  # So small a step proves nothing.
                variance[group], change[group], counts[group] = finer, moved, len(sites)
                settled = proven and moved.max() < _WORST_CHANGE and moved.mean() < share * _MEAN_CHANGE
                pending[group] = not settled and used == angle
        if change.max() > _ALARMING_CHANGE:
            warn(
                "Some posterior standard deviations did not settle and may be more than 6% off, most likely "
                "too high. This happens with a very smooth kernel and little noise. The diagonal of "
                "Posterior.covariance is exact; a smaller nu or more noise avoids the problem.",
                RuntimeWarning,
            )
        return variance

    def _solve(self, sites: np.ndarray, noise: np.ndarray, targets: np.ndarray, single: bool = False) -> np.ndarray:
        """The variances of a dense process. ``single`` precision is twice as fast, and is tried first."""
        dtype, cholesky = (np.float32, lapack.spotrf) if single else (np.float64, lapack.dpotrf)
        for jitter in (_SINGLE_JITTER,) if single else _JITTERS:
            matrix = kernel_matrix(self._profile, sites).astype(dtype, copy=False)
            np.fill_diagonal(matrix, matrix.diagonal() + np.maximum(noise, jitter))
            factor, failed = cholesky(matrix.T, lower=False, overwrite_a=True, clean=False)
            if not failed:
                break
        else:
            if single:
                return self._solve(sites, noise, targets)
            raise AccuracyError(
                "The kernel matrix is not positive definite; check the points and the kernel for overflow."
            )
        noiseless = np.flatnonzero(noise < 2 * NOISELESS)
        variance = np.empty(len(targets))
        step = 2**20 // len(sites)
        for start in range(0, len(targets), step):
            cross = kernel_matrix(self._profile, targets[start : start + step], sites)
            unknown = (cross[:, noiseless] < 1 - _JITTERS[0]).all(axis=1)
            _whiten(factor, cross := cross.astype(dtype, copy=False))
            variance[start : start + step] = unknown * (1 - np.einsum("ij,ij->i", cross, cross))
        if single and variance.min() < _SINGLE_FROM / 2:
            return self._solve(sites, noise, targets)
        return np.maximum(variance, 0.0)
