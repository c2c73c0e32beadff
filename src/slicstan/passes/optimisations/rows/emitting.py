"""Writes the graph as vector statements. Each operation gets just the elements that are read, in that order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from slicstan.lowering.context import Context
from slicstan.passes.optimisations.rows.graph import Array, Column, Distinct, Linear, Operation, is_same
from slicstan.passes.optimisations.rows.prices import STEP, price
from slicstan.source import Span
from slicstan.syntax.expressions import Expr, Literal, Unary, converted
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Decl, Header, Role
from slicstan.syntax.types import REAL
from slicstan.types.build import between, binary, call, indexed, integer, joined, product

FEWEST_GUARDED = 64
_HEAVIEST_WEIGHT = 1e6
"""Beyond it, the rounding error of `log(1 + x)` would show."""
_FACTORS, _LARGEST_EXPONENT = 8, 700
"""The logarithm is taken of products of this many numbers, which must stay below the exponential of this."""
_CAREFUL = {
    "log1p_exp": "log1p_exp({})",
    "std_normal_lcdf": "std_normal_lcdf({})",
    "log_Phi_gap": "ordered_probit_lpmf(2 | 0, [{1}, {0}]')",
}


class _Table(NamedTuple):
    """A vector or a scalar, and the element that each row takes from it."""

    whole: Expr
    size: int
    at: Array


class Emitter:
    """A value with one element, or with the same in all, is a scalar."""

    def __init__(self, context: Context, span: Span) -> None:
        self.code, self._context = context.writer(span), context
        self.headers: list[Header] = []
        self.cost = 0.0
        self._inputs: dict[tuple[str, tuple[int, ...], bytes], Expr] = {}
        self._written: dict[Operation, tuple[Expr, Array]] = {}
        """With the place there of each element."""

    def written(self, total: Column) -> Expr:
        """The value of each row, after the statements that this adds to `code`."""
        read, needed = defaultdict[Operation, list[Array]](list), list[tuple[Operation, Array]]()
        read[total.operation].append(total.at)
        while read:
            operation = max(read, key=lambda each: each.number)
            at = np.concatenate(sorted(read.pop(operation), key=len, reverse=True))
            needed.append((operation, at[Distinct.of(at).firsts]))
            for column in _operands(*needed[-1]):
                read[column.operation].append(column.at)
        for operation, at in reversed(needed):
            if operation.given:
                self._written[operation] = operation.given, np.arange(operation.size)
            else:
                places = np.zeros(operation.size, int)
                places[at] = np.arange(len(at))
                self._written[operation] = self._named(self._value(operation, at), len(at), operation.name), places
        return self._full(self._read(total), len(total.at))

    def _value(self, operation: Operation, at: Array) -> Expr:
        columns, name = _operands(operation, at), operation.name
        if name.endswith("total"):
            return self._total(operation.operands[0], columns, is_final=name == "final_total")
        if operation.constant is not None:
            return self._sum(Linear(operation.constant[at], tuple(columns)))
        if name == "*":
            return self._product([self._table(column) for column in columns])
        args = [self._read(column) for column in columns]
        self._spend(name, len(at) * (len(args) if name == "log1p_exp" else 1))
        if name in _CAREFUL and name != "log1p_exp":
            return self._one_by_one(name, args, len(at))
        if len(args) == 1:
            return call(name, *args)
        args = [self._full(arg, len(at)) for arg in args]
        if name == "log1p_exp":
            return call(name, reduce(lambda left, right: call("log_sum_exp", left, right), args))
        return call(name, *args)

    def _table(self, column: Column) -> _Table:
        distinct = Distinct.of(column.at)
        return _Table(self._read(column.picked(distinct.firsts)), len(distinct.firsts), distinct.codes)

    def _product(self, tables: list[_Table]) -> Expr:
        """Where two factors are crossed, an outer product saves gathering them."""
        long = [table for table in tables if table.size > 1]
        size = len(tables[0].at)
        if len(long) == 2 and size >= FEWEST_GUARDED and long[0].size * long[1].size <= 1.5 * size:
            orders = [(a, b, a.at + a.size * b.at) for a, b in (long, long[::-1])]
            first, second, at = min(orders, key=lambda order: (np.diff(order[2]) != 1).sum())
            left = reduce(product, [*[table.whole for table in tables if table.size == 1], first.whole])
            self._spend("*", first.size * second.size)
            outer = self.code.expression("to_vector(a * b')", a=left, b=second.whole)
            return self._gathered(_Table(outer, first.size * second.size, at))
        self.cost += (len(tables) - 1) * (STEP + price("*") * size)
        return reduce(product, [self._gathered(table) for table in sorted(tables, key=lambda table: table.size)])

    def _one_by_one(self, name: str, args: list[Expr], size: int) -> Expr:
        """Stan has these functions only as sums."""
        self.cost += 100 * size
        found = self.code.declare(name, TypeSpec("vector", (integer(size),)))
        with self.code.loop("i", integer(size)) as i:
            self.code.assign(
                indexed(found, i), self._careful(name, [indexed(a, i) if a.type.axes else a for a in args])
            )
        return found if size > 1 else indexed(found, integer(1))

    def _careful(self, name: str, args: list[Expr]) -> Expr:
        if name == "log1p_exp":
            args = [reduce(lambda left, right: call("log_sum_exp", left, right), args)]
        return self.code.expression(_CAREFUL[name].format("x", "y"), x=args[0], y=args[-1])

    def _sum(self, value: Linear) -> Expr:
        size = len(value)
        scalars = [column for column in value.columns if is_same(column.at)]
        dense = [column for column in scalars if not is_same(column.factor)]
        dense = scalars if len(dense) > 1 or (size == 1 and len(scalars) > 24) else []
        added = [column for column in value.columns if not (dense and is_same(column.at))]
        terms = [self._term(column) for column in added]
        if dense:
            self._spend("entry", size * len(dense))
            matrix = self._input("design", np.column_stack([column.factor for column in dense]))
            found = binary("*", matrix, self._stacked(dense))
            terms.append(found if size > 1 else indexed(found, integer(1)))
        if value.constant.any() or not terms:
            terms.append(self._numbers("offsets", value.constant))
        self.cost += (len(terms) - 1) * (STEP + price("*") * size)
        return self._full(joined("+", sorted(terms, key=lambda term: term.type.axes)), size)

    def _term(self, column: Column) -> Expr:
        if (column.factor == 1).all():
            return self._read(column)
        if (column.factor == -1).all():
            self._spend("entry", len(column.at))
            return Unary("-", read := self._read(column), type=read.type)
        self._spend("*", len(column.at))
        return product(self._numbers("factors", column.factor), self._read(column))

    def _stacked(self, scalars: list[Column]) -> Expr:
        """The vector of some scalars."""
        runs: list[tuple[Operation, list[int]]] = []
        for column in scalars:
            if not runs or runs[-1][0] is not column.operation:
                runs.append((column.operation, []))
            runs[-1][1].append(int(column.at[0]))
        parts = [self._read(Column(operation, np.array(at), np.ones(len(at)))) for operation, at in runs]
        parts = [
            p if p.type.axes else call("rep_vector", p, integer(len(r[1]))) for p, r in zip(parts, runs, strict=True)
        ]
        self.cost += 2 * STEP * len(parts)
        return reduce(lambda left, right: call("append_row", left, right), parts)

    def _total(self, terms: Column, columns: list[Column], *, is_final: bool) -> Expr:
        if not _is_guarded(terms):
            whole, places = self._written[terms.operation]
            is_plain = terms.operation.is_finite and terms.operation.name in ("sum", "*")
            if is_plain and (size := int(places.max()) + 1) <= 3 * len(terms.at):
                return self._weighted(whole, np.bincount(places[terms.at], terms.factor, size))
            return self._weighted(self._read(terms), terms.factor)
        name, size = terms.operation.name, len(terms.at)
        if name == "log1p_exp":
            is_safe, quick = self._log1p_exp(terms, columns, is_final=is_final)
        else:
            args = [self._read(column) for column in columns]
            self.cost += size * (len(args) * price("Phi") + price("log") + 5)
            chance = self._named(joined("-", [call("Phi", arg) for arg in args]), size, "chance")
            # A difference keeps six digits down to here.
            is_safe = self._named(self.code.expression(f"step(min(p) - 1e-{300 if len(args) == 1 else 10})", p=chance))
            quick = self._weighted(self.code.expression("log(p + (1 - safe))", p=chance, safe=is_safe), terms.factor)
        total = self.code.declare("total", TypeSpec("real"), binary("*", is_safe, quick))
        self._fall_back(terms, columns, total, is_safe)
        return total

    def _log1p_exp(self, terms: Column, columns: list[Column], *, is_final: bool) -> tuple[Expr, Expr]:
        """One logarithm serves several rows, and the exponential of a sum of tables is a product of small ones."""
        size, weights, offsets = len(terms.at), terms.factor, _offsets(terms)
        is_rough = is_final and abs(weights).max() < _HEAVIEST_WEIGHT
        is_product = is_rough and is_same(weights)
        tables = [table._replace(whole=self._named(table.whole, table.size)) for table in map(self._table, columns)]
        tops = [call("max", table.whole) if table.size > 1 else table.whole for table in tables]
        most = (
            _LARGEST_EXPONENT / (_FACTORS if is_product else 1)
            - len(columns)
            - np.max(offsets if offsets is not None else 0)
        )
        reach = joined("+", [call("abs", top) for top in tops])
        is_safe = self._named(call("step", binary("-", _literal(most), reach)), title="is_safe")
        powers = [table._replace(whole=call("exp", binary("*", is_safe, table.whole))) for table in tables]
        self.cost += sum(table.size * (price("exp") + 3) + 5 * STEP for table in tables)
        if offsets is None:
            odds = joined("+", map(self._gathered, powers))
        else:
            odds = self._product(powers)
            odds = product(self._numbers("odds", np.exp(offsets)), odds) if offsets.any() else odds
        odds = self._full(odds, size)
        if not is_rough:
            self._spend("log1p", size)
            return is_safe, self._weighted(call("log1p", odds), weights)
        if not is_product:  # A vector of ones keeps stanc from using log1p, which is slower.
            self._spend("log", size)
            return is_safe, self._weighted(call("log", binary("+", self._input("ones", np.ones(size)), odds)), weights)
        self.cost += size * 4 + 2 * _FACTORS * STEP
        factor, width = self._named(binary("+", _literal(1), odds), size, "factors"), size // _FACTORS
        slices = [
            indexed(factor, between(integer(at + 1), integer(at + width))) for at in range(0, width * _FACTORS, width)
        ]
        logs = [call("sum", call("log", joined(".*", slices)))]
        if size % _FACTORS:
            logs.append(
                call("sum", call("log", indexed(factor, between(integer(width * _FACTORS + 1), integer(size)))))
            )
        return is_safe, binary("*", _literal(weights[0]), joined("+", logs))

    def _fall_back(self, terms: Column, columns: list[Column], total: Expr, is_safe: Expr) -> None:
        """stanli pays for an `if` that is not taken, but not for a `while`."""
        row = self.code.declare("row", TypeSpec("int"), integer(1))
        args: list[Expr] = []
        for column in columns:
            whole, places = self._written[column.operation]
            at = places[column.at]
            index = row if (at == np.arange(len(at))).all() else indexed(self._input("rows", at + 1), row)
            args.append(indexed(whole, index) if whole.type.axes else whole)
        if (offsets := _offsets(terms)) is not None:
            args = [joined("+", [*args, self._element("offsets", offsets, row)])]
        term = binary("*", self._element("weights", terms.factor, row), self._careful(terms.operation.name, args))
        text = "while (safe == 0 && row <= count) { total += term; row += 1; }"
        self.code(text, safe=is_safe, row=row, count=integer(len(terms.at)), total=total, term=term)

    def _element(self, title: str, numbers: Array, row: Expr) -> Expr:
        return _literal(numbers[0]) if is_same(numbers) else indexed(self._input(title, numbers), row)

    def _weighted(self, vector: Expr, weights: Array) -> Expr:
        self._spend("entry", 2 * len(weights))
        if is_same(weights):
            return binary("*", _literal(weights[0]), call("sum", vector))
        return call("dot_product", self._input("weights", weights), vector)

    def _read(self, column: Column) -> Expr:
        whole, places = self._written[column.operation]
        return self._gathered(_Table(whole, int(places.max()) + 1, places[column.at]))

    def _gathered(self, table: _Table) -> Expr:
        whole, size, at = table
        if not whole.type.axes or is_same(at):
            return indexed(whole, integer(int(at[0]) + 1)) if whole.type.axes else whole
        if not (np.diff(at) == 1).all():
            self._spend("gather", len(at))
            return indexed(whole, self._input("rows", at + 1))
        return whole if len(at) == size else indexed(whole, between(integer(int(at[0]) + 1), integer(int(at[-1]) + 1)))

    def _full(self, value: Expr, size: int) -> Expr:
        return value if value.type.axes or size == 1 else call("rep_vector", value, integer(size))

    def _named(self, value: Expr, size: int = 1, title: str = "part") -> Expr:
        spec = TypeSpec("vector", (integer(size),)) if value.type.axes else TypeSpec("real")
        return self.code.declare(f"{'product' if title == '*' else title}_rows", spec, converted(value, spec.type))

    def _numbers(self, title: str, numbers: Array) -> Expr:
        return _literal(numbers[0]) if is_same(numbers) else self._input(title, numbers)

    def _input(self, title: str, numbers: Array) -> Expr:
        key = numbers.dtype.kind, numbers.shape, numbers.tobytes()
        if key not in self._inputs:
            sizes = tuple(map(integer, numbers.shape))
            kind = "vector" if numbers.ndim == 1 else "matrix"
            spec = TypeSpec("int", (), sizes) if numbers.dtype.kind == "i" else TypeSpec(kind, sizes)
            name = self._context.names.fresh(f"{title}.{len(self._inputs) + 1}")
            decl = Decl(name, spec, role=Role.INPUT, is_constant=True, numbers=numbers, span=self.code.span)
            self.headers.append(Header(decl, span=decl.span))
            self._inputs[key] = decl.var
        return self._inputs[key]

    def _spend(self, name: str, count: int) -> None:
        self.cost += STEP + price(name) * count


def _operands(operation: Operation, at: Array) -> list[Column]:
    """What must be written before some elements of an operation."""
    if not operation.name.endswith("total"):
        return [column.picked(at) for column in operation.operands]
    (terms,) = operation.operands
    if not _is_guarded(terms):
        return [terms]
    args = _operands(terms.operation, terms.at)
    return args if _offsets(terms) is None else _operands(args[0].operation, args[0].at)


def _is_guarded(terms: Column) -> bool:
    """Whether their total has a quick form, which holds unless an operand is extreme."""
    return terms.operation.name in _CAREFUL and len(terms.at) >= FEWEST_GUARDED


def _offsets(terms: Column) -> Array | None:
    """For `log1p_exp` of a sum of short tables and moderate data: those data."""
    operands: Sequence[Column] = terms.operation.operands
    if terms.operation.name != "log1p_exp" or len(operands) > 1 or (constant := operands[0].operation.constant) is None:
        return None
    tables, offsets = operands[0].operation.operands, constant[operands[0].at[terms.at]]
    is_short = sum(table.operation.size for table in tables) < 0.8 * len(terms.at)
    return offsets if is_short and all((t.factor == 1).all() for t in tables) and abs(offsets).max() < 20 else None


def _literal(number: float) -> Expr:
    size = Literal(repr(abs(float(number))), type=REAL)
    return Unary("-", size, type=REAL) if number < 0 else size
