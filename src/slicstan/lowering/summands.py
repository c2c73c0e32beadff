"""Gives each term of a sum that is added to the density a statement of its own."""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Expr, Unary, unconverted
from slicstan.syntax.statements import Stmt


def apart(stmt: Stmt) -> tuple[Stmt, ...]:
    if type(stmt) is not st.AddTarget or not stmt.value.type.is_scalar:
        return (stmt,)
    terms = list(signed_terms(stmt.value))
    return tuple(st.AddTarget(term, span=stmt.span) for term in terms) if len(terms) > 1 else (stmt,)


def signed_terms(total: Expr) -> Iterator[Expr]:
    """Of a scalar."""
    pending = [(total, False)]
    while pending:
        expr, is_negated = pending.pop()
        inner = unconverted(expr)
        if isinstance(inner, Binary) and inner.op in ("+", "-"):
            pending += [(inner.right, is_negated != (inner.op == "-")), (inner.left, is_negated)]
        else:
            yield Unary("-", expr, type=expr.type, span=expr.span) if is_negated else expr
