"""The variables of a fit that further statements can read, and the declarations that stand for them there."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.data.inputs import saved_inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled
from slicstan.results.column_lookup import axes_of
from slicstan.results.fit_data import FitData
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE, Span
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.statements import Decl, Role, Scope
from slicstan.syntax.types import REAL, Level, Type


class Known:
    """An output is declared as a parameter, which has its `draws`, and all else as data, which has its `values`."""

    def __init__(self, fit: FitData, compiled: Compiled, taken: Iterable[str]) -> None:
        self._fit, self._origin, self._compiled = fit, fit._origin, compiled
        self._types = {
            each.name: REAL.array(1) if each.is_flat else each.decl.spec.type for each in compiled.interface.outputs
        }
        top = [stmt for stmt in compiled.checked.body if isinstance(stmt, Decl) and stmt.scope == Scope.TOP]
        self._types |= {each.name: each.decl.spec.type for each in compiled.interface.inputs}
        self._types |= {stem(decl.name): decl.spec.type for decl in top}
        self.names = {name.partition(".")[0] for name in (*self._types, *fit)}
        self._taken = {*self.names, *taken}
        self.draws: dict[str, Array] = {}
        self.values: dict[str, Array] = {}
        self.axes: dict[str, str] = {}
        """For each size that stands for an axis, the name of that axis in the fit."""
        self._lines: dict[str, str] = {}

    @property
    def text(self) -> str:
        return "\n".join(self._lines.values())

    def declare(self, name: str, span: Span) -> None:
        if name in self._lines:
            return
        kind = self._types.get(name, REAL)
        if kind.is_complex or (kind.members and kind.rank):
            raise SlicStanError(f"`{name}` is complex or an array of tuples, which `compute` cannot read.", span)
        if name in self._fit or any(each.startswith(f"{name}.") for each in self._fit):
            self._lines[name] = f"{self._drawn(name, kind)} {name};"
            return
        if kind.members:
            raise SlicStanError(f"`{name}` is a tuple of data, which `compute` cannot read.", span)
        values = self._data(name, span)
        spelt = self._spelt(name, kind, values.shape)
        self.values[name], self._lines[name] = values, f"data {spelt} {name};"

    def _drawn(self, name: str, kind: Type) -> str:
        if kind.members:
            return f"tuple({', '.join(self._drawn(f'{name}.{at}', each) for at, each in enumerate(kind.members, 1))})"
        values = self.draws[name] = self._fit[name]
        if values.dtype.kind == "f" and kind.kind == "int" and self._origin.settings.get("expected"):
            # The mean of a count is a real, and a category has a probability for each of its values.
            kind = Type("vector" if values.ndim == 2 else "matrix" if values.ndim == 3 else "real")
            kind = kind if kind.axes else REAL.array(values.ndim - 1)
        return self._spelt(
            name, kind if kind.axes == values.ndim - 1 else REAL.array(values.ndim - 1), values.shape[1:]
        )

    def _spelt(self, name: str, kind: Type, shape: tuple[int, ...]) -> str:
        sizes = [
            self._size(axis, size) for axis, size in zip(axes_of(self._origin, name, len(shape)), shape, strict=True)
        ]
        array, own = (f"[{', '.join(part)}]" * bool(part) for part in (sizes[: kind.rank], sizes[kind.rank :]))
        axis = (self._origin.coded | self._origin.points_into).get(name)
        is_index = kind.kind == "int" and axis in self._origin.labels and name not in self._fit
        bounds = f"<lower=1, upper={self._size(axis, len(self._origin.labels[axis or '']))}>" if is_index else ""
        return f"{'array' * bool(array)}{array} {kind.kind}{bounds}{own}".strip()

    def _size(self, axis: str | None, length: int) -> str:
        """The name by which the labels of an axis carry over. It is the model's own where that has this value."""
        for name in [name for name, own in self.axes.items() if own == axis and self.values[name] == length]:
            return name
        if axis is None or not axis.isidentifier() or axis in self.axes.values():
            return str(length)
        name = axis if self._has_value(axis, length) else first_free(axis, self._taken)
        self._taken.add(name)
        self.axes[name], self.values[name] = axis, np.array(length)
        self._lines = {name: f"data int {name};"} | {key: line for key, line in self._lines.items() if key != name}
        return name

    def _has_value(self, name: str, value: int) -> bool:
        try:
            return name in self._types and name not in self._fit and np.array_equal(self._data(name, NOWHERE), value)
        except SlicStanError:
            return False

    def _data(self, name: str, span: Span) -> Array:
        """An input, or what the model computes from its inputs alone."""
        origin, context = self._origin, self._compiled.core[1]
        flow = context.flow(self._compiled.elaborated)
        named = [decl for each, decl in flow.decls.items() if stem(each) == name]
        decl = next((decl for decl in named[::-1] if decl.scope == Scope.TOP or decl.role == Role.INPUT), None)
        if decl and decl.role == Role.INPUT and name in origin.inputs:
            return origin.inputs[name]
        needed = needed_by([flow.final[decl.name]]) if decl else set()
        read = {stem(node.stmt.name) for node in needed if isinstance(node.stmt, Decl) and node.stmt.role == Role.INPUT}
        is_data = all(node.level == Level.DATA and not node.draws_per_run for node in needed)
        if not (decl and is_data and read <= self._complete_inputs.keys()):
            hint = "Sample without `only`." * (origin.kind == "posterior")
            raise SlicStanError(f"These draws do not include `{name}`.", span, hint=hint)
        if origin.kind == "predictive" and read:
            # A summary such as `mean(x)` kept the fit's value. A size shows in the draws.
            for output, values in self._fit._outputs.items():
                if name in (axes := origin.axes.get(output, [])) and len(axes) == values.ndim - 2:
                    return np.array(values.shape[2 + axes.index(name)])
            cause = f"`{name}` is computed from the inputs, and a prediction does not keep the value that it used."
            raise SlicStanError(cause, span, hint="Compute it here under another name.")
        interpreter = Interpreter(context.functions.values(), Given(self._complete_inputs, {}, {}))
        interpreter.run(flow.sliced(needed))
        return np.asarray(interpreter.state[decl.name])

    @cached_property
    def _complete_inputs(self) -> dict[str, Value]:
        """Those of which nothing was imputed or drawn."""
        if self._origin.kind == "posterior":
            inputs = saved_inputs(self._compiled, self._origin.inputs)
            return {name: value for name, value in inputs.values.items() if name not in inputs.missing}
        given = self._origin.inputs.items()
        return {name: values[()] for name, values in given if not (name in self._fit or np.isnan(values).any())}
