"""Moves an outcome's statements into the recursion that feeds them, so that it can be drawn element by element.

In `for (t in 2:T) scale[t] = f(y[t - 1]); y ~ normal(0, scale);`, the term of `y[t]` goes after the assignment of
`scale[t]`. The density stays the same, since each term still runs once, and still reads final values.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from slicstan.analysis.coverage import reaches_each_once
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.elements import sees_final_value
from slicstan.analysis.invariance import expanded
from slicstan.analysis.linear import difference, total
from slicstan.analysis.places import Place
from slicstan.lowering.context import Context
from slicstan.outcomes.definitions import Definitions, variable_of
from slicstan.passes.staging import depending_on
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    Conditional,
    Expr,
    Index,
    Var,
    bottom_up,
    subexpressions,
    substituted,
    variables,
)
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import INT
from slicstan.types.build import binary, constant, indexed, int_var, integer
from slicstan.workflow.pointwise import one_by_one

_MOST_TRIES = 4


def rearrangements(body: Body, context: Context, outcome: str) -> Iterator[Body]:
    """One for each array of the recursion after whose assignments the terms could stand."""
    body = st.rewrite_statements(body, lambda stmt: stmt.body if isinstance(stmt, st.Block) else (stmt,))
    body = _spelt_out(one_by_one(_spelt_out(body, context, outcome), context, [outcome]), context, outcome)
    body = _without_whole_vectors(body, context, outcome)
    yield body
    flow = context.flow(body)
    dependent = depending_on(flow, [outcome])
    own = context.terms(flow).statements(outcome)
    read = [name for node in own for name, value in node.values.items() if value in dependent]
    for array in [name for name in dict.fromkeys(read) if name in flow.declared_at][:_MOST_TRIES]:
        if moved := _Moving(flow, context, outcome, array).result():
            yield moved
    yield _without_lag_tables(body, context, outcome)


def _spelt_out(body: Body, context: Context, outcome: str) -> Body:
    """With formulas in the outcome in place of the variables that hold them."""
    flow = context.flow(body)
    dependent, own = depending_on(flow, [outcome]), context.terms(flow).statements(outcome)

    def spelt(node: Node, stmt: Stmt) -> Body:
        if node not in own:
            return (stmt,)
        term = expanded(stmt.expressions()[0], node, lambda value: value not in dependent or not value.whole_value)
        is_constant = term and all(_is_settled(flow, name, node) for name in {*variables(term)} - node.values.keys())
        return (st.AddTarget(term, span=stmt.span) if term and is_constant else stmt,)

    return flow.rewritten(spelt)


def _without_whole_vectors(body: Body, context: Context, outcome: str) -> Body:
    """With `y[t - 1] - mu` in place of `e[t - 1]`, after `e = y - mu`, which needs all of the outcome."""
    flow = context.flow(body)
    definitions, dependent = Definitions(flow, context), depending_on(flow, [outcome])
    whole = {name for name, writes in flow.writes.items() if all(w.whole_value and w in dependent for w in writes)}

    def spelt(node: Node, stmt: Stmt) -> Body:
        def is_wanted(read: Expr) -> bool:
            return isinstance(read, Index) and variable_of(read) in whole

        def by_element(expr: Expr) -> Expr:
            return bottom_up(definitions.spelt_out(expr, node, is_wanted), picked)

        return (stmt.map(by_element) if node in dependent else stmt,)

    def picked(expr: Expr) -> Expr:
        """`y[t - 1] - mu`, for `(y - mu)[t - 1]`."""
        if isinstance(expr, Index) and not variable_of(expr) and all(index.type == INT for index in expr.indices):
            return definitions.element(expr.base, expr.indices)
        return expr

    return flow.rewritten(spelt)


def _without_lag_tables(body: Body, context: Context, outcome: str) -> Body:
    """With `y[t - k]` in place of `lags[t, k]` or `mu[t]`, also where a term reads a whole row of such a table."""
    flow = context.flow(body)
    tables = {node.variable for node in depending_on(flow, [outcome]) if isinstance(node.stmt, st.Assign)}
    tables = {name for name in tables if name and flow.shapes[name]}
    own, shapes = context.terms(flow).statements(outcome), context.shapes(flow)

    def is_table(read: Expr) -> bool:
        return isinstance(read, Index) and variable_of(read) in tables

    def is_row(expr: Expr) -> bool:
        is_one = isinstance(expr, Index) and expr.type.axes == 1 and all(index.type == INT for index in expr.indices)
        return is_one and not tables.isdisjoint(variables(expr))

    def copying(node: Node, stmt: Stmt) -> Body:
        code = context.writer(stmt.span)

        def copied(expr: Expr) -> Expr:
            if not is_row(expr):
                return expr if isinstance(expr, Conditional) else expr.map(copied)
            row = code.declare("lags", TypeSpec.of(expr.type, shapes.shape(expr)))
            with code.loop("k", shapes.shape(expr)[0]) as k:
                code.assign(indexed(row, k), before.element(expr.children()[0], [*expr.children()[1:], k]))
            return row

        stmt = stmt.map(copied) if node in own else stmt
        return *code.body, stmt

    before = Definitions(flow, context)
    after = Definitions(context.flow(flow.rewritten(copying)), context, by_cases=True)

    def spelt(node: Node, stmt: Stmt) -> Body:
        return (stmt if node.variable in tables else stmt.map(lambda expr: after.spelt_out(expr, node, is_table)),)

    return after.flow.rewritten(spelt)


def _is_settled(flow: Flow, name: str, reader: Node) -> bool:
    """Whether a variable that a formula read earlier has the same value at `reader`."""
    return name not in flow.writes or (flow.decls[name].is_constant and flow.writes[name][0].position < reader.position)


class _Moving:
    def __init__(self, flow: Flow, context: Context, outcome: str, array: str) -> None:
        self._flow, self._context, self._outcome, self._array = flow, context, outcome, array
        self._writes = {write: write.stmt.place for write in flow.writes[array] if isinstance(write.stmt, st.Assign)}
        self._before: dict[Node, list[Stmt]] = defaultdict(list)
        self._after: dict[Node, list[Stmt]] = defaultdict(list)

    def result(self) -> Body | None:
        flow, own = self._flow, self._context.terms(self._flow).statements(self._outcome)
        is_by_element = all(place.type.is_scalar and len(place.children()) == 2 for place in self._writes.values())
        places = [Place(place, write) for write, place in self._writes.items()]
        if not (is_by_element and reaches_each_once(flow, self._array, places)):
            return None
        gone = {node for node in own if self._move(node)}
        body = flow.rewritten(lambda n, stmt: (*self._before[n], *[stmt] * (n not in gone), *self._after[n]))
        moved, added = self._context.flow(body), [*self._before.values(), *self._after.values()]
        new = {stmt.value for stmts in added for stmt in st.walk(stmts) if isinstance(stmt, st.AddTarget)}
        nodes = [
            node for node, term in self._context.terms(moved).statements(self._outcome).items() if term.value in new
        ]
        return body if all(_reads_final_values(moved, node, self._outcome) for node in nodes) else None

    def _move(self, node: Node) -> bool:
        loop, stmt = node.parent.stmt if node.parent else None, node.stmt
        is_plain = node.parent is None or (
            isinstance(loop, st.For) and not node.parent.parent and not node.parent.jumps
        )
        if stmt is None or not is_plain or not _reads_final_values(self._flow, node, self._outcome):
            return False
        if isinstance(loop, st.For) and not all(
            _is_settled(self._flow, name, node) for name in variables(*loop.expressions())
        ):
            return False
        term, index = stmt.expressions()[0], int_var(loop.index) if isinstance(loop, st.For) else integer(0)
        reads = [e.indices[0] for e in subexpressions(term) if isinstance(e, Index) and e.base == Var(self._array)]
        if not reads and loop is None:
            self._before[self._flow.readers[self._outcome][0].outermost].append(st.AddTarget(term, span=stmt.span))
            return True
        offsets = [difference(read, index) for read in reads]
        if not offsets or any(offset.terms for offset in offsets):
            return False
        ends = (loop.first, loop.last) if isinstance(loop, st.For) else (index, index)
        # A read such as `t > 1 ? e[t - 1] : 0` leaves the first terms with no assignment to stand after.
        if (first := constant(ends[0])) is not None and first + max(offset.constant for offset in offsets) < 1:
            return False
        for write, place in self._writes.items():
            at = total(place.children()[1], integer(-max(offset.constant for offset in offsets)))
            own = substituted(term, {loop.index: at}) if isinstance(loop, st.For) else term
            self._after[write] += _within(at, *ends, st.AddTarget(own, span=stmt.span), write)
        return True


def _within(at: Expr, first: Expr, last: Expr, stmt: Stmt, write: Node) -> Body:
    """The statement under a guard, or nothing if the guard is sure to fail."""
    loops = {n.stmt.index: n.stmt.first for n in write.loops if isinstance(n.stmt, st.For)}
    rises = all(step > 0 for step in difference(at, last).terms.values())
    too_late = constant(difference(substituted(at, loops), last).expression()) if rises else None
    too_early = constant(difference(first, at).expression())
    if (too_late or 0) > 0 or (too_early or 0) > 0:
        return ()
    return (st.If(binary("&&", binary("<=", first, at), binary("<=", at, last)), (stmt,), span=stmt.span),)


def _reads_final_values(flow: Flow, node: Node, outcome: str) -> bool:
    def is_final(name: str) -> bool:
        declared = flow.declared_at.get(name)
        is_lasting = declared is None or (declared.parent is None and declared.position < node.position)
        return is_lasting and sees_final_value(flow, node, name)

    return all(is_final(name) for name in {*node.values, *[v for c in node.controls for v in c.values]} - {outcome})
