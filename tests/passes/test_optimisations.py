"""The rewrites that make gradients cheaper keep the density and the outputs, by the interpreter and on the engine."""

import random

import numpy as np
import pytest
from support.changes import compiled_with, has_applied
from support.engine import assert_engine_agrees
from support.generator import random_program
from support.running import assert_same_meaning

from slicstan.passes.optimisations import OPTIMISATIONS

ALL = [rewrite.name for rewrite in OPTIMISATIONS]
HEAD = """data int<lower=0> N; data int K; data vector[N] x; data real[N] y; data int[N] g; data int[N] k;
data matrix[N, K] X; data vector[K][N] V; real m; real<lower=0> s; real<lower=0, upper=1> w; vector[K] b;
matrix[K, K] B; vector[K][K] C;
"""


def data_of(rows):
    rng = np.random.default_rng(rows)
    reals = {"x": rng.uniform(0.5, 2, rows), "y": rng.normal(size=rows)}
    ints = {"g": rng.integers(1, 4, rows), "k": rng.integers(0, 2, rows)}
    return {"N": rows, "K": 3, "X": rng.normal(size=(rows, 3)), "V": rng.normal(size=(rows, 3)), **reals, **ints}


VECTORISED = [
    "for (n in 1:N) y[n] ~ normal(m + b[g[n]] * x[n], s);",
    "for (n in 1:N) y[n] ~ student_t(3, X[n] * b, s / x[n]);",
    "for (n in 1:N) y[n] ~ normal(dot_product(V[n], b) + X[n] * C[g[n]] + B[g[n]] * V[n], m);",
    "for (n in 3:N) y[n] ~ normal(m * y[n - 1] - w * y[n - 2] + n / 2, s);",
    "for (n in 1:N) { real t = m; for (j in 1:K) t += X[n, j] * b[j]; k[n] ~ bernoulli(inv_logit(t)); }",
    "for (n in 1:N) { int h = g[N + 1 - n]; (k[n] + 1) ~ poisson(exp(B[h, 2]) ^ 2); }",
    "vector[N] u; real[N] v; for (n in 1:N) { u[n] = m * x[n]; v[n] = u[n] + s; y[n] ~ normal(u[n], 1); }",
    "vector[N] u; for (n in 1:N) { u[n] = 0; for (j in 1:K) u[n] += b[j] * V[n, j]; } y ~ normal(u, s);",
    "matrix[2, N] U; for (n in 1:N) { U[1, n] = m; U[2, n] = U[1, n] * x[n]; } y ~ normal(U[2], s);",
    "vector[N] r; for (n in 1:N) { real t = m * x[n]; y[n] ~ normal(t, s); r[n] = normal_lpdf(y[n] | t, s); }",
    "for (n in 1:N) target += log_mix(w, normal_lpdf(y[n] | m, s), normal_lpdf(y[n] | 0, x[n]));",
    "for (n in 1:N) { vector[K] p = b; for (j in 1:K) p[j] += normal_lpdf(y[n] | j, s); target += log_sum_exp(p); }",
    "for (n in 1:N) { m ~ normal(0, s); x[n] ~ gamma(s, 1); target += log(m) - square(m - y[n]); }",
    "for (n in 1:N) g[n] ~ categorical(softmax(b));",
    "vector[N] u = x; for (j in 1:2) { u *= w; for (n in 1:N) u[n] += normal_lpdf(y[n] | b[j], s); } target += u;",
    "for (n in 1:N) V[n] ~ multi_normal(b, diag_matrix(exp(b)));",
    "for (n in 1:N) X[n] ~ multi_normal(b, diag_matrix(exp(b)));",
    "for (n in 1:N) y[n] ~ normal(m * x[1] + (k[n] == 1 ? 2 : x[n]) * s, 1);",
    "real f_lpdf(real a, real c) { return normal_lpdf(a | c, 2) + c; } for (n in 1:N) y[n] ~ f(m * x[n]);",
    "for (n in 1:N) target += "
    + " + ".join(
        f"{name}(w * x[n] / 2)"
        for name in """exp expm1 log sqrt square inv inv_sqrt inv_logit logit log1p_exp log_inv_logit log1m_inv_logit
        tanh sin cos abs""".split()
    )
    + ";",
]
LOOPS = [
    "vector[N + 1] u; u[1] = m; for (n in 1:N) { u[n + 1] = w * u[n]; y[n] ~ normal(u[n + 1], s); }",
    "vector[K] u = b; for (n in 1:N) u[g[n]] += m; 1 ~ normal(u, s);",
    "vector[N + K] u = rep_vector(0, N + K); for (n in 1:N) for (j in 1:K) u[n + j] = m * j; 1 ~ normal(u, s);",
    "real t = 0; for (n in 1:N) { t += m; y[n] ~ normal(t, s); }",
    "vector[N] u; vector[N] r; for (n in 1:N) { u[n] = m; r[n] = u[n]; u[n] += s; } y ~ normal(u, 1);",
    "for (n in 1:N) { if (y[n] < 0) break; y[n] ~ normal(m, s); }",
    "for (n in 1:N) if (k[n]) y[n] ~ normal(m, s);",
    "for (n in 1:N) x[n] ~ normal(m, s) T[y[n], ];",
    "for (n in 1:N) y[n] ~ normal(b, s);",
    "for (n in 1:N) y[n] ~ normal(B[g[n], k[n] + 1], s);",
]
# The rewrite, a program, and the block that then holds some text.
MOVED = [
    ("data-hoisting", "y ~ normal(m * log(x), s);", "transformed data", "log(x)"),
    ("data-hoisting", "for (n in 1:N) y[n] ~ normal(m * lgamma(x[n]), s);", "transformed data", "lgamma("),
    ("loop-invariants", "for (n in 1:N) y[n] ~ normal(x[n], exp(m));", "model", "= exp(m);\n  for"),
    ("loop-invariants", "for (n in 1:N) y[n] ~ normal(exp(m * x[2]), s);", "model", "if (1 <= N)"),
    ("shared-subexpressions", "y ~ normal(exp(m), s); x ~ normal(1, exp(m));", "model", "= exp(m);"),
    ("fusing", "k ~ bernoulli(inv_logit(m + X * b));", "model", "bernoulli_logit_glm(X, m, b)"),
    ("fusing", "vector[N] r = exp(X * b + x); k ~ poisson(r);", "model", "poisson_log_glm(X, x, b)"),
    ("fusing", "k ~ neg_binomial_2(exp(X * b), s);", "model", "neg_binomial_2_log_glm("),
    ("fusing", "k ~ binomial(g, inv_logit(m * x));", "model", "binomial_logit("),
    ("fusing", "g ~ categorical(softmax(b));", "model", "categorical_logit(b)"),
    ("fusing", "target += normal_lpdf(y | X * b + m, s);", "model", "normal_id_glm_lpdf("),
    ("reported-parts", "vector[N] u = exp(X * b + x); y[3:N] ~ normal(u[3:N], s);", "generated quantities", "] u = "),
    ("reported-parts", "real[2] u; u[1] = m; u[2] = tan(u[1]); y ~ normal(u[1], s);", "generated quantities", "tan("),
    (
        "reported-parts",
        "vector[N + 3] u; u[1] = m; for (n in 1:N) u[n + 1] = w * u[n]; for (n in 2:3) u[N + n] = tan(u[N + n - 1]);"
        "y ~ normal(u[2:N + 1], s);",
        "generated quantities",
        "tan(",
    ),
]
UNMOVED = [
    ("data-hoisting", "y ~ normal(N > 9 ? log(x[9]) : m, s);"),
    ("data-hoisting", "if (N > 9) y ~ normal(m * log(x[9]), s);"),
    ("loop-invariants", "real t = m; for (n in 1:N) { y[n] ~ normal(exp(t), s); t = x[n]; }"),
    ("shared-subexpressions", "vector[K] u = b; y ~ normal(exp(u[1]), s); u[1] = m; x ~ normal(exp(u[1]), s);"),
    ("shared-subexpressions", "if (N > 9) y ~ normal(exp(m), s); x ~ normal(exp(m), s);"),
    ("fusing", "vector[K] u = b; real r = exp(u[1]); u[1] = m; k ~ poisson(r); u ~ normal(0, 1);"),
    ("reported-parts", "real[2] u; u[2] = tan(m); u[1] = u[2]; y ~ normal(u[1], s);"),
]


def check(compiled):
    assert assert_same_meaning(compiled, data_of(6))
    for rows in (0, 1):
        assert assert_same_meaning(compiled, data_of(rows)) or rows == 1


@pytest.mark.parametrize("body", VECTORISED)
def test_loop_becomes_vector_statements(body):
    compiled = compiled_with(HEAD + body, *ALL)
    assert has_applied(compiled, "vectorising")
    check(compiled)
    assert assert_engine_agrees(compiled_with(HEAD + body, "vectorising"), data_of(6), fast_math=True)


@pytest.mark.parametrize("body", LOOPS)
def test_loop_stays(body):
    assert not has_applied(compiled_with(HEAD + body, "vectorising"), "vectorising")


@pytest.mark.parametrize(("name", "body", "block", "text"), MOVED)
def test_work_moves(name, body, block, text):
    compiled = compiled_with(HEAD + body, name)
    blocks = {part.partition(" {")[0]: part for part in compiled.listing.text.split("\n}\n")}
    assert [title for title, part in blocks.items() if text in part] == [block]
    assert assert_same_meaning(compiled, data_of(6)) and assert_same_meaning(compiled, data_of(0))
    assert assert_engine_agrees(compiled, data_of(6), fast_math=True)


@pytest.mark.parametrize(("name", "body"), UNMOVED)
def test_work_stays(name, body):
    assert not has_applied(compiled_with(HEAD + body, name), name)


def random_loop(rng):
    """Statements that often depend on other turns, in the ways that the pass must see."""

    def index():
        return rng.choice(["n", "n", "n", "n", "n + 1", "g[n]", "2"])

    def value(depth=2):
        if not depth:
            return rng.choice(["m", "t", "x[n]", "n", "b[g[n]]", f"u[{index()}]", f"v[{index()}]", "X[n] * b", "k[n]"])
        form = rng.choice(["{} + {}", "{} * {}", "({}) - ({})", "sin({})", "({}) / (1 + square({}))", "{}"])
        return form.format(value(depth - 1), value(depth - 1))

    def statement():
        place = rng.choice(["t", f"u[{index()}]", f"v[{index()}]"])
        forms = [f"{place} = {{}};", f"{place} += {{}};", f"for (j in 1:2) {place} += j * ({{}});"]
        return rng.choice([*forms, "y[n] ~ cauchy({}, s);", "target += {};"]).format(value(rng.randint(0, 2)))

    body = " ".join(statement() for _ in range(rng.randint(1, 3)))
    start = "vector[N + 3] u = rep_vector(w, N + 3); real[N + 3] v = rep_array(s, N + 3);"
    start += rng.choice(["", "", "for (i in 1:2)"])
    return f"{HEAD}{start} for (n in {rng.choice('12')}:N) {{ real t = m; {body} }} 1 ~ normal(u[1:N], 9);"


def test_random_loops():
    rng, vectorised = random.Random(1), 0
    for _ in range(80):
        compiled = compiled_with(random_loop(rng), *ALL)
        vectorised += has_applied(compiled, "vectorising")
        assert assert_same_meaning(compiled, data_of(5)) and assert_same_meaning(compiled, data_of(0))
    assert vectorised > 15


def test_random_programs():
    rng, changed = random.Random(2), 0
    for _ in range(25):
        source, data = random_program(rng, draws=False)
        compiled = compiled_with(source, *ALL)
        changed += any(has_applied(compiled, name) for name in ALL)
        assert_same_meaning(compiled, data)
    assert changed
