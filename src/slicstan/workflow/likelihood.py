"""The log likelihood of each observation: the program with its parameters known, reporting its outcomes' terms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.lowering.context import Context
from slicstan.lowering.element_densities import AS_A_SUM
from slicstan.lowering.simplify import simplify
from slicstan.outcomes.account import Account
from slicstan.outcomes.probabilities import probabilities_in
from slicstan.outcomes.rows import Part, Row
from slicstan.paper.levels import is_model_rejection
from slicstan.passes.discrete.summing import summed_by_site
from slicstan.passes.discrete.supports import with_fixed_bounds
from slicstan.passes.forward.candidates import Candidates
from slicstan.passes.staging import depending_on, parameters
from slicstan.pipeline import derived
from slicstan.results.fit_data import FitData
from slicstan.semantics.values import Value
from slicstan.source import commented, comments_on
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, converted, index_expressions
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import REAL, Level
from slicstan.types.build import ZERO, binary, indexed, integer, joined
from slicstan.workarounds.drawn_integers import with_compiled_uses
from slicstan.workflow.bounded import BoundedMissing
from slicstan.workflow.generative import GenerativeModel, Shape, without_constraints
from slicstan.workflow.latents import private_latents
from slicstan.workflow.pointwise import NoSplit, by_observation
from slicstan.workflow.posterior import Knowns, Posterior
from slicstan.workflow.supply import Supply, anchored_if_needed

_ROUNDING = 1e-12


@with_deep_stack
def log_likelihood(fit: FitData) -> dict[str, Array]:
    return pointwise_terms(Posterior(fit))


@with_deep_stack
def pointwise_terms(knowns: Knowns, outcomes: Collection[str] | None = None) -> dict[str, Array]:
    """For each outcome, or each of `outcomes`, an array with a row for each draw and then the outcome's own axes.

    An outcome whose rows have joint densities has only the leading axes. A missing element gets NaN unless it is
    censored, and one with no distribution 0. `knowns` may hold any data, and any part of a fit's draws.
    """
    account = account_by_element(knowns.model)
    names = [name for name in account.outcomes if outcomes is None or name in outcomes]
    for row in account.opaque:
        if outcomes is None or not set(map(stem, row.variables)).isdisjoint(names):
            raise row.refusal("There is no pointwise likelihood")
    run = _Run(knowns, account, names)
    terms = run.results()
    for outcome, latents in [(name, latents) for name, latents in run.latents.items() if name in names]:
        # p(y | rest) is the sum over z of p(y, z | rest), divided by that of p(z | rest).
        joint, prior = (
            _Run(knowns, account, names, latents, is_joint=each).results()[outcome] for each in (True, False)
        )
        terms[outcome] = terms[outcome] + (joint - prior).reshape(terms[outcome].shape)
    for name in [name for name in names if np.isnan(knowns.inputs.arrays[name]).any()]:
        missing = np.isnan(knowns.inputs.arrays[name])
        if name in knowns.inputs.unread:
            missing &= ~knowns.inputs.unread[name] | (terms[name].ndim > missing.ndim and ~terms[name].any(axis=0))
        if name in run.censored and run.censored[name].any():
            # Bounds that hold all the probability say nothing.
            missing &= ~(run.censored[name] & (np.abs(terms[name]) > _ROUNDING).any(axis=0))
        terms[name] = np.where(missing.any(axis=tuple(range(terms[name].ndim - 1, missing.ndim))), np.nan, terms[name])
    return terms


def conditional_terms(knowns: Knowns) -> dict[str, Array]:
    """With no latent summed out."""
    account = account_by_element(knowns.model)
    return _Run(knowns, account, account.outcomes, keeps_latents=True).results()


def account_by_element(model: GenerativeModel) -> Account:
    """The account, with the user's densities of vectors taken apart where they are sums."""
    account = model.account
    rows = [row for row in account.rows if row.part == Part.DENSITY]
    if not any(each.is_user and each.args[0].type.axes for row in rows for each in probabilities_in(row.value)):
        return account
    context = model.new_context()
    return Account(by_observation(account.body, context, {row.variables[0] for row in rows}), context)


def _depth(rows: list[Row]) -> int:
    """How many of an outcome's axes its terms have. Those of single elements count towards their row, if it has any."""
    for row in [row for row in rows if row.indices is None]:
        start = f"`{stem(row.variables[0])}` has no pointwise likelihood"
        if row.part in (Part.DENSITY, Part.MIXTURE):
            hint = AS_A_SUM * any(each.is_user for each in probabilities_in(row.value))
            hint = hint or "Write the density of each element given the ones before it."
            raise NoSplit(f"{start}: this statement gives its elements one joint density.", row.node.span, hint=hint)
        hint = "Give each element one `~`. A function `name_lpdf` can hold any other terms."
        raise NoSplit(f"{start}: this term depends on it, and on no one element.", row.node.span, hint=hint)
    return min(len(row.indices or ()) for row in rows)


class _Run:
    """One derived program. Without `summed`, it reports each term that no private latent touches.

    With them, it reports the total over their states at each site, with or without the outcome's terms.
    """

    def __init__(
        self,
        knowns: Knowns,
        account: Account,
        outcomes: list[str],
        summed: Collection[str] = (),
        *,
        is_joint: bool = True,
        keeps_latents: bool = False,
    ) -> None:
        self._knowns, self._model, self._account, self._outcomes = knowns, knowns.model, account, outcomes
        self._summed, self._is_joint, self._keeps_latents = summed, is_joint, keeps_latents
        self._context: Context
        self._supply: Supply
        self._stores: dict[str, str] = {}
        """The unique name of each array of terms, with that of its outcome."""
        self._reports: dict[str, tuple[str, Shape]] = {}
        """For each outcome, the output that holds its terms, and their shape."""
        self.latents: dict[str, set[str]] = {}
        self.censored: dict[str, Array] = {}
        """Which missing elements have a term."""
        self.body: Body = ()

    def results(self) -> dict[str, Array]:
        return anchored_if_needed(self._results)

    def _results(self, is_anchored: bool) -> dict[str, Array]:
        knowns, is_own = self._knowns, self._account is self._model.account
        self._context = self._model.new_context() if is_own else self._account.context.copy()
        imputed = [name for name in knowns.inputs.missing if self._is_read(name)]
        # The terms of other missing elements are thrown away, but must be ones that the engine can compute.
        filled = {name: self._draws(name)[0] for name in knowns.inputs.missing if knowns.count}
        values = {**knowns.inputs.values, **{name: value[()] for name, value in filled.items()}}
        self._context.outcomes = set(imputed)
        self._supply = Supply(self._context, values, is_anchored=is_anchored)
        body = self._model.with_unknown(imputed, self._with_stores(values))
        program = derived(self._model.compiled, body, self._context, self._started)
        found = self._supply.reported(program, knowns.count, 0)
        empty = {name: np.zeros((knowns.count, *shape)) for name, shape in self._reports.values() if 0 in shape}
        return {outcome: (found | empty)[name] for outcome, (name, _) in self._reports.items()}

    def _draws(self, name: str) -> Array:
        draws, inputs = self._knowns.draws(name), self._knowns.inputs
        draws = np.where(inputs.unread[name], inputs.values[name], draws) if name in inputs.unread else draws
        return draws.astype(np.asarray(inputs.values[name]).dtype, copy=False) if name in inputs.missing else draws

    def _is_read(self, name: str) -> bool:
        """Whether a term reads an input otherwise than as the left side of its own density."""
        flow = self._account.flow
        own = {row.node for row in self._account.of_outcome(name) if row.part == Part.DENSITY}
        variable = next(each for each, decl in flow.decls.items() if decl.role == Role.INPUT and stem(each) == name)
        readers = [node for node in flow.readers[variable] if node in flow.feeding_densities]
        return any(node.mentions.count(variable) > (node in own) for node in readers)

    def _with_stores(self, values: Mapping[str, Value]) -> Body:
        """Beside each term of the likelihood, a statement that adds it to its element. A comment ties the two."""
        account, inputs, code = self._account, self._knowns.inputs, self._context.writer()
        instead: dict[Node, Body] = {}
        self._stores = {}
        for name in account.outcomes:
            rows = account.of_outcome(name)
            if name not in self._outcomes and any(row.indices is None for row in rows):
                continue
            depth, outcome = _depth(rows), rows[0].variables[0]
            report = self._report(name, inputs.arrays[name].shape[:depth], "real")
            self._stores[report.name] = outcome
            code.add([report])
            code.fill(report.var, converted(ZERO, REAL), report.spec.shape)
            bounded = None
            if name in inputs.missing and name in self._outcomes:
                bounded = BoundedMissing(account, outcome, inputs.missing[name], values, self._context, self._supply)
                self.censored[name] = bounded.is_censored
            for row in rows:
                span = commented(row.node.span, f"Term {len(instead) + 1} of the likelihood.")
                value, place = (
                    bounded.term(row) if bounded else row.value,
                    indexed(report.var, *(row.indices or ())[:depth]),
                )
                stores = [st.Assign(place, binary("+", place, value), span=span)]
                if row.jacobian:
                    jacobian = row.times_weight(joined("+", [each.signed for each in row.jacobian]))
                    stores.append(st.Assign(place, binary("+", place, jacobian), span=row.node.span))
                instead[row.node] = (st.AddTarget(value, span=span), *stores)
        self._reports = {name: report for name, report in self._reports.items() if name in self._outcomes}
        return *code.body, *account.flow.rewritten(lambda node, stmt: instead.get(node, (stmt,)))

    def _owners(self, flow: Flow) -> dict[Node, tuple[str, tuple[Expr, ...], Node]]:
        stores = {
            comments_on(write.span): (outcome, index_expressions(write.stmt.place), write)
            for store, outcome in self._stores.items()
            for write in flow.writes.get(store, ())
            if isinstance(write.stmt, st.Assign) and comments_on(write.span)
        }
        terms = [node for node in flow.statements if node.is_density]
        return {node: stores[comments_on(node.span)] for node in terms if comments_on(node.span) in stores}

    def _started(self, body: Body, context: Context) -> _Run:
        decls = parameters(context.flow(body)).values()
        body = without_constraints(body, [stem(decl.name) for decl in decls if decl.spec.type.kind != "int"])
        self.body = with_fixed_bounds(body, context, Candidates(context.flow(body), context))
        return self

    def removed(self, body: Body) -> Body:
        context = self._context
        decls = {stem(name): decl for name, decl in parameters(context.flow(body)).items()}
        body = self._likelihood_alone(body)
        outcomes = list(self._stores.values())
        self.latents = {} if self._keeps_latents else private_latents(body, context, outcomes, self._owners)
        private = [decls[name].name for names in self.latents.values() for name in names]
        summed = [decls[name].name for name in self._summed]
        body = self._site_factors(body, summed) if summed else self._terms(body, private)
        body = self._supplied(simplify(body, context), summed)
        if summed:
            (outcome,) = [name for name, latents in self.latents.items() if latents == set(self._summed)]
            shape, self._reports = (int(np.prod(self._knowns.shapes[stem(summed[0])])),), {}
            body = summed_by_site(body, context, self._report(outcome, shape, "vector"))
        return with_compiled_uses(body, context, Level.MODEL)

    def _likelihood_alone(self, body: Body) -> Body:
        """With nothing else that is only reported."""
        flow = self._context.flow(body)
        roots = [n for n in flow.statements if n.is_density or isinstance(n.stmt, st.Header) or is_model_rejection(n)]
        roots = [node for node in roots if node.level < Level.GENQUANT]
        checks = [
            n
            for n in flow.statements
            if n.level == Level.DATA and isinstance(n.stmt, st.Message) and n.stmt.keyword != "print"
        ]
        kept = flow.sliced(
            needed_by([*roots, *checks, *[write for store in self._stores for write in flow.writes[store]]])
        )

        def unreported(stmt: Stmt) -> Stmt:
            if isinstance(stmt, Decl) and stmt.name not in self._stores:
                return replace(stmt, is_output=False, scope=Scope.LOCAL, pin=None)
            return stmt

        return tuple(map(unreported, kept))

    def _terms(self, body: Body, private: list[str]) -> Body:
        flow = self._context.flow(body)
        dependent = depending_on(flow, private)
        unwanted = {store for store, outcome in self._stores.items() if stem(outcome) not in self._outcomes}

        def kept(node: Node, stmt: Stmt) -> Body:
            if node.variable in self._stores and isinstance(stmt, st.Assign):
                reads = [*node.controls, *[value for name, value in node.values.items() if name != node.variable]]
                return (stmt,) * (dependent.isdisjoint(reads) and node.variable not in unwanted)
            is_check = isinstance(stmt, st.Check) or (isinstance(stmt, st.Message) and node.level > Level.DATA)
            return () if node.is_density or is_check or node.variable in unwanted else (stmt,)

        return flow.rewritten(kept)

    def _site_factors(self, body: Body, summed: list[str]) -> Body:
        flow = self._context.flow(body)
        wanted = depending_on(flow, summed) - (set() if self._is_joint else self._owners(flow).keys())

        def kept(node: Node, stmt: Stmt) -> Body:
            is_factor = node.is_density or is_model_rejection(node)
            return (stmt,) * (node.variable not in self._stores and (node in wanted or not is_factor))

        return flow.rewritten(kept)

    def _report(self, outcome: str, shape: Shape, keyword: str) -> Decl:
        sizes = tuple(map(integer, shape))
        spec = TypeSpec(keyword, sizes) if keyword == "vector" else TypeSpec(keyword, array_sizes=sizes)
        title = first_free(f"{outcome}_log_likelihood", {*map(stem, self._account.flow.decls), *self._supply.inputs})
        self._reports[outcome] = title, shape
        decl = Decl(self._context.names.fresh(title), spec, is_output=True)
        return decl if keyword == "vector" else replace(decl, scope=Scope.TOP, pin=Level.GENQUANT)

    def _supplied(self, body: Body, summed: list[str]) -> Body:
        """What the terms do not read is left out, so a fit need not have kept it."""
        flow = self._context.flow(body)
        headers = {node for node in flow.top if isinstance(node.stmt, st.Header) and node.stmt.decl.name not in summed}
        read = {name for node in flow.statements if node not in headers for name in node.values}
        idle = {name for name in parameters(flow) if name not in read and name not in summed}
        for name, decl in parameters(flow).items():
            if name not in idle and name not in summed:
                self._supply.vary(decl, self._draws(stem(name)))
        return self._supply.added_to(tuple(s for s in body if not (isinstance(s, st.Header) and s.decl.name in idle)))
