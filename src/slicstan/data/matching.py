"""Finds the names that the rows and columns of a value carry, and matches them to the labels of an axis."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slicstan.data.cells import Cells, Ragged, from_items, from_value, read_number, shown
from slicstan.data.labels import are_numbers, has_numbers, listed, respelt
from slicstan.data.tables import folded, is_frame
from slicstan.errors import SlicStanError


class Names(NamedTuple):
    """Of the rows or the columns of a value, in their order."""

    words: tuple[str, ...]
    is_meant: bool
    """Whether they are certainly names: an index, a header, or a column that is called as the labels' input is."""


def row_names(name: str, cells: Cells, labels: Sequence[str], keys: Collection[str]) -> Names | None:
    """From the index, or from the column beside the cells that holds most of the labels.

    `keys` are the inputs that point into the axis. A column of numbers with any other header must hold every label.
    """
    known, wanted = set(labels), set(map(folded, keys))
    found: list[tuple[tuple[bool, bool, int], Names, str]] = []
    for column in _beside(cells):
        header = column.columns[0] if column.columns else ""
        is_text, is_keyed = bool(column.words and column.is_text.any()), folded(header) in wanted
        if not (is_text or is_keyed or has_numbers(labels)):
            continue
        words = spelt_as(_words(column), labels)
        shared, is_distinct = len(known.intersection(words)), len(set(words)) == len(words)
        is_meant = is_keyed or not header
        are_ids = is_distinct and (shared == len(known) or (2 * shared > len(words) and _are_sparse(labels)))
        if is_meant or are_ids or (is_text and shared):
            found.append(((is_meant and shared > 0, is_distinct, shared), Names(words, is_meant), header))
    if not found:
        return None
    rank, best, header = max(found, key=lambda each: each[0])
    if rank[2] == len(known) and any(other == rank and names.words != best.words for other, names, _ in found):
        cause = f"Two columns of {cells.source or 'the data'} could name the rows of `{name}`."
        raise SlicStanError(cause, hint="Give it a table with only one of them.")
    if not best.is_meant and best.words != tuple(labels) and _count_places(labels):
        cause = f"The column `{shown(header)}` of {cells.source} may or may not name the rows of `{name}`."
        raise SlicStanError(cause, hint=f"If it does, call it `{min(keys, default='')}`. If not, remove it.")
    return best


def with_key_column(cells: Cells, labels: Sequence[str], keys: Collection[str], axes: int) -> Cells:
    """A table that is one input, less a column of numbers that names its rows."""
    if len(cells.shape) != 2 or cells.words or len(cells.columns) < 2:
        return cells
    for at, header in enumerate(cells.columns):
        key = replace(cells.mapped(partial(np.take, indices=at, axis=1)), columns=(header,), row_names=list)
        is_keyed = folded(header) in map(folded, keys)
        if is_keyed or (at == 0 and _are_sparse(labels) and set(respelt(_words(key), labels)).issuperset(labels)):
            rest = taken(cells, 1, [other for other in range(len(cells.columns)) if other != at])
            rest = rest.mapped(lambda values: values[:, 0]) if axes == 1 and rest.shape[1] == 1 else rest
            headers = rest.columns if cells.column_labels and axes > 1 else ()
            return replace(rest, column_labels=headers, row_names=partial(list, [key]))
    return cells


def _are_sparse(labels: Sequence[str]) -> bool:
    """Whether they are numbers so far apart that no other column holds them by chance."""
    return any(abs(read_number(label) or 0) > 3 * len(labels) for label in labels)


def _count_places(labels: Sequence[str]) -> bool:
    """Labels that count from 0 or 1 can be in any column by chance, as in one of ranks."""
    return any(set(labels) == set(map(str, range(first, first + len(labels)))) for first in (0, 1))


def own_row_names(cells: Cells) -> list[tuple[str, tuple[str, ...]]]:
    """Where there are no labels to look for: each index or column of text that has no word twice, with its header."""
    columns = [column for column in _beside(cells) if len(column.words) >= column.shape[0] and column.is_text.all()]
    found = [("".join(column.columns), _words(column)) for column in columns]
    return [(header, words) for header, words in found if len(set(words)) == len(words)]


def shuffled_numbers(cells: Cells) -> list[str]:
    """The headers of the columns beside the cells that hold 1, 2, ... in another order. An index has an empty one."""
    counting = np.arange(1, cells.shape[0] + 1)
    found = [column for column in _beside(cells) if np.array_equal(np.sort(column.numbers), counting)]
    return ["".join(column.columns) for column in found if not np.array_equal(column.numbers, counting)]


def column_names(cells: Cells, labels: Sequence[str]) -> Names | None:
    """Headers that are numbers are names only if the labels are such numbers too."""
    if cells.column_labels:
        return Names(spelt_as(cells.column_labels, labels), True)
    words = respelt(cells.columns, labels)
    is_counting = list(words) == [str(at) for at in range(len(words))]
    are_names = len(cells.shape) == 2 and not is_counting and are_numbers(words) and not set(words).isdisjoint(labels)
    return Names(words, True) if are_names and len(words) == cells.shape[1] else None


def spelt_as(words: Sequence[str], labels: Sequence[str]) -> tuple[str, ...]:
    """R writes `New York` in a header as `New.York`, and `7` as `X7`. That counts if it makes every label match."""
    words = respelt(words, labels)
    if set(words).issuperset(labels) or len(words) != len(labels):
        return words
    forms = {_as_header(label): label for label in labels}
    loose = [forms.get(_as_header(word), "") if read_number(word) is None else word for word in words]
    is_case_alone = any(
        word != label and word.lower() == label.lower() for word, label in zip(words, loose, strict=True)
    )
    return (
        tuple(loose)
        if sorted(loose) == sorted(labels) and (set(words).isdisjoint(labels) or not is_case_alone)
        else words
    )


def _as_header(word: str) -> str:
    return "x" * word[:1].isdigit() + folded(word)


def places_of(labels: Sequence[str], words: Sequence[str], name: str, kind: str) -> list[int]:
    """Where each label is among the words, or -1. `kind` is `row` or `column`."""
    places = {word: at for at, word in enumerate(words)}
    if len(places) < len(words):
        twice = next(word for word, count in Counter(words).items() if count > 1)
        raise SlicStanError(f"Two {kind}s of `{name}` are named '{shown(twice)}'.", hint=f"Give each label one {kind}.")
    return [places.get(label, -1) for label in labels]


def without_repeats(cells: Cells, names: Names) -> tuple[Cells, Names]:
    """A table of all rows may repeat a group's value in each of its rows."""
    firsts: dict[str, int] = {}
    places = [firsts.setdefault(word, at) for at, word in enumerate(names.words)]
    if len(firsts) == len(places) or not cells.equals(cells.mapped(lambda values: values[places])):
        return cells, names
    return taken(cells, 0, [*firsts.values()]), names._replace(words=tuple(firsts))


def taken(cells: Cells, at: int, places: Sequence[int]) -> Cells:
    """The cells with these rows, or with these columns if `at` is 1."""
    moved = cells.mapped(lambda values: np.take(values, places, axis=at))
    if at:
        return replace(moved, columns=tuple(cells.columns[place] for place in places if cells.columns))
    rows = [cells.rows[place] for place in places] if cells.rows else list(places)
    return replace(moved, rows=rows, lines=[cells.lines[place] for place in places] if len(cells.lines) else ())


def _beside(cells: Cells) -> list[Cells]:
    with suppress(Ragged):
        return [column for column in cells.row_names() if column.shape == cells.shape[:1]]
    return []


def _words(column: Cells) -> tuple[str, ...]:
    try:
        return tuple(word or "" for word in column.as_labels().items().tolist())
    except SlicStanError:
        return ("",) * column.shape[0]


def has_default_index(value: Any) -> bool:
    """Whether the index of a series or a frame only counts its rows from 0."""
    index = value.index
    return index.name is None and index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def from_mapping(value: Mapping[Any, Any]) -> Cells:
    """A dict with a value for each label. Each value may be such a dict too, for a matrix."""
    rows = list(value.values())
    headers: tuple[str, ...] = ()
    if rows and all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        rows, headers = [[row[key] for key in rows[0]] for row in rows], _keys(list(rows[0]))
    if not rows:
        raise Ragged
    return replace(from_value(rows), column_labels=headers, row_names=lambda: [from_items(list(value))])


def _keys(keys: list[Any]) -> tuple[str, ...]:
    return _words(from_items(keys)) if keys else ()


def by_label(name: str, value: Any, labels: Sequence[Sequence[str] | None], shape: Sequence[int] = ()) -> Any:
    """A user's value for a variable, as nested lists in the order of the codes. `labels` has an entry for each axis.

    A dict, a Series, a frame or an xarray is matched by label on every axis. A list or an array stays as it is.
    With the variable's `shape`, labels may be left out, and their places are NaN.
    """
    if hasattr(value, "coords") and labels:
        value = value.to_series()
    if is_frame(value):
        value = _by_rows(value, labels)
    if isinstance(value, (list, tuple)) and labels:
        return [by_label(name, item, labels[1:], shape[1:]) for item in value]
    if not (isinstance(value, Mapping) or hasattr(value, "iloc")):
        return value
    keys, items = _items(value)
    own = (labels[0] if labels else None) or ()
    words = spelt_as(_keys(keys), own)
    is_counting = not isinstance(value, Mapping) and are_numbers(words) and not has_numbers(own)
    is_part = bool(shape) and set(words) < set(own) and not (hasattr(value, "iloc") and has_default_index(value))
    if own and (is_part or sorted(words) == sorted(own)):
        items = [items[at] if at >= 0 else np.full(shape[1:], np.nan) for at in places_of(own, words, name, "value")]
    elif not (is_counting or (hasattr(value, "iloc") and has_default_index(value))):
        hint = f"Its labels are {listed(own)}." if own else "That axis has no labels: give a list."
        odd = sorted(set(words) - set(own))
        absent = [label for label in own if label not in words]
        cause = f"It has no label {listed(odd)}" if odd else f"There is none for {listed(absent)}" if absent else ""
        raise SlicStanError(f"The labels given for `{name}` are not its own. {cause or 'One comes twice'}.", hint=hint)
    return [by_label(name, item, labels[1:], shape[1:]) for item in items]


def _by_rows(frame: Any, labels: Sequence[Sequence[str] | None]) -> Any:
    """A frame without the names of each side whose axis has no labels."""
    rows, columns = (*labels, None, None)[:2]
    if not hasattr(frame, "iloc"):
        return frame.to_dicts() if columns else frame.to_numpy()
    if len(labels) == 1 and frame.shape[1] == 1:
        return frame.iloc[:, 0]
    frame = frame if columns else frame.set_axis(range(frame.shape[1]), axis=1)
    return frame if rows or frame.index.nlevels > 1 else frame.reset_index(drop=True)


def _items(value: Any) -> tuple[list[Any], list[Any]]:
    """The keys of the first axis, and what each holds."""
    if isinstance(value, Mapping):
        if not (value and all(isinstance(key, tuple) and len(key) > 1 for key in value)):
            return list(value), list(value.values())
        nested: dict[Any, dict[Any, Any]] = {}
        for (first, *rest), item in value.items():
            nested.setdefault(first, {})[tuple(rest) if rest[1:] else rest[0]] = item
        return list(nested), list(nested.values())
    if value.index.nlevels > 1:
        keys = list(value.index.unique(0))
        return keys, [value.xs(key, level=0) for key in keys]
    return list(value.index), [value.iloc[at] for at in range(len(value))]
