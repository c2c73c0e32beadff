"""`Model.maximize`, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from slicstan import Model, SamplingWarning, SlicStanError

pytestmark = pytest.mark.filterwarnings("error::slicstan.SamplingWarning")
HIERARCHY = """data real s; real mu; real<lower=0> tau ~ normal(0, 10); vector[5] theta ~ normal(mu, tau);
[-9, -3, 0, 4, 8]' ~ normal(theta, s);"""


def test_a_regression_on_a_raw_covariate_is_least_squares():
    rng = np.random.default_rng(0)
    data = {"x": (x := rng.normal(2000, 5, 40)), "y": (y := 3 + x / 2 + rng.normal(size=40))}
    model = Model("""data int N; data vector[N] x; data vector[N] y; real a; real b; real<lower=0> s;
    vector[N] fitted = a + b * x; y ~ normal(fitted, s); real next = normal_rng(a, s);""")
    mode, (b, a) = model.maximize(data, seed=1), np.polyfit(x, y, 1)
    s = np.std(y - a - b * x)
    assert [mode["a"], mode["b"], mode["s"]] == pytest.approx([a, b, s], rel=1e-6)
    assert mode.log_density == pytest.approx(stats.norm.logpdf(y, a + b * x, s).sum())
    assert mode.log_density == pytest.approx(model.log_density(data, mode))
    assert mode["fitted"].shape == (40,) and "next" not in mode


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("real<lower=0> x ~ gamma(5, 1); real unread ~ normal(0, x);", 3),
        ("real v; real x = exp(v); jacobian += v; x ~ gamma(5, 1);", 4),
        ("simplex[3] x ~ dirichlet([2, 3, 6]');", [0.125, 0.25, 0.625]),
        ("cov_matrix[2] x ~ wishart(6, [[2, 1], [1, 3]]);", [[6, 3], [3, 9]]),
        ("unit_vector[2] x; target += 3 * x[1] + 4 * x[2];", [0.6, 0.8]),
        ("vector[3] x ~ double_exponential(0, 1); [0.3, 2, -4]' ~ normal(x, 1);", [0, 1, -3]),
        ("vector<lower=0>[700] x ~ gamma(3, 1);", [2] * 700),
    ],
)
def test_no_jacobian_counts_and_every_term_does(source, expected):
    np.testing.assert_allclose(Model(source).maximize(seed=1)["x"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (HIERARCHY, "There is no mode: .* `tau` collapses"),
        ("real<lower=0, upper=1> p ~ beta(0.5, 2);", "There is no mode: .* `p` collapses"),
        ("real a; real b; {0, 0, 1, 1} ~ bernoulli_logit(a + b * [1, 2, 3, 4]');", "There is no mode: .* `a`, `b`"),
        ("real a; target += a;", "There is no mode: .* `a` grows"),
        ("int<lower=0, upper=1> k ~ bernoulli(0.3);", "no real parameter"),
    ],
)
def test_it_says_when_there_is_no_mode(source, words):
    with pytest.raises(SlicStanError, match=words):
        Model(source).maximize({"s": 20}, seed=1)


@pytest.mark.parametrize(
    ("source", "words", "name", "expected"),
    [
        (HIERARCHY, "only a local peak.* `tau` collapses", "mu", 0),
        ("real<lower=0, upper=1> p; 10 ~ binomial(10, p);", "on the boundary of `p`", "p", 1),
        ("real a; real b; real total = a + b; 1 ~ normal(total, 1);", "not unique.* `a`, `b`", "total", 1),
        ("real<lower=0, upper=1> p; int k ~ bernoulli(p); p ~ beta(3, 2);", "`k` summed out", "p", 2 / 3),
    ],
)
def test_it_says_what_kind_of_peak_it_gives(source, words, name, expected):
    with pytest.warns(SamplingWarning, match=words):
        assert Model(source).maximize({"s": 0.5}, seed=1)[name] == pytest.approx(expected, abs=1e-5)


def test_inits_choose_the_peak_and_a_mode_can_start_chains():
    model = Model("real x; target += log_mix(0.9, normal_lpdf(x | 1, 0.05), normal_lpdf(x | -1, 0.05));")
    with pytest.warns(SamplingWarning, match="several peaks.* by 2.2 in"):
        assert model.maximize(seed=1)["x"] == pytest.approx(1)
    mode = model.maximize(inits={"x": -3})
    assert mode.summary().loc["x", "mode"] == pytest.approx(-1)
    assert np.all(model.sample(seed=1, inits=mode)["x"] < 0)
