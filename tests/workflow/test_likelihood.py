"""Pointwise log likelihoods against SciPy, and comparisons against exact leave-one-out."""

import numpy as np
import pytest
from scipy import stats

import slicstan
from slicstan import Model, SamplingWarning, SlicStanError

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

HEAD = "data int N; data real[N] x; data real[N] y; real m ~ normal(0, 1);\n"
DATA = {"x": np.array([1.0, 2.0, -1.0]), "y": np.array([0.5, 2.5, 0.1])}


def sampled(source, data=DATA, draws=20, **options):
    return Model(source, **options).sample(data, seed=1, chains=1, draws=draws)


@pytest.mark.parametrize(
    "text",
    [
        "y ~ normal(m * x, 2);",
        "for (n in 1:N) y[n] ~ normal(m * x[n], 2);",
        "target += normal_lupdf(y | m * x, 2) + normal_lpdf(m | 0, 1);",
        "y[1] ~ normal(m * x[1], 2); y[2:] ~ normal(m * x[2:], 2);",
        "segment(y, 1, 2) ~ normal(m * x[:2], 2); y[3] ~ normal(m * x[3], 2);",
        "for (n in 1:N) if (y[n] > 1) y[n] ~ normal(m * x[n], 2); else target += 1 * normal_lpdf(y[n] | m * x[n], 2);",
        "int[3] at = {3, 1, 2}; y[at] ~ normal(m * x[at], 2);",
        "to_vector(y) ~ normal_id_glm(to_matrix(x, N, 1), 0, [m]', 2);",
        "void see(real[] v, real[] mean) { v ~ normal(mean, 2); } see(y, m * x);",
        "real own_lpdf(real v, real c) { return normal_lpdf(v | c, 2); } for (n in 1:N) y[n] ~ own(m * x[n]);",
        "real own_lpdf(real[] v, real[] c) { return normal_lpdf(v | c, 2); } y ~ own(m * x);",
        """real own_lpdf(real[] v, real[] c) { real lp = 0; for (n in 1:size(v)) lp += normal_lpdf(v[n] | c[n], 2);
        return lp; } y ~ own(m * x);""",
    ],
)
def test_each_spelling_gives_one_term_for_each_observation(text):
    fit = sampled(HEAD + text)
    np.testing.assert_allclose(
        fit.log_likelihood()["y"], stats.norm.logpdf(DATA["y"], np.outer(fit["m"], DATA["x"]), 2)
    )


@pytest.mark.parametrize("optimize", [True, False])
def test_truncation_missing_values_and_autoregression(optimize):
    source = HEAD + "x[2:] ~ normal(m * x[:(N - 1)], 1); y ~ normal(m, 1) T[0, ];"
    fit = sampled(source, {"x": [1, None, 3], "y": [0.5, 2.5, None]}, optimize=optimize)
    terms, m = fit.log_likelihood(), fit["m"][:, None]
    np.testing.assert_allclose(terms["y"][:, :2], stats.truncnorm.logpdf([0.5, 2.5], -m, np.inf, m))
    np.testing.assert_allclose(terms["x"][:, 2], stats.norm.logpdf(3, fit["m"] * fit["x"][:, 1]))
    assert np.isnan([terms["y"][:, 2], terms["x"][:, 1]]).all()
    assert np.all(terms["x"][:, 0] == 0)


def test_a_matrix_has_a_term_for_each_cell_and_joint_rows_one_each():
    w = np.array([[1.0, 2.0, 0.0], [3.0, -1.0, 0.5]])
    source = """data matrix[2, 3] w; data vector[3][2] v; real m ~ normal(0, 1);
    to_vector(w) ~ normal(m, 1); v ~ multi_normal(rep_vector(m, 3), diag_matrix(rep_vector(1, 3)));"""
    fit = sampled(source, {"w": w, "v": w})
    terms, cells = fit.log_likelihood(), stats.norm.logpdf(w, fit["m"][:, None, None])
    np.testing.assert_allclose(terms["w"], cells)
    np.testing.assert_allclose(terms["v"], cells.sum(axis=2))


@pytest.mark.parametrize(
    "text",
    [
        "int[N] z ~ bernoulli_logit(m); y ~ normal(3 * to_vector(z), 1);",
        "for (n in 1:N) { int z ~ bernoulli_logit(m); if (z) y[n] ~ normal(3, 1); else y[n] ~ normal(0, 1); }",
        "int<lower=0, upper=1>[N] z; for (n in 1:N) { target += m * z[n]; y[n] ~ normal(3 * z[n], 1); }",
    ],
)
def test_a_class_of_each_observation_is_summed_out(text):
    fit = sampled(HEAD + text)
    share = stats.logistic.cdf(fit["m"])[:, None]
    expected = share * stats.norm.pdf(DATA["y"], 3) + (1 - share) * stats.norm.pdf(DATA["y"])
    np.testing.assert_allclose(fit.log_likelihood()["y"], np.log(expected))


def test_shared_states_are_taken_from_the_draw_and_impossible_ones_do_no_harm():
    source = """data int N; data int[N] c; int s ~ discrete_range(1, 3); int[N] z ~ bernoulli(0.6);
    for (n in 1:N) c[n] ~ poisson(z[n] * s);"""
    fit = sampled(source, {"c": [0, 2]})
    expected = 0.6 * stats.poisson.pmf([0, 2], fit["s"][:, None]) + [0.4, 0]
    np.testing.assert_allclose(fit.log_likelihood()["c"], np.log(expected))
    chain = sampled(HEAD + "int[N] z; z[1] ~ bernoulli(0.5); z[2:] ~ bernoulli_logit(z[:(N - 1)]); y ~ normal(z, 1);")
    np.testing.assert_allclose(chain.log_likelihood()["y"], stats.norm.logpdf(DATA["y"], chain["z"]))


@pytest.mark.parametrize(
    "text",
    [
        "to_vector(y) ~ multi_normal(rep_vector(m, N), diag_matrix(rep_vector(1, N)));",
        "real own_lpdf(real[] v, real c) { return -square(sum(v) - c); } y ~ own(m);",
        "y ~ normal(m, 1); target += -square(m - sum(y));",
    ],
)
def test_where_there_is_no_split_it_says_so(text):
    fit = sampled(HEAD + text)
    with pytest.raises(SlicStanError, match="`y` has no pointwise likelihood"):
        fit.log_likelihood()
    with pytest.warns(UserWarning, match="There is no `"):
        assert "log_likelihood" not in fit.to_arviz()


def exact_loo(y, prior_sd):
    precision = prior_sd**-2 + len(y) - 1
    return stats.norm.logpdf(y, (y.sum() - y) / precision, np.sqrt(1 + 1 / precision)).sum()


def test_a_comparison_ranks_by_leave_one_out():
    y = np.random.default_rng(1).normal(1, 1, 20)
    source = "data int N; data real[N] y; real m ~ normal(0, {}); y ~ normal(m, 1);"
    fits = {name: sampled(source.format(sd), {"y": y}, 4000) for name, sd in (("tight", 0.1), ("wide", 3))}
    table = slicstan.compare(fits)
    assert list(table.index) == ["wide", "tight"]
    np.testing.assert_allclose(table["elpd_loo"], [exact_loo(y, 3), exact_loo(y, 0.1)], atol=0.2)
    assert table["elpd_diff"].tolist() == pytest.approx([0, exact_loo(y, 3) - exact_loo(y, 0.1)], abs=0.3)
    groups = fits["wide"].to_arviz()
    assert groups.log_likelihood["y"].shape == groups.posterior_predictive["y"].shape == (1, 4000, 20)
    with pytest.raises(SlicStanError, match="the values of the outcome `y` differ"):
        slicstan.compare({"a": fits["wide"], "b": sampled(source.format(1), {"y": y[::-1]})})
    with pytest.raises(SlicStanError, match="the outcomes of one are `y`, and of the other `x`"):
        slicstan.compare({"a": fits["wide"], "b": sampled(HEAD + "x ~ normal(m, 1);")})


def test_an_observation_with_a_parameter_of_its_own_gets_a_warning():
    fits = {"own": sampled(HEAD + "real[N] e ~ normal(0, 9); y ~ normal(e, 1);", draws=1000)}
    with pytest.warns(SamplingWarning, match=r"In `own`, Pareto k is above .* for `y\["):
        table = slicstan.compare(fits | {"shared": sampled(HEAD + "y ~ normal(m, 2);", draws=1000)})
    assert table["unreliable"]["own"] > 0 == table["unreliable"]["shared"]


def test_a_constant_that_matches_no_density_is_refused_at_its_line():
    with pytest.raises(SlicStanError, match="combines unknowns with `N`") as caught:
        sampled(HEAD + "y ~ normal(m, 1);\ntarget += -N * log(Phi(m));").log_likelihood()
    assert caught.value.line == 3


def test_a_term_under_a_condition_on_its_observation_is_kept():
    censored = HEAD + "for (n in 1:N) if (y[n] >= 2) target += normal_lccdf(2 | m, 1); else y[n] ~ normal(m, 1);"
    fit = sampled(censored)
    m = fit["m"][:, None]
    expected = np.where(DATA["y"] >= 2, stats.norm.logsf(2, m), stats.norm.logpdf(DATA["y"], m))
    np.testing.assert_allclose(fit.log_likelihood()["y"], expected)
    hurdle = """data int[2] c; real p ~ beta(2, 2);
    for (n in 1:2) if (c[n] == 0) 1 ~ bernoulli(p); else { 0 ~ bernoulli(p); c[n] ~ poisson(2) T[1, ]; }"""
    fit = sampled(hurdle, {"c": [0, 3]})
    expected = [fit["p"], (1 - fit["p"]) * stats.poisson.pmf(3, 2) / stats.poisson.sf(0, 2)]
    np.testing.assert_allclose(fit.log_likelihood()["c"], np.log(expected).T)
    with pytest.raises(SlicStanError, match="observes a value that is no outcome"):
        sampled(censored + "\ntarget += 4 * normal_lccdf(2 | m, 1);").log_likelihood()


def test_draws_are_used_where_values_near_zero_would_be_invalid():
    source = """data int[3] k, g; real p ~ beta(2, 2); int<upper=20>[2] n ~ poisson(5); simplex[2] w;
    for (i in 1:3) k[i] ~ binomial(n[g[i]], p);
    g ~ categorical(w); vector[3] s ~ gamma(2, 2); data real[3] y ~ normal(0, s);"""
    fit = sampled(source, {"k": [0, 2, 5], "g": [1, 1, 2], "y": DATA["y"]})
    terms = fit.log_likelihood()
    np.testing.assert_allclose(terms["k"], stats.binom.logpmf([0, 2, 5], fit["n"][:, [0, 0, 1]], fit["p"][:, None]))
    np.testing.assert_allclose(terms["g"], np.log(fit["w"][:, [0, 0, 1]]))
    np.testing.assert_allclose(terms["y"], stats.norm.logpdf(DATA["y"], 0, fit["s"]))


def test_predictions_are_made_where_values_near_zero_would_be_invalid():
    source = "simplex[2] w; data int[4] c ~ categorical(w); real s ~ gamma(2, 2); data real t ~ gamma(s, 1) T[, 5];"
    drawn = sampled(source, {"c": [1, 1, 1, 1], "t": 1}, draws=1000).predict(seed=1)
    assert (drawn["c"] == 1).mean() == pytest.approx(5 / 6, abs=0.04)


@pytest.mark.parametrize("order", ["x, y", "y, x"])
def test_a_term_that_reads_two_outcomes_goes_to_the_one_that_it_observes(order):
    fit = sampled(
        f"data int N; data vector[N] {order}; real m ~ normal(0, 1); x ~ normal(0, 3);"
        "for (n in 1:N) if (n == 2) target += normal_lccdf(y[n] | m * x[n], 1); else y[n] ~ normal(m * x[n], 1);"
    )
    terms = fit.log_likelihood()
    np.testing.assert_allclose(terms["y"][:, 1], stats.norm.logsf(2.5, 2 * fit["m"]), rtol=1e-6)
    np.testing.assert_allclose(terms["x"][0], stats.norm.logpdf(DATA["x"], 0, 3))


def test_a_term_under_a_condition_sees_each_draw_of_an_imputed_covariate():
    text = "x ~ normal(0, 3); for (n in 1:N) if (y[n] == 0) 1 ~ bernoulli_logit(m * x[n]); else y[n] ~ normal(1, 1);"
    fit = sampled(HEAD + text, {"x": [1, None], "y": [1, 0]})
    np.testing.assert_allclose(fit.log_likelihood()["y"][:, 1], stats.logistic.logcdf(fit["m"] * fit["x"][:, 1]))


def test_a_normaliser_in_a_statement_of_its_own_counts_for_its_row():
    rows = "for (n in 1:N) { y[n] ~ poisson(rate[n]); target += -log1m_exp(-rate[n]); }"
    fit = sampled("data int N; data int[N] y; vector[N] rate ~ gamma(2, 2);" + rows, {"y": [1, 2]})
    expected = stats.poisson.logpmf([1, 2], fit["rate"]) - stats.poisson.logsf(0, fit["rate"])
    np.testing.assert_allclose(fit.log_likelihood()["y"], expected)
