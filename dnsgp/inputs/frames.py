"""Keeping rows paired when the inputs come from a shuffled Dask DataFrame.

A merge, a sort or a shuffle leaves the rows of each partition in no fixed order. Dask optimises each selection of
columns apart, so each gets a shuffle, and an order, of its own. Rows pair up only if they come from the same shuffle.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import dask
from dask.core import istask
from dask.task_spec import Alias

from dnsgp.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# The tasks that give a shuffle's partitions. Indexing a Dask array makes keys called "shuffle" too, in a fixed order.
_SHUFFLE = re.compile("(disk|task|simple|p2p)shuffle-|hashjoinp2p-")
_PERSIST = "Fix their order first with table = table.persist(), or write the table to Parquet and read it back."


def shuffles(collection: Any) -> frozenset[str]:
    """Return the names of the shuffles that computing ``collection`` would run. A persisted one has already run."""
    if not dask.is_dask_collection(collection):
        return frozenset()
    graph = collection.__dask_graph__()
    names = set()
    for key in graph:
        name = str(key[0] if isinstance(key, tuple) else key)
        if name in names or not _SHUFFLE.search(name):
            continue
        if istask(graph[key]) and not isinstance(graph[key], Alias):
            names.add(name)
    return frozenset(names)


def is_table(value: object) -> bool:
    """Return whether ``value`` is a Dask DataFrame or Series."""
    return hasattr(value, "to_dask_array")


def refuse_shuffled(value: object, name: str) -> None:
    """Refuse an input whose rows must be in the order in which the user would find them."""
    if shuffles(value):
        raise InputError(
            f"{name} comes from a Dask table after a shuffle, such as a merge or a sort. Its rows come in another "
            f"order each time that it is computed, so they could not be paired with the table's. {_PERSIST}"
        )


def refuse_unlike_shuffles(inputs: Sequence[object]) -> None:
    """Refuse inputs whose rows belong together, unless all come from the same shuffles or from none."""
    found = {shuffles(value) for value in inputs if _has_rows(value)}
    if len(found) > 1:
        raise InputError(
            "Some inputs come from a Dask table after a shuffle, such as a merge or a sort, and the others not from "
            "that same shuffle. Its rows come in another order each time that it is computed, so they would be "
            f"paired wrongly. {_PERSIST} A fit without groups may instead take every input as columns of that one "
            "table, without to_dask_array."
        )


def _has_rows(value: object) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _side_by_side(*partitions: "pd.DataFrame | pd.Series", sort: bool) -> "pd.DataFrame":
    import pandas as pd

    if len({len(part) for part in partitions}) > 1:
        raise InputError(
            "The inputs are shuffled Dask tables whose partitions differ in length. Select them all from one table."
        )
    table = pd.concat([part.reset_index(drop=True) for part in partitions], axis=1, ignore_index=True)
    return table.sort_values(list(table.columns), ignore_index=True) if sort else table


def aligned(inputs: Sequence[Any], sort: bool) -> list[Any]:
    """Return the ``inputs``, with selections of one shuffled table replaced by arrays from one computation of it.

    ``sort`` orders each partition by its values, so that every pass over the data sees the same rows in a block.
    """
    result = list(inputs)
    tables = {position: value for position, value in enumerate(inputs) if is_table(value)}
    if len(tables) < 2 or len({table.npartitions for table in tables.values()}) > 1:
        return result
    first, *others = tables.values()
    shared = shuffles(first)
    if not shared or any(shuffles(table) != shared for table in others):
        return result
    whole = first.map_partitions(_side_by_side, *others, sort=sort, align_dataframes=False).to_dask_array()
    start = 0
    for position, table in tables.items():
        if table.ndim == 1:
            result[position] = whole[:, start]
            start += 1
        else:
            result[position] = whole[:, start : start + len(table.columns)]
            start += len(table.columns)
    return result
