"""Binds new data to the inputs of a fit."""

from __future__ import annotations

from collections.abc import Collection, Sized

from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.sources import Data, named_in
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.new_groups import check_new_groups
from slicstan.workflow.posterior import Posterior


def new_inputs(posterior: Posterior, data: Data, new_groups: str = "draw", unneeded: Collection[str] = ()) -> Inputs:
    """New rows may leave out the outcomes, and the inputs that are `unneeded`."""
    model, origin = posterior.model, posterior.fit._origin
    for name in [name for name in named_in(data) if name in model.parameters]:
        raise SlicStanError(f"`{name}` is a parameter, and comes from the fit.", hint="`simulate` can fix parameters.")
    defaults = {name: values for name, values in origin.inputs.items() if name not in model.outcomes}
    leeway = Leeway([*model.outcomes, *unneeded], defaults, origin.labels, *_rows_and_columns(model), origin.coded)
    inputs = read_inputs(model.compiled, data, leeway)
    check_new_groups(posterior, inputs, new_groups)
    names = [variable.name for variable in model.compiled.interface.inputs]
    lengths = {inputs.arrays[name].shape[:1] for name in inputs.defaulted if name in inputs.arrays}
    for name, value in named_in(data).items():
        # One that could stand for no input that was left out is a further column, as for `table`.
        is_column = isinstance(value, Sized) and getattr(value, "ndim", 1) == 1 and (len(value),) not in lengths
        if name in names or not inputs.defaulted or (is_column and not did_you_mean(name, inputs.defaulted)):
            continue
        warn(f"`{name}` is not an input, and is ignored. {did_you_mean(name, names)}".rstrip())
    return inputs


def _rows_and_columns(model: GenerativeModel) -> tuple[set[str], set[str]]:
    """The sizes of the outcomes' axes, and of the inputs' later axes. Neither has those that count groups."""
    axes, inputs = model.compiled.axes, [variable.name for variable in model.compiled.interface.inputs]
    arrays = [name for name in inputs if name not in model.outcomes and axes.of_variable(name)]
    indices = [name for name in arrays if any(use.kind == "index" for use in axes.uses(name))]
    groups = {size for name in indices for size in axes.value_axis(name).size_names}
    rows = {size for name in model.outcomes for size in axes.size_names(name) if size} - groups
    return rows, {size for name in inputs for size in axes.size_names(name)[1:] if size} - groups - rows
