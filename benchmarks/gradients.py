"""What each rewrite that cheapens the gradient gains on a program made for it, as a ratio of times.

Run `python benchmarks/gradients.py [--engine pystan] [REWRITE...]`. On PyStan each row takes two builds.
"""

import argparse
import re
import time
from contextlib import closing

import numpy as np
from timing import machine, side_by_side

import slicstan
from slicstan.engines import pystan_engine
from slicstan.engines.base import Settings
from slicstan.engines.stanli_engine import StanliModel
from slicstan.rewrites.schedule import SWITCHES

ROWS, COLUMNS, PYSTAN_RUNS = 5000, 8, 12
HEAD = """data int N; data int K; data matrix[N, K] X; data vector[N] x; data vector[N] y; data int[N] k;
vector[K] b ~ normal(0, 1); real<lower=0> s ~ normal(0, 1);"""
PROGRAMS = {
    "vectorising": "for (n in 1:N) y[n] ~ student_t(4, X[n] * b, s);",
    "reported-parts": "vector[N] mu = exp(X * b); y[1:500] ~ student_t(4, mu[1:500], s);",
    "fusing": "k ~ neg_binomial_2(exp(X * b), s);",
    "loop-invariants": "for (n in 1:N) y[n] ~ normal(x[n], sum(softmax(b) .* b) ^ 2 + s);",
    "data-hoisting": "y ~ normal(b[1] * lgamma(x), s);",
    "shared-subexpressions": "y ~ normal(tanh(X * b), s); x ~ cauchy(tanh(X * b), s);",
}


def made_up_data():
    rng = np.random.default_rng(1)
    reals = {"X": rng.normal(size=(ROWS, COLUMNS)) / 4, "x": rng.uniform(1, 3, ROWS), "y": rng.normal(size=ROWS)}
    return {"N": ROWS, "K": COLUMNS, "k": rng.poisson(2, ROWS), **reals}


def on_stanli(models, data):
    engines = [StanliModel(model.stan, model.stan_data(data), 1, fast_math=True) for model in models]
    points = np.full((50, engines[0].dimension), 0.1)
    works = {engine: lambda engine=engine: engine.gradients(points) for engine in engines}
    return list(side_by_side(works, 7, clock=time.process_time).values())


def on_pystan(models, data):
    return [min(reported_times(model, data)) for model in models]


def reported_times(model, data):
    """Each chain starts by timing one gradient."""
    job = pystan_engine.PyStanModel(model.stan, model.stan_data(data), 1)._job(Settings(1, PYSTAN_RUNS, 1, 0))
    with closing(pystan_engine._events(job)) as events:
        logs = (" ".join(event[4]) for event in events if event[0] == "chain")
        return [float(re.search(r"evaluation took (\S+)", next(logs))[1]) for _ in range(PYSTAN_RUNS)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rewrites", nargs="*", default=list(PROGRAMS))
    parser.add_argument("--engine", choices=("stanli", "pystan"), default="stanli")
    given, data = parser.parse_args(), made_up_data()
    print(f"{machine()}\n\n| rewrite | times faster on {given.engine} |\n|---|--:|")
    for name in given.rewrites:
        choices = SWITCHES, [other for other in SWITCHES if other != name]
        models = [slicstan.Model(HEAD + PROGRAMS[name], disable=disabled) for disabled in choices]
        without, with_it = (on_stanli if given.engine == "stanli" else on_pystan)(models, data)
        print(f"| `{name}` | {without / with_it:.1f} |", flush=True)


if __name__ == "__main__":
    main()
