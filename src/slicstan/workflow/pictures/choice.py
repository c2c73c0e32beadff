"""Which curves a report shows."""

from __future__ import annotations

import numpy as np

from slicstan.results.column_lookup import Lookup, axes_of
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.workflow.pictures.curves import Linking, linking
from slicstan.workflow.pictures.draws import has_row_unknowns, influences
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
        if linking(posterior, name) == Linking.OTHER:
            # No input varies by itself there, so the picture is of the rows in their order.
            ordered = [each for each in beside if not is_nominal(origin, each) and (np.diff(each.values) > 0).all()]
            times = [each.name for each in (*chosen, *ordered)] or [
                each for each in axis if each and has_row_unknowns(posterior, name)
            ]
            return [(x, _series_of(fit, beside, x)) for x in times[:1]]
        chosen = [each for each in chosen if each.name in origin.inputs]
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
    return [(each.name, _series_of(fit, beside, each.name) if each.is_date else None) for each in chosen]


def _series_of(fit: FitData, columns: list[Column], time: str) -> str | None:
    """The column that tells several series apart, in which each time comes once."""
    for times in [each.values for each in columns if each.name == time and len(set(each.values)) < len(each.values)]:
        for column in [each for each in columns if is_nominal(fit._origin, each)]:
            if len(set(zip(times, column.values, strict=True))) == len(times) > 2 * len(set(column.values)):
                return column.name
    return None


def _repeats(column: Column, earlier: Column) -> bool:
    pairs = np.random.default_rng(0).permutation(np.column_stack([column.values, earlier.values]).astype(float))
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    return column.name == earlier.name or (len(pairs) > _LEAST_ROWS and follows(*pairs.T))
