"""What `compare` scores, and which fits it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import slicstan
from slicstan import SamplingWarning, SlicStanError
from slicstan.workflow import chunks

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

Y = np.array([0.3, 1.9, -0.4, 1.1, 2.6, 0.8])
HEAD = "data int N; data vector[N] y; real m ~ normal(0, 2);"


def sampled(source, draws=100, **data):
    return slicstan.Model(source).sample({"y": Y} | data, seed=1, chains=1, draws=draws)


def exact_loo(y):
    precision = 1 / 4 + len(y) - 1
    return stats.norm.logpdf(y, (y.sum() - y) / precision, np.sqrt(1 + 1 / precision)).sum()


def test_one_outcome_is_scored_beside_an_imputed_covariate():
    fits = {
        "plain": sampled(HEAD + "y ~ normal(m, 1);", 1000),
        "with x": sampled(HEAD + "data vector[N] x ~ normal(0, 1); y ~ normal(m + 0 * x, 1);", 1000, x=[None, *Y[1:]]),
    }
    with pytest.raises(SlicStanError, match='outcome="y"'):
        slicstan.compare(fits)
    np.testing.assert_allclose(slicstan.compare(fits, outcome="y")["elpd_loo"], exact_loo(Y), atol=0.25)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("for (n in 1:N) target += (1 + c[n]) * normal_lpdf(y[n] | m, 1);", r"`y\[5\]` has another weight"),
        ("y ~ normal(m, 1) censored(c);", r"`y\[5\]` is censored in only one"),
        ("for (n in 1:N) if (!c[n]) y[n] ~ normal(m, 1);", r"only one has a term for `y\[5\]`"),
    ],
)
def test_terms_on_another_scale_are_refused(text, cause):
    other = sampled(HEAD + "data int[N] c;" + text, c=(Y > 2).astype(int))
    with pytest.raises(SlicStanError, match=cause):
        slicstan.compare({"a": sampled(HEAD + "y ~ normal(m, 1);"), "b": other})


def test_labels_are_compared_and_not_their_codes():
    source = "data int N, K; simplex[K] p; data factor<K>[N] y ~ categorical(p);"
    fit = sampled(source, y=list("aabab"))
    recoded = sampled(source, y=pd.Categorical(list("aabab"), ["b", "a"]))
    assert len(slicstan.compare({"a": fit, "b": recoded})) == 2
    with pytest.raises(SlicStanError, match="values of the outcome `y` differ"):
        slicstan.compare({"a": fit, "b": sampled(source, y=list("ccdcd"))})


def test_a_constant_term_is_exact_even_if_it_is_zero():
    source = "data int N; data vector[N] t; real r ~ gamma(20, 10); data int[N] y ~ poisson(r * t + {});"
    fits = {extra: sampled(source.format(extra), 1000, t=[0, 1, 1], y=[0, 2, 3]) for extra in (0, 0.5)}
    table = slicstan.compare(fits)
    assert table["elpd_loo"][0] == pytest.approx(stats.nbinom.logpmf([2, 3], [23, 22], 11 / 12).sum(), abs=0.05)
    assert table["pareto_k"].max() < 0.7


def test_a_high_pareto_k_gives_the_call_that_refits():
    fit = sampled(HEAD + "vector[N] e ~ normal(0, 9); y ~ normal(e, 1);")
    with pytest.warns(SamplingWarning, match=r'`slicstan.compare\(fits, outcome="y", folds=6\)`'):
        slicstan.compare({"a": fit, "b": fit}, outcome="y")


def test_stacking_weights_share_out_what_each_fit_predicts():
    source = "data int N; real m ~ normal({}, 0.001); data vector[N] y ~ normal(m, 1);"
    fits = {centre: sampled(source.format(centre), y=[0, 0, 0, 100]) for centre in (0, 100)}
    np.testing.assert_allclose(slicstan.compare(fits)["weight"], [0.75, 0.25], atol=1e-4)


def test_working_in_chunks_changes_nothing(monkeypatch):
    source = HEAD + "data vector[3] x ~ normal(m, 1); y ~ normal(m, {});"
    fits = {sd: sampled(source.format(sd), y=[None, *Y], x=Y[:3]) for sd in (1, 2)}
    whole = slicstan.compare(fits)
    monkeypatch.setattr(chunks, "NUMBERS_AT_ONCE", 400)
    pd.testing.assert_frame_equal(slicstan.compare(fits), whole, atol=0.1)
