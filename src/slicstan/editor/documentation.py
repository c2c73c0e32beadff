"""A function's signature and the comment above it, for hovering and for the library's reference page."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import takewhile

from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function
from slicstan.syntax.types import Level, Type


def signature(function: Function) -> str:
    def named(base: Type, pin: Level | None, name: str) -> str:
        return f"{base} {stem(name)}" if pin is None else f"{base} {pin} {stem(name)}"

    arguments = ", ".join(named(argument.type, argument.pin, argument.name) for argument in function.arguments)
    return f"{named(function.result, function.pin, function.name)}({arguments})"


def comment_above(function: Function) -> str:
    lines = function.span.source.lines[: function.span.line - 1]
    return _text(reversed(list(takewhile(_is_comment, reversed(lines)))))


def opening_comment(lines: list[str]) -> str:
    return _text(takewhile(_is_comment, lines))


def documented(functions: Iterable[Function]) -> list[tuple[str, list[Function]]]:
    """Each comment with its functions. An overload, or a distribution's `_rng`, shares the comment before it."""
    groups: list[tuple[str, list[Function]]] = []
    for function in functions:
        comment = comment_above(function)
        if not comment and groups and topic(groups[-1][1][0]) == topic(function):
            groups[-1][1].append(function)
        else:
            groups.append((comment, [function]))
    return groups


def topic(function: Function) -> str:
    """Its name, or that of its distribution."""
    name, _, suffix = stem(function.name).rpartition("_")
    return name if suffix in ("lpdf", "lpmf", "rng", "cdf", "lcdf", "lccdf") and name else stem(function.name)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("//")


def _text(lines: Iterable[str]) -> str:
    return "\n".join(line.strip().lstrip("/").strip() for line in lines)
