"""Running graphs: on the active client, on Dask's threads, or inside a task."""

import contextlib
import functools
import pickle
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import dask
import numpy as np
from dask.delayed import Delayed

from dnsgp.engine import progress
from dnsgp.engine.context import active_client, is_synchronous, one_of_many, synchronous
from dnsgp.engine.graph import Node, ancestors, constant, fuse_reads, graph_of, layer_annotations, task
from dnsgp.engine.resources import Resources, cluster_slots, free_memory
from dnsgp.engine.store import unique
from dnsgp.engine.waiting import watching_for_workers

__all__ = [
    "Resources",
    "active_client",
    "cluster_slots",
    "compute",
    "free_memory",
    "lasting_constant",
    "on_worker",
    "on_workers",
    "one_of_many",
    "resident",
    "single_threaded_blas",
    "synchronous",
]

# With fewer blocks, the tasks behind each are better run side by side.
_MANY_BLOCKS = 16
# Seconds for which a model stays on the workers after its last use. An adaptive cluster cannot shrink to zero before.
_LINGER = 3.0
# What an annotation means for a task that has none.
_NO_ANNOTATION = {"workers": [], "allow_other_workers": False, "retries": 0, "resources": {}, "priority": 0}

# Two threads in `warnings.catch_warnings` at once would leave the filter of one in place for good.
_filtering = threading.RLock()


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any graph runs on Dask's threads, which supply the parallelism."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limits = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limits.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


# What dropped lazy graphs had read, each with the client and the keys that were running on it at the time.
_loans: list[tuple[Any, Any, set[Any]]] = []


def _lend(value: Any, client: Any) -> None:
    _end_loans()
    if keys := set(client.futures):
        _loans.append((value, client, keys))


def _end_loans() -> None:
    for loan in list(_loans):
        if loan[1].status != "running" or loan[2].isdisjoint(list(loan[1].futures)):
            _loans[:] = [other for other in _loans if other is not loan]


def lasting_constant(value: Any, name: str) -> Node:
    """`constant`, for a lazy result. ``value`` may own a temporary store, so it lives while tasks may read that.

    ``persist`` drops the graph, which was the last to hold ``value``, while the tasks still run.
    """
    node = constant(value, name)
    if (client := active_client()) is not None and node.task is not None:
        weakref.finalize(node.task.func, _lend, value, client).atexit = False
    return node


_resident: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def _unpickle(header: bytes, *buffers: np.ndarray) -> Any:
    return pickle.loads(header, buffers=[np.require(buffer, requirements="W") for buffer in buffers])


def resident(value: Any, name: str) -> Node:
    """`constant`, sent once to the active cluster and kept there while it is in use. A lost copy is made again."""
    client, future = active_client(), _resident.get(value, lambda: None)()
    if future is None or future.client is not client or future.cancelled():
        # Dask sends arrays without copying them, but copies a pickle that holds them several times.
        buffers: list[pickle.PickleBuffer] = []
        header = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        with _large_graphs():
            future = client.submit(_unpickle, header, *arrays, key=unique(name))
        _resident[value] = weakref.ref(future)
    return Node(future.key, future=future)


def _linger(outputs: Sequence[Node]) -> None:
    """Hold what `resident` sent for a little longer, since one use is often followed by another."""
    if futures := [node.future for node in ancestors(outputs) if node.future is not None]:
        timer = threading.Timer(_LINGER, futures.clear)
        timer.daemon = True
        timer.start()


def _call(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Exception | None]:
    # Returned, not raised, since the caller may expect it and a worker would log it as a failure.
    try:
        with single_threaded_blas:
            return function(*arguments), None
    except Exception as error:
        return None, error


def on_workers(stage: str, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
    """``function`` of each tuple of arguments: as tasks if there is a cluster, and otherwise right here."""
    if active_client() is None:
        return [function(*arguments) for arguments in calls]
    inputs = [[a if isinstance(a, Node) else constant(a) for a in arguments] for arguments in calls]
    results = compute([task(stage, _call, constant(function), *own) for own in inputs], stage)
    if errors := [error for _, error in results if error is not None]:
        raise errors[0]
    return [value for value, _ in results]


def on_worker(stage: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """One call of `on_workers`."""
    return on_workers(stage, function, [arguments])[0]


def _nothing(_: Any) -> None:
    return None


def _flat_graph(result: Node) -> tuple[dict[Any, Any], dict[str, dict[Any, Any]]]:
    """The tasks that ``result`` needs, and the annotations of the user's own."""
    layers = graph_of([result], result.key)
    if len(layers.layers) == 1:
        return dict(layers), {}
    graph, blocks = dict(layers.cull({result.key})), [node.key for node in ancestors([result]) if node.absorbs]
    annotations = layer_annotations(layers)
    if len(blocks) >= _MANY_BLOCKS:
        fuse_reads(graph, blocks, {key for values in annotations.values() for key in values})
    return graph, annotations


def compute(
    outputs: Sequence[Node],
    stage: str,
    *,
    here: bool = False,
    watch: Sequence[Node] = (),
    bar: Any = None,
) -> list[Any]:
    """Run a graph and return its ``outputs``.

    Parameters
    ----------
    stage : str
        Names the span on the dashboard, and the progress bar.
    here : bool
        The tasks use this process's memory, so they must not go to other processes.
    watch : sequence of Node
        The tasks that a progress bar counts. Without any, there is no bar.
    bar : tqdm, optional
        A bar to advance, in place of a new one.
    """
    if not outputs:
        return []
    client = None if here else active_client()
    _end_loans()
    with progress.bar(stage, len(watch)) if bar is None else contextlib.nullcontext(bar) as bar:
        ticks = [task("progress", _nothing, step) for step in watch] if bar is not None else []
        result = task("gather", list, [*outputs, *ticks])
        graph, annotations = _flat_graph(result)
        if client is not None:
            with dask.annotate(**_annotations(client, outputs, annotations)), watching_for_workers(client):
                return _compute_on_cluster(client, graph, outputs, ticks, stage, bar)
        options: dict[str, Any] = {}
        if is_synchronous():
            options["scheduler"] = "synchronous"
        elif here and (active_client() or dask.config.get("scheduler", None) in ("processes", "multiprocessing")):
            options["scheduler"] = "threads"
        if bar is not None:
            counted = {tick.key for tick in ticks}
            options["callbacks"] = [(None, None, None, lambda key, *_: key in counted and bar.update(), None)]
        with single_threaded_blas:
            return Delayed(result.key, graph).compute(optimize_graph=False, **options)[: len(outputs)]


@contextlib.contextmanager
def _large_graphs() -> Iterator[None]:
    """NumPy input has to travel in the graph: scattered data would be lost with its worker."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _annotation_at(values: dict[Any, Any], default: Any, key: Any) -> Any:
    return values[key] if key in values else default(key) if callable(default) else default


def _annotations(client: Any, outputs: Sequence[Node], by_key: dict[str, dict[Any, Any]]) -> dict[str, Any]:
    """The user's annotations. Unless they choose the workers, each worker prefers one run of neighbouring parts."""
    given = dask.get_annotations()
    places = {node.key: node.place for node in ancestors(outputs) if node.place is not None}
    # A preference needs allow_other_workers, which lifts resources= too, and a worker that lacks the resource dies.
    is_restricted = "workers" in given or "resources" in given
    if places and not is_restricted and len(workers := sorted(client.nthreads())) > 1:
        by_key.setdefault("workers", {}).update({key: [workers[int(at * len(workers))]] for key, at in places.items()})
        by_key.setdefault("allow_other_workers", {}).update(dict.fromkeys(places, True))
    defaults = _NO_ANNOTATION | given
    return {name: functools.partial(_annotation_at, values, defaults.get(name)) for name, values in by_key.items()}


def _compute_on_cluster(
    client: Any, graph: Any, outputs: Sequence[Node], ticks: list[Node], stage: str, bar: Any
) -> list[Any]:
    import distributed

    with distributed.span("dnsgp", stage), _large_graphs():
        futures = client.get(graph, [node.key for node in (*outputs, *ticks)], sync=False)
    try:
        for tick in distributed.as_completed(futures[len(outputs) :]) if ticks else ():
            tick.result()
            bar.update()
        return list(client.gather(futures[: len(outputs)]))
    except BaseException:
        client.cancel(futures)
        raise
    finally:
        _linger(outputs)
