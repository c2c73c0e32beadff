"""A program with its inputs, and with draws of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from weakref import WeakKeyDictionary

from slicstan.data.inputs import Inputs, saved_inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.fit_data import FitData
from slicstan.sampling.fitting import recompiled
from slicstan.sampling.outputs import raised_jitter_error
from slicstan.workflow.generative import GenerativeModel, Shape

_PREPARED: WeakKeyDictionary[FitData, tuple[GenerativeModel, Inputs]] = WeakKeyDictionary()
"""Each fit's program and inputs, which every prediction needs and none changes."""


class Knowns:
    def __init__(self, model: GenerativeModel, inputs: Inputs, outputs: Mapping[str, Array], count: int) -> None:
        self.model, self.inputs, self._outputs, self.count = model, inputs, outputs, count

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        return self.model.shapes(self.inputs.values)

    def draws(self, name: str) -> Array:
        """Of a parameter or a filled input, with all the axes that it has in Stan."""
        if name not in self._outputs:
            raise SlicStanError(f"The fit did not keep `{name}`, which this needs.", hint="Sample without `only`.")
        shape = self.shapes[name] if name in self.shapes else self.inputs.arrays[name].shape
        return self._outputs[name].reshape(self.count, *shape)


class Posterior(Knowns):
    def __init__(self, fit: FitData) -> None:
        self.fit, origin = fit, fit._origin
        if origin.kind != "posterior":
            raise SlicStanError("These are not draws from a posterior.", hint="Give a fit that `sample` made.")
        for name in origin.raised_jitter:
            raise raised_jitter_error(name)
        if fit not in _PREPARED:
            model = GenerativeModel(recompiled(origin, is_draft=True))
            model.require_outcome()
            model.refuse_draws_per_run()
            inputs = saved_inputs(model.compiled, origin.inputs)
            inputs.labels, inputs.coded = {axis: tuple(labels) for axis, labels in origin.labels.items()}, origin.coded
            _PREPARED[fit] = model, inputs
        super().__init__(*_PREPARED[fit], fit._outputs, fit.chains * fit.draws)
