"""The posterior predictive. Given a draw of the parameters, its law is known exactly."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.laws import assert_law

import slicstan
from slicstan import Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")

GROUPS = """data int N; data int J; data int<lower=1, upper=J>[N] g; data real[N] x; data real[N] y; data real noise;
real mu ~ normal(0, 2); real tau ~ lognormal(0, 0.3); real b ~ normal(0, 2);
"""
SPELLINGS = {
    "centred": "real[J] a ~ normal(mu, tau); y ~ normal(a[g] + b * x, noise);",
    "function": """real effect(real m, real s) { real std ~ normal(0, 1); return m + s * std; }
        real[J] a; for (j in 1:J) a[j] = effect(mu, tau); for (n in 1:N) y[n] ~ normal(a[g[n]] + b * x[n], noise);""",
}
DATA = {"g": ["m", "m", "z", "z"], "x": [0, 1, 2, -1], "y": [1.0, 2.0, -3.0, -4.0], "noise": 0.5}


def sampled(source, data, **options):
    return Model(source, **options).sample(data, seed=1, chains=2, draws=500)


@cache
def grouped(spelling="centred", optimize=True):
    return sampled(GROUPS + SPELLINGS[spelling], DATA, optimize=optimize)


def assert_standard(residuals):
    assert_law(np.ravel(residuals), stats.norm)


@pytest.mark.parametrize("optimize", [True, False])
def test_a_conjugate_model_has_its_closed_form(optimize):
    fit = sampled(
        "data int N; data real[N] y; real m ~ normal(0, 1); y ~ normal(m, 1);", {"y": [1, 2, 3]}, optimize=optimize
    )
    assert_standard((fit.predict({"N": 5}, seed=1)["y"][:, 4] - 1.5) / np.sqrt(1.25))


@pytest.mark.parametrize("optimize", [True, False])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_old_groups_keep_their_effects_and_new_ones_come_from_the_hierarchy(spelling, optimize):
    fit = grouped(spelling, optimize)
    assert_standard((fit.predict(seed=1)["y"] - fit["a"][:, [0, 0, 1, 1]] - np.outer(fit["b"], DATA["x"])) / 0.5)
    drawn = fit.predict({"g": ["z", "a", "a"], "x": [3, 0, 0]}, seed=1)
    assert drawn.labels["g"] == ["m", "z", "a"]
    np.testing.assert_allclose(drawn["a"][:, :2], fit["a"])
    assert [mask.tolist() for mask in drawn.fresh.values()] == [[False, False, True]]
    assert_standard((drawn["a"][:, 2] - fit["mu"]) / fit["tau"])
    assert_standard((drawn["y"] - drawn["a"][:, [1, 2, 2]] - np.outer(fit["b"], [3, 0, 0])) / 0.5)


def test_seeds_and_saved_fits(tmp_path):
    grouped().save(tmp_path / "a.fit")
    np.testing.assert_array_equal(
        slicstan.load(tmp_path / "a.fit").predict(seed=3)["y"], grouped().predict(seed=3)["y"]
    )
    assert not np.array_equal(grouped().predict(seed=4)["y"], grouped().predict(seed=3)["y"])


def test_named_parameters_are_drawn_afresh():
    drawn = grouped().predict(seed=1, fresh="a")
    assert_standard((drawn["a"] - drawn["mu"][:, None]) / drawn["tau"][:, None])


def test_an_autoregression_runs_on_its_own_draws_and_goes_on_from_known_values():
    source = "data int T; data real[T] y; real r ~ normal(0, 1); for (t in 2:T) y[t] ~ normal(r * y[t - 1], 1);"
    fit = sampled(source, {"y": [4, 2, 1.5]})
    for data, start in ((None, [4]), ({"T": 6}, [4, 2, 1.5]), ({"y": [4, 2, 9, None, None]}, [4, 2, 9])):
        y = fit.predict(data, seed=1)["y"]
        assert np.all(y[:, : len(start)] == start)
        assert_standard((y[:, 1:] - fit["r"][:, None] * y[:, :-1])[:, len(start) - 1 :])


def test_a_latent_walk_is_continued():
    source = """data int T; data real[T] y; real[T] x; x[1] ~ normal(0, 1);
    for (t in 2:T) x[t] ~ normal(x[t - 1], 2); y ~ normal(x, 1);"""
    fit = sampled(source, {"y": [1, 5, 9]})
    x = fit.predict({"T": 5}, seed=1)["x"]
    np.testing.assert_array_equal(x[:, :3], fit["x"])
    assert_standard(np.diff(x)[:, 2:] / 2)


def test_an_effect_of_each_row_is_fresh_on_other_rows():
    source = """data int N; data real[N] x; data int[N] y; real[N] e ~ normal(0, 1); y ~ poisson_log(x + e);"""
    fit = sampled(source, {"x": [0, 0], "y": [30, 40]})
    assert_standard(fit.predict({"x": [1, 0]}, seed=1)["e"])
    assert_standard(fit.predict({"x": [0]}, seed=1)["e"])
    np.testing.assert_array_equal(fit.predict({"x": [0, 0, 1]}, seed=1)["e"][:, :2], fit["e"])


@pytest.mark.parametrize(
    ("name", "law"), [("normal", stats.norm), ("logistic", stats.logistic), ("gumbel", stats.gumbel_r)]
)
@pytest.mark.parametrize(("low", "high"), [("3", ""), ("", "3.2"), ("3", "3.2")])
def test_truncation_holds(name, law, low, high):
    fit = sampled(f"data real y; real m ~ normal({3 if low else 4}, 2); y ~ {name}(m, 1) T[{low}, {high}];", {"y": 3.1})
    first, drawn, last = (
        law.cdf(x, fit["m"]) for x in (float(low or "-inf"), fit.predict(seed=1)["y"], float(high or "inf"))
    )
    assert_law((drawn - first) / (last - first), stats.uniform)


def test_a_truncated_count_holds():
    fit = sampled("data int k; real m ~ normal(-1, 1); k ~ poisson(exp(m)) T[4, ];", {"k": 4})
    share = stats.poisson.pmf(4, np.exp(fit["m"])) / stats.poisson.sf(3, np.exp(fit["m"]))
    drawn = fit.predict(seed=1)["k"]
    assert (drawn.min(), (drawn == 4).mean()) == (4, pytest.approx(share.mean(), abs=0.04))


def test_discrete_latents_are_kept_on_the_same_rows_and_fresh_on_new_ones():
    source = """data int N; data real[N] y; real w ~ beta(2, 2); int[N] z ~ bernoulli(w); int s ~ discrete_range(-3, 9);
    y ~ normal(s + 10 * to_vector(z), 1);"""
    fit = sampled(source, {"y": [-2, 8, 8]})
    assert_standard(fit.predict(seed=1)["y"] - fit["s"][:, None] - 10 * fit["z"])
    drawn = fit.predict({"N": 8}, seed=1)
    assert_standard(drawn["y"] - fit["s"][:, None] - 10 * drawn["z"])
    np.testing.assert_allclose(drawn["z"].mean(axis=0), fit["w"].mean(), atol=0.06)


def test_matrices_and_correlated_effects_grow_by_a_group():
    source = """data int N; data int J; data int<lower=1, upper=J>[N] g; data real[N] y;
    matrix[2, J] z; to_vector(z) ~ std_normal(); vector[2][J] v ~ multi_normal([0, 5], [[1, 0], [0, 1]]);
    for (n in 1:N) y[n] ~ normal(z[2, g[n]] + v[g[n], 1], 1);"""
    fit = sampled(source, {"g": [1, 2], "y": [4, -4]})
    drawn = fit.predict({"g": [3, 1]}, seed=1)
    np.testing.assert_array_equal(drawn["z"][:, :, :2], fit["z"])
    np.testing.assert_array_equal(drawn["v"][:, :2], fit["v"])
    assert_standard([drawn["z"][:, :, 2], drawn["v"][:, 2] - [0, 5]])
    assert_standard(drawn["y"] - drawn["z"][:, 1, [2, 0]] - drawn["v"][:, [2, 0], 0])


def test_a_modelled_covariate_stays_as_given():
    source = (
        "data int N; data real[N] x; data real[N] y; real b ~ normal(0, 1); x ~ normal(0, 1); y ~ normal(b * x, 1);"
    )
    fit = sampled(source, {"x": [1, None], "y": [1, 2]})
    drawn = fit.predict({"x": [7, None]}, seed=1)
    assert np.all(drawn["x"][:, 0] == 7)
    assert_standard(drawn["x"][:, 1])
    assert_standard(drawn["y"] - fit["b"][:, None] * drawn["x"])


def briefly(source, data):
    return Model(source).sample(data, seed=1, chains=1, draws=10)


@pytest.mark.parametrize(
    "recursion",
    [
        "vector[T] mu; mu[1] = 0; for (t in 2:T) mu[t] = r * y[t - 1] + 0.5 * (y[t - 1] - mu[t - 1]);"
        "y ~ normal(mu, 1);",
        """vector[T] mu; vector[T] e; mu[1] = 0; e[1] = y[1];
        for (t in 2:T) { mu[t] = r * y[t - 1] + 0.5 * e[t - 1]; e[t] = y[t] - mu[t]; }
        for (t in 1:T) y[t] ~ normal(mu[t], 1);""",
        """vector[T] e; e[1] = y[1]; y[1] ~ normal(0, 1);
        for (t in 2:T) { e[t] = y[t] - r * y[t - 1] - 0.5 * e[t - 1];
        y[t] ~ normal(r * y[t - 1] + 0.5 * e[t - 1], 1); }""",
    ],
)
def test_a_recursion_that_is_computed_before_its_statement_is_followed(recursion):
    fit = sampled("data int T; data vector[T] y; real r ~ uniform(0, 1);" + recursion, {"y": [1, 2, 1, 0]})
    y, errors = fit.predict(seed=1)["y"].T, []
    for t in range(4):
        errors.append(y[t] - (fit["r"] * y[t - 1] + 0.5 * errors[-1] if t else 0))
    assert_standard(errors)


def test_an_autoregression_of_any_order_is_followed_and_one_that_looks_ahead_is_refused():
    source = """data int T; data int K; data vector[T] y; vector[K] b ~ normal(0, 0.3);
    for (t in (K + 1):T) { real mu = 0; for (k in 1:K) mu += b[k] * y[t - k]; y[t] ~ normal(mu, 1); }"""
    data = {"K": 2, "y": [5, 2, 1, 0, 1]}
    drawn = sampled(source, data).predict(seed=1)
    y, b = drawn["y"], drawn["b"]
    assert_standard(y[:, 2:] - b[:, :1] * y[:, 1:-1] - b[:, 1:] * y[:, :-2])
    with pytest.raises(SlicStanError, match="no order"):
        briefly(source.replace("y[t - k]", "y[T + 1 - k]"), data).predict()


def test_a_lagged_copy_is_followed():
    source = """data int T; data vector[T] y; real r ~ uniform(0, 1);
    vector[T - 1] lag = y[:(T - 1)]; y[2:] ~ normal(r * lag, 1);"""
    drawn = sampled(source, {"y": [5, 2, 1]}).predict(seed=1)
    np.testing.assert_array_equal(drawn["lag"], drawn["y"][:, :2])
    assert_standard(drawn["y"][:, 1:] - drawn["r"][:, None] * drawn["lag"])


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("vector[J - 1] r ~ normal(0, 1); vector[J] a = append_row(r, -sum(r));", "mixes them"),
        ("vector[2 * J] r ~ normal(0, 1); vector[J] a = r[(J + 1):];", "counts from their end"),
        ("real[J] a;", "no distribution of its own"),
        ("sum_to_zero_vector[J] a ~ normal(0, 1);", "size cannot change"),
        ("real[J] a ~ normal(0, 1); sum(a) ~ normal(0, 0.1);", "ties them to others"),
        ("vector[J] a ~ multi_normal_prec(rep_vector(0, J), identity_matrix(J));", "one joint distribution"),
    ],
)
def test_a_new_group_with_no_hierarchy_is_refused(prior, words):
    source = f"data int N; data int J; data int<lower=1, upper=J>[N] g; data real[N] y; {prior} y ~ normal(a[g], 1);"
    fit = Model(source).sample({"g": ["a", "b"], "y": [0, 1]}, seed=1, chains=1, draws=10)
    assert fit.predict({"g": ["b"]})["y"].shape == (10, 1)
    with pytest.raises(SlicStanError, match=words):
        fit.predict({"g": ["c"]})


def test_a_new_label_that_no_parameter_stands_for_is_pointed_out():
    source = """data int N; data int[N] sex; data real[N] y; real b ~ normal(0, 1);
    for (n in 1:N) y[n] ~ normal(b * sex[n], 1);"""
    with pytest.warns(UserWarning, match="`sex` has the new label 'male'"):
        briefly(source, {"sex": ["f", "m"], "y": [0, 1]}).predict({"sex": ["male"]})


def test_new_inputs_are_checked():
    with pytest.raises(SlicStanError, match="`x`"):
        grouped().predict({"g": ["m"] * 4})
    source = (
        "data int N; data int K; data matrix[N, K] X; data real[N] y; vector[K] b ~ normal(0, 1); y ~ normal(X * b, 1);"
    )
    with pytest.raises(SlicStanError, match="`K` is 2 in the fit and 3 here"):
        sampled(source, {"X": np.eye(2), "y": [1, 2]}).predict({"X": np.eye(3)})
    with pytest.raises(SlicStanError, match="columns of `X` are not those of the fit"):
        briefly(source, pd.DataFrame({"X_a": [1], "X_b": [0], "y": [1]})).predict(
            pd.DataFrame({"X_b": [1], "X_c": [0]})
        )
    with pytest.raises(SlicStanError, match="`mu` is a parameter"):
        grouped().predict({"mu": 1})


def test_inputs_that_are_left_out_come_from_the_fit_unless_their_rows_are_given():
    drawn = grouped().predict({"noise": 7}, seed=1)
    assert_standard((drawn["y"] - drawn["a"][:, [0, 0, 1, 1]] - np.outer(drawn["b"], DATA["x"])) / 7)
    with pytest.warns(UserWarning, match="`nois` is not an input, and is ignored. Did you mean `noise`"):
        grouped().predict({"nois": 7})


ROWS = "data int N; data vector[N] x; data vector[N] y;"
INDEXED = "data int N; data int[N] g; data vector[N] y;"


@pytest.mark.parametrize(
    "effects",
    [
        "vector[J] a; if (J > 1) { vector[J] u ~ normal(0, 5); a = u; }",
        "vector[J] a; for (j in 1:J) if (j == 1) a[j] = 5; else { real u ~ normal(0, 5); a[j] = u; }",
    ],
)
def test_groups_that_are_declared_under_a_condition_go_on(effects):
    fit = sampled(INDEXED + f"data int J; {effects} y ~ normal(a[g], 0.1);", {"J": 2, "g": [1, 2], "y": [5, 3]})
    drawn = fit.predict({"J": 3, "g": [1, 2, 3]}, seed=1)
    np.testing.assert_allclose(drawn["a"][:, :2], fit["a"])
    assert_standard(drawn["a"][:, 2] / 5)
    assert drawn.fresh["u"].tolist()[-2:] == [False, True]


def test_the_last_element_of_a_chain_is_no_group():
    chain = "vector[N] h; h[1] ~ normal(0, 9); for (t in 2:N) h[t] ~ normal(h[t - 1], 1); y ~ normal(h, 1);"
    fit = sampled(f"data int N; data vector[N] y; {chain} real last = h[N];", {"y": [5, 5]})
    assert_standard(fit.predict({"N": 3}, seed=1)["last"] - fit["last"])
    fit = sampled(ROWS + "vector[N] e ~ normal(0, 5); y ~ normal(x + e, 1); real last = e[N];", {"x": [1], "y": [6]})
    assert_standard(fit.predict({"x": [-1]}, seed=1)["last"] / 5)


def test_a_backward_chain_cannot_go_on():
    chain = "vector[N] h; h[N] ~ normal(0, 9); for (t in 1:N - 1) h[N - t] ~ normal(h[N - t + 1], 1);"
    with pytest.raises(SlicStanError, match="counts from their end"):
        sampled(f"data int N; data vector[N] y; {chain} y ~ normal(h, 1);", {"y": [5, 5]}).predict({"N": 3})


def test_a_later_element_on_another_axis_or_at_a_fixed_index_is_no_backward_chain():
    pairs = "real[N, 2] h; for (t in 1:N) { h[t, 2] ~ normal(0, 1); h[t, 1] ~ normal(h[t, 2], 1); }"
    fit = sampled(f"data int N; data vector[N] y; {pairs} y ~ normal(h[:, 1], 1);", {"y": [1, 2]})
    assert_standard(fit.predict({"N": 3}, seed=1)["y"][:, 2] / np.sqrt(3))
    groups = "data int J; vector[J] a; a[2:J] ~ normal(0, 1); a[1] ~ normal(a[2], 1); y ~ normal(a[g], 1);"
    fit = sampled(INDEXED + groups, {"J": 2, "g": [1, 2], "y": [1, 2]})
    assert_standard(fit.predict({"J": 3, "g": [3]}, seed=1)["y"] / np.sqrt(2))


def test_an_element_that_an_index_names_twice_cannot_be_drawn():
    fit = sampled(ROWS + "real m ~ normal(0, 1); y[{1, 1, 2}] ~ normal(m, 1);", {"x": [0, 0], "y": [1, 2]})
    with pytest.raises(SlicStanError, match="more than one distribution"):
        fit.predict()


def test_rows_of_a_literal_size_are_rows_and_columns_keep_their_parameters():
    source = "data vector[2] x; data vector[2] y; vector[2] e ~ normal(0, 5); y ~ normal(x + e, 1);"
    assert_standard(sampled(source, {"x": [1, 2], "y": [6, 7]}).predict({"x": [0, 0]}, seed=1)["e"] / 5)
    source = """data int N; data int K; data matrix[N, K] y; data vector[K] w; vector[K] mu ~ normal(0, 5);
    for (n in 1:N) y[n] ~ normal(mu, w);"""
    fit = sampled(source, {"y": [[5, 3]], "w": [1, 1]})
    assert_standard((fit.predict({"w": [2, 2]}, seed=1)["y"][:, 0] - fit["mu"]) / 2)


@pytest.mark.filterwarnings("error::UserWarning", "ignore::slicstan.SamplingWarning")
def test_fewer_groups_of_a_plain_hierarchy_get_no_warning():
    fit = sampled(INDEXED + "vector[max(g)] a ~ normal(0, 5); y ~ normal(a[g], 1);", {"g": [1, 2, 3], "y": [5, 3, -8]})
    assert_standard(fit.predict({"g": [2]}, seed=1)["y"][:, 0] - fit["a"][:, 1])
