"""Tunes the sampler, and then draws."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from slicstan.engines.base import Draws, EngineFailure, Progress, Settings
from slicstan.pipeline import Compiled, advised
from slicstan.rewrites.base import Advice
from slicstan.tuning.target import Target, suited
from slicstan.tuning.warmup import CAUTIOUS_TARGET, cautious, tuned, untuned

_TOLERATED_DIVERGENCE = 0.001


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
    draws = target.model.sample(settings, drawn if progress else None, plan)
    is_ours = settings.adapt_delta is None and settings.warmup is None and plan.adapt_delta < CAUTIOUS_TARGET
    if is_ours and draws.statistics["divergent__"].mean() > _TOLERATED_DIVERGENCE:
        # A short warm-up can miss a sharp corner. The run that found it was then one more pilot.
        plan = cautious(plan, float(draws.statistics["accept_stat__"].mean()))
        del draws
        return target.model.sample(settings, drawn if progress else None, plan)
    return draws


def chosen_centring(
    compiled: Compiled, inputs: Mapping[str, Any], settings: Settings
) -> tuple[Compiled, Mapping[str, Any]]:
    """A program and its inputs for another engine, centred as a pilot on stanli suggests, if one can run."""
    program, centrings = suited(compiled, inputs)
    with suppress(EngineFailure):
        if centrings:
            target = Target(program, centrings, inputs, settings.seed)
            tuned(target, replace(settings, warmup=None))
            return program, target.inputs
    return advised(compiled, Advice()), inputs
