"""Splits the observations into the groups that are scored jointly, and those into folds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from slicstan.analysis.axes import Axis
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted, did_you_mean
from slicstan.results.column_lookup import Lookup, as_given, axes_of
from slicstan.results.columns import Column
from slicstan.workflow.comparing.scored import Scored
from slicstan.workflow.new_rows.parameters import with_descendants


class Folds(NamedTuple):
    groups: dict[str, Array]
    """For each outcome, the group of each term, counted from 0. It is -1 for what is no observation."""
    of_group: Array
    names: list[str]
    """Of the groups of `by`. Without it a group is one observation, or one row of several outcomes."""

    @property
    def total(self) -> int:
        return int(self.of_group.max()) + 1

    def held_out(self, fold: int) -> dict[str, Array]:
        """As `groups`, with only those of one fold, counted from 0 again."""
        is_held = self.of_group == fold
        numbers = np.append(np.where(is_held, np.cumsum(is_held) - 1, -1), -1)
        return {name: np.asarray(numbers[groups]) for name, groups in self.groups.items()}

    def name(self, group: int, scored: Scored) -> str:
        if self.names:
            return self.names[group]
        name = next(name for name, groups in self.groups.items() if (groups == group).any())
        return f"`{scored.element_name(name, int(np.argmax(self.groups[name] == group)))}`"


def split(fits: Sequence[Scored], count: int | None, by: str | None, seed: int) -> Folds:
    """Without `count`, each group is a fold."""
    keys, owner = _by_input(fits, by) if by else (_by_row(fits), None)
    masks = fits[0].observed
    found = np.unique(np.concatenate([keys[name][masks[name]] for name in keys]))
    groups = {name: np.where(masks[name], np.searchsorted(found, keys[name]), -1) for name in keys}
    there = (
        f"`{by}` has {counted(len(found), 'group')}" if by else f"the fits have {counted(len(found), 'observation')}"
    )
    if len(found) < 2:
        raise SlicStanError(f"Nothing can be left out, as {there}.")
    if count and count > len(found):
        raise SlicStanError(f"`folds` is {count}, but {there}.", hint=f"`folds={len(found)}` leaves out one at a time.")
    names = (
        [f"`{by}` = {word}" for word in as_given(_column(owner, by, next(iter(keys))), found)] if by and owner else []
    )
    # The order in which the groups first appear does not depend on how their labels are coded.
    every = np.concatenate([groups[name][masks[name]] for name in keys])
    order = np.argsort(np.unique(every, return_index=True)[1])
    of_group = np.empty(len(found), int)
    of_group[order] = np.random.default_rng(seed).permutation(len(found)) % count if count else np.arange(len(found))
    for each in fits:
        for index, codes in _groups_in_one_fold(each, {name: of_group[own] for name, own in groups.items()}):
            _require_distributions(each, index, codes)
    return Folds(groups, of_group, names)


def _groups_in_one_fold(scored: Scored, folds: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    """Each index that has any, with their codes. A refit then has no scored observation of such a group."""
    model = scored.posterior.model
    for index in [name for name in scored.posterior.inputs.arrays if model.compiled.axes.values_in(name)]:
        try:
            parts = [np.stack([_spread(scored, index, name), folds[name]])[:, scored.observed[name]] for name in folds]
        except SlicStanError:
            continue
        codes, counts = np.unique(np.unique(np.concatenate(parts, axis=1), axis=1)[0], return_counts=True)
        if index not in folds and (counts == 1).any():
            yield index, codes[counts == 1]


def _is_seen_elsewhere(scored: Scored, parameter: str, axis: Axis, codes: Array) -> bool:
    """Whether outcomes that are not scored, and so stay in each refit, read a parameter in all of some groups."""
    model, arrays, axes = scored.posterior.model, scored.posterior.inputs.arrays, scored.posterior.model.compiled.axes
    readers = with_descendants(model, [parameter], model.unknowns)
    for name in [name for name in model.account.outcomes if name in readers and name not in scored.outcomes]:
        own, is_given = axes.of_variable(name), ~np.isnan(arrays[name])
        if axis in own:
            codes = np.setdiff1d(codes, np.nonzero(is_given)[own.index(axis)] + 1)
        for index in [index for index in axis.indices if index in arrays and index != name]:
            if axes.of_variable(index) == own[: (count := arrays[index].ndim)]:
                codes = np.setdiff1d(codes, arrays[index][is_given.any(axis=tuple(range(count, is_given.ndim)))])
    return not len(codes)


def _by_row(fits: Sequence[Scored]) -> dict[str, Array]:
    """Outcomes that lie on the same axes in every fit are left out together, since one may read another."""
    keys: dict[str, Array] = {}
    start = 0
    for name in fits[0].outcomes:
        mask = fits[0].observed[name]
        beside = [other for other in keys if mask.ndim and all(_lie_together(each, name, other) for each in fits)]
        keys[name] = keys[beside[0]] if beside else np.arange(start, start + mask.size).reshape(mask.shape)
        start += mask.size
    return keys


def _lie_together(scored: Scored, name: str, other: str) -> bool:
    axes, shape = scored.posterior.model.compiled.axes, scored.observed[name].shape
    ours, theirs = (axes.of_variable(each)[: len(shape)] for each in (name, other))
    return shape == scored.observed[other].shape and ours == theirs and all(ours)


def _by_input(fits: Sequence[Scored], by: str) -> tuple[dict[str, Array], Scored]:
    """A fit that does not have the input, such as a pooled model, takes the groups of those that do."""
    owners = [each for each in fits if by in each.posterior.inputs.arrays]
    owners = owners or [each for each in fits if any(column.name == by for column in each.fit._origin.columns)]
    if not owners:
        names = [name for each in fits for name, values in each.posterior.inputs.arrays.items() if values.ndim]
        names += [column.name for each in fits for column in each.fit._origin.columns]
        hint = did_you_mean(by, dict.fromkeys(names)) or "Sample one of the models on a table that has this column."
        raise SlicStanError(f"`by` is `{by}`, which is not an input of any of the fits, nor a column.", hint=hint)
    first = owners[0]
    if any(by in each.posterior.model.account.outcomes and by in each.outcomes for each in owners):
        raise SlicStanError(f"`{by}` is scored, so it cannot also choose what is left out.")
    keys = {name: _spread(first, by, name) for name in first.outcomes}
    for name in [name for name in keys if np.isnan(keys[name][first.observed[name]]).any()]:
        raise SlicStanError(f"`{by}` is missing for an observation of `{name}`, which so has no group.")
    for other in owners[1:]:
        ours, theirs = (
            np.concatenate([_spread(each, by, name)[first.observed[name]] for name in keys]) for each in (first, other)
        )
        if not len(np.unique(ours)) == len(np.unique(theirs)) == np.unique([ours, theirs], axis=1).shape[1]:
            raise SlicStanError(f"{first.title} and {other.title} cannot be compared: their groups of `{by}` differ.")
    for each in [each for each in owners if by in each.posterior.inputs.arrays]:
        _require_distributions(each, by)
    return keys, first


def _column(scored: Scored, by: str, name: str) -> Column:
    """An input as it is, or else a column of the data that can be broadcast to the terms of an outcome."""
    origin, arrays = scored.fit._origin, scored.posterior.inputs.arrays
    if by in arrays:
        return Column(by, "", arrays[by], scored.fit.labels.get(by, ()))
    shape = scored.observed[name].shape
    return Lookup(origin, name, axes_of(origin, name, arrays[name].ndim)[: len(shape)], shape).named(by)


def _spread(scored: Scored, by: str, name: str) -> Array:
    """The input's value for each term of an outcome."""
    values, shape = _column(scored, by, name).values, scored.observed[name].shape
    if by not in scored.posterior.inputs.arrays:
        return np.broadcast_to(values, shape)
    axes = scored.posterior.model.compiled.axes
    own, along = axes.of_variable(by), axes.of_variable(name)[: len(shape)]
    for start in range(len(shape) - values.ndim + 1) if values.ndim else ():
        end = start + values.ndim
        pairs = zip(own, along[start:end], strict=False)
        # An input that the model does not use is tied to no axis, unless its size has a name.
        are_same = all(a is b or not (a and b and a.is_named and b.is_named) for a, b in pairs)
        if are_same and values.shape == shape[start:end]:
            return np.broadcast_to(values.reshape(*values.shape, *[1] * (len(shape) - end)), shape)
    cause = f"`{by}` does not have a value for each row of `{name}` in {scored.title}, so it gives no groups."
    raise SlicStanError(cause, hint="Name what to score with `outcome`." * (len(scored.outcomes) > 1))


def _require_distributions(scored: Scored, by: str, codes: Array | None = None) -> None:
    model = scored.posterior.model
    axis = model.compiled.axes.values_in(by)
    for name in [name for name in model.parameters if axis and axis in model.compiled.axes.of_variable(name)]:
        if axis and codes is not None and _is_seen_elsewhere(scored, name, axis, codes):
            continue
        spec, dependent = model.unknowns[name].spec, model.depending_on([name])
        terms = [
            row.node for row in model.account.rows if not row.outcome and model.unknowns[name].name in row.variables
        ]
        is_bounded = spec.is_structured or (spec.modifier("lower") and spec.modifier("upper"))
        if not (model.densities[name] or terms or is_bounded or dependent.intersection(model.other_terms)):
            cause = f"In {scored.title}, `{name}` has a flat prior, so nothing is known of a group that is left out."
            raise SlicStanError(cause, model.unknowns[name].span, hint="Give it a distribution.")
