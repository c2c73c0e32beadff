"""Interval arithmetic in which an end is open if it is reached with probability zero. Overflow is ignored."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple


class Interval(NamedTuple):
    low: float
    high: float
    has_low: bool = False
    """Whether the value can be `low` itself."""
    has_high: bool = False

    def __contains__(self, value: object) -> bool:
        assert isinstance(value, (int, float))
        return exactly(value).is_within(self)

    def is_within(self, other: Interval) -> bool:
        return (self.low, not self.has_low) >= (other.low, not other.has_low) and self[1::2] <= other[1::2]

    def joined(self, other: Interval) -> Interval:
        low, lacks_low = min((self.low, not self.has_low), (other.low, not other.has_low))
        high, has_high = max((self.high, self.has_high), (other.high, other.has_high))
        return Interval(low, high, not lacks_low, has_high)

    def met(self, other: Interval) -> Interval:
        low, lacks_low = max((self.low, not self.has_low), (other.low, not other.has_low))
        high, has_high = min((self.high, self.has_high), (other.high, other.has_high))
        return Interval(low, high, not lacks_low, has_high)

    @property
    def is_finite(self) -> bool:
        return self.is_within(FINITE)

    @property
    def is_never_zero(self) -> bool:
        return 0 not in self

    def ends(self) -> tuple[tuple[float, bool], tuple[float, bool]]:
        return (self.low, self.has_low), (self.high, self.has_high)

    def negated(self) -> Interval:
        return Interval(-self.high, -self.low, self.has_high, self.has_low)

    def plus(self, other: Interval) -> Interval:
        has_low, has_high = self.has_low and other.has_low, self.has_high and other.has_high
        return Interval(self.low + other.low, self.high + other.high, has_low, has_high)

    def times(self, other: Interval) -> Interval:
        corners = [
            (a * b if a and b else 0.0, (has_a and has_b) or (has_a and not a) or (has_b and not b))
            for a, has_a in self.ends()
            for b, has_b in other.ends()
        ]
        result = _spanning(corners)
        return result.joined(exactly(0)) if 0 in self or 0 in other else result

    def inverse(self) -> Interval:
        """Of an interval without zero."""
        flipped = [(1 / end if end else math.copysign(math.inf, self.low + self.high), has) for end, has in self.ends()]
        return _spanning(flipped)

    def size(self) -> Interval:
        return self.joined(self.negated()).met(POSITIVE if self.is_never_zero else NOT_NEGATIVE)

    def through(self, increasing: Callable[[float], float]) -> Interval:
        """The image under a strictly increasing function."""
        return Interval(increasing(self.low), increasing(self.high), self.has_low, self.has_high)

    def summed(self) -> Interval:
        """A sum of any number of such values, none included."""
        return Interval(
            -math.inf if self.low < 0 else 0, math.inf if self.high > 0 else 0, self.low >= 0, self.high <= 0
        )

    def widened(self, earlier: Interval) -> Interval:
        """Moves an end that is still growing to one of a few fixed places, so that a loop's analysis ends."""
        low = self.low if self.low >= earlier.low else 0 if self.low >= 0 else -math.inf
        high = self.high if self.high <= earlier.high else 1 if self.high <= 1 else math.inf
        return Interval(low, high, self.has_low and low == self.low, self.has_high and high == self.high)


def exactly(value: float) -> Interval:
    return Interval(value, value, True, True)


def _spanning(points: list[tuple[float, bool]]) -> Interval:
    low, lacks_low = min((value, not has) for value, has in points)
    high, has_high = max(points)
    return Interval(low, high, not lacks_low and math.isfinite(low), has_high and math.isfinite(high))


FINITE = Interval(-math.inf, math.inf)
POSITIVE = Interval(0, math.inf)
NOT_NEGATIVE = Interval(0, math.inf, True)
UNIT = Interval(0, 1, True, True)
INSIDE_UNIT = Interval(0, 1)
