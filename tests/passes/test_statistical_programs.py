"""Generated statistical models, in several spellings, against their exact posteriors. `long_run.py` checks more."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import integrate, stats
from support.statistical import coverage
from support.statistical.cases import Refused, random_case, variations
from support.statistical.checks import assert_exact
from support.statistical.compiled import ANY_DATA, PASSES, Program
from support.statistical.models import MODELS
from support.statistical.network import Network
from support.statistical.oracle import Oracle

ROUNDS = 3


@pytest.mark.parametrize("trial", coverage.TRIALS, ids=lambda trial: trial.model.__name__)
def test_each_pass_acts_on_the_spellings_on_record(trial):
    rows, record = trial.verdicts(), coverage.recorded()
    assert not coverage.losses(rows)
    assert rows == {key: record.get(key) for key in rows}, "Record this with `python tests/long_run.py --spellings`."


def test_every_pass_acts_in_some_trial():
    record = coverage.recorded()
    assert {name for name, _, _ in record} == set(PASSES)
    assert all("yes" in row for row in record.values())
    assert len(record) == sum(len(trial.expected.split(", ")) for trial in coverage.TRIALS)


@pytest.mark.parametrize("model", MODELS)
def test_each_variation_of_a_model_has_its_exact_posterior(model):
    for case in variations(model):
        case.check()


@pytest.mark.parametrize("first", range(0, ROUNDS * len(MODELS), len(MODELS)))
def test_random_programs_have_their_exact_posteriors(first):
    checked = 0
    for seed in range(first, first + len(MODELS)):
        with suppress(Refused):
            random_case(seed).check()
            checked += 1
    assert checked > 0.7 * len(MODELS)


@pytest.mark.parametrize("seed", [0, 8, 18])
def test_the_draws_of_random_programs_fit_them(seed):
    assert random_case(seed).verified().passed


def small_network():
    network = Network(np.random.default_rng(0))
    network.draw("real s", "gamma(3, 2)")
    network.draw("vector[2] u", "normal(1, s)", k="1:2")
    network.draw("int z", "bernoulli(0.3)")
    network.given("real y", 0.4)
    network.given("int k", 3)
    network.density("y", "normal(u[1] - u[2], 1)")
    network.density("k", "poisson(s + z)")
    return network


def test_the_oracle_agrees_with_a_closed_form():
    rng = np.random.default_rng(1)
    drawn = {("u", 1): rng.normal(size=50), ("u", 2): rng.normal(size=50), ("z",): rng.integers(0, 2, 50)}
    marginal, _ = Oracle(small_network()).integrate(list(drawn), drawn | {("s",): np.array([0.8])}, rng)
    counts = 0.7 * stats.poisson.pmf(3, 0.8) + 0.3 * stats.poisson.pmf(3, 1.8)
    expected = stats.gamma.pdf(0.8, 3, scale=0.5) * stats.norm.pdf(0.4, 0, np.sqrt(1 + 2 * 0.8**2)) * counts
    assert marginal == pytest.approx(np.log(expected), abs=1e-10)


def test_the_oracle_agrees_with_adaptive_quadrature():
    def joint(s):
        prior = stats.gamma.pdf(s, 3, scale=0.5) * stats.norm.pdf([0.5, 2], 1, s).prod() * 0.3
        return prior * stats.norm.pdf(0.4, -1.5) * stats.poisson.pmf(3, s + 1)

    values = {("u", 1): np.array([0.5]), ("u", 2): np.array([2.0]), ("z",): np.ones(1), ("s",): np.array([0.7, 1.5])}
    with np.errstate(all="ignore"):
        marginal, uniforms = Oracle(small_network()).integrate([("s",)], values, np.random.default_rng(1))
    whole = integrate.quad(joint, 0, 40, epsabs=0)[0]
    assert marginal == pytest.approx(np.log(whole), abs=1e-8)
    assert uniforms["s",][0] == pytest.approx(integrate.quad(joint, 0, 0.7, epsabs=0)[0] / whole, abs=1e-4)


SMALL_PROGRAM = """real s ~ gamma(3, 2); vector[2] u ~ normal(1, s); int z ~ bernoulli(0.3);
data real y ~ normal(u[1] - u[2], 1); data int k ~ poisson(s + z);"""


@pytest.mark.parametrize(
    ("right", "wrong", "complaint"),
    [
        ("gamma(3, 2)", "gamma(3, 2.001)", "the density is off"),
        ("real s", "real<lower=0, upper=9> s", "stops short"),
        ("normal(1, s)", "normal(1.2, s)", "is drawn with its cdf off"),
    ],
)
def test_a_slightly_different_program_fails_the_check(right, wrong, complaint):
    def check(source):
        network, rng = small_network(), np.random.default_rng(0)
        assert_exact(network, Program(source, network.data(), ANY_DATA, (), rng), rng)

    check(SMALL_PROGRAM)
    with pytest.raises(AssertionError, match=complaint):
        check(SMALL_PROGRAM.replace(right, wrong))
