"""Runs a program's top-level statements into the graph, and puts the graph in the place of their densities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.effects import Effect
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context, Decision
from slicstan.passes.optimisations.rows.arrays import Values
from slicstan.passes.optimisations.rows.emitting import Emitter
from slicstan.passes.optimisations.rows.graph import Linear, Unsupported
from slicstan.passes.optimisations.rows.iterations import Iterations
from slicstan.passes.optimisations.rows.variables import Variables
from slicstan.source import commented
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import Level

MOST_SHARE = 0.85
"""Of the cost as written."""
_FEWEST_OUTPUTS = 1000


class Likelihood:
    def __init__(self, body: Body, context: Context, inputs: Mapping[str, Any], costly: set[Node]) -> None:
        self._context, self._flow, self._costly = context, context.flow(body), costly
        self._body, self._inputs = body, inputs
        self._variables = Variables(self._flow, context, inputs)
        self._execution = self._variables.execution
        self._has_run: set[Node] = set()
        self._arms: dict[Node, int] = {}
        self._outputs: dict[Node, Values] = {}
        """The statements that each compute one whole output, with its value."""

    def rewritten(self, topic: str) -> Body | None:
        flow, execution = self._flow, self._execution
        with np.errstate(all="ignore"):
            sequence = list(self._sequence(flow.top))
            chosen = [node for node in sequence if any(map(node.contains, self._costly))]
            replaced = self._run(sequence, chosen, topic)
            if not replaced:
                return None
            if len(replaced) < len(chosen):  # What the others need is computed anyway.
                costly = {node for node in self._costly if any(top.contains(node) for top in replaced)}
                return Likelihood(self._body, self._context, self._inputs, costly).rewritten(topic)
            span = commented(replaced[0].span, "The likelihood, compiled for these data: each distinct row once.")
            emitter = Emitter(self._context, span)
            try:
                found = execution.algebra.total(execution.terms, is_final=True)
                total = emitter.written(execution.algebra.graph.as_column(Linear(np.zeros(1), found.columns)))
                emitter.code("target += total;", total=total)
            except Unsupported:
                return None
        if emitter.cost > MOST_SHARE * execution.cost or not found.columns:
            return None
        text = "This is compiled for the data, as vector operations on its distinct rows."
        self._context.decisions += [Decision(topic, node.span, text) for node in replaced]
        outputs = {node: self._output(node, values, emitter) for node, values in self._outputs.items()}

        def rewritten(node: Node, stmt: Stmt) -> Body:
            if node in self._arms:
                return stmt.bodies()[self._arms[node]]
            is_gone = node.is_density and any(each.contains(node) for each in replaced)
            return *self._variables.ahead.get(node, ()), *(() if is_gone else outputs.get(node) or (stmt,))

        body = flow.rewritten(rewritten)
        headers = [stmt for stmt in body if isinstance(stmt, st.Header)]
        return (
            *[stmt for stmt in body if not isinstance(stmt, st.Header)],
            *emitter.code.body,
            *headers,
            *emitter.headers,
        )

    def _note_output(self, top: Node, body: Body) -> None:
        names = st.assigned_variables(body).difference(st.declared_variables(body))
        if len(names) == 1 and (decl := self._flow.decls[names.pop()]).is_output and decl.spec.type.axes == 1:
            values = self._execution.variables[decl.name].values
            if not values.is_data and values.array.size >= _FEWEST_OUTPUTS:
                self._outputs[top] = values

    def _output(self, node: Node, values: Values, likelihood: Emitter) -> Body:
        """An output with many repeated rows is gathered from the distinct ones. Empty if there are few."""
        assert node.stmt
        (name,) = st.assigned_variables([node.stmt]).difference(st.declared_variables([node.stmt]))
        emitter, place = Emitter(self._context, node.span), self._flow.decls[name].var
        with suppress(Unsupported):
            column = self._execution.algebra.graph.as_column(self._execution.codes.linear(values))
            if 2 * len(np.unique(column.at)) < len(column.at):
                emitter.code.assign(place, ex.converted(emitter.written(column), place.type))
                likelihood.headers += emitter.headers
                return emitter.code.body
        return ()

    def _sequence(self, nodes: list[Node]) -> Iterator[Node]:
        """The statements that run, with blocks and branches on data opened where they hold part of the likelihood."""
        for node in nodes:
            if any(map(node.contains, self._costly)) and not node.effect:
                with suppress(Unsupported, SlicStanError):
                    if isinstance(node.stmt, st.If) and node.level == Level.DATA:
                        self._prepare(node.needs)
                        self._arms[node] = int(not self._number(node.stmt.test))
                    elif isinstance(node.stmt, st.Block) and node.stmt.profile is None:
                        self._arms[node] = 0
            yield from self._sequence(node.children[self._arms[node]]) if node in self._arms else [node]

    def _prepare(self, values: list[Node]) -> None:
        """Computes the data that a test reads, if they are simple enough to be computed out of turn."""
        for node in sorted(needed_by(values), key=lambda node: node.position):
            if node.stmt and node not in self._arms and node not in self._has_run:
                if node.parent or node.children or node.effect or not self._flow.are_constant([node.variable]):
                    raise Unsupported("its test takes several steps")
                self._variables.run_data((node.stmt,))
                self._has_run.add(node)

    def _number(self, expr: Expr) -> int:
        return int(self._execution.value(expr, Iterations()).numbers[0] != 0)

    def _run(self, sequence: list[Node], chosen: list[Node], topic: str) -> list[Node]:
        """Gives the statements whose densities are now in the graph."""
        flow, execution, replaced = self._flow, self._execution, list[Node]()
        inside = {top: flow.statements[top.position : top.end + 1] for top in sequence}
        live = [(top, node) for top in sequence for node in inside[top]]
        needed = needed_by(node for top, node in live if node.is_density and top in chosen)
        others = [
            n for top, n in live if (n.is_density and top not in chosen) or (n.has_effect and n.level == Level.MODEL)
        ]
        computed_anyway = needed_by(others)
        for top in [top for top in sequence if top in needed and top not in self._has_run]:
            self._variables.at, body = top, flow.sliced(needed, [top])
            nodes = [node for node in inside[top] if node in needed]
            before, cost = len(execution.terms), execution.cost
            try:
                if any(node.effect & (Effect.DRAWS | Effect.PRINTS) for node in nodes):
                    raise Unsupported("it draws or prints")
                if top not in chosen and all(node.level == Level.DATA for node in nodes):
                    self._variables.run_data(body)
                elif top not in chosen and any(isinstance(n.stmt, st.Assign) and n in computed_anyway for n in nodes):
                    raise Unsupported("other statements need it")
                else:
                    execution.run(body, Iterations())
                    replaced += [top] * (top in chosen)
                    if len(nodes) == len(inside[top]) and top not in chosen:
                        self._note_output(top, body)
            except (Unsupported, SlicStanError) as reason:
                del execution.terms[before:]
                execution.cost = cost
                self._variables.forget(body)
                if top in chosen and isinstance(reason, Unsupported):
                    text = f"This is not compiled for the data, because {reason}."
                    self._context.decisions.append(Decision(topic, top.span, text, is_applied=False))
        return replaced
