"""The time of a gradient with `censored(side)`, against that of Stan that splits the rows by index.

Run `python benchmarks/censoring.py`. Both run on stanli. A ratio below 1 means that `censored(side)` is faster.
"""

import time

import numpy as np
from timing import machine, side_by_side

import slicstan
from slicstan.engines.stanli_engine import StanliModel
from slicstan.passes.rewrite import DataFacts
from slicstan.pipeline import Options, compile_source, specialised
from slicstan.source import Source

ROWS, COLUMNS = 5000, 4
FAMILIES = {
    "normal": "{eta}, s",
    "lognormal": "{eta}, s",
    "student_t": "4, {eta}, s",
    "weibull": "s, exp({eta})",
    "exponential": "exp({eta})",
    "gamma": "s, exp({eta})",
    "poisson": "exp({eta})",
    "neg_binomial_2": "exp({eta}), s",
}
COUNTS = ("poisson", "neg_binomial_2")
PRIORS = "b ~ normal(0, 1); s ~ exponential(1);"


def with_censored(family):
    outcome = "int[N]" if family in COUNTS else "vector<lower=0>[N]"
    return f"""data int N; data int K; data matrix[N, K] X; data int[N] side; vector[K] b; real s; {PRIORS}
        data {outcome} y ~ {family}({FAMILIES[family].format(eta="X * b")}) censored(side);"""


def split_by_index(family):
    """Each side has its own rows of `X` and `y`, which are gathered once."""
    is_count = family in COUNTS
    gathered = terms = ""
    for name, side, suffix in (("seen", 0, ""), ("above", 1, "lccdf"), ("below", -1, "lcdf")):
        gathered += f"""int N_{name} = 0; for (n in 1:N) N_{name} += side[n] == {side}; array[N_{name}] int {name};
            {{ int at = 0; for (n in 1:N) if (side[n] == {side}) {{ at += 1; {name}[at] = n; }} }}
            matrix[N_{name}, K] X_{name} = X[{name}];
            {f"array[N_{name}] int" if is_count else f"vector[N_{name}]"} y_{name} = y[{name}];"""
        args = FAMILIES[family].format(eta=f"X_{name} * b")
        terms += f"target += {family}_{suffix}(y_{name} | {args});" if side else f"y_{name} ~ {family}({args});"
    return f"""data {{ int N; int K; matrix[N, K] X; array[N] int side;
        {"array[N] int" if is_count else "vector[N]"} y; }} transformed data {{ {gathered} }}
        parameters {{ vector[K] b; real<lower=0> s; }} model {{ {PRIORS} {terms} }}"""


def ratio(family, rng):
    y = rng.poisson(2, ROWS) if family in COUNTS else rng.gamma(3, 0.4, ROWS)
    side = rng.choice([0, 1, -1], ROWS, p=[0.6, 0.3, 0.1])
    data = {"N": ROWS, "K": COLUMNS, "X": rng.normal(size=(ROWS, COLUMNS)) / 4, "side": side, "y": y}
    source = with_censored(family)
    draft = compile_source(Source(source, "censored.slic"), Options(), is_draft=True)
    ours = specialised(draft, DataFacts(data, is_for_stanli=True)).for_stanli
    given = slicstan.Model(source).stan_data(data)
    engines = [StanliModel(stan, given, 1, fast_math=True) for stan in (ours, split_by_index(family))]
    works = {engine: lambda engine=engine: engine.gradients(np.full((30, engine.dimension), 0.1)) for engine in engines}
    first, second = side_by_side(works, 9, clock=time.process_time).values()
    return first / second


def main():
    rng = np.random.default_rng(1)
    ratios = {family: ratio(family, rng) for family in FAMILIES}
    print(f"{machine()}\n\n| family | time against the split by index |\n|---|--:|")
    for family, value in ratios.items():
        print(f"| `{family}` | {value:.2f} |")
    print(f"\nGeometric mean {np.exp(np.mean(np.log([*ratios.values()]))):.2f}, worst {max(ratios.values()):.2f}.")


if __name__ == "__main__":
    main()
