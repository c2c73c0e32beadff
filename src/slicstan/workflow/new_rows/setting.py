"""A fit with new data, as a program and the values that are known in it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from slicstan.analysis.rows.expressions import NORMALS
from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import warn
from slicstan.syntax.expressions import Call, calls_in
from slicstan.syntax.names import stem
from slicstan.syntax.statements import all_expressions
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.generative import Shape
from slicstan.workflow.new_rows.changes import Changes, agree
from slicstan.workflow.new_rows.links import Links, after_the_fit, last_rows
from slicstan.workflow.new_rows.parameters import FittedParts, idle_parameters, with_descendants
from slicstan.workflow.new_rows.program import Program
from slicstan.workflow.new_rows.summaries import FittedSummaries
from slicstan.workflow.posterior import Posterior


class Setting:
    """With the fit's own inputs, unless `given` has others. `fresh` names parameters that keep none of their draws."""

    def __init__(
        self, posterior: Posterior, given: Inputs | None = None, fresh: Collection[str] = (), *, is_scored: bool = False
    ) -> None:
        self._is_scored = is_scored
        self.posterior, self.count = posterior, posterior.count
        self.given = given or posterior.inputs
        self.model, self.inputs, self.shapes = posterior.model, self.given, posterior.shapes
        """Here the summaries are inputs and parameters, and linked rows follow the fit's."""
        self.parts: dict[str, Shape | None] = {
            name: None if name in fresh else shape for name, shape in self.shapes.items()
        }
        """For each parameter, the shape of the leading part that comes from the fit."""
        self.summaries: dict[str, Array] = {}
        """The draws of those that depend on parameters."""
        self.imputed: dict[str, Array] = {}
        """The draws of each outcome that goes on from rows in which the fit filled it in."""
        self.unseen: dict[str, Array] = {}
        """For each outcome, the elements in the new data that the fit's draws do not account for."""
        self.linked: Collection[str] = ()
        self.processes: set[str] = set()
        """The linked axes that have a Gaussian process."""
        self.ragged: Collection[str] = ()
        self._following: dict[str, int] = {}
        self._axes: dict[str, tuple[str | None, ...]] = {}
        self._summing_up: list[str] = []
        self._earlier = posterior.inputs.arrays
        if given is not None or self._read_outcomes():
            self.changes = Changes(self.model, posterior.inputs.arrays, self.given.arrays)
            idle = idle_parameters(self.model)
            if (summed := self._summed_up_outcomes(idle)) or given is not None:
                points = self._points_of_processes(idle)
                self.changes.rows, self.changes.replaced = self.changes.rows | points, self.changes.replaced | points
                self._apply(self._program(summed, idle), fresh, idle)

    def _self_reading(self) -> list[str]:
        return [name for name in self.model.outcomes if self.model.is_read_by(name, name)]

    def _read_outcomes(self) -> list[str]:
        outcomes = self.model.outcomes
        return [name for name in outcomes if any(self.model.is_read_by(name, other) for other in outcomes)]

    def _program(self, summed: Collection[str], idle: Collection[str]) -> Program:
        """An input that lies on no rows, such as a cut-off, may change the summaries of rows that stay as they are."""
        changes = self.changes
        staying = changes.rows - changes.resized - changes.replaced
        if staying and any(changes.rows.isdisjoint(changes.of[name]) for name in changes.inputs - changes.resized):
            names = [name for name in changes.new if staying.intersection(changes.of[name])]
            program = Program(self.model, changes.for_analysis([*summed, *names]), idle)
            moved = program.depending_on(changes.inputs)
            if program.is_by_row and any(not moved.isdisjoint(program.sources(each)) for each in program.summaries[0]):
                return program
        return Program(self.model, changes.for_analysis(summed), idle)

    def _summed_up_outcomes(self, idle: Collection[str]) -> list[str]:
        """Those such as the `y` of `y / sd(y) ~ ...`, whose summaries are held even though the rows are the fit's."""
        changed = self.changes.resized | self.changes.replaced
        names = [name for name in self._read_outcomes() if changed.isdisjoint(self.changes.of[name])]
        if not names:
            return []
        program = Program(self.model, self.changes.for_analysis(names), idle)
        found = program.summaries[0]
        if {*names}.isdisjoint(self._self_reading()):
            return names if found and program.is_by_row else []
        return names if found and all(isinstance(summary.expr, Call) for summary in found) else []

    def _apply(self, program: Program, fresh: Collection[str], idle: Collection[str]) -> None:
        posterior, model, changes = self.posterior, self.model, self.changes
        program.require_understood(())
        links = Links(model, program, changes, [*fresh, *idle], is_scored=self._is_scored)
        self.linked, self.ragged = program.series, program.rows.ragged
        self.processes = {axis for axis, _ in program.factors}
        self._warn_of_changed_groups(program)
        self._warn_of_kept_columns([*fresh, *idle], program.series)
        if links.following:
            self._following = {axis: changes.lengths(axis)[1] for axis in links.following}
            self._axes = changes.of | program.output_axes()
            self._summing_up = program.reporting_summaries()
            self.changes = changes = Changes(model, changes.old, after_the_fit(changes, links.following))
        replaced = changes.replaced - links.same
        others = {name for name in model.outcomes if not replaced.isdisjoint(changes.of[name])} - {
            *self._self_reading()
        }
        self._earlier = {name: values for name, values in self._earlier.items() if name not in others}
        summaries = FittedSummaries(program, posterior, changes)
        if summaries.inputs or summaries.draws or program.joint or (program.is_rewritten and program.series):
            self.model, self.summaries = program.as_model(summaries.body), summaries.draws
            self._warn_of_unread_changes()
        arrays = self._with_fitted_outcomes(replaced, fresh)
        for name in self.given.missing.keys() - {*model.outcomes}:
            # Nothing that is drawn reads it, but it must be valid.
            stand_in = next(iter(changes.old[name][~np.isnan(changes.old[name])]), 0)
            arrays[name] = np.where(np.isnan(arrays[name]), stand_in, arrays[name])
        changed = {name: values for name, values in arrays.items() if values is not self.given.arrays[name]}
        self.inputs = _with_arrays(self.given, changed | summaries.inputs)
        self.shapes = self.model.shapes(self.inputs.values)
        fitted = FittedParts(model, program, changes, replaced)
        self.parts = {
            n: None if n in fresh else fitted.of(n, posterior.shapes[n], self.shapes[n]) for n in model.parameters
        }
        self.parts |= dict.fromkeys(with_descendants(model, [*changes.inputs, *self.drawn], idle))
        program.require_understood(self.drawn)
        self._warn_of_new_subjects(replaced - changes.resized, [*fresh, *idle])

    def _points_of_processes(self, idle: Collection[str]) -> set[str]:
        """The axes that keep their size, and on which the data give the points of an observed Gaussian process.

        It is conditional at any points that are given, also at the fit's.
        """
        changes, model = self.changes, self.model
        observed = {axis for name in model.outcomes for axis in changes.of[name] if axis} - changes.indices.keys()
        columns = {axis for name in model.parameters for axis in changes.of[name]} - changes.rows
        restated = {
            axis
            for axis in observed - columns - changes.resized - changes.replaced
            if (shown := changes.shown(axis)) and {*model.outcomes, *self.given.defaulted}.isdisjoint(shown)
            if axis in changes.rows or any(changes.of[name].count(axis) == 1 for name in shown)
        }
        bodies = [model.compiled.elaborated, *[function.body for function in model.context.functions.values()]]
        if not restated or not any(
            each.name in NORMALS for body in bodies for each in calls_in(*all_expressions(body))
        ):
            return set()
        trial = copy(changes)
        trial.rows, trial.replaced = changes.rows | restated, changes.replaced | restated
        return Program(model, trial.for_analysis(), idle).observed_processes() & restated

    @property
    def drawn(self) -> list[str]:
        """The parameters that have new elements."""
        return [name for name, part in self.parts.items() if part != self.shapes[name]]

    @property
    def known(self) -> dict[str, Array]:
        """The draws of the parameters, as far as they come from the fit."""
        parts = {name: part for name, part in self.parts.items() if part is not None}
        return {name: self.posterior.draws(name)[:, *map(slice, part)] for name, part in parts.items()} | self.summaries

    def drawing(self, staying: Collection[str] = ()) -> Drawing:
        filled = {name: values for name, values in self.imputed.items() if name in staying}
        return Drawing(self.model, self.inputs, self.shapes, self.count, self.known, staying, filled, self._earlier)

    def _warn_of_new_subjects(self, axes: Collection[str], expected: Collection[str]) -> None:
        """In a table with a row for each subject, other covariates may be meant for the same subjects."""
        of = self.changes.of
        tables = {of[name][0] for name in self.posterior.model.outcomes if len(of[name]) > 1} & {*axes}
        for name in [name for name in self.drawn if name not in expected and tables & {*of.get(name, ())}]:
            axis = next(axis for axis in of[name] if axis in tables)
            advice = "To keep the fit's, give the rows an index that picks its elements."
            warn(f"`{name}` is drawn afresh, since an input along `{axis}` has changed. {advice}")

    def _warn_of_changed_groups(self, program: Program) -> None:
        changes = self.changes
        groups = {axis for name in self.model.parameters for axis in program.axes_of(name)} - changes.rows
        for name in sorted(name for name in changes.inputs if changes.rows.isdisjoint(changes.of[name])):
            old, new = changes.old[name], changes.new[name]
            is_layout = bool(self.ragged) and new.dtype.kind == "i"
            if groups & changes.resized & {*changes.of[name]} and not (agree(old, new) or is_layout):
                advice = "The fit's own groups come first, in the order of their codes, and new ones after them."
                warn(f"`{name}` has other values for the fit's groups than it had. {advice}")

    def _warn_of_kept_columns(self, fresh: Collection[str], linked: Collection[str]) -> None:
        """An outcome's later axis that keeps its size is one of columns, though it may be meant as rows."""
        changes = self.changes
        columns = {axis for name in self.model.outcomes for axis in changes.of[name][1:] if axis}
        columns -= {*changes.rows, *changes.indices, *changes.resized, *linked}
        moved = {changes.of[name][0] for name in changes.inputs - {*self.model.outcomes} if len(changes.of[name]) == 1}
        for name in [name for name in self.model.parameters if name not in fresh]:
            for axis in sorted(columns & moved & {*changes.of[name]}):
                advice = "If these are new rows, name it in `fresh`."
                warn(f"`{name}` keeps the fit's draws, though an input along `{axis}` has changed. {advice}")

    def _warn_of_unread_changes(self) -> None:
        """Of an input on an axis of its own, such as a reference sample."""
        changes, read = self.changes, {stem(name) for name, nodes in self.model.account.flow.readers.items() if nodes}
        own = [name for name in changes.inputs if changes.of[name] and changes.rows.isdisjoint(changes.of[name])]
        for name in sorted({*own} & {*map(stem, self.posterior.model.account.flow.readers)} - read):
            warn(f"The change in `{name}` has no effect: only its summaries are read, and they keep the fit's values.")

    def _with_fitted_outcomes(self, replaced: Collection[str], fresh: Collection[str]) -> dict[str, Array]:
        """The fit's values of a series that goes on, and of a covariate whose distribution is as it was."""
        changes, model, arrays = self.changes, self.model, dict(self.changes.new)
        moved = [name for name in changes.inputs - changes.resized if not agree(changes.old[name], arrays[name])]
        affected = with_descendants(model, [*moved, *fresh], model.unknowns)
        for name in model.outcomes:
            old, axes = changes.old[name], {*filter(None, changes.of[name])}
            shared = tuple(map(slice, map(min, old.shape, arrays[name].shape)))
            self.unseen[name] = np.array(~np.isnan(arrays[name]))
            if not axes.isdisjoint(replaced):
                continue
            self.unseen[name][shared] &= old[shared] != arrays[name][shared]
            after = {*with_descendants(model, [name], [each for each in model.unknowns if each != name])}
            is_series = model.is_read_by(name, name) or name in with_descendants(model, after, [name])
            goes_on = (is_series or bool(after)) and any(changes.growth(axis) > 0 for axis in axes & {*self.linked})
            is_covariate = not is_series and name not in affected and not after.isdisjoint(model.outcomes)
            is_lacking = np.isnan(arrays[name][shared])
            if not (goes_on or is_lacking.all()):
                is_lacking &= np.isnan(old[shared])  # What the data leave blank on purpose is drawn.
                if (np.isnan(arrays[name][shared]) & ~is_lacking).any():
                    self.unseen[name] = np.array(~np.isnan(arrays[name]))
                goes_on = is_series
            if (goes_on or is_covariate) and is_lacking.any():
                fitted = self.posterior.draws(name) if np.isnan(old).any() else old[None]
                values = np.repeat(np.asarray(arrays[name], float)[None], len(fitted), axis=0)
                values[:, *shared] = np.where(is_lacking, fitted[:, *shared], values[:, *shared])
                arrays[name] = values[0, ...]
                self.imputed |= {name: values} if np.isnan(old).any() else {}
        return arrays

    def for_given_rows(self, outputs: Mapping[str, Array]) -> dict[str, Array]:
        """Without the summaries, and without the fit's rows where they were put before the new ones."""
        kept = {name: values for name, values in outputs.items() if name not in (*self.summaries, *self._summing_up)}
        if left_out := [f"`{name}`" for name in self._summing_up if name in outputs]:
            advice = "To have a total over all the rows, give the fit's rows and then the new ones."
            warn(f"The prediction leaves out {', '.join(left_out)}, which would sum up the fit's rows too. {advice}")
        flat = self.posterior.model.context.flat
        return {
            name: values if name in flat else last_rows(values, self._axes.get(name, ()), self._following)
            for name, values in kept.items()
        }

    def reported_parts(self) -> dict[str, Shape | None]:
        """As `parts`, of the parameters with new elements, in the shapes that `for_given_rows` gives them."""
        flat = self.posterior.model.context.flat
        is_cut = {
            name: name not in flat and not self._following.keys().isdisjoint(self._axes.get(name, ()))
            for name in self.drawn
        }
        return {name: None if is_cut[name] else self.parts[name] for name in self.drawn}


def _with_arrays(inputs: Inputs, arrays: Mapping[str, Array]) -> Inputs:
    """With other values for some inputs, or with further inputs."""
    values, missing = dict(inputs.values), {n: mask for n, mask in inputs.missing.items() if n not in arrays}
    for name, array in arrays.items():
        kind = np.result_type(values.get(name, array))
        values[name] = np.where(np.isnan(array), 0, array).astype(kind)[()]
        missing |= {name: np.isnan(array)} if np.isnan(array).any() else {}
    unread = {name: mask for name, mask in inputs.unread.items() if name not in arrays}
    return replace(inputs, values=values, arrays={**inputs.arrays, **arrays}, missing=missing, unread=unread)
