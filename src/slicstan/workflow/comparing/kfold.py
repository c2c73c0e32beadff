"""K-fold and leave-group-out cross-validation: one refit of each model for each fold."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import closing
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines.base import Array, Progress, Settings
from slicstan.errors import SamplingWarning, SlicStanError, counted, warn
from slicstan.outcomes.account import Account
from slicstan.outcomes.rows import Part
from slicstan.variants.leaks import require_no_leak
from slicstan.workflow.comparing.folds import Folds
from slicstan.workflow.comparing.refit import BATCHES_PER_CHAIN, Refit, Score, run
from slicstan.workflow.comparing.scored import Scored
from slicstan.workflow.executors import Failure, finished
from slicstan.workflow.likelihood import account_by_element
from slicstan.workflow.trials import program_of

_LEAST_DRAWS = 1000
_LARGE_ERROR = 0.3
_LARGE_RHAT = 1.05
_MOST_NAMED = 4
_SAVED_SETTINGS = ("warmup", "engine", "max_depth", "adapt_delta", "metric")
_Key = tuple[int, int]
"""The numbers of a fit and of a fold."""


class CrossValidated(NamedTuple):
    pointwise: Array
    """For each group of the folds that all fits finished. NaN for a fit that finished none."""
    columns: dict[str, float]


def cross_validate(
    fits: Sequence[Scored], folds: Folds, seed: int, where: Executor | int | None, progress: Progress | None
) -> list[CrossValidated]:
    """`where` is an executor, or the number of local processes."""
    held = [folds.held_out(fold) for fold in range(folds.total)]
    refits: dict[_Key, Refit] = {}
    for at, scored in enumerate(fits):
        model, inputs = scored.posterior.model, scored.posterior.inputs
        account = account_by_element(model)
        whole = _refit(scored, account)
        masks = (replace(whole, groups=groups).left_out for groups in held)
        require_no_leak(account, inputs.values, inputs.missing, masks, scored.title)
        for fold, groups in enumerate(held):
            # It depends on nothing else, so neither the workers nor the other fits can matter.
            own = int(np.random.SeedSequence([seed, fold]).generate_state(1)[0] >> 1)
            refits[at, fold] = replace(whole, groups=groups, settings=replace(whole.settings, seed=own))
    results = _results(dict(sorted(refits.items(), key=lambda item: item[0][::-1])), where, progress)
    scores = {key: result for key, result in results.items() if isinstance(result, Score)}
    shared = _shared_folds(fits, folds, results)
    return [
        _gathered(
            scored, folds, {fold: scores[at, fold] for fold in range(folds.total) if (at, fold) in scores}, shared
        )
        for at, scored in enumerate(fits)
    ]


def _refit(scored: Scored, account: Account) -> Refit:
    fit, posterior = scored.fit, scored.posterior
    draws = BATCHES_PER_CHAIN * ceil(max(fit.draws, _LEAST_DRAWS / fit.chains) / BATCHES_PER_CHAIN)
    saved: dict[str, Any] = {name: fit._origin.settings.get(name) for name in _SAVED_SETTINGS}
    stand_ins = {name: np.array(posterior.draws(name)[0]) for name in posterior.inputs.missing}
    idle = {
        name: posterior.inputs.missing[name] for name in scored.outcomes if _needs_no_imputing(scored, account, name)
    }
    settings = Settings(0, fit.chains, draws, **saved)
    return Refit(program_of(fit._origin), fit._origin.inputs, stand_ins, idle, {}, settings)


def _needs_no_imputing(scored: Scored, account: Account, name: str) -> bool:
    """Whether an outcome has missing elements whose densities integrate to 1, as nothing else reads or bounds them."""
    model, inputs, rows = scored.posterior.model, scored.posterior.inputs, account.of_outcome(name)
    missing = inputs.missing.get(name)
    if missing is None or missing.shape != scored.observed[name].shape or name not in model.outcomes:
        return False
    if account.flow.decls[rows[0].variables[0]].spec.limits or any(
        r.part != Part.DENSITY or r.is_weighted for r in rows
    ):
        return False
    counts = model.counts(name, missing.shape, inputs.values)
    if counts is None or (counts > 1).any():
        return False
    try:
        require_no_leak(account, inputs.values, inputs.missing, [{name: missing}], scored.title)
    except SlicStanError:
        return False
    return True


def _results(
    refits: Mapping[_Key, Refit], where: Executor | int | None, progress: Progress | None
) -> dict[_Key, Score | str]:
    """What failed through no fault of the model runs once more. Text says why a refit has no score."""
    results: dict[_Key, Score | str] = {}
    failures: dict[_Key, str] = {}
    stopped = ""
    # Refits in threads of this process would leave each other's filters behind.
    with warnings.catch_warnings():
        try:
            for _ in range(2):
                left = {key: refit for key, refit in refits.items() if key not in results}
                with closing(finished(run, left, where)) as stream:
                    for key, result in stream:
                        if isinstance(result, Failure):
                            failures[key] = result.cause
                            continue
                        results[key] = result
                        if progress:
                            progress(0, len(results), len(refits))
        except (BrokenExecutor, CancelledError) as error:
            stopped = f"The executor stopped: {str(error) or 'the work was cancelled'}"
    return {key: results.get(key) or failures.get(key) or stopped for key in refits}


def _shared_folds(fits: Sequence[Scored], folds: Folds, results: Mapping[_Key, Score | str]) -> list[int]:
    """Those that every fit finished, but for a fit that finished none."""
    shared, notes = set(range(folds.total)), []
    for at, scored in enumerate(fits):
        failed = {fold: cause for fold in range(folds.total) if isinstance(cause := results[at, fold], str)}
        if not failed:
            continue
        fold, cause = next(iter(failed.items()))
        group = folds.name(int(np.argmax(folds.of_group == fold)), scored)
        text = f"In {scored.title}, {len(failed)} of {folds.total} refits failed. The one without {group} said: {cause}"
        if len(failed) < folds.total:
            shared -= failed.keys()
            count = int(np.isin(folds.of_group, list(failed)).sum())
            kind = "group" if folds.names else "observation"
            text += f"\nSo the table leaves out {counted(count, kind)} of {len(folds.of_group)}, for all fits alike."
        notes.append(text)
    if not shared or not any(isinstance(result, Score) for result in results.values()):
        raise SlicStanError(f"No fold was finished for all fits. {notes[0].splitlines()[0]}")
    for text in notes:
        warn(text, SamplingWarning)
    return sorted(shared)


def _gathered(scored: Scored, folds: Folds, scores: Mapping[int, Score], shared: list[int]) -> CrossValidated:
    elpd, errors = np.full((2, len(folds.of_group)), np.nan)
    used = {fold: scores[fold] for fold in shared if fold in scores}
    for fold, score in used.items():
        elpd[folds.of_group == fold], errors[folds.of_group == fold] = score.elpd, score.errors
    worst = [int(at) for at in np.argsort(-errors) if errors[at] > _LARGE_ERROR]
    if worst:
        named = ", ".join(f"{folds.name(at, scored)} ({errors[at]:.2f})" for at in worst[:_MOST_NAMED])
        named += " and others" * (len(worst) > _MOST_NAMED)
        warn(
            f"In {scored.title}, the Monte Carlo error is large for {named}."
            " Few draws come near what was left out, so its estimate is unreliable, and likely too low."
            " The refits take more draws if the fit has more.",
            SamplingWarning,
        )
    troubles = {
        "had divergent transitions": sum(score.divergences > 0 for score in used.values()),
        f"had an R-hat above {_LARGE_RHAT}": sum(score.rhat > _LARGE_RHAT for score in used.values()),
    }
    if said := [f"{count} of {len(used)} refits {text}" for text, count in troubles.items() if count]:
        warn(f"In {scored.title}, {', and '.join(said)}, so its estimate may be biased.", SamplingWarning)
    error = float(np.sqrt(sum(score.error**2 for score in used.values()))) if used else np.nan
    columns = {"mcse": error, "unreliable": len(worst), "failed": folds.total - len(scores)}
    return CrossValidated(elpd[np.isin(folds.of_group, shared)], columns)
