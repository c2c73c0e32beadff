"""Means of truncated and transformed distributions, against SciPy's adaptive quadrature of the density."""

import numpy as np
import pytest
from scipy import integrate, stats

from slicstan.outcomes.transforms import _INVERSES
from slicstan.types.distributions import DISTRIBUTIONS
from slicstan.workflow.expected.averaging import Average
from slicstan.workflow.expected.integrals import SOLUTIONS, Law, mean_of

INF = np.inf


def computed(family, args, lower=-INF, upper=INF, steps=()):
    def both(value):
        return np.full(2, float(value))

    steps = [(name, both(other)) for name, other in steps]
    return mean_of(Law(DISTRIBUTIONS[family], [*map(both, args)], both(lower), both(upper), steps))[0]


def integral(law, function, lower, upper):
    low, high = max(lower, law.support()[0]), min(upper, law.support()[1])
    mass = integrate.quad(law.pdf, low, high, epsabs=0, epsrel=1e-7)[0]
    return integrate.quad(lambda x: function(x) * law.pdf(x), low, high, epsabs=0, epsrel=1e-7)[0] / mass


@pytest.mark.parametrize(
    ("family", "args", "law"),
    [
        ("normal", (-8, 1.5), stats.norm(-8, 1.5)),
        ("student_t", (3, 1, 2), stats.t(3, 1, 2)),
        ("logistic", (1, 2), stats.logistic(1, 2)),
        ("double_exponential", (1, 2), stats.laplace(1, 2)),
        ("gumbel", (1, 2), stats.gumbel_r(1, 2)),
        ("lognormal", (0.2, 0.7), stats.lognorm(0.7, 0, np.exp(0.2))),
        ("exponential", (2,), stats.expon(0, 0.5)),
        ("gamma", (3, 2), stats.gamma(3, 0, 0.5)),
        ("inv_gamma", (3, 2), stats.invgamma(3, 0, 2)),
        ("chi_square", (3,), stats.chi2(3)),
        ("weibull", (1.5, 2), stats.weibull_min(1.5, 0, 2)),
        ("frechet", (3, 2), stats.invweibull(3, 0, 2)),
        ("rayleigh", (2,), stats.rayleigh(0, 2)),
        ("loglogistic", (2, 3), stats.fisk(3, 0, 2)),
        ("pareto", (0.2, 3), stats.pareto(3, 0, 0.2)),
        ("pareto_type_2", (0.1, 2, 3), stats.lomax(3, 0.1, 2)),
        ("beta", (2, 3), stats.beta(2, 3)),
        ("uniform", (0, 3), stats.uniform(0, 3)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_truncated(family, args, law):
    for limits in [(0.5, INF), (-INF, 0.8), (0.5, 2.5)]:
        assert computed(family, args, *limits) == pytest.approx(integral(law, float, *limits), rel=2e-6)


@pytest.mark.parametrize(
    ("family", "args", "law"),
    [
        ("poisson", (1e-3,), stats.poisson(1e-3)),
        ("neg_binomial_2", (3, 2), stats.nbinom(2, 0.4)),
        ("binomial", (9, 0.3), stats.binom(9, 0.3)),
        ("beta_binomial", (9, 2, 3), stats.betabinom(9, 2, 3)),
    ],
)
def test_truncated_counts_keep_both_limits(family, args, law):
    for lower, upper in [(1, INF), (2, 5), (-INF, 3)]:
        counts = np.arange(max(lower, 0), min(upper, 300) + 1)
        assert computed(family, args, lower, upper) == pytest.approx(np.average(counts, weights=law.pmf(counts)))


@pytest.mark.parametrize(
    ("family", "law", "steps", "function", "limits"),
    [
        ("normal", stats.norm(0.5, 0.6), [("x / c", 2), ("log10", 0)], lambda r: 100**r, (0, 2)),
        ("normal", stats.norm(0.5, 0.6), [("log1p", 0), ("x * c", 4)], lambda r: np.expm1(r) / 4, (-30, 30)),
        ("normal", stats.norm(0.5, 0.6), [("logit", 0)], stats.logistic.cdf, (-INF, INF)),
        ("cauchy", stats.cauchy(0.5, 0.6), [("inv_Phi", 0)], stats.norm.cdf, (-INF, INF)),
        ("logistic", stats.logistic(0.5, 0.6), [("log", 0)], lambda r: np.exp(min(r, 700)), (-INF, INF)),
        ("gamma", stats.gamma(0.5, 0, 1 / 0.6), [("sqrt", 0)], np.square, (-INF, INF)),
    ],
)
def test_transformed(family, law, steps, function, limits):
    assert computed(family, (0.5, 0.6), *limits, steps) == pytest.approx(integral(law, function, *limits), rel=2e-6)


def test_a_mean_that_does_not_exist_is_infinite():
    assert computed("student_t", (7, 0, 0.1), steps=[("log", 0)]) == INF
    assert computed("logistic", (0, 1), steps=[("log", 0)]) == INF
    assert computed("cauchy", (0, 1), lower=0) == INF
    assert computed("student_t", (0.9, 0, 1), lower=0) == INF
    assert computed("cauchy", (0, 1), 0, 1) == pytest.approx(2 * np.log(2) / np.pi)


def test_every_step_that_is_solved_for_has_its_solution_here():
    assert SOLUTIONS.keys() == _INVERSES.keys()


def test_an_average_tells_heavy_tails_from_rare_events():
    rng, shape = np.random.default_rng(1), (64, 200, 3)
    assert Average(rng.standard_cauchy(shape)).has_heavy_tail
    assert not Average(rng.lognormal(0, 1.5, shape)).has_heavy_tail
    assert not Average(rng.exponential(1, shape) * (rng.random(shape) < 0.03)).has_heavy_tail
    # The variance of the true means is 1, and that of the error 64 / 64.
    assert Average(rng.normal(rng.normal(size=(2000, 1)), 8, (64, 2000, 1))).noise == pytest.approx(0.5, abs=0.05)
