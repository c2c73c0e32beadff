"""Missing cells that the program never reads stop nothing, and one that it reads is never filled in silence."""

import itertools

import numpy as np
import pytest
from scipy import stats

from slicstan import Model, SlicStanError
from slicstan.data.inputs import Leeway, read_inputs

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")
NA = np.nan
PRIOR = "real m ~ normal(0, 1);"
DATA = {"y": [1, NA, 2, NA], "x": [1, NA, 1, NA], "used": [1, 0, 1, 0], "k": [1, None, 1, None], "z": [1, 9, 2, 9]}
INPUTS = "data vector[4] y; data vector[4] x; data int[4] used; data int[4] k; data vector[4] z;" + PRIOR
EACH = "for (n in 1:4) "


def sampled(source, data):
    return Model(source).sample(data, seed=1, chains=1, draws=2000, warmup=200)


def assert_moments(draws, mean, sd):
    assert draws.mean() == pytest.approx(mean, abs=0.15 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize(
    "source",
    [
        INPUTS + EACH + "if (!is_nan(y[n])) y[n] ~ normal(m * x[n], 1);",
        INPUTS + EACH + "{ if (is_nan(x[n])) continue; z[n] ~ normal(m * x[n] * k[n], 1); }",
        INPUTS + "y[{1, 3}] ~ normal(m * x[{1, 3}], 1);",
        INPUTS + EACH + "target += used[n] ? normal_lpdf(y[n] | m * z[k[n]], 1) : 0;",
        INPUTS + "vector[4] d = 2 * y - y + log(x);" + EACH + "if (!is_nan(d[n])) d[n] ~ normal(m, 1);",
        "real own_lpdf(vector v, real m) { real t = 0; for (e in v) if (!is_nan(e)) t -= (e - m)^2 / 2; return t; }"
        + INPUTS
        + "y ~ own(m);",
        "data vector<lower=1>[4] y;" + PRIOR + EACH + "if (!is_nan(y[n])) y[n] ~ normal(m, 1);",
        "data vector<lower=1>[4] y; data int[4] used;" + PRIOR + EACH + "if (used[n]) y[n] ~ normal(m, 1);",
    ],
)
def test_the_posterior_is_that_of_the_other_rows(source):
    fit = sampled(source, DATA)
    assert_moments(fit["m"], 1, np.sqrt(1 / 3))
    assert not {"x", "y", "k"} & set(fit)


def test_a_program_that_imputes_by_hand():
    source = """data vector[2] x; data vector[2] y; real gap ~ normal(0, 1); vector[2] full = x;
    for (n in 1:2) if (is_nan(x[n])) full[n] = gap; y ~ normal(2 * full, 1);"""
    assert_moments(sampled(source, {"x": [1, NA], "y": [0, 5]})["gap"], 2, np.sqrt(1 / 5))


def test_padding_stays_missing_beside_a_gap_that_is_imputed():
    data = {"n": [3, 1], "y": [[1, NA, 2], [3, NA, NA]]}
    rows = "for (i in 1:2) for (j in 1:n[i]) y[i, j] ~"
    for source, law in (
        (f"data matrix<lower=-50>[2, 3] y; {PRIOR} {rows} normal(m, 1);", stats.norm(1.5, np.sqrt(1.25))),
        (f"data int<lower=0>[2, 3] y; real r ~ gamma(2, 1); {rows} poisson(r);", stats.nbinom(8, 0.8)),
    ):
        fit = sampled("data int[2] n;" + source, data)
        assert_moments(fit["y"][:, 0, 1], law.mean(), law.std())
        assert np.isnan(fit["y"][:, 1, 1:]).all()
        assert [name for name in fit.summary().index if name[0] == "y"] == ["y[1,2]"]


READING = [
    "z ~ normal(m * x, 1);",
    EACH + "if (x[n] > 0) z[n] ~ normal(m, 1);",
    EACH + "z[n] ~ normal(m * fmax(x[n], 0), 1);",
    EACH + "if (m > 50) z[n] ~ normal(x[n], 1);",
    EACH + "z[n] ~ normal(m > 50 ? x[n] : 0, 1);",
    EACH + "if (!is_nan(k[n])) z[n] ~ normal(m * k[n], 1);",
    EACH + "{ if (m < 50) break; z[n] ~ normal(x[n], 1); }",
    "int at = 1; if (m > 50) at = 2; z ~ normal(x[at], 1);",
    "int at = 1; while (m > 50 + at) at += 1; z ~ normal(x[at], 1);",
    "int at = 2; for (n in 1:2) { if (m > 50) break; at = 1; } z ~ normal(x[at], 1);",
    "vector[4] c = x; if (m < 50) c = z; z ~ normal(c, 1);",
    "vector[4] c = reverse(x); z ~ normal(c[1], 1);",
    "vector[4] c = exp(x) + y; z ~ normal(c[2], 1);",
    "int<lower=1, upper=4> at; z ~ normal(x[at], 1);",
    "real drawn = x[categorical_rng([0.5, 0.5]')];",
    "vector[4] c = z; c[1 + (m > 0)] = 0; c[1] = 0.5; if (c[1] > 0) z ~ normal(x[2], 1);",
    "real average = mean(x);",
    "int[4] copy = k; copy[1] = m > 0;",
    "vector[4] c = to_vector(k);",
    "vector<lower=0>[4] c = x;",
    "print(x[2]);",
    "real f(vector v, real m) { if (m < 50) return 0; return v[2]; } z ~ normal(f(x, m), 1);",
    "real f(vector v, int n) { if (n == 1) return v[1]; return v[n] + f(v, n - 1); } z ~ normal(m * f(x, 3), 1);",
]


@pytest.mark.parametrize("body", READING)
def test_a_cell_that_may_be_read_is_an_error(body):
    with pytest.raises(SlicStanError, match=r"`[xk]\[[24]\]` is missing.* The program reads it"):
        read_inputs(Model(INPUTS + body)._draft, DATA)


def test_only_the_cells_that_change_the_density_are_refused():
    """Against the interpreter, for each pattern of missing cells."""
    source = """data vector[4] x; real m; vector[4] c = append_row(tail(x, 1), head(x, 3)); int n = 1;
    while (n < 4) { if (n == 2) { n += 1; continue; } if (m > 0) target += c[n]; n += 1; }"""
    model, full = Model(source), np.arange(4.0)
    densities = [model.log_density({"x": x}, {"m": 1}) for x in (full, *(full + np.eye(4)))]
    matters = np.array(densities[1:]) != densities[0]
    assert matters.tolist() == [False, True, False, True]
    for missing in map(np.array, itertools.product([False, True], repeat=4)):
        data = {"x": np.where(missing, NA, full)}
        if (missing & matters).any():
            with pytest.raises(SlicStanError, match="The program reads it"):
                model.log_density(data, {"m": 1})
        else:
            assert model.log_density(data, {"m": 1}) == densities[0]


def test_a_cell_is_not_both_tested_and_imputed():
    with pytest.raises(SlicStanError, match="tests it with `is_nan`, and also reads it"):
        sampled(INPUTS + "y ~ normal(m, 1);" + EACH + "is_nan(y[n]) ~ bernoulli_logit(m);", DATA)
    checked = Model(INPUTS + EACH + 'if (is_nan(y[n])) reject("NaN"); y ~ normal(m, 1);')
    assert read_inputs(checked._draft, DATA).missing["y"].tolist() == [False, True, False, True]


def test_an_outcome_that_is_drawn_afresh_decides_nothing():
    source = "data int[4] used ~ bernoulli(0.5); data int[4] k;" + PRIOR + EACH + "if (used[n]) m ~ normal(k[n], 1);"
    assert set(read_inputs(Model(source)._draft, DATA).unread) == {"k"}
    with pytest.raises(SlicStanError, match="The program reads it"):
        read_inputs(Model(source)._draft, DATA, Leeway(optional=["used"]))


def test_stan_gets_nan_and_never_a_stand_in():
    np.testing.assert_array_equal(Model("data vector[4] x;").stan_data(DATA)["x"], DATA["x"])
    for source in ("data int[4] k;", "data vector<lower=0>[4] x;"):
        with pytest.raises(SlicStanError, match="never reads it, but in Stan"):
            Model(source).stan_data(DATA)


def test_the_tail_of_a_series_is_imputed():
    fit = sampled("data int N; data vector[N] y; tail(y, N - 1) ~ normal(head(y, N - 1), 1);", {"y": [0, NA, 4, NA]})
    assert_moments(fit["y"][:, 1], 2, np.sqrt(1 / 2))
    assert_moments(fit["y"][:, 3], 4, 1)


def test_a_count_that_is_used_before_its_distribution():
    source = """real r ~ gamma(2, 1); data int<lower=0>[3] y; vector[3] twice;
    for (n in 1:3) { real excess = y[n] - r; twice[n] = 2 * excess; y[n] ~ poisson(r); }"""
    fit, law = sampled(source, {"y": [3, None, 4]}), stats.nbinom(9, 3 / 4)
    assert_moments(fit["y"][:, 1], law.mean(), law.std())
    np.testing.assert_allclose(fit["twice"], 2 * (fit["y"] - fit["r"][:, None]))


@pytest.mark.parametrize(
    "likelihood",
    [
        "for (t in 2:3) y[t] ~ binomial_logit(n[t] + 1, y[t - 1] - 2);",
        "tail(y, N - 1) ~ binomial_logit(tail(n, N - 1) + 1, to_vector(head(y, N - 1)) - 2);",
    ],
)
def test_a_count_is_summed_out_up_to_its_trials(likelihood):
    fit = sampled("data int N; data int[N] n; data int[N] y;" + likelihood, {"n": [0, 4, 2], "y": [2, None, 2]})
    counts = np.arange(6)
    odds = stats.binom.pmf(counts, 5, 0.5) * stats.binom.pmf(2, 3, stats.logistic.cdf(counts - 2))
    law = stats.rv_discrete(values=(counts, odds / odds.sum()))
    assert_moments(fit["y"][:, 1], law.mean(), law.std())
