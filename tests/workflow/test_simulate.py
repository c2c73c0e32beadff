"""The prior predictive, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.laws import assert_law

import slicstan
from slicstan import Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

GROUPS = """data int N; data int J; data int<lower=1, upper=J>[N] g; data real[N] y;
real mu ~ normal(1, 2); real[J] a ~ normal(mu, 3); real sigma ~ cauchy(0, 1);
y ~ normal(a[g], sigma);"""


@pytest.mark.parametrize("optimize", [True, False])
def test_outcomes_have_their_prior_predictive_law(optimize):
    drawn = Model(GROUPS, optimize=optimize).simulate({"g": ["b", "a", "b"]}, seed=1, draws=3000, fix={"sigma": 1})
    assert drawn["y"].shape == (3000, 3)
    assert np.all(drawn["sigma"] == 1)
    assert_law(drawn["y"][:, 0], stats.norm(1, np.sqrt(14)))
    assert_law(drawn["y"][:, 0] - drawn["y"][:, 2], stats.norm(0, np.sqrt(2)))


def test_an_inferred_bound_is_part_of_the_prior_and_given_outcomes_are_ignored():
    drawn = Model(GROUPS).simulate({"g": [1, 1], "y": [100, None]}, seed=1)
    assert_law(drawn["sigma"], stats.halfcauchy())
    assert abs(np.median(drawn["y"][:, 0]) - 1) < 1


def test_fixing_cuts_a_parameter_from_its_parents():
    drawn = Model(GROUPS).simulate({"g": [1, 2], "sigma": 2}, seed=1, fix={"a": [10, 20]})
    assert_law(drawn["mu"], stats.norm(1, 2))
    assert_law(drawn["y"][:, 1], stats.norm(20, 2))


def test_fixed_values_follow_their_labels():
    drawn = Model(GROUPS).simulate({"g": ["x", "y"]}, draws=1, fix={"a": pd.Series([9, 1], index=["y", "x"])})
    assert drawn["a"].tolist() == [[1, 9]]


def test_a_prior_that_has_no_generator_goes_through_hmc():
    drawn = Model("data int k; real m; target += -0.5 * square(m - 1); k ~ poisson(exp(m));").simulate(
        seed=1, draws=3000
    )
    assert drawn["k"].dtype.kind == "i"
    assert drawn["k"].mean() == pytest.approx(np.exp(1.5), rel=0.15)


def test_an_autoregression_starts_from_the_data():
    model = Model("data int T; data real[T] y; real r ~ uniform(0, 1); y[2:] ~ normal(r * y[:(T - 1)], 1);")
    drawn = model.simulate({"y": [8, None, None]}, seed=1, fix={"r": 0.5})
    assert np.all(drawn["y"][:, 0] == 8)
    assert_law(drawn["y"][:, 2], stats.norm(2, np.sqrt(1.25)))
    with pytest.raises(SlicStanError, match=r"`y\[1\]` cannot be drawn"):
        model.simulate({"T": 3})


def test_discrete_latents_and_modelled_covariates_are_drawn():
    source = "data real x; data real y; int z ~ bernoulli(0.25); x ~ normal(4 * z, 1); y ~ normal(x, 1);"
    drawn = Model(source).simulate(seed=1, draws=4000)
    assert_law(drawn["y"] - 4 * drawn["z"], stats.norm(0, np.sqrt(2)))
    assert drawn["z"].mean() == pytest.approx(0.25, abs=0.03)


def test_a_multinomial_outcome_keeps_its_total():
    drawn = Model("data int[3] y; simplex[3] p; y ~ multinomial(p);").simulate({"y": [10, 0, 0]}, seed=1, draws=4000)
    assert np.all(drawn["y"].sum(axis=1) == 10)
    np.testing.assert_allclose(drawn["y"].var(axis=0), stats.betabinom(10, 1, 2).var(), rtol=0.1)


@pytest.mark.parametrize("ending", [".json", ".csv"])
def test_a_written_data_set_is_read_back(tmp_path, ending):
    model = Model(GROUPS)
    drawn = model.simulate({"g": ["b", "a", "b"]}, seed=1, draws=2)
    drawn.save(tmp_path / f"fake{ending}")
    assert model.stan_data(tmp_path / f"fake{ending}") == {"N": 3, "J": 2, "g": [2, 1, 2], "y": drawn["y"][0].tolist()}
    assert drawn.data(1)["g"].tolist() == ["b", "a", "b"]


def test_a_saved_simulation_is_restored(tmp_path):
    drawn = Model(GROUPS).simulate({"g": [1, 2]}, seed=1, draws=5)
    drawn.save(tmp_path / "prior.fit")
    np.testing.assert_array_equal(slicstan.load(tmp_path / "prior.fit").data(3)["y"], drawn["y"][3])


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("real m; y ~ normal(m, 1);", {}, "`m` has a flat prior"),
        ("real m; real a ~ normal(m, 1); y ~ normal(a, 1);", {}, "`m` has a flat prior"),
        ("real s; y ~ normal(0, s);", {}, "`s` has a flat prior"),
        ("real[2] b; b[1] ~ normal(0, 1); y ~ normal(b[1] + b[2], 1);", {}, r"`b\[2\]` has a flat prior"),
        ("real m ~ normal(0, 1); y ~ normal(m, 1); y ~ normal(m, 2);", {}, "more than one distribution"),
        ("real m ~ normal(mean(y), 1); y ~ normal(m, 1);", {}, "`y` cannot be drawn"),
        (
            "real m ~ normal(0, 1); y ~ normal(m, 1); target += -sum(y) * m;",
            {},
            "more than one term depends on its value",
        ),
        ("real m ~ normal(0, 1); y ~ normal(m, 1); log(N) ~ normal(m, 1);", {}, "observes a value that is no outcome"),
        ("real m ~ normal(0, 1); for (n in 1:N) if (y[n] > 0) y[n] ~ normal(m, 1);", {}, "`y` cannot be drawn"),
        ("real odd_lpdf(real[] x) { return -sum(x); } y ~ odd();", {}, "no `_rng` function"),
        ("real s ~ gamma(1, 1); y ~ normal(0, s);", {"fix": {"s": -1}}, "must be at least 0"),
        ("real s ~ gamma(1, 1); y ~ normal(0, s);", {"fix": {"s": [1, 2]}}, "is fixed at"),
        ("real scale ~ gamma(1, 1); y ~ normal(0, scale);", {"fix": {"scael": 1}}, "Did you mean `scale`"),
    ],
)
def test_what_has_no_prior_predictive_is_refused(source, options, words):
    with pytest.raises(SlicStanError, match=words):
        Model("data int N; data real[N] y;\n" + source).simulate({"N": 2}, **options)
