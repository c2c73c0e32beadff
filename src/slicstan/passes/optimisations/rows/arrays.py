"""Arrays whose elements are rows of the graph.

Each array has a first axis for the iterations that run together, of length 1 if they all have the same value. An array
of data holds its numbers. Any other holds codes, so that NumPy can index, repeat and join it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from slicstan.passes.optimisations.rows.graph import Array, Distinct, Linear, Unsupported, is_same

UNSET = -1
MOST_NUMBERS = 20_000_000
_MOST_KINDS = 48


class Values(NamedTuple):
    array: Array
    is_data: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one iteration's value."""
        return tuple(self.array.shape[1:])

    def moved(self, move: Callable[[Array], Array]) -> Values:
        return Values(move(self.array), self.is_data)

    @property
    def numbers(self) -> Array:
        if not self.is_data:
            raise Unsupported("a parameter decides an index, a size or a branch")
        return self.array


def data(numbers: object) -> Values:
    """The same for all iterations."""
    return Values(np.asarray(numbers)[None], True)


def aligned(values: Sequence[Values]) -> list[Array]:
    """Broadcast as Stan does: a scalar goes with every element, and containers must have one shape."""
    shapes = {each.shape for each in values} - {()}
    if len(shapes) > 1:
        raise Unsupported("two sizes differ")
    axes = len(next(iter(shapes), ()))
    return list(np.broadcast_arrays(*[v.array if v.shape else v.array.reshape(-1, *[1] * axes) for v in values]))


class Codes:
    """Gives each row of each `Linear` a number."""

    def __init__(self) -> None:
        self._values: list[Linear] = []
        self._starts = [0]
        self._numbers = 0

    def of(self, value: Linear) -> Array:
        self._numbers += len(value) * (1 + len(value.columns))
        if self._numbers > MOST_NUMBERS:
            raise Unsupported("it is too large")
        self._values.append(value)
        self._starts.append(self._starts[-1] + len(value))
        return np.arange(*self._starts[-2:])

    def coded(self, values: Values) -> Array:
        if not values.is_data:
            return values.array
        return self.of(Linear(values.array.astype(float).ravel())).reshape(values.array.shape)

    def mapped(self, function: Callable[..., Linear], *values: Values) -> Values:
        """A function of corresponding elements."""
        arrays = aligned(values)
        found = np.empty(arrays[0].size, int)
        for rows, operands in self._kinds([Values(a.ravel(), v.is_data) for a, v in zip(arrays, values, strict=True)]):
            found[rows] = self.of(function(*operands))
        return self.settled(found.reshape(arrays[0].shape))

    def settled(self, codes: Array) -> Values:
        """As data, if no element has a term."""
        ends = np.searchsorted(self._starts, [codes.min(), codes.max()], "right") if codes.size else [0, 1]
        if ends[0] == ends[1] > 0 and not (value := self._values[ends[0] - 1]).columns:
            return Values(value.constant[codes - self._starts[ends[0] - 1]], True)
        return Values(codes, False)

    def numbers(self, codes: Array) -> Array:
        """If no element has a term. One that has no value is not a number."""
        found, at = np.full(codes.size, np.nan), np.flatnonzero(codes.ravel() != UNSET)
        for rows, (value,) in self._kinds([Values(codes.ravel()[at], False)]):
            if value.columns:
                raise Unsupported("it depends on parameters")
            found[at[rows]] = value.constant
        return found.reshape(codes.shape)

    def linear(self, values: Values) -> Linear:
        """All elements, in order."""
        found = self.linears(values)
        if len(found) != 1:
            raise Unsupported("its rows differ in form")
        return found[0]

    def linears(self, values: Values) -> list[Linear]:
        """All elements, in any order."""
        return [operands[0] for _, operands in self._kinds([values.moved(np.ravel)])]

    def _kinds(self, values: list[Values]) -> Iterator[tuple[Array, list[Linear]]]:
        """The places at which each operand comes from one `Linear`, and the operands there."""
        size = len(values[0].array)
        sources = [
            np.zeros(size, int) if v.is_data else np.searchsorted(self._starts, v.array, "right") for v in values
        ]
        if not size:
            return
        if any(not v.is_data and (v.array == UNSET).any() for v in values):
            raise Unsupported("it reads an element that has no value")
        kinds = Distinct.of(*sources)
        if len(kinds.firsts) > _MOST_KINDS:
            raise Unsupported("its rows differ in too many ways")
        for kind, first in enumerate(kinds.firsts):
            rows = np.arange(size) if is_same(kinds.codes) else np.flatnonzero(kinds.codes == kind)
            yield rows, [self._linear(v, source[first] - 1, rows) for v, source in zip(values, sources, strict=True)]

    def _linear(self, values: Values, source: int, rows: Array) -> Linear:
        if values.is_data:
            return Linear(values.array[rows].astype(float))
        return self._values[source].picked(values.array[rows] - self._starts[source]).times(1.0)
