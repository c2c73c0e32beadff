"""The part of a variable to which a statement gives a distribution."""

from __future__ import annotations

from collections.abc import Callable

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.elements import writes_between
from slicstan.analysis.elementwise import density_call
from slicstan.analysis.linear import total
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Convert, Expr, Index, Range, Unary, Var, root_variable, variables
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, between, indexed, integer
from slicstan.types.signatures import FLATTENINGS


def term_of(stmt: st.Stmt | None) -> Expr | None:
    """Of `y ~ d(...)`, or of `target += d_lpdf(y | ...)`, which is the same."""
    is_density = type(stmt) in (st.Tilde, st.AddTarget)
    return stmt.expressions()[0] if stmt and is_density and density_call(stmt.expressions()[0]) else None


def density_of(stmt: st.Stmt | None) -> Call | None:
    """The call in `term_of`, without any truncation."""
    term = term_of(stmt)
    return density_call(term) if term else None


def modelled(flow: Flow, node: Node) -> Expr | None:
    """The left side as a variable or as one indexing of a variable, whatever its shape and through copies."""
    density = density_of(node.stmt)
    return written_place(density.args[0], lambda var: _copied(flow, var, node)) if density else None


def modelled_variable(flow: Flow, node: Node) -> str | None:
    place = modelled(flow, node)
    root = root_variable(place) if place else None
    return root.name if root else None


def written_place(expr: Expr, origin: Callable[[Var], Expr] = lambda var: var) -> Expr | None:
    """`origin` gives the place of which a variable is a copy."""
    match expr:
        case Convert(inner):
            return written_place(inner, origin)
        case Unary("'", inner) if inner.type.axes == 1:
            return written_place(inner, origin)
        case Call(name, (inner,)) if name in FLATTENINGS and (inner.type.axes == 1 or not inner.type.rank):
            return written_place(inner, origin)
        case Call("head", (inner, count)):
            return _part(inner, (between(ONE, count),), origin)
        case Call("segment", (inner, first, count)):
            return _part(inner, (between(first, total(first, count, integer(-1))),), origin)
        case Call("row", (inner, row)):
            return _part(inner, (row,), origin)
        case Call("col", (inner, column)):
            return _part(inner, (between(None, None), column), origin)
        case Index(inner, indices):
            return _part(inner, indices, origin)
    return origin(expr) if isinstance(expr, Var) else None


def _copied(flow: Flow, var: Var, at: Node) -> Expr:
    copy = at.values[var.name]
    copied = copy.whole_value and written_place(copy.whole_value, lambda inner: _copied(flow, inner, copy))
    return copied if copied and copied.type.axes == var.type.axes and _is_current(flow, copied, copy) else var


def _part(whole: Expr, indices: tuple[Expr, ...], origin: Callable[[Var], Expr]) -> Expr | None:
    base = written_place(whole, origin)
    if base is None or base.type.axes != whole.type.axes:
        return None
    if not isinstance(base, Index) or all(index.type.is_scalar for index in base.indices):
        return indexed(base, *indices)
    *leading, last = base.indices
    if not (isinstance(last, Range) and base.type.axes == 1 and all(index.type.is_scalar for index in leading)):
        return None
    shift, index = total(last.first or ONE, integer(-1)), indices[0]
    if isinstance(index, Range):
        shifted = between(total(index.first or ONE, shift), total(index.last, shift) if index.last else last.last)
        return indexed(base.base, *leading, shifted)
    return indexed(base.base, *leading, total(index, shift)) if index.type == INT else None


def _is_current(flow: Flow, copied: Expr, copy: Node) -> bool:
    """Whether what was copied stays as it is for as long as the copy can be read."""
    end = copy.parent.end if copy.parent else len(flow.statements)
    return not any(writes_between(flow, name, copy.position + 1, end) for name in variables(copied))
