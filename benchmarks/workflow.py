"""`predict` and `log_likelihood` against generated quantities written by hand, and calibration on two workers.

    python benchmarks/workflow.py [predict] [few] [calibrate]

Both sides of a comparison go from source text and draws to arrays, on the same engine.
"""

import sys
from copy import copy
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
y ~ normal(a[g] + b * (x - mean(x)), sigma);"""
BY_HAND = """
data {{ int N; int J; array[N] int<lower=1, upper=J> g; vector[N] x; vector[N] y; real centre; }}
transformed data {{ vector[N] z = x - centre; }}
parameters {{ vector[J] a; real b; real sigma; }}
generated quantities {{ {} }}"""
QUANTITIES = {
    "predict": "array[N] real out = normal_rng(a[g] + b * z, sigma);",
    "log_likelihood": "vector[N] out; for (n in 1:N) out[n] = normal_lpdf(y[n] | a[g[n]] + b * z[n], sigma);",
}


def _data(rows, rng):
    g, x = rng.integers(GROUPS, size=rows), rng.normal(size=rows)
    return {"N": rows, "J": GROUPS, "g": g + 1, "x": x, "y": rng.normal(np.sin(g) + x)}


def _against_hand(fit, name, data, *, is_new):
    """The centre of `x` is the fit's, which Stan written by hand gets as data."""
    draws = np.column_stack([fit["a"], fit["b"], fit["sigma"]])
    centre = fit._origin.inputs["x"].mean()

    def by_hand():
        stanli_engine.compiled.cache_clear()
        engine = CheckedModel(BY_HAND.format(QUANTITIES[name]), data | {"centre": centre}, 1, fast_math=False)
        return np.array(engine.outputs_at(draws, 1)[0]["out"])

    def derived():
        stanli_engine.compiled.cache_clear()  # And a copy of the fit has not been prepared.
        return getattr(copy(fit), name)(data if is_new else None)["y"]

    if name == "log_likelihood":
        np.testing.assert_allclose(derived(), by_hand())
    seconds = side_by_side({"derived": derived, "hand": by_hand}, 9, clock=cpu_time)
    title, ratio = f"{name} on {'new' if is_new else 'fitted'} rows", seconds["derived"] / seconds["hand"]
    print(f"{title}: {ratio:.2f} times the {seconds['hand']:.2f} CPU seconds of Stan written by hand")


def against_hand():
    rng = np.random.default_rng(1)
    old, new = _data(ROWS, rng), _data(ROWS, rng)
    fit = slicstan.Model(MODEL).sample(old, seed=1)
    for name in QUANTITIES:
        _against_hand(fit, name, old, is_new=False)
        _against_hand(fit, name, new, is_new=True)


def few_rows():
    """Two rows, one of them in a new group."""
    rng, new = np.random.default_rng(1), {"g": [1, GROUPS + 1], "x": [0.0, 1]}
    fits = {n: slicstan.Model(MODEL).sample(_data(n, rng), seed=1, chains=1) for n in (1000, 100_000)}
    seconds = side_by_side({n: lambda fit=fit: copy(fit).predict(new) for n, fit in fits.items()}, 9, clock=cpu_time)
    ratio = seconds[100_000] / seconds[1000]
    print(f"two new rows after 100,000: {ratio:.2f} times the {seconds[1000]:.3f} CPU seconds after 1,000")


def two_workers():
    model = slicstan.Model.from_file(EXAMPLES / "radon.slic")
    works = {n: lambda n=n: model.calibrate(EXAMPLES / "radon.csv", workers=n, seed=1, progress=False) for n in (1, 2)}
    seconds = side_by_side(works, 3, warm_up=0)
    print(f"calibration: {seconds[1] / seconds[2]:.2f} times as fast on two workers ({seconds[1]:.0f} s on one)")


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ["predict", "few", "calibrate"]:
        {"predict": against_hand, "few": few_rows, "calibrate": two_workers}[part]()
