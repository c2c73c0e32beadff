"""CSV and TSV, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from slicstan.data.cells import MISSING_BUT_NA, MISSING_WORDS, Cells, from_distinct, from_items, read_number, tidied
from slicstan.data.decimals import looks_numeric, number_reader, shown_marks
from slicstan.data.margins import check_summaries, count_notes
from slicstan.data.tables import HEAD_ROWS, Table, count_matches, find_header, is_headless
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted

LARGE = 2_000_000
"""From this many bytes on, pandas saves more time than it takes to load."""
_HEAD, _TAIL, _PIECE = 2**20, 2**16, 2**18
"""In bytes."""
_SEPARATORS = ",;\t| "
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


class _Record(NamedTuple):
    line: int
    cells: list[str]


class _Layout(NamedTuple):
    separator: str
    headers: list[str]
    skipped: int
    """The lines before the data."""
    rank: tuple[int, bool, bool]
    """How well this reading fits: the inputs that it finds, whether rows are even, and whether it splits them."""
    head: list[_Record]

    @property
    def usual_mark(self) -> str:
        return "," if self.separator == ";" else "."


def read_delimited(content: bytes, source: str, wanted: Collection[str]) -> Table:
    """`content` is UTF-8. Decoding all of a large file would take a good part of the time."""
    text = content[: content.find(b"\n", _HEAD) + 1 or None].decode()
    if not text or text.isspace():
        raise SlicStanError(f"{source} is empty.")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    layouts, errors = [], []
    for separator in declared[1] if declared else [each for each in _SEPARATORS if each in ",;" or each in text]:
        try:
            layouts.append(_layout(text, source, wanted, separator, int(bool(declared))))
        except SlicStanError as error:
            errors.append(error)
    if not layouts or (errors and not any(layout.rank[0] or layout.rank[2] for layout in layouts)):
        raise errors[0]
    layout = max(layouts, key=lambda layout: layout.rank)
    table = _read_regular(content, text, source, layout) if len(content) >= LARGE else None
    table = table or _read_any(content.decode(), source, layout)
    check_summaries(table, is_typed_in=True)
    return table


def _records(text: str, source: str, separator: str, skipped: int) -> Iterator[_Record]:
    lines = islice((match[0] for match in _LINE.finditer(text)), skipped, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            # An open quote swallows the lines after it, up to the next quote or the end.
            if any("\n" in cell and separator in cell.partition("\n")[2] for cell in cells):
                raise csv.Error("a quote is not closed")
            yield _Record(line, cells)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise SlicStanError(f"Line {line} of {source} cannot be read: {error}.") from None


def _layout(text: str, source: str, wanted: Collection[str], separator: str, skipped: int) -> _Layout:
    head = list(islice(_records(text, source, separator, skipped), HEAD_ROWS))
    if not head:
        raise SlicStanError(f"{source} is empty.")
    rows = [[tidied(cell) for cell in record.cells] for record in head]
    at = find_header(rows, wanted)
    notes = count_notes(rows[at + 1 :], len(rows[at]))
    headers, body = rows[at], [row for row in rows[at + 1 : len(rows) - notes] if any(row)]
    if is_headless(headers, source):
        headers, at = [str(number) for number, _ in enumerate(headers, 1)], at - 1
    elif body and all(len(row) == len(headers) + 1 for row in body) and any(row[-1] for row in body):
        # R's `write.table` gives its row names no header. Unquoted, `1,5` is one number, not a name and a value.
        first = next(record.line for record in head[at + 1 :] if record.cells)
        is_quoted = next(islice(_LINE.finditer(text), first - 1, None))[0].startswith('"')
        is_counted = len(headers) > 1 and [row[0] for row in body] == [str(n) for n, _ in enumerate(body, 1)]
        is_named = len(headers) > 1 and all(read_number(row[0]) is None for row in body)
        if (is_quoted or is_counted or is_named) and len({row[0] for row in body}) == len(body):
            headers = ["", *headers]
    is_even = all(len(row) >= len(headers) and not any(row[len(headers) :]) for row in body)
    rank = count_matches(headers, wanted), is_even, len(headers) > 1 and (separator != " " or len(body) > 1)
    if (
        separator == ","
        and len(headers) == 1
        and not all(re.fullmatch(r"-?\d+,\d+", ",".join(r)) for r in body if r[1:])
    ):
        rank = rank[0], True, False
    skipped = head[at + 1].line - 1 if at + 1 < len(head) else len(text)
    return _Layout(separator, headers, skipped, rank, head[at + 1 :])


def _read_any(text: str, source: str, layout: _Layout) -> Table:
    width = len(layout.headers)
    needed = max((at + 1 for at, header in enumerate(layout.headers) if header), default=0)
    rows, lines, blank = [], [], 0
    records = list(_records(text, source, layout.separator, layout.skipped))
    for line, cells in records[: len(records) - count_notes([record.cells for record in records], width)]:
        if not "".join(cells).strip() and not (width == 1 and cells == [""]):
            blank = blank or line
            continue
        if blank and width == 1:
            cause = f"Line {blank} of {source} is blank. With only one column, it may be a missing value or a spacer."
            raise SlicStanError(cause, hint="Write `NA` there, or remove the line.")
        if len(cells) < needed or "".join(cells[width:]).strip():
            cause = f"Line {line} of {source} has {counted(len(cells), 'field')}, but the header has {width}."
            hint = f"Put quotes round a value that holds `{layout.separator}`."
            raise SlicStanError(
                cause, hint=hint if len(cells) > width else "Leave a missing value empty, or write `NA`."
            )
        rows.append(cells + [""] * (width - len(cells)))
        lines.append(line)
    marks = cache(lambda: shown_marks({cell.strip() for row in rows for cell in row}))
    quoted = cache(lambda: _quoted_na(text, layout, rows, lines))

    def column(at: int) -> Cells:
        items = [row[at] for row in rows]
        read = number_reader({item.strip() for item in items}, marks(), layout.usual_mark)
        if "NA" not in items or not quoted():
            return from_items(items, read)
        is_text = [(line, at) in quoted() for line in lines]
        items = ["" if item.strip() == "NA" and not kept else item for item, kept in zip(items, is_text, strict=True)]
        return from_items(items, read, MISSING_BUT_NA)

    return Table(
        source, layout.headers, column, lines, may_hold_numbers=lambda at: _has_number(r[at] for r in rows[-5:])
    )


def _quoted_na(text: str, layout: _Layout, rows: list[list[str]], lines: list[int]) -> set[tuple[int, int]]:
    """The line and column of each `"NA"`, if the file has quotes only round text, as R writes it."""
    if '"NA"' not in text:
        return set()
    raw, separator = _LINE.findall(text), re.escape(layout.separator)
    field = re.compile(rf' *(?:(")(?:[^"]|"")*")?[^{separator}]*(?:{separator}|\Z)')
    quoted, bare = set(), set()
    for line, end, row in zip(lines, [*lines[1:], len(raw) + 1], rows, strict=True):
        written = "".join(raw[line - 1 : end - 1])
        if '"NA"' in written or line == lines[0]:
            for at, (cell, quote) in enumerate(zip(row, field.findall(written), strict=False)):
                if quote and cell == "NA":
                    quoted.add((line, at))
                elif not quote and cell:
                    bare.add(at)
    # Where numbers have quotes too, or a missing number has, quotes tell nothing.
    words = [{row[at] for row in rows} - MISSING_WORDS for at in {at for _, at in quoted}]
    is_text = all(any(read_number(word.replace(",", ".")) is None for word in column) for column in words)
    is_all_text = all(read_number(cell.replace(",", ".")) is None for cell in rows[0])
    return quoted if is_text and (bare or is_all_text) else set()


def _read_regular(content: bytes, head: str, source: str, layout: _Layout) -> Table | None:
    """By pandas, which pads short rows and renumbers after blank ones in silence. None if there are any such."""
    import pandas as pd

    width, words = len(layout.headers), [cell.strip() for record in layout.head for cell in record.cells]
    marks = shown_marks(words)
    has_commas = marks == {","} or (len(marks) != 1 and layout.usual_mark == ",")
    if layout.separator == " " or (has_commas and layout.separator == ","):
        return None
    start = sum(len(match[0].encode()) for match in islice(_LINE.finditer(head), layout.skipped))
    content = content[: _end_of_data(content, layout)]
    characters = np.frombuffer(content, np.uint8)[start:]
    has_quotes = content.find(b'"', start) >= 0
    if has_quotes and b'"NA"' in content:
        return None
    options: dict[str, Any] = {"na_values": list(MISSING_WORDS), "keep_default_na": False, "skip_blank_lines": False}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    mark = "," if has_commas else "."
    is_padded = f"{layout.separator} " in head[:_TAIL]
    options |= {"sep": layout.separator, "decimal": mark, "header": None, "skipinitialspace": has_quotes or is_padded}

    def parsed(**changes: Any) -> Any:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            (file := io.BytesIO(content)).seek(start)
            return pd.read_csv(file, **options | changes)

    try:
        frame = parsed()
    except (ValueError, TypeError):
        return None
    if frame.shape[1] != width or (has_quotes and len(frame) != _count(characters[:-1], "\n") + 1):
        return None
    is_short = _is_blank(frame[width - 1])
    if is_short.any() and (
        _has_blank_row(frame, np.flatnonzero(is_short))
        or not _is_even(characters, layout, len(frame), has_quotes=has_quotes)
    ):
        return None

    def from_text(series: Any) -> Cells | None:
        """pandas reads in parts, and may have taken `007` for a number in one and for text in another."""
        codes, distinct = series.factorize()
        words = distinct.tolist()
        is_text = {str}.issuperset(map(type, words))
        return from_distinct(words, codes, number_reader(words, marks, mark)) if is_text else None

    def column(at: int) -> Cells:
        def spelt() -> Cells:
            cells = from_text(parsed(usecols=[at], dtype=object)[at])
            assert cells
            return cells

        if frame[at].dtype.kind in "biuf":
            return Cells(frame[at].to_numpy(float), spelling=lambda: spelt().as_labels())
        return from_text(frame[at]) or spelt()

    lines = range(layout.skipped + 1, layout.skipped + 1 + len(frame))
    return Table(source, layout.headers, column, lines, may_hold_numbers=lambda at: _has_number(frame[at].iloc[-1:]))


def _has_number(cells: Iterable[object]) -> bool:
    return any(looks_numeric(str(cell).strip()) or read_number(str(cell)) is not None for cell in cells)


def _end_of_data(content: bytes, layout: _Layout) -> int:
    """Where the notes and the blank lines under a large table start."""
    lines = _LINE.findall(content[-_TAIL:].decode(errors="ignore"))[1:][-HEAD_ROWS:]
    try:
        rows = [next(csv.reader([line], delimiter=layout.separator, skipinitialspace=True)) for line in lines]
    except csv.Error:
        return len(content)
    kept = len(lines) - count_notes(rows, len(layout.headers))
    while kept and not rows[kept - 1]:
        kept -= 1
    return len(content) - len("".join(lines[kept:]).encode())


def _is_blank(cells: Any) -> Array:
    return np.asarray(cells.isna() | (cells.dtype.kind == "O" and cells.astype(str).str.isspace()))


def _has_blank_row(frame: Any, rows: Array) -> bool:
    for at in sorted(frame, key=lambda at: frame[at].dtype.kind == "O"):
        rows = rows[_is_blank(frame[at].iloc[rows])]
    return bool(len(rows))


def _is_even(characters: Array, layout: _Layout, rows: int, *, has_quotes: bool) -> bool:
    """pandas refuses a row that is too long, so if the total is right, none is too short."""
    if has_quotes:
        characters = characters[~np.logical_xor.accumulate(characters == ord('"'))]
    return _count(characters, layout.separator) == rows * (len(layout.headers) - 1)


def _count(characters: Array, character: str) -> int:
    """In pieces that stay in the processor's cache."""
    starts = range(0, len(characters), _PIECE)
    return sum(int(np.count_nonzero(characters[at : at + _PIECE] == ord(character))) for at in starts)
