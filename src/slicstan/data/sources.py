"""Gathers named values from mappings and files."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence

import numpy as np

from slicstan.errors import SlicStanError
from slicstan.files import PathLike, decode, read_bytes
from slicstan.source import Source, Span

Data = Mapping[str, object] | PathLike | Sequence[Mapping[str, object] | PathLike] | None


def gather(data: Data) -> dict[str, object]:
    """Merges the sources. A name may come twice only with the same value."""
    merged: dict[str, object] = {}
    for source in data if isinstance(data, (list, tuple)) else [] if data is None else [data]:
        for name, value in _values(source).items():
            if name in merged and not np.array_equal(np.asarray(merged[name], object), np.asarray(value, object)):
                raise SlicStanError(f"`{name}` is given twice, with different values.", hint="Remove one of them.")
            merged[name] = value
    return merged


def _values(source: object) -> Mapping[str, object]:
    if isinstance(source, Mapping):
        return source
    if isinstance(source, (str, os.PathLike)):
        return read_json(decode(read_bytes(source), os.fspath(source)), os.fspath(source))
    raise SlicStanError(f"Data must be a mapping, a path or a list of those, not a {type(source).__name__}.")


def read_json(text: str, name: str) -> dict[str, object]:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        values = dict(pairs)
        if len(values) < len(pairs):
            repeated = next(key for at, (key, _) in enumerate(pairs) if key in dict(pairs[:at]))
            raise SlicStanError(f"`{name}` gives `{repeated}` twice.")
        return values

    source = Source(text, name)
    try:
        values = json.loads(source.text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise SlicStanError(f"`{name}` is not valid JSON: {error.msg}.", Span(source, error.pos, error.pos)) from None
    except (RecursionError, ValueError) as error:
        raise SlicStanError(f"`{name}` cannot be read as JSON: {error}.") from None
    if not isinstance(values, dict):
        raise SlicStanError(f"`{name}` must hold one JSON object.", hint='For example `{"N": 2, "y": [1.5, 0.2]}`.')
    return values
