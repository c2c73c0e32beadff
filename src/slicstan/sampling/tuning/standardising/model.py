"""A loaded program that NUTS explores through a transform. Its draws are those of the program itself."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from slicstan.engines.base import Array, Draws, EngineFailure, Plan, Progress, Settings, Trace
from slicstan.engines.stanli_checked import CheckedModel
from slicstan.engines.stanli_engine import StanliModel
from slicstan.sampling.tuning.blas import one_blas_thread
from slicstan.sampling.tuning.standardising.transform import Transform

_COMPARED_DRAWS, _DRAWS_AT_ONCE = 20, 250
_TOLERANCE, _ROUNDING = 1e-4, 1e-11
_OVERDISPERSION, _FAR_OUT = 1.5, 10.0


class StandardisedModel:
    """The transform runs in Stan for NUTS, and in NumPy for the draws. The densities show that the two agree."""

    def __init__(
        self, original: CheckedModel, transform: Transform, loaded: Callable[[Transform], StanliModel]
    ) -> None:
        self.original, self.transform, self.dimension = original, transform, original.dimension
        self._engine = loaded(transform)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        return self._engine.gradients(points)

    def explore(self, settings: Settings, plan: Plan) -> Trace:
        return self._engine.explore(settings, plan)

    def starts(self, count: int, random: np.random.Generator) -> Array:
        """With the hyperparameters overdispersed, so that R-hat can see a failure to mix."""
        points = random.standard_normal((count, self.dimension))
        least = self.gradients(np.zeros((1, self.dimension)))[0][0] - np.sum(points**2, axis=1) - _FAR_OUT
        points[:, : len(self.transform.splines.centre)] *= _OVERDISPERSION
        for _ in range(8):
            points[~(self.gradients(points)[0] > least)] *= 0.6
        return points

    def agrees_at(self, points: Array) -> bool:
        return self._offset(self.gradients(points)[0], *self.transform.original(points)) is not None

    def sample(self, settings: Settings, progress: Progress | None, plan: Plan) -> Draws:
        trace = self._engine.explore(settings, plan, progress)
        statistics = {name: values[:, plan.warmup :].copy() for name, values in trace.statistics.items()}
        points = np.ascontiguousarray(trace.points[:, plan.warmup :])
        flat, densities = points.reshape(-1, self.dimension), statistics["lp__"].reshape(-1)
        log_jacobians = np.empty(len(flat))
        with one_blas_thread():
            for part in (slice(at, at + _DRAWS_AT_ONCE) for at in range(0, len(flat), _DRAWS_AT_ONCE)):
                flat[part], log_jacobians[part] = self.transform.original(flat[part])
        self.original.check(flat)
        compared = [densities.argmin(), *np.linspace(0, len(flat) - 1, _COMPARED_DRAWS, dtype=int)]
        offset = self._offset(densities[compared], flat[compared], log_jacobians[compared])
        if offset is None:
            raise EngineFailure("sample", "The standardised program has another density than the program itself.")
        densities -= log_jacobians + offset
        # With the same seed, generated quantities would repeat the random numbers of the first chain.
        rows, is_lost = self.original.rows_at(flat, int(np.random.default_rng([settings.seed, 1]).integers(2**31)))
        rows[is_lost] = np.nan
        return Draws(self.original.variables(rows.reshape(*points.shape[:2], -1)), statistics, points)

    def _offset(self, densities: Array, points: Array, log_jacobians: Array) -> float | None:
        """What these densities have beyond those of the program and the Jacobian, if that is constant."""
        expected = self.original.gradients(points)[0]
        offsets = densities - expected - log_jacobians
        is_constant = np.isfinite(offsets).all() and np.ptp(offsets) <= _TOLERANCE + _ROUNDING * np.abs(expected).max()
        return float(offsets[0]) if is_constant else None
