"""The posterior predictive: the program with its parameters known from a fit, and its outcomes unknown."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from slicstan.data.inputs import Inputs
from slicstan.data.sources import Data
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError, did_you_mean
from slicstan.lowering.context import Context
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.forward.draws import KnownValues
from slicstan.passes.forward.sampling import Request
from slicstan.passes.staging import depending_on, parameters
from slicstan.pipeline import derived
from slicstan.results.fit_data import FitData
from slicstan.sampling.fitting import origin_of
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body
from slicstan.syntax.types import INT, Level, Type
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.carrying import Carrying
from slicstan.workflow.consistency import Consistency
from slicstan.workflow.generative import GenerativeModel, Shape, without_constraints
from slicstan.workflow.new_data import Axes, new_inputs
from slicstan.workflow.outcomes import Given, drawn_forward, given_outcomes
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.supply import Supply, anchored_if_needed


@with_deep_stack
def predict(fit: FitData, data: Data, fresh: Collection[str], seed: int) -> FitData:
    posterior = Posterior(fit)
    model, inputs = posterior.model, posterior.inputs
    for name in [name for name in fresh if name not in model.parameters]:
        hint = did_you_mean(str(name), model.parameters) or f"The parameters are {', '.join(model.parameters)}."
        raise SlicStanError(f"`{name}` cannot be drawn afresh: it is not a parameter.", hint=hint)
    model.require_predictable()
    shapes = posterior.shapes
    carried: dict[str, Shape | None] = dict(shapes)
    if data is not None:
        axes = Axes(model)
        inputs = new_inputs(posterior, axes, data)
        carrying, shapes = Carrying(model, axes, posterior.inputs.arrays, inputs), model.shapes(inputs.values)
        carrying.warn_of_idle_labels(posterior.inputs, inputs)
        carried = {n: None if n in fresh else carrying.carried(n, posterior.shapes[n], shapes[n]) for n in shapes}
    carried |= dict.fromkeys(fresh)
    known = {name: posterior.draws(name)[:, *map(slice, part)] for name, part in carried.items() if part is not None}
    given = given_outcomes(model, inputs, _staying(model, inputs) if data is not None else (), posterior.inputs.arrays)

    def run(is_anchored: bool) -> tuple[dict[str, Array], Context]:
        context = model.new_context()
        supply = Supply(context, inputs.values, is_anchored=is_anchored)
        program = derived(
            model.compiled,
            model.with_unknown(model.outcomes),
            context,
            lambda body, _: _Predictive(body, context, supply, known, shapes, given),
        )
        with model.naming_failed_draws():
            return supply.reported(program, posterior.count, seed), context

    outputs, context = anchored_if_needed(run)
    for name, values in known.items():
        outputs.setdefault(name, values.reshape(posterior.count, -1) if name in context.flat else values)
    for name, shape in (shapes | {name: inputs.arrays[name].shape for name in model.outcomes}).items():
        outputs.setdefault(name, np.empty((posterior.count, *shape)))  # The engine leaves out what has no elements.
    if data is not None and posterior.count:
        whole = {name: outputs[name].reshape(posterior.count, *shape) for name, shape in shapes.items()}
        consistency = Consistency(posterior, axes, inputs, outputs | whole)
        resized = [name for name in known if shapes[name] != posterior.shapes[name]]
        consistency.require_old_groups_kept(resized)
        consistency.warn_if_groups_are_lacking(resized)
        consistency.warn_if_rows_interact(carrying)
    parts = {name: None if part is None else [*part] for name, part in carried.items() if part != shapes[name]}
    parts |= {name: [prod(part)] for name, part in parts.items() if part and name in context.flat}
    return _as_fit(posterior, inputs, outputs, parts, seed)


def _staying(model: GenerativeModel, inputs: Inputs) -> list[str]:
    """A covariate that has a distribution stays as it is given. So does the known part of an incomplete series."""

    def informs(name: str, other: str) -> bool:
        return (name != other or name in inputs.missing) and model.is_read_by(name, other)

    return [name for name in model.outcomes if any(informs(name, other) for other in model.outcomes)]


class _Predictive:
    def __init__(
        self,
        body: Body,
        context: Context,
        supply: Supply,
        known: Mapping[str, Array],
        shapes: Mapping[str, Shape],
        given: Mapping[str, Given],
    ) -> None:
        self._context, self._supply, self._known, self._shapes, self._given = context, supply, known, shapes, given
        self._whole = {name for name, values in known.items() if values.shape[1:] == shapes[name]}
        body = without_constraints(body, self._whole)
        self._candidates = Candidates(context.flow(body), context, parents_stay=True)
        self.body = with_fixed_bounds(body, context, self._candidates)

    def removed(self, body: Body) -> Body:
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
            elif stem(name) in self._given:
                overlays[name] = self._given[stem(name)].overlay(supply, stem(name), decl)
            elif stem(name) in self._known:
                overlays[name] = self._with_old_part(stem(name), decl.spec.type)
        body = supply.added_to(flow.rewritten(lambda node, stmt: (stmt,) * (node in kept or not node.is_density)))
        everything = list(parameters(context.flow(body)))
        request = Request(lambda decl: decl.name in drawn, known=overlays, unconditioned=everything)
        body, _ = drawn_forward(body, context, self._candidates, request, drawn.values(), supply.inputs)
        return with_compiled_uses(body, context, Level.MODEL)

    def _with_old_part(self, name: str, kind: Type) -> KnownValues:
        values, shape = self._known[name], self._shapes[name]
        padding = [(0, new - old) for old, new in zip(values.shape[1:], shape, strict=True)]
        mask = self._supply.constant(
            f"{name}_is_old", INT.array(len(shape)), np.pad(np.ones(values.shape[1:]), padding)
        )
        return KnownValues(self._supply.varying(f"{name}_old", kind, np.pad(values, [(0, 0), *padding])), mask)


def _as_fit(
    posterior: Posterior, inputs: Inputs, outputs: Mapping[str, Array], carried: dict[str, list[int] | None], seed: int
) -> FitData:
    fit, model = posterior.fit, posterior.model
    origin = origin_of(model.compiled, model.compiled, inputs, Settings(seed))
    known = {name: values for name, values in inputs.arrays.items() if name not in model.outcomes}
    order = [
        n for n in (*model.outcomes, *[v.name for v in model.compiled.interface.outputs], *outputs) if n in outputs
    ]
    shaped = {name: outputs[name].reshape(fit.chains, fit.draws, *outputs[name].shape[1:]) for name in order}
    return FitData(shaped, fit._statistics, seed, replace(origin, inputs=known, kind="predictive", carried=carried))
