"""The near field: the narrowest Gaussians of a kernel, as a sparse matrix (the real-space sum of Ewald's method).

Nᵢⱼ = aᵢ aⱼ (ℓᵢℓⱼ/s²)^(d/2) ∫ exp(−r²/2b²) dμ(b; s) over the narrow widths b, for r within a radius
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit
from dnsgp.compiled.table import Panels, Table, bits_for, locate, multiply_by_quintic, tabulate
from dnsgp.kernels.covariance import pair, profile_table
from dnsgp.kernels.profiles import Part
from dnsgp.spatial.sites import AMPLITUDE, LENGTH, POSITION
from dnsgp.spatial.tree import Tree, build_tree, gather_near, squared_distances

_DEGREE = 5
_LEAF = 16
# Pairs in a strip: the most memory that a near field takes when it is not kept.
_STRIP_PAIRS = 2**21


class Strip(NamedTuple):
    """Some rows of the matrix, in compressed sparse row form."""

    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@jit
def _find_pairs(
    targets: Tree,
    sources: Tree,
    leaf: int,
    r2: float,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> int:
    """Write pairs and squared distances, from target ``leaf`` until the arrays are full; return the next leaf."""
    here, span, size = targets.position, targets.span, len(sources.order)
    found, near, gaps = np.empty(size, np.int64), np.empty((here.shape[1], size)), np.empty(size)
    used, first = np.uint64(0), span[leaf, 0]
    starts[0] = 0
    while leaf < len(span):
        count = gather_near(sources, targets.box, leaf, r2, found, near)
        if np.int64(used) + count * (span[leaf, 1] - span[leaf, 0]) >= len(values):
            break
        for slot in range(count):
            found[slot] = sources.order[found[slot]]
        for i in range(span[leaf, 0], span[leaf, 1]):
            squared_distances(near, count, len(near), here, i, gaps)
            for slot in range(count):
                # Writing always, and advancing only on a hit, avoids a branch that cannot be predicted.
                columns[used], values[used] = found[slot], gaps[slot]
                used += np.uint64(gaps[slot] <= r2)
            starts[i - first + 1] = used
        leaf += 1
    return leaf


@inline
def _quintic(coefficients: np.ndarray, at: np.uint64, stride: np.uint64, u: float) -> float:
    """Written out, with unsigned indices, so that a loop over consecutive ``at`` is vectorised."""
    double = stride + stride
    low, middle, high = at, at + double, at + double + double
    upper = coefficients[middle] + u * (
        coefficients[middle + stride] + u * (coefficients[high] + u * coefficients[high + stride])
    )
    return coefficients[low] + u * (coefficients[low + stride] + u * upper)


@jit
def _entries(radial: Table, by_length: Table, targets: np.ndarray, sources: np.ndarray, strip: Strip) -> None:
    """Turn squared distances into entries. Without terms in ``by_length``, the part is a function of r²/s² alone."""
    f, g, dim = radial.coefficients, by_length.coefficients, targets.shape[1] - 2
    rows, starts, columns, values = strip
    scaled, flat_f, flat_g = np.empty(len(sources)), f.reshape(-1), g.reshape(-1)
    terms, step = np.uint64(f.shape[2]), np.uint64(f.shape[1] * f.shape[2])
    for i in range(len(rows)):
        length, amplitude = targets[rows[i], LENGTH], targets[rows[i], AMPLITUDE]
        row, others = values[starts[i] : starts[i + 1]], columns[starts[i] : starts[i + 1]]
        for j in range(len(row)):
            inverse_s2, overlap = pair(length, sources[others[j], LENGTH], dim)
            scaled[j] = row[j] * inverse_s2
            if g.size:
                p, u = locate(row[j], radial.shift, radial.offset, len(f))
                q, v = locate(1 / inverse_s2, by_length.shift, by_length.offset, len(g))
                total = 0.0
                for term in range(terms):
                    total += _quintic(flat_f, p * step + term, terms, u) * _quintic(flat_g, q * step + term, terms, v)
                overlap *= total
            row[j] = amplitude * sources[others[j], AMPLITUDE] * overlap
        if not g.size:
            multiply_by_quintic(Table(f.reshape(len(f), -1), radial.shift, radial.offset), scaled[: len(row)], row)


@jit
def _multiply(strip: Strip, vectors: np.ndarray, out: np.ndarray) -> None:
    rows, starts, columns, values = strip
    width = vectors.shape[1]
    for i in range(len(rows)):
        # Up to four vectors at a time, so that a trend's columns share one pass over the matrix.
        k = 0
        while k + 4 <= width:
            a = b = c = d = 0.0
            for entry in range(starts[i], starts[i + 1]):
                j, value = columns[entry], values[entry]
                a, b = a + value * vectors[j, k], b + value * vectors[j, k + 1]
                c, d = c + value * vectors[j, k + 2], d + value * vectors[j, k + 3]
            for offset, total in enumerate((a, b, c, d)):
                out[rows[i], k + offset] = total
            k += 4
        for column in range(k, width):
            a = 0.0
            for entry in range(starts[i], starts[i + 1]):
                a += values[entry] * vectors[columns[entry], column]
            out[rows[i], column] = a


class NearField:
    """A part of a profile within ``radius``, tabulated as Σ f(r²) g(s²) with entries good to ``precision``."""

    def __init__(self, part: Part, lengths: tuple[float, float], radius: float, precision: float) -> None:
        self.radius, self._by_length = radius, Table(np.zeros((0, 0, 0)), 0, 0)
        if math.isinf(part.high):
            self._radial = profile_table(part.profile)
            return
        shortest = np.array([lengths[0] ** 2])
        # Start the table where the part begins to differ from its value at zero.
        probes = np.append(0.0, radius**2 * 4.0 ** -np.arange(1, 62))
        probed = part.values(probes, shortest)[:, 0]
        change = np.abs(probed[1:] - probed[0])
        flat = probes[1:][min(int(np.sum(change > max(precision / 8, 4e-16))), 60)]
        # A sharply peaked mixture is as demanding as one Gaussian, which this density resolves.
        bits = bits_for(precision / 8, _DEGREE)
        if lengths[0] == lengths[1]:
            ends = flat / shortest[0], 1.01 * radius**2 / shortest[0]
            self._radial = tabulate(lambda q: part.values(q * shortest, shortest)[:, 0], *ends, bits, _DEGREE)
            return
        distances = Panels(flat, 1.01 * radius**2, bits, _DEGREE)
        widths = Panels(0.99 * lengths[0] ** 2, 1.01 * lengths[1] ** 2, bits + 1, _DEGREE)
        s2 = np.maximum(widths.nodes, widths.nodes[1:].min())
        # The part is smooth in log r², so a few rows per octave span all the others.
        sample = part.values(np.append(0.0, np.geomspace(flat, 1.01 * radius**2, 600)), s2)
        left, singular, right = np.linalg.svd(sample, full_matrices=False)
        size = np.abs(left).max(axis=0) * singular * np.abs(right).max(axis=1)
        right = right[: max(1, int(np.sum(size > max(precision / 4, 1e-15 * size[0]))))].T
        pieces = np.array_split(distances.nodes, 1 + len(distances.nodes) // 4096)
        self._radial = distances.table(np.concatenate([part.values(r2, s2) @ right for r2 in pieces]))
        self._by_length = widths.table(right)

    @property
    def terms(self) -> int:
        """How many products f g there are; none where the part is a function of r²/s²."""
        return self._by_length.coefficients.shape[2]

    def strips(self, targets: np.ndarray, sources: np.ndarray) -> Iterator[Strip]:
        """The matrix between two sets of sites, some rows at a time."""
        targets, sources = np.ascontiguousarray(targets), np.ascontiguousarray(sources)
        target_tree = build_tree(targets[:, POSITION], _LEAF)
        source_tree = target_tree if sources is targets else build_tree(sources[:, POSITION], _LEAF)
        span, radial = target_tree.span, self._radial._replace(coefficients=np.atleast_3d(self._radial.coefficients))
        capacity = min(max(_STRIP_PAIRS, _LEAF * len(sources)), len(targets) * len(sources)) + 1
        starts = np.empty(len(targets) + 1, np.uint64)
        columns, values = np.empty(capacity, np.uint32), np.empty(capacity)
        leaf = len(span) // 2
        while leaf < len(span):
            after = _find_pairs(target_tree, source_tree, leaf, self.radius**2, starts, columns, values)
            rows = target_tree.order[span[leaf, 0] : span[after - 1, 1]]
            used = int(starts[len(rows)])
            strip = Strip(rows, starts[: len(rows) + 1].copy(), columns[:used].copy(), values[:used].copy())
            _entries(radial, self._by_length, targets, sources, strip)
            yield strip
            leaf = after


def multiply(strips: Iterable[Strip], vectors: np.ndarray, rows: int) -> np.ndarray:
    """The matrix of ``strips`` times ``vectors``, with shape ``(rows, k)``."""
    vectors = np.ascontiguousarray(vectors)
    out = np.zeros((rows, vectors.shape[1]))
    for strip in strips:
        _multiply(strip, vectors, out)
    return out
