"""What a gradient costs, in microseconds on stanli, to within a factor of three or so.

It is read from the program and not timed, so that a seed gives the same draws on every run.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from slicstan.analysis.linear import count_from
from slicstan.analysis.linearity import LINEAR, PRODUCTS
from slicstan.analysis.shapes import ShapeFinder
from slicstan.analysis.sizes import SizeReader
from slicstan.stan.program import StanProgram
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.statements import Body

_STEP, _ARITHMETIC, _FUNCTION, _MATRIX_ENTRY = 0.015, 0.003, 0.015, 0.001
_SOLVER, _ITERATIONS_OF_WHILE = 300.0, 30
_FACTORISING, _SHORT = 0.0003, 3


def gradient_cost(program: StanProgram, inputs: Mapping[str, Any]) -> float:
    return _Costs(program, inputs).of_body((*program.transformed_parameters, *program.model))


def step_cost(gradient: float, dimension: int) -> float:
    """Of one leapfrog step under a diagonal metric."""
    return gradient + 1 + 0.03 * dimension


def draw_cost(steps: float, gradient: float, dimension: int, *, is_dense: bool) -> float:
    """Of one iteration. stanli factorises a dense metric for each."""
    return steps * step_cost(gradient, dimension) + is_dense * (steps * 7e-4 * dimension**2 + 8e-5 * dimension**3)


class _Costs:
    def __init__(self, program: StanProgram, inputs: Mapping[str, Any]) -> None:
        self._sizes = SizeReader(program.body, inputs)
        self._shapes = ShapeFinder({name: decl.spec.shape for name, decl in self._sizes.decls.items()}, {})
        self._functions = {function.name: function.body for function in program.functions}
        self._counts: dict[str, int] = {}
        self._longest = max((max(np.shape(value), default=1) for value in inputs.values()), default=1)

    def of_body(self, body: Body) -> float:
        total = 0.0
        for stmt in body:
            iterations = self._size(count_from(stmt.first, stmt.last)) if isinstance(stmt, st.For) else 1
            iterations = _ITERATIONS_OF_WHILE if isinstance(stmt, st.While) else iterations
            total += iterations * max(map(self.of_body, stmt.bodies()), default=0)
            roots = (stmt.value,) if isinstance(stmt, (st.Decl, st.Assign)) and stmt.value else stmt.expressions()
            total += sum(self._of_step(part) for part in ex.subexpressions(*roots) if part.type.kind != "int")
        return total

    def _of_step(self, expr: Expr) -> float:
        if not isinstance(expr, (ex.Binary, ex.Call, ex.Conditional)):
            return 0.0
        if isinstance(expr.children()[0] if expr.children() else None, ex.FunctionName):
            return _SOLVER
        shapes = [self._shape(part) for part in (expr, *expr.children())]
        largest = max(shapes, key=prod)
        if isinstance(expr, ex.Call) and expr.is_user:
            length = max(largest, default=1)
            return self._operations(expr.name) * (_STEP + length * _ARITHMETIC) + prod(largest) * _MATRIX_ENTRY
        if isinstance(expr, ex.Call) and expr.name in (*LINEAR, *PRODUCTS, "square"):
            return _STEP + prod(largest) * _MATRIX_ENTRY
        if isinstance(expr, ex.Call):
            is_cubic = len(largest) == 2 and largest[0] == largest[1]
            return _STEP + prod(largest) * (_FUNCTION + is_cubic * largest[-1] * _FACTORISING if largest else 0)
        return _STEP + prod(largest) * (_MATRIX_ENTRY if len(largest) > len(shapes[0]) else _ARITHMETIC)

    def _operations(self, name: str) -> int:
        """In the text of a function and of those that it calls."""
        if name not in self._counts:
            self._counts[name] = _ITERATIONS_OF_WHILE  # For a call within itself.
            parts = ex.subexpressions(*st.all_expressions(self._functions.get(name, ())))
            steps = [part for part in parts if isinstance(part, (ex.Binary, ex.Call))]
            calls = [step.name for step in steps if isinstance(step, ex.Call) and step.is_user]
            self._counts[name] = len(steps) + sum(map(self._operations, calls))
        return self._counts[name]

    def _shape(self, expr: Expr) -> list[int]:
        """Of several sizes that the inputs do not show, just one is likely to be long."""
        guesses = iter([self._longest])
        known = map(self._sizes.of, self._shapes.shape(expr))
        return [next(guesses, _SHORT) if size is None else size for size in known]

    def _size(self, size: Expr) -> int:
        known = self._sizes.of(size)
        return self._longest if known is None else known
