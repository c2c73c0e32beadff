"""Forward sampling, imputation and the workflow treat every spelling of a density alike. Against closed forms."""

import numpy as np
import pytest
from scipy import stats

from slicstan import Model

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
SPELLINGS = {
    "loop": "for (n in 1:N) y[n] ~ D(ARGS);",
    "sum": "target += D_SUFFIX(y | ARGS) + 1;",
    "copy": "KIND[N] c = y; c ~ D(ARGS);",
    "slices": "KIND[N - 1] c = y[2:N]; c ~ D(ARGS); y[1] ~ D(ARGS);",
    "copied element": "for (n in 1:N) { KIND c = y[n]; c ~ D(ARGS); }",
    "total": "real total = 0; for (n in 1:N) total += D_SUFFIX(y[n] | ARGS); target += total;",
    "vector of terms": "vector[N] ll; for (n in 1:N) ll[n] = D_SUFFIX(y[n] | ARGS); target += sum(ll);",
    "helper": "real term(KIND v, real m) { return D_SUFFIX(v | ARGS); } for (n in 1:N) target += term(y[n], m);",
}
each_spelling = pytest.mark.parametrize("spelling", SPELLINGS)


def program(spelling, role, kind="real", family="normal", args="m, 1"):
    text = SPELLINGS[spelling].replace("KIND", kind).replace("ARGS", args).replace("D", family)
    text = text.replace("SUFFIX", "lpmf" if kind == "int" else "lpdf")
    return f"data int N; real m ~ normal(0, 1); {role} {kind}[N] y; {text}"


@each_spelling
def test_a_parameter_that_informs_nothing_is_drawn_forward(spelling):
    model = Model(program(spelling, ""))
    assert "parameters {" not in model.stan
    y = model.sample({"N": 3}, seed=1, chains=1, draws=2000)["y"]
    np.testing.assert_allclose(np.cov(y.T), np.eye(3) + 1, atol=0.25)


@each_spelling
def test_a_missing_count_is_drawn_after_sampling(spelling):
    """A count has no upper bound, so nothing but forward sampling can impute it."""
    model = Model(program(spelling, "data", "int", "poisson", "3 + 0 * m"))
    y = model.sample({"N": 3, "y": [2, np.nan, 5]}, seed=1, chains=1, draws=2000, warmup=100)["y"]
    assert (y[:, 0] == 2).all()
    assert (y[:, 1].mean(), y[:, 1].var()) == pytest.approx((3, 3), rel=0.12)


def test_a_copy_and_a_total_are_reported_with_the_imputed_values():
    source = "data vector[2] y; vector[2] c = y; real lp = normal_lpdf(c | 0, 1); target += lp; vector[2] unread = y;"
    fit = Model(source).sample({"y": [1, np.nan]}, seed=1, chains=1, draws=500, warmup=200)
    y = fit["y"]
    assert y[..., 1].std() == pytest.approx(1, rel=0.2)
    np.testing.assert_array_equal(fit["c"], y)
    np.testing.assert_array_equal(fit["unread"], y)
    np.testing.assert_allclose(fit["lp"], stats.norm.logpdf(y).sum(axis=-1))


@each_spelling
def test_an_outcome_has_pointwise_terms_and_predictions(spelling):
    y = np.array([0.5, -1, 2])
    fit = Model(program(spelling, "data")).sample({"N": 3, "y": y}, seed=1, chains=1, draws=1000, warmup=200)
    m = fit["m"][..., None]
    np.testing.assert_allclose(fit.log_likelihood()["y"], stats.norm.logpdf(y, m))
    residuals = fit.predict(seed=1)["y"] - m
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.06)


def test_a_gathered_total_is_vectorised_without_forward_sampling():
    source = program("total", "data", family="student_t", args="3, m, 1")
    stan = Model(source, disable=["forward-sampling"]).stan
    assert "student_t_lpdf(y | 3, m, 1)" in stan.partition("\nmodel {")[2].partition("\n}")[0]


@pytest.mark.parametrize(
    "stray",
    [
        "real c = k; c ~ normal(m, 3);",
        "real lp = poisson_lpmf(k | exp(m)); target += lp; vector[k] x ~ normal(0, 1);",
        "real lp = poisson_lpmf(k | exp(m)); lp += poisson_lpmf(k | 2 * exp(m)); target += lp;",
        "real lp = poisson_lpmf(k | exp(m)) + m * k; target += lp;",
    ],
)
def test_an_indirect_observation_that_cannot_be_drawn_leaves_the_outcome_its_workflow(stray):
    model = Model("data int k; real m ~ normal(0, 1); data vector[2] y ~ normal(m, 1);" + stray)
    fit = model.sample({"k": 2, "y": [0.5, -1]}, seed=1, chains=1, draws=1000, warmup=200)
    m = fit["m"][..., None]
    terms = fit.log_likelihood()
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf([0.5, -1], m))
    assert terms["k"].shape == (1000,)
    with pytest.warns(Warning, match="`k` cannot be drawn .* stays as it is given"):
        residuals = fit.predict(seed=1)["y"] - m
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.08)


def test_an_indirect_observation_is_an_outcome_beside_a_direct_one():
    source = "real m ~ normal(0, 1); data real y ~ normal(m, 1); data real u; real c = u; c ~ normal(m, 2);"
    fit = Model(source).sample({"y": 1, "u": 3}, seed=1, chains=1, draws=200, warmup=200)
    np.testing.assert_allclose(fit.log_likelihood()["u"], stats.norm.logpdf(3, fit["m"], 2))
