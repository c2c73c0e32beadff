"""One trial of calibration: a fit to one simulated data set. It runs in another process, so it is plain data."""

from __future__ import annotations

import json
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from slicstan.data.inputs import saved_inputs
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.results.origin import Origin
from slicstan.sampling import fitting

KEPT_DRAWS = 99
"""A rank runs from 0 to this."""


@dataclass(frozen=True)
class Trial:
    program: str
    """The sources, imports and options of an `Origin`, as JSON."""
    data: dict[str, Array]
    truth: dict[str, Array]
    settings: Settings


class Result(NamedTuple):
    ranks: dict[str, list[int]]
    """Of each parameter's elements. Empty if the fit failed."""
    failure: str = ""
    divergences: int = 0


def run(trial: Trial) -> Result:
    try:
        with warnings.catch_warnings(action="ignore"):
            compiled = compiled_program(trial.program)
            fit = fitting.fit(compiled, saved_inputs(compiled, trial.data), trial.settings, None, None)
    except SlicStanError as error:
        return Result({}, error.message + f" (line {error.line})" * bool(error.line))
    rng = np.random.default_rng(trial.settings.seed)
    # Draws far apart are close to independent, as the test of uniformity needs.
    kept = np.linspace(0, fit.chains * fit.draws - 1, KEPT_DRAWS).round().astype(int)
    ranks = {}
    for name, truth in trial.truth.items():
        draws = fit[name][kept].reshape(KEPT_DRAWS, truth.size)
        ties = rng.integers((draws == truth.ravel()).sum(axis=0) + 1)
        ranks[name] = ((draws < truth.ravel()).sum(axis=0) + ties).tolist()
    return Result(ranks, divergences=fit.divergences)


def program_of(origin: Origin) -> str:
    return json.dumps({"sources": origin.sources, "imports": origin.imports, "options": origin.options})


@lru_cache(maxsize=2)
def compiled_program(program: str) -> Compiled:
    return fitting.recompiled(replace(Origin(), **json.loads(program)), is_draft=True)
