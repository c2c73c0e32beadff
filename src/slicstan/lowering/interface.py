"""The inputs, parameters and outputs of a compiled program, under the user's names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from slicstan.lowering.context import Context
from slicstan.stan.program import StanProgram
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl


class Variable(NamedTuple):
    name: str
    stan_name: str
    decl: Decl
    block: str
    is_flat: bool = False

    def given(self, inputs: Mapping[str, Any]) -> Any:
        """The value of an input."""
        return inputs[self.name] if self.decl.numbers is None else self.decl.numbers


class Interface(NamedTuple):
    inputs: list[Variable]
    parameters: list[Variable]
    """What HMC moves, with the compiler's own."""
    outputs: list[Variable]
    """In the order of the source."""


def describe(program: StanProgram, names: dict[str, str], context: Context) -> Interface:
    def variables(block: str, body: Body) -> list[Variable]:
        decls = [stmt for stmt in body if isinstance(stmt, Decl)]
        return [Variable(stem(d.name), names[d.name], d, block, stem(d.name) in context.flat) for d in decls]

    outputs = [
        v for block, body in program.blocks() if block != "model" for v in variables(block, body) if v.decl.is_output
    ]
    outputs.sort(key=lambda variable: context.order.get(variable.name, 0))
    return Interface(variables("data", program.data), variables("parameters", program.parameters), outputs)
