"""Draws new latents given the readings of them that the new data have.

In each draw of the fit this runs an independence sampler: it proposes from the latents' own distributions, and accepts
by the readings' likelihood. After `m` proposals the distance from the exact distribution is at most `(1 - 1 / w) ** m`,
where `w` is the largest likelihood over the mean one (Mengersen and Tweedie, 1996). Rows that stand alone are
accepted one by one.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.syntax.names import stem
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.likelihood import conditional_terms
from slicstan.workflow.new_rows.given import GivenOutcomes
from slicstan.workflow.new_rows.normal_readings import normal_posterior, normal_prior
from slicstan.workflow.new_rows.setting import Setting

_DISTANCE = 0.002
_FIRST_PROPOSALS = 32
_NUMBERS_AT_ONCE = 4_000_000
_MOST_NUMBERS = 300_000_000
"""About a minute's work."""
_COST_OF_A_RUN = 20


def informed(setting: Setting, given: GivenOutcomes, seed: int) -> Drawing:
    """The drawing, with what the readings tell of as known."""
    drawing = given.drawing()
    if not (given.readings and drawing.count):
        return drawing
    sampler = _Sampler(setting, given, seed)
    values = sampler.in_closed_form() or sampler.draws()
    outcomes = {name: each for name, each in values.items() if name in drawing.model.outcomes}
    inputs = replace(drawing.inputs, arrays=drawing.inputs.arrays | {name: each[0] for name, each in outcomes.items()})
    known = {**drawing.known, **{name: each for name, each in values.items() if name not in outcomes}}
    staying, filled = [*drawing.staying, *outcomes], {**drawing.filled, **outcomes}
    return replace(drawing, inputs=inputs, known=known, staying=staying, filled=filled)


class _Sampler:
    def __init__(self, setting: Setting, given: GivenOutcomes, seed: int) -> None:
        self._drawing, self._readings, self._names = given.drawing(), given.readings, given.informed
        self._unseen, self._rng = setting.unseen, np.random.default_rng([seed, 1])
        self._shapes = {**setting.shapes, **{name: values.shape for name, values in setting.inputs.arrays.items()}}
        changes, model = setting.changes, setting.model
        axes = {changes.of[name][0] if changes.of[name] else None for name in (*self._readings, *self._names)}
        lengths = {self._shapes[name][:1] for name in (*self._readings, *self._names)}
        needed = needed_by(node for name in (*self._readings, *self._names) for node in model.densities[name])
        pointing = {name for axis in axes for name in changes.indices.get(axis or "", ())}
        is_apart = len(axes) == len(lengths) == 1 and axes.isdisjoint([None, *setting.linked, *setting.ragged])
        is_apart &= axes <= changes.resized | changes.replaced  # Links are known only along those.
        self._is_by_row = is_apart and pointing.isdisjoint(stem(node.variable or "") for node in needed)
        self._blocks = min(lengths)[0] if self._is_by_row else 1

    def draws(self) -> dict[str, Array]:
        count = self._drawing.count
        size = count * (_COST_OF_A_RUN + sum(prod(self._shapes[name]) for name in self._drawing.model.unknowns))
        current: dict[str, Array] = {}
        weights, total, best = (np.full((count, self._blocks), -np.inf) for _ in range(3))
        done, wanted = 0, _FIRST_PROPOSALS
        while done < wanted:
            batch = min(wanted - done, max(_NUMBERS_AT_ONCE // size, 1))
            proposals, scores = self._proposed(batch)
            for at, score in enumerate(scores):
                is_taken = score >= weights + np.log(self._rng.random(weights.shape))
                weights = np.where(is_taken, score, weights)
                for name, values in proposals.items():
                    mask = (
                        is_taken.reshape(count, self._blocks, *[1] * (values.ndim - 3))
                        if values.ndim > 2
                        else is_taken[:, 0]
                    )
                    current[name] = np.where(mask, values[at], current.get(name, values[at]))
            total, best = np.logaddexp(total, np.logaddexp.reduce(scores)), np.maximum(best, scores.max(axis=0))
            done += batch
            if done >= wanted:
                wanted = _proposals_needed(total, best, done)
                if wanted > max(_MOST_NUMBERS // size, _FIRST_PROPOSALS) and wanted > done:
                    raise self._refusal()
        return current

    def in_closed_form(self) -> dict[str, Array] | None:
        name, drawing = self._names[0], self._drawing
        is_single = self._is_by_row and self._names == [name] and name in drawing.model.parameters
        if not (prior := is_single and normal_prior(drawing, name, self._seed())):
            return None
        mean, scale, values = prior
        if (old := drawing.known.get(name)) is not None:
            mean, scale = np.array(mean), np.array(scale)
            mean[:, : old.shape[1]], scale[:, : old.shape[1]] = old, 0

        def score(points: Array) -> Array:
            latents = (mean + scale * points).reshape(-1, self._blocks)
            return self._scores(self._repeated(len(points)), _tiled(values, len(points)) | {name: latents})

        with suppress(SlicStanError):  # Far out, the readings may have no likelihood.
            if (drawn := normal_posterior(score, mean.shape, self._rng)) is not None:
                return {name: mean + scale * drawn}
        return None

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def _repeated(self, times: int) -> Drawing:
        one = self._drawing
        return replace(one, count=times * one.count, known=_tiled(one.known, times), filled=_tiled(one.filled, times))

    def _proposed(self, batch: int) -> tuple[dict[str, Array], Array]:
        """Values and log likelihoods, by proposal and then by draw."""
        many = self._repeated(batch)
        values = many.outputs(self._seed())
        proposals = {name: values[name].reshape(batch, -1, *self._shapes[name]) for name in self._names}
        return proposals, self._scores(many, values)

    def _scores(self, many: Drawing, values: Mapping[str, Array]) -> Array:
        terms, scores = conditional_terms(many.with_values(values)), np.zeros((many.count, self._blocks))
        for name in self._readings:
            unseen = self._unseen[name].any(axis=tuple(range(terms[name].ndim - 1, self._unseen[name].ndim)))
            own = np.where(unseen & ~np.isnan(terms[name]), terms[name], 0)
            scores += own.reshape(len(own), self._blocks, -1).sum(axis=2)
        return scores.reshape(-1, self._drawing.count, self._blocks)

    def _refusal(self) -> SlicStanError:
        readings, latents = (" and ".join(f"`{name}`" for name in each) for each in (self._readings, self._names))
        cause = (
            f"The given values of {readings} say too much about {latents} for its new values to be drawn given them."
        )
        hint = "Fit with the new rows too, and what is to be predicted missing. Or predict fewer rows at a time."
        return SlicStanError(cause, self._drawing.model.unknowns[self._readings[0]].span, hint=hint)


def _tiled(draws: Mapping[str, Array], times: int) -> dict[str, Array]:
    return {name: np.concatenate([values] * times) for name, values in draws.items()}


def _proposals_needed(total: Array, best: Array, done: int) -> int:
    """From the logarithms of the sum and of the largest of the likelihoods so far, in each draw and block.

    Few proposals understate the ratio, but then ask for several times as many.
    """
    with np.errstate(invalid="ignore"):
        shares = np.where(np.isfinite(best), np.exp(total - best) / done, 1 / done)
    wanted = done
    while ((1 - np.minimum(shares, 1)) ** wanted).mean(axis=0).max() > _DISTANCE:
        wanted += max(wanted // 2, 1)
    return wanted
