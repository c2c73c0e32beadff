"""Spells the checker's conversions as Stan does, and leaves out the promotions that Stan makes by itself."""

from __future__ import annotations

from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    ArrayLiteral,
    Binary,
    Call,
    Conditional,
    Convert,
    Expr,
    Literal,
    RowLiteral,
    Truncated,
    Unary,
)
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.statements import Stmt
from slicstan.syntax.types import COMPLEX, INT, REAL, ROW_VECTOR, VECTOR
from slicstan.types.build import binary, call
from slicstan.types.signatures import promotes, stan_result


def in_stans_terms(stmt: Stmt) -> Stmt:
    # Where a statement takes a real, it takes an int. Only a container's bound must have its exact type.
    if isinstance(stmt, (st.Decl, st.Assign, st.Return, st.AddTarget)):
        return stmt.map(lambda expr: _spelt(_unpromoted(expr)))
    return stmt.map(_spelt)


def _unpromoted(expr: Expr) -> Expr:
    return expr.operand if isinstance(expr, Convert) and promotes(expr.operand.type, expr.to) else expr


def _spelt(expr: Expr) -> Expr:
    children = expr.children()
    if not children:
        return expr
    if isinstance(expr, Convert):
        return _conversion(expr)
    if any(type(child) is Convert for child in children):
        expr = _without_needless_promotions(expr)
    expr = expr.map(_spelt)
    if isinstance(expr, Binary) and expr.op == "/" and expr.type == INT:
        return Binary("%/%", expr.left, expr.right, type=INT, span=expr.span)
    return expr


def _without_needless_promotions(expr: Expr) -> Expr:
    children = list(expr.children())
    for at, child in enumerate(children):
        tried = [*children[:at], _unpromoted(child), *children[at + 1 :]]
        if tried[at] is not child and _keeps_type(expr, tried):
            children = tried
    return expr.rebuilt(children)


def _keeps_type(expr: Expr, children: list[Expr]) -> bool:
    types = tuple(child.type for child in children)
    match expr:
        case Binary(op):
            return stan_result(BINARY_FUNCTIONS[op], types) == expr.type
        case Call(name):
            return expr.is_user or stan_result(name, types) == expr.type
        case Conditional():
            return expr.type in types[1:]
        case ArrayLiteral():
            return expr.type.array(-1) in types
    return isinstance(expr, Truncated) or (isinstance(expr, RowLiteral) and not expr.type.is_complex)


def _conversion(expr: Convert) -> Expr:
    operand, to = expr.operand, expr.to
    if isinstance(operand, ArrayLiteral) and to in (VECTOR, ROW_VECTOR):
        operand = RowLiteral(operand.items, type=ROW_VECTOR, span=operand.span)
    operand = _spelt(operand)
    if operand.type == to:
        return operand
    if to == COMPLEX:
        return call("to_complex", operand)
    if to.is_complex or to.members:
        return operand  # See `is_promoted_in_place`.
    if to == REAL:
        match operand:
            case Literal(text):
                return Literal(f"{text}.0", type=REAL)
            case Unary("-", Literal(text)):
                return Unary("-", Literal(f"{text}.0", type=REAL), type=REAL)
        return binary("*", Literal("1.0", type=REAL), operand)
    if {operand.type, to} == {VECTOR, ROW_VECTOR}:
        return Unary("'", operand, type=to, span=expr.span)
    if to in (VECTOR, ROW_VECTOR):
        return call(f"to_{to.kind}", operand)
    if to.rank > 1:
        return operand  # See `is_promoted_in_place`.
    return call("to_array_1d", call("to_vector", operand) if operand.type.rank else operand)
