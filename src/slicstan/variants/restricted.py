"""The same model, reporting only some of its outputs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from slicstan.analysis.effects import Effect, expression_effect
from slicstan.lowering.context import Context
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Scope, all_expressions


def is_wanted(name: str, wanted: Collection[str]) -> bool:
    """A tuple's name stands for its members."""
    return name in wanted or name.partition(".")[0] in wanted


def restricted(body: Body, context: Context, wanted: Collection[str]) -> Body:
    """The engine need not store what is assigned and not wanted. Parameters stay, for the diagnostics."""
    if expression_effect(context.effects, *all_expressions(body)) & Effect.DRAWS:
        return body  # Leaving out a draw would change what the seed gives the others.
    return tuple(
        replace(stmt, scope=Scope.LOCAL)
        if isinstance(stmt, Decl)
        and (stmt.role, stmt.scope, stmt.pin) == (Role.ASSIGNED, Scope.TOP, None)
        and not is_wanted(stem(stmt.name), wanted)
        else stmt
        for stmt in body
    )
