"""ArviZ's groups hold the same observations, and large ones are computed as they are read."""

import pickle

import numpy as np
import pytest
from scipy import stats

import slicstan
from slicstan.results.to_arviz import arviz_module
from slicstan.workflow import chunks, groups

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

Y = np.array([0.3, np.nan, -0.4, 1.1, 2.6, np.nan, 0.8])
SEEN = ~np.isnan(Y)
HEAD = "data int N; real m ~ normal(0, 2);"
GROUPS = "observed_data", "posterior_predictive", "log_likelihood"


def sampled(text, data, **options):
    return slicstan.Model(HEAD + text).sample(data, seed=1, chains=2, **{"draws": 100} | options)


@pytest.fixture(scope="module")
def fit():
    return sampled("data vector[N] y ~ normal(m, 1);", {"y": Y}, draws=1000)


def test_loo_pit_is_right_with_missing_outcomes(fit):
    arviz, data, y = arviz_module(), fit.to_arviz(), Y[SEEN]
    for group in GROUPS:
        assert data[group]["y"]["y_dim_0"].values.tolist() == [1, 3, 4, 5, 7]
    pit = arviz.loo_pit(data, y="y") if arviz.__version__.startswith("0.") else arviz.loo_pit(data)["y"]
    np.testing.assert_allclose(pit, stats.norm.cdf(y, (y.sum() - y) / 4.25, np.sqrt(1 + 1 / 4.25)), atol=0.05)


def test_each_outcome_has_its_own_observations():
    text = """data matrix[N, 2] cells; for (n in 1:N) cells[n] ~ normal(m, 1); data vector[N] whole ~ normal(m, 1);
    data vector[2][N] pairs ~ multi_normal([m, m]', [[1, 0.5], [0.5, 1]]);"""
    table = np.c_[Y, np.arange(7)]
    data = sampled(text, {"cells": table, "pairs": table, "whole": table[:, 1]}).to_arviz()
    np.testing.assert_array_equal(data.observed_data["pairs"], table[SEEN])
    np.testing.assert_array_equal(data.observed_data["cells"], table[~np.isnan(table)])
    assert data.log_likelihood["cells"]["cells_dim_0"].values[:3].tolist() == ["1,1", "1,2", "2,2"]
    assert data.log_likelihood["pairs"].dims[2:] == data.observed_data["pairs"].dims[:1]
    for name in ("cells", "pairs", "whole"):
        assert data.posterior_predictive[name].shape[2:] == data.observed_data[name].shape
    assert {data[group]["whole"].dims[-1] for group in GROUPS} == {"N"}


def test_a_censored_value_keeps_its_term():
    data = {"y": Y, "limit": np.where(SEEN, -9, 3)}
    fit = sampled("data vector[N] limit; data vector<lower=limit>[N] y ~ normal(m, 1);", data)
    with pytest.warns(UserWarning, match=r"one imputed draw for each censored value of `y` \(2 of 7\)"):
        data = fit.to_arviz()
    assert (data.observed_data["y"].values[~SEEN] > 3).all()
    np.testing.assert_allclose(data.log_likelihood["y"].values[:, :, 1].ravel(), stats.norm.logsf(3, fit["m"]))


def test_the_statistics_say_where_the_tree_depth_was_reached():
    statistics = sampled("data int[N] k ~ poisson_log(m);", {"k": [1, 2]}, max_depth=2).to_arviz().sample_stats
    np.testing.assert_array_equal(statistics["reached_max_treedepth"], statistics["tree_depth"] == 2)
    assert statistics["reached_max_treedepth"].any()


def test_large_groups_are_computed_as_they_are_read(fit, monkeypatch):
    monkeypatch.setattr(chunks, "NUMBERS_AT_ONCE", 5000)
    monkeypatch.setattr(groups, "_BYTES_TO_ANNOUNCE", 50_000)
    data = fit.to_arviz()
    terms, replicas = pickle.loads(pickle.dumps(data.log_likelihood["y"])), data.posterior_predictive["y"]
    expected = stats.norm.logpdf(Y[SEEN], fit["m"][:, None]).reshape(2, 1000, 5)
    np.testing.assert_allclose(terms.isel(chain=1, draw=[900, 3]).sel(y_dim_0=4), expected[1, [900, 3], 2])
    last = replicas.isel(chain=1, draw=-1).values
    with pytest.warns(UserWarning, match="These draws of `y` in `log_likelihood` take"):
        np.testing.assert_allclose(terms, expected)
    with pytest.warns(UserWarning, match="in `posterior_predictive` take"):
        noise = replicas.values.reshape(2000, 5) - fit["m"][:, None]
    np.testing.assert_array_equal(replicas[1, -1], last)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001
    assert len(np.unique(noise.round(10))) == noise.size
    monkeypatch.setattr(groups, "available_bytes", lambda: 0)
    with pytest.raises(slicstan.SlicStanError, match="There is memory for"):
        fit.to_arviz().log_likelihood["y"].load()


def test_replicas_before_censoring_get_a_warning():
    fit = sampled("data vector[N] y; data int[N] side; y ~ normal(m, 1) censored(side);", {"y": [0, 1], "side": [0, 1]})
    with pytest.warns(UserWarning, match="`y` is censored, and its replicas are values before censoring"):
        fit.to_arviz()
