"""The program that is sampled for one data set, loaded into the engine."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from slicstan.engines.base import Array, EngineFailure
from slicstan.engines.stanli_engine import StanliModel
from slicstan.pipeline import Compiled, advised
from slicstan.rewrites.base import PILOT_CENTRES, PILOT_COUNT, PILOT_PULLS, Advice, Centring
from slicstan.rewrites.schedule import wants_advice
from slicstan.tuning.centring import Latents, Pulls

_MOST_RESHAPES = 6
_MOST_EXAMINED = 120


def stan_data(compiled: Compiled, inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {variable.stan_name: np.asarray(inputs[variable.name]).tolist() for variable in compiled.interface.inputs}


def suited(compiled: Compiled, inputs: Mapping[str, Any]) -> tuple[Compiled, dict[str, Centring]]:
    """The program with the rewrites that suit these inputs, and what it leaves for a pilot to choose."""
    if not wants_advice(compiled.context):
        return compiled, {}
    advice = Advice(inputs, None if "tuning" in compiled.options.disable else {})
    return advised(compiled, advice), advice.centrings or {}


class Target:
    def __init__(
        self, program: Compiled, centrings: Mapping[str, Centring], inputs: Mapping[str, Any], seed: int
    ) -> None:
        self.program, self._seed = program, seed
        self.inputs = {**inputs, PILOT_COUNT: 0, PILOT_PULLS: np.empty(0), PILOT_CENTRES: np.empty(0)}
        self.model = self._loaded(self.inputs)
        self.gradient_cost = 0.01 * sum(np.size(self.inputs[v.name]) for v in program.interface.inputs)
        """A rough guess, in microseconds."""
        names = {v.name: v.stan_name for v in (*program.interface.parameters, *program.interface.outputs)}
        self._centrings = [Centring(*[names[name] for name in centring]) for centring in centrings.values()]
        self._pulls: Pulls | None = None
        self._reshapes = 0

    def is_on(self, switch: str) -> bool:
        return switch not in self.program.options.disable

    def reshaped(self, points: Array, gradients: Array) -> Array | None:
        """If these draws show a better centring, loads it and gives the same points under it."""
        if not self._centrings or self._reshapes == _MOST_RESHAPES:
            return None
        flat, slopes = (values.reshape(-1, self.model.dimension) for values in (points, gradients))
        examined = slice(None, None, -(-len(flat) // _MOST_EXAMINED))
        latents = self._latents(flat[examined])
        if latents is None or not (pulls := latents.better_pulls(slopes[examined])):
            return None
        latents = latents if examined.step == 1 else self._latents(flat)
        if latents is None:
            return None
        moved = flat.copy()
        moved[:, : len(pulls.strengths)] = latents.raw_under(pulls)
        inputs = {**self.inputs, PILOT_COUNT: len(pulls.strengths), PILOT_PULLS: pulls.strengths}
        inputs[PILOT_CENTRES] = pulls.centres
        try:
            model = self._loaded(inputs)
        except EngineFailure:
            return None
        if not np.isfinite(model.gradients(moved.reshape(points.shape)[:, -1])[0]).all():
            return None
        self.model, self.inputs, self._pulls, self._reshapes = model, inputs, pulls, self._reshapes + 1
        return moved.reshape(points.shape)

    def _loaded(self, inputs: Mapping[str, Any]) -> StanliModel:
        return StanliModel(self.program.listing.text, stan_data(self.program, inputs), self._seed, fast_math=True)

    def _latents(self, points: Array) -> Latents | None:
        values = self.model.values_at(points, [name for centring in self._centrings for name in centring])
        present = [centring for centring in self._centrings if centring.raw in values]
        if not present or not all(np.isfinite(part).all() for part in values.values()):
            return None
        sizes = [values[centring.raw][0].size for centring in present]

        def joined(names: list[str]) -> Array:
            parts = [values[name].reshape(len(points), -1) for name in names]
            return np.hstack([np.broadcast_to(p, (len(points), size)) for p, size in zip(parts, sizes, strict=True)])

        pulls = self._pulls or Pulls(np.zeros(sum(sizes)), np.zeros(sum(sizes)))
        locations, scales = joined([c.location for c in present]), joined([c.scale for c in present])
        return Latents(points[:, : sum(sizes)], locations, scales, sizes, pulls)
