"""How large things are, where the text or the advice shows it. This steers choices, and proves nothing."""

from __future__ import annotations

import operator
from collections.abc import Iterable
from math import prod
from typing import Any

from slicstan.analysis.dataflow import Flow
from slicstan.analysis.formula import Axis, unchecked
from slicstan.analysis.linear import count_from
from slicstan.rewrites.base import Advice
from slicstan.rewrites.conjugacy.families import Rows
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv, "%/%": operator.floordiv}
_FUNCTIONS: dict[str, Any] = {"max": max, "min": min, "sum": sum, "size": len, "rows": len}


class Sizes:
    def __init__(self, flow: Flow, advice: Advice) -> None:
        self._flow, self._advice = flow, advice
        self.inputs = [name for name, decl in flow.decls.items() if decl.role == Role.INPUT]

    def of(self, size: Expr) -> int | None:
        try:
            return max(0, int(self._value(unchecked(size))))
        except (LookupError, TypeError, ValueError, ArithmeticError):
            return None

    def of_parameter(self, name: str) -> int | None:
        return _product(map(self.of, self._flow.decls[name].spec.shape))

    def of_all(self, names: Iterable[str]) -> int | None:
        sizes = list(map(self.of_parameter, names))
        return None if None in sizes else sum(filter(None, sizes))

    def of_axes(self, axes: Iterable[Axis]) -> int | None:
        return _product(self.of(count_from(axis.first, axis.last)) for axis in axes)

    def of_rows(self, rows: Rows) -> int | None:
        """Ragged rows are taken to be as many as the longest input has elements."""
        count = None if rows.is_replayed else self.of_axes(rows.axes)
        if count is not None or self._advice.inputs is None:
            return count
        return max((self.of_parameter(name) or 0 for name in self.inputs), default=0)

    def _value(self, expr: Expr) -> Any:
        match expr:
            case ex.Literal():
                return expr.value
            case ex.Var(name):
                flow = self._flow
                if flow.decls[name].role == Role.INPUT:
                    return (self._advice.inputs or {})[stem(name)]
                (write,) = flow.writes[name]
                return self._value(write.whole_value or ex.Text(""))
            case ex.Unary("-", operand):
                return -self._value(operand)
            case ex.Binary(op, left, right):
                return _OPERATORS[op](self._value(left), self._value(right))
            case ex.Index(base, (index,)):
                return self._value(base)[self._value(index) - 1]
            case ex.Call(name, args):
                return _FUNCTIONS[name](*map(self._value, args))
        raise LookupError


def _product(sizes: Iterable[int | None]) -> int | None:
    known = list(sizes)
    return None if None in known else prod(size or 0 for size in known)
