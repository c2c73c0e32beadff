"""What new data give stays given, and informs the latents that it reads. New rows are scored with the same meaning."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp
from support.chosen_fits import fit_at
from support.laws import assert_law

from slicstan import SlicStanError
from slicstan.workflow.new_rows import readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no pooling")

DRAWS = 1000
ROWS = "data int N; data vector[N] x; data vector[N] y; real b ~ normal(0, 1);"
OLD = {"x": [0, 0], "y": [0, 0]}


def assert_normal(draws, mean, variance):
    assert_law(np.ravel((draws - mean) / np.sqrt(variance)), stats.norm)


def test_a_covariate_stays_when_it_reaches_the_outcome_through_a_latent():
    source = ROWS + "x ~ normal(0, 1); vector[N] eta ~ normal(b * x, 0.6); y ~ normal(eta, 0.8);"
    drawn = fit_at(source, OLD, DRAWS, b=2.0, eta=[0.0, 0]).predict({"x": [1, 2, 3]}, seed=1)
    assert np.all(drawn["x"] == [1, 2, 3])
    assert_normal(drawn["y"], [2, 4, 6], 1)


@pytest.mark.parametrize(
    "text",
    [
        "vector[N] t ~ normal(1, 2); x ~ normal(t, 1); y ~ normal(b * t, 1);",
        "vector[N] t ~ std_normal();"
        "for (n in 1:N) { real v = 1 + 2 * t[n]; x[n] ~ normal(v, 1); y[n] ~ normal(b * v, 1); }",
    ],
)
def test_a_reading_informs_its_rows_latent(text):
    drawn = fit_at(ROWS + text, OLD, DRAWS, b=2.0, t=[0.0, 0]).predict({"x": [-2, 3, None]}, seed=1)
    assert np.all(drawn["x"][:, :2] == [-2, 3])
    assert_normal(drawn["y"], 2 * np.array([-1.4, 2.6, 1]), 1 + 4 * np.array([0.8, 0.8, 4]))


def test_a_precise_reading_informs_a_normal_latent():
    source = ROWS + "vector[N] t ~ normal(0, 100); x ~ normal(3 + 2 * t, 0.01); y ~ normal(b * t, 1);"
    drawn = fit_at(source, OLD, DRAWS, b=2.0, t=[0.0, 0]).predict({"x": [403, 1, 5]}, seed=1)
    assert_normal(drawn["t"], [200, -1, 1], 0.005**2)


def test_a_count_informs_its_rate_and_a_test_its_class():
    source = "data int N; data int[N] k; data vector[N] y; vector[N] t ~ gamma(2, 1); k ~ poisson(t); y ~ normal(t, 1);"
    drawn = fit_at(source, {"k": [1], "y": [1]}, DRAWS, t=[1.0]).predict({"k": [5, 0]}, seed=1)
    assert_law(stats.gamma.cdf(drawn["t"], [7, 2], scale=0.5).ravel(), stats.uniform)
    source = """data int N; data int[N] test; data vector[N] y; int[N] ill ~ bernoulli(0.2);
    for (n in 1:N) { test[n] ~ bernoulli(ill[n] ? 0.9 : 0.1); y[n] ~ normal(ill[n], 1); }"""
    drawn = fit_at(source, {"test": [1], "y": [1]}, DRAWS, ill=[1]).predict({"test": [0, 1]}, seed=1)
    np.testing.assert_allclose(drawn["ill"].mean(axis=0), [0.02 / 0.74, 0.18 / 0.26], atol=0.045)


def test_readings_inform_a_new_group_together():
    source = ROWS + "data int J; data int<lower=1, upper=J>[N] g; vector[J] a ~ normal(0, 1);"
    fit = fit_at(source + "x ~ normal(a[g], 1); y ~ normal(a[g], 1);", OLD | {"g": [1, 1]}, DRAWS, b=0.0, a=[5.0])
    drawn = fit.predict({"g": [2, 1, 2], "x": [1, 0, 2]}, seed=1)
    assert np.all(drawn["a"][:, 0] == 5)
    assert_normal(drawn["a"][:, 1], 1, 1 / 3)


def test_a_gap_in_a_series_is_filled_from_both_sides():
    source = "data int N; data vector[N] y; real r ~ normal(0, 1); for (t in 2:N) y[t] ~ normal(r * y[t - 1], 1);"
    drawn = fit_at(source, {"y": [1, 2]}, DRAWS, r=1.0).predict({"y": [1, 2, None, 4, None]}, seed=1)["y"]
    assert_normal(drawn[:, 2], 3, 0.5)
    assert_normal(drawn[:, 4], 4, 1)
    drawn = fit_at(source, {"y": [1, 9, 3]}, DRAWS, r=1.0).predict({"y": [1, None, 3]}, seed=1)["y"]
    assert_normal(drawn[:, 1], 2, 0.5)


def test_readings_that_cannot_be_used_are_named(monkeypatch):
    monkeypatch.setattr(readings, "_MOST_NUMBERS", 100_000)
    source = ROWS + "vector[N] t ~ cauchy(0, 1); x ~ normal(t, 1e-5); y ~ normal(b * t, 1);"
    fit = fit_at(source, OLD, 200, b=2.0, t=[0.0, 0])
    with pytest.raises(SlicStanError, match="given values of `x` say too much about `t`"):
        fit.predict({"x": [1, 2]}, seed=1)
    with pytest.warns(UserWarning, match="`x` and `y` are drawn again, and do not inform `t`"):
        fit.predict({"x": [1], "y": [1]}, seed=1)


def test_a_parameter_that_no_outcome_depends_on_is_drawn_again_from_changed_inputs():
    source = ROWS + "y ~ normal(b * x, 1); data real at; real next ~ normal(b * at, 1);"
    assert_normal(fit_at(source, OLD | {"at": 0}, DRAWS, b=2.0, next=0.0).predict({"at": 5}, seed=1)["next"], 10, 1)


def test_new_rows_are_scored_given_old_groups_and_over_new_ones():
    source = (
        ROWS + "data int J; data int<lower=1, upper=J>[N] g; vector[J] a ~ normal(0, 1); y ~ normal(a[g] + b * x, 1);"
    )
    fit = fit_at(source, OLD | {"g": ["p", "q"]}, 4000, b=2.0, a=[5.0, 7])
    terms = fit.log_likelihood({"g": ["q", "new", "new", "p"], "x": [1, 0, 0, 0], "y": [8, 1, 2, None]}, seed=1)["y"]
    np.testing.assert_allclose(terms[:, 0], stats.norm.logpdf(8, 9))
    assert np.isnan(terms[:, 3]).all()
    joint = logsumexp(terms[:, 1:3].sum(axis=1)) - np.log(4000)
    assert joint == pytest.approx(stats.multivariate_normal([0, 0], [[2, 1], [1, 2]]).logpdf([1, 2]), abs=0.08)
    np.testing.assert_array_equal(fit.log_likelihood(OLD | {"g": ["p", "q"]})["y"], fit.log_likelihood()["y"])
    with pytest.raises(SlicStanError, match="no values of `y`"):
        fit.log_likelihood({"g": ["p"], "x": [1]})


def test_a_new_rows_class_is_summed_out_of_its_term():
    source = (
        "data int N; data vector[N] y; real w ~ beta(2, 2); int[N] z ~ bernoulli(w); y ~ normal(3 * to_vector(z), 1);"
    )
    terms = fit_at(source, {"y": [0, 3]}, w=0.3, z=[0, 1]).log_likelihood({"y": [1, 2, 5]})["y"][0]
    np.testing.assert_allclose(terms, np.log(0.7 * stats.norm.pdf([1, 2, 5]) + 0.3 * stats.norm.pdf([1, 2, 5], 3)))


def test_a_covariate_that_is_left_out_is_the_fits_unless_its_distribution_has_changed():
    source = ROWS + "data real dose; data real s; x ~ normal(dose, 1e-9); y ~ normal(b * x, s);"
    fit = fit_at(source, {"x": [1, 2], "y": [0, 0], "dose": 0, "s": 1}, b=2.0)
    for data, expected in (({}, [2, 4]), ({"dose": 5}, [10, 10]), ({"x": [1, None]}, [2, 0])):
        np.testing.assert_allclose(fit.predict(data | {"s": 1e-9}, seed=1)["y"][0], expected, atol=1e-6)


def test_rows_with_new_latents_are_scored_though_the_outcome_has_no_generator():
    source = "real own_lpdf(real y, real m) { return -square(y - m); }" + ROWS
    source += "vector[N] e ~ normal(0, 1e-9); for (n in 1:N) y[n] ~ own(x[n] + e[n]);"
    terms = fit_at(source, OLD, b=0.0, e=[9.0, 9]).log_likelihood({"x": [1], "y": [4]})
    np.testing.assert_allclose(terms["y"], -9)
