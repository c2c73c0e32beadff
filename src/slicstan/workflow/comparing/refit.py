"""Fits a model without some observations, and scores those. It runs in another process, so its task is plain data.

Every parameter stays in the model. One that only the held-out terms read, such as a group's effect, is then drawn from
its distribution given the others, and the mean over the draws integrates it out.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from slicstan.data.inputs import Inputs, saved_inputs
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError
from slicstan.imports.call_sites import tracing_errors
from slicstan.passes.discrete.unknowns import Unknowns
from slicstan.pipeline import Compiled, derived
from slicstan.results.convergence import convergence
from slicstan.sampling.run import sample
from slicstan.variants.masked import masked
from slicstan.variants.missing import Imputation
from slicstan.variants.restricted import restricted
from slicstan.workflow.chunks import chunks, terms_at
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.likelihood import account_by_element
from slicstan.workflow.posterior import Knowns
from slicstan.workflow.trials import compiled_program

BATCHES_PER_CHAIN = 20
_ROUNDS = (1, 3, 4, 4, 4)
"""How many times the usual draws each further run adds, as long as the Monte Carlo error is above the tolerance."""
_MOST_CHECKED = 50
_TOLERANCE = 0.05
"""For each group, in units of log density."""


@dataclass(frozen=True)
class Refit:
    program: str
    data: dict[str, Array]
    stand_ins: dict[str, Array]
    """For the outcomes that have missing elements, one draw that fills them."""
    idle: dict[str, Array]
    """The missing elements whose terms are dropped in every fold."""
    groups: dict[str, Array]
    """For each term of an outcome, the number of its held-out group, or else -1."""
    settings: Settings
    """Its draws are a multiple of `BATCHES_PER_CHAIN`."""

    @property
    def left_out(self) -> dict[str, Array]:
        return {name: np.asarray((groups >= 0) | self.idle.get(name, False)) for name, groups in self.groups.items()}


class Score(NamedTuple):
    elpd: Array
    """For each held-out group, the log of its predictive density."""
    errors: Array
    """The Monte Carlo standard error of each."""
    error: float
    """That of their sum."""
    divergences: int
    rhat: float
    """The largest, over the parameters."""


def run(refit: Refit) -> Score | str:
    """Text says why it failed."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _scored(refit)
    except SlicStanError as error:
        return error.message + f" (line {error.line})" * bool(error.line)


def _scored(refit: Refit) -> Score:
    model = _model(refit.program)
    inputs = saved_inputs(model.compiled, refit.data)
    program, imputation = _training_program(model, inputs, refit)
    length, means, divergences, rhat = refit.settings.draws // BATCHES_PER_CHAIN, list[Array](), 0, 1.0
    for number, multiple in enumerate(_ROUNDS):
        seed = int(np.random.SeedSequence([refit.settings.seed, number]).generate_state(1)[0] >> 1)
        settings = replace(refit.settings, seed=seed, draws=multiple * refit.settings.draws)
        with tracing_errors():
            outputs, statistics, _ = sample(program, imputation.inputs, settings, None)
        outputs, leading = imputation.outputs(outputs), (settings.chains, settings.draws)
        divergences += int(statistics["divergent__"].sum())
        rhat = max(rhat, *[_largest_rhat(outputs[name]) for name in model.parameters if name in outputs], 1.0)
        for name, values in refit.stand_ins.items():
            outputs.setdefault(name, np.broadcast_to(values, (*leading, *values.shape)))
        knowns = Knowns(model, inputs, outputs, settings.chains * settings.draws)
        means += _batch_means(knowns, outputs, refit.groups, length)
        score = Score(*_estimate(np.vstack(means)), divergences, rhat)
        if score.error <= _TOLERANCE * np.sqrt(len(score.elpd)):
            break
    if not np.isfinite(score.elpd).all():
        raise SlicStanError("What was left out has no finite density in any draw.")
    return score


@lru_cache(maxsize=2)
def _model(program: str) -> GenerativeModel:
    return with_deep_stack(GenerativeModel)(compiled_program(program))


@with_deep_stack
def _training_program(model: GenerativeModel, inputs: Inputs, refit: Refit) -> tuple[Compiled, Imputation]:
    """A missing value that is left out is no longer an unknown."""
    account, held = account_by_element(model), refit.left_out
    context = replace(account.context.copy(), outcomes=set(model.compiled.core[1].outcomes))
    body, masks = masked(account, context, held)
    values, missing = inputs.values | masks, dict(inputs.missing)
    for name in [name for name in held if name in missing and held[name].shape == missing[name].shape]:
        stand_in = np.where(missing[name], refit.stand_ins[name], values[name])
        values[name] = stand_in.astype(np.asarray(values[name]).dtype)[()]
        if (left := missing.pop(name) & ~held[name]).any():
            missing[name] = left
    imputation = Imputation(values, missing, inputs.missing_error, inputs.unread)
    body = restricted(imputation(body, context) if imputation.is_needed else body, context, missing, keeps_draws=False)
    options = model.compiled.options
    unknowns = partial(Unknowns, draws_all=options.optimize and "forward-sampling" not in options.disable)
    return derived(model.compiled, body, context, unknowns), imputation


def _batch_means(knowns: Knowns, outputs: dict[str, Array], groups: dict[str, Array], length: int) -> Iterator[Array]:
    """For each run of `length` draws, the log of the mean of each group's joint density."""
    count = 1 + max(int(numbers.max(initial=-1)) for numbers in groups.values())
    for part in chunks(knowns.count // length, length * sum(numbers.size for numbers in groups.values())):
        terms = terms_at(knowns, outputs, slice(part.start * length, part.stop * length), list(groups))
        sums = np.zeros((count, (part.stop - part.start) * length))
        for name, numbers in groups.items():
            is_held = numbers.ravel() >= 0
            np.add.at(sums, numbers.ravel()[is_held], terms[name].reshape(sums.shape[1], -1)[:, is_held].T)
        yield np.logaddexp.reduce(sums.reshape(count, -1, length), axis=2).T - np.log(length)


def _estimate(means: Array) -> tuple[Array, Array, float]:
    """The errors are by batch means, so they allow for the correlation of draws, and of groups in one fold."""
    elpd = np.logaddexp.reduce(means, axis=0) - np.log(len(means))
    ratios = np.exp(means - elpd) / np.sqrt(len(means))
    return elpd, ratios.std(axis=0, ddof=1), float(ratios.sum(axis=1).std(ddof=1))


def _largest_rhat(draws: Array) -> float:
    """Of some elements, spread over the parameter."""
    columns = draws.reshape(*draws.shape[:2], -1)
    columns = np.moveaxis(columns[:, :, :: 1 + columns.shape[2] // _MOST_CHECKED], 2, 0).astype(float)
    return float(np.fmax.reduce(convergence(columns)["r_hat"], initial=1.0)) if columns.size else 1.0
