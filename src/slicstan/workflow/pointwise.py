"""Takes the density of the outcomes apart, into one statement for each observation."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import CallGraph
from slicstan.analysis.elementwise import density_call, matrix_cell, observations, scalar_form
from slicstan.analysis.places import modelled, term_of
from slicstan.discrete.factors import spread
from slicstan.discrete.inlining import inline
from slicstan.errors import SlicStanError
from slicstan.forward.claims import own_statements
from slicstan.lowering.context import Context
from slicstan.lowering.staging import depending_on
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Index, index_expressions
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import MATRIX
from slicstan.types.build import call, constant, indexed
from slicstan.workflow.study import span_of


class NoSplit(SlicStanError):
    pass


def by_observation(body: Body, context: Context, outcomes: Collection[str]) -> Body:
    """`outcomes` are unique names. Afterwards each of their statements has one element, or one row, on the left."""
    body = _split(body, context, outcomes)
    flow = context.flow(body)
    for node in [node for name in outcomes for node in own_statements(flow)[name]]:
        if node.stmt and _is_users_vector_density(node):
            body = _opened(body, context, outcomes, node.stmt) or body
    flow = context.flow(body)
    for name in outcomes:
        _require_points(flow, name)
    return body


def observation_of(flow: Flow, node: Node) -> tuple[Expr, ...]:
    place = modelled(flow, node)
    assert place
    return index_expressions(place)


def _split(body: Body, context: Context, outcomes: Collection[str]) -> Body:
    flow = context.flow(body)
    own, shapes = {node for name in outcomes for node in own_statements(flow)[name]}, context.shapes(flow)

    def one_by_one(node: Node, stmt: Stmt) -> Body:
        term, place = term_of(stmt), modelled(flow, node) if node in own else None
        if term is None or place is None:
            return (stmt,)
        code = context.writer(stmt.span)
        term = scalar_form(term, context.functions) if isinstance(term, Call) and term.is_user else term
        is_flattened = place.type == MATRIX and term.children()[0].type.axes == 1
        whole = term.rebuilt([call("to_vector", place) if is_flattened else place, *term.children()[1:]])
        many = observations(whole, code, shapes, context.effects, context.functions) if place.type.axes else None
        if many is None:
            return (st.AddTarget(term, span=stmt.span),)
        with code.loop("n", many.size) as n:
            one = many.term(n)
            cell = indexed(place, *matrix_cell(code, n, shapes.shape(place)[0])) if is_flattened else None
            code.add([st.AddTarget(one.rebuilt([cell, *one.children()[1:]]) if cell else one, span=stmt.span)])
        return code.body

    return flow.rewritten(one_by_one)


def _is_users_vector_density(node: Node) -> bool:
    term = term_of(node.stmt)
    return isinstance(term, Call) and term.is_user and term.args[0].type.axes > 0


def _opened(body: Body, context: Context, outcomes: Collection[str], wanted: Stmt) -> Body | None:
    """With a user's density inlined, if it is nothing but a sum of distributions of the elements."""
    density, flow = density_call(wanted.expressions()[0]), context.flow(body)
    assert density
    if density.name in CallGraph(context.functions.values()).recursive:
        return None
    code = context.writer(wanted.span)
    code.add([st.AddTarget(inline(code, density, context, context.shapes(flow)), span=wanted.span)])
    others = sum(node.is_density for node in flow.statements) - _own_count(flow, outcomes)
    body = st.rewrite_statements(body, lambda s: code.body if s == wanted and s.span == wanted.span else (s,))
    while (finer := spread(body, context, outcomes, lambda node, term: not density_call(term))) is not body:
        body = finer
    body = st.rewrite_statements(body, lambda stmt: () if _adds_nothing(stmt) else (stmt,))
    flow = context.flow(body)
    is_sum = sum(node.is_density for node in flow.statements) - _own_count(flow, outcomes) == others
    return _split(body, context, outcomes) if is_sum else None


def _own_count(flow: Flow, outcomes: Collection[str]) -> int:
    return sum(len(own_statements(flow)[name]) for name in outcomes)


def _adds_nothing(stmt: Stmt) -> bool:
    return type(stmt) is st.AddTarget and constant(stmt.value) == 0


def _require_points(flow: Flow, name: str) -> None:
    nodes, start = own_statements(flow)[name], f"`{stem(name)}` has no pointwise likelihood"
    depth = len(observation_of(flow, nodes[0])) if nodes else 0
    for node in nodes:
        place = modelled(flow, node)
        indices = place.indices if isinstance(place, Index) else ()
        if any(index.type.axes for index in indices) or (place and place.type.axes and not indices):
            is_users = _is_users_vector_density(node)
            hint = "Give the density an overload for scalars, if it is a sum over the elements." * is_users
            raise NoSplit(f"{start}: this statement gives its elements one joint density.", span_of(node), hint=hint)
        if len(indices) != depth:
            raise NoSplit(f"{start}: some statements model its rows, and others single elements.", span_of(node))
    owned = {node for others in own_statements(flow).values() for node in others}
    for node in depending_on(flow, [name]):
        if node.is_density and node not in owned:
            hint = "Give each element one `~`. A function `name_lpdf` can hold any other terms."
            raise NoSplit(f"{start}: this term depends on it, and belongs to no element.", span_of(node), hint=hint)
