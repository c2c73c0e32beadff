"""How many distributions each element of an input gets, with the data at hand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from slicstan.analysis.coverage import decided_by_data, reaches_all, reaches_each_once
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.effects import is_repeatable
from slicstan.analysis.elements import are_exclusive
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.places import Place
from slicstan.analysis.ranges import is_data
from slicstan.engines.base import Array
from slicstan.lowering.context import Context
from slicstan.semantics.faults import Unsupported
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Expr, Range, Var
from slicstan.syntax.statements import Stmt
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, indexed
from slicstan.types.distributions import Argument, distribution_of

_COUNTS = "#counts"


def distribution_counts(
    flow: Flow,
    context: Context,
    name: str,
    shape: tuple[int, ...],
    inputs: Mapping[str, Value],
    positions: set[int] | None = None,
) -> Array:
    """A statement counts only where the data alone decide that it runs, and which elements it reaches."""
    places = [place for place in _places(flow, context, name) if positions is None or place.node.position in positions]
    if reaches_each_once(flow, name, places):
        return np.ones(shape, int)
    if flow.declared_at[name].loops:
        return np.full(shape, int(reaches_all(flow, name, places)))
    marks: dict[Node, list[Place]] = defaultdict(list)
    latest: dict[tuple[Node, Expr], Node] = {}
    for place, at in zip(places, decided_by_data(places), strict=True):
        if at:
            # Only one arm of a branch runs, so the other adds nothing. A second statement in one arm does.
            earlier, latest[at, place.expr] = latest.get((at, place.expr)), place.node
            marks[at] += [] if earlier and are_exclusive(earlier, place.node) else [place]
    reads = [value for own in marks.values() for place in own for value in place.reader.reads(*place.indices)]
    needed = needed_by([*reads, *[control for at in marks for control in at.controls]])

    def counted(place: Place) -> Stmt:
        # An array of indices may name one element twice, so its items are counted one by one.
        arrays = [index for index in place.indices if index.type.axes and not isinstance(index, Range)]
        items = {id(index): Var(f"#item{at}", type=INT) for at, index in enumerate(arrays)}
        whole = Var(_COUNTS, type=flow.decls[name].spec.type)
        counts = indexed(whole, *[items.get(id(index), index) for index in place.indices])
        counting: Stmt = st.Assign(counts, Binary("+", counts, ONE, type=counts.type), span=place.node.span)
        for index in arrays:
            counting = st.ForEach(items[id(index)].name, index, body=(counting,), span=place.node.span)
        return counting

    def skeleton(node: Node, stmt: Stmt) -> Iterable[Stmt]:
        return map(counted, marks[node]) if node in marks else (stmt,) * (node in needed)

    interpreter = Interpreter(context.functions.values(), Given(inputs, {}, {}))
    interpreter.state[_COUNTS] = np.zeros(shape, int)[()]
    try:
        interpreter.run(flow.rewritten(skeleton))
    except Unsupported:
        return np.full(shape, int(reaches_all(flow, name, places)) * len(places))
    return np.asarray(interpreter.state[_COUNTS], int)


def count_limits(flow: Flow, context: Context, name: str, inputs: Mapping[str, Value]) -> tuple[set[int], int]:
    """The statements whose distribution has an upper limit that the data fix, by position, and the largest of those.

    That is the number of trials, however it is computed or indexed.
    """
    limits: dict[Node, Expr] = {}
    for node, term in context.terms(flow).statements(name, in_any_order=True).items():
        facts = distribution_of(term.call.name)
        if facts and isinstance(upper := facts.support.upper, Argument) and is_data_controlled(node):
            limit = term.call.args[upper.position]
            if is_data(limit, node) and is_repeatable(limit, flow.effects):
                limits[node] = limit
    needed = needed_by([value for node, limit in limits.items() for value in (*node.reads(limit), *node.controls)])
    largest = Var(_COUNTS, type=INT)

    def skeleton(node: Node, stmt: Stmt) -> Iterable[Stmt]:
        if node not in limits:
            return (stmt,) * (node in needed)
        code = context.writer(node.span)
        most = "n" if limits[node].type.is_scalar else "size(n) ? max(n) : 0"
        return (st.Assign(largest, code.expression(f"max(most, {most})", most=largest, n=limits[node])),)

    interpreter = Interpreter(context.functions.values(), Given(inputs, {}, {}))
    interpreter.state[_COUNTS] = 0
    try:
        interpreter.run(flow.rewritten(skeleton))
    except Unsupported:
        return set(), 0
    return {node.position for node in limits}, int(interpreter.state[_COUNTS])


def has_undecided_statements(flow: Flow, context: Context, name: str) -> bool:
    """Whether there are some that `distribution_counts` leaves out."""
    return None in decided_by_data(_places(flow, context, name))


def _places(flow: Flow, context: Context, name: str) -> list[Place]:
    return [term.place for term in context.terms(flow).statements(name, in_any_order=True).values()]
