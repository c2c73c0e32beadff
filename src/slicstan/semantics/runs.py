"""Runs a whole program, source or Stan, at given inputs and parameter values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from math import prod

import numpy as np

from slicstan.errors import SlicStanError
from slicstan.semantics.constraints import central_value
from slicstan.semantics.interpreter import Interpreter, Randomness, Request, Supply
from slicstan.semantics.values import Members, Value, describe_shape, same_shape
from slicstan.source import Span
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Function, Role

PublicNames = Mapping[tuple[tuple[Span, ...], str], str]


class Given:
    """Hands out inputs and parameters by their public names. A repeated declaration takes the next elements."""

    def __init__(self, inputs: Mapping[str, Value], parameters: Mapping[str, Value], names: PublicNames) -> None:
        self._inputs = inputs
        self._parameters = {name: np.asarray(value) for name, value in parameters.items()}
        self._names = names
        self._used: Counter[str] = Counter()

    def __call__(self, request: Request) -> Value:
        decl, shape = request.decl, request.shape
        name = self._names.get((request.calls, decl.name), stem(decl.name))
        if decl.role == Role.INPUT:
            value: Value = self._inputs[name] if decl.numbers is None else decl.numbers
            for iteration in request.iterations:
                value = value[iteration]
            for number in request.members:
                value = value.items[number - 1] if isinstance(value, Members) else value[str(number)]
            return value
        name += "".join(f".{number}" for number in request.members)
        if name not in self._parameters and 0 not in shape:
            raise SlicStanError(f"No value is given for the parameter `{name}`.")
        values, start = self._parameters.get(name, np.empty(0)), self._used[name]
        self._used[name] += prod(shape)
        is_whole = values.size == prod(shape) and values.ndim == len(shape) > 1
        if self._used[name] > values.size or (is_whole and not same_shape(shape, values.shape)):
            raise SlicStanError(f"The parameter `{name}` is given {describe_shape(values.shape)}, which does not fit.")
        if decl.spec.type.kind == "int" and np.any(values != np.round(values)):
            raise SlicStanError(f"The parameter `{name}` takes whole numbers.")
        return values.reshape(-1)[start : self._used[name]].reshape(shape)

    def require_all_used(self) -> None:
        for name, count in self._used.items():
            if name in self._parameters and count < self._parameters[name].size:
                given = describe_shape(self._parameters[name].shape)
                raise SlicStanError(f"The parameter `{name}` is given {given}, but the program uses {count}.")


def given_or_central(inputs: Mapping[str, Value], values: Mapping[str, Value] | None = None) -> Supply:
    """For the emitted Stan. A parameter that is not in `values`, under its unique name, gets a central value."""
    given = Given(inputs, {}, {})

    def supply(request: Request) -> Value:
        if request.decl.role == Role.INPUT:
            return given(request)
        if values and request.decl.name in values:
            return values[request.decl.name]
        return central_value(request.decl.spec.keyword, request.shape, request.limits)

    return supply


def run(
    functions: Iterable[Function], scopes: Iterable[Body], given: Given, draws: Randomness | None = None
) -> Interpreter:
    """A SlicStan program is one scope, and a Stan program one for each block."""
    interpreter = Interpreter(functions, given, draws)
    for body in scopes:
        interpreter.run(body)
    given.require_all_used()
    return interpreter
