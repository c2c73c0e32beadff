"""Latents with bounds are integrated out without them, and the draws that break them are replaced."""

import numpy as np
import pytest
from scipy import special, stats

import slicstan

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.errors.SamplingWarning")

SOURCE = """data int N; data vector[N] y; data real least; real<lower=0> tau ~ lognormal(-1.5, 0.7);
vector<lower=least>[N] level; level[1] ~ normal(1, 1); level[2:] ~ normal(level[:N - 1], tau);
vector[N] root = sqrt(level - least); y ~ normal(level, 0.5);"""
Y = 0.8 + 0.5 * np.sin(np.arange(24) / 3) + np.random.default_rng(0).normal(0, 0.5, 24)


def exact_means(least):
    """Of `tau` and `level`, by quadrature over `tau`, and rejection from the normal distribution of `level`."""
    random, taus, logs, means = np.random.default_rng(1), np.exp(np.linspace(-5, 1, 40)), [], []
    for tau in taus:
        prior = 1 + tau**2 * np.minimum.outer(np.arange(24), np.arange(24))
        gain = np.linalg.solve(noisy := prior + 0.25 * np.eye(24), prior).T
        draws = random.multivariate_normal(1 + gain @ (Y - 1), prior - gain @ prior, 4000)
        kept = draws[(draws > least).all(axis=1)]
        logs.append(stats.multivariate_normal.logpdf(Y - 1, cov=noisy) + np.log(max(len(kept), 1e-9)))
        means.append(kept.mean(axis=0) if len(kept) else np.zeros(24))
    weights = special.softmax(logs + stats.norm.logpdf(np.log(taus), -1.5, 0.7))
    return weights @ taus, weights @ means


@pytest.mark.parametrize("least", [-20.0, 0.2])
def test_the_draws_are_those_of_the_posterior_with_its_bounds(least):
    fit = slicstan.Model(SOURCE).sample({"y": Y, "least": least}, seed=1)
    tau, level = exact_means(least)
    assert "only the draws that keep to them count" in str(slicstan.Model(SOURCE).explain({"y": Y, "least": least}))
    assert not fit._origin.fallbacks
    assert fit["level"].shape == (4000, 24)
    assert fit["level"].min() > least
    assert fit["tau"].mean() == pytest.approx(tau, rel=0.05)
    np.testing.assert_allclose(fit["level"].mean(axis=0), level, atol=0.025)
    np.testing.assert_allclose(fit["root"], np.sqrt(fit["level"] - least))


def test_the_bound_in_that_test_matters():
    assert exact_means(0.2)[0] < 0.92 * exact_means(-20)[0]


def test_bounds_that_few_draws_keep_to_are_left_to_the_sampler():
    fit = slicstan.Model(SOURCE).sample({"y": Y, "least": 1.5}, seed=1, chains=2, draws=50, warmup=50)
    assert "Too few draws" in fit._origin.fallbacks[0]
    assert fit["level"].min() > 1.5
