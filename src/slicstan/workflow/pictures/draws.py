"""The predictions that pictures are made from."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.results.column_lookup import as_given
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.workflow.chunks import flat_draws
from slicstan.workflow.new_rows.parameters import with_descendants
from slicstan.workflow.pictures.grouping import listed
from slicstan.workflow.posterior import Posterior

MOST_VALUES = 10**7
_LEAST_DRAWS = 100


def require_outcome(fit: FitData, name: object) -> None:
    """An earlier release knew fewer kinds of outcome, so the program is asked."""
    names = Posterior(fit).model.account.outcomes if fit._origin.kind == "posterior" else fit._origin.outcomes
    if name not in names:
        known = f"The outcomes are {listed(names)}." if names else "These draws have none."
        raise SlicStanError(f"`{name}` is not an outcome.", hint=did_you_mean(str(name), names) or known)


def thinned(fit: FitData, size: int, *, most: int | None = None, copies: int = 1) -> FitData:
    """With as many draws, evenly spaced, as leave room for `size` values in each. Each comes `copies` times."""
    count = fit.chains * fit.draws
    kept = min(count, most or count, max(MOST_VALUES // max(size * copies, 1), _LEAST_DRAWS))
    if kept == count and copies == 1:
        return fit
    rows = np.repeat(np.linspace(0, count - 1, kept).round().astype(int), copies)
    outputs, statistics = (
        {k: v[None] for k, v in flat_draws(x, rows).items()} for x in (fit._outputs, fit._statistics)
    )
    return FitData(outputs, statistics, fit.seed, fit._origin)


def influences(posterior: Posterior, name: str, outcome: str) -> bool:
    """Whether an outcome's distribution depends on an input."""
    model = posterior.model
    return name != outcome and outcome in with_descendants(model, [name], [n for n in model.unknowns if n != name])


def as_data(posterior: Posterior, arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Inputs as a user gives them, with labels in place of codes."""
    labels = posterior.fit.labels
    return {
        name: as_given(Column(name, "", values, labels[name]), values).tolist() if name in labels else values
        for name, values in arrays.items()
    }


def covariates(posterior: Posterior, outcome: str) -> dict[str, Any] | None:
    """The other outcomes that one depends on, as data that keep a prediction from drawing them anew."""
    model, arrays = posterior.model, posterior.inputs.arrays
    names = [n for n in model.outcomes if influences(posterior, n, outcome) and not influences(posterior, outcome, n)]
    return as_data(posterior, {name: arrays[name] for name in names}) or None


def has_row_unknowns(posterior: Posterior, outcome: str) -> bool:
    """Whether an outcome reads its own elements, or parameters that lie along it."""
    model, axes = posterior.model, posterior.model.compiled.axes
    own = {*filter(None, axes.of_variable(outcome))}
    along = [name for name in model.parameters if not own.isdisjoint(axes.of_variable(name))]
    return bool(series_note(posterior, outcome)) or any(influences(posterior, name, outcome) for name in along)


def series_note(posterior: Posterior, outcome: str) -> list[str]:
    is_series = outcome in posterior.model.outcomes and posterior.model.is_read_by(outcome, outcome)
    return [f"Each draw simulates `{outcome}` anew from its start."] * is_series
