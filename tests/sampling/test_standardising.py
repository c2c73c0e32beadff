"""Standardised latents: the change of variables is exact, and it acts where it should."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from support.statistical.cases import Case
from support.statistical.compiled import STANLI
from support.statistical.models import MODELS

import slicstan
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import Plan, Settings
from slicstan.errors import SamplingWarning
from slicstan.sampling.tuning import target as targets
from slicstan.sampling.tuning import warmup
from slicstan.sampling.tuning.forms import suited
from slicstan.sampling.tuning.standardising.fitting import Pilot
from slicstan.sampling.tuning.standardising.layout import Block
from slicstan.sampling.tuning.standardising.model import StandardisedModel
from slicstan.sampling.tuning.standardising.transform import Transform

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.errors.SamplingWarning")

COUNTS = """data int J; data int[J] y; data vector[J] exposure;
real mu ~ normal(0, 2); real<lower=0> tau ~ normal(0, 1); vector[J] a ~ normal(mu, tau);
y ~ poisson(exposure .* exp(a));
real fresh = normal_rng(0, 1);"""
SLOPES = """data int N; data int J; data int[N] group; data vector[N] x; data int[N] y;
vector[2] b ~ normal(0, 2); vector<lower=0>[2] sd ~ normal(0, 1);
cholesky_factor_corr[2] L ~ lkj_corr_cholesky(2);
matrix[2, J] z; to_vector(z) ~ std_normal();
matrix[2, J] r = diag_pre_multiply(sd, L) * z;
y ~ poisson_log(b[1] + r[1, group]' + (b[2] + r[2, group]') .* x);"""
FIELD = """data int N; data int E; data int[E] one; data int[E] other; data int[N] y;
real level ~ normal(0, 2); real<lower=0> scale ~ normal(0, 1); vector[N] field;
target += -dot_self(field[one] - field[other]) / 2; target += normal_lpdf(sum(field) | 0, 0.001 * N);
y ~ poisson_log(level + scale * field);"""
EVERY_TYPE = """real a; real<lower=a> b; real<upper=2> c; real<lower=-1, upper=1> d; real<offset=a, multiplier=2> e;
array[2, 3] real<lower=0> f; array[2] row_vector[2] g; array[2, 2] matrix[2, 3] h; vector[0] nothing;
array[2] simplex[3] i; ordered[3] j; positive_ordered[2] k; sum_to_zero_vector[3] l; simplex[1] one;
cholesky_factor_corr[3] m; corr_matrix[3] n; cov_matrix[2] o; cholesky_factor_cov[3, 2] p;
a ~ normal(0, 1); b ~ normal(a + 3, 0.5); c ~ normal(0, 0.3); d ~ normal(0.2, 0.2); e ~ normal(c, b);
for (s in 1:2) {
  f[s] ~ lognormal(s, 0.2); g[s] ~ normal(s + d, f[s, 2]); i[s] ~ dirichlet([20, 30 * s, 10]');
  for (t in 1:2) to_vector(h[s, t]) ~ normal([1, 2, 3, 4, 5, 6]' * s + g[t, 1], t * f[1, 1]);
}
j ~ normal([0, 3, 6]', 0.3); k ~ normal([2, 5]', 0.3); l ~ normal([1, 2, -3]', n[1, 2] + 2);
m ~ lkj_corr_cholesky(9); n ~ lkj_corr(9); o ~ wishart(30, [[1, 0.3], [0.3, 2]]);
to_vector(p) ~ normal([2, 1, 0, 0, 3, 1]', 0.2); target += sum(nothing) + one[1] + m[3, 1];"""


def counts():
    rng = np.random.default_rng(4)
    exposure = np.repeat([0.5, 4, 300], 8)
    return {"J": 24, "exposure": exposure, "y": rng.poisson(exposure * np.exp(rng.normal(0.5, 0.6, 24)))}


def slopes():
    rng = np.random.default_rng(5)
    group, x = np.repeat(np.arange(30), 6), np.tile(np.linspace(0, 2, 6), 30)
    effects = rng.normal(size=(30, 2)) @ [[0.7, 0.2], [0, 0.4]] + [2, 0.3]
    y = rng.poisson(np.exp(effects[group, 0] + effects[group, 1] * x))
    return {"N": 180, "J": 30, "group": group + 1, "x": x, "y": y}


def field():
    cells = np.arange(144).reshape(12, 12)
    one, other = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    y = np.random.default_rng(6).poisson(np.exp(2 + np.sin(cells // 12 / 2) + np.cos(cells % 12 / 3))).ravel()
    return {"N": 144, "E": len(one), "one": one + 1, "other": other + 1, "y": y}


@pytest.fixture
def standardised(monkeypatch):
    """The models from which draws were kept. Even the cheapest program is tried."""
    seen, real = [], StandardisedModel.sample
    monkeypatch.setattr(StandardisedModel, "sample", lambda self, *rest: seen.append(self) or real(self, *rest))
    monkeypatch.setattr(warmup, "_COSTLY_STEP", 0)
    return seen


def target_of(source, data, **options):
    draft = slicstan.Model(source, **options)._draft
    inputs = read_inputs(draft, data).values
    target, rng = targets.Target(*suited(draft, inputs), inputs, 1), np.random.default_rng(0)
    plan = Plan(80, starts=rng.uniform(-0.3, 0.3, (1, target.model.dimension)))
    draws = target.model.explore(Settings(1, chains=1, draws=30, max_depth=6), plan).points[0, 80:]
    with np.errstate(all="ignore"):
        assert target.standardise(Pilot(draws[-1:], draws.std(axis=0, keepdims=True), draws), rng)
    return target


def test_counts_have_the_posterior_that_quadrature_gives(standardised):
    data = counts()
    fit = slicstan.Model(COUNTS).sample(data, seed=1)
    mus, taus, effects = np.linspace(-0.6, 1.6, 60), np.linspace(0.15, 1.5, 60), np.linspace(-5, 5, 1500)
    likelihoods = stats.poisson.pmf(data["y"], data["exposure"] * np.exp(effects[:, None]))
    priors = stats.norm.pdf(effects, mus[:, None, None], taus[:, None])
    logs = np.log(priors @ likelihoods).sum(axis=2) - mus[:, None] ** 2 / 8 - taus**2 / 2
    weights = special.softmax(logs)
    assert standardised
    for name, values in ("mu", mus[:, None]), ("tau", taus):
        mean = np.sum(weights * values)
        sd = np.sqrt(np.sum(weights * (values - mean) ** 2))
        np.testing.assert_allclose([fit[name].mean(), fit[name].std()], [mean, sd], atol=0.06 * sd)
    means = np.einsum("mt,mtj->j", weights, priors @ (effects[:, None] * likelihoods) / (priors @ likelihoods))
    assert np.all(np.abs(fit["a"].mean(axis=0) - means) < 0.08 * fit["a"].std(axis=0))
    assert stats.kstest(fit["fresh"], "norm").pvalue > 0.001
    assert fit._statistics["n_leapfrog__"].mean() < 8


@pytest.mark.parametrize(("source", "data"), [(SLOPES, slopes), (FIELD, field)], ids=["correlated", "spatial"])
def test_paths_are_short_and_the_draws_fit_the_plain_program(standardised, source, data):
    fit = slicstan.Model(source).sample(data(), seed=2, chains=2, draws=500)
    assert standardised
    assert fit._statistics["n_leapfrog__"].mean() < 32
    assert fit.summary()["ess_bulk"].min() > 100
    assert fit.verify().passed


@pytest.mark.parametrize(("source", "data"), [(SLOPES, slopes), (FIELD, field)], ids=["correlated", "spatial"])
def test_the_jacobian_is_that_of_finite_differences(source, data):
    transform, rng = target_of(source, data()).standardised.transform, np.random.default_rng(1)
    count, size = len(transform.splines.centre), len(transform.coordinates)
    mixing = np.eye(count) + rng.normal(0, 0.2, (count, count))
    transform = replace(transform, marginals=transform.marginals._replace(bends=np.full(count, -0.6), mixing=mixing))
    points, steps = rng.normal(0, 1.5, (3, size)), 1e-6 * np.eye(size)
    moved, log_jacobians = transform.original(points)
    jacobians = [transform.original(point + steps)[0] - transform.original(point - steps)[0] for point in points]
    np.testing.assert_allclose(np.diff(np.linalg.slogdet(jacobians)[1]), np.diff(log_jacobians), atol=1e-4)
    np.testing.assert_allclose(transform.standardised(moved), points, atol=1e-8)


def test_every_type_of_parameter_keeps_its_density(monkeypatch):
    monkeypatch.setattr(Block, "is_hyperparameter", property(lambda block: block.decl.name.startswith(("b#", "m#"))))
    target = target_of(EVERY_TYPE, {}, disable=["forward-sampling", "gaussian-latents", "non-centring"])
    points = np.random.default_rng(1).normal(0, 0.4, (10, target.model.dimension))
    moved, log_jacobians = target.standardised.transform.original(points)
    assert np.ptp(target.standardised.gradients(points)[0] - target.model.gradients(moved)[0] - log_jacobians) < 1e-7


def test_lp_is_that_of_the_program_and_a_seed_repeats(standardised):
    model = slicstan.Model(COUNTS, disable=["non-centring", "laplace"])
    data = counts()
    first, second = (model.sample(data, seed=3, draws=30) for _ in range(2))
    np.testing.assert_array_equal(first["a"], second["a"])
    mu, tau, a = first["mu"], first["tau"], first["a"]
    rows = stats.norm.logpdf(a, mu[:, None], tau[:, None]) + stats.poisson.logpmf(
        data["y"], data["exposure"] * np.exp(a)
    )
    expected = rows.sum(axis=1) - mu**2 / 8 - tau**2 / 2 + np.log(tau)
    assert len(standardised) >= 2
    assert np.ptp(first._statistics["lp__"].ravel() - expected) < 1e-6


def test_a_transform_that_the_engine_gets_wrong_is_not_used(standardised, monkeypatch):
    def wrong(program, blocks, transform):
        return real(program, blocks, replace(transform, origin=transform.origin + 0.01))

    real = targets.transformed
    monkeypatch.setattr(targets, "transformed", wrong)
    assert slicstan.Model(COUNTS).sample(counts(), seed=1, chains=2, draws=300).verify().passed
    assert not standardised


def test_draws_that_fail_the_check_are_not_kept(standardised, monkeypatch):
    def wrong(self, points):
        moved, log_jacobians = real(self, points)
        return moved + 0.01 * (len(points) > 200), log_jacobians

    real = Transform.original
    monkeypatch.setattr(Transform, "original", wrong)
    fit = slicstan.Model(COUNTS).sample(counts(), seed=1, chains=2, draws=300)
    assert standardised
    assert "the engine failed to sample" in fit._origin.fallbacks[0]
    assert fit.verify().passed


def test_two_modes_of_a_hierarchy_are_not_passed_off_as_one(standardised):
    source = COUNTS + "real root ~ normal(0, 5); 4 ~ normal(square(root), 0.1);"
    with pytest.warns(SamplingWarning, match="R-hat"):
        fit = slicstan.Model(source).sample(counts(), seed=1, chains=6, draws=100, max_depth=5)
    assert fit["root"].min() < 0 < fit["root"].max()


def test_the_switch_leaves_the_latents_alone(standardised):
    slicstan.Model(COUNTS, disable="standardising").sample(counts(), seed=1, draws=20)
    assert not standardised


@pytest.mark.parametrize("warmup", [100, 400])
def test_a_given_warmup_is_kept(standardised, warmup):
    assert slicstan.Model(COUNTS).sample(counts(), seed=1, warmup=warmup, draws=20)["a"].shape == (80, 24)
    assert standardised


@pytest.mark.parametrize("name", ["varying_slopes", "positive_hierarchy", "two_predictors", "autoregression"])
def test_generated_programs_are_standardised_and_fit_their_draws(standardised, name):
    off = ("laplace", "gaussian-latents", "beta-binomial", "gamma-poisson")
    number = [model.__name__ for model in MODELS].index(name)
    assert Case(MODELS[number], number, ("vector", "loop")[number % 2], STANLI, off).verified().passed
    assert standardised


def test_ranks_are_uniform(standardised):
    source = """data int J; data int[J] y; real mu ~ normal(0, 0.7); real<lower=0> tau ~ normal(0, 1);
    vector[J] a ~ normal(mu, tau); y ~ binomial_logit(20, a);"""
    with ThreadPoolExecutor(1) as executor:
        calibration = slicstan.Model(source).calibrate({"J": 4}, simulations=8, seed=1, executor=executor)
    assert len(standardised) >= 7
    assert calibration.passed
