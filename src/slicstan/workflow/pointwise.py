"""Takes densities of vectors apart, the user's own too, into one statement for each observation."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import CallGraph
from slicstan.analysis.elementwise import density_call, matrix_cell, observations
from slicstan.analysis.terms import Density, Terms
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.element_densities import element_form
from slicstan.passes.discrete.factors import spread
from slicstan.passes.discrete.inlining import inline
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import MATRIX
from slicstan.types.build import call, constant, indexed


class NoSplit(SlicStanError):
    pass


def by_observation(body: Body, context: Context, outcomes: Collection[str]) -> Body:
    """`outcomes` are unique names. A user's density that is no sum over its elements stays whole."""
    body = one_by_one(body, context, outcomes)
    flow = context.flow(body)
    for node in _statements_on(flow, outcomes):
        if node.stmt and _is_users_vector_density(node):
            body = _opened(body, context, outcomes, node.stmt) or body
    return body


def one_by_one(body: Body, context: Context, outcomes: Collection[str]) -> Body:
    flow = context.flow(body)
    own, shapes = _statements_on(flow, outcomes), context.shapes(flow)

    def split(node: Node, stmt: Stmt) -> Body:
        if node not in own:
            return (stmt,)
        term, place = stmt.expressions()[0], own[node].place.expr
        code = context.writer(stmt.span)
        term = element_form(term, context) if isinstance(term, Call) and term.is_user else term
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

    return flow.rewritten(split)


def _is_users_vector_density(node: Node) -> bool:
    term = node.stmt.expressions()[0] if node.stmt else None
    return isinstance(term, Call) and term.is_user and density_call(term) is not None and term.args[0].type.axes > 0


def _opened(body: Body, context: Context, outcomes: Collection[str], wanted: Stmt) -> Body | None:
    """With a user's density inlined, if it is nothing but a sum of distributions of the elements."""
    density, flow = density_call(wanted.expressions()[0]), context.flow(body)
    assert density
    if density.name in CallGraph(context.functions.values()).recursive:
        return None
    code = context.writer(wanted.span)
    code.add([st.AddTarget(inline(code, density, context, context.shapes(flow)), span=wanted.span)])
    others = _count_of_others(flow, outcomes)
    body = st.rewrite_statements(body, lambda s: code.body if s == wanted and s.span == wanted.span else (s,))
    while (finer := spread(body, context, outcomes, lambda node, term: not density_call(term))) is not body:
        body = finer
    body = st.rewrite_statements(body, lambda stmt: () if _adds_nothing(stmt) else (stmt,))
    flow = context.flow(body)
    is_sum = _count_of_others(flow, outcomes) == others
    return one_by_one(body, context, outcomes) if is_sum else None


def _statements_on(flow: Flow, names: Collection[str]) -> dict[Node, Density]:
    terms = Terms(flow)
    return {node: term for name in names for node, term in terms.statements(name).items()}


def _count_of_others(flow: Flow, outcomes: Collection[str]) -> int:
    return sum(node.is_density for node in flow.statements) - len(_statements_on(flow, outcomes))


def _adds_nothing(stmt: Stmt) -> bool:
    return type(stmt) is st.AddTarget and constant(stmt.value) == 0
