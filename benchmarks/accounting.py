"""For each model of posteriordb: whether `log_likelihood` answers, and whether its terms account for the density.

    python benchmarks/accounting.py FOLDER [--match REGEX]

FOLDER is posteriordb's `posterior_database`. Each model is converted, and gets its smallest data set. At three random
points, the pointwise terms and the prior terms must add up to the log density, but for a constant. Where the
model has a `log_lik` of its own, with a term for each element, the terms are compared with that too. The exit status is
1 if any model that gets an answer fails the first check.
"""

import argparse
import json
import multiprocessing
import re
import sys
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
from corpus import data_sets

from slicstan import Model, SlicStanError, from_stan
from slicstan.analysis.dataflow import needed_by
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import EngineFailure, Settings
from slicstan.engines.stanli_checked import load
from slicstan.fit import Fit
from slicstan.outcomes.account import Kind, account_of
from slicstan.sampling.fitting import origin_of
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given

POINTS, TRIES, TOLERANCE, PATIENCE_SECONDS = 3, 60, 1e-7, 600
TOTAL = "whole_log_density"
ADDS_UP, DIFFERS = "the terms add up", "THE TERMS DO NOT ADD UP"


def prior_at(compiled, inputs, values):
    """The sum of the prior terms, by the reference interpreter."""
    account = account_of(compiled)
    terms = account.flow.sliced(needed_by(row.node for row in account.rows if row.kind == Kind.PRIOR))
    interpreter = Interpreter(account.context.functions.values(), Given(inputs.values, values, {}))
    interpreter.run(terms)
    return interpreter.target


def converted(source):
    return Model(source, optimize=False, infer_bounds=False)._compiled


def check(stan, data):
    """The verdict, and any details."""
    source = from_stan(stan)
    # The density is an output, since an ODE solver takes other steps when it also finds the gradient.
    compiled, with_total = converted(source), converted(f"{source}\nreal {TOTAL} = target();")
    inputs = read_inputs(compiled, data)
    whole = load(with_total, inputs.values, 1)
    points = np.random.default_rng(0).uniform(-1, 1, (TRIES, whole.dimension)) * np.geomspace(1, 8, TRIES)[:, None]
    points = points[np.isfinite(whole.gradients(points)[0])][:POINTS]
    if len(points) < POINTS:
        return "no point has a density", ""
    found = whole.outputs_at(points, 1)[0]
    outputs = {v.name: found[v.stan_name][None] for v in with_total.interface.outputs if v.stan_name in found}
    fit = Fit(outputs, {"divergent__": np.zeros((1, POINTS))}, 1, origin_of(compiled, compiled, inputs, Settings(1)))
    try:
        terms = fit.log_likelihood()
    except SlicStanError as error:
        return "refused" if account_of(compiled).opaque or fit._origin.outcomes else "no likelihood", refusal(error)
    density = fit[TOTAL]
    prior = [prior_at(compiled, inputs, {name: fit[name][at] for name in fit}) for at in range(POINTS)]
    total = sum(np.nan_to_num(each).reshape(POINTS, -1).sum(axis=1) for each in terms.values())
    if not np.ptp(density - prior - total) <= TOLERANCE * (1 + np.abs(density).max()):
        return DIFFERS, str(density - prior - total)
    try:
        fit.predict(seed=1)
        drawn = "predicts"
    except SlicStanError as error:
        drawn = f"does not predict ({refusal(error)})"
    own = [each for each in terms.values() if "log_lik" in fit and each.shape == fit["log_lik"].shape]
    agrees = "" if not own else ", as `log_lik`" if np.allclose(own[0], fit["log_lik"]) else ", UNLIKE `log_lik`"
    return ADDS_UP, f"{', '.join(terms)}{agrees}; {drawn}"


def refusal(error):
    return f"line {error.line}: {error.cause}"


def report(stan_path, data_path, results):
    warnings.simplefilter("ignore")
    with zipfile.ZipFile(data_path) as archive:
        data = json.loads(archive.read(archive.namelist()[0]))
    try:
        results.put(check(stan_path.read_text(), data))
    except (SlicStanError, EngineFailure) as error:
        results.put(("cannot be run", str(error).partition("\n")[0]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--match", default="", metavar="REGEX", help="Only the models with such a name.")
    args = parser.parse_args()
    counts, context = Counter(), multiprocessing.get_context("fork")
    check("data { real y; } parameters { real m; } model { y ~ normal(m, 1); }", {"y": 1})  # Forks find all loaded.
    for name, data_path in sorted(data_sets(args.folder).items()):
        if not re.search(args.match, name):
            continue
        results = context.SimpleQueue()
        child = context.Process(target=report, args=(args.folder / "models/stan" / f"{name}.stan", data_path, results))
        child.start()
        child.join(PATIENCE_SECONDS)
        child.kill()
        verdict, detail = ("crashed or hung", "") if results.empty() else results.get()
        counts.update([verdict, *[text for text in ("; predicts", "as `log_lik`") if text in detail]])
        print(f"{name}: {verdict}: {detail}", flush=True)
    for verdict, count in counts.most_common():
        print(f"{count:>5}  {verdict.lstrip('; ')}")
    return int(counts[DIFFERS] > 0)


if __name__ == "__main__":
    sys.exit(main())
