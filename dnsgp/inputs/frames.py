"""Columns of one Dask DataFrame, as arrays whose rows stay aligned.

Dask optimises each column's graph apart, so after a merge or a shuffle each would get its own shuffle, and the order of
the rows within a partition would differ between them.
"""

import re
from collections.abc import Sequence
from typing import Any

from dnsgp.errors import InputError, warn

# Indexing or rechunking a Dask array also makes keys that start with "shuffle-", but keeps a fixed order.
_SHUFFLE = re.compile("shuffle(?!-(taker|sorter|split|barrier|[0-9a-f]{32}))|p2p", re.I)
_REMEDY = "Select them from one Dask DataFrame and pass those selections, or persist the DataFrame first."


def shuffles(collection: Any) -> set[str]:
    """The names of the steps in a Dask collection's graph that leave rows in no fixed order."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in collection.__dask_graph__()}
    return {name for name in names if _SHUFFLE.search(name) and "rechunk" not in name}


def _side_by_side(*partitions: Any, sort: bool) -> Any:
    import pandas as pd

    if len({len(part) for part in partitions}) > 1:
        raise InputError(f"The inputs are shuffled Dask tables whose partitions differ in length. {_REMEDY}")
    table = pd.concat([part.reset_index(drop=True) for part in partitions], axis=1, ignore_index=True)
    return table.sort_values(list(table.columns), ignore_index=True) if sort else table


def aligned(inputs: Sequence[Any], sort: bool) -> list[Any]:
    """The ``inputs``, with shuffled Dask tables among them replaced by arrays that come from one computation.

    ``sort`` orders each partition by its values, so that every pass over the data sees the same rows in a block.
    """
    tables = [i for i, one in enumerate(inputs) if hasattr(one, "to_dask_array")]
    result = list(inputs)
    if (
        len(tables) > 1
        and len({inputs[i].npartitions for i in tables}) == 1
        and any(shuffles(inputs[i]) for i in tables)
    ):
        first, *others = (inputs[i] for i in tables)
        whole, start = (
            first.map_partitions(_side_by_side, *others, sort=sort, align_dataframes=False).to_dask_array(),
            0,
        )
        for i in tables:
            width = len(inputs[i].columns) if inputs[i].ndim == 2 else 1
            result[i], start = (
                whole[:, start : start + width] if inputs[i].ndim == 2 else whole[:, start],
                start + width,
            )
    return result


def warn_if_shuffled_apart(arrays: Sequence[Any]) -> None:
    """Dask arrays that a user took from a shuffled table one by one can no longer be aligned."""
    if len(arrays) > 1 and len({frozenset(shuffles(array)) for array in arrays} - {frozenset()}) > 1:
        warn(
            "The inputs come from separate shuffles of Dask tables, which do not fix the order of rows, so the "
            f"points may be paired with the wrong values. {_REMEDY}"
        )
