"""Tunes the sampler, and then draws."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from slicstan.engines.base import Draws, EngineFailure, Plan, Progress, Settings
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Compiled, specialised
from slicstan.sampling.tuning.cost import step_cost
from slicstan.sampling.tuning.forms import suited
from slicstan.sampling.tuning.pool import CAUTIOUS_TARGET, LONG_PATH
from slicstan.sampling.tuning.target import Target
from slicstan.sampling.tuning.warmup import cautious, tuned, untuned

_TOLERATED_DIVERGENCE = 0.0025
_MOST_RETRIES = 2
_CHEAP_RUN = 400e3
"""In microseconds of one core."""


def tuned_draws(target: Target, settings: Settings, progress: Progress | None) -> Draws:
    """The kept draws come from one run, whose metric and step size are fixed before its first."""
    spent = 0

    def warmed(iterations: int) -> None:
        nonlocal spent
        spent = iterations
        for chain in range(settings.chains if progress else 0):
            drawn(chain, 0, settings.draws)

    def drawn(chain: int, done: int, total: int) -> None:
        if progress:
            progress(chain, spent + done, spent + total)

    if not target.is_on("tuning"):
        return target.model.sample(settings, progress, untuned(target, settings))
    plan = tuned(target, settings, warmed)
    draws = target.sampled.sample(settings, drawn if progress else None, plan)
    for _ in range(_MOST_RETRIES if settings.adapt_delta is None and settings.warmup is None else 0):
        if not _deserves_retry(target, plan, draws):
            break
        # A short warm-up can miss a sharp corner. The run that found it was then one more pilot.
        plan = cautious(plan, float(draws.statistics["accept_stat__"].mean()))
        del draws
        draws = target.sampled.sample(settings, drawn if progress else None, plan)
    return draws


def _deserves_retry(target: Target, plan: Plan, draws: Draws) -> bool:
    share = float(draws.statistics["divergent__"].mean())
    if draws.statistics["divergent__"].sum() < 2:
        return False
    steps = float(draws.statistics["n_leapfrog__"].sum())
    is_cheap = steps * step_cost(target.gradient_cost, target.model.dimension) < _CHEAP_RUN
    # A smaller step would make long paths longer still, or cut them short.
    has_room = plan.adapt_delta < CAUTIOUS_TARGET and draws.statistics["n_leapfrog__"].mean() < LONG_PATH
    return is_cheap or (share > _TOLERATED_DIVERGENCE and bool(has_room))


def chosen_centring(
    compiled: Compiled, inputs: Mapping[str, Any], settings: Settings
) -> tuple[Compiled, Mapping[str, Any]]:
    """A program and its inputs for another engine, centred as a pilot on stanli suggests, if one can run."""
    program, centrings = suited(compiled, inputs, is_for_stanli=False)
    with suppress(EngineFailure):
        if centrings:
            options = replace(program.options, disable=(*program.options.disable, "standardising"))
            target = Target(replace(program, options=options), centrings, inputs, settings.seed)
            tuned(target, replace(settings, warmup=None))
            return program, target.inputs
    return specialised(compiled, DataFacts()), inputs
