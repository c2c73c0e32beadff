"""How many distributions each element of an input gets, with the data at hand."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.coverage import box_of, covers
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.levels import is_data_controlled
from slicstan.engines.base import Array
from slicstan.lowering.context import Context
from slicstan.semantics.faults import Unsupported
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Expr, Index, Range, Var, index_expressions
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import INT, Level
from slicstan.types.build import ONE, indexed
from slicstan.variants.outcomes import modelled_place, variable_of

_COUNTS = "#counts"


def statements_on(flow: Flow, name: str) -> list[Node]:
    return [node for node in flow.statements if (place := modelled_place(node.stmt)) and variable_of(place) == name]


def distribution_counts(
    flow: Flow,
    context: Context,
    name: str,
    shape: tuple[int, ...],
    inputs: Mapping[str, Value],
    positions: set[int] | None = None,
) -> Array:
    """A statement counts only where the data alone decide that it runs, and which elements it reaches."""
    start = flow.declared_at[name]
    nodes = [node for node in statements_on(flow, name) if positions is None or node.position in positions]
    sizes = flow.decls[name].spec.shape
    boxes = [box for node in nodes if (box := box_of(_indices(node), sizes, node, start)) is not None]
    if start.loops or (len(nodes) == 1 and len(nodes[0].loops) <= len(_indices(nodes[0])) and _is_once(nodes[0])):
        is_covered = covers(flow, boxes, sizes)
        if is_covered or start.loops:
            return np.full(shape, int(is_covered))
    marks = {at: node for node in nodes if (at := _decided_at(node, nodes))}
    reads = [value for node in marks.values() for value in node.reads(*_indices(node))]
    needed = needed_by([*reads, *[control for at in marks for control in at.controls]])

    def skeleton(node: Node, stmt: Stmt) -> Body:
        if node not in marks or (place := modelled_place(marks[node].stmt)) is None:
            return (stmt,) * (node in needed)
        # An array of indices may name one element twice, so its items take turns.
        arrays = [index for index in index_expressions(place) if index.type.axes and not isinstance(index, Range)]
        items = {id(index): Var(f"#item{at}", type=INT) for at, index in enumerate(arrays)}
        whole = Var(_COUNTS, type=flow.decls[name].spec.type)
        counts = indexed(whole, *[items.get(id(index), index) for index in index_expressions(place)])
        counting: Stmt = st.Assign(counts, Binary("+", counts, ONE, type=counts.type), span=stmt.span)
        for index in arrays:
            counting = st.ForEach(items[id(index)].name, index, body=(counting,), span=stmt.span)
        return (counting,)

    interpreter = Interpreter(context.functions.values(), Given(inputs, {}, {}))
    interpreter.state[_COUNTS] = np.zeros(shape, int)[()]
    try:
        interpreter.run(flow.rewritten(skeleton))
    except Unsupported:
        return np.full(shape, int(covers(flow, boxes, sizes)) * len(nodes))
    return np.asarray(interpreter.state[_COUNTS], int)


def undecided_statements(flow: Flow, name: str) -> list[Node]:
    """Those that `distribution_counts` leaves out."""
    nodes = statements_on(flow, name)
    return [node for node in nodes if not _decided_at(node, nodes)]


def _indices(node: Node) -> tuple[Expr, ...]:
    place = modelled_place(node.stmt)
    return index_expressions(place) if isinstance(place, Index) else ()


def _is_once(node: Node) -> bool:
    """Whether each loop around it moves an index of its own, so that no element comes twice."""
    return all(Var(loop.variable or "") in _indices(node) for loop in node.loops)


def _decided_at(node: Node, siblings: list[Node]) -> Node | None:
    """Where to count a statement. Both arms of a branch on an unknown count once, if they model the same place."""
    if any(value.level > Level.DATA for value in node.reads(*_indices(node))):
        return None
    same = {other for other in siblings if modelled_place(other.stmt) == modelled_place(node.stmt)}

    def is_sure(at: Node) -> bool:
        is_plain = len(at.controls) <= 1 or at.controls[1].level == Level.DATA
        is_branch = isinstance(at.stmt, st.If) and all(any(map(is_sure, arm)) for arm in at.children)
        return is_plain and (at in same or is_branch)

    at = node
    while not is_data_controlled(at):
        if at.parent is None or not is_sure(at.parent):
            return None
        at = at.parent
    return at if at is node or all(value.position < at.position for value in node.reads(*_indices(node))) else None
