"""Time and memory of a varying-intercept regression on 100,000 rows and 1,000 groups, against a tenth of that.

Run `python benchmarks/scaling.py`. Each run has a process of its own, and is measured from source text to all draws,
without the imports and the making of the data. The exit status is 1 if a ratio passes 12 or an answer is off.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time

import numpy as np
from timing import machine

import slicstan

_START = """
data int N; data int J; data int[N] group; data vector[N] x; data vector[N] y;
real mu ~ normal(0, 5); real slope ~ normal(0, 5);
real<lower=0> tau ~ normal(0, 2); real<lower=0> sigma ~ normal(0, 2);
"""
SPELLINGS = {
    "vectors": _START + "vector[J] a ~ normal(mu, tau); y ~ normal(a[group] + slope * x, sigma);",
    "loops": _START
    + """vector[J] a;
    for (j in 1:J) { real z ~ std_normal(); a[j] = mu + tau * z; }
    for (n in 1:N) y[n] ~ normal(a[group[n]] + slope * x[n], sigma);""",
}
TRUTH = {"mu": 1.0, "slope": -0.5, "tau": 0.7, "sigma": 1.5}
LARGE, SMALL, LIMIT = (100_000, 1000), (10_000, 100), 12


def simulated(rows, groups):
    rng = np.random.default_rng(1)
    group, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = rng.normal(rng.normal(TRUTH["mu"], TRUTH["tau"], groups)[group] + TRUTH["slope"] * x, TRUTH["sigma"])
    return {"N": rows, "J": groups, "group": group + 1, "x": x, "y": y}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(source, size, seed):
    slicstan.Model("real m ~ normal(0, 1); real s ~ gamma(2, 2); 1 ~ student_t(4, m, s);").sample(seed=1, draws=500)
    data = simulated(*size)
    memory, wall, cpu = peak_megabytes(), time.perf_counter(), time.process_time()
    fit = slicstan.Model(source).sample(data, seed=seed)
    costs = time.perf_counter() - wall, time.process_time() - cpu, peak_megabytes() - memory, peak_megabytes()
    return costs, all(abs(fit[name].mean() - value) < 5 * fit[name].std() for name, value in TRUTH.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, has_passed = parser.parse_args().rounds, True
    print(f"{machine()}; medians of {rounds}\n")
    print("| spelling | rows | wall s | CPU s | added MB | peak MB |\n|---|--:|--:|--:|--:|--:|")
    for name, source in SPELLINGS.items():
        runs = {SMALL: [], LARGE: []}
        for seed in range(rounds):
            for size, found in runs.items():
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    costs, is_right = pool.apply(measure, (source, size, seed))
                found.append(costs)
                has_passed &= is_right
        medians = {size: np.array([*map(statistics.median, zip(*found, strict=True))]) for size, found in runs.items()}
        ratios = medians[LARGE] / medians[SMALL]
        for label, row in [*[(f"{size[0]:,}", row) for size, row in medians.items()], ("ratio", ratios)]:
            print(f"| {name} | {label} | {' | '.join(f'{value:.3g}' for value in row)} |", flush=True)
        has_passed &= bool(ratios.max() <= LIMIT)
    return int(not has_passed)


if __name__ == "__main__":
    raise SystemExit(main())
