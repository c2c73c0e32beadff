"""Finds the place and the cause of an engine's failure, by running the same program in the interpreter."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping

from slicstan.depth import with_deep_stack
from slicstan.engines.base import Draws, EngineFailure
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.semantics.constraints import central_value
from slicstan.semantics.faults import Fault, Rejection, Unsupported
from slicstan.semantics.interpreter import Interpreter, Request
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE
from slicstan.syntax.expressions import Call, subexpressions
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role, all_expressions

_MOST_REPLAYED_DRAWS = 400
_Values = Callable[[Request], Value]


def _central(request: Request) -> Value:
    return central_value(request.decl.spec.keyword, request.shape, request.limits)


def prepared(compiled: Compiled, inputs: Mapping[str, Value], parameters: _Values = _central) -> Interpreter:
    """An interpreter that has run the data and transformed data blocks."""

    def supply(request: Request) -> Value:
        return inputs[stem(request.decl.name)] if request.decl.role == Role.INPUT else parameters(request)

    interpreter = Interpreter(compiled.stan.functions, supply)
    interpreter.run(compiled.stan.data)
    interpreter.run(compiled.stan.transformed_data)
    return interpreter


@with_deep_stack
def explained(compiled: Compiled, inputs: Mapping[str, Value], failure: EngineFailure) -> SlicStanError:
    if "improper" in failure.text:
        hint = "Look for a parameter that has no prior and that the data do not pin down."
        return SlicStanError("The posterior is improper: the density does not fall off in some direction.", hint=hint)
    if failure.stage == "load" and (error := _missing_function(compiled, failure.text)):
        return error
    try:
        interpreter = prepared(compiled, inputs)
        if error := _at_central_point(compiled, interpreter, is_start=failure.stage == "start"):
            return error
    except Fault as fault:
        return fault
    except Unsupported:
        pass
    doing = {"load": "load this program", "start": "find a point at which to start"}.get(failure.stage, "sample")
    hint = "The density or its gradient is not finite there. Look for a missing bound." * (failure.stage == "start")
    return SlicStanError(f"The engine could not {doing}: {' '.join(failure.text.split())[:400]}", hint=hint)


def _missing_function(compiled: Compiled, text: str) -> SlicStanError | None:
    if not re.search(r"unsupported|not supported|unknown|no kernel", text, re.IGNORECASE):
        return None
    words = set(re.findall(r"\w+", text))
    bodies = [body for _, body in compiled.stan.blocks()] + [function.body for function in compiled.stan.functions]
    calls = [e for body in bodies for e in subexpressions(*all_expressions(body)) if isinstance(e, Call)]
    named = [call for call in calls if call.name in words and ("_" in call.name or f"function {call.name}" in text)]
    if not named:
        return None
    call = max(named, key=lambda call: len(call.name))
    hint = "Write it in another way, or give `model.stan` and `model.stan_data(data)` to CmdStanPy."
    return SlicStanError(f"The engine, stanli, cannot run this use of `{call.name}`.", call.span, hint=hint)


def _at_central_point(compiled: Compiled, interpreter: Interpreter, *, is_start: bool) -> SlicStanError | None:
    stan = compiled.stan
    hint = "No starting point was found. If the parameters must avoid such values, declare their bounds."
    try:
        for body in (stan.parameters, stan.transformed_parameters, stan.model):
            interpreter.run(body)
    except Rejection as rejection:
        rejection.hint = rejection.hint or hint * is_start
        return rejection
    if is_start and (stmt := interpreter.first_impossible):
        hint = "No starting point was found. Check that the data are possible under it, and the parameters' bounds."
        return SlicStanError("This statement makes the density zero or undefined.", stmt.span, hint=hint)
    if not is_start:
        interpreter.run(stan.generated_quantities)
    return None


@with_deep_stack
def failed_report(compiled: Compiled, inputs: Mapping[str, Value], draws: Draws) -> Fault | None:
    """The first fault that generated quantities meet on these draws of the parameters."""
    names = {variable.decl.name: variable.stan_name for variable in compiled.interface.parameters}
    current = (0, 0)

    def drawn(request: Request) -> Value:
        values = draws.variables.get(names[request.decl.name])
        return _central(request) if values is None else values[current]

    try:
        interpreter = prepared(compiled, inputs, drawn)
        for current in _extremes_first(draws):  # noqa: B007 (`drawn` reads it)
            for body in (compiled.stan.parameters, compiled.stan.transformed_parameters):
                interpreter.run(body)
            interpreter.run(compiled.stan.generated_quantities)
    except Fault as fault:
        return fault if fault.span is not NOWHERE else None
    except Unsupported:
        pass
    return None


def _extremes_first(draws: Draws) -> Iterator[tuple[int, int]]:
    """A rare failure is likeliest where some parameter is least or greatest."""
    chains, count = draws.statistics["lp__"].shape
    order: list[int] = []
    for values in draws.variables.values():
        columns = values.reshape(chains * count, -1)
        order += [*columns.argmin(axis=0), *columns.argmax(axis=0)][: _MOST_REPLAYED_DRAWS // 4]
    order += range(chains * count)
    for at in list(dict.fromkeys(order))[:_MOST_REPLAYED_DRAWS]:
        yield divmod(int(at), count)
