"""An output's estimates and intervals beside the rows of the data, or those of its averages over groups of rows."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted, warn
from slicstan.results.column_lookup import Lookup, are_equal, as_given, axes_of
from slicstan.results.columns import Column
from slicstan.results.origin import Origin
from slicstan.results.summary import estimates_of

_VALUES_AT_ONCE = 2**21


def table(
    draws: Array, origin: Origin, name: str, by: Sequence[str] | None, weights: str | None, prob: float
) -> pd.DataFrame:
    """`draws` has a row for each draw."""
    axes, labels = axes_of(origin, name, draws.ndim - 1), origin.axis_labels(name, draws.shape[1:])
    if draws.dtype.kind == "i" and name in origin.coded:
        # Codes are no quantities, so each category gets its share.
        own = origin.labels[origin.coded[name]]
        draws = draws[..., None] == np.arange(1, len(own) + 1)
        axes, labels = [*axes, origin.coded[name]], [*labels, own]
    shape = draws.shape[1:]
    lookup, draws = Lookup(origin, name, axes, shape), draws.reshape(len(draws), prod(shape))
    places, beside = _places(origin, name, axes, labels, shape), lookup.beside()
    if len(places) > 1:
        # An axis that is called after a grid, as one of a literal size is, shows the grid's values.
        grids = {column.axis: column for column in beside if column.axis == f"{column.name}_dim_0"}
        places = [each if each.labels else grids.get(each.name, each) for each in places]
    if by is None and weights is None:
        return _of_rows(draws, name, shape, places, beside, prob)
    if not shape:
        raise SlicStanError(
            f"`{name}` is one number, so there is nothing to average.", hint="Leave out `by` and `weights`."
        )
    groups = [lookup.named(each) for each in dict.fromkeys(by or ())]
    weighing = None if weights is None else _weights(lookup.named(weights))
    averaged = {at for each in (*groups, *filter(None, [weighing])) for at in _axes_in(each, shape)} or {0}
    keys = [*groups, *[place for at, place in enumerate(places) if at not in averaged]]
    return _of_groups(draws, name, shape, keys, weighing, prob)


def _axes_in(column: Column, shape: tuple[int, ...]) -> list[int]:
    """One of length 1 does not show in the values."""
    return [at for at, size in enumerate(column.values.shape) if size != 1 or (shape[at] == 1 and at == 0)]


def _places(
    origin: Origin, name: str, axes: list[str | None], labels: list[list[str] | None], shape: tuple[int, ...]
) -> list[Column]:
    """For each axis, its labels or numbers. It is called as the input that points into it, if there is just one."""
    found: list[Column] = []
    for at, axis in enumerate(axes):
        indices = [index for index, own in (origin.coded | origin.points_into).items() if own == axis]
        title = name if name in indices else indices[0] if len(indices) == 1 else axis or f"{name}_dim_{at}"
        title += f"_{at + 1}" * any(each.name == title for each in found)
        numbers = np.arange(1, shape[at] + 1).reshape([-1 if each == at else 1 for each in range(len(shape))])
        found.append(Column(title, (axis or "") * bool(indices), numbers, labels[at] or ()))
    return found


def _of_rows(
    draws: Array, name: str, shape: tuple[int, ...], places: list[Column], beside: list[Column], prob: float
) -> pd.DataFrame:
    estimates = _estimates(draws, prob)
    if len(places) == 1 and not (places[0].labels or places[0].axis):
        # As the rows of the user's own data frame are.
        index: pd.Index[Any] = pd.RangeIndex(shape[0])
        places = []
    else:
        index = _index(places, [_flat(each, shape) for each in places], name)
    columns: dict[str, Any] = {}
    for column in beside:
        if not any(column.name == each.name and are_equal(column, each) for each in places):
            is_taken = column.name in estimates or column.name in index.names
            columns.setdefault(column.name + " (data)" * is_taken, as_given(column, _flat(column, shape)))
    return pd.DataFrame(columns | estimates, index=index)


def _of_groups(
    draws: Array, name: str, shape: tuple[int, ...], keys: list[Column], weighing: Column | None, prob: float
) -> pd.DataFrame:
    from scipy import sparse

    values = [_flat(key, shape) for key in keys]
    ranks = np.array([np.unique(each, return_inverse=True)[1] for each in values] or [np.zeros(prod(shape), int)])
    _, firsts, groups = np.unique(ranks, axis=1, return_index=True, return_inverse=True)
    groups, weights = groups.ravel(), _flat(weighing, shape) if weighing else np.ones(prod(shape))
    totals, counting = np.bincount(groups, weights, len(firsts)), np.flatnonzero(weights)
    shares = weights[counting] / totals[groups[counting]]
    averaging = sparse.csr_array((shares, (groups[counting], counting)), (len(firsts), len(weights)))
    step = max(_VALUES_AT_ONCE // max(len(weights), 1), 1)
    averages = np.concatenate([(averaging @ draws[at : at + step].T).T for at in range(0, len(draws), step)])
    if weighing and (is_empty := totals == 0).any():
        warn(f"`{weighing.name}` is 0 throughout {counted(int(is_empty.sum()), 'group')}, where there is no average.")
        averages[:, is_empty] = np.nan
    return pd.DataFrame(_estimates(averages, prob), index=_index(keys, [each[firsts] for each in values], name))


def _weights(column: Column) -> Column:
    try:
        values = as_given(column, column.values).astype(float) if column.labels else column.values
    except (TypeError, ValueError):
        values = None
    if values is None or column.is_date:
        raise SlicStanError(f"The weights `{column.name}` are {'dates' if column.is_date else 'text'}, not numbers.")
    for place in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        found = "missing" if np.isnan(values.flat[place]) else f"{values.flat[place]:g}"
        raise SlicStanError(f"A weight must be a number from 0 up, but `{column.name}` is {found} in row {place + 1}.")
    return column._replace(values=values, labels=())


def _flat(column: Column, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(column.values, shape).ravel()


def _index(keys: list[Column], values: list[Array], name: str) -> pd.Index[Any]:
    levels = [pd.Index(as_given(key, own), name=key.name) for key, own in zip(keys, values, strict=True)]
    return pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0] if levels else pd.Index([name])


def _estimates(draws: Array, prob: float) -> dict[str, Array]:
    step = max(_VALUES_AT_ONCE // len(draws), 1)
    parts = [estimates_of(draws[:, at : at + step], prob) for at in range(0, max(draws.shape[1], 1), step)]
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}


def as_cells(frame: pd.DataFrame) -> tuple[list[str], list[list[Any]]]:
    """The headers and the columns, with those of the index first. A date is text, and a missing value is None."""
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    own = [frame.iloc[:, at] for at in range(frame.shape[1])]
    cells = [
        (each.astype(str) if each.dtype.kind == "M" else each).astype(object).where(each.notna(), None) for each in own
    ]
    return list(map(str, frame.columns)), [each.tolist() for each in cells]


def as_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""

    def safe(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return "" if cell is None else f"'{cell}" if is_formula else cell

    (headers, columns), text = as_cells(frame), io.StringIO()
    if mark := frame.columns.name:
        headers, columns = [*headers, "method"], [*columns, [mark] * len(frame)]
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [map(safe, row) for row in (headers, *zip(*columns, strict=True))]
    )
    return "\ufeff" + text.getvalue()  # Without the mark, Excel does not assume UTF-8.
