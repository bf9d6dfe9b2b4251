"""Records: named values as JSON, with their arrays in a store beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dnsgp.engine.store import Store


def write_record(store: Store, prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Put the arrays among ``values`` in the store; return the rest, with references to the arrays."""
    record = dict(values)
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            store.put(f"{prefix}-{name}", value)
            record[name] = {"array": True}
    return record


def read_record(store: Store, prefix: str, record: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: store.get(f"{prefix}-{name}") if value == {"array": True} else value for name, value in record.items()
    }


def named(owner: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in names}
