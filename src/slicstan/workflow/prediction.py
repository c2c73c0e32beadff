"""The posterior predictive: the program with its parameters known from a fit, and its outcomes unknown."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod

from slicstan.data.sources import Data
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.results.column_lookup import Lookup, axes_of
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.sampling.fitting import origin_of
from slicstan.sampling.layout import carried_over
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.new_data import new_inputs
from slicstan.workflow.new_rows.given import GivenOutcomes
from slicstan.workflow.new_rows.readings import informed
from slicstan.workflow.new_rows.setting import Setting
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.recording import is_plain


@with_deep_stack
def predict(fit: FitData, data: Data, fresh: Collection[str], seed: int, new_groups: str = "draw") -> FitData:
    setting, drawing = prepared(fit, data, fresh, seed, new_groups)
    return as_fit(setting, setting.for_given_rows(drawing.outputs(seed)), seed)


def prepared(fit: FitData, data: Data, fresh: Collection[str], seed: int, new_groups: str) -> tuple[Setting, Drawing]:
    posterior = Posterior(fit)
    model = posterior.model
    for name in [name for name in fresh if name not in model.parameters]:
        hint = did_you_mean(str(name), model.parameters) or f"The parameters are {', '.join(model.parameters)}."
        raise SlicStanError(f"`{name}` cannot be drawn afresh: it is not a parameter.", hint=hint)
    model.require_predictable()
    inputs = None if data is None else new_inputs(posterior, data, new_groups, model.optional)
    setting = Setting(posterior, inputs, fresh)
    return setting, setting.drawing() if data is None else informed(setting, GivenOutcomes(setting), seed)


def as_fit(setting: Setting, outputs: Mapping[str, Array], seed: int) -> FitData:
    """It keeps the inputs as they were given."""
    fit, model = setting.posterior.fit, setting.posterior.model
    origin = origin_of(model.compiled, model.compiled, setting.given, Settings(seed))
    inputs = {name: values for name, values in setting.given.arrays.items() if name not in model.outcomes}
    parts = {
        name: None if part is None else [prod(part)] if name in model.context.flat else [*part]
        for name, part in setting.reported_parts().items()
    }
    order = [*model.outcomes, *[variable.name for variable in model.compiled.interface.outputs], *outputs]
    shaped = {n: outputs[n].reshape(fit.chains, fit.draws, *outputs[n].shape[1:]) for n in order if n in outputs}
    origin = replace(
        origin, inputs=inputs, kind="predictive", carried=parts, fitted_rows=_fitted_rows(setting.posterior)
    )
    is_new = setting.given is not setting.posterior.inputs
    redrawn = (
        [] if is_new else [n for n in model.outcomes if any(model.is_read_by(n, o) for o in model.outcomes if o != n)]
    )
    return FitData(
        shaped, fit._statistics, seed, carried_over(origin, fit._origin, setting.given, redrawn, is_new=is_new)
    )


def _fitted_rows(posterior: Posterior) -> list[Column]:
    origin, found = posterior.fit._origin, dict[tuple[str, str], Column]()
    names = [name for name in posterior.model.outcomes if is_plain(posterior, name)]
    for name in [name for name in names if name in origin.inputs and origin.inputs[name].ndim == 1]:
        for column in Lookup(origin, name, axes_of(origin, name, 1), origin.inputs[name].shape).beside():
            if column.name in names or column.name not in origin.outcomes:
                found.setdefault((column.name, column.axis), column)
    return list(found.values())
