"""From sources to the inputs that a program declares: found, coded, sized and checked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from math import prod

import numpy as np

from slicstan.analysis.axes import Axis
from slicstan.data.alignment import Alignment
from slicstan.data.cells import Cells
from slicstan.data.codes import refusing_use
from slicstan.data.faults import cell_faults, missing_fault, shape_fault
from slicstan.data.labelling import Labelled, Labelling, restored
from slicstan.data.labels import Labels, listed
from slicstan.data.lookup import Slot, find, holder_of, not_found, slots
from slicstan.data.missing_cells import settle_missing
from slicstan.data.sizes import Sizes
from slicstan.data.sources import Data, Sources, gather, warn_of_row_orders
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted, raise_all
from slicstan.limits import VARIABLE_SIZE
from slicstan.pipeline import Compiled
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.values import Members, Value, as_type, same_shape
from slicstan.syntax.expressions import Expr, Var, variables
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.types import INT


@dataclass
class Inputs:
    values: dict[str, Value] = field(default_factory=dict)
    """By public name, as the interpreter takes them. A missing value is 0 here."""
    arrays: dict[str, Array] = field(default_factory=dict)
    """The same for people: a missing value is NaN, and a tuple's members are `t.1`, `t.2`."""
    missing: dict[str, Array] = field(default_factory=dict)
    """Which elements are missing and are read, for the inputs that have any."""
    unread: dict[str, Array] = field(default_factory=dict)
    """The missing elements that the program never reads. In `values` they are NaN, or a stand-in."""
    labels: Labels = field(default_factory=dict)
    coded: dict[str, str] = field(default_factory=dict)
    """For each input that held labels, the axis whose labels it uses."""
    new_labels: Labels = field(default_factory=dict)
    """For each input, the labels in its cells that the fit did not have."""
    dates: set[str] = field(default_factory=set)
    """The inputs that were given as dates."""
    cells: dict[str, tuple[Slot, Cells]] = field(default_factory=dict)
    """As they were read, for errors that name the row."""
    defaulted: set[str] = field(default_factory=set)
    spare_names: set[str] = field(default_factory=set)
    """Of the values in the data that are no input."""
    spare_columns: set[str] = field(default_factory=set)
    sources: Sources = field(default_factory=Sources)

    def missing_error(self, name: str, missing: Array, reason: str, hint: str) -> SlicStanError:
        return missing_fault(*self.cells[name], missing, reason, hint)


@dataclass(frozen=True)
class Leeway:
    """What the data need not give."""

    optional: Collection[str] = ()
    """Inputs that count as wholly missing if they are absent."""
    defaults: Mapping[str, Array] = field(default_factory=dict)
    """For inputs that are absent, and that nothing else decides."""
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """These keep their codes, and new labels come after them."""
    rows: Collection[str] = ()
    """Sizes along which defaults count only if the data say nothing else of that axis."""
    columns: Collection[str] = ()
    """Sizes whose labels may not change."""
    coded: Mapping[str, str] | None = None
    """For new data, the inputs that held labels in the fit, each with the name of its axis there."""
    are_codes: bool = False
    """Whether the data are inputs that were read before, so that a factor holds its codes."""


def read_inputs(compiled: Compiled, data: Data, leeway: Leeway | None = None) -> Inputs:
    """Reports all faults together. Values that the program does not declare are ignored."""
    return _Reading(compiled, data, leeway or Leeway()).inputs()


def saved_inputs(compiled: Compiled, arrays: Mapping[str, Array]) -> Inputs:
    """From `Inputs.arrays`, as a fit keeps them. They have no labels."""
    return read_inputs(compiled, arrays, Leeway(are_codes=True))


def labels_by_name(labels: Mapping[Axis, tuple[str, ...]]) -> Labels:
    return {name: own for axis, own in labels.items() for name in (axis.name, *axis.size_names) if name}


class _Reading:
    def __init__(self, compiled: Compiled, data: Data, leeway: Leeway) -> None:
        self._compiled, self._leeway = compiled, leeway
        self._variables = compiled.interface.inputs
        self._names = {variable.name for variable in self._variables}
        self._slots = [slot for variable in self._variables for slot in slots(variable)]
        self._sources = gather(data, self._names)
        self._axes = compiled.axes
        self._interpreter = Interpreter(compiled.stan.functions, lambda request: None)
        self._result = Inputs(sources=self._sources)
        self._cells: dict[str, Cells] = {}
        self._faults: dict[str, list[SlicStanError]] = defaultdict(list)
        self._inferred: dict[str, str] = {}
        """How each size that was not given came by its value."""

    def inputs(self) -> Inputs:
        for slot in self._slots:
            with self._noting(slot):
                if cells := find(slot, self._sources, self._names, self._keyed(slot), self._has_labels(slot)):
                    self._cells[slot.name] = cells
        labelled = Labelled() if self._leeway.are_codes else self._match_labels()
        self._take_defaults(lambda slot: bool(slot.sizes))
        self._infer_sizes(labelled)
        self._take_defaults(lambda slot: not slot.sizes)
        for variable in self._variables:
            parts = [self._checked(slot) for slot in slots(variable)]
            if all(part is not None for part in parts):
                value = _assembled(variable.decl.spec, iter(parts))
                self._result.values[variable.name] = self._interpreter.state[variable.decl.name] = value
        taken = {column for _, cells in self._found() for column in cells.columns}
        self._result.spare_names = {entry.name for entry in self._sources.entries} - self._names
        self._result.spare_columns = {header for table in self._sources.tables for header in table.headers} - taken
        for name, fault in settle_missing(self._compiled, self._result, self._leeway.optional).items():
            self._faults[name].append(fault)
        raise_all(error for slot in self._slots for error in self._faults[slot.name])
        return self._result

    @contextmanager
    def _noting(self, slot: Slot) -> Iterator[None]:
        try:
            yield
        except SlicStanError as error:
            self._faults[slot.name].append(error)

    def _take_defaults(self, is_due: Callable[[Slot], bool]) -> None:
        def names(slot: Slot) -> list[str]:
            axes = [axis for axis in self._axes.of_variable(slot.variable.name) if axis]
            return [name for axis in axes for name in (axis.name, *axis.size_names)]

        told = {name for slot, _ in self._found() for name in (slot.name, *names(slot))}
        for slot in filter(is_due, self._slots):
            is_stale = not told.intersection(self._leeway.rows).isdisjoint(names(slot))
            if slot.name in self._leeway.defaults and not is_stale and self._is_absent(slot.name):
                self._cells[slot.name] = Cells(np.asarray(self._leeway.defaults[slot.name], float))
                self._result.defaulted.add(slot.name)

    def _is_absent(self, name: str) -> bool:
        return name not in self._cells and not self._faults[name]

    def _found(self) -> list[tuple[Slot, Cells]]:
        return [(slot, self._cells[slot.name]) for slot in self._slots if slot.name in self._cells]

    def _keyed(self, slot: Slot) -> list[str]:
        """The inputs with a row for each group that the slot points to."""
        axis = self._axes.values_in(slot.name) if slot.spec.type.kind == "int" else None
        return [other.name for other in self._slots if axis and other.lies_on(self._axes)[:1] == (axis,)]

    def _has_labels(self, slot: Slot) -> bool:
        return slot.spec.is_factor or slot.name in (self._leeway.coded or ())

    def _match_labels(self) -> Labelled:
        leeway, result, cells = self._leeway, self._result, self._cells
        found = [slot for slot, _ in self._found()]
        holders = {slot.name: holder_of(slot, cells[slot.name], self._sources) for slot in found}
        known = restored(self._axes, leeway.labels, leeway.coded or {})
        labelled = Labelling(self._axes, found, cells, self._noting, known, leeway.coded).code()
        for slot in [slot for slot in found if not self._faults[slot.name]]:
            with self._noting(slot):
                cells[slot.name] = cells[slot.name].as_numbers(is_whole=slot.spec.type.kind == "int")
                result.dates.update([slot.name] * cells[slot.name].is_date)
        # A table on an axis of rows is new as a whole.
        rows = [slot.name for slot in found if self._lies_with_outcome(slot)]
        earlier = {name: values for name, values in leeway.defaults.items() if name not in rows}
        alignment = Alignment(self._axes, labelled, cells, self._noting, known.labels, earlier, leeway.columns)
        given = dict(cells)
        alignment.align([slot for slot in found if not (slot.path or self._faults[slot.name])], holders)
        unlabelled = [slot.name for slot in found if labelled.labels.keys().isdisjoint(slot.lies_on(self._axes)[:1])]
        warn_of_row_orders(self._sources, [name for name in unlabelled if cells[name] is given[name]])
        result.labels, result.new_labels = labels_by_name(labelled.labels), labelled.new
        result.coded = {
            name: labelled.axis_of(name, self._axes).name for name in (*(leeway.coded or ()), *labelled.coded)
        }
        return labelled

    def _lies_with_outcome(self, slot: Slot) -> bool:
        own = slot.lies_on(self._axes)[:1]
        return any(own == self._axes.of_variable(name)[:1] for name in self._leeway.optional)

    def _infer_sizes(self, labelled: Labelled) -> None:
        scalars = [slot.name for slot in self._slots if slot.spec.type == INT and not slot.path]
        sizes = Sizes(self._compiled, self._slots, self._cells, set(filter(self._is_absent, scalars)))
        sizes.infer(labelled, self._leeway.defaults, self._result.defaulted, self._noting)
        self._inferred = sizes.reasons
        if not (self._leeway.are_codes or self._leeway.defaults):
            sizes.warn_of_empty_groups(labelled.labels)

    def _is_known(self, *expressions: Expr) -> bool:
        names = variables(*expressions)
        return all(name in self._interpreter.state and stem(name) not in self._result.missing for name in names)

    def _checked(self, slot: Slot) -> Array | None:
        """None if there is a fault, here or in an input that its shape needs."""
        faults, cells, shape = self._faults[slot.name], self._cells.get(slot.name), None
        if faults:
            return None
        with self._noting(slot):
            for name in map(stem, variables(*slot.spec.expressions())):
                if name in self._result.missing:
                    reason = f"The declaration of the input `{slot.name}` depends on `{name}`"
                    raise self._result.missing_error(name, self._result.missing[name], reason, "Fill it in.")
            if self._is_known(*slot.sizes):
                shape = tuple(int(self._interpreter.value(size)) for size in slot.sizes)
                if min(shape, default=0) < 0:
                    raise SlicStanError(f"The input `{slot.name}` cannot have the size {min(shape)}.", slot.span)
            if cells is None and slot.name in self._leeway.optional:
                if (count := prod(shape or ())) > VARIABLE_SIZE.most:
                    raise VARIABLE_SIZE.error(f"With {count:,} numbers, `{slot.name}`", slot.span)
                return None if shape is None else self._kept(slot, Cells(np.full(shape, np.nan)))
            if cells is None and not (shape and 0 in shape):
                if self._could_be_inferred(slot):
                    return None
                raise not_found(slot, self._sources, self._names)
            cells = cells or Cells(np.empty(shape or ()))
            if shape is not None and (fitted := _fitted(cells, shape)):
                cells = fitted
            elif shape is not None:
                faults.append(shape_fault(slot, cells, shape, self._inferred))
                if slot.name in self._result.defaulted and self._result.new_labels:
                    new = listed(list(dict.fromkeys(chain(*self._result.new_labels.values()))))
                    faults[-1].hint = f"Those are the fit's values. Give `{slot.name}` for the new labels: {new}."
            self._check_cells(slot, cells, is_shaped=shape is not None and not faults)
        if faults or shape is None or cells is None:
            return None
        return self._kept(slot, cells)

    def _could_be_inferred(self, slot: Slot) -> bool:
        """A size is no fault of its own while an input that would give it is absent."""
        return slot.spec.type == INT and any(
            Var(slot.variable.decl.name) in (*other.sizes, other.spec.modifier("upper"))
            and other.sizes
            and other.name not in self._cells
            and other.name not in self._leeway.optional
            for other in self._slots
        )

    def _check_cells(self, slot: Slot, cells: Cells, *, is_shaped: bool) -> None:
        faults = self._faults[slot.name]
        limits = {
            side: self._interpreter.value(limit)
            for side, limit in slot.spec.modifiers
            if self._is_known(limit) and (is_shaped or limit.type.is_scalar)
        }
        if slot.name in self._result.coded and slot.name not in self._result.defaulted:
            self._check_count(slot)
        found = list(cell_faults(slot, cells, limits, refusing_use(slot, cells, self._axes), is_shaped=is_shaped))
        for error in found if slot.name in self._inferred else ():
            error.hint = f"`{slot.name}` comes from {self._inferred[slot.name]}."
        faults += found
        missing = cells.is_missing
        if missing.any() and (slot.spec.is_structured or slot.spec.type.is_complex):
            reason = f"Part of a `{slot.spec.keyword}` cannot be imputed"
            faults.append(missing_fault(slot, cells, missing, reason, "Fill it in, or drop it."))

    def _check_count(self, slot: Slot) -> None:
        size = slot.size_of(self._axes.value_axis(slot.name))
        count = len(self._result.labels[self._result.coded[slot.name]])
        if isinstance(size, Var) and (given := self._result.values.get(name := stem(size.name), count)) != count:
            cause = f"`{name}` is {given}, but `{slot.name}` has {counted(count, 'label')}."
            hint = f"Leave `{name}` out of the data, or give a Categorical that lists every label."
            raise SlicStanError(cause, slot.span, hint=hint)

    def _kept(self, slot: Slot, cells: Cells) -> Array:
        values, missing, result = cells.numbers, cells.is_missing, self._result
        result.cells[slot.name] = slot, replace(cells, row_names=list, spelling=None)
        if missing.any():
            result.missing[slot.name], result.arrays[slot.name] = missing, values
            return np.where(missing, 0, values)
        if slot.spec.type.is_complex:
            values = np.ascontiguousarray(values).view(complex)[..., 0]
        result.arrays[slot.name] = values = values.astype(int) if slot.spec.type.kind == "int" else values
        return values


def _fitted(cells: Cells, shape: tuple[int, ...]) -> Cells | None:
    """R has no scalars, JSON no empty matrices, and a table no short columns."""
    size = cells.numbers.size
    if cells.columns and shape and cells.shape and shape[0] < cells.shape[0] and cells.is_missing[shape[0] :].all():
        cells = cells.mapped(lambda values: values[: shape[0]])
    is_column = (*shape, 1) == cells.shape or (cells.columns and shape == (*cells.shape, 1))
    is_tiny = size <= 1 and size == np.prod(shape)
    if same_shape(shape, cells.shape) or is_column or is_tiny:
        return cells.mapped(lambda values: values.reshape(shape))
    return None


def _assembled(spec: TypeSpec, parts: Iterator[Value]) -> Value:
    """Takes one array for each member of a tuple, and makes tuples of them again."""
    if not spec.members:
        return as_type(next(parts), spec.type)

    def count(inner: TypeSpec) -> int:
        return sum(map(count, inner.members)) or 1

    arrays = [next(parts) for _ in range(count(spec))]
    tuples = np.empty(arrays[0].shape[: len(spec.array_sizes)], object)
    for index in np.ndindex(tuples.shape):
        elements = iter([array[index] for array in arrays])
        tuples[index] = Members([_assembled(member, elements) for member in spec.members])
    return tuples[()]
