"""Which terms are priors, likelihood and opaque. The account is static, so nothing here runs the engine."""

import pytest

from slicstan import Model
from slicstan.outcomes.account import account_of
from slicstan.outcomes.generative_form import generative_form

HEAD = "data int N; data vector[N] y; data vector[N] x; real m ~ normal(0, 1); real<lower=0> s ~ exponential(1);\n"
PLAIN = "y ~ normal(m * x, s);\n"
EDGES = "data int E; data int[E] a; data int[E] b;"


def compiled(text):
    return Model(HEAD + text, optimize=False)._compiled


def last_line(text):
    """What the terms of the last line are."""
    entries = account_of(compiled(text)).entries
    return {(each.kind.value, *each.variables) for each in entries if each.span.line == text.count("\n") + 2}


@pytest.mark.parametrize(
    "text",
    [
        "target += normal_lpdf(y | m, s) - N * log(Phi(m / s));",
        "y ~ normal(m, s);\ntarget += -N * normal_lccdf(0 | m, s);",
        "real power ~ normal(1, 1); (y .^ power - 1) / power ~ normal(m, s);\ntarget += (power - 1) * sum(log(y));",
        "m * x - y ~ normal(0, s);",
        "y - x ~ normal(m, s);",
        "x .* y ~ normal(m * x, s);",
        "y[1:(N - 1)] - y[2:N] ~ normal(m, s);",
        "(y - mean(y)) / sd(y) ~ normal(m, s);",
        "for (n in 1:N) if (x[n] > 0) target += normal_lccdf(2 | m, s); else y[n] ~ normal(m, s);",
        "for (n in 1:N) if (x[n] > 0) y[n] ~ exponential(s);\nfor (n in 1:N) if (x[n] <= 0) target += m - s * y[n];",
        "target += normal_lccdf(y | m, s);",
    ],
)
def test_these_are_wholly_the_likelihood_of_y(text):
    assert last_line(text) == {("likelihood", "y")}


@pytest.mark.parametrize(
    ("text", "parameters"),
    [
        ("target += -square(m);", "m"),
        ("s + m * x ~ normal(0, 10);", "m s"),
        ("data real centre; real t; (t - centre) / 2 ~ std_normal();", "t"),
        ("data int K; data real rate; vector[K] t; target += -rate * sum(abs(t));", "t"),
        (EDGES + "vector[N] t; target += -0.5 * dot_self(t[a] - t[b]); sum(t) ~ normal(0, 0.001 * N);", "t"),
        ("data matrix[N, N] Q; vector[N] t; target += 0.5 * N * log(s) - 0.5 * s * quad_form(Q, t);", "t"),
        ("vector<lower=0>[N] t ~ normal(s, m); target += -N * normal_lccdf(0 | s, m);", "t"),
        ("vector[N] t ~ normal(x, s);", "t"),
        ("vector[N] t; t[1] ~ normal(0, 1); for (n in 2:N) (t[n] - t[n - 1]) / sqrt(x[n]) ~ normal(0, s);", "t"),
    ],
)
def test_these_are_priors(text, parameters):
    assert last_line(PLAIN + text) == {("prior", *parameters.split())}


def test_a_prior_in_one_statement_with_a_density_stays_a_prior():
    text = "vector[N] t; for (n in 1:N) target += normal_lpdf(y[n] | t[n], s) - square(t[n]);"
    assert last_line(text) == {("likelihood", "y"), ("prior", "t")}


def test_a_limit_that_is_an_outcome_too_does_not_take_the_tail():
    text = "x ~ gamma(2, s);\nfor (n in 1:N) if (n > 2) target += normal_lccdf(x[n] | m, s); else y[n] ~ normal(m, s);"
    assert last_line(text) == {("likelihood", "y")}


@pytest.mark.parametrize(
    "text",
    [
        "for (n in 1:N) target += m - exp(m) * y[n];",
        "target += -0.5 * dot_self(y - m) / square(s) - N * log(s);",
        "data real z; target += -square(z - m);",
        "data int[N] c; simplex[3] p; for (n in 1:N) target += log(p[c[n]]);",
        EDGES + "vector[5] t ~ normal(0, 1);\ntarget += sum(log_inv_logit(t[a] - t[b]));",
        "for (n in 1:N) target += x[n] > 0 ? normal_lcdf(m | 0, 1) : normal_lccdf(m | 0, 1);",
        "for (n in 1:N) (y[n] > 0) ~ bernoulli_logit(m);",
        "m ~ normal(y, 1);",
        "data int[N] g; vector[3] t; for (n in 1:N) t[g[n]] ~ normal(y[n], 1);",
        "(y - m) / s ~ std_normal();",
        "x .* y ~ normal(m, s);",
        "square(y) ~ normal(m, s);",
        "for (n in 2:(N - 1)) y[n] - 0.5 * (y[n - 1] + y[n + 1]) - x[n] ~ normal(m, s);",
        "for (n in 1:N) target += log_mix(0.5, normal_lpdf(y[n] | m, s), normal_lpdf(x[n] | m, s));",
        "for (n in 1:N) target += log_mix(0.5, normal_lpdf(log(y[n]) | m, s), normal_lpdf(y[n] | m, s));",
        PLAIN + "target += -N * log(Phi(m));",
        PLAIN + "target += -N * normal_lccdf(0 | m, 2 * s);",
        PLAIN + "data int C; target += C * normal_lccdf(2 | m, s);",
        PLAIN + "data real limit; vector<lower=limit>[2] unseen ~ normal(m, s);",
    ],
)
def test_these_are_opaque(text):
    assert {kind for kind, *_ in last_line(text)} == {"opaque likelihood"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("for (n in 1:N) if (y[n] > 0) y[n] ~ normal(m, s);", "other terms are written"),
        ("for (n in 1:N) if (y[n] > 2) target += log(s); else y[n] ~ normal(m, s);", "other than against 0 or 1"),
        ("for (n in 1:N) target += s * normal_lpdf(y[n] | m, 1);", "weight depends on unknowns"),
        ("for (n in 1:N) target += x[n] * normal_lpdf(y[n] | m, s) - normal_lccdf(0 | m, s);", "different weights"),
        ("for (n in 1:N) y[n] ~ normal(m, s); target += normal_lccdf(y | m, s);", "more than one term"),
        ("for (n in 1:N) if (y[n] == 0) y[n] ~ normal(m, s); else y[n] ~ lognormal(m, s);", "needs a probability"),
    ],
)
def test_terms_that_are_no_distribution_are_not_drawn_from(text, words):
    assert words in generative_form(compiled(text)).refusals["y"].cause
