"""What R's vectors, lists and attributes mean as data, whether they come from a dump or from a binary file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from slicstan.data.cells import (
    MISSING_BUT_NA,
    Cells,
    from_array,
    from_categories,
    from_items,
    from_value,
    from_value_labels,
    read_number,
    shown,
    tidied,
)
from slicstan.data.tables import Table

Contents = tuple[list[tuple[str, object]], list[Table]]
"""What a file holds: values with their names, and tables."""
_SMALLEST_INT64 = -(2**63)


class RObject(NamedTuple):
    """A vector or a list. One without attributes may also be a plain value, list or array."""

    items: Any
    attributes: dict[str, Any]
    is_list: bool = False

    def listed(self, attribute: str) -> list[Any]:
        return _listed(self.attributes.get(attribute, []))


def contents(objects: Iterable[tuple[str, Any]], source: str, *, is_binary: bool) -> Contents:
    """A data frame is a table, and a list gives each of its elements under its own name.

    In a binary file None is an object that is no data, and in a dump it is `NA`. A dump's matrices have columns without
    labels, as in Stan, unless their rows have the same names.
    """
    values: list[tuple[str, object]] = []
    tables: list[Table] = []

    def add(name: str, value: Any, *, is_outermost: bool = False) -> None:
        if _is_frame(value):
            columns = list(zip(value.listed("names"), value.items, strict=True))
            tables.append(_table(value, [pair for pair in columns if _is_column(pair[1])], source, name))
            for pair in columns:
                if not _is_column(pair[1]):
                    add(*pair)
        elif is_outermost and _has_members(value):
            for pair in zip(value.listed("names"), value.items, strict=True):
                add(*pair)
        elif value is not None or not is_binary:
            values.append((name, _value(value, has_column_labels=is_binary)))

    for name, value in objects:
        add(name, value, is_outermost=True)
    return values, tables


def _listed(value: Any) -> list[Any]:
    items = value.items if isinstance(value, RObject) else value
    return items if isinstance(items, list) else np.atleast_1d(np.ma.asanyarray(items)).tolist()


def _is_frame(value: Any) -> bool:
    return isinstance(value, RObject) and value.is_list and "data.frame" in value.listed("class")


def _has_members(value: Any) -> bool:
    is_list = isinstance(value, RObject) and value.is_list and "POSIXlt" not in value.listed("class")
    return is_list and bool(value.listed("names")) and all(value.listed("names"))


def _is_column(value: Any) -> bool:
    """A matrix of one column, as `scale` makes, is one."""
    return not isinstance(value, RObject) or not (value.is_list or value.listed("dim")[1:] not in ([], [1]))


def _table(frame: RObject, columns: list[tuple[str, Any]], source: str, name: str) -> Table:
    rows = frame.listed("row.names")
    columns = [("", rows)] * any(isinstance(row, str) for row in rows[:1]) + columns
    cells = [_cells(value if isinstance(value, RObject) else RObject(value, {})) for _, value in columns]
    if len({each.shape for each in cells}) > 1:
        raise ValueError(f"the columns of `{shown(name)}` differ in length")
    return Table(source, [tidied(header or "") for header, _ in columns], cells.__getitem__, stem=name)


def _value(value: Any, *, has_column_labels: bool) -> object:
    if not isinstance(value, RObject):
        return _cells(RObject(value, {})) if isinstance(value, list) and "NA" in value else value
    if value.is_list:
        items = [_value(item, has_column_labels=has_column_labels) for item in value.items]
        if value.listed("names") and all(value.listed("names")):
            return dict(zip(value.listed("names"), items, strict=True))
        return [item.items().tolist() if isinstance(item, Cells) else item for item in items]
    if np.iscomplexobj(value.items):
        return np.reshape(value.items, [int(size) for size in value.listed("dim")] or -1, order="F")
    cells = _cells(value)
    if shape := [int(size) for size in value.listed("dim")]:
        cells = cells.mapped(lambda flat: flat.reshape(shape, order="F"))
    rows, columns = map(_listed, [*(value.listed("dimnames") or [value.listed("names")]), []][:2])
    if rows and len(rows) == cells.shape[0]:
        cells = replace(cells, row_names=lambda: [from_items(rows, read_number)])
    is_named = len(shape) == 2 and len(set(columns)) == shape[1] and all(columns)
    if is_named and (has_column_labels or set(columns) == set(rows)):
        cells = replace(cells, columns=tuple(columns), column_labels=tuple(columns))
    return cells


def _cells(vector: RObject) -> Cells:
    """With one axis. Attributes that are not named here, such as `label`, describe a value and do not change it."""
    classes = vector.listed("class")
    if "integer64" in classes:
        bits = np.array(vector.items, float, ndmin=1).view(np.int64)
        return from_array(bits, bits == _SMALLEST_INT64)
    if not isinstance(vector.items, np.ndarray) and any(isinstance(item, str) for item in _listed(vector)):
        return _texts(vector)
    if not vector.attributes:
        return from_value(vector.items).mapped(np.ravel)
    values = np.ma.filled(np.ma.asarray(vector.items).astype(float), np.nan).ravel()
    if "levels" in vector.attributes:
        levels = vector.listed("levels")
        if not np.isin(values[~np.isnan(values)], np.arange(1, len(levels) + 1)).all():
            raise ValueError("a factor has a code that is none of its levels")
        return from_categories(levels, np.nan_to_num(values).astype(int) - 1)
    if "Date" in classes or "POSIXct" in classes:
        with np.errstate(invalid="ignore"):
            moments = np.round(values * (86_400e6 if "Date" in classes else 1e6)).astype("datetime64[us]")
        return from_array(moments)
    if "hms" in classes:
        return Cells(values / 86_400)
    low, high = vector.listed("na_range") or (np.inf, -np.inf)

    def is_declared_missing(numbers: Any) -> Any:
        return np.isin(numbers, vector.listed("na_values")) | ((low <= numbers) & (numbers <= high))

    labels = {value: label for value, label in _value_labels(vector).items() if not is_declared_missing(value)}
    return from_value_labels(np.where(is_declared_missing(values), np.nan, values), labels)


def _texts(vector: RObject) -> Cells:
    labels = _value_labels(vector)
    names = (labels if len(set(labels.values())) == len(labels) else {}) | dict.fromkeys(vector.listed("na_values"))
    return from_items([names.get(item, item) for item in _listed(vector)], missing=MISSING_BUT_NA)


def _value_labels(vector: RObject) -> dict[Any, str]:
    """As the package haven keeps those of Stata and SPSS."""
    labels = vector.attributes.get("labels")
    if not isinstance(labels, RObject) or not any("labelled" in name for name in vector.listed("class")):
        return {}
    pairs = zip(_listed(labels), labels.listed("names"), strict=False)
    return {value: label for value, label in pairs if value is not None and label}
