"""`Model.approximate`, and the mark on its draws."""

import json
import zipfile

import numpy as np
import pytest
from scipy import stats
from support.commands import run
from support.compiled_engines import exact_eight_schools
from support.paths import EXAMPLES

import slicstan
from slicstan import Model, SamplingWarning, SlicStanError

pytestmark = pytest.mark.filterwarnings("error::slicstan.SamplingWarning")
COUNTS = "data int N; data int[N] y; real<lower=0> rate ~ exponential(1); y ~ poisson(rate);"
OF_MCMC = ("r_hat", "R-hat", "ess_bulk", "mcse", "diverg", "Traces", "1 chain")


@pytest.fixture(scope="module")
def fit():
    return Model(COUNTS, optimize=False).approximate({"y": [0, 2, 0]}, seed=1, draws=4000)


def test_the_weights_correct_a_skewed_posterior(fit):
    assert stats.kstest(fit["rate"], stats.gamma(3, scale=1 / 4).cdf).statistic < 0.02


def test_latents_that_are_integrated_out_are_drawn_again():
    data, means = exact_eight_schools()
    fit = Model.from_file(EXAMPLES / "eight_schools.slic").approximate(data, seed=2, draws=4000)
    assert (fit["mu"].mean(), fit["tau"].mean()) == pytest.approx(means, abs=0.25)
    assert fit["effect"].shape == (4000, 8)


def test_a_hierarchy_of_counts_matches_quadrature():
    counts = np.random.default_rng(0).poisson(np.exp(2 + np.random.default_rng(1).normal(0, 0.6, 40)))
    source = "data int[40] y; real<lower=0> tau ~ normal(0, 1); vector[40] u ~ normal(2, tau); y ~ poisson_log(u);"
    taus, u = np.linspace(0.1, 1.5, 141), np.linspace(-2, 6, 801)
    each = stats.norm.pdf(u, 2, taus[:, None]) @ stats.poisson.pmf(counts, np.exp(u)[:, None])
    expected = np.average(taus, weights=stats.norm.pdf(taus) * each.prod(axis=1))
    assert Model(source).approximate({"y": counts}, seed=1)["tau"].mean() == pytest.approx(expected, abs=0.012)


def test_each_mode_gets_its_mass():
    model = Model("real x; target += log_mix(0.8, normal_lpdf(x | 1, 0.1), normal_lpdf(x | -1, 0.05));")
    assert np.mean(model.approximate(seed=1)["x"] > 0) == pytest.approx(0.8, abs=0.02)


def test_a_poor_approximation_gets_a_warning_and_none_gets_an_error():
    with pytest.warns(SamplingWarning, match="Pareto k is"):
        Model("vector[30] x ~ cauchy(0, 1);", optimize=False).approximate(seed=1)
    with pytest.raises(SlicStanError, match="no peak"):
        Model("real a; 1 ~ bernoulli_logit(a);").approximate(seed=1)
    with pytest.raises(SlicStanError, match="no method called `advi`"):
        Model(COUNTS).approximate(method="advi")
    with pytest.raises(SlicStanError, match="CmdStan"):
        Model(COUNTS).approximate({"y": [1]}, method="pathfinder")


def test_the_mark_is_wherever_the_draws_are_shown(fit, tmp_path):
    fit.save(path := tmp_path / "quick.fit")
    fit.save(tmp_path / "draws.csv")
    run("report", path, "-o", tmp_path / "summary.csv")
    texts = [(tmp_path / name).read_text() for name in ("draws.csv", "summary.csv")]
    texts += [run("report", path).stdout.partition("</style>")[2], run("predict", path).output]
    for each in slicstan.load(path), fit.predict(), fit.compute("real wait = 1 / rate;"):
        texts += [repr(each), str(each.summary()), each._repr_html_()]
    texts.append(str(fit.predict().table("y")))
    tree = fit.to_arviz(predictive=False)
    texts.append(f"{tree.posterior.attrs} {list(tree.sample_stats)}")
    for text in texts:
        assert "approximate (Laplace, Pareto k" in text
        assert not [word for word in OF_MCMC if word in text]
    with pytest.raises(SlicStanError, match="approximate"):
        fit.verify()


def test_a_release_without_the_mark_refuses_the_file(fit, tmp_path):
    sampled = Model(COUNTS).sample({"y": [0, 2, 0]}, seed=1)
    for each, version in (fit, 2), (fit.predict(), 2), (sampled, 1):
        each.save(tmp_path / "a.fit")
        with zipfile.ZipFile(tmp_path / "a.fit") as archive:
            assert json.loads(archive.read("fit.json"))["format_version"] == version
    with pytest.warns(SamplingWarning) as said:
        slicstan.compare({"quick": fit, "sampled": sampled})
    assert any("`quick` is approximate" in str(each.message) for each in said)
