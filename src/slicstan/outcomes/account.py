"""The account of a program's density: every term is a prior, a part of an outcome's pointwise term, or opaque.

It is made from the program alone. `splitting.py` gives each term a statement, `observations.py` finds the densities of
inputs, `companions.py` the terms that go with those, and `priors.py` decides on the rest.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple
from weakref import finalize

from slicstan.analysis.dataflow import Node
from slicstan.depth import with_deep_stack
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.outcomes.companions import Companions
from slicstan.outcomes.observations import Observations
from slicstan.outcomes.priors import Priors
from slicstan.outcomes.reads import sources_of
from slicstan.outcomes.rows import Kind, Part, Row
from slicstan.outcomes.splitting import Opens, split_terms
from slicstan.paper.hoist import hoist
from slicstan.pipeline import Compiled
from slicstan.source import Span
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Role
from slicstan.syntax.types import Level

__all__ = ["Account", "Entry", "Kind", "account_of"]


class Entry(NamedTuple):
    """What one statement of the source adds, for people."""

    span: Span
    kind: Kind
    variables: tuple[str, ...]
    """Public names: the outcome, or the parameters that a prior is of."""
    text: str
    """Such as `weighted density` or `normaliser`. For an opaque term, the reason."""


class Account:
    """`body` has the density of the given program, with one statement for each row. `context` is added to."""

    def __init__(self, body: Body, context: Context, opens: Opens = lambda density: False) -> None:
        self.context = context
        direct = with_direct_terms(hoist(body, context, Role.INPUT), context, of_inputs=True)
        self.body = split_terms(direct, context, opens)
        self.flow = context.flow(self.body)
        self.observations = Observations(self.flow, context)
        rows = _classified(self.observations)
        self.rows = [rows[node] for node in self.observations.nodes]
        """In the order of the text."""

    @cached_property
    def outcomes(self) -> list[str]:
        """Their public names, in the order of their declarations."""
        names = {row.outcome for row in self.rows}
        return [stem(name) for name in self.flow.decls if name in names]

    @property
    def opaque(self) -> list[Row]:
        return [row for row in self.rows if row.kind == Kind.OPAQUE]

    @property
    def multiplies_by_size(self) -> bool:
        """Whether the source has a term such as `N * normaliser`, which `body` has once for each element."""
        return any(
            row.outcome and loop.span == row.node.span and loop.variable not in row.node.values
            for row in self.rows
            for loop in row.node.loops[-1:]
        )

    def of_outcome(self, public_name: str) -> list[Row]:
        return [row for row in self.rows if row.outcome and stem(row.outcome) == public_name]

    @property
    def entries(self) -> list[Entry]:
        def text(row: Row) -> str:
            return f"{'weighted ' * row.is_weighted}{row.part.value}" if row.part else row.reason

        entries = [Entry(row.node.span, row.kind, tuple(map(stem, row.variables)), text(row)) for row in self.rows]
        return list(dict.fromkeys(entries))

    def refuse_opaque(self, consequence: str) -> None:
        for row in self.opaque:
            raise row.refusal(consequence)

    def warn_of_counts(self) -> None:
        """`wins * log(p)`, as the only term of `p`, could as well be a likelihood."""
        counts: dict[int, set[str]] = {}
        for row in [row for row in self.rows if row.kind == Kind.PRIOR and row.reason]:
            read = sources_of([(row.value, row.node)]).quantities - self.observations.sizes
            ints = {stem(name) for name in read if self.flow.decls[name].spec.type.kind == "int"}
            counts.setdefault(row.node.span.line, set()).update(ints)
        for line, names in [(line, sorted(names)) for line, names in counts.items() if names]:
            advice = "If that is observed, put it on the left of `~`."
            warn(f"The term in line {line} is taken to be a prior, though it reads the count `{names[0]}`. {advice}")

    def refuse_weights_and_censoring(self, consequence: str) -> None:
        """The program does not say how its weights or its limits of censoring came about."""
        for row in [row for row in self.rows if row.is_weighted or row.part == Part.TAIL]:
            how = "censored" if row.part == Part.TAIL else "weighted"
            cause = f"{consequence}: `{stem(row.variables[0])}` is {how}, and its draws are not."
            raise SlicStanError(cause, row.node.span, hint="Use the model without that.")


_accounts: dict[int, Account] = {}


@with_deep_stack
def account_of(compiled: Compiled) -> Account:
    """Made once for each program, when it is first needed."""
    if id(compiled) not in _accounts:
        _accounts[id(compiled)] = Account(compiled.elaborated, compiled.core[1].copy())
        finalize(compiled, _accounts.pop, id(compiled))
    return _accounts[id(compiled)]


def _classified(observations: Observations) -> dict[Node, Row]:
    nodes = observations.nodes
    rows = {node: row for node in nodes if (row := observations.row(node))}
    companions, densities = Companions(observations, rows.values()), list(rows.values())

    def left() -> list[Node]:
        return [node for node in nodes if node not in rows]

    rows |= {node: row for node in left() if (row := companions.tail(node, of_any_input=False))}
    priors = Priors(observations, rows.values())
    rows |= {node: row for node in left() if (row := priors.density(node))}
    rows |= {node: row for node in left() if (row := companions.beside_density(node))}
    if censored := {node: row for node in left() if (row := companions.tail(node, of_any_input=True))}:
        rows |= censored
        rows |= {node: row for node in left() if (row := companions.beside_density(node))}
    for row in [row for row in densities if row.outcome and companions.lacks_jacobian(row)]:
        rows[row.node] = _without_jacobian(
            row, Priors(observations, [each for each in rows.values() if each is not row])
        )
    companions.outcomes &= {row.outcome for row in rows.values()}
    rows |= {node: row for node in left() if (row := companions.reading_outcome(node))}
    rows |= {node: row for node in left() if (row := companions.in_statement(node))}
    for node in [node for node in nodes if node.level == Level.DATA]:
        row = rows.get(node)
        if row is None or row.kind != Kind.LIKELIHOOD or (row.part == Part.OTHER and row.indices is None):
            rows[node] = Row(node, Kind.CONSTANT)
    priors, known = Priors(observations, rows.values()), [row for row in rows.values() if row.kind == Kind.PRIOR]
    rest = left()
    others = [priors.other(node, known, [each for each in rest if each.span == node.span]) for node in rest]
    # A formula that is written by hand is a likelihood as a whole, if any of its summands is.
    opaque = {row.node.span: row for row in others if row.kind == Kind.OPAQUE}
    return rows | {row.node: replace(opaque.get(row.node.span, row), node=row.node) for row in others}


def _without_jacobian(row: Row, priors: Priors) -> Row:
    if priors.is_density_of_predictor(row) and (prior := priors.density(row.node)) and prior.kind == Kind.PRIOR:
        return prior
    name = stem(row.variables[0])
    reason = f"is a density of a function of `{name}` whose Jacobian depends on unknowns, and is not written beside it"
    hint = f"Put `{name}` itself on the left of `~`, as in `{name} ~ normal(mu, sigma)`, or add the Jacobian."
    return Row(row.node, Kind.OPAQUE, row.variables, reason=reason, hint=hint)
