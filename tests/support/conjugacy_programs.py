"""Many spellings of a few models, each with the parameters that a pass should take away from HMC."""

import re

import numpy as np

INPUTS = {
    "N": "int<lower=0> N",
    "J": "int<lower=0> J",
    "K": "int<lower=0> K",
    "H": "int<lower=0> H",
    "g": "int[N] g",
    "h": "array[N] int<lower=1, upper=H> h",
    "up": "int[J] up",
    "sizes": "int[J] sizes",
    "x": "vector[N] x",
    "v": "real[N] v",
    "w": "vector<lower=0>[N] w",
    "X": "matrix[N, K] X",
    "u": "vector[J] u",
    "se": "vector[J] se",
    "U": "matrix[J, K] U",
    "y": "vector[N] y",
    "Y": "matrix[J, K] Y",
    "flag": "int[N] flag",
    "count": "int[N] count",
    "trials": "int[N] trials",
    "table": "int[J, K] table",
}


def with_inputs(program):
    """Declares the inputs that a program mentions."""
    used = set(re.findall(r"\w+", program))
    used |= {word for name in used & INPUTS.keys() for word in re.findall(r"\w+", INPUTS[name])}
    return "".join(f"data {INPUTS[name]};\n" for name in INPUTS if name in used) + program


def inputs(rows=14, groups=4, columns=2, seed=1):
    """The last group has no rows, and the first has one."""
    rng = np.random.default_rng(seed)
    g = np.append(1, rng.integers(2, max(3, groups), rows))[:rows]
    trials = rng.integers(0, 9, rows)
    return {
        "N": rows,
        "J": groups,
        "K": columns,
        "H": 3,
        "g": rng.permutation(g),
        "h": rng.integers(1, 4, rows),
        "up": rng.integers(1, 4, groups),
        "sizes": np.bincount(g - 1, minlength=groups),
        **{name: rng.normal(1, 2, rows) for name in ("x", "v", "y")},
        **{name: rng.normal(size=(groups, columns)) for name in ("U", "Y")},
        "w": rng.uniform(0.5, 2, rows),
        "X": rng.normal(1, 1, (rows, columns)),
        "u": rng.normal(size=groups),
        "se": rng.uniform(0.5, 2, groups),
        "flag": rng.integers(0, 2, rows),
        "trials": trials,
        "count": rng.binomial(trials, 0.4),
        "table": rng.integers(0, 6, (groups, columns)),
    }


def only_used(source, data):
    return {name: value for name, value in data.items() if f"data {INPUTS[name]};" in source}


def case(program, **sizes):
    """The whole source, and its data."""
    source = with_inputs(program)
    return source, only_used(source, inputs(**sizes))


_S = "real<lower=0> s ~ exponential(1); "
_T = _S + "real<lower=0> t ~ normal(0, 1); real m ~ normal(1, 3); "
_A = _T + "vector[J] a ~ normal(m, t); "
_B = _S + "real c ~ normal(1, 3); vector[K] b ~ normal(0.5, 2); "

GAUSSIAN = {
    "matrix": ("c b", _B + "y ~ normal(c + X * b, s);"),
    "glm": ("c b", _B + "y ~ normal_id_glm(X, c, b, s);"),
    "rows": ("c b", _B + "for (n in 1:N) target += normal_lpdf(y[n] | c + X[n] * b, s);"),
    "running sum": (
        "c b",
        _B + "for (n in 1:N) { real e = c; for (k in 1:K) e += b[k] * X[n, k]; y[n] ~ normal(e, s); }",
    ),
    "residuals": ("c b", _B + "vector[N] r = y - c - X * b; r ~ normal(0, s);"),
    "standardised": ("c b", _B + "(y - c - X * b) / s ~ std_normal(); target += -N * log(s);"),
    "function": (
        "c b",
        "real line(real p, row_vector q, vector r) { return p + dot_product(q, r); }"
        + _B
        + "for (n in 1:N) y[n] ~ normal(line(c, X[n], b), s);",
    ),
    "own density": (
        "c b",
        "real bell_lpdf(vector p, vector q, real r) { return normal_lpdf(p | q, r); }" + _B + "y ~ bell(c + X * b, s);",
    ),
    "own sum": (
        "c",
        "real bell_lpdf(real[] p, real[] q) { real lp = 0; for (n in 1:size(p)) lp += normal_lpdf(p[n] | q[n], 2);"
        "return lp; } real c ~ normal(0, 1); v ~ bell(c * v);",
    ),
    "lognormal": ("c b", _B + "w ~ lognormal(c + X * b, s);"),
    "known weights": ("c b", _B + "y ~ normal(c + X * b, s * w);"),
    "modelled scale": ("c b", _B + "real d ~ normal(0, 1); y ~ normal(c + X * b, s * exp(d * x / 4));"),
    "variance": ("c b", _B + "y ~ normal(c + X * b, sqrt(s));"),
    "ridge": ("b", _S + "real<lower=0> t ~ gamma(2, 2); vector[K] b ~ normal(0, t); y ~ normal(X * b, s);"),
    "scaled prior": ("b", _S + "vector[K] b ~ normal(1, 2 * s); y ~ normal(X * b, s);"),
    "horseshoe": ("b", _S + "vector<lower=0>[K] l ~ cauchy(0, 1); vector[K] b ~ normal(0, l); y ~ normal(X * b, s);"),
    "heavy intercept": ("b", _S + "real c ~ cauchy(0, 1); vector[K] b ~ normal(0, 1); y ~ normal(c + X * b, s);"),
    "bounded slope": ("c", _S + "real c ~ normal(0, 1); real<lower=0> d ~ normal(0, 1); y ~ normal(c + d * x, s);"),
    "two outcomes": ("c b", _B + "real<lower=0> t ~ gamma(2, 2); y ~ normal(c + X * b, s); u ~ normal(U * b - c, t);"),
    "guarded rows": ("c b", _B + "for (n in 1:N) if (flag[n]) y[n] ~ normal(c + X[n] * b, s);"),
    "two branches": (
        "c b",
        _B + "for (n in 1:N) if (flag[n]) y[n] ~ normal(c, s); else y[n] ~ normal(X[n] * b, 2 * s);",
    ),
    "skipped rows": ("c b", _B + "for (n in 1:N) { if (x[n] < 0) continue; y[n] ~ normal(c + X[n] * b, s); }"),
    "stopped early": ("c b", _B + "for (n in 1:N) { y[n] ~ normal(c + X[n] * b, s); if (x[n] > 3) break; }"),
    "while": ("c b", _B + "int n = 1; while (n <= N) { y[n] ~ normal(c + X[n] * b, s); n += 2; }"),
    "chosen mean": (
        "c d",
        _S + "real c ~ normal(0, 1); real d ~ normal(0, 1);for (n in 1:N) y[n] ~ normal(flag[n] ? c : d * x[n], s);",
    ),
    "lagged": (
        "c d",
        _S + "real c ~ normal(0, 1); real d ~ normal(0, 1); for (n in 2:N) y[n] ~ normal(c + d * y[n - 1], s);",
    ),
    "changing data": (
        "c b",
        _B + "real d = 0; for (n in 1:N) { d = d / 2 + x[n]; y[n] ~ normal(c * d + X[n] * b, s); }",
    ),
    "reassigned mean": ("c b", _B + "vector[N] e = X * b; y ~ normal(e, s); e = 2 * e + c; x ~ normal(e, s); e *= s;"),
    "integer division": ("c", _S + "real c ~ normal(0, 1); for (n in 1:N) y[n] ~ normal(c * (n %/% 3) + c / 2, s);"),
    "read and ignored": ("c", _S + "real c ~ normal(0, 1); y ~ normal(c, s); x ~ normal([1, c][1], 2);"),
    "undefined and unread": (
        "c",
        "real c ~ normal(0, 1); real d ~ student_t(4, 0, 1); y ~ normal(c + d, 1);"
        "for (n in 1:N) if (x[n] > 99) v[n] ~ normal(c + log(d - 5) * x[n], sqrt(d - 5));",
    ),
    "repeated": ("c", _S + "real c ~ normal(0, 1); for (k in 1:K) y ~ normal(c, s);"),
    "two priors": ("c", _S + "real c ~ normal(0, 1); c ~ normal(3, s); v ~ normal(c, s);"),
    "transformed": ("c", _S + "real<offset=2, multiplier=s> c ~ normal(2, s); y ~ normal(c, 1);"),
    "reported": ("c b", _B + "y ~ normal(c + X * b, s); real r = exp(c) * s; real p = normal_rng(c, s);"),
    "intercepts": ("m a", _A + "y ~ normal(a[g], s);"),
    "intercepts by row": ("m a", _A + "for (n in 1:N) y[n] ~ normal(a[g[n]], s); vector[J] r = a - m;"),
    "non-centred": ("m z", _T + "vector[J] z ~ std_normal(); vector[J] a = m + t * z; y ~ normal(a[g], s);"),
    "scale of any sign": (
        "z",
        _S + "real t ~ cauchy(0, 1); vector[J] z ~ std_normal(); y ~ normal(t * z[g], s);",
    ),
    "declared in a function": (
        "m a_z",
        "real near(real p, real q) { real z ~ normal(0, 1); return p + q * z; }"
        + _T
        + "real[J] a; for (j in 1:J) a[j] = near(m, t); v ~ normal(a[g], s);",
    ),
    "declared in a loop": ("m a", _T + "for (j in 1:J) { real a ~ normal(m, t); u[j] ~ normal(a, se[j]); }"),
    "ragged": (
        "m a",
        _A + "int p = 0; for (j in 1:J) for (i in 1:sizes[j]) { p += 1; y[p] ~ normal(a[j], s); }",
    ),
    "segments": (
        "m a",
        _A + "int p = 1; for (j in 1:J) { if (sizes[j]) segment(y, p, sizes[j]) ~ normal(a[j], s); p += sizes[j]; }",
    ),
    "panel": ("m a", _A + "for (j in 1:J) for (k in 1:K) Y[j, k] ~ normal(a[j] + U[j, k], s);"),
    "panel by row": ("m a", _A + "for (j in 1:J) Y[j] ~ normal(a[j], s);"),
    "group predictor": (
        "m d a b",
        _T + "real d ~ normal(0, 2); vector[J] a ~ normal(m + d * u, t); vector[K] b ~ normal(0, 1);"
        "y ~ normal(a[g] + X * b, s * w);",
    ),
    "slopes": (
        "m a b",
        _A + "real<lower=0> r ~ gamma(2, 2); vector[J] b ~ normal(m / 2, r); y ~ normal(a[g] + b[g] .* x, s);",
    ),
    "correlated": (
        "ab m",
        _S + "vector[2] m ~ normal(0, 2); cov_matrix[2] C ~ wishart(4, identity_matrix(2));"
        "array[J] vector[2] ab ~ multi_normal(m, C);"
        "for (n in 1:N) y[n] ~ normal(ab[g[n], 1] + ab[g[n], 2] * x[n], s);",
    ),
    "correlated, non-centred": (
        "z",
        _S + "vector<lower=0>[2] t ~ normal(0, 1); cholesky_factor_corr[2] L ~ lkj_corr_cholesky(2);"
        "matrix[2, J] z; to_vector(z) ~ std_normal(); matrix[J, 2] ab = (diag_pre_multiply(t, L) * z)';"
        "y ~ normal(ab[g, 1] + ab[g, 2] .* x, s);",
    ),
    "any number of slopes": (
        "b m",
        _S + "vector[K] m ~ normal(0, 2); vector<lower=0>[K] t ~ normal(0, 1); corr_matrix[K] C ~ lkj_corr(2);"
        "array[J] vector[K] b ~ multi_normal(m, quad_form_diag(C, t));"
        "for (n in 1:N) y[n] ~ normal(X[n] * b[g[n]], s);",
    ),
    "independent slopes": (
        "m b",
        _S + "vector[K] m ~ normal(0, 2); vector<lower=0>[K] t ~ normal(0, 1); matrix[J, K] b;"
        "for (k in 1:K) b[:, k] ~ normal(m[k], t[k]); y ~ normal(rows_dot_product(X, b[g]), s);",
    ),
    "accumulated": (
        "c z",
        _S + "real c; vector<lower=0>[K] t; cholesky_factor_corr[K] L; matrix[K, J] z; real prior = 0;"
        "prior += normal_lpdf(c | 0, 2); prior += student_t_lpdf(t | 3, 0, 2) - K * student_t_lccdf(0 | 3, 0, 2);"
        "matrix[J, K] r = transpose(diag_pre_multiply(t, L) * z); vector[J] first = r[:, 1];"
        "if (J > 0) { vector[N] e = rep_vector(0.0, N); e += c;"
        "for (n in 1:N) e[n] += first[g[n]] * v[n] + r[g[n], K] * x[n]; target += normal_lpdf(y | e, s); }"
        "target += prior; target += std_normal_lpdf(to_vector(z));",
    ),
    "array of effects": (
        "c b z",
        _B + "vector<lower=0>[K] t ~ normal(0, 1); array[K] vector[J] z; for (k in 1:K) z[k] ~ std_normal();"
        "vector[J] r = t[1] * z[1]; vector[N] e = c + r[g] .* x; y ~ normal_id_glm(X, e, b, s);",
    ),
    "second level": (
        "d z",
        _S + "matrix[K, K] d; to_vector(d) ~ normal(0, 2); vector<lower=0>[K] t ~ normal(0, 1);"
        "cholesky_factor_corr[K] L; matrix[K, J] z; to_vector(z) ~ std_normal();"
        "matrix[J, K] b = U * d + (diag_pre_multiply(t, L) * z)'; y ~ normal(rows_dot_product(b[g], X), s);",
    ),
    "crossed": ("m a b", _A + "real<lower=0> r ~ gamma(2, 2); vector[H] b ~ normal(0, r); y ~ normal(a[g] + b[h], s);"),
    "nested": ("m b a", _T + "vector[H] b ~ normal(m, s); vector[J] a ~ normal(b[up], t); y ~ normal(a[g], s);"),
    "scale for each group": (
        "m a",
        _T + "vector<lower=0>[J] r ~ gamma(2, 2); vector[J] a ~ normal(m, r); y ~ normal(a[g], s);",
    ),
    "curved": ("a", _T + "vector[J] a ~ normal(0, t); y ~ normal(a[g] + sin(m * x), s);"),
    "measured twice": ("m a", _A + "y ~ normal(a[g], s); u ~ normal(2 * a, se);"),
    "random walk": (
        "a",
        _S + "vector[J] a; for (j in 1:J) a[j] ~ normal(0, 3);"
        "for (j in 2:J) a[j] ~ normal(a[j - 1], s); u ~ normal(a, se);",
    ),
    "pairs": ("m a", _A + "for (n in 1:N) y[n] ~ normal(a[g[n]] - a[h[n]], s);"),
    "shifted index": ("m a", _A + "for (n in 1:N) y[n] ~ normal(a[flag[n] + 1], s);"),
    "sum to zero, softly": ("m a", _A + "sum(a) ~ normal(0, 0.1); y ~ normal(a[g], s);"),
    "less its mean": ("m a", _A + "y ~ normal((a - mean(a))[g], s);"),
    "pinned": ("b", _S + "real model c ~ normal(0, 1); vector[K] b ~ normal(0, 1); y ~ normal(c + X * b, s);"),
    "product": ("", _S + "real c ~ normal(0, 1); real d ~ normal(0, 1); y ~ normal(c * d * x, s);"),
    "in the scale": ("b", _B + "y ~ normal(c + X * b, exp(c));"),
    "also a log rate": ("b", _B + "y ~ normal(c + X * b, s); count ~ poisson_log(c);"),
    "in a bound": ("b", _B + "y ~ normal(c + X * b, s); real<lower=c> d ~ normal(0, 1);"),
    "in a rejection": ("b", _B + 'y ~ normal(c + X * b, s); if (c > 50) reject("far");'),
    "in a constraint": ("", _B + "vector<upper=500>[N] e = c + X * b; y ~ normal(e, s);"),
    "under a test": ("", _B + "if (s > 1) y ~ normal(c + X * b, s);"),
    "truncated": ("", _B + "for (n in 1:N) w[n] ~ normal(c + X[n] * b, s) T[0, ];"),
    "tempered": ("", _B + "target += 0.5 * normal_lpdf(y | c + X * b, s);"),
    "subtracted": ("", _B + "target += normal_lpdf(y | c + X * b, s) - normal_lpdf(y | c + X * b, 9 * s);"),
    "mixture": (
        "",
        _B + "for (n in 1:N) target += log_mix(0.5, normal_lpdf(y[n] | c, s), normal_lpdf(y[n] | X[n] * b, s));",
    ),
    "first arm not taken": ("c b", _B + "if (N > 99) y ~ normal(c, s); else y ~ normal(c + X * b, s);"),
    "ints in a vector": ("c b", _B + "vector[2] e = [1, c]'; y ~ normal(e[2] + e[1] / 2 * (X * b), s);"),
    "scales twice": (
        "c",
        "real c ~ normal(0, 1); vector<lower=0>[J] s ~ lognormal(0, 1); u ~ normal(c, s); se ~ normal(c, s);",
    ),
    "heavy tails": ("", _B + "y ~ student_t(4, c + X * b, s);"),
    "overwritten element": (
        "",
        _S + "real c ~ normal(0, 1); vector[J] e = c * u; for (n in 1:N) e[g[n]] = c ^ 2; u ~ normal(e, s);",
    ),
}

_P = "real<lower=0> a ~ gamma(4, 2); real<lower=0> b ~ gamma(4, 2); "

COUNTS = {
    "one for each row": ("p", _P + "vector<lower=0, upper=1>[N] p ~ beta(a, b); count ~ binomial(trials, p);"),
    "inferred bounds": ("p", _P + "real[J] p ~ beta(a, b); for (n in 1:N) count[n] ~ binomial(trials[n], p[g[n]]);"),
    "two outcomes": ("p", _P + "real[J] p ~ beta(a, 2); count ~ binomial(trials, p[g]); flag ~ bernoulli(p[g]);"),
    "one probability": ("p", "real p ~ beta(2, 3); flag ~ bernoulli(p); real odds = p / (1 - p);"),
    "no prior": ("p", "real<lower=0, upper=1> p; count ~ binomial(trials, p);"),
    "uniform": (
        "p q",
        "real p ~ uniform(0, 1); real q ~ beta(1, 2); flag ~ bernoulli(p); count ~ binomial(trials, q);",
    ),
    "proportion": ("p", _P + "real[J] p ~ beta_proportion(inv_logit(a - 2), 4 * b); flag ~ bernoulli(p[g]);"),
    "regression": (
        "p",
        _P + "vector[K] d ~ normal(0, 1); vector[J] e = inv_logit(U * d / 4);"
        "vector[J] p ~ beta(e * (5 + a), (1 - e) * (5 + a)); count ~ binomial(trials, p[g]);",
    ),
    "table": (
        "p",
        _P + "for (j in 1:J) for (k in 1:K) { real p ~ beta(a, b + k); table[j, k] ~ binomial(5, p); }",
    ),
    "some rows": ("p", _P + "real[J] p ~ beta(a, b); for (n in 1:N) if (x[n] > 0) flag[n] ~ bernoulli(p[g[n]]);"),
    "rates": ("r", _P + "vector<lower=0>[N] r ~ gamma(a, b); count ~ poisson(r .* w);"),
    "grouped rates": ("r", _P + "real[J] r ~ gamma(a, a / b); for (n in 1:N) count[n] ~ poisson(w[n] * r[g[n]] / 2);"),
    "one rate": ("r", "real r ~ exponential(2); count ~ poisson(r); real wait = 1 / r;"),
    "shared factor": ("r", _P + "vector[J] r ~ gamma(a, a); count ~ poisson(b * r[g]); flag ~ poisson(r[g]);"),
    "frailty": (
        "r",
        _P + "vector[K] d ~ normal(0, 1); vector[J] r ~ gamma(a, a); count ~ poisson(r[g] .* exp(X * d / 2));",
    ),
    "whole exposure": ("r", _P + "real[J] r ~ gamma(a, b); for (n in 1:N) count[n] ~ poisson(h[n] * r[g[n]]);"),
    "two rates": ("q", "real r ~ gamma(2, 2); real q ~ gamma(3, 2); count ~ poisson(r * q);"),
    "cut short": ("", _P + "real<lower=0, upper=0.9> p ~ beta(a, b); flag ~ bernoulli(p);"),
    "half uniform": ("", "real<lower=0, upper=1> p ~ uniform(0, 2 + K); flag ~ bernoulli(p);"),
    "squared": ("", "real p ~ beta(2, 2); flag ~ bernoulli(p * p);"),
    "repeated prior": ("", "real p; for (k in 1:K) p ~ beta(2, 2); flag ~ bernoulli(p);"),
    "partly covered": ("", "real<lower=0, upper=1>[J] p; for (j in 2:J) p[j] ~ beta(2, 2); flag ~ bernoulli(p[g]);"),
    "also a mean": ("", "real r ~ gamma(2, 2); count ~ poisson(r); y ~ normal(r, 1);"),
    "background": ("", "real r ~ gamma(2, 2); count ~ poisson(r + 1);"),
    "chain": (
        "",
        "real<lower=0>[J] r; r[1] ~ gamma(2, 2); for (j in 2:J) r[j] ~ gamma(2, r[j - 1]); count ~ poisson(r[g]);",
    ),
}

PREDICTORS = {
    "logistic": ("c b", _B + "flag ~ bernoulli_logit(c + X * b);"),
    "glm": ("c b", _B + "count ~ poisson_log_glm(X, c, b);"),
    "link spelt out": ("c b", _B + "vector[N] p = inv_logit(c + X * b); count ~ binomial(trials, p);"),
    "probit by row": ("c b", _B + "for (n in 1:N) flag[n] ~ bernoulli(Phi(c + X[n] * b));"),
    "offset": ("c b", _B + "count ~ neg_binomial_2_log(log(w) + c + X * b, s); real p = normal_rng(c, 1);"),
    "robust": ("c b", _B + "y ~ student_t(4, c + X * b, s);"),
    "ordered": (
        "b",
        _S + "ordered[2] cut ~ normal(0, 2); vector[K] b ~ cauchy(0, 2); h ~ ordered_logistic(X * b, cut);",
    ),
    "with groups": ("c b", _B + "vector[J] a ~ normal(0, s); flag ~ bernoulli_logit(c + X * b + a[g]);"),
    "checked": ("c b", _B + "vector<upper=500>[N] e = c + X * b; flag ~ bernoulli_logit(e); e = -abs(e);"),
    "names taken": (
        "root",
        "vector[K] root ~ normal(0, 1); real whitened = sum(root); flag ~ bernoulli_logit(X * root);",
    ),
    "heavy priors": (
        "c b",
        _S + "real c ~ cauchy(0, 1); vector[K] b ~ double_exponential(0, 1); y ~ normal(c + X * b, s);",
    ),
    "shrunk": ("", _S + "vector[K] b ~ normal(0, s); flag ~ bernoulli_logit(X * b);"),
    "bounded": ("", "vector<lower=0>[K] b ~ normal(0, 1); flag ~ bernoulli_logit(X * b);"),
}

EFFECTS = {
    "one for each row": ("e", _B + "vector[N] e ~ normal(0, s); count ~ poisson_log(c + X * b + e);"),
    "grouped": (
        "a",
        _B + "real[J] a ~ student_t(5, 1, s * se);"
        "for (n in 1:N) flag[n] ~ bernoulli_logit(c + b[1] * u[g[n]] + b[2] * x[n] + a[g[n]]);",
    ),
    "crossed": (
        "a",
        _B + "vector[J] a ~ normal(0, s); vector[H] d ~ normal(0, s); vector[N] e = c + a[g] + d[h] + U[g] * b;"
        "count ~ binomial_logit(trials, e);",
    ),
    "own mean": ("a", _B + "vector[J] a ~ normal(c, s); flag ~ bernoulli_logit(c * s + a[g]);"),
    "slope": ("", _B + "vector[J] a ~ normal(0, s); flag ~ bernoulli_logit(c + a[g] .* x);"),
    "fixed scale": ("", _B + "vector[J] a ~ normal(0, 2); flag ~ bernoulli_logit(c + a[g]);"),
}
