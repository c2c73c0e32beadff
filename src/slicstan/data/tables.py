"""Named columns, from a file or a data frame."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slicstan.data.cells import Cells, Ragged, from_value, read_number, shown, tidied
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn

HEAD_ROWS = 60
"""How many rows are searched for the header."""
_UNNAMED = re.compile(r"|Unnamed: 0|\.\.\.1")
_MOST_LABELS = 20_000
_OF_DAYS = re.compile(r"(?<![a-z])(date|datum|day)(?![a-z])", re.IGNORECASE)
_GAP = re.compile(r"[-?.:*_/\u2013\u2014\u2026]+|#[A-Z/0]+[!?]|\.[a-z]|(?i:n\.a\.?|n/a)")
"""What people and spreadsheets write for a missing value, and sometimes for a group."""


@dataclass(eq=False)
class Table:
    source: str
    headers: list[str]
    read: Callable[[int], Cells]
    """Columns are converted only when an input needs them."""
    lines: Sequence[int] = ()
    stem: str = ""
    may_hold_numbers: Callable[[int], bool] = lambda at: True
    """False for a column that need not be converted to know that it holds none."""
    value: Cells | None = None
    """What `whole` gives, for a file that holds one array and no columns."""
    index: Any = None
    """That of a pandas frame."""
    _columns: dict[int, Cells] = field(default_factory=dict)

    def column(self, at: int) -> Cells:
        """For an input, which is when its doubtful labels matter."""
        cells = self.converted(at)
        gaps = [] if cells.is_ordered else [word for word in cells.words[:_MOST_LABELS] if _GAP.fullmatch(word)]
        if gaps and all(word[0].isalnum() for word in cells.words if word not in gaps) and _has_words(cells, gaps):
            place = cells.place((int(np.argmax(cells.codes == cells.words.index(gaps[0]))),))
            warn(f"'{shown(gaps[0])}'{place} counts as a label. If it marks a missing value, write `NA`.")
        if _OF_DAYS.search(self.headers[at]) and _are_serial_dates(cells.numbers):
            cause = f"{cells.numbers[0]:.10g}{cells.place((0,))} looks like a spreadsheet's count of days since 1900."
            warn(f"{cause} It is read as that number. For days since 1970, write dates as in 2024-03-01.")
        return cells

    def converted(self, at: int) -> Cells:
        if at not in self._columns:
            self._columns[at] = replace(
                self.read(at),
                source=self.source,
                columns=(self.headers[at],),
                lines=self.lines,
                table=self,
                row_names=lambda: self.others([at]),
            )
        return self._columns[at]

    def matrix(self, places: list[int], labels: Sequence[str] = ()) -> Cells:
        def stacked(columns: list[Cells]) -> Cells:
            return from_value(np.stack([column.items() for column in columns], axis=1))

        parts = [self.column(at) for at in places]
        if any(part.is_text.any() for part in parts) and not all(part.is_text.any() for part in parts):
            parts = [part.as_numbers() for part in parts]
        if any(part.is_text.any() for part in parts):
            cells = stacked(parts)
        else:
            numbers = np.stack([part.numbers for part in parts], axis=1)
            cells = Cells(numbers, spelling=lambda: stacked([part.as_labels() for part in parts]).as_labels())
        return replace(
            cells,
            source=self.source,
            columns=tuple(self.headers[at] for at in places),
            lines=self.lines,
            column_labels=tuple(labels),
            table=self,
            row_names=lambda: self.others(places),
        )

    def whole(self, axes: int) -> Cells:
        """All of it as one input, less a first column that names the rows."""
        if self.value:
            return self.value
        places = list(range(len(self.headers)))
        if not places:
            return Cells(np.empty((0,) * axes), source=self.source)
        if len(places) > 1 and (_UNNAMED.fullmatch(self.headers[0]) or self._starts_with_names()):
            places = places[1:]
        if len(places) == 1 and axes < 2:
            return self.column(places[0])
        headers = [self.headers[at] for at in places]
        is_named = len(set(headers)) == len(headers) and not all(re.fullmatch(r"[VvXx]?\d*", h) for h in headers)
        return self.matrix(places, headers if is_named else ())

    def _starts_with_names(self) -> bool:
        first = self.converted(0)
        return bool(first.is_text.all()) and len(first.words) == first.shape[0] and not self.converted(1).is_text.any()

    def count_cells(self) -> int:
        rows = len(self.lines) or max((column.shape[0] for column in self._columns.values()), default=0)
        return rows * len(self.headers)

    def others(self, places: list[int]) -> list[Cells]:
        """All the columns that can be read, but those at some places."""
        others = []
        for at in range(len(self.headers)):
            with suppress(SlicStanError, Ragged):
                others += [] if at in places else [self.converted(at)]
        return others


def _are_serial_dates(values: Array) -> bool:
    """Counted from 1900 they are in 1982 to 2050, and from 1970 they would be after that."""
    return values.ndim == 1 and bool(
        len(values) and values[0] > 0 and not np.any((values < 30_000) | (values > 55_000))
    )


def _has_words(cells: Cells, gaps: list[str]) -> bool:
    """Among numbers, a mark is an error of its own."""
    return any(word not in gaps and read_number(word) is None for word in cells.words)


def is_frame(value: object) -> bool:
    return any(
        kind.__name__ in ("DataFrame", "LazyFrame") and kind.__module__.startswith(("pandas", "polars"))
        for kind in type(value).__mro__
    )


def from_frame(frame: Any) -> Table:
    if hasattr(frame, "iloc"):
        columns = [(str(name), frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
        levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
        named = [level for level in levels if level.name is not None or level.dtype.kind == "O"]
        columns = [(str(level.name or ""), level) for level in named if level.name not in frame.columns] + columns
    else:
        frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
        columns = [(series.name, series) for series in frame.get_columns()]

    def is_numeric(at: int) -> bool:
        kind = columns[at][1].dtype
        return bool(kind.is_numeric() if hasattr(kind, "is_numeric") else kind.kind in "iuf")

    headers = [tidied(name) for name, _ in columns]
    table = Table("the data frame", headers, lambda at: from_value(columns[at][1]), may_hold_numbers=is_numeric)
    table.index = getattr(frame, "index", None)
    return table


def frame_cells(frame: Any, axes: int) -> Cells:
    """A frame that is the value of one input. Its index may name the rows, but is no part of the value."""
    if not hasattr(frame, "iloc"):
        return from_frame(frame).whole(axes)
    cells = from_frame(frame.reset_index(drop=True)).whole(axes)
    return replace(cells, row_names=lambda: [from_value(frame.index), *cells.row_names()])


def folded(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def column_suffix(header: str, name: str) -> str | None:
    """The `2` of `X2`, `X.2` or `X[2]`, or the `age` of `X_age`."""
    match = re.fullmatch(rf"{re.escape(name)}(?:(\d+)|[._ ](.+)|\[(.+)\])", header, re.IGNORECASE)
    return next(filter(None, match.groups())) if match else None


def count_matches(row: Sequence[str], wanted: Collection[str]) -> int:
    names = set(map(folded, row))
    words = [cell for cell in row if cell[:1].isalpha()]
    words = words if len(words) > 1 else []
    return sum(
        folded(name) in names or sum(column_suffix(word, name) is not None for word in words) > 1 for name in wanted
    )


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """Of the first rows, the one that names most inputs; failing that, the first that is as full as a row of data."""
    filled = [sum(map(bool, row)) for row in rows]
    usual = max(Counter(filter(None, filled)).items(), key=lambda pair: pair[::-1], default=(1, 0))[0]
    full = [count >= max(usual - 1, min(usual, 2)) for count in filled]
    # A title can stand above the header, but data cannot.
    is_data = [full[at] and all(read_number(cell) is not None for cell in row if cell) for at, row in enumerate(rows)]
    last = next((at for at in range(len(rows)) if is_data[at]), len(rows) - 1)
    ranks = [
        (count_matches(rows[at], wanted), full[at] or _has_row_names(rows[at]), filled[at] > 0)
        for at in range(last + 1)
    ]
    return ranks.index(max(ranks))


def _has_row_names(row: Sequence[str]) -> bool:
    return len(row) > 1 and not row[0] and all(row[1:])


def is_headless(row: Sequence[str], source: str) -> bool:
    """Whether the first row is already data."""
    if not all(read_number(cell.replace(",", ".")) is not None or cell == "NA" for cell in row):
        return False
    if list(row) in ([str(at + start) for at in range(len(row))] for start in (0, 1)):
        hint = "Give the columns names that are not numbers."
        raise SlicStanError(f"The first row of {source} counts upwards, so it may be a header or data.", hint=hint)
    return True
