"""`predict(expected=True)` at chosen draws, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.chosen_fits import fit_at, fit_with_draws

from slicstan import SlicStanError
from slicstan.types.distributions import DISTRIBUTIONS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.array([-1.0, 0.25, 1.5])
HEAD = "data int N; data vector[N] x; real a ~ normal(0, 1); real<lower=0> s ~ exponential(1); vector[N] m = a * x;"
M, S = 0.8 * X, 0.6


def means(statements, **data):
    return fit_at(HEAD + statements, {"x": X, **data}, a=0.8, s=S).predict(expected=True, seed=1)


def assert_means(statements, wanted, rtol=1e-6, **data):
    np.testing.assert_allclose(means(statements, **data)["y"][1], wanted, rtol=rtol, atol=1e-12)


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_the_mean_in_the_table_is_scipys_for_each_family():
    chosen = {"trials": 5, "successes": 6, "failures": 7, "probability": 0.3, "skewness": 0.3, "lower": 1, "upper": 4}
    lines, data, wanted = [], {}, {}
    for name, facts in DISTRIBUTIONS.items():
        if facts.scipy and name != "cauchy":
            args = [chosen.get(each, (3, 4.5, 2.5)[at]) for at, each in enumerate(facts.parameters)]
            args[:1] = [0.3] if name == "beta_proportion" else args[:1]
            family, *own = facts.scipy(*args) if callable(facts.scipy) else (facts.scipy, *args)
            law = getattr(stats, family)(*own)
            data[f"y_{name}"], wanted[f"y_{name}"] = law.median(), law.mean()
            lines.append(f"data {'int' if facts.is_discrete else 'real'} y_{name} ~ {name}({str(args)[1:-1]});")
    found = fit_at("real a ~ normal(0, 1);" + "\n".join(lines), data, a=0.0).predict(expected=True)
    assert len(wanted) > 35
    assert {name: found[name][0] for name in wanted} == pytest.approx(wanted)


def test_links_and_glms():
    found = means(
        """matrix[N, 1] X = rep_matrix(x, 1); data int[N] b, c, d, e, f, n; data vector[N] g;
        b ~ bernoulli_logit_glm(X, s, [a]'); c ~ poisson_log(m); d ~ binomial_logit(n, m);
        e ~ neg_binomial_2_log_glm(X, s, [a]', 3); for (i in 1:N) target += poisson_log_lpmf(f[i] | m[N + 1 - i]);
        g ~ normal_id_glm(X, 1, [a]', s);""",
        **dict.fromkeys("bcdefg", [0, 1, 1]),  # noqa: RUF024
        n=[2, 5, 9],
    )
    wanted = [special.expit(S + M), np.exp(M), [2, 5, 9] * special.expit(M), np.exp(S + M), np.exp(M[::-1]), 1 + M]
    np.testing.assert_allclose([found[name][0] for name in "bcdefg"], wanted)


def test_vectors_and_matrices():
    scale = np.array([[2, 0.5], [0.5, 1]])
    found = means(
        """data matrix[2, 2] V, W, U; data vector[2][N] p; data vector[2] q; data int[N, 2] c; data matrix[N, 2] F;
        for (n in 1:N) { p[n] ~ multi_normal([m[n], s]', V); c[n] ~ multinomial(softmax([m[n], 0]')); }
        q ~ dirichlet([s, 1]'); W ~ wishart(4, s * V); U ~ inv_wishart(6, s * V);
        to_vector(F) ~ normal(to_vector(append_col(m, 2 * m)), s);""",
        V=scale, W=scale, U=scale, p=np.zeros((3, 2)), q=[0.5, 0.5], c=[[1, 2], [0, 7], [3, 2]], F=np.zeros((3, 2)),
    )  # fmt: skip
    np.testing.assert_allclose(found["p"][0], np.c_[M, [S] * 3])
    np.testing.assert_allclose(found["c"][0], np.c_[special.expit(M), special.expit(-M)] * [[3], [7], [5]])
    np.testing.assert_allclose(found["q"][0], stats.dirichlet([S, 1]).mean())
    np.testing.assert_allclose(found["W"][0], stats.wishart(4, S * scale).mean())
    np.testing.assert_allclose(found["U"][0], stats.invwishart(6, S * scale).mean())
    np.testing.assert_allclose(found["F"][0], np.c_[M, 2 * M])


def test_categories_get_their_probabilities_and_labels():
    grades = pd.Categorical(["low", "top", "mid"], ["low", "mid", "top"], ordered=True)
    found = means(
        """data factor<3>[N] y; data int[N] z; y ~ ordered_logistic(m, [-s, s]');
        for (n in 1:N) z[n] ~ categorical_logit([0, m[n], s, 1]');""",
        y=grades,
        z=[1, 2, 2],
    )
    below = special.expit(np.array([-np.inf, -S, S, np.inf]) - M[:, None])
    np.testing.assert_allclose(found["y"][0], np.diff(below))
    np.testing.assert_allclose(found["z"][0], special.softmax(np.c_[[0] * 3, M, [S] * 3, [1] * 3], axis=1))
    shares = found.table("y", by=[])["mean"]
    assert shares.to_dict() == pytest.approx(dict(zip(grades.categories, np.diff(below).mean(axis=0), strict=True)))


def test_two_labels_get_a_probability_each():
    wanted = np.c_[special.expit(-M), special.expit(M)]
    assert_means("data int[N] y; for (n in 1:N) y[n] - 1 ~ bernoulli_logit(m[n]);", wanted, y=["no", "yes", "no"])


@pytest.mark.parametrize(
    ("statements", "wanted"),
    [
        ("for (n in 1:N) y[n] ~ normal(m[n], s) T[0, ];", stats.truncnorm(-M / S, np.inf, M, S).mean()),
        ("y ~ weibull(s, exp(m)) censored({0, 1, 0});", np.exp(M) * special.gamma(1 + 1 / S)),
        ("log(y) ~ normal(m, s);", np.exp(M + S**2 / 2)),
        ("log(y) ~ multi_normal(m, add_diag(rep_matrix(0.1, N, N), s));", np.exp(M + (S + 0.1) / 2)),
        ("logit(y) ~ normal(m, s);", [stats.norm(m, S).expect(special.expit) for m in M]),
        ("for (n in 1:N) (y[n] - m[n]) / 2 ~ gumbel(0, s);", M + 2 * S * np.euler_gamma),
        (
            "for (n in 1:N) target += log_mix(s / 2, normal_lpdf(y[n] | m[n], 1), gamma_lpdf(y[n] | 4, 2));",
            S / 2 * M + (1 - S / 2) * 2,
        ),
        (
            """for (n in 1:N) { vector[3] lp = log(softmax([a, s, 0]'));
            for (k in 1:3) lp[k] += lognormal_lpdf(y[n] | k * m[n], s); target += log_sum_exp(lp); }""",
            np.exp(np.outer(M, [1, 2, 3]) + S**2 / 2) @ special.softmax([0.8, S, 0]),
        ),
        (
            "for (n in 1:N) if (x[n] > 0) y[n] ~ exponential(s); else y[n] ~ normal(m[n], 1);",
            np.where(X > 0, 1 / S, M),
        ),
    ],
)
def test_reals_as_people_write_them(statements, wanted):
    assert_means("data vector[N] y;" + statements, wanted, y=[0.2, 0.5, 0.7])


RATE, ZERO = np.exp(M), S / 2


@pytest.mark.parametrize(
    ("statements", "wanted"),
    [
        ("y ~ zero_inflated_poisson(s / 2, exp(m));", (1 - ZERO) * RATE),
        ("y ~ hurdle_neg_binomial_2(s / 2, exp(m), 2);", (1 - ZERO) * RATE / stats.nbinom.sf(0, 2, 2 / (2 + RATE))),
        ("for (n in 1:N) y[n] ~ hurdle_poisson(s / 2, exp(m[n]));", (1 - ZERO) * RATE / stats.poisson.sf(0, RATE)),
        (
            """for (n in 1:N) if (y[n] == 0) target += log(s / 2);
            else { target += log1m(s / 2); y[n] ~ poisson(exp(m[n])) T[1, ]; }""",
            (1 - ZERO) * RATE / stats.poisson.sf(0, RATE),
        ),
        (
            """real zip_lpmf(int y, real p, real r) {
              if (y == 0) return log_sum_exp(log(p), log1m(p) + poisson_lpmf(y | r));
              return log1m(p) + poisson_lpmf(y | r); }
            int zip_rng(real p, real r) { return bernoulli_rng(p) ? 0 : poisson_rng(r); }
            for (n in 1:N) y[n] ~ zip(s / 2, exp(m[n]));""",
            (1 - ZERO) * RATE,
        ),
    ],
)
def test_counts_with_zeros_of_their_own(statements, wanted):
    assert_means("import counts; data int[N] y;" + statements, wanted, y=[0, 2, 1])


def test_a_users_generator_is_averaged_and_that_is_said():
    source = """real wait_lpdf(real y, real r) { return log(r) - r * y; }
    real wait_rng(real r) { return -log(uniform_rng(0, 1)) / r; }
    real<lower=0> r ~ exponential(1); data real y ~ wait(r);"""
    rates = np.linspace(0.5, 2, 50)
    with pytest.warns(UserWarning, match=r"no formula for the mean of `y` under `wait` in line 3.*average of \d+ sim"):
        found = fit_with_draws(source, {"y": 1}, {"r": rates}).predict(expected=True, seed=1)["y"]
    assert (found * rates).mean() == pytest.approx(1, abs=0.04)
    assert (found - 1 / rates).var() < 0.1 * (1 / rates).var()


SERIES = "data int T; data vector[T] y; real r ~ normal(0, 1); real last = y[T] * r;"


def test_a_linear_series_is_exact_and_goes_on_from_the_data():
    fit = fit_at(SERIES + "for (t in 2:T) y[t] ~ normal(1 + r * y[t - 1], 2);", {"y": [4, 0, 6]}, r=0.5)
    replicated = fit.predict(expected=True)
    np.testing.assert_allclose(replicated["y"][0], [4, 3, 2.5])
    assert "last" not in replicated
    np.testing.assert_allclose(fit.predict({"T": 5}, expected=True)["y"][0], [4, 0, 6, 4, 3])


def test_a_series_that_is_not_linear_is_averaged_over_its_past():
    source = SERIES + "for (t in 2:T) y[t] ~ normal(r * square(y[t - 1]), 1);"
    with pytest.warns(UserWarning, match="depends on drawn values of `y`"):
        found = fit_at(source, {"y": [2, 0, 1]}, 5, r=0.5).predict(expected=True, seed=1)["y"]
    np.testing.assert_allclose(found[:, :2], [[2, 2]] * 5)
    np.testing.assert_allclose(found[:, 2], 0.5 * (2**2 + 1), atol=0.15)


def test_an_outcome_that_feeds_another_is_held_if_it_is_given():
    source = "data int N; data vector[N] x; real a ~ normal(0, 1); x ~ normal(a, 1); data int[N] y ~ poisson_log(x);"
    fit = fit_at(source, {"x": X, "y": [1, 0, 3]}, 20, a=0.3)
    np.testing.assert_allclose(fit.predict({"x": [0, 1]}, expected=True)["y"][0], [1, np.e])
    with pytest.warns(UserWarning, match="simulations"), pytest.warns(UserWarning, match="over new draws of `x`"):
        found = fit.predict(expected=True, seed=1)
    assert found["y"].mean() == pytest.approx(np.exp(0.8), rel=0.02)
    assert "x" not in found.table("y")


def test_a_new_group_is_drawn_and_the_mean_is_given_it():
    source = """data int N, J; data factor<J>[N] g; real t ~ exponential(1); vector[J] u ~ normal(0, t);
    data int[N] y ~ poisson_log(u[g]);"""
    fit = fit_at(source, {"g": ["a", "b"], "y": [1, 2]}, 30, t=2.0, u=[0.5, 1.0])
    found = fit.predict({"g": ["b", "new"]}, expected=True, seed=1)
    np.testing.assert_allclose(found["y"], np.exp(found["u"][:, 1:]))
    assert found["u"][:, 2].std() > 1


@pytest.mark.parametrize(
    ("statements", "message"),
    [
        ("y ~ cauchy(m, s);", "no finite mean: the tails of `cauchy`"),
        ("log(y) ~ student_t(4, m, s);", "no finite mean: the tails of `student_t`"),
        ("y ~ pareto(0.1, s);", "no finite mean"),
    ],
)
def test_no_mean_is_an_error(statements, message):
    with pytest.raises(SlicStanError, match=message):
        means("data vector[N] y;" + statements, y=[0.2, 0.5, 0.7])


def test_no_mean_in_some_draws_or_under_a_users_generator():
    source = "real<lower=0> nu ~ gamma(2, 1); data real y ~ student_t(nu, 0, 1);"
    with pytest.raises(SlicStanError, match="no finite mean in 1 of the 3 draws"):
        fit_with_draws(source, {"y": 0}, {"nu": [3, 0.9, 2]}).predict(expected=True)
    source = """real wild_lpdf(real y, real a) { return -log1p(square(y - a)); }
    real wild_rng(real a) { return cauchy_rng(a, 1); } real a ~ normal(0, 1); data real y ~ wild(a);"""
    with pytest.raises(SlicStanError, match="`y` has no mean, or its tails are too heavy"):
        fit_at(source, {"y": 0}, 400, a=0.0).predict(expected=True, seed=1)
