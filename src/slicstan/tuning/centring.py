"""How far to centre each element of a hierarchy, from a pilot's draws and gradients.

The data's word on an element is taken to be normal, with a centre and a precision. Their pull is the square root of
that precision. `rewrites/centring/change.py` has the change of variables that these numbers steer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array

_NOTABLE_SHARE, _NOTABLE_SHIFT = 0.1, 0.3
_FARTHEST_CENTRE = 5.0


class Pulls(NamedTuple):
    strengths: Array
    centres: Array


class Latents:
    """Draws, one in each row, of all the elements. `sizes` says how many belong to each parameter."""

    def __init__(self, raw: Array, locations: Array, scales: Array, sizes: list[int], pulls: Pulls) -> None:
        self._locations, self._scales, self._sizes, self._pulls = locations, scales, sizes, pulls
        self._shrink, shift = self._transform(pulls)
        self._standard = self._shrink * (raw + shift)

    def raw_under(self, pulls: Pulls) -> Array:
        shrink, shift = self._transform(pulls)
        raw: Array = self._standard / shrink - shift
        return raw

    def better_pulls(self, gradients: Array) -> Pulls | None:
        """None if the present ones are about as good."""
        values = self._locations + self._scales * self._standard
        # What is left of the gradient without the prior's share is the data's.
        slopes = (gradients[:, : values.shape[1]] / self._shrink + self._standard) / self._scales
        strengths = self._pulls.strengths
        for _ in range(3):
            weights = self._scales**2 / (1 + (self._scales * strengths) ** 2)
            (middle, spread), (slope, steepness) = _moments(values, weights), _moments(slopes, weights)
            strengths = np.where(spread > 0, np.sqrt(steepness / spread), strengths)
        centres = middle + np.clip(slope / strengths, -_FARTHEST_CENTRE, _FARTHEST_CENTRE) / strengths
        scale = np.exp(np.log(np.abs(self._scales)).mean(axis=0))
        is_known = np.isfinite(strengths) & np.isfinite(centres) & (strengths * scale > 1e-3)
        pulls = Pulls(np.where(is_known, strengths, 0.0), np.where(is_known, centres, 0.0))
        return pulls if self._is_notable(pulls, scale) else None

    def _is_notable(self, pulls: Pulls, scale: Array) -> bool:
        old, new = (1 - 1 / (1 + (part.strengths * scale) ** 2) for part in (self._pulls, pulls))
        shifts = (1 - new) * np.sqrt(old) * pulls.strengths * (pulls.centres - self._pulls.centres)
        changes = np.nan_to_num(((new - old) / _NOTABLE_SHARE) ** 2 + (shifts / _NOTABLE_SHIFT) ** 2)
        return any(part.mean() > 1 for part in np.split(changes, np.cumsum(self._sizes)[:-1]))

    def _transform(self, pulls: Pulls) -> tuple[Array, Array]:
        ratios = self._scales * pulls.strengths
        shrink = (1 + ratios**2) ** -0.5
        return shrink, shrink * ratios * pulls.strengths * (pulls.centres - self._locations)


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum(axis=0)
    mean = np.sum(weights * values, axis=0)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2, axis=0))
