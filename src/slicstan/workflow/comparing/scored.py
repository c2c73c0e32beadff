"""What a fit is scored on, and the checks that all fits are scored on the very same observations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.results.fit_data import FitData
from slicstan.workflow.chunks import chunks, few_draws, terms_at
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.recording import Recording, is_plain, observations, recording_of


class Scored:
    """`title` is for messages. Without `outcomes`, all are scored, and no term of the likelihood may be left out."""

    def __init__(self, title: str, fit: FitData, outcomes: Sequence[str] | None = None) -> None:
        self.title, self.fit, self.posterior, self.asked = title, fit, Posterior(fit), outcomes
        own = self.posterior.model.account.outcomes
        for name in [name for name in outcomes or () if name not in own]:
            hint = did_you_mean(str(name), own) or f"Its outcomes are {_listed(own)}."
            raise SlicStanError(f"`{name}` is not an outcome of {title}.", hint=hint)
        self.outcomes = sorted(set(outcomes or own))
        self._recordings: dict[str, Recording] = {}
        self.runs = chunks(self.posterior.count, sum(self.posterior.inputs.arrays[name].size for name in self.outcomes))

    @cached_property
    def first_terms(self) -> dict[str, Array]:
        """Of all the draws if they make one run, and else of a few."""
        return self.terms(self.runs[0] if len(self.runs) == 1 else few_draws(self.posterior.count))

    def terms(self, rows: slice | Array) -> dict[str, Array]:
        return terms_at(self.posterior, self.fit._outputs, rows, self.asked)

    @cached_property
    def observed(self) -> dict[str, Array]:
        """For each outcome, in the shape of its terms, which of them are observations."""
        return {name: observations(self.posterior, name, terms) for name, terms in self.first_terms.items()}

    def recording(self, name: str) -> Recording:
        if name not in self._recordings:
            self._recordings[name] = recording_of(self.posterior, name, self.observed[name].shape)
        return self._recordings[name]

    def values(self, name: str) -> Array:
        """The labels, if the outcome has them: two fits may code them differently."""
        values, labels = self.posterior.inputs.arrays[name], self.fit.labels.get(name)
        return np.array(["", *labels])[np.nan_to_num(values).astype(int)] if labels else values

    def observation_name(self, at: int) -> str:
        """They count through the outcomes in order."""
        for name in self.outcomes:
            places = np.flatnonzero(self.observed[name])
            if at < len(places):
                return self.element_name(name, places[at])
            at -= len(places)
        raise IndexError(at)

    def element_name(self, name: str, place: int) -> str:
        return self.fit._origin.element_names(name, self.observed[name].shape, np.array([place]))[0]


def require_same_outcomes(fits: Sequence[Scored]) -> None:
    first, *others = fits
    for other in others:
        if first.outcomes != other.outcomes:
            shared = sorted(set(first.outcomes).intersection(*[each.outcomes for each in others]))
            call = f'outcome="{shared[0]}"' if shared else ""
            hint = f"Name what to score, as with `{call}` or `--outcome {shared[0]}`." if shared else ""
            cause = f"the outcomes of one are {_listed(first.outcomes)}, and of the other {_listed(other.outcomes)}"
            raise _refusal(first, other, cause, hint or "Give both the same input: `log(y) ~` is scored as `y`.")
        for name in [name for name in first.outcomes if not _have_same_values(first, other, name)]:
            hint = "Fit both to the same rows, in the same order and on the same scale."
            raise _refusal(first, other, f"the values of the outcome `{name}` differ", hint)


def require_same_observations(fits: Sequence[Scored]) -> None:
    first, *others = fits
    hint = "Both must give a distribution to the same elements, or the same rows."
    for name, ours in first.observed.items():
        for other in [other for other in others if not np.array_equal(ours, other.observed[name])]:
            cause = f"they do not model the same elements of `{name}`"
            if ours.shape == other.observed[name].shape:
                element = first.element_name(name, int(np.argmax(ours != other.observed[name])))
                cause += f", as only one has a term for `{element}`"
            raise _refusal(first, other, cause, hint)
        for one, other in combinations(fits, 2):
            _require_same_recording(one, other, name)
        _warn_of_mass_against_density(fits, name)
    if not any(mask.any() for mask in first.observed.values()):
        raise SlicStanError("The fit has no observations.")


def _have_same_values(one: Scored, other: Scored, name: str) -> bool:
    if name in one.fit.labels and name in other.fit.labels:
        return np.array_equal(one.values(name), other.values(name))
    return np.array_equal(one.posterior.inputs.arrays[name], other.posterior.inputs.arrays[name], equal_nan=True)


def _require_same_recording(one: Scored, other: Scored, name: str) -> None:
    if is_plain(one.posterior, name) and is_plain(other.posterior, name):
        return
    ours, theirs = one.recording(name), other.recording(name)
    has_other_weight = (ours.weights * theirs.weights > 0) & ~np.isclose(ours.weights, theirs.weights)
    differences = {
        "has another weight in each": has_other_weight,
        "is censored in only one": (ours.is_tail & theirs.is_density) | (ours.is_density & theirs.is_tail),
        "is censored at another bound in each": np.any(ours.bounds < theirs.bounds, axis=0)
        | np.any(ours.bounds > theirs.bounds, axis=0),
    }
    for text, differs in differences.items():
        if (differs := differs & one.observed[name]).any():
            cause = f"`{one.element_name(name, int(np.argmax(differs)))}` {text}"
            raise _refusal(one, other, cause, "Their terms are on different scales. Weight and censor both alike.")


def _warn_of_mass_against_density(fits: Sequence[Scored], name: str) -> None:
    def is_int(each: Scored) -> bool:
        account = each.posterior.model.account
        return account.flow.decls[account.of_outcome(name)[0].variables[0]].spec.type.kind == "int"

    kinds = {is_int(each): each.title for each in fits}
    if len(kinds) > 1:
        cause = f"`{name}` has probabilities in {kinds[True]} and densities in {kinds[False]}."
        warn(f"{cause} They compare only if the density is about level from each whole number to the next.")


def _refusal(one: Scored, other: Scored, cause: str, hint: str) -> SlicStanError:
    return SlicStanError(f"{one.title} and {other.title} cannot be compared: {cause}.", hint=hint)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names) or "none"
