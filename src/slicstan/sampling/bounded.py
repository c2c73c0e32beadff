"""Rejection sampling for latents that were integrated out without their bounds.

The posterior with the bounds is the one without, given that they hold. So the latents are drawn equally often at each
point of a chain, and the draws that keep to the bounds are a sample from the posterior of all the parameters.
"""

from __future__ import annotations

import numpy as np

from slicstan.engines.base import Array, Draws
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.rewrite import WITHIN_BOUNDS
from slicstan.pipeline import Compiled

_MOST_TRIES = 60
"""At each point."""
_LEAST_SHARE = 0.15
"""Of a chain's points that count, by Kish's formula. With fewer, the bounds pull the posterior into its tail."""


def is_relaxed(program: Compiled) -> bool:
    return any(variable.name == WITHIN_BOUNDS for variable in program.interface.outputs)


def within_bounds(program: Compiled, model: StanliModel, draws: Draws, seed: int) -> Draws | None:
    """As many draws as before, in the order of the chains. None if too few keep to the bounds, or if one is lost."""
    flag = next(variable.stan_name for variable in program.interface.outputs if variable.name == WITHIN_BOUNDS)
    if draws.variables[flag].all():
        return draws
    if draws.points is None or draws.variables[flag].mean() * _MOST_TRIES < 1.2:
        return None
    random, chains = np.random.default_rng(seed), list[tuple[Array, Array]]()
    for points in draws.points:
        if not (chain := _accepted(model, flag, points, random)):
            return None
        chains.append(chain)
    picks = np.arange(len(chains))[:, None], np.array([iterations for iterations, _ in chains])
    statistics = {name: values[picks] for name, values in draws.statistics.items()}
    return Draws(model.variables(np.array([rows for _, rows in chains])), statistics, draws.points[picks])


def _accepted(model: StanliModel, flag: str, points: Array, random: np.random.Generator) -> tuple[Array, Array] | None:
    """The iteration that each draw belongs to, and its outputs."""
    iterations, rows = list[Array](), list[Array]()
    while sum(map(len, iterations)) < len(points):
        tried, is_lost = model.rows_at(points, int(random.integers(2**31)))
        if is_lost.any() or len(rows) == 2 * _MOST_TRIES:
            return None
        iterations.append(np.flatnonzero(model.variables(tried[None])[flag][0]))
        rows.append(tried[iterations[-1]])
    order = np.argsort(owners := np.concatenate(iterations), kind="stable")
    if len(owners) ** 2 < _LEAST_SHARE * len(points) * (np.bincount(owners) ** 2).sum():
        return None
    kept = order[((np.arange(len(points)) + random.random()) * len(order) / len(points)).astype(int)]
    return owners[kept], np.concatenate(rows)[kept]
