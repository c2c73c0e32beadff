"""The outcome that a picture is of, and the groups into which a column splits its elements."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.column_lookup import Lookup, as_given, axes_of
from slicstan.results.columns import Column
from slicstan.results.origin import Origin

FEW_VALUES = 12
_MOST_GROUPS = 36


class Group(NamedTuple):
    title: str
    members: Array
    """Whether each element is in it."""


def column_of(origin: Origin, outcome: str, shape: tuple[int, ...], name: object) -> Column:
    """With a value for each element of the flattened outcome."""
    if not isinstance(name, str):
        raise SlicStanError("`x` and `by` each take the name of one column of the data.")
    axes = axes_of(origin, outcome, len(shape))
    for matrix, values in origin.inputs.items() if len(shape) == 1 and name not in origin.inputs else ():
        if values.ndim == 2 and axes[0] and axes_of(origin, matrix, 2)[0] == axes[0] and len(values) == shape[0]:
            names = column_names(origin, matrix)
            for at in [at for at, own in enumerate(names) if name in (own, f"{matrix}[{own}]", f"{matrix}[{at + 1}]")]:
                return Column(names[at], axes[0], values[:, at].astype(float))
    column = Lookup(origin, outcome, axes, shape).named(name)
    return column._replace(values=np.broadcast_to(column.values, shape).ravel().astype(float))


def column_names(origin: Origin, name: str) -> list[str]:
    """Of an input with several values in each row. A matrix that was read from a table has its headers."""
    shape = origin.inputs[name].shape
    if len(shape) == 2 and (labels := origin.axis_labels(name, shape)[1]):
        return [f"{name}[{label}]" if label in origin.inputs else label for label in labels]
    return [f"{name}[{','.join(str(at + 1) for at in place)}]" for place in np.ndindex(shape[1:])]


def is_nominal(origin: Origin, column: Column) -> bool:
    """Whether its values name groups."""
    return bool(column.labels) or column.name in origin.points_into or column.name in origin.points_into.values()


def groups_of(origin: Origin, by: Column | None, is_shown: Array) -> tuple[list[Group], list[str]]:
    """With notes on what is left out. A quantity with many values is cut into thirds."""
    if by is None:
        return [Group("", is_shown)], []
    values, is_known = by.values, is_shown & ~np.isnan(by.values)
    if not is_known.any():
        raise SlicStanError(f"`{by.name}` is missing in every row that could be shown.")
    lacking = int((is_shown & ~is_known).sum())
    notes = [f"Rows with no `{by.name}` are left out ({lacking:,})."] * bool(lacking)
    levels, counts = np.unique(values[is_known], return_counts=True)
    if len(levels) > FEW_VALUES and not is_nominal(origin, by):
        thirds = np.searchsorted(np.quantile(values[is_known], (1 / 3, 2 / 3)), values)
        parts = [part for at in range(3) if (part := is_known & (thirds == at)).any()]
        ends = [(spelt(by, values[part].min()), spelt(by, values[part].max())) for part in parts]
        return [Group(f"{by.name} {low} to {high}", part) for (low, high), part in zip(ends, parts, strict=True)], notes
    if len(levels) > _MOST_GROUPS:
        notes.append(f"These are the {_MOST_GROUPS} largest of the {len(levels):,} groups of `{by.name}`.")
        levels = np.sort(levels[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]])
    return [Group(f"{by.name} = {spelt(by, level)}", is_known & (values == level)) for level in levels], notes


def spelt(column: Column, value: float) -> str:
    given = as_given(column, np.array([value], float))[0]
    if column.is_date:
        return str(np.datetime_as_string(given, "auto"))
    if column.labels or (value == round(value) and abs(value) < 1e15):
        return str(given)
    return f"{value:.1f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def listed(names: list[str], most: int = 6) -> str:
    words = [f"`{name}`" for name in names[:most]] + [f"{len(names) - most:,} more"] * (len(names) > most)
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def bins_of(values: Array, weights: Array, most: int) -> Array:
    """For each value the number of its bin. Bins have about the same weight, and equal values share one."""
    levels, places = np.unique(values, return_inverse=True)
    if len(levels) <= most:
        return np.asarray(places)
    totals = np.bincount(places, weights)
    middles = (np.cumsum(totals) - totals / 2) / totals.sum()
    return np.asarray(np.unique((middles * most).astype(int), return_inverse=True)[1][places])
