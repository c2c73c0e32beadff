"""The log likelihood of each observation: the program with its parameters known, reporting its outcomes' terms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.simplify import simplify
from slicstan.paper.levels import is_model_rejection
from slicstan.passes.discrete.summing import summed_by_site
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.staging import depending_on, parameters
from slicstan.pipeline import derived
from slicstan.results.fit_data import FitData
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, converted
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Scope, Stmt
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ZERO, binary, indexed, integer
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.generative import Shape, without_constraints
from slicstan.workflow.latents import private_latents
from slicstan.workflow.pointwise import by_observation, owners, terms_of
from slicstan.workflow.posterior import Knowns, Posterior
from slicstan.workflow.supply import Supply, anchored_if_needed


@with_deep_stack
def log_likelihood(fit: FitData) -> dict[str, Array]:
    return pointwise_terms(Posterior(fit))


@with_deep_stack
def pointwise_terms(posterior: Knowns) -> dict[str, Array]:
    """A missing element gets NaN, and one with no distribution 0."""
    run = _Run(posterior)
    terms = run.results()
    posterior.model.warn_of_stray_observations("The log likelihood leaves it out.")
    for outcome, latents in run.latents.items():
        # p(y | rest) is the sum over z of p(y, z | rest), divided by that of p(z | rest).
        joint, prior = (_Run(posterior, latents, is_joint=is_joint).results()[outcome] for is_joint in (True, False))
        terms[outcome] = terms[outcome] + (joint - prior).reshape(terms[outcome].shape)
    for name, missing in posterior.inputs.missing.items():
        terms[name] = np.where(missing.any(axis=tuple(range(terms[name].ndim - 1, missing.ndim))), np.nan, terms[name])
    return terms


def conditional_terms(knowns: Knowns) -> dict[str, Array]:
    """With no latent summed out."""
    return _Run(knowns, keeps_latents=True).results()


class _Run:
    """One derived program. Without `summed`, it reports each term that no private latent touches.

    With them, it reports the total over their states at each site, with or without the outcome's terms.
    """

    def __init__(
        self, posterior: Knowns, summed: Collection[str] = (), *, is_joint: bool = True, keeps_latents: bool = False
    ) -> None:
        self._keeps_latents = keeps_latents
        self._posterior, self._model, self._summed, self._is_joint = posterior, posterior.model, summed, is_joint
        self._context: Context
        self._supply: Supply
        self._reports: dict[str, tuple[str, Shape]] = {}
        """For each outcome, the output that holds its terms, and their shape."""
        self.latents: dict[str, set[str]] = {}
        self.body: Body = ()

    def results(self) -> dict[str, Array]:
        return anchored_if_needed(self._results)

    def _results(self, is_anchored: bool) -> dict[str, Array]:
        posterior, model = self._posterior, self._model
        self._context = model.new_context()
        self._supply = Supply(self._context, posterior.inputs.values, is_anchored=is_anchored)
        program = derived(model.compiled, model.with_unknown(model.outcomes), self._context, self._started)
        found = self._supply.reported(program, posterior.count, 0)
        empty = {name: np.zeros((posterior.count, *shape)) for name, shape in self._reports.values() if 0 in shape}
        return {outcome: (found | empty)[name] for outcome, (name, _) in self._reports.items()}

    def _started(self, body: Body, context: Context) -> _Run:
        reals = [name for name, decl in self._model.unknowns.items() if decl.spec.type.kind != "int"]
        body = without_constraints(body, reals)
        self.body = with_fixed_bounds(body, context, Candidates(context.flow(body), context))
        return self

    def removed(self, body: Body) -> Body:
        context = self._context
        decls = {stem(name): decl for name, decl in parameters(context.flow(body)).items()}
        outcomes = [decls[name].name for name in self._model.outcomes]
        body = self._densities_alone(by_observation(body, context, outcomes))
        self.latents = {} if self._keeps_latents else private_latents(body, context, outcomes)
        private = [decls[name].name for names in self.latents.values() for name in names]
        summed = [decls[name].name for name in self._summed]
        body = self._site_factors(body, outcomes, summed) if summed else self._terms(body, outcomes, private)
        body = self._supplied(simplify(body, context), summed)
        if summed:
            (outcome,) = [name for name, latents in self.latents.items() if latents == set(self._summed)]
            shape = (int(np.prod(self._posterior.shapes[stem(summed[0])])),)
            body = summed_by_site(body, context, self._report(outcome, shape, "vector"))
        return with_compiled_uses(body, context, Level.MODEL)

    def _densities_alone(self, body: Body) -> Body:
        """With nothing that is only reported."""
        flow = self._context.flow(body)
        roots = [n for n in flow.statements if n.is_density or isinstance(n.stmt, st.Header) or is_model_rejection(n)]
        kept = flow.sliced(needed_by([node for node in roots if node.level < Level.GENQUANT]))
        return tuple(replace(s, is_output=False, scope=Scope.LOCAL, pin=None) if type(s) is Decl else s for s in kept)

    def _terms(self, body: Body, outcomes: list[str], private: list[str]) -> Body:
        flow, code = self._context.flow(body), self._context.writer()
        left_out, owned = depending_on(flow, private), owners(flow, outcomes)
        stores: dict[Node, Expr] = {}
        for name in outcomes:
            terms = {node: at for node, (owner, at) in owned.items() if owner == name}
            depth = next(map(len, terms.values()), None)
            report = self._report(stem(name), self._posterior.inputs.arrays[stem(name)].shape[:depth], "real")
            code.add([report])
            code.fill(report.var, converted(ZERO, REAL), report.spec.shape)
            stores |= {node: indexed(report.var, *at) for node, at in terms.items() if node not in left_out}

        def stored(node: Node, stmt: Stmt) -> Body:
            if node in stores:
                place = stores[node]
                return (st.Assign(place, binary("+", place, stmt.expressions()[0]), span=stmt.span),)
            return () if node.is_density or isinstance(stmt, (st.Check, st.Message)) else (stmt,)

        return *code.body, *flow.rewritten(stored)

    def _site_factors(self, body: Body, outcomes: list[str], summed: list[str]) -> Body:
        flow = self._context.flow(body)
        left_out = set() if self._is_joint else {node for name in outcomes for node in terms_of(flow, name)}
        wanted = depending_on(flow, summed) - left_out
        return flow.rewritten(lambda n, stmt: (stmt,) * (n in wanted or not (n.is_density or is_model_rejection(n))))

    def _report(self, outcome: str, shape: Shape, keyword: str) -> Decl:
        sizes = tuple(map(integer, shape))
        spec = TypeSpec(keyword, sizes) if keyword == "vector" else TypeSpec(keyword, array_sizes=sizes)
        title = first_free(f"{outcome}_log_likelihood", self._model.unknowns.keys() | self._supply.inputs.keys())
        self._reports[outcome] = title, shape
        return Decl(self._context.names.fresh(title), spec, is_output=True)

    def _supplied(self, body: Body, summed: list[str]) -> Body:
        """What the terms do not read is left out, so a fit need not have kept it."""
        flow, posterior, model = self._context.flow(body), self._posterior, self._model
        headers = {node for node in flow.top if isinstance(node.stmt, st.Header) and node.stmt.decl.name not in summed}
        read = {name for node in flow.statements if node not in headers for name in node.values}
        idle = {name for name in parameters(flow) if name not in read and name not in summed}
        for name, decl in parameters(flow).items():
            if name in idle or name in summed:
                continue
            is_read = stem(name) in posterior.inputs.missing and (
                any(model.is_read_by(stem(name), other) for other in model.unknowns)
                or not model.depending_on([stem(name)]).isdisjoint(model.other_terms)
            )
            if is_read or stem(name) not in model.outcomes:
                self._supply.vary(decl, posterior.draws(stem(name)))
            else:
                self._supply.fix(decl, _filled_in(stem(name), posterior))
        return self._supply.added_to(tuple(s for s in body if not (isinstance(s, st.Header) and s.decl.name in idle)))


def _filled_in(name: str, posterior: Knowns) -> Array:
    """The terms of missing elements are thrown away, but must be ones that the engine can compute."""
    return posterior.draws(name)[0] if name in posterior.inputs.missing else np.asarray(posterior.inputs.arrays[name])


def observed_terms(terms: Mapping[str, Array]) -> dict[str, Array]:
    """For each outcome, the flat positions of the elements that were observed and have a distribution."""
    counted = {name: values.any(axis=0) & ~np.isnan(values).all(axis=0) for name, values in terms.items()}
    if not any(mask.any() for mask in counted.values()):
        raise SlicStanError("The fit has no observations.")
    return {name: np.flatnonzero(mask) for name, mask in counted.items()}
