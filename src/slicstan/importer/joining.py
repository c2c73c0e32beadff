"""Drops the blocks, and joins each declaration to its first value or its distribution."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from slicstan.importer.outline import COMMENT, Kind, Statement, braces, walk
from slicstan.importer.words import text_at, variable_names


def without_blocks(blocks: dict[str, list[Statement]], *, keeps_term_order: bool) -> list[Statement]:
    """`keeps_term_order` is for a program that reads `target`."""
    functions = {word.text for stmt in blocks["functions"] for word in stmt.words if word.is_name}
    for block, body in blocks.items():
        for stmt in body:
            stmt.block = block
        for scope in [body, *[stmt.children for stmt in walk(body) if stmt.kind == Kind.BRACES]]:
            _Joiner(scope, functions).join_values()
    parameters = set() if keeps_term_order else {stmt.name for stmt in blocks["parameters"]}
    blocks = blocks | {"model": _with_locals_hidden(blocks["model"], parameters, functions)}
    program = [stmt for body in blocks.values() for stmt in body]
    _Joiner(program, functions).join_distributions(keeps_term_order)
    return program


def _with_locals_hidden(model: list[Statement], parameters: set[str], functions: set[str]) -> list[Statement]:
    """Braces keep the model block's variables out of the results. Priors that do not need them stay outside."""
    own = {stmt.name for stmt in model if stmt.kind == Kind.DECLARATION}
    users = [at for at, stmt in enumerate(model) if stmt.mentions & own]
    if not users:
        return model
    inside = model[users[0] : users[-1] + 1]
    priors = [
        stmt
        for stmt in inside
        if _starts(stmt, "~") and stmt.name in parameters and not stmt.mentions & own and not _calls(stmt, functions)
    ]
    hidden = braces(inside[0].words[0], [stmt for stmt in inside if stmt not in priors], "model")
    return [*model[: users[0]], *priors, hidden, *model[users[-1] + 1 :]]


def _starts(stmt: Statement, operator: str) -> bool:
    """Whether it reads `name = ...` or `name ~ ...`, with no more of the name."""
    is_whole = stmt.kind == Kind.SIMPLE and text_at(stmt.words, 1) == operator
    return is_whole and stmt.name not in variable_names(stmt.words[2:])


def _calls(stmt: Statement, functions: set[str]) -> bool:
    """Whether it may print, draw or stop, so that its place among the other statements matters."""
    words = stmt.all_words
    called = {word.text for at, word in enumerate(words) if text_at(words, at + 1) == "("}
    return bool(called & functions) or any(name.endswith("_rng") for name in called)


class _Joiner:
    def __init__(self, scope: list[Statement], functions: set[str]) -> None:
        self._scope, self._functions = scope, functions
        self._mentions: Callable[[Statement], set[str]] = cache(lambda stmt: stmt.mentions)
        self._writes: Callable[[Statement], set[str]] = cache(lambda stmt: stmt.writes)

    def join_values(self) -> None:
        for decl in [stmt for stmt in self._scope if stmt.kind == Kind.DECLARATION and not stmt.operator][::-1]:
            at = self._furthest(decl)
            if at < len(self._scope) and _starts(self._scope[at], "=") and self._scope[at].name == decl.name:
                self._join(decl, self._scope[at], at)

    def join_distributions(self, keeps_term_order: bool) -> None:
        given = {s.name: s for s in self._scope if s.kind == Kind.DECLARATION and s.block in ("data", "parameters")}
        terms = {s.name: s for s in reversed(self._scope) if _starts(s, "~") and s.name in given}

        def join(name: str) -> None:
            decl, term = given[name], terms.pop(name)
            # What the distribution reads finds its place first.
            for other in given:
                if other in terms and other in self._mentions(term):
                    join(other)
            stays = decl.block == "data" or keeps_term_order or _calls(term, self._functions)
            at = self._scope.index(term) if stays else self._earliest(term)
            if at <= self._furthest(decl):
                self._join(decl, term, at)

        # Parameters go first: they settle near their declarations, and observations then move down past them.
        for name in sorted(given, key=lambda name: given[name].block != "parameters"):
            if name in terms:
                join(name)

    def _furthest(self, decl: Statement) -> int:
        """The position of the first statement that the declaration cannot move past."""
        start = self._scope.index(decl) + 1
        if _calls(decl, self._functions):
            return start
        read = self._mentions(decl)
        for at in range(start, len(self._scope)):
            stmt = self._scope[at]
            if decl.name in self._mentions(stmt) or read & self._writes(stmt):
                return at
        return len(self._scope)

    def _earliest(self, term: Statement) -> int:
        """The first position at which all that the statement reads has its value."""
        read = self._mentions(term)
        for at in reversed(range(self._scope.index(term))):
            stmt = self._scope[at]
            if read & self._writes(stmt) or (stmt.kind == Kind.DECLARATION and stmt.name in read):
                return at + 1
        return 0

    def _join(self, decl: Statement, use: Statement, at: int) -> None:
        """Puts the two, as one, ahead of the statement at `at`."""
        ends = [*COMMENT.findall(decl.words[-1].before), decl.trailing, use.trailing]
        joined = Statement(Kind.DECLARATION, decl.words[:-1] + use.words[1:], type=decl.type, block=decl.block)
        joined.comments, joined.pin = decl.comments + use.comments, decl.pin
        joined.trailing = " ".join(dict.fromkeys(filter(None, ends)))
        use.words[1].before = use.words[1].before or " "
        self._scope.insert(at, joined)
        self._scope.remove(decl)
        self._scope.remove(use)
