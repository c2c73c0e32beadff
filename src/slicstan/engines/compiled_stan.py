"""The changes to a program that the engines which compile it to C++ need."""

from __future__ import annotations

from dataclasses import replace

from slicstan.depth import with_deep_stack
from slicstan.engines.endless_loops import with_fatal_limits
from slicstan.pipeline import Compiled, with_stan
from slicstan.syntax.expressions import Text
from slicstan.syntax.statements import Body, Message, Stmt, rewrite_statements, walk

PRINTED = "printed: "
"""Starts each line that the program prints, which tells it from the engine's own remarks."""


@with_deep_stack
def for_compiled_stan(program: Compiled) -> Compiled:
    program = with_fatal_limits(program)
    if not any(map(_is_print, walk(program.stan.statements()))):
        return program
    functions = tuple(replace(function, body=_marked(function.body)) for function in program.stan.functions)
    return with_stan(program, program.stan.map(_marked)._replace(functions=functions))


def _is_print(stmt: Stmt) -> bool:
    return isinstance(stmt, Message) and stmt.keyword == "print"


def _marked(body: Body) -> Body:
    def marked(stmt: Stmt) -> Body:
        return (Message("print", (Text(PRINTED), *stmt.expressions()), span=stmt.span) if _is_print(stmt) else stmt,)

    return rewrite_statements(body, marked)
