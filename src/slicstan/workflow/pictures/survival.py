"""The share of a censored sample that lies above each of some points."""

from __future__ import annotations

import numpy as np

from slicstan.engines.base import Array
from slicstan.workflow.pictures.observed import Observed

_MOST_ROUNDS, _SETTLED = 5000, 1e-8


def kaplan_meier(times: Array, is_event: Array, weights: Array, entry: Array, points: Array) -> Array:
    """A row is at risk after its entry, and up to its time."""
    steps, places = np.unique(times, return_inverse=True)
    events, leaving = np.bincount(places, weights * is_event), np.bincount(places, weights)
    first = np.minimum(np.searchsorted(steps, entry, side="right"), places)
    at_risk = np.cumsum(np.bincount(first, weights, len(steps))) - np.cumsum(leaving) + leaving
    shares = np.cumprod(1 - np.minimum(events / np.maximum(at_risk, 1e-300), 1))
    return np.asarray(np.r_[1, shares][np.searchsorted(steps, points, side="right")])


def turnbull(data: Observed, points: Array) -> Array:
    """The most likely distribution under censoring on any side, by Turnbull's iteration. Mass sits at upper ends."""
    ends = np.unique(data.high)
    last = np.searchsorted(ends, data.high) + 1
    first = np.minimum(np.searchsorted(ends, data.low, side="right"), last - 1)
    mass, shares = np.full(len(ends), 1 / len(ends)), data.weights / data.weights.sum()
    for _ in range(_MOST_ROUNDS):
        below = np.r_[0, np.cumsum(mass)]
        ratios = shares / (below[last] - below[first])
        covering = np.cumsum(np.bincount(first, ratios, len(below)) - np.bincount(last, ratios, len(below)))[:-1]
        mass, before = mass * covering, mass
        if np.abs(mass - before).max() < _SETTLED:
            break
    return np.asarray(1 - np.r_[0, np.cumsum(mass)][np.searchsorted(ends, points, side="right")])
