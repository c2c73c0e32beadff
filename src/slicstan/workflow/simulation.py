"""The prior predictive: the program with its outcomes unknown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import needed_by
from slicstan.data.inputs import Inputs, Leeway, read_inputs
from slicstan.data.matching import by_label
from slicstan.data.sources import Data, named_in
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array, Settings
from slicstan.errors import SlicStanError, warn
from slicstan.imports.call_sites import tracing_errors
from slicstan.lowering.context import Context
from slicstan.outcomes.account import account_of
from slicstan.outcomes.rows import Part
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
from slicstan.sampling.fitting import origin_of, recompiled
from slicstan.sampling.run import sample
from slicstan.semantics.constraints import element_name
from slicstan.syntax.names import stem
from slicstan.syntax.specs import SIDES
from slicstan.syntax.statements import Body, Decl
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.fixing import Fixing
from slicstan.workflow.generative import GenerativeModel, Shape, without_constraints
from slicstan.workflow.outcomes import Given, drawn_forward, given_outcomes
from slicstan.workflow.supply import Supply

_LEAST_HMC_DRAWS = 1000


@with_deep_stack
def simulate(
    compiled: Compiled, data: Data | Inputs, fix: Mapping[str, object], settings: Settings, *, thinning: int = 1
) -> FitData:
    """`thinning` applies where some of the prior needs HMC."""
    model = GenerativeModel(compiled)
    model.require_prior()
    leeway = Leeway(optional=[*model.outcomes, *model.optional])
    inputs, given_names = (
        (data, {}) if isinstance(data, Inputs) else (read_inputs(compiled, data, leeway), named_in(data))
    )
    shapes = model.shapes(inputs.values)
    # A parameter among the data is meant to be fixed. In a file it may be the truth behind an earlier simulation.
    origin = replace(origin_of(compiled, compiled, inputs, settings), kind="prior")
    named = {name: value for name, value in given_names.items() if name in model.parameters}
    wishes = {n: by_label(n, value, origin.axis_labels(n, shapes.get(n, ()))) for n, value in {**named, **fix}.items()}
    fixing = Fixing(model, wishes, shapes, inputs.values)
    fixed = fixing.values
    require_proper(model, fixing.decls, {name: shapes[name] for name in shapes if name not in fixed}, inputs)
    given, context = given_outcomes(model, inputs), model.new_context()
    supply = Supply(context, inputs.values)
    program = derived(
        model.compiled,
        model.with_unknown(model.outcomes, fixing.without_priors(context)),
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
    absent = [name for name in model.optional if np.size(inputs.arrays[name]) and np.isnan(inputs.arrays[name]).all()]
    origin = replace(origin, inputs={n: v for n, v in inputs.arrays.items() if n not in (*model.outcomes, *absent)})
    problems = diagnose({name: outputs[name] for name in model.parameters if name in outputs}, statistics, origin)
    outputs = {name: values[:, ::step] for name, values in outputs.items()}
    for name, values in fixed.items():
        flat = values.ravel() if name in context.flat else values
        outputs[name] = np.broadcast_to(flat, (1, settings.draws, *flat.shape))
    fixing.warn_of_drawn_bounds(outputs)
    order = [name for name in (*[v.name for v in compiled.interface.outputs], *outputs) if name in outputs]
    thinned = {name: values[:, ::step] for name, values in statistics.items()}
    result = FitData({name: outputs[name] for name in order}, thinned, settings.seed, origin)
    result._earlier_problems = problems if needs_hmc else []
    return result


def censored_outcomes(origin: Origin) -> list[str]:
    rows = account_of(recompiled(origin, is_draft=True)).rows if origin.sources else []
    return list(dict.fromkeys(stem(row.variables[0]) for row in rows if row.part == Part.TAIL))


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


def require_proper(
    model: GenerativeModel, decls: Mapping[str, Decl], free: Mapping[str, Shape], inputs: Inputs
) -> None:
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
