"""Binds new data to the inputs of a fit."""

from __future__ import annotations

from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.sources import Data, named_in
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.new_groups import check_new_groups
from slicstan.workflow.posterior import Posterior


class Axes:
    def __init__(self, model: GenerativeModel) -> None:
        axes, inputs = model.compiled.axes, model.compiled.interface.inputs
        self.of = {v.name: axes.size_names(v.name) for v in (*model.compiled.interface.outputs, *inputs)}
        self.sizes = axes.sizes
        indices = [v.name for v in inputs if v.name not in model.outcomes and self.of[v.name]]
        indices = [name for name in indices if any(use.kind == "index" for use in axes.uses(name))]
        self.groups = {size for name in indices for size in axes.value_axis(name).size_names}
        self.rows = {axis for name in model.outcomes for axis in self.of[name] if axis} - self.groups
        self.columns = {axis for v in inputs for axis in self.of[v.name][1:] if axis} - self.groups - self.rows

    def has_rows(self, name: str) -> bool:
        return not self.rows.isdisjoint(self.of.get(name, ()))


def new_inputs(posterior: Posterior, axes: Axes, data: Data, new_groups: str = "draw") -> Inputs:
    model, origin = posterior.model, posterior.fit._origin
    for name in [name for name in named_in(data) if name in model.parameters]:
        raise SlicStanError(f"`{name}` is a parameter, and comes from the fit.", hint="`simulate` can fix parameters.")
    defaults = {name: values for name, values in origin.inputs.items() if name not in model.outcomes}
    leeway = Leeway(model.outcomes, defaults, origin.labels, axes.rows, axes.columns, origin.coded)
    inputs = read_inputs(model.compiled, data, leeway)
    check_new_groups(posterior, inputs, new_groups)
    names = [variable.name for variable in model.compiled.interface.inputs]
    for name in [name for name in named_in(data) if name not in names and inputs.defaulted]:
        warn(f"`{name}` is not an input, and is ignored. {did_you_mean(name, names)}".rstrip())
    return inputs
