"""Finds the integer parameters that have one element for each observation of an outcome."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from itertools import repeat

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.linear import are_equal
from slicstan.lowering.context import Context
from slicstan.passes.discrete.summing import analysed
from slicstan.passes.discrete.supports import integers
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body

_Site = tuple[Expr, ...] | None
Owners = Callable[[Flow], Mapping[Node, tuple[str, tuple[Expr, ...], Node]]]
"""For each term of the likelihood: its outcome, the indices of its element, and the statement that reads those."""


def private_latents(body: Body, context: Context, outcomes: Collection[str], owners: Owners) -> dict[str, set[str]]:
    """By public names. No other observation reads such an element, and nothing ties it to its neighbours."""
    arrays = [name for name, decl in integers(context.flow(body)).items() if name not in outcomes and decl.spec.shape]
    if not arrays:
        return {}
    analysis = analysed(body, context, arrays)
    flow, scopes = analysis.stages.flow, analysis.scopes
    owned = owners(flow)
    reads = {node: scopes.of_factor(node) for node in analysis.factors}

    def is_private(name: str, outcome: str) -> bool:
        shape, observed = flow.decls[name].spec.shape, flow.decls[outcome].spec.shape
        sizes = zip(map(scopes.indices.final, shape), map(scopes.indices.final, observed), strict=False)
        sites = {node: [read.indices for read in scope if read.variable == name] for node, scope in reads.items()}
        sites = {node: found for node, found in sites.items() if found}
        is_observed = any(node in owned for node in sites)
        return (
            is_observed and all(are_equal(*pair) for pair in sizes) and all(map(fits, sites.items(), repeat(outcome)))
        )

    def fits(use: tuple[Node, list[_Site]], outcome: str) -> bool:
        node, (site, *more) = use
        if more or site is None or node not in owned:
            return not more and site is not None
        owner, at, reader = owned[node]
        return owner == outcome and site == tuple(scopes.indices.fixed(index, reader) for index in at)

    found = {name: outcome for name in arrays for outcome in outcomes if is_private(name, outcome)}
    for scope in reads.values():
        among = {(found[read.variable], read.indices) for read in scope if read.variable in found}
        if len(among) > 1:
            found = {name: outcome for name, outcome in found.items() if all(read.variable != name for read in scope)}
    return _by_outcome(found)


def _by_outcome(outcomes: Mapping[str, str]) -> dict[str, set[str]]:
    return {stem(each): {stem(name) for name in outcomes if outcomes[name] == each} for each in outcomes.values()}
