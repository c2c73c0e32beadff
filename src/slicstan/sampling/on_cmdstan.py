"""Samples on CmdStan, with the centring, starts, metric and step size of a pilot run on stanli, if that can run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slicstan.engines.base import Array, Draws, EngineFailure, Plan, Progress, Settings, stan_data
from slicstan.engines.cmdstan_engine import CmdStanModel
from slicstan.engines.compiled_stan import for_compiled_stan
from slicstan.engines.stanli_checked import Miscompiled
from slicstan.passes.rewrite import Centring
from slicstan.pipeline import Compiled
from slicstan.sampling.starts import Locator, Starts, stan_inits
from slicstan.sampling.tuning.target import Target, before_pilot
from slicstan.sampling.tuning.warmup import cautious, tuned
from slicstan.semantics.values import Value

_Inputs = Mapping[str, Value]
_Starts = list[dict[str, Array]]
_TOLERATED_DIVERGENCES = 1
_NEAR_ZERO = 0.1


def cmdstan_model(program: Compiled, inputs: _Inputs, seed: int) -> CmdStanModel:
    listing = for_compiled_stan(program).listing
    return CmdStanModel(listing.text, stan_data(program, inputs), seed, listing.origins)


def draws_on_cmdstan(
    program: Compiled,
    centrings: Mapping[str, Centring],
    inputs: _Inputs,
    settings: Settings,
    progress: Progress | None,
    given: Starts | None = None,
) -> tuple[_Inputs, Draws]:
    """Also gives the inputs, with those that hold the centring."""
    is_tuned = program.options.optimize and "tuning" not in program.options.disable
    if pilot := is_tuned and _pilot(program, centrings, inputs, settings, given):
        inputs, plan, starts = pilot
        model = cmdstan_model(program, inputs, settings.seed)
        draws = model.sample(settings, progress, plan, starts)
        is_ours = settings.adapt_delta is None and settings.warmup is None
        if is_ours and draws.statistics["divergent__"].sum() > _TOLERATED_DIVERGENCES:
            plan = cautious(plan, float(draws.statistics["accept_stat__"].mean()))
            draws = model.sample(settings, progress, plan, starts)
        return inputs, draws
    inputs = before_pilot(inputs, centrings)
    model = cmdstan_model(program, inputs, settings.seed)
    if given:
        starts = stan_inits(program, inputs, given, settings.seed)
        return inputs, model.sample(settings, progress, Plan.of(settings), starts)
    if program.options.optimize:
        # From Stan's usual radius, a Poisson regression on raw covariates starts at rates near exp(500), and sticks.
        try:
            return inputs, model.sample(replace(settings, init_radius=_NEAR_ZERO), progress, Plan.of(settings))
        except EngineFailure as failure:
            if failure.stage != "start":
                raise
    return inputs, model.sample(settings, progress, Plan.of(settings))


def _pilot(
    program: Compiled, centrings: Mapping[str, Centring], inputs: _Inputs, settings: Settings, given: Starts | None
) -> tuple[_Inputs, Plan, _Starts] | None:
    """Whatever it finds, the posterior is CmdStan's own. So a pilot that fails costs only time."""
    options = replace(program.options, disable=(*program.options.disable, "standardising"))
    try:
        target = Target(replace(program, options=options), centrings, inputs, settings.seed)
        if given:
            target.starts = Locator(program, target.inputs, given, settings.seed).points(target.model)
        plan = tuned(target, settings)
    except (EngineFailure, Miscompiled):
        return None
    if plan.starts is None:
        return None
    values = target.model.values_at(plan.starts, [variable.stan_name for variable in program.interface.parameters])
    if not all(np.isfinite(part).all() for part in values.values()):
        return None
    return (
        target.inputs,
        plan,
        [{name: part[chain] for name, part in values.items()} for chain in range(settings.chains)],
    )
