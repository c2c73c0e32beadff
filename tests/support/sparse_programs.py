"""Programs whose density is quadratic in some parameters, with synthetic data, and the names of those parameters."""

import numpy as np

_ROWS = "data int N; data vector[N] y; real<lower=0> sigma ~ exponential(1);\n"
_GROUPS = _ROWS + "data int J; data int<lower=1, upper=J>[N] g; data vector[N] x;\n"
_CROSSED = _GROUPS + "data int K; data int<lower=1, upper=K>[N] h; real<lower=0> tau ~ exponential(1);\n"
_SERIES = _ROWS + "real<lower=0> tau ~ exponential(1);\n"
_POINTS = _ROWS + "data vector[N] x; real<lower=0> size ~ lognormal(0, 1); real<lower=0> reach ~ lognormal(-1, 1);\n"
_CORRELATION = "vector<lower=0>[3] s ~ exponential(1); cholesky_factor_corr[3] L ~ lkj_corr_cholesky(2);\n"


def data_for(source, rows=60, groups=12, others=9):
    random = np.random.default_rng(rows)
    x = random.uniform(-2, 2, rows)
    given = {
        "int N": rows,
        "int J": groups,
        "int K": others,
        "] y": np.sin(2 * x) + random.normal(size=rows),
        "] x": x,
        "] g": random.integers(1, groups + 1, rows),
        "] h": random.integers(1, others + 1, rows),
        "] w": random.uniform(0.5, 2, rows),
        "] X": random.normal(size=(rows, 6)),
        "] place": np.linspace(-2, 2, groups),
        "] school": random.integers(1, others + 1, groups),
    }
    return {key.split()[1]: value for key, value in given.items() if f"{key};" in source}


PROGRAMS = {
    "correlated effects, scaled by a function": (
        "matrix scaled(matrix z, vector s, matrix L) { return (diag_pre_multiply(s, L) * z)'; }\n"
        + _GROUPS
        + _CORRELATION
        + """matrix[3, J] z; to_vector(z) ~ std_normal(); real a ~ student_t(3, 0, 2); real b;
        matrix[J, 3] r = scaled(z, s, L); vector[N] mu = a + b * x;
        for (n in 1:N) mu[n] += r[g[n], 1] + r[g[n], 2] * x[n] + r[g[n], 3] * square(x[n]);
        y ~ normal(mu, sigma);""",
        "b z",
    ),
    "correlated effects around their mean": (
        _GROUPS
        + _CORRELATION
        + """vector[3] m ~ normal(0, 2); array[J] vector[3] r;
        for (j in 1:J) r[j] ~ multi_normal(m, quad_form_diag(multiply_lower_tri_self_transpose(L), s));
        for (n in 1:N) y[n] ~ normal([1, x[n], abs(x[n])] * r[g[n]], sigma);""",
        "m r",
    ),
    "correlated effects crossed with a factor": (
        "import hierarchy;\n"
        + _CROSSED
        + """vector<lower=0>[2] s ~ exponential(1); matrix[J, 2] r = varying_correlated(J, s, 2);
        vector[K] u ~ normal(0, tau); data matrix[N, 6] X; vector[6] b ~ normal(0, 3);
        y ~ normal(X * b + r[g, 1] + r[g, 2] .* x + u[h], sigma);""",
        "b r_raw u",
    ),
    "nested effects with weights and a model of the noise": (
        _CROSSED
        + """data int<lower=1, upper=K>[J] school; data vector[N] w; data matrix[N, 6] X; vector[6] b;
        vector[K] v ~ normal(0, 1); vector[J] u ~ normal(v[school], tau); real c ~ normal(0, 0.3);
        for (n in 1:N) target += w[n] * normal_lpdf(y[n] | u[g[n]] + X[n] * b, sigma * exp(c * x[n]));""",
        "b u v",
    ),
    "a factor with loadings of either sign": (
        _CROSSED
        + """vector[K] loading ~ student_t(4, 0, 1); vector[J] f ~ std_normal(); vector[K] level ~ normal(0, tau);
        y ~ normal(level[h] + loading[h] .* f[g], sigma);""",
        "f level",
    ),
    "effects that sum to zero": (
        _CROSSED
        + """sum_to_zero_vector[J] u ~ normal(0, tau); real a; vector[K] v ~ normal(0, 1);
        y ~ normal(a + u[g] + v[h], sigma);""",
        "a u v",
    ),
    "a random walk and a season from the library": (
        "import time_series;\n"
        + _SERIES
        + """real a ~ normal(0, 1); vector[N] level = a + random_walk(N, tau); vector[N] season = seasonal(N, 7, 0.3);
        y ~ normal(level + season, sigma);""",
        "a level_raw season_raw",
    ),
    "an autoregression from the library": (
        "import time_series;\n"
        + _SERIES
        + """real<lower=-1, upper=1> rho; real a ~ cauchy(0, 1); vector[N] f = ar1(N, rho, tau);
        y ~ normal(a + f, sigma);""",
        "f_raw",
    ),
    "a centred autoregression of order two, seen at some times": (
        _SERIES
        + """data int J; data int<lower=1, upper=J>[N] g; vector[2] phi ~ student_t(5, 0, 0.4); vector[J + 30] f;
        f[1:2] ~ normal(0, 2); for (t in 3:J + 30) f[t] ~ normal(phi[1] * f[t - 1] + phi[2] * f[t - 2], tau);
        for (n in 1:N) y[n] ~ normal(f[3 * g[n]], sigma);""",
        "f",
    ),
    "a twice summed walk": (
        _SERIES + "vector[N] z ~ std_normal(); y ~ normal(0.1 * cumulative_sum(cumulative_sum(tau * z)), sigma);",
        "z",
    ),
    "a local linear trend": (
        _SERIES
        + """real<lower=0> drift ~ exponential(5); vector[N] z ~ std_normal(); vector[N] e ~ std_normal();
        vector[N] level; vector[N] slope; level[1] = 3 * z[1]; slope[1] = e[1];
        for (t in 2:N) { level[t] = level[t - 1] + slope[t - 1] + tau * z[t]; slope[t] = slope[t - 1] + drift * e[t]; }
        y ~ normal(level, sigma);""",
        "e z",
    ),
    "a level and a season that drifts": (
        _SERIES
        + """data vector[N] x; real b; real<lower=0> drift ~ exponential(5); vector[N] level; vector[N] season;
        for (t in 12:N) season[t] ~ normal(-sum(season[t - 11:t - 1]), drift);
        level[2:] ~ normal(level[:N - 1], tau); y ~ normal(level + season + b * x, sigma);""",
        "b level season",
    ),
    "a penalty on differences": (
        _SERIES
        + """vector[N] f; target += -0.5 * dot_self(f[2:] - f[:N - 1]) / tau ^ 2 - (N - 1) * log(tau);
        y ~ normal(f, sigma);""",
        "f",
    ),
    "a process from the library": (
        "import gp;\n" + _POINTS + "real b ~ normal(0, 1); vector[N] f = gp_exact(x, size, reach / 8);\n"
        "y ~ normal(f + b * x, sigma);",
        "b f_raw",
    ),
    "a centred process around a line, beside a factor": (
        _POINTS
        + """data int J; data int<lower=1, upper=J>[N] g; vector[J] u ~ normal(0, 1); real b ~ normal(0, 1);
        vector[N] f ~ multi_normal(b * x, add_diag(gp_matern32_cov(to_array_1d(x), size, reach), 0.01));
        y ~ normal(f + u[g], sigma);""",
        "b f u",
    ),
    "two processes at repeated points": (
        _POINTS
        + """data int J; data int<lower=1, upper=J>[N] g; data real[J] place; real a ~ student_t(3, 0, 1);
        vector[J] z ~ std_normal(); vector[J] e ~ normal(0, 2);
        matrix[J, J] smooth = gp_exp_quad_cov(place, size, reach); for (j in 1:J) smooth[j, j] += 1e-6;
        matrix[J, J] L = cholesky_decompose(gp_exponential_cov(place, 1.0, reach));
        vector[J] f = cholesky_decompose(smooth) * z; vector[J] rough = (size * L) * e;
        y ~ normal(a + f[g] + rough[g] .* to_vector(place)[g], sigma);""",
        "e z",
    ),
    "basis functions with a model of the noise": (
        "import gp;\n"
        + _POINTS
        + """real c ~ normal(0, 0.3); real a ~ student_t(3, 0, 1); vector[N] f = gp_hilbert(x, -4, 4, 12, size, reach);
        y ~ normal(a + f, sigma * exp(c * x));""",
        "f_raw",
    ),
    "every way to rearrange and add": (
        _ROWS
        + """data matrix[N, 6] X; matrix[2, 3] A; to_vector(A) ~ normal(0.5, sigma); array[2, 3] real B;
        array[2] row_vector[3] C; vector[2] t ~ student_t(5, 0, 1); matrix[2, 3] D = rep_matrix(1, 2, 3);
        for (i in 1:2) { B[i] ~ normal(i, 2 / sigma); C[i] ~ normal(to_row_vector(B[i]), exp(t[i])); }
        D[2, 2:] = tail(C[1], 2) - 3; D[{2, 1}, 1] += col(A, 3) ./ t; D = D + diag_post_multiply(A, [t[1], 2, -t[2]]);
        vector[6] b = reverse(to_vector(D')) - to_vector(to_matrix(B)) / 2 + append_col(C[1], C[2])';
        b[1:2] = b[1:2] + rows_dot_product(A, X[1:2, 1:3]) + diagonal(block(A, 1, 2, 2, 2)) * mean(t) + A * X[3, 4:]';
        b[3:5] += columns_dot_product(A, rep_matrix(t, 3))' + (t' * A)' + append_row(mean(A), -t) + fma(2, A[1]', 1);
        b[6] += sum((t * A[2])[:, 2]) + dot_product(segment(b, 2, 2), t) + sum(cumulative_sum(A[1])) - inv(t[1]);
        y ~ normal_id_glm(X, sqrt(2 * sigma) * B[2, 1], b, sigma ^ 1.5);""",
        "A B C",
    ),
    "a lognormal outcome behind a switch": (
        _CROSSED
        + """data vector[N] w; vector[J] z ~ std_normal(); vector[K] e ~ std_normal(); real a;
        vector[N] mu = a + tau * (z[g] + e[h] .* x);
        if (N > 5) w ~ lognormal(mu, sigma); else y ~ cauchy(mu, sigma);""",
        "a e z",
    ),
}
