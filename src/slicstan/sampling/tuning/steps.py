"""The step size, from the acceptance that a trial gave."""

from __future__ import annotations

from statistics import NormalDist

# On a standard normal a path turns back after a time of pi. NUTS doubles its paths, so a step at which 3, 7 or 15 steps
# just pass that wastes none. Between these bands it takes more steps and gets fewer effective draws.
_EFFICIENT_BANDS = ((1.02, 1.12), (0.5, 0.7), (0.24, 0.37))
_LEAST_ACCEPTANCE = 0.72


def rescaled(step: float, acceptance: float, target: float) -> float:
    """The step that should give the target: the spread of the error in energy grows as its square."""
    ratio = (_error(target) / _error(acceptance)) ** 0.5
    return step * (min(ratio, 2.0) if acceptance > 0.1 else 0.25)


def efficient(step: float, acceptance: float, target: float) -> float:
    """The best step near the target, for a posterior that the metric makes nearly a standard normal."""
    usual, largest = rescaled(step, acceptance, target), rescaled(step, acceptance, _LEAST_ACCEPTANCE)
    return next((min(max(usual, low), high) for low, high in _EFFICIENT_BANDS if largest >= low), usual)


def within_band(step: float) -> float:
    """A smaller step that gives more effective draws, if this one just fails to halve the paths."""
    return next((high for high in (0.37, 0.185) if high < step < 1.27 * high), step)


def first_step(dimension: int) -> float:
    """For a standard normal."""
    return min(1.05, 1.55 * float(dimension) ** -0.25)


def _error(acceptance: float) -> float:
    return -NormalDist().inv_cdf(min(max(acceptance, 0.01), 0.9999) / 2)
