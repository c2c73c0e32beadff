"""The value of a size, where the text or the inputs show it. This steers choices, and proves nothing."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Mapping
from math import prod
from typing import Any

from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role, Stmt

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.floordiv, "%/%": operator.floordiv}
_FUNCTIONS: dict[str, Any] = {"max": max, "min": min, "sum": sum, "size": len, "rows": len}


class SizeReader:
    def __init__(self, body: Iterable[Stmt], inputs: Mapping[str, Any]) -> None:
        self._inputs = inputs
        self._definitions: dict[str, Expr | None] = {}
        self.decls: dict[str, Decl] = {}
        for stmt in st.walk(body):
            stmt = stmt.decl if isinstance(stmt, st.Header) else stmt
            if isinstance(stmt, Decl):
                self.decls[stmt.name] = stmt
                if stmt.value:
                    self._definitions[stmt.name] = stmt.value
            elif isinstance(stmt, st.Assign):
                is_only = stmt.is_whole and stmt.variable not in self._definitions
                self._definitions[stmt.variable] = stmt.value if is_only else None

    def of(self, size: Expr) -> int | None:
        try:
            return max(0, int(self._value(size)))
        except (LookupError, TypeError, ValueError, ArithmeticError, RecursionError):
            return None

    def of_shape(self, shape: Iterable[Expr]) -> int | None:
        sizes = [self.of(size) for size in shape]
        return None if None in sizes else prod(size or 0 for size in sizes)

    def _value(self, expr: Expr) -> Any:
        match expr:
            case ex.Literal():
                return expr.value
            case ex.Var(name) if self.decls[name].role == Role.INPUT:
                return self._inputs[stem(name)]
            case ex.Var(name) if definition := self._definitions[name]:
                return self._value(definition)
            case ex.Unary("-", operand):
                return -self._value(operand)
            case ex.Binary(op, left, right):
                return _OPERATORS[op](self._value(left), self._value(right))
            case ex.Index(base, (index,)):
                return self._value(base)[self._value(index) - 1]
            case ex.Call(name, args):
                return _FUNCTIONS[name](*map(self._value, args))
        raise LookupError
