"""Finds the place and the cause of an engine's failure, by running the same program in the interpreter."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from slicstan.depth import with_deep_stack
from slicstan.engines import pystan_engine
from slicstan.engines.base import Draws, EngineFailure, stan_data
from slicstan.engines.stanli_engine import StanliModel
from slicstan.errors import Note, SlicStanError
from slicstan.pipeline import Compiled
from slicstan.sampling.places import (
    STANS_PLACE,
    cited_places,
    first_refused,
    mentioned_place,
    named_lack,
    quoted_rejection,
)
from slicstan.semantics.constraints import central_value
from slicstan.semantics.faults import Fault, Rejection, Unsupported
from slicstan.semantics.interpreter import Interpreter, Request
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE, Span
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role

_MOST_REPLAYED_DRAWS = 400
_MOST_REPLAYED_POINTS = 100
_SECONDS_OF_REPLAY = 3
_NO_START = "No starting point was found. If the parameters must avoid such values, declare their bounds."
_EMPTY_INTS = "It fails on an empty array of ints. Put the statement in a loop, or under a test such as `if (N > 0)`."
_Values = Callable[[Request], Value]


class EngineLimit(SlicStanError):
    """The program is sound, but stanli cannot run it."""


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
def explained(
    compiled: Compiled, inputs: Mapping[str, Value], failure: EngineFailure, engine: str = "stanli"
) -> SlicStanError:
    """An `EngineLimit` if the program is sound and another engine could run it."""
    text = " ".join(failure.text.split())
    if "improper" in text:
        hint = "Look for a parameter that has no prior and that the data do not pin down."
        return SlicStanError("The posterior is improper: the density does not fall off in some direction.", hint=hint)
    if engine == "stanli" and (lack := named_lack(compiled, text)):
        return EngineLimit(f"The engine, stanli, lacks {lack.what}.", lack.span, hint=_ways_on())
    if places := cited_places(compiled, text):
        words = STANS_PLACE.sub("", text).replace("Exception: ", "").strip().rstrip(".!")
        notes = [Note(span, "in this call:") for span in places[1:4]]
        return SlicStanError(f"{words}.", places[0], hint=_NO_START * (failure.stage == "start"), notes=notes)
    if fault := _replayed(compiled, inputs, failure.stage):
        return fault
    if failure.stage == "load" and (span := quoted_rejection(compiled, text)) is not NOWHERE:
        return SlicStanError(f"The program rejects its data: {_gist(text)}", span)
    if engine == "stanli" and (failure.stage == "load" or re.search("unsupported|not supported", text)):
        span = _refused_place(compiled, inputs, failure) if failure.stage == "load" else NOWHERE
        cause = f"The engine, stanli, cannot run this {'program' if span is NOWHERE else 'statement'}."
        is_empty = "must be int data" in text and any(np.size(value) == 0 for value in inputs.values())
        hint = _EMPTY_INTS if is_empty else _ways_on()
        return EngineLimit(cause, span, hint=hint, notes=[Note(NOWHERE, f"it says: {_gist(text)}")])
    doing = {"load": "load this program", "start": "find a point at which to start"}.get(failure.stage, "sample")
    hint = "The density or its gradient is not finite there. Look for a missing bound." * (failure.stage == "start")
    return SlicStanError(f"The engine could not {doing}: {text[:400]}", mentioned_place(compiled, text), hint=hint)


def _ways_on() -> str:
    pystan = "Sample with the engine `pystan`"
    pystan += "" if pystan_engine.is_installed() else f" ({pystan_engine.HOW_TO_INSTALL})"
    return f"{pystan}, give `model.stan` and `model.stan_data(data)` to CmdStanPy, or write it in another way."


def _gist(text: str) -> str:
    """stanli's reason, without the stages that passed it on and the tree that it prints."""
    return re.split(r"stanli \w+: ", text.partition(" | in:")[0])[-1].partition("), so transformed")[0][:200]


def _refused_place(compiled: Compiled, inputs: Mapping[str, Value], failure: EngineFailure) -> Span:
    data = stan_data(compiled, inputs)

    def is_refused(stan: str) -> bool:
        try:
            StanliModel(stan, data, 0, fast_math=False)
        except EngineFailure as again:
            return re.sub(r"\d", "", _gist(again.text)) == re.sub(r"\d", "", _gist(failure.text))
        return False

    return first_refused(compiled, is_refused)


def _replayed(compiled: Compiled, inputs: Mapping[str, Value], stage: str) -> SlicStanError | None:
    """What goes wrong at a central point, or else at one of some points around it."""
    point: _Values = _central
    rng, deadline = np.random.default_rng(0), time.monotonic() + _SECONDS_OF_REPLAY
    try:
        interpreter = prepared(compiled, inputs, lambda request: point(request))
        if stage == "start":
            return _why_no_start(compiled, interpreter)
        for _ in range(_MOST_REPLAYED_POINTS):
            # A value that is impossible far from the posterior says nothing of what the engine met.
            if (fault := _failed_run(compiled, interpreter)) and (point is _central or type(fault) is Fault):
                return fault
            if time.monotonic() > deadline:
                break
            point = partial(_scattered, rng)
    except Fault as fault:
        return fault
    except Unsupported:
        pass
    return None


def _scattered(rng: np.random.Generator, request: Request) -> Value:
    if request.decl.spec.is_structured:
        return _central(request)
    lower, upper = request.limits.get("lower", -np.inf), request.limits.get("upper", np.inf)
    value = _central(request) + rng.uniform(-2, 2, request.shape)
    return np.where((value > lower) & (value < upper), value, _central(request))


def _run_model(compiled: Compiled, interpreter: Interpreter) -> None:
    for body in (compiled.stan.parameters, compiled.stan.transformed_parameters, compiled.stan.model):
        interpreter.run(body)


def _failed_run(compiled: Compiled, interpreter: Interpreter) -> Fault | None:
    try:
        _run_model(compiled, interpreter)
    except Rejection:
        return None
    try:
        interpreter.run(compiled.stan.generated_quantities)
    except Fault as fault:
        return fault
    return None


def _why_no_start(compiled: Compiled, interpreter: Interpreter) -> SlicStanError | None:
    try:
        _run_model(compiled, interpreter)
    except Rejection as rejection:
        rejection.hint = rejection.hint or _NO_START
        return rejection
    if stmt := interpreter.first_impossible:
        hint = "No starting point was found. Check that the data are possible under it, and the parameters' bounds."
        return SlicStanError("This statement makes the density zero or undefined.", stmt.span, hint=hint)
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
