"""Formulas: scalar expressions in inputs, parameters, final values and indices, with three more kinds of node."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from slicstan.analysis.dataflow import Node
from slicstan.syntax.expressions import Expr, Var, is_lazy, subexpressions
from slicstan.types.build import constant

MOST_UNROLLED = 4


class NoFormula(Exception):
    """A value cannot be written as one formula."""


class Axis(NamedTuple):
    variable: Var
    first: Expr
    last: Expr

    def few_values(self) -> range | None:
        """Its values, if the text shows them and they are few."""
        first, last = constant(self.first), constant(self.last)
        if first is None or last is None or not 0 <= last - first < MOST_UNROLLED:
            return None
        return range(int(first), int(last) + 1)


@dataclass(frozen=True, slots=True)
class Sum(Expr):
    axis: Axis
    body: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.axis.first, self.axis.last, self.body

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Sum(Axis(self.axis.variable, children[0], children[1]), children[2], type=self.type)


@dataclass(frozen=True, slots=True)
class Within(Expr):
    """An index, which fails unless it is from 1 to `size`. It keeps the check of an array that is gone."""

    index: Expr
    size: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.index, self.size

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Within(children[0], children[1], type=self.type)


@dataclass(frozen=True, slots=True)
class Passing(Expr):
    """Data that the statement can read, and that only running the program can give: a counter, for example."""

    variable: Var
    value: Node


def unchecked(index: Expr) -> Expr:
    return unchecked(index.index) if isinstance(index, Within) else index.map(unchecked)


def mentions(expr: Expr, names: Container[str]) -> bool:
    return any(type(part) is Var and part.name in names for part in subexpressions(expr))


def varies(expr: Expr, indices: Container[str]) -> bool:
    """Whether a formula can change with some indices, or from one run of its statement to the next."""
    return any(type(part) is Passing or (type(part) is Var and part.name in indices) for part in subexpressions(expr))


def is_computable(formula: Expr) -> bool:
    """Whether each of its sums can be computed ahead of it, which a test that protects one forbids."""
    return not has_node(formula, Sum) if is_lazy(formula) else all(map(is_computable, formula.children()))


def has_node(expr: Expr, kind: type[Expr]) -> bool:
    return any(type(part) is kind for part in subexpressions(expr))
