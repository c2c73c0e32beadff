"""Reading and overwriting `target`, by way of an ordinary variable.

Stan's own `target()` will not do: it holds Jacobians, lacks constants, and cannot be set.
"""

from __future__ import annotations

from slicstan.analysis.effects import uses_target
from slicstan.lowering.context import Context
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Target, bottom_up, converted
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import REAL
from slicstan.types.build import ZERO, binary, summed


def track_target(body: Body, context: Context) -> Body:
    if not uses_target(body, context.effects):
        return body
    code = context.writer(body[0].span)
    total = code.declare("lp", TypeSpec("real"), converted(ZERO, REAL))
    sets = [at for at, stmt in enumerate(body) if any(isinstance(inner, st.SetTarget) for inner in st.walk([stmt]))]
    settled = sets[-1] + 1 if sets else 0

    def tracked(stmt: Stmt) -> Body:
        stmt = stmt.map(lambda expr: bottom_up(expr, lambda part: total if isinstance(part, Target) else part))
        if isinstance(stmt, st.SetTarget):
            return (st.Assign(total, stmt.value, span=stmt.span),)
        return (added_to(total, stmt),) if _is_own_term(stmt) else (stmt,)

    def tracked_and_kept(stmt: Stmt) -> Body:
        return (stmt, *tracked(stmt)) if _is_own_term(stmt) else tracked(stmt)

    # Terms after the last `target =` stay as they are, where later passes can see them.
    code.add(st.rewrite_statements(body[:settled], tracked))
    if sets:
        code.add([st.AddTarget(total, span=body[settled - 1].span)])
    code.add(st.rewrite_statements(body[settled:], tracked_and_kept))
    return code.body


def _is_own_term(stmt: Stmt) -> bool:
    return type(stmt) in (st.Tilde, st.AddTarget)


def added_to(total: Expr, term: Stmt) -> Stmt:
    return st.Assign(total, binary("+", total, summed(term.expressions()[0])), span=term.span)
