"""Which elements of a fit's parameters still stand for the same things under new inputs."""

from __future__ import annotations

from collections.abc import Collection
from operator import eq

from slicstan.analysis.dataflow import needed_by
from slicstan.errors import SlicStanError, warn
from slicstan.syntax.names import stem
from slicstan.syntax.statements import For, Role
from slicstan.workflow.generative import GenerativeModel, Shape
from slicstan.workflow.new_rows.changes import Changes
from slicstan.workflow.new_rows.executions import identities
from slicstan.workflow.new_rows.program import Program


def idle_parameters(model: GenerativeModel) -> list[str]:
    """Those that have a distribution, and that no outcome depends on: generated quantities written with `~`."""
    needed = needed_by([*model.other_terms, *[node for name in model.outcomes for node in model.densities[name]]])
    idle = [name for name in model.parameters if model.densities[name]]
    while used := [name for name in idle if model.flow.declared_at[model.unknowns[name].name] in needed]:
        needed |= needed_by(node for name in used for node in model.densities[name])
        idle = [name for name in idle if name not in used]
    return idle


def with_descendants(model: GenerativeModel, names: Collection[str], among: Collection[str]) -> list[str]:
    """Those of `among` whose distributions depend on some inputs or unknowns, also through one another."""
    flow, found = model.flow, list[str]()
    while True:
        sources = [
            name for name, decl in flow.decls.items() if decl.role != Role.ASSIGNED and stem(name) in (*names, *found)
        ]
        after = flow.dependent_on(flow.declared_at[name] for name in sources)
        more = [name for name in among if name not in found and not after.isdisjoint(model.densities[name])]
        if not more:
            return found
        found += more


class FittedParts:
    """`replaced` has the axes whose rows are not the fit's."""

    def __init__(self, model: GenerativeModel, program: Program, changes: Changes, replaced: Collection[str]) -> None:
        self._model, self._program, self._changes, self._replaced = model, program, changes, {*replaced}

    def of(self, name: str, old: Shape, new: Shape) -> Shape | None:
        """The size of the leading part that goes on, if any does."""
        model, changes = self._model, self._changes
        axes = {*self._program.axes_of(name), *filter(None, changes.of[name])}
        rows = self._program.rows
        counted = self._size_inputs(name) if axes & rows.counted.keys() - rows.looked_up else set()
        axes |= {axis for each in counted for axis in (each, *changes.of[each]) if axis}
        decl = model.hoisted[1][name]
        # With nothing to tell old rows from new ones, a class of each row is part of its noise.
        is_noise = decl.spec.type.kind == "int" and axes.isdisjoint(self._program.series)
        if axes & self._replaced or (
            is_noise and any(not changes.shown(a) for a in axes & changes.rows & changes.resized)
        ):
            return None
        if name in model.context.flat:
            return (
                old
                if old == new and changes.inputs.isdisjoint(self._size_inputs(name))
                else self._if_flat(name, old, new)
            )
        own = len(decl.spec.array_sizes)
        if decl.spec.is_structured and old[own:] != new[own:]:
            cause = f"`{name}` is a `{decl.spec.keyword}`, whose size cannot change after the fit."
            raise SlicStanError(cause, decl.span, hint="Fit with the new rows too, and their outcomes missing.")
        return tuple(map(min, old, new))

    def _size_inputs(self, name: str) -> set[str]:
        sources = {stem(node.variable or "") for node in needed_by(self._model.size_sources(name))}
        return sources & self._changes.new.keys()

    def _if_flat(self, name: str, old: Shape, new: Shape) -> Shape | None:
        """One that is declared under a condition on the data goes on as far as the same rounds declare it."""
        model, decl = self._model, self._model.unknowns[name]
        if not all(isinstance(loop.stmt, For) for loop in model.flow.declared_at[decl.name].loops):
            return None
        inputs = [
            {key: array[()] for key, array in arrays.items()} for arrays in (self._changes.old, self._changes.new)
        ]
        before, now = (identities(model, name, each, by_element=len(old) == 1) for each in inputs)
        if before is None or now is None or (len(before), len(now)) != (old[0], new[0]):
            return None
        # The fit holds it flat, so only the first axis that counts may change.
        inner = next((at + 1 for at, sizes in enumerate(zip(old, new, strict=True)) if max(sizes) > 1), len(old))
        if all(map(eq, before, now)) and old[inner:] == new[inner:] and not (decl.spec.is_structured and old != new):
            return tuple(map(min, old, new)) if before and now else None
        warn(f"With these inputs the elements of `{name}` are not those of the fit, so all are drawn afresh.")
        return None
