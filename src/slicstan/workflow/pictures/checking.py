"""`check`: replicates an outcome, and chooses the check that suits it."""

from __future__ import annotations

import numpy as np

from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.results.picture import Picture
from slicstan.workflow.expected.means import predicted_means
from slicstan.workflow.pictures import checks
from slicstan.workflow.pictures.checks import Sample
from slicstan.workflow.pictures.draws import covariates, require_outcome, series_note, thinned
from slicstan.workflow.pictures.grouping import column_of, groups_of, listed
from slicstan.workflow.pictures.observed import Observed, is_categorical, observed, parts_of
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.prediction import predict

_MOST_DRAWS = 1000
_MOST_COLUMNS = 20_000


@with_deep_stack
def check(fit: FitData, outcome: str | None, by: str | None) -> Picture:
    origin = fit._origin
    if outcome is None:
        names = checked_outcomes(fit)
        if len(names) != 1:
            cause = f"The outcomes are {listed(names)}." if names else "These draws have no outcome to check."
            raise SlicStanError(cause, hint="Name the one to check." * bool(names))
        outcome = names[0]
    require_outcome(fit, outcome)
    if by == outcome:
        raise SlicStanError(f"`{outcome}` cannot be checked in groups of its own values.", hint="Name another column.")
    picture = _against_data(fit, outcome, by) if origin.kind == "posterior" else _of_draws_alone(fit, outcome, by)
    picture.notes += [f"The fit is {origin.mark}."] * bool(origin.mark)
    return picture


def checked_outcomes(fit: FitData) -> list[str]:
    """An array of censored values is checked with the outcome that it belongs to."""
    if fit._origin.kind != "posterior":
        return [name for name in fit._origin.outcomes if name in fit]
    posterior = Posterior(fit)
    return list(dict.fromkeys(parts_of(posterior, name)[0] for name in posterior.model.outcomes))


def _of_draws_alone(fit: FitData, name: str, by: str | None) -> Picture:
    origin = fit._origin
    if origin.settings.get("expected") or name not in fit:
        raise SlicStanError(f"These are not draws of `{name}`, which a check needs.", hint="Check the fit itself.")
    shape = fit._outputs[name].shape[2:]
    replicas = _flat(thinned(fit, int(np.prod(shape)), most=_MOST_DRAWS), name)
    size = _require_values(name, replicas, np.ones(replicas.shape[1]))
    sample = Sample(None, replicas, np.arange(size), np.ones(size))
    groups, notes = groups_of(origin, None if by is None else column_of(origin, name, shape, by), np.ones(size, bool))
    if name in origin.coded:
        picture = checks.category_bars(name, sample, groups, fit.labels[name])
    elif _is_binary(replicas):
        picture = checks.category_bars(name, sample, groups, ["0", "1"], 0)
    else:
        picture = (checks.rootogram if replicas.dtype.kind == "i" else checks.densities)(name, sample, groups)
    picture.notes += notes
    return picture


def _against_data(fit: FitData, name: str, by: str | None) -> Picture:
    posterior, origin = Posterior(fit), fit._origin
    names = parts_of(posterior, name)
    name, data = names[0], Observed(*map(np.concatenate, zip(*[observed(posterior, n) for n in names], strict=True)))
    _require_values(name, origin.inputs[name], data.weights)
    groups, notes = groups_of(origin, None if by is None else _column(fit, names, by), data.weights > 0)
    sample, given = _replicated(posterior, names, data), covariates(posterior, name)
    if data.is_censored.any():
        picture = checks.survival(name, sample, groups)
    elif is_categorical(posterior, name):
        count = int(max(sample.replicas.max(), data.low[data.weights > 0].max()))
        picture = checks.category_bars(name, sample, groups, fit.labels.get(name) or [*map(str, range(1, count + 1))])
    elif _is_binary(sample.replicas) and np.isin(data.low[data.weights > 0], (0, 1)).all():
        means = predicted_means(thinned(fit, len(data.low), most=_MOST_DRAWS), given, (), fit.seed)
        picture = checks.calibration(name, sample, groups, _flat(means, name).mean(axis=0))
    else:
        shown = data.weights > 0
        kind = checks.rootogram if sample.replicas.dtype.kind == "i" else checks.densities
        picture = kind(name, sample.part(shown), [group._replace(members=group.members[shown]) for group in groups])
        picture.statistics = checks.statistics(sample.part(shown))
    missing = int((np.isnan(data.low) & (data.weights == 0)).sum())
    notes += [f"Missing values are left out of both ({missing:,})."] * bool(missing)
    notes += ["Both are weighted as the likelihood is."] * data.is_weighted
    notes += [f"The censored values are those of {listed(names[1:])}."] * bool(names[1:])
    picture.notes += [*notes, *series_note(posterior, name)]
    return picture


def _column(fit: FitData, names: list[str], by: str) -> Column:
    columns = [column_of(fit._origin, name, fit._origin.inputs[name].shape, by) for name in names]
    return columns[0]._replace(values=np.concatenate([column.values for column in columns]))


def _replicated(posterior: Posterior, names: list[str], data: Observed) -> Sample:
    """A whole-number weight counts that many observations, so the row is drawn that often, as far as there is room."""
    fit, weights = posterior.fit, data.weights
    are_counts = bool((weights == weights.round()).all())
    most = int(min(weights.max(), max(_MOST_COLUMNS // len(weights), 1))) if are_counts else 1
    times = np.minimum(np.ceil(weights), most).astype(int)
    many = thinned(fit, len(weights), most=_MOST_DRAWS, copies=most)
    drawn = predict(many, covariates(posterior, names[0]), (), fit.seed)
    for name in [name for name in names if name not in drawn]:
        span = posterior.model.account.of_outcome(name)[0].node.span
        raise SlicStanError(f"`{name}` cannot be drawn, so it has no check.", span)
    replicas = np.hstack([_flat(drawn, name) for name in names]).reshape(-1, most, len(weights))
    sources, copies = np.nonzero(np.arange(most) < times[:, None])
    return Sample(data, replicas[:, copies, sources], sources, weights[sources] / times[sources])


def _flat(draws: FitData, name: str) -> Array:
    values = draws._outputs[name]
    return values.reshape(draws.chains * draws.draws, values[0, 0].size)


def _is_binary(replicas: Array) -> bool:
    return replicas.dtype.kind == "i" and replicas.min() >= 0 and replicas.max() <= 1


def _require_values(name: str, values: Array, weights: Array) -> int:
    if values.dtype.kind == "c" or not weights.any():
        raise SlicStanError(f"`{name}` has no check: it {'is complex' if weights.any() else 'has no observations'}.")
    return len(weights)
