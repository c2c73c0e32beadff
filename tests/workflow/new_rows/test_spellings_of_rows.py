"""Other ways to write sizes, normalisers, flags and lags give the answers that SciPy and NumPy do."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at

from slicstan import Model, SlicStanError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y, NEW = np.array([1.0, 7, 2, 4, 11]), np.array([3.0, 1, 4, 1, 5]), np.array([9.0, -2])
ROWS = "data int N; data vector[N] x, y; real b ~ normal(0, 1);"


def assert_predicts(fit, data, expected):
    np.testing.assert_allclose(fit.predict(data, seed=1)["y"][0], expected, atol=1e-6)


@pytest.mark.parametrize("count", ["N", "size(y)"])
def test_a_normaliser_times_the_size_truncates_new_rows(count):
    source = f"{ROWS} y ~ normal(b, 1); target += -{count} * normal_lccdf(0 | b, 1);"
    fit, law = fit_at(source, {"x": X, "y": Y}, 300, b=-1.0), stats.truncnorm(1, np.inf, -1)
    drawn = fit.predict({"x": NEW}, seed=1)["y"]
    assert drawn.min() > 0
    assert stats.kstest(drawn.ravel(), law.cdf).pvalue > 0.001
    np.testing.assert_allclose(fit.log_likelihood({"x": NEW, "y": [1, 2]})["y"][0], law.logpdf([1, 2]))


def test_a_normaliser_with_no_tail_in_it_counts_for_new_rows():
    source = """data int N; data int<lower=1>[N] y; real rate ~ gamma(2, 1);
        y ~ poisson(rate); target += -N * log1m_exp(-rate);"""
    terms = fit_at(source, {"y": [1, 2, 1]}, rate=0.5).log_likelihood({"y": [3, 1]})["y"][0]
    np.testing.assert_allclose(terms, stats.poisson(0.5).logpmf([3, 1]) - stats.poisson(0.5).logsf(0))


def test_a_jacobian_times_the_size_goes_with_new_rows():
    source = f"{ROWS} real s ~ gamma(2, 1); (y - b * (x - sum(x) / N)) / s ~ std_normal(); target += -N * log(s);"
    terms = fit_at(source, {"x": X, "y": Y}, b=2.0, s=3.0).log_likelihood({"x": NEW, "y": [1, 2]})["y"][0]
    np.testing.assert_allclose(terms, stats.norm(2 * (NEW - 5), 3).logpdf([1, 2]))


@pytest.mark.parametrize(
    ("inputs", "size", "old", "new"),
    [
        ("data int N, M; data vector[N] y; data vector[M] x;", "M", {}, {}),
        ("data int[2] L; data vector[sum(L)] x, y;", "sum(L)", {"L": [2, 3]}, {"L": [1, 1]}),
        ("data int[2] L; data vector[L[1]] x, y;", "L[1]", {"L": [5, 1]}, {"L": [2, 1]}),
    ],
)
def test_any_size_of_the_rows_keeps_its_value_as_a_number(inputs, size, old, new):
    source = f"{inputs} real b ~ normal(0, 1); y ~ normal(b * (x - sum(x) / {size}), 1e-9);"
    assert_predicts(fit_at(source, {"x": X, "y": Y} | old, b=2.0), {"x": NEW} | new, 2 * (NEW - 5))


@pytest.mark.parametrize(
    "centre", ["real m = mean(size[g]);", "real m = 0; for (n in 1:N) m += size[g[n]] / N;"], ids=["vector", "loop"]
)
def test_a_summary_of_the_groups_values_over_the_same_rows_is_kept(centre):
    source = f"""data int N, J; data int<lower=1, upper=J>[N] g; data vector[J] size; data vector[N] y;
        real b ~ normal(0, 1); {centre} y ~ normal(b * (size[g] - m), 1e-9);"""
    fit = fit_at(source, {"g": [1, 2, 2], "size": [1.0, 4], "y": Y[:3]}, b=2.0)
    assert_predicts(fit, {"size": [10.0, 20]}, [14, 34, 34])


def test_a_summary_of_the_same_rows_is_kept_when_a_scalar_changes():
    source = f"{ROWS} data real shift; vector[N] z = x + shift; y ~ normal(b * (z - mean(z)), 1e-9);"
    assert_predicts(fit_at(source, {"x": X, "y": Y, "shift": 0}, b=2.0), {"shift": 3}, 2 * (X + 3 - 5))


def test_a_covariate_that_is_drawn_again_is_centred_as_in_the_fit():
    source = f"{ROWS} x ~ normal(0, 1); y ~ normal(b * (x - mean(x)), 1e-9);"
    drawn = fit_at(source, {"x": X, "y": Y}, b=2.0).predict(seed=1)
    np.testing.assert_allclose(drawn["y"], 2 * (drawn["x"] - 5), atol=1e-6)


def test_an_input_that_repeats_does_not_show_that_rows_are_the_fits_times():
    source = (
        f"{ROWS} data vector[N] open; vector[N] step ~ normal(0, 1); y ~ normal(cumulative_sum(step) + x + open, 1);"
    )
    fit = fit_at(source, {"x": X, "y": Y, "open": np.ones(5)}, b=2.0, step=Y)
    with pytest.warns(UserWarning, match="taken to be the fit's own"):
        fit.predict({"x": X + 1, "open": np.ones(5)}, seed=1)


def test_other_covariates_along_the_columns_say_that_their_latents_stay():
    source = """data int N; data vector[N] x; data matrix[2, N] y; vector[N] level ~ normal(0, 1);
        for (n in 1:N) y[:, n] ~ normal(level[n] + x[n], 1);"""
    fit = fit_at(source, {"x": X, "y": [Y, Y]}, level=Y)
    with pytest.warns(UserWarning, match="`level` keeps the fit's draws"):
        fit.predict({"x": X + 1}, seed=1)


def test_rows_that_are_held_out_get_no_values_of_other_rows():
    source = f"{ROWS} data int[N] held; for (n in 1:N) if (!held[n]) y[n] ~ normal(b * x[n], 1e-9);"
    fit = fit_at(source, {"x": X, "y": Y, "held": [0, 1, 0, 0, 0]}, b=2.0)
    with pytest.warns(UserWarning, match=r"No `~` reaches `y\[2\]`"):
        fit.predict(seed=1)
    with pytest.raises(SlicStanError, match=r"`y\[2\]` cannot be drawn"):
        fit.predict({"x": NEW, "held": [0, 1]})


def test_other_covariates_in_a_table_of_subjects_say_that_the_subjects_are_new():
    source = """data int J, T; data matrix[J, T] x, y; vector[J] level ~ normal(0, 1);
        for (j in 1:J) y[j] ~ normal(level[j] + x[j], 1);"""
    fit = fit_at(source, {"x": np.eye(2), "y": np.eye(2)}, level=[1.0, 2.0])
    with pytest.warns(UserWarning, match="`level` is drawn afresh"):
        fit.predict({"x": np.ones((2, 2))}, seed=1)


BY_BRANCH = """for (n in 1:N) {
    if (side[n] == 0) target += normal_lpdf(y[n] | mu[n], 1e-9);
    else if (side[n] == 1) target += normal_lccdf(y[n] | mu[n], 1e-9);
}"""
BY_LISTS = """int[N] seen, above; int S = 0, A = 0;
    for (n in 1:N) { if (side[n]) { A += 1; above[A] = n; } else { S += 1; seen[S] = n; } }
    y[seen[1:S]] ~ normal(mu[seen[1:S]], 1e-9);
    target += normal_lccdf(y[above[1:A]] | mu[above[1:A]], 1e-9);"""


@pytest.mark.parametrize("terms", [BY_BRANCH, BY_LISTS], ids=["branches", "lists"])
@pytest.mark.parametrize("sides", [[0, 1, 0, 0, 1], [1, 0, 0, 0, 1]])
def test_new_rows_need_no_sides_of_censoring(terms, sides):
    source = f"{ROWS} data int[N] side; vector[N] mu = b * x; {terms}"
    assert_predicts(fit_at(source, {"x": X, "y": Y, "side": sides}, b=2.0), {"x": NEW}, 2 * NEW)


@pytest.mark.parametrize("terms", [BY_BRANCH, BY_LISTS], ids=["branches", "lists"])
def test_a_simulation_needs_no_sides_of_censoring(terms):
    model = Model(f"{ROWS} data int[N] side; vector[N] mu = b * x; {terms}")
    np.testing.assert_allclose(model.simulate({"x": X}, fix={"b": 2}, draws=2)["y"][0], 2 * X, atol=1e-6)


def test_a_side_that_is_a_covariate_too_is_needed():
    source = f"{ROWS} data int[N] side; vector[N] mu = b * x + to_vector(side); {BY_BRANCH}"
    with pytest.raises(SlicStanError, match="`side` is missing"):
        fit_at(source, {"x": X, "y": Y, "side": [0, 1, 0, 0, 1]}, b=2.0).predict({"x": NEW})


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("vector[N] lag = append_row(0, y[1:(N - 1)]); y ~ normal(x + b * lag, 1e-9);", [19, 36]),
        ("vector[N] mu = x; for (t in 2:N) mu[t] += b * y[t - 1]; y ~ normal(mu, 1e-9);", [19, 36]),
        ("vector[N] e = y - x; e[1] ~ normal(0, 1); for (t in 2:N) e[t] ~ normal(b * e[t - 1], 1e-9);", [-3, -26]),
        (
            """matrix[N - 2, 2] lags; for (t in 3:N) for (k in 1:2) lags[t - 2, k] = y[t - k];
            y[3:N] ~ normal(x[3:N] + b * lags * [1, 10]', 1e-9);""",
            [39, 176],
        ),
    ],
    ids=["copy", "mean", "residuals", "table"],
)
def test_lags_that_are_computed_in_advance_forecast(terms, expected):
    assert_predicts(fit_at(f"{ROWS} {terms}", {"x": X, "y": Y}, b=2.0), {"x": NEW}, expected)


@pytest.mark.parametrize(
    ("walk", "expected"),
    [
        ("level[1] ~ normal(0, 1); level[2:N] - level[1:(N - 1)] ~ normal(b, 1e-9);", [7, 9]),
        (
            "level[1:2] ~ normal(0, 1); for (t in 3:N) level[t] - 2 * level[t - 1] + level[t - 2] ~ normal(0, 1e-9);",
            [9, 13],
        ),
    ],
)
def test_a_walk_that_is_written_as_its_differences_forecasts(walk, expected):
    source = f"{ROWS} vector[N] level; {walk} y ~ normal(level + x, 1e-9);"
    assert_predicts(fit_at(source, {"x": X, "y": Y}, b=2.0, level=Y), {"x": NEW}, expected + NEW)


def test_a_sparse_copy_of_the_predictors_is_made_for_new_rows():
    source = """data int N; data matrix[N, 2] X; data vector[N] y; vector[2] b ~ normal(0, 1);
        vector[rows(csr_extract_w(X))] w = csr_extract_w(X);
        int[size(csr_extract_v(X))] v = csr_extract_v(X);
        int[size(csr_extract_u(X))] u = csr_extract_u(X);
        y ~ normal(csr_matrix_times_vector(rows(X), cols(X), w, v, u, b), 1e-9);"""
    assert_predicts(
        fit_at(source, {"X": np.eye(2), "y": [1, 2]}, b=[2.0, 3.0]), {"X": [[0, 4], [1, 0], [1, 1]]}, [12, 2, 5]
    )


def test_scoring_says_which_terms_it_leaves_out():
    source = f"{ROWS} real p ~ beta(1, 1); y ~ normal(b, 1); for (n in 1:N) target += x[n] * log(p);"
    with pytest.warns(UserWarning, match="belongs to no outcome, so it is not scored"):
        fit_at(source, {"x": X, "y": Y}, b=2.0, p=0.5).log_likelihood({"x": NEW, "y": [1, 2]})


SORTED = f"{ROWS} int[N] order = sort_indices_asc(x);"
FLAT = "data int N; data matrix[N, 2] X; data vector[N] y; real b ~ normal(0, 1); vector[2 * N] v = to_vector(X);"


def with_matrix(x):
    return {"x": x, "X": np.c_[x**2, x]}


@pytest.mark.filterwarnings("ignore:.*is not an input")
@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (f"{SORTED} y[order] ~ normal(b * x[order], 1e-9);", 2 * NEW),
        (f"{SORTED} y[order] ~ normal(b * (x[order] - mean(x)), 1e-9);", 2 * (NEW - 5)),
        (f"{SORTED} for (n in 1:N) y[order[n]] ~ normal(b * x[order[n]], 1e-9);", 2 * NEW),
        (f"{FLAT} y ~ normal(v[1:N] + b * v[(N + 1):(2 * N)], 1e-9);", NEW**2 + 2 * NEW),
        (f"{FLAT} y ~ normal(b * (segment(to_vector(X), N + 1, N) - mean(tail(v, N))), 1e-9);", 2 * (NEW - 5)),
    ],
)
def test_rows_in_sorted_order_or_in_a_flattened_matrix_are_plain_rows(source, expected):
    assert_predicts(fit_at(source, with_matrix(X) | {"y": Y}, b=2.0), with_matrix(NEW), expected)


@pytest.mark.filterwarnings("ignore:.*is not an input")
@pytest.mark.parametrize(
    "source",
    [
        f"{SORTED} y ~ normal(b * x[order], 1);",
        f"{SORTED} y[order] ~ normal(b * cumulative_sum(x[order]), 1);",
        f"{SORTED} for (n in 1:N) y[order[n]] ~ normal(b * n, 1);",
        f"{SORTED} real t = 0; for (n in 1:N) {{ t += x[order[n]]; y[order[n]] ~ normal(b * t, 1); }}",
        f"{FLAT} y ~ normal(b * v[N:(2 * N - 1)], 1);",
    ],
)
def test_rows_whose_order_matters_are_refused(source):
    with pytest.raises(SlicStanError, match="does not carry over"):
        fit_at(source, with_matrix(X) | {"y": Y}, b=2.0).predict(with_matrix(NEW), seed=1)
