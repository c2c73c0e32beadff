"""The top-level variables of a program, as the graph sees them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.linear import flat_position, total
from slicstan.analysis.ranges import Ranges, hull
from slicstan.lowering.context import Context
from slicstan.passes.optimisations.rows.arrays import Values, data
from slicstan.passes.optimisations.rows.execution import Execution
from slicstan.passes.optimisations.rows.expressions import require_one_answer
from slicstan.passes.optimisations.rows.graph import Unsupported
from slicstan.passes.optimisations.rows.iterations import Iterations, Variable
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import VECTOR
from slicstan.types.build import ONE, between, binary, call, indexed, integer

_MOST_INTERPRETED = 300_000


class _DataInterpreter(Interpreter):
    def _builtin_call(self, call: ex.Call, args: list[Value]) -> Value:
        require_one_answer(call)
        return super()._builtin_call(call, args)


class Variables:
    """A variable is data, or rows of the graph, or else `given`: the graph reads it as the program computes it."""

    def __init__(self, flow: Flow, context: Context, inputs: Mapping[str, Any]) -> None:
        self._context, self._flow, self._ranges = context, flow, Ranges(flow, context.functions)
        self.execution = Execution(context.functions, self._outer)
        self.at = flow.top[0]
        """The top-level statement that is running."""
        self.ahead: dict[Node, list[Stmt]] = defaultdict(list)
        """What must run before a statement: the copies of the variables that were given to it."""
        supply = Given(inputs, {}, {})
        self._interpreter = _DataInterpreter(context.functions.values(), supply, most_statements=_MOST_INTERPRETED)
        self._data = self._interpreter.state
        for name, decl in flow.decls.items():
            if decl.role == Role.INPUT and (stem(name) in inputs or decl.numbers is not None):
                self._data[name] = inputs[stem(name)] if decl.numbers is None else decl.numbers

    def forget(self, body: Body) -> None:
        """What these statements assign is given from here on."""
        for name in st.assigned_variables(body):
            self.execution.variables.pop(name, None)

    def run_data(self, body: Body) -> None:
        """By the interpreter, if its iterations depend on each other."""
        execution, assigned = self.execution, st.assigned_variables(body)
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
        return values.array if values.is_data else self.execution.codes.numbers(values.array)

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
        shape = tuple(int(self.execution.value(size, Iterations()).numbers[0]) for size in decl.spec.shape)
        if not prod(shape):
            return Variable(data(np.zeros(shape)))
        # The first reader may see a newer value, and a later one this.
        readers = [node for node in self._flow.readers.get(name, ()) if node.position >= self.at.position]
        known = hull([self._ranges.of(decl.var, reader) for reader in readers]) if readers else None
        is_ordered = decl.role == Role.PARAMETER and decl.spec.keyword.endswith("ordered") and len(shape) == 1
        vector, order = self._flattened(decl, shape)
        rows = self.execution.algebra.graph.given(vector, prod(shape), known, is_ordered=is_ordered)
        return Variable(Values(self.execution.codes.of(rows)[order][None], False))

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
        self.ahead[self.at] += code.body
        if kind.kind == "matrix":
            return found, order.reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
        return found, order.reshape(shape)
