"""An outcome's data as the likelihood takes them: weighted, censored, truncated or missing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.outcomes.probabilities import family_of, probabilities_in
from slicstan.outcomes.rows import Part
from slicstan.syntax.expressions import Index, Var, unconverted
from slicstan.syntax.names import stem
from slicstan.types.distributions import distribution_of
from slicstan.workflow.chunks import few_draws, terms_at
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.recording import is_plain, limits_of, recording_of


class Observed(NamedTuple):
    """Each array has a value for each element of the flattened outcome."""

    low: Array
    high: Array
    """A censored value is above `low`, and at most `high`. Any other equals both."""
    weights: Array
    """0 for what is no observation."""
    entry: Array
    """The value that truncation makes it exceed."""

    @classmethod
    def exact(cls, values: Array, is_modelled: Array | bool = True) -> Observed:
        flat = np.asarray(values, float).ravel()
        return cls(flat, flat, (~np.isnan(flat) & np.ravel(is_modelled)).astype(float), np.full(flat.shape, -np.inf))

    def part(self, places: Array) -> Observed:
        return Observed(*[values[places] for values in self])

    @property
    def is_censored(self) -> Array:
        return np.asarray((self.low < self.high) & (self.weights > 0))

    @property
    def is_weighted(self) -> bool:
        return not np.isin(self.weights, (0, 1)).all()


def observed(posterior: Posterior, name: str) -> Observed:
    model, values = posterior.model, np.asarray(posterior.inputs.arrays[name], float)
    if is_plain(posterior, name):
        counts = model.counts(name, values.shape, posterior.inputs.values) if name in model.outcomes else None
        return Observed.exact(values, True if counts is None else counts > 0)
    terms = terms_at(posterior, posterior.fit._outputs, few_draws(posterior.count), [name])[name]
    shape, recording = terms.shape[1:], recording_of(posterior, name, terms.shape[1:])
    if terms.any() and not recording.weights.any():
        cause = f"The data of `{name}` cannot be shown: their weights or their censoring depend on unknowns."
        raise SlicStanError(cause, model.account.of_outcome(name)[0].node.span)

    def spread(own: Array) -> Array:
        return np.broadcast_to(own.reshape(shape + (1,) * (values.ndim - len(shape))), values.shape).ravel()

    # A missing element has a term only if its bounds censor it.
    is_bounded = spread(np.asarray(terms.any(axis=0) & ~np.isnan(recording.bounds).all(axis=0)))
    low, high, entry = map(spread, limits_of(posterior, name, shape))
    flat, is_missing = values.ravel(), np.isnan(values).ravel()
    # A row may be left empty where it is censored at another input. A limit that is its own value is not known.
    is_tail = spread(recording.is_tail) | (is_missing & _are_at_other_inputs(posterior, name))
    is_tail &= np.isfinite(low) | np.isfinite(high) | ~is_missing
    lower, upper = map(spread, recording.bounds)
    lower = lower - (np.asarray(posterior.inputs.values[name]).dtype.kind == "i")
    low = np.where(is_bounded, np.where(np.isnan(lower), -np.inf, lower), np.where(is_tail, low, flat))
    high = np.where(is_bounded, np.where(np.isnan(upper), np.inf, upper), np.where(is_tail, high, flat))
    return Observed(
        low, high, spread(recording.weights) * (spread(recording.is_modelled) | is_bounded | is_tail), entry
    )


def _are_at_other_inputs(posterior: Posterior, name: str) -> bool:
    """Whether no tail reads the outcome itself."""
    tails = [row for row in posterior.model.account.of_outcome(name) if row.part == Part.TAIL]
    flow = posterior.model.account.flow
    return not any(flow.declared_at[row.variables[0]] in needed_by(row.node.reads(row.value)) for row in tails)


def parts_of(posterior: Posterior, name: str) -> list[str]:
    """The outcomes that make up one sample: censored values may stand in an array of their own."""
    account = posterior.model.account

    def families(outcome: str) -> set[str]:
        return {family_of(each) for row in account.of_outcome(outcome) for each in probabilities_in(row.value)}

    alike = [other for other in account.outcomes if other == name or families(other) & families(name)]
    tails = [
        other
        for other in alike
        if {row.part for row in account.of_outcome(other)}.isdisjoint([Part.DENSITY, Part.TRANSFORMED, Part.MIXTURE])
    ]
    whole = [other for other in alike if other not in tails]
    if tails and len(whole) > 1:
        cause = f"`{tails[0]}` holds censored values, and it is not known which outcome they belong to."
        hint = "Put them in that outcome, with `censored`."
        raise SlicStanError(cause, account.of_outcome(tails[0])[0].node.span, hint=hint)
    return [*whole, *tails] if tails else [name]


def argument_input(posterior: Posterior, name: str, argument: str) -> str | None:
    """The input that is an argument, such as `trials`, of each element's distribution."""
    found = set()
    for row in posterior.model.account.of_outcome(name):
        for density in probabilities_in(row.value):
            facts = None if density.is_user else distribution_of(density.name)
            if not facts or argument not in facts.parameters:
                return None
            value = unconverted(density.args[1 + list(facts.parameters).index(argument)])
            left = unconverted(density.args[0])
            if isinstance(value, Index) and isinstance(left, Index) and value.children()[1:] == left.children()[1:]:
                value = value.children()[0]
            found.add(stem(value.name) if isinstance(value, Var) else "")
    arrays, only = posterior.inputs.arrays, found.pop() if len(found) == 1 else ""
    return only if only in arrays and arrays[only].shape == arrays[name].shape else None


def is_categorical(posterior: Posterior, name: str) -> bool:
    densities = [each for row in posterior.model.account.of_outcome(name) for each in probabilities_in(row.value)]
    facts = [None if each.is_user else distribution_of(each.name) for each in densities]
    return name in posterior.fit._origin.coded or all(each and each.is_categorical for each in facts)
