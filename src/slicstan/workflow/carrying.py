"""Which elements of a fit's parameters still stand for the same things under new inputs.

An axis that an outcome has is a row axis. Its old rows go on only if nothing in the data speaks against that.
Any other axis, and any that an array of inputs points into, counts groups or coefficients, which always go on.
"""

from __future__ import annotations

from collections.abc import Mapping
from operator import eq, lt

import numpy as np

from slicstan.analysis.dataflow import Flow, needed_by
from slicstan.analysis.linear import difference
from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.syntax.expressions import Expr, Index, Range, Var, bottom_up, index_expressions, subexpressions, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import For, Role
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, constant
from slicstan.workflow.executions import identities
from slicstan.workflow.generative import GenerativeModel, Shape
from slicstan.workflow.new_data import Axes


class Carrying:
    def __init__(self, model: GenerativeModel, axes: Axes, old: Mapping[str, Array], new: Inputs) -> None:
        self._model, self._axes, self._old, self._new = model, axes, old, new.arrays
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
        flow, decls = self._model.hoisted
        if name in self._model.context.flat:
            sources = {stem(node.variable or "") for node in needed_by(self._model.size_sources(name))}
            inputs = {stem(variable) for variable, decl in flow.decls.items() if decl.role == Role.INPUT}
            is_same = old == new and self._changed.isdisjoint(sources & inputs)
            return old if is_same and self.renewed.isdisjoint(sources) else self._carried_if_flat(name, old, new)
        rows = {axis for size in decls[name].spec.shape for axis in self._sizes_in(size)} & self._axes.rows
        # With nothing to tell old rows from new ones, a class of each row is part of its noise.
        is_noise = decls[name].spec.type.kind == "int" and not self._model.is_read_by(name, name)
        if rows & self.renewed or (is_noise and (rows - self._shown) & self._changed):
            self._warn_if_shared(name, rows, is_resized=old != new)
            return None
        self._warn_if_unnamed(name, old)
        self._require_forward(name, old, new)
        own = len(decls[name].spec.array_sizes)
        if decls[name].spec.is_structured and old[own:] != new[own:]:
            cause = f"`{name}` is a `{decls[name].spec.keyword}`, whose size cannot change after the fit."
            raise SlicStanError(cause, decls[name].span)
        return tuple(map(min, old, new))

    def _carried_if_flat(self, name: str, old: Shape, new: Shape) -> Shape | None:
        """One under a condition on the data goes on, unless it is declared for each row or in ragged loops."""
        model, decl = self._model, self._model.unknowns[name]
        loops = model.flow.declared_at[decl.name].loops
        counting = needed_by([value for loop in loops for value in loop.values.values()])
        counting |= needed_by(model.flow.declared_at[decl.name].reads(*decl.spec.shape))
        is_ragged = any(loop in counting for loop in loops) or not all(isinstance(loop.stmt, For) for loop in loops)
        sizes = [*decl.spec.shape, *[end for loop in loops if loop.stmt for end in loop.stmt.expressions()]]
        if is_ragged or not self._axes.rows.isdisjoint(self._scalars_in(model.flow, sizes)):
            return None
        inputs = [{key: array[()] for key, array in arrays.items()} for arrays in (self._old, self._new)]
        before, now = (identities(model, name, each, by_element=len(old) == 1) for each in inputs)
        if before is None or now is None or (len(before), len(now)) != (old[0], new[0]):
            return None
        # The fit holds it flat, so only the first axis that counts may change.
        inner = next((at + 1 for at, sizes in enumerate(zip(old, new, strict=True)) if max(sizes) > 1), len(old))
        if all(map(eq, before, now)) and old[inner:] == new[inner:] and not (decl.spec.is_structured and old != new):
            return tuple(map(min, old, new)) if before and now else None
        warn(f"With these inputs the elements of `{name}` are not those of the fit, so all are drawn afresh.")
        return None

    def _warn_if_shared(self, name: str, rows: set[str], *, is_resized: bool) -> None:
        """Along one of an outcome's two axes, a parameter may be a row's own or a column's."""
        axes = [{*self._axes.of[outcome]} for outcome in self._model.outcomes]
        if not is_resized and all(rows < each for each in axes if rows & each):
            warn(f"`{name}` is drawn afresh, since an input along `{min(rows)}` has changed.")

    def _warn_if_unnamed(self, name: str, shape: Shape) -> None:
        """Sizes such as `4` or `N + 1` name no axis, and may be equal by chance."""

        def unnamed(variable: str, sizes: Shape) -> set[int]:
            return {size for axis, size in zip(self._axes.of[variable], sizes, strict=False) if axis is None}

        rows = {size for outcome in self._model.outcomes for size in unnamed(outcome, self._old[outcome].shape)}
        for other in sorted(self._changed - {*self._model.outcomes}):
            is_alike = rows & unnamed(name, shape) & unnamed(other, self._old[other].shape)
            if is_alike and not _agree(self._old[other], self._new[other]):
                advice = "If it has an element for each row, draw it with `fresh`."
                warn(f"`{name}` keeps its draws, though `{other}` has changed. {advice}")
                return

    def _require_forward(self, name: str, old: Shape, new: Shape) -> None:
        """New elements are drawn given the old, so no old one may have been drawn given them."""
        model, variable = self._model, Var(self._model.unknowns[name].name)
        grows = list(map(lt, old, new))[len(new) - len(model.unknowns[name].spec.shape) :]
        for node in model.densities[name] if any(grows) else ():
            assert node.stmt
            left, *given = node.stmt.expressions()[0].children()
            reads = [part for part in subexpressions(*given) if isinstance(part, Index) and part.base == variable]
            axes = [axis for read in reads for axis in zip(grows, read.indices, index_expressions(left), strict=False)]
            # An element with a fixed index, as in `a[1] ~ normal(a[2], 1)`, reads one that the fit has.
            moving = [(read, own) for is_growing, read, own in axes if is_growing and constant(own) is None]
            offsets = [difference(_start(read), _start(own)) for read, own in moving]
            if any(not offset.terms and offset.constant > 0 for offset in offsets):
                cause = f"`{name}` cannot go on from the fit's end: each element's distribution reads a later one."
                raise SlicStanError(cause, node.span, hint="Write the chain forwards, or fit with the new rows too.")

    def warn_of_idle_labels(self, old: Inputs, new: Inputs) -> None:
        decls = self._model.hoisted[1]
        sized = {
            axis for name in self._model.parameters for size in decls[name].spec.shape for axis in self._sizes_in(size)
        }
        sized |= {axis for name in self._model.parameters for axis in self._axes.of[name] if axis}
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
        return self._scalars_in(self._model.hoisted[0], [size])

    def _scalars_in(self, flow: Flow, sizes: list[Expr]) -> set[str]:
        """Those that the sizes are computed from, short of looking into any container."""
        shapes, pending = self._model.context.shapes(flow), list(sizes)
        found: set[str] = set()
        while pending:
            for name in set(variables(bottom_up(pending.pop(), shapes.answered))) - found:
                if name in flow.decls and flow.decls[name].spec.type == INT:
                    found.add(name)
                    pending += [write.whole_value or Var(name) for write in flow.writes.get(name, [])[:1]]
        return set(map(stem, found))


def _start(index: Expr) -> Expr:
    return index.first or ONE if isinstance(index, Range) else index


def _agree(old: Array, new: Array, *, is_whole: bool = False) -> bool:
    """Where both have a value."""
    shared = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
    first, second = old[shared], new[shared]
    is_alike = np.isclose(first, second, rtol=1e-12, atol=0) | np.isnan(first) | np.isnan(second)
    return bool(is_alike.all()) and (old.shape == new.shape or not is_whole)
