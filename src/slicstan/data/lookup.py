"""Finds each input's cells among the sources."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from slicstan.analysis.axes import Axes, Axis
from slicstan.data.cells import Cells, Ragged, from_value, shown
from slicstan.data.matching import from_mapping, has_default_index
from slicstan.data.sources import Entry, Sources, read_table
from slicstan.data.tables import Table, column_suffix, folded, frame_cells, is_frame
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.lowering.interface import Variable
from slicstan.source import Span
from slicstan.syntax.expressions import Expr, Var
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.types.build import integer

_MOST_LISTED = 12


class Slot(NamedTuple):
    """One array of numbers that the data must give: an input, or a member of an input that is a tuple."""

    variable: Variable
    spec: TypeSpec
    path: tuple[tuple[int, int], ...] = ()
    """For each tuple on the way, how many array dimensions are around it, and the number of the member."""

    @property
    def name(self) -> str:
        return self.variable.name + "".join(f".{number}" for _, number in self.path)

    @property
    def span(self) -> Span:
        return self.variable.decl.span

    @property
    def sizes(self) -> tuple[Expr, ...]:
        """A complex number is a pair."""
        return (*self.spec.shape, integer(2)) if self.spec.type.is_complex else self.spec.shape

    def size_of(self, axis: Axis) -> Expr | None:
        """Of the axis that it points into. One that an index reaches may be longer than the index's own bound."""
        upper = self.spec.modifier("upper")
        return upper if isinstance(upper, Var) and stem(upper.name) in axis.size_names else axis.size

    def lies_on(self, axes: Axes) -> tuple[Axis | None, ...]:
        """A member of a tuple has no known axes."""
        return () if self.path else axes.of_variable(self.name)


def line_of(span: Span, slot: Slot) -> str:
    """With the name of the file, if that is not the slot's own."""
    return f"line {span.line}" + f" of `{span.source.name}`" * (span.source is not slot.span.source)


def slots(variable: Variable) -> list[Slot]:
    def inside(spec: TypeSpec, outer: tuple[Expr, ...], path: tuple[tuple[int, int], ...]) -> Iterator[Slot]:
        around = (*outer, *spec.array_sizes)
        if not spec.members:
            yield Slot(variable, replace(spec, array_sizes=around), path)
        for number, member in enumerate(spec.members, 1):
            yield from inside(member, around, (*path, (len(spec.array_sizes), number)))

    return list(inside(variable.decl.spec, (), ()))


def find(
    slot: Slot, sources: Sources, inputs: Collection[str], keyed: Collection[str] = (), has_labels: bool = False
) -> Cells | None:
    """What the sources give for a slot, on which they must agree.

    `keyed` are the inputs with a row for each group that the slot points to. Beside one, its column names the rows.
    """
    try:
        found = [_from_entry(slot, entry) for entry in sources.entries if entry.name == slot.variable.name]
        columns = [] if slot.path else [(t, cells) for t in sources.tables for cells in _exact(slot, t, inputs)]
        if not (slot.path or found or columns):
            # A name in another case counts only where no source has the very name.
            columns = [(table, cells) for table in sources.tables for cells in _loose(slot, table, inputs)]
    except Ragged:
        cause = f"The input `{slot.name}` is not a rectangular array: its rows differ in length, or are not numbers."
        raise SlicStanError(cause, slot.span) from None
    has_labels = has_labels or any(cells.words for cells in (*found, *[cells for _, cells in columns]))
    values = [cells for table, cells in columns if not _is_key(table, cells, keyed, has_labels)]
    found = [*found, *values] or [cells for _, cells in columns[:1]]
    if slot.spec.type.kind == "int" and has_labels and found[1:]:
        found = _without_keys([cells.as_labels() for cells in found])
    for other in found[1:]:
        if not found[0].equals(other):
            places = dict.fromkeys(cells.source for cells in (found[0], other) if cells.source)
            where = f" (in {' and '.join(places)})" if places else ""
            cause = f"`{slot.name}` is given twice, with different values{where}."
            advice = " If one names the rows of a table of groups, declare it as a `factor`." * (
                bool(keyed) and not has_labels
            )
            raise SlicStanError(cause, slot.span, hint="Remove or rename one of them." + advice)
    return found[0] if found else None


def holder_of(slot: Slot, cells: Cells, sources: Sources) -> object:
    """The table that gave the cells, or else something that no other slot has."""
    is_entry = any(entry.name == slot.variable.name for entry in sources.entries)
    tables = [at for at, table in enumerate(sources.tables) if set(cells.columns[:1]) & set(table.headers)]
    return slot.name if is_entry or not tables else tables[0]


def not_found(slot: Slot, sources: Sources, inputs: Collection[str]) -> SlicStanError:
    name = slot.variable.name
    headers = [shown(header) for table in sources.tables for header in table.headers if header]
    spare = [other for other in (*headers, *[entry.name for entry in sources.entries]) if other not in inputs]
    hint = did_you_mean(name, spare).replace("Did you mean", "Is it the one called")
    if not hint and sources.tables and len(slot.sizes) == 2:
        hint = f"Call its columns `{name}1`, `{name}2`, ..., or give it a table of its own with `--data {name}=FILE`."
    elif not hint and not slot.sizes:
        hint = f"Give it in the data, or with `--set {name}=...`."
    elif not hint and headers:
        listed = ", ".join(f"`{header}`" for header in headers[:_MOST_LISTED])
        hint = f"The columns are {listed}{' and others' * (len(headers) > _MOST_LISTED)}."
    return SlicStanError(f"The input `{name}` is missing from the data.", slot.span, hint=hint)


def _from_entry(slot: Slot, entry: Entry) -> Cells:
    value: Any = _member(slot, entry.value, slot.path)
    if isinstance(value, os.PathLike):
        return read_table(value).whole(len(slot.sizes))
    if is_frame(value):
        cells = frame_cells(value, len(slot.sizes))
        is_counted = hasattr(value, "iloc") and has_default_index(value)
        return replace(
            cells, row_names=lambda: [names for names in cells.row_names() if names.columns or not is_counted]
        )
    if slot.spec.type.is_complex:
        value = _pairs(value, len(slot.spec.shape))
    if isinstance(value, Mapping) and slot.sizes and not slot.path:
        return replace(from_mapping(value), source=entry.source)
    cells = replace(from_value(value), source=entry.source)
    return replace(cells, row_names=lambda: _index(value)) if hasattr(value, "iloc") else cells


def _index(value: Any) -> list[Cells]:
    return [] if has_default_index(value) else [from_value(value.index)]


def _member(slot: Slot, value: Any, path: tuple[tuple[int, int], ...]) -> Any:
    if not path:
        return value
    rank, number = path[0]
    if rank and isinstance(value, (list, tuple, np.ndarray)):
        return [_member(slot, item, ((rank - 1, number), *path[1:])) for item in value]
    if not rank and isinstance(value, (list, tuple)):
        value = dict(enumerate(value, 1))
    members = {str(key): item for key, item in value.items()} if isinstance(value, Mapping) and not rank else {}
    if str(number) not in members:
        hint = 'A tuple is written `{"1": ..., "2": ...}`.'
        raise SlicStanError(f"The data give no `{slot.name}`.", slot.span, hint=hint)
    return _member(slot, members[str(number)], path[1:])


def _pairs(value: Any, axes: int) -> Any:
    try:
        values = np.asarray(value)
    except ValueError:
        raise Ragged from None
    is_whole = values.dtype.kind == "c" or (values.dtype.kind in "iuf" and values.ndim == axes)
    return np.stack([values.real, values.imag], axis=-1) if is_whole else value


def _exact(slot: Slot, table: Table, inputs: Collection[str]) -> Iterator[Cells]:
    for at, header in enumerate(table.headers):
        if header == slot.name:
            cells = table.column(at)
            if len(slot.sizes) == 2:
                cells = _matrix_or_column(slot, table, at, inputs)
            yield cells if slot.sizes else _single(cells) or cells


def _matrix_or_column(slot: Slot, table: Table, at: int, inputs: Collection[str]) -> Cells:
    """R calls a first column of row numbers `X`, which is also what people call a matrix."""
    column = table.column(at)
    others = [header for header in table.headers if column_suffix(header, slot.name) and header not in inputs]
    is_numbering = _counts_rows(column) or (at == 0 and _could_number_rows(column))
    if others[1:] and is_numbering and (matrix := _by_prefix(slot, table, inputs)):
        warn(f"The column `{slot.name}` of {table.source} is taken for row numbers, and left out of the matrix.")
        return matrix
    if others:
        cause = f"The matrix `{slot.name}` is taken to be the one column of that name in {table.source}"
        warn(f"{cause}, without `{shown(others[0])}`. If that is wrong, remove or rename the column `{slot.name}`.")
    elif at == 0 and _counts_rows(column):
        _warn_of_row_numbers(slot, table, column)
    return column


def _could_number_rows(column: Cells) -> bool:
    values = column.numbers
    return bool(column.is_text.all() or (np.all(values == np.floor(values)) and len(np.unique(values)) == len(values)))


def _counts_rows(column: Cells) -> bool:
    return column.shape[0] > 1 and np.array_equal(column.numbers, np.arange(1, column.shape[0] + 1))


def _warn_of_row_numbers(slot: Slot, table: Table, column: Cells) -> None:
    warn(
        f"`{slot.name}` is taken from the column `{column.columns[0]}` of {table.source}, which only numbers the rows."
    )


def _loose(slot: Slot, table: Table, inputs: Collection[str]) -> Iterator[Cells]:
    name = folded(slot.name)
    has_twin = sum(folded(other) == name for other in inputs if other not in table.headers) > 1
    places = [at for at, header in enumerate(table.headers) if folded(header) == name and header not in inputs]
    if places and not has_twin and len(slot.sizes) < 2:
        columns = [table.column(at) for at in places]
        if slot.sizes and columns[0].columns == ("X",) == (table.headers[0],) and _counts_rows(columns[0]):
            _warn_of_row_numbers(slot, table, columns[0])
        yield from columns if slot.sizes else filter(None, map(_single, columns))
    elif len(slot.sizes) == 2 and (cells := _by_prefix(slot, table, inputs)):
        yield cells
    elif slot.sizes and table.stem == slot.name and not set(map(folded, inputs)) & set(map(folded, table.headers)):
        yield table.whole(len(slot.sizes))


def _single(column: Cells) -> Cells | None:
    """The one value of a column that repeats it, or has it only in the first row."""
    values = column.numbers if column.codes is None else column.codes
    if len(values) and (np.all(values == values[0]) or column.is_missing[1:].all()):
        return column.mapped(lambda array: array[0])
    return None


def _by_prefix(slot: Slot, table: Table, inputs: Collection[str]) -> Cells | None:
    longer = [other for other in inputs if column_suffix(other, slot.name)]
    taken = set(map(folded, inputs))
    suffixes = {
        at: suffix
        for at, header in enumerate(table.headers)
        if (suffix := column_suffix(header, slot.name))
        and folded(header) not in taken
        and not any(column_suffix(header, other) or header.startswith(other + "_") for other in longer)
    }
    if not suffixes:
        return None
    numbers = sorted(int(suffix) for suffix in suffixes.values() if suffix.isdecimal())
    if len(numbers) == len(suffixes) and numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[-1] + 1)):
        return table.matrix(sorted(suffixes, key=lambda at: int(suffixes[at])))
    if (numbers and numbers[0] <= 1) or len(set(suffixes.values())) < len(suffixes):
        listed = ", ".join(f"`{shown(table.headers[at])}`" for at in list(suffixes)[:_MOST_LISTED])
        cause = f"The columns of `{slot.name}` in {table.source} are {listed}."
        raise SlicStanError(cause, slot.span, hint="Number them in sequence, or give each a name of its own.")
    return table.matrix(list(suffixes), list(suffixes.values()))


def _is_key(table: Table, cells: Cells, keyed: Collection[str], has_labels: bool) -> bool:
    """Plain numbers name the rows of a table of groups only if they are in their order already."""
    headers = [header for header in table.headers if header not in cells.columns]
    is_of_groups = any(folded(h) == folded(name) or column_suffix(h, name) for name in keyed for h in headers)
    is_distinct = is_of_groups and len(cells.shape) == 1 and len(cells.as_labels().words) >= cells.shape[0]
    return is_distinct and (has_labels or _counts_rows(cells))


def _without_keys(found: list[Cells]) -> list[Cells]:
    """A table of groups lists each label once. Its column is no second value, but says which labels there are."""
    if len(found) != 2 or not all(cells.columns and cells.words and len(cells.shape) == 1 for cells in found):
        return found
    for rows, key in (found, found[::-1]):
        is_key = len(key.words) == key.shape[0] and set(rows.words) <= set(key.words)
        if is_key and len(rows.words) < rows.shape[0] and not rows.equals(key):
            return [replace(rows, words=(*rows.words, *sorted(set(key.words) - set(rows.words))))]
    return found
