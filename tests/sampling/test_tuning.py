"""The sampler's tuning: its parts against closed forms, and what `sample` promises whatever it chooses."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats
from threadpoolctl import threadpool_info

import slicstan
from slicstan.engines.stanli_engine import StanliModel
from slicstan.errors import SamplingWarning
from slicstan.passes.schedule import SWITCHES
from slicstan.sampling.tuning import pool
from slicstan.sampling.tuning.centring import Latents, Likelihoods
from slicstan.sampling.tuning.climbing import climbed
from slicstan.sampling.tuning.metric import Metric, estimated

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.errors.SamplingWarning")

GROUPS = """data int J; data vector[J] y; data vector[J] s;
real mu ~ normal(0, 3); real<lower=0> tau ~ normal(0, 2); vector[J] theta ~ normal(mu, tau); y ~ normal(theta, s);"""
# Some groups want centring, and the others must not have it.
MIXED = {"J": 6, "y": np.array([0.4, 1.1, 0.7, -3, 5, 2]), "s": np.array([0.01, 0.01, 0.02, 8, 9, 10])}
SKEWED = "real<lower=0> a ~ gamma(3, 2); real b ~ normal(a, 1); 2 ~ poisson(a); 1 ~ student_t(5, b, 1);"


@pytest.fixture
def runs(monkeypatch):
    """The settings and the plan of each run of the sampler. The last gave the draws."""
    seen, real = [], StanliModel._nuts

    def recording(self, settings, plan, *rest):
        seen.append((settings, plan))
        return real(self, settings, plan, *rest)

    monkeypatch.setattr(StanliModel, "_nuts", recording)
    return seen


def only(*switches):
    return [name for name in SWITCHES if name not in ("tuning", "laplace", *switches)]


def test_metric_of_a_normal_is_found_from_badly_spread_draws():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4)) * [[1], [10], [0.1], [3]]
    points = rng.uniform(-1, 2, (40, 4)) @ root.T
    gradients = -np.linalg.solve(root @ root.T, points.T).T
    metric = estimated(points, gradients, Metric(np.ones(4)), "dense", 1.0)
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(root @ root.T, metric.inverse)), 1, atol=0.2)


def test_pulls_are_what_normal_data_imply():
    rng = np.random.default_rng(1)
    y, s = np.array([0.5, -1.0, 0.2]), np.array([0.4, 2.0, 1.0])
    raw, locations, scales = rng.normal(size=(50, 3)), rng.normal(size=(50, 1)), rng.uniform(0.5, 2, (50, 1))
    gradients = -raw + scales * (y - locations - scales * raw) / s**2
    latents = Latents(raw, locations, np.tile(scales, 3), [3], Likelihoods(np.zeros(3), np.zeros(3)))
    np.testing.assert_allclose(latents.better_likelihoods(gradients), (1 / s, y))


def groups_by_quadrature(data):
    """The mean and sd of `tau`, and the mean of `theta`."""
    taus, y, noise = np.linspace(0.002, 10, 1500), data["y"], np.diag(data["s"] ** 2)
    priors = 9 + taus[:, None, None] ** 2 * np.eye(len(y))
    solved = np.linalg.solve(priors + noise, y[:, None])[..., 0]
    weights = np.exp(-(np.linalg.slogdet(priors + noise)[1] + solved @ y) / 2) * stats.norm.pdf(taus, 0, 2)
    weights /= weights.sum()
    mean = weights @ taus
    return mean, np.sqrt(weights @ (taus - mean) ** 2), weights @ np.einsum("tij,tj->ti", priors, solved)


@pytest.mark.parametrize("disable", [only("non-centring"), []], ids=["pilot", "everything"])
def test_hierarchy_with_strong_and_weak_groups(disable):
    fit = slicstan.Model(GROUPS, disable=disable).sample(MIXED, seed=3, draws=2000)
    mean, sd, theta = groups_by_quadrature(MIXED)
    assert sorted(fit._outputs) == ["mu", "tau", "theta"]
    assert fit.divergences <= 2
    np.testing.assert_allclose([fit["tau"].mean(), fit["tau"].std()], [mean, sd], atol=0.1 * sd)
    assert np.all(np.abs(fit["theta"].mean(axis=0) - theta) < 0.1 * fit["theta"].std(axis=0))


def test_scales_far_apart_and_far_from_zero():
    source = "real a ~ normal(1e8, 1e3); real b ~ normal(0, 1e-4); real c ~ normal(1e-3 * a + 1e4 * b, 0.01);"
    fit = slicstan.Model(source, disable=only()).sample(seed=1)
    for name, mean, sd in ("a", 1e8, 1e3), ("b", 0, 1e-4), ("c", 1e5, 2**0.5):
        np.testing.assert_allclose([fit[name].mean() - mean, fit[name].std()], [0, sd], atol=0.08 * sd)


def test_two_modes_are_not_passed_off_as_one():
    with pytest.warns(SamplingWarning, match="R-hat"):
        fit = slicstan.Model("real a ~ normal(0, 5); 4 ~ normal(square(a), 0.1);").sample(seed=1, draws=200)
    assert fit["a"].min() < 0 < fit["a"].max()


def test_kept_draws_have_one_step_size_and_repeat_with_the_seed():
    model = slicstan.Model(GROUPS, disable=only("non-centring"))
    first, second = (model.sample(MIXED, seed=5, draws=100) for _ in range(2))
    assert np.ptp(first._statistics["stepsize__"], axis=1).max() == 0
    np.testing.assert_array_equal(first["theta"], second["theta"])


@pytest.mark.parametrize("warmup", [0, 30, 100, 150, 700])
def test_warmup_is_as_long_as_asked(runs, warmup):
    slicstan.Model(SKEWED).sample(seed=1, warmup=warmup, draws=20)
    assert sum(plan.warmup + settings.draws for settings, plan in runs) == warmup + 20


@pytest.mark.parametrize("metric", ["diag", "dense"])
def test_explicit_settings_win(runs, metric):
    fit = slicstan.Model(SKEWED).sample(seed=1, draws=300, metric=metric, adapt_delta=0.97, max_depth=3)
    assert runs[-1][1].is_dense == (metric == "dense")
    assert fit._statistics["treedepth__"].max() <= 3
    assert fit._statistics["accept_stat__"].mean() > 0.93


@pytest.mark.parametrize("switch", ["tuning", "laplace", "padding"])
def test_each_switch_leaves_the_posterior(switch):
    model = slicstan.Model("real<lower=0> a ~ gamma(3, 2); target += 2 * log(a) - a;", disable=switch)
    fit = model.sample(seed=2, chains=3)
    assert list(fit._outputs) == ["a"]
    assert stats.kstest(fit["a"], stats.gamma(5, scale=1 / 3).cdf).statistic < 0.05


def test_one_chain_and_one_draw():
    fit = slicstan.Model(GROUPS, disable=only("non-centring")).sample(MIXED, chains=1, draws=1)
    assert fit["theta"].shape == (1, 6)


def test_program_without_parameters_is_run_once(runs):
    slicstan.Model("real a = normal_rng(0, 1);").sample(seed=1, draws=10)
    assert [plan.warmup for _, plan in runs] == [0]


def test_climbing_finds_the_end_of_a_curved_valley():
    found = climbed(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), np.array([-1.2, 1.0, 0.5]), 150)
    np.testing.assert_allclose(found, 1, atol=1e-2)


def test_fits_on_other_threads_give_the_same_draws():
    def draws(seed):
        return slicstan.Model(SKEWED).sample(seed=seed, draws=50)["b"]

    pools = threadpool_info()
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_array_equal(list(executor.map(draws, range(4))), [draws(seed) for seed in range(4)])
    assert threadpool_info() == pools


def test_a_dense_metric_is_dense_with_fewer_draws_than_dimensions(runs):
    source = "vector[120] x; x[1] ~ normal(0, 1); x[2:] ~ normal(0.8 * x[:119], 0.6); 0 ~ student_t(5, x, 3);"
    model = slicstan.Model(source, disable=[*only(), "laplace"])
    model.sample(seed=1, chains=1, warmup=150, draws=5, metric="dense")
    inverse = runs[-1][1].inverse_metric
    assert np.mean(np.diag(inverse, 1) / np.diag(inverse)[1:]) > 0.1


@pytest.mark.parametrize(("slowdown", "is_kept"), [(1, True), (1000, False)])
def test_a_dense_metric_stays_only_if_it_gives_draws_sooner(runs, monkeypatch, slowdown, is_kept):
    real = pool.draw_cost
    monkeypatch.setattr(pool, "draw_cost", lambda *args, is_dense: real(*args, is_dense=is_dense) * slowdown**is_dense)
    source = "real a ~ student_t(9, 0, 1); real b ~ student_t(9, a, 0.1); real c ~ student_t(9, b, 0.1);"
    slicstan.Model(source, disable=[*only(), "laplace"]).sample(seed=1, draws=5)
    assert any(plan.is_dense for _, plan in runs)
    assert runs[-1][1].is_dense == is_kept
