"""Looks for jumps and hard edges of the density among the draws, since Stein's identity fails across them.

A probe is a short step from a draw. If the density changes by other than what the gradients at its ends predict, the
step is halved again and again. Curvature fades as it shrinks, and a jump does not.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_engine import StanliModel

JUMP, EDGE = "the density jumps among the draws", "the density ends at a hard edge among the draws"
_PROBES, _THOROUGH_PROBES, _AT_ONCE = 1000, 3000, 100
_HALVINGS, _MOST_BLAMED = 30, 20
_LEAST_JUMP, _ROUNDING = 1e-3, 1e-12
_NEGLIGIBLE = 15
"""Where the log density has fallen this far along a step, a jump has no weight."""
_STEP = 0.5
"""In conditional standard deviations."""


class _Ends(NamedTuple):
    """One end of each of some steps."""

    points: Array
    densities: Array
    gradients: Array

    def picked(self, rows: Array) -> _Ends:
        return _Ends(*[part[rows] for part in self])

    def replaced(self, rows: Array, other: _Ends) -> _Ends:
        return _Ends(
            *[np.where(rows if a.ndim == 1 else rows[:, None], b, a) for a, b in zip(self, other, strict=True)]
        )


class Probes:
    def __init__(
        self,
        engine: StanliModel,
        points: Array,
        densities: Array,
        gradients: Array,
        groups: list[Array],
        rng: np.random.Generator,
    ) -> None:
        """`groups` has the coordinates of each variable."""
        self._engine, self._draws, self._groups, self._rng = engine, _Ends(points, densities, gradients), groups, rng
        some = slice(None, None, max(1, len(points) // 500))
        spread = np.subtract(*np.quantile(points[some], [0.84, 0.16], axis=0)) / 2
        self._steps = _STEP * np.fmin(spread, 1 / np.quantile(abs(gradients[some]), 0.68, axis=0))
        self._least = _LEAST_JUMP + _ROUNDING * abs(densities).max()
        self.obstacles: dict[int, str] = {}
        """By the number of the group."""

    def search(self, groups: Iterable[int], *, is_thorough: bool = False) -> None:
        """Moves these groups together. One that meets an obstacle then stays still, so that it hides no other."""
        moving = list(groups)
        for _ in range((_THOROUGH_PROBES if is_thorough else _PROBES) // _AT_ONCE):
            if not (moving := [group for group in moving if group not in self.obstacles]):
                return
            at = np.concatenate([self._groups[group] for group in moving])
            start = self._draws.picked(self._rng.integers(len(self._draws.points), size=_AT_ONCE))
            moved = start.points.copy()
            moved[:, at] += self._steps[at] * self._rng.normal(size=(_AT_ONCE, len(at)))
            before, after = self._narrowed(start, self._at(moved))
            for row in range(min(len(before.points), _MOST_BLAMED)):
                self._blame(before.picked(np.array([row])), after.picked(np.array([row])), moving)

    def _at(self, points: Array) -> _Ends:
        return _Ends(points, *self._engine.gradients(points))

    def _narrowed(self, start: _Ends, end: _Ends) -> tuple[_Ends, _Ends]:
        """The steps that cross a jump or an edge, each cut down to the crossing."""
        floors = start.densities - _NEGLIGIBLE - _STEP**2 * start.points.shape[1]
        for _ in range(_HALVINGS):
            is_rough = (_surprise(start, end) > self._least) & (np.maximum(start.densities, end.densities) > floors)
            start, end, floors = start.picked(is_rough), end.picked(is_rough), floors[is_rough]
            if not is_rough.any():
                break
            middle = self._at((start.points + end.points) / 2)
            is_early = _surprise(start, middle) >= np.nan_to_num(_surprise(middle, end), posinf=np.inf)
            start, end = start.replaced(~is_early, middle), end.replaced(is_early, middle)
        is_rough = _surprise(start, end) > self._least
        return start.picked(is_rough), end.picked(is_rough)

    def _blame(self, before: _Ends, after: _Ends, groups: list[int]) -> None:
        """A group is to blame if it can make the crossing alone."""
        obstacle, blamed = JUMP if np.isfinite(after.densities[0]) else EDGE, []
        step = (after.points - before.points) * 2 ** (_HALVINGS // 3)
        for group in groups:
            own = np.zeros_like(step)
            own[:, self._groups[group]] = step[:, self._groups[group]]
            if (_surprise(before, self._at(before.points + np.vstack([own, -own]))) > self._least / 2).any():
                blamed.append(group)
        for group in blamed or groups:
            self.obstacles.setdefault(group, obstacle)


def _surprise(start: _Ends, end: _Ends) -> Array:
    """The error of the trapezoid rule."""
    predicted = ((start.gradients + end.gradients) * (end.points - start.points)).sum(axis=1) / 2
    return np.asarray(abs(end.densities - start.densities - predicted))
