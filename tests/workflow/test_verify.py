"""`verify` on draws that are right, on draws that were spoilt in a known way, and where it does not apply."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.commands import run
from support.paths import RELEASED

import slicstan
from slicstan.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

VARYING = """data int N; data int J; data int<lower=1, upper=J>[N] town; data real[N] x; data real[N] y;
real slope ~ normal(0, 2); real<lower=0> tau ~ gamma(6, 6); real<lower=0> sigma ~ normal(0, 1);
vector[J] level ~ normal(0, tau);
x ~ lognormal(0, 1);
for (n in 1:N) y[n] ~ normal(level[town[n]] + slope * x[n], sigma);
real new_level ~ normal(0, tau);"""
MIXTURE = """data int N; data real[N] y; ordered[2] centre ~ normal(0, 2);
int[N] z ~ categorical([0.4, 0.6]'); y ~ normal(centre[z], 1);
int count ~ poisson(exp(3 + centre[1] / 10)); real after ~ normal(count, 2);"""


def sampled(source, data=None, **options):
    return slicstan.Model(source).sample(data, **{"seed": 1, "chains": 2, "draws": 1000} | options)


@cache
def varying():
    rng = np.random.default_rng(0)
    x, y = rng.lognormal(size=24), rng.normal(size=24)
    y += x / 2
    x[3], y[5] = np.nan, np.nan
    return sampled(VARYING, {"town": ["Ayr", "Bath", "Cork"] * 8, "x": x, "y": y})


@cache
def mixture():
    return sampled(MIXTURE, {"y": [-2.0, -1.1, 0.1, 0.4, 1.7, 2.5]}, draws=300)


def spoilt(fit, name, change, at=()):
    values = fit._outputs[name].copy()
    values[:, :, *at] = change(values[:, :, *at])
    return Fit(fit._outputs | {name: values}, fit._statistics, fit.seed, fit._origin)


def shifted(x):
    return x + 0.3 * x.std()


def scaled(factor):
    return lambda x: x.mean() + factor * (x - x.mean())


def test_right_draws_pass_with_a_row_for_each_unknown():
    verification = varying().verify()
    assert verification.passed
    assert verification.failed == []
    levels = ["level[Ayr]", "level[Bath]", "level[Cork]"]
    assert set(verification.summary().index) == {"slope", "tau", "sigma", *levels, "new_level", "x[4]", "y[6]"}


@pytest.mark.parametrize(
    ("name", "at", "change", "row", "reason"),
    [
        ("level", (1,), shifted, "level[Bath]", "shifted"),
        ("slope", (), scaled(1.3), "slope", "too wide"),
        ("new_level", (), scaled(0.7), "new_level", "too narrow"),
        ("y", (5,), shifted, "y[6]", "shifted"),
        ("x", (3,), lambda x: 1.5 * x, "x[4]", "shifted"),
        ("tau", (), lambda x: x - 0.6, "tau", "some draws are impossible"),
    ],
)
def test_spoilt_draws_fail_by_name(name, at, change, row, reason):
    verification = spoilt(varying(), name, change, at).verify()
    assert not verification.passed
    assert verification.summary().loc[row, ["verdict", "reason"]].tolist() == ["failed", reason]
    assert f"`{row}`" in repr(verification)


def test_draws_of_another_program_fail():
    fit = sampled("real<lower=0> s ~ gamma(3, 2);")
    other = replace(fit._origin, sources=dict.fromkeys(fit._origin.sources, "real<lower=0> s ~ gamma(3.5, 2);"))
    assert fit.verify().passed
    assert Fit(fit._outputs, fit._statistics, fit.seed, other).verify().failed == ["s"]


def test_every_structured_type_and_layout_passes():
    fit = sampled(
        """array[2] simplex[3] s; for (k in 1:2) s[k] ~ dirichlet([2, 3, 4 + k]');
        cholesky_factor_corr[3] L ~ lkj_corr_cholesky(3); cov_matrix[2] S ~ wishart(9, identity_matrix(2));
        unit_vector[3] w; target += 2 * w[1]; sum_to_zero_vector[3] e ~ normal([1, 0, -1]', 1);
        matrix[2, 3] M; for (i in 1:2) for (j in 1:3) M[i, j] ~ normal(i, j);
        real a ~ normal(0, 1); real<lower=a, upper=a + 2> b ~ normal(0, 1);""",
        draws=600,
    )
    assert fit.verify().passed
    assert {"s[1]", "s[2]", "L", "S", "w", "e", "M[2,3]"} <= set(fit.verify().summary().index)
    assert spoilt(fit, "M", lambda x: x + 1, (1, 0)).verify().failed[0] == "M[2,1]"


def test_integers_are_held_to_their_conditionals():
    fit = mixture()
    table = fit.verify().summary()
    assert set(table["verdict"]) == {"passed"}
    assert {"z[3]", "count", "after", "centre"} <= set(table.index)
    coins = np.random.default_rng(0).random((fit.chains, fit.draws))
    assert spoilt(fit, "z", lambda z: np.where(coins < 0.5, 1, z), (2,)).verify().failed == ["z[3]"]
    assert spoilt(fit, "after", lambda x: x + 2).verify().failed[0] in ("after", "count")


def test_states_that_are_not_drawn_jointly_fail():
    source = """data int T; data int[T] y; int[T] z; z[1] ~ bernoulli(0.5);
        for (t in 2:T) z[t] ~ bernoulli(z[t - 1] ? 0.9 : 0.1); for (t in 1:T) y[t] ~ poisson(2 + z[t]);"""
    fit = sampled(source, {"y": [1, 3, np.nan, 2]}, draws=100)
    assert fit.verify().passed
    assert not spoilt(fit, "z", lambda z: np.random.default_rng(0).permuted(z, axis=1)).verify().passed


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("target += x > 0.2 ? 1 : 0;", "jumps"),
        ("target += floor(x) / 2;", "jumps"),
        ('if (x < -0.5) reject("low");', "hard edge"),
        ("real<upper=1> twice = 2 * x; target += twice;", "hard edge"),
    ],
)
def test_it_does_not_apply_where_the_density_is_not_smooth(statement, reason):
    verification = sampled(f"real x ~ normal(0, 1); real other ~ normal(0, 1); {statement}").verify()
    table = verification.summary()
    assert (verification.passed, verification.failed) == (False, [])
    assert table["verdict"].to_dict() == {"x": "does not apply", "other": "passed"}
    assert reason in table.loc["x", "reason"]


def test_a_kink_and_a_distant_edge_are_no_obstacle():
    assert sampled('real x ~ double_exponential(0, 1); if (x > 40) reject("high");').verify().passed


@pytest.mark.parametrize(
    ("source", "options", "reason"),
    [
        ("real x ~ normal(0, 1); real w ~ normal(x, 1);", {"only": "w"}, "did not keep `x`"),
        ("real x ~ normal(0, 1);", {"draws": 30}, "too few draws"),
        ("real x ~ von_mises(0, 1);", {}, "an angle"),
        ("real p ~ beta(0.05, 0.05);", {}, "rounded onto a bound"),
        ("real x = normal_rng(0, 1);", {}, "no parameters"),
        ("real<lower=0> x ~ gamma(0.02, 1);", {}, "tails too heavy"),
    ],
)
def test_it_says_why_it_does_not_apply(source, options, reason):
    verification = sampled(source, **options).verify()
    assert (verification.passed, verification.failed) == (False, [])
    assert reason in repr(verification)


def test_draws_that_barely_move_are_not_passed():
    fit = sampled("real x ~ normal(0, 1);")
    assert "too few effective" in repr(spoilt(fit, "x", lambda x: np.repeat(x[:, :10], 100, axis=1)).verify())
    assert spoilt(fit, "x", np.zeros_like).verify().failed == ["x"]


def test_only_a_posterior_can_be_verified():
    with pytest.raises(slicstan.SlicStanError, match="not draws from a posterior"):
        slicstan.load(RELEASED / "prior-1.fit").verify()


def test_the_command(tmp_path):
    varying().save(tmp_path / "right.fit")
    spoilt(varying(), "level", shifted, (2,)).save(tmp_path / "wrong.fit")
    right, wrong = (run("verify", tmp_path / name) for name in ("right.fit", "wrong.fit"))
    assert (right.exit_code, wrong.exit_code) == (0, 1)
    assert "Passed" in right.stderr
    assert "failed: shifted" in wrong.stdout
    assert "`level[Cork]`" in wrong.stderr
    released = run("verify", RELEASED / "posterior-1.fit")
    assert released.exit_code == 1
    assert "too few draws" in released.stderr


def test_parameters_without_elements_are_passed_over():
    source = "vector[0] b; real a ~ normal(0, 1); array[0] simplex[3] p; matrix[0, 2] M; simplex[3] q;"
    assert slicstan.Model(source, optimize=False).sample({}, seed=1, chains=2, draws=600).verify().passed
