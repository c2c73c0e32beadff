"""Runs a program's top-level statements into the graph, and puts the graph in the place of their densities."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.effects import Effect
from slicstan.analysis.linear import flat_position, total
from slicstan.analysis.ranges import Ranges
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context, Decision
from slicstan.passes.optimisations.rows.arrays import Values, data
from slicstan.passes.optimisations.rows.emitting import Emitter
from slicstan.passes.optimisations.rows.execution import Execution
from slicstan.passes.optimisations.rows.graph import Linear, Unsupported
from slicstan.passes.optimisations.rows.iterations import Iterations, Variable
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.source import commented
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import VECTOR, Level
from slicstan.types.build import ONE, between, binary, call, indexed, integer

MOST_SHARE = 0.85
"""Of the cost as written."""
_MOST_INTERPRETED = 300_000


class Likelihood:
    """A variable is data, or rows of the graph, or else `given`: the graph reads it as the program computes it."""

    def __init__(self, body: Body, context: Context, inputs: Mapping[str, Any], costly: set[Node]) -> None:
        self._context, self._flow, self._costly = context, context.flow(body), costly
        self._body, self._inputs = body, inputs
        self._ranges = Ranges(self._flow, context.functions)
        self._execution = Execution(context.functions, self._outer)
        self._interpreter = Interpreter(
            context.functions.values(), Given(inputs, {}, {}), most_statements=_MOST_INTERPRETED
        )
        self._data = self._interpreter.state
        for name, decl in self._flow.decls.items():
            if decl.role == Role.INPUT and (stem(name) in inputs or decl.numbers is not None):
                self._data[name] = inputs[stem(name)] if decl.numbers is None else decl.numbers
        self._has_run: set[Node] = set()
        self._arms: dict[Node, int] = {}
        self._ahead: dict[Node, list[Stmt]] = defaultdict(list)
        self._at = self._flow.top[0]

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
                emitter.add_to_target(execution.algebra.graph.as_column(Linear(np.zeros(1), found.columns)))
            except Unsupported:
                return None
        if emitter.cost > MOST_SHARE * execution.cost or not found.columns:
            return None
        text = "This is compiled for the data, as vector operations on its distinct rows."
        self._context.decisions += [Decision(topic, node.span, text) for node in replaced]

        def rewritten(node: Node, stmt: Stmt) -> Body:
            if node in self._arms:
                return stmt.bodies()[self._arms[node]]
            is_gone = node.is_density and any(each.contains(node) for each in replaced)
            return *self._ahead.get(node, ()), *[stmt] * (not is_gone)

        body = flow.rewritten(rewritten)
        headers = [stmt for stmt in body if isinstance(stmt, st.Header)]
        return (
            *[stmt for stmt in body if not isinstance(stmt, st.Header)],
            *emitter.code.body,
            *headers,
            *emitter.headers,
        )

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
                self._run_data(node, (node.stmt,))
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
            self._at, body = top, flow.sliced(needed, [top])
            nodes = [node for node in inside[top] if node in needed]
            before, cost = len(execution.terms), execution.cost
            try:
                if any(node.effect & (Effect.DRAWS | Effect.PRINTS) for node in nodes):
                    raise Unsupported("it draws or prints")
                if top not in chosen and all(node.level == Level.DATA for node in nodes):
                    self._run_data(top, body)
                elif top not in chosen and any(isinstance(n.stmt, st.Assign) and n in computed_anyway for n in nodes):
                    raise Unsupported("other statements need it")
                else:
                    execution.run(body, Iterations())
                    replaced += [top] * (top in chosen)
            except (Unsupported, SlicStanError) as reason:
                del execution.terms[before:]
                execution.cost = cost
                for name in st.assigned_variables(body):
                    execution.variables.pop(name, None)
                    self._data.pop(name, None)
                if top in chosen and isinstance(reason, Unsupported):
                    text = f"This is not compiled for the data, because {reason}."
                    self._context.decisions.append(Decision(topic, top.span, text, is_applied=False))
        return replaced

    def _run_data(self, top: Node, body: Body) -> None:
        """By the interpreter, if its iterations depend on each other."""
        execution, assigned = self._execution, st.assigned_variables(body)
        known = {name: replace(execution.variable(name)) for name in assigned.difference(st.declared_variables(body))}
        try:
            execution.run(body, Iterations())
        except Unsupported:
            execution.variables |= known
            read = {*ex.variables(*st.all_expressions(body))}.difference(st.declared_variables(body))
            for name in read:
                numbers = self._numbers(execution.variable(name).values)[0]
                self._data[name] = numbers.copy() if numbers.shape else numbers.item()
            self._interpreter.run(body)
            execution.variables |= {name: Variable(data(self._data[name])) for name in known}
        for name in known:
            values = execution.variables[name].values
            with suppress(Unsupported):
                execution.variables[name].values = Values(self._numbers(values), True)

    def _numbers(self, values: Values) -> Any:
        """An element that has no value is not a number."""
        return values.array if values.is_data else self._execution.codes.numbers(values.array)

    def _outer(self, name: str) -> Variable:
        decl = self._flow.decls.get(name)
        if decl is None or decl.spec.members or decl.spec.type.is_complex:
            raise Unsupported("it has tuples or complex numbers")
        if decl.role == Role.INPUT and name in self._data:
            return Variable(data(self._data[name]))
        if decl.spec.type.kind == "int":
            raise Unsupported(f"`{stem(name)}` is not known")
        if not self._flow.are_constant(ex.variables(*decl.spec.shape)):
            raise Unsupported(f"the size of `{stem(name)}` is not known")
        shape = tuple(int(self._execution.value(size, Iterations()).numbers[0]) for size in decl.spec.shape)
        if not prod(shape):
            return Variable(data(np.zeros(shape)))
        reader = next(
            (n for n in self._flow.statements[self._at.position : self._at.end + 1] if name in n.values), None
        )
        known = self._ranges.of(decl.var, reader) if reader else None
        is_ordered = decl.role == Role.PARAMETER and decl.spec.keyword.endswith("ordered") and len(shape) == 1
        vector, order = self._flattened(decl, shape)
        rows = self._execution.algebra.graph.given(vector, prod(shape), known, is_ordered=is_ordered)
        return Variable(Values(self._execution.codes.of(rows)[order][None], False))

    def _flattened(self, decl: Decl, shape: tuple[int, ...]) -> tuple[Expr, Any]:
        """A copy of the variable as it is now, as a vector or a scalar. Also the place there of each element."""
        code, kind, order = self._context.writer(decl.span), decl.spec.type, np.arange(prod(shape))
        title, outer = f"{stem(decl.name)}_flat", shape[: min(kind.rank, len(shape) - 1)]
        if not shape:
            found = code.declare(title, TypeSpec("real"), decl.var)
        elif prod(outer) == 1:
            value = indexed(decl.var, *[ONE] * len(outer))
            value = value if value.type == VECTOR else call("to_vector", value)
            found = code.declare(title, TypeSpec("vector", (integer(prod(shape)),)), value)
        else:
            found = code.declare(title, TypeSpec("vector", (integer(prod(shape)),)))
            sizes, width = [integer(size) for size in outer], integer(prod(shape[len(outer) :]))
            with code.each_element(sizes) as at:
                last = binary("*", flat_position(at, sizes), width)
                place = indexed(found, between(total(binary("-", last, width), ONE), last))
                code.assign(place, call("to_vector", indexed(decl.var, *at)))
        self._ahead[self._at] += code.body
        if kind.kind == "matrix":
            return found, order.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        return found, order.reshape(shape)
