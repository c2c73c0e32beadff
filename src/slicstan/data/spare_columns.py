"""Finds the axis of each column of the data that is no input, and puts its rows in the order of that axis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from slicstan.analysis.axes import Axes, Axis
from slicstan.data.cells import Cells, Ragged, from_value
from slicstan.data.inputs import Inputs
from slicstan.data.labels import respelt
from slicstan.data.matching import from_mapping, has_default_index
from slicstan.data.sources import Entry
from slicstan.data.tables import Table, folded, from_frame, is_frame
from slicstan.errors import SlicStanError

MOST_CELLS = 20_000_000
"""Of a table whose other columns are kept."""
Found = tuple[str, Axis, Cells]
_Keys = dict[str, Cells]
"""What may tell the rows of a source apart: its columns, and under no name its index."""


def spare_columns(axes: Axes, inputs: Inputs) -> list[Found]:
    """A column whose rows cannot be matched to an axis with certainty is left out."""
    return _Matching(axes, inputs).columns()


class _Matching:
    def __init__(self, axes: Axes, inputs: Inputs) -> None:
        self._inputs, self._sources = inputs, inputs.sources
        arrays = [name for name, values in inputs.arrays.items() if values.ndim]
        self._first = {name: own[0] for name in arrays if (own := axes.of_variable(name)) and own[0]}
        self._lengths = {axis: len(inputs.arrays[name]) for name, axis in self._first.items()}
        for axis in axes:
            sizes = [inputs.arrays[name] for name in axis.size_names if name in inputs.arrays.keys() - arrays]
            if axis.name in inputs.labels:
                self._lengths.setdefault(axis, len(inputs.labels[axis.name]))
            elif sizes and np.isfinite(sizes[0]):
                self._lengths.setdefault(axis, int(sizes[0]))
        self._given = {name: inputs.cells[name][1] for name in self._first if name in inputs.cells}
        self._reordered = {self._first[name] for name, cells in self._given.items() if cells.rows}

    def columns(self) -> list[Found]:
        given = self._given.items()
        holding = {(cells.table, self._first[name]): cells for name, cells in given if isinstance(cells.table, Table)}
        columns: list[Found] = []
        for (table, axis), cells in holding.items():
            own = [each for each in _columns_of(table) if each.shape == cells.shape[:1]]
            columns += [(each.columns[0], axis, _picked(each, cells.rows) if cells.rows else each) for each in own]
        for table in [table for table in self._sources.tables if all(table is not used for used, _ in holding)]:
            columns += self._of_table(table)
        for entry in [entry for entry in self._sources.entries if entry.name not in self._inputs.values]:
            with suppress(SlicStanError, Ragged):
                columns += self._of_entry(entry)
        inputs = {(name, axis) for name, axis in self._first.items()}
        return [(name, axis, cells) for name, axis, cells in columns if name and (name, axis) not in inputs]

    def _of_table(self, table: Table) -> Iterator[Found]:
        """One that gives no input lists groups, in a column that is called as their index is, or else it is of rows."""
        columns = _columns_of(table)
        keys = [
            (axis, column)
            for axis in self._lengths
            for column in columns
            if folded(column.columns[0]) in map(folded, axis.indices)
        ]
        for axis, key in keys:
            if (rows := self._rows(axis, key)) is not None:
                yield from [(each.columns[0], axis, _picked(each, rows)) for each in columns if each is not key]
        if columns and not keys:
            yield from self._of_rows([(column.columns[0], column) for column in columns], _keys_of(table))

    def _of_entry(self, entry: Entry) -> Iterator[Found]:
        value: Any = entry.value
        if is_frame(value):
            yield from self._of_table(from_frame(value))
            return
        shape = (len(value),) if isinstance(value, (list, tuple, range)) else getattr(value, "shape", ())
        is_named = isinstance(value, Mapping) or hasattr(value, "iloc")
        if not (is_named or shape in [(length,) for length in self._lengths.values()]):
            return
        cells = from_mapping(value) if isinstance(value, Mapping) else from_value(value)
        if len(cells.shape) != 1:
            return
        is_indexed = hasattr(value, "iloc") and not has_default_index(value)
        keys = [from_value(value.index)] if is_indexed else cells.row_names()
        for axis in [axis for axis in self._lengths if keys and axis.name in self._inputs.labels]:
            if (rows := self._rows(axis, keys[0])) is not None and min(rows, default=0) >= 0:
                yield entry.name, axis, _picked(cells, rows)
        if not isinstance(value, Mapping):
            yield from self._of_rows([(entry.name, cells)], _index_of(value))

    def _of_rows(self, columns: list[tuple[str, Cells]], keys: _Keys) -> Iterator[Found]:
        """They go in their order if all that they share with the inputs' sources agrees, or else by a column of ids."""
        count = columns[0][1].shape[0]
        for axis, length in self._lengths.items():
            if length != count or axis in self._reordered or axis.name in self._inputs.labels:
                continue
            shared = [
                (name, _words(theirs[name]), _words(keys[name]))
                for theirs in (self._keys_along(axis) if keys else ())
                for name in keys
                if name in theirs and theirs[name].shape == keys[name].shape
            ]
            shared = [(name, theirs, ours) for name, theirs, ours in shared if name or not _only_count(theirs, ours)]
            # Inputs are not matched by an index of numbers, so neither are these.
            ids = [(theirs, ours) for name, theirs, ours in shared if name or all(isinstance(o, str) for o in ours)]
            if all(theirs == ours for _, theirs, ours in shared):
                yield from [(name, axis, cells) for name, cells in columns]
            elif rows := _joined(ids):
                yield from [(name, axis, _picked(cells, rows)) for name, cells in columns]

    def _keys_along(self, axis: Axis) -> list[_Keys]:
        own = {name: cells for name, cells in self._given.items() if self._first[name] is axis}
        tables = dict.fromkeys(cells.table for cells in own.values() if isinstance(cells.table, Table))
        entries = [entry.value for entry in self._sources.entries if entry.name in own]
        return [*map(_keys_of, tables), *map(_index_of, entries)]

    def _rows(self, axis: Axis, key: Cells) -> list[int] | None:
        """Where each group is in a column of names, or -1. None if a name comes twice."""
        labels = self._inputs.labels.get(axis.name) or [str(code + 1) for code in range(self._lengths[axis])]
        try:
            words = respelt([word or "" for word in key.as_labels().items().tolist()], labels)
        except SlicStanError:
            return None
        places = {word: at for at, word in enumerate(words)}
        return [places.get(label, -1) for label in labels] if len(places) == len(words) else None


def _columns_of(table: Table) -> list[Cells]:
    return table.others([]) if table.count_cells() <= MOST_CELLS else []


def _keys_of(table: Table) -> _Keys:
    return {column.columns[0]: column for column in _columns_of(table)} | _index_of(table)


def _index_of(value: object) -> _Keys:
    index = getattr(value, "index", None)
    with suppress(SlicStanError, Ragged):
        return (
            {"": from_value(index.map(str) if index.nlevels > 1 else index)}
            if index is not None and hasattr(index, "nlevels")
            else {}
        )
    return {}


def _only_count(first: list[object], second: list[object]) -> bool:
    """Whether one index just counts its rows, and the other has nothing to do with it."""
    return list(range(len(first))) in (first, second) and set(first) != set(second)


def _words(cells: Cells) -> list[object]:
    return [
        None if is_missing else each for each, is_missing in zip(cells.items().tolist(), cells.is_missing, strict=True)
    ]


def _joined(shared: list[tuple[list[object], list[object]]]) -> list[int] | None:
    """Where each row of one table is in another, if the columns that they share pair the rows one to one."""
    theirs, ours = (list(zip(*[pair[side] for pair in shared], strict=True)) for side in (0, 1))
    places = {row: at for at, row in enumerate(ours)}
    return [places[row] for row in theirs] if len(places) == len(ours) and places.keys() == set(theirs) else None


def _picked(cells: Cells, rows: Sequence[int]) -> Cells:
    """The row -1 is missing."""
    return cells.mapped(lambda values: np.append(values, -1 if values.dtype.kind == "i" else np.nan)[list(rows)])
