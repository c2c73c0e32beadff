"""Finds a column of the data for the elements of an output, also by way of an index such as each row's group."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.results.columns import Column
from slicstan.results.origin import Origin

_MOST_STEPS = 4
_MOST_LISTED = 12


def axes_of(origin: Origin, name: str, count: int) -> list[str | None]:
    """A fit of an earlier release knows its axes only by their sizes."""
    name = name.removesuffix(".real").removesuffix(".imag")
    axes = (origin.lies_on or origin.axes).get(name, [])
    return list(axes) if len(axes) == count else [None] * count


class Lookup:
    """For an output of one shape. The values of each column that it gives can be broadcast to that shape."""

    def __init__(self, origin: Origin, name: str, axes: list[str | None], shape: tuple[int, ...]) -> None:
        self._origin, self._name, self._axes, self._shape = origin, name, axes, shape
        self._points_into = origin.coded | origin.points_into
        inputs = [self._input(each) for each, values in origin.inputs.items() if values.ndim == 1]
        self._columns = [column for column in (*inputs, *origin.columns) if column.values.dtype.kind != "c"]
        self._indices = [column for column in inputs if column.name in self._points_into]

    def _input(self, name: str) -> Column:
        origin, values = self._origin, self._origin.inputs[name]
        labels = origin.labels.get(origin.coded.get(name, ""), ())
        return Column(name, axes_of(origin, name, values.ndim)[0] or "", values, labels, name in origin.dates)

    def _single_axes(self) -> Iterator[tuple[int, str]]:
        """Those that the output has once. A column could belong to either side of a square."""
        return ((at, axis) for at, axis in enumerate(self._axes) if axis and self._axes.count(axis) == 1)

    def _spread(self, column: Column, at: int) -> Column:
        return column._replace(
            values=column.values.reshape([-1 if each == at else 1 for each in range(len(self._axes))])
        )

    def beside(self) -> list[Column]:
        """All that lie on the output's own axes."""
        own = [
            self._spread(column, at)
            for at, axis in self._single_axes()
            for column in self._columns
            if column.axis == axis and len(column.values) == self._shape[at]
        ]
        return [*own, *self._of_several_axes()]

    def _of_several_axes(self) -> Iterator[Column]:
        for name, values in self._origin.inputs.items():
            axes, count = axes_of(self._origin, name, values.ndim), values.ndim
            if count > 1 and all(axes) and axes == self._axes[:count] and values.shape == self._shape[:count]:
                yield self._input(name)._replace(values=values.reshape(values.shape + (1,) * (len(self._axes) - count)))

    def named(self, name: str) -> Column:
        found = [column for column in self.beside() if column.name == name]
        for steps in range(_MOST_STEPS):
            found = found or [
                self._spread(column, at)
                for at, axis in self._single_axes()
                for column in self._reached(name, axis, self._shape[at], steps)
            ]
        if not found:
            raise self._not_found(name)
        if not all(are_equal(found[0], other) for other in found[1:]):
            cause = f"`{name}` has more than one value for an element of `{self._name}`."
            raise SlicStanError(cause, hint="Give the one that you mean as a column with a name of its own.")
        return found[0]

    def _reached(self, name: str, axis: str, length: int, steps: int) -> Iterator[Column]:
        """Along an axis, through exactly so many indices."""
        if not steps:
            yield from [c for c in self._columns if (c.name, c.axis, len(c.values)) == (name, axis, length)]
            if self._points_into.get(name) == axis or name == axis:
                labels = self._origin.labels.get(axis, ())
                yield Column(name, axis, np.arange(1, length + 1), labels if len(labels) == length else ())
            return
        for index in self._indices:
            is_known = ~np.isnan(index.values) & (index.values >= 1)
            codes = np.where(is_known, index.values, 1).astype(int) - 1
            if index.axis == axis and len(codes) == length:
                groups = self._points_into[index.name]
                for count in {len(each.values) for each in self._columns if each.axis == groups}:
                    for column in self._reached(name, groups, count, steps - 1) if (codes < count).all() else ():
                        yield column._replace(values=np.where(is_known, column.values[codes], np.nan))
            elif self._points_into[index.name] == axis and steps == 1 and (codes < length).all():
                for column in self._reached(name, index.axis, len(codes), 0):
                    values = np.full(length, np.nan)
                    values[codes[is_known]] = column.values[is_known]
                    if np.array_equal(values[codes[is_known]], column.values[is_known], equal_nan=True):
                        yield column._replace(values=values)

    def _not_found(self, name: str) -> SlicStanError:
        beside = list(dict.fromkeys(column.name for column in self.beside()))
        every = {*self._origin.inputs, *[column.name for column in self._columns]}
        listed = ", ".join(f"`{each}`" for each in beside[:_MOST_LISTED])
        hint = f"The columns beside `{self._name}` are {listed}{' and others' * bool(beside[_MOST_LISTED:])}." * bool(
            beside
        )
        if name in every:
            return SlicStanError(f"`{name}` does not have one value for each element of `{self._name}`.", hint=hint)
        if not self._origin.lies_on:
            hint += " This file is of an earlier release, which kept only the inputs. `predict` on the table keeps all."
        cause = f"The data have no column `{name}` that is known to go with `{self._name}`."
        return SlicStanError(cause, hint=did_you_mean(name, every) or hint.strip())


def are_equal(first: Column, second: Column) -> bool:
    if first.values.shape != second.values.shape:
        return False
    if not (first.labels or second.labels):
        return bool(np.array_equal(first.values, second.values, equal_nan=True))
    return _words(first) == _words(second)


def _words(column: Column) -> list[str]:
    return [str(value).removesuffix(".0") for value in as_given(column, column.values.ravel())]


def as_given(column: Column, values: Array) -> Any:
    """Some of a column's values as labels, dates, whole numbers or reals."""
    is_missing = np.isnan(values)
    if column.labels:
        return np.array([*column.labels, None], object)[np.where(is_missing, 0, values).astype(int) - 1]
    if column.is_date:
        milliseconds = np.round(np.where(is_missing, 0, values) * 86_400_000).astype("int64")
        return np.where(is_missing, np.datetime64("NaT"), milliseconds.astype("datetime64[ms]"))
    is_whole = bool(np.all((values == np.round(values)) & (abs(values) <= 2**53)))
    return values.astype("int64") if is_whole else values
