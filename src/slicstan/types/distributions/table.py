"""One record for each of Stan's distributions. Passes leave alone a distribution that has none."""

from __future__ import annotations

import math
from typing import Any

from slicstan.types.distributions.record import (
    Argument,
    Distribution,
    Domain,
    Glm,
    Length,
    Link,
    Rate,
    Relation,
    SpecialCase,
)

ANY = Domain()
POSITIVE = Domain(0, is_open=True)
NOT_NEGATIVE = Domain(0)
UNIT = Domain(0, 1)
UP_TO_TRIALS = Domain(0, Argument(1))
BETWEEN = Domain(Argument(1), Argument(2))
CHOLESKY = Domain(keyword="cholesky_factor_cov")
COVARIANCE = Domain(keyword="cov_matrix")
ORDERED = Domain(keyword="ordered")
SIMPLEX = Domain(keyword="simplex")

LOCATION_SCALE = {"location": ANY, "scale": POSITIVE}
SHAPE_SCALE = {"shape": POSITIVE, "scale": POSITIVE}
SHAPES = {"alpha": POSITIVE, "beta": POSITIVE}
LIMITS = {"lower": ANY, "upper": ANY}
FREEDOM = {"freedom": POSITIVE}
TRIALS = {"trials": NOT_NEGATIVE}
LINEAR = {"predictors": ANY, "intercept": ANY, "coefficients": ANY}
ENOUGH_FREEDOM = (Relation("x > rows(y) - 1", (1, 2)),)


def _negative_binomial(shape: Any, rate: Any) -> tuple[Any, ...]:
    """With a shape of 0 the count is 0, which SciPy knows only as the case of certain success."""
    is_zero = (shape == 0) & (rate > 0)
    return "nbinom", shape + is_zero, (rate / (1 + rate)) ** (1 - is_zero)


# fmt: off
TABLE = (
    # On the whole line
    Distribution("normal", ANY, LOCATION_SCALE, "norm", is_symmetric=True, has_exact_tail=True, kernel=(0, 1),
                 mean="a"),
    Distribution("std_normal", ANY, {}, "norm", special_case=SpecialCase("normal", (0, 1)), is_symmetric=True,
                 has_exact_tail=True, mean="0"),
    Distribution("student_t", ANY, FREEDOM | LOCATION_SCALE, "t", is_symmetric=True, kernel=(0, 2),
                 mean="b", has_mean="a > 1"),
    Distribution("cauchy", ANY, LOCATION_SCALE, "cauchy", is_symmetric=True, kernel=(0, 1), mean="a", has_mean="0"),
    Distribution("logistic", ANY, LOCATION_SCALE, "logistic", is_symmetric=True, kernel=(0, 1), whole_with=(2,),
                 mean="a"),
    Distribution("double_exponential", ANY, LOCATION_SCALE, "laplace", is_symmetric=True, kernel=(0, 1), mean="a"),
    Distribution("gumbel", ANY, LOCATION_SCALE, "gumbel_r", kernel=(0, 1), whole_with=(2,),
                 mean="a + 0.5772156649015329 * b"),
    Distribution("skew_normal", ANY, LOCATION_SCALE | {"shape": ANY}, lambda m, s, a: ("skewnorm", a, m, s),
                 mean="a + b * c * sqrt(2 / (pi() * (1 + c * c)))"),
    Distribution("exp_mod_normal", ANY, {"mu": ANY, "sigma": POSITIVE, "rate": POSITIVE},
                 lambda m, s, rate: ("exponnorm", 1 / (s * rate), m, s), mean="a + 1 / c"),
    Distribution("skew_double_exponential", ANY, LOCATION_SCALE | {"skewness": UNIT},
                 lambda m, s, t: ("laplace_asymmetric", (t / (1 - t)) ** 0.5, m, s / (4 * t * (1 - t)) ** 0.5),
                 mean="a + b * (1 - 2 * c) / (2 * c * (1 - c))"),
    # Its own generator would move a direction outside the first period into it.
    Distribution("von_mises", ANY, {"direction": ANY, "concentration": POSITIVE}, lambda m, k: ("vonmises", k, m),
                 is_circular=True, draw="a + von_mises_rng(0, b)", kernel=(0, 1), mean="a"),

    # With a lower limit
    Distribution("lognormal", POSITIVE, {"mu": ANY, "sigma": POSITIVE}, lambda m, s: ("lognorm", s, 0, math.e**m),
                 log_is="normal", kernel=(1,), mean="exp(a + b * b / 2)"),
    Distribution("exponential", NOT_NEGATIVE, {"rate": POSITIVE}, lambda rate: ("expon", 0, 1 / rate),
                 special_case=SpecialCase("gamma", (1, Argument(1))), has_exact_tail=True,
                 kernel=(0,), whole_with=(1,), mean="1 / a"),
    Distribution("gamma", POSITIVE, {"shape": POSITIVE, "rate": POSITIVE}, lambda a, rate: ("gamma", a, 0, 1 / rate),
                 whole_with=(1, 2), mean="a / b"),
    Distribution("inv_gamma", POSITIVE, SHAPE_SCALE, lambda a, s: ("invgamma", a, 0, s),
                 rejects_outside=False, whole_with=(1, 2), mean="b / (a - 1)", has_mean="a > 1"),
    Distribution("chi_square", NOT_NEGATIVE, FREEDOM, "chi2", edge_shapes=("a / 2.0",), mean="a"),
    Distribution("inv_chi_square", POSITIVE, FREEDOM, lambda nu: ("invgamma", nu / 2, 0, 0.5), rejects_outside=False,
                 mean="1 / (a - 2)", has_mean="a > 2"),
    Distribution("scaled_inv_chi_square", POSITIVE, FREEDOM | {"s": POSITIVE},
                 lambda nu, s: ("invgamma", nu / 2, 0, nu * s * abs(s) / 2), rejects_outside=False,
                 mean="a * b * b / (a - 2)", has_mean="a > 2"),
    Distribution("weibull", NOT_NEGATIVE, SHAPE_SCALE, lambda a, s: ("weibull_min", a, 0, s),
                 edge_shapes=("a",), has_exact_tail=True, whole_with=(1, 2), mean="b * exp(lgamma(1 + 1 / a))"),
    Distribution("frechet", POSITIVE, SHAPE_SCALE, lambda a, s: ("invweibull", a, 0, s),
                 mean="b * exp(lgamma(1 - 1 / a))", has_mean="a > 1"),
    Distribution("rayleigh", POSITIVE, {"scale": POSITIVE}, lambda s: ("rayleigh", 0, s), mean="a * sqrt(pi() / 2)"),
    Distribution("loglogistic", POSITIVE, {"scale": POSITIVE, "shape": POSITIVE}, lambda s, a: ("fisk", a, 0, s),
                 mean="a * pi() / (b * sin(pi() / b))", has_mean="b > 1"),
    Distribution("pareto", Domain(Argument(1)), {"scale": POSITIVE, "shape": POSITIVE},
                 lambda s, a: ("pareto", a, 0, s), rejects_outside=False, mean="a * b / (b - 1)", has_mean="b > 1"),
    Distribution("pareto_type_2", Domain(Argument(1)), LOCATION_SCALE | {"shape": POSITIVE},
                 lambda m, s, a: ("lomax", a, m, s), mean="a + b / (c - 1)", has_mean="c > 1"),
    Distribution("wiener", POSITIVE, {"separation": POSITIVE, "delay": POSITIVE, "bias": UNIT, "drift": ANY},
                 relations=(Relation("x > y", (0, 2)),)),

    # Between two limits
    Distribution("beta", UNIT, SHAPES, "beta", mirrored="b, a", edge_shapes=("a", "b"), whole_with=(1, 2),
                 mean="a / (a + b)"),
    Distribution("beta_proportion", UNIT, {"mean": Domain(0, 1, is_open=True), "precision": POSITIVE},
                 lambda m, k: ("beta", m * k, (1 - m) * k), mirrored="1 - a, b", edge_shapes=("a * b", "(1 - a) * b"),
                 mean="a"),
    Distribution("uniform", BETWEEN, LIMITS, lambda a, b: ("uniform", a, b - a),
                 relations=(Relation("x < y", (1, 2)),), rejects_outside=False, kernel=(0,), whole_with=(2,),
                 mean="(a + b) / 2"),

    # Counts with an upper limit
    Distribution("bernoulli", UNIT, {"probability": UNIT}, "bernoulli",
                 special_case=SpecialCase("binomial", (1, Argument(1))), whole_with=(), mean="a"),
    Distribution("bernoulli_logit", UNIT, {"log_odds": ANY}, link=Link("bernoulli", 1, "inv_logit"), whole_with=(),
                 mean="inv_logit(a)"),
    Distribution("bernoulli_logit_glm", UNIT, LINEAR, glm=Glm("bernoulli_logit"), whole_with=()),
    Distribution("binomial", UP_TO_TRIALS, TRIALS | {"probability": UNIT}, "binom", mean="a * b"),
    Distribution("binomial_logit", UP_TO_TRIALS, TRIALS | {"log_odds": ANY}, link=Link("binomial", 2, "inv_logit"),
                 draw="binomial_rng(a, inv_logit(b))", rate=Rate(2, is_log=True), mean="a * inv_logit(b)"),
    Distribution("binomial_logit_glm", UP_TO_TRIALS, TRIALS | LINEAR, glm=Glm("binomial_logit", 2),
                 rate=Rate(3, is_log=True)),
    Distribution("beta_binomial", UP_TO_TRIALS, TRIALS | SHAPES, "betabinom", rejects_outside=False,
                 mean="a * b / (b + c)"),
    # Its own generator refuses a count of 0, which the density takes.
    Distribution("hypergeometric", UP_TO_TRIALS, TRIALS | {"successes": ANY, "failures": ANY},
                 lambda n, a, b: ("hypergeom", a + b, a, n),
                 relations=(Relation("x <= y + z", (1, 2, 3)), Relation("x <= y", (0, 2)),
                            Relation("y - x <= z", (0, 1, 3))),
                 draw="a == 0 || b == 0 ? 0 : c == 0 ? a : hypergeometric_rng(a, b, c)", mean="a * b / fmax(b + c, 1)"),
    Distribution("discrete_range", BETWEEN, LIMITS, lambda a, b: ("randint", a, b + 1),
                 relations=(Relation("x <= y", (1, 2)),), rejects_outside=False, mean="(a + b) / 2"),

    # Counts with none
    Distribution("poisson", NOT_NEGATIVE, {"mean": NOT_NEGATIVE}, "poisson", rate=Rate(1), mean="a"),
    Distribution("poisson_log", NOT_NEGATIVE, {"log_mean": ANY}, link=Link("poisson", 1, "exp"),
                 rate=Rate(1, is_log=True), mean="exp(a)"),
    Distribution("poisson_log_glm", NOT_NEGATIVE, LINEAR, glm=Glm("poisson_log"), rate=Rate(2, is_log=True),
                 kernel=(1, 2, 3)),
    Distribution("neg_binomial", NOT_NEGATIVE, {"shape": NOT_NEGATIVE, "rate": POSITIVE}, _negative_binomial,
                 rate=Rate(1, is_refused=True), mean="a / b"),
    Distribution("neg_binomial_2", NOT_NEGATIVE, {"mean": NOT_NEGATIVE, "precision": POSITIVE},
                 lambda m, phi: ("nbinom", phi, phi / (m + phi)), rate=Rate(1, is_refused=True), mean="a"),
    Distribution("neg_binomial_2_log", NOT_NEGATIVE, {"log_mean": ANY, "precision": POSITIVE},
                 link=Link("neg_binomial_2", 1, "exp"), rate=Rate(1, is_log=True, is_refused=True), mean="exp(a)"),
    Distribution("neg_binomial_2_log_glm", NOT_NEGATIVE, LINEAR | {"precision": POSITIVE},
                 glm=Glm("neg_binomial_2_log"), rate=Rate(2, is_log=True)),
    Distribution("beta_neg_binomial", NOT_NEGATIVE, {"size": POSITIVE} | SHAPES, "betanbinom",
                 mean="a * c / (b - 1)", has_mean="b > 1"),
    Distribution("yule_simon", Domain(1), {"shape": POSITIVE}, "yulesimon", mean="a / (a - 1)", has_mean="a > 1"),

    # Categories
    Distribution("categorical", Domain(1, Length(1)), {"probability": SIMPLEX}, axes=(0, 1),
                 rate=Rate(1, is_per_category=True), whole_with=()),
    Distribution("categorical_logit", Domain(1, Length(1)), {"log_odds": ANY}, axes=(0, 1),
                 link=Link("categorical", 1, "softmax"), draw="categorical_rng(softmax(a))",
                 rate=Rate(1, is_log=True, is_per_category=True), whole_with=()),
    Distribution("categorical_logit_glm", Domain(1, Length(2)), LINEAR, glm=Glm("categorical_logit"), whole_with=()),
    Distribution("ordered_logistic", Domain(1, Length(2, 1)), {"predictor": ANY, "cutpoints": ORDERED},
                 axes=(0, 0, 1), whole_with=()),
    Distribution("ordered_logistic_glm", Domain(1, Length(3, 1)),
                 {"predictors": ANY, "coefficients": ANY, "cutpoints": ORDERED},
                 glm=Glm("ordered_logistic", has_intercept=False), whole_with=()),
    Distribution("ordered_probit", Domain(1, Length(2, 1)), {"predictor": ANY, "cutpoints": ORDERED},
                 axes=(0, 0, 1), whole_with=()),
    Distribution("multinomial", NOT_NEGATIVE, {"probability": SIMPLEX}, axes=(1, 1), rate=Rate(1), mean="sum(x) * a"),
    Distribution("multinomial_logit", NOT_NEGATIVE, {"log_odds": ANY}, axes=(1, 1),
                 link=Link("multinomial", 1, "softmax"), rate=Rate(1, is_log=True), mean="sum(x) * softmax(a)"),
    Distribution("dirichlet_multinomial", NOT_NEGATIVE, {"concentration": POSITIVE}, axes=(1, 1),
                 mean="sum(x) * a / sum(a)"),

    # Vectors
    Distribution("normal_id_glm", ANY, LINEAR | {"scale": POSITIVE}, glm=Glm("normal"), kernel=(0, 1, 2, 3)),
    Distribution("multi_normal", ANY, {"location": ANY, "covariance": COVARIANCE}, axes=(1, 1, 2),
                 is_symmetric=True, kernel=(0, 1), mean="a"),
    Distribution("multi_normal_prec", ANY, {"location": ANY, "precision": COVARIANCE}, axes=(1, 1, 2),
                 is_symmetric=True, draw="multi_normal_rng(a, inverse_spd(b))", kernel=(0, 1), mean="a"),
    Distribution("multi_normal_cholesky", ANY, {"location": ANY, "factor": CHOLESKY}, axes=(1, 1, 2),
                 is_symmetric=True, kernel=(0, 1), mean="a"),
    Distribution("multi_student_t", ANY, FREEDOM | {"location": ANY, "scale_matrix": COVARIANCE}, axes=(1, 0, 1, 2),
                 is_symmetric=True, kernel=(0, 2), mean="b", has_mean="a > 1"),
    Distribution("multi_student_t_cholesky", ANY, FREEDOM | {"location": ANY, "factor": CHOLESKY}, axes=(1, 0, 1, 2),
                 is_symmetric=True, kernel=(0, 2), mean="b", has_mean="a > 1"),
    Distribution("dirichlet", SIMPLEX, {"concentration": POSITIVE}, axes=(1, 1), whole_with=(1,), mean="a / sum(a)"),

    # Matrices
    Distribution("lkj_corr", Domain(keyword="corr_matrix"), {"shape": POSITIVE}, axes=(2, 0),
                 draw="lkj_corr_rng(K, a)", mean="identity_matrix(rows(x))"),
    Distribution("lkj_corr_cholesky", Domain(keyword="cholesky_factor_corr"), {"shape": POSITIVE}, axes=(2, 0),
                 draw="lkj_corr_cholesky_rng(K, a)"),
    Distribution("wishart", COVARIANCE, FREEDOM | {"scale_matrix": COVARIANCE}, axes=(2, 0, 2),
                 relations=ENOUGH_FREEDOM, mean="a * b"),
    Distribution("inv_wishart", COVARIANCE, FREEDOM | {"scale_matrix": COVARIANCE}, axes=(2, 0, 2),
                 relations=ENOUGH_FREEDOM, mean="b / (a - rows(b) - 1)", has_mean="a > rows(b) + 1"),
    Distribution("wishart_cholesky", CHOLESKY, FREEDOM | {"factor": ANY}, axes=(2, 0, 2), relations=ENOUGH_FREEDOM),
    Distribution("inv_wishart_cholesky", CHOLESKY, FREEDOM | {"factor": ANY}, axes=(2, 0, 2), relations=ENOUGH_FREEDOM),
)
# fmt: on
