"""Compiles the likelihood for one data set: each distinct row is computed once, by a few vector operations.

The statements run once, for all rows together, on the data and on symbols for the parameters. Loops, branches on data
and calls vanish in that run, and so do constants and factors of 0 or 1. Only finding the likelihood needs no NumPy.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from slicstan.analysis.dataflow import Node
from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.linear import count_from
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.sizes import SizeReader
from slicstan.analysis.validity import has_valid_arguments
from slicstan.lowering.context import Context
from slicstan.lowering.simplify import simplify
from slicstan.passes.optimisations.candidates import may_carry
from slicstan.passes.optimisations.rows.formulas import FORMULAS
from slicstan.passes.rewrite import DataFacts
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.statements import Body, Role
from slicstan.syntax.types import REAL, Level

NAME = "distinct-rows"
LEAST_COST = 1500
"""In nanoseconds. A cheaper statement is not worth the time of compiling it."""
_ONE_CALL, _ONE_ROW = 100, 15
_MORE_COST, _FEW_PARAMETERS = 15, 10
"""A table gains less, and a model with few parameters takes few gradients."""


def compile_rows(body: Body, context: Context, data_facts: DataFacts) -> Body:
    if data_facts.inputs is None or not data_facts.is_for_stanli:
        return body
    return _with_tables(_with_likelihood(body, context, data_facts.inputs), context, data_facts.inputs)


def _with_likelihood(body: Body, context: Context, inputs: Mapping[str, Any]) -> Body:
    flow = context.flow(body)
    if not (costly := _costly([n for n in flow.statements if n.is_density], body, context, inputs, is_scalar=False)):
        return body
    from slicstan.passes.optimisations.rows.likelihood import Likelihood

    rewritten = Likelihood(body, context, inputs, costly).rewritten(NAME)
    return simplify(rewritten, context) if rewritten else body


def _with_tables(body: Body, context: Context, inputs: Mapping[str, Any]) -> Body:
    carries = cache(lambda loop: isinstance(loop.stmt, st.For) and may_carry(loop.stmt))
    steps = [
        n for n in context.flow(body).statements if n.loops and type(n.stmt) is st.Assign and n.stmt.place.type == REAL
    ]
    costly = _costly(steps, body, context, inputs, is_scalar=True)
    if not (costly := {node for node in costly if any(map(carries, node.loops))}):
        return body
    from slicstan.passes.optimisations.rows.recurrences import with_tables

    return with_tables(body, context, inputs, costly, NAME)


def _costly(
    nodes: list[Node], body: Body, context: Context, inputs: Mapping[str, Any], *, is_scalar: bool
) -> set[Node]:
    """Roughly. A normal regression costs nothing, since stanli reduces it to sufficient statistics."""
    flow, sizes, found = context.flow(body), SizeReader(body, inputs), set()
    ranges = Ranges(flow, context.functions)
    counts = [sizes.of_shape(decl.spec.shape) for decl in sizes.decls.values() if decl.role == Role.PARAMETER]
    is_small = sum(_FEW_PARAMETERS if count is None else count for count in counts) < _FEW_PARAMETERS
    longest = max([getattr(value, "size", 1) for value in inputs.values()], default=1)
    for node in [node for node in nodes if node.level > Level.DATA]:
        assert node.stmt
        cost = 0.0
        for call in _calls(node.stmt):
            if call.is_user or (is_scalar and call.name in FORMULAS):
                cost += _ONE_CALL * bool(node.loops)
            elif call.name in FORMULAS and (call.name != "normal_lpdf" or _is_costly_normal(call, node, ranges)):
                shapes = [context.shapes(flow).shape(arg)[:1] for arg in call.args if arg.type.axes]
                count = max([size for shape in shapes if (size := sizes.of_shape(shape)) is not None], default=longest)
                cost += max(FORMULAS[call.name][1], _ONE_ROW) * (count if shapes else 1)
        for loop in [loop.stmt for loop in node.loops if cost and isinstance(loop.stmt, st.For)]:
            cost *= sizes.of(count_from(loop.first, loop.last)) or longest
        if cost >= LEAST_COST * (_MORE_COST if is_scalar or is_small else 1):
            found.add(node)
    return found


def _calls(stmt: st.Stmt) -> Iterator[ex.Call]:
    return (without_glm(part) for part in ex.subexpressions(*stmt.expressions()) if isinstance(part, ex.Call))


def _is_costly_normal(call: ex.Call, node: Node, ranges: Ranges) -> bool:
    """Whether its location has a product of vectors of parameters, or it has many scales that are sure to be valid."""
    for part in ex.subexpressions(call.args[1]):
        if isinstance(part, ex.Binary) and part.op == ".*" and not any(is_data(side, node) for side in part.children()):
            return True
    start = node.loops[0].position if node.loops else node.position
    has_one_scale = call.args[2].type.is_scalar and all(value.position < start for value in node.reads(call.args[2]))
    return not has_one_scale and has_valid_arguments(ranges, call, node)
