"""Puts the rows and columns of every input that lies on a labelled axis in the order of the codes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress

import numpy as np

from slicstan.analysis.axes import Axes, Axis
from slicstan.analysis.linear import distance
from slicstan.data.cells import Cells, shown
from slicstan.data.labelling import Labelled, Noting
from slicstan.data.labels import are_codes, coding, has_numbers, listed
from slicstan.data.lookup import Slot
from slicstan.data.matching import (
    Names,
    column_names,
    own_row_names,
    places_of,
    row_names,
    shuffled_numbers,
    taken,
    without_repeats,
)
from slicstan.data.tables import folded
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn

_KINDS = ("row", "column")


class Alignment:
    """Changes `cells` in place.

    For new data, the `known` axes have a fit's labels, and those that `fixed` names must keep them. A group that a
    table leaves out keeps the fit's value, from `earlier`.
    """

    def __init__(
        self,
        axes: Axes,
        labelled: Labelled,
        cells: dict[str, Cells],
        noting: Noting,
        known: Collection[Axis],
        earlier: Mapping[str, Array],
        fixed: Collection[str],
    ) -> None:
        self._axes, self._labelled, self._cells, self._noting = axes, labelled, cells, noting
        self._known, self._earlier, self._fixed = known, earlier, fixed
        self._labels = labelled.labels
        self._pointed = {*labelled.coded.values(), *[axis for axis in known if axis.indices]}

    def align(self, slots: Sequence[Slot], holders: Mapping[str, object]) -> None:
        """`holders` has the table or the entry that gives each input."""
        self._label_tails()
        unlabelled: dict[Axis, list[tuple[Slot, int]]] = defaultdict(list)
        given = {slot.name: self._cells[slot.name] for slot in slots}
        for slot in slots:
            axes = slot.lies_on(self._axes)
            for at, axis in enumerate(axes if len(axes) == len(given[slot.name].shape) else axes[:1]):
                if axis in self._labels and at < len(given[slot.name].shape):
                    with self._noting(slot):
                        self._align(slot, given[slot.name], at, axes)
                elif axis and at < min(2, len(given[slot.name].shape)):
                    unlabelled[axis].append((slot, at))
        for axis, lying in unlabelled.items():
            with self._noting(lying[-1][0]):
                self._align_with_each_other(axis, lying, given, holders)

    def _label_tails(self) -> None:
        """The `J - 1` contrasts against a first level have the other labels."""
        for axis in self._axes:
            whole, offset = axis.part_of or (axis, 0)
            is_tail = offset and whole.size and axis.size and distance(whole.size, axis.size) == offset
            if is_tail and whole in self._labels and not axis.indices and (whole.indices or axis not in self._labels):
                self._labels[axis] = self._labels[whole][offset:]

    def _names(self, slot: Slot, cells: Cells, at: int, axis: Axis) -> Names | None:
        labels, roll = self._labels[axis], self._labelled.rolls.get(axis)
        keys = [name for name in axis.indices if axis not in self._axes.of_variable(name)]
        found = None if at > 1 else column_names(cells, labels) if at else row_names(slot.name, cells, labels, keys)
        if found is None and roll and cells.shape[at] == len(roll[1]):
            return Names(roll[1], True)
        return found

    def _align(self, slot: Slot, cells: Cells, at: int, axes: Sequence[Axis | None]) -> None:
        axis = axes[at]
        assert axis
        labels, names, kind = self._labels[axis], self._names(slot, cells, at, axis), _KINDS[min(at, 1)]
        across = axes[1 - at] if at < 2 <= len(axes) and len(set(cells.shape[:2])) == 1 else None
        if names is None and across and set(self._labels.get(across, ())) == set(labels):
            names = self._names(slot, cells, 1 - at, across)  # One side of a square table names both.
        if names is None:
            self._warn_if_unnamed(slot, cells, at, axis)
            return
        known, earlier = set(labels), self._earlier.get(slot.name) if at == 0 and axis in self._pointed else None
        if axis.name in self._fixed and at and set(names.words) != known:
            cause = f"The columns of `{slot.name}` are not those of the fit, which are {', '.join(labels)}."
            raise SlicStanError(cause, slot.span)
        are_other_columns = at == 1 and axis not in {*self._pointed, *self._known} and set(names.words) != known
        if (known.isdisjoint(names.words) or are_other_columns) and len(names.words) == len(labels):
            cause = (
                f"The {kind}s of `{slot.name}` are named {listed(names.words)}, which are not the labels of `{axis}`."
            )
            warn(f"{cause} They are taken in their order, as {listed(labels)}.")
            return
        if at == 0:
            self._cells[slot.name], names = without_repeats(self._cells[slot.name], names)
        places = places_of(labels, names.words, slot.name, kind)
        can_fill = earlier is not None and earlier.shape[1:] == cells.shape[1:] and axis not in axes[1:]
        kept = len(earlier) if earlier is not None and can_fill else 0
        if absent := [label for label, place in zip(labels[kept:], places[kept:], strict=True) if place < 0]:
            cause = f"The {kind}s of `{slot.name}` are named, but none is named {shown(absent[0])!r}."
            raise SlicStanError(cause, slot.span, hint=f"Give each label one {kind}.")
        if odd := [word for word in names.words if word not in known]:
            cause = f"`{slot.name}` has a {kind} named {shown(odd[0])!r}, which is no label of `{axis}`."
            raise SlicStanError(cause, slot.span, hint=f"The labels are {listed(labels)}.")
        moved = taken(self._cells[slot.name], at, places)
        if earlier is not None and min(places, default=0) < 0:
            lacking, numbers = np.flatnonzero(np.array(places) < 0), moved.as_numbers().numbers.copy()
            numbers[lacking] = earlier[lacking]
            moved = Cells(numbers, source=moved.source)
        self._cells[slot.name] = moved
        is_roll = axis in self._labelled.rolls and self._labelled.rolls[axis][0] == slot.name
        if is_roll and axis in self._known and earlier is None and names.words != labels:
            warn(f"The results along `{axis}` are in the fit's order, {listed(labels)}, not that of `{slot.name}`.")

    def _warn_if_unnamed(self, slot: Slot, cells: Cells, at: int, axis: Axis) -> None:
        """People list groups as they first meet them, which is seldom as they sort."""
        labels, values = self._labels[axis], np.moveaxis(cells.numbers, at, 0)
        is_sorted = axis in self._labelled.sorted and not are_codes(labels)
        if is_sorted and not np.array_equal(values[1:], values[:-1], equal_nan=True) and len(values) >= len(labels):
            cause = f"`{slot.name}` has no names along `{axis}`, so it is taken in the order of the codes"
            warn(f"{cause}: {coding(labels, ', ')}. To be sure, give a Series, a dict, or a table with the labels.")

    def _align_with_each_other(
        self, axis: Axis, lying: list[tuple[Slot, int]], given: Mapping[str, Cells], holders: Mapping[str, object]
    ) -> None:
        """On an axis with no labels, tables that carry the same names go in the order of the first."""
        tables: dict[tuple[object, int], list[Slot]] = defaultdict(list)
        for slot, at in lying:
            tables[holders[slot.name], at].append(slot)
        for (_, at), slots in tables.items() if axis.indices else ():
            self._warn_if_numbered(slots[0], given[slots[0].name], at, axis)
        lengths = {given[slot.name].shape[at] for slot, at in lying}
        carried = {self._labelled.coded.get(slot.name) for slot, _ in lying}
        others = [other for other, labels in self._labels.items() if len(labels) in lengths and other not in carried]
        if not others and len(tables) < 2:
            return
        orders = {frozenset(self._labels[other]): ("", self._labels[other]) for other in others if other in axis.beside}
        foreign = {frozenset(self._labels[other]): other for other in others if other not in axis.beside}
        for (holder, at), slots in tables.items():
            found = self._own_names(given[slots[0].name], at, is_square=(holder, 1 - at) in tables)
            found += self._numbered_names(slots[0], given[slots[0].name], others) if at == 0 else []
            shared = [
                (header, words, *orders[frozenset(words)]) for header, words in found if frozenset(words) in orders
            ]
            subject = f"The {_KINDS[at]}s of `{slots[0].name}` have"
            for header, words, first, order in shared[:1] if all(each[1] != each[3] for each in shared) else ():
                if header and first and folded(header) != folded(first):
                    cause = f"{subject} in `{shown(header)}` the names that `{shown(first)}` has in another order."
                    warn(f"{cause} They stay in their order. To match them, give the two columns one header.")
                    continue
                places = places_of(order, words, slots[0].name, _KINDS[at])
                self._cells |= {slot.name: taken(self._cells[slot.name], at, places) for slot in slots}
                found = [(title, tuple(names[place] for place in places)) for title, names in found]
            if not shared:
                _warn_if_nearly_shared(subject, axis, [words for _, words in found], orders)
            for header, words in found:
                orders.setdefault(frozenset(words), (header, words))
                if (other := foreign.get(frozenset(words))) and words != self._labels[other]:
                    cause = f"{subject} the labels of `{other}` in another order"
                    warn(
                        f"{cause}, but the program does not show that they lie on that axis. They stay in their order."
                    )

    def _own_names(self, cells: Cells, at: int, *, is_square: bool) -> list[tuple[str, tuple[str, ...]]]:
        """Each with the header of its column. An input's values name nothing."""
        inputs = {column for name in self._labelled.coded for column in self._cells[name].columns}
        rows = [(header, words) for header, words in own_row_names(cells) if header not in inputs]
        headers = [("", cells.column_labels)] if cells.column_labels else []
        own, across = (headers, rows) if at else (rows, headers)
        return own or (across if is_square and len(set(cells.shape[:2])) == 1 else [])

    def _numbered_names(self, slot: Slot, cells: Cells, others: list[Axis]) -> list[tuple[str, tuple[str, ...]]]:
        """Numbers count as names only where they are the very labels of another axis."""
        found = []
        for other in [other for other in others if has_numbers(self._labels[other])]:
            with suppress(SlicStanError):
                names = row_names(slot.name, cells, self._labels[other], other.indices)
                found += [("", names.words)] if names and sorted(names.words) == sorted(self._labels[other]) else []
        return found

    def _warn_if_numbered(self, slot: Slot, cells: Cells, at: int, axis: Axis) -> None:
        inputs = {column for each in self._cells.values() for column in each.columns}
        is_of_groups = at == 0 and any(use.kind == "index" for use in self._axes.uses(axis.indices[0]))
        for header in (
            [header for header in shuffled_numbers(cells) if header not in inputs][:1] if is_of_groups else ()
        ):
            key, index = f"`{shown(header)}`" if header else "its index", f"`{axis.indices[0]}`"
            cause = f"`{slot.name}` is taken in the order of its rows, not of {key}, as {index} is plain numbers."
            warn(f"{cause} To match by label, declare {index} as a `factor`.")


def _warn_if_nearly_shared(
    subject: str, axis: Axis, found: list[tuple[str, ...]], others: Collection[frozenset[str]]
) -> None:
    pairs = [(words, other) for words in found for other in others if 2 * len(other.intersection(words)) > len(other)]
    for words, other in pairs[:1]:
        odd = listed(sorted(other.symmetric_difference(words)))
        warn(f"{subject} the names of another input along `{axis}`, but for {odd}. They stay in their order.")
