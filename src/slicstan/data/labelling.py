"""Gives each axis its labels, and the inputs that point into it their codes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from slicstan.analysis.axes import Axes, Axis
from slicstan.data import labels as text
from slicstan.data.cells import Cells, shown
from slicstan.data.codes import check_uses, holds_labels
from slicstan.data.lookup import Slot, line_of
from slicstan.data.matching import column_names, row_names, with_key_column
from slicstan.errors import SlicStanError, counted, warn

Noting = Callable[[Slot], AbstractContextManager[None]]
"""Keeps an error as a fault of the slot."""


@dataclass
class Labelled:
    labels: dict[Axis, tuple[str, ...]] = field(default_factory=dict)
    coded: dict[str, Axis] = field(default_factory=dict)
    """The inputs whose cells were labels."""
    rolls: dict[Axis, tuple[str, tuple[str, ...]]] = field(default_factory=dict)
    """The input that lists the groups of an axis, and their order there. Rows without names are in that order."""
    sorted: set[Axis] = field(default_factory=set)
    """The axes whose order is not one that the data gave."""
    new: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For each input, the labels in its cells that the fit did not have."""
    apart: dict[str, Axis] = field(default_factory=dict)
    """An axis of its own for each input that shares one of a literal size with others, and cannot share labels."""

    def axis_of(self, name: str, axes: Axes) -> Axis:
        return self.apart.get(name) or axes.value_axis(name)

    def set_apart(self, axis: Axis, labels: Mapping[str, Sequence[str]]) -> bool:
        """As for sex and smoking, if their effects are the rows of one `matrix[2, 2]`."""
        size, count = axis.literal_size or 0, len({label for own in labels.values() for label in own})
        if is_apart := max(map(len, labels.values())) <= size < count:
            self.apart |= {name: Axis(axis.size, f"{name}_label", indices=[name]) for name in labels}
        return is_apart


def restored(axes: Axes, labels: Mapping[str, Sequence[str]], coded: Mapping[str, str]) -> Labelled:
    """A fit's labels, which an earlier release may have saved under other names."""
    found = {axis: tuple(labels[name]) for axis in axes for name in (*axis.size_names, axis.name) if name in labels}
    result = Labelled(found)
    for axis in {axes.value_axis(name) for name in coded}:
        saved = {name: tuple(labels[coded[name]]) for name in coded if axes.value_axis(name) is axis}
        if result.set_apart(axis, saved):
            found.pop(axis, None)
        elif len(set(saved.values())) > 1:
            cause = f"In this fit `{'` and `'.join(saved)}` were coded apart, though they point into one axis."
            raise SlicStanError(cause, hint="Sample again, which codes them together.")
        found |= {result.axis_of(name, axes): own for name, own in saved.items()}
    return result


class Labelling:
    """Changes `cells` in place. `was_coded` is None unless the data are new for a fit, whose labels are `known`."""

    def __init__(
        self,
        axes: Axes,
        slots: Sequence[Slot],
        cells: dict[str, Cells],
        noting: Noting,
        known: Labelled,
        was_coded: Mapping[str, str] | None,
    ) -> None:
        self._axes, self._cells, self._noting, self._was_coded = axes, cells, noting, was_coded
        self._slots = [slot for slot in slots if slot.name in cells]
        self._known, self.result = known.labels, Labelled(dict(known.labels), apart=dict(known.apart))

    def code(self) -> Labelled:
        groups: dict[Axis, list[Slot]] = defaultdict(list)
        for slot in [slot for slot in self._slots if slot.spec.type.kind == "int"]:
            with self._noting(slot):
                if self._holds_labels(slot):
                    self._cells[slot.name] = self._cells[slot.name].as_labels()
                    groups[self.result.axis_of(slot.name, self._axes)].append(slot)
        for axis, group in list(groups.items()) if self._was_coded is None else ():
            words = {slot.name: self._cells[slot.name].words for slot in group}
            if not any(slot.spec.is_factor for slot in group) and self.result.set_apart(axis, words):
                groups |= {self.result.apart[slot.name]: [slot] for slot in groups.pop(axis)}
                cause = f"`{'` and `'.join(words)}` point into one axis, which has too few places for all their labels."
                warn(f"{cause} So each has codes of its own, from 1.")
        self._refuse_separate_codes([slot for axis, group in groups.items() if not axis.size for slot in group])
        for axis in dict.fromkeys([*groups, *[axis for axis in self._known if axis.indices and self._lying_on(axis)]]):
            group = groups.get(axis, [])
            with self._noting(group[-1] if group else self._lying_on(axis)[0][0]):
                self._label(axis, [slot for slot in group if slot.sizes])
        for slot in self._slots:
            self._label_columns(slot)
        for slot in [slot for slot in self._slots if slot.spec.type.kind == "int"]:
            axis = self.result.axis_of(slot.name, self._axes)
            is_used = slot.name in axis.indices and self._axes.uses(slot.name)
            if axis in self.result.labels and (slot in groups.get(axis, ()) or is_used):
                with self._noting(slot):
                    self._code(slot, axis, groups.get(axis, []))
        return self.result

    def _holds_labels(self, slot: Slot) -> bool:
        cells, axis = self._cells[slot.name], self._axes.value_axis(slot.name)
        if self._was_coded is not None and slot.name in self._was_coded:
            return True
        is_lowered = any(use.shift == -1 for use in self._axes.uses(slot.name)) and len(cells.words) == 2
        if self._axes.values_in(slot.name) is None and not (slot.spec.is_factor or is_lowered):
            cells = cells.as_numbers(is_whole=True)
        holds = holds_labels(slot, cells, self._axes)
        if holds and self._was_coded is not None and axis not in self._known:
            if not cells.is_text.any():
                return False
            hint = "Give the numbers that the fit was given."
            raise SlicStanError(f"`{slot.name}` is text here, but was numbers in the fit.", hint=hint)
        return holds

    def _label(self, axis: Axis, group: list[Slot]) -> None:
        known, result = self._known.get(axis, ()), self.result
        for slot in group:
            cells = self._cells[slot.name]
            self._cells[slot.name] = replace(cells, words=text.respelt(cells.words, known))
        # Where no label is a number, an input of numbers alone holds codes that someone typed, and no new labels.
        if known and not text.has_numbers(known):
            group = [slot for slot in group if self._has_text(slot) or self._took_codes(slot, known)]
        if not (group or known):
            return
        own = self._shared_order(group) if group else ()
        own = self._with_table_rows(axis, tuple(dict.fromkeys((*known, *own))), group)
        lists = [slot for slot in group if slot.lies_on(self._axes) == (axis,)]
        for slot in lists:
            names = tuple(self._cells[slot.name].items().tolist())
            if None not in names and len(set(names)) == len(names) and (known or len(names) == len(own)):
                beside = row_names(slot.name, self._cells[slot.name], own, ())
                if beside is None or beside.words == names or set(beside.words) != set(names):
                    result.rolls.setdefault(axis, (slot.name, names))
        if known:
            result.labels[axis] = own
            result.sorted.update([axis] * (len(own) > len(known) + 1))
        elif axis in result.rolls:
            result.labels[axis] = result.rolls[axis][1]
            if result.labels[axis] != own and (text.have_natural_order(own) or self._cells[lists[0].name].is_ordered):
                self._warn_of_order(axis, lists[0], "as it lists them")
        else:
            result.labels[axis] = self._numbered(axis, own, group) or own
            if not any(self._cells[slot.name].is_ordered for slot in group):
                result.sorted.add(axis)
                if not text.have_natural_order(own):
                    self._warn_of_order(axis, group[0], "sorted")

    def _has_text(self, slot: Slot) -> bool:
        return not text.are_numbers(self._cells[slot.name].words)

    def _took_codes(self, slot: Slot, labels: Sequence[str]) -> bool:
        """A plain `int` may count labels of which none is a number. One beyond them names a new group."""
        cells = self._cells[slot.name].as_labels()
        are_codes = all(word.isascii() and word.isdigit() and int(word) > 0 for word in cells.words)
        if slot.spec.is_factor or text.has_numbers(labels) or cells.is_text.any() or not (are_codes and cells.words):
            return False
        words = tuple(labels[int(word) - 1] if int(word) <= len(labels) else word for word in cells.words)
        self._cells[slot.name] = replace(cells, words=words)
        cause = f"`{slot.name}` is numbers, and the labels of its axis are text."
        warn(f"{cause} So it counts them: {text.coding(labels)}. If that is wrong, give the labels.")
        return True

    def _shared_order(self, group: list[Slot]) -> tuple[str, ...]:
        """Of all the inputs that point into one axis: a Categorical's own order, or else sorted."""
        found = [self._cells[slot.name] for slot in group]
        words = {word for cells in found for word in cells.words}
        orders = sorted((cells.words for cells in found if cells.is_ordered), key=len)
        if not orders:
            text.warn_of_twins(group[0].name, words)
            return text.in_order(words)
        longest = orders[-1]
        is_one = all(order == tuple(filter(set(order).__contains__, longest)) for order in orders)
        if self._was_coded is None and (words.difference(longest) or not is_one):
            names = " and ".join(f"`{slot.name}`" for slot in group)
            cause = f"{names} point into one axis, but their categories differ."
            raise SlicStanError(cause, group[-1].span, hint="Give them the same categories, in the same order.")
        return (*longest, *text.in_order(words.difference(longest)))

    def _with_table_rows(self, axis: Axis, labels: tuple[str, ...], group: list[Slot]) -> tuple[str, ...]:
        """A table that names every label and some more has groups with no rows."""
        more: set[str] = set()
        for slot, at in self._lying_on(axis):
            cells = self._cells[slot.name]
            if at == 0:
                self._cells[slot.name] = cells = with_key_column(cells, labels, axis.indices, len(slot.sizes))
            if cells.shape[at:][:1] > (len(labels),):
                with self._noting(slot):
                    names = column_names(cells, labels) if at else row_names(slot.name, cells, labels, axis.indices)
                    more.update(names.words if names and set(names.words).issuperset(labels) else ())
        more -= {*labels, ""}
        is_ordered = axis in self._known or any(self._cells[slot.name].is_ordered for slot in group)
        return (*labels, *text.in_order(more)) if is_ordered or not more else text.in_order({*labels, *more})

    def _numbered(self, axis: Axis, labels: tuple[str, ...], group: list[Slot]) -> tuple[str, ...]:
        """Ratings of 1, 2, 4 and 5 on an axis that is known to have five places keep their places."""
        given = [self._cells[name].numbers for name in axis.size_names if name in self._cells]
        sizes = [int(size.item()) for size in given if size.size == 1 and np.isfinite(size).all()]
        sizes += [self._cells[slot.name].shape[at] for slot, at in self._lying_on(axis)]
        size = axis.literal_size or next(iter(sizes), 0)
        if size <= len(labels) or size > len(labels) + text.MOST_EMPTY_GROUPS:
            return ()
        found = [str(code) for code in range(1, size + 1)]
        for cells in [self._cells[slot.name] for slot in group]:
            assert cells.codes is not None
            codes, first = np.unique(cells.codes, return_index=True)
            for code, number in zip(codes[codes >= 0], cells.numbers.ravel()[first[codes >= 0]], strict=True):
                if not (1 <= number <= size and number == int(number)):
                    return ()
                found[int(number) - 1] = cells.words[code]
        used = {word for slot in group for word in text.words_in(self._cells[slot.name])}
        return tuple(found) if len(set(found)) == size and used.issubset(found) else ()

    def _lying_on(self, axis: Axis) -> list[tuple[Slot, int]]:
        """The inputs whose rows or columns are on the axis."""
        return [
            (slot, at)
            for slot in self._slots
            for at, own in enumerate(slot.lies_on(self._axes)[:2])
            if own is axis and at < len(self._cells[slot.name].shape)
        ]

    def _warn_of_order(self, axis: Axis, slot: Slot, how: str) -> None:
        labels = self.result.labels[axis]
        is_ordinal = any(use.kind == "ordinal" for use in self._axes.uses(slot.name))
        if axis.order_matters_at and len(labels) > 2 and not is_ordinal:
            cause = f"At {line_of(axis.order_matters_at, slot)} the order of the groups of `{slot.name}` matters"
            advice = f"If that is wrong, {'give numbers or a Categorical' if how == 'sorted' else 'sort its table'}."
            warn(f"{cause}, and its labels are {how}: {text.coding(labels, ', ')}. {advice}")

    def _label_columns(self, slot: Slot) -> None:
        cells, axes = self._cells[slot.name], slot.lies_on(self._axes)
        if cells.column_labels and len(axes) == 2 and axes[1] and axes[1] is not axes[0]:
            self.result.labels.setdefault(axes[1], cells.column_labels)

    def _code(self, slot: Slot, axis: Axis, group: list[Slot]) -> None:
        cells, labels = self._cells[slot.name], self.result.labels[axis]
        was_plain = self._was_coded is not None and slot.name not in self._was_coded
        if slot not in group and (was_plain or not group):
            # Only the headers of some columns label the axis, so a plain index keeps its meaning.
            if self._was_coded is None and cells.numbers.size and not cells.words:
                cause = f"`{slot.name}` is numbers, and points into columns that have names."
                warn(f"{cause} It counts them: {text.coding(labels)}. If that is wrong, give the names.")
            return
        if slot not in group:
            self._took_codes(slot, labels)
        cells = self._cells[slot.name].as_labels()
        cells = replace(cells, words=text.respelt(cells.words, labels))
        used, known = text.words_in(cells), set(labels)
        if odd := [word for word in used if word not in known]:
            raise self._unmatched(slot, cells, odd, labels)
        self._cells[slot.name], self.result.coded[slot.name] = text.coded(cells, labels), axis
        old = set(self._known.get(axis, labels))
        if new := tuple(word for word in used if word not in old):
            self.result.new[slot.name] = new
        if new or axis not in self._known:
            is_ordered = axis not in self.result.sorted or text.have_natural_order(labels)
            check_uses(slot, cells, labels, self._axes, is_ordered=is_ordered)
        self._check_count(slot, axis, labels)

    def _unmatched(self, slot: Slot, cells: Cells, odd: list[str], labels: tuple[str, ...]) -> SlicStanError:
        index = tuple(map(int, np.argwhere(cells.items() == odd[0])[0])) if cells.shape else ()
        cause = f"`{slot.name}`{cells.place(index)} holds '{shown(odd[0])}', which is no label of its axis."
        hint = f"The labels are {text.listed(labels)}."
        if text.are_numbers(odd):
            hint += " A number there is a label, never a code. What counts other things needs a size of its own."
        if slot.sizes and text.has_numbers(labels):
            hint += f" If these are further groups, declare `{slot.name}` as a `factor`."
        return SlicStanError(cause, slot.span, hint=hint)

    def _check_count(self, slot: Slot, axis: Axis, labels: tuple[str, ...]) -> None:
        """Of a size that no input gives."""
        size, has = axis.literal_size, f"`{slot.name}` has {counted(len(labels), 'label')}"
        if size is not None and size < len(labels):
            raise SlicStanError(f"{has}, but its axis has {counted(size, 'place')}: {text.listed(labels)}.", slot.span)
        is_scale = any(use.kind in ("ordinal", "score") for use in self._axes.uses(slot.name))
        if size is not None and size > len(labels) and is_scale and axis not in self._known:
            warn(f"{has} for {size} places: {text.coding(labels)}. If that is wrong, give a Categorical of all {size}.")

    def _refuse_separate_codes(self, slots: list[Slot]) -> None:
        """With no axis to join them, two columns of teams would give one team two codes."""
        for first, second in combinations(slots, 2):
            ours, theirs = (set(self._cells[slot.name].words) for slot in (first, second))
            is_apart = self._axes.value_axis(first.name) is not self._axes.value_axis(second.name)
            with self._noting(second):
                if is_apart and ours & theirs and ours != theirs:
                    common = shown(min(ours & theirs))
                    cause = f"`{first.name}` and `{second.name}` both hold {common!r}, but would code it separately."
                    hint = "Declare each as a `factor<K>`: with the same `K` if they share labels."
                    raise SlicStanError(cause, second.span, hint=hint)
