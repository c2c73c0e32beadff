"""Which elements of the outcomes are drawn, and which stay as the data give them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from slicstan.analysis.elementwise import density_call
from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import Note, SlicStanError, counted, warn
from slicstan.lowering.context import Context
from slicstan.lowering.element_densities import AS_A_SUM
from slicstan.passes.forward.candidates import WHOLE, Candidates
from slicstan.passes.forward.draws import KnownValues
from slicstan.passes.forward.generators import OF_GIVEN_TOTAL
from slicstan.passes.forward.sampling import INFORMS, UNORDERED, Request, sample_forward
from slicstan.passes.staging import parameters
from slicstan.semantics.constraints import element_name
from slicstan.semantics.values import Value
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import INT
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.read_order import is_read_in_order
from slicstan.workflow.recursions import rearrangements
from slicstan.workflow.supply import Supply

_IN_ORDER = (
    "Give each element its `~` before anything that other elements need reads it."
    " If the model reads a summary of it, such as its mean, give that as an input."
)


class Given(NamedTuple):
    values: Array
    kept: Array
    """The elements that have a distribution, and are not drawn from it."""

    def overlay(self, supply: Supply, name: str, decl: Decl) -> KnownValues:
        mask = supply.constant(f"{name}_is_given", INT.array(self.kept.ndim), self.kept) if self.kept.any() else None
        return KnownValues(supply.constant(f"{name}_given", decl.spec.type, self.values), mask)


def given_outcomes(
    model: GenerativeModel, inputs: Inputs, staying: Collection[str] = (), earlier: Mapping[str, Array] | None = None
) -> dict[str, Given]:
    """For each outcome that needs any of its data. Those that are `staying` keep all that is not missing.

    An element with no distribution, such as the first of an autoregression, may come from `earlier` data.
    """
    found = {}
    for name in model.outcomes:
        decl, values = model.unknowns[name], np.array(inputs.arrays[name], float)
        counts = _checked_counts(model, name, model.counts(name, values.shape, inputs.values))
        if (old := (earlier or {}).get(name)) is not None:
            shared = tuple(slice(min(sizes)) for sizes in zip(old.shape, values.shape, strict=True))
            is_wanted = (np.isnan(values) & (counts == 0))[shared]
            values[shared] = np.where(is_wanted, old[shared], values[shared])
        terms = [density_call(node.stmt.expressions()[0]) for node in model.densities[name] if node.stmt]
        has_total = any(term and term.name in OF_GIVEN_TOTAL for term in terms)
        needed, missing = (counts == 0) | has_total, np.isnan(values)
        unread = inputs.unread.get(name, np.zeros(values.shape, bool)) & (counts == 0)
        if (lacking := needed & missing & ~unread).any():
            element = element_name(name, tuple(np.argwhere(lacking)[0]))
            why = "its distribution says nothing of the total count" if has_total else "no `~` gives it a distribution"
            hint = f"Give `{name}` in the data." + " Its other elements may be missing." * (not has_total)
            raise SlicStanError(f"`{element}` cannot be drawn: {why}.", decl.span, hint=hint)
        if counts.size and not counts.any():
            warn(f"With these inputs no `~` reaches `{name}`, so it stays as it is given.")
        if earlier is not None and counts.ndim == 1 and counts.any() and not model.is_read_by(name, name):
            # Such as rows that a flag holds out. Those at the start are what a series starts from.
            stays = (counts == 0) & (counts.cumsum() > 0) & ~np.isnan(np.where(unread, inputs.values[name], values))
            for at in np.argwhere(stays)[:1]:
                others = f", or {counted(int(stays.sum()) - 1, 'other')}" * int(stays.sum() > 1)
                warn(f"No `~` reaches `{element_name(name, tuple(at))}`{others}, so the value there is no prediction.")
        kept = ~missing & (counts == 1) & (name in staying)
        if needed.any() or kept.any():
            # What the program never reads, such as the padding of ragged rows, stays as it was read.
            found[name] = Given(np.where(unread, inputs.values[name], np.where(missing, 0, values)), kept)
    return found


def _checked_counts(model: GenerativeModel, name: str, counts: Array | None) -> Array:
    span, nodes = model.unknowns[name].span, model.densities[name]
    if counts is None:
        cause = f"`{name}` cannot be drawn: the known data do not decide which of its elements get a distribution."
        hint = "Give each element one `~`. A function pair `name_lpdf` and `name_rng` can hold the branches."
        raise SlicStanError(cause, nodes[0].span if nodes else span, hint=hint)
    if (counts > 1).any():
        element = element_name(name, tuple(np.argwhere(counts > 1)[0]))
        notes = [Note(node.span, "it is on the left here:") for node in nodes[:3]]
        raise SlicStanError(f"`{element}` cannot be drawn: it has more than one distribution.", span, notes=notes)
    for node in [node for node in model.other_terms if node in model.depending_on([name])][:1]:
        hint = "Give each outcome one `~`. A function pair `name_lpdf` and `name_rng` can hold any other terms."
        raise SlicStanError(f"`{name}` cannot be drawn: this term depends on it too.", node.span, hint=hint)
    return counts


def drawn_forward(
    body: Body,
    context: Context,
    drawable: Candidates,
    request: Request,
    wanted: Collection[Decl],
    inputs: Mapping[str, Value],
) -> tuple[Body, dict[str, str]]:
    """Forward sampling that must draw the wanted parameters."""
    result, obstacles = sample_forward(body, context, drawable, request)
    for decl in [decl for decl in wanted if stem(decl.name) in inputs]:
        candidates = chain([body], rearrangements(body, context, decl.name))
        for candidate in candidates if obstacles.get(decl.name) == UNORDERED else ():
            if is_read_in_order(candidate, context, decl.name, inputs):
                body, request = candidate, replace(request, in_order=[*request.in_order, decl.name])
                result, obstacles = sample_forward(body, context, drawable, request)
                break
    staying = parameters(context.flow(result))
    # One that was left for a reason of its own explains the others.
    for decl in sorted([d for d in wanted if d.name in staying], key=lambda decl: obstacles[decl.name] == INFORMS):
        obstacle = obstacles[decl.name]
        hint = "Define a function of that name and `_rng`, with the same other arguments." * ("_rng" in obstacle)
        hint += f" {AS_A_SUM}" * obstacle.endswith(WHOLE)
        hint += _IN_ORDER * (obstacle == UNORDERED)
        raise SlicStanError(f"New values of `{stem(decl.name)}` cannot be drawn: {obstacle}.", decl.span, hint=hint)
    return result, obstacles
