"""Series and Gaussian processes go on from the fit. The draws are chosen, so each law has a closed form."""

import numpy as np
import pytest
from scipy import stats
from support.chosen_fits import fit_at, fit_with_draws
from support.laws import assert_law

from slicstan import SlicStanError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no pooling")

DRAWS = 1500
SERIES = "data int N; data vector[N] y;"
AR = SERIES + "real r ~ normal(0, 1); for (t in 2:N) y[t] ~ normal(r * y[t - 1], 1);"


def assert_normal(draws, mean, covariance):
    """Whitened, the columns are standard normal and uncorrelated."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    for column in white:
        assert_law(column, stats.norm)
    np.testing.assert_allclose(np.atleast_2d(np.cov(white)), np.eye(len(white)), atol=0.13)


def test_a_larger_size_forecasts_an_observed_series():
    fit = fit_at(AR, {"y": [4, 2, 8]}, DRAWS, r=0.5)
    for data in ({"N": 5}, {"y": [4, 2, 8, None, None]}, {"y": [4, 2, 8, 100, 100]}):
        y = fit.predict(data, seed=1)["y"]
        assert np.all(y[:, :3] == [4, 2, 8])
        assert_normal(y[:, 3:], [4, 2], [[1, 0.5], [0.5, 1.25]])


def test_a_forecast_starts_from_what_each_draw_filled_in():
    source = AR.replace(", 1);", ", 1e-9);")
    fit = fit_with_draws(source, {"y": [4, 2, None]}, {"r": [1.0, 2], "y": [[4, 2, 7.0], [4, 2, 9]]})
    np.testing.assert_allclose(fit.predict({"N": 4}, seed=1)["y"][:, 2:], [[7, 7], [9, 18]], atol=1e-6)
    np.testing.assert_array_equal(fit.predict({"y": [4, 2, None]}, seed=1)["y"], fit["y"])


def test_new_rows_of_a_series_follow_the_fits():
    source = SERIES + "data vector[N] x; real r ~ normal(0, 1); y[2:] ~ normal(r * y[:(N - 1)] + x[2:] - x[:N - 1], 1);"
    fit = fit_at(source, {"y": [4, 2, 8], "x": [0, 0, 1]}, DRAWS, r=0.5)
    assert_normal(fit.predict({"x": [0, 5]}, seed=1)["y"], [3, 6.5], [[1, 0.5], [0.5, 1.25]])
    terms = fit.log_likelihood({"x": [0, 0, 1, 0], "y": [4, 2, 8, 1]})["y"][0]
    assert terms[3] == pytest.approx(stats.norm.logpdf(1, 3))


@pytest.mark.parametrize(
    ("call", "raw", "mean", "covariance"),
    [
        ("random_walk(N, 2)", [1.0, 2, 3], [12, 12], [[4, 4], [4, 8]]),
        ("ar1(N, 0.6, 1)", [0.8, 0.4, 2.4], [1.8, 1.08], [[1, 0.6], [0.6, 1.36]]),
        ("seasonal(N, 2, sqrt(0.5))", [3.0, -3], [-3, 3], np.zeros((2, 2))),
    ],
)
def test_the_librarys_series_forecast(call, raw, mean, covariance):
    source = f"import time_series; {SERIES} data vector[N] x; vector[N] f = {call}; y ~ normal(f + x, 0.5);"
    fit = fit_at(source, {"y": [0, 0, 0], "x": [0, 0, 0]}, DRAWS, f_raw=raw)
    noisy = covariance + 0.25 * np.eye(2)
    assert_normal(fit.predict({"x": [0, 0, 0, 1, 1]}, seed=1)["y"][:, 3:], np.add(mean, 1), noisy)
    drawn = fit.predict({"x": [0, 0]}, seed=1)
    assert drawn["f"].shape == (DRAWS, 2)
    assert_normal(drawn["y"], mean, noisy)


def test_a_position_goes_on_and_the_same_number_of_rows_are_the_same_times():
    source = (
        SERIES
        + """data vector[N] x; data vector[N] day; vector[N] e ~ normal(0, 1e-9); real level = 0;
    for (t in 1:N) { level += e[t]; y[t] ~ normal(level + x[t] + 30.0 * t / N, 1e-9); }"""
    )
    fit = fit_at(source, {"y": [0, 0, 0], "x": [0, 0, 0], "day": [1, 2, 3]}, e=[100.0, 100, 100])

    def predicted(**data):
        return fit.predict(data, seed=1)["y"][0]

    np.testing.assert_allclose(predicted(x=[1], day=[4]), [341], atol=1e-6)
    np.testing.assert_allclose(predicted(x=[1, 1, 1], day=[1, 2, 3]), [111, 221, 331], atol=1e-6)
    np.testing.assert_allclose(predicted(x=[0, 0], day=[1, 2]), [110, 220], atol=1e-6)
    np.testing.assert_allclose(predicted(x=[5, 0, 0, 0], day=[1, 2, 3, 4]), [115, 220, 330, 340], atol=1e-6)
    with pytest.warns(UserWarning, match="though they look like some of those"):
        predicted(x=[0, 0], day=[2, 3])
    with pytest.warns(UserWarning, match="3 rows are taken to be the fit's own"):
        predicted(x=[1, 1, 1], day=[4, 5, 6])
    np.testing.assert_allclose(fit.predict({"x": [1], "day": [1]}, seed=1, fresh="e")["y"][0], [11], atol=1e-6)


def test_an_output_that_would_sum_up_the_fits_rows_too_is_left_out():
    source = (
        SERIES + "data vector[N] x; real b ~ normal(0, 1); y ~ normal(b * cumulative_sum(x), 1); real all = sum(b * x);"
    )
    with pytest.warns(UserWarning, match="leaves out `all`"):
        assert set(fit_at(source, {"y": [0, 0], "x": [1, 2]}, b=1.0).predict({"x": [5]})) == {"y", "b"}


X, NEW, F = np.array([0.0, 1, 2.5, 4]), np.array([0.4, 3.0]), np.array([1.0, 2, -1, 0.5])
POINTS = "data int N; data vector[N] x; data vector[N] y; real m ~ normal(0, 1);"
KERNEL = "add_diag(gp_exp_quad_cov(to_array_1d(x), 1.5, 1.2), 0.09)"
BY_LOOPS = """matrix[N, N] K; for (i in 1:N - 1) { K[i, i] = 2.25 + 0.09; for (j in i + 1:N) {
    K[i, j] = 2.25 * exp(-0.5 * square((x[i] - x[j]) / 1.2)); K[j, i] = K[i, j]; } } K[N, N] = 2.25 + 0.09;"""


def covariance(x, noise=0.09):
    return 2.25 * np.exp(-0.5 * ((x[:, None] - x) / 1.2) ** 2) + noise * np.eye(len(x))


def conditional(new, noise=0.09):
    joint = covariance(np.r_[X, new], noise)
    weights = np.linalg.solve(joint[:4, :4], joint[:4, 4:]).T
    return 3 + weights @ (F - 3), joint[4:, 4:] - weights @ joint[:4, 4:]


@pytest.mark.parametrize(
    "text",
    [
        f"y ~ multi_normal(rep_vector(m, N), {KERNEL});",
        f"matrix[N, N] L = cholesky_decompose({KERNEL}); target += multi_normal_cholesky_lpdf(y | m + 0 * x, L);",
        f"{BY_LOOPS} y ~ multi_normal(rep_vector(m, N), K);",
        "y ~ gp_normal(rep_vector(m, N), x, 1.5, 1.2, 0.3);",
    ],
)
def test_an_observed_process_has_its_conditional(text):
    fit = fit_at(f"import gp; {POINTS} {text}", {"x": X, "y": F}, DRAWS, m=3.0)
    assert_normal(fit.predict({"x": NEW}, seed=1)["y"], *conditional(NEW))
    terms = fit.log_likelihood({"x": NEW, "y": [1, 2]})["y"][0]
    assert terms.sum() == pytest.approx(stats.multivariate_normal(*conditional(NEW)).logpdf([1, 2]))


def test_an_observed_process_is_conditional_at_its_own_points_and_after_them():
    fit = fit_at(f"{POINTS} y ~ multi_normal(rep_vector(m, N), {KERNEL});", {"x": X, "y": F}, DRAWS, m=3.0)
    assert_normal(fit.predict({"x": X[:2]}, seed=1)["y"], *conditional(X[:2]))
    assert_normal(fit.predict({"x": X}, seed=1)["y"], *conditional(X))
    assert_normal(fit.predict({"x": np.r_[X, NEW]}, seed=1)["y"][:, 4:], *conditional(NEW))
    assert_normal(fit.predict({"x": NEW, "y": [50, 50]}, seed=1)["y"], *conditional(NEW))


@pytest.mark.parametrize(
    ("text", "name", "noise"),
    [
        (f"vector[N] f ~ multi_normal(rep_vector(m, N), {KERNEL});", "f", 0.09),
        (f"vector[N] z ~ std_normal(); vector[N] f = m + cholesky_decompose({KERNEL}) * z;", "z", 0.09),
        ("vector[N] f = m + gp_exact(x, 1.5, 1.2);", "f_raw", 2.25e-8),
    ],
)
def test_a_latent_process_has_its_conditional(text, name, noise):
    values = F if name == "f" else np.linalg.solve(np.linalg.cholesky(covariance(X, noise)), F - 3)
    fit = fit_at(f"import gp; {POINTS} {text} y ~ normal(f, 1);", {"x": X, "y": F}, DRAWS, m=3.0, **{name: values})
    for new in (NEW, X + 0.5):
        drawn = fit.predict({"x": new}, seed=1)
        assert_normal(drawn["f"], *conditional(new, noise))
        assert drawn.fresh[name].all()


def test_a_process_over_groups_grows_by_a_group_and_its_old_points_cannot_move():
    source = f"""data int N; data int M; data vector[N] x; data int<lower=1, upper=N>[M] g; real m ~ normal(0, 1);
    vector[N] f ~ multi_normal(rep_vector(m, N), {KERNEL}); data vector[M] y ~ normal(f[g], 1);"""
    fit = fit_at(source, {"x": X, "g": [1, 2, 3, 4], "y": F}, DRAWS, m=3.0, f=F)
    assert_normal(fit.predict({"x": np.r_[X, NEW], "g": [5]}, seed=1)["f"][:, 4:], *conditional(NEW))
    with pytest.raises(SlicStanError, match="covariance along `N` has changed"):
        fit.predict({"x": np.add(X, [0, 0, 0, 1])})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"y ~ multi_normal_prec(rep_vector(m, N), {KERNEL});", "one joint distribution"),
        (f"y ~ multi_student_t(4, rep_vector(m, N), {KERNEL});", "one joint distribution"),
        (f"y ~ multi_normal_cholesky(rep_vector(m, N), {KERNEL});", "one joint distribution"),
        (f"y ~ multi_normal(rep_vector(m, N), inverse({KERNEL}));", "inverse"),
        (f"y ~ normal(m + cholesky_decompose({KERNEL})' * x, 1);", "mixes them"),
        ("data matrix[N, N] D; y ~ multi_normal(rep_vector(m, N), exp(-D));", "`D` cannot be joined"),
    ],
)
def test_other_joint_densities_are_refused(text, words):
    fit = fit_at(POINTS + text, {"x": X, "y": F, "D": 1 - np.eye(4)}, m=3.0)
    with pytest.raises(SlicStanError, match=words):
        fit.predict({"x": NEW} | ({"D": 1 - np.eye(2)} if "D;" in text else {}))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (
            "matrix[2, J] z; to_vector(z) ~ std_normal();matrix[J, 2] v = (diag_pre_multiply(s, L) * z)';",
            {"z": np.eye(2)},
        ),
        ("vector[2][J] v ~ multi_normal([0, 0], quad_form_diag(L * L', s));", {"v": np.eye(2)}),
        (
            "matrix[J, 2] v; for (j in 1:J) v[j] ~ multi_normal_cholesky([0, 0], diag_pre_multiply(s, L));",
            {"v": np.eye(2)},
        ),
    ],
)
def test_a_new_group_has_correlated_effects(text, values):
    source = f"""{SERIES} data int J; data int<lower=1, upper=J>[N] g; vector<lower=0>[2] s ~ exponential(1);
    cholesky_factor_corr[2] L ~ lkj_corr_cholesky(2); {text}
    for (n in 1:N) y[n] ~ normal(v[g[n], 1] + v[g[n], 2], 1);"""
    fit = fit_at(source, {"y": [0, 0], "g": [1, 2]}, DRAWS, s=[1.0, 2], L=[[1, 0], [0.8, 0.6]], **values)
    assert_normal(fit.predict({"g": [3]}, seed=1)["v"][:, 2], [0, 0], [[1, 1.6], [1.6, 4]])


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("vector[N] z; for (t in 2:N) z[t] ~ normal(z[t - 1], s); y ~ normal(z, s);", {"z": [1.0, 2, 9]}, [9, 9]),
        (
            "vector[N] z; z[:2] ~ normal(0, 1);"
            "for (t in 3:N) z[t] ~ normal(-sum(z[t - 2:t - 1]), s); y ~ normal(z, s);",
            {"z": [1.0, 2, 9]},
            [-11, 2],
        ),
        ("for (t in 3:N) { real m = 0; for (k in 1:2) m += y[t - k]; y[t] ~ normal(m, s); }", {}, [8, 11]),
        ("for (t in 3:N) y[t] ~ normal(sum(segment(y, t - 2, 2)), s);", {}, [8, 11]),
        ("vector[N] e; e[1] = y[1]; for (t in 2:N) e[t] = y[t] - e[t - 1] / 2; e ~ normal(0, s);", {}, [0.375, 0]),
        ("for (t in 2:N) y[t] ~ normal(y[t - 1] + mean(y), s);", {}, [6, 9]),
    ],
)
def test_each_spelling_of_a_series_goes_on(text, values, expected):
    fit = fit_at(f"{SERIES} real s ~ exponential(1); {text}", {"y": [1, 5, 3]}, s=1e-9, **values)
    np.testing.assert_allclose(fit.predict({"N": 5}, seed=1)["y"][0, 3:], expected, atol=1e-6)


def test_scored_rows_of_a_series_follow_the_fits():
    terms = fit_at(AR, {"y": [4, 2, 8]}, r=0.5).log_likelihood({"y": [3, 1]})["y"][0]
    np.testing.assert_allclose(terms, stats.norm.logpdf([3, 1], [4, 1.5]))


def test_each_of_several_curves_is_conditional_at_as_many_other_points():
    source = f"""data int N; data int I; data vector[N] x; data vector[N][I] y; real m ~ normal(0, 1);
    for (i in 1:I) y[i] ~ multi_normal(rep_vector(m, N), {KERNEL});"""
    drawn = fit_at(source, {"x": X, "y": [-F, F]}, DRAWS, m=3.0).predict({"x": X + 0.5}, seed=1)
    assert_normal(drawn["y"][:, 1], *conditional(X + 0.5))
