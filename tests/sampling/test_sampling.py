"""`Model` and `Fit`, against closed forms, and what becomes of the engine's failures."""

import numpy as np
import pytest
from scipy import optimize

from slicstan import Model, SamplingWarning, SlicStanError
from slicstan.engines import pystan_engine
from slicstan.sampling.failures import explaining as failures

NORMAL = "data int N; real mu ~ normal(0, 2); data vector[N] y ~ normal(mu, 1);\n"
DATA = {"N": 3, "y": [1.0, 2.0, 4.0]}

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
both_levels = pytest.mark.parametrize("optimized", [False, True], ids=["O0", "O1"])


def short_fit(source, data=DATA, *, optimized=True, **settings):
    return Model(source, optimize=optimized).sample(data, **{"seed": 1, "chains": 2, "draws": 100, **settings})


@both_levels
def test_the_posterior_of_a_normal_mean(optimized):
    fit = Model(NORMAL, optimize=optimized).sample(DATA, seed=1)
    row = fit.summary().loc["mu"]
    assert (row["mean"], row["sd"]) == pytest.approx((7 / 3.25, 3.25**-0.5), abs=0.05)
    assert (fit["mu"].shape, fit.chains, fit.draws, fit.divergences) == ((4000,), 4, 1000, 0)


@both_levels
def test_a_bound_that_only_the_program_can_work_out_has_its_jacobian(optimized):
    source = "real a ~ beta(1, 1); real top = 2; top += a; real<lower=0, upper=top> model b; top = 0;"
    fit = Model(source, optimize=optimized).sample(seed=1)
    assert (fit["a"].mean(), fit["b"].mean()) == pytest.approx((8 / 15, 19 / 15), abs=0.05)


@both_levels
def test_outputs_have_their_declared_shape_type_and_final_value(optimized):
    reports = "matrix[2, 3] m = mu * [[1, 2, 3], [4, 5, 6]]; m[1, 1] = 0; int[N] k = poisson_rng(exp(y + mu - 4));"
    fit = short_fit(NORMAL + reports + "vector[0][2] none;", optimized=optimized)
    assert list(fit) == ["mu", "m", "k", "none"]
    np.testing.assert_allclose(fit["m"], fit["mu"][:, None, None] * [[0, 2, 3], [4, 5, 6]])
    assert (fit["k"].shape, fit["k"].dtype.kind, fit["none"].shape) == ((200, 3), "i", (200, 2, 0))
    with pytest.raises(KeyError, match="Did you mean `mu`"):
        fit["Mu"]


def test_parameters_of_ragged_loops_are_one_flat_output():
    fit = short_fit("for (i in 1:3) { vector[2][i] v; for (j in 1:i) 0 ~ normal(v[j], 1); }", {})
    assert fit["v"].shape == (200, 12)


def test_a_value_drawn_once_is_the_same_in_every_draw():
    fit = short_fit("real data once = normal_rng(0, 1); real each = normal_rng(0, 1);", {})
    assert (len(set(fit["once"])), len(set(fit["each"]))) == (1, 200)


@both_levels
def test_the_same_seed_gives_the_same_draws(optimized):
    source = NORMAL + "real next = normal_rng(mu, 1);"
    first = short_fit(source, optimized=optimized, seed=None)
    again, other = (short_fit(source, optimized=optimized, seed=seed) for seed in (first.seed, first.seed + 1))
    for name in first:
        np.testing.assert_array_equal(first[name], again[name])
        assert not np.array_equal(first[name], other[name])
        assert not np.array_equal(*first[name].reshape(2, -1))


@pytest.mark.parametrize("seed", range(6))
def test_counts_on_a_raw_predictor_are_right_on_every_seed(seed):
    """As in the paper's cockroach model, Stan's own starts give rates near exp(500), and chains stick there."""
    rng = np.random.default_rng(0)
    before = np.minimum(rng.exponential(1, 150) ** 2 * 25, 450)
    counts = rng.poisson(np.exp(3 + 0.007 * before + rng.normal(0, 1, 150)))
    source = "data int N; data real[N] before; real[2] b; data int[N] y ~ poisson_log(b[1] + b[2] * before);"
    design = np.column_stack([np.ones(150), before])
    mode = optimize.fsolve(lambda b: design.T @ (counts - np.exp(design @ b)), [3.5, 0.007])
    sd = np.sqrt(np.diag(np.linalg.inv(design.T * np.exp(design @ mode) @ design)))
    fit = short_fit(source, {"before": before, "y": counts}, seed=seed, chains=4, draws=200)
    assert np.all(np.abs(fit["b"].reshape(4, -1, 2).mean(axis=1) - mode) < 0.6 * sd)


def test_trouble_is_told_in_the_users_names():
    source = "real f() { real z; target += log_mix(0.5, normal_lpdf(z | -9, 0.1), normal_lpdf(z | 9, 0.1)); return z; }"
    with pytest.warns(SamplingWarning) as caught:
        short_fit(source + "real side = f();", {}, optimized=False, chains=8)
    assert any("R-hat" in str(each.message) and "`side_z`" in str(each.message) for each in caught)


def test_divergences_are_counted_and_told():
    with pytest.warns(SamplingWarning) as caught:
        fit = short_fit(NORMAL + 'if (mu > 2.2) reject("a wall");', optimized=False)
    assert any(f"{fit.divergences} of 200 transitions diverged" in str(each.message) for each in caught)


FAILURES = {
    "an index in transformed data": ("real first = y[N + 1]; first ~ normal(mu, 1);", "4"),
    "an index in the model": ("for (i in 1:N) y[i + 1] ~ normal(mu, 1);", "4"),
    "an index in a report": ("real r = mu + y[N + 1];", "4"),
    "sizes that differ": ("vector[2] v = mu * y; v ~ normal(0, 1);", "3"),
    "a rejection of the data": ('if (N < 5) reject("too few: ", N);', "too few: 3"),
    "a broken constraint on data": ("real<upper=0> top = max(y); top ~ normal(mu, 1);", "`top`"),
    "no starting point": ("y ~ normal(mu, -1);", "normal"),
    "impossible data": ("y ~ uniform(mu - 1, mu);", "No starting point"),
    "a rare domain error in a report": ("real r = normal_rng(0, 3 - mu);", "of 200 draws"),
    "a broken constraint on a report": ("real<upper=3> r = mu;", "`r`"),
    "a function that is lacking in a report": (
        "real r = hypergeometric_2F1(0.1, 0.2, 0.3, mu / 9);",
        "`hypergeometric_2F1`",
    ),
    "a function that is lacking in the model": ("target += svd_V([[mu, 1], [2, 3]])[1, 1];", "`svd_V`"),
}


@both_levels
@pytest.mark.parametrize("case", FAILURES)
def test_a_failure_of_the_engine_is_an_error_at_its_line(case, optimized):
    source, words = FAILURES[case]
    with pytest.raises(SlicStanError) as raised:
        short_fit(NORMAL + source, optimized=optimized, engine="stanli")
    assert words in raised.value.message
    assert raised.value.line == 2


def test_a_rejection_is_placed_even_where_the_interpreter_cannot_follow(monkeypatch):
    monkeypatch.setattr(failures.Replay, "stopped", lambda *args: None)
    with pytest.raises(SlicStanError, match=r"rejects its data: .*too few: 3") as raised:
        short_fit(NORMAL + 'if (N > 5) reject("many");\nif (N < 5) reject("too few: ", N);')
    assert raised.value.line == 3


def test_a_flat_posterior_is_called_improper():
    with pytest.raises(SlicStanError, match="improper"):
        short_fit("real a; target += 0 * a;", {}, optimized=False)


def test_without_another_engine_the_error_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr(pystan_engine, "is_installed", lambda: False)
    with pytest.raises(SlicStanError, match=r"slicstan\[cmdstan\].*install_cmdstan"):
        short_fit(NORMAL + "real r = hypergeometric_2F1(0.1, 0.2, 0.3, mu / 9);")
    with pytest.raises(SlicStanError, match="not installed"):
        short_fit(NORMAL, engine="pystan")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Model("model.slic"), "from_file"),
        (lambda: Model.from_file("absent.slic"), "absent.slic"),
        (lambda: Model(NORMAL).sample(DATA, chains=0), "`chains`"),
        (lambda: Model(NORMAL).sample(DATA, draws=2.5), "`draws`"),
        (lambda: Model(NORMAL).sample(DATA, seed=-1), "`seed`"),
        (lambda: Model(NORMAL).sample(DATA, engine="bugs"), "`bugs`"),
        (lambda: Model(NORMAL).sample({"N": 3}), "`y`"),
        (lambda: Model(NORMAL).log_density(DATA, {}), "`mu`"),
        (lambda: Model(NORMAL).log_density(DATA, {"mu": [1, 2]}), "`mu`"),
    ],
)
def test_a_wrong_call_is_explained(call, words):
    with pytest.raises(SlicStanError, match=words):
        call()


def test_a_low_tree_depth_is_warned_of_at_the_callers_line():
    model = Model("real a ~ normal(0, 1); real b ~ cauchy(a, 1); 0.5 ~ logistic(b, 1);")
    with pytest.warns(SamplingWarning) as caught:
        model.sample(seed=1, max_depth=1)
    assert any("depth" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
