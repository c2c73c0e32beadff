"""Integer expressions as linear forms: a constant plus whole multiples of other expressions."""

from __future__ import annotations

from typing import NamedTuple

from slicstan.syntax.expressions import Binary, Expr, Literal, Unary
from slicstan.syntax.types import INT
from slicstan.types.build import binary, integer


class Linear(NamedTuple):
    terms: dict[Expr, int]
    constant: int

    def plus(self, other: Linear, times: int = 1) -> Linear:
        terms = dict(self.terms)
        for term, factor in other.terms.items():
            terms[term] = terms.get(term, 0) + times * factor
        return Linear(
            {term: factor for term, factor in terms.items() if factor}, self.constant + times * other.constant
        )

    def expression(self) -> Expr:
        parts = [
            (factor > 0, term if abs(factor) == 1 else binary("*", integer(abs(factor)), term))
            for term, factor in self.terms.items()
        ]
        if self.constant or not parts:
            parts.append((self.constant >= 0, integer(abs(self.constant))))
        leader = next((part for part in parts if part[0]), parts[0])
        parts.remove(leader)
        total = leader[1] if leader[0] else Unary("-", leader[1], type=INT)
        for is_added, part in parts:
            total = binary("+" if is_added else "-", total, part)
        return total


_NOTHING = Linear({}, 0)


def linear(expr: Expr) -> Linear:
    match expr:
        case Literal() if expr.type == INT:
            return Linear({}, int(expr.value))
        case Unary("-", operand):
            return _NOTHING.plus(linear(operand), -1)
        case Binary("+" | "-" as op, left, right):
            return linear(left).plus(linear(right), 1 if op == "+" else -1)
        case Binary("*", left, right):
            first, second = linear(left), linear(right)
            if not (first.terms and second.terms):
                scaled, scale = (first, second) if first.terms else (second, first)
                return _NOTHING.plus(scaled, scale.constant)
    return Linear({expr: 1}, 0)


def difference(left: Expr, right: Expr) -> Linear:
    return linear(left).plus(linear(right), -1)


def are_equal(left: Expr, right: Expr) -> bool:
    return difference(left, right) == _NOTHING


def total(*parts: Expr) -> Expr:
    form = _NOTHING
    for part in parts:
        form = form.plus(linear(part))
    return form.expression()


def count_from(first: Expr, last: Expr) -> Expr:
    """`last - first + 1`."""
    return difference(last, first).plus(Linear({}, 1)).expression()
