"""Which curves a report shows."""

from __future__ import annotations

import numpy as np

from slicstan.results.column_lookup import Lookup, axes_of
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.workflow.pictures.draws import influences
from slicstan.workflow.pictures.grouping import FEW_VALUES, column_names, is_nominal
from slicstan.workflow.pictures.observed import argument_input
from slicstan.workflow.pictures.ties import follows
from slicstan.workflow.posterior import Posterior

_MOST_CURVES = 4
_LEAST_ROWS = 3


def worth_plotting(fit: FitData, name: str) -> list[tuple[str, str | None]]:
    """Each `x` with its `by`: a date, and the first few inputs that the outcome depends on, but for repeats of one."""
    origin, is_fitted = fit._origin, fit._origin.kind == "posterior"
    shape = origin.inputs[name].shape if is_fitted else fit._outputs[name].shape[2:]
    if len(shape) != 1 or shape[0] < _LEAST_ROWS:
        return []
    axis = axes_of(origin, name, 1)
    beside = [each for each in Lookup(origin, name, axis, shape).beside() if each.name != name]
    chosen = [each for each in beside if each.is_date][:1]
    if is_fitted:
        posterior = Posterior(fit)
        is_series = posterior.model.is_read_by(name, name) or any(
            axes_of(origin, each, len(own))[:1] == axis for each, own in posterior.shapes.items()
        )
        chosen = [each for each in chosen if is_series or each.name in origin.inputs]
        skipped = [argument_input(posterior, name, "trials"), *posterior.model.optional]
        for matrix, values in origin.inputs.items():
            if values.ndim == 2 and axes_of(origin, matrix, 2)[:1] == axis and influences(posterior, matrix, name):
                beside += [
                    Column(title, "", own) for title, own in zip(column_names(origin, matrix), values.T, strict=True)
                ]
        read = [c for c in beside if not c.axis or (c.name in origin.inputs and influences(posterior, c.name, name))]
        for column in [each for each in read if each.name not in skipped]:
            count = len(np.unique(column.values[~np.isnan(column.values)]))
            is_plain = count > 1 and (count <= FEW_VALUES or not is_nominal(origin, column))
            if is_plain and len(chosen) < _MOST_CURVES and not any(_repeats(column, each) for each in chosen):
                chosen.append(column)
    groups = [each.name for each in beside if is_nominal(origin, each) and each.name in origin.inputs]
    return [(each.name, groups[0] if groups and _has_repeats(each) and each.is_date else None) for each in chosen]


def _has_repeats(column: Column) -> bool:
    return len(np.unique(column.values)) < len(column.values)


def _repeats(column: Column, earlier: Column) -> bool:
    pairs = np.random.default_rng(0).permutation(np.column_stack([column.values, earlier.values]).astype(float))
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    return column.name == earlier.name or (len(pairs) > _LEAST_ROWS and follows(*pairs.T))
