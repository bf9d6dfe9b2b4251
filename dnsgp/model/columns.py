"""Which column of a user's points is which axis of a model."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dnsgp.cf import naming, times
from dnsgp.cf.layout import Axis
from dnsgp.errors import InputError
from dnsgp.inputs.source import open_array


def column_names(table: object) -> list[str] | None:
    """Return the names of a table's columns, or None for an array or a table whose columns are only numbered."""
    # A Dask Series has columns too.
    if getattr(table, "ndim", 0) != 2:
        return None
    names = list(getattr(table, "columns", [None]))
    return names if all(isinstance(name, str) for name in names) else None


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date | np.datetime64 | pd.Period) or hasattr(value, "calendar")


def _dated_columns(x: Any) -> list[bool]:
    """Return for each column whether it holds dates or time spans, without computing anything lazy."""
    if isinstance(x, pd.DataFrame):
        firsts = [x.iloc[:1, position] for position in range(x.shape[1])]
        return [first.dtype.kind in "Mm" or any(map(_is_date, first)) for first in firsts]
    if hasattr(x, "dtypes"):
        return [dtype.kind in "Mm" for dtype in np.atleast_1d(x.dtypes)]
    is_eager = isinstance(x, np.ndarray | list | tuple)
    if is_eager and len(x) and isinstance(x[0], np.ndarray | list | tuple):
        return [_is_date(value) for value in x[0]]
    shape: tuple[int, ...] = getattr(x, "shape", ())
    return [False] * (shape[1] if len(shape) == 2 and shape[1] <= 3 else 1)


def _spelled_dates(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "iuf":
        dates = times.digits_as_dates(column.to_numpy(float, na_value=np.nan))
    else:
        dates = times.text_as_dates(column.to_numpy())
    return column if dates is None else pd.Series(dates, column.index, name=column.name)


def _may_spell_dates(name: str, column: Any) -> bool:
    if column.dtype.kind not in "iuf":
        return pd.api.types.is_string_dtype(column.dtype)
    first = column.iloc[:100].to_numpy(float, na_value=np.nan) if isinstance(column, pd.Series) else np.zeros(1)
    return times.may_spell_dates(name, {}, first, is_axis=True)


def with_dates(x: Any) -> Any:
    """Return points with dates in place of a table's times that are spelled out, as 20210131 or "2021-01-31"."""
    is_series = hasattr(x, "to_frame") and x.ndim == 1 and isinstance(x.name, str)
    table = x.to_frame() if is_series else x
    for name in column_names(table) or ():
        column = table[name]
        if column.ndim > 1 or not _may_spell_dates(name, column):
            continue
        if isinstance(column, pd.Series):
            x = table = table.assign(**{name: _spelled_dates(column)})
        elif _spelled_dates(column.head()).dtype.kind == "M":
            x = table = table.assign(**{name: column.map_partitions(_spelled_dates, meta=(name, "datetime64[us]"))})
    return x


class Columns(NamedTuple):
    """The axes of a model, and where they stand in a user's plain arrays.

    Attributes
    ----------
    names : list of str or None
        None if the points came as an array.
    roles : list of str or None
        For each axis, what `dnsgp.cf.naming.role` says, or "z" for any vertical one.
    order : list of int
        For each axis, its column in the user's points.
    """

    names: list[str] | None
    roles: list[str | None]
    order: list[int]

    @classmethod
    def of_axes(cls, axes: Sequence[Axis]) -> "Columns":
        """Return the columns of labelled coordinates, in their order."""
        roles = ["z" if axis.kind == "vertical" else axis.role for axis in axes]
        return cls([axis.name for axis in axes], roles, list(range(len(axes))))

    @classmethod
    def of_points(cls, x: object) -> "Columns":
        """Return the columns of a table or an array, in their order."""
        names = column_names(x)
        dated = _dated_columns(with_dates(x) if isinstance(x, pd.DataFrame | pd.Series) else x)
        if names is None or len(set(names)) < len(names):
            return cls(None, ["time" if is_dated else None for is_dated in dated], list(range(len(dated))))
        roles = naming.roles_together({name: {} for name in names})
        described = zip(names, roles, dated, strict=True)
        return cls.of_axes([Axis(name, "time" if is_dated else role, None, {}) for name, role, is_dated in described])

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Columns | None":
        """Return the columns of a saved record. Before model format 6 it has only their names."""
        names = record.get("columns")
        if "order" in record:
            return cls(names, record["roles"], record["order"])
        return None if names is None else cls(names, [None for _ in names], list(range(len(names))))

    def to_json(self) -> dict[str, Any]:
        """Return the entries that `from_json` reads."""
        return {"columns": self.names, "roles": self.roles, "order": self.order}

    @property
    def kinds(self) -> list[str]:
        """What each axis is; see `dnsgp.cf.naming.kind`."""
        return [naming.kind_of_role(role, "", {}) for role in self.roles]

    @property
    def is_geographic(self) -> bool:
        """Whether there is one longitude and one latitude."""
        return self.roles.count("longitude") == self.roles.count("latitude") == 1

    @property
    def is_reordered(self) -> bool:
        """Whether the user's order is not the model's."""
        return self.order != sorted(self.order)

    def reordered(self, order: Sequence[int]) -> "Columns":
        """Return the columns that stand at these positions."""
        names = None if self.names is None else [self.names[position] for position in order]
        return Columns(names, [self.roles[position] for position in order], list(order))

    def positions_in(self, other: "Columns") -> list[int] | None:
        """Return where each axis stands among ``other`` columns: by name, else by kind, else where it first stood."""
        found: dict[int, int] = {}
        for axis, name in enumerate(self.names or ()):
            if other.names and len(same := naming.same_names(name, other.names)) == 1:
                found[axis] = other.names.index(same[0])
        for axis, kind in enumerate(self.kinds):
            is_unique = kind != "plain" and self.kinds.count(kind) == other.kinds.count(kind) == 1
            if axis not in found and is_unique and other.kinds.index(kind) not in found.values():
                found[axis] = other.kinds.index(kind)
        unmatched = sorted(set(range(len(self.order))) - set(found), key=lambda axis: self.order[axis])
        free = sorted(set(range(len(other.order))) - set(found.values()))
        if unmatched and len(unmatched) != len(free):
            return None
        found |= dict(zip(unmatched, free, strict=False))
        return [found[axis] for axis in range(len(self.order))]

    def arrange(self, x: Any) -> Any:
        """Return other points with their columns in the model's order. Those that do not fit are left to be refused."""
        if x is None:
            return None
        x = with_dates(x) if "time" in self.roles else x
        given = Columns.of_points(x)
        positions = self.positions_in(given)
        return x if positions is None or positions == given.order else take_columns(x, positions)


def take_columns(x: Any, positions: Sequence[int]) -> Any:
    """Return some columns of a table or of any kind of array."""
    if hasattr(x, "columns"):
        return x.iloc[:, list(positions)]
    array = open_array(x)
    return (array if hasattr(array, "shape") else np.array(array))[:, list(positions)]


def covariates_by_name(covariates: Any, names: Sequence[str] | None) -> Any:
    """Return a table of covariates with the columns that a fit had, in their order. Anything else is unchanged."""
    given = column_names(covariates)
    if names is None or given is None:
        return covariates
    found = [naming.same_names(name, given) for name in names]
    if all(len(same) == 1 for same in found):
        return covariates[[same[0] for same in found]]
    if len(names) > 1:
        raise InputError(
            f"The covariates have the columns {naming.listing(given)}, but those of the fit were "
            f"{naming.listing(names)}. Give them the same names, or pass an array in that order."
        )
    return covariates
