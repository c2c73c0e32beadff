"""The iterations of loops that run together, and the variables that they read and write."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import numpy as np

from slicstan.passes.optimisations.rows.arrays import Codes, Values
from slicstan.passes.optimisations.rows.graph import Array, Distinct, Unsupported, is_same


class Iterations(NamedTuple):
    """For each level of nesting, which of its iterations each of the running ones belongs to."""

    within: tuple[Array, ...] = (np.zeros(1, int),)
    counts: tuple[int, ...] = (1,)
    """How many each level has, running or not."""

    @property
    def size(self) -> int:
        return len(self.within[0])

    def picked(self, rows: Array) -> Iterations:
        return Iterations(tuple(each[rows] for each in self.within), self.counts)

    def nested(self, rows: Array) -> Iterations:
        """A new level, in which each iteration belongs to one of these."""
        return Iterations((*self.picked(rows).within, np.arange(len(rows))), (*self.counts, len(rows)))


class Ragged(Unsupported):
    """A size differs between the iterations, so they must run in groups."""

    def __init__(self, sizes: Array) -> None:
        super().__init__("its sizes differ between iterations")
        self.groups = Distinct.of(sizes).codes


def common(values: Values) -> int:
    if not is_same(values.numbers):
        raise Ragged(values.numbers)
    return int(values.numbers[0])


@dataclass(eq=False)
class Variable:
    values: Values
    """With a row for each iteration of its level, or one row if it is never written."""
    level: int = 0

    def places(self, now: Iterations, picks: Sequence[Array]) -> Array:
        """In the flattened storage."""
        rows = now.within[self.level] if len(self.values.array) > 1 else np.zeros(1, int)
        return places(rows, self.values.shape, picks)


def places(rows: Array, shape: tuple[int, ...], picks: Sequence[Array]) -> Array:
    """Each pick counts from 1, and has a second axis if it picks several."""
    found = rows
    for axis, size in enumerate(shape):
        pick = picks[axis] if axis < len(picks) else np.arange(1, size + 1)[None]
        if pick.size and (pick.min() < 1 or pick.max() > size):
            raise Unsupported("an index is out of range")
        inner = pick.reshape(len(pick), *[1] * (found.ndim - 1), *pick.shape[1:])
        found = (found[..., None] if pick.ndim > 1 else found) * size + inner - 1
    return found


@dataclass
class Accesses:
    """What the iterations of one loop do to the variables from outside it."""

    level: int
    watched: set[Variable]
    _seen: dict[Variable, list[tuple[Array, Array, bool]]] = field(default_factory=lambda: defaultdict(list))

    def note(self, variable: Variable, at: Array, now: Iterations, *, is_write: bool) -> None:
        if variable in self.watched:
            at = np.broadcast_to(at, (now.size, *at.shape[1:]))
            self._seen[variable].append((at.ravel(), np.repeat(now.within[self.level], prod(at.shape[1:])), is_write))

    def require_independent(self) -> None:
        for variable, accesses in self._seen.items():
            writers = np.full(variable.values.array.size, -1)
            for at, iterations, _ in [access for access in accesses if access[2]]:
                writers[at] = iterations
            if any(((writers[at] != iterations) & (writers[at] >= 0)).any() for at, iterations, _ in accesses):
                raise Unsupported("one iteration uses what another computes")


def store(variable: Variable, at: Array, value: Values, codes: Codes) -> None:
    """It copies the storage, which earlier reads may share."""
    if at.shape[1:] != value.shape:
        raise Unsupported("two sizes differ")
    old = variable.values
    if old.is_data and not value.is_data:
        old = Values(codes.coded(old), False)
    array = old.array.copy()
    array.reshape(-1)[at] = value.array if old.is_data else codes.coded(value)
    variable.values = Values(array, old.is_data)
