"""Holds a program to the limits as it would be with every call inlined, without inlining any.

Calls that stay calls count too: the engine inlines them, and sizes are traced through them.
"""

from __future__ import annotations

from typing import NamedTuple

from slicstan.limits import INLINED_SIZE, LOOP_DEPTH, STATEMENT_DEPTH
from slicstan.syntax.expressions import Call, FunctionName, subexpressions
from slicstan.syntax.nesting import with_depths
from slicstan.syntax.statements import Body, Program


class _Extent(NamedTuple):
    size: int
    depth: int
    loops: int


def check_expansion(program: Program) -> None:
    bodies = {function.name: function.body for function in program.functions}
    known: dict[str, _Extent] = {}

    def extent(body: Body, around: int) -> _Extent:
        size = deepest = most_loops = 0
        for stmt, depth, loops in with_depths(body):
            size, deepest, most_loops = size + 1, max(deepest, depth), max(most_loops, loops)
            for expr in subexpressions(*stmt.expressions()):
                size += 1
                if type(expr) is FunctionName or (type(expr) is Call and expr.is_user):
                    STATEMENT_DEPTH.require(around + depth + 1, "This call", expr.span)
                    if expr.name not in known:
                        known[expr.name] = _Extent(0, 0, 0)  # Recursion is never inlined.
                        known[expr.name] = extent(bodies[expr.name], around + depth + 1)
                    inner = known[expr.name]
                    size += inner.size
                    deepest, most_loops = max(deepest, depth + 1 + inner.depth), max(most_loops, loops + inner.loops)
                    STATEMENT_DEPTH.require(around + deepest, "This call", expr.span)
                    LOOP_DEPTH.require(most_loops, "With the loops of its function, this call", expr.span)
            INLINED_SIZE.require(size, "With this statement, the program", stmt.span)
        return _Extent(size, deepest, most_loops)

    extent(program.body, 0)
