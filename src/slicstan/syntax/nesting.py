"""Holds a parsed program to the limits on nesting. Nothing here recurses, so any tree is safe."""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.limits import EXPRESSION_DEPTH, LOOP_DEPTH, STATEMENT_DEPTH
from slicstan.syntax.expressions import Expr
from slicstan.syntax.statements import LOOPS, Body, Program, Stmt


def check_nesting(program: Program) -> None:
    for body in (program.body, *[function.body for function in program.functions]):
        for stmt, depth, loops in with_depths(body):
            STATEMENT_DEPTH.require(depth, "This statement", stmt.span)
            LOOP_DEPTH.require(loops, "This loop", stmt.span)
            EXPRESSION_DEPTH.require(depth_of(*stmt.expressions()), "An expression of this statement", stmt.span)


def depth_of(*roots: Expr) -> int:
    level, count = list(roots), 0
    while level:
        level, count = [child for expr in level for child in expr.children()], count + 1
    return count


def with_depths(body: Body) -> Iterator[tuple[Stmt, int, int]]:
    """Each statement, with the number of statements around it and the number of loops, itself included."""
    stack = [(stmt, 0, 0) for stmt in reversed(body)]
    while stack:
        stmt, depth, loops = stack.pop()
        loops += isinstance(stmt, LOOPS)
        yield stmt, depth, loops
        stack += [(inner, depth + 1, loops) for part in stmt.bodies()[::-1] for inner in part[::-1]]
