"""Finds the place in the source that an engine's message is about."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

from slicstan.pipeline import Compiled
from slicstan.source import NOWHERE, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Text, subexpressions
from slicstan.syntax.statements import Stmt

STANS_PLACE = re.compile(r"\(?in '[^']*', line (\d+), column \d+(?: to (?:line \d+, )?column \d+)?\)?")


class Lack(NamedTuple):
    what: str
    span: Span


def cited_places(compiled: Compiled, text: str) -> list[Span]:
    """Where the Stan lines that a message cites came from, innermost call first."""
    origins = compiled.listing.origins
    lines = [int(line) for line in STANS_PLACE.findall(text)]
    return [origins[line - 1] for line in lines if 0 < line <= len(origins) and origins[line - 1].source.text]


def named_lack(compiled: Compiled, text: str) -> Lack | None:
    """The function, type or statement that stanli says it does not have."""
    names = re.findall(r"unsupported (?:\w+ )?function:? (\w+)", text)
    names += [name.replace("_lupdf", "_lpdf").replace("_lupmf", "_lpmf") for name in names]
    statements, expressions = list(_statements(compiled)), list(_expressions(compiled))
    is_complex = "SComplex" in text or "complex" in "".join(names)
    lacks = [Lack("complex numbers", e.span) for e in expressions if is_complex and e.type.is_complex]
    lacks += [
        Lack(f"the function `{e.name}`", e.span)
        for e in expressions
        if isinstance(e, Call) and e.name in names and not e.is_user
    ]
    lacks += [Lack("this use of tuples", e.span) for e in expressions if "Tuple" in text and e.type.members]
    lacks += [
        Lack("`fatal_error` under a condition on parameters", stmt.span)
        for stmt in statements
        if "FnFatalError" in text and isinstance(stmt, st.Message) and stmt.keyword == "fatal_error"
    ]
    return next((lack for lack in lacks if lack.span.source.text), None)


def mentioned_place(compiled: Compiled, text: str) -> Span:
    """The one call that a message starts with, or the one `reject` whose words it has."""
    names = set(re.findall(r"(\w+): ", text))
    spans = {e.span for e in _expressions(compiled) if isinstance(e, Call) and e.name in names}
    spans.update(_quoted(compiled, text))
    return spans.pop() if len(spans) == 1 else NOWHERE


def quoted_rejection(compiled: Compiled, text: str) -> Span:
    """The first `reject` whose words a message has. A refusal also prints the statement, which does not count."""
    return next(_quoted(compiled, text.partition(" | in:")[0]), NOWHERE)


def _quoted(compiled: Compiled, text: str) -> Iterator[Span]:
    for stmt in _statements(compiled):
        if isinstance(stmt, st.Message) and stmt.keyword != "print":
            words = [re.escape(part.text.strip()) for part in stmt.parts if isinstance(part, Text)]
            start = r"(?:^|: )" + ".*" * (not isinstance(stmt.parts[0], Text))
            if any(words) and re.search(start + ".*".join(words), text):
                yield stmt.span


def first_refused(compiled: Compiled, is_refused: Callable[[str], bool]) -> Span:
    """stanli cites no lines. This finds the shortest start of the program that it refuses in the same way."""
    lines, origins = compiled.listing.for_stanli.splitlines(), compiled.listing.origins
    cuts = list(_cuts(lines, origins))

    def is_too_long(cut: tuple[int, int, Span]) -> bool:
        count, depth, _ = cut
        return is_refused("\n".join([*lines[:count], "}" * depth]))

    at = bisect_left(cuts, True, key=is_too_long)
    return cuts[at][2] if at < len(cuts) else NOWHERE


def _cuts(lines: list[str], origins: list[Span]) -> Iterator[tuple[int, int, Span]]:
    """Each count of lines after which the program can end, with the braces then open and the last statement.

    A function is never cut, and nor is a `while`, which might then never stop.
    """
    depth, whole_until, last = 0, None, NOWHERE
    for count, (line, origin) in enumerate(zip(lines, origins, strict=True), 1):
        code = re.sub(r'"[^"]*"|//.*', "", line).strip()
        if whole_until is None:
            last = origin if origin.source.text else last
            whole_until = depth if code.startswith(("while (", "functions {")) else None
        depth += code.count("{") - code.count("}")
        if code.endswith((";", "}")) and (whole_until is None or depth == whole_until):
            whole_until = None
            yield count, depth, last


def _statements(compiled: Compiled) -> Iterator[Stmt]:
    for body in (*[body for _, body in compiled.stan.blocks()], *[f.body for f in compiled.stan.functions]):
        yield from st.walk(body)


def _expressions(compiled: Compiled) -> Iterator[Expr]:
    for stmt in _statements(compiled):
        yield from subexpressions(*stmt.expressions(), *([stmt.var] if isinstance(stmt, st.Decl) else []))
