"""The likelihood that is compiled for one data set has the density of the source, by the reference interpreter."""

import numpy as np
import pytest
from scipy import special
from support.optimising import compiling_all_rows

import slicstan
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import stan_data
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.optimisations.rows import NAME
from slicstan.passes.optimisations.rows.formulas import FORMULAS
from slicstan.passes.schedule import REWRITES
from slicstan.sampling.tuning.forms import suited

OTHERS = ["forward-sampling", *[rewrite.name for rewrite in REWRITES if rewrite.name != NAME]]
HEAD = """data int N; data int[N] g; data int[N] h; data int[N] yes; data int[N] k; data int[N] rank;
data vector[N] x; data vector[N] t; data matrix[N, 2] X;
vector[4] u; vector[5] v; vector[2] b; real<lower=0> s; ordered[3] c;
vector[N] eta = X * b; for (n in 1:N) eta[n] += u[g[n]] * 1;"""
RNG = np.random.default_rng(1)
DATA = {
    "g": np.repeat([1, 2, 3, 4], 5),
    "h": np.tile([1, 2, 3, 4, 5], 4),
    "yes": RNG.integers(0, 2, 20),
    "k": RNG.integers(0, 5, 20),
    "rank": RNG.integers(1, 5, 20),
    "x": RNG.normal(size=20),
    "t": RNG.uniform(0.1, 0.9, 20),
    "X": RNG.normal(size=(20, 2)),
}
LIKELIHOODS = [
    "yes ~ bernoulli_logit(u[g] + v[h]); yes ~ bernoulli(Phi(eta)); yes ~ bernoulli(inv_logit(u[g] - x));",
    "yes ~ bernoulli_logit(exp(v[h]) .* (u[g] - 2 * v[h])); target += bernoulli_logit_glm_lpmf(yes | X, u[g], b);",
    "k ~ binomial_logit(6, eta); k ~ binomial(4, inv_logit(v[h])); k ~ poisson_log(eta); k ~ poisson(t .* exp(eta));",
    "k ~ neg_binomial_2_log(eta, s); k ~ neg_binomial_2(s + exp(eta), 3);",
    "rank ~ ordered_logistic(eta, c); for (n in 1:N) target += t[n] * ordered_logistic_lpmf(rank[n] | u[g[n]], c);",
    "rank ~ ordered_probit(eta, c);",
    "for (n in 1:N) { rank[n] ~ categorical_logit([0, eta[n], s, b[1]]'); rank[n] ~ categorical_logit(u * x[n]); }",
    "x ~ normal(eta, exp(v[h])); t ~ lognormal(eta, s); x ~ student_t(4, eta, s); x ~ student_t(s, eta, 2);",
    "t ~ exponential(exp(eta)); t ~ gamma(s, s / exp(eta)); t ~ weibull(s, exp(eta) / tgamma(1 + 1 / s));",
    "vector[N] mu = inv_logit(eta); t ~ beta(mu * s, (1 - mu) * s);",
    """target += normal_lcdf(x | eta, s); target += normal_lccdf(x | u[g], s);
    target += lognormal_lcdf(t | eta, s); target += lognormal_lccdf(t | v[h], s);""",
    """int count = 0; int[N] late; for (n in 1:N) if (yes[n]) { count += 1; late[count] = n; }
    target += weibull_lccdf(t[late[1:count]] | s, exp(eta[late[1:count]]));
    for (n in 1:N) if (k[n] > 2) target += weibull_lcdf(t[n] | s, 2); else if (k[n] && t[n] > 0.3)
      target += exponential_lcdf(t[n] | s); else target += exponential_lccdf(t[n] | exp(eta[n]));""",
    """real inflated_lpmf(int y, real e, real p) {
      if (y == 0) return log_mix(p, 0, poisson_log_lpmf(0 | e));
      return bernoulli_lpmf(0 | p) + poisson_log_lpmf(y | e);
    }
    for (n in 1:N) k[n] ~ inflated(eta[n], inv_logit(v[1]));""",
    """real steps(vector d, int i) { if (i == 0) return 0; return sum(d[1:i]); }
    for (n in 1:N) { real lp = 0; int j = 1; while (j <= k[n]) { lp += log1m_inv_logit(v[j] - eta[n]); j += 1; }
      target += lp + bernoulli_logit_lpmf(yes[n] | steps(u, k[n])); }""",
    """matrix[2, 2] M = [b', [s, u[1]]] * [b', b']; array[2] vector[4] A = {cumulative_sum(u), softmax(u)};
    for (i in 1:2) for (n in 1:N) yes[n] ~ bernoulli_logit(M[i, 1 + yes[n]] * x[n] + A[i, g[n]]);""",
]


def compiled(source, data=DATA):
    model = slicstan.Model(source, disable=OTHERS)
    inputs = read_inputs(model._draft, data).values
    program = suited(model._draft, inputs)[0]
    acts = {each.is_applied for each in program.context.decisions if each.topic == NAME} == {True}
    return model, StanliModel(program.for_stanli, stan_data(program, inputs), 1, fast_math=True), acts


def assert_same_density(model, engine, points, data=DATA):
    values = engine.values_at(points, list("uvbsc"))
    expected = [model.log_density(data, {name: each[at] for name, each in values.items()}) for at in range(len(points))]
    jacobians = np.log(values["s"]) + np.log(np.diff(values["c"])).sum(axis=1)
    densities, gradients = engine.gradients(points)
    assert np.ptp(densities - jacobians - expected) < 1e-9 * max(1, abs(densities).max())
    step = 1e-6 * RNG.normal(size=points.shape)
    change = (engine.gradients(points + step)[0] - engine.gradients(points - step)[0]) / 2
    np.testing.assert_allclose((gradients * step).sum(axis=1), change, rtol=2e-3)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_density_and_its_gradient_are_kept(likelihood):
    with compiling_all_rows():
        model, engine, acts = compiled(HEAD + likelihood)
    assert acts
    assert_same_density(model, engine, RNG.uniform(-1, 1, (3, engine.dimension)))


def test_every_formula_is_tried():
    text = " ".join(LIKELIHOODS)
    assert all(name in text or f"~ {name[:-5]}(" in text for name in FORMULAS)


@pytest.mark.parametrize("likelihood", [*LIKELIHOODS[:2], "k ~ binomial_logit(6, eta);"])
def test_extreme_log_odds_do_not_overflow(likelihood):
    with compiling_all_rows():
        model, engine, _ = compiled(HEAD + likelihood.split(";")[0] + ";")
    points = RNG.uniform(-1, 1, (3, engine.dimension))
    points[1, :4], points[2, :4] = [150, -150, 60, 3], [900, -900, 800, 0]
    assert_same_density(model, engine, points)


def test_a_far_tail_does_not_underflow():
    with compiling_all_rows():
        _, engine, _ = compiled("data int N; data vector[N] x; real m; target += normal_lcdf(x | m, 1);")
    points = np.array([[0.0], [60.0]])
    expected = special.log_ndtr(DATA["x"] - points).sum(axis=1)
    np.testing.assert_allclose(np.diff(engine.gradients(points)[0]), np.diff(expected))


def test_a_huge_precision_gives_the_poisson_limit():
    with compiling_all_rows():
        _, engine, _ = compiled(
            "data int N; data int[N] k; data vector[N] x; real m; real p; k ~ neg_binomial_2_log(m + x, exp(p));"
        )
    points = np.array([[0.0, 45], [1.0, 50]])
    rates = points[:, :1] + DATA["x"]
    expected = (DATA["k"] * rates - np.exp(rates)).sum(axis=1)
    np.testing.assert_allclose(np.diff(engine.gradients(points)[0]), np.diff(expected))


@pytest.mark.parametrize(
    "likelihood",
    [
        "t ~ exponential(eta + 3);",
        "rank ~ ordered_logistic(eta, u[1:3]);",
        "k ~ bernoulli_logit(eta);",
        "yes ~ bernoulli_logit(u[h]);",
        "yes ~ bernoulli_logit(u);",
        "for (n in 1:N) yes[n] ~ bernoulli_logit(eta[n] > 0 ? 1 : s);",
        "k ~ poisson_log(eta + log(to_vector(yes)));",
    ],
)
def test_what_may_be_invalid_is_left_alone(likelihood):
    model = slicstan.Model(HEAD + likelihood, disable=OTHERS)
    with compiling_all_rows():
        program = suited(model._draft, read_inputs(model._draft, DATA).values)[0]
    assert [each.is_applied for each in program.context.decisions if each.topic == NAME] == [False]


def test_a_recursion_is_read_as_the_program_computes_it():
    data = {name: np.concatenate([values] * 2) for name, values in DATA.items()}
    likelihood = """vector[N] w = eta; yes ~ bernoulli_logit(w); for (n in 2:N) w[n] += w[n - 1] / 2;
        k ~ poisson_log(w / 3); w = reverse(w); yes ~ bernoulli_logit(w);"""
    with compiling_all_rows():
        model, engine, acts = compiled(HEAD + likelihood, data)
    assert acts
    assert_same_density(model, engine, RNG.uniform(-1, 1, (3, engine.dimension)), data)


def test_repeated_rows_are_computed_once_and_the_fit_is_right():
    rng = np.random.default_rng(0)
    group, treated = rng.integers(1, 7, 3000), rng.integers(0, 2, 3000)
    data = {"group": group, "treated": treated, "y": rng.integers(1, 4, 3000)}
    model = slicstan.Model(
        """data int N; data int J; data int<lower=1, upper=J>[N] group; data vector[N] treated; data int[N] y;
        vector[J] u ~ normal(0, 1); real b ~ normal(0, 1); ordered[2] c ~ normal(0, 2);
        for (n in 1:N) y[n] ~ ordered_logistic(u[group[n]] + b * treated[n], c);"""
    )
    assert "distinct rows" in model.explain(data)
    program = model._program_for(data)
    assert max(v.decl.numbers.size for v in program.interface.inputs if v.decl.numbers is not None) < 100
    assert model.sample(data, seed=1, chains=2, draws=300).verify().passed


def test_the_densities_in_a_recurrence_come_from_a_table():
    forward = """vector[2] before = b; vector[2] now;
        for (n in 2:N) {
          for (state in 1:2) now[state] = log_sum_exp(before - v[state]) + poisson_log_lpmf(k[n] | u[state] + x[n - 1])
            - normal_lpdf(x[n] | before[1] / 50, 1) + lognormal_lpdf(t[n] | eta[n], s);
          before = now;
        }
        target += log_sum_exp(before);"""
    with compiling_all_rows():
        model, engine, _ = compiled(HEAD + forward)
    assert "poisson_log_lpmf" not in engine._stan
    assert_same_density(model, engine, RNG.uniform(-1, 1, (3, engine.dimension)))


def test_an_output_with_repeated_rows_keeps_its_values():
    data = {name: np.concatenate([values] * 60) for name, values in DATA.items()}
    _, engine, acts = compiled(
        HEAD + "real[N] p; for (n in 1:N) p[n] = inv_logit(eta[n] + v[h[n]]); yes ~ bernoulli(p);", data
    )
    values = engine.values_at(RNG.uniform(-1, 1, (1, engine.dimension)), ["p", "u", "v", "b"])
    p, u, v, b = (each[0] for each in values.values())
    assert acts
    assert "for (" not in engine._stan
    np.testing.assert_allclose(p, special.expit(data["X"] @ b + u[data["g"] - 1] + v[data["h"] - 1]))


def test_squares_that_the_data_make_linear_are_reduced_to_few_rows():
    data = {name: np.concatenate([values] * 10) for name, values in DATA.items()}
    data["x"] = RNG.normal(size=200)
    model, engine, acts = compiled(HEAD + "x ~ normal(eta .* (1 + 0 * v[h]) + v[h], s);", data)
    assert acts
    assert "[200" not in engine._stan
    assert_same_density(model, engine, RNG.uniform(-1, 1, (3, engine.dimension)), data)


@pytest.mark.parametrize(
    "computed",
    [
        "matrix[N, N] K = X * X' + diag_matrix(t); vector[N] f = eigenvectors_sym(K)[:, 1:4] * u;",
        "matrix[N, N] B = eigenvectors_sym(X * X' + diag_matrix(t)); vector[N] f = B[:, 1:4] * u;",
        "int[N] order = sort_indices_desc(yes); vector[N] f = u[g[order]] + v[h];",
    ],
)
def test_the_likelihood_agrees_with_outputs_whose_signs_or_ties_the_engine_chooses(computed):
    with compiling_all_rows():
        _, engine, _ = compiled(HEAD + computed + "yes ~ bernoulli_logit(f);")
    points = RNG.uniform(-1, 1, (3, engine.dimension))
    f, s, c = engine.values_at(points, ["f", "s", "c"]).values()
    expected = special.log_expit((2 * DATA["yes"] - 1) * f).sum(axis=1) + np.log(s) + np.log(np.diff(c)).sum(axis=1)
    assert np.ptp(engine.gradients(points)[0] - expected) < 1e-9


@pytest.mark.parametrize(
    "likelihood",
    [
        "for (n in 1:N) yes[n] ~ bernoulli_logit(eta[n] + sum(lbeta(t[2:1], t[2:1])));",
        """real before = 0;
        for (n in 1:N) before = log_sum_exp(before, s) + poisson_log_lpmf(k[n] | sum(u[1:rank[n]]));
        target += before;""",
    ],
)
def test_slices_may_be_empty_or_differ_in_length(likelihood):
    with compiling_all_rows():
        model, engine, _ = compiled(HEAD + likelihood)
    assert_same_density(model, engine, RNG.uniform(-1, 1, (3, engine.dimension)))


def test_a_value_is_not_taken_to_have_the_range_of_one_that_may_replace_it():
    source = """vector[4] rate = cumulative_sum(u);
    for (pass in 1:2) { if (pass > N) { rate = exp(u); k ~ poisson(rate[g]); } 0 ~ poisson(rate[g]); }"""
    with compiling_all_rows():
        _, engine, _ = compiled(HEAD + source)
    densities = engine.gradients(np.outer([1.0, -1.0], np.ones(engine.dimension)))[0]
    assert np.isfinite(densities).tolist() == [True, False]
