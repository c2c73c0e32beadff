"""Hints for the spellings of BUGS, JAGS and R, many of whose arguments differ from Stan's."""

from __future__ import annotations

import re
from typing import NamedTuple

from slicstan.errors import SlicStanError
from slicstan.source import Span


class Translation(NamedTuple):
    """A distribution of BUGS and JAGS."""

    arguments: str
    stan: str
    """The same distribution, in terms of those arguments."""
    difference: str = ""
    in_r: str = ""
    """What R means by the name, where that is something else."""


_PRECISION = "`tau` is a precision, where Stan takes the standard deviation"
_RATE = "`tau` is a rate, where Stan takes the scale"
_ORDER = "the arguments are in another order"
_AS_STAN = "R's takes the same arguments as Stan's"

DISTRIBUTIONS = {
    "dnorm": Translation("mu, tau", "normal(mu, inv_sqrt(tau))", _PRECISION, _AS_STAN),
    "dlnorm": Translation("mu, tau", "lognormal(mu, inv_sqrt(tau))", f"{_PRECISION} of the logarithm", _AS_STAN),
    "dt": Translation(
        "mu, tau, k",
        "student_t(k, mu, inv_sqrt(tau))",
        f"{_ORDER}, and `tau` is a precision, where Stan takes the scale",
        "R's `dt(k)` is `student_t(k, 0, 1)`",
    ),
    "ddexp": Translation("mu, tau", "double_exponential(mu, inv(tau))", _RATE),
    "dlogis": Translation("mu, tau", "logistic(mu, inv(tau))", _RATE, _AS_STAN),
    "dbeta": Translation("a, b", "beta(a, b)"),
    "dchisqr": Translation("k", "chi_square(k)"),
    "dexp": Translation("rate", "exponential(rate)"),
    "dgamma": Translation("shape, rate", "gamma(shape, rate)"),
    "dpar": Translation("shape, least", "pareto(least, shape)", _ORDER),
    "dunif": Translation("a, b", "uniform(a, b)"),
    "dweib": Translation(
        "shape, rate",
        "weibull(shape, pow(rate, -inv(shape)))",
        "`rate` multiplies `x ^ shape`, where Stan takes the scale",
        "R's `dweibull(shape, scale)` is `weibull(shape, scale)`",
    ),
    "dbern": Translation("p", "bernoulli(p)"),
    "dbin": Translation("p, n", "binomial(n, p)", _ORDER, "R's `dbinom(n, p)` has Stan's order"),
    "dbetabin": Translation("a, b, n", "beta_binomial(n, a, b)", _ORDER),
    "dcat": Translation("w", "categorical(w / sum(w))", "Stan's probabilities must sum to 1"),
    "dhyper": Translation(
        "a, b, n, 1",
        "hypergeometric(n, a, b)",
        f"{_ORDER}, and Stan has no odds ratio",
        "R's `dhyper(a, b, n)` is the same",
    ),
    "dnegbin": Translation(
        "p, r",
        "neg_binomial(r, p / (1 - p))",
        f"{_ORDER}, and Stan takes the odds in place of the probability",
        "R's is `dnbinom(r, p)`, and with a mean `mu` it is `neg_binomial_2(mu, r)`",
    ),
    "dpois": Translation("rate", "poisson(rate)"),
    "ddirch": Translation("alpha", "dirichlet(alpha)"),
    "dmnorm": Translation(
        "mu, Omega", "multi_normal_prec(mu, Omega)", "`Omega` is a precision, where `multi_normal` takes the covariance"
    ),
    "dmnorm.vcov": Translation("mu, Sigma", "multi_normal(mu, Sigma)"),
    "dmt": Translation(
        "mu, Omega, k",
        "multi_student_t(k, mu, inverse_spd(Omega))",
        f"{_ORDER}, and `Omega` is a precision, where Stan takes the scale matrix",
    ),
    "dwish": Translation("R, k", "wishart(k, inverse_spd(R))", f"{_ORDER}, and `R` is the inverse of Stan's scale"),
    "dmulti": Translation("w, n", "multinomial(w / sum(w))", "Stan's probabilities sum to 1, and the counts give `n`"),
}
OF_R = {
    "dcauchy": Translation("mu, scale", "cauchy(mu, scale)"),
    "dgeom": Translation("p", "neg_binomial(1, p / (1 - p))", "Stan has no geometric distribution of its own"),
    "dmultinom": Translation("n, w", "multinomial(w / sum(w))", DISTRIBUTIONS["dmulti"].difference),
    "dmvnorm": Translation("mu, Sigma", "multi_normal(mu, Sigma)"),
}
_ALIASES = {
    "dbinom": "dbin",
    "dchisq": "dchisqr",
    "dnbinom": "dnegbin",
    "dweibull": "dweib",
    "ddirich": "ddirch",
    "dggamma": "dgen.gamma",
}
_OWN = "Define it with a function whose name ends in `_lpdf`."
_LACKING = {
    "df": "Stan has no F distribution. If `x ~ df(n, m)`, then `n * x / (n * x + m)` is `beta(n / 2.0, m / 2.0)`.",
    "dgen.gamma": f"Stan has no generalised gamma distribution. {_OWN}",
    "dnchisqr": f"Stan has no non-central chi-square distribution. {_OWN}",
    "dnt": f"Stan has no non-central t distribution. {_OWN}",
    "dflat": "A parameter with no `~` has a flat prior.",
    "dinterval": "For censored values, write `y ~ normal(mu, sigma) censored(side);`, with the limit in `y`.",
    "dround": "For a rounded value, add the probability of its interval, from the distribution's `_lcdf`.",
    "dsum": "To observe a sum, compute one of its terms from the total and the others.",
    "dnormmix": "Mix with an int parameter or `log_mix`. `normal` takes a standard deviation, not a precision.",
}
_FUNCTIONS = {
    **{f"arc{name}": f"`a{name}(x)`" for name in ("cos", "cosh", "sin", "sinh", "tan", "tanh")},
    "ilogit": "`inv_logit(x)`",
    "expit": "`inv_logit(x)`",
    "icloglog": "`inv_cloglog(x)`",
    "cloglog": "`log(-log1m(x))`",
    "phi": "`Phi(x)`",
    "probit": "`inv_Phi(x)`",
    "loggam": "`lgamma(x)`",
    "logfact": "`lgamma(x + 1)`",
    "lfactorial": "`lgamma(x + 1)`",
    "equals": "`x == y`",
    "ifelse": "`test ? a : b`",
    "inprod": "`dot_product(x, y)`",
    "logdet": "`log_determinant(m)`",
    "mexp": "`matrix_exp(m)`",
    "sort": "`sort_asc(v)`",
    "order": "`sort_indices_asc(v)`",
    "t": "`m'`",
    "dim": "`dims(x)`",
    "nrow": "`rows(m)`",
    "ncol": "`cols(m)`",
    "cumsum": "`cumulative_sum(v)`",
    "rep": "`rep_vector(x, n)` or `rep_array(x, n)`",
    "c": "`[a, b]` or `{a, b}`",
    "interp.lin": "a function of your own: Stan has no linear interpolation",
}
_SUFFIXES = {"p": "_cdf", "r": "_rng"}
_ARROW = re.compile(r"\s*<-")

TRUNCATION = "Truncation reads `T[0, ]`. BUGS's `I(0, )` on an outcome means censoring, which is `censored(side)`."
PRODUCT = "The product of matrices is `*`, and that of their elements is `.*`."


def arrow_after(place: Span, *, is_link: bool = False) -> SlicStanError | None:
    """The error for `<-`, if that follows."""
    if not (arrow := _ARROW.match(place.source.text, place.end)):
        return None
    hint = "Write `=`, and declare the variable with its type, as in `real x = 1;`."
    hint = "Write `=`, and the inverse of the link: `logit(p) <- x` is `p = inv_logit(x);`." if is_link else hint
    return SlicStanError("`<-` is no assignment here.", Span(place.source, arrow.end() - 2, arrow.end()), hint=hint)


def distribution_hint(name: str) -> str:
    """Empty for a name that is none of theirs."""
    canonical = _ALIASES.get(name, name)
    known = DISTRIBUTIONS.get(canonical) or OF_R.get(canonical)
    if known is None:
        return _LACKING.get(canonical, "")
    home = "R" if canonical in OF_R else "BUGS and JAGS"
    difference = f": {known.difference}" if known.difference else ", with the same arguments"
    in_r = f" {known.in_r}." if known.in_r else ""
    return f"`{name}({known.arguments})` of {home} is `{known.stan}`{difference}.{in_r}"


def function_hint(name: str) -> str:
    """Also for a distribution's density, cdf, quantile or generator, as in `dnorm`, `pnorm`, `qnorm` and `rnorm`."""
    if name in _FUNCTIONS:
        return f"Write {_FUNCTIONS[name]}."
    density = f"d{name[1:]}"
    known = {**DISTRIBUTIONS, **OF_R}.get(_ALIASES.get(density, density))
    if known is None or name[0] not in "dpqr":
        return distribution_hint(name)
    family = known.stan.partition("(")[0]
    if name[0] == "q":
        start = "Stan has the quantiles of `normal`, as `mu + sigma * inv_Phi(p)`, and of `logistic`, by `logit(p)`."
    elif name[0] == "d":
        start = f"Write `x ~ {family}(...)`, or call its `_lpdf` or `_lpmf`, which gives the logarithm."
    else:
        start = f"Stan's name for it would be `{family}{_SUFFIXES[name[0]]}`."
    return f"{start} {distribution_hint(density)}"
