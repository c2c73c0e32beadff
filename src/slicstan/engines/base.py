"""What every engine takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slicstan.pipeline import Compiled
from slicstan.semantics.values import Value, as_json

Array = np.ndarray[Any, np.dtype[Any]]
Progress = Callable[[int, int, int], None]
"""Gets a chain's number from 0, its iterations so far, and its iterations in all."""

TITLES = {"stanli": "stanli", "cmdstan": "CmdStan", "pystan": "PyStan"}
MAX_DEPTH = 10
STANS_WARMUP = 1000
STANS_ADAPT_DELTA = 0.8
STATISTICS = ("lp__", "accept_stat__", "stepsize__", "treedepth__", "n_leapfrog__", "divergent__", "energy__")


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None leaves the choice to us."""

    seed: int
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    engine: str | None = None
    metric: str | None = None
    adapt_delta: float | None = None
    max_depth: int | None = None
    init_radius: float = 2.0
    is_audited: bool = False
    """Whether to compare a few draws with the reference interpreter."""
    thin: int = 1
    """The iterations for each draw that a fit keeps. The engines know nothing of it."""


@dataclass(frozen=True)
class Plan:
    """Where one run of NUTS starts, and what it adapts. Points and metrics are on the unconstrained scale."""

    warmup: int = STANS_WARMUP
    """Without any, the metric and the step size stay as given. Under 150, the metric does."""
    adapt_delta: float = STANS_ADAPT_DELTA
    starts: Array | None = None
    """A row for each chain. Without them, Stan picks its own."""
    is_dense: bool = False
    inverse_metric: Array | None = None
    """For each chain: a matrix if dense, or else its diagonal."""
    step_size: float | None = None

    @staticmethod
    def of(settings: Settings) -> Plan:
        """Stan's defaults, but for what the user set."""
        warmup = STANS_WARMUP if settings.warmup is None else settings.warmup
        return Plan(warmup, settings.adapt_delta or STANS_ADAPT_DELTA, is_dense=settings.metric == "dense")


class Trace(NamedTuple):
    """A run's way through the unconstrained space."""

    points: Array
    """Of shape (chains, iterations, dimension)."""
    statistics: dict[str, Array]


class Draws(NamedTuple):
    variables: dict[str, Array]
    """By Stan's names, each of shape (chains, draws, *declared shape). Empty variables are left out."""
    statistics: dict[str, Array]
    """Stan's `lp__`, `divergent__` and so on, each of shape (chains, draws)."""
    points: Array | None = None
    """The unconstrained ones, if the engine gives them."""


class EngineFailure(Exception):
    """The engine's own words, before `failures` has found the place and the cause."""

    def __init__(self, stage: str, text: str) -> None:
        super().__init__(text)
        self.stage = stage
        """`load`, `start` or `sample`."""
        self.text = text


def stan_data(compiled: Compiled, inputs: Mapping[str, Value]) -> dict[str, Any]:
    """Under the names that they have in the Stan program, as plain numbers and lists."""
    inputs = compiled.with_tables(inputs)
    return {variable.stan_name: as_json(variable.given(inputs)) for variable in compiled.interface.inputs}


def parameters_at(compiled: Compiled, variables: Mapping[str, Array], draw: int | tuple[int, int]) -> dict[str, Value]:
    """The parameters of one draw under their unique names, from draws under Stan's names."""
    drawn = [variable for variable in compiled.interface.parameters if variable.stan_name in variables]
    return {variable.decl.name: variables[variable.stan_name][draw] for variable in drawn}
