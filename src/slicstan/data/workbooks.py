"""Excel workbooks. Each sheet is a table."""

from __future__ import annotations

import datetime
import io
import warnings
import zipfile
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from typing import Any

from slicstan.data.cells import Cells, from_items, tidied
from slicstan.data.decimals import number_reader, shown_marks
from slicstan.data.margins import check_summaries, count_notes
from slicstan.data.tables import HEAD_ROWS, Table, find_header, is_headless
from slicstan.errors import SlicStanError
from slicstan.limits import DATA_FILE_SIZE

_Rows = list[list[Any]]


def read_workbook(content: bytes, source: str, wanted: Collection[str]) -> list[Table]:
    sheets = _sheets(content, source, has_formulas=False)
    formulas = cache(lambda: _sheets(content, source, has_formulas=True))

    def table(title: str, rows: _Rows) -> Table:
        name = f"{source}, sheet `{title}`" if len(sheets) > 1 else source
        used = [at for at in range(len(rows[0])) if any(row[at] is not None for row in rows)]
        head = [[_text(row[at]) for at in used] for row in rows[:HEAD_ROWS]]
        top = find_header(head, wanted)
        headers = head[top]
        if is_headless(headers, name):
            headers, top = [str(number) for number, _ in enumerate(headers, 1)], top - 1
        notes = count_notes([[_text(row[at]) for at in used] for row in rows[top + 1 :]], len(used))
        lines = [
            line for line, row in enumerate(rows[: len(rows) - notes], 1) if line > top + 1 and any(map(_text, row))
        ]
        if len(used) == 1 and lines and (blank := set(range(top + 2, lines[-1])).difference(lines)):
            cause = f"Row {min(blank)} of {name} is blank. With only one column, it may be a missing value or a spacer."
            raise SlicStanError(cause, hint="Write `NA` there, or remove the row.")
        marks = shown_marks(cell.strip() for row in rows for cell in row if isinstance(cell, str))

        def column(at: int) -> Cells:
            items = [rows[line - 1][used[at]] for line in lines]
            for line, item in zip(lines, items, strict=True):
                if item is None and formulas()[title][line - 1][used[at]] is not None:
                    cause = f"In {name}, the formula in row {line}, column `{headers[at]}` has no stored value."
                    raise SlicStanError(cause, hint="Open the file in a spreadsheet and save it, or write `NA` there.")
            return from_items(items, number_reader({*map(_text, items)}, marks, "."))

        found = Table(name, headers, column, lines, title)
        check_summaries(found, is_typed_in=True)
        return found

    return [table(title, rows) for title, rows in sheets.items() if any(_text(cell) for row in rows for cell in row)]


def _sheets(content: bytes, source: str, *, has_formulas: bool) -> dict[str, _Rows]:
    import openpyxl

    sheets = {}
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), zipfile.ZipFile(io.BytesIO(content)) as archive:
        DATA_FILE_SIZE.require(sum(part.file_size for part in archive.infolist()), f"Unpacked, {source}")
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not has_formulas)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs record the wrong ones.
                rows = [list(row) for row in sheet.iter_rows(values_only=True)]
                width = max(map(len, rows), default=0)
                sheets[sheet.title] = [row + [None] * (width - len(row)) for row in rows]
    except Exception as error:  # A damaged file can fail anywhere in the zip and XML readers.
        raise SlicStanError(f"{source} is not an xlsx workbook that can be read: {error}.") from None
    return sheets


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else tidied(str(cell))
