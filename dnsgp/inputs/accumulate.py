"""Summing a function of each block of rows, in rounds that are saved as they finish."""

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from dnsgp.engine import progress
from dnsgp.engine.graph import add, map_nodes, tree_reduce
from dnsgp.engine.runtime import cluster_slots, compute
from dnsgp.engine.workspace import Workspace
from dnsgp.inputs.source import Rows, Source

Arrays = dict[str, np.ndarray]

# A round is all that a lost worker or a killed client can cost.
_BLOCKS_PER_SLOT = 16


def add_arrays(parts: Sequence[Arrays]) -> Arrays:
    """The sum of each named array."""
    return {name: np.asarray(add([part[name] for part in parts])) for name in parts[0]}


def accumulate(
    workspace: Workspace,
    stage: str,
    source: Source,
    rows: int,
    function: Callable[[Rows], Arrays],
    combine: Callable[[Sequence[Arrays]], Arrays] = add_arrays,
    label: str = "type1",
    fan: int = 2,
) -> Arrays:
    """The sum of ``function`` over blocks of about ``rows``. A user's store keeps it under ``stage``.

    ``combine`` takes the sum of up to ``fan`` results, and ``label`` names the blocks' tasks on the dashboard.
    """
    saved = workspace.recall(stage) or {"done": 0, "names": [], "rows": rows, "finished": False}
    if not saved["finished"]:
        blocking = hashlib.sha256(repr(source.block_sizes(saved["rows"])).encode()).hexdigest()
        if saved.get("blocking") != blocking:
            saved = {**saved, "done": 0, "names": [], "blocking": blocking}
    total = {name: workspace.store.get(f"{stage}-{saved['done']}-{name}") for name in saved["names"]}
    if saved["finished"]:
        return total
    blocks, start = source.blocks(saved["rows"]), saved["done"]
    with progress.bar("statistics", len(blocks)) as bar:
        while start < len(blocks):
            width = _BLOCKS_PER_SLOT * (cluster_slots() or workspace.resources.slots)
            parts = map_nodes(label, function, blocks[start : start + width])
            (summed,) = compute([tree_reduce(parts, combine, fan)], "statistics", watch=parts, bar=bar)
            total, done = combine([total, summed]) if total else summed, start + len(parts)
            if workspace.resumable:
                for name, array in total.items():
                    workspace.store.put(f"{stage}-{done}-{name}", array)
                workspace.remember(
                    stage, {**saved, "done": done, "names": list(total), "finished": done == len(blocks)}
                )
                workspace.delete(f"{stage}-{start}-")
            start = done
    return total
