"""The one gate for users' data: any kind of array in, aligned blocks of clean rows out."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dnsgp.cf.sentinels import may_end_in_sentinel, without_sentinels
from dnsgp.engine.graph import Node, constant, map_nodes, row_chunks, task
from dnsgp.engine.runtime import compute
from dnsgp.errors import InputError
from dnsgp.inputs import frames
from dnsgp.inputs.groups import number_groups
from dnsgp.kernels import transforms
from dnsgp.kernels.coordinates import Calendars, as_floats, check_calendars, check_point_shape, read_points

BLOCK_ROWS = 500_000
ROW_ARRAYS = ("x", "y", "noise", "covariates", "number", "group")
# While chunk sizes are unknown, rows are numbered from this many times their block's number.
_UNKNOWN_OFFSET = 2**36


class Rows(NamedTuple):
    """A block of data with no missing entries.

    Attributes
    ----------
    x, y, covariates : ndarray of shapes (n, d), (n, k) and (n, q)
    noise : ndarray of shape (n,) or None
        Standard deviations, where they were given per point.
    number : ndarray of shape (n,)
        Each row's number in the input.
    dropped : int
        How many rows of the block were left out.
    group : ndarray of shape (n,) or None
        The number of each row's group, where rows share offsets.
    """

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None
    covariates: np.ndarray
    number: np.ndarray
    dropped: int
    calendars: Calendars
    group: np.ndarray | None = None

    def take(self, rows: Any) -> "Rows":
        """The rows that an index, mask or slice picks."""
        arrays: Any = {name: None if (own := getattr(self, name)) is None else own[rows] for name in ROW_ARRAYS}
        return self._replace(**arrays, dropped=0)

    @staticmethod
    def join(blocks: Sequence["Rows"]) -> "Rows":
        """Several blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        columns = {name: [getattr(block, name) for block in blocks] for name in ROW_ARRAYS}
        arrays: Any = {n: None if any(p is None for p in own) else np.concatenate(own) for n, own in columns.items()}
        return Rows(**arrays, dropped=sum(block.dropped for block in blocks), calendars=calendars_of(blocks))


def calendars_of(blocks: Sequence[Any]) -> Calendars:
    """The calendar of each column; a block with no dates in it does not know."""
    return tuple(next(filter(None, column), None) for column in zip(*(b.calendars for b in blocks), strict=True))


class _MisalignedError(Exception):
    """Chunks of unknown size turned out to differ between the arrays."""


def is_lazy(array: Any) -> bool:
    """Whether the user passed a Dask collection, and so expects one back."""
    return hasattr(array, "__dask_graph__") and array.__dask_graph__() is not None


def open_array(array: Any) -> Any:
    """A Dask array for Dask and Zarr input; anything else as it is, out of its xarray wrapper."""
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = array.data
    if hasattr(array, "to_dask_array"):
        return array.to_dask_array()
    if type(array).__module__.partition(".")[0] == "zarr":
        return da.from_zarr(_with_absolute_path(array))
    return array


def open_arrays(arrays: Sequence[Any], sort: bool = False) -> list[Any]:
    """`open_array` of inputs whose rows belong together. With ``sort``, their order may change."""
    opened = [open_array(array) for array in frames.aligned(arrays, sort)]
    frames.refuse_unlike_shuffles(opened)
    return opened


def _with_absolute_path(array: Any) -> Any:
    """A Zarr array that workers in other folders will find too."""
    import zarr

    if isinstance(array.store, zarr.storage.LocalStore) and not array.store.root.is_absolute():
        return zarr.open_array(array.store.root.absolute(), path=array.path, mode="r")
    return array


def has_known_rows(array: Any) -> bool:
    return not math.isnan(array.shape[0])


def with_known_rows(arrays: Sequence[Any]) -> list[Any]:
    """The arrays, with any unknown chunk sizes counted in one pass."""
    unknown = [a for a in arrays if not has_known_rows(a)]
    counts = iter(compute([task("count", len, chunk) for a in unknown for chunk in row_chunks(a)], "count"))
    return [a if has_known_rows(a) else _with_rows(a, [next(counts) for _ in a.chunks[0]]) for a in arrays]


def _with_rows(array: da.Array, sizes: Sequence[int]) -> da.Array:
    return da.Array(array.dask, array.name, (tuple(sizes), *array.chunks[1:]), meta=array)


def cut_rows(array: Any, sizes: Sequence[int]) -> list[Node]:
    """An array of known length as tasks of ``sizes`` rows, which are positive."""
    if not isinstance(array, da.Array):
        ends = np.cumsum(sizes)
        return [constant(array[end - size : end], "input") for size, end in zip(sizes, ends, strict=True)]
    return row_chunks(array if array.chunks[0] == tuple(sizes) else array.rechunk({0: tuple(sizes)}, method="tasks"))


def block_sizes(chunks: Sequence[int], rows: int) -> list[int]:
    """Merge tiny chunks and split huge ones, for blocks of about ``rows``."""
    sizes = [0]
    for chunk in chunks:
        pieces = math.ceil(chunk / rows) if chunk > 2 * rows else 1
        for piece in np.diff(np.linspace(0, chunk, pieces + 1).round().astype(int)).tolist():
            if sizes[-1] and piece and sizes[-1] + piece > 1.25 * rows:
                sizes.append(0)
            sizes[-1] += piece
    return sizes


def _finite_rows(array: np.ndarray) -> np.ndarray | bool:
    finite = np.isfinite(array)
    return True if finite.all() else finite.all(axis=1)


def without_codes(columns: np.ndarray, name: str) -> np.ndarray:
    """Return ``columns`` ``(n, k)`` with NaN for codes such as −9999."""
    if not any(map(may_end_in_sentinel, columns.T)):
        return columns
    return np.column_stack([without_sentinels(column, name) for column in columns.T])


def _without_outliers(rows: Rows, outliers: np.ndarray) -> Rows:
    """Return the rows but for those that have the last coordinate and the value of one of the ``outliers``."""
    is_outlier = np.isin(rows.y[:, 0], outliers[:, 1]) & np.isin(rows.x[:, -1], outliers[:, 0])
    return rows.take(~is_outlier)._replace(dropped=rows.dropped + int(is_outlier.sum())) if is_outlier.any() else rows


def _clean(
    parts: list[Any],
    names: list[str],
    offset: int,
    calendars: Calendars | None,
    expected: Calendars | None = None,
    noise_std: float | None = None,
    noise_at: Callable[[np.ndarray], np.ndarray] | None = None,
    transform: str | None = None,
    seeks_codes: bool = False,
    left_out: np.ndarray | None = None,
) -> Rows:
    if len({len(part) for part in parts}) > 1:
        raise _MisalignedError
    x, found = read_points(parts[0])
    given = {name: as_floats(part, name) for name, part in zip(names[1:], parts[1:], strict=True)}
    y, covariates = (given.get(name, np.zeros((len(x), 0))) for name in ("y", "covariates"))
    y, covariates = (a[:, None] if a.ndim == 1 else a for a in (y, covariates))
    if seeks_codes:
        y = without_codes(y, "y")
        covariates = without_codes(covariates, "covariates")
        if "background" in given:
            given["background"] = without_codes(given["background"][:, None], "background")[:, 0]
    check_calendars(found, expected or found, "x_more")
    noise = given.get("noise_std", None if noise_std is None else np.broadcast_to(noise_std, len(x)))
    if "background" in given:
        y = np.where(np.isfinite(given["background"])[:, None], y, np.nan)
    numbers = np.arange(offset, offset + len(x))
    rows = Rows(x, y, noise, covariates, numbers, 0, expected or calendars or found, given.get("groups"))
    keep = _finite_rows(x) & _finite_rows(y) & _finite_rows(covariates)
    if keep is not True:
        if np.isinf(y).any():
            row = np.isinf(y).any(axis=1).argmax()
            raise InputError(f"y is infinite at the point {x[row].tolist()}. Set it to NaN to drop that row.")
        rows = rows.take(keep)._replace(dropped=int(np.sum(~np.asarray(keep))))
    rows = rows._replace(y=transforms.forward(rows.y, transform))
    if "background" in given:
        rows = rows._replace(y=rows.y - transforms.forward(given["background"][rows.number - offset, None], transform))
    if left_out is not None:
        rows = _without_outliers(rows, left_out)
    if rows.group is not None and np.isnan(rows.group).any():
        raise InputError(
            f"groups has no label in row {rows.number[np.isnan(rows.group)][0]}, but every observation needs one. "
            "Give such rows a label of their own, or set their y to NaN."
        )
    if noise_at is not None and "noise_std" not in given:
        rows = rows._replace(noise=np.array(noise_at(rows.x)))
    if rows.noise is not None and not (valid := np.isfinite(rows.noise) & (rows.noise >= 0)).all():
        raise InputError(
            f"noise_std is {rows.noise[valid.argmin()]:g} at the point {rows.x[valid.argmin()].tolist()}; "
            "it must be finite and not negative wherever y is given."
        )
    return rows


def _refuse_transposed(x: tuple[Any, ...], y: tuple[Any, ...]) -> None:
    if len(x) == 2 and y and isinstance(x[0], int) and x[0] <= 3 and x[0] != y[0] == x[1]:
        raise InputError(f"x has shape {x} but y has shape {y}. Points are rows: pass x.T, of shape {x[::-1]}.")


class Source:
    """Points with their values, per-point noise and covariates, checked and cut into aligned blocks.

    Rows with a missing coordinate, value or covariate are dropped and counted. ``cleaning`` may name a
    ``transform`` of the values, and ``noise_at``, a function that gives the noise of points that have none. With
    ``seeks_codes``, values such as −9999 are missing too, and so are the outliers that are ``left_out``.

    Attributes
    ----------
    lazy : bool
        Whether any input is a Dask collection.
    passes : int
        How many times blocks have been handed out, or rows counted.
    labels : pandas.Index or None
        Of the groups, by their numbers. It starts with the ``labels`` that were given.
    """

    def __init__(
        self,
        x: Any,
        y: Any = None,
        noise_std: Any = None,
        covariates: Any = None,
        groups: Any = None,
        background: Any = None,
        labels: Any = None,
        **cleaning: Any,
    ) -> None:
        groups, self.labels = (None, labels) if groups is None else number_groups(groups, labels)
        given = {"x": x, "y": y, "noise_std": noise_std, "covariates": covariates}
        given |= {"groups": groups, "background": background}
        self.lazy = any(is_lazy(array) for array in given.values())
        self.passes = self._offset = 0
        self._earlier: list[Node] = []
        self._cleaning = cleaning
        self._calendars: Calendars | None = None
        self._arrays: dict[str, Any] = {}
        _refuse_transposed(getattr(x, "shape", ()), getattr(y, "shape", ()))
        for name, array in zip(given, open_arrays(list(given.values()), sort=True), strict=True):
            if array is None and name != "x":
                continue
            if not isinstance(array, da.Array):
                if name == "x":
                    array, self._calendars = read_points(array)
                else:
                    array = as_floats(array, name)
            self._arrays[name] = array
        self._check_shapes()

    def _check_shapes(self) -> None:
        x = self._arrays["x"]
        for name, array in self._arrays.items():
            allowed, most = ("(n,) or (n, k)", 2) if name in ("y", "covariates") else ("(n,)", 1)
            if name != "x" and (not 1 <= array.ndim <= most or 0 in array.shape[1:]):
                raise InputError(f"{name} has shape {array.shape}, but must be {allowed}, one row per point.")
            if has_known_rows(array) and has_known_rows(x) and array.shape[0] != x.shape[0]:
                raise InputError(
                    f"x has shape {x.shape} but {name} has shape {array.shape}. Give one row of each per point."
                )
        check_point_shape(x.shape, "x")
        if x.shape[0] == 0:
            raise InputError(f"x has shape {x.shape}, but at least one point is needed.")

    def shape(self, name: str) -> tuple[int, ...] | None:
        """The shape of one row of an input, or None if it was not given."""
        return self._arrays[name].shape[1:] if name in self._arrays else None

    @property
    def n_rows(self) -> int:
        """The number of rows, dropped ones included."""
        self._count()
        return self._arrays["x"].shape[0]

    def _count(self) -> None:
        if not all(map(has_known_rows, self._arrays.values())):
            self._arrays = dict(zip(self._arrays, with_known_rows(list(self._arrays.values())), strict=True))
            self.passes += 1
            self._check_shapes()

    def follow(self, count: int, calendars: Calendars, noise_std: float, earlier: Sequence[Node] = ()) -> None:
        """Make these rows a sequel to ``count`` others, which the ``earlier`` blocks give if they are needed again."""
        if self._calendars is not None:
            check_calendars(self._calendars, calendars, "x_more")
        self._offset, self._earlier = count, list(earlier)
        self._cleaning |= {"expected": calendars, "noise_std": noise_std}

    def _block(self, parts: Sequence[Node], offset: int) -> Node:
        fixed = {
            "names": list(self._arrays),
            "offset": self._offset + offset,
            "calendars": self._calendars,
            **self._cleaning,
        }
        return task("read", _clean, list(parts), **fixed)

    def block_sizes(self, rows: int) -> list[int]:
        """The sizes of the `blocks`, dropped rows included."""
        whole = (self.n_rows,)
        return block_sizes(next((a.chunks[0] for a in self._arrays.values() if isinstance(a, da.Array)), whole), rows)

    def blocks(self, rows: int = BLOCK_ROWS) -> list[Node]:
        """Tasks that each give `Rows`, with about ``rows`` of them."""
        sizes = self.block_sizes(rows)
        self.passes += 1
        pieces = zip(*(cut_rows(array, sizes) for array in self._arrays.values()), strict=True)
        offsets = np.cumsum([0, *sizes]).tolist()
        return self._earlier + [self._block(parts, offset) for parts, offset in zip(pieces, offsets, strict=False)]

    def map_blocks(
        self,
        name: str,
        function: Callable[[Rows], Any],
        reduce: Callable[[list[Node]], Node] | None = None,
    ) -> Any:
        """``function(rows)`` for every block, as a list or, with ``reduce``, combined on the workers."""

        def run(results: list[Node], extra: Sequence[Node] = ()) -> tuple[Any, list[Any]]:
            outputs = results if reduce is None else [reduce(results)]
            values = compute([*outputs, *extra], name, watch=results)
            return values[: len(outputs)] if reduce is None else values[0], values[len(outputs) :]

        arrays = list(self._arrays.values())
        if not self._earlier and not any(map(has_known_rows, arrays)) and len({a.numblocks[0] for a in arrays}) == 1:
            # Columns of one table share their partitions, so this pass can count the rows as it goes.
            chunks = list(zip(*map(row_chunks, arrays), strict=True))
            blocks = [self._block(parts, i * _UNKNOWN_OFFSET) for i, parts in enumerate(chunks)]
            self.passes += 1
            try:
                result, sizes = run(map_nodes(name, function, blocks), [task("count", len, c[0]) for c in chunks])
            except _MisalignedError:
                pass
            else:
                self._arrays = {key: _with_rows(array, sizes) for key, array in self._arrays.items()}
                return result
        return run(map_nodes(name, function, self.blocks()))[0]
