"""The rows at which a curve is computed: `x` varies, what is tied to it goes along, and the rest is held."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.columns import Column
from slicstan.workflow.pictures import ties
from slicstan.workflow.pictures.grouping import FEW_VALUES, Group, listed, spelt

_POINTS, _MOST_POINTS = 60, 300
_MOST_ROWS = 60_000
_MOST_EXAMINED, _MOST_PAIRED = 1500, 40
_MOST_NAMED = 8


class Variable(NamedTuple):
    """One column of the inputs, with no missing value."""

    column: Column
    is_nominal: bool
    is_whole: bool = False
    is_read: bool = True
    """Whether the outcome depends on it."""


class Rows(NamedTuple):
    """For one group."""

    x: Array
    values: Array
    """With a column for each variable."""
    places: Array
    """For each row, the point of `x` to whose average it adds."""
    weights: Array


class Grid:
    """`x` and `by` are places in `variables`."""

    def __init__(self, variables: list[Variable], x: int, by: int | None, groups: list[Group], weights: Array) -> None:
        self._variables, self._x, self._by, self._groups, self._weights = variables, x, by, groups, weights
        self._table = table = np.column_stack([each.column.values for each in variables])
        chosen = np.random.default_rng(0).permutation(len(table))[:_MOST_EXAMINED]
        self._sample = table[chosen]
        self._strata = None if by is None else np.argmax([group.members for group in groups], axis=0)[chosen]
        self._others = [at for at in range(len(variables)) if at != x and np.ptp(table[:, at]) > 0]
        self._is_few = [len(np.unique(column)) <= FEW_VALUES for column in table.T]
        self._products: dict[int, ties.Product] = {}
        self._following: list[int] = []
        """They take their values from the rows that have each value of `x`."""
        self._find_followers()
        self._held = [at for at in self._others if at not in (*self._products, *self._following)]
        self._refuse_other_ties()
        self._sort_held()
        self.rows = self._all_rows()

    def _numbers(self, places: list[int]) -> list[int]:
        return [at for at in places if not self._variables[at].is_nominal]

    def _find_followers(self) -> None:
        sample, x, variables = self._sample, self._x, self._variables
        leaders = self._numbers([x])
        for leader in leaders:
            for partner in [leader, *self._numbers(self._others)]:
                found = ties.products(sample, leader, partner)
                for at in [at for at in self._numbers(self._others) if at in found and at not in leaders]:
                    is_factor = any(at in (each.first, each.second) for each in self._products.values())
                    if at != self._by and not is_factor:
                        self._products[at] = found[at]
                        leaders.append(at)
        for at in [at for at in self._others if at not in self._products and at != self._by]:
            if self._follows_x(at):
                self._following.append(at)
        for at in [at for at in self._others if at not in (*self._products, *self._following, self._by)]:
            if not variables[at].is_nominal and self._strata is not None and self._follows_x(at, self._strata):
                self._following.append(at)

    def _follows_x(self, at: int, strata: Array | None = None) -> bool:
        own, x, variables = self._sample[:, at], self._sample[:, self._x], self._variables
        if variables[at].is_nominal and ties.is_constant_within(x, own):
            # Groups that each have one value of `x` may be its own levels, or the cells of an interaction.
            is_in_step = len(np.unique(np.sign(np.diff(own[np.lexsort((own, x))]))).nonzero()[0]) == 1
            return (
                self._is_few[self._x] or variables[self._x].is_nominal or not variables[self._x].is_read or is_in_step
            )
        indices = [each for each in self._others if variables[each].is_nominal and each != at]
        for index in [each for each in indices if not self._is_few[self._x] and variables[self._x].is_read]:
            if all(ties.is_constant_within(values, self._sample[:, index]) for values in (own, x)):
                # Both describe the groups, so each group counts once.
                firsts = np.sort(np.unique(self._sample[:, index], return_index=True)[1])
                own, x, strata = own[firsts], x[firsts], None if strata is None else strata[firsts]
                break
        if variables[self._x].is_nominal:
            return strata is None and ties.is_constant_within(own, x)
        return ties.follows(own, x, strata, is_nominal=variables[at].is_nominal)

    def _refuse_other_ties(self) -> None:
        sample, x, variables = self._sample, self._x, self._variables
        numbers = self._numbers(self._held)
        moving = self._numbers([x, *self._following])
        for at in [at for at in numbers if variables[at].is_read]:
            for other in [each for each in self._held if each != at][:_MOST_PAIRED]:
                own, partner = sample[:, at], sample[:, other]
                if variables[other].is_nominal or self._is_few[other]:
                    is_tied = self._follows_x(at, partner) or self._is_cell(own, partner)
                    is_tied = is_tied and not ties.is_constant_within(sample[:, x], partner)
                else:
                    is_tied = x in moving and ties.depends_on_pair(own, sample[:, x], partner)
                if is_tied:
                    raise self._refusal(at, [x, other])
        for at in moving if numbers else ():
            if found := ties.determining(sample[:, at], sample[:, numbers]):
                raise self._refusal(at, [numbers[each] for each in found])
        for at in [at for at in numbers if x in moving and not self._is_few[at]]:
            if self._is_function(x, at):
                raise self._refusal(x, [at])
        for first, second in combinations_with_replacement(numbers[:_MOST_PAIRED], 2) if x in moving else ():
            if x in ties.products(sample, first, second):
                raise self._refusal(x, list(dict.fromkeys([first, second])))

    def _is_cell(self, own: Array, partner: Array) -> bool:
        """Whether it is fixed by a nominal `x` and another column together."""
        if not self._variables[self._x].is_nominal or ties.is_constant_within(own, partner):
            return False
        cells = np.unique(np.column_stack([self._sample[:, self._x], partner]), axis=0, return_inverse=True)[1]
        return ties.is_constant_within(own, cells.ravel())

    def _is_function(self, at: int, of: int) -> bool:
        """Apart from what follows from both being constant in groups."""
        pairs = self._sample[:, [at, of]]
        own, leader = pairs[np.sort(np.unique(pairs, axis=0, return_index=True)[1])].T
        return ties.follows(own, leader, is_nominal=self._variables[at].is_nominal)

    def _refusal(self, at: int, sources: list[int]) -> SlicStanError:
        name, x = self._name(at), self._name(self._x)
        cause = f"In the data `{name}` is a function of {listed([*map(self._name, sources)])}"
        splits = [each for each in sources[1:] if self._is_few[each] and sources[0] == self._x and each != self._by]
        hint = f"Draw it by `{self._name(splits[0])}`, or compute" if splits else "Compute"
        hint += f" `{name}` in the model. Or plot a prediction for rows of your own."
        return SlicStanError(f"{cause}, so `{x}` cannot vary while the other inputs are held.", hint=hint)

    def _name(self, at: int) -> str:
        return self._variables[at].column.name

    def _sort_held(self) -> None:
        """Columns that are tied to one another take their values from one row of the data, so they agree."""
        sample, held, by = self._sample, self._held, self._by
        indices = [at for at in held if self._variables[at].is_nominal and at != by]
        units = [*indices, *[at for at in self._following if self._variables[at].is_nominal]]
        self._own = [at for at in held if by is not None and (at == by or ties.is_constant_within(*sample.T[[at, by]]))]
        """They are held at other values in each group."""
        free = [at for at in self._numbers(held) if at not in self._own]
        along = [at for at in free if any(ties.is_constant_within(*sample.T[[at, index]]) for index in units)]
        self._averaged = [at for at in (*indices, *along) if at not in self._own]
        links = self._links([at for at in held if at not in along])
        self._linked = {at for link in links for at in link}
        self._averaged = [at for at in self._averaged if at not in self._linked]
        while more := {at for link in links if not {*link}.isdisjoint(self._own) for at in link} - {*self._own}:
            self._own += sorted(more)

    def _links(self, held: list[int]) -> list[tuple[int, ...]]:
        numbers, sample = self._numbers(held), self._sample
        if len(numbers) > _MOST_PAIRED:
            return [tuple(numbers)]
        links: list[tuple[int, ...]] = []
        for first, second in combinations_with_replacement(numbers, 2):
            links += [(first, second, at) for at in ties.products(sample, first, second) if at in numbers]
            links += [(first, second)] * (first != second and ties.are_exclusive(sample[:, first], sample[:, second]))
        for of in numbers:
            links += [(at, of) for at in held if at != of and not self._is_few[of] and self._is_function(at, of)]
            rest = [at for at in numbers if at != of]
            found = ties.determining(sample[:, of], sample[:, rest]) if rest else []
            links += [(of, *[rest[each] for each in found])] * bool(found)
        return links

    def _typical(self, places: list[int], members: Array) -> Array:
        """The mean of each, the commonest of two values, the median of whole numbers, or else the row nearest those."""
        rows, weights = self._table[members][:, places], self._weights[members]
        centres = np.average(rows, axis=0, weights=weights)
        for at, place in enumerate(places):
            levels, codes = np.unique(rows[:, at], return_inverse=True)
            totals, every = np.bincount(codes, weights), self._table[:, place]
            if ties.are_exclusive(every, x := self._table[:, self._x]):
                centres[at] = max(np.unique(every), key=lambda level: len(np.unique(x[every == level])))
            elif len(levels) <= 2 or self._variables[place].is_nominal:
                centres[at] = levels[totals.argmax()]
            elif self._variables[place].is_whole:
                centres[at] = levels[np.searchsorted(np.cumsum(totals), totals.sum() / 2)]
        if linked := [at for at, place in enumerate(places) if place in self._linked]:
            distances = ((rows[:, linked] - centres[linked]) / self._table[:, places].std(axis=0)[linked]) ** 2
            centres[linked] = rows[distances.sum(axis=1).argmin(), linked]
        return np.asarray(centres)

    def _all_rows(self) -> list[Rows]:
        every = np.ones(len(self._table), bool)
        if sum(len(self._points(g.members)) * len(self._units(g.members)[0]) for g in self._groups) > _MOST_ROWS:
            # There are too many groups to average over.
            self._linked |= {*self._averaged}
            self._own += self._averaged * (self._by is not None)
            self._averaged = []
        self._shared = [at for at in self._held if at not in (*self._own, *self._averaged)]
        self._centre = self._table[0].copy()
        self._centre[self._shared] = self._typical(self._shared, every)
        return [self._rows(group.members) for group in self._groups]

    def _points(self, members: Array) -> Array:
        own, variable = np.unique(self._table[members, self._x]), self._variables[self._x]
        if self._following or variable.is_nominal or len(np.unique(self._table[:, self._x])) == 2:
            step = 1 if variable.is_nominal else -(-len(own) // _MOST_POINTS)
            return np.unique(np.r_[own[::step], own[-1]])
        has_units = len(self._units(members)[0]) > FEW_VALUES
        points = np.linspace(own[0], own[-1], _POINTS if has_units or len(self._groups) > 3 else 2 * _POINTS)
        return np.unique(points.round() if variable.is_whole else points)

    def _units(self, members: Array) -> tuple[Array, Array]:
        """One row for each combination of the groups that are averaged over, and its weight."""
        rows, keys = np.flatnonzero(members), [*self._averaged, *[at for at in self._following if self._is_index(at)]]
        if not keys:
            return rows[:1], np.ones(1)
        _, firsts, places = np.unique(self._table[rows][:, keys], axis=0, return_index=True, return_inverse=True)
        return rows[firsts], np.bincount(places.ravel(), self._weights[rows])

    def _is_index(self, at: int) -> bool:
        return self._variables[at].is_nominal

    def _rows(self, members: Array) -> Rows:
        table, centre, points = self._table, self._centre.copy(), self._points(members)
        centre[self._own] = self._typical(self._own, members)
        indices, parts, shares = [at for at in self._following if self._is_index(at)], [], []
        units, weights = self._units(members)
        for point in points:
            there = members & (table[:, self._x] == point)
            units, weights = self._units(there) if indices else (units, weights)
            part = np.tile(centre, (len(units), 1))
            part[:, self._x], part[:, self._following] = point, table[there.argmax(), self._following]
            part[:, [*self._averaged, *indices]] = table[units][:, [*self._averaged, *indices]]
            parts.append(part)
            shares.append(weights / weights.sum())
        values = np.vstack(parts)
        for at, product in self._products.items():
            values[:, at] = product.at(values).round() if self._variables[at].is_whole else product.at(values)
        return Rows(points, values, np.repeat(np.arange(len(points)), [*map(len, parts)]), np.concatenate(shares))

    @property
    def moves_the_outcome(self) -> bool:
        return any(self._variables[at].is_read for at in (self._x, *self._products, *self._following))

    @property
    def is_continuous(self) -> bool:
        """Whether the points can be joined."""
        x = self._table[:, self._x]
        jumps = any(ties.is_constant_within(x, self._table[:, at]) for at in self._following if self._is_index(at))
        return not (self._is_index(self._x) or len(np.unique(x)) <= 2 or (jumps and not self._is_few[self._x]))

    @property
    def notes(self) -> list[str]:
        def names(places: list[int]) -> list[str]:
            return [self._name(at) for at in places if self._variables[at].is_read]

        def settings(places: list[int], row: Array) -> str:
            read = [at for at in places if self._variables[at].is_read]
            words = [f"`{self._name(at)}` = {spelt(self._variables[at].column, row[at])}" for at in read[:_MOST_NAMED]]
            return ", ".join(words) + f", and {len(read) - _MOST_NAMED:,} more at typical values" * bool(
                read[_MOST_NAMED:]
            )

        notes = [f"Held at {settings(self._shared, self._centre)}."] * bool(names(self._shared))
        pairs = list(zip(self._groups, self.rows, strict=True))
        own = [at for at in self._own if at != self._by or any(np.ptp(self._table[g.members, at]) for g, _ in pairs)]
        if names(own) and len(pairs) <= 4:
            notes += [f"For {group.title}, held at {settings(own, rows.values[0])}." for group, rows in pairs]
        elif names(own):
            notes.append(f"Each group has its own {listed(names(own))}.")
        if averaged := names(self._averaged):
            notes.append(f"Averaged over the data's values of {listed(averaged)}.")
        if tied := names([*self._products, *self._following]):
            notes.append(f"{listed(tied)} {'go' if tied[1:] else 'goes'} with `{self._name(self._x)}` as in the data.")
        return notes
