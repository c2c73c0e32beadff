"""The chains pool their draws, in ever longer windows, until the metric and the step size have settled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slicstan.engines.base import STANS_ADAPT_DELTA, Array, Plan, Trace
from slicstan.sampling.tuning import steps
from slicstan.sampling.tuning.chains import STANS_SHORTEST, Chains
from slicstan.sampling.tuning.cost import draw_cost
from slicstan.sampling.tuning.metric import Metric, draws_for_dense, estimated, scales_from

CAUTIOUS_TARGET, LONG_PATH = 0.95, 250
_USUAL_TARGET = 0.85
_WINDOWS = (25, 30, 45, 60, 90, 130, 180)
_PROBE, _PATIENCE = 4, 300
_NEARLY_NORMAL, _SETTLED = 0.12, 1.3
_LEAST_ESS, _LEAST_POOL, _LARGEST_R_HAT = 40, 300, 1.5


class Pool:
    def __init__(self, chains: Chains, metric: Metric, *, is_metric_known: bool = False) -> None:
        self.chains, self._metric, self._settings = chains, metric, chains.settings
        self._first, self._kind = chains.budget.spent, chains.settings.metric
        self._acceptance = chains.settings.adapt_delta or _USUAL_TARGET
        self._change = 1.0 if is_metric_known else np.inf
        self._diagonal_cost = np.inf
        self.points = self._gradients = np.empty((len(chains.positions), 0, len(metric.scales)))
        self.windows = 0
        self.steps_per_draw = self.cost_per_draw = np.inf
        """For an effective draw of the slowest coordinate, in the last window. The cost is in microseconds."""
        self.plan: Plan | None = None
        """For the kept draws, once all has settled."""

    def advance(self) -> None:
        """By one window."""
        chains, settings, number = self.chains, self._settings, self.windows
        is_timed, length = settings.warmup is not None, _WINDOWS[number]
        if self._change > _SETTLED:
            self._probe()
        is_last = number == len(_WINDOWS) - 1 or chains.budget.left < 2.5 * length
        length = chains.budget.left if is_last and is_timed else min(length, chains.budget.left)
        if not length:
            return self._finish()
        trace = chains.run(chains.fixed(self._metric), 6 + number, length)
        self.windows += 1
        acceptance, step = float(trace.statistics["accept_stat__"].mean()), chains.step
        has_diverged = number > 0 and trace.statistics["divergent__"].sum() > 1
        has_diverged &= acceptance > self._acceptance - 0.1
        # A higher target makes paths longer. Once it can rise no further, more windows would only cost time.
        is_long = trace.statistics["n_leapfrog__"].mean() > LONG_PATH
        has_diverged &= self._acceptance < CAUTIOUS_TARGET and not (settings.adapt_delta or is_long)
        if has_diverged:
            self._acceptance = min(CAUTIOUS_TARGET, self._acceptance + 0.05)
        chains.step = steps.rescaled(step, acceptance, self._acceptance)
        if is_last:
            return self._finish()
        self._add(trace)
        is_patient = chains.budget.spent - self._first < _PATIENCE - 50 or chains.budget.left < STANS_SHORTEST
        if not is_patient and _r_hat(self.points) > _LARGEST_R_HAT:
            scales = scales_from(self.points, self._gradients, self._metric.scales)
            self.plan = chains.stans_own([Metric(row) for row in scales])
            return None
        misfit, count = self._update_metric(), self.points[..., 0].size
        if is_timed or has_diverged or self._change > _SETTLED or count * _least_share(self.points) < _LEAST_ESS:
            return None
        is_usual = not settings.adapt_delta and self._acceptance == _USUAL_TARGET
        if misfit < _NEARLY_NORMAL and is_usual and acceptance > 0.6:
            chains.step = steps.efficient(step, acceptance, STANS_ADAPT_DELTA)
            self._finish()
        elif count >= _LEAST_POOL and abs(np.log(chains.step / step)) < 0.25:
            self._finish()
        return None

    def _finish(self) -> None:
        chains = self.chains
        if chains.target.standardised and not self._settings.adapt_delta:
            chains.step = steps.within_band(chains.step)
        self.plan = replace(chains.fixed(self._metric), adapt_delta=self._acceptance, starts=chains.positions)

    def _add(self, trace: Trace) -> None:
        chains, (count, length, dimension) = self.chains, trace.points.shape
        # The oldest draws are the least to be trusted.
        older = slice(-max(length * 3 // 2, draws_for_dense(dimension) // count), None)
        self.points = np.concatenate([self.points[:, older], trace.points], axis=1)
        self._gradients = np.concatenate([self._gradients[:, older], chains.gradients(trace.points)], axis=1)
        path, share = float(trace.statistics["n_leapfrog__"].mean()), max(_least_share(self.points, length), 1e-6)
        cost = draw_cost(path, chains.target.gradient_cost, dimension, is_dense=self._metric.axes is not None)
        self.steps_per_draw, self.cost_per_draw = path / share, cost / share

    def _update_metric(self) -> float:
        """Gives the new one's misfit. A dense metric stays only if its first window was no slower than the last."""
        old, was_dense = self._metric, self._metric.axes is not None
        if was_dense and self._kind is None and self.cost_per_draw > self._diagonal_cost:
            self._kind, self.cost_per_draw = "diag", self._diagonal_cost
        self._diagonal_cost = np.inf if was_dense else self.cost_per_draw
        if reshaped := self.chains.reshaped(self.points, self._gradients):
            (self.points, self._gradients), old = reshaped, Metric(old.scales)
        flat = [part.reshape(-1, len(old.scales)) for part in (self.points, self._gradients)]
        self._metric = estimated(flat[0], flat[1], old, self._kind, self.chains.target.gradient_cost)
        is_dense = self._metric.axes is not None
        is_new = reshaped or (is_dense != was_dense and self._kind != "dense" and self.chains.target.standardised)
        is_wanting = self._kind == "dense" and len(flat[0]) < draws_for_dense(len(old.scales))
        self._change = np.inf if is_new or is_wanting else old.slowdown(self._metric)
        return self._metric.misfit(*flat)

    def _probe(self) -> None:
        """Finds the step size roughly, on short paths."""
        chains = self.chains
        for _ in range(8):
            if chains.budget.left < 5 * _PROBE:
                return
            step = chains.step
            acceptance = chains.run(chains.fixed(self._metric), 4, _PROBE).statistics["accept_stat__"].mean()
            chains.step = steps.rescaled(step, float(acceptance), self._acceptance)
            if 0.6 < chains.step / step < 1.6:
                return


def _least_share(points: Array, last: int = 0) -> float:
    """The effective share of the draws, or of the last ones, as if each coordinate were an AR(1) series."""
    spread = points.reshape(-1, points.shape[-1]).var(axis=0)
    jump = float(np.nan_to_num(np.mean(np.diff(points[:, -last:], axis=1) ** 2, axis=(0, 1)) / (2 * spread)).min())
    return jump / max(2 - jump, 1.0)


def _r_hat(points: Array) -> float:
    within = points.var(axis=1).mean(axis=0)
    return float(np.sqrt(1 + np.nan_to_num(points.mean(axis=1).var(axis=0) / within)).max())
