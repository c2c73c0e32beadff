"""What R's `dump` and RStan's `stan_rdump` write."""

from __future__ import annotations

import math
import re
from typing import Any

from slicstan.data.cells import Ragged
from slicstan.data.r_objects import Contents, RObject, contents
from slicstan.errors import SlicStanError
from slicstan.limits import R_DEPTH, R_RANGES
from slicstan.source import Source, Span

STARTS_LIKE_R = re.compile(r"""(?:\s|#[^\n]*\n)*["'`]?[\w.]+["'`]?\s*<-""")
_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*)*(?:
    (?P<number>[-+]?\s*(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[Ll]?|(?i:inf(?:inity)?)(?![\w.]|\s*(?:<-|=))))
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`)
    |(?P<name>[A-Za-z.][\w.]*)
    |(?P<mark><-|\S|\Z))""",
    re.VERBOSE,
)
_CONSTANTS = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0, "NULL": []} | dict.fromkeys(
    ("NA", "NA_integer_", "NA_real_", "NA_character_", "NaN")
)
_ZEROS = ("integer", "double", "numeric", "logical", "character")
_OLD_NAMES = {
    ".Label": "levels",
    ".Names": "names",
    ".Dimnames": "dimnames",
    ".Dim": "dim",
    ".dim": "dim",
    "Dim": "dim",
}
_ESCAPE = re.compile(r"\\(?:[uU]\{([\da-fA-F]{1,5})\}|u([\da-fA-F]{1,4})|U(000[\da-fA-F]{5})|(.))", re.DOTALL)


def read_rdump(text: str, name: str) -> Contents:
    reader = _Reader(Source(text, name))
    objects = []
    while reader.token:
        if reader.kind not in ("name", "text"):
            raise reader.error("expected a name")
        key = reader.take().strip("\"'`")
        reader.expect("<-", "=")
        objects.append((key, reader.value()))
        if reader.token == ";":
            reader.take()
    try:
        return contents(objects, f"`{name}`", is_binary=False)
    except (ValueError, TypeError, IndexError, OverflowError, Ragged):
        raise SlicStanError(f"`{name}` is not a valid R dump: a value does not fit its attributes.") from None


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
            return _ESCAPE.sub(_unescaped, self.take()[1:-1])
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
        first = float("".join(self.take().split()).rstrip("Ll"))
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
    keys, items = [key for key, _ in arguments], [item for _, item in arguments]
    if function == "structure":
        value = items[0] if isinstance(items[0], RObject) else RObject(_listed(items[0]), {})
        attributes = value.attributes | {_OLD_NAMES.get(key, key): item for key, item in arguments[1:]}
        if "dim" in attributes and math.prod(_listed(attributes["dim"])) != len(value.items):
            raise ValueError
        return value._replace(attributes=attributes)
    if function == "list":
        return RObject(items, {"names": keys} if any(keys) else {}, is_list=True)
    parts = [part for item in items for part in _listed(item)]
    return RObject(parts, {"names": keys}) if all(keys) and len(parts) == len(keys) > 0 else parts


def _listed(value: Any) -> list[Any]:
    return list(value.items) if isinstance(value, RObject) else value if isinstance(value, list) else [value]


def _unescaped(match: re.Match[str]) -> str:
    if match[4] is None:
        return chr(int(match[1] or match[2] or match[3], 16))
    return {"n": "\n", "t": "\t", "r": "\r"}.get(match[4], match[4])
