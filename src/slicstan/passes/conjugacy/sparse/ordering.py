"""Chooses the order in which the latents of a sparse precision matrix are eliminated.

First come rounds of latents that have few neighbours and are no neighbours of each other: the groups of a factor, or
every other state of a series. What is left falls into a chain of dense blocks, each linked only to the next and to a
border of latents that are linked to nearly all.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np

from slicstan.passes.conjugacy.sparse.arrays import Array, distinct, ranges
from slicstan.passes.conjugacy.sparse.matrices import ELEMENT, MULTIPLY_ADD, cholesky_cost
from slicstan.passes.conjugacy.sparse.precision import Symmetric

PAIR = 15.0
"""What a pair of a pivot's neighbours costs, in nanoseconds."""
_MOST_NEIGHBOURS, _FEWEST_PIVOTS, _SMALLEST_BLOCK = 12, 3, 20


class Pattern:
    """Which latents are neighbours."""

    def __init__(self, matrix: Symmetric, latents: Array, size: int, is_deferred: Array) -> None:
        """The deferred latents wait in the border while any other is left."""
        self.latents, self._size = latents, size
        is_link = (matrix.row != matrix.column) & (matrix.column != 0)
        ends = matrix.row[is_link], matrix.column[is_link]
        order = np.argsort(own := np.append(*ends), kind="stable")
        self._own, self._neighbours = own[order], np.append(*ends[::-1])[order]
        self._degrees = np.bincount(own, minlength=size)
        self._starts = np.cumsum(self._degrees) - self._degrees
        typical = np.sort(self._degrees[latents])[len(latents) // 2]
        self.is_border = self._degrees > max(4 * typical, _MOST_NEIGHBOURS)
        if not is_deferred[latents].all() and is_deferred.any():
            self.is_border = is_deferred

    def next_round(self) -> Array | None:
        """Its pivots, if enough latents have few neighbours outside the border."""
        local = np.bincount(self._own[~self.is_border[self._neighbours]], minlength=self._size)
        inner = self.latents[~self.is_border[self.latents]]
        most = min(_MOST_NEIGHBOURS, 2 * local[inner].min() + 4)
        pivots = self._in_cliques(inner[local[inner] <= most], 1)
        return pivots if len(pivots) >= max(_FEWEST_PIVOTS, len(inner) / 40) or not local[inner].any() else None

    def wider_border(self) -> tuple[Array, float] | None:
        """All but the groups of one factor, and what that order costs, if it is cheaper than dense blocks."""
        if len(self.latents) <= _SMALLEST_BLOCK:
            return None
        inner = self._in_cliques(self.latents, _MOST_NEIGHBOURS)
        rest, is_border = len(self.latents) - len(inner), np.ones(self._size, bool)
        is_border[inner] = False
        update = min(PAIR * (self._degrees[inner] ** 2).sum() / 2, len(inner) * rest * (MULTIPLY_ADD * rest + PAIR))
        cost = update + block_cost(rest, 1)
        return (is_border, cost) if len(inner) > _MOST_NEIGHBOURS and cost < self.cost_of_blocks else None

    @cached_property
    def blocks(self) -> list[Array]:
        """Of successive levels of a breadth-first search. The border is in the last."""
        blocks, pending = list[Array](), np.empty(0, int)
        is_seen = self.is_border.copy()
        for start in self.latents[np.argsort(self._degrees[self.latents], kind="stable")].tolist():
            if not is_seen[start]:
                levels = self._levels(start, is_seen)
                is_seen[np.concatenate(levels)] = False
                for level in self._levels(int(levels[-1][0]), is_seen):  # From one end.
                    if len(pending := np.append(pending, level)) >= _SMALLEST_BLOCK:
                        blocks, pending = [*blocks, pending], np.empty(0, int)
        last = np.append(pending, np.flatnonzero(self.is_border))
        blocks[-1:] = [np.concatenate([*blocks[-1:], last])]
        return blocks if self._cost(blocks) < block_cost(len(self.latents), 1) else [self.latents]

    @property
    def cost_of_blocks(self) -> float:
        return self._cost(self.blocks)

    def _cost(self, blocks: list[Array]) -> float:
        border = int(self.is_border.sum())
        chain = sum(block_cost(len(one), len(other) + border) for one, other in pairwise(blocks))
        return chain + block_cost(len(blocks[-1]), 1)

    def _levels(self, start: int, is_seen: Array) -> list[Array]:
        levels, level = [], np.array([start])
        while len(level):
            levels.append(level)
            is_seen[level] = True
            found = self._neighbours[ranges(self._starts[level], self._degrees[level])[0]]
            level = distinct(found[~is_seen[found]])
        return levels

    def _in_cliques(self, candidates: Array, largest: int) -> Array:
        """Latents that fall into small cliques with no links between them.

        They are taken greedily, from the fewest neighbours up. Ties go in order, so a regular matrix stays regular.
        """
        is_linked, clique, sizes = np.zeros(self._size, bool), np.zeros(self._size, int), dict[int, int]()
        starts, ends = self._starts.tolist(), (self._starts + self._degrees).tolist()
        for latent in candidates[np.argsort(self._degrees[candidates], kind="stable")].tolist():
            if is_linked[latent] and largest == 1:
                continue
            neighbours, own = self._neighbours[starts[latent] : ends[latent]], latent
            if is_linked[latent]:
                chosen = clique[neighbours]
                own = int(chosen.max())
                if not np.count_nonzero(chosen) == (chosen == own).sum() == sizes[own] < largest:
                    continue
            clique[latent], sizes[own], is_linked[neighbours] = own, sizes.get(own, 0) + 1, True
        return np.flatnonzero(clique)


def block_cost(pivots: int, others: int) -> float:
    """Of eliminating a dense block that has some other neighbours."""
    products = MULTIPLY_ADD * pivots * others * (pivots + others)
    return cholesky_cost(pivots) + products + 2 * ELEMENT * (pivots + others) ** 2 + 4000
