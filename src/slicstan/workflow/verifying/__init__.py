"""Tests a fit's draws against its program as it is written, with no rewrite and no second run."""

from __future__ import annotations

import numpy as np

from slicstan.depth import with_deep_stack
from slicstan.engines.base import EngineFailure
from slicstan.errors import SlicStanError
from slicstan.results.fit_data import FitData
from slicstan.results.verification import Tested, Verification
from slicstan.workflow.verifying.conditionals import conditional_tests
from slicstan.workflow.verifying.gradients import gradient_tests
from slicstan.workflow.verifying.plain import DoesNotApply, PlainProgram
from slicstan.workflow.verifying.scores import LEAST_DRAWS


@with_deep_stack
def verify(fit: FitData) -> Verification:
    if fit._origin.kind != "posterior":
        raise SlicStanError("These are not draws from a posterior.", hint="Give a fit that `sample` made.")
    if fit._origin.approximation:
        hint = "Pareto k is their check. Give a fit that `sample` made."
        raise SlicStanError(f"These draws are {fit._origin.mark}, and `verify` tests Markov chains.", hint=hint)
    plain, rng = PlainProgram(fit), np.random.default_rng(0)
    try:
        plain.require_testable()
        if fit.chains * fit.draws < LEAST_DRAWS or fit.draws < LEAST_DRAWS // 10:
            raise DoesNotApply(f"there are too few draws, as it needs {LEAST_DRAWS} in chains of {LEAST_DRAWS // 10}")
        if broken := [name for name in plain.names if not np.isfinite(plain.unknowns[name].draws).all()]:
            return Verification([Tested.impossible(broken)])
        with np.errstate(all="ignore"):
            tests = _of_reals(plain, rng)
            for name in [name for name in plain.names if name not in tests]:
                tests[name] = conditional_tests(plain, plain.unknowns[name], rng)
    except DoesNotApply as obstacle:
        return Verification([Tested.untested(plain.names, str(obstacle))], str(obstacle))
    return Verification([test for name in plain.names for test in tests[name]])


def _of_reals(plain: PlainProgram, rng: np.random.Generator) -> dict[str, list[Tested]]:
    try:
        return gradient_tests(plain, rng)
    except EngineFailure as failure:
        raise DoesNotApply(f"stanli cannot run the plain program ({failure.text.strip().splitlines()[0]})") from None
