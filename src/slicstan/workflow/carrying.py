"""Which elements of a fit's parameters still stand for the same things under new inputs.

An axis that an outcome has is a row axis. Its old rows go on only if nothing in the data speaks against that.
Any other axis, and any that an input points into, counts groups or coefficients, which always go on.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.data.dimensions import Dimensions
from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.syntax.expressions import Expr, Var, bottom_up, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role
from slicstan.syntax.types import INT
from slicstan.workflow.study import Shape, Study


class Axes:
    def __init__(self, study: Study) -> None:
        dimensions, inputs = Dimensions(study.compiled), study.compiled.interface.inputs
        self.of = {v.name: dimensions.of(v) for v in (*study.compiled.interface.outputs, *inputs)}
        self.sizes = dimensions.sizes()
        indices = [variable for variable in inputs if variable.decl.spec.type.kind == "int"]
        indices = [variable for variable in indices if variable.name not in study.outcomes]
        self.groups = {dimensions.indexed_by(variable) for variable in indices} - {None}
        self.rows = {axis for name in study.outcomes for axis in self.of[name] if axis} - self.groups
        self.columns = {axis for v in inputs for axis in self.of[v.name][1:] if axis} - self.groups - self.rows

    def has_rows(self, name: str) -> bool:
        return not self.rows.isdisjoint(self.of.get(name, ()))


class Carrying:
    def __init__(self, study: Study, axes: Axes, old: Mapping[str, Array], new: Inputs) -> None:
        self._study, self._axes, self._old, self._new = study, axes, old, new.arrays
        self._changed = {name for name in self._new if not _agree(old[name], self._new[name], is_whole=True)}
        for axis in sorted(axes.columns & self._changed):
            cause = f"`{axis}` is {old[axis]} in the fit and {new.arrays[axis]} here, so the columns do not match."
            raise SlicStanError(cause)
        present = [name for name in self._new if axes.has_rows(name) and not np.isnan(self._new[name]).all()]
        self._shown = {axis for name in present for axis in axes.of[name]}
        """The axes on which some input could show that the rows are others."""
        self.renewed = {self._blamed(name) for name in present if not _agree(old[name], self._new[name])}
        self.renewed |= {axis for axis in axes.rows if self._growth(axis) < 0}
        for name in sorted(name for name in self._changed if not axes.has_rows(name) and old[name].ndim):
            if old[name].shape != self._new[name].shape and not _agree(old[name], self._new[name]):
                advice = "The fit's own groups come first, in the order of their codes, and new ones after them."
                warn(f"`{name}` has other values for the fit's groups than it had. {advice}")

    def carried(self, name: str, old: Shape, new: Shape) -> Shape | None:
        """The size of the leading part that goes on, if any does."""
        flow, decls = self._study.hoisted
        if name in self._study.context.flat:
            sources = {stem(node.variable or "") for node in needed_by(self._study.size_sources(name))}
            inputs = {stem(variable) for variable, decl in flow.decls.items() if decl.role == Role.INPUT}
            is_same = old == new and self._changed.isdisjoint(sources & inputs)
            return old if is_same and self.renewed.isdisjoint(sources) else None
        rows = {axis for size in decls[name].spec.shape for axis in self._sizes_in(size)} & self._axes.rows
        # With nothing to tell old rows from new ones, a class of each row is part of its noise.
        is_noise = decls[name].spec.type.kind == "int" and not self._study.is_read_by(name, name)
        if rows & self.renewed or (is_noise and (rows - self._shown) & self._changed):
            return None
        own = len(decls[name].spec.array_sizes)
        if decls[name].spec.is_structured and old[own:] != new[own:]:
            cause = f"`{name}` is a `{decls[name].spec.keyword}`, whose size cannot change after the fit."
            raise SlicStanError(cause, decls[name].span)
        return tuple(map(min, old, new))

    def warn_of_idle_labels(self, old: Inputs, new: Inputs) -> None:
        decls = self._study.hoisted[1]
        sized = {
            axis for name in self._study.parameters for size in decls[name].spec.shape for axis in self._sizes_in(size)
        }
        sized |= {axis for name in self._study.parameters for axis in self._axes.of[name] if axis}
        for name, axis in old.coded.items():
            for label in new.labels[axis][len(old.labels[axis]) :][:1] if axis not in sized else ():
                warn(f"`{name}` has the new label {label!r}, for which there is no parameter.")

    def _growth(self, axis: str) -> int:
        name, at = next((name, axes.index(axis)) for name in self._new if axis in (axes := self._axes.of.get(name, ())))
        return int(self._new[name].shape[at] - self._old[name].shape[at])

    def _blamed(self, name: str) -> str:
        """Of an input's row axes, the first that changed its size, or else the first."""
        rows = [axis for axis in self._axes.of[name] if axis and axis in self._axes.rows]
        return max(rows, key=lambda axis: self._growth(axis) != 0)

    def _sizes_in(self, size: Expr) -> set[str]:
        """The scalars that a size is computed from, short of looking into any container."""
        flow = self._study.hoisted[0]
        shapes, pending = self._study.context.shapes(flow), [size]
        found: set[str] = set()
        while pending:
            for name in set(variables(bottom_up(pending.pop(), shapes.answered))) - found:
                if flow.decls[name].spec.type == INT:
                    found.add(name)
                    pending += [write.whole_value or Var(name) for write in flow.writes.get(name, [])[:1]]
        return set(map(stem, found))


def _agree(old: Array, new: Array, *, is_whole: bool = False) -> bool:
    """Where both have a value."""
    shared = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
    first, second = old[shared], new[shared]
    is_alike = np.isclose(first, second, rtol=1e-12, atol=0) | np.isnan(first) | np.isnan(second)
    return bool(is_alike.all()) and (old.shape == new.shape or not is_whole)
