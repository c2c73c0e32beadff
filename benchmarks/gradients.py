"""What each rewrite that cheapens the gradient gains on a program made for it, as a ratio of times.

Run `python benchmarks/gradients.py [--engine pystan]`. With `--rows` it measures `distinct-rows` and `change-points`,
and with `--posteriordb POSTERIOR_DATABASE POSTERIOR...` both on those posteriors.
"""

import argparse
import re
import time
from contextlib import closing

import numpy as np
from posteriors import Posterior
from timing import machine, side_by_side

import slicstan
from slicstan.data.inputs import read_inputs
from slicstan.engines import pystan_engine
from slicstan.engines.base import Settings, stan_data
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.schedule import SWITCHES

ROWS, COLUMNS, PYSTAN_RUNS = 5000, 8, 6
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
ROWS_HEAD = """data int N; data int I; data int J; data int[N] person; data int[N] item; data vector[N] x;
data vector[N] t; data int[N] yes; data int[N] k; data int[N] rank;
vector[J] u ~ normal(0, 1); vector[I] v ~ normal(0, 1); real b ~ normal(0, 1); real<lower=0> s ~ normal(0, 1);
ordered[3] c ~ normal(0, 2); vector[N] eta = u[person] + b * x;"""
LIKELIHOODS = {
    "Bernoulli, crossed": "yes ~ bernoulli_logit(u[person] + v[item]);",
    "Bernoulli, item response": "yes ~ bernoulli_logit(exp(v[item]) .* (u[person] - b * v[item]));",
    "Bernoulli, with a covariate": "yes ~ bernoulli_logit(eta);",
    "binomial": "target += binomial_logit_lpmf(k | 12, eta);",
    "negative binomial": "k ~ neg_binomial_2_log(eta, s);",
    "zero-inflated Poisson": """for (n in 1:N) target += k[n] ? log1m_inv_logit(v[1]) + poisson_log_lpmf(k[n] | eta[n])
        : log_mix(inv_logit(v[1]), 0, poisson_log_lpmf(0 | eta[n]));""",
    "ordinal": "for (n in 1:N) rank[n] ~ ordered_logistic(eta[n], c);",
    "categorical": "for (n in 1:N) rank[n] ~ categorical_logit([0, eta[n], v[item[n]], b * t[n]]');",
    "censored Weibull": """for (n in 1:N) if (yes[n]) t[n] ~ weibull(s, exp(eta[n]));
        else target += weibull_lccdf(t[n] | s, exp(eta[n]));""",
}
CHANGE_POINT = """data int N; data int[N] k; real early ~ gamma(3, 1); real late ~ gamma(3, 1);
int week ~ discrete_range(1, N); for (n in 1:N) k[n] ~ poisson(n < week ? early : late);"""


def made_up_data():
    rng = np.random.default_rng(1)
    reals = {"X": rng.normal(size=(ROWS, COLUMNS)) / 4, "x": rng.uniform(1, 3, ROWS), "y": rng.normal(size=ROWS)}
    return {"N": ROWS, "K": COLUMNS, "k": rng.poisson(2, ROWS), **reals}


def on_stanli(programs, data):
    """The time of the same gradients for each program."""
    engines = [StanliModel(program, data, 1, fast_math=True) for program in programs]
    points = np.full((50, engines[0].dimension), 0.1)
    works = {engine: lambda engine=engine: engine.gradients(points) for engine in engines}
    return list(side_by_side(works, 7, clock=time.process_time).values())


def on_pystan(programs, data):
    """A build takes a minute, so they become one program with a switch. Each chain starts by timing a gradient."""
    blocks = [dict(re.findall(r"(?ms)^([a-z ]+) \{\n(.*?)^\}", program)) for program in programs]
    cases = [
        f"if (which == {at}) {{ {own.get('transformed parameters', '')} {own['model']} }}"
        for at, own in enumerate(blocks)
    ]
    stan = f"""data {{ int which; {blocks[0]["data"]} }}
        transformed data {{ {"".join(own.get("transformed data", "") for own in blocks)} }}
        parameters {{ {blocks[0]["parameters"]} }} model {{ {"".join(cases)} }}"""
    times = []
    for which in range(len(programs)):
        job = pystan_engine.PyStanModel(stan, data | {"which": which}, 1)._job(
            Settings(1, PYSTAN_RUNS, 1, 0, max_depth=1)
        )
        with closing(pystan_engine._events(job)) as events:
            logs = (" ".join(event[4]) for event in events if event[0] == "chain")
            times.append(min(float(re.search(r"evaluation took (\S+)", next(logs))[1]) for _ in range(PYSTAN_RUNS)))
    return times


def row_data(rows):
    """Persons who each answer all of 25 items."""
    rng = np.random.default_rng(1)
    keys = {"person": np.arange(rows) // 25 + 1, "item": np.arange(rows) % 25 + 1, "I": 25, "J": rows // 25}
    counts = {"yes": rng.integers(0, 2, rows), "k": rng.poisson(1.5, rows), "rank": rng.integers(1, 5, rows)}
    return {"N": rows, "x": rng.normal(size=rows), "t": rng.exponential(size=rows), **keys, **counts}


def compared(source, data):
    """Without the two rewrites and with them: microseconds for a gradient, and seconds to compile and load."""
    engines, seconds = [], []
    for disabled in (["distinct-rows", "change-points"], []):
        start = time.process_time()
        model = slicstan.Model(source, disable=[*disabled, "tuning", "forward-sampling"])
        program = model._program_for(data)
        inputs = stan_data(program, read_inputs(model._draft, data).values)
        engines.append(StanliModel(program.for_stanli, inputs, 1, fast_math=True))
        seconds.append(time.process_time() - start)
    points = np.random.default_rng(1).uniform(-0.3, 0.3, (10, engines[0].dimension))
    works = {engine: lambda engine=engine: engine.gradients(points) for engine in engines}
    return [1e5 * each for each in side_by_side(works, 15, clock=time.process_time).values()], seconds


def print_compared(cases):
    print(f"{machine()}\n\n| model | without, us | with, us | times faster | more time to compile and load, s |")
    print("|---|--:|--:|--:|--:|")
    compared(ROWS_HEAD + LIKELIHOODS["ordinal"], row_data(100))  # No case pays for the imports.
    for name, (source, data) in cases.items():
        (without, with_them), (before, after) = compared(source, data)
        print(f"| {name} | {without:,.0f} | {with_them:,.0f} | {without / with_them:.1f} | {after - before:.2f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=("stanli", "pystan"), default="stanli")
    parser.add_argument("--rows", action="store_true")
    parser.add_argument("--posteriordb", nargs="+")
    given = parser.parse_args()
    if given.posteriordb:
        posteriors = [Posterior(given.posteriordb[0], name) for name in given.posteriordb[1:]]
        return print_compared({each.name: (slicstan.from_stan(each.stan), each.data) for each in posteriors})
    if given.rows:
        cases = {name: (ROWS_HEAD + text, row_data(ROWS)) for name, text in LIKELIHOODS.items()}
        cases["ordinal, ten times the rows"] = ROWS_HEAD + LIKELIHOODS["ordinal"], row_data(10 * ROWS)
        cases |= {f"change point, {rows} rows": (CHANGE_POINT, row_data(rows)) for rows in (50, 500)}
        return print_compared(cases)
    engine = given.engine
    models = [
        slicstan.Model(HEAD + source, disable=[other for other in SWITCHES if other != kept])
        for name, source in PROGRAMS.items()
        for kept in (None, name)
    ]
    measure = on_stanli if engine == "stanli" else on_pystan
    times = measure([model.stan for model in models], models[0].stan_data(made_up_data()))
    print(f"{machine()}\n\n| rewrite | times faster on {engine} |\n|---|--:|")
    for name, without, with_it in zip(PROGRAMS, times[::2], times[1::2], strict=True):
        print(f"| `{name}` | {without / with_it:.1f} |")


if __name__ == "__main__":
    main()
