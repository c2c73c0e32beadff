"""Which rows an index reaches. This is the base of the rules for expressions and statements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from slicstan.analysis.linear import count_from, difference, linear, total
from slicstan.analysis.rows.values import (
    ELEMENT,
    NO_ROWS,
    Change,
    Dependence,
    Loop,
    Row,
    Rows,
    combined,
    is_no_later,
)
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr, substituted, variables
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, binary, constant, int_var, integer

FROM_THE_END = "counts from their end"


@dataclass
class Selection:
    """What some indices pick."""

    dimensions: list[Rows] = field(default_factory=list)
    rows: set[Row] = field(default_factory=set)
    """Those that single indices reach."""
    summed: set[Row] = field(default_factory=set)
    """Those of the dimensions from whose end it picks."""
    fixed: set[Row] = field(default_factory=set)
    """Those of the dimensions in which it picks a fixed place."""
    indices: list[Dependence] = field(default_factory=list)
    """What the indices depend on."""
    looked_up: int | None = None
    """The first dimension that a row's own value indexes, as in `a[g[n]]`."""


class Indexing:
    def __init__(self, change: Change) -> None:
        self.change = change
        self.state: dict[str, Dependence] = {}
        self.loops: list[Loop] = []
        """Outermost first."""
        self.counted: dict[str, frozenset[str]] = {}
        """The axes that computed sizes make, such as `sum(flag)`, each with the variables in its formula."""
        self.looked_up: set[str] = set()
        """Those of them that a row's own value indexes, and that so count groups."""
        self.ragged: set[str] = set()
        """The axes whose rows are reached through sizes or offsets in the data."""

    def number(self, expr: Expr) -> Dependence:
        raise NotImplementedError

    def layout(self, expr: Expr) -> Dependence:
        raise NotImplementedError

    def formula(self, expr: Expr) -> Expr:
        known = {name: self.state[name].formula for name in variables(expr) if name in self.state}
        expr = substituted(ex.unconverted(expr), {name: formula for name, formula in known.items() if formula})
        match expr:
            case ex.Call("max", (inner, ex.Literal("0"))):
                expr = inner
        return total(expr) if expr.type == INT else expr

    def axis_of(self, size: Expr) -> tuple[str, Expr] | None:
        """The axis that a formula is the size of, and what it adds to that size."""
        form, change = linear(size), self.change
        sizes = [term for term in form.terms if term in change.sizes]
        changed = [term for term in sizes if change.sizes[term] in change.axes]
        term = next(iter(changed or [term for term in sizes if form.terms[term] == 1]), None)
        is_plain = term is not None and len(changed) < 2 and form.terms[term] == 1
        return (change.sizes[term], form.without(term).expression()) if term and is_plain else None

    def sized(self, size: Expr) -> Rows:
        """The rows of a dimension of this size. Its last element belongs to the last row."""
        value, formula = self.layout(size), self.formula(size)
        if (found := self.axis_of(formula)) and found[0] in self.change.axes:
            return frozenset([Row(found[0], difference(ELEMENT, found[1]).expression())])
        if not value.is_layout:
            return NO_ROWS
        axis = f"#{formula}"
        self.counted[axis] = frozenset(variables(formula))
        return frozenset([Row(axis, ELEMENT, value.loops)])

    def loop_in(self, formula: Expr) -> Loop | None:
        """The innermost loop with whose variable a formula goes up one by one."""
        terms = linear(formula).terms
        return next((loop for loop in self.loops[::-1] if terms.get(int_var(loop.variable)) == 1), None)

    def is_of_groups(self, rows: Rows) -> bool:
        return all(row.axis in self.looked_up or row.axis not in (*self.change.rows, *self.counted) for row in rows)

    def uncovered(self, rows: Rows, own: Rows) -> tuple[Rows, set[str]]:
        """Those of `rows` that are later than `own` or unrelated, and the axes on which some are earlier."""
        left, earlier = set[Row](), set[str]()
        for row in rows:
            if any(row.axis == each.axis and difference(row.place, each.place) == ({}, 0) for each in own):
                continue
            if any(is_no_later(row, each, self.loops[::-1]) for each in own):
                earlier.add(row.axis)
            elif not any(self._belongs_to(row, each) for each in own):
                left.add(row)
        return frozenset(left), earlier

    def _belongs_to(self, row: Row, own: Row) -> bool:
        """As a row's group does, or its place in a list of rows."""
        is_summed_up = row.axis in self.change.rows and self.is_of_groups(frozenset([own]))
        return row.axis != own.axis and bool(row.loops) and row.loops <= own.loops and not is_summed_up

    def selection(self, base: Dependence, expr: ex.Index) -> Selection:
        found = Selection()
        for at, (index, rows) in enumerate(zip(expr.indices, base.dimensions, strict=False)):
            if isinstance(index, ex.Range):
                self._range(found, expr, index, rows)
                continue
            value, formula = self.layout(index), self.formula(index)
            is_position = not index.type.axes and self.loop_in(formula) is not None
            is_counted = bool(rows) and all(row.axis in self.counted for row in rows) and not self.is_known(expr.base)
            if is_counted and (value.rows or value.along) and not (is_position or value.is_layout):
                self.looked_up.update(row.axis for row in rows)
            elif (
                is_counted
                and value.is_layout
                and any(isinstance(e, ex.Index) or e.type.axes for e in ex.subexpressions(formula))
            ):
                found.indices.append(Dependence().mixed(expr, "goes by codes that are computed from them"))
            if not rows or (self.is_of_groups(rows) and not (is_position or value.is_layout)):
                value = self.number(index) if value.is_layout or value.positions else value
                found.dimensions += value.dimensions
                found.indices.append(value)
                if found.looked_up is None and (value.rows or value.along):
                    found.looked_up = at
            elif index.type.axes:
                found.dimensions.append(
                    self._reached(found, expr, rows, value, ex.Index(formula, (ELEMENT,), type=INT))
                )
            elif value.loops or value.rows:
                found.rows |= self._reached(found, expr, rows, value, formula)
            else:
                (found.summed if value.is_layout or base.mixing else found.fixed).update(rows)
        found.dimensions += base.dimensions[len(expr.indices) :]
        return found

    def _reached(self, found: Selection, expr: Expr, rows: Rows, index: Dependence, formula: Expr) -> Rows:
        """An index that lays rows out is computed again, so what it counts makes no series."""
        loop = self.loop_in(formula)
        is_flat_data = all(row.axis in self.counted for row in rows) and self.is_known(expr)
        value = replace(combined([index]), rows=NO_ROWS if index.is_layout else index.rows)
        found.indices.append(value.mixed(expr, FROM_THE_END) if index.reads_size and not is_flat_data else value)
        is_position = (
            loop and _count_added(formula) == 1 and (loop.axis or not loop.first or not _count_added(loop.first))
        )
        if not (index.is_layout or is_position or (loop and loop.last and self.loop_in(loop.last))):
            self.ragged.update(row.axis for row in rows)
        return frozenset(row.at(formula, index.loops) for row in rows)

    def is_known(self, expr: Expr) -> bool:
        """Whether it reads no parameter and no outcome."""
        raise NotImplementedError

    def _range(self, found: Selection, expr: Expr, index: ex.Range, rows: Rows) -> None:
        ends = [self.layout(end) if end else Dependence() for end in (index.first, index.last)]
        first, last = self.formula(index.first or ONE), index.last and self.formula(index.last)
        start, is_fixed = total(ELEMENT, first, integer(-1)), not any(end.loops or end.rows for end in ends)
        to_the_end = index.last is not None and is_fixed and not ends[0].is_layout and self.sized(index.last)
        if not rows:
            numbers = [self.number(end) for end in index.children() if not to_the_end or end is index.first]
            own = self.sized(count_from(index.first or ONE, index.last)) if index.last and to_the_end else NO_ROWS
            found.dimensions.append(own)
            found.indices.append(combined(numbers).in_series(row.axis for row in own))
        elif last and self.loop_in(last) and not ends[1].reads_size and len(ends[1].loops) == _count_added(last) == 1:
            # A window that ends at the loop's own row.
            found.dimensions.append(NO_ROWS)
            found.rows |= {row.at(last, ends[1].loops) for row in rows}
            window = combined(ends).in_series(row.axis for row in rows)
            found.indices.append(window.mixed(expr, FROM_THE_END) if ends[0].reads_size else window)
        elif not is_fixed:
            both = replace(combined(ends), is_layout=any(end.is_layout for end in ends), reads_size=ends[0].reads_size)
            found.dimensions.append(self._reached(found, expr, rows, both, start))
        elif ends[0].is_layout and last and not self.layout(count_from(first, last)).is_layout and not found.rows:
            found.dimensions.append(NO_ROWS)
            found.summed |= rows
        else:
            found.dimensions.append(frozenset(row.at(start) for row in rows))
            shifted = combined(ends).in_series(row.axis for row in rows if constant(first) != 1)
            found.indices.append(shifted.mixed(expr, FROM_THE_END) if ends[0].is_layout else shifted)

    def adopted(self, rows: Sequence[Row], index: Expr) -> Rows:
        """The rows of a dimension, which had none, once a loop stores values of `rows` at a formula `index`."""
        loop = self.loop_in(index)
        if loop is None:
            return NO_ROWS
        inverse = {loop.variable: binary("-", ELEMENT, difference(index, int_var(loop.variable)).expression())}
        return frozenset(
            Row(row.axis, total(substituted(row.place, inverse)), row.loops - {loop.variable})
            for row in rows
            if loop.variable in variables(row.place) and (loop.is_varying or row.axis not in self.change.axes)
        )


def _count_added(formula: Expr) -> int:
    return sum(factor > 0 and term != ELEMENT for term, factor in linear(formula).terms.items())
