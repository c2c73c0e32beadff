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
        self._reordered = {
            axis for name, axis in self._first.items() if name in inputs.cells and inputs.cells[name][1].rows
        }

    def columns(self) -> list[Found]:
        holding = {
            (cells.table, self._first[name]): cells
            for name, (_, cells) in self._inputs.cells.items()
            if isinstance(cells.table, Table) and name in self._first
        }
        columns: list[Found] = []
        for (table, axis), cells in holding.items():
            own = [each for each in _columns_of(table) if each.shape == cells.shape[:1]]
            columns += [(each.columns[0], axis, _picked(each, cells.rows) if cells.rows else each) for each in own]
        for table in [table for table in self._sources.tables if all(table is not used for used, _ in holding)]:
            columns += self._of_table(_columns_of(table))
        for entry in [entry for entry in self._sources.entries if entry.name not in self._inputs.values]:
            with suppress(SlicStanError, Ragged):
                columns += self._of_entry(entry)
        inputs = {(name, axis) for name, axis in self._first.items()}
        return [(name, axis, cells) for name, axis, cells in columns if name and (name, axis) not in inputs]

    def _of_table(self, columns: list[Cells]) -> Iterator[Found]:
        """One that gives no input lists groups, in a column that is called as their index is, or else it is of rows."""
        keys = [
            (axis, column)
            for axis in self._lengths
            for column in columns
            if folded(column.columns[0]) in map(folded, axis.indices)
        ]
        for axis, key in keys:
            if (rows := self._rows(axis, key)) is not None:
                yield from [(each.columns[0], axis, _picked(each, rows)) for each in columns if each is not key]
        for column in () if keys else columns:
            yield from self._by_length(column.columns[0], column)

    def _of_entry(self, entry: Entry) -> Iterator[Found]:
        value: Any = entry.value
        if is_frame(value):
            yield from self._of_table(_columns_of(from_frame(value)))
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
            yield from self._by_length(entry.name, cells)

    def _by_length(self, name: str, cells: Cells) -> Iterator[Found]:
        for axis, length in self._lengths.items():
            if length == cells.shape[0] and axis not in self._reordered and axis.name not in self._inputs.labels:
                yield name, axis, cells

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


def _picked(cells: Cells, rows: Sequence[int]) -> Cells:
    """The row -1 is missing."""
    return cells.mapped(lambda values: np.append(values, -1 if values.dtype.kind == "i" else np.nan)[list(rows)])
