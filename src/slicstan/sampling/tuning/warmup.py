"""Warm-up that lasts only as long as it needs to.

The chains first travel to the bulk of the posterior, each under its own metric, unless an approximation takes them
there. Then they pool their draws. If that goes slowly, other coordinates get a trial. Chains that do not come to agree
go through Stan's own warm-up, each from where it is.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from slicstan.engines.base import Array, Plan, Settings
from slicstan.sampling.tuning import laplace, steps
from slicstan.sampling.tuning.blas import one_blas_thread
from slicstan.sampling.tuning.chains import STANS_SHORTEST, Budget, Chains
from slicstan.sampling.tuning.cost import step_cost
from slicstan.sampling.tuning.metric import Metric, estimated, is_dense_cheaper, scales_from
from slicstan.sampling.tuning.pool import CAUTIOUS_TARGET, Pool
from slicstan.sampling.tuning.standardising.fitting import Pilot
from slicstan.sampling.tuning.target import Target

_TRAVELS = (16, 16, 20, 30, 40, 50, 80)
_SHORTEST_OWN, _SETTLING, _TRIAL_WINDOWS = 100, 8, 3
_SLOW, _VERY_SLOW = 40, 200
"""In steps for an effective draw. Standardised latents need about ten."""
_COSTLY_RUN, _COSTLY_STEP = 1e6, 3.0
"""In microseconds. Standardising takes a tenth of a second or more."""


def tuned(target: Target, settings: Settings, report: Callable[[int], None] | None = None) -> Plan:
    """The plan for the kept draws. `report` gets the number of iterations so far."""
    if not target.model.dimension:
        return Plan(warmup=0)
    with np.errstate(all="ignore"), one_blas_thread():
        return _Warmup(target, settings, report).plan()


def untuned(target: Target, settings: Settings) -> Plan:
    """Stan's own warm-up, from starts at which it does not stick."""
    starts = _starts(target, settings, np.random.default_rng(settings.seed)) if target.model.dimension else None
    return replace(Plan.of(settings), starts=starts)


def _starts(target: Target, settings: Settings, random: np.random.Generator) -> Array | None:
    if target.starts is not None:
        return target.starts.copy()
    return laplace.dispersed(target.model, random, settings.chains, settings.init_radius)


def cautious(plan: Plan, acceptance: float) -> Plan:
    """The plan for another try, after one that diverged at this acceptance."""
    target = max(CAUTIOUS_TARGET, 1 - (1 - acceptance) / 3)
    if plan.warmup or not plan.step_size:
        return replace(plan, adapt_delta=target)
    return replace(plan, adapt_delta=target, step_size=steps.rescaled(plan.step_size, acceptance, target))


class _Warmup:
    def __init__(self, target: Target, settings: Settings, report: Callable[[int], None] | None) -> None:
        self._target, self._settings, self._dimension = target, settings, target.model.dimension
        self._random, self._budget = np.random.default_rng(settings.seed), Budget(settings, report)
        self._chains = Chains(target, settings, self._random, self._budget, steps.first_step(self._dimension))

    def plan(self) -> Plan:
        target, chains, count, radius = self._target, self._chains, self._settings.chains, self._settings.init_radius
        is_laplace = target.is_on("laplace") and not (target.is_hierarchical and self._may_standardise)
        modes = laplace.modes(target.model, self._random, radius) if is_laplace and target.starts is None else []
        if modes:
            own = [modes[chain % len(modes)] for chain in range(count)]
            chains.positions = np.array([laplace.overdispersed(target.model, self._random, mode) for mode in own])
            if len(modes) > 1 or self._budget.total < _SHORTEST_OWN:
                return chains.stans_own([self._metric_of(mode) for mode in own])
            metric = self._metric_of(modes[0])
            chains.run(Plan(_TRAVELS[0] * 3 // 4, is_dense=metric.axes is not None, inverse_metric=metric.inverse), 6)
            return self._settled(Pool(chains, metric, is_metric_known=True))
        starts = _starts(target, self._settings, self._random)
        if starts is None:
            return Plan.of(self._settings)
        chains.positions = starts
        if self._budget.total < _SHORTEST_OWN:
            return replace(Plan.of(self._settings), starts=starts)
        scales, has_arrived = self._travelled()
        if not has_arrived and self._budget.left >= STANS_SHORTEST:
            return chains.stans_own([Metric(row) for row in scales])
        return self._settled(Pool(chains, Metric(np.exp(np.log(scales).mean(axis=0)))))

    @property
    def _may_standardise(self) -> bool:
        is_costly = step_cost(self._target.gradient_cost, self._dimension) > _COSTLY_STEP
        return is_costly and self._target.is_on("standardising") and self._budget.total >= _SHORTEST_OWN

    def _metric_of(self, mode: laplace.Laplace) -> Metric:
        spreads = np.linalg.norm(mode.axes, axis=1)
        scales = np.sqrt(spreads / np.linalg.norm(np.linalg.inv(mode.axes), axis=0))
        diagonal, dense = Metric(scales), Metric(scales, mode.axes / scales[:, None])
        is_cheaper = is_dense_cheaper(diagonal.slowdown(dense), self._dimension, self._target.gradient_cost)
        return dense if (self._settings.metric or ("dense" if is_cheaper else "diag")) == "dense" else diagonal

    def _travelled(self) -> tuple[Array, bool]:
        """Each chain's scales, and whether all have stopped climbing."""
        chains, usual = self._chains, 1 + np.sqrt(self._dimension / 2)
        is_free = self._target.starts is None
        scales = np.maximum(np.abs(chains.gradients(chains.positions)), 1) ** -0.5
        for number, length in enumerate(_TRAVELS):
            if self._budget.spent + length > self._budget.total * 0.6:
                break
            trace = chains.run(Plan(length, inverse_metric=scales**2), 5 + (number + 1) // 2)
            points = trace.points[:, length // 4 :]
            gradients = chains.gradients(points)
            early, late = (half.mean(axis=1) for half in np.array_split(trace.statistics["lp__"], 2, axis=1))
            has_arrived = number > 0 and bool(np.all(late - early < 2 * usual))
            if number and (reshaped := chains.reshaped(points, gradients)):
                (points, gradients), scales = reshaped, np.sqrt(scales)
            scales = scales_from(points, gradients, scales)
            if not number and is_free and self._may_standardise and self._standardised(scales):
                return np.ones_like(scales), True
            if is_free and (number > 1 or has_arrived):
                has_arrived &= not self._rescued(late, late - early, scales, 20 + 10 * usual)
            if has_arrived:
                return scales, True
        return scales, False

    def _standardised(self, scales: Array) -> bool:
        """Tries to go on under a transform that needs no draws from the bulk, from fresh starts."""
        chains = self._chains
        if not self._target.standardise(Pilot(chains.positions, scales), self._random):
            return False
        assert self._target.standardised
        chains.positions, chains.step = self._target.standardised.starts(len(scales), self._random), 0.8 * chains.step
        chains.run(Plan(_SETTLING, inverse_metric=np.ones(self._dimension)), 4)
        return True

    def _rescued(self, densities: Array, gains: Array, scales: Array, gap: float) -> bool:
        """Moves chains that are stuck where there is no mass to speak of, if they are not the greater part."""
        masses = densities + np.log(scales).sum(axis=1)
        best = masses.argmax()
        deficits = np.minimum(densities[best] - densities, masses[best] - masses)
        is_behind = deficits > gap
        is_stuck = is_behind & (gains < deficits / 2)
        if not is_stuck.any() or 2 * is_behind.sum() > len(masses) or (~is_behind).sum() < 2:
            return False
        leaders = self._random.choice(np.flatnonzero(~is_behind), is_stuck.sum())
        self._chains.positions[is_stuck], scales[is_stuck] = self._chains.positions[leaders], scales[leaders]
        return True

    def _settled(self, pool: Pool) -> Plan:
        """If the pool is slow, the one that goes on is the fastest of it and those in other coordinates."""
        _advance(pool, _TRIAL_WINDOWS)
        is_costly = pool.cost_per_draw * self._settings.chains * self._settings.draws > _COSTLY_RUN
        if is_costly and self._may_standardise and self._settings.warmup is None:
            for slow, rival_of in (_SLOW, self._standardised_anew), (_VERY_SLOW, self._unstandardised):
                if pool.steps_per_draw > slow and self._budget.left > 2 * STANS_SHORTEST and (rival := rival_of(pool)):
                    _advance(rival, _TRIAL_WINDOWS - 1)
                    pool = min(pool, rival, key=lambda each: each.cost_per_draw)
        while not pool.plan:
            pool.advance()
        self._target.become(pool.chains.target)
        return replace(pool.plan, warmup=min(pool.plan.warmup, self._budget.left))

    def _standardised_anew(self, pool: Pool) -> Pool | None:
        """Around the pool's draws, unless it has a transform that was fitted where they are."""
        old = pool.chains.target.standardised
        if old and old.transform.covers(pool.points.reshape(-1, self._dimension)):
            return None
        chains, draws, scales = self._in_own_coordinates(pool)
        flat = draws.reshape(-1, self._dimension)
        pilot = Pilot(chains.positions, np.tile(scales, (len(draws), 1)), flat)
        if not (chains.target.standardise(pilot, self._random) and chains.target.standardised):
            return None
        points = chains.target.standardised.transform.standardised(flat).reshape(draws.shape)
        chains.positions, chains.step = points[:, -1].copy(), steps.first_step(self._dimension) / 2
        return self._pool_after(chains, points)

    def _unstandardised(self, pool: Pool) -> Pool | None:
        return self._pool_after(*self._in_own_coordinates(pool)[:2]) if pool.chains.target.standardised else None

    def _in_own_coordinates(self, pool: Pool) -> tuple[Chains, Array, Array]:
        """Other chains at the same places, with no transform, and the pool's draws and their scales there."""
        target, draws = copy(pool.chains.target), pool.points.reshape(-1, self._dimension)
        if target.standardised:
            draws, target.standardised = target.standardised.transform.original(draws)[0], None
        scales = scales_from(draws, target.model.gradients(draws)[1], draws.std(axis=0))
        draws = draws.reshape(pool.points.shape)
        return replace(pool.chains, target=target, positions=draws[:, -1].copy()), draws, scales

    def _pool_after(self, chains: Chains, points: Array) -> Pool:
        """One whose first metric comes from these draws."""
        gradients = chains.gradients(points)
        flat = [part.reshape(-1, self._dimension) for part in chains.reshaped(points, gradients) or (points, gradients)]
        first = Metric(flat[0].std(axis=0))
        return Pool(
            chains, estimated(flat[0], flat[1], first, self._settings.metric or "diag", chains.target.gradient_cost)
        )


def _advance(pool: Pool, windows: int) -> None:
    while not pool.plan and pool.windows < windows:
        pool.advance()
