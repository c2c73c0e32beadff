"""What is known of one value: which rows of the changed axes it comes from, and how."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from slicstan.analysis.dataflow import Node
from slicstan.analysis.linear import difference, linear, total
from slicstan.syntax.expressions import Expr, substituted
from slicstan.types.build import int_var

ELEMENT = int_var("#element")
"""In the rows of a dimension, the index along that dimension."""


class Row(NamedTuple):
    """A row of an axis, which may be one of groups. `place` is its index."""

    axis: str
    place: Expr
    loops: frozenset[str] = frozenset()
    """The variables of the loops with which the place varies."""

    def at(self, element: Expr, loops: Iterable[str] = ()) -> Row:
        return Row(self.axis, total(substituted(self.place, {ELEMENT.name: element})), self.loops.union(loops))


Rows = frozenset[Row]
NO_ROWS: Rows = frozenset()


@dataclass(frozen=True)
class Change:
    """What new data do to a program's axes, which go by name."""

    sizes: Mapping[Expr, str]
    """The axis of each size, such as `N` or `max(g)`, whether it changes or not."""
    axes: Collection[str]
    """Those that change for everything that has their size."""
    rows: Collection[str]
    """The axes of rows."""
    columns: Collection[str]
    """Those that keep their size and hold no groups. What mixes their places is computed again."""
    dimensions: Mapping[str, tuple[str | None, ...]]
    """By public name, the changed axes of an input or a parameter that its sizes do not show."""


@dataclass(eq=False)
class Summary:
    """A value that sums up a changed axis: an expression of a statement, or a variable at the end of a loop."""

    node: Node
    expr: Expr
    is_after_loop: bool = False
    group_axis: str = ""
    """If it sums up the rows of each group."""
    group_loop: Node | None = None
    """The loop over those groups, if it is computed for one at a time."""
    group_dimension: int | None = None
    """Otherwise the dimension that the groups lie along."""
    is_largest: bool = False
    """A size such as `max(g)`, which grows with new data and never shrinks."""
    position_on: str = ""
    """For an element with a fixed index, its axis. Along a series that is a time, and no summary."""


class Mixing(NamedTuple):
    """An expression that combines rows in a way that is not understood."""

    expr: Expr
    how: str = "mixes them"


@dataclass(frozen=True)
class Dependence:
    dimensions: tuple[Rows, ...] = ()
    """For each dimension, the rows that an element along it comes from."""
    rows: Rows = NO_ROWS
    """Those that all the elements come from, as inside a loop over rows."""
    loops: frozenset[str] = frozenset()
    series: frozenset[str] = frozenset()
    """The axes along which it reads earlier rows, or a row's position."""
    factors: frozenset[tuple[str, Node]] = frozenset()
    """The Cholesky factors over an axis that it reads, each with the statement that computes it."""
    mixing: Mixing | None = None
    is_term: bool = False
    """It is computed from densities."""
    is_total: bool = False
    """It adds up terms of the density over an axis."""

    # The rest does not pass through an operation, unless its rule says so.
    formula: Expr | None = None
    """Of an int, in terms of inputs and loop variables."""
    positions: frozenset[str] = frozenset()
    """For an int that counts along some axes."""
    is_layout: bool = False
    """An int that counts or lists rows. It is computed again as a size or an index, and is a summary as a number."""
    reads_size: bool = False
    """An int that is computed from the size of a changed axis."""
    summary: Summary | None = field(default=None, compare=False)
    """For a variable with `is_layout`, what stands for it as a number."""
    group_dimension: int | None = None
    """The dimension along which a loop is summing up each group's rows."""
    is_triangular: bool = False

    @property
    def along(self) -> Rows:
        """The rows of all the dimensions."""
        return NO_ROWS.union(*self.dimensions)

    def shaped(self, dimensions: Iterable[Rows]) -> Dependence:
        return replace(self, dimensions=tuple(dimensions))

    def mixed(self, expr: Expr, how: str = "mixes them") -> Dependence:
        return replace(self, mixing=self.mixing or Mixing(expr, how))

    def in_series(self, axes: Iterable[str]) -> Dependence:
        return replace(self, series=self.series.union(axes))


def combined(parts: Iterable[Dependence], dimensions: Iterable[Rows] = ()) -> Dependence:
    """A value that is computed from some others."""
    rows, loops, series = set[Row](), set[str](), set[str]()
    factors, mixing, is_term, is_total = set[tuple[str, Node]](), None, False, False
    for part in parts:
        rows |= part.rows
        loops |= part.loops
        series |= part.series
        factors |= part.factors
        mixing, is_term, is_total = mixing or part.mixing, is_term or part.is_term, is_total or part.is_total
    found = frozenset(rows), frozenset(loops), frozenset(series), frozenset(factors)
    return Dependence(tuple(dimensions), *found, mixing, is_term, is_total)


def aligned(parts: Iterable[Dependence], count: int) -> tuple[Rows, ...]:
    """The dimensions of a value whose elements come from the same elements of the containers among `parts`."""
    containers = [part.dimensions for part in parts if len(part.dimensions) == count]
    return tuple([NO_ROWS.union(*[each[at] for each in containers]) for at in range(count)])


def as_layout(value: Dependence, parts: Collection[Dependence]) -> Dependence:
    """An int that is computed from other ints in a way that keeps it fit for a size or an index."""
    return replace(
        value,
        positions=frozenset[str]().union(*[part.positions for part in parts]),
        is_layout=any(part.is_layout for part in parts),
        reads_size=any(part.reads_size for part in parts),
    )


def either(first: Dependence, second: Dependence, name: Expr) -> Dependence:
    """A variable where two paths meet. `name` stands for an int whose formulas differ."""
    if first is second or (first == second and first.summary is second.summary):
        return first
    both = first, second
    return replace(
        as_layout(combined(both, aligned(both, len(first.dimensions))), both),
        formula=first.formula if first.formula == second.formula else name,
        summary=first.summary if first.summary is second.summary else None,
        group_dimension=second.group_dimension if first.group_dimension is None else first.group_dimension,
        is_triangular=first.is_triangular and second.is_triangular,
    )


@dataclass
class Loop:
    node: Node
    variable: str
    first: Expr | None = None
    last: Expr | None = None
    """The formulas of its bounds. A `while` has none."""
    axis: str = ""
    """The one that it runs to the end of."""
    is_varying: bool = False
    """Whether its bounds can differ from those in the fit."""
    jumps: Dependence = Dependence()
    """What decides whether the rest of the body runs."""
    exits: list[dict[str, Dependence]] = field(default_factory=list)


def latest(index: Expr, loop: Loop) -> Expr:
    """The largest value that an index takes in a loop."""
    step = linear(index).terms.get(int_var(loop.variable), 0)
    end = loop.last if step > 0 else loop.first
    return total(substituted(index, {loop.variable: end})) if step and end else index


def is_no_later(row: Row, other: Row, loops: Iterable[Loop]) -> bool:
    """`loops` go outwards. What is subtracted, as the `lag` of `t - lag`, is taken not to be negative."""
    if row.axis != other.axis:
        return False
    gap = difference(row.place, other.place)
    for loop in loops if gap.terms else ():
        gap = linear(latest(gap.expression(), loop))
    return gap.constant <= 0 and all(factor < 0 and term.type == ELEMENT.type for term, factor in gap.terms.items())
