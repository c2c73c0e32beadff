"""Index-set splitting: a loop over censored rows becomes one loop for each branch, over just the rows that take it.

The rows of each branch are found once, from the data. The new loops do not branch, so they can be vectorised.
"""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import Effect, is_repeatable
from slicstan.analysis.elementwise import elementwise_operands
from slicstan.analysis.invariance import expanded, safe_size
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.linear import are_equal, count_from
from slicstan.analysis.terms import Form
from slicstan.lowering.context import Context, Decision
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body
from slicstan.syntax.types import MATRIX, VECTOR, Level
from slicstan.types.build import ONE, ZERO, between, binary, indexed, int_var

_MOST_TESTS = 4
_TITLES = {"lccdf": "above", "lcdf": "below"}


def split_censored_loops(body: Body, context: Context, topic: str) -> Body:
    """Acts on the outermost loops that branch on data and have a tail among their terms."""
    flow = context.flow(body)
    loops = {node.parent for node in flow.statements if isinstance(node.stmt, st.If) and len(node.loops) == 1}
    tails = [term.node for term in context.terms(flow).rows if term.form == Form.TAIL] if loops else []
    written: dict[Node, Body] = {}
    for loop in dict.fromkeys(node.loops[0] for node in tails if node.loops and node.loops[0] in loops):
        if not _has_independent_iterations(loop, flow.statements[loop.position + 1 : loop.end + 1]):
            continue
        checks = tuple(node for node in loop.children[0] if _is_check_of_data(node, loop))
        rest = tuple(node for node in loop.children[0] if node not in checks)
        if any(node.has_effect for node in _within(rest)) or not any(_test_of(node, loop) for node in rest):
            continue
        checking = flow.sliced({loop, *_within(checks)}, [loop]) if checks else ()
        written[loop] = *checking, *_Splitter(flow, context, loop).split(rest)
        context.decisions.append(Decision(topic, loop.span, "The rows are split by the branch that they take."))
    return flow.rewritten(lambda node, stmt: written.get(node, (stmt,))) if written else body


def _has_independent_iterations(loop: Node, inside: list[Node]) -> bool:
    """Whether the iterations assign only their own variables, so that their order does not matter."""
    if not (isinstance(loop.stmt, st.For) and loop.level == Level.DATA and is_data_controlled(loop)):
        return False
    if loop.jumps or loop.has_effect or any(node.effect & Effect.DRAWS for node in (loop, *inside)):
        return False
    return st.assigned_variables([loop.stmt]) <= set(st.declared_variables([loop.stmt]))


def _within(nodes: tuple[Node, ...]) -> Iterator[Node]:
    for node in nodes:
        yield node
        for inner in node.children:
            yield from _within(tuple(inner))


def _is_check_of_data(node: Node, loop: Node) -> bool:
    """Such as that of the side of censoring. It shares no variable with the rest of the loop's body."""
    parts = list(_within((node,)))
    are_checks = all(isinstance(part.stmt, (st.If, st.Message)) and part.level == Level.DATA for part in parts)
    return are_checks and all(value.position <= loop.position for part in parts for value in part.values.values())


def _test_of(node: Node, loop: Node) -> Expr | None:
    """That of an `if`, in terms of the loop's index and of data that the loop does not change."""
    if not (isinstance(node.stmt, st.If) and node.level == Level.DATA):
        return None
    return expanded(node.stmt.test, node, lambda value: value.position <= loop.position)


class _Splitter:
    def __init__(self, flow: Flow, context: Context, loop: Node) -> None:
        assert isinstance(loop.stmt, st.For)
        self._flow, self._context, self._node, self._loop = flow, context, loop, loop.stmt
        self._row = int_var(context.names.fresh(loop.stmt.index))
        self._lists, self._loops = context.writer(loop.span), context.writer(loop.span)

    def split(self, nodes: tuple[Node, ...]) -> Body:
        loop = self._loop
        listing = st.For(self._row.name, loop.first, loop.last, body=self._listing(nodes, (), 0), span=loop.span)
        return *st.with_comment((*self._lists.body, listing), "The rows of each branch are listed."), *self._loops.body

    def _listing(self, nodes: tuple[Node, ...], around: tuple[Node, ...], depth: int) -> Body:
        """Puts a row on the list of the branch that it takes. `around` runs for it too."""
        for node in nodes if depth < _MOST_TESTS else ():
            if test := _test_of(node, self._node):
                others = (*around, *[other for other in nodes if other is not node])
                then, otherwise = (self._listing(tuple(arm), others, depth + 1) for arm in node.children)
                return (st.If(ex.substituted(test, {self._loop.index: self._row}), then, otherwise, span=node.span),)
        body = tuple(node.stmt for node in sorted((*around, *nodes), key=lambda node: node.position) if node.stmt)
        if not any(isinstance(stmt, (st.Tilde, st.AddTarget)) for stmt in st.walk(body)):
            return ()
        title, most = _title(body), safe_size(self._flow, count_from(self._loop.first, self._loop.last), [])
        count = self._lists.declare(f"{title}_count", TypeSpec("int"), ZERO)
        rows = self._lists.declare(f"{title}_rows", TypeSpec("int", array_sizes=(most,)))
        self._own_loop(body, rows, count, title)
        code = self._context.writer(self._loop.span)
        code("count += 1; rows[count] = n;", count=count, rows=rows, n=self._row)
        return code.body

    def _own_loop(self, body: Body, rows: Expr, count: Expr, title: str) -> None:
        code, index = self._loops, ex.Var(self._loop.index)
        body = st.renamed(body, {name: self._context.names.fresh(name) for name in st.declared_variables(body)})
        # stanli refuses an empty selection.
        with code.when(binary(">", count, ZERO)):
            parts: dict[Expr, Expr] = {}
            for expr in ex.subexpressions(*st.all_expressions(body)):
                is_element = isinstance(expr, ex.Index) and expr.indices == (index,) and expr not in parts
                if is_element and (part := self._part(expr.children()[0], indexed(rows, between(ONE, count)))):
                    name = f"{stem(ex.variables(expr)[0])}_{title}"
                    parts[expr] = code.declare(name, TypeSpec("vector", (count,)), part)
            with code.loop(stem(index.name), count) as at:

                def in_branch(expr: Expr) -> Expr:
                    if isinstance(expr, ex.Index) and expr in parts:
                        return indexed(parts[expr], at)
                    return indexed(rows, at) if expr == index else expr.map(in_branch)

                code.add(st.rewrite_expressions(body, in_branch))

    def _part(self, vector: Expr, rows: Expr) -> Expr | None:
        """Computes some rows alone of a vector of the compiler's own, if only this loop reads it, and all of it."""
        flow, loop = self._flow, self._loop
        if not (isinstance(vector, ex.Var) and vector.type == VECTOR and len(flow.writes.get(vector.name, ())) == 1):
            return None
        (write,), decl = flow.writes[vector.name], flow.decls[vector.name]
        value = write.whole_value
        is_own = decl.scope == st.Scope.COMPILER and all(map(self._node.contains, flow.readers[vector.name]))
        if not (value and is_own and write.level == Level.MODEL and write.parent is self._node.parent):
            return None
        is_lasting = flow.are_constant(ex.variables(value)) and is_repeatable(value, flow.effects)
        is_whole = loop.first == ONE and are_equal(decl.spec.shape[0], loop.last)
        return self._selected(value, rows) if is_lasting and is_whole else None

    def _selected(self, value: Expr, rows: Expr) -> Expr | None:
        """None unless every vector in it is known to have the loop's length, since that is then not checked."""
        if not value.type.axes:
            return value
        if operands := elementwise_operands(value):
            parts = [part for operand in operands if (part := self._selected(operand, rows))]
            return value.rebuilt(parts) if len(parts) == len(operands) else None
        match value:
            case ex.Binary("*", left, right) if left.type == MATRIX:
                part = self._selected(left, rows)
                return part and value.rebuilt([part, right])
            case ex.Index(base, (ex.Var() as picks,)) if base.type.axes == 1:
                part = self._selected(picks, rows)
                return part and value.rebuilt([base, part])
            case ex.Var(name) if are_equal(self._flow.shapes[name][0], self._loop.last):
                return indexed(value, rows)
        return None


def _title(body: Body) -> str:
    suffixes = [stem(call.name).rpartition("_")[2] for call in ex.calls_in(*st.all_expressions(body))]
    return next((_TITLES[suffix] for suffix in suffixes if suffix in _TITLES), "observed")
