"""Piecewise polynomials on geometric panels, indexed by the bits of a float.

The exponent and leading mantissa bits of x number its panel, and the remaining bits are its position
there. A look-up therefore needs no logarithm, and it resolves power laws near zero. Row 0 holds the
value at x = 0 and serves everything below the table; the last row is zero and serves everything above.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dnsgp.compiled.jit import inline, jit

_MANTISSA_BITS = 52


class Table(NamedTuple):
    """Polynomial coefficients ``(rows, degree + 1, ...)``, lowest power first, and how to index them."""

    coefficients: np.ndarray
    shift: int
    offset: int


class Panels:
    """The panels that cover ``low`` to ``high``, with ``2**bits`` of them in an octave."""

    def __init__(self, low: float, high: float, bits: int, degree: int) -> None:
        self._shift = _MANTISSA_BITS - bits
        first, last = np.array([low, high], dtype=float).view(np.int64) >> self._shift
        self._offset = int(first) - 1
        edges = (np.arange(first, last + 2) << self._shift).view(np.float64)
        self._local = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
        inner = edges[:-1, None] + np.diff(edges)[:, None] * (self._local + 1) / 2
        self.nodes = np.append(0.0, inner)

    def table(self, values: np.ndarray) -> Table:
        """Interpolate ``values`` of shape ``(len(nodes), ...)``."""
        order = len(self._local)
        samples = values[1:].reshape((len(values) - 1) // order, order, -1)
        # Fitting the variation alone keeps rounding in the fit below rounding in the values.
        base = samples[:, :1]
        fitted = np.linalg.inv(np.vander(self._local, increasing=True)) @ (samples - base)
        fitted[:, :1] += base
        coefficients = np.zeros((len(fitted) + 2, order, *values.shape[1:]))
        coefficients[0, 0] = values[0]
        coefficients[1:-1] = fitted.reshape(coefficients[1:-1].shape)
        return Table(coefficients, self._shift, self._offset)


def tabulate(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, bits: int, degree: int) -> Table:
    """A table of a vectorised ``function`` from ``low`` to ``high``."""
    panels = Panels(low, high, bits, degree)
    return panels.table(function(panels.nodes))


@inline
def locate(x: float, shift: int, offset: int, rows: int) -> tuple[np.uint64, float]:
    """The row of ``x >= 0`` and its position in [−1, 1) there."""
    bits: Any = np.float64(x).view(np.int64)
    row = min(max((bits >> shift) - offset, 0), rows - 1)
    # The position's bits, as the mantissa of a float in [2, 4).
    mantissa = (bits << (_MANTISSA_BITS - shift)) & ((1 << _MANTISSA_BITS) - 1)
    return np.uint64(row), np.int64(mantissa | (1024 << _MANTISSA_BITS)).view(np.float64) - 3.0


def bits_for(precision: float, degree: int) -> int:
    """The panel density at which Gaussians and power laws are interpolated to ``precision``."""
    return max(0, math.ceil(-math.log2(max(precision, 1e-16)) / (degree + 1) - 2))


@jit
def multiply_by_quintic(table: Table, x: np.ndarray, out: np.ndarray) -> None:
    """``out *= table(x)``, for a scalar table of degree 5.

    This is three times quicker than a look-up inside a longer loop, which would wait for its argument.
    """
    c, last = table.coefficients.reshape(-1), len(table.coefficients)
    for i in range(len(x)):
        row, u = locate(x[i], table.shift, table.offset, last)
        first, value = row * np.uint64(6), 0.0
        for power in range(5, -1, -1):
            value = value * u + c[first + np.uint64(power)]
        out[i] *= value
