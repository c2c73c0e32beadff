"""Draws what is not known in each draw of a fit: the outcomes, and the new elements of parameters."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from slicstan.analysis.coverage import reaches_each_once
from slicstan.analysis.terms import Terms
from slicstan.data.inputs import Inputs
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.forward.draws import KnownValues
from slicstan.passes.forward.sampling import Request
from slicstan.passes.staging import depending_on, parameters
from slicstan.pipeline import Variant, derived
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body
from slicstan.syntax.types import INT, Level, Type
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.generative import GenerativeModel, Shape, without_constraints
from slicstan.workflow.outcomes import Given, drawn_forward, given_outcomes
from slicstan.workflow.posterior import Knowns
from slicstan.workflow.supply import Supply, anchored_if_needed


@dataclass(frozen=True)
class Drawing:
    """Each array of draws has `count` rows."""

    model: GenerativeModel
    inputs: Inputs
    shapes: Mapping[str, Shape]
    count: int
    known: Mapping[str, Array]
    """The leading part of each parameter that is not drawn."""
    staying: Collection[str] = ()
    """The outcomes that keep the values that the inputs give."""
    filled: Mapping[str, Array] = field(default_factory=dict)
    """For some of those, the values of the same elements in each draw."""
    earlier: Mapping[str, Array] = field(default_factory=dict)
    """The fit's inputs, for the elements of outcomes that have no distribution."""
    observed: Collection[str] = ()
    """The outcomes that are not drawn at all, and so need no `_rng`."""
    amend: Variant | None = None
    """Changes the program just before its densities become draws, when each unknown has its header."""

    def outputs(self, seed: int) -> dict[str, Array]:
        model, inputs = self.model, self.inputs
        drawn = [name for name in model.outcomes if name not in self.observed or name in self.filled]
        model = model if drawn == model.outcomes else _without_outcomes(model, drawn)
        given = given_outcomes(model, inputs, self.staying, self.earlier)
        filled = {
            name: Given(np.where(np.isnan(values), given[name].values, values), given[name].kept)
            for name, values in self.filled.items()
            if name in given
        }

        counted = {name for name in model.parameters if self._has_counted_distributions(name)}

        def run(is_anchored: bool) -> tuple[dict[str, Array], Context]:
            context = model.new_context()
            context.outcomes |= counted
            supply = Supply(context, inputs.values, is_anchored=is_anchored)
            program = derived(
                model.compiled,
                model.with_unknown(model.outcomes),
                context,
                lambda body, _: _Predictive(body, context, supply, self.known, self.shapes, given, filled, self.amend),
            )
            with model.naming_failed_draws():
                return supply.reported(program, self.count, seed), context

        outputs, context = anchored_if_needed(run)
        for name, values in self.known.items():
            outputs.setdefault(name, values.reshape(self.count, -1) if name in context.flat else values)
        for name, shape in {**self.shapes, **{name: inputs.arrays[name].shape for name in model.outcomes}}.items():
            outputs.setdefault(name, np.empty((self.count, *shape)))  # The engine leaves out what has no elements.
        return outputs

    def _has_counted_distributions(self, name: str) -> bool:
        """Whether the data show that each new element has one. An old one needs none, like the start of a walk."""
        model, shape, known = self.model, self.shapes[name], self.known.get(name)
        if (known is not None and known.shape[1:] == shape) or not model.densities[name] or name in model.context.flat:
            return False
        decl = model.unknowns[name]
        places = [term.place for term in Terms(model.flow).statements(decl.name).values()]
        if decl.spec.is_structured or reaches_each_once(model.flow, decl.name, places):
            return False
        if (counts := model.counts(name, shape, self.inputs.values)) is None:
            return False
        if known is not None:
            counts[tuple(map(slice, known.shape[1:]))] = 1
        return bool((counts == 1).all())

    def with_values(self, values: Mapping[str, Array]) -> Knowns:
        """The outcomes as the inputs give them, and some draws of all that is unknown."""
        inputs, filled = self.inputs, {}
        for name, missing in inputs.missing.items():
            filled[name] = np.where(missing, values[name], inputs.arrays[name])
        for name, known in self.filled.items():
            # What the fit imputed differs between draws, as a missing value does.
            varies = (known != known[0]).any(axis=0) & ~np.isnan(known[0])
            filled[name] = np.where(varies, known, filled.get(name, known))
            inputs = replace(inputs, missing=inputs.missing | {name: varies | inputs.missing.get(name, False)})
        return Knowns(self.model, inputs, {**values, **filled}, self.count)


def _without_outcomes(model: GenerativeModel, drawn: list[str]) -> GenerativeModel:
    """With the other outcomes as plain inputs."""
    gone = {node.position for name in model.outcomes if name not in drawn for node in model.densities[name]}
    fewer = copy(model)
    fewer.body = model.context.flow(model.body).rewritten(lambda node, stmt: (stmt,) * (node.position not in gone))
    fewer.outcomes = drawn
    return fewer


class _Predictive:
    def __init__(
        self,
        body: Body,
        context: Context,
        supply: Supply,
        known: Mapping[str, Array],
        shapes: Mapping[str, Shape],
        given: Mapping[str, Given],
        filled: Mapping[str, Given],
        amend: Variant | None,
    ) -> None:
        self._filled, self._amend = filled, amend
        self._context, self._supply, self._known, self._shapes, self._given = context, supply, known, shapes, given
        self._whole = {name for name, values in known.items() if values.shape[1:] == shapes[name]}
        body = without_constraints(body, self._whole)
        self._candidates = Candidates(context.flow(body), context, parents_stay=True)
        self.body = with_fixed_bounds(body, context, self._candidates)

    def removed(self, body: Body) -> Body:
        body = self._amend(body, self._context) if self._amend else body
        context, supply, flow = self._context, self._supply, self._context.flow(body)
        decls, terms = parameters(flow), context.terms(flow)
        drawn = {name: decl for name, decl in decls.items() if stem(name) not in self._whole}
        kept, owned = ({node for name in names for node in terms.statements(name)} for names in (drawn, decls))
        for name in drawn:
            for node in [node for node in depending_on(flow, [name]) if node.is_density and node not in owned]:
                cause = f"New values of `{stem(name)}` cannot be drawn, because this term ties them to others."
                raise SlicStanError(cause, node.span, hint=f"Give each element of `{stem(name)}` one `~` alone.")
        overlays = {}
        for name, decl in decls.items():
            if name not in drawn:
                supply.vary(decl, self._known[stem(name)])
            elif stem(name) in self._filled:
                values, is_given = self._filled[stem(name)]
                mask = supply.constant(f"{stem(name)}_is_given", INT.array(is_given.ndim), is_given)
                overlays[name] = KnownValues(supply.varying(f"{stem(name)}_given", decl.spec.type, values), mask)
            elif stem(name) in self._given:
                overlays[name] = self._given[stem(name)].overlay(supply, stem(name), decl)
            elif stem(name) in self._known:
                overlays[name] = self._with_old_part(stem(name), decl.spec.type)
        body = supply.added_to(flow.rewritten(lambda node, stmt: (stmt,) * (node in kept or not node.is_density)))
        everything = list(parameters(context.flow(body)))
        request = Request(lambda decl: decl.name in drawn, known=overlays, unconditioned=everything)
        sized = {stem(name): np.zeros(self._shapes[stem(name)]) for name in drawn if stem(name) in self._shapes}
        body, _ = drawn_forward(body, context, self._candidates, request, drawn.values(), sized | supply.inputs)
        return with_compiled_uses(body, context, Level.MODEL)

    def _with_old_part(self, name: str, kind: Type) -> KnownValues:
        values, shape = self._known[name], self._shapes[name]
        padding = [(0, new - old) for old, new in zip(values.shape[1:], shape, strict=True)]
        mask = self._supply.constant(
            f"{name}_is_old", INT.array(len(shape)), np.pad(np.ones(values.shape[1:]), padding)
        )
        return KnownValues(self._supply.varying(f"{name}_old", kind, np.pad(values, [(0, 0), *padding])), mask)
