"""A fit, with the program and the inputs that it came from."""

from __future__ import annotations

from functools import cached_property

from slicstan.data.inputs import read_inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.fitting import recompiled
from slicstan.results.fit import Fit
from slicstan.workflow.study import Shape, Study


class Posterior:
    def __init__(self, fit: Fit) -> None:
        origin = fit._origin
        if origin.kind != "posterior":
            raise SlicStanError("These are not draws from a posterior.", hint="Give a fit that `sample` made.")
        self.fit, self.count = fit, fit.chains * fit.draws
        self.study = Study(recompiled(origin, is_draft=True))
        self.study.refuse_draws_per_run()
        self.inputs = read_inputs(self.study.compiled, origin.inputs)
        self.inputs.labels = {axis: tuple(labels) for axis, labels in origin.labels.items()}
        self.inputs.coded = origin.coded

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        return self.study.shapes(self.inputs.values)

    def draws(self, name: str) -> Array:
        """Of a parameter or a filled input, with all the axes that it has in Stan."""
        if name not in self.fit:
            raise SlicStanError(f"The fit did not keep `{name}`, which this needs.", hint="Sample without `only`.")
        shape = self.shapes[name] if name in self.shapes else self.inputs.arrays[name].shape
        return self.fit._outputs[name].reshape(self.count, *shape)
