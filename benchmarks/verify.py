"""How often `verify` raises a false alarm, and how often it catches a small fault, on posteriordb's posteriors.

Run `python benchmarks/verify.py POSTERIOR_DATABASE [POSTERIOR...] [--seeds 5]`.
A fault is made in the draws of one scalar, chosen at random among those of the parameters that have no bound.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from posteriors import Posterior
from timing import machine

import slicstan

PANEL = Path(__file__).with_name("panel.txt").read_text().split()
FAULTS = {
    "shifted by 0.1 sd": lambda x: x + 0.1 * x.std(),
    "shifted by 0.2 sd": lambda x: x + 0.2 * x.std(),
    "15% too wide": lambda x: x.mean() + 1.15 * (x - x.mean()),
    "15% too narrow": lambda x: x.mean() + 0.85 * (x - x.mean()),
}


def verdict(verification):
    return "passed" if verification.passed else "failed" if verification.failed else "does not apply"


def spoilt(fit, name, element, fault):
    values = fit._outputs[name].copy()
    values[:, :, *element] = fault(values[:, :, *element])
    return slicstan.Fit(fit._outputs | {name: values}, fit._statistics, fit.seed, fit._origin)


def unbounded(model, fit):
    parameters = model._draft.interface.parameters
    return [v.name for v in parameters if not v.decl.spec.is_constrained and v.name in fit and fit[v.name].size]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="posteriordb's posterior_database")
    parser.add_argument("posteriors", nargs="*", help="by default, the quick panel")
    parser.add_argument("--seeds", type=int, default=5, help="fits of each posterior; the first also gets the faults")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, counts, seconds = np.random.default_rng(1), {name: Counter() for name in ("right", *FAULTS)}, []
    for name in given.posteriors or PANEL:
        posterior = Posterior(given.folder, name)
        model = slicstan.Model(slicstan.from_stan(posterior.stan))
        for seed in range(1, given.seeds + 1):
            fit, start = model.sample(posterior.data, seed=seed, progress=False), time.process_time()
            verification = fit.verify()
            seconds.append(time.process_time() - start)
            counts["right"][verdict(verification)] += 1
            print(f"{name}, seed {seed}, {seconds[-1]:.1f} s, {fit.divergences} divergent: {verification}", flush=True)
            if seed == 1 and (names := unbounded(model, fit)):
                variable = str(rng.choice(names))
                element = tuple(rng.integers(size) for size in fit[variable].shape[1:])
                for title, fault in FAULTS.items():
                    counts[title][verdict(spoilt(fit, variable, element, fault).verify())] += 1
    print(f"\n{machine()}. CPU seconds: median {np.median(seconds):.1f}, at most {max(seconds):.1f}.\n")
    print("| draws | passed | failed | does not apply |\n|---|--:|--:|--:|")
    for title, count in counts.items():
        print(f"| {title} | {count['passed']} | {count['failed']} | {count['does not apply']} |")


if __name__ == "__main__":
    main()
