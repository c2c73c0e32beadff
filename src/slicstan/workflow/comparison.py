"""Ranks fits by their expected log predictive density for observations that they have not seen."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from slicstan.arguments import chosen_seed, listed_names, whole_number
from slicstan.engines.base import Array
from slicstan.errors import SamplingWarning, SlicStanError, warn
from slicstan.results.fit_data import FitData
from slicstan.sampling.progress import is_watched, progress_bar
from slicstan.workflow.comparing import importance
from slicstan.workflow.comparing.folds import split
from slicstan.workflow.comparing.kfold import cross_validate
from slicstan.workflow.comparing.scored import Scored, require_same_observations, require_same_outcomes
from slicstan.workflow.executors import chosen_place


def compare(
    fits: Mapping[str, FitData],
    *,
    outcome: Iterable[str] | str | None = None,
    folds: int | None = None,
    by: str | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """One row for each fit, best first. `outcome` names what is scored, which is by default every outcome.

    It is leave-one-out by importance sampling, unless `folds` or `by` asks for refits. The groups of the input `by` are
    left out whole, and scored jointly. The refits run on `executor`, or else in `workers` local processes.
    Each estimate that is unreliable gets a `SamplingWarning`.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2 or not all(isinstance(fit, FitData) for fit in fits.values()):
        raise SlicStanError("`compare` takes two or more fits by name.", hint='Write `compare({"a": a, "b": b})`.')
    if by is not None and not (isinstance(by, str) and by):
        raise SlicStanError("`by` takes the name of an input.", hint='Write `by="subject"`.')
    count = None if folds is None else whole_number("folds", folds, 2)
    where, seed = chosen_place(executor, workers), chosen_seed(seed)
    scored = _scored({f"`{name}`": fit for name, fit in fits.items()}, _outcome_names(outcome))
    if count is None and by is None:
        for each in [each for each in scored if each.fit._origin.mark]:
            warn(f"{each.title} is {each.fit._origin.mark}, and so is its row.", SamplingWarning)
        table = _ranked(fits, [importance.leave_one_out(each) for each in scored], "elpd_loo")
        return table[["rank", "elpd_loo", "se", "p_loo", "elpd_diff", "dse", "weight", "pareto_k", "unreliable"]]
    parts = split(scored, count, by, seed)
    with progress_bar(1, is_shown=is_watched() if progress is None else progress) as advance:
        table = _ranked(fits, cross_validate(scored, parts, seed, where, advance), "elpd_kfold")
    table = table[["rank", "elpd_kfold", "se", "elpd_diff", "dse", "weight", "mcse", "unreliable", "failed"]]
    table.attrs["seed"] = seed
    return table


def leave_one_out(fit: FitData) -> dict[str, float]:
    """Some columns of `compare`, for one fit."""
    pointwise, columns = importance.leave_one_out(_scored({"this fit": fit}, None)[0])
    return {"elpd_loo": float(pointwise.sum()), "se": float(_standard_error(pointwise)), **columns}


def _outcome_names(outcome: Iterable[str] | str | None) -> list[str] | None:
    if outcome is None:
        return None
    names = list(listed_names(outcome)) if isinstance(outcome, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise SlicStanError("`outcome` takes the name of an outcome, or a list of them.", hint='Write `outcome="y"`.')
    return names


def _scored(fits: Mapping[str, FitData], outcomes: list[str] | None) -> list[Scored]:
    scored = [Scored(title, fit, outcomes) for title, fit in fits.items()]
    require_same_outcomes(scored)
    require_same_observations(scored)
    return scored


def _ranked(names: Iterable[str], estimates: Iterable[tuple[Array, dict[str, float]]], title: str) -> pd.DataFrame:
    parts, columns = zip(*estimates, strict=True)
    table, pointwise = pd.DataFrame(list(columns), index=list(names)).rename_axis("fit"), np.array(parts)
    totals = pointwise.sum(axis=1)
    behind, has_score = pointwise[np.nanargmax(totals)] - pointwise, ~np.isnan(totals)
    weights = np.full(len(totals), np.nan)
    weights[has_score] = _stacking_weights(pointwise[has_score])
    table[title], table["se"], table["weight"] = totals, _standard_error(pointwise), weights
    table["elpd_diff"], table["dse"] = behind.sum(axis=1), _standard_error(behind)
    table = table.sort_values(title, ascending=False, kind="stable")
    table["rank"] = range(len(table))
    return table


def _standard_error(pointwise: Array) -> Array:
    """Of the sum along the last axis."""
    return np.asarray(pointwise.std(axis=-1) * np.sqrt(pointwise.shape[-1]))


def _stacking_weights(pointwise: Array) -> Array:
    """The mixture with the best score. ArviZ's own takes no refits, and underflows on the joint density of a group."""
    densities, count = np.exp(pointwise - pointwise.max(axis=0)), len(pointwise)

    def loss(weights: Array) -> tuple[float, Array]:
        mixed = np.maximum(weights @ densities, 1e-100)
        return -np.log(mixed).mean(), -(densities / mixed).mean(axis=1)

    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    start, bounds = np.full(count, 1 / count), [(1e-12, 1)] * count
    best = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=total, tol=1e-12).x
    return np.asarray(best / best.sum()).round(9)
