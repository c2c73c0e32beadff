"""Three models made from the library, against the same models written out in Stan, on synthetic data.

    python benchmarks/library.py [--fits]

Both sides have the same parameters and gradient, which is checked, so a step of the sampler is worth the same on each.
The first ratio is of steps per second of CPU time, from source text to about 120,000 steps at -O0: it counts the
compiler, and leaves out the luck of adaptation. `--fits` adds whole fits, each side with its own defaults, as the
least bulk ESS of Stan's parameters per second of CPU time.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import arviz
import numpy as np
import stanli
from timing import machine, side_by_side, timed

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


def take_steps(stan, data):
    """With a fixed, short step, nearly every draw takes all the steps that its depth allows."""
    settings = {"step_size": 1e-3, "max_depth": 7, "adapt_engaged": False, "init_radius": 0, "refresh": 0}
    fit = stanli.Model(stan_code=stan, data=data).sample(chains=1, warmup=0, samples=1000, seed=1, **settings)
    return fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")].sum()


def ratio_of_steps(source, stan, data):
    steps = {}
    works = {
        "library": lambda: steps.update(library=take_steps(Model(source, optimize=False).stan, data)),
        "stan": lambda: steps.update(stan=take_steps(stan, data)),
    }
    seconds = side_by_side(works, 5, warm_up=0, clock=time.process_time)
    return (steps["library"] / seconds["library"]) / (steps["stan"] / seconds["stan"])


def ratio_of_fits(source, stan, data, seed):
    names = [variable.name for variable in Model(source, optimize=False)._compiled.interface.parameters]

    def speed(sample):
        seconds, fit = timed(sample, time.process_time)
        scalars = np.concatenate([np.reshape(fit[name], (4, 1000, -1)) for name in names], axis=2).transpose(2, 0, 1)
        return min(arviz.ess(draws) for draws in scalars if draws.std() > 1e-9) / seconds

    ours = speed(lambda: Model(source).sample(data, seed=seed, progress=False))
    return ours / speed(lambda: stanli.Model(stan_code=stan, data=data).sample(chains=4, seed=seed, refresh=0))


def main(with_fits):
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
        ratios.append(ratio_of_steps(source, stan, data))
        print(f"{name}: the same steps at {ratios[-1]:.2f} times Stan's speed", flush=True)
        if with_fits:
            low, middle, high = sorted(ratio_of_fits(source, stan, data, seed) for seed in (1, 2, 3))
            print(f"{name}: whole fits at {middle:.2f} times Stan's speed ({low:.2f} to {high:.2f})", flush=True)
    return int(min(ratios) < LEAST_RATIO)


if __name__ == "__main__":
    sys.exit(main("--fits" in sys.argv[1:]))
