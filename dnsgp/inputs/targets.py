"""Evaluating a function of points at users' targets, block by block, lazily for Dask input."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from dnsgp.engine.graph import Node, constant, lazy_array, row_chunks, task
from dnsgp.engine.runtime import Resources, compute, lasting_constant, synchronous
from dnsgp.errors import InputError
from dnsgp.inputs import frames
from dnsgp.inputs.source import (
    block_sizes,
    cut_rows,
    has_known_rows,
    is_lazy,
    open_arrays,
    with_known_rows,
)
from dnsgp.inputs.tiles import choose_splits, partition
from dnsgp.kernels.coordinates import Calendars, as_floats, check_calendars, check_point_shape, read_points

# From points (m, d) and covariates (m, q), both finite, to values (m, width).
PointFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

_BLOCK_ROWS, _SMALLEST_BLOCK = 2**19, 2000


def read_targets(x: Any, covariates: Any, calendars: Calendars) -> tuple[np.ndarray, np.ndarray]:
    """TargetPoints ``(m, d)`` and their covariates ``(m, q)`` as floats, checked against the data's columns."""
    points, found = read_points(x, "x_new")
    check_calendars(found, calendars, "x_new")
    extra = np.zeros((len(points), 0)) if covariates is None else as_floats(covariates, "covariates")
    return points, extra[:, None] if extra.ndim == 1 else extra


def _evaluate(function: PointFunction, x: Any, covariates: Any, calendars: Calendars, width: int) -> np.ndarray:
    """The function, a bounded number of rows at a time; NaN where a coordinate or covariate is missing."""
    points, extra = read_targets(x, covariates, calendars)
    out = np.full((len(points), width), np.nan)
    for start in range(0, len(points), 2 * _BLOCK_ROWS):
        block = slice(start, start + 2 * _BLOCK_ROWS)
        known = np.isfinite(points[block]).all(axis=1) & np.isfinite(extra[block]).all(axis=1)
        if known.any():
            with synchronous():
                out[block][known] = function(points[block][known], extra[block][known])
    return out


class TargetPoints:
    """Points to evaluate at, with their covariates, in any kind of array. A ``background`` is their last column.

    Attributes
    ----------
    lazy : bool
        Whether results are Dask arrays.
    """

    def __init__(
        self, x: Any, covariates: Any, calendars: Calendars, covariate_count: int, background: Any = None
    ) -> None:
        self.lazy, self._calendars = is_lazy(x) or is_lazy(covariates) or is_lazy(background), calendars
        # Results have no index, so only their order ties them to a table's rows.
        if frames.is_table(x):
            frames.refuse_shuffled(x, "x_new")
        x, covariates, background = open_arrays([x, covariates, background])
        if not isinstance(x, da.Array):
            x = read_targets(x, None, calendars)[0]
        check_point_shape(x.shape, "x_new")
        check_calendars((None,) * math.prod(x.shape[1:]), calendars, "x_new")
        if covariates is not None:
            covariates = covariates if isinstance(covariates, da.Array) else as_floats(covariates, "covariates")
            x, covariates = with_known_rows([x, covariates]) if covariates.ndim else (x, covariates)
        shape = None if covariates is None else covariates.shape
        allowed = (
            [(x.shape[0], covariate_count)] + [(x.shape[0],)] * (covariate_count == 1) if covariate_count else [None]
        )
        if shape not in allowed:
            wanted = f"covariates of shape {allowed[0]}" if covariate_count else "no covariates"
            raise InputError(
                f"The model was fitted with {covariate_count} covariate(s), so these targets need {wanted}; "
                f"received {'none' if shape is None else f'shape {shape}'}."
            )
        if background is not None:
            x, background = with_known_rows([x, background])
            if background.shape != x.shape[:1]:
                raise InputError(
                    f"background has shape {background.shape}, but must be ({len(x)},): one for each target."
                )
            joined = np.hstack([one.reshape(len(x), -1) for one in (covariates, background) if one is not None])
            covariates = joined.rechunk({1: -1}) if isinstance(joined, da.Array) else joined
        self._x, self._covariates = x, covariates

    @property
    def count(self) -> float:
        """The number of targets; NaN for Dask chunks of unknown size."""
        return self._x.shape[0]

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and covariates, in memory."""
        # One computation for both, since a shuffle gives its rows in another order each time.
        x, covariates = dask.compute(self._x, self._covariates)
        return read_targets(x, covariates, self._calendars)

    def known_count(self) -> int:
        """The number of targets, counted if need be."""
        self._x = with_known_rows([self._x])[0]
        return self._x.shape[0]

    @staticmethod
    def jointly(
        stage: str, sets: Sequence["TargetPoints"], function: Callable[..., np.ndarray], shape: tuple[int, int]
    ) -> Any:
        """``function`` of the whole `arrays` of each set, whose result has ``shape``."""
        if not any(targets.lazy for targets in sets):
            return function(*(targets.arrays() for targets in sets))
        inputs = [[None if a is None else cut_rows(a, a.shape[:1])[0] for a in (t._x, t._covariates)] for t in sets]
        result = task(stage, _apply_jointly, inputs, lasting_constant(function, "model"), calendars=sets[0]._calendars)
        return lazy_array(stage, [result], shape[:1], shape[1])

    def map(self, stage: str, node: Node, width: int, here: bool) -> Any:
        """The `PointFunction` in ``node`` at every target, ``(m, width)``. ``here`` keeps eager work here."""

        def evaluate(x: Any, covariates: Any) -> Any:
            return task(stage, _evaluate, node, x, covariates, calendars=self._calendars, width=width)

        if not self.lazy:
            points, extra = self.arrays()
            groups = _compact_groups(points, 1 if len(points) < _SMALLEST_BLOCK else Resources.find().slots)
            tasks = [evaluate(constant(points[rows]), constant(extra[rows])) for rows in groups]
            out = np.empty((len(points), width))
            for rows, values in zip(groups, compute(tasks, stage, here=here, watch=tasks), strict=True):
                out[rows] = values
            return out
        if self.count == 0:
            return da.zeros((0, width))
        if has_known_rows(self._x):
            chunks = next(a.chunks[0] for a in (self._x, self._covariates) if isinstance(a, da.Array))
            # The user's chunks are kept, so that a reshape back to their grid is free.
            sizes = [size for size in chunks if size] if len(chunks) < 1000 else block_sizes(chunks, _BLOCK_ROWS)
            blocks = cut_rows(self._x, sizes)
        else:
            sizes, blocks = list(self._x.chunks[0]), row_chunks(self._x)
        extras = [None] * len(sizes) if self._covariates is None else cut_rows(self._covariates, sizes)
        return lazy_array(stage, [evaluate(*pair) for pair in zip(blocks, extras, strict=True)], sizes, width)


def _apply_jointly(inputs: list[list[Any]], call: Callable[..., np.ndarray], calendars: Calendars) -> np.ndarray:
    with synchronous():
        return call(*(read_targets(x, covariates, calendars) for x, covariates in inputs))


def _compact_groups(points: np.ndarray, slots: int) -> list[np.ndarray]:
    """Rows in spatially compact groups, so that each touches few tiles."""
    count = max(math.ceil(len(points) / _BLOCK_ROWS), min(slots, len(points) // _SMALLEST_BLOCK), 1)
    if count == 1:
        return [np.arange(len(points))]
    pilot = points[np.random.default_rng(0).integers(len(points), size=200 * count)]
    return list(partition(points, choose_splits(pilot[np.isfinite(pilot).all(axis=1)], count)).values())
