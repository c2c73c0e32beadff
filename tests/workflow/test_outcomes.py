"""Outcomes that the generated programs do not have, against closed forms. The fits are made without sampling."""

import numpy as np
import pytest
from scipy import stats
from support.laws import assert_law
from support.outcome_programs import fit_at

from slicstan import Model, SlicStanError
from slicstan.workflow.likelihood import pointwise_terms
from slicstan.workflow.posterior import Knowns, Posterior

HEAD = "data int N; real m ~ normal(0, 1); real<lower=0> s ~ exponential(1);\n"
Y = np.array([[1.0, 2.0], [0.5, 1.0], [2.0, 3.0]])
M, S, DRAWS = 0.5, 0.7, 1500


def fit(text, data, **values):
    draws = {name: np.broadcast_to(v, (DRAWS, *np.shape(v))) for name, v in ({"m": M, "s": S} | values).items()}
    return fit_at(Model(HEAD + text, optimize=False), data, draws)


@pytest.mark.parametrize(
    "text",
    [
        "data matrix[N, 2] y; to_vector(y') ~ normal(m * [1, 2, 3, 4, 5, 6]', s);",
        "data real[N, 2] y; to_array_1d(y) ~ normal(m * [1, 2, 3, 4, 5, 6]', s);",
        "data real[N, 2] y; vector[2 * N] flat = to_vector(to_matrix(y)); flat ~ normal(m * [1, 3, 5, 2, 4, 6]', s);",
        "data matrix[N, 2] y; append_row(y[:, 2], col(y, 1)) ~ normal(m * [2, 4, 6, 1, 3, 5]', s);",
    ],
)
def test_a_reshaped_outcome_keeps_its_own_shape(text):
    found, means = fit(text, {"y": Y}), M * np.arange(1, 7).reshape(3, 2)
    np.testing.assert_allclose(found.log_likelihood()["y"][0], stats.norm.logpdf(Y, means, S))
    assert_law((found.predict(seed=1)["y"] - means).ravel(), stats.norm(0, S))


def test_joint_rows_on_the_log_scale():
    found = fit(
        "data matrix[N, 2] y; for (n in 1:N) log(y[n]) ~ multi_normal([m, 0]', s ^ 2 * identity_matrix(2));", {"y": Y}
    )
    law = stats.lognorm(S, 0, np.exp([M, 0]))
    np.testing.assert_allclose(found.log_likelihood()["y"][0], law.logpdf(Y).sum(axis=1))
    assert_law(law.cdf(found.predict(seed=1)["y"]).ravel(), stats.uniform())


def test_a_mixture_of_joint_rows_with_constant_weights():
    parts = [f"multi_normal_lpdf(y[n] | [{mean}, {mean}]', identity_matrix(2))" for mean in ("m", 20)]
    found = fit(
        f"data vector[2][N] y; for (n in 1:N) target += log_sum_exp(log(3) + {parts[0]}, {parts[1]});", {"y": Y}
    )
    is_far = found.predict(seed=1)["y"] > 10
    assert np.all(is_far[..., 0] == is_far[..., 1])
    assert is_far.mean() == pytest.approx(0.25, abs=0.025)


def test_the_jacobian_of_a_weighted_mixture_has_the_weight():
    text = """data vector[N] y; for (n in 1:N) { vector[2] parts;
    for (k in 1:2) parts[k] = log(0.5) + normal_lpdf(log(y[n]) | k * m, s); target += 3 * log_sum_exp(parts); }"""
    expected = 3 * np.log(stats.lognorm.pdf(4, S, 0, np.exp([M, 2 * M])).mean())
    np.testing.assert_allclose(fit(text, {"y": [4]}).log_likelihood()["y"], expected)


def test_the_glm_densities_of_categories():
    text = """data int[N] c, d; data matrix[N, 1] x;
    c ~ ordered_logistic_glm(x, [m]', [0, 1]'); d ~ categorical_logit_glm(x, [0, m]', [[0, s]]);"""
    x = np.array([1.0, -2.0])
    found = fit(text, {"c": [1, 3], "d": [2, 1], "x": x[:, None]})
    terms, drawn = found.log_likelihood(), found.predict(seed=1)
    lowest, second = stats.logistic.cdf(-M * x), stats.logistic.cdf(M + S * x)
    np.testing.assert_allclose(np.exp(terms["c"][0]), [lowest[0], stats.logistic.sf(1 - M * x[1])])
    np.testing.assert_allclose(np.exp(terms["d"][0]), [second[0], 1 - second[1]])
    np.testing.assert_allclose(
        [(drawn["c"] == 1).mean(axis=0), (drawn["d"] == 2).mean(axis=0)], [lowest, second], atol=0.04
    )


def test_a_likelihood_in_reduce_sum():
    text = """data vector[N] y; data int[N] rows;
    real part_lpmf(int[] some, int first, int last, vector v, real c) { return normal_lpdf(v[first:last] | c, 2); }
    target += reduce_sum(part_lpmf, rows, 1, y, m);"""
    terms = fit(text, {"y": Y[:, 0], "rows": [1, 2, 3]}).log_likelihood()
    assert list(terms) == ["y"]
    np.testing.assert_allclose(terms["y"][0], stats.norm.logpdf(Y[:, 0], M, 2))


def test_a_normaliser_in_other_words_is_checked_against_the_bounds():
    text = "data vector{}[N] y; target += normal_lpdf(y | m, s) - N * log(Phi(m / s));"
    assert_law(
        fit(text.format("<lower=0>"), {"y": [1]}).predict(seed=1)["y"][:, 0], stats.truncnorm(-M / S, np.inf, M, S)
    )
    with pytest.raises(SlicStanError, match=r"add up to 1\.31"):
        fit(text.format(""), {"y": [1]}).predict(seed=1)


def test_a_share_with_values_of_its_own_at_0_and_1():
    text = """data vector[N] y; for (n in 1:N)
    if (y[n] == 0) target += log(0.2); else if (y[n] == 1) target += log(0.3);
    else target += log(0.5) + beta_lpdf(y[n] | 2, s);"""
    drawn = fit(text, {"y": [0.5]}).predict(seed=1)["y"]
    np.testing.assert_allclose([np.mean(drawn == 0), np.mean(drawn == 1)], [0.2, 0.3], atol=0.035)
    assert_law(drawn[(drawn > 0) & (drawn < 1)], stats.beta(2, S))


def test_a_normaliser_that_matches_no_element_stops_a_prediction():
    with pytest.raises(SlicStanError, match="`y` cannot be drawn: this term is a normaliser that matches no density"):
        fit("data vector[N] y ~ normal(m, s); target += -2 * normal_lccdf(0 | m, s);", {"y": [1, 2]}).predict()


def test_a_draw_that_no_outcome_gives_is_an_error():
    with pytest.raises(SlicStanError, match="No value of y gives"):
        fit("data vector[N] y; sqrt(y) ~ normal(m, s);", {"y": [1]}).predict(seed=1)


@pytest.mark.parametrize(
    ("text", "low", "high", "expected"),
    [
        ("vector<lower=low, upper=high>[N] y ~ normal(m, s);", 1, np.inf, stats.norm(M, S).sf(1)),
        ("vector<lower=low, upper=high>[N] y ~ normal(m, s);", 1, 2, np.diff(stats.norm(M, S).cdf([1, 2]))[0]),
        ("vector<lower=low>[N] y ~ normal(m, s) T[0, ];", 1, 9, stats.norm(M, S).sf(1) / stats.norm(M, S).sf(0)),
        ("int<lower=1>[N] y ~ poisson_log(m);", 0, 9, stats.poisson(np.exp(M)).sf(0)),
        ("vector<lower=low>[N] y ~ exponential(s);", 0, 9, np.nan),
        ("vector<lower=low>[N] y ~ normal(m, s) T[0, ];", 0, 9, np.nan),
    ],
)
def test_a_missing_element_with_a_bound_has_the_probability_of_its_bounds(text, low, high, expected):
    data = {"y": [1, None], "low": [0, low], "high": [9, high]}
    terms = fit("data vector[N] low, high; data " + text, data, y=[1, 2]).log_likelihood()["y"][0]
    assert np.isfinite(terms[0])
    np.testing.assert_allclose(np.exp(terms[1]), expected, rtol=1e-6)


def test_a_fit_to_the_prior_alone_predicts_and_has_no_likelihood():
    found = fit(
        "data vector[N] y; data int prior_only; if (!prior_only) y ~ normal(m, s);", {"y": [9], "prior_only": 1}
    )
    assert_law(found.predict(seed=1)["y"][:, 0], stats.norm(M, S))
    assert not found.log_likelihood()["y"].any()


def test_chosen_outcomes_are_scored_on_chosen_draws_beside_an_opaque_term():
    text = "data vector[N] y, z; y ~ normal(m, s);\ntarget += -dot_self(z - m);"
    whole = Posterior(fit(text, {"y": [1, 2], "z": [0, 0]}))
    part = Knowns(whole.model, whole.inputs, {"m": np.array([0.0, 1.0]), "s": np.ones(2)}, 2)
    np.testing.assert_allclose(pointwise_terms(part, ["y"])["y"], stats.norm.logpdf([1, 2], [[0], [1]]))
    with pytest.raises(SlicStanError, match="combines unknowns with `z`") as caught:
        pointwise_terms(part)
    assert caught.value.line == 3


def test_a_censored_simulation_needs_no_sides_and_is_no_data_set():
    model = Model(HEAD + "data int[N] side; data vector[N] y ~ normal(m, s) censored(side);")
    drawn = model.simulate({"N": 1}, seed=1, fix={"m": M, "s": S})
    assert_law(drawn["y"][:, 0], stats.norm(M, S))
    with pytest.warns(UserWarning, match="before censoring"):
        assert "side" not in drawn.data()
    with pytest.raises(SlicStanError, match="cannot be calibrated: `y` is censored"):
        model.calibrate({"side": [0, 1]})
