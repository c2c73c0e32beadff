"""Rows at the edge of a table that are no data: notes, and sums or averages."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from math import comb
from typing import NamedTuple

import numpy as np

from slicstan.data.cells import MISSING_WORDS, Cells, Ragged, shown
from slicstan.data.decimals import looks_numeric
from slicstan.data.tables import HEAD_ROWS, Table
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn

_NOTE = re.compile(r"[^\W\d][^:\uff1a]*(?::\s|:$|\uff1a)|[#*\u2020\u00a9(\[]\S* |\d\) ")
"""Such as `Source: ...` or `* provisional`."""
_SENTENCE_WORDS = 5
_LAST_ROWS = 5
"""A sum may be followed by an average, a deviation and so on."""
_MOST_COLUMNS, _SAMPLE = 100, 10_000
_SUMMARY = re.compile(
    r"\b(?:(?:sub|grand)?tota(?:le?s?|al|lt|ux)|sum(?:s|me|m?a)?|som(?:m[ae]|a)?|(?:ins)?gesamt|all|overall|razem|celkem"
    r"|means?|averages?|avg|moyenne|m[e\u00e9]dia|promedio|mittel(?:wert)?|durchschnitt|gemiddelde"
    r"|\u0438\u0442\u043e\u0433\u043e|\u5408[\u8a08\u8ba1]|\u5e73\u5747)\b",
    re.IGNORECASE,
)
_UNLIKELY, _RARE, _NO_CHANCE = 0.01, 5e-4, 1e-5
"""For a row with an odd name, for one with a name of its own, and for any."""


def count_notes(rows: Sequence[Sequence[str]], width: int) -> int:
    """How many of the last rows are notes under the table, or blank rows among those.

    A note is text in the first column, unlike any that is above it. A name with only empty cells beside it is data.
    """
    tail = [[cell.strip() for cell in row] for row in rows[-2 * HEAD_ROWS :]]
    start = len(tail)
    for at in reversed(range(1, len(tail))):
        row, above = tail[at], [other[0] for other in tail[:at] if other and _is_full(other, width)]
        if not any(row):
            continue
        is_apart = not any(tail[at - 1])
        is_marked = bool(_NOTE.match(row[0])) and not (above and _NOTE.match(above[0]))
        if not above or looks_numeric(row[0]) or (_is_full(row, width) and not (is_marked and (is_apart or width < 2))):
            break
        spaces = max(other.count(" ") for other in above)
        is_sentence = " ".join(row).strip().count(" ") + 1 >= max(_SENTENCE_WORDS, spaces + 3)
        is_under_numbers = all(map(looks_numeric, above)) and " " in row[0] and is_apart
        has_values = len(row) == width and any(cell in MISSING_WORDS or looks_numeric(cell) for cell in row[1:] if cell)
        if (is_marked or is_sentence or is_under_numbers) and (is_apart or not has_values):
            if width > 1 or is_apart or looks_numeric(above[0]):
                start = at
        elif any(map(looks_numeric, row[1:])) or row[0] in above:
            break
    return len(tail) - start


def _is_full(row: Sequence[str], width: int) -> bool:
    return len(row) >= width and any(row[1:width] if width > 1 else row)


class _Match(NamedTuple):
    kind: str
    chance: float
    """Roughly, that a value of the column would come as close."""


class _Name(IntEnum):
    """What a row's text says for its being a summary."""

    USUAL = 0
    OWN = 1
    """No other row has it."""
    ODD = 2
    """It is missing, or stands alone among numbers or repeated labels."""
    SUMMARY = 3


def check_summaries(table: Table, *, is_typed_in: bool = False) -> None:
    """A row of sums or averages would be read as one more observation. It gets a warning.

    In a small table numbers often match by chance, so the less its name says, the more they must.
    In a file that `is_typed_in`, one that can be nothing else is an error.
    """
    columns = []
    for at in range(min(len(table.headers), _MOST_COLUMNS)):
        with suppress(SlicStanError, Ragged):
            columns += [table.converted(at)] if table.may_hold_numbers(at) else []
    columns = [column for column in columns if len(column.shape) == 1 and not column.is_ordered]
    count = columns[0].shape[0] if columns else 0
    candidates = [(row, slice(row), slice(row, None)) for row in range(max(count - _LAST_ROWS, 2), count)]
    totals = [_total(column.numbers) for column in columns]
    for row, others, rest in [*candidates, *[(0, slice(1, None), slice(1))] * (count > 3)]:
        found = [
            _match(column.numbers[row], column.numbers[others][:_SAMPLE], *(total - _total(column.numbers[rest])))
            for column, total in zip(columns, totals, strict=True)
            if np.isfinite(column.numbers[row])
        ]
        matches = [match for match in found if match and match.chance < 1]
        if not matches:
            continue
        # Any of the columns might have been those that match.
        chance = float(np.prod([match.chance for match in matches])) * comb(len(found), sum(map(bool, found)))
        is_all, has_sum = all(found), any(match.kind == "sums" for match in matches)
        standing, is_inner = _standing(table, row), row != count - 1
        if (row == 2 and not (standing and is_all)) or (is_inner and not standing):
            continue
        if standing == _Name.SUMMARY:
            is_shown = is_all or has_sum or chance < _UNLIKELY
        else:
            is_shown = chance < ((_NO_CHANCE, _RARE, _UNLIKELY)[standing] if is_all else _NO_CHANCE)
        if not is_shown:
            continue
        where = f"Line {table.lines[row]} of" if len(table.lines) else f"Row {row + 1} of"
        is_sure = row != 2 and is_all and has_sum and chance < _UNLIKELY and (len(matches) > 1 or standing > _Name.OWN)
        if is_typed_in and standing and is_sure:
            raise SlicStanError(f"{where} {table.source} holds totals, not data.", hint="Remove it.")
        kind = "sums" if has_sum else "averages"
        name = f", '{shown(_name(table, row))}'," if _name(table, row) else ""
        warn(f"{where} {table.source}{name} holds the {kind} of the other rows. It is read as data: if not, remove it.")
        return


@np.errstate(all="ignore")
def _total(values: Array) -> Array:
    """The sum and the count of those that are finite."""
    finite = values if np.isfinite(total := values.sum()) else values[np.isfinite(values)]
    return np.array([total if finite is values else finite.sum(), len(finite)])


def _match(value: float, others: Array, total: float, count: float) -> _Match | None:
    """Whether a value is the sum or the mean of `count` values, to its own digits. `others` are some of them."""
    others = others[np.isfinite(others)]
    if len(others) < 2:
        return None
    places = next((places for places in range(12) if abs(round(value, places) - value) <= 1e-13 * abs(value)), 12)
    unit = 10.0**-places
    for kind, expected in (("sums", total), ("averages", total / count)):
        # The sum may be of values that had more digits than they show.
        slack = unit * (0.5 + (kind == "sums" and places > 0) * min(count**0.5, 10) / 2)
        if abs(value - expected) <= slack + 1e-9 * abs(expected):
            low, high = others.min(), others.max()
            spread = max(high, value) - min(low, value)
            if kind == "sums" and np.count_nonzero(others) < 2:
                return _Match(kind, 1)
            # A symmetric design has its mean, and at zero its sum, among its own values.
            is_usual = low <= value <= high and np.count_nonzero(others == value) > max(1, len(others) / 10)
            step = max(2 * slack, *[10**zeros * (value % 10**zeros == 0) for zeros in range(1, 16)] if value else [0])
            return _Match(kind, 1 if is_usual or not spread else min(step / spread, 0.99))
    return None


def _standing(table: Table, row: int) -> _Name:
    found = _Name.USUAL
    for cells in _texts(table):
        assert cells.codes is not None
        code = cells.codes[row]
        if np.count_nonzero(cells.codes == code) == 1:
            if code >= 0 and _SUMMARY.search(cells.words[code]):
                return _Name.SUMMARY
            is_among_numbers = np.count_nonzero(np.isnan(cells.numbers)) <= min(_LAST_ROWS, len(cells.codes) / 2)
            lone = np.count_nonzero(np.bincount(cells.codes + 1) == 1)
            is_odd = code < 0 or is_among_numbers or lone <= min(_LAST_ROWS, len(cells.codes) / 3)
            found = max(found, _Name.ODD if is_odd else _Name.OWN)
    return found


def _name(table: Table, row: int) -> str:
    return next((word for cells in _texts(table) if (word := cells.mapped(lambda v: v[row]).items().item())), "")


def _texts(table: Table) -> list[Cells]:
    columns = []
    for at in range(min(len(table.headers), _MOST_COLUMNS)):
        with suppress(SlicStanError, Ragged):
            columns.append(table.converted(at))
    return [cells for cells in columns if cells.words and len(cells.shape) == 1]
