"""The memory and CPU time of `to_arviz` and `compare` on a large fit, and a refit against dropping the rows by hand.

    python benchmarks/comparison.py [ROWS] [DRAWS]

Each call on the large fit runs in a process of its own, which loads the fit. It needs Linux.
"""

import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from timing import machine

import slicstan
from slicstan.workflow.comparison import leave_one_out

GROUPS, REFIT_ROWS, FOLDS = 100, 2000, 5
MODEL = """
data int N; data int J; data int<lower=1, upper=J>[N] g; data vector[N] x;
real mu ~ normal(0, 2); real tau ~ exponential(1); vector[J] a ~ normal(mu, tau);
real b ~ normal(0, 1); real sigma ~ exponential(1);
data vector[N] y ~ normal(a[g] + b * x, sigma);"""
CALLS = {
    "to_arviz()": lambda fit: fit.to_arviz(),
    "leave-one-out": leave_one_out,
    "log_likelihood()": lambda fit: fit.log_likelihood(),
}


def _data(rows):
    rng = np.random.default_rng(1)
    g, x = np.arange(rows) % GROUPS, rng.normal(size=rows)
    return {"g": g + 1, "x": x, "y": rng.normal(rng.normal(size=GROUPS)[g] + 0.5 * x)}


def _measure(call, path):
    CALLS[call](slicstan.load(path))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{call:18} {peak:5.2f} GB {time.process_time():6.1f} s", flush=True)


def _refits():
    model, data = slicstan.Model(MODEL), _data(REFIT_ROWS)
    fit, fold_of = model.sample(data, seed=1, chains=1), np.random.default_rng(1).permutation(REFIT_ROWS) % FOLDS
    start = time.process_time()
    for fold in [*range(FOLDS)] * 2:
        training, held = ({name: v[rows] for name, v in data.items()} for rows in (fold_of != fold, fold_of == fold))
        model.sample(training, seed=1, chains=1).log_likelihood(held)
    middle = time.process_time()
    with ThreadPoolExecutor(1) as executor:
        slicstan.compare({"a": fit, "b": fit}, folds=FOLDS, seed=1, executor=executor)
    ours, by_hand = time.process_time() - middle, middle - start
    print(f"{FOLDS} folds of {REFIT_ROWS:,} rows: {ours:.1f} s, by hand {by_hand:.1f} s, ratio {ours / by_hand:.2f}")


def main(rows=100_000, draws=4000):
    print(machine())
    _refits()
    print(f"{rows:,} rows and {draws:,} draws, whose terms are {8 * rows * draws / 1e9:.1f} GB", flush=True)
    with TemporaryDirectory() as folder:
        path = str(Path(folder) / "large.fit")
        slicstan.Model(MODEL).sample(_data(rows), seed=1, chains=1, draws=draws).save(path)
        for call in CALLS:
            subprocess.run([sys.executable, __file__, call, path], check=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] and sys.argv[1] in CALLS:
        _measure(*sys.argv[1:])
    else:
        main(*map(int, sys.argv[1:]))
