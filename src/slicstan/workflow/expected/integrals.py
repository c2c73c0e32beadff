"""The mean of a distribution that is truncated, or of a function of its value, for many arguments at once.

A result is infinite where there is no mean, and NaN where it could not be computed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from slicstan.engines.base import Array
from slicstan.types.distributions import Distribution

SOLUTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "x + c": lambda r, c: r - c,
    "x - c": lambda r, c: r + c,
    "c - x": lambda r, c: c - r,
    "-": lambda r, c: -r,
    "x * c": lambda r, c: r / c,
    "x / c": lambda r, c: r * c,
    "c / x": lambda r, c: c / r,
    "x ^ c": lambda r, c: np.where(r >= 0, r, np.nan) ** (1 / c),
    "inv": lambda r, c: 1 / r,
    "log": lambda r, c: np.exp(r),
    "log2": lambda r, c: np.exp2(r),
    "log10": lambda r, c: 10**r,
    "log1p": lambda r, c: np.expm1(r),
    "log1m": lambda r, c: -np.expm1(r),
    "logit": lambda r, c: special.expit(r),
    "inv_Phi": lambda r, c: special.ndtr(r),
    "atanh": lambda r, c: np.tanh(r),
    "asinh": lambda r, c: np.sinh(r),
    "cbrt": lambda r, c: r * r * r,
    "sqrt": lambda r, c: np.where(r >= 0, r * r, np.nan),
    "exp": lambda r, c: np.log(r),
    "inv_logit": lambda r, c: special.logit(r),
}
"""The steps of `outcomes/transforms.py`, from the result `r` back to the operand. NaN is outside a step's range."""
AFFINE = ("x + c", "x - c", "c - x", "-", "x * c", "x / c")
_LOG_BASES = {"log": 1.0, "log1p": 1.0, "log1m": 1.0, "log2": np.log(2), "log10": np.log(10)}
_WITH_EXACT_QUANTILES = """norm t cauchy logistic laplace gumbel_r lognorm expon gamma invgamma chi2 weibull_min
invweibull rayleigh fisk pareto lomax uniform""".split()
"""SciPy's distributions whose quantiles keep their digits far into both tails."""
_SIZE_BIASED: dict[str, Callable[..., Any]] = {
    "poisson": lambda mean: stats.poisson(mean, 1),
    "nbinom": lambda n, p: stats.nbinom(n + 1, p, 1),
    "binom": lambda n, p: stats.binom(np.maximum(n - 1, 0), p, 1),
    "expon": lambda _, scale: stats.gamma(2, 0, scale),
    "gamma": lambda a, _, scale: stats.gamma(a + 1, 0, scale),
    "chi2": lambda freedom: stats.chi2(freedom + 2),
    "lognorm": lambda s, _, scale: stats.lognorm(s, 0, scale * np.exp(s * s)),
    "weibull_min": lambda c, _, scale: stats.gengamma(1 + 1 / c, c, 0, scale),
    "beta": lambda a, b: stats.beta(a + 1, b),
}
"""The distribution whose density is `x` times that of each. Its share of an interval is the interval's of the mean."""
_REACH = 5.0
"""Of the variable of the tanh-sinh rule. The last quantiles are at 1e-101."""
_MOST_HALVINGS = 7
_MOST_TERMS = 2000
_VALUES_AT_ONCE = 2**15
_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-8


class Law(NamedTuple):
    """All the arrays have one shape, with one axis."""

    facts: Distribution
    args: Sequence[Array]
    lower: Array
    upper: Array
    """Each limit is included, and may be infinite."""
    steps: Sequence[tuple[str, Array]]
    """From the value that has the distribution to the outcome, each with its other operand."""

    def at(self, places: Array) -> Law:
        args, steps = [each[places] for each in self.args], [(name, other[places]) for name, other in self.steps]
        return Law(self.facts, args, self.lower[places], self.upper[places], steps)

    @property
    def in_scipy(self) -> tuple[Any, ...]:
        form = self.facts.scipy
        return form(*self.args) if callable(form) else (form, *self.args)

    def solved(self, value: Array, first: int = 0, last: int | None = None) -> Array:
        for name, other in self.steps[first:last]:
            value = SOLUTIONS[name](value, other)
        return value


def mean_of(law: Law) -> Array:
    with np.errstate(all="ignore"):
        means = np.array(np.broadcast_to(_in_closed_form(law), law.lower.shape))
        rest = np.flatnonzero(~np.isfinite(means))
        means[rest] = np.nan
        if law.facts.is_discrete or law.in_scipy[0] in _WITH_EXACT_QUANTILES:
            for at in range(0, len(rest), _VALUES_AT_ONCE):
                some = rest[at : at + _VALUES_AT_ONCE]
                means[some] = (_by_summing if law.facts.is_discrete else _by_quadrature)(law.at(some))
    return means


def _by_summing(law: Law) -> Array:
    name, *args = law.in_scipy
    family = getattr(stats, name)
    first, last = family.support(*args)
    first, last = np.maximum(first, np.ceil(law.lower)), np.minimum(last, np.floor(law.upper))
    is_short, sums = last - first < _MOST_TERMS, np.zeros((2, len(law.lower)))
    for step in range(int(np.max(last - first + 1, where=is_short, initial=0))):
        chance = np.where(first + step <= last, family.pmf(first + step, *args), 0)
        sums += np.where(chance > 0, chance * law.solved(first + step), 0), chance
    return np.where(is_short, sums[0] / sums[1], np.nan)


def _in_closed_form(law: Law) -> Array | float:
    name, *args = law.in_scipy
    curved = [at for at, (step, _) in enumerate(law.steps) if step not in AFFINE]
    if not curved:
        return law.solved(_truncated_mean(name, args, law.lower, law.upper))
    at, step = curved[0], law.steps[curved[0]][0]
    if name != "norm" or curved[1:] or step not in _LOG_BASES:
        return np.nan
    # The exponential of a normal has the mean that its moment-generating function gives.
    location, scale = args or (0.0, 1.0)
    slope = law.solved(np.ones(1), last=at) - law.solved(np.zeros(1), last=at)
    tilt = _LOG_BASES[step] * slope * scale
    low, high = (law.lower - location) / scale, (law.upper - location) / scale
    gain = tilt * tilt / 2 + _log_normal_mass(low - tilt, high - tilt) - _log_normal_mass(low, high)
    return law.solved(law.solved(np.asarray(location), last=at) + gain / _LOG_BASES[step], first=at)


def _truncated_mean(name: str, args: list[Array], lower: Array, upper: Array) -> Array:
    if name == "norm":
        location, scale = args or (0.0, 1.0)
        low, high = (lower - location) / scale, (upper - location) / scale
        mass = _log_normal_mass(low, high) + np.log(2 * np.pi) / 2
        return np.asarray(location + scale * (np.exp(-low * low / 2 - mass) - np.exp(-high * high / 2 - mass)))
    if name == "t":
        freedom, location, scale = args
        standard, low, high = stats.t(freedom), (lower - location) / scale, (upper - location) / scale
        first, last = (np.where(np.isinf(z), 0, (freedom + z * z) * standard.pdf(z)) for z in (low, high))
        shift = (first - last) / (freedom - 1) / _mass(standard, low, high)
        return np.where(freedom > 1 + _TOLERANCE, location + scale * shift, np.nan)
    if name not in _SIZE_BIASED:
        return np.full(lower.shape, np.nan)
    whole = getattr(stats, name)(*args)
    lower = np.ceil(lower) - 1 if isinstance(whole.dist, stats.rv_discrete) else lower
    return np.asarray(whole.mean() * _mass(_SIZE_BIASED[name](*args), lower, upper) / _mass(whole, lower, upper))


def _log_normal_mass(low: Array, high: Array) -> Array:
    is_mirrored = low + high > 0
    low, high = np.where(is_mirrored, -high, low), np.where(is_mirrored, -low, high)
    whole = special.log_ndtr(high)
    return np.asarray(whole + np.log(-np.expm1(special.log_ndtr(low) - whole)))


def _mass(distribution: Any, low: Array, high: Array) -> Array:
    """From the tail that keeps its digits."""
    below = distribution.cdf(low)
    is_high = below > 0.5
    return np.asarray(np.where(is_high, distribution.sf(low) - distribution.sf(high), distribution.cdf(high) - below))


def _by_quadrature(law: Law) -> Array:
    """The integral over the quantiles, by the tanh-sinh rule (Takahasi and Mori, 1974), halving the step as needed."""
    means, places = np.full(law.lower.shape, np.nan), np.arange(len(law.lower))
    sums, reach = np.zeros((3, len(places))), _REACH
    for halving in range(_MOST_HALVINGS + 1):
        step, value_at = 0.5**halving, _Quantiles(law)
        before, far = sums[0] / sums[2], np.zeros((3, len(places)))
        for t in np.arange(step - reach, reach, 2 * step) if halving else np.arange(-_REACH, _REACH + 1):
            tail = special.expit(-np.pi * np.sinh(abs(t)))
            weight, values = tail * (1 - tail) * np.cosh(t), law.solved(value_at(tail, is_upper=t > 0))
            terms = np.where(np.isnan(values), 0, weight * values)
            sums += terms, abs(terms), np.where(np.isnan(values), 0, weight)
            if not halving and (inwards := int(_REACH - abs(t))) < len(far):
                far[inwards] += abs(terms)
        matters = far > _NEGLIGIBLE * sums[1]
        is_endless = np.isinf(sums[1]) | matters[0]
        reach -= 0 if halving else np.cumprod(~matters.any(axis=1))[1:].sum()
        is_settled = (abs(sums[0] / sums[2] - before) <= _TOLERANCE * sums[1] / sums[2]) & (halving > 1)
        means[places] = np.where(is_endless, np.inf, np.where(is_settled, sums[0] / sums[2], np.nan))
        rest = np.flatnonzero(~(is_endless | is_settled))
        if not len(rest) or is_endless.any():
            break
        law, places, sums = law.at(rest), places[rest], sums[:, rest]
    return means


class _Quantiles:
    """Of the distribution within its limits."""

    def __init__(self, law: Law) -> None:
        name, *args = law.in_scipy
        self._law, self._location, self._scale = law, np.zeros(1), np.ones(1)
        if law.facts.is_location_scale and args:
            *args, self._location, self._scale = args
        # Most arguments are the same in many rows, and a quantile can take a microsecond.
        limits = [(limit - self._location) / self._scale for limit in (law.lower, law.upper)]
        table = np.stack(np.broadcast_arrays(*limits, *args))
        is_new = np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0))
        low, high, *args = table[:, is_new]
        self._rows, self._family, self._args = np.cumsum(is_new) - 1, getattr(stats, name), np.array(args)
        whole = self._family(*args)
        self._below, self._above, self._mass = whole.cdf(low), whole.sf(high), _mass(whole, low, high)

    def __call__(self, tail: float, *, is_upper: bool) -> Array:
        shares = (1 - tail, tail) if is_upper else (tail, 1 - tail)
        below, above = self._below + shares[0] * self._mass, self._above + shares[1] * self._mass
        values, is_low = np.empty(len(below)), below <= above
        for chosen, quantile, share in ((is_low, self._family.ppf, below), (~is_low, self._family.isf, above)):
            values[chosen] = quantile(share[chosen], *[each[chosen] for each in self._args])
        values = np.where(self._mass > 0, values, np.nan)
        return np.asarray(np.clip(self._location + self._scale * values[self._rows], self._law.lower, self._law.upper))
