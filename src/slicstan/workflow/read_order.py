"""Finds out, by running a program's loops on the data, whether an outcome can be drawn in the order of the text."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.outcomes.definitions import variable_of
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Conditional, Expr, Var, index_expressions, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Role, Stmt
from slicstan.syntax.types import Level
from slicstan.types.build import ONE, indexed


def is_read_in_order(body: Body, context: Context, outcome: str, inputs: Mapping[str, Value]) -> bool:
    """Whether, with these inputs, the densities read each element only after its `~`, as in `y[t - k]` for any `k`."""
    flow = context.flow(body)
    own, kind = context.terms(flow).statements(outcome), flow.decls[outcome].spec.type
    marks, clashes = Var("#read", type=kind), Var("#read early", type=kind)
    steps: dict[Node, list[Stmt]] = {}
    deciding: list[Node] = []

    def marking(expr: Expr, node: Node) -> Body:
        """Counts the reads of each element."""
        if variable_of(expr) == outcome:
            return (st.Assign(at := indexed(marks, *index_expressions(expr)), Binary("+", at, ONE, type=at.type)),)
        parts = [marking(child, node) for child in expr.children()]
        if isinstance(expr, Conditional) and all(value.level == Level.DATA for value in node.reads(expr.test)):
            return (st.If(expr.test, parts[1], parts[2]),) * any(parts)
        return sum(parts, ())

    for node in [node for node in flow.readers[outcome] if node in flow.feeding_densities]:
        assert node.stmt
        roots, place = node.stmt.expressions(), own[node].place if node in own and not own[node].place.copies else None
        steps[node] = [s for root in (roots[0].children()[1:] if place else roots) for s in marking(root, node)]
        steps[node] += [st.Assign(indexed(clashes, *place.indices), indexed(marks, *place.indices))] if place else []
        names = [name for name in variables(*st.all_expressions(steps[node])) if name in node.values]
        values = [*node.controls, *[node.values[name] for name in names]]
        if any(value.level > Level.DATA for value in values) or isinstance(node.stmt, st.While):
            return False
        deciding += values
    needed = needed_by(deciding)
    interpreter = Interpreter(context.functions.values(), Given(inputs, {}, {}))
    interpreter.state |= {name: inputs[stem(name)] for name, decl in flow.decls.items() if decl.role == Role.INPUT}
    shape = np.shape(inputs[stem(outcome)])
    interpreter.state |= {each.name: np.zeros(shape) for each in (marks, clashes)}
    try:
        interpreter.run(flow.rewritten(lambda node, stmt: (*steps.get(node, ()), *[stmt] * (node in needed))))
    except SlicStanError:
        return False
    return not np.any(interpreter.state[clashes.name])
