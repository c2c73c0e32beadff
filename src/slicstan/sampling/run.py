"""Samples a compiled program."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from slicstan.engines.base import Array, Draws, EngineFailure, Progress, Settings
from slicstan.engines.stanli_engine import StanliModel
from slicstan.errors import SlicStanError
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled
from slicstan.sampling.failures import explained, failed_report, prepared
from slicstan.semantics.values import Value

# From Stan's usual radius of 2, a Poisson regression on raw covariates starts at rates near exp(500), and sticks.
_NEAR_ZERO = 0.0


def stan_data(compiled: Compiled, inputs: Mapping[str, Value]) -> dict[str, Value]:
    return {variable.stan_name: np.asarray(inputs[variable.name]).tolist() for variable in compiled.interface.inputs}


def sample(compiled: Compiled, inputs: Mapping[str, Value], settings: Settings, progress: Progress | None) -> Draws:
    """Draws of the outputs, under their public names."""
    try:
        draws = _draw(compiled, compiled.listing.text, inputs, settings, progress)
    except EngineFailure as failure:
        raise explained(compiled, inputs, failure) from None
    _require_whole_rows(compiled, inputs, settings, draws)
    outputs = {variable.name: _output(compiled, inputs, variable, draws) for variable in compiled.interface.outputs}
    return Draws(outputs, draws.statistics)


def _draw(
    compiled: Compiled, stan: str, inputs: Mapping[str, Value], settings: Settings, progress: Progress | None
) -> Draws:
    is_tuned = compiled.options.optimize
    model = StanliModel(stan, stan_data(compiled, inputs), settings.seed, fast_math=is_tuned)
    if is_tuned:
        try:
            return model.sample(replace(settings, init_radius=_NEAR_ZERO), progress)
        except EngineFailure as failure:
            if failure.stage != "start":
                raise
    return model.sample(settings, progress)


def _require_whole_rows(compiled: Compiled, inputs: Mapping[str, Value], settings: Settings, draws: Draws) -> None:
    """When generated quantities fail, the engine fills that draw with NaN and goes on."""
    lost = np.full(draws.statistics["lp__"].shape, bool(draws.variables))
    for values in draws.variables.values():
        lost &= np.isnan(values.reshape(*lost.shape, -1)[:, :, 0])
    if not lost.any():
        return
    fault = None
    with suppress(EngineFailure):
        stan = compiled.listing.text.partition("\ngenerated quantities {")[0].removeprefix("generated quantities {")
        has_model = compiled.interface.parameters
        fault = failed_report(compiled, inputs, _draw(compiled, stan, inputs, settings, None) if has_model else draws)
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


def _output(compiled: Compiled, inputs: Mapping[str, Value], variable: Variable, draws: Draws) -> Array:
    leading = draws.statistics["lp__"].shape
    values = draws.variables.get(variable.stan_name)
    if values is None:
        values = np.empty((*leading, *_empty_shape(compiled, inputs, variable)))
    if variable.is_flat:
        values = values.reshape(*leading, int(np.prod(values.shape[2:])))
    return values.astype(np.int64) if variable.decl.spec.type.kind == "int" else values


def _empty_shape(compiled: Compiled, inputs: Mapping[str, Value], variable: Variable) -> tuple[int, ...]:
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
