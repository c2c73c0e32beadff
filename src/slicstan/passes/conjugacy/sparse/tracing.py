"""Runs statements on the data, and records in a graph what they compute from parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import prod
from typing import NoReturn

import numpy as np

from slicstan.analysis.domains import UP_TO_CHOICES
from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.shapes import ShapeFinder, is_elementwise
from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array
from slicstan.passes.conjugacy.sparse.graph import Graph, NotLinear, Operand, Value, Whole, is_unknown, scaled
from slicstan.passes.conjugacy.sparse.normals import DENSITIES, may_be_process, process
from slicstan.semantics import values
from slicstan.semantics.interpreter import Interpreter, Supply
from slicstan.source import Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Function, Stmt
from slicstan.syntax.types import MATRIX, REAL, ROW_VECTOR, VECTOR
from slicstan.types.build import integer

_MOST_STATEMENTS, _WORTH_STOPPING = 100_000, 50
_LARGEST_MULTIPLIED_OUT = 512
_REARRANGING = frozenset(
    """to_vector to_row_vector to_matrix to_array_1d to_array_2d head tail segment row col block sub_row sub_col
    diagonal diag_matrix transpose reverse append_row append_col append_array rep_vector rep_row_vector rep_array
    rep_matrix size rows cols dims num_elements""".split()
)
_OPERATORS = {BINARY_FUNCTIONS[op]: op for op in ("+", "-", "*", "/", ".*", "./")}


def _refuse(reason: str) -> NoReturn:
    raise NotApplicable(reason)


class Tracer(Interpreter):
    """Its state holds known values as the interpreter's does, and others as the graph's values."""

    def __init__(self, graph: Graph, functions: Iterable[Function], supply: Supply) -> None:
        super().__init__(
            functions, supply, lambda *_: _refuse("it depends on a draw"), most_statements=_MOST_STATEMENTS
        )
        self._graph = graph
        self.terms: list[Array] = []
        """What the statements added to the log density."""
        self.elements = 0
        """How many unknown numbers they computed, which is a measure of the cost of a gradient."""

    def _execute(self, stmt: Stmt) -> None:
        if isinstance(stmt, (st.Tilde, st.AddTarget)):
            self._count_statement()
            self.terms.append(np.ravel(self._value(stmt.value)).astype(complex))
            return
        if isinstance(stmt, st.SetTarget) or (isinstance(stmt, st.Message) and stmt.keyword == "print"):
            _refuse("its density prints, or overwrites the target")
        super()._execute(stmt)

    def _count_statement(self) -> None:
        super()._count_statement()
        if self._graph.in_functions and self._spare_statements < _MOST_STATEMENTS - _WORTH_STOPPING:
            raise NotLinear(self._graph.in_functions)

    def _check(self, label: str, value: Value, spec: TypeSpec, span: Span, function: str = "") -> None:
        if is_unknown(value) or any(is_unknown(self._value(limit)) for limit in spec.limits):
            _refuse("a function in its density checks a value that depends on parameters")
        super()._check(label, np.real(value), spec, span, function)

    def _assign(self, place: Expr, value: Value) -> None:
        name = root.name if (root := ex.root_variable(place)) else ""
        if is_unknown(value) and isinstance(place, ex.Index) and not np.iscomplexobj(self.state[name]):
            self.state[name] = self.state[name].astype(complex)
        if not is_unknown(value):
            super()._assign(place, _known(value))
        elif isinstance(place, ex.Index):
            base = self._storage(place.base)
            values.store(base, self._picks(place, base), values.copied(value))
        else:
            values.require_same_shapes("this assignment", self.state[name], value)
            self.state[name] = values.copied(value)

    def _value(self, expr: Expr) -> Value:
        if type(expr) is ex.Var:
            return self.state[expr.name]
        if type(expr) is ex.Index and type(expr.base) is ex.Var and expr.type.is_scalar:
            return self._element(self.state[expr.base.name], expr)
        if type(expr) is ex.Binary and expr.type == REAL and expr.left.type.is_scalar and expr.op in ("+", "-", "*"):
            left, right = self._value(expr.left), self._value(expr.right)
            self.elements += 1
            right = -right.conjugate() if expr.op == "-" else right
            scalar = self._graph.multiply(left, right) if expr.op == "*" else self._graph.add(left, right)
            return scalar if scalar.imag else scalar.real
        if expr.type.is_complex or expr.type.members or isinstance(expr, (ex.Target, ex.FunctionName)):
            _refuse("its density has complex numbers, tuples or a solver, or reads the target")
        if expr.type.kind not in ("real", "vector", "row_vector", "matrix") or type(expr) is ex.Literal:
            return super()._value(expr)
        result = self._computed(expr)
        result = np.asarray(result) if expr.type.axes else result
        if is_unknown(result):
            return result if expr.type.axes else complex(result)
        return values.as_type(_known(result), expr.type)

    def _element(self, whole: Array, expr: ex.Index) -> Value:
        """A quick path for what loops do most."""
        at = tuple([self._value(index) - 1 for index in expr.indices])
        if not all(0 <= index < size for index, size in zip(at, whole.shape, strict=True)):
            _refuse("an index is out of range")
        element = whole.item(at)
        return element if element.imag else element.real

    def _computed(self, expr: Expr) -> Value:
        if isinstance(expr, ex.Binary) and not ex.is_lazy(expr):
            return self._binary(expr, self._value(expr.left), self._value(expr.right))
        if isinstance(expr, ex.Unary) and expr.op == "-":
            value = self._value(expr.operand)
            return -value.conjugate() if np.iscomplexobj(value) else -value
        if isinstance(expr, ex.Truncated):
            return self._opaque(expr, [self._value(part) for part in expr.children()])
        if isinstance(expr, ex.Call) and expr.name == "normal_id_glm_lpdf":
            expr = without_glm(expr)
        return super()._computed(expr)

    def _binary(self, expr: ex.Binary, left: Value, right: Value) -> Value:
        graph, op, types = self._graph, expr.op, (expr.left.type, expr.right.type)
        if not (is_unknown(left) or is_unknown(right)):
            return values.apply_binary(op, _known(left), _known(right), types, expr.type)
        if op == "*" and types[0].axes and types[1].axes:
            return self._matrix_product(expr, left, right)
        if op not in ("+", "-", "*", ".*", "./", "^", ".^") and not (op == "/" and types[1].is_scalar):
            return self._opaque(expr, [left, right])
        values.require_same_shapes(f"this `{op}`", left, right)
        self.elements += max(np.size(left), np.size(right))
        if op in ("+", "-"):
            return graph.add(left, right if op == "+" else -np.conj(right))
        if op in ("^", ".^"):
            return self._power(left, right)
        return graph.multiply(left, right if op in ("*", ".*") else graph.power("inv", right)[()])

    def _power(self, base: Value, exponent: Value) -> Value:
        is_square = not np.ndim(exponent) and exponent == 2
        return self._graph.multiply(base, base) if is_square else self._graph.function("pow", base, exponent)

    def _matrix_product(self, expr: ex.Binary, left: Array, right: Array) -> Value:
        graph, first, second = self._graph, left, right
        if left.ndim == 1:
            first = left[:, None] if expr.left.type == VECTOR else left[None]
        if right.ndim == 1:
            second = right[None] if expr.right.type == ROW_VECTOR else right[:, None]
        if first.shape[1] != len(second):
            _refuse("the sizes in a product differ")
        size = first.size * second.shape[1]
        self.elements += size // 8
        if is_unknown(left) and is_unknown(right):
            if size > _LARGEST_MULTIPLIED_OUT and not graph.bits(left) | graph.bits(right):
                return self._opaque(expr, [left, right])
            if may_be_process(graph, left, right):
                return process(graph, left, right)
        shape = first.shape[: expr.left.type != ROW_VECTOR] + second.shape[1 : 1 + (expr.right.type != VECTOR)]
        return graph.matrix_product(first, second).reshape(shape)

    def _builtin_call(self, call: ex.Call, args: list[Value]) -> Value:
        name = call.name
        if not any(map(is_unknown, args)):
            if name.startswith(UP_TO_CHOICES):
                _refuse(f"the engine may compute `{name}` differently")
            return super()._builtin_call(call, list(map(_known, args)))
        if name in _REARRANGING:
            return super()._builtin_call(call, args)
        if name in _OPERATORS:
            return self._binary(ex.Binary(_OPERATORS[name], *call.args, type=call.type), *args)
        self.elements += sum(map(np.size, args))
        if (found := self._arithmetic(call, args)) is not None:
            return found
        if call.type.has_int or not is_elementwise(name):
            return self._opaque(call, args)
        values.require_same_shapes(f"`{name}`", *args)
        if name in ("inv", "inv_square", "sqrt", "inv_sqrt") and np.all(np.real(args[0])):
            return self._graph.power(name, args[0])
        is_of_reals = all(arg.type.kind != "int" or name in ("fmin", "fmax") for arg in call.args)
        return self._graph.function(name, *args) if is_of_reals else self._opaque(call, args)

    def _arithmetic(self, call: ex.Call, args: list[Value]) -> Value:
        """The value of a function that is made of sums and products, or None."""
        graph, name = self._graph, call.name
        if name in DENSITIES:
            return DENSITIES[name](graph, *args)
        match name, args:
            case "sum", [x]:
                return graph.total(x.ravel())
            case "mean", [x]:
                return scaled(graph.total(x.ravel()), 1 / x.size)
            case "cumulative_sum", [x] if graph.bits(x):
                return graph.running_sums(x)
            case "square", [x]:
                return graph.multiply(x, x)
            case "pow", [x, y]:
                values.require_same_shapes("`pow`", x, y)
                return self._power(x, y)
            case "fma", [x, y, z]:
                values.require_same_shapes("`fma`", x, y, z)
                return graph.add(graph.multiply(x, y), z)
            case ("dot_self", [x]) | ("dot_product", [x, _]):
                values.require_same_shapes("this product", *args)
                return graph.total(graph.multiply(x, args[-1]))
            case "rows_dot_product" | "columns_dot_product", [x, y] if x.ndim == 2:
                values.require_same_shapes("this product", x, y)
                return graph.total(graph.multiply(x, y) if name[0] == "r" else graph.multiply(x, y).T)
            case "diag_pre_multiply", [d, x] if len(d) == len(x):
                return graph.multiply(d[:, None], x)
            case "diag_post_multiply", [x, d] if len(d) == x.shape[1]:
                return graph.multiply(x, d)
            case matrices.CHOLESKY, [x] if x.shape == x.shape[::-1]:
                return matrices.cholesky(graph, x)
        return None

    def _opaque(self, expr: Expr, args: list[Value]) -> Value:
        """An operation that is left as it is written."""
        if expr.type.has_int:
            _refuse("its density has a test on parameters")
        parts, shapes, stand_ins = expr.children(), {}, []
        for at, (part, arg) in enumerate(zip(parts, args, strict=True)):
            shapes[f"?{at}"] = tuple(map(integer, np.shape(arg)))
            is_size = part.type.has_int and part.type.is_scalar
            stand_ins.append(integer(int(arg)) if is_size else ex.Var(f"?{at}", type=part.type))
        if isinstance(expr, ex.Call) and expr.name in _SHAPES and expr.type == MATRIX:
            shape = _SHAPES[expr.name](*args)
        else:
            sizes = ShapeFinder(shapes, {}).shape(expr.rebuilt(stand_ins))
            if ex.variables(*sizes):
                _refuse("the size of a value in its density is not known")
            shape = tuple(map(self._value, sizes))
        operands = [Operand(arg, part.type) for arg, part in zip(args, parts, strict=True)]
        sides = [np.shape(arg) for arg in (*args, np.empty(shape, bool))]
        cost = sum(5 * matrices.ELEMENT * prod(side) for side in sides)
        if isinstance(expr, ex.Binary) or (isinstance(expr, ex.Call) and not expr.name.startswith(("gp_", "add_"))):
            cost += sum(matrices.MULTIPLY_ADD * prod(side) * min(side) for side in sides if len(side) == 2) / 2
        return self._graph.whole(Whole(partial(_rebuilt, expr), operands, expr.type, shape, cost=cost))


def _rebuilt(expr: Expr, *operands: Expr) -> Expr:
    return (
        _refuse("it shares a statement with a truncation")
        if isinstance(expr, ex.Truncated)
        else expr.rebuilt([*operands])
    )


def _known(value: Value) -> Value:
    return value.real if np.iscomplexobj(value) else value


_SHAPES: dict[str, Callable[..., tuple[int, ...]]] = {
    "crossprod": lambda x: (x.shape[1],) * 2,
    "quad_form": lambda _, x: (x.shape[1],) * 2,
    "quad_form_sym": lambda _, x: (x.shape[1],) * 2,
}
