"""Takes out of a recurrence the densities that do not depend on it, such as the emissions of a hidden Markov model.

They are computed first, as one table, by vector operations. The recurrence then only looks them up.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.effects import Effect
from slicstan.analysis.linear import count_from, flat_position
from slicstan.analysis.sums import summands_of
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context, Decision
from slicstan.passes.optimisations.rows.arrays import MOST_NUMBERS, Values
from slicstan.passes.optimisations.rows.emitting import Emitter
from slicstan.passes.optimisations.rows.formulas import FORMULAS
from slicstan.passes.optimisations.rows.graph import Unsupported
from slicstan.passes.optimisations.rows.iterations import Iterations, Variable
from slicstan.passes.optimisations.rows.prices import STEP
from slicstan.passes.optimisations.rows.variables import Variables
from slicstan.source import commented
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import Level
from slicstan.types.build import indexed, int_var, integer, joined

_TEXT = "The densities that do not depend on earlier iterations are computed first, as one table."


def with_tables(body: Body, context: Context, inputs: Mapping[str, Any], steps: set[Node], topic: str) -> Body:
    flow = context.flow(body)
    variables, needed = Variables(flow, context, inputs), needed_by(steps)
    changed, headers = dict[Node, Stmt](), list[Stmt]()
    for top in flow.top:
        assert top.stmt
        variables.at, inside = top, flow.statements[top.position : top.end + 1]
        with np.errstate(all="ignore"):
            for node in [node for node in inside if node in steps and not node.effect & Effect.DRAWS]:
                emitter = Emitter(context, commented(node.span, _TEXT))
                with suppress(Unsupported, SlicStanError):
                    changed[node] = _with_table(node, variables, emitter)
                    variables.ahead[top] += emitter.code.body
                    headers += emitter.headers
                    context.decisions.append(Decision(topic, node.span, _TEXT))
            try:
                if top not in needed or any(node.level > Level.DATA or node.effect & Effect.DRAWS for node in inside):
                    raise Unsupported("it is not data")
                variables.run_data((top.stmt,))
            except (Unsupported, SlicStanError):
                variables.forget((top.stmt,))
    if not changed:
        return body
    return *flow.rewritten(lambda node, stmt: (*variables.ahead.get(node, ()), changed.get(node, stmt))), *headers


def _with_table(node: Node, variables: Variables, emitter: Emitter) -> Stmt:
    """It is computed for all indices within the loops' limits, which the graph shows to be safe."""
    assert isinstance(node.stmt, st.Assign)
    assert node.outermost.stmt
    top, execution = [node.outermost.stmt], variables.execution
    changing = st.assigned_variables(top).union(st.declared_variables(top))
    loops = {
        loop.stmt.index: loop.stmt
        for loop in node.loops
        if isinstance(loop.stmt, st.For) and changing.isdisjoint(loop.values)
    }

    def is_independent(term: Expr) -> bool:
        has_density = any(call.is_user or call.name in FORMULAS for call in ex.calls_in(term))
        return has_density and changing.intersection(ex.variables(term)) <= loops.keys()

    terms = [summand.signed for summand in summands_of(node.stmt.value)]
    if not (moved := [term for term in terms if is_independent(term)]):
        raise Unsupported("all of it depends on earlier iterations")
    value = joined("+", moved)
    limits = {
        name: [int(execution.value(end, Iterations()).numbers[0]) for end in (loop.first, loop.last)]
        for name, loop in loops.items()
        if name in ex.variables(value)
    }
    shape = [max(last - first + 1, 0) for first, last in limits.values()]
    if not 1 < (size := prod(shape)) < MOST_NUMBERS:
        raise Unsupported("it is too small or too large")
    for (name, (first, _)), index in zip(limits.items(), np.indices(shape), strict=True):
        execution.variables[name] = Variable(Values(first + index.ravel(), True), 1)
    cost, values = execution.cost, execution.value(value, Iterations().nested(np.zeros(size, int)))
    rows = execution.codes.linear(values.moved(lambda array: np.broadcast_to(array, size)))
    vector = emitter.written(execution.algebra.graph.as_column(rows))
    if emitter.cost > execution.cost - cost + STEP * size:
        raise Unsupported("it gains nothing")
    table = emitter.code.declare("densities", TypeSpec("vector", (integer(size),)), vector)
    at = flat_position(
        [count_from(integer(first), int_var(name)) for name, (first, _) in limits.items()], map(integer, shape)
    )
    kept = [term for term in terms if not is_independent(term)]
    return replace(node.stmt, value=joined("+", [*kept, indexed(table, at)]))
