"""Users' labels of groups, as whole numbers."""

import contextlib
from typing import Any

import numpy as np

from dnsgp.errors import InputError


def number_groups(groups: Any, known: Any = None) -> tuple[np.ndarray, Any]:
    """The number of each row's group as a float, NaN where it has none; and all the labels, as a pandas Index.

    Labels that are already ``known`` keep their numbers. The others follow, sorted if they can be.
    """
    import pandas as pd

    labels = groups.compute() if hasattr(groups, "compute") else groups
    if isinstance(labels, np.ma.MaskedArray):
        labels = np.where(np.ma.getmaskarray(labels), np.array(None), labels.astype(object))
    if np.ndim(labels) != 1:
        raise InputError(f"groups has shape {np.shape(labels)}, but must be (n,): one label for each point.")
    labels = pd.Index(np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)).infer_objects()
    new = labels.dropna().unique()
    new = new if known is None else new[known.get_indexer(new) < 0]
    with contextlib.suppress(TypeError):
        new = new.sort_values()
    index = new if known is None else known.append(new)
    numbers = index.get_indexer(labels)
    return np.where(numbers < 0, np.nan, numbers), index


def labels_to_json(index: Any) -> dict[str, Any]:
    """Numbers and truth values as they are, dates with their type, and all else as text."""
    values = [v if isinstance(v, int | float) else str(v) for v in index.tolist()]
    return {"values": values, "dtype": str(index.dtype) if index.dtype.kind in "Mm" else None}


def labels_from_json(record: dict[str, Any]) -> Any:
    import pandas as pd

    return pd.Index(record["values"], dtype=record["dtype"])
