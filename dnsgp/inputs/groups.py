"""Users' labels of groups, as whole numbers."""

import contextlib
import re
from typing import Any

import numpy as np

from dnsgp.errors import InputError


def as_labels(values: Any) -> Any:
    """Return labels as a pandas Index, with text in place of the bytes that xarray makes of NetCDF's characters."""
    import pandas as pd

    labels = pd.Index(np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)).infer_objects()
    if labels.inferred_type in ("bytes", "mixed"):
        return labels.map(lambda label: label.decode(errors="replace") if isinstance(label, bytes) else label)
    return labels


def number_groups(groups: Any, known: Any = None) -> tuple[np.ndarray, Any]:
    """The number of each row's group as a float, NaN where it has none; and all the labels, as a pandas Index.

    Labels that are already ``known`` keep their numbers. The others follow, sorted if they can be.
    """
    labels = groups.compute() if hasattr(groups, "compute") else groups
    if isinstance(labels, np.ma.MaskedArray):
        labels = np.where(np.ma.getmaskarray(labels), np.array(None), labels.astype(object))
    if np.ndim(labels) != 1:
        raise InputError(f"groups has shape {np.shape(labels)}, but must be (n,): one label for each point.")
    labels = as_labels(labels)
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

    # Up to labels of version 3, bytes were written as Python prints them.
    values = [re.sub(r"^b'(.*)'$", r"\1", value) if isinstance(value, str) else value for value in record["values"]]
    return pd.Index(values, dtype=record["dtype"])
