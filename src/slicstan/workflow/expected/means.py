"""A prediction with each outcome's mean in place of its draw."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from slicstan.data.sources import Data
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.context import Context
from slicstan.results.fit_data import FitData
from slicstan.syntax.expressions import calls_in
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body
from slicstan.types.signatures import DENSITY_SUFFIXES
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.expected.averaging import Average
from slicstan.workflow.expected.feedback import Feedback
from slicstan.workflow.expected.recording import Recording, Statement, padded
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.prediction import as_fit, prepared

_FIRST_SIMULATIONS, _LEAST_SIMULATIONS, _MOST_SIMULATIONS = 8, 64, 4096
_NUMBERS_AT_ONCE = 4_000_000
_MOST_NUMBERS = 100_000_000
_NOISE = 0.05
"""The share of the variance between draws that may be due to simulation."""


class NoMean(SlicStanError):
    pass


@with_deep_stack
def predicted_means(fit: FitData, data: Data, fresh: Collection[str], seed: int, new_groups: str = "draw") -> FitData:
    setting, drawing = prepared(fit, data, fresh, seed, new_groups)
    given = setting.given
    labelled = {name: len(given.labels[given.coded[name]]) for name in drawing.model.outcomes if name in given.coded}
    means = _first_that_runs(drawing, labelled, seed)
    outputs = means.averaged()
    for name in [name for name in drawing.filled if np.isnan(setting.inputs.arrays[name]).any()]:
        if not np.isnan(drawing.inputs.arrays[name]).any():
            warn(f"The missing values of `{name}` are drawn given the other outcomes, and are not their means.")
    for name, parents in means.feedback.parents.items() if data is None else ():
        if others := " and ".join(f"`{parent}`" for parent in parents if parent != name):
            advice = f"For its mean at given values of {others}, give those as data."
            warn(f"The mean of `{name}` is over new draws of {others}, as a prediction draws them too. {advice}")
    result = as_fit(setting, setting.for_given_rows(outputs), seed)
    origin = result._origin
    axes, lies_on = dict(origin.axes), dict(origin.lies_on)
    for name in means.categorical:
        axis = origin.points_into.get(name, f"{name}_level")
        axes[name] = [*axes[name], axis]
        lies_on |= {name: [*lies_on[name], axis]} if name in lies_on else {}
    result._origin = replace(origin, axes=axes, lies_on=lies_on, settings=origin.settings | {"expected": True})
    return result


def _first_that_runs(drawing: Drawing, labelled: Mapping[str, int], seed: int) -> _Means:
    """The exact ways give the program values that it was not written for, such as the mean of a series."""
    with suppress(_Unsuitable):
        model = drawing.model
        calls = calls_in(*[row.value for row in model.account.rows if row.outcome])
        has_own = any(each.is_user and stem(each.name).endswith(DENSITY_SUFFIXES) for each in calls)
        opened = replace(drawing, model=GenerativeModel(model.compiled, opens_densities=True)) if has_own else drawing
        return _Means(opened, labelled, seed, is_bold=True)
    return _Means(drawing, labelled, seed, is_bold=False)


class _Unsuitable(Exception):
    pass


class _Means:
    """If it `is_bold`, means stand for draws wherever all is linear, and a failure is `_Unsuitable`."""

    def __init__(self, drawing: Drawing, labelled: Mapping[str, int], seed: int, *, is_bold: bool) -> None:
        self._drawing, self._labelled, self._seed = replace(drawing, amend=self._amended), labelled, seed
        arrays, outcomes = drawing.inputs.arrays, drawing.model.outcomes
        self._kept = {name: ~np.isnan(arrays[name]) & (name in drawing.staying) for name in outcomes}
        self._shapes = {name: kept.shape for name, kept in self._kept.items() if not kept.all()}
        self._is_bold, self._at_mean = is_bold, set[str]()
        self._simulated: dict[str, Statement] = {}
        """For each outcome with one, a statement whose own draws must stand for its mean."""
        try:
            self._outputs = self._drawing.outputs(seed)
        except SlicStanError:
            if is_bold:
                raise _Unsuitable from None
            raise

    def _amended(self, body: Body, context: Context) -> Body:
        # The mean of two codes gives the probability of each.
        labelled = {name: count for name, count in self._labelled.items() if count != 2}
        self._recording = Recording(body, context, self._shapes, labelled)
        known, shapes = self._drawing.known, self._drawing.shapes
        fresh = [name for name in shapes if name not in known or known[name].shape[1:] != shapes[name]]
        self.feedback = Feedback(self._recording, context, fresh)
        self._at_mean = self.feedback.linear_parents() if self._is_bold else set()
        if self._at_mean:
            self._recording = Recording(body, context, self._shapes, labelled, self._at_mean)
        return self._recording.body

    @property
    def categorical(self) -> set[str]:
        return {*self._recording.categorical, *self._labelled}

    def averaged(self) -> dict[str, Array]:
        """All the outputs that do not depend on the outcomes' draws, and the means."""
        drawing, first = self._drawing, self._outputs
        self._counts = {name: self._count_categories(name) for name in self._recording.categorical}
        means = {name: self._given_parents(name, first) for name in drawing.model.outcomes}
        is_fed = {name: bool(own) and not self._at_mean for name, own in self.feedback.parents.items()}
        if inexact := [name for name in self._shapes if name in self._simulated or is_fed[name]]:
            means |= self._by_simulation(inexact)
        for name in self.categorical:
            two_codes = None if name in self._counts else np.stack([2 - means[name], means[name] - 1], axis=-1)
            means[name] = np.moveaxis(means[name], 1, -1) if two_codes is None else two_codes
        added = {stem(name) for own in self._recording.outputs.values() for name in own}
        gone = added | self.feedback.varying_outputs
        return {name: values for name, values in first.items() if name not in gone} | means

    def _count_categories(self, name: str) -> int:
        own = [each.mean(self._outputs) for each in self._recording.statements.get(name, ()) if each.mean]
        drawn = int(self._outputs[name].max(initial=0))
        return max(self._labelled.get(name, 0), drawn, *[each.shape[1] for each in own])

    def _given_parents(self, name: str, outputs: Mapping[str, Array]) -> Array:
        """An element that stays as it is given is its own mean."""
        drawn, count = outputs[name], self._counts.get(name)
        if count is not None:
            if drawn.max(initial=0) > count:
                cause = f"The categories of `{name}` cannot be counted."
                raise SlicStanError(cause, hint="Declare it as a `factor`, with a label for each.")
            drawn = drawn[:, None] == np.arange(1, count + 1).reshape(-1, *[1] * (drawn.ndim - 1))
        means = drawn.astype(float)
        for statement in self._recording.statements.get(name, ()) if means.size else ():
            is_asked = ~np.isnan(outputs[statement.marker]) & ~self._kept[name]
            own = statement.mean(outputs) if statement.mean else np.full(means.shape, np.nan)
            own, is_asked = (own, is_asked) if count is None else (padded(own, count), is_asked[:, None])
            if (is_endless := is_asked & np.isinf(own)).any():
                raise _no_mean(name, statement, is_endless)
            if (is_asked & np.isnan(own)).any():
                self._simulated.setdefault(name, statement)
            means = np.where(is_asked & ~np.isnan(own), own, means)
        return means

    def _by_simulation(self, names: list[str]) -> dict[str, Array]:
        """New groups keep their draws, so the average is over the outcomes alone."""
        drawing, count = self._drawing, self._drawing.count
        held = [name for name in drawing.shapes if name not in self.feedback.varying_outputs]
        known = {**drawing.known, **{name: self._outputs[name].reshape(count, *drawing.shapes[name]) for name in held}}
        size = max(sum(values.size for values in self._outputs.values()), 1)
        most = min(max(_MOST_NUMBERS // size, _LEAST_SIMULATIONS), _MOST_SIMULATIONS)
        averages: dict[str, Average] = {}
        done, wanted, rng = 0, _FIRST_SIMULATIONS, np.random.default_rng([self._seed, 2])
        while done < wanted:
            batch = min(wanted - done, max(_NUMBERS_AT_ONCE // size, 1))
            many = replace(
                drawing, count=batch * count, known=_tiled(known, batch), filled=_tiled(drawing.filled, batch)
            )
            outputs = many.outputs(int(rng.integers(2**31)))
            for name in names:
                means = self._given_parents(name, outputs)
                simulations = means.reshape(batch, count, *means.shape[1:])
                if name in averages:
                    averages[name].add(simulations)
                else:
                    averages[name] = Average(simulations)
            done += batch
            if done == wanted and (self._simulated or not all(each.is_exact for each in averages.values())):
                self._refuse_heavy_tails(averages)
                noise = max(each.noise for each in averages.values())
                enough = done if noise <= _NOISE else int(1.2 * done * noise / _NOISE)
                wanted = (
                    min(max(enough, _LEAST_SIMULATIONS), most) if done >= _LEAST_SIMULATIONS else _LEAST_SIMULATIONS
                )
        for name, average in averages.items():
            if name in self._simulated or not average.is_exact:
                warn(self._account(name, average))
        return {name: average.mean for name, average in averages.items()}

    def _refuse_heavy_tails(self, averages: Mapping[str, Average]) -> None:
        for name in [name for name, average in averages.items() if average.has_heavy_tail]:
            cause = f"`{name}` has no mean, or its tails are too heavy for an average of simulations to find it."
            raise NoMean(cause, self._recording.statements[name][0].span, hint=_QUANTILES)

    def _account(self, name: str, average: Average) -> str:
        if statement := self._simulated.get(name):
            reason = (
                f"There is no formula for the mean of `{name}` under `{statement.family}` in line {statement.span.line}"
            )
        else:
            parents = " and ".join(f"`{parent}`" for parent in self.feedback.parents[name])
            reason = f"The mean of `{name}` depends on drawn values of {parents} in a way that has no formula"
        share = f"{average.noise:.0%}" if average.noise >= 0.01 else "1%"
        method = f"In each draw it is the average of {average.count:,} simulations"
        return f"{reason}. {method}, whose error makes up at most {share} of its variance between the draws."


_QUANTILES = "A plain prediction has its quantiles."


def _no_mean(name: str, statement: Statement, is_endless: Array) -> NoMean:
    lacking = is_endless.reshape(len(is_endless), -1).any(axis=1)
    where = "" if lacking.all() else f" in {lacking.sum():,} of the {lacking.size:,} draws"
    cause = f"`{name}` has no finite mean{where}: the tails of `{statement.family}` are too heavy."
    advice = " A bound can rule those draws out, as `<lower=1>` does for degrees of freedom." * bool(where)
    return NoMean(cause, statement.span, hint=_QUANTILES + advice)


def _tiled(draws: Mapping[str, Array], times: int) -> dict[str, Array]:
    return {name: np.concatenate([values] * times) for name, values in draws.items()}
