"""Shows that a model without the terms of some observations reads nothing of their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.shapes import is_elementwise
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.outcomes.account import Account
from slicstan.outcomes.rows import Kind, Part
from slicstan.paper.levels import is_model_rejection
from slicstan.semantics import values
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Call, Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import Level
from slicstan.types.signatures import FLATTENINGS
from slicstan.variants.masked import masked
from slicstan.variants.reads import UNKNOWN, MarkedRun, Stopped, marked_cells

_WAY_OUT = (
    "Give a summary of an outcome, such as its mean, as an input of its own. If one row depends on another, leave out"
    " whole series with `by`. If another outcome reads this one, score both."
)


def require_no_leak(
    account: Account,
    inputs: Mapping[str, Value],
    missing: Mapping[str, Array],
    folds: Iterable[Mapping[str, Array]],
    title: str,
) -> None:
    """Each fold says which terms of each outcome are held out."""
    known = {**inputs, **{name: np.where(at, UNKNOWN, inputs[name]) for name, at in missing.items()}}
    for held_out in folds:
        if all(_is_read_only_by_own_terms(account, name) for name in held_out):
            return
        _require_unread(account, known, held_out, title)


def _deciding(flow: Flow) -> set[Node]:
    """All that the posterior depends on."""
    roots = [n for n in flow.statements if n.is_density or is_model_rejection(n)]
    for name, decl in flow.decls.items():
        if decl.role == Role.PARAMETER:
            roots.append(flow.declared_at[name])
        elif decl.role == Role.ASSIGNED and decl.spec.is_constrained and _is_in_model(flow, name):
            roots += [flow.declared_at[name], *flow.writes[name]]
    return needed_by({node for node in roots if not (node.is_density and node.level == Level.DATA)})


def _is_in_model(flow: Flow, name: str) -> bool:
    return any(node.level == Level.MODEL for node in (flow.declared_at[name], *flow.writes[name]))


def _is_read_only_by_own_terms(account: Account, name: str) -> bool:
    rows = [row for row in account.of_outcome(name) if row.kind == Kind.LIKELIHOOD]
    variable, flow = rows[0].variables[0], account.flow
    own = {row.node for row in rows if row.part == Part.DENSITY}
    readers = _deciding(flow).intersection(flow.readers[variable])
    return not any(node.mentions.count(variable) > (node in own) for node in readers)


@with_deep_stack
def _require_unread(account: Account, inputs: Mapping[str, Value], held_out: Mapping[str, Array], title: str) -> None:
    context = account.context.copy()
    body, masks = masked(account, context, held_out)
    flow, cells = context.flow(body), {}
    for name, is_held in [(name, is_held) for name, is_held in held_out.items() if is_held.any()]:
        shape = np.shape(inputs[name])
        cells[name] = np.broadcast_to(is_held.reshape(is_held.shape + (1,) * (len(shape) - is_held.ndim)), shape)
    starts = [node for node in flow.top if isinstance(node.stmt, Decl) and stem(node.stmt.name) in cells]
    run = _Run(context.functions, {**inputs, **masks}, cells, {node.variable for node in flow.dependent_on(starts)})
    deciding = _deciding(flow)

    def kept(node: Node, stmt: Stmt) -> Body:
        # A constraint on data is a check, and tells nothing of the parameters.
        if isinstance(stmt, Decl) and stmt.role != Role.PARAMETER and not _is_in_model(flow, stmt.name):
            stmt = replace(stmt, spec=stmt.spec.unconstrained())
        return (stmt,) * (node in deciding)

    try:
        with np.errstate(all="ignore"):
            run.body(flow.rewritten(kept))
    except Stopped:
        pass
    else:
        if not run.leaked():
            return
    names = " or ".join(f"`{name}`" for name in run.leaked() or cells)
    cause = f"{title} cannot be refitted without some of {names}: this reads values that are to be left out."
    raise SlicStanError(cause, run.span, hint=_WAY_OUT)


class _Run(MarkedRun):
    """It stops at the first read. A mark goes through all that works element by element, also with parameters."""

    span = NOWHERE

    def leaked(self) -> list[str]:
        return [name for name, uses in self.uses([]).items() if uses.read.any()]

    def _statement(self, stmt: Stmt) -> None:
        self.span = stmt.span
        super()._statement(stmt)
        if len(self._read) > (UNKNOWN in self._read):
            raise Stopped

    def _value(self, expr: Expr) -> Value:
        if isinstance(expr, Call) and expr.name == "is_nan":  # A value that is held out is still a number.
            value = self._value(expr.args[0])
            return None if value is None or value == UNKNOWN else int(np.isnan(value))
        return super()._value(expr)

    def _computed(self, expr: Expr, operands: list[Value]) -> Value:
        marked = [each for each in operands if each is not None and np.any(marked_cells(each) & (each != UNKNOWN))]
        if marked and _is_conversion(expr) and np.ndim(marked[0]) == expr.type.axes:
            return values.as_type(marked[0], expr.type)
        if not marked or not _keeps_places(expr) or len({np.shape(each) for each in marked} - {()}) > 1:
            return super()._computed(expr, operands)
        # One mark is enough to show a leak, and the least of some marks is a mark.
        result: Value = np.float64(UNKNOWN)
        for each in marked:
            result = np.minimum(result, np.where(marked_cells(each), each, UNKNOWN))
        if np.ndim(result) != expr.type.axes:
            return super()._computed(expr, operands)
        return result.astype(int) if expr.type.kind == "int" else result


def _is_conversion(expr: Expr) -> bool:
    is_flattening = isinstance(expr, Call) and expr.name in FLATTENINGS and expr.type.axes == 1
    return not expr.type.is_complex and (is_flattening or isinstance(expr, ex.Convert))


def _keeps_places(expr: Expr) -> bool:
    """Whether each element of the result comes from the same element of each operand."""
    kinds = [child.type for child in expr.children()]
    if expr.type.is_complex or expr.type.members or any(kind.members for kind in kinds):
        return False
    if expr.type.is_scalar and all(kind.is_scalar for kind in kinds):
        return True
    match expr:
        case ex.Binary("*"):
            return any(kind.is_scalar for kind in kinds)
        case ex.Binary("/"):
            return kinds[1].is_scalar
        case ex.Binary("+" | "-" | ".*" | "./" | ".^") | ex.Unary("-" | "+"):
            return True
    return isinstance(expr, Call) and is_elementwise(expr.name) and expr.type.axes == max(kind.axes for kind in kinds)
