"""Binds new data to the inputs of a fit."""

from __future__ import annotations

from slicstan.data.dimensions import Dimensions
from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.sources import Data, named_in
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.posterior import Posterior


class Axes:
    def __init__(self, model: GenerativeModel) -> None:
        dimensions, inputs = Dimensions(model.compiled), model.compiled.interface.inputs
        self.of = {v.name: dimensions.of(v) for v in (*model.compiled.interface.outputs, *inputs)}
        self.sizes = dimensions.sizes()
        indices = [variable for variable in inputs if variable.decl.spec.type.kind == "int"]
        indices = [variable for variable in indices if variable.name not in model.outcomes and self.of[variable.name]]
        self.groups = {dimensions.indexed_by(variable) for variable in indices} - {None}
        self.rows = {axis for name in model.outcomes for axis in self.of[name] if axis} - self.groups
        self.columns = {axis for v in inputs for axis in self.of[v.name][1:] if axis} - self.groups - self.rows

    def has_rows(self, name: str) -> bool:
        return not self.rows.isdisjoint(self.of.get(name, ()))


def new_inputs(posterior: Posterior, axes: Axes, data: Data) -> Inputs:
    model, origin = posterior.model, posterior.fit._origin
    for name in [name for name in named_in(data) if name in model.parameters]:
        raise SlicStanError(f"`{name}` is a parameter, and comes from the fit.", hint="`simulate` can fix parameters.")
    defaults = {name: values for name, values in origin.inputs.items() if name not in model.outcomes}
    labels = {axis: tuple(words) for axis, words in origin.labels.items()}
    inputs = read_inputs(model.compiled, data, Leeway(model.outcomes, defaults, labels, axes.rows, axes.columns))
    for name in inputs.coded.keys() - origin.coded.keys():
        hint = "Give the numbers that the fit was given."
        raise SlicStanError(f"`{name}` is text here, but was numbers in the fit.", hint=hint)
    inputs.coded = origin.coded
    names = [variable.name for variable in model.compiled.interface.inputs]
    for name in [name for name in named_in(data) if name not in names and inputs.defaulted]:
        warn(f"`{name}` is not an input, and is ignored. {did_you_mean(name, names)}".rstrip())
    return inputs
