"""Scores for the hypothesis that a statistic has mean zero."""

from __future__ import annotations

import numpy as np

from slicstan.engines.base import Array
from slicstan.results.convergence import ess_of_mean

LEAST_DRAWS = 200
LEAST_ESS = 50
_ROUNDING = 1e-9
_DRAWS_PER_FREEDOM = 4
"""An estimate of the variance of a chain's mean is about as noisy as one from a quarter of its effective draws."""


def score(total: Array, variance: Array, largest: Array) -> Array:
    """As in Bernstein's inequality, the `largest` size of a term allows for a sum that a few rare terms decide."""
    return np.asarray(total / np.sqrt(variance + abs(total) * largest / 3 + _ROUNDING**2))


def chain_scores(series: Array, chains: int) -> tuple[Array, Array]:
    """The score and the effective sample size of each row, which holds the chains end to end and has no unit."""
    ess = np.minimum(ess_of_mean(series.reshape(len(series), chains, -1)), series.shape[1])
    t = score(series.mean(axis=1) * ess, (series.var(axis=1) + _ROUNDING) * ess, abs(series).max(axis=1))
    # Wallace's approximation takes Student's t to a normal score.
    freedom = ess / _DRAWS_PER_FREEDOM
    return np.sign(t) * np.sqrt(freedom * np.log1p(t * t / freedom)), ess
