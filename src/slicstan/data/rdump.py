"""What R's `dump` and RStan's `stan_rdump` write."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from slicstan.data.cells import Cells, Ragged, from_categories, from_value
from slicstan.errors import SlicStanError
from slicstan.limits import R_DEPTH, R_RANGES
from slicstan.source import Source, Span

STARTS_LIKE_R = re.compile(r"""(?:\s|#[^\n]*\n)*["'`]?[\w.]+["'`]?\s*<-""")
_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*)*(?:
    (?P<number>[-+]?\s*(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?|Inf(?:inity)?\b|inf\b))
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`)
    |(?P<name>[A-Za-z.][\w.]*)
    |(?P<mark><-|\S|\Z))""",
    re.VERBOSE,
)
_CONSTANTS = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0, "NULL": []} | dict.fromkeys(
    ("NA", "NA_integer_", "NA_real_", "NA_character_", "NaN")
)
_ZEROS = ("integer", "double", "numeric", "logical", "character")


def read_rdump(text: str, name: str) -> dict[str, object]:
    """A list or a data frame gives each of its elements under its own name."""
    reader = _Reader(Source(text, name))
    values: dict[str, object] = {}
    while reader.token:
        if reader.kind not in ("name", "text"):
            raise reader.error("expected a name")
        key = reader.take().strip("\"'`")
        reader.expect("<-", "=")
        value = reader.value()
        for inner, item in (value if isinstance(value, dict) else {key: value}).items():
            if inner in values:
                raise SlicStanError(f"`{name}` gives `{inner}` twice.")
            values[inner] = item
        if reader.token == ";":
            reader.take()
    return values


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._start = self._end = self._depth = self._spelt_out = 0
        self.token = self.kind = ""
        self.take()

    def take(self) -> str:
        match = _TOKEN.match(self._source.text, self._end)
        assert match and match.lastgroup
        taken, self.kind, self.token = self.token, match.lastgroup, match[match.lastgroup]
        self._start, self._end = match.span(self.kind)
        return taken

    def expect(self, *marks: str) -> None:
        if self.token not in marks:
            raise self.error(f"expected `{marks[0]}`")
        self.take()

    def error(self, cause: str) -> SlicStanError:
        return SlicStanError(f"`{self._source.name}` is not a valid R dump: {cause}.", self._span())

    def _span(self) -> Span:
        return Span(self._source, self._start, self._end)

    def _counted(self, length: int) -> int:
        self._spelt_out += length
        R_RANGES.require(self._spelt_out, f"`{self._source.name}`", self._span())
        return length

    def value(self) -> Any:
        self._depth += 1
        if self._depth > R_DEPTH.most:
            raise R_DEPTH.error("This value", self._span())
        value = self._value()
        self._depth -= 1
        return value

    def _value(self) -> Any:
        if self.kind == "number":
            return self._numbers()
        if self.kind == "text":
            return re.sub(r"\\(.)", r"\1", self.take()[1:-1])
        if self.token in _CONSTANTS:
            return _CONSTANTS[self.take()]
        if self.token not in ("c", "list", "structure", *_ZEROS):
            raise self.error("expected a number, text, `c(...)` or `structure(...)`")
        error = self.error(f"the arguments of `{self.token}` do not fit together")
        try:
            function, arguments = self.take(), self._arguments()
            if function not in _ZEROS:
                return _called(function, arguments)
            if (length := int(arguments[0][1] if arguments else 0)) < 0:
                raise ValueError
            return [0.0] * self._counted(length)
        except (ValueError, TypeError, IndexError, OverflowError, Ragged):
            raise error from None

    def _numbers(self) -> float | list[float]:
        first = float("".join(self.take().split()).removesuffix("L"))
        if self.token != ":":
            return first
        self.take()
        last = self.value()
        if not isinstance(last, float) or not math.isfinite(first - last):
            raise self.error("a range needs two finite numbers")
        step = 1 if last >= first else -1
        return [first + step * at for at in range(self._counted(int(abs(last - first)) + 1))]

    def _arguments(self) -> list[tuple[str, Any]]:
        self.expect("(")
        arguments = []
        while self.token != ")":
            key = ""
            if self.kind != "number" and self._source.text[self._end : self._end + 20].lstrip().startswith("="):
                key = self.take().strip("\"'`")
                self.take()
            arguments.append((key, self.value()))
            if self.token != ")":
                self.expect(",")
        self.take()
        return arguments


def _called(function: str, arguments: list[tuple[str, Any]]) -> Any:
    items = [item for _, item in arguments]
    if function == "c":
        return [part for item in items for part in _listed(item)]
    if function == "list":
        return dict(arguments) if arguments and all(key for key, _ in arguments) else items
    value, attributes = items[0], {key.lstrip(".").lower(): _listed(item) for key, item in arguments[1:]}
    if levels := attributes.get("levels", attributes.get("label")):
        return from_categories(levels, np.array([-1 if code is None else int(code) - 1 for code in _listed(value)]))
    if "dim" in attributes:
        shape = [int(size) for size in attributes["dim"]]
        cells: Cells = from_value(_listed(value))
        return cells.mapped(lambda flat: flat.reshape(shape, order="F"))
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
