"""Time and memory of models whose latents are integrated out, at ten times the rows, groups and length.

Run `python benchmarks/latents.py [MODEL ...]`. Each run has a process of its own, and is measured in CPU time from
source text to 4 x 250 draws of every output. The exit status is 1 if a ratio passes 15 or an answer is off.
"""

import multiprocessing
import sys
import time

import numpy as np
from scaling import peak_megabytes
from timing import machine

import slicstan

_NOISE = "data int N; data vector[N] y; real<lower=0> sigma ~ normal(0, 2); real<lower=0> tau ~ normal(0, 2);\n"
_GROUPS = "data int J; data int<lower=1, upper=J>[N] g; real a ~ student_t(3, 0, 2);\n"
SOURCES = {
    "correlated": _NOISE
    + _GROUPS
    + """data vector[N] x; real b; real<lower=0> spread ~ normal(0, 2);
    cholesky_factor_corr[2] L ~ lkj_corr_cholesky(2);
    matrix[2, J] z; to_vector(z) ~ std_normal(); matrix[J, 2] r = (diag_pre_multiply([tau, spread]', L) * z)';
    y ~ normal(a + b * x + r[g, 1] + r[g, 2] .* x, sigma);""",
    "nested": _NOISE
    + _GROUPS
    + """data int K; data int<lower=1, upper=K>[N] h; real<lower=0> spread ~ normal(0, 2);
    vector[J] u ~ normal(0, tau); vector[K] v ~ normal(0, spread); y ~ normal(a + u[g] + v[h], sigma);""",
    "series": "import time_series;\n"
    + _NOISE
    + """real a ~ normal(0, 5); vector[N] level = a + random_walk(N, tau); vector[N] season = seasonal(N, 12, 1);
    y ~ normal(level + season, sigma);""",
}
SOURCES["crossed"] = SOURCES["nested"]
SMALL_ROWS = {"correlated": 2000, "nested": 2000, "crossed": 2000, "series": 300}
TRUTH, LIMIT = {"tau": 0.7, "sigma": 1.5}, 15


def simulated(name, rows):
    """There are ten rows for each group, and five groups for each level of the second factor."""
    random, groups = np.random.default_rng(1), rows // 10
    g, x, noise = random.integers(groups, size=rows), random.normal(size=rows), random.normal(0, TRUTH["sigma"], rows)
    if name == "series":
        return {"y": np.cumsum(random.normal(0, TRUTH["tau"], rows)) + np.sin(np.arange(rows) * np.pi / 6) + noise}
    given, y = {"J": groups, "g": g + 1}, random.normal(0, TRUTH["tau"], groups)[g] + noise
    if name == "correlated":
        return given | {"x": x, "y": y + random.normal(1, 0.5, groups)[g] * x}
    h = g // 5 if name == "nested" else random.integers(groups // 5, size=rows)
    return given | {"K": groups // 5, "h": h + 1, "y": y + random.normal(size=groups // 5)[h]}


def measure(name, rows):
    slicstan.Model("real m ~ normal(0, 1); real s ~ gamma(2, 2); 1 ~ student_t(4, m, s);").sample(seed=1, draws=500)
    data = simulated(name, rows)
    memory, start = peak_megabytes(), time.process_time()
    fit = slicstan.Model(SOURCES[name]).sample(data, seed=1, draws=250)
    costs = np.array([time.process_time() - start, peak_megabytes() - memory])
    return costs, all(abs(fit[name].mean() - value) < 5 * fit[name].std() for name, value in TRUTH.items())


def main(names):
    print(f"{machine()}\n\n| model | rows | CPU s | added MB |\n|---|--:|--:|--:|")
    has_passed = True
    for name in names:
        found = []
        for rows in (SMALL_ROWS[name], 10 * SMALL_ROWS[name]):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                costs, is_right = pool.apply(measure, (name, rows))
            found.append(costs)
            ratios = costs / found[0]
            cells = [
                f"{cost:.3g}" + f" ({ratio:.2g} times)" * (len(found) > 1)
                for cost, ratio in zip(costs, ratios, strict=True)
            ]
            print(f"| {name} | {rows:,} | {' | '.join(cells)} |", flush=True)
            has_passed &= is_right and ratios.max() <= LIMIT
    return int(not has_passed)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:] or SOURCES))
