"""Imputation, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from slicstan import Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
NA = np.nan
ORDINAL = stats.rv_discrete(values=([1, 2, 3], [0.5, 0.25, 0.25]))
PRIOR = "data int N; real mu ~ normal(0, 1);"


def sampled(source, data, optimize=True):
    return Model(source, optimize=optimize).sample(data, seed=1, chains=2, draws=2500, warmup=400)


def assert_moments(draws, mean, sd):
    assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("optimize", [False, True])
@pytest.mark.parametrize(
    "likelihood",
    [
        "data vector[N] y ~ normal(mu, 1);",
        "data real[N] y; for (n in 1:N) y[n] ~ normal(mu, 1);",
        "data vector[N] y; y[1] ~ normal(mu, 1); y[2:N] ~ normal(rep_vector(mu, N - 1), 1);",
        "data vector[N] y; for (k in 1:2) y[(2 * k - 1):(2 * k)] ~ normal(mu, 1);",
        "data vector[N] y; target += normal_lpdf(y | mu, 1);",
        "data vector[N] y ~ multi_normal(rep_vector(mu, N), identity_matrix(N));",
        "data vector[N] y ~ normal_id_glm(rep_matrix(1, N, 1), 0, [mu]', 1);",
        "data vector[N] y; y[{4, 3, 2, 1}] ~ normal(mu, 1);",
        "data vector[N] y; y ~ normal(mu, sqrt(2)); y ~ normal(mu, sqrt(2));",
        "data vector[N] y; for (n in 1:N) if (mu > 0) y[n] ~ normal(mu, 1); else y[n] ~ normal(mu, 1);",
        "real own_lpdf(real x, real m) { return -square(x - m) / 2; } data real[N] y; for (x in y) x ~ own(mu);",
        "for (n in 1:N) { data real y ~ normal(mu, 1); }",
    ],
)
def test_an_outcome_gets_its_posterior_predictive(likelihood, optimize):
    fit = sampled(PRIOR + likelihood, {"y": [1.0, NA, 2.0, None]}, optimize)
    assert set(fit) == {"mu", "y"}
    assert np.all(fit["y"][:, [0, 2]] == [1, 2])
    assert_moments(fit["mu"], 1, np.sqrt(1 / 3))
    for missing in (1, 3):
        assert_moments(fit["y"][:, missing], 1, np.sqrt(4 / 3))
    assert list(fit.summary().index) == ["mu", "y[2]", "y[4]"]


@pytest.mark.parametrize(
    "body",
    [
        "x ~ normal(0, 1); y ~ normal(2 * x, 1);",
        "y ~ normal(2 * x, 1); x ~ normal(0, 1);",
        "for (n in 1:3) { x[n] ~ normal(0, 1); y[n] ~ normal(2 * x[n], 1); }",
    ],
)
def test_a_modelled_covariate_learns_from_the_outcome(body):
    fit = sampled("data vector[3] x; data vector[3] y;" + body, {"x": [NA, NA, 1], "y": [5, NA, NA]})
    assert_moments(fit["x"][:, 0], 2, np.sqrt(1 / 5))
    assert_moments(fit["y"][:, 1], 0, np.sqrt(5))
    assert_moments(fit["y"][:, 2], 2, 1)


def test_a_gap_in_a_random_walk_is_a_bridge():
    fit = sampled("data real[4] y; for (t in 2:4) y[t] ~ normal(y[t - 1], 1);", {"y": [0, NA, 4, NA]})
    assert_moments(fit["y"][:, 1], 2, np.sqrt(1 / 2))
    assert_moments(fit["y"][:, 3], 4, 1)


def test_matrices_and_scalars():
    source = "data matrix[2, 2] Y; data real z ~ normal(7, 1); for (i in 1:2) Y[i] ~ normal([10 * i, i], 1);"
    fit = sampled(source, {"Y": [[0, NA], [NA, 0]], "z": None})
    for draws, mean in ((fit["Y"][:, 0, 1], 1), (fit["Y"][:, 1, 0], 20), (fit["z"], 7)):
        assert_moments(draws, mean, 1)
    fit = sampled("data matrix[2, 2] Y; to_vector(Y) ~ normal([1, 2, 3, 4], 1);", {"Y": [[0, NA], [0, 0]]})
    assert_moments(fit["Y"][:, 0, 1], 3, 1)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("data real<lower=0>[2] y ~ normal(0, 1);", stats.halfnorm()),
        ("data real[2] y ~ normal(0, 1) T[0, ];", stats.halfnorm()),
        ("data real[2] y; target += -sum(y); y ~ gamma(3, 1);", stats.gamma(3, scale=0.5)),
        ("vector[2] low = [0, -1]'; data vector<lower=low>[2] y ~ normal(-1, 1);", stats.halfnorm(-1)),
    ],
)
def test_bounds_hold(source, expected):
    fit = sampled(source, {"y": [1, NA]})
    assert fit["y"][:, 1].min() > expected.support()[0]
    assert_moments(fit["y"][:, 1], expected.mean(), expected.std())
    assert fit.divergences < 250  # Without the bound, about half of the 5,000 would diverge.


@pytest.mark.parametrize(
    ("source", "given", "expected"),
    [
        ("real r ~ gamma(2, 1); data int<lower=0>[3] y ~ poisson(r);", [3, 4], stats.nbinom(9, 3 / 4)),
        ("real p ~ beta(1, 1); data bool[3] y ~ bernoulli(p);", [1, 1], stats.bernoulli(3 / 4)),
        ("real p; int n = 5; data int<lower=0, upper=n>[3] y ~ binomial(n, p);", [1, 2], stats.betabinom(5, 4, 8)),
        ("data int K; simplex[K] p; data int<K>[3] y ~ categorical(p);", ["a", "b"], stats.randint(1, 3)),
        ("data int[3] y ~ poisson_log_glm([[0], [0], [1]], 0.5, [1]');", [0, 0], stats.poisson(np.exp(1.5))),
        ("data int[3] y ~ neg_binomial(3, 2);", [0, 0], stats.nbinom(3, 2 / 3)),
        ("data int<3>[3] y ~ ordered_logistic([0, 0, 1]', [1, 1 + log(3)]');", [1, 1], ORDINAL),
        ("data int[3] y ~ ordered_probit([0, 0, 1]', [1, 1 + inv_Phi(0.75)]');", [1, 1], ORDINAL),
        ("data int[3] y ~ binomial_logit({1, 1, 9}, 0);", [0, 0], stats.binom(9, 0.5)),
        ("data int[3] y ~ categorical_logit([0, 0, 0]');", [1, 1], stats.randint(1, 4)),
    ],
)
def test_integer_outcomes(source, given, expected):
    fit = sampled(source, {"y": [*given, None]})
    assert fit["y"].dtype.kind == "i"
    assert_moments(fit["y"][:, 2], expected.mean(), expected.std())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("data vector[3] y; real mu ~ normal(sum(y), 1);", r"`y\[2\]` is missing.* not on the left"),
        ("data vector[3] y; log(y) ~ normal(0, 1);", "not on the left"),
        ("data vector[3] y; for (n in 3:3) y[n] ~ normal(y[n - 1], 1);", r"`y\[2\]` is missing.* No `~`"),
        ("data vector[3] y; for (n in 1:3) if (n != 2) y[n] ~ normal(y[2], 1);", "No `~`"),
        ("data vector[3] y; for (n in 1:3) if (y[n] > 0) y[n] ~ normal(0, 1);", "No `~`"),
        ("data vector[3] y ~ normal(0, 1); real data m = mean(y);", "cannot be imputed.* `m` is `data`"),
        ("data vector[3] y ~ normal(0, 1); data real<lower=y[1]> z;", "input `z` depends on `y`"),
        ("data vector[3] y; data int z; y ~ normal(rep_vector(0, 3 + z), 1);", "sizes .* differ: 3 and 4"),
        ("data simplex[3] y ~ dirichlet([1, 1, 1]');", "`simplex` cannot be imputed"),
    ],
)
def test_what_cannot_be_imputed_is_an_error(source, cause):
    with pytest.raises(SlicStanError, match=cause):
        sampled(source, {"y": [0.5, NA, 0.25], "z": 1})


def test_a_missing_count_takes_no_bound_from_other_elements():
    source = "data int[3] y; y[1] ~ binomial(2, 0.5); for (t in 2:3) y[t] ~ poisson(5 + y[t - 1]);"
    with pytest.raises(SlicStanError, match="no upper bound"):
        sampled(source, {"y": [1, None, 12]})
    odds = stats.binom.pmf([0, 1, 2], 2, 0.5) * stats.poisson.pmf(9, [5, 6, 7])
    assert sampled(source, {"y": [None, 9, 12]})["y"][:, 0].mean() == pytest.approx(odds @ [0, 1, 2] / odds.sum(), 0.05)


def test_observed_counts_weigh_once_where_an_unknown_bounds_the_missing_one():
    source = "int n ~ discrete_range(3, 10); data int[4] k ~ binomial(n, 0.5); for (i in 1:4) 0 ~ normal(k[i], 1e3);"
    trials = np.arange(3, 11)
    odds = stats.binom.pmf([[2], [3], [2]], trials, 0.5).prod(axis=0)
    assert sampled(source, {"k": [2, 3, 2, None]})["n"].mean() == pytest.approx(odds @ trials / odds.sum(), abs=0.08)


def test_a_missing_count_that_is_declared_in_a_loop():
    source = "data int[3] n; real p ~ beta(2, 2); for (j in 1:3) { data int k ~ binomial(n[j], p); }"
    law = stats.beta(5, 7)
    assert_moments(sampled(source, {"n": [3, 4, 5], "k": [1, None, 2]})["p"], law.mean(), law.std())


def test_the_program_as_written_takes_no_missing_values():
    with pytest.raises(SlicStanError, match="Only sampling imputes"):
        Model("data real[2] y ~ normal(0, 1);").stan_data({"y": [1, "NaN"]})


@pytest.mark.parametrize("statement", ["y ~ shifted(2);", "for (n in 1:N) y[n] ~ shifted(2);"])
def test_a_count_with_the_users_own_distribution_is_imputed(statement):
    source = """real shifted_lpmf(int k, real rate) { return poisson_lpmf(k - 1 | rate); }
    real shifted_lpmf(int[] k, real rate) { return poisson_lpmf(k - 1 | rate); }
    int shifted_rng(real rate) { return 1 + poisson_rng(rate); }
    data int N; data int<lower=0>[N] y;"""
    fit = Model(source + statement).sample({"y": [None, 1, 4]}, seed=1)
    assert fit["y"].mean(axis=0) == pytest.approx([3, 1, 4], abs=0.1)


def test_the_arms_of_a_branch_on_an_unknown_must_model_the_same_element():
    source = "real mu ~ normal(0, 1); data vector[2] y; int k = 1;"
    source += "if (mu > 0) y[k] ~ normal(0, 1); else { k = 2; y[k] ~ normal(0, 1); }"
    with pytest.raises(SlicStanError, match="No `~` is sure to give it a distribution"):
        sampled(source, {"y": [NA, 1]})


def test_a_second_distribution_in_one_arm_is_not_simulated_as_the_only_one():
    source = "real mu ~ normal(0, 1); data vector[2] y; for (n in 1:2) if (mu > 0) { %s } else y[n] ~ normal(5, 1);"
    once = Model(source % "y[n] ~ normal(5, 1);").simulate({}, seed=1)
    assert_moments(once["y"], 5, 1)
    with pytest.raises(SlicStanError, match="cannot be drawn"):
        Model(source % "y[n] ~ normal(0, 1); y[n] ~ normal(10, 1);").simulate({}, seed=1)
