"""A graph of vector operations that computes one number for each row of the data, with the data known.

A value is a `Linear`: a constant plus multiples of elements of some vectors. Each such vector is an `Operation`, which
has one element for each distinct row of its operands. So repeated rows are computed once.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slicstan.analysis.intervals import FINITE, Interval, exactly
from slicstan.syntax.expressions import Expr

Array = np.ndarray[Any, np.dtype[Any]]
_MOST_OPERATIONS, _CHEAP_COLUMNS = 600, 6
_OPEN_TABLES = 8
"""A term can join only the latest tables, or a wide design would take time quadratic in its width."""
_MOST_DISTINCT, _MOST_JOINT = 0.7, 0.25
"""Shares of the rows. Some terms get a table of their own up to the first, and share one up to the second."""


class Unsupported(Exception):
    """Says what has no form in the graph, or cannot be shown to be valid."""


@dataclass(eq=False)
class Operation:
    name: str
    """`given`, `sum`, `total`, `final_total`, `*`, or a function of each element."""
    size: int
    operands: tuple[Column, ...] = ()
    range: Interval = FINITE
    is_finite: bool = True
    """False if an element may be infinite or not a number, so that zero times it is not zero."""
    constant: Array | None = None
    """Of a `sum`."""
    opened: Linear | None = None
    """The same `sum` without its tables."""
    given: Expr | None = None
    is_ordered: bool = False
    number: int = 0
    """Operands have lower ones."""


class Column(NamedTuple):
    """One term of each row. `at` counts from 0."""

    operation: Operation
    at: Array
    factor: Array

    def picked(self, rows: Array) -> Column:
        return Column(self.operation, self.at[rows], self.factor[rows])

    @property
    def key(self) -> Hashable:
        return self.operation, self.at.tobytes(), self.factor.tobytes()


@dataclass(eq=False, frozen=True)
class Linear:
    constant: Array
    columns: tuple[Column, ...] = field(default=())

    @staticmethod
    def of(operation: Operation, at: Array) -> Linear:
        return Linear(np.zeros(len(at)), (Column(operation, at, np.ones(len(at))),))

    def __len__(self) -> int:
        return len(self.constant)

    def picked(self, rows: Array) -> Linear:
        return Linear(self.constant[rows], tuple(column.picked(rows) for column in self.columns))

    def plus(self, other: Linear | float) -> Linear:
        if not isinstance(other, Linear):
            return Linear(self.constant + other, self.columns)
        merged: dict[Hashable, Column] = {}
        for column in (*self.columns, *other.columns):
            key = column.operation, column.at.tobytes()
            merged[key] = column._replace(factor=column.factor + merged[key].factor) if key in merged else column
        return Linear(self.constant + other.constant, _without_zeros(list(merged.values())))

    def minus(self, other: Linear) -> Linear:
        return self.plus(other.times(-1.0))

    def times(self, factor: Array | float) -> Linear:
        columns = [column._replace(factor=column.factor * factor) for column in self.columns]
        return Linear(self.constant * factor, _without_zeros(columns))

    @property
    def single(self) -> Column | None:
        """The only term, if there is no constant."""
        return self.columns[0] if len(self.columns) == 1 and not self.constant.any() else None

    @cached_property
    def range(self) -> Interval:
        if not np.isfinite(self.constant).all() or not all(np.isfinite(c.factor).all() for c in self.columns):
            raise Unsupported("some of its data are not finite")
        found = _hull(self.constant)
        for column in self.columns:
            found = found.plus(column.operation.range.times(_hull(column.factor)))
        return found


def _without_zeros(columns: list[Column]) -> tuple[Column, ...]:
    return tuple(column for column in columns if column.factor.any() or not column.operation.is_finite)


def _hull(values: Array) -> Interval:
    return exactly(float(values.min())).joined(exactly(float(values.max())))


def is_same(values: Array) -> bool:
    return bool((values == values[0]).all())


class Distinct(NamedTuple):
    """The distinct rows of some arrays, in the order in which they first appear."""

    firsts: Array
    codes: Array
    """For each row, its place among them."""

    @staticmethod
    def of(*arrays: Array) -> Distinct:
        size = len(arrays[0])
        found = Distinct(np.zeros(1, int), np.zeros(size, int))
        for values in arrays:
            if len(found.firsts) < size and not (values == values[found.firsts][found.codes]).all():
                if len(found.firsts) > 1:
                    values = found.codes * size + np.unique(values, return_inverse=True)[1]
                _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
                order = np.argsort(firsts)
                found = Distinct(firsts[order], np.argsort(order)[codes])
        return found


class Graph:
    """Makes each operation once."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Operation] = {}

    def given(self, vector: Expr, size: int, known: Interval | None, *, is_ordered: bool) -> Linear:
        operation = Operation("given", size, range=known or FINITE, is_finite=known is not None, given=vector)
        operation.is_ordered = is_ordered
        return Linear.of(self._kept(vector, operation), np.arange(size))

    def applied(self, name: str, result: Interval, *operands: Linear) -> Linear:
        """A function of each row, which the caller has shown to be defined. `result` holds all its values."""
        columns = [self.as_column(operand) for operand in operands]
        if len(columns) == 1:  # It is made for all elements, of which only those that are read will be computed.
            rows, size = columns[0].at, columns[0].operation.size
            columns = [Column(columns[0].operation, np.arange(size), np.ones(size))]
        else:
            distinct = Distinct.of(*[column.at for column in columns])
            rows, columns = distinct.codes, [column.picked(distinct.firsts) for column in columns]
        return Linear.of(self._operation(name, len(columns[0].at), columns, result), rows)

    def total(self, operation: Operation, at: Array, weights: Array, *, is_final: bool) -> Linear:
        """One row, with the weighted sum of some distinct elements. Nothing multiplies a final one, or its error."""
        if len(at) == 1:
            return Linear.of(operation, at).times(weights)
        name = "final_total" if is_final else "total"
        return Linear.of(self._operation(name, 1, [Column(operation, at, weights)], FINITE), np.zeros(1, int))

    def as_column(self, value: Linear, *, is_table: bool = False) -> Column:
        """With factors of 1."""
        if (single := value.single) and (single.factor == 1).all():
            return single
        arrays = [array for column in value.columns for array in (column.at, column.factor)]
        distinct = Distinct.of(value.constant, *arrays)
        value = value.picked(distinct.firsts)
        key = value.constant.tobytes(), *[column.key for column in value.columns]
        if key not in self._made:
            columns = tuple(self._with_tables(value, is_table=is_table))
            is_finite = all(column.operation.is_finite for column in columns)
            self._kept(key, Operation("sum", len(value), columns, value.range, is_finite, value.constant, value))
        return Column(self._made[key], distinct.codes, np.ones(len(distinct.codes)))

    def _with_tables(self, value: Linear, *, is_table: bool) -> list[Column]:
        """Terms that go with one grouping of the rows are added up for each group, and then gathered once."""
        size, groups = len(value), list[tuple[Distinct, list[Column]]]()
        own = [(Distinct.of(column.at, column.factor), column) for column in value.columns]
        for distinct, column in sorted(own, key=lambda pair: (is_same(pair[1].at), -len(pair[0].firsts))):
            is_dense = len(distinct.firsts) > _MOST_DISTINCT * size
            fits = [
                (len(joint.firsts), at, joint)
                for at, (rows, _) in list(enumerate(() if is_dense else groups))[-_OPEN_TABLES:]
                if len(rows.firsts) <= _MOST_DISTINCT * size
                for joint in [Distinct.of(rows.codes, distinct.codes)]
                if len(joint.firsts) <= max(len(rows.firsts), _MOST_JOINT * size)
            ]
            if fits:
                _, at, joint = min(fits, key=lambda fit: (fit[0] - len(groups[fit[1]][0].firsts), fit[0]))
                groups[at] = joint, [*groups[at][1], column]
            else:
                groups.append((distinct, [column]))
        found, are_all_short = [], all(len(rows.firsts) <= _MOST_DISTINCT * size for rows, _ in groups)
        for rows, columns in groups:
            # A few columns of a design matrix cost less than a gather, unless all terms can be in tables.
            is_design = len(columns) <= _CHEAP_COLUMNS and all(is_same(column.at) for column in columns)
            if len(rows.firsts) > _MOST_DISTINCT * size or (is_design and (is_table or not are_all_short)):
                found += columns
            else:
                found.append(self.as_column(Linear(np.zeros(size), tuple(columns)), is_table=True))
        return found

    def _operation(self, name: str, size: int, columns: Sequence[Column], result: Interval) -> Operation:
        is_finite = all(column.operation.is_finite for column in columns)
        key = name, *[column.key for column in columns]
        return self._made.get(key) or self._kept(key, Operation(name, size, tuple(columns), result, is_finite))

    def _kept(self, key: Hashable, operation: Operation) -> Operation:
        if len(self._made) == _MOST_OPERATIONS:
            raise Unsupported("its rows differ in too many ways")
        operation.number = len(self._made)
        return self._made.setdefault(key, operation)
