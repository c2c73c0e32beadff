"""Parquet and Feather, through PyArrow."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from slicstan.data.cells import MISSING_BUT_NA, Cells, from_array, from_categories, from_distinct, from_value, shown
from slicstan.data.r_objects import Contents
from slicstan.data.tables import Table
from slicstan.errors import SlicStanError


def read_parquet(content: bytes, source: str, stem: str) -> Contents:
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    table = file.read(use_threads=False)
    if table.num_rows != file.metadata.num_rows:
        raise ValueError("some rows are lost")
    return [], [_table(table, source, stem)]


def read_feather(content: bytes, source: str, stem: str) -> Contents:
    import pyarrow as pa
    import pyarrow.feather

    if content.startswith(b"\xff"):
        table = pa.ipc.open_stream(content, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
    else:
        table = pyarrow.feather.read_table(pa.BufferReader(content), use_threads=False)
    return [], [_table(table, source, stem)]


def _table(table: Any, source: str, stem: str) -> Table:
    import pyarrow as pa

    table.validate(full=True)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        # pandas keeps an index that counts evenly as its ends.
        if isinstance(index, dict) and index["name"] and str(index["name"]) not in table.column_names:
            counted = range(index["start"], index["stop"], index["step"])
            table = table.add_column(0, str(index["name"]), [counted]) if len(counted) == table.num_rows else table
    headers = [re.sub(r"^__index_level_\d+__$", "", name).strip() for name in table.column_names]
    places = sorted(range(len(headers)), key=lambda at: bool(headers[at]))
    fields = [table.schema.field(at) for at in places]

    def column(at: int) -> Cells:
        field, name = fields[at], f"The column `{shown(headers[places[at]])}` of {source}"
        hint = "Store it as numbers, text, categories or dates."
        if isinstance(field.type, pa.BaseExtensionType) or b"ARROW:extension:name" in (field.metadata or {}):
            raise SlicStanError(f"{name} has a type of its writer's own, which is not read.", hint=hint)
        try:
            return _cells(table.column(places[at]), field.metadata or {})
        except (pa.ArrowException, ValueError, OverflowError):
            raise SlicStanError(f"{name} cannot be read: its type is {field.type}.", hint=hint) from None

    def is_numeric(at: int) -> bool:
        return bool(pa.types.is_integer(fields[at].type) or pa.types.is_floating(fields[at].type))

    return Table(source, [headers[at] for at in places], column, stem=stem, may_hold_numbers=is_numeric)


def _cells(column: Any, metadata: dict[bytes, bytes]) -> Cells:
    import pyarrow as pa

    kinds, kind = pa.types, column.type
    if kinds.is_dictionary(kind):
        array = column.unify_dictionaries().combine_chunks()
        codes, words = array.indices.cast(pa.int64()).fill_null(-1).to_numpy(), array.dictionary.to_pylist()
        if b"_PL_CATEGORICAL" in b"".join(metadata):
            # Polars lists these as it met them.
            return from_distinct(words, codes, missing=MISSING_BUT_NA)
        found = from_categories(words, codes)
        return _in_order(found, listed) if (listed := metadata.get(b"_PL_ENUM_VALUES2")) else found
    if kinds.is_integer(kind) or kinds.is_boolean(kind):
        filled = column.fill_null(False if kinds.is_boolean(kind) else 0)
        return from_array(filled.to_numpy(), column.is_null().to_numpy())
    if kinds.is_floating(kind) or kinds.is_date(kind) or kinds.is_timestamp(kind) or kinds.is_duration(kind):
        return from_array(column.to_numpy())
    if kinds.is_nested(kind):
        return from_value(column.to_pylist())
    array = column.cast(pa.large_string()) if kinds.is_string_view(kind) else column
    array = array.combine_chunks().dictionary_encode()
    return from_distinct(array.dictionary.to_pylist(), array.indices.fill_null(-1).to_numpy(), missing=MISSING_BUT_NA)


def _in_order(cells: Cells, listed: bytes) -> Cells:
    """Polars writes the categories of an Enum beside its column, each after its length and a `;`."""
    words = []
    while listed:
        length, _, listed = listed.partition(b";")
        words.append(listed[: int(length)].decode())
        listed = listed[int(length) :]
    codes = np.array([*map(words.index, cells.words), -1])[cells.codes]
    return replace(cells, codes=codes, words=tuple(words))
