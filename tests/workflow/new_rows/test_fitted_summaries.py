"""Summaries keep the fit's values. The noise is tiny, so each prediction shows its mean, which NumPy gives too."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at, fit_with_draws

import slicstan
from slicstan import SlicStanError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no pooling")

X, NEW = np.array([1.0, 7, 2, 4, 11, 3]), np.array([9.0, -2])
Y = np.array([3.0, 1, 4, 1, 5, 9])
ROWS = "data int N; data vector[N] x; data vector[N] y; real b ~ normal(0, 1);"
SD = X.std(ddof=1)


def line(text, functions=""):
    return fit_at(f"{functions} {ROWS} {text} y ~ normal(b * z, 1e-9);", {"x": X, "y": Y}, b=2.0)


def assert_predicts(fit, data, expected):
    np.testing.assert_allclose(fit.predict(data, seed=1)["y"][0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("vector[N] z = (x - mean(x)) / sd(x);", lambda x: (x - X.mean()) / SD),
        ("real m = 0; for (n in 1:N) m += x[n]; m /= N; vector[N] z = x - m;", lambda x: x - X.mean()),
        ("vector[N] z; for (n in 1:N) { real m = max(x); z[n] = x[n] / m; }", lambda x: x / 11),
        ("vector[N] z = x / sqrt(N - 1);", lambda x: x / np.sqrt(5)),
        ("int M = N - 1; vector[N] z = x / M;", lambda x: x / 5),
        ("vector[N] c = x - mean(x); vector[N] z = c / sqrt(dot_self(c));", lambda x: (x - X.mean()) / SD / 5**0.5),
        ("vector[N] s = sort_asc(x); vector[N] z = fmax(x - s[N %/% 2], 0);", lambda x: np.maximum(x - 3, 0)),
        ("vector[N] z = x - quantile(x, 0.5) + mean(y);", lambda x: x - 3.5 + Y.mean()),
        ("vector[N] z = x - x[1] + x[N];", lambda x: x + 2),
        ("vector[N] z = x; if (N > 1) z /= sd(x);", lambda x: x / SD),
        ("int k = 0; for (n in 1:N) k += x[n] > 3; vector[N] z = x * k;", lambda x: 3 * x),
        ("int k = 1; for (n in 2:N) if (x[n] > x[k]) k = n; vector[N] z = x - x[k];", lambda x: x - 11),
        ("real m = 0; int n = 1; while (n <= N) { m += x[n]; n += 1; } vector[N] z = x / m;", lambda x: x / 28),
        ("vector[N] z; for (n in 1:N) z[n] = x[n] > mean(x) ? x[n] : 0;", lambda x: x * (x > X.mean())),
        ("vector[N] w = exp(b * x / 9); vector[N] z = w / sum(w);", lambda x: np.exp(x / 4.5) / np.exp(X / 4.5).sum()),
        (
            """vector[3] knots; for (k in 1:3) knots[k] = min(x) + k * (max(x) - min(x)) / 4;
            matrix[N, 3] B; for (n in 1:N) for (k in 1:3) B[n, k] = abs(x[n] - knots[k]);
            vector[N] z = B * [1, 1, 1]';""",
            lambda x: abs(x[:, None] - [3.5, 6, 8.5]).sum(axis=1),
        ),
    ],
)
def test_a_summary_keeps_its_value_on_any_rows(text, formula):
    fit = line(text)
    for new in (NEW[:1], X[::-1] + 1):
        assert_predicts(fit, {"x": new}, 2 * formula(new))


def test_a_summary_keeps_its_value_on_further_rows_and_when_they_are_scored():
    fit, longer = line("vector[N] z = x - mean(x);"), np.r_[X, NEW]
    assert_predicts(fit, {"x": longer}, 2 * (longer - X.mean()))
    fit = fit_at(ROWS + "y ~ normal(b * (x - mean(x)), sd(y));", {"x": X, "y": Y}, b=2.0)
    expected = stats.norm.logpdf([1, 2], 2 * (NEW - X.mean()), Y.std(ddof=1))
    np.testing.assert_allclose(fit.log_likelihood({"x": NEW, "y": [1, 2]})["y"][0], expected)


def test_summaries_are_found_in_functions():
    functions = """real centre(vector v) { real total = 0; for (each in v) total += each; return total / size(v); }
    vector scaled(vector v) { if (size(v) == 0) return v; return (v - centre(v)) / sd(v); }"""
    assert_predicts(line("vector[N] z = scaled(x);", functions), {"x": [9]}, 2 * (9 - X.mean()) / SD)


def test_stan_that_centres_its_columns_keeps_them_centred_and_reports_the_same_intercept():
    source = slicstan.from_stan("""
    data { int N; int K; matrix[N, K] design; vector[N] y; }
    transformed data {
      matrix[N, K - 1] centred; vector[K - 1] centres;
      for (k in 2:K) { centres[k - 1] = mean(design[, k]); centred[, k - 1] = design[, k] - centres[k - 1]; }
    }
    parameters { vector[K - 1] slopes; real middle; }
    model { target += normal_id_glm_lpdf(y | centred, middle, slopes, 1e-9); }
    generated quantities {
      real origin = middle - dot_product(centres, slopes); real total = sum(centred * slopes);
    }""")
    fit = fit_at(source, {"design": np.c_[np.ones(6), X, Y], "y": Y}, slopes=[2.0, -1], middle=5.0)
    drawn, origin = fit.predict({"design": [[1, 10, 20]]}, seed=1), 5 - 2 * X.mean() + Y.mean()
    np.testing.assert_allclose([drawn["y"][0, 0], drawn["origin"][0], drawn["total"][0]], [origin, origin, origin - 5])


def test_an_output_is_computed_again_unless_the_density_reads_the_same_summary():
    fit = line("vector[N] z = x - mean(x); real origin = -b * mean(x); real average = sum(b * x) / N;")
    drawn = fit.predict({"x": NEW}, seed=1)
    np.testing.assert_allclose([drawn["origin"][0], drawn["average"][0]], [-2 * X.mean(), 2 * NEW.mean()])


@pytest.mark.parametrize(
    ("module", "call", "values"),
    [
        ("splines", "pspline(x, min(x), max(x), 6, 1, 1)", {"f_rise": 1.0, "f_raw": [1.0, -1, 2, 0.5]}),
        ("gp", "gp_hilbert(x - mean(x), -3 * sd(x), 3 * sd(x), to_int(sqrt(N)) + 1, 1, 4)", {"f_raw": [1.0, -1, 2]}),
    ],
)
def test_the_librarys_bases_keep_their_range(module, call, values):
    source = f"import {module}; data int N; data vector[N] x; vector[N] f = {call}; data vector[N] y ~ normal(f, 1e-9);"
    fit = fit_at(source, {"x": X, "y": Y}, **values)
    assert_predicts(fit, {"x": X[[3]]}, fit.predict(seed=1)["f"][0, [3]])
    with pytest.raises(SlicStanError, match="x must lie between"):
        fit.predict({"x": [99]})


GROUPED = ROWS + "data int J; data int<lower=1, upper=J>[N] g;"
G = np.array([1, 1, 2, 2, 3, 3])


@pytest.mark.parametrize(
    "text",
    [
        """vector[J] m = rep_vector(0, J); int[J] count = rep_array(0, J);
        for (n in 1:N) { m[g[n]] += x[n]; count[g[n]] += 1; } for (j in 1:J) m[j] /= count[j];""",
        """vector[J] m; for (j in 1:J) { real total = 0; int count = 0;
        for (n in 1:N) if (g[n] == j) { total += x[n]; count += 1; } m[j] = total / count; }""",
        """vector[J] m = rep_vector(0, J); vector[J] count = rep_vector(0, J);
        for (j in 1:J) { for (n in 1:N) if (g[n] == j) { m[j] += x[n]; count[j] += 1; } m[j] /= count[j]; }""",
    ],
)
def test_a_groups_summary_is_kept_for_an_old_group_and_computed_for_a_new_one(text):
    source = f"{GROUPED} {text} y ~ normal(b * (x - m[g]), 1e-9);"
    fit = fit_at(source, {"x": X, "y": Y, "g": G}, b=1.0)
    assert_predicts(fit, {"x": [10, 20, 30], "g": [2, 4, 4]}, [7, -5, 5])
    assert_predicts(fit, {"x": [10], "g": [1]}, [6])
    unseen = fit_at(source, {"x": X, "y": Y, "g": G, "J": 4}, b=1.0)
    assert_predicts(unseen, {"x": [10, 20, 30], "g": [2, 4, 4]}, [7, -5, 5])


def test_ragged_rows_are_laid_out_again():
    source = """data int N; data int J; data int[J] sizes; data vector[N] x; data vector[N] y;
    vector[J] a ~ normal(0, 1); int start = 1;
    for (j in 1:J) { vector[sizes[j]] own = segment(x, start, sizes[j]);
    segment(y, start, sizes[j]) ~ normal(a[j] + own - mean(own), 1e-9); start += sizes[j]; }"""
    fit = fit_at(source, {"x": X, "y": Y, "sizes": [2, 4]}, a=[100.0, 200])
    drawn = fit.predict({"x": [10, 20, 30, 40], "sizes": [1, 1, 2]}, seed=1)
    np.testing.assert_allclose(drawn["y"][0] - drawn["a"][0, [0, 1, 2, 2]], [6, 15, -5, 5], atol=1e-6)


def test_a_list_of_rows_is_made_again():
    source = f"""{ROWS} int[N] high; int[N] low; int highs = 0; int lows = 0;
    for (n in 1:N) if (x[n] > mean(x)) {{ highs += 1; high[highs] = n; }} else {{ lows += 1; low[lows] = n; }}
    y[high[1:highs]] ~ normal(b * x[high[1:highs]], 1e-9); for (i in 1:lows) y[low[i]] ~ normal(-x[low[i]], 1e-9);"""
    assert_predicts(fit_at(source, {"x": X, "y": Y}, b=2.0), {"x": [5, 1, 6]}, [10, -1, 12])


def test_summaries_of_groups_keep_their_values_in_each_draw():
    source = """data int N; data int J; data int<lower=1, upper=J>[N] g; data vector[J] u; data vector[N] y;
    vector[J] r ~ normal(0, 1); vector[J] a = r - mean(r) + u - mean(u); y ~ normal(a[g], 1e-9);"""
    fit = fit_with_draws(source, {"g": [1, 2], "u": [1, 3], "y": [0, 0]}, {"r": [[1.0, 2], [5, 9]]})
    drawn = fit.predict({"g": [1, 3], "u": [1, 3, 20]}, seed=1)
    np.testing.assert_allclose(drawn["y"], drawn["r"][:, [0, 2]] - [[1.5], [7]] + [-1, 18], atol=1e-6)
    assert set(drawn) == {"y", "r", "a"}
    np.testing.assert_allclose(fit.predict({"u": [2, 4]}, seed=1)["y"], [[-0.5, 2.5], [-2, 4]], atol=1e-6)


def test_a_size_that_is_the_largest_index_does_not_shrink():
    source = """data int N; data int[N] g; data vector[N] y; int J = max(g); vector[J - 1] r ~ normal(0, 5);
    y ~ normal(append_row(r, -sum(r))[g], 1e-9);"""
    assert_predicts(fit_at(source, {"g": [1, 2, 3], "y": [5, 3, -8]}, r=[5.0, 3]), {"g": [2]}, [3])


def test_a_summary_of_a_covariate_that_the_fit_filled_in_is_that_of_each_draw():
    source = ROWS + "x ~ normal(0, 1); y ~ normal(b * (x - mean(x)), 1e-9);"
    fit = fit_with_draws(source, {"x": [1, None], "y": [0, 0]}, {"b": [1.0, 1], "x": [[1.0, 3], [1, 5]]})
    np.testing.assert_allclose(fit.predict({"x": [10]}, seed=1)["y"], [[8], [7]], atol=1e-6)


def test_a_summary_of_many_rows_is_computed_by_the_engine():
    x = np.arange(6000.0)
    fit = fit_at(ROWS + "real m = 0; for (n in 1:N) m += x[n]; y ~ normal(b * x / m, 1e-9);", {"x": x, "y": x}, b=2.0)
    assert_predicts(fit, {"x": [x.sum()]}, [2])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("vector[N] z; for (n in 1:N) z[n] = rank(x, n);", "rank(x, n)"),
        ("vector[N] z = qr_thin_Q(to_matrix(x))[:, 1];", "qr_thin_Q(to_matrix(x))"),
        ("vector[N] z = softmax(x);", "softmax(x)"),
        ("vector[N] z = reverse(cumulative_sum(reverse(x)));", "reverse(x)"),
        ("vector[N] z = linspaced_vector(N, 0, 1);", "linspaced_vector(N, 0, 1)"),
        ("vector[N] z; for (n in 1:N) z[n] = x[N + 1 - n];", "x[N + 1 - n]"),
        ("vector[N] z; for (n in 1:N) z[n] = mean(abs(x - x[n]));", "mean(abs(x - x[n]))"),
        ("vector[N] z = rep_vector(0, N); for (n in 1:N) for (m in 1:N) z[n] += x[m] < x[n];", "z"),
        ("vector[N] z; for (n in 1:N) { int r = 0; for (m in 1:N) r += x[m] < x[n]; z[n] = r; }", "r"),
        ("vector[N] z = x; for (n in 2:N) z[n - 1] += x[n];", "z"),
        ("vector[N] z = x; z[N] = 0;", "z[N]"),
        ("vector[N] z; for (n in 1:N) if (n == N) z[n] = 0; else z[n] = x[n];", "n == N"),
        ("vector[N] z; for (n in 1:N) z[n] = n < N ? x[n + 1] : 0;", "z"),
    ],
)
def test_any_other_mixing_of_rows_is_an_error_that_names_it(text, named):
    fit = line(text)
    with pytest.raises(SlicStanError, match="does not carry over") as caught:
        fit.predict({"x": NEW})
    assert f"`{named}`" in caught.value.message


def test_rows_may_be_mixed_where_nothing_changes_or_only_an_output_reads_them():
    source = ROWS + "data real shift; vector[N] order = sort_asc(b * x); y ~ normal(shift + softmax(x), 1e-9);"
    fit = fit_at(source, {"x": X, "y": Y, "shift": 0}, b=2.0)
    assert_predicts(fit, {"shift": 3}, 3 + np.exp(X) / np.exp(X).sum())
    drawn = line("vector[N] z = x; vector[N] order = sort_asc(b * x);").predict({"x": NEW})
    np.testing.assert_allclose(drawn["order"][0], [-4, 18])


def test_an_output_for_each_row_is_what_the_density_would_compute():
    source = "vector centred(vector v) { return v - mean(v); }" + ROWS + "y ~ normal(b * centred(x) / N, 1);"
    source += "vector[N] again = b * centred(x) / N; vector[N] drawn ~ normal(b * (x - mean(x)) / N, 1e-9);"
    drawn = fit_at(source, {"x": X, "y": Y}, b=6.0, drawn=Y).predict({"x": NEW}, seed=1)
    np.testing.assert_allclose([drawn["again"][0], drawn["drawn"][0]], [NEW - X.mean()] * 2, atol=1e-6)


def test_weights_keep_their_total_in_the_terms_and_not_in_an_average():
    source = f"""{ROWS} data vector[N] w; for (n in 1:N) target += w[n] / sum(w) * normal_lpdf(y[n] | b * x[n], 1e-3);
    vector[N] share = w / sum(w); real average = dot_product(share, b * x);"""
    fit, new = fit_at(source, {"x": X, "y": Y, "w": X}, b=2.0), {"x": [1, 2], "w": [1, 3], "y": [2, 4]}
    assert fit.predict(new)["average"][0] == pytest.approx(3.5)
    np.testing.assert_allclose(fit.log_likelihood(new)["y"][0], np.array([1, 3]) / 28 * stats.norm.logpdf(0, 0, 1e-3))


def test_new_rows_need_no_flags_of_censoring():
    source = ROWS + "data int[N] side; y ~ normal(b * (x - mean(x)), 1e-9) censored(side);"
    assert_predicts(fit_at(source, {"x": X, "y": Y, "side": [1] * 6}, b=1.0), {"x": NEW}, NEW - X.mean())


def test_a_standardised_outcome_is_predicted_on_its_own_scale():
    fit = fit_at(ROWS + "vector[N] z = (y - mean(y)) / sd(y); z ~ normal(b * x, 1e-9);", {"x": X, "y": Y}, b=2.0)
    for data, x in ((None, X), ({"x": NEW}, NEW)):
        assert_predicts(fit, data, Y.mean() + Y.std(ddof=1) * 2 * x)


@pytest.mark.parametrize("size", ["int J = 0; for (n in 1:N) J = max(J, g[n]);", "int J = g[N];"])
def test_groups_whose_number_is_computed_keep_their_draws(size):
    source = f"data int N; data int[N] g; {size} vector[J] a ~ normal(0, 1); data vector[N] y ~ normal(a[g], 1e-9);"
    assert_predicts(fit_at(source, {"g": [1, 2, 3], "y": [0, 0, 0]}, a=[10.0, 20, 30]), {"g": [2]}, [20])


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("data vector[6] x; data vector[6] y; y ~ normal(x - mean(x), s);", {"y": Y}, np.zeros(6)),
        (
            "data int M, N; data vector[M] x; data vector[N] y; for (n in 1:N) y[n] ~ normal(x[n] - mean(x), s);",
            {"y": Y},
            Y,
        ),
        ("data int T; data vector[T] x; data vector[T][1] y; y[1] ~ normal(x - mean(x), s);", {"y": [Y]}, Y),
    ],
)
def test_a_summary_is_kept_however_its_axis_is_sized(text, old, new):
    fit = fit_at("real s ~ exponential(1);" + text, old | {"x": X}, s=1e-9)
    np.testing.assert_allclose(fit.predict({"x": new})["y"][0].ravel(), new - X.mean(), atol=1e-6)


def test_a_change_that_only_a_summary_would_see_is_pointed_out():
    source = ROWS + "data int M; data vector[M] sample; y ~ normal(x - mean(sample), 1e-9);"
    with pytest.warns(UserWarning, match="change in `sample` has no effect"):
        assert_predicts(fit_at(source, {"x": X, "y": Y, "sample": [1]}, b=0.0), {"sample": [5, 5]}, X - 1)


def test_a_solver_gives_a_row_for_each_time():
    source = f"""vector rate(real t, vector z, real k) {{ return -k * z; }} {ROWS}
    vector[1][N] z = ode_rk45(rate, [1]', 0, to_array_1d(x), b); y ~ normal(z[:, 1], 1e-9);"""
    drawn = fit_at(source, {"x": [1, 2], "y": [0, 0]}, b=0.5).predict({"x": [4]})
    assert drawn["y"][0, 0] == pytest.approx(np.exp(-2), abs=1e-4)
