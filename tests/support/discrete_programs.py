"""Programs with integer parameters, each with the states to try. All read the data below, and use the real `m`."""

DATA = {
    "N": 3,
    "K": 2,
    "y": [0.3, -1.1, 1.6],
    "c": [0, 2, 1],
    "b": [0, 1, 0],
    "g": [2, 1, 2],
    "w": [[0.2, 1.0], [-0.7, 0.4], [1.3, 0.1]],
}
HEAD = """data int N; data int K; data real[N] y; data int<lower=0>[N] c; data int<lower=0, upper=1>[N] b;
data int<lower=1, upper=K>[N] g; data real[N][K] w;
real m ~ normal(0, 1); real p = inv_logit(m);
"""
_CHAIN = "vector[2][2] move = {[p, 1 - p]', [0.3, 0.7]'};\n"
BIT, TWO, THREE = (0, 1), (1, 2), (1, 2, 3)

PROGRAMS = {
    "six_in_one_term": (
        "".join(f"int z{at} ~ bernoulli(p);" for at in range(6)) + "y ~ normal(z0 + z1 * z2 - z3 + m * z4 * z5, 1);",
        {f"z{at}": BIT for at in range(6)},
    ),
    "states_that_an_urn_rules_out": (
        "int z ~ hypergeometric(3, 2, 2); y ~ normal(m * z, 1);",
        {"z": (0, 1, 2, 3)},
    ),
    "unknown_urn": ("int<lower=0, upper=4> z; 2 ~ hypergeometric(3, z, 2); y ~ normal(m * z, 1);", {"z": range(5)}),
    "mixture_vectorised": (
        "int<K>[N] z ~ categorical([p, 1 - p]); real[2] mu = [m, 1]; y ~ normal(mu[z], 1);",
        {"z": TWO},
    ),
    "mixture_in_loop": ("for (n in 1:N) { int z ~ bernoulli(p); y[n] ~ normal(z ? m : 2, 1 + z); }", {"z": BIT}),
    "mixture_by_branch": (
        "int[N] z ~ bernoulli(p); for (n in 1:N) if (z[n]) y[n] ~ normal(m, 1); else y[n] ~ cauchy(0, 2);",
        {"z": BIT},
    ),
    "mixture_through_vector": (
        "int[N] z ~ bernoulli(p); vector[N] mu; for (n in 1:N) mu[n] = m + z[n]; y ~ normal(mu, 1);",
        {"z": BIT},
    ),
    "mixture_by_arithmetic": ("int[N] z ~ bernoulli(p); y ~ normal(m * to_vector(z) - 1, 2);", {"z": BIT}),
    "mixture_in_function": (
        """real pick(real q, real a) { int k ~ bernoulli(q); return k * a; }
        real[N] mu; for (n in 1:N) mu[n] = pick(p, m); y ~ normal(mu, 1);""",
        {"mu_k": BIT},
    ),
    "running_total": (
        """int<lower=0, upper=1>[N] z; real lp = 0;
        for (n in 1:N) lp += bernoulli_lpmf(z[n] | p) + normal_lpdf(y[n] | z[n], 1); target += lp;""",
        {"z": BIT},
    ),
    "no_prior": ("int<lower=-1, upper=1>[N] z; y ~ normal(to_vector(z) * m, 1);", {"z": (-1, 0, 1)}),
    "zero_inflation": ("int[N] z ~ bernoulli(p); for (n in 1:N) c[n] ~ poisson(z[n] * exp(m));", {"z": BIT}),
    "occupancy": ("int[N] z ~ bernoulli(p); for (n in 1:N) c[n] ~ binomial(3, z[n] * p);", {"z": BIT}),
    "occupancy_by_visit": (
        "int[K] z ~ bernoulli(0.6); for (n in 1:N) b[n] ~ bernoulli(z[g[n]] * p);",
        {"z": BIT},
    ),
    "raters": (
        _CHAIN + "int<2>[K] truth ~ categorical([0.4, 0.6]); for (n in 1:N) b[n] + 1 ~ categorical(move[truth[g[n]]]);",
        {"truth": TWO},
    ),
    "groups_vectorised": ("int[K] z ~ bernoulli(p); y ~ normal(m * to_vector(z[g]), 1);", {"z": BIT}),
    "latent_classes": (
        "int[N] z ~ bernoulli(p); for (k in 1:K) for (n in 1:N) w[n, k] ~ normal(k * z[n], 1);",
        {"z": BIT},
    ),
    "whole_rows": ("int[N] z ~ bernoulli(p); for (n in 1:N) w[n] ~ normal(m * z[n], 1);", {"z": BIT}),
    "grid_of_sites": (
        "int[2][K] z; for (n in 1:2) for (k in 1:K) { z[n, k] ~ bernoulli(p); w[n, k] ~ normal(z[n, k], 1); }",
        {"z": BIT},
    ),
    "nested_plates": (
        """int[K] a ~ bernoulli(p); int[N] z;
        for (n in 1:N) { z[n] ~ bernoulli(0.2 + 0.5 * a[g[n]]); y[n] ~ normal(z[n] + m, 1); }""",
        {"a": BIT, "z": BIT},
    ),
    "nested_with_a_shift": (
        """int[K] a ~ bernoulli(p); int[N] z ~ bernoulli(0.3);
        for (n in 2:N) y[n] ~ normal(z[n - 1] + a[g[n]], 1);""",
        {"a": BIT, "z": BIT},
    ),
    "two_per_row": (
        """int[2] a ~ bernoulli(p); int[2] z ~ bernoulli(0.3);
        for (n in 1:2) y[n] ~ normal(a[n] - 2 * z[n], 1);""",
        {"a": BIT, "z": BIT},
    ),
    "global_over_sites": (
        "int s ~ bernoulli(0.3); int[N] z ~ bernoulli(s ? p : 0.5); y ~ normal(to_vector(z) + s, 1);",
        {"s": BIT, "z": BIT},
    ),
    "chain": (
        _CHAIN
        + """int<2>[N] z; z[1] ~ categorical([0.5, 0.5]);
        for (t in 2:N) z[t] ~ categorical(move[z[t - 1]]); for (t in 1:N) y[t] ~ normal(z[t], 1);""",
        {"z": TWO},
    ),
    "chain_in_one_loop": (
        _CHAIN
        + """int<2>[N] z;
        for (t in 1:N) { z[t] ~ categorical(t == 1 ? [0.9, 0.1]' : move[z[t - 1]]); y[t] ~ normal(z[t] * m, 1); }""",
        {"z": TWO},
    ),
    "chain_looking_ahead": (
        "int<lower=0, upper=1>[N] z; for (t in 1:(N - 1)) target += m * (z[t] == z[t + 1]); y ~ normal(z, 1);",
        {"z": BIT},
    ),
    "chain_by_slices": (
        "int[N] z; z[1] ~ bernoulli(p); z[2:] ~ bernoulli_logit(m + to_vector(z[:(N - 1)])); y ~ normal(z, 1);",
        {"z": BIT},
    ),
    "chain_carried": (
        """int last = 0;
        for (t in 1:N) { int z ~ bernoulli(last ? p : 0.2); y[t] ~ normal(z, 1); last = z; }""",
        {"z": BIT},
    ),
    "chain_backwards": (
        """int[N] z; z[N] ~ bernoulli(p);
        for (t in 1:(N - 1)) z[N - t] ~ bernoulli(0.1 + 0.7 * z[N - t + 1]); y ~ normal(z, 1);""",
        {"z": BIT},
    ),
    "second_order": (
        """int[N + 1] z; z[1:2] ~ bernoulli(p);
        for (t in 3:(N + 1)) z[t] ~ bernoulli_logit(m * z[t - 1] - 2 * z[t - 2]); y ~ normal(z[2:], 1);""",
        {"z": BIT},
    ),
    "several_sequences": (
        """int[K][2] z; for (k in 1:K) { z[k, 1] ~ bernoulli(p); z[k, 2] ~ bernoulli_logit(m + z[k, 1]);
        for (t in 1:2) w[t, k] ~ normal(z[k, t], 1); }""",
        {"z": BIT},
    ),
    "sequences_in_columns": (
        """int[N][K] z; for (k in 1:K) for (t in 1:N) {
        if (t == 1) z[t, k] ~ bernoulli(p); else z[t, k] ~ bernoulli_logit(m + z[t - 1, k]);
        w[t, k] ~ normal(z[t, k], 1); }""",
        {"z": BIT},
    ),
    "sequences_end_to_end": (
        """int[N] z; for (t in 1:N) {
        if (t == 1 || g[t] > g[t - 1]) z[t] ~ bernoulli(p); else z[t] ~ bernoulli(0.1 + 0.6 * z[t - 1]);
        y[t] ~ normal(z[t], 1); }""",
        {"z": BIT},
    ),
    "sequences_by_position": (
        """int[N] z; int at = 1; int[2] lengths = {1, N - 1};
        for (s in 1:2) for (t in 1:lengths[s]) {
        z[at] ~ bernoulli(t == 1 ? p : 0.1 + 0.6 * z[at - 1]); y[at] ~ normal(z[at], 1); at += 1; }""",
        {"z": BIT},
    ),
    "sequences_from_starts": (
        """int[N] z; int[3] start = {1, 3, N + 1};
        for (s in 1:2) { z[start[s]] ~ bernoulli(p);
        for (t in (start[s] + 1):(start[s + 1] - 1)) z[t] ~ bernoulli(0.1 + 0.6 * z[t - 1]); } y ~ normal(z, 1);""",
        {"z": BIT},
    ),
    "sequences_declared_in_a_loop": (
        """for (k in 1:K) { int[k] z; z[1] ~ bernoulli(p); for (t in 2:k) z[t] ~ bernoulli(0.1 + 0.6 * z[t - 1]);
        for (t in 1:k) w[t, k] ~ normal(z[t], 1); }""",
        {"z": BIT},
    ),
    "absorbing_chain": (
        """int[N] alive; alive[1] ~ bernoulli(1); for (t in 2:N) alive[t] ~ bernoulli(alive[t - 1] * p);
        for (t in 1:N) b[t] ~ bernoulli(alive[t] * 0.7);""",
        {"alive": BIT},
    ),
    "factorial_chains": (
        """int[2] a; int[2] z; a[1] ~ bernoulli(p); z[1] ~ bernoulli(0.4);
        for (t in 2:2) { a[t] ~ bernoulli(0.2 + 0.5 * a[t - 1]); z[t] ~ bernoulli_logit(m * z[t - 1]); }
        for (t in 1:2) y[t] ~ normal(a[t] - z[t], 1);""",
        {"a": BIT, "z": BIT},
    ),
    "chain_with_outliers": (
        """int[N] z; z[1] ~ bernoulli(p); for (t in 2:N) z[t] ~ bernoulli_logit(m + z[t - 1]);
        int[N] odd ~ bernoulli(0.1); for (t in 1:N) y[t] ~ normal(z[t], 1 + 3 * odd[t]);""",
        {"z": BIT, "odd": BIT},
    ),
    "global_over_chain": (
        """int s ~ bernoulli(p); int[N] z; z[1] ~ bernoulli(0.5);
        for (t in 2:N) z[t] ~ bernoulli_logit(s + z[t - 1]); y ~ normal(z, 1);""",
        {"s": BIT, "z": BIT},
    ),
    "change_point": ("int<lower=1, upper=N> s; for (t in 1:N) c[t] ~ poisson(t < s ? exp(m) : 2);", {"s": THREE}),
    "change_point_by_slices": (
        "int s ~ discrete_range(1, N); y[1:s] ~ normal(m, 1); y[(s + 1):N] ~ normal(2, 1);",
        {"s": THREE},
    ),
    "change_point_by_loops": (
        "int<N> s; for (t in 1:s) y[t] ~ normal(m, 1); for (t in (s + 1):N) y[t] ~ normal(0, 2);",
        {"s": THREE},
    ),
    "two_change_points": (
        """int<lower=1, upper=N> s; int<lower=s, upper=N> u;
        for (t in 1:N) y[t] ~ normal((t > s) + m * (t > u), 1);""",
        {"s": THREE, "u": THREE},
    ),
    "abundance": (
        "int<lower=0, upper=3>[N] total ~ poisson(exp(m)); c ~ binomial(total, 0.4);",
        {"total": (0, 1, 2, 3)},
    ),
    "abundance_with_own_bounds": (
        "for (n in 1:N) { int<lower=c[n], upper=3> total ~ poisson(2); c[n] ~ binomial(total, p); }",
        {"total": (0, 1, 2, 3)},
    ),
    "count_of_a_count": (
        "int n ~ binomial(3, p); int k ~ binomial(n, 0.4); y[1] ~ normal(k, 1);",
        {"n": (0, 1, 2, 3), "k": (0, 1, 2, 3)},
    ),
    "network": (
        """int a ~ bernoulli(p); int u ~ bernoulli(a ? 0.1 : 0.5); int v ~ bernoulli(a ? 0.8 : 0.2);
        int x ~ bernoulli(u || v ? 0.9 : 0); y[1] ~ normal(x + m * u, 1);""",
        {"a": BIT, "u": BIT, "v": BIT, "x": BIT},
    ),
    "network_by_branches": (
        """int a ~ bernoulli(p); int u; if (a) u ~ bernoulli(0.1); else u ~ bernoulli(0.5);
        int v; if (a && u) v ~ binomial(2, 0.3); else if (a) v ~ bernoulli(p); else v ~ discrete_range(1, 3);
        y[1] ~ normal(v, 1);""",
        {"a": BIT, "u": BIT, "v": (0, 1, 2, 3)},
    ),
    "chain_by_branches": (
        """int[N] z; z[1] ~ bernoulli(p);
        for (t in 2:N) { if (z[t - 1]) z[t] ~ bernoulli(0.9); else z[t] ~ bernoulli(p); } y ~ normal(z, 1);""",
        {"z": BIT},
    ),
    "selected_covariates": (
        "int[2] used ~ bernoulli(p); for (n in 1:N) y[n] ~ normal(used[1] * w[n, 1] + used[2] * w[n, 2], 1);",
        {"used": BIT},
    ),
    "short_array_at_once": ("int[3] z ~ bernoulli(p); y[1] ~ normal(sum(z), 1);", {"z": BIT}),
    "rejection": (
        'int<3> k; int<3> j; if (k == j) reject("equal"); y[1] ~ normal(k * m, j);',
        {"k": THREE, "j": THREE},
    ),
    "constraint": ("int<3> k; real<lower=1.5> x = k + m; y[1] ~ normal(x, 1);", {"k": THREE}),
    "invalid_scale": ("int<lower=0, upper=2> k; y ~ normal(m, k);", {"k": (0, 1, 2)}),
    "bound_on_a_real": ("int<3> k; y[3] ~ uniform(0, k + p);", {"k": THREE}),
    "users_density": (
        """real kind_lpdf(real x, int k, real a) { if (k == 3) reject("no"); return normal_lpdf(x | k * a, 1); }
        int<3>[2] z; for (n in 1:2) y[n] ~ kind(z[n], m);""",
        {"z": THREE},
    ),
    "truncation": ("int[N] z ~ bernoulli(p); for (n in 1:N) y[n] ~ normal(z[n], 1) T[-1 - z[n], ];", {"z": BIT}),
    "under_a_data_guard": (
        "for (n in 1:N) if (c[n] > 0) { int z ~ bernoulli(p); y[n] ~ normal(z, 1); }",
        {"z": BIT},
    ),
    "with_continue": (
        "int[N] z ~ bernoulli(p); for (n in 1:N) { if (z[n]) continue; y[n] ~ normal(m, 1); }",
        {"z": BIT},
    ),
    "with_while": ("int<3> k; int i = 0; while (i < k) { i += 1; y[i] ~ normal(m, 1); }", {"k": THREE}),
    "multivariate": (
        """int[N] z ~ bernoulli(p);
        for (n in 1:N) to_vector(w[n]) ~ multi_normal(rep_vector(m * z[n], K), diag_matrix(rep_vector(1, K)));""",
        {"z": BIT},
    ),
    "infinite_where_a_bound_rules_out": (
        "int<lower=0, upper=3> k; int<lower=1, upper=k> j; target += -log(k);",
        {"k": range(4), "j": THREE},
    ),
    "infinite_where_rejected": (
        'int n ~ discrete_range(0, 3); if (n == 0) reject("none"); target += -m * log(n);',
        {"n": range(4)},
    ),
    "ratio_of_impossible": (
        "int<lower=0, upper=3> n; target += binomial_lpmf(2 | n, p) - binomial_lpmf(1 | n, p);",
        {"n": range(4)},
    ),
    "invalid_times_zero": ("int z ~ bernoulli(p); target += (1 - z) * normal_lpdf(y | 0, 0.7 - z);", {"z": BIT}),
    "invalid_then_saturated": (
        "int z ~ bernoulli(p); real u = exponential_cdf(2 | m - z); target += -inv_logit(u);",
        {"z": BIT},
    ),
    "invalid_tail": ("int[N] z ~ bernoulli(p); for (n in 1:N) target += exponential_lccdf(2 | m - z[n]);", {"z": BIT}),
    "invalid_complement": ("int z ~ bernoulli(p); target += log1m(p * (1 + z));", {"z": BIT}),
    "invalid_share": ("int z ~ bernoulli(p); target += log_mix(p * (1 + z), -1, m);", {"z": BIT}),
    "negative_share": ("int z ~ bernoulli(p); real q = p * (1 + z); 1 ~ categorical([q, 1 - q]');", {"z": BIT}),
    "invalid_in_a_function": (
        "real tail(real s) { return normal_lccdf(1 | 0, s); } int z ~ bernoulli(p); target += tail(m - z);",
        {"z": BIT},
    ),
    "invalid_in_a_choice": (
        "int z ~ bernoulli(p); target += N > 1 ? log_sum_exp(normal_lpdf(1 | 0, m - z), -1) : 0;",
        {"z": BIT},
    ),
    "invalid_in_the_arm_not_taken": ("int z ~ bernoulli(p); target += z ? normal_lccdf(1 | 0, -m) : m;", {"z": BIT}),
    "invalid_whole_limit": ("int z ~ bernoulli(p); target += uniform_lcdf(1.2 | 3 * z, 2 + m);", {"z": BIT}),
    "asks_if_impossible": (
        "int z ~ bernoulli(p); real l = poisson_lpmf(1 | z * p); target += l == negative_infinity() ? -3 : l;",
        {"z": BIT},
    ),
    "bound_that_changes_later": (
        "int u = N; int a ~ discrete_range(0, u); u = 1; "
        "int d ~ binomial(a, p); int e ~ binomial(d, p); y ~ normal(e, u);",
        {"a": range(4), "d": range(4), "e": range(4)},
    ),
    "no_rows_to_index": (
        "int M = N - 3; int[M] at = g[1:M]; int[N] z ~ bernoulli(p); int[K] a ~ bernoulli(0.3);"
        "for (n in 1:M) y[n] ~ normal(z[n] + a[at[n]], 1); y[1] ~ normal(a[1], 1); y ~ normal(z, 2);",
        {"z": BIT, "a": BIT},
    ),
    "in_a_branch_not_taken": (
        "real a = 0; if (N > 5) { int z ~ bernoulli(p); a = z; } int k ~ bernoulli(p); y ~ normal(a + k, 1);",
        {"k": BIT},
    ),
}
