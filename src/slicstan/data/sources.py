"""Gathers named values and tables from mappings, data frames and files."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from slicstan.data.cells import from_value
from slicstan.data.delimited import read_delimited
from slicstan.data.formats import binary_format, unpacked
from slicstan.data.margins import check_summaries
from slicstan.data.r_objects import Contents
from slicstan.data.rdump import STARTS_LIKE_R, read_rdump
from slicstan.data.tables import Table, from_frame, is_frame
from slicstan.data.workbooks import read_workbook
from slicstan.errors import SlicStanError, warn
from slicstan.files import PathLike, decode, is_legacy_text, read_bytes
from slicstan.limits import DATA_FILE_SIZE
from slicstan.source import Source, Span

Data = Any
"""A mapping, a data frame of pandas or Polars, a path, or a list of these."""
_LONG_JSON = 20_000_000


class Entry(NamedTuple):
    name: str
    value: object
    source: str


@dataclass
class Sources:
    entries: list[Entry] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def named_in(data: Data) -> dict[str, object]:
    """What the mappings among the sources hold."""
    sources = data if isinstance(data, (list, tuple)) else [data]
    return {str(name): value for source in sources if isinstance(source, Mapping) for name, value in source.items()}


def gather(data: Data, wanted: Collection[str]) -> Sources:
    """`wanted` are the names of the inputs, by which a table's header is told from a title."""
    sources = Sources()
    for source in data if isinstance(data, (list, tuple)) else [] if data is None else [data]:
        if isinstance(source, Mapping):
            sources.entries += [Entry(str(name), value, "") for name, value in source.items()]
        elif is_frame(source):
            sources.tables.append(from_frame(source))
            check_summaries(sources.tables[-1])
        elif isinstance(source, (str, os.PathLike)):
            _read_file(source, wanted, sources)
        elif names := getattr(getattr(source, "dtype", None), "names", None):
            sources.entries += [Entry(name, source[name], "") for name in names]
        else:
            cause = f"Data must be a mapping, a data frame, a path or a list of those, not a {type(source).__name__}."
            raise SlicStanError(cause, hint='Give it the name of its input, as in `{"y": values}`.')
    return sources


def warn_of_row_orders(sources: Sources, wanted: Collection[str]) -> None:
    """pandas pairs rows by its index, but row numbers are no labels here. `wanted` are taken by position."""
    values: dict[str, Any] = {entry.name: entry.value for entry in sources.entries if entry.name in wanted}
    indices = [(name, each.index) for name, each in values.items() if hasattr(each, "iloc")]
    for table in [table for table in sources.tables if table.index is not None]:
        indices += [(name, table.index) for name in table.headers if name in wanted and name not in values][:1]
    numbered = [(name, index) for name, index in indices if index.dtype.kind in "iu"]
    for (name, index), (other, theirs) in combinations(numbered, 2):
        if len(index) == len(theirs) and not index.equals(theirs) and index.sort_values().equals(theirs.sort_values()):
            advice = "Put them in one frame to pair them by the index."
            warn(f"`{name}` and `{other}` have one index in two orders, and are paired by position. {advice}")
            return


def read_table(path: PathLike) -> Table:
    """A file that is the value of one input."""
    sources = gather(path, ())
    if not sources.tables and len(sources.entries) == 1:
        _, value, source = sources.entries[0]
        return Table(source, [], lambda at: from_value(()), value=replace(from_value(value), source=source))
    if len(sources.tables) != 1:
        raise SlicStanError(f"`{path}` must hold one table, since it is given as the value of one input.")
    return sources.tables[0]


def _read_file(path: PathLike, wanted: Collection[str], sources: Sources) -> None:
    name = "<stdin>" if path == "-" else os.fspath(path)
    values, tables = _contents(path, name, wanted)
    sources.entries += [Entry(key, value, f"`{name}`") for key, value in values]
    sources.tables += tables


def _contents(path: PathLike, name: str, wanted: Collection[str]) -> Contents:
    source, inner = f"`{name}`", Path(re.sub(r"\.(gz|bz2|xz)$", "", name, flags=re.IGNORECASE))
    content, suffix = unpacked(read_bytes(path, DATA_FILE_SIZE), source), inner.suffix.lower()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise SlicStanError(f"{source} is an old or an encrypted Excel workbook.", hint="Save it as xlsx or CSV.")
    if found := binary_format(content, suffix, source):
        return found.read(content, source, inner.stem)
    is_table = suffix in (".csv", ".tsv")
    if content.startswith(b"PK\x03\x04") or suffix == ".xlsx":
        tables = read_workbook(content, source, wanted)
    elif is_table and content.isascii() and b"\0" not in content:
        tables = [read_delimited(content.removesuffix(b"\x1a"), source, wanted)]
    else:
        text = _decoded(content, name)
        del content
        if suffix == ".json" or (not is_table and re.match(r"\s*[{\[]", text)):
            return [*read_json(text, name).items()], []
        if suffix in (".r", ".rdump") or (not is_table and STARTS_LIKE_R.match(text)):
            return read_rdump(text, name)
        tables = [read_delimited(text.encode(), source, wanted)]
    if len(tables) == 1:
        tables[0].stem = inner.stem
    return [], tables


def _decoded(content: bytes, name: str) -> str:
    text = decode(content, name)
    if is_legacy_text(content):
        as_utf8 = content.decode(errors="replace")
        if len(re.findall(r"[^\0-\x7f\ufffd]", as_utf8)) >= as_utf8.count("\ufffd"):
            line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
            raise SlicStanError(f"`{name}` is UTF-8 in part, but line {line} is not.", hint="Retype that line.")
        # Western words have an accent here and there. A run of them is another alphabet, read wrongly.
        run = re.search(r"[^\0-\x7f]{3,}", text)
        found = run or re.search(r"\w*[^\0-\x7f]\w*", text)
        assert found is not None
        line = text.count("\n", 0, found.start()) + 1
        cause = f"`{name}` is not UTF-8. In the Western Windows code page, 1252, line {line} has {found[0][:30]!r}."
        if run:
            raise SlicStanError(f"{cause} So it is in some other encoding.", hint="Save it as UTF-8.")
        warn(f"{cause} If that is wrong, save the file as UTF-8.")
    return text


def read_json(text: str, name: str) -> dict[str, object]:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        values = dict(pairs)
        if len(values) < len(pairs):
            repeated = next(key for key, count in Counter(key for key, _ in pairs).items() if count > 1)
            raise SlicStanError(f"`{name}` gives `{repeated}` twice.")
        return values

    source = Source(text, name)
    # Nothing can answer Ctrl-C while the parser stays in C, so in a long text it comes back for each number.
    parsers: dict[str, Any] = {"parse_float": lambda digits: float(digits), "parse_int": lambda digits: int(digits)}
    try:
        values = json.loads(source.text, object_pairs_hook=without_repeats, **parsers if len(text) > _LONG_JSON else {})
    except json.JSONDecodeError as error:
        raise SlicStanError(f"`{name}` is not valid JSON: {error.msg}.", Span(source, error.pos, error.pos)) from None
    except RecursionError:
        raise SlicStanError(f"`{name}` is past the limit on nesting that Python's JSON reader sets.") from None
    except ValueError as error:
        raise SlicStanError(f"`{name}` cannot be read as JSON: {error}.") from None
    if not isinstance(values, dict):
        raise SlicStanError(f"`{name}` must hold one JSON object.", hint='For example `{"N": 2, "y": [1.5, 0.2]}`.')
    return values
