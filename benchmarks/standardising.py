"""Time, memory and steps of models whose latents are standardised, at one size and at ten times the rows and groups.

Run `python benchmarks/standardising.py`. Each run has a process of its own, and is measured in CPU time from source
text to all draws. NUTS needs more steps in more dimensions, as about their fourth root, so time is also given by step.
The exit status is 1 if that or the memory grows more than 15 times.
"""

import argparse
import multiprocessing
import time

import numpy as np
from scaling import peak_megabytes
from timing import machine

import slicstan

_ROWS = """data int N; data int J; data int[N] group; data vector[N] x; data int[N] y;
vector[2] b ~ normal(0, 2);"""
MODELS = {
    "varying intercepts": _ROWS
    + """real<lower=0> tau ~ normal(0, 1); vector[J] a ~ normal(0, tau);
    y ~ poisson_log(b[1] + b[2] * x + a[group]);""",
    "correlated slopes": _ROWS
    + """vector<lower=0>[2] tau ~ normal(0, 1); cholesky_factor_corr[2] L ~ lkj_corr_cholesky(2);
    matrix[2, J] z; to_vector(z) ~ std_normal(); matrix[2, J] r = diag_pre_multiply(tau, L) * z;
    y ~ poisson_log(b[1] + r[1, group]' + (b[2] + r[2, group]') .* x);""",
}
GROUPS, ROWS_IN_GROUP, LIMIT = (200, 2000), 8, 15


def simulated(groups):
    rng = np.random.default_rng(1)
    group, x = np.repeat(np.arange(groups), ROWS_IN_GROUP), rng.uniform(0, 2, groups * ROWS_IN_GROUP)
    effects = rng.normal([0.5, 0.3], [0.6, 0.3], (groups, 2))[group]
    return {
        "N": len(x),
        "J": groups,
        "group": group + 1,
        "x": x,
        "y": rng.poisson(np.exp(effects[:, 0] + effects[:, 1] * x)),
    }


def measure(source, groups, draws):
    """The columns of the table."""
    slicstan.Model("real m ~ normal(0, 1); real s ~ gamma(2, 2); 1 ~ student_t(4, m, s);").sample(seed=1, draws=500)
    data, memory, start = simulated(groups), peak_megabytes(), time.process_time()
    fit = slicstan.Model(source).sample(data, seed=1, draws=draws, progress=False)
    seconds, steps = time.process_time() - start, fit._statistics["n_leapfrog__"]
    return (
        seconds,
        peak_megabytes() - memory,
        1e6 * seconds / steps.sum(),
        steps.mean(),
        fit.summary()["ess_bulk"].min(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws, has_passed = parser.parse_args().draws, True
    print(f"{machine()}\n\n| model | groups | CPU s | added MB | µs a step | steps a draw | least ESS |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, source in MODELS.items():
        rows = {}
        for groups in GROUPS:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows[f"{groups:,}"] = np.array(pool.apply(measure, (source, groups, draws)))
        small, large = rows.values()
        for label, row in (rows | {"ratio": large / small}).items():
            print(f"| {name} | {label} | {' | '.join(f'{value:,.1f}' for value in row)} |", flush=True)
        has_passed &= bool(np.all(large[1:3] <= LIMIT * small[1:3]))
    return int(not has_passed)


if __name__ == "__main__":
    raise SystemExit(main())
