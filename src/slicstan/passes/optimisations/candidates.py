"""Which statements and expressions the optimisations may work on, and the variable that can hold an expression."""

from __future__ import annotations

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.domains import can_fail
from slicstan.analysis.shapes import ShapeFinder
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level


def needed_by_density(flow: Flow) -> set[Node]:
    """The statements that run for every gradient, and those that compute their data."""
    rejections = [node for node in flow.statements if node.has_effect and node.level == Level.MODEL]
    return needed_by([*[node for node in flow.statements if node.is_density], *rejections])


def operands(stmt: st.Stmt | None) -> tuple[Expr, ...]:
    """The expressions in a statement of which any part can be replaced by a variable."""
    if isinstance(stmt, st.Tilde):
        return stmt.value.children() if isinstance(stmt.value, ex.Call) else ()
    return (stmt.value,) if isinstance(stmt, (st.Assign, st.AddTarget)) else ()


def spec_for(flow: Flow, shapes: ShapeFinder, expr: Expr, anchor: Node) -> TypeSpec | None:
    """The type of a variable for `expr` just before `anchor`, if its sizes are data that cannot fail."""
    if expr.type.members or expr.type.is_complex or isinstance(expr, (ex.Range, ex.FunctionName)):
        return None
    shape = shapes.shape(expr)
    is_known = all(is_settled(flow, name, anchor) for name in ex.variables(*shape)) and not any(map(can_fail, shape))
    return TypeSpec.of(expr.type, shape) if is_known else None


def name_for(expr: Expr) -> str:
    """A name for a variable that holds it, such as `log_x`."""
    return f"{stem(expr.name)}_{subject_of(expr)}" if isinstance(expr, ex.Call) else f"{subject_of(expr)}_part"


def subject_of(expr: Expr) -> str:
    return next((stem(name) for name in ex.variables(expr) if stem(name).isidentifier()), "value")


def is_settled(flow: Flow, name: str, at: Node) -> bool:
    """Whether it is data that has its one value by the time that a statement runs."""
    decl = flow.decls.get(name)
    if decl is None or decl.role == Role.INPUT:
        return decl is not None
    writes, declared = flow.writes.get(name, []), flow.declared_at.get(name)
    is_visible = declared is not None and declared.parent is None
    return is_visible and len(writes) == 1 and writes[0].level == Level.DATA and writes[0].outermost.end < at.position


def may_carry(loop: st.For) -> bool:
    """Whether it changes a variable from outside it, and does not always index that by its own index."""
    outer, roots = (
        st.assigned_variables(loop.body).difference(st.declared_variables(loop.body)),
        st.all_expressions(loop.body),
    )
    uses = [
        part for part in ex.subexpressions(*roots) if isinstance(part, ex.Index) and ex.Var(loop.index) in part.indices
    ]
    own = [part for part in uses if isinstance(part.base, ex.Var) and part.base.name in outer]
    return len(own) < sum(name in outer for name in ex.variables(*roots))
