"""Explicit latent states against hand-marginalised Stan, against NumPyro's enumeration, and on ten times the data.

    python benchmarks/discrete.py POSTERIOR_DATABASE [--numpyro PYTHON]

`--numpyro` names a Python that has NumPyro and Funsor. Times are CPU seconds.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from posteriors import Posterior
from timing import cpu_time, machine, side_by_side, timed

import slicstan
from slicstan.engines.stanli_engine import StanliModel

MODELS = {
    "low_dim_gauss_mix-low_dim_gauss_mix": """
        data int N; data vector[N] y;
        ordered[2] mu ~ normal(0, 2);
        real<lower=0>[2] sigma ~ normal(0, 2);
        real theta ~ beta(5, 5);
        int[N] z ~ bernoulli(theta);
        for (n in 1:N) y[n] ~ normal(mu[2 - z[n]], sigma[2 - z[n]]);""",
    "hmm_example-hmm_example": """
        data int N; data int K; data real[N] y;
        simplex[K][K] theta;
        positive_ordered[K] mu ~ normal([3, 10], 1);
        int<K>[N] z;
        for (t in 2:N) z[t] ~ categorical(theta[z[t - 1]]);
        y ~ normal(mu[z], 1);""",
}
# A process of its own gives a peak of memory. What importing takes is left out of both figures.
_GROWTH = r"""import json, re, sys, time, warnings, slicstan
warnings.simplefilter("ignore")
source, data = json.load(sys.stdin)
slicstan.Model("real a ~ normal(0, 1); 0 ~ cauchy(a, 1);").sample(draws=10)
peak = lambda: int(re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
before, start = peak(), time.process_time()
slicstan.Model(source).sample(data, seed=1, chains=2, draws=500)
print(json.dumps([time.process_time() - start, peak() - before]))"""


def gradient_ratio(source, posterior):
    model = slicstan.Model(source)
    programs = {"ours": (model.stan, model.stan_data(posterior.data)), "hand": (posterior.stan, posterior.data)}
    engines = {name: StanliModel(*program, 1, fast_math=True) for name, program in programs.items()}
    points = np.random.default_rng(1).uniform(-1, 1, (500, engines["hand"].dimension))
    works = {name: lambda engine=engine: engine.gradients(points) for name, engine in engines.items()}
    seconds = side_by_side(works, 15, clock=cpu_time)
    return seconds["ours"] / seconds["hand"]


def measured_by(command, given):
    done = subprocess.run(command, input=json.dumps(given), capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def numpyro_ratio(source, posterior, python):
    ours, fit = timed(lambda: slicstan.Model(source).sample(posterior.data, seed=1), cpu_time)
    script = Path(__file__).with_name("discrete_numpyro.py")
    theirs, means = measured_by([python, script], [posterior.name, posterior.data])
    np.testing.assert_allclose(fit["mu"].mean(axis=0), means, atol=0.05)
    return theirs / ours


def growth(source, data):
    repeated = [data | {"N": rows, "y": np.resize(data["y"], rows).tolist()} for rows in (1_000, 10_000)]
    small, large = (measured_by([sys.executable, "-c", _GROWTH], [source, each]) for each in repeated)
    return large[0] / small[0], large[1] / small[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--numpyro")
    options = parser.parse_args()
    warnings.simplefilter("ignore", slicstan.SamplingWarning)
    print(machine())
    for name, source in MODELS.items():
        posterior = Posterior(options.folder, name)
        print(f"{name}\n  a gradient, against the hand-written Stan: {gradient_ratio(source, posterior):.2f}")
        print("  ten times the data: {:.1f} times the time, {:.1f} the memory".format(*growth(source, posterior.data)))
        if options.numpyro:
            print(f"  NumPyro takes {numpyro_ratio(source, posterior, options.numpyro):.1f} times as long")


if __name__ == "__main__":
    main()
