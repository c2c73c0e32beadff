"""From an engine's draws to the outputs of the user's program."""

from __future__ import annotations

from collections.abc import Container, Mapping
from contextlib import suppress

import numpy as np

from slicstan.engines.base import Array, Draws, EngineFailure
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import load
from slicstan.errors import SlicStanError
from slicstan.lowering.interface import Variable
from slicstan.passes.rewrite import RAISED_JITTER
from slicstan.pipeline import Compiled, with_stan
from slicstan.sampling.failures.explaining import fault_in_generated_quantities
from slicstan.semantics.values import Value

_Inputs = Mapping[str, Value]
_MOST_EXAMINED = 400


def public_outputs(program: Compiled, inputs: _Inputs, draws: Draws, wanted: Container[str]) -> dict[str, Array]:
    outputs = {v.name: _output(program, inputs, v, draws) for v in program.interface.outputs if v.name in wanted}
    # They are views of the engine's rows, and would keep the compiler's own variables in memory.
    if 2 * sum(values.size for values in outputs.values()) < sum(values.size for values in draws.variables.values()):
        outputs = {name: values.copy() for name, values in outputs.items()}
    return outputs


def with_raised_jitter(program: Compiled, draws: Draws) -> list[str]:
    """The latents of Gaussian processes that were drawn, in some draws, for a kernel with more jitter."""
    flags = [variable for variable in program.interface.outputs if variable.name.startswith(RAISED_JITTER)]
    return [flag.name.removeprefix(RAISED_JITTER) for flag in flags if draws.variables[flag.stan_name].any()]


def raised_jitter_error(name: str) -> SlicStanError:
    cause = (
        f"The kernel whose Cholesky factor multiplies `{name}` is singular to rounding, so its draws are for a kernel"
        " with more jitter, and do not give back the process. The other parameters are exact."
    )
    return SlicStanError(cause, hint="Give the kernel a jitter of 1e-8 of its diagonal, or disable `gaussian-latents`.")


def lost_draws(draws: Draws) -> Array:
    """Which draws stanli filled with NaN, as it does when generated quantities fail."""
    lost = np.full(draws.statistics["lp__"].shape, bool(draws.variables))
    for values in draws.variables.values():
        first: tuple[slice | int, ...] = (slice(None), slice(None), *[0] * (values.ndim - 2))
        lost &= np.isnan(values[first])
    return lost


def require_whole_draws(program: Compiled, inputs: _Inputs, draws: Draws, seed: int) -> None:
    """Raises an error at the statement that failed, if any draw was lost."""
    lost = lost_draws(draws)
    if not lost.any():
        return
    share, fault = f"This happened in {lost.sum():,} of {lost.size:,} draws.", None
    with suppress(EngineFailure):
        fault = fault_in_generated_quantities(program, inputs, _parameters_of_lost(program, inputs, draws, lost, seed))
    if fault:
        fault.hint = f"{share} {fault.hint or 'If such values are impossible, declare bounds on the parameters.'}"
        raise fault
    # Without a parameter or an int among the outputs, NaN may be just what the program computes.
    ints = [variable for variable in program.interface.outputs if variable.decl.spec.type.kind == "int"]
    if any(v.stan_name in draws.variables for v in (*ints, *program.interface.parameters)) or not lost.all():
        hint = "Look for a broken constraint, or an argument outside its domain, in what is only reported."
        raise SlicStanError(f"The generated quantities could not be computed. {share}", hint=hint)


def _parameters_of_lost(program: Compiled, inputs: _Inputs, draws: Draws, lost: Array, seed: int) -> dict[str, Array]:
    """The program without generated quantities gives them, from the unconstrained points."""
    if not program.interface.parameters:
        return {}
    assert draws.points is not None
    model = load(with_stan(program, program.stan._replace(generated_quantities=())), inputs, seed)
    return model.outputs_at(draws.points[lost][:_MOST_EXAMINED], seed)[0]


def _output(program: Compiled, inputs: _Inputs, variable: Variable, draws: Draws) -> Array:
    leading = draws.statistics["lp__"].shape
    values = draws.variables.get(variable.stan_name)
    if values is None:
        values = np.empty((*leading, *_empty_shape(program, inputs, variable)))
    if variable.is_flat:
        values = values.reshape(*leading, int(np.prod(values.shape[2:])))
    return values.astype(np.int64) if variable.decl.spec.type.kind == "int" else values


def _empty_shape(program: Compiled, inputs: _Inputs, variable: Variable) -> list[int]:
    """The engine reports nothing of a variable with no elements, not even its other sizes."""
    decl = variable.decl
    if not decl.spec.shape:
        raise SlicStanError(f"The engine gave no draws of `{variable.name}`.", decl.span)
    sizes = Preflight(program, inputs).shapes([decl]).get(decl.name, []) if len(decl.spec.shape) > 1 else []
    return sizes if 0 in sizes else [0] * len(decl.spec.shape)
