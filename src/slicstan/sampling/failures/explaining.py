"""Turns an engine's failure into an error with a place and a cause, by running the program in the interpreter."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from itertools import cycle, islice

import numpy as np

from slicstan.analysis.effects import CallGraph
from slicstan.depth import with_deep_stack
from slicstan.engines import cmdstan_engine, messages, pystan_engine
from slicstan.engines.base import Array, EngineFailure, parameters_at, stan_data
from slicstan.engines.messages import Feature, Kind, Message
from slicstan.engines.stanli_engine import StanliModel
from slicstan.errors import Note, SlicStanError
from slicstan.pipeline import Compiled
from slicstan.sampling.failures import places
from slicstan.sampling.failures.recording import Budget, TooDeep
from slicstan.sampling.failures.recursion import STANLIS_DEPTH, deep_recursion
from slicstan.sampling.failures.replay import Failure, Replay
from slicstan.sampling.failures.starts import NO_START, StartSearch, with_count
from slicstan.semantics.constraints import constrained_value
from slicstan.semantics.faults import Rejection
from slicstan.semantics.interpreter import Request, Supply
from slicstan.semantics.runs import given_or_central
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE
from slicstan.syntax.names import stem

_MOST_REPLAYED_DRAWS = 400
_MOST_REPLAYED_POINTS = 100
_MOST_REPEATS = 2_000
_PLAIN_RUNS = 20
_GRADIENTS_TRIED = 20
_Inputs = Mapping[str, Value]
_Draws = Mapping[str, Array]


class EngineLimit(SlicStanError):
    """The program is sound, but stanli cannot run it."""


def explained(compiled: Compiled, inputs: _Inputs, failure: EngineFailure, engine: str = "stanli") -> SlicStanError:
    """An `EngineLimit` if the program is sound and another engine could run it."""
    message, span = messages.read(failure, engine), NOWHERE
    if message.kind == Kind.IMPROPER:
        hint = "Look for a parameter that has no prior and that the data do not pin down."
        return SlicStanError("The posterior is improper: the density does not fall off in some direction.", hint=hint)
    searches = [_missing, _too_deep, _in_density, _at_cited_lines, _in_a_run, _endless_recursion, _rejected_data]
    for search in searches + [_unsupported, _statement_without_start] * (engine == "stanli"):
        try:
            if error := with_deep_stack(search)(compiled, inputs, message):
                return error
        except RecursionError:
            raise  # A caller is under `with_deep_stack`, and starts again with more room.
        except Exception:  # Whatever goes wrong in a search, the engine's own failure must be told.
            continue
    with suppress(Exception):
        span = places.mentioned_place(compiled, message)
    doing = "load this program" if message.is_from_loading else "sample"
    cause = NO_START if message.kind == Kind.NO_START else f"The engine could not {doing}."
    return SlicStanError(f"{cause} The engine says: {message.reason}", span)


def _after_data(compiled: Compiled, inputs: _Inputs, supply: Supply) -> tuple[Replay, Failure | None]:
    """A replay that has run the data and transformed data blocks, and what stopped it."""
    replay = Replay(compiled, supply, Budget.for_inputs(inputs))
    return replay, replay.stopped((*compiled.stan.data, *compiled.stan.transformed_data))


def _missing(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    # stanli has the same words for a `fatal_error` that it lacks, and for one that runs on the data.
    may_have_run = Feature.FATAL_ERROR in message.lacking_features
    if may_have_run and (found := _after_data(compiled, inputs, given_or_central(inputs))[1]):
        return found.error
    for what, span in places.missing_features(compiled, message):
        if span.source.text:
            return EngineLimit(f"The engine, stanli, lacks {what}.", span, hint=_alternatives())
    return None


def _too_deep(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    return _of_recursion(compiled, given_or_central(inputs)) if message.kind == Kind.TOO_DEEP else None


def _of_recursion(compiled: Compiled, supply: Supply) -> SlicStanError:
    call, error = deep_recursion(compiled, supply)
    what = f"`{stem(call.name)}`" if call else "this program"
    cause = f"The engine, stanli, allows calls only {STANLIS_DEPTH} deep, and the recursion of {what} may go deeper."
    return error or EngineLimit(cause, call.span if call else NOWHERE, hint=_alternatives())


def _in_density(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    if message.kind == Kind.NO_START:
        return StartSearch(compiled, inputs).cause()
    return StartSearch(compiled, inputs).fault_in_data() if message.is_from_loading else None


def _at_cited_lines(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    if not (spans := places.cited_places(compiled, message)):
        return None
    notes = [Note(span, "in this call:") for span in spans[1:4]]
    return SlicStanError(f"{message.reason}.", spans[0], hint=NO_START * (message.kind == Kind.NO_START), notes=notes)


def _in_a_run(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    """What goes wrong in the Stan program at a central point, or else at one of some points around it."""
    if message.kind == Kind.NO_START:
        return None
    stan, rng, point, central = compiled.stan, np.random.default_rng(0), 0, given_or_central(inputs)

    def scattered(request: Request) -> Value:
        if not point:
            return central(request)
        return constrained_value(request.decl.spec.keyword, rng.uniform(-2, 2, request.shape), request.limits)

    replay, found = _after_data(compiled, inputs, scattered)
    if found:
        return with_count(found)
    for point in range(_MOST_REPLAYED_POINTS):
        found = replay.stopped((*stan.parameters, *stan.transformed_parameters, *stan.model))
        if found and isinstance(found.error, Rejection):
            continue
        found = found or replay.stopped(stan.generated_quantities)
        # A value that is impossible far from the posterior says nothing of what the engine met.
        if found and not (point and isinstance(found.error, Rejection)):
            return with_count(found)
    return None


def _endless_recursion(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    """stanli has other words for a recursion that it tries to unfold as it loads."""
    is_possible = message.is_from_loading and CallGraph(compiled.stan.functions).recursive
    return deep_recursion(compiled, given_or_central(inputs))[1] if is_possible else None


def _rejected_data(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    span = next(places.quoted_rejections(compiled, message), None) if message.is_from_loading else None
    return span and SlicStanError(f"The program rejects its data: {message.reason}", span)


def _unsupported(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    if not (message.is_from_loading or message.kind == Kind.UNSUPPORTED):
        return None

    def is_refused(stan: str) -> bool:
        try:
            StanliModel(stan, data, 0, fast_math=False)
        except EngineFailure as again:
            return messages.read(again, "stanli").is_like(message)
        return False

    data, span = stan_data(compiled, inputs), NOWHERE
    with suppress(Exception):  # Without a place it is still a limit, and another engine can take over.
        span = places.first_refused(compiled, is_refused) if message.is_from_loading else NOWHERE
    cause = f"The engine, stanli, cannot run this {'program' if span == NOWHERE else 'statement'}."
    notes = [Note(NOWHERE, f"it says: {message.reason}")]
    return EngineLimit(cause, span, hint=_alternatives(), notes=notes)


def _statement_without_start(compiled: Compiled, inputs: _Inputs, message: Message) -> SlicStanError | None:
    """Where the interpreter finds no cause, the engine can still show the statement."""
    if message.kind != Kind.NO_START:
        return None

    def has_no_start(stan: str) -> bool:
        model = StanliModel(stan, data, 0, fast_math=False)
        points = np.random.default_rng(0).uniform(-2, 2, (_GRADIENTS_TRIED, model.dimension))
        return not np.isfinite(model.gradients(points)[0]).any()

    data = stan_data(compiled, inputs)
    if (span := places.first_refused(compiled, has_no_start, only_in_model=True)) == NOWHERE:
        return None
    cause = "With this statement, the density or its gradient is not finite at any point that was tried."
    return SlicStanError(cause, span, hint=f"{NO_START} Check the values that it reads, and their scale.")


def _alternatives() -> str:
    if pystan_engine.is_installed() and not cmdstan_engine.is_installed():
        return "Sample with the engine `pystan`, or write it in another way."
    needs = "" if cmdstan_engine.is_installed() else f" ({cmdstan_engine.HOW_TO_INSTALL})"
    return f"Sample with the engine `cmdstan`{needs}, or write it in another way."


def fault_in_generated_quantities(compiled: Compiled, inputs: _Inputs, draws: _Draws) -> SlicStanError | None:
    """The first fault that generated quantities meet on these draws, one in each row. It never raises."""
    with suppress(Exception):  # The caller has the engine's own failure to tell.
        return _first_fault(compiled, inputs, draws)
    return None


@with_deep_stack
def _first_fault(compiled: Compiled, inputs: _Inputs, draws: _Draws) -> SlicStanError | None:
    stan, drawn = compiled.stan, dict[str, Value]()
    supply = given_or_central(inputs, drawn)
    replay, found = _after_data(compiled, inputs, supply)
    # The interpreter's random numbers are not the engine's, so a failure that depends on them may take many runs.
    for number, pick in enumerate(islice(cycle(_extremes_first(draws)), _MOST_REPEATS)):
        if found or (number >= _MOST_REPLAYED_DRAWS and not replay.has_drawn):
            break
        drawn.update(parameters_at(compiled, draws, pick))
        replay.favours_tails = number >= _PLAIN_RUNS
        try:
            found = replay.stopped((*stan.parameters, *stan.transformed_parameters))
            found = found or replay.stopped(stan.generated_quantities)
        except TooDeep:
            return _of_recursion(compiled, supply)
    if found is None or found.error.span == NOWHERE:
        return None
    found.error.hint = found.error.hint or "Check the data." * found.is_from_data
    return with_count(found)


def _extremes_first(draws: _Draws) -> list[int]:
    """A rare failure is likeliest where some parameter is least or greatest."""
    count = max(map(len, draws.values()), default=_MOST_REPLAYED_DRAWS)
    order: list[int] = []
    for values in draws.values():
        columns = values.reshape(count, -1)[:, : _MOST_REPLAYED_DRAWS // 8]
        order += [*columns.argmin(axis=0), *columns.argmax(axis=0)]
    return list(dict.fromkeys([*order, *range(count)]))[:_MOST_REPLAYED_DRAWS]
