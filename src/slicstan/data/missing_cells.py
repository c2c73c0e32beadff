"""Sorts the missing cells of the inputs: those that the program reads are imputed, and the others stop nothing."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

import numpy as np

from slicstan.analysis.coverage import reached_box, reaches_each_once
from slicstan.data.cells import Cells
from slicstan.data.faults import missing_fault
from slicstan.data.lookup import Slot
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.pipeline import Compiled
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.values import Value
from slicstan.syntax.expressions import variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role
from slicstan.types.build import constant
from slicstan.variants.arranging import with_tails_as_slices
from slicstan.variants.reads import Uses, has_nan_test, uses_of_missing


class _Inputs(Protocol):
    values: dict[str, Value]
    missing: dict[str, Array]
    unread: dict[str, Array]
    cells: dict[str, tuple[Slot, Cells]]


@with_deep_stack
def settle_missing(compiled: Compiled, inputs: _Inputs, drawn: Collection[str]) -> dict[str, SlicStanError]:
    """Leaves in `inputs.missing` only what must be imputed, and gives the faults by input.

    The inputs that are `drawn` get new values, so their present ones do not decide what is read.
    """
    names = [name for name in inputs.missing if name not in drawn]
    if not names:
        return {}
    context = compiled.core[1].copy()
    flow = context.flow(with_direct_terms(with_tails_as_slices(compiled.elaborated, context), context, of_inputs=True))
    declared = {stem(name): name for name, decl in flow.decls.items() if decl.role == Role.INPUT}
    places = {
        name: [
            term.place for term in context.terms(flow).statements(declared.get(name, ""), in_any_order=True).values()
        ]
        for name in names
    }

    def is_wholly_modelled(name: str) -> bool:
        """A quick answer for most programs: each missing cell is among those that some `~` is sure to reach."""
        if places[name] and reaches_each_once(flow, declared[name], places[name]):
            return True
        rest = np.array(inputs.missing[name])
        for box in filter(None, (reached_box(flow, place) for place in places[name])):
            if len(box) == rest.ndim and all(each in interpreter.state for ends in box for each in variables(*ends)):
                rest[tuple(slice(interpreter.value(first) - 1, interpreter.value(last)) for first, last in box)] = False
        return not rest.any()

    interpreter = Interpreter(context.functions.values(), lambda request: None)
    interpreter.state = {own: inputs.values[name] for name, own in declared.items() if name in inputs.values}
    if all(map(is_wholly_modelled, names)) and not has_nan_test(compiled):
        found = {}
    else:
        known = {name: value for name, value in inputs.values.items() if name not in drawn}
        found = uses_of_missing(compiled, known, {name: inputs.missing[name] for name in names})
    faults = {}
    for name in names:
        missing, (slot, cells) = inputs.missing[name], inputs.cells[name]
        uses = found.get(name) or Uses(missing, np.zeros_like(missing), np.zeros_like(missing))
        read = uses.read | uses.shown if slot.spec.type.kind == "int" else uses.read
        if read.any() and all(place.copies for place in places[name]):
            reason = f"The program reads it, but `{name}` is not on the left of a `~`, so it cannot be imputed"
            faults[name] = missing_fault(
                slot, cells, read, reason, "Fill it in, drop the row, or give it a distribution."
            )
        elif (both := read & uses.tested).any():
            reason = "The program tests it with `is_nan`, and also reads it, for which it would have to be imputed"
            hint = "Read it only where it is not NaN, or give a flag for the missing values as data."
            faults[name] = missing_fault(slot, cells, both, reason, hint)
        elif (unread := missing & ~read).any():
            _leave_unread(inputs, slot, unread, is_seen=bool((uses.tested | uses.shown)[unread].any()))
    return faults


def _leave_unread(inputs: _Inputs, slot: Slot, unread: Array, *, is_seen: bool) -> None:
    """They stay NaN. An int has no such value and bounds refuse it, so there one that nothing sees stands in."""
    name, spec = slot.name, slot.spec
    value, missing = np.asarray(inputs.values[name]), inputs.missing.pop(name)
    stand_in: float = np.nan
    if spec.type.kind == "int":
        lowest = constant(lower) if (lower := spec.modifier("lower")) else None
        stand_in = lowest if lowest is not None else 1 if missing.all() else value[~missing].min()
    elif spec.limits and all(limit.type.is_scalar for limit in spec.limits) and not (is_seen or missing.all()):
        stand_in = value[~missing].min()
    value = np.where(unread, stand_in, value)
    inputs.values[name], inputs.unread[name] = value if value.shape else value.item(), unread
    if (missing := missing & ~unread).any():
        inputs.missing[name] = missing
