"""The chains of a warm-up: where they are, and how to move them on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from slicstan.engines.base import MAX_DEPTH, STANS_WARMUP, Array, Plan, Settings, Trace
from slicstan.sampling.tuning.metric import Metric
from slicstan.sampling.tuning.target import Target

STANS_SHORTEST = 150
"""The fewest iterations in which Stan adapts a metric."""


class Budget:
    """The iterations of one warm-up, in whatever forms of the program they are spent."""

    def __init__(self, settings: Settings, report: Callable[[int], None] | None) -> None:
        self.total, self.spent, self._report = STANS_WARMUP if settings.warmup is None else settings.warmup, 0, report

    @property
    def left(self) -> int:
        return self.total - self.spent

    def spend(self, iterations: int) -> None:
        self.spent += iterations
        if self._report:
            self._report(self.spent)


@dataclass
class Chains:
    target: Target
    settings: Settings
    random: np.random.Generator
    budget: Budget
    step: float
    positions: Array = field(default_factory=lambda: np.empty(0))

    def run(self, plan: Plan, depth: int, draws: int = 0) -> Trace:
        """Moves the chains on. During the plan's warm-up, Stan adapts the step size."""
        depth = min(depth, self.settings.max_depth or MAX_DEPTH)
        settings = replace(self.settings, seed=int(self.random.integers(2**31)), draws=draws, max_depth=depth)
        # Stan's adaptation aims at ten times the step that it is given.
        step = self.step / 5 if plan.warmup else self.step
        trace = self.target.sampled.explore(settings, replace(plan, starts=self.positions, step_size=step))
        self.positions = trace.points[:, -1].copy()
        self.budget.spend(plan.warmup + draws)
        return trace

    def gradients(self, points: Array) -> Array:
        return self.target.sampled.gradients(points.reshape(-1, points.shape[-1]))[1].reshape(points.shape)

    def reshaped(self, points: Array, gradients: Array) -> tuple[Array, Array] | None:
        """The same draws and their gradients, if they lead the target to other coordinates."""
        moved = self.target.reshaped(points, gradients)
        if moved is None:
            return None
        self.positions = moved[:, -1].copy()
        return moved, self.gradients(moved)

    def fixed(self, metric: Metric) -> Plan:
        is_dense = metric.axes is not None or self.settings.metric == "dense"
        inverse = np.diag(metric.inverse) if is_dense and metric.axes is None else metric.inverse
        return Plan(0, is_dense=is_dense, inverse_metric=inverse, step_size=self.step)

    def stans_own(self, metrics: list[Metric]) -> Plan:
        """Leaves the rest to Stan's warm-up, with each chain starting from a metric of its own."""
        if len({metric.axes is None for metric in metrics}) > 1:
            metrics = [Metric(metric.scales) for metric in metrics]
        plans = [self.fixed(metric) for metric in metrics]
        return replace(
            Plan.of(self.settings),
            warmup=self.budget.left,
            starts=self.positions,
            is_dense=plans[0].is_dense,
            inverse_metric=np.array([plan.inverse_metric for plan in plans]),
            step_size=self.step,
        )
