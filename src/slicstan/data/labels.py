"""Text as codes from 1, and the labels that go with the codes."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from slicstan.data.cells import Cells, Ragged, read_number, shown
from slicstan.data.counts import Use
from slicstan.data.decimals import looks_numeric
from slicstan.data.lookup import Slot
from slicstan.errors import SlicStanError, warn
from slicstan.syntax.specs import SIDES
from slicstan.types.build import constant

Labels = dict[str, tuple[str, ...]]
"""By the name of the axis."""


def is_labelled(slot: Slot, cells: Cells, is_index: bool) -> bool:
    """Whether the cells are labels, as opposed to numbers, among which any text is a slip."""
    if slot.spec.type.kind != "int" or not cells.words or not slot.sizes:
        return False
    lower, upper = (constant(limit) if (limit := slot.spec.modifier(side)) else None for side in SIDES)
    if (lower, upper) == (0, 1):
        return False
    numeric = sum(looks_numeric(word) or read_number(word) is not None for word in cells.words)
    if not cells.is_text.any():
        return lower != 0 and (is_index or (cells.is_ordered and lower == 1))
    return not numeric or cells.is_ordered or (is_index and numeric < len(cells.words) / 2)


def is_scale(slot: Slot, cells: Cells, use: Use) -> bool:
    """Whether the codes are meant as scores, as for ratings in an order of their own that are declared 1..K."""
    lower, upper = map(slot.spec.modifier, SIDES)
    return use.kind == "score" and cells.is_ordered and bool(upper and lower and constant(lower) == 1)


def shared_labels(group: list[tuple[Slot, Cells]]) -> tuple[str, ...]:
    """Of all the inputs that point into one axis: a Categorical's own order, or else sorted."""
    words = {word for _, cells in group for word in cells.words}
    orders = sorted((cells.words for _, cells in group if cells.is_ordered), key=len)
    if not orders:
        _warn_of_twins(group[0][0].name, words)
        numbers = {word: number for word in words if (number := read_number(word)) is not None}
        return tuple(sorted(words, key=lambda word: (numbers[word] if len(numbers) == len(words) else 0, word)))
    longest = orders[-1]
    if words.difference(longest) or any(order != tuple(filter(set(order).__contains__, longest)) for order in orders):
        names = " and ".join(f"`{slot.name}`" for slot, _ in group)
        cause = f"{names} share an upper bound, but their categories differ."
        raise SlicStanError(cause, group[-1][0].span, hint="Give them the same categories, in the same order.")
    return longest


def roll_call(group: list[tuple[Slot, Cells]], labels: tuple[str, ...]) -> tuple[str, ...] | None:
    """In `int<lower=1, upper=J>[J] school`, a place and a code both count schools, so they must be the same."""
    for _, cells in group:
        if cells.shape == (len(labels),) and set(names := tuple(cells.items())) == set(labels):
            return names
    return None


def warn_of_order(slot: Slot, labels: tuple[str, ...]) -> None:
    order = " < ".join(map(shown, labels))
    advice = "If that is wrong, give numbers or a Categorical."
    warn(f"`{slot.name}` is ordinal, and its labels are taken as sorted: {order}. {advice}")


def _warn_of_twins(name: str, words: set[str]) -> None:
    """`Bern` and `bern` may be a slip, but `Aa` and `aa` are two genotypes."""
    seen: dict[str, str] = {}
    for word in sorted(words):
        plain = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".").split())
        if (twin := seen.setdefault(plain, word)) != word:
            warn(f"In `{name}`, '{shown(twin)}' and '{shown(word)}' count as two labels.")
            return


def coded(cells: Cells, labels: tuple[str, ...]) -> Cells:
    codes = {label: code for code, label in enumerate(labels, 1)}
    numbers = np.array([*[codes[word] for word in cells.words], np.nan])[cells.codes]
    return replace(cells, numbers=numbers, codes=None, words=())


def clashes(unbounded: list[tuple[Slot, Cells]]) -> list[SlicStanError]:
    """With no bound to join them, two columns of teams would give one team two codes."""
    return [
        SlicStanError(
            f"`{first.name}` and `{second.name}` both hold {shown(min(common))!r}, but would code it separately.",
            second.span,
            hint="Declare each with an upper bound, as in `int<lower=1, upper=K>`: the same one if they share labels.",
        )
        for (first, ours), (second, theirs) in combinations(unbounded, 2)
        if (common := set(ours.words) & set(theirs.words)) and set(ours.words) != set(theirs.words)
    ]


def aligned(slot: Slot, cells: Cells, axes: tuple[str | None, ...], labels: Mapping[str, tuple[str, ...]]) -> Cells:
    """Rows and columns that carry labels of their own, put in the order of the codes."""
    rows = labels.get(axes[0] or "", ()) if axes else ()
    if rows and cells.shape[:1] == (len(rows),):
        order = _row_order(slot, cells, rows)
        if order is not None:
            lines = [cells.lines[at] for at in order] if len(cells.lines) else ()
            cells = replace(cells.mapped(lambda values: values[order]), lines=lines)
    columns = labels.get(axes[1] or "", ()) if len(axes) == 2 else ()
    if columns and sorted(columns) == sorted(cells.column_labels):
        places = [cells.column_labels.index(label) for label in columns]
        cells = replace(cells.mapped(lambda values: values[:, places]), columns=tuple(cells.columns[p] for p in places))
    return cells


def _row_order(slot: Slot, cells: Cells, labels: tuple[str, ...]) -> list[int] | None:
    keys: list[list[str]] = []
    with suppress(Ragged):
        keys = [key.items().tolist() for key in cells.row_names() if key.words]
    names = max(keys, key=lambda key: len(set(labels).intersection(key)), default=[])
    if any(key != names and set(key) == set(names) == set(labels) for key in keys):
        cause = f"Two columns of {cells.source} could name the rows of `{slot.name}`."
        raise SlicStanError(cause, slot.span, hint="Give it a table with only one of them.")
    places = {name: at for at, name in enumerate(names)}
    absent = [label for label in labels if label not in places]
    if absent and len(absent) < len(labels):
        cause = f"The rows of `{slot.name}` are named, but none is named {shown(absent[0])!r}."
        raise SlicStanError(cause, slot.span, hint="Give each label one row.")
    return None if absent else [places[label] for label in labels]
