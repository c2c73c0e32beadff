"""Effective draws per second on posteriordb: SlicStan against the original Stan, with every answer checked.

Run `python benchmarks/panel.py POSTERIOR_DATABASE [POSTERIOR...]`, and see `--help`.
A figure is the least bulk ESS over the original's parameters, divided by the wall time from source text to all outputs.
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path
from statistics import geometric_mean, median

import stanli
from posteriors import Posterior, disagreement, has_mixed, statistics, with_reference_draws
from rivals import CHAINS, DRAWS, RIVALS

import slicstan
from slicstan.engines import stanli_engine

PANEL = Path(__file__).with_name("panel.txt").read_text().split()
BASELINES = {"written": (False, "diag_e"), "fast": (True, "diag_e"), "dense": (True, "dense_e")}
TITLES = {"written": "as written", "fast": "`fast_math`", "dense": "`fast_math`, dense", "slicstan": "SlicStan"}
TITLES |= {"nutpie": "nutpie, low rank", "numpyro": "NumPyro"}
_METHODS = "also nutpie and numpyro; slicstan-A+B switches A and B off"
_FIRST_MODEL = "data { real y; } parameters { real m; } model { y ~ normal(m, 1); }"


def busy_time():
    """Wall time on an idle machine, nearly, even on a busy one: CPU time, with the chains' shared among the cores."""
    own = time.thread_time()
    return own + (time.process_time() - own) / min(CHAINS, os.cpu_count())


def run_stan(stan, data, seed, method, clock):
    """Each runner gives the seconds, the divergences, and a function from a variable's name to its draws."""
    fast_math, metric = BASELINES[method]
    start = clock()
    fit = stanli.Model(stan_code=stan, data=data, fast_math=fast_math).sample(seed=seed, metric=metric, refresh=0)
    return clock() - start, int(fit.divergences.sum()), fit.draws


def run_slicstan(stan, data, seed, method, clock):
    """`slicstan-a+b` is SlicStan with `a` and `b` switched off."""
    source, disabled = slicstan.from_stan(stan), method.partition("-")[2].replace("+", " ")
    stanli_engine.compiled.cache_clear()  # Each seed pays for compiling.
    start = clock()
    fit = slicstan.Model(source, disable=disabled).sample(data, seed=seed)
    seconds = clock() - start

    def draws(name):
        return fit[name].reshape(CHAINS, DRAWS, *fit._outputs[name].shape[2:])

    draws.verify = fit.verify
    return seconds, fit.divergences, draws


def _warm_up():
    """Neither side pays for its imports."""
    warnings.simplefilter("ignore")
    run_stan(_FIRST_MODEL, {"y": 0}, 1, "written", time.perf_counter)
    run_slicstan(_FIRST_MODEL, {"y": 0}, 1, "slicstan", time.perf_counter)


_posterior = cache(Posterior)


def measure(folder, name, method, seed, reference, clock, verifies):
    posterior = _posterior(folder, name)
    if method in RIVALS:
        seconds, divergences, draws = RIVALS[method](posterior, seed, clock)
    else:
        runner = run_stan if method in BASELINES else run_slicstan
        seconds, divergences, draws = runner(posterior.stan, posterior.data, seed, method, clock)
    own = statistics({variable: draws(variable) for variable in posterior.parameters})
    ess = min(values["ess_bulk"] for values in own.values() if values["sd"] > 0)
    result = {"rate": ess / seconds, "seconds": seconds, "ess": ess, "divergences": divergences}
    if verifies and hasattr(draws, "verify"):
        verification = draws.verify()
        result |= {"verification": " ".join(verification._findings), "has_failed": bool(verification.failed)}
    if reference:
        others = {column.partition("[")[0] for column in reference} - set(posterior.parameters)
        others = set() if method in RIVALS else others
        found = own | (statistics({variable: draws(variable) for variable in others}) if others else {})
        result["error"], result["worst"] = disagreement(found, reference)
        result["is_judged"] = has_mixed(reference)
    return result


class Worker:
    """Measures in another process, which is replaced when a run passes the time limit or crashes."""

    def __init__(self, limit):
        self.limit, self.pool = limit, None

    def measure(self, *arguments):
        if self.pool is None:
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            self.pool.apply(_warm_up)
        try:
            return self.pool.apply_async(measure, arguments).get(self.limit)
        except multiprocessing.TimeoutError:
            self.close()
            return {"failure": f"over {self.limit:g} s"}
        except (RuntimeError, slicstan.SlicStanError) as error:
            return {"failure": f"failed: {str(error).splitlines()[0][:80]}"}

    def close(self):
        if self.pool:
            self.pool.terminate()
        self.pool = None


def rate(runs):
    """The median over seeds. A run that failed counts as nothing."""
    return median(run.get("rate", 0.0) for run in runs)


def is_wrong(runs):
    return any(run.get("has_failed") or (run.get("error", 0) > 1 and run["is_judged"]) for run in runs)


def cell(runs):
    if not rate(runs):
        return next(run["failure"] for run in runs if "failure" in run)
    divergences = int(median(run["divergences"] for run in runs if "rate" in run))
    return f"{float(f'{rate(runs):.3g}'):,.0f}" + f" ({divergences})" * bool(divergences) + " wrong" * is_wrong(runs)


def ratios(row):
    """SlicStan against the original as written, and against the best of the three settings."""
    if not {"slicstan", *BASELINES} <= row.keys() or not (rate(row["written"]) and rate(row["slicstan"])):
        return None
    ours = rate(row["slicstan"])
    return ours / rate(row["written"]), ours / max(rate(row[method]) for method in BASELINES)


def print_table(results, methods):
    has_ratios = any(map(ratios, results.values()))
    titles = [TITLES.get(method, method) for method in methods] + ["x as written", "x best"] * has_ratios
    print(f"| posterior | {' | '.join(titles)} |\n|---|{'--:|' * len(titles)}")
    for name, row in results.items():
        cells = [cell(row[method]) for method in methods] + [f"{ratio:,.1f}" for ratio in ratios(row) or ()]
        print(f"| {name} | {' | '.join(cells)} |")
    columns = [[rate(row[method]) for row in results.values()] for method in methods]
    means = [f"{geometric_mean(column):,.0f}" if all(column) else "" for column in columns]
    means += [
        f"{geometric_mean(column):.1f}" for column in zip(*filter(None, map(ratios, results.values())), strict=True)
    ]
    print(f"| geometric mean | {' | '.join(means)} |")
    print("\nDivergent transitions are in brackets.")


def details(name, method, runs):
    parts = [
        run.get("failure") or "{seconds:.3f} s, ESS {ess:.0f}, {divergences} divergent".format(**run) for run in runs
    ]
    error, worst = max((run.get("error", 0), run.get("worst", "")) for run in runs)
    worst += ", but the reference has not mixed" * (not all(run.get("is_judged", True) for run in runs))
    verdicts = "".join(f"\n  {run['verification']}" for run in runs if "verification" in run)
    return (
        f"{name} {method}: {cell(runs)} [{'; '.join(parts)}]" + f" error {error:.2f} ({worst})" * bool(worst) + verdicts
    )


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="posteriordb's posterior_database")
    parser.add_argument("posteriors", nargs="*", help="names, or parts of names in the panel; by default, the panel")
    parser.add_argument("--references", action="store_true", help="every posterior that has reference draws")
    parser.add_argument("--methods", default="written,fast,dense,slicstan", help=_METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=40, help="seconds for one run")
    parser.add_argument("--cpu", action="store_true", help="go by CPU time, for a machine that is not idle")
    parser.add_argument("--unchecked", action="store_true", help="do not compare with the reference")
    parser.add_argument("--verify", action="store_true", help="also test SlicStan's draws by `verify`, untimed")
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "slicstan-references")
    parser.add_argument("--results", type=Path, help="a JSON file that keeps each run; what it holds is not run again")
    return parser.parse_args()


def main():
    given = arguments()
    names = [name for part in given.posteriors for name in [name for name in PANEL if part in name] or [part]]
    names = with_reference_draws(given.folder) if given.references else names or PANEL
    methods = given.methods.split(",")
    results = json.loads(given.results.read_text()) if given.results and given.results.exists() else {}
    worker, clock = Worker(given.limit), busy_time if given.cpu else time.perf_counter
    for name in names:
        reference = None if given.unchecked else Posterior(given.folder, name).reference(given.cache)
        for method in methods:
            runs = results.setdefault(name, {}).setdefault(method, [])
            # After a run that passed the limit, the other seeds are not worth the wait.
            while len(runs) < given.seeds and not (len(runs) == 1 and "failure" in runs[0]):
                runs.append(worker.measure(given.folder, name, method, len(runs) + 1, reference, clock, given.verify))
            print(details(name, method, runs), flush=True)
            if given.results:
                given.results.write_text(json.dumps(results))
    worker.close()
    print()
    print_table({name: results[name] for name in names}, methods)
    ours = [results[name]["slicstan"] for name in names if "slicstan" in methods]
    return int(any(is_wrong(runs) or not rate(runs) for runs in ours))


if __name__ == "__main__":
    raise SystemExit(main())
