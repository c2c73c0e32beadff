"""Gives each member of a tuple a variable of its own, so that it has its own level and the engine meets no tuple.

Inputs stay tuples, and so do arrays of tuples that are used whole, and what Stan's own functions return.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from slicstan.analysis.effects import Effect, expression_effect, is_repeatable
from slicstan.analysis.shapes import Shape, ShapeFinder
from slicstan.analysis.terms import always_evaluated
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    Conditional,
    Convert,
    Expr,
    Index,
    Member,
    TupleLiteral,
    Var,
    subexpressions,
    variables,
)
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.types.build import indexed, is_alias, member
from slicstan.types.writer import Writer


def split_tuples(body: Body, context: Context) -> Body:
    for name, function in context.functions.items():
        context.functions[name] = replace(function, body=_split(function.body, context))
    return _split(body, context)


def _split(body: Body, context: Context) -> Body:
    decls = [stmt for stmt in st.walk(body) if isinstance(stmt, Decl)]
    tuples = {decl.name for decl in decls if decl.spec.members and decl.role != Role.INPUT}
    if not tuples:
        return body
    for stmt in st.walk(body):
        roots = stmt.spec.expressions() if isinstance(stmt, st.Check) else stmt.expressions()
        tuples.difference_update(name for root in roots for name in _whole_arrays(root))
    return st.rewrite_statements(body, _Splitter(context, tuples, {d.name: d.spec.shape for d in decls}).statement)


def _whole_arrays(expr: Expr) -> Iterator[str]:
    """The arrays of tuples that are used other than one element at a time."""
    is_element = isinstance(expr, Index) and isinstance(expr.base, Var) and not expr.type.rank
    if isinstance(expr, Var) and expr.type.rank:
        yield expr.name
    for child in expr.children()[is_element:]:
        yield from _whole_arrays(child)


class _Splitter:
    def __init__(self, context: Context, tuples: set[str], shapes: dict[str, Shape]) -> None:
        self._context = context
        self._tuples = tuples
        self._shapes = shapes
        self._parts: dict[str, list[Var]] = {}

    def statement(self, stmt: Stmt) -> Body:
        code = self._context.writer(stmt.span)
        stmt = self._with_indices_stored(code, stmt)
        return *code.body, *self._in_parts(stmt)

    def _with_indices_stored(self, code: Writer, stmt: Stmt) -> Stmt:
        """Each member repeats the index, so it must not draw, nor read the members that are being assigned."""
        if not self._parts:
            return stmt
        place = stmt.place if isinstance(stmt, st.Assign) else None
        certain = set() if isinstance(stmt, st.While) else set(map(id, always_evaluated(*stmt.expressions())))
        for_one_member = {id(part.base) for part in subexpressions(*stmt.expressions()) if isinstance(part, Member)}

        def visit(expr: Expr) -> Expr:
            new = expr.map(visit)
            if not (isinstance(new, Index) and isinstance(new.base, Var) and new.base.name in self._parts):
                return new
            draws = Effect.DRAWS in expression_effect(self._context.effects, *new.indices)
            if draws and id(expr) not in certain:
                if id(expr) in for_one_member:
                    return new
                cause = "This index into an array of tuples is random, and may be skipped or repeated."
                raise SlicStanError(cause, expr.span, hint="Assign the index to a variable first.")
            if not draws and not (expr is place and new.base.name in variables(*new.indices)):
                return new
            stored = [code.declare("index", TypeSpec("int"), self._expression(index)) for index in new.indices]
            return new.rebuilt([new.base, *stored])

        return stmt.map(visit)

    def _in_parts(self, stmt: Stmt) -> Body:
        if isinstance(stmt, Decl) and stmt.name in self._tuples:
            return self._declarations(stmt.map(self._expression))
        if isinstance(stmt, st.Check) and isinstance(stmt.value, Var) and stmt.value.name in self._parts:
            parts = zip(self._parts[stmt.value.name], _member_specs(stmt.spec), strict=True)
            checks = [
                replace(stmt, value=var, spec=spec, label=stem(var.name)) for var, spec in parts if spec.is_constrained
            ]
            return tuple(new for check in checks for new in self.statement(check))
        stmt = stmt.map(self._expression)
        if isinstance(stmt, st.Assign) and isinstance(stmt.place, TupleLiteral):
            return self._assignments(stmt)
        return (stmt,)

    def _declarations(self, decl: Decl) -> Body:
        names = self._context.names
        specs = enumerate(_member_specs(decl.spec), 1)
        decls = [decl.changed(names.fresh(f"{stem(decl.name)}.{number}"), spec) for number, spec in specs]
        self._parts[decl.name] = [part.var for part in decls]
        self._shapes.update({part.name: part.spec.shape for part in decls})
        # An array inside a tuple may be used whole, so only plain tuples are split further.
        is_plain = [bool(inner.members and not inner.array_sizes) for inner in decl.spec.members]
        nested = [self._declarations(part) if plain else (part,) for part, plain in zip(decls, is_plain, strict=True)]
        return tuple(stmt for part in nested for stmt in part)

    def _expression(self, expr: Expr) -> Expr:
        root = expr.base if isinstance(expr, Index) else expr
        if isinstance(root, Var) and root.name in self._parts:
            indices = [self._expression(index) for index in expr.children()[1:]]
            items = tuple(self._expression(indexed(part, *indices)) for part in self._parts[root.name])
            return TupleLiteral(items, type=expr.type, span=expr.span)
        expr = expr.map(self._expression)
        if isinstance(expr, Member) and is_repeatable(expr.base, self._context.effects):
            return _member(expr.base, expr.number)
        return expr

    def _assignments(self, stmt: st.Assign) -> Body:
        code = self._context.writer(stmt.span)
        pairs = list(self._pairs(code, stmt.place, stmt.value))
        written = set(variables(stmt.place))
        if not written.isdisjoint(variables(stmt.value)):
            pairs = [(place, self._temporary(code, value)) for place, value in pairs]
        for place, value in pairs:
            code.assign(place, value)
        return code.body

    def _pairs(self, code: Writer, place: Expr, value: Expr) -> Iterator[tuple[Expr, Expr]]:
        if not isinstance(place, TupleLiteral):
            yield place, value
            return
        if not self._can_take_apart(value):
            value = self._temporary(code, value)
        for number, item in enumerate(place.items, 1):
            yield from self._pairs(code, item, _member(value, number))

    def _can_take_apart(self, value: Expr) -> bool:
        if isinstance(value, Conditional):
            arms = value.then, value.otherwise
            return is_repeatable(value.test, self._context.effects) and all(map(self._can_take_apart, arms))
        if isinstance(value, Convert):
            return self._can_take_apart(value.operand)
        return isinstance(value, TupleLiteral) or is_alias(value)

    def _temporary(self, code: Writer, value: Expr) -> Expr:
        shape = ShapeFinder(self._shapes, self._context.functions).shape(value)
        sizes = tuple(code.declare("size", TypeSpec("int"), size) for size in shape)
        return code.declare("part", TypeSpec.of(value.type, sizes), value)


def _member(value: Expr, number: int) -> Expr:
    if isinstance(value, Conditional):
        then, otherwise = _member(value.then, number), _member(value.otherwise, number)
        return Conditional(value.test, then, otherwise, type=then.type, span=value.span)
    return member(value, number)


def _member_specs(spec: TypeSpec) -> list[TypeSpec]:
    return [replace(inner, array_sizes=(*spec.array_sizes, *inner.array_sizes)) for inner in spec.members]
