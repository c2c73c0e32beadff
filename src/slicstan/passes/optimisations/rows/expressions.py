"""Evaluates an expression for many iterations at once, with the data known and the parameters as rows of the graph."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial, reduce
from math import prod

import numpy as np

from slicstan.analysis.domains import UP_TO_CHOICES
from slicstan.passes.optimisations.rows.algebra import FUNCTIONS, Algebra
from slicstan.passes.optimisations.rows.arrays import MOST_NUMBERS, Codes, Values, aligned, data
from slicstan.passes.optimisations.rows.graph import Array, Column, Linear, Unsupported
from slicstan.passes.optimisations.rows.iterations import Accesses, Iterations, Variable, common, places
from slicstan.passes.optimisations.rows.prices import price
from slicstan.semantics.functions import implementation
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Call, Expr
from slicstan.syntax.operators import COMPARISONS
from slicstan.syntax.types import LARGEST_INT, MATRIX, REAL, ROW_VECTOR, VECTOR
from slicstan.types.signatures import SIZE_QUERIES

_MOST_ADDED = 32
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.float_power}


class Expressions(ABC):
    def __init__(self) -> None:
        self.algebra, self.codes = Algebra(), Codes()
        self.accesses: list[Accesses] = []
        self.cost = 0.0
        """What all that has run would cost as it is written, in nanoseconds."""
        self.is_priced = True

    @abstractmethod
    def variable(self, name: str) -> Variable: ...

    @abstractmethod
    def other_call(self, call: Call, now: Iterations) -> Values | None:
        """Of a density, or of the user's function."""

    def value(self, expr: Expr, now: Iterations) -> Values:
        if expr.type.members or expr.type.is_complex:
            raise Unsupported("it has tuples or complex numbers")
        found = self._computed(expr, now)
        if found.is_data and expr.type.kind != "int":
            return found.moved(lambda numbers: numbers.astype(float, copy=False))
        if expr.type.kind == "int" and not isinstance(expr, ex.Var) and abs(found.numbers).max(initial=0) > LARGEST_INT:
            raise Unsupported("an int overflows, or has no value")
        return found

    def picks(self, indices: Sequence[Expr], shape: tuple[int, ...], now: Iterations) -> list[Array]:
        def pick(index: Expr, size: int) -> Array:
            if not isinstance(index, ex.Range):
                return self.value(index, now).numbers
            first = self.value(index.first, now).numbers if index.first else np.ones(1, int)
            last = self.value(index.last, now).numbers if index.last else np.full(1, size)
            return np.asarray(first[:, None] + np.arange(common(Values(np.maximum(last - first + 1, 0), True))))

        return [pick(index, size) for index, size in zip(indices, shape, strict=False)]

    def _computed(self, expr: Expr, now: Iterations) -> Values:
        match expr:
            case ex.Literal():
                return data(expr.value)
            case ex.Var(name) | ex.Index(ex.Var(name)):
                variable = self.variable(name)
                at = variable.places(now, self.picks(expr.children()[1:], variable.values.shape, now))
                for accesses in self.accesses:
                    accesses.note(variable, at, now, is_write=False)
                return self._taken(variable.values, at, is_gather=isinstance(expr, ex.Index))
            case ex.Index(base, indices):
                whole = self.value(base, now)
                at = places(np.arange(len(whole.array)), whole.shape, self.picks(indices, whole.shape, now))
                return self._taken(whole, at, is_gather=True)
            case ex.Convert(operand) | ex.Unary("+", operand) if operand.type.axes == expr.type.axes:
                return self.value(operand, now)
            case ex.Unary("'", operand) | Call("transpose", (operand,), False):
                return self.value(operand, now).moved(lambda a: a.swapaxes(1, 2) if expr.type == MATRIX else a)
            case ex.Unary("-", operand):
                return self._arithmetic("*", data(-1), self.value(operand, now))
            case ex.Unary("!", operand):
                return Values((self.value(operand, now).numbers == 0) * 1, True)
            case ex.Conditional(test, then, otherwise):
                return self._either(test, partial(self.value, then), partial(self.value, otherwise), now)
            case ex.Binary("&&" | "||" as op, left, right):
                sides = (
                    (lambda at: Values((self.value(right, at).numbers != 0) * 1, True)),
                    lambda _: data(int(op == "||")),
                )
                return self._either(left, *(sides if op == "&&" else sides[::-1]), now)
            case ex.Binary():
                return self._binary(expr, self.value(expr.left, now), self.value(expr.right, now))
            case ex.RowLiteral(items) | ex.ArrayLiteral(items) if items:
                parts = [self.value(item, now).moved(lambda a: a[:, None]) for item in items]
                return self.joined(parts)
            case Call():
                return self.other_call(expr, now) or self._builtin(expr, [self.value(arg, now) for arg in expr.args])
        raise Unsupported("a part of it has no vector form")

    def _taken(self, values: Values, at: Array, *, is_gather: bool) -> Values:
        if at.size > MOST_NUMBERS:
            raise Unsupported("it is too large")
        found = values.moved(lambda array: array.reshape(-1)[at])
        found = found if found.is_data else self.codes.settled(found.array)
        is_ordered = at.size < 2 or (np.diff(at.ravel()) == 1).all()
        return self._priced("gather", found) if is_gather and not is_ordered else found

    def _priced(self, name: str, result: Values, terms: int = 1) -> Values:
        self.cost += price(name) * result.array.size * terms * (self.is_priced and not result.is_data)
        return result

    def _either(
        self,
        test: Expr,
        then: Callable[[Iterations], Values],
        otherwise: Callable[[Iterations], Values],
        now: Iterations,
    ) -> Values:
        holds = self.value(test, now).numbers != 0
        if holds.all() or not holds.any():
            return then(now) if holds.all() else otherwise(now)
        rows = [np.flatnonzero(holds), np.flatnonzero(~holds)]
        return self.merged(rows, [then(now.picked(rows[0])), otherwise(now.picked(rows[1]))])

    def merged(self, rows: list[Array], parts: list[Values]) -> Values:
        """The values of some iterations each."""
        if len({part.shape for part in parts}) > 1:
            raise Unsupported("its sizes differ between iterations")
        is_data = all(part.is_data for part in parts)
        arrays = [part.array if is_data else self.codes.coded(part) for part in parts]
        found = np.empty((sum(map(len, rows)), *parts[0].shape), np.result_type(*arrays))
        for at, array in zip(rows, arrays, strict=True):
            found[at] = array
        return Values(found, is_data)

    def joined(self, parts: list[Values]) -> Values:
        """Along the first axis of each value."""
        if len({part.shape[1:] for part in parts}) > 1:
            raise Unsupported("two sizes differ")
        is_data, count = all(part.is_data for part in parts), max(len(part.array) for part in parts)
        arrays = [np.broadcast_to(p.array if is_data else self.codes.coded(p), (count, *p.shape)) for p in parts]
        return Values(np.concatenate(arrays, axis=1), is_data)

    def _binary(self, expr: ex.Binary, left: Values, right: Values) -> Values:
        op, types = expr.op, (expr.left.type, expr.right.type)
        if op in COMPARISONS:
            return Values(COMPARISONS[op](left.numbers, right.numbers) * 1, True)
        if expr.type.kind == "int" and op in ("/", "%/%", "%") and expr.type.is_scalar and right.numbers.all():
            remainder = np.fmod(left.numbers, right.numbers)
            return Values(remainder if op == "%" else (left.numbers - remainder) // right.numbers, True)
        if op == "*" and types == (MATRIX, VECTOR):
            return self._dot(left, right.moved(lambda a: a[:, None]))
        if op == "*" and types == (ROW_VECTOR, VECTOR):
            return self._dot(left, right)
        is_elementwise = op in "+-" or op.startswith(".") or types[1].is_scalar or (op in "*/" and types[0].is_scalar)
        is_elementwise &= expr.type.kind != "int" or op in ("+", "-", "*")
        if not (is_elementwise and op.lstrip(".") in _ARITHMETIC):
            raise Unsupported("a part of it has no vector form")
        return self._arithmetic(op.lstrip("."), left, right)

    def _arithmetic(self, op: str, left: Values, right: Values) -> Values:
        if left.is_data and right.is_data:
            return Values(_ARITHMETIC[op](*aligned([left, right])), True)
        algebra = self.algebra
        if op == "/":
            right = self.codes.mapped(algebra.inverse, right)
        functions: dict[str, Callable[..., Linear]] = {
            "+": Linear.plus,
            "-": Linear.minus,
            "^": partial(algebra.call, "pow"),
        }
        found = self.codes.mapped(functions.get(op, algebra.product), left, right)
        is_fused = op in "+-" and left.shape == right.shape  # stanli joins a sum to the product before it.
        return self._priced("pow" if op == "^" else "entry" if is_fused else "*", found)

    def _dot(self, left: Values, right: Values) -> Values:
        """Along the last axis of each."""
        width = left.shape[-1]
        if right.shape[-1] != width or not width:
            raise Unsupported("two sizes differ")
        first, second = np.broadcast_arrays(left.array, right.array)
        if left.is_data and right.is_data:
            return Values((first * second).sum(axis=-1), True)
        if not (left.is_data or right.is_data) and width > _MOST_ADDED:
            raise Unsupported("it has a long product of parameters")

        def products(*operands: Linear) -> Linear:
            terms = [self.algebra.product(*pair) for pair in zip(operands[:width], operands[width:], strict=True)]
            columns: list[Column] = [column for term in terms for column in term.columns]
            return Linear(np.sum([term.constant for term in terms], axis=0), tuple(columns)).plus(terms[0].times(0.0))

        operands = [Values(a[..., k], v.is_data) for a, v in ((first, left), (second, right)) for k in range(width)]
        return self._priced("entry", self.codes.mapped(products, *operands), width)

    def summed(self, values: Values) -> Values:
        flat = values.moved(lambda array: array.reshape(len(array), prod(values.shape)))
        if flat.is_data or not flat.shape[0]:
            return Values(flat.array.sum(axis=1), True)
        if len(flat.array) == 1 and flat.shape[0] > _MOST_ADDED:
            return self.codes.settled(self.codes.of(self.algebra.total(self.codes.linears(flat))))
        return self._reduced(lambda *terms: reduce(Linear.plus, terms), flat)

    def _reduced(self, function: Callable[..., Linear], values: Values) -> Values:
        if not 0 < prod(values.shape) <= _MOST_ADDED:
            raise Unsupported("it has a long sum in a loop")
        columns = values.array.reshape(len(values.array), -1).T
        return self.codes.mapped(function, *[Values(column, values.is_data) for column in columns])

    def _builtin(self, call: Call, args: list[Values]) -> Values:
        require_one_answer(call)
        name, types = call.name, [arg.type for arg in call.args]
        is_data = all(arg.is_data for arg in args)
        if name in SIZE_QUERIES and (function := implementation(call)):
            return data(function(args[0].array[0]))
        match name, args:
            case "sum", (values,):
                return self.summed(values)
            case "dot_product", (left, right):
                return self._dot(left, right)
            case "rep_vector" | "rep_row_vector", (values, count) if common(count) >= 0:
                return values.moved(lambda array: np.repeat(array[:, None], common(count), axis=1))
            case "to_vector" | "to_row_vector" | "to_array_1d", (values,) if types[0].axes == 1:
                return values
            case "append_row", _ if all(kind.is_scalar or kind == VECTOR for kind in types):
                return self.joined([arg if arg.shape else arg.moved(lambda a: a[:, None]) for arg in args])
            case "min" | "max", (left, right) if is_data:
                return Values((np.minimum if name == "min" else np.maximum)(left.array, right.array), True)
            case "lgamma", (values,) if is_data and (values.array > 0).all():
                return values.moved(_lgamma)
            case "lbeta", _ if is_data and all(((arg.array > 0) & (arg.array < 1e6)).all() for arg in args):
                first, second = aligned(args)
                return Values(_lgamma(first) + _lgamma(second) - _lgamma(first + second), True)
            case "log_sum_exp", (values,) if not is_data:
                return self._priced(name, self._reduced(partial(self.algebra.call, name), values), prod(values.shape))
        is_elementwise = name in FUNCTIONS and (call.type.axes or all(kind.is_scalar for kind in types))
        if not is_data and is_elementwise and (name != "log_mix" or (len(args) == 3 and call.type == REAL)):
            return self._priced(name, self.codes.mapped(partial(self.algebra.call, name), *args))
        if is_data and (function := implementation(call)):
            with suppress(ValueError, ArithmeticError):
                if is_elementwise and name != "log_mix":
                    return Values(np.asarray(function(*aligned(args))), True)
                if all(len(arg.array) == 1 for arg in args):
                    return data(function(*[arg.array[0] if arg.shape else arg.array[0].item() for arg in args]))
        raise Unsupported(f"it calls `{name}`")


def require_one_answer(call: Call) -> None:
    """The engine computes the same call for the outputs, and the two must agree."""
    if call.name.startswith(UP_TO_CHOICES):
        raise Unsupported(f"the engine may compute `{call.name}` differently")


def _lgamma(numbers: Array) -> Array:
    """SciPy would take longer to import."""
    distinct, codes = np.unique(numbers, return_inverse=True)
    return np.asarray(np.array([math.lgamma(x) for x in distinct])[codes].reshape(numbers.shape))
