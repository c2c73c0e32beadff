"""A function's signature and the comment above it, for hovering and for the library's reference page."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

from slicstan.stan.comments import Comments
from slicstan.stan.printer import Printer
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Argument, Function
from slicstan.syntax.types import Level, Type


def signature(function: Function) -> str:
    def named(base: Type | str, pin: Level | None, name: str) -> str:
        return f"{base} {stem(name)}" if pin is None else f"{base} {pin} {stem(name)}"

    arguments = ", ".join(
        named(argument_type(argument), argument.pin, argument.name) for argument in function.arguments
    )
    return f"{named(function.result, function.pin, function.name)}({arguments})"


def argument_type(argument: Argument) -> str:
    """With its constraint."""
    if argument.constraint is None:
        return str(argument.type)
    return str(argument.type._replace(kind=written_spec(argument.constraint)))


def written_spec(spec: TypeSpec) -> str:
    if spec.is_factor:
        spec = replace(spec, keyword="factor", modifiers=(("levels", spec.limits[-1]),), is_factor=False)
        return written_spec(spec).replace("<levels=", "<", 1)
    printer = Printer(lambda name: name, Comments((), ()), lambda stmt: stmt)
    return " ".join(printer.spec(spec).replace("\0", " ").split())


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
