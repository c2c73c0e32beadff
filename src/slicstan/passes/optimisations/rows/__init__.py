"""Compiles the likelihood for one data set: each distinct row is computed once, by a few vector operations.

The statements run once, for all rows together, on the data and on symbols for the parameters. Loops, branches on data
and calls vanish in that run, and so do constants and factors of 0 or 1. Only finding the likelihood needs no NumPy.
"""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.linear import count_from
from slicstan.analysis.sizes import SizeReader
from slicstan.lowering.context import Context
from slicstan.passes.optimisations.rows.formulas import FORMULAS
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.statements import Body
from slicstan.syntax.types import Level

NAME = "distinct-rows"
LEAST_COST = 1500
"""In nanoseconds. A cheaper statement is not worth the time of compiling it."""
_USERS_FUNCTION = 100


def compile_rows(body: Body, context: Context, data_facts: DataFacts) -> Body:
    if data_facts.inputs is None or not data_facts.is_for_stanli:
        return body
    flow, sizes = context.flow(body), SizeReader(body, data_facts.inputs)
    longest = max([getattr(value, "size", 1) for value in data_facts.inputs.values()], default=1)
    costly = {
        node
        for node in flow.statements
        if node.is_density and node.level == Level.MODEL and _cost(node, flow, context, sizes, longest) >= LEAST_COST
    }
    if not costly:
        return body
    from slicstan.passes.optimisations.rows.likelihood import Likelihood

    return Likelihood(body, context, data_facts.inputs, costly).rewritten(NAME) or body


def _cost(node: Node, flow: Flow, context: Context, sizes: SizeReader, longest: int) -> float:
    """Roughly. It is 0 for a normal density with one scale, which stanli reduces to sufficient statistics."""
    assert node.stmt
    iterations, cost = 1, 0.0
    for loop in [loop.stmt for loop in node.loops if isinstance(loop.stmt, st.For)]:
        iterations *= sizes.of(count_from(loop.first, loop.last)) or longest
    for call in _calls(node.stmt):
        if call.is_user:
            cost += _USERS_FUNCTION * bool(node.loops)
        elif call.name in FORMULAS and not (call.name == "normal_lpdf" and _has_one_scale(call, node)):
            shapes = [context.shapes(flow).shape(arg)[:1] for arg in call.args if arg.type.axes]
            count = max([size for shape in shapes if (size := sizes.of_shape(shape)) is not None], default=longest)
            cost += max(FORMULAS[call.name][1], 15) * (count if shapes else 1)
    return iterations * cost


def _calls(stmt: st.Stmt) -> Iterator[ex.Call]:
    return (without_glm(part) for part in ex.subexpressions(*stmt.expressions()) if isinstance(part, ex.Call))


def _has_one_scale(call: ex.Call, node: Node) -> bool:
    start = node.loops[0].position if node.loops else node.position
    return call.args[2].type.is_scalar and all(value.position < start for value in node.reads(call.args[2]))
