"""Lets a pass write code as SlicStan text, with trees put in for names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache

from slicstan.source import NOWHERE, Source, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Var, substituted, variables
from slicstan.syntax.names import Names
from slicstan.syntax.parser import parse
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Stmt
from slicstan.types.build import ONE, filled, indexed, int_var
from slicstan.types.checker import check_fragment

_MOST_REPEATED = 5
"""The axes that two calls of `rep_array` can make. It takes no array with more than two."""


class Writer:
    """Collects statements.

    A name in the text is one that the call binds, one in `known`, or one that the text declares.
    What the text declares at its top level joins `known`.
    """

    def __init__(self, names: Names, span: Span = NOWHERE, /, **known: Expr) -> None:
        self.names = names
        self.span = span
        self.known = known
        self.statements: list[Stmt] = []

    @property
    def body(self) -> Body:
        return tuple(self.statements)

    def __call__(self, text: str, /, **bound: Expr) -> None:
        body, unique_names = self._checked(text, bound)
        self.statements += st.rewrite_statements(body, lambda stmt: (replace(stmt, span=self.span),))
        declared = {stmt.name: stmt.var for stmt in body if isinstance(stmt, Decl)}
        self.known.update({name: declared[unique] for name, unique in unique_names.items() if unique in declared})

    def __getitem__(self, name: str) -> Expr:
        return self.known[name]

    def expression(self, text: str, /, **bound: Expr) -> Expr:
        return self._checked(f"print({text});", bound)[0][0].expressions()[0]

    def add(self, statements: Iterable[Stmt]) -> None:
        self.statements.extend(statements)

    def declare(self, name: str, spec: TypeSpec, value: Expr | None = None) -> Var:
        decl = Decl(self.names.fresh(name), spec, span=self.span)
        self.statements.append(decl)
        if value:
            self.assign(decl.var, value)
        return decl.var

    def assign(self, place: Expr, value: Expr) -> None:
        self.statements.append(st.Assign(place, value, span=self.span))

    def fill(self, place: Expr, value: Expr, shape: Sequence[Expr]) -> None:
        """Gives every element of an array one value."""
        with self.each_element(shape[:-_MOST_REPEATED]) as at:
            self.assign(indexed(place, *at), filled(value, shape[-_MOST_REPEATED:]))

    @contextmanager
    def loop(self, name: str, last: Expr, first: Expr = ONE) -> Iterator[Var]:
        index = int_var(self.names.fresh(name))
        with self._nested() as body:
            self.known[name] = index
            yield index
        self.statements.append(st.For(index.name, first, last, body=tuple(body), span=self.span))

    @contextmanager
    def each_element(self, shape: Sequence[Expr]) -> Iterator[list[Expr]]:
        """One loop for each axis, the last one innermost."""
        with ExitStack() as loops:
            yield [loops.enter_context(self.loop("ijk"[min(axis, 2)], size)) for axis, size in enumerate(shape)]

    @contextmanager
    def when(self, test: Expr) -> Iterator[None]:
        with self._nested() as body:
            yield
        self.statements.append(st.If(test, tuple(body), span=self.span))

    @contextmanager
    def _nested(self) -> Iterator[list[Stmt]]:
        outer, known = self.statements, dict(self.known)
        self.statements = []
        yield self.statements
        self.statements, self.known = outer, known

    def _checked(self, text: str, bound: dict[str, Expr]) -> tuple[Body, dict[str, str]]:
        parsed, free = _parsed(text)
        values = {name: bound[name] if name in bound else self.known[name] for name in free}
        body, unique_names = check_fragment(parsed, self.names, {name: value.type for name, value in values.items()})
        given = {unique_names[name]: value for name, value in values.items()}
        return st.rewrite_expressions(body, lambda expr: substituted(expr, given)), unique_names


@cache
def _parsed(text: str) -> tuple[Body, list[str]]:
    """The statements, and the names that they use and do not declare."""
    body = parse(Source(text, NOWHERE.source.name)).body
    declared = st.declared_variables(body)
    return body, [
        name for name in dict.fromkeys(variables(*st.all_expressions(body))) if name not in (*declared, "jacobian")
    ]
