"""What each column of the inputs does along a curve: it goes with `x`, is held, or is averaged over."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.columns import Column
from slicstan.workflow.pictures import ties
from slicstan.workflow.pictures.grouping import FEW_VALUES, Group, listed

_MOST_EXAMINED, _MOST_PAIRED = 1000, 30


class Variable(NamedTuple):
    """One column of the inputs, with no missing value."""

    column: Column
    is_nominal: bool
    is_whole: bool = False
    is_read: bool = True
    """Whether the outcome depends on it."""


class Roles:
    """Columns go by their places in `variables`. A tie to `x` that cannot be followed is an error."""

    def __init__(self, variables: list[Variable], x: int, by: int | None, groups: list[Group]) -> None:
        self.variables, self.x, self.by = variables, x, by
        self.table = table = np.column_stack([each.column.values for each in variables])
        self.is_few = [len(np.unique(column)) <= FEW_VALUES for column in table.T]
        chosen = np.random.default_rng(0).permutation(len(table))[:_MOST_EXAMINED]
        self._sample = table[chosen]
        self.held = [at for at, own in enumerate(table.T) if at != x and np.ptp(own) > 0]
        self.products: dict[int, ties.Product] = {}
        """In the order in which they can be computed."""
        self.following: list[int] = []
        """They take their values from the rows that have each value of `x`."""
        self._add_products(self._numbers([x]))
        self._add_following(None)
        self._add_products(self._numbers(self.following))
        if by is not None:
            self._add_following(np.argmax([group.members for group in groups], axis=0)[chosen])
        self._refuse_other_ties()
        self.own = [at for at in self.held if by is not None and (at == by or self._is_constant(at, by))]
        """The held ones that have other values in each group."""
        self.linked: set[int] = set()
        """The held ones that are tied to one another."""
        self.averaged: list[int] = []
        """The indices, with the columns that describe their groups."""
        self._sort_held()

    def name(self, at: int) -> str:
        return self.variables[at].column.name

    def indices(self, places: list[int]) -> list[int]:
        return [at for at in places if self.variables[at].is_nominal]

    def _numbers(self, places: list[int]) -> list[int]:
        return [at for at in places if not self.variables[at].is_nominal]

    def _is_constant(self, at: int, within: int) -> bool:
        return ties.is_constant_within(self._sample[:, at], self._sample[:, within])

    def _add_products(self, leaders: list[int]) -> None:
        for leader in leaders:
            for partner in [leader, *self._numbers([*self.held, *self.products])] if self._numbers(self.held) else ():
                factors = {at for each in self.products.values() for at in (each.first, each.second)}
                for at, product in ties.products(self._sample, leader, partner).items():
                    if at in self._numbers(self.held) and at != self.by and at not in factors:
                        self.products[at] = product
                        self.held.remove(at)
                        leaders.append(at)

    def _add_following(self, strata: Array | None) -> None:
        candidates = [at for at in (self.held if strata is None else self._numbers(self.held)) if at != self.by]
        self.following += [at for at in candidates if self._follows_x(at, strata)]
        self.held = [at for at in self.held if at not in self.following]

    def _follows_x(self, at: int, strata: Array | None) -> bool:
        own, x, across = self._sample[:, at], self._sample[:, self.x], self.variables[self.x]
        is_measured = across.is_read and not (across.is_nominal or self.is_few[self.x])
        if self.variables[at].is_nominal and self._is_constant(self.x, at):
            # Groups that each have one value of `x` may be its own levels, or the cells of an interaction.
            steps = np.diff(own[np.lexsort((own, x))])
            return not is_measured or bool((steps >= 0).all() or (steps <= 0).all())
        if across.is_nominal:
            return strata is None and self._is_constant(at, self.x)
        for index in self.indices(self.held) if is_measured else ():
            if index != at and self._is_constant(at, index) and self._is_constant(self.x, index):
                # Both describe the groups, so each group counts once.
                firsts = np.sort(np.unique(self._sample[:, index], return_index=True)[1])
                own, x, strata = own[firsts], x[firsts], None if strata is None else strata[firsts]
                break
        return ties.follows(own, x, strata, is_nominal=self.variables[at].is_nominal)

    def _refuse_other_ties(self) -> None:
        sample, x, numbers = self._sample, self.x, self._numbers(self.held)
        moving = self._numbers([x, *self.following])
        for at in [at for at in numbers if self.variables[at].is_read]:
            for other in [each for each in self.held if each != at][:_MOST_PAIRED]:
                if self._depends_on_x_and(at, other):
                    raise self._refusal(at, [x, other])
            is_zero = sample[:, at] == 0
            if x in moving and is_zero.any() and ties.follows(sample[~is_zero, at], sample[~is_zero, x]):
                raise self._refusal(at, [x], " in the rows where it is not 0")
        for at in moving if numbers else ():
            if found := ties.determining(sample[:, at], sample[:, numbers]):
                raise self._refusal(at, [numbers[each] for each in found])
        for at in [at for at in numbers if x in moving and not self.is_few[at] and self._is_function(x, at)]:
            raise self._refusal(x, [at])
        for first, second in combinations_with_replacement(numbers[:_MOST_PAIRED], 2) if x in moving else ():
            if x in ties.products(sample, first, second):
                raise self._refusal(x, list(dict.fromkeys([first, second])))

    def _depends_on_x_and(self, at: int, other: int) -> bool:
        own, x, partner = self._sample.T[[at, self.x, other]]
        is_discrete = self.variables[other].is_nominal or self.is_few[other]
        if is_discrete and (self._is_constant(at, other) or self._is_constant(self.x, other)):
            return False
        if not self.variables[self.x].is_nominal:
            return self._follows_x(at, partner) if is_discrete else ties.depends_on_pair(own, x, partner)
        if is_discrete:
            return ties.is_constant_within(own, ties.cells_of(x, partner))
        return ties.follows(own, partner, x) and not ties.follows(own, partner)

    def _is_function(self, at: int, of: int) -> bool:
        """Apart from what follows from both being constant in groups."""
        own, leader = self._sample.T[[at, of]]
        firsts = np.sort(np.unique(ties.cells_of(own, leader), return_index=True)[1])
        return ties.follows(own[firsts], leader[firsts], is_nominal=self.variables[at].is_nominal)

    def _refusal(self, at: int, sources: list[int], where: str = "") -> SlicStanError:
        name, x = self.name(at), self.name(self.x)
        cause = f"In the data `{name}` is tied to {listed([*map(self.name, sources)])}{where}"
        splits = [each for each in sources[1:] if self.is_few[each] and sources[0] == self.x and each != self.by]
        hint = f"Draw it by `{self.name(splits[0])}`, or compute" if splits else "Compute"
        hint += " the derived input in the model. Or plot a prediction for rows of your own."
        return SlicStanError(f"{cause}, so `{x}` cannot vary while the other inputs are held.", hint=hint)

    def _sort_held(self) -> None:
        indices = [at for at in self.indices(self.held) if at != self.by]
        units = [*indices, *self.indices(self.following)]
        free = [at for at in self._numbers(self.held) if at not in self.own]
        along = [at for at in free if any(self._is_constant(at, index) for index in units)]
        links = self._links([at for at in self.held if at not in along])
        self.linked = {at for link in links for at in link}
        self.averaged = [at for at in (*indices, *along) if at not in (*self.own, *self.linked)]
        while more := {at for link in links if not {*link}.isdisjoint(self.own) for at in link} - {*self.own}:
            self.own += sorted(more)

    def _links(self, held: list[int]) -> list[tuple[int, ...]]:
        numbers, sample = self._numbers(held), self._sample
        if len(numbers) > _MOST_PAIRED:
            return [tuple(numbers)]
        links: list[tuple[int, ...]] = []
        for first, second in combinations_with_replacement(numbers, 2):
            links += [(first, second, at) for at in ties.products(sample, first, second) if at in numbers]
            links += [(first, second)] * (first != second and ties.are_exclusive(sample[:, first], sample[:, second]))
        for of in numbers:
            links += [(at, of) for at in held if at != of and not self.is_few[of] and self._is_function(at, of)]
            links += [(at, of) for at in numbers if at != of and self.is_few[of] and self._is_constant(at, of)]
            rest = [at for at in numbers if at != of]
            found = ties.determining(sample[:, of], sample[:, rest]) if rest else []
            links += [(of, *[rest[each] for each in found])] * bool(found)
        return links
