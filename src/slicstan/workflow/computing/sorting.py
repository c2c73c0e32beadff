"""Finds the results that have the size of an axis but not its order, so that its labels are not theirs."""

from __future__ import annotations

from slicstan.analysis.dataflow import Flow
from slicstan.syntax.expressions import Call, Expr, Index, Range, Var
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Assign

_SORTS = ("sort_asc", "sort_desc", "sort_indices_asc", "sort_indices_desc")


def reordered_variables(flow: Flow) -> set[str]:
    """Those of one axis that are sorted or reversed, or are made element by element from such values."""
    found: set[str] = set()

    def is_reordered(expr: Expr, counters: set[str]) -> bool:
        match expr:
            case Var(name):
                return name in found
            case Call("reverse", (inner,)):
                return not is_reordered(inner, counters)
            case Call(name) if name in _SORTS:
                return True
            case Index(base, (Var(name),)) if name in counters:
                return is_reordered(base, counters)
            case Index(base, indices):
                is_run = any(isinstance(index, Range) for index in indices)
                return any(is_reordered(part, counters) for part in (*indices, *[base] * is_run))
        parts = expr.children()
        is_elementwise = all(part.type.axes <= expr.type.axes for part in parts)
        return is_elementwise and any(is_reordered(part, counters) for part in parts)

    for node in flow.statements:
        if isinstance(stmt := node.stmt, Assign) and flow.decls[stmt.variable].spec.type.axes == 1:
            places = stmt.place.indices if isinstance(stmt.place, Index) else ()
            if is_reordered(stmt.value, {each.name for each in places if isinstance(each, Var)}):
                found.add(stmt.variable)
    return {stem(name) for name in found}
