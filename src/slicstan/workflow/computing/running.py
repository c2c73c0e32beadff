"""Binds further statements to their data, runs them in each draw, and makes a fit of what they declare."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.labels import listed
from slicstan.data.sources import Data
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError
from slicstan.files import PathLike
from slicstan.pipeline import derived
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin
from slicstan.sampling.fitting import moved_in, origin_of, without_moved
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.source import Source
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role, Scope
from slicstan.workflow.computing.columns import check_other_columns, kept_columns
from slicstan.workflow.computing.labels import code_of, warn_of_numbers_as_labels
from slicstan.workflow.computing.program import InEachDraw, Statements
from slicstan.workflow.supply import Supply, anchored_if_needed


@with_deep_stack
def compute(
    fit: FitData, source: Source, data: Data, seed: int, include_paths: Iterable[PathLike] | PathLike
) -> FitData:
    if fit._origin.kind not in ("posterior", "predictive", "prior"):
        raise SlicStanError("These draws are not of the model's variables.", hint="Give all the statements to the fit.")
    statements, count = Statements(fit, source, include_paths), fit.chains * fit.draws
    draft, known, inputs = statements.draft, statements.known, _bound(statements, fit._origin, data)

    def run(is_anchored: bool) -> dict[str, Array]:
        context = draft.core[1].copy()
        supply = Supply(context, inputs.values, is_anchored=is_anchored)
        program = derived(
            draft, draft.elaborated, context, lambda body, _: InEachDraw(body, context, supply, known.draws)
        )
        # A prediction with the same seed has used the random numbers that the seed itself gives.
        return supply.reported(program, count, int(np.random.default_rng([seed, 3]).integers(2**31)))

    own = [each for each in draft.interface.outputs if each.name not in known.draws]
    found = anchored_if_needed(run) if own else {}
    constants = _constants(statements, inputs)
    outputs = {each.name: found.get(each.name, np.empty((count, 0))) for each in own}
    outputs |= {name: np.broadcast_to(values, (count, *values.shape)) for name, values in constants.items()}
    if not outputs:
        raise SlicStanError("These statements compute nothing.", hint="Declare each result, as in `real gap = a - b;`.")
    order = sorted(outputs, key=[*statements.declared, *outputs].index)
    shaped = {name: outputs[name].reshape(fit.chains, fit.draws, *outputs[name].shape[1:]) for name in order}
    return FitData(shaped, fit._statistics, seed, _origin(statements, fit._origin, inputs, constants, seed))


def _bound(statements: Statements, origin: Origin, data: Data) -> Inputs:
    draft, known = statements.draft, statements.known
    labels = {name: origin.labels[axis] for name, axis in known.axes.items() if axis in origin.labels}
    labels |= {name: origin.labels[name] for name in known.values if name in origin.labels and name not in labels}
    data = kept_columns(statements, origin) if data is None else data
    if statements.labels:
        # A label may be one of a new input, so the data are read first with any code for it.
        with warnings.catch_warnings(action="ignore"), suppress(SlicStanError):
            stand_ins = known.values | dict.fromkeys(statements.labels, np.array(1))
            found = read_inputs(draft, data, Leeway(defaults=stand_ins, labels=labels)).labels
            labels = {name: list(own) for name, own in found.items()} | labels
    codes = {name: np.array(code_of(name, token, draft, labels)) for name, token in statements.labels.items()}
    warn_of_numbers_as_labels(draft, statements.module, labels)
    fixed = known.values | codes
    inputs = read_inputs(draft, data, Leeway(defaults=fixed, labels=labels))
    for name, new in inputs.new_labels.items():
        if any(axis in labels for axis in (inputs.coded.get(name), *draft.axes.value_axis(name).size_names)) and new:
            hint = "`predict` draws the effects of new groups."
            raise SlicStanError(f"`{name}` has labels that the fit lacks: {listed(new)}.", hint=hint)
    advice = "Declare a new input under another name. To run the model on new inputs, use `predict`."
    for name in [name for name in fixed if not np.array_equal(inputs.arrays[name], fixed[name], equal_nan=True)]:
        raise SlicStanError(
            f"The data would change `{name}`, which keeps the value that it has in the fit.", hint=advice
        )
    for name in sorted(inputs.spare_names & known.names):
        raise SlicStanError(f"The data give `{name}`, which keeps the value that it has in the fit.", hint=advice)
    check_other_columns(statements, origin, inputs)
    for name, missing in inputs.missing.items():
        raise inputs.missing_error(name, missing, "The statements read it", "Fill it in.")
    return inputs


def _constants(statements: Statements, inputs: Inputs) -> dict[str, Array]:
    """The new variables that are the same in each draw, which no engine reports."""
    draft = statements.draft
    flow = draft.core[1].flow(draft.elaborated)
    names = [
        name
        for name, decl in flow.decls.items()
        if decl.scope == Scope.TOP and decl.role == Role.ASSIGNED and not decl.is_output and flow.writes.get(name)
    ]
    interpreter = Interpreter(draft.core[1].functions.values(), Given(inputs.values, {}, {}))
    interpreter.run(flow.sliced(needed_by(flow.final[name] for name in names)))
    return {stem(name): np.asarray(interpreter.state[name]) for name in names}


def _origin(statements: Statements, old: Origin, inputs: Inputs, constants: dict[str, Array], seed: int) -> Origin:
    """The fit's own, with the new variables. An axis of the fit keeps its name, and so its labels and columns."""
    draft, known = statements.draft, statements.known
    new = origin_of(draft, draft, inputs, Settings(seed))
    of_fit = {name: name for name in known.values} | known.axes
    taken = {axis for axes in (*old.axes.values(), *old.lies_on.values()) for axis in axes} | {*old.labels}
    names: dict[str | None, str] = {}
    for axis in draft.axes:
        own = [of_fit[size] for size in axis.size_names if size in known.axes] or [
            s for s in axis.size_names if s in of_fit
        ]
        names[axis.name] = own[0] if own else axis.name + "_new" * (axis.name in taken)
    fresh = [*[each.name for each in draft.interface.outputs], *constants, *inputs.arrays]
    fresh = [name for name in fresh if name not in (*known.draws, *known.values, *statements.labels)]
    lies_on = {
        name: [names.get(axis.name) if axis else None for axis in draft.axes.of_variable(name)]
        for name in fresh
        if name in new.lies_on or name in constants
    }
    lies_on = without_moved(lies_on, moved_in(draft, new, moved_in(statements.model, old)))
    grids = [Column(name, lies_on[name][0] or "", each) for name, each in constants.items() if each.ndim == 1]
    return replace(
        old,
        kind="computed",
        sources=old.sources | {name: text for name, text in new.sources.items() if name not in old.sources},
        inputs=old.inputs | {name: values for name, values in inputs.arrays.items() if name in fresh},
        axes=old.axes | lies_on,
        lies_on=(old.lies_on or old.axes) | lies_on,
        labels={names.get(axis, axis): own for axis, own in new.labels.items()} | old.labels,
        coded=old.coded | {name: names.get(axis, axis) for name, axis in new.coded.items() if name in fresh},
        points_into=old.points_into | {n: names.get(axis, axis) for n, axis in new.points_into.items() if n in fresh},
        columns=[*old.columns, *[each._replace(axis=names.get(each.axis, "")) for each in new.columns], *grids],
        dates=[*old.dates, *new.dates],
        outcomes=[],
        parameters=[],
        unknowns=[],
        carried={},
        fallbacks=[],
    )
