"""The names of a program's outcomes, found cheaply where the program is plain."""

from __future__ import annotations

from slicstan.depth import with_deep_stack
from slicstan.outcomes.account import account_of
from slicstan.pipeline import Compiled
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role


@with_deep_stack
def outcomes_of(compiled: Compiled) -> list[str]:
    """By public name. The account is made only if some term is more than a density of an input or a parameter."""
    context = compiled.core[1].copy()
    flow = context.flow(compiled.elaborated)
    decls = [flow.decls.get(term.variable or "") for term in context.terms(flow).rows]
    if not all(decl and decl.role != Role.ASSIGNED for decl in decls):
        return list(account_of(compiled).outcomes)
    names = {decl.name for decl in decls if decl and decl.role == Role.INPUT}
    return [stem(name) for name in flow.decls if name in names]
