"""What new data do to each axis of a fit.

An axis of an outcome is one of rows, unless an input points into it. Its old rows go on only if nothing in the data
speaks against that. Any other axis counts groups or coefficients, which always go on.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from slicstan.analysis.axes import Axis
from slicstan.analysis.dataflow import closure
from slicstan.analysis.linear import linear
from slicstan.analysis.rows.values import Change
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Index, Literal, Range, Var, subexpressions
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role
from slicstan.syntax.types import INT
from slicstan.types.build import int_var
from slicstan.workflow.generative import GenerativeModel


class Changes:
    """Axes go by name, and sizes such as `N` and `N - 1` are one axis."""

    def __init__(self, model: GenerativeModel, old: Mapping[str, Array], new: Mapping[str, Array]) -> None:
        self._model, self.old, self.new = model, old, new
        self.inputs = {name for name in new if not agree(old[name], new[name], is_whole=True)}
        """Those that have changed."""
        axes = model.compiled.axes
        self.sizes = self._sizes()
        self._join_sizes_of_one_loop()
        self.of = {name: tuple(map(self._name, axes.of_variable(name))) for name in (*new, *model.parameters)}
        self.indices: dict[str, list[str]] = {}
        """For each axis of groups, the inputs that point into it."""
        for axis in axes:
            for name in [name for name in axis.indices if name not in model.outcomes and self._picks(name)]:
                self.indices.setdefault(self._name(axis) or "", []).append(name)
        self.resized = {axis for size, axis in self.sizes.items() if self._size(size, new) != self._size(size, old)}
        self.resized |= {axis for name in new for axis in self.of[name] if axis and self.growth(axis)}
        self._drop_indices_of_rows()
        observed = [axis for name in model.outcomes for axis in self.of[name] if axis]
        columns = {axis for name in model.outcomes for axis in self.of[name][1:] if axis != self.of[name][0]}
        self.rows = {axis for axis in observed if axis not in columns or axis in self.resized} - self.indices.keys()
        self._require_same_columns()
        given = [name for name in new if self.rows.intersection(self.of[name]) and not np.isnan(new[name]).all()]
        self.replaced = {self._blamed(name) for name in given if not agree(old[name], new[name])}
        self.replaced |= {axis for axis in self.rows if self.growth(axis) < 0}

    def shown(self, axis: str) -> list[str]:
        """The inputs that could show that the rows of an axis are others."""
        return [name for name, values in self.new.items() if axis in self.of[name] and not np.isnan(values).all()]

    def _drop_indices_of_rows(self) -> None:
        """The one axis of all the outcomes is of rows after all, if the data give it another size and other values."""
        for axis in self.resized & self.indices.keys():
            is_observed = all(self.of[name][:1] == (axis,) for name in self._model.outcomes)
            if is_observed and not all(agree(self.old[name], self.new[name]) for name in self.shown(axis)):
                del self.indices[axis]

    def _sizes(self) -> dict[Expr, str]:
        """The int inputs, and the largest values, sums and elements of inputs, that sizes are made of."""
        compiled, found = self._model.compiled, dict[Expr, str]()
        inputs = {stmt.name for stmt in compiled.elaborated if isinstance(stmt, Decl) and stmt.role == Role.INPUT}
        sizes = {axis.size: axis.name for axis in compiled.axes if axis.size}
        for size in subexpressions(*sizes):
            match size:
                case Var(name) if name in inputs and not size.type.axes:
                    found[size] = stem(name)
                case Call("max" | "sum" as function, (Var(name),)) if name in inputs:
                    found[size] = f"{function}({stem(name)})"
                case Index(Var(name), (Literal(at),)) if name in inputs and size.type == INT:
                    found[size] = f"{stem(name)}[{at}]"
        # Dimensions that are combined element by element lie on one axis, whatever their sizes are called.
        named = {stem(name): int_var(name) for name in inputs}
        for axis in [axis for axis in compiled.axes if axis.size in found]:
            for size in [named[name] for name in axis.size_names if name in named and named[name] not in found]:
                found[size] = found[axis.size] if axis.size and self._are_equal(axis.size, size) else stem(size.name)
        return found

    def _are_equal(self, one: Expr, other: Expr) -> bool:
        return all(self._size(one, each) == self._size(other, each) for each in (self.old, self.new))

    def _join_sizes_of_one_loop(self) -> None:
        """Two sizes that are equal, and that a loop over an outcome's rows reaches together, are one axis."""
        axes, sizes = self._model.compiled.axes, self.sizes
        for name in self._model.outcomes:
            for axis in filter(None, axes.of_variable(name)[:1]):
                for one, other in [(axis.size, each.size) for each in axis.beside if not each.indices]:
                    if one in sizes and other in sizes and one and other:
                        sizes[other] = sizes[one if self._are_equal(one, other) else other]

    def _name(self, axis: Axis | None) -> str | None:
        terms = linear(axis.size).terms if axis and axis.size else {}
        added = [term for term, factor in terms.items() if factor > 0]
        if len(added) == 1 and terms[added[0]] == 1 and added[0] in self.sizes:
            return self.sizes[added[0]]
        return axis.name if axis else None

    def _picks(self, name: str) -> bool:
        """Whether an input picks elements, and does not only say where runs of them start or end."""
        body = self._model.compiled.elaborated
        ends = [end for stmt in st.walk(body) if isinstance(stmt, st.For) for end in stmt.expressions()]
        for part in subexpressions(*st.all_expressions(body)):
            is_run = isinstance(part, Range) or (isinstance(part, Call) and part.name == "segment")
            ends += part.children()[isinstance(part, Call) :] if is_run else ()
        is_end = any(isinstance(part, Var) and stem(part.name) == name for part in subexpressions(*ends))
        axis = self._model.compiled.axes.values_in(name)
        is_observed = any(axis in self._model.compiled.axes.of_variable(each) for each in self._model.outcomes)
        return name in self.old and bool(self.old[name].ndim) and not (is_end and is_observed)

    def _size(self, size: Expr, arrays: Mapping[str, Array]) -> int:
        name = stem(next(part.name for part in subexpressions(size) if isinstance(part, Var)))
        match size:
            case Var() | Call("sum"):
                return int(np.nansum(arrays[name]))
            case Index(_, (Literal(at),)):
                return int(arrays[name][int(at) - 1])
        return int(max(np.nan_to_num(each[name]).max(initial=0) for each in (self.old, arrays)))

    def lengths(self, axis: str) -> tuple[int, int]:
        """In the fit, and with the new data."""
        if size := next((size for size, name in self.sizes.items() if name == axis), None):
            return self._size(size, self.old), self._size(size, self.new)
        name = next((name for name in self.new if axis in self.of[name]), "")
        at = self.of[name].index(axis) if name else 0
        return (self.old[name].shape[at], self.new[name].shape[at]) if name else (0, 0)

    def growth(self, axis: str) -> int:
        old, new = self.lengths(axis)
        return new - old

    def _blamed(self, name: str) -> str:
        """Of an input's axes of rows, the first that changed its size, or else the first."""
        return max([axis for axis in self.of[name] if axis and axis in self.rows], key=self.resized.__contains__)

    def _require_same_columns(self) -> None:
        for name in self.new:
            for axis in [axis for axis in self.of[name][1:] if axis and axis != self.of[name][0]]:
                if axis in self.resized and axis not in self.rows and axis not in self.indices:
                    old, new = self.lengths(axis)
                    raise SlicStanError(f"`{axis}` is {old} in the fit and {new} here, so the columns do not match.")

    def fitted_groups(self, axis: str) -> Array:
        """Whether each group has rows in the fit."""
        old, new = self.lengths(axis)
        is_fitted = np.arange(max(old, new)) < old
        if codes := [self.old[name].ravel() for name in self.indices.get(axis, ())]:
            is_fitted &= np.isin(np.arange(len(is_fitted)) + 1, np.concatenate(codes))
        return is_fitted

    def for_analysis(self, drawn: Collection[str] = ()) -> Change:
        """On an axis of groups that keeps its size, only what reads a changed input can differ.

        The outcomes that are `drawn` differ in any case.
        """
        axes = self.resized | self.replaced
        observed = {axis for name in self._model.outcomes for axis in self.of[name] if axis}
        columns = observed - self.rows - self.indices.keys() - axes
        dimensions = {}
        for name, own in self.of.items():
            is_changed = name in self.inputs and self.rows.isdisjoint(own)
            seen = {*axes, *self.indices, *columns} if is_changed else axes
            dimensions[name] = tuple(axis if axis in seen else None for axis in own)
        # What an index picks from a changed input differs too, as in `mean(size[g])`.
        pending = [axis for name in self.inputs & dimensions.keys() for axis in dimensions[name]]
        for axis in closure(pending, self._axes_of_indices):
            dimensions |= {name: self.of[name] for name in self.indices.get(axis or "", ())}
        dimensions |= {name: self.of[name] for name in drawn}
        return Change(self.sizes, axes & {*self.sizes.values()}, self.rows, columns, dimensions)

    def _axes_of_indices(self, axis: str | None) -> list[str | None]:
        return [each for name in self.indices.get(axis or "", ()) for each in self.of[name]]


def agree(old: Array, new: Array, *, is_whole: bool = False) -> bool:
    """Where both have a value."""
    if is_whole and old.shape != new.shape:
        return False
    shared = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
    first, second = old[shared], new[shared]
    return bool((np.isclose(first, second, rtol=1e-12, atol=0) | np.isnan(first) | np.isnan(second)).all())
