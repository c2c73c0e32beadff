"""Holds a parsed program to the limits on nesting. Nothing here recurses, so any tree is safe."""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.limits import EXPRESSION_DEPTH, LOOP_DEPTH, STATEMENT_DEPTH
from slicstan.syntax.statements import LOOPS, Body, Program, Stmt


def check_nesting(program: Program) -> None:
    for body in (program.body, *[function.body for function in program.functions]):
        for stmt, depth, loops in with_depths(body):
            STATEMENT_DEPTH.require(depth, "This statement", stmt.span)
            LOOP_DEPTH.require(loops, "This loop", stmt.span)
            level, count = list(stmt.expressions()), 0
            while level:
                count += 1
                EXPRESSION_DEPTH.require(count, "An expression of this statement", stmt.span)
                level = [child for expr in level for child in expr.children()]


def with_depths(body: Body) -> Iterator[tuple[Stmt, int, int]]:
    """Each statement, with the number of statements around it and the number of loops, itself included."""
    stack = [(stmt, 0, 0) for stmt in reversed(body)]
    while stack:
        stmt, depth, loops = stack.pop()
        loops += isinstance(stmt, LOOPS)
        yield stmt, depth, loops
        stack += [(inner, depth + 1, loops) for part in stmt.bodies()[::-1] for inner in part[::-1]]
