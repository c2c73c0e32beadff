"""The rows at which a curve is computed: `x` varies, what is tied to it goes along, and the rest is held."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.workflow.pictures import ties
from slicstan.workflow.pictures.grouping import FEW_VALUES, Group, listed, spelt
from slicstan.workflow.pictures.roles import Roles

_POINTS, _MOST_POINTS = 50, 300
_MOST_ROWS = 60_000
_ENOUGH_ROWS = 25
_MOST_NAMED = 8


class Rows(NamedTuple):
    """For one group."""

    x: Array
    values: Array
    """With a column for each variable."""
    places: Array
    """For each row, the point of `x` to whose average it adds."""
    weights: Array


class Grid:
    def __init__(self, roles: Roles, groups: list[Group], weights: Array) -> None:
        self._roles, self._groups, self._weights = roles, groups, weights
        self._variables, self._table, self._x = roles.variables, roles.table, roles.x
        self._own, self._linked, self._averaged = [*roles.own], {*roles.linked}, roles.averaged
        self.rows = self._all_rows()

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
            self._own += self._averaged * (self._roles.by is not None)
            self._averaged = []
        self._shared = [at for at in self._roles.held if at not in (*self._own, *self._averaged)]
        self._centre = self._table[0].copy()
        self._centre[self._shared] = self._typical(self._shared, every)
        return [self._rows(group.members) for group in self._groups]

    def _points(self, members: Array) -> Array:
        own, variable = np.unique(self._table[members, self._x]), self._variables[self._x]
        if self._roles.following or variable.is_nominal or len(np.unique(self._table[:, self._x])) == 2:
            step = 1 if variable.is_nominal else -(-len(own) // _MOST_POINTS)
            return np.unique(np.r_[own[::step], own[-1]])
        is_crowded = len(self._units(members)[0]) * len(self._groups) > FEW_VALUES
        points = np.linspace(own[0], own[-1], _POINTS if is_crowded else 2 * _POINTS)
        return np.unique(points.round() if variable.is_whole else points)

    def _units(self, members: Array) -> tuple[Array, Array]:
        """One row for each combination of the groups that are averaged over, and its weight."""
        rows, keys = np.flatnonzero(members), [*self._averaged, *self._roles.indices(self._roles.following)]
        if not keys:
            return rows[:1], np.ones(1)
        _, firsts, places = np.unique(self._table[rows][:, keys], axis=0, return_index=True, return_inverse=True)
        return rows[firsts], np.bincount(places.ravel(), self._weights[rows])

    def _rows(self, members: Array) -> Rows:
        table, centre, points = self._table, self._centre.copy(), self._points(members)
        centre[self._own] = self._typical(self._own, members)
        indices, parts, shares = self._roles.indices(self._roles.following), [], []
        units, weights = self._units(members)
        for point in points:
            there = members & (table[:, self._x] == point)
            units, weights = self._units(there) if indices else (units, weights)
            part = np.tile(centre, (len(units), 1))
            part[:, self._x], part[:, self._roles.following] = point, table[there.argmax(), self._roles.following]
            part[:, [*self._averaged, *indices]] = table[units][:, [*self._averaged, *indices]]
            parts.append(part)
            shares.append(weights / weights.sum())
        values = np.vstack(parts)
        for at, product in self._roles.products.items():
            values[:, at] = product.at(values).round() if self._variables[at].is_whole else product.at(values)
        return Rows(points, values, np.repeat(np.arange(len(points)), [*map(len, parts)]), np.concatenate(shares))

    @property
    def moves_the_outcome(self) -> bool:
        return any(self._variables[at].is_read for at in (self._x, *self._roles.products, *self._roles.following))

    @property
    def is_continuous(self) -> bool:
        """Whether the points can be joined."""
        x = self._table[:, self._x]
        jumps = any(ties.is_constant_within(x, self._table[:, at]) for at in self._roles.indices(self._roles.following))
        return not (
            self._variables[self._x].is_nominal or len(np.unique(x)) <= 2 or (jumps and not self._roles.is_few[self._x])
        )

    @property
    def notes(self) -> list[str]:
        def names(places: list[int]) -> list[str]:
            return [self._roles.name(at) for at in places if self._variables[at].is_read]

        def settings(places: list[int], row: Array) -> str:
            read = [at for at in dict.fromkeys([*self._roles.indices(places), *places]) if self._variables[at].is_read]
            words = [
                f"`{self._roles.name(at)}` = {spelt(self._variables[at].column, row[at])}" for at in read[:_MOST_NAMED]
            ]
            return ", ".join(words) + f", and {len(read) - _MOST_NAMED:,} more at typical values" * bool(
                read[_MOST_NAMED:]
            )

        notes = [f"Held at {settings(self._shared, self._centre)}."] * bool(names(self._shared))
        pairs = list(zip(self._groups, self.rows, strict=True))
        own = [
            at for at in self._own if at != self._roles.by or any(np.ptp(self._table[g.members, at]) for g, _ in pairs)
        ]
        if names(own) and len(pairs) <= 4:
            notes += [f"For {group.title}, held at {settings(own, rows.values[0])}." for group, rows in pairs]
        elif names(own):
            notes.append(f"Each group has its own {listed(names(own))}.")
        if averaged := names(self._averaged):
            notes.append(f"Averaged over the data's values of {listed(averaged)}.")
        if tied := names([*self._roles.products, *self._roles.following]):
            notes.append(
                f"{listed(tied)} {'go' if tied[1:] else 'goes'} with `{self._roles.name(self._x)}` as in the data."
            )
        free = [at for at in self._shared if len(np.unique(self._table[:, at])) > 2]
        if names(free) and len(self._table) < _ENOUGH_ROWS:
            notes.append(f"So few rows may not show that a held input is tied to `{self._roles.name(self._x)}`.")
        return notes
