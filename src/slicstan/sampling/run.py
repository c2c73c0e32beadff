"""Samples a compiled program."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slicstan.engines import pystan_engine
from slicstan.engines.base import Array, Draws, EngineFailure, Progress, Settings, stan_data
from slicstan.engines.stanli_checked import CheckedModel, Miscompiled
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled
from slicstan.sampling.audit import disagreements
from slicstan.sampling.failures import EngineLimit, explained, failed_report, prepared
from slicstan.semantics.values import Value
from slicstan.tuning.forms import in_form, suited
from slicstan.tuning.session import chosen_centring, tuned_draws
from slicstan.tuning.target import Target

_Inputs = Mapping[str, Value]
LONG_RUN_SECONDS = 2.0
"""Beside such a run, a whole audit costs little."""


class Sampled(NamedTuple):
    outputs: dict[str, Array]
    """Under their public names."""
    statistics: dict[str, Array]
    program: Compiled
    """The one that the draws came from."""


def sample(compiled: Compiled, inputs: _Inputs, settings: Settings, progress: Progress | None) -> Sampled:
    if settings.engine == "pystan":
        return _on_pystan(compiled, inputs, settings, progress)
    try:
        with suppress(Miscompiled):
            return _on_stanli(compiled, inputs, settings, progress, is_careful=False)
        return _on_stanli(compiled, inputs, settings, progress, is_careful=True)
    except EngineLimit as limit:
        if settings.engine or not pystan_engine.is_installed():
            raise
        cause = limit.cause.rstrip(".") + f" (line {limit.line})" * bool(limit.line)
    warn(f"{cause}, so PyStan samples this model. Its first build takes about a minute.")
    return _on_pystan(compiled, inputs, settings, progress)


def _on_stanli(
    compiled: Compiled, inputs: _Inputs, settings: Settings, progress: Progress | None, *, is_careful: bool
) -> Sampled:
    """Whatever goes wrong with the rewrites or the tuning, the plain program has the last word."""
    plain, draws, start = compiled, None, time.perf_counter()
    if compiled.options.optimize:
        with suppress(EngineFailure):
            target = Target(*suited(compiled, inputs), inputs, settings.seed, is_careful=is_careful)
            draws = tuned_draws(target, settings, progress)
            if not _lost_rows(draws).any():
                _audit(target.program, target.inputs, settings, draws, start)
                return _outputs(compiled, target.program, target.inputs, draws)
        plain = in_form(compiled, inputs, "plain")
        if draws is None or plain.listing.text != target.program.listing.text:
            draws = None
            with suppress(EngineFailure):
                target = Target(plain, {}, inputs, settings.seed, is_careful=is_careful)
                draws = tuned_draws(target, settings, progress)
    try:
        draws = draws or _untuned_draws(plain, plain.listing.for_stanli, inputs, settings, progress, is_careful)
    except EngineFailure as failure:
        raise explained(plain, inputs, failure) from None
    _require_whole_rows(plain, inputs, settings, draws, is_careful)
    _audit(plain, inputs, settings, draws, start)
    return _outputs(compiled, plain, inputs, draws)


def _audit(program: Compiled, inputs: _Inputs, settings: Settings, draws: Draws, start: float) -> None:
    is_thorough = time.perf_counter() - start > LONG_RUN_SECONDS
    if settings.is_audited and (wrong := disagreements(program, inputs, draws, is_thorough=is_thorough)):
        cause = f"The engine, stanli, and the reference interpreter disagree on {' and '.join(wrong)}"
        warn(f"{cause}, so these draws may be wrong. Compare them with those of the engine `pystan`.")


def _on_pystan(compiled: Compiled, inputs: _Inputs, settings: Settings, progress: Progress | None) -> Sampled:
    """Each program takes a minute to build, so it is left as it is, but for a centring that stanli can pilot."""
    program, inputs = chosen_centring(compiled, inputs, settings)
    model = pystan_engine.PyStanModel(program.listing.text, stan_data(program, inputs), settings.seed)
    # From Stan's usual radius of 2, a Poisson regression on raw covariates starts at rates near exp(500), and sticks.
    for radius in [0.0] * compiled.options.optimize + [settings.init_radius]:
        try:
            return _outputs(compiled, program, inputs, model.sample(replace(settings, init_radius=radius), progress))
        except EngineFailure as failure:
            last = failure
            if failure.stage != "start":
                break
    raise explained(program, inputs, last, "pystan")


def _untuned_draws(
    program: Compiled, stan: str, inputs: _Inputs, settings: Settings, progress: Progress | None, is_careful: bool
) -> Draws:
    model = CheckedModel(stan, stan_data(program, inputs), settings.seed, fast_math=False, is_careful=is_careful)
    return model.sample(settings if model.dimension else replace(settings, warmup=0), progress)


def _outputs(compiled: Compiled, program: Compiled, inputs: _Inputs, draws: Draws) -> Sampled:
    """Those of `compiled`, from the draws of a program that was made from it."""
    wanted = {variable.name for variable in compiled.interface.outputs}
    outputs = {v.name: _output(program, inputs, v, draws) for v in program.interface.outputs if v.name in wanted}
    # They are views of the engine's rows, and would keep the compiler's own variables in memory.
    if 2 * sum(values.size for values in outputs.values()) < sum(values.size for values in draws.variables.values()):
        outputs = {name: values.copy() for name, values in outputs.items()}
    return Sampled(outputs, draws.statistics, program)


def _lost_rows(draws: Draws) -> Array:
    """When generated quantities fail, the engine fills that draw with NaN and goes on."""
    lost = np.full(draws.statistics["lp__"].shape, bool(draws.variables))
    for values in draws.variables.values():
        first: tuple[slice | int, ...] = (slice(None), slice(None), *[0] * (values.ndim - 2))
        lost &= np.isnan(values[first])
    return lost


def _require_whole_rows(
    compiled: Compiled, inputs: _Inputs, settings: Settings, draws: Draws, is_careful: bool
) -> None:
    lost = _lost_rows(draws)
    if not lost.any():
        return
    fault = None
    with suppress(EngineFailure):
        stan = compiled.listing.for_stanli.partition("\ngenerated quantities {")[0].removeprefix(
            "generated quantities {"
        )
        again = (
            _untuned_draws(compiled, stan, inputs, settings, None, is_careful)
            if compiled.interface.parameters
            else draws
        )
        fault = failed_report(compiled, inputs, again)
    share = f"This happened in {lost.sum():,} of {lost.size:,} draws."
    if fault:
        fault.hint = f"{share} {fault.hint or 'If such values are impossible, declare bounds on the parameters.'}"
        raise fault
    # Without a parameter or an int among the outputs, NaN may be just what the program computes.
    witnesses = [
        v for v in compiled.interface.outputs if v.decl.spec.type.kind == "int"
    ] + compiled.interface.parameters
    if any(variable.stan_name in draws.variables for variable in witnesses) or not lost.all():
        hint = "Look for a broken constraint, or an argument outside its domain, in what is only reported."
        raise SlicStanError(f"The generated quantities could not be computed. {share}", hint=hint)


def _output(compiled: Compiled, inputs: _Inputs, variable: Variable, draws: Draws) -> Array:
    leading = draws.statistics["lp__"].shape
    values = draws.variables.get(variable.stan_name)
    if values is None:
        values = np.empty((*leading, *_empty_shape(compiled, inputs, variable)))
    if variable.is_flat:
        values = values.reshape(*leading, int(np.prod(values.shape[2:])))
    return values.astype(np.int64) if variable.decl.spec.type.kind == "int" else values


def _empty_shape(compiled: Compiled, inputs: _Inputs, variable: Variable) -> tuple[int, ...]:
    """The engine reports nothing of a variable with no elements, not even its other sizes."""
    shape = variable.decl.spec.shape
    if not shape:
        raise SlicStanError(f"The engine gave no draws of `{variable.name}`.", variable.decl.span)
    if len(shape) > 1:
        with suppress(SlicStanError):
            interpreter = prepared(compiled, inputs)
            if 0 in (sizes := tuple(int(interpreter.value(size)) for size in shape)):
                return sizes
    return (0,) * len(shape)
