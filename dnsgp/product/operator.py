"""The kernel matrix as a linear operator."""

import functools
import itertools
import math
from typing import Any

import dask.array as da
import numpy as np
from scipy.sparse.linalg import LinearOperator

from dnsgp import checks
from dnsgp.engine.graph import Node, add, constant, lazy_array, task
from dnsgp.engine.runtime import Resources, lasting_constant, synchronous
from dnsgp.engine.urls import child_url
from dnsgp.engine.workspace import Workspace
from dnsgp.errors import AccuracyError, InputError
from dnsgp.inputs.resuming import CURRENT_MARK, early_frame, early_identity
from dnsgp.inputs.scan import scan_source
from dnsgp.inputs.shuffle import build_tiles
from dnsgp.inputs.source import (
    BLOCK_ROWS,
    Rows,
    Source,
    block_sizes,
    cut_rows,
    is_lazy,
    open_array,
    with_known_rows,
)
from dnsgp.inputs.tiles import Tiles, choose_splits, tile_count
from dnsgp.kernels.coordinates import as_floats
from dnsgp.kernels.covariance import kernel_matrix
from dnsgp.kernels.geometry import GEOMETRIES, Frame
from dnsgp.kernels.kernel import Kernel, check_kernel
from dnsgp.kernels.profiles import Profile, void_width
from dnsgp.kernels.terms import Located
from dnsgp.product.discretization import Discretization
from dnsgp.product.exact_rows import choose_rows, exact_sums, rows_of, stored
from dnsgp.product.paper import paper_plan
from dnsgp.product.places import Places
from dnsgp.product.tiled import IslandProduct, Product, workload
from dnsgp.product.workload import row_norm
from dnsgp.spatial.neighbour_count import measure_neighbour_count
from dnsgp.spatial.sites import LENGTH, POSITION

_EXPECTED_PRODUCTS = 30
_BYTES_PER_POINT = 100
# Local bands are symmetric only to the tolerance, so they are kept for where one grid would be slow.
_LOCAL_BANDS_FROM = 1_000_000
# A few rows can miss the place where the error is largest.
_FEW_ROWS_MARGIN = 1.5
_SPECTRUM_POINTS, _MOST_SHORTFALL = 150, 100.0
_TIGHTEST, _ATTEMPTS = 1e-12, 3


def _prepare(rows: Rows, kernel: Kernel, frame: Frame) -> dict[str, np.ndarray]:
    return {"sites": kernel.sites(rows.x, frame), "index": rows.number[:, None].astype(float)}


def _refuse_missing(dropped: int) -> None:
    if dropped:
        raise InputError(f"{dropped} row(s) of x have a NaN or infinite coordinate. Remove them from x and v.")


def _within_task(matrix: "KernelOperator", v: np.ndarray) -> np.ndarray:
    with synchronous():
        return matrix._sum_of_terms(v)


def _columns(block: Any) -> np.ndarray:
    block = as_floats(block, "v")
    if not np.isfinite(block).all():
        raise InputError("v has a NaN or infinite entry, which would spread to every row of K @ v. Replace it.")
    return block[:, None] if block.ndim == 1 else block


def _index(tiles: Tiles, tile: int) -> np.ndarray:
    """The input row of each point of a tile."""
    return tiles.workspace.cache.get(
        ("index", tile), lambda: tiles.get("index", tile)[:, 0].astype(np.intp), lambda a: a.nbytes
    )


def _rows_between(index: np.ndarray, start: int, stop: int) -> np.ndarray | slice:
    return (
        slice(None)
        if start <= index.min() and index.max() < stop
        else np.flatnonzero((index >= start) & (index < stop))
    )


def _to_tile(tiles: Tiles, tile: int, blocks: list[np.ndarray], edges: list[int]) -> np.ndarray:
    index = _index(tiles, tile)
    out = np.empty((len(index), blocks[0].shape[1]))
    for block, start, stop in zip(blocks, edges, edges[1:], strict=False):
        rows = _rows_between(index, start, stop)
        out[rows] = block.take(index[rows] - start, axis=0)
    return out


def _to_block(tiles: Tiles, results: list[np.ndarray], start: int, stop: int) -> np.ndarray:
    out = np.empty((stop - start, results[0].shape[1]))
    for tile, result in enumerate(results):
        index = _index(tiles, tile)
        rows = _rows_between(index, start, stop)
        out[index[rows] - start] = result[rows]
    return out


def _normal(tiles: Tiles, tile: int) -> np.ndarray:
    return np.random.default_rng(tile).normal(size=(tiles.sizes[tile], 1))


def _shortfall(profile: Profile, pilot: np.ndarray) -> float:
    """By what factor K @ v falls below its typical size for one v in a thousand. Long kernels have few modes."""
    values = np.linalg.eigvalsh(kernel_matrix(profile, pilot[:_SPECTRUM_POINTS])) ** 2
    draws = np.random.default_rng(0).chisquare(1, (3000, len(values))) @ values
    return min(math.sqrt(values.sum() / max(np.quantile(draws, 1e-3), 1e-300)), _MOST_SHORTFALL) or 1.0


def _verified_product(tiles: Tiles, profile: Profile, pilot: np.ndarray, tol: float) -> Product:
    """A product that has kept ``tol`` with room to spare, on a trial vector against exact rows."""
    neighbour_count = measure_neighbour_count(pilot[:, : tiles.dim], tiles.count)
    settings = {"products": _EXPECTED_PRODUCTS, "columns": 1, "local": tiles.count >= _LOCAL_BANDS_FROM}
    work = functools.partial(workload, neighbour_count=neighbour_count, **settings)  # type: ignore[arg-type]
    norm, typical = (
        row_norm(profile, length, neighbour_count) for length in (tiles.lengths[0], np.median(pilot[:, LENGTH]))
    )
    margin = 1.2 * _shortfall(profile, pilot)
    budget, rows, node = tol * min(norm / 1.5, typical / margin), choose_rows(tiles), constant(tiles)
    trial = [task("trial", _normal, node, tile) for tile in range(len(tiles))]
    exact = exact_sums(tiles, profile, rows_of(rows, stored(tiles, "sites")), trial)
    for _ in range(_ATTEMPTS):
        product = Product.planned(tiles, profile, work, budget)
        (wanted, norms), found = tiles.workspace.compute([exact, rows_of(rows, product(trial, 1))], "verify")
        error = float(np.linalg.norm(found - wanted) / max(np.sqrt(norms.sum()), 1e-300))
        if error * (margin + _FEW_ROWS_MARGIN) <= tol:
            return product
        tiles.workspace.release()
        budget *= tol / (2 * (margin + _FEW_ROWS_MARGIN) * error)
    if error > tol / 2:
        raise AccuracyError(f"The product reached a relative error of {error:.1e}, not tol={tol:g}. Loosen tol.")
    return product


class KernelOperator(LinearOperator):
    """The matrix k(x, x), applied to vectors by non-uniform FFTs without being formed.

    ``K @ v`` takes ``v`` of shape ``(n,)`` or ``(n, k)``. It is a lazy Dask array if ``x`` or ``v``
    is a Dask array, and a NumPy array otherwise. `scipy.sparse.linalg` accepts the operator.

    Parameters
    ----------
    kernel : Matern, SquaredExponential, ScaleMixture, Sum, Static or Cyclic
    x : array_like of shape (n, d) or (n,)
        NumPy, Dask, Zarr or pandas. The points are read twice now, and sorted into tiles.
    tol : float
        For standard normal ``v``, the most relative error of ``K @ v`` in the 2-norm.
    geometry : {"euclidean", "sphere"}
    discretization : Discretization, optional
        Use the paper's plan with these parameters, in place of ``tol`` and its promise.
    store : str or path, optional
        A path or fsspec URL for tiles and grids. Without one, a temporary one is used when needed.
    memory_limit : str or int, optional
        For each worker, such as ``"2GB"``. By default, what the workers or the machine have.

    Examples
    --------
    >>> import numpy as np, dnsgp
    >>> x, v = np.linspace(0, 1, 500), np.ones(500)
    >>> kernel = dnsgp.Matern(1.5, length_scale=lambda x: 0.1 + 0.2 * x[:, 0])
    >>> np.allclose(dnsgp.KernelOperator(kernel, x) @ v, kernel(x) @ v)
    True
    """

    def __init__(
        self,
        kernel: Kernel,
        x: Any,
        *,
        tol: float = 1e-6,
        geometry: str = "euclidean",
        discretization: Discretization | None = None,
        store: Any = None,
        memory_limit: str | int | None = None,
    ) -> None:
        check_kernel(kernel)
        checks.one_of("geometry", geometry, GEOMETRIES)
        if discretization is not None and not isinstance(discretization, Discretization):
            raise InputError(f"discretization must be a dnsgp.Discretization or None; received {discretization!r}.")
        if checks.tolerance(tol) < _TIGHTEST and discretization is None:
            raise AccuracyError(
                f"tol={tol:g} is beyond double precision; the tightest that can be kept is {_TIGHTEST:g}."
            )
        resources, source = Resources.find(memory_limit), Source(x)
        self._terms: list[tuple[Places, KernelOperator]] = []
        if not kernel.is_plain:
            if discretization is not None:
                raise InputError(
                    "A Discretization is for one plain kernel. Leave it out, or make one operator for each term."
                )
            self._add_terms(kernel, source, tol, geometry, store, memory_limit)
            return
        scan = scan_source(source, kernel, geometry, fingerprint=store is not None)
        _refuse_missing(scan.dropped)
        super().__init__(np.float64, (scan.count, scan.count))
        self._lazy = source.lazy
        frame = Frame.at(scan.warped.mean(axis=0), geometry, kernel.anisotropy)
        identity = {
            "job": "operator",
            "data": str(scan.digest),
            "geometry": geometry,
            "kernel": kernel.describe(),
        }
        if begun := early_identity(store):
            frame = early_frame(begun, frame, kernel, [(scan, source)])
        else:
            identity |= CURRENT_MARK
        pilot = kernel.sites(scan.pilot.x, frame)
        workspace = Workspace.open(store, identity, resources, _BYTES_PER_POINT * scan.count)
        with workspace.discarded_on_error():
            prepare = functools.partial(_prepare, kernel=kernel, frame=frame)
            void, box = void_width(kernel.profile, scan.lengths), frame.bounds(*scan.warped)
            planes = choose_splits(pilot[:, POSITION], tile_count(scan.count, resources), void=void, box=box)
            tiles = build_tiles(workspace, source.blocks, prepare, planes, frame)
            if discretization is None:
                self._product = _verified_product(tiles, kernel.profile, pilot, tol)
            else:
                whole = IslandProduct(tiles, paper_plan(discretization, kernel.profile, tiles.box, tiles.lengths))
                whole.pipelines(1)
                self._product = Product(tiles, [whole])

    def _add_terms(
        self, kernel: Kernel, source: Source, tol: float, geometry: str, store: Any, memory_limit: Any
    ) -> None:
        """An operator for each term, among its distinct places. The points of a sum are held in memory."""
        rows = Rows.join(source.map_blocks("read", lambda rows: rows))
        _refuse_missing(rows.dropped)
        super().__init__(np.float64, (len(rows.x),) * 2)
        self._lazy, share = source.lazy, max(tol / 3, _TIGHTEST)
        for index, own in enumerate(kernel.components()):
            places = Places(Located(own.places(rows.x, geometry), own.waves(rows.x)))
            options = {"store": store and child_url(store, f"term-{index}"), "memory_limit": memory_limit}
            self._terms.append(
                (places, KernelOperator(own.kernel, places.sites, tol=share, geometry=geometry, **options))
            )

    def _sum_of_terms(self, v: Any) -> np.ndarray:
        return add([places.hand_out(matrix @ places.collect(_columns(v))) for places, matrix in self._terms])

    def _graph(self, v: Any) -> tuple[list[Node], list[int]]:
        """The product in blocks of the input's rows, and their sizes."""
        if self._terms:
            return [task("product", _within_task, lasting_constant(self, "plan"), cut_rows(v, [len(v)])[0])], [len(v)]
        tiles = self._product.tiles
        sizes = block_sizes(v.chunks[0] if isinstance(v, da.Array) else v.shape[:1], 4 * BLOCK_ROWS)
        edges, node = np.cumsum([0, *sizes]).tolist(), lasting_constant(tiles, "plan")
        blocks = [task("read", _columns, block) for block in cut_rows(v, sizes)]
        vectors = [task("shuffle", _to_tile, node, tile, blocks, edges=edges) for tile in range(len(tiles))]
        results = self._product(vectors, math.prod(v.shape[1:]))
        return [task("scatter", _to_block, node, results, *span) for span in itertools.pairwise(edges)], sizes

    def _checked(self, v: Any) -> Any:
        v = open_array(v)
        v = with_known_rows([v])[0] if isinstance(v, da.Array) else as_floats(v, "v")
        if v.ndim not in (1, 2) or v.shape[0] != self.shape[1] or v.size == 0:
            raise InputError(
                f"v has shape {v.shape}, but must be ({self.shape[1]},) or ({self.shape[1]}, k): a row per point."
            )
        return v

    def _matmat(self, v: Any) -> np.ndarray:
        if np.iscomplexobj(v):
            return self._matmat(v.real) + 1j * self._matmat(v.imag)
        v = self._checked(v)
        if self._terms:
            return self._sum_of_terms(np.asarray(v)).reshape(v.shape)
        blocks = self._product.tiles.workspace.compute(self._graph(v)[0], "product")
        return (blocks[0] if len(blocks) == 1 else np.concatenate(blocks)).reshape(v.shape)

    _matvec = _rmatvec = _rmatmat = _matmat

    def _adjoint(self) -> "KernelOperator":
        return self

    _transpose = _adjoint

    def __matmul__(self, v: Any) -> Any:
        if isinstance(v, LinearOperator):
            return super().__matmul__(v)
        if not (self._lazy or is_lazy(v)):
            return self._matmat(v)
        v = self._checked(v)
        product = lazy_array("product", *self._graph(v), math.prod(v.shape[1:]))
        return product[:, 0] if v.ndim == 1 else product
