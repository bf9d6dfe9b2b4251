"""Building task graphs from Dask's task specification, which is much lighter than `dask.delayed`."""

import collections
import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from dnsgp.engine.housekeeping import run_task

# More tasks than this behind one block are a computation of the user's own, which Dask should spread.
_MOST_FUSED = 64
# Each output of a P2P shuffle or rechunk waits for a task of this name, and is then pinned to a worker of its own.
_P2P_BARRIER = "shuffle-barrier"


@dataclass(frozen=True, eq=False)
class Node:
    """A task with the nodes that it reads, a chunk of a user's Dask ``array``, or a key that a cluster holds.

    A task that ``absorbs`` may be fused with the tasks that serve it alone. A ``future`` keeps its key on the cluster.
    """

    key: Any
    task: Task | None = None
    inputs: tuple["Node", ...] = ()
    array: da.Array | None = None
    place: float | None = None
    absorbs: bool = False
    future: Any = None

    def beside(self, part: float, parts: int) -> "Node":
        """The task, preferring the worker that caches this ``part`` of the data. Any other may take it over."""
        return replace(self, place=(part + 0.5) / parts)


def _link(value: Any, found: list[Node]) -> Any:
    if isinstance(value, Node):
        found.append(value)
        return TaskRef(value.key)
    return List(*(_link(item, found) for item in value)) if isinstance(value, list) and value else value


def task(stage: str, function: Callable[..., Any], /, *inputs: Any, **fixed: Any) -> Node:
    """``function(*inputs, **fixed)``, where ``inputs`` may be nodes or lists of them.

    The dashboard groups tasks by ``stage``, which it cuts at a hyphen before a digit.
    """
    key = f"{stage}-{uuid.uuid4().hex}"
    found: list[Node] = []
    arguments = [_link(value, found) for value in inputs]
    call = functools.partial(run_task, functools.partial(function, **fixed))
    return Node(key, Task(key, call, *arguments), tuple(found))


def constant(value: Any, name: str = "plan") -> Node:
    """One node for a value that many tasks read, so that it travels to each worker once."""
    return task(name, _identity, value=value)


def _identity(value: Any) -> Any:
    return value


def map_nodes(stage: str, function: Callable[[Any], Any], nodes: Sequence[Node]) -> list[Node]:
    """``function`` of each node. It may hold a kernel's tables, which Dask would pickle thrice for every task."""
    shared = constant(function)
    return [replace(task(stage, operator.call, shared, node), absorbs=True) for node in nodes]


def add(parts: Sequence[Any]) -> Any:
    return sum(parts[1:], start=parts[0])


def tree_reduce(parts: Sequence[Node], combine: Callable[[Any], Any] = add, fan: int = 2) -> Node:
    """Combine ``fan`` results at a time until one is left; by default, add them."""
    while len(parts) > 1:
        groups = [list(parts[start : start + fan]) for start in range(0, len(parts), fan)]
        parts = [task("reduce", combine, group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


def row_chunks(array: da.Array) -> list[Node]:
    """One node for each chunk of rows, with all its columns.

    The user's graph is left unoptimised: fusing x and y apart would read the chunks that they share twice.
    """
    if array.ndim == 2 and array.numblocks[1] > 1:
        array = array.rechunk({1: -1}, method="tasks")
    return [Node((array.name, row, *[0] * (array.ndim - 1)), array=array) for row in range(array.numblocks[0])]


def ancestors(outputs: Sequence[Node]) -> Iterator[Node]:
    """The ``outputs`` and all that they read, once each."""
    stack, seen = list(outputs), set()
    while stack:
        if (node := stack.pop()).key not in seen:
            seen.add(node.key)
            stack += node.inputs
            yield node


def graph_of(outputs: Sequence[Node], name: str, aliases: Sequence[Any] = ()) -> HighLevelGraph:
    """Everything that ``outputs`` need, as the layer ``name``. ``aliases`` are further keys for the outputs."""
    layer: dict[Any, Any] = {key: Alias(key, node.key) for key, node in zip(aliases, outputs, strict=False)}
    nodes = list(ancestors(outputs))
    layer |= {node.key: node.task for node in nodes if node.task is not None}
    arrays: dict[str, Any] = {node.array.name: node.array for node in nodes if node.array is not None}
    return HighLevelGraph.from_collections(name, layer, dependencies=list(arrays.values()))


def layer_annotations(layers: HighLevelGraph) -> dict[str, dict[Any, Any]]:
    """What users said of their own tasks, such as ``retries``: for each annotation, its value by key."""
    found: dict[str, dict[Any, Any]] = {}
    for layer in layers.layers.values():
        for name, value in (layer.annotations or {}).items():
            found.setdefault(name, {}).update({key: value(key) if callable(value) else value for key in layer})
    return found


def _can_move(key: Any, step: Any) -> bool:
    is_task = isinstance(step, Task | Alias | DataNode) and step.key == key
    return is_task and not any(str(needed).startswith(_P2P_BARRIER) for needed in (key, *step.dependencies))


def fuse_reads(graph: dict[Any, Any], keys: Sequence[Any], spared: Collection[Any] = ()) -> None:
    """Make one task of each of the ``keys`` and the few tasks that only it needs, but for the ``spared`` ones.

    A block of x and y takes a dozen tiny tasks, which bound a wide cluster by its scheduler. Dask's own fusion stops
    at a chunk that both read.
    """
    readers = collections.Counter(key for step in graph.values() for key in get_dependencies(graph, task=step))
    for key in keys:
        group = [graph[key]]
        for step in group:
            for needed in step.dependencies:
                readers[needed] -= 1
                if not readers[needed] and needed not in spared and _can_move(needed, graph.get(needed)):
                    group.append(graph[needed])
        readers.update(needed for step in group for needed in step.dependencies)
        if len(group) <= _MOST_FUSED:
            for step in group:
                del graph[step.key]
            graph[key] = Task.fuse(*group, key=key)


def lazy_array(stage: str, blocks: Sequence[Node], sizes: Sequence[float], width: int) -> da.Array:
    """A Dask array ``(rows, width)`` of floats from blocks of ``sizes`` rows."""
    name = f"{stage}-{uuid.uuid4().hex}"
    graph = graph_of(blocks, name, list(itertools.product([name], range(len(blocks)), [0])))
    return da.Array(graph, name, (tuple(sizes), (width,)), meta=np.empty((0, 0)))
