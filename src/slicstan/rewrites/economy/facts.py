"""What these rewrites all need to know."""

from __future__ import annotations

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.invariance import can_fail
from slicstan.analysis.linear import are_equal
from slicstan.analysis.shapes import ShapeFinder
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level
from slicstan.types.build import constant

ELEMENTWISE = frozenset(
    """exp expm1 log sqrt square inv inv_sqrt inv_logit logit log1p_exp log_inv_logit log1m_inv_logit tanh sin cos
    abs""".split()
)
"""They never raise an error, and both engines have them for vectors."""


def modelled(flow: Flow) -> set[Node]:
    """What runs for every gradient, with the data that it needs."""
    rejections = [node for node in flow.statements if node.has_effect and node.level == Level.MODEL]
    return needed_by([*[node for node in flow.statements if node.is_density], *rejections])


def operands(stmt: st.Stmt | None) -> tuple[Expr, ...]:
    """The expressions in a statement of which any part can be replaced by a variable."""
    if isinstance(stmt, st.Tilde):
        return stmt.value.children() if isinstance(stmt.value, ex.Call) else ()
    return (stmt.value,) if isinstance(stmt, (st.Assign, st.AddTarget)) else ()


def never_fails(flow: Flow, expr: Expr, at: Node) -> bool:
    """Whether it is safe to evaluate where the program would not have."""
    return all(_step_never_fails(flow, part, at) for part in ex.subexpressions(expr))


def _step_never_fails(flow: Flow, expr: Expr, at: Node) -> bool:
    match expr:
        case ex.Index(ex.Var(name), indices) if name in flow.decls:
            return all(is_in_range(*pair, at) for pair in zip(indices, flow.decls[name].spec.shape, strict=False))
        case ex.Binary(op, left, right):
            is_division = expr.type.kind == "int" and op in ("/", "%", "%/%")
            return not is_division and (left.type.is_scalar or right.type.is_scalar)
        case ex.Call(name):
            return not expr.is_user and name in ELEMENTWISE
    return isinstance(expr, (ex.Var, ex.Literal, ex.Unary, ex.Convert))


def is_in_range(index: Expr, size: Expr, at: Node) -> bool:
    first = last = index
    if isinstance(index, ex.Var) and index.name in at.values and isinstance(loop := at.values[index.name].stmt, st.For):
        first, last = loop.first, loop.last
    low, high, most = constant(first), constant(last), constant(size)
    return bool(low and low >= 1 and (are_equal(last, size) or (high and most and high <= most)))


def spec_for(flow: Flow, shapes: ShapeFinder, expr: Expr, anchor: Node) -> TypeSpec | None:
    """The type of a variable for `expr` just before `anchor`, if its sizes are data that cannot fail."""
    if expr.type.members or expr.type.is_complex or isinstance(expr, (ex.Range, ex.FunctionName)):
        return None
    shape = shapes.shape(expr)
    is_known = all(is_settled(flow, name, anchor) for name in ex.variables(*shape)) and not any(map(can_fail, shape))
    return TypeSpec.of(expr.type, shape) if is_known else None


def is_settled(flow: Flow, name: str, at: Node) -> bool:
    """Whether it is data that has its one value by the time that a statement runs."""
    decl = flow.decls.get(name)
    if decl is None or decl.role == Role.INPUT:
        return decl is not None
    writes, declared = flow.writes.get(name, []), flow.declared_at.get(name)
    is_visible = declared is not None and declared.parent is None
    return is_visible and len(writes) == 1 and writes[0].level == Level.DATA and writes[0].outermost.end < at.position
