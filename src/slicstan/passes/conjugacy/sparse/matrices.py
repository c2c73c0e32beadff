"""Operations of the graph on whole matrices, each with what it costs on stanli, in nanoseconds."""

from __future__ import annotations

import numpy as np

from slicstan.passes.conjugacy.sparse.arrays import Array
from slicstan.passes.conjugacy.sparse.graph import Graph, Operand, Whole, is_unknown, value_of
from slicstan.syntax.expressions import Expr
from slicstan.syntax.types import MATRIX, VECTOR, Type
from slicstan.types.build import binary, call

MULTIPLY_ADD, ELEMENT = 0.4, 3.0
CHOLESKY = "cholesky_decompose"


def cholesky_cost(side: float) -> float:
    return 0.15 * side**3 + 10 * side**2


def cholesky(graph: Graph, matrix: Array) -> Array:
    """With known zeros above the diagonal."""
    operands, cost = [Operand(matrix, MATRIX)], cholesky_cost(len(matrix))
    return np.tril(graph.whole(Whole(lambda a: call(CHOLESKY, a), operands, MATRIX, matrix.shape, CHOLESKY, cost)))


def factored(graph: Graph, factor: Array) -> Whole | None:
    """The Cholesky decomposition whose result this is."""
    found = graph.operations[graph.operation[int(factor.flat[0].imag)]] if factor.size else None
    is_one = isinstance(found, Whole) and found.name == CHOLESKY
    return found if isinstance(found, Whole) and is_one and np.array_equal(factor, _lower(found)) else None


def solved(graph: Graph, factor: Array, right: Array) -> Array:
    """`factor \\ right`, of a lower triangle."""
    operands = [Operand(factor, MATRIX), _operand(right)]
    cost = (MULTIPLY_ADD * len(factor) + 2 * ELEMENT) * right.size + ELEMENT * factor.size
    whole = Whole(lambda a, b: call("mdivide_left_tri_low", a, b), operands, _type(right), right.shape, cost=cost)
    return graph.whole(whole)


def solved_transposed(graph: Graph, factor: Array, right: Array) -> Array:
    """`factor' \\ right`, of a lower triangle and a vector."""

    def write(a: Expr, b: Expr) -> Expr:
        return call("to_vector", call("mdivide_right_tri_low", call("to_row_vector", b), a))

    operands = [Operand(factor, MATRIX), _operand(right)]
    return graph.whole(Whole(write, operands, VECTOR, right.shape, cost=2 * ELEMENT * factor.size))


def product(graph: Graph, left: Array, right: Array, *, is_transposed: bool = False) -> Array:
    """`left * right`, or `left' * right`."""
    if not is_unknown(left) and not is_unknown(right):
        return value_of((left.real.T if is_transposed else left.real) @ right.real, 0)

    def write(a: Expr, b: Expr) -> Expr:
        return binary("*", call("transpose", a) if is_transposed else a, b)

    shape = (left.shape[is_transposed], *right.shape[1:])
    cost = (MULTIPLY_ADD * np.prod(shape[1:]) + ELEMENT) * left.size
    return graph.whole(Whole(write, [_operand(left), _operand(right)], _type(right), shape, cost=float(cost)))


def _lower(operation: Whole) -> Array:
    return np.tril(value_of(1.0, operation.nodes))


def _type(values: Array) -> Type:
    return MATRIX if values.ndim == 2 else VECTOR


def _operand(values: Array) -> Operand:
    return Operand(values, _type(values))
