"""The program that is sampled for one data set, loaded into the engine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from slicstan.engines.base import Array, EngineFailure
from slicstan.engines.stanli_checked import CheckedModel, load
from slicstan.passes.rewrite import Centring
from slicstan.pipeline import Compiled
from slicstan.sampling.tuning.centring import Latents, Likelihoods
from slicstan.sampling.tuning.cost import gradient_cost
from slicstan.sampling.tuning.standardising.conditionals import SearchTooLong
from slicstan.sampling.tuning.standardising.fitting import Pilot, fitted_transform
from slicstan.sampling.tuning.standardising.layout import blocks_of
from slicstan.sampling.tuning.standardising.model import StandardisedModel
from slicstan.sampling.tuning.standardising.program import transformed
from slicstan.sampling.tuning.standardising.transform import Transform

_MOST_RESHAPES, _MOST_REFITS = 6, 3
_MOST_EXAMINED = 120


class Target:
    def __init__(
        self,
        program: Compiled,
        centrings: Mapping[str, Centring],
        inputs: Mapping[str, Any],
        seed: int,
        *,
        is_careful: bool = False,
    ) -> None:
        self.program, self._seed, self._is_careful = program, seed, is_careful
        self.inputs = before_pilot(inputs, centrings)
        self.model = self._loaded(program, self.inputs)
        self._names = {v.name: v.stan_name for v in (*program.interface.parameters, *program.interface.outputs)}
        sizes = {centring: self.model.size_of(self._names[centring.raw]) for centring in centrings.values()}
        self._sizes = {centring: size for centring, size in sizes.items() if size}
        self._likelihoods: Likelihoods | None = None
        self._reshapes = 0
        self.starts: Array | None = None
        """The user's, a row for each chain, in the coordinates that `model` has at first. Only NUTS moves them."""
        self.standardised: StandardisedModel | None = None

    @cached_property
    def gradient_cost(self) -> float:
        return gradient_cost(self.program.stan, self.program.with_tables(self.inputs))

    def is_on(self, switch: str) -> bool:
        return switch not in self.program.options.disable

    @property
    def sampled(self) -> CheckedModel | StandardisedModel:
        """What NUTS explores. Points, gradients and plans are in its coordinates."""
        return self.standardised or self.model

    @property
    def is_hierarchical(self) -> bool:
        return bool(self._sizes)

    def become(self, other: Target) -> None:
        """Takes over the coordinates of a copy that did better."""
        vars(self).update(vars(other))

    def standardise(self, pilot: Pilot, random: np.random.Generator) -> bool:
        """Whether it found a transform, and goes on under it."""
        if self.model.may_loop_for_ever:
            return False  # The search goes far from the mass, where such a loop might pass its limit.
        blocks = blocks_of(self.program, self.model)
        try:
            transform = blocks and fitted_transform(
                self.model, blocks, pilot, random, has_centring=self.is_hierarchical
            )
        except (np.linalg.LinAlgError, SearchTooLong):
            return False
        if not (transform and self._takes(transform, random.standard_normal((4, self.model.dimension)) / 2)):
            return False
        self._reshapes = 0
        return True

    def _takes(self, transform: Transform, points: Array) -> bool:
        """Loads it, and keeps it if its density at these points is right."""
        try:
            model = StandardisedModel(self.model, transform, self._loaded_under)
        except EngineFailure:
            return False
        self.standardised = model if model.agrees_at(points) else self.standardised
        return self.standardised is model

    def _loaded_under(self, transform: Transform) -> CheckedModel:
        program, numbers = transformed(self.program, blocks_of(self.program, self.model) or [], transform)
        return self._loaded(program, self.inputs | numbers)

    def _restandardised(self, transform: Transform, points: Array, gradients: Array) -> Array | None:
        count, flat = len(transform.splines.centre), points.reshape(-1, self.model.dimension).copy()
        better = count and transform.marginals.refitted(flat[:, :count], gradients.reshape(flat.shape)[:, :count])
        if not better:
            return None
        flat[:, :count] = better.standardised(transform.marginals.original(flat[:, :count])[0])
        moved = flat.reshape(points.shape)
        if not self._takes(replace(transform, marginals=better), moved[:, -1]):
            return None
        self._reshapes += 1
        return moved

    def reshaped(self, points: Array, gradients: Array) -> Array | None:
        """If these draws show a better centring or transform, loads it and gives the same points under it."""
        if self._reshapes >= (_MOST_REFITS if self.standardised else _MOST_RESHAPES * bool(self._sizes)):
            return None
        if self.standardised:
            return self._restandardised(self.standardised.transform, points, gradients)
        flat, slopes = (values.reshape(-1, self.model.dimension) for values in (points, gradients))
        examined = slice(None, None, -(-len(flat) // _MOST_EXAMINED))
        latents = self._latents(flat[examined])
        if latents is None or not (likelihoods := latents.better_likelihoods(slopes[examined])):
            return None
        latents = latents if examined.step == 1 else self._latents(flat)
        if latents is None:
            return None
        moved = flat.copy()
        moved[:, : len(likelihoods.inverse_sds)] = latents.raw_under(likelihoods)
        inputs, ends = dict(self.inputs), np.cumsum(list(self._sizes.values()))[:-1]
        for answer in zip(
            self._sizes, np.split(likelihoods.inverse_sds, ends), np.split(likelihoods.centres, ends), strict=True
        ):
            inputs |= _answer(*answer)
        try:
            model = self._loaded(self.program, inputs)
        except EngineFailure:
            return None
        if not np.isfinite(model.gradients(moved.reshape(points.shape)[:, -1])[0]).all():
            return None
        self.model, self.inputs, self._likelihoods, self._reshapes = model, inputs, likelihoods, self._reshapes + 1
        return moved.reshape(points.shape)

    def _loaded(self, program: Compiled, inputs: Mapping[str, Any]) -> CheckedModel:
        try:
            return load(program, inputs, self._seed, fast_math=True, is_careful=self._is_careful)
        except EngineFailure:  # Its fused multiply-add refuses empty vectors.
            return load(program, inputs, self._seed, is_careful=self._is_careful)

    def _latents(self, points: Array) -> Latents | None:
        shown = [[self._names[name] for name in centring.shown] for centring in self._sizes]
        values = self.model.values_at(points, [name for names in shown for name in names])
        if not all(np.isfinite(part).all() for part in values.values()):
            return None
        sizes = list(self._sizes.values())

        def joined(names: Iterable[str]) -> Array:
            parts = [values[name].reshape(len(points), -1) for name in names]
            return np.hstack([np.broadcast_to(p, (len(points), size)) for p, size in zip(parts, sizes, strict=True)])

        locations, scales = map(joined, zip(*shown, strict=True))
        likelihoods = self._likelihoods or Likelihoods(np.zeros(sum(sizes)), np.zeros(sum(sizes)))
        return Latents(points[:, : sum(sizes)], locations, scales, sizes, likelihoods)


def before_pilot(inputs: Mapping[str, Any], centrings: Mapping[str, Centring]) -> dict[str, Any]:
    """The inputs, with those through which a pilot run will set each centring still empty."""
    answers = [_answer(centring, np.empty(0), np.empty(0)) for centring in centrings.values()]
    return {name: value for part in (inputs, *answers) for name, value in part.items()}


def _answer(centring: Centring, inverse_sds: Array, centres: Array) -> dict[str, Any]:
    return {centring.count: len(inverse_sds), centring.inverse_sds: inverse_sds, centring.centres: centres}
