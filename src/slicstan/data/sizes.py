"""Infers the sizes that the data do not give: from the count of labels, from shapes, and from the largest index."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from slicstan.analysis.axes import Axis
from slicstan.analysis.linear import linear
from slicstan.data.cells import Cells
from slicstan.data.labelling import Labelled, Noting
from slicstan.data.labels import MOST_EMPTY_GROUPS
from slicstan.data.lookup import Slot
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.pipeline import Compiled
from slicstan.semantics.interpreter import Interpreter
from slicstan.syntax.expressions import Call, Expr, Var, variables
from slicstan.syntax.names import stem
from slicstan.syntax.types import INT
from slicstan.types.build import constant


class Sizes:
    """Adds to `cells` each size of `unknown` that it can infer."""

    def __init__(self, compiled: Compiled, slots: Sequence[Slot], cells: dict[str, Cells], unknown: set[str]) -> None:
        self._compiled, self._slots, self._cells, self._unknown = compiled, slots, cells, unknown
        self.reasons: dict[str, str] = {}
        """How each came by its value."""

    def infer(
        self, labelled: Labelled, defaults: Mapping[str, Array], defaulted: Collection[str], noting: Noting
    ) -> None:
        coded = [(slot, labelled.coded[slot.name]) for slot in self._slots if slot.name in labelled.coded]
        counts = [(slot, axis, len(labelled.labels[axis]), f"the labels in `{slot.name}`") for slot, axis in coded]
        found = sorted(self._found(), key=lambda pair: (pair[0].name in defaulted, not pair[1].shape))
        known = [(size, count, reason) for slot, axis, count, reason in counts if (size := slot.size_of(axis))] + [
            (own, length, f"the shape of `{slot.name}`")
            for slot, cells in found
            for own, length in zip(slot.sizes, _lengths(slot, cells), strict=False)
        ]
        if defaults:
            known += self._of_absent_inputs(found)
        indices = self._indices(labelled.coded)
        while self._unknown:
            before = len(self._unknown)
            for expr, length, reason in known:
                if solution := self._solved(expr, length):
                    self._set(*solution, reason)
            for _, axis, count, reason in counts if len(self._unknown) == before else ():
                for name in self._unknown.intersection(axis.size_names):
                    self._set(name, count, reason)
            if len(self._unknown) == before:
                if (name := min(self._unknown & indices.keys(), default="")) == "":
                    break
                with noting(indices[name][0]):
                    self._from_largest(name, indices[name], int(defaults.get(name, 0)))

    def _of_absent_inputs(self, found: list[tuple[Slot, Cells]]) -> list[tuple[Expr, int, str]]:
        """An outcome that new data leave out is as long as what it is combined with."""
        axes = self._compiled.axes
        lengths = {
            axis: (length, f"the shape of `{slot.name}`")
            for slot, cells in found[::-1]
            for axis, length in zip(slot.lies_on(axes), _lengths(slot, cells), strict=False)
        }
        return [
            (size, *lengths[axis])
            for slot in self._slots
            if slot.name not in self._cells
            for axis, size in zip(slot.lies_on(axes), slot.sizes, strict=False)
            if axis and axis in lengths
        ]

    def warn_of_empty_groups(self, labelled: Collection[Axis]) -> None:
        """Where the program itself takes a size to be `max(g)`."""
        for axis in [axis for axis in self._compiled.axes if axis not in labelled]:
            slots = [slot for slot, _ in self._found() if slot.name in axis.indices]
            if slots and isinstance(axis.size, Call) and axis.size.name == "max":
                slot = max(slots, key=self._largest)
                _warn_if_mostly_empty(slot, "J", size := self._largest(slot), size - self._count_groups(slots, 0))

    def _found(self) -> list[tuple[Slot, Cells]]:
        return [(slot, self._cells[slot.name]) for slot in self._slots if slot.name in self._cells]

    def _set(self, name: str, value: int, reason: str) -> None:
        self._unknown.remove(name)
        self._cells[name], self.reasons[name] = Cells(np.array(float(value))), reason

    def _indices(self, coded: Collection[str]) -> dict[str, list[Slot]]:
        """By the size that is their upper bound. The bound on a count, as of trials, is not the largest count seen."""
        found = defaultdict(list)
        for slot, _ in self._found():
            lower, upper = slot.spec.modifier("lower"), slot.spec.modifier("upper")
            is_index = slot.spec.type.kind == "int" and slot.sizes and (lower is None or constant(lower) == 1)
            is_size = isinstance(upper, Var) and (stem(upper.name) in self._compiled.axes.sizes or slot.name in coded)
            if is_index and is_size and isinstance(upper, Var):
                found[stem(upper.name)].append(slot)
        return found

    def _from_largest(self, name: str, slots: list[Slot], least: int) -> None:
        slot = max(slots, key=self._largest)
        size = max(self._largest(slot), least)
        self._set(name, size, f"the largest value in `{slot.name}`")
        empty = size - least - self._count_groups(slots, least)
        if empty > MOST_EMPTY_GROUPS:
            cause = (
                f"The largest value in `{slot.name}` is {size:,}, so {empty:,} of the `{name}` groups would be empty."
            )
            hint = f"If these are ids, declare `{slot.name}` as `factor<{name}>`. Otherwise give `{name}` in the data."
            raise SlicStanError(cause, slot.span, hint=hint)
        if not least:
            _warn_if_mostly_empty(slot, name, size, empty)

    def _largest(self, slot: Slot) -> int:
        values = self._cells[slot.name].numbers
        return int(np.max(values, where=np.isfinite(values), initial=0))

    def _count_groups(self, slots: list[Slot], above: int) -> int:
        values = np.concatenate([self._cells[slot.name].numbers.ravel() for slot in slots])
        return len(np.unique(values[values > above]))

    def _solved(self, size: Expr, length: int) -> tuple[str, int] | None:
        """The value of the one unknown in a size such as `N`, `N - 1` or `J * K`."""
        given = {
            slot.variable.decl.name: int(cells.numbers.item())
            for slot, cells in self._found()
            if slot.spec.type == INT and not slot.path and cells.numbers.size == 1 and np.isfinite(cells.numbers).all()
        }
        free = set(variables(size)) - given.keys()
        if len(free) != 1 or stem(name := free.pop()) not in self._unknown:
            return None
        if sum(variables(term).count(name) for term in linear(size).terms) != 1:
            return None
        interpreter = Interpreter(self._compiled.stan.functions, lambda request: None)

        def at(value: int) -> int:
            interpreter.state.update(given | {name: value})
            return int(interpreter.value(size))

        try:
            step = at(length + 2) - at(length + 1)
            value = length + 1 + (length - at(length + 1)) // step if step else -1
            is_unique = value >= 0 and at(value) == length != at(value + 1) and (not value or at(value - 1) != length)
        except SlicStanError:
            return None
        return (stem(name), value) if is_unique else None


def _warn_if_mostly_empty(slot: Slot, name: str, size: int, empty: int) -> None:
    if empty > size / 2:
        cause = f"The largest value in `{slot.name}` makes {size:,} groups, and {empty:,} of them are empty."
        warn(f"{cause} If these are ids, declare `{slot.name}` as `factor<{name}>`.")


def _lengths(slot: Slot, cells: Cells) -> tuple[int, ...]:
    """What the cells show of the declared sizes."""
    shape, axes = cells.shape, len(slot.sizes)
    if len(shape) == axes or (len(shape) < axes and 0 in shape):
        return shape
    if axes == 1 and (not shape or shape[1:] == (1,)):
        return (cells.numbers.size,)
    return (*shape, 1) if axes == 2 and len(shape) == 1 and cells.columns else ()
