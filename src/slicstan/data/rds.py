"""What R's `saveRDS` and `save` write, through the parser of rdata. Functions and other code in them are skipped."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from slicstan.data.r_objects import Contents, RObject, contents
from slicstan.limits import VARIABLE_SIZE

_VECTORS = ("LGL", "INT", "REAL", "CPLX")
_LATIN1, _UTF8 = 4, 8
"""The flags with which R marks a string."""


def read_r_file(content: bytes, source: str, stem: str) -> Contents:
    """The one object of an `.rds` file has the file's name."""
    from rdata import parser

    own = {b"compact_intseq": _sequence, b"compact_realseq": _sequence, b"deferred_string": _numbers_as_text}
    parsed = parser.parse_data(content, altrep_constructor_dict={**parser.DEFAULT_ALTREP_MAP, **own})
    objects = _Objects(parsed.extra.encoding)
    if content.startswith(b"RD"):
        named = list(objects.pairs(parsed.object))
    else:
        _require_end(parsed.object, content)
        named = [(stem, objects.converted(parsed.object))]
    return contents(named, source, is_binary=True)


def _require_end(node: Any, content: bytes) -> None:
    """The parser takes a vector that the end of the file cuts short for a shorter one."""
    while isinstance(getattr(node, "value", None), list) and node.value and not node.attributes:
        node = node.value[-1]
    is_last = isinstance(getattr(node, "value", None), (np.ndarray, bytes)) and not node.attributes
    if is_last and content.startswith(b"X") and not content.endswith(b"\0\0\0\xfe"):
        size = len(node.value) * (4 if node.info.type.name == "LGL" else getattr(node.value, "itemsize", 1))
        if content[-size - 4 :][:4] != len(node.value).to_bytes(4):
            raise ValueError("its end is lost")


def _sequence(state: Any) -> tuple[Any, Any]:
    """Such as `5:1`, of which rdata 1.1 loses the end."""
    length, first, step = state.value
    VARIABLE_SIZE.require(int(length), "A sequence in this R file")
    return replace(state.info, attributes=False), first + step * np.arange(int(length))


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """What `as.character` has not spelt yet. rdata 1.1 would make words of the missing ones."""
    from rdata.parser import RObjectType

    numbers = np.ma.filled(np.ma.asarray(state.value[0].value).astype(float), np.nan).tolist()
    words = [None if np.isnan(number) else f"{number:.15g}" for number in numbers]
    return replace(state.info, type=RObjectType.STR, attributes=False, tag=False), words


class _Objects:
    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding

    def converted(self, node: Any) -> Any:
        """None for what is no data."""
        kind = node.info.type.name
        if kind not in (*_VECTORS, "STR", "VEC"):
            return [] if kind == "NILVALUE" else None
        attributes = dict(self.pairs(node.attributes))
        if kind == "VEC":
            return RObject([*map(self.converted, node.value)], attributes, is_list=True)
        items = [*map(self._text, node.value)] if kind == "STR" else node.value
        return RObject(items, attributes) if attributes else items

    def pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self._text(symbol.value) or "", self.converted(node.value[0])
            node = node.value[1]

    def _text(self, node: Any) -> str | None:
        if node is None or isinstance(node, str):
            return node
        if node.value is None:
            return None
        own = "utf-8" if node.info.gp & _UTF8 else "cp1252" if node.info.gp & _LATIN1 else self._encoding
        return str(node.value.decode("ascii" if node.value.isascii() else own or "utf-8", "backslashreplace"))
