"""`predict` and `log_likelihood` against generated quantities written by hand, and calibration on two workers.

    python benchmarks/workflow.py [predict] [calibrate]

Both sides of a comparison go from source text and draws to arrays, on the same engine.
"""

import sys
from pathlib import Path

import numpy as np
from timing import cpu_time, machine, side_by_side

import slicstan
from slicstan.engines import stanli_engine
from slicstan.engines.stanli_checked import CheckedModel

ROWS, GROUPS = 2000, 40
EXAMPLES = Path(__file__).parent.parent / "examples"
MODEL = """
data int N; data int J; data int<lower=1, upper=J>[N] g; data vector[N] x; data vector[N] y;
real<lower=0> tau ~ normal(0, 1); vector[J] a ~ normal(0, tau); real b ~ normal(0, 1); real sigma ~ exponential(1);
y ~ normal(a[g] + b * x, sigma);"""
BY_HAND = """
data {{ int N; int J; array[N] int<lower=1, upper=J> g; vector[N] x; vector[N] y; }}
parameters {{ vector[J] a; real b; real sigma; }}
generated quantities {{ {} }}"""
QUANTITIES = {
    "predict": "array[N] real out = normal_rng(a[g] + b * x, sigma);",
    "log_likelihood": "vector[N] out; for (n in 1:N) out[n] = normal_lpdf(y[n] | a[g[n]] + b * x[n], sigma);",
}


def against_hand():
    rng = np.random.default_rng(1)
    g, x = rng.integers(GROUPS, size=ROWS), rng.normal(size=ROWS)
    data = {"N": ROWS, "J": GROUPS, "g": g + 1, "x": x, "y": rng.normal(rng.normal(size=GROUPS)[g] + x)}
    fit = slicstan.Model(MODEL).sample(data, seed=1)

    def by_hand(name):
        stanli_engine.compiled.cache_clear()
        engine = CheckedModel(BY_HAND.format(QUANTITIES[name]), data, 1, fast_math=False)
        return np.array(engine.report(np.column_stack([fit["a"], fit["b"], fit["sigma"]]), 1)[0]["out"])

    def derived(name):
        stanli_engine.compiled.cache_clear()
        return getattr(fit, name)()["y"]

    np.testing.assert_allclose(derived("log_likelihood"), by_hand("log_likelihood"))
    for name in QUANTITIES:
        works = {"derived": lambda name=name: derived(name), "hand": lambda name=name: by_hand(name)}
        seconds = side_by_side(works, 5, clock=cpu_time)
        ratio = seconds["derived"] / seconds["hand"]
        print(f"{name}: {ratio:.2f} times the {seconds['hand']:.2f} CPU seconds of Stan written by hand")


def two_workers():
    model = slicstan.Model.from_file(EXAMPLES / "radon.slic")
    works = {n: lambda n=n: model.calibrate(EXAMPLES / "radon.csv", workers=n, seed=1, progress=False) for n in (1, 2)}
    seconds = side_by_side(works, 3, warm_up=0)
    print(f"calibration: {seconds[1] / seconds[2]:.2f} times as fast on two workers ({seconds[1]:.0f} s on one)")


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ["predict", "calibrate"]:
        {"predict": against_hand, "calibrate": two_workers}[part]()
