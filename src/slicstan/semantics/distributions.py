"""Stan's common distributions, by way of SciPy's. Importing this module is slow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from slicstan.semantics.constraints import STRUCTURES
from slicstan.semantics.faults import Rejection
from slicstan.semantics.functions import Implementation
from slicstan.semantics.values import Value, positions, require_same_shapes
from slicstan.types.distributions import DISTRIBUTIONS

_Law = tuple[Any, ...]
"""A SciPy distribution, and its arguments."""

_UNIVARIATE: dict[str, Callable[..., _Law]] = {
    "normal": lambda mu, sigma: (stats.norm, mu, sigma),
    "std_normal": lambda: (stats.norm,),
    "cauchy": lambda mu, sigma: (stats.cauchy, mu, sigma),
    "logistic": lambda mu, sigma: (stats.logistic, mu, sigma),
    "double_exponential": lambda mu, sigma: (stats.laplace, mu, sigma),
    "gumbel": lambda mu, beta: (stats.gumbel_r, mu, beta),
    "student_t": lambda nu, mu, sigma: (stats.t, nu, mu, sigma),
    "skew_normal": lambda xi, omega, alpha: (stats.skewnorm, alpha, xi, omega),
    "exp_mod_normal": lambda mu, sigma, rate: (stats.exponnorm, np.divide(1, sigma * rate), mu, sigma),
    "von_mises": lambda mu, kappa: (stats.vonmises, kappa, mu),
    "lognormal": lambda mu, sigma: (stats.lognorm, sigma, 0, np.exp(mu)),
    "exponential": lambda rate: (stats.expon, 0, np.divide(1, rate)),
    "gamma": lambda shape, rate: (stats.gamma, shape, 0, np.divide(1, rate)),
    "inv_gamma": lambda shape, scale: (stats.invgamma, shape, 0, scale),
    "chi_square": lambda nu: (stats.chi2, nu),
    "inv_chi_square": lambda nu: (stats.invgamma, nu / 2, 0, 0.5),
    "scaled_inv_chi_square": lambda nu, s: (stats.invgamma, nu / 2, 0, nu * s * np.abs(s) / 2),
    "weibull": lambda shape, scale: (stats.weibull_min, shape, 0, scale),
    "frechet": lambda shape, scale: (stats.invweibull, shape, 0, scale),
    "rayleigh": lambda sigma: (stats.rayleigh, 0, sigma),
    "loglogistic": lambda scale, shape: (stats.fisk, shape, 0, scale),
    "pareto": lambda least, shape: (stats.pareto, shape, 0, least),
    "pareto_type_2": lambda mu, scale, shape: (stats.lomax, shape, mu, scale),
    "beta": lambda a, b: (stats.beta, a, b),
    "beta_proportion": lambda mu, kappa: (stats.beta, mu * kappa, (1 - mu) * kappa),
    "uniform": lambda low, high: (stats.uniform, low, high - low),
    "bernoulli": lambda p: (stats.bernoulli, p),
    "bernoulli_logit": lambda x: (stats.bernoulli, special.expit(x)),
    "binomial": lambda n, p: (stats.binom, n, p),
    "binomial_logit": lambda n, x: (stats.binom, n, special.expit(x)),
    "beta_binomial": lambda n, a, b: (stats.betabinom, n, a, b),
    "hypergeometric": lambda n, a, b: (stats.hypergeom, a + b, a, n),
    "discrete_range": lambda low, high: (stats.randint, low, high + 1),
    "poisson": lambda rate: (stats.poisson, rate),
    "poisson_log": lambda x: (stats.poisson, np.exp(x)),
    "neg_binomial": lambda shape, rate: (stats.nbinom, shape, np.divide(rate, 1 + rate)),
    "neg_binomial_2": lambda mu, phi: (stats.nbinom, phi, np.divide(phi, mu + phi)),
    "neg_binomial_2_log": lambda x, phi: (stats.nbinom, phi, phi / (np.exp(x) + phi)),
}
# Where the probability itself rounds to 0 or 1, its logarithm is still of use.
_ON_LOG_SCALE: dict[str, Implementation] = {
    "bernoulli_logit": lambda y, x: _binomial_logit(y, 1, x),
    "binomial_logit": lambda y, n, x: _binomial_logit(y, n, x),
}
# SciPy spends a hundred microseconds on its arguments, which adds up in a loop over the commonest densities.
_STANDARDISED: dict[str, Implementation] = {
    "normal": lambda z: -0.5 * z * z - 0.5 * np.log(2 * np.pi),
    "cauchy": lambda z: -2 * np.log(np.hypot(1, z)) - np.log(np.pi),
}
_GLMS = {"normal_id_glm": "normal"} | {
    f"{name}_glm": name for name in ("bernoulli_logit", "poisson_log", "neg_binomial_2_log")
}


def _binomial_logit(y: Value, n: Value, x: Value) -> Value:
    return stats.binom.logpmf(y, n, 0.5) + n * np.log(2) - y * np.logaddexp(0, -x) - (n - y) * np.logaddexp(0, x)


class _Joint(NamedTuple):
    axes: tuple[int, ...]
    """How many axes the outcome and each argument have in one event. Stan vectorises over any more."""
    log_density: Implementation
    draw: Implementation | None = None


def _categorical(axes: tuple[int, ...], probabilities: Implementation) -> _Joint:
    def log_density(y: Value, *args: Value) -> Value:
        p = probabilities(*args)
        return np.log(p[positions(y, len(p), "the probabilities")]) if 1 <= y <= len(p) else -np.inf

    return _Joint((0, *axes), log_density, lambda rng, *args: rng.multinomial(1, probabilities(*args)).argmax() + 1)


def _ordinal(cdf: Implementation) -> _Joint:
    return _categorical((0, 1), lambda x, cuts: np.diff(np.concatenate(([0], cdf(cuts - x), [1]))))


def _multi_normal(covariance: Implementation) -> _Joint:
    return _Joint(
        (1, 1, 2),
        lambda y, mu, s: stats.multivariate_normal.logpdf(y, mu, covariance(s)),
        lambda rng, mu, s: rng.multivariate_normal(mu, covariance(s)),
    )


def _multinomial(probabilities: Implementation) -> _Joint:
    return _Joint(
        (1, 1, 0),
        lambda y, p: stats.multinomial.logpmf(y, y.sum(), probabilities(p)),
        lambda rng, p, n: rng.multinomial(n, probabilities(p)),
    )


def _wishart(law: Any) -> _Joint:
    return _Joint((2, 0, 2), law.logpdf, lambda rng, nu, s: np.atleast_2d(law.rvs(nu, s, random_state=rng)))


def _lkj(diagonal: Value, eta: float, *, of_factor: bool) -> Value:
    """Lewandowski, Kurowicka and Joe (2009), from the diagonal of the Cholesky factor."""
    size = len(diagonal)
    k = np.arange(1, size)
    half = eta + (size - k - 1) / 2
    log_volume = np.sum((size - k) * ((2 * half - 1) * np.log(2) + special.betaln(half, half)))
    return np.sum((2 * eta - 2 + of_factor * (size - 1 - k)) * np.log(diagonal[1:])) - log_volume


_JOINT = {
    "categorical": _categorical((1,), lambda p: p),
    "categorical_logit": _categorical((1,), special.softmax),
    "ordered_logistic": _ordinal(special.expit),
    "ordered_probit": _ordinal(special.ndtr),
    "multi_normal": _multi_normal(lambda sigma: sigma),
    "multi_normal_prec": _multi_normal(np.linalg.inv),
    "multi_normal_cholesky": _multi_normal(lambda factor: factor @ factor.T),
    "multi_student_t": _Joint((1, 0, 1, 2), lambda y, nu, mu, s: stats.multivariate_t.logpdf(y, mu, s, nu)),
    "multinomial": _multinomial(lambda p: p),
    "multinomial_logit": _multinomial(special.softmax),
    "dirichlet": _Joint((1, 1), stats.dirichlet.logpdf, lambda rng, alpha: rng.dirichlet(alpha)),
    "wishart": _wishart(stats.wishart),
    "inv_wishart": _wishart(stats.invwishart),
    "lkj_corr": _Joint((2, 0), lambda y, eta: _lkj(np.diag(np.linalg.cholesky(y)), eta, of_factor=False)),
    "lkj_corr_cholesky": _Joint((2, 0), lambda y, eta: _lkj(np.diag(y), eta, of_factor=True)),
}


def implementation(function: str, generator: Callable[[], np.random.Generator]) -> Implementation | None:
    name, _, kind = function.rpartition("_")
    if name in _GLMS and (plain := implementation(f"{_GLMS[name]}_{kind}", generator)) and kind != "rng":
        return lambda y, x, alpha, beta, *rest: plain(y, alpha + x @ beta, *rest)
    if name in _UNIVARIATE and kind == "rng":
        return lambda *args: _draw(name, args, generator())
    if name in _UNIVARIATE and kind in ("lpdf", "lpmf", "cdf", "lcdf", "lccdf"):
        return lambda y, *args: _probability(name, kind, y, args)
    joint = _JOINT.get(name)
    if joint and kind in ("lpdf", "lpmf"):
        return lambda *args: sum(_log_density(name, joint, event) for event in _events(name, joint.axes, args)[0])
    if joint and joint.draw and kind == "rng":
        return lambda *args: _draw_jointly(name, joint, args, generator())
    return None


def _law(name: str, args: tuple[Value, ...]) -> _Law:
    require_same_shapes(f"`{name}`", *args)
    law = _UNIVARIATE[name](*args)
    ends = law[0].support(*law[1:])
    if np.isnan(ends).any() or (name != "poisson_log" and not all(np.isfinite(arg).all() for arg in law[1:])):
        raise _invalid(name, args)
    return law


def _invalid(name: str, args: tuple[Value, ...]) -> Rejection:
    shown = ", ".join(np.array2string(np.asarray(arg), precision=4, threshold=6) for arg in args)
    return Rejection(f"`{name}` is not defined for the arguments {' '.join(shown.split())}.")


def _probability(name: str, kind: str, y: Value, args: tuple[Value, ...]) -> Value:
    require_same_shapes(f"`{name}`", y, *args)
    if kind == "lpdf" and name in _STANDARDISED:
        total = np.sum(_STANDARDISED[name](np.divide(y - args[0], args[1])) - np.log(args[1]))
        if np.isfinite(total) and total:
            return total
    law, *parameters = _law(name, args)
    if np.isnan(y).any():
        raise Rejection(f"The value that `{name}` is given for is NaN.")
    if kind == "lpmf" and name in _ON_LOG_SCALE:
        return np.sum(_ON_LOG_SCALE[name](y, *args))
    method = {"lpdf": "logpdf", "lpmf": "logpmf", "lccdf": "logsf"}.get(kind, "logcdf")
    total = np.sum(getattr(law, method)(y, *parameters))
    return np.exp(total) if kind == "cdf" else total


def _draw(name: str, args: tuple[Value, ...], rng: np.random.Generator) -> Value:
    law, *parameters = _law(name, args)
    return law.rvs(*parameters, size=np.broadcast_shapes(*map(np.shape, args)) or None, random_state=rng)


def _events(name: str, axes: tuple[int, ...], args: tuple[Value, ...]) -> tuple[list[list[Value]], bool]:
    """The arguments of each event, and whether any argument is vectorised."""
    is_many = [np.ndim(arg) > own for arg, own in zip(args, axes, strict=False)]
    lengths = [np.empty(len(arg)) for arg, many in zip(args, is_many, strict=True) if many]
    require_same_shapes(f"`{name}`", *lengths)
    count = len(lengths[0]) if lengths else 1
    events = [[arg[i] if many else arg for arg, many in zip(args, is_many, strict=True)] for i in range(count)]
    return events, bool(lengths)


def _require_valid(name: str, args: list[Value]) -> None:
    domains = DISTRIBUTIONS[name].arguments if name in DISTRIBUTIONS else ()
    for arg, domain in zip(args, domains, strict=False):
        is_valid = STRUCTURES[domain.keyword][0](arg) if domain.keyword else domain.lower is None or np.all(arg > 0)
        if not is_valid:
            raise _invalid(name, tuple(args))


def _log_density(name: str, joint: _Joint, event: list[Value]) -> Value:
    _require_valid(name, event[1:])
    support = DISTRIBUTIONS[name].support.keyword if name in DISTRIBUTIONS else None
    if support and not STRUCTURES[support][0](event[0]):
        return -np.inf
    total = joint.log_density(*event)
    if np.isnan(total):
        raise _invalid(name, tuple(event[1:]))
    return total


def _draw_jointly(name: str, joint: _Joint, args: tuple[Value, ...], rng: np.random.Generator) -> Value:
    assert joint.draw is not None
    events, is_many = _events(name, joint.axes[1:], args)
    for event in events:
        _require_valid(name, event)
    draws = [joint.draw(rng, *event) for event in events]
    return np.array(draws) if is_many else draws[0]
