"""Normal blocks that only `sample` integrates out, since it needs the data to find their structure."""

import warnings

import numpy as np
import pytest
from scipy import special, stats
from support.gaussian_oracle import Rewritten
from support.sparse_programs import PROGRAMS, data_for
from support.statistical.cases import Case
from support.statistical.compiled import STANLI
from support.statistical.spellings import SPELLINGS

import slicstan
from slicstan.passes.conjugacy.plan import Planner


@pytest.fixture(autouse=True)
def without_closed_forms(monkeypatch):
    """The code that serves any data would take some of these programs first."""
    monkeypatch.setattr(Planner, "blocks", lambda self: [])


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_marginal_density_and_the_draws_are_exact(name):
    source, latents = PROGRAMS[name]
    rewritten = Rewritten(source, data_for(source))
    assert rewritten.is_sparse
    assert sorted(rewritten.integrated) == latents.split()
    rewritten.assert_exact(count=50)


def correlated_effects(m):
    m.size("N", 8, 10)
    m.groups("g", "J", 3, 4)
    m.groups("h", "K", 2, 3)
    m.covariate("x")
    m.draw("real a", "student_t(3, 0, 2)")
    m.draw("vector[2] tau", "gamma(3, 4)", k="1:2")
    m.draw("real rho", "uniform(-1, 1)")
    m.draw("matrix[2, J] z", "std_normal()", k="1:2", j="1:J")
    m.draw("vector[K] v", "normal(0, tau[1])", k="1:K")
    m.compute("vector[J] slope", "tau[2] * (rho * z[1, j] + sqrt(1 - rho * rho) * z[2, j])", j="1:J")
    m.normal_outcome("a + tau[1] * z[1, g[n]] + slope[g[n]] * x[n] + v[h[n]]")


def autoregression(m):
    m.size("N", 7, 9)
    m.scale("tau")
    m.draw("real rho", "uniform(-1, 1)")
    m.declare("vector[N] level")
    m.density("level[1]", "normal(0.3, tau)")
    m.density("level[n]", "normal(rho * level[n - 1], tau)", n="2:N")
    m.normal_outcome("level[n]")


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("model", "latent"), [(correlated_effects, "z"), (autoregression, "level")])
def test_each_spelling_of_a_generated_model_has_its_exact_posterior(model, latent, spelling):
    assert ("gaussian-latents", latent) in Case(model, 0, spelling, STANLI, variation=0).check()


_WALK = """data int N; data vector[N] y; real<lower=0> sigma ~ exponential(1); real<lower=0> tau ~ exponential(1);
vector[N] z ~ std_normal(); vector[N] f = cumulative_sum(tau * z);"""
NOT_QUADRATIC = {
    "a curved mean": "y ~ normal(f + 0.1 * square(f), sigma);",
    "a scale": "y ~ normal(f, sigma * exp(f));",
    "a term that is linear": "y ~ normal(f, sigma); target += 0.3 * sum(f);",
    "a fourth power": "y ~ normal(f, sigma); target += -square(dot_self(z));",
    "a product of two elements": "y ~ normal(f, sigma); target += -0.1 * z[1] * z[2];",
    "a square that is added": "y ~ normal(f, sigma); target += 0.1 * square(z[1] + z[2]);",
    "a truncation": "for (n in 1:N) y[n] ~ normal(f[n], sigma) T[-9, ];",
    "a mixture": "for (n in 1:N) target += log_mix(0.5, normal_lpdf(y[n] | f[n], sigma), normal_lpdf(y[n] | 0, 1));",
    "a test": "for (n in 1:N) y[n] ~ normal(f[n] > 0 ? f[n] : 0, sigma);",
    "a rejection": 'if (f[N] > 9) reject("too high"); y ~ normal(f, sigma);',
    "a constraint": "vector<lower=-9>[N] mean = f; y ~ normal(mean, sigma);",
    "a heavy tail that runs": "if (N > 5) y ~ cauchy(f, sigma); else y ~ normal(f, sigma);",
}


@pytest.mark.parametrize("name", NOT_QUADRATIC)
def test_what_is_not_quadratic_is_left_alone(name):
    source = _WALK + NOT_QUADRATIC[name]
    assert not Rewritten(source, data_for(source, rows=30)).integrated


def test_a_scale_that_can_be_zero_is_not_divided_by():
    source = _WALK.replace("tau * z", "fmax(tau - 1, 0) * z") + "y ~ normal(f, sigma);"
    Rewritten(source, data_for(source, rows=30)).assert_exact(count=50)


def test_a_matrix_is_factored_as_it_was_then():
    source = """data int N; data vector[N] x; data vector[N] y; real<lower=0> reach ~ lognormal(0, 1);
    vector[N] z ~ std_normal(); vector[N] f;
    { matrix[N, N] K = gp_exponential_cov(to_array_1d(x), 1.0, reach); K[1, 1] += 1;
      f = cholesky_decompose(K) * z; K[2, 2] += 5; f += K[2, 2]; }
    y ~ normal(f, 1);"""
    rewritten = Rewritten(source, data_for(source, rows=12))
    assert rewritten.integrated == {"z"}
    rewritten.assert_exact(count=50)


def test_many_rows_under_a_centred_hierarchy_cost_no_more_than_few():
    source = PROGRAMS["correlated effects around their mean"][0].replace(
        "for (n in 1:N) y[n] ~ normal([1, x[n], abs(x[n])] * r[g[n]], sigma);",
        "y ~ normal(to_vector(r[g, 1]) + to_vector(r[g, 2]) .* x, sigma);",
    )
    few, many = (Rewritten(source, data_for(source, rows=rows)) for rows in (300, 3000))
    sizes = [sum(table.size for table in each.program.data_facts.tables.values()) for each in (few, many)]
    assert sizes[1] < 1.5 * sizes[0]
    many.assert_exact(count=50)


def test_of_two_large_crossed_factors_the_smaller_stays():
    source = PROGRAMS["a lognormal outcome behind a switch"][0]
    rewritten = Rewritten(source, data_for(source, rows=3000, groups=500, others=300))
    assert rewritten.integrated == {"a", "z"}


def test_many_rows_with_fixed_priors_are_only_compressed():
    source = """data int N; data vector[N] y; data matrix[N, 6] X; data vector[N] x;
    real<lower=0> sigma ~ exponential(1);
    vector[6] b ~ normal(0, 1); vector[6] c ~ double_exponential(0, 1); real k ~ normal(0, 1);
    y ~ normal((k + X * c) .* x + X * b .* (1 + 0 * x), sigma);"""
    rewritten = Rewritten(source, data_for(source, rows=4000))
    assert rewritten.is_sparse
    rewritten.assert_exact(count=50)


def test_a_vector_that_sums_to_zero_is_not_taken_for_its_partial_sums():
    source = """data int N; data int J; data vector[N] y; data int<lower=1, upper=J>[N] g; data matrix[N, 6] X;
    sum_to_zero_vector[J] u ~ normal(0, 1); vector[6] b ~ normal(0, 1); vector[6] c ~ double_exponential(0, 1);
    real<lower=0> sigma ~ exponential(1); y ~ normal(u[g] + X * (b + c), sigma);"""
    Rewritten(source, data_for(source, rows=4000)).assert_exact(count=50)


@pytest.mark.parametrize("name", ["an autoregression from the library", "a penalty on differences"])
def test_the_work_of_a_series_is_linear_in_its_length(name):
    source = PROGRAMS[name][0]
    short, long = (Rewritten(source, data_for(source, rows=rows)).program.data_facts.tables for rows in (100, 1000))
    assert sum(table.size for table in long.values()) < 13 * sum(table.size for table in short.values())
    assert len(long) < 2.5 * len(short)


def test_a_series_far_from_zero_keeps_its_digits_as_its_steps_vanish():
    source = """data int N; data vector[N] y; real<lower=0> tau; vector[N] z ~ std_normal(); real a;
    y ~ normal(a + cumulative_sum(tau * z), 0.01);"""
    y = 1e4 + np.random.default_rng(1).normal(0, 0.01, 80)
    engine, steps = Rewritten(source, {"y": y}).engine, np.tril(np.ones((80, 80)))

    def exact(log_tau):
        """Of the differences, which do not depend on `a`."""
        covariance = np.diff(np.diff(np.exp(2 * log_tau) * steps @ steps.T + 1e-4 * np.eye(80), axis=0), axis=1)
        return stats.multivariate_normal.logpdf(np.diff(y), cov=covariance) + log_tau

    offsets = [engine.gradient(np.array([log_tau]))[0] - exact(log_tau) for log_tau in (-4.0, -8.0, -12.0)]
    assert np.ptp(offsets) < 1e-3


def test_an_improper_posterior_is_not_given_draws():
    source = _WALK + "real a; real b; y ~ normal(a + b + f, sigma);"
    rewritten = Rewritten(source, data_for(source))
    points = np.random.default_rng(0).normal(size=(20, rewritten.engine.dimension))
    assert not rewritten.integrated or rewritten.engine.rows_at(points, 1)[1].any()


def test_a_kernel_that_is_singular_to_rounding_is_sampled():
    source = """data int N; data vector[N] x; data vector[N] y; real<lower=0> size ~ lognormal(5, 0.1);
    vector[N] z ~ std_normal();
    y ~ normal(cholesky_decompose(add_diag(gp_exp_quad_cov(to_array_1d(x), size, 1.0), 1e-12)) * z, 1);"""
    data = data_for(source, rows=40)
    fit = slicstan.Model(source).sample(data, seed=1, draws=400, chains=2)
    sizes = np.exp(np.linspace(4, 6, 200))
    kernel = np.exp(-0.5 * np.subtract.outer(data["x"], data["x"]) ** 2)
    logs = [stats.multivariate_normal.logpdf(data["y"], cov=size**2 * kernel + np.eye(40)) for size in sizes]
    weights = special.softmax(logs + stats.norm.logpdf(np.log(sizes), 5, 0.1))
    assert fit["size"].mean() == pytest.approx(weights @ sizes, rel=0.02)
    assert fit["z"].shape == (800, 40)


@pytest.mark.parametrize(("jitter", "is_raised"), [("1e-15", True), ("1e-7", False)])
def test_latents_that_are_drawn_for_more_jitter_are_not_used_to_predict(jitter, is_raised):
    source = f"""data int N; data vector[N] x, y; real<lower=1, upper=3> size; vector[N] z ~ std_normal();
    y ~ normal(cholesky_decompose(add_diag(gp_exp_quad_cov(to_array_1d(x), size, 1.0), {jitter})) * z, 0.01);"""
    x = np.linspace(0, 2, 30)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = slicstan.Model(source).sample({"x": x, "y": np.sin(x)}, seed=1, chains=1, draws=100)
    assert any("`z` is singular to rounding" in str(each.message) for each in caught) == is_raised
    if is_raised:
        with pytest.raises(slicstan.SlicStanError, match="singular to rounding"):
            fit.log_likelihood()
    else:
        np.testing.assert_allclose(fit.predict(seed=1)["y"].mean(axis=0), np.sin(x), atol=0.01)


_KERNEL = """data int N; data int J; data int[N] g; data vector[N] y; data vector[J] place;
real<lower=0> size ~ gamma(3, 3); real<lower=0> sigma ~ gamma(3, 3);
matrix[J, J] L = cholesky_decompose(add_diag(gp_exp_quad_cov(to_array_1d(place), size, 0.5), 0.01));
vector[J] z ~ std_normal(); vector[J] e = L * z;"""


@pytest.mark.parametrize(
    "rest",
    [
        "vector[J] f; target += 0.5 * multi_normal_cholesky_lpdf(f | place, L); y ~ normal(e[g] + f[g], sigma);",
        "vector[J] f ~ multi_normal_cholesky(place, L); y ~ normal(e[g] + (N < 0) * f[g], sigma);",
        "vector[J] f ~ multi_normal_cholesky(e, L); y ~ normal(f[g] - e[g], sigma);",
    ],
)
def test_a_process_with_a_tempered_prior_or_that_no_row_reads_is_exact(rest):
    rewritten = Rewritten(_KERNEL + rest, data_for(_KERNEL))
    assert rewritten.is_sparse
    rewritten.assert_exact(count=50)


def test_a_process_has_no_density_where_its_factor_is_negative():
    source = "real q; vector[J] f ~ multi_normal_cholesky(place, q * L); y ~ normal(e[g] + f[g], sigma);"
    rewritten = Rewritten(_KERNEL + source, data_for(_KERNEL))
    assert rewritten.integrated == {"f", "z"}
    assert np.isfinite(rewritten.engine.gradients(np.array([[0, 0, 0.5], [0, 0, -0.5]]))[0]).tolist() == [True, False]
