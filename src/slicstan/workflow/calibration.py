"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

If the fits are right, the rank of a prior draw among the posterior draws from its own data is uniform.
"""

from __future__ import annotations

import time
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import closing
from dataclasses import replace

import numpy as np

from slicstan.data.sources import Data, named_in
from slicstan.engines.base import Progress, Settings
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.results.calibration import Calibration
from slicstan.results.fit_data import FitData
from slicstan.stopping import on_stop
from slicstan.workflow.checkpoint import Checkpoint
from slicstan.workflow.executors import Failure, finished
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.simulation import simulate
from slicstan.workflow.trials import KEPT_DRAWS, Result, Trial, program_of, run

_PRIOR_THINNING = 20
_SECONDS_BETWEEN_WRITES = 1


def calibrate(
    compiled: Compiled,
    data: Data,
    count: int,
    settings: Settings,
    where: Executor | int | None,
    checkpoint: Checkpoint,
    progress: Progress | None,
) -> Calibration:
    """`where` is an executor, or the number of local processes."""
    model = GenerativeModel(compiled)
    model.require_outcome()
    model.account.refuse_weights_and_censoring("The model cannot be calibrated")
    for name in [name for name in named_in(data) if name in model.parameters]:
        raise SlicStanError(f"`{name}` is a parameter, and calibration draws it from its prior.", hint="Leave it out.")
    simulation = simulate(compiled, data, {}, Settings(settings.seed, 1, count), thinning=_PRIOR_THINNING)
    names = [name for name in model.parameters if simulation._outputs[name].size]
    if not names:
        raise SlicStanError("The model has no parameter to calibrate.")
    trials = [_trial(simulation, number, names, settings) for number in range(count)]
    checkpoint.attach(settings.seed, trials)
    results = {number: result for number, result in checkpoint.results.items() if not result.failure}
    left = {number: trial for number, trial in enumerate(trials) if number not in results}
    stream = finished(run, left, where)
    written = 0.0
    try:
        with closing(stream), on_stop(lambda: checkpoint.write(dict(results))):
            for number, result in stream:
                results[number] = Result({}, result.cause) if isinstance(result, Failure) else result
                if progress:
                    progress(0, len(results), count)
                if time.monotonic() > written + _SECONDS_BETWEEN_WRITES:
                    checkpoint.write(results)
                    written = time.monotonic()
    except (BrokenExecutor, CancelledError) as error:
        cause = f"The executor stopped after {len(results)} of {count} fits: {error or 'they were cancelled'}"
        raise SlicStanError(cause, hint="With a checkpoint, running again goes on from here.") from None
    finally:
        checkpoint.write(results)
    return _gathered(simulation, names, [results[number] for number in range(count)])


def _trial(simulation: FitData, number: int, names: list[str], settings: Settings) -> Trial:
    """Its seed depends on its number alone, so neither the workers nor their order can matter."""
    origin, outputs = simulation._origin, simulation._outputs
    data = origin.inputs | {name: np.array(outputs[name][0, number]) for name in origin.outcomes}
    truth = {name: np.array(outputs[name][0, number]) for name in names}
    seed = int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0] >> 1)
    return Trial(program_of(origin), data, truth, replace(settings, seed=seed))


def _gathered(simulation: FitData, names: list[str], results: list[Result]) -> Calibration:
    failures = {number: result.failure for number, result in enumerate(results) if result.failure}
    if len(failures) == len(results):
        raise SlicStanError(f"Every fit failed. The first said: {results[0].failure}")
    ranks = {
        name: np.reshape([r.ranks[name] for r in results if not r.failure], (-1, *simulation._outputs[name].shape[2:]))
        for name in names
    }
    divergent = sum(result.divergences > 0 for result in results)
    return Calibration(ranks, KEPT_DRAWS, failures, divergent, simulation.seed, simulation._origin)
