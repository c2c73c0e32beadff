"""Three models made from the library, against the same models written out in Stan, on synthetic data.

Run `python benchmarks/library.py [ROUNDS]`. Both sides have the same parameters, which is checked, and Stan's default
settings, so a step of the sampler is worth the same on each. The measure is steps per second of CPU time, from source
text to 4 x 1,000 draws: it counts the compiler, and leaves out the luck of adaptation.
"""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import stanli
from timing import machine, timed

from slicstan import Model

FOLDER = Path(__file__).parent / "sub_models"
EXAMPLE = FOLDER.parent.parent / "examples" / "sub_models.slic"
LEAST_RATIO = 0.9


def series_data(random, days=365):
    t = np.linspace(0, 1, days)
    rate = np.exp(1 + np.sin(6 * t) + 0.3 * np.cos(2 * np.pi * np.arange(days) / 7))
    return {"t": t, "y": random.poisson(rate) * (random.random(days) > 0.2)}


def map_data(random, side=12):
    areas = np.arange(1, side**2 + 1).reshape(side, side)
    deprivation = random.integers(1, 6, side**2)
    risk = 0.4 * np.sin(np.add.outer(np.arange(side), np.arange(side)) / 4).ravel() + random.normal(0, 0.15, side**2)
    return {
        "first": np.append(areas[:, :-1], areas[:-1]),
        "second": np.append(areas[:, 1:], areas[1:]),
        "deprivation": deprivation,
        "log_expected": np.full(side**2, 2.0),
        "cases": random.poisson(np.exp(2 + risk + 0.1 * deprivation)),
    }


def require_same_model(ours, theirs, data):
    engines = [stanli.Model(stan_code=stan, data=data) for stan in (ours, theirs)]
    point = np.random.default_rng(0).normal(0, 0.3, engines[0].n_unconstrained)
    np.testing.assert_allclose(*[engine.log_prob_grad(point)[1] for engine in engines], rtol=1e-7, atol=1e-7)


def steps_from_library(source, data, seed):
    fit = Model(source, optimize=False).sample(data, seed=seed, progress=False)
    return fit._statistics["n_leapfrog__"].sum()


def steps_from_stan(stan, data, seed):
    fit = stanli.Model(stan_code=stan, data=data).sample(chains=4, seed=seed, refresh=0)
    fit.summary()  # `Model.sample` also computes the diagnostics.
    return fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")].sum()


def speed(sample, *arguments):
    seconds, steps = timed(lambda: sample(*arguments), time.process_time)
    return steps / seconds


def main(rounds):
    warnings.simplefilter("ignore")
    random, ratios = np.random.default_rng(0), []
    cases = {
        "regression": (EXAMPLE, json.loads(EXAMPLE.with_suffix(".json").read_text())),
        "series": (FOLDER / "series.slic", series_data(random)),
        "map": (FOLDER / "map.slic", map_data(random)),
    }
    print(machine())
    for name, (path, given) in cases.items():
        source, stan = path.read_text(), (FOLDER / f"{name}.stan").read_text()
        model = Model(source, optimize=False)
        data = model.stan_data(given)
        require_same_model(model.stan, stan, data)
        model.sample(data, chains=1, draws=10, warmup=10, progress=False)  # Imports what sampling needs.
        pairs = [
            (speed(steps_from_library, source, data, seed), speed(steps_from_stan, stan, data, seed))
            for seed in range(1, rounds + 1)
        ]
        each = [ours / theirs for ours, theirs in pairs]
        ratios.append(statistics.median(each))
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        spread = f"{min(each):.2f} to {max(each):.2f}"
        print(f"{name}: {ours:,.0f} steps a second, Stan {theirs:,.0f}, ratio {ratios[-1]:.2f} ({spread})", flush=True)
    return int(min(ratios) < LEAST_RATIO)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 5))
