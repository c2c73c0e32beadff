"""The prior predictive: the program with its outcomes unknown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.sources import Data, named_in
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError, did_you_mean, warn
from slicstan.imports.call_sites import tracing_errors
from slicstan.lowering.context import Context
from slicstan.passes.bounds import infer_bounds
from slicstan.passes.discrete.summing import sum_out
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.forward.generators import UNIFORM_ON
from slicstan.passes.forward.sampling import Request
from slicstan.passes.staging import parameters
from slicstan.pipeline import Compiled, derived
from slicstan.results.diagnostics import diagnose
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin
from slicstan.sampling.fitting import origin_of
from slicstan.sampling.run import sample
from slicstan.semantics.constraints import element_name, violation
from slicstan.semantics.values import describe_shape
from slicstan.syntax import statements as st
from slicstan.syntax.names import stem
from slicstan.syntax.specs import SIDES
from slicstan.syntax.statements import Body, Decl
from slicstan.types.build import constant
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.generative import OWN_LAW, GenerativeModel, Shape, without_constraints
from slicstan.workflow.outcomes import Given, drawn_forward, given_outcomes
from slicstan.workflow.supply import Supply

_LEAST_HMC_DRAWS = 1000


@with_deep_stack
def simulate(
    compiled: Compiled, data: Data, fix: Mapping[str, object], settings: Settings, *, thinning: int = 1
) -> FitData:
    """`thinning` applies where some of the prior needs HMC."""
    model = GenerativeModel(compiled)
    inputs = read_inputs(compiled, data, Leeway(optional=model.outcomes))
    shapes = model.shapes(inputs.values)
    # A parameter among the data is meant to be fixed. In a file it may be the truth behind an earlier simulation.
    origin, bounded = replace(origin_of(compiled, compiled, inputs, settings), kind="prior"), _bounded(model)
    named = {name: value for name, value in named_in(data).items() if name in model.parameters}
    wishes = {name: _in_order(name, value, origin) for name, value in {**named, **fix}.items()}
    fixed = {name: _checked(name, value, bounded, shapes) for name, value in wishes.items()}
    _require_prior(model, bounded, {name: shapes[name] for name in shapes if name not in fixed}, inputs)
    given, context = given_outcomes(model, inputs), model.new_context()
    supply = Supply(context, inputs.values)
    program = derived(
        model.compiled,
        model.with_unknown(model.outcomes),
        context,
        lambda body, _: _Generative(body, context, supply, fixed, given),
    )
    needs_hmc = bool(program.interface.parameters)
    step = max(thinning, _LEAST_HMC_DRAWS // settings.draws) if needs_hmc else 1
    with model.naming_failed_draws(), tracing_errors():
        longer = replace(settings, draws=settings.draws * step, is_audited=True)
        outputs, statistics, history = sample(program, supply.inputs, longer, None)
    for text in history.warnings:
        warn(text)
    origin = replace(origin, fallbacks=history.fallbacks)
    origin = replace(origin, inputs={name: v for name, v in inputs.arrays.items() if name not in model.outcomes})
    problems = diagnose({name: outputs[name] for name in model.parameters if name in outputs}, statistics, origin)
    outputs = {name: values[:, ::step] for name, values in outputs.items()}
    for name, values in fixed.items():
        flat = values.ravel() if name in context.flat else values
        outputs[name] = np.broadcast_to(flat, (1, settings.draws, *flat.shape))
    order = [name for name in (*[v.name for v in compiled.interface.outputs], *outputs) if name in outputs]
    thinned = {name: values[:, ::step] for name, values in statistics.items()}
    result = FitData({name: outputs[name] for name in order}, thinned, settings.seed, origin)
    result._earlier_problems = problems if needs_hmc else []
    return result


class _Generative:
    def __init__(
        self, body: Body, context: Context, supply: Supply, fixed: Mapping[str, Array], given: Mapping[str, Given]
    ) -> None:
        self._context, self._supply, self._fixed, self._given = context, supply, fixed, given
        body = without_constraints(body, fixed)
        self._candidates = Candidates(context.flow(body), context)
        self.body = with_fixed_bounds(body, context, self._candidates)

    def removed(self, body: Body) -> Body:
        context, flow = self._context, self._context.flow(body)
        decls = {stem(name): decl for name, decl in parameters(flow).items()}
        for name, values in self._fixed.items():
            self._supply.fix(decls[name], values)
        # Fixing a parameter cuts it from its parents, which keep their priors.
        spent = {node for name in self._fixed for node in context.terms(flow).statements(decls[name].name)}
        body = flow.rewritten(lambda node, stmt: () if node in spent else (stmt,))
        overlays = {decls[name].name: g.overlay(self._supply, name, decls[name]) for name, g in self._given.items()}
        outcomes = [decls[name] for name in decls if name in context.outcomes]
        request = Request(lambda decl: True, known=overlays, unconditioned=[decl.name for decl in outcomes])
        body = self._supply.added_to(body)
        body, obstacles = drawn_forward(body, context, self._candidates, request, outcomes, self._supply.inputs)
        return with_compiled_uses(sum_out(body, context, obstacles), context)


def _bounded(model: GenerativeModel) -> dict[str, Decl]:
    """The parameters, with the bounds that the compiler infers."""
    only_integers = not model.compiled.options.infer_bounds
    body = infer_bounds(model.with_unknown(model.outcomes), model.new_context(), only_integers=only_integers)
    decls = {stmt.name: stmt for stmt in st.walk(body) if isinstance(stmt, Decl)}
    return {name: decls[model.unknowns[name].name] for name in model.parameters}


def _in_order(name: str, value: Any, origin: Origin) -> object:
    """A dict, or a Series with labels, gives the value for each label."""
    labels = origin.labels.get(next(iter(origin.axes.get(name, [])), None) or "")
    keys = list(value.keys()) if hasattr(value, "keys") and not hasattr(value, "columns") else []
    if not any(isinstance(key, str) for key in keys):
        return value
    if labels is None or sorted(map(str, keys)) != sorted(labels):
        hint = f"Its labels are {', '.join(labels)}." if labels else "Its size has no labels: give a list."
        raise SlicStanError(f"The labels with which `{name}` is fixed are not its own.", hint=hint)
    return [value[label] for label in labels]


def _checked(name: str, value: object, decls: Mapping[str, Decl], shapes: Mapping[str, Shape]) -> Array:
    if name not in decls:
        hint = did_you_mean(str(name), decls) or f"The parameters are {', '.join(decls)}."
        raise SlicStanError(f"`{name}` cannot be fixed: it is not a parameter.", hint=hint)
    spec, span = decls[name].spec, decls[name].span
    try:
        values = np.asarray(value, float)
        values = np.full(shapes[name], values) if values.ndim == 0 else values
    except (TypeError, ValueError):
        raise SlicStanError(f"`{name}` must be fixed at numbers.", span) from None
    if values.shape not in (
        shapes[name],
        (int(np.prod(shapes[name])),) if len(spec.shape) < len(shapes[name]) else None,
    ):
        cause = f"`{name}` is fixed at {describe_shape(values.shape)}, but must be {describe_shape(shapes[name])}."
        raise SlicStanError(cause, span)
    is_int = spec.type.kind == "int"
    if not np.isfinite(values).all() or (is_int and np.any(values != np.round(values))):
        raise SlicStanError(f"`{name}` must be fixed at {'whole' if is_int else 'finite'} numbers.", span)
    limits = {side: limit for side, bound in spec.modifiers if (limit := constant(bound)) is not None}
    if broken := violation(name, values.reshape(shapes[name]), spec.keyword, limits):
        raise SlicStanError(broken, span)
    return values.reshape(shapes[name]).astype(int if is_int else float)


def _require_prior(
    model: GenerativeModel, decls: Mapping[str, Decl], free: Mapping[str, Shape], inputs: Inputs
) -> None:
    for span, is_of_data in model.stray_observations():
        if is_of_data:
            raise SlicStanError(
                "This term observes data that are no outcome, so there is no prior.", span, hint=OWN_LAW
            )
    model.warn_of_stray_observations("It counts as part of the prior.")
    shaped = needed_by(model.other_terms)
    for name, shape in free.items():
        spec = decls[name].spec
        is_enclosed = spec.keyword in UNIFORM_ON or all(map(spec.modifier, SIDES)) or "stochastic" in spec.keyword
        if is_enclosed or model.flow.declared_at[decls[name].name] in shaped:
            continue
        counts = model.counts(name, shape, inputs.values) if model.densities[name] else np.zeros(shape)
        if counts is not None and (counts == 0).any():
            flat = element_name(name, tuple(np.argwhere(counts == 0)[0])) if counts.any() else name
            hint = "Give it a distribution or two bounds, or fix it at a value."
            raise SlicStanError(f"`{flat}` has a flat prior, which cannot be drawn from.", decls[name].span, hint=hint)
