"""How each term of a program depends on the axes that new data change.

A value is one of these. Only listed forms are understood, and any other is `mixing`.

| it | and is found as |
|---|---|
| is for one row, from that row | `Dependence.dimensions` and `rows` |
| sums up an axis, or the rows of each group | a `Summary` |
| lays rows out | `is_layout` |
| reads earlier rows or its position, so that it stays the same when rows are added | `series` |
| comes from a Cholesky factor or a multivariate normal over rows | `factors` |

Each expression must be an object of its own, since summaries are known by identity, and calls such as `segment` must
have been made ranges by `operations.as_index`.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Container, Sequence
from dataclasses import replace

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.linear import difference, linear, total
from slicstan.analysis.rows.expressions import Expressions
from slicstan.analysis.rows.indexing import FROM_THE_END
from slicstan.analysis.rows.values import (
    ELEMENT,
    NO_ROWS,
    Change,
    Dependence,
    Loop,
    Row,
    Rows,
    Summary,
    as_layout,
    combined,
    either,
    latest,
)
from slicstan.analysis.shapes import Functions
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, index_expressions, substituted
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, binary, int_var

_MOST_ROUNDS = 8
_State = dict[str, Dependence]


class RowDependence(Expressions):
    """`unknown` holds what depends on parameters or outcomes, and `summing` what only adds up the density."""

    def __init__(
        self, flow: Flow, functions: Functions, change: Change, unknown: Container[Node], summing: Container[Node]
    ) -> None:
        super().__init__(flow, functions, change, unknown)
        self.terms: dict[Node, Dependence] = {}
        """Of each statement that adds to the density."""
        self.declared: dict[str, Dependence] = {}
        """Each variable as it is declared. A parameter has the rows of the loops around it."""
        self.gathered: dict[tuple[Node, str], Summary] = {}
        """The variables that loops leave as summaries."""
        self.varying: set[Node] = set()
        """The loops and branches whose course the rows decide."""
        self._controls: list[Dependence] = []
        self._depths: dict[str, tuple[int, int]] = {}
        """How many controls, and how many loops, are around each declaration."""
        self._summing = summing
        self._run(flow.top)

    def _run(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            self._start(node)
            match stmt := node.stmt:
                case Decl():
                    self._declare(stmt)
                case st.Assign() if not self._is_last_round(node):
                    self._assign(stmt)
                case st.Tilde(value) | st.AddTarget(value):
                    self.terms[node] = combined([self.number(value), self.control])
                case st.If():
                    self._branch(node, stmt)
                case st.For() | st.While():
                    self._loop(node, stmt)
                case st.Jump(keyword):
                    self._jump(keyword)
                case st.Block():
                    self._run(node.children[0])

    def _start(self, node: Node) -> None:
        self.node, self.summaries[node] = node, {}
        self.is_in_term = node in self._summing and (node.is_density or isinstance(node.stmt, st.Assign))
        self.control = combined([*self._controls, *[loop.jumps for loop in self.loops]])

    def _declare(self, decl: Decl) -> None:
        named = self.change.dimensions.get(stem(decl.name), ()) if decl.role != Role.ASSIGNED else ()
        shape = decl.spec.shape[: decl.spec.type.axes]
        named = (*[None] * len(shape), *named)[-len(shape) :] if shape else ()
        dimensions = [
            self.sized(size) or frozenset([Row(axis, ELEMENT)] if axis else [])
            for size, axis in zip(shape, named, strict=True)
        ]
        value = Dependence(tuple(dimensions))
        if decl.role != Role.ASSIGNED:
            limits = [self.number(limit) for limit in decl.spec.limits if decl.role == Role.PARAMETER]
            loops = frozenset(loop.variable for loop in self.loops)
            value = combined([*limits, Dependence(rows=self.control.rows, loops=loops)], dimensions)
            value = self._with_size(replace(value, formula=decl.var if decl.spec.type == INT else None))
        if decl.role == Role.INPUT:
            self.summaries[self.node] = {}
        self.state[decl.name] = self.declared[decl.name] = value
        self._depths[decl.name] = len(self._controls), len(self.loops)

    def _with_size(self, value: Dependence) -> Dependence:
        is_size = value.formula is not None and self.change.sizes.get(value.formula) in self.change.axes
        return replace(value, is_layout=True, reads_size=True) if is_size else value

    def _siblings(self, node: Node) -> list[Node]:
        """The statements just before and after it. The node itself stands in where there is none."""
        siblings = node.parent.children[node.arm] if node.parent else self.flow.top
        at = bisect_left(siblings, node.position, key=lambda each: each.position)
        return [siblings[max(at - 1, 0)], siblings[min(at + 1, len(siblings) - 1)]]

    def _is_last_round(self, node: Node) -> bool:
        """Whether an assignment is the one that the loop before it would make next, as `K[N, N] = ...` often is."""
        before = self._siblings(node)[0] if isinstance(node.stmt, st.Assign) and node.inherits else None
        loop = before and before.stmt
        if not isinstance(loop, st.For) or self.axis_of(self.formula(loop.last)) is None:
            return False
        step = {loop.index: total(loop.last, ONE)}
        return any(stmt.map(lambda expr: substituted(expr, step)) == node.stmt for stmt in loop.body)

    def _assign(self, stmt: st.Assign) -> None:
        name, (controls, loops) = stmt.variable, self._depths[stmt.variable]
        given = self.layout(stmt.value) if stmt.place.type.kind == "int" else self.number(stmt.value)
        context = [*self._controls[controls:], *[loop.jumps for loop in self.loops[loops:]]]
        value = as_layout(combined([given, *context], given.dimensions), [given])
        value = replace(value, rows=frozenset(map(self._among_members, value.rows)))
        if stmt.is_whole:
            value = self._stored(value, self.declared[name].dimensions)
            formula = self.formula(stmt.value) if stmt.place.type == INT else None
            is_plain = not any(each.rows for each in context)
            value = replace(value, formula=formula, is_triangular=given.is_triangular)
            self.state[name] = replace(value, summary=given.summary if is_plain else None)
        elif isinstance(stmt.place, ex.Index) and isinstance(stmt.place.base, ex.Var):
            self.state[name] = self._updated(stmt.place, value)
        else:
            old = self.state[name]
            value = combined([old, value, *map(self.number, index_expressions(stmt.place))], old.dimensions)
            self.state[name] = value.mixed(stmt.place) if value.along or given.along else value

    def _stored(self, value: Dependence, declared: Sequence[Rows]) -> Dependence:
        dimensions = []
        for rows, own in zip(value.dimensions, declared, strict=True):
            later, earlier = self.uncovered(rows, own)
            value = value if later else value.in_series(earlier)
            dimensions.append(rows if later else own)
        return value.shaped(dimensions)

    def _updated(self, place: ex.Index, value: Dependence) -> Dependence:
        """The variable once some of its elements have the value."""
        name = ex.variables(place.base)[0]
        old = self.state[name]
        dimensions, kept = list(old.dimensions), iter(value.dimensions)
        for at, index in enumerate((*place.indices, *[None] * len(dimensions))[: len(dimensions)]):
            rows = next(kept) if index is None or index.type.axes else NO_ROWS
            if not dimensions[at] and (index is None or index == ex.Range(None, None)):
                dimensions[at] = rows
            elif not dimensions[at] and index is not None and not index.type.axes:
                dimensions[at] = self.adopted([*value.rows], self.formula(index))
        found = self.selection(old.shaped(dimensions), place)
        indices = combined(found.indices)
        # What a group's rows share, such as its effect, belongs to each of them.
        members = {Row(row.axis, ELEMENT, row.loops) for rows in found.dimensions for row in rows if row.loops}
        own = frozenset({self._among_members(row) for row in found.rows} | members)
        left, earlier = self.uncovered(value.rows | indices.rows, own)
        result = combined([old, replace(value, rows=left), replace(indices, rows=NO_ROWS)], dimensions)
        result = as_layout(result, [old, value]).in_series([*earlier, *[row.axis for row in found.fixed]])
        for rows, target in zip(value.dimensions, found.dimensions, strict=True):
            later, earlier = self.uncovered(rows, target)
            result = result.mixed(place) if later else result.in_series(earlier)
        group = old.group_dimension
        if group is None and left:
            group = self._group_dimension(place, left) if found.looked_up is None else found.looked_up
        return replace(result.mixed(place, FROM_THE_END) if found.summed else result, group_dimension=group)

    def _among_members(self, row: Row) -> Row:
        """A row with the loop over groups that a test such as `g[n] == j` ties it to."""
        tied = [each.loops for each in self.control.rows if each.axis == row.axis and row.loops <= each.loops]
        return Row(row.axis, row.place, row.loops.union(*tied))

    def _group_dimension(self, place: ex.Index, rows: Rows) -> int | None:
        loops = {name for row in rows if row.axis in self.change.rows or row.axis in self.counted for name in row.loops}
        of_groups = [loop for loop in self.loops if loop.axis and loop.axis not in self.change.rows]
        wanted = [int_var(loop.variable) for loop in of_groups if loop.variable in loops]
        return next((at for at, i in enumerate(place.indices) if i.type == INT and self.formula(i) in wanted), None)

    def _branch(self, node: Node, stmt: st.If) -> None:
        inner = [*st.walk(stmt.then), *st.walk(stmt.otherwise)]
        assigned = [self.declared[name] for name in st.assigned_variables(inner) if name in self._outside(node)]
        is_on_rows = any(each.along for each in assigned) or any(isinstance(s, (st.Tilde, st.AddTarget)) for s in inner)
        test = self._guard_of_next(stmt) or self.test(stmt.test, is_on_rows=is_on_rows)
        test = self._with_membership(stmt.test, combined([test]))
        if test.rows or test.series:
            self.varying.add(node)
        before, ends = dict(self.state), []
        for arm, nodes in enumerate(node.children):
            self.state = dict(before)
            self._controls.append(self._without_membership(test) if arm else test)
            self._run(nodes)
            self._controls.pop()
            ends.append(self.state)
        self.state = self._met(before, ends, f"if {node.position}")

    def _outside(self, node: Node) -> set[str]:
        return {name for name in self.declared if not node.contains(self.flow.declared_at[name])}

    def _guard_of_next(self, stmt: st.If) -> Dependence | None:
        """`if (t < N)` around statements about row `t + 1` only keeps them within the axis."""
        if not (isinstance(stmt.test, ex.Binary) and stmt.test.op in ("<", "<=", ">", ">=", "==", "!=")):
            return None
        sides = [self.layout(side) for side in stmt.test.children()]
        if not (any(side.reads_size for side in sides) and any(side.positions for side in sides)):
            return None
        position, size = map(self.formula, stmt.test.children())
        axis, loop = self.axis_of(size), self.loop_in(position)
        if not (axis and loop and stmt.test.op in ("<", "<=", "!=") and not stmt.otherwise):
            return combined(sides).mixed(stmt.test, FROM_THE_END)
        index = total(binary("-", position, axis[1]), *[ONE] * (stmt.test.op != "<="))
        return Dependence(rows=frozenset([Row(axis[0], index, frozenset([loop.variable]))]))

    def _with_membership(self, expr: Expr, test: Dependence) -> Dependence:
        """Under `g[n] == j`, the rows are those of group `j`."""
        if isinstance(expr, ex.Binary) and expr.op == "&&":
            return self._with_membership(expr.left, self._with_membership(expr.right, test))
        is_equal = isinstance(expr, ex.Binary) and expr.op == "==" and expr.left.type == expr.right.type == INT
        sides = [self.formula(side) for side in expr.children()] if is_equal else []
        groups = [
            each.variable
            for each in self.loops
            if int_var(each.variable) in sides and each.axis not in self.change.rows
        ]
        rows = [Row(row.axis, row.place, row.loops.union(groups)) for row in test.rows if row.axis in self.change.rows]
        return replace(test, rows=test.rows.union(rows)) if groups else test

    def _without_membership(self, test: Dependence) -> Dependence:
        own = [
            row for row in test.rows if not any(row[:2] == each[:2] and each.loops < row.loops for each in test.rows)
        ]
        return replace(test, rows=frozenset(own))

    def _met(self, before: _State, ends: Sequence[_State], place: str) -> _State:
        state = {name: ends[0][name] for name in before}
        for end in ends[1:]:
            state = {name: either(state[name], end[name], int_var(f"{name} at {place}")) for name in before}
        return state

    def _jump(self, keyword: str) -> None:
        loop = self.loops[-1]
        stopped = [row.axis for row in self.control.rows if keyword == "break" and loop.variable in row.loops]
        loop.jumps = self.control.in_series(stopped)
        loop.exits.append(dict(self.state))

    def _loop(self, node: Node, stmt: st.For | st.While) -> None:
        loop, control = self._opened(node, stmt)
        carried = st.assigned_variables(stmt.body) & self.state.keys()
        before = self.state | {name: self.declared[name] for name in carried if self._is_filled(loop, name)}
        start = before | {name: self._carried(loop, name, before[name]) for name in carried}
        self.loops.append(loop)
        for _ in range(_MOST_ROUNDS):
            self.state, loop.exits = dict(start), []
            if isinstance(stmt, st.While):
                control = self._while_test(loop, stmt.test)
            self._controls.append(control)
            self._run(node.children[0])
            self._controls.pop()
            end = self._met(before, [before, self.state, *loop.exits], f"end {node.position}")
            again = start | {
                name: either(start[name], self._from_earlier(loop, name, end[name]), ONE) for name in carried
            }
            if again == start and not (loop.jumps.series - control.series):
                break
            start, control = again, control.in_series(loop.jumps.series)
        else:
            end |= {name: end[name].mixed(self.flow.decls[name].var) for name in carried}
            self.terms |= {
                at: term.mixed(stmt.expressions()[-1]) for at, term in self.terms.items() if node.contains(at)
            }
        self.loops.pop()
        self.state = end | {name: self._left(loop, name, end[name]) for name in carried}
        self.varying.update([node] * loop.is_varying)

    def _is_filled(self, loop: Loop, name: str) -> bool:
        """Whether a loop assigns every element of a vector before reading any, so that nothing of it is left."""
        shape, place = self.flow.decls[name].spec.shape, ex.Index(ex.Var(name), (int_var(loop.variable),))
        writes = [
            node for node in loop.node.children[0] if isinstance(node.stmt, st.Assign) and node.stmt.place == place
        ]
        if not writes or loop.node.jumps or len(shape) != 1 or (loop.first, loop.last) != (ONE, self.formula(shape[0])):
            return False
        return not any(loop.node.contains(node) for node in self.flow.readers[name])

    def _opened(self, node: Node, stmt: st.For | st.While) -> tuple[Loop, Dependence]:
        if not isinstance(stmt, st.For):
            return Loop(node, f"while {node.position}"), Dependence()
        ends = [self.layout(stmt.first), self.layout(stmt.last)]
        first, last, index = self.formula(stmt.first), self.formula(stmt.last), int_var(stmt.index)
        bounds, axis = as_layout(combined(ends), ends), self.axis_of(last)
        loop = Loop(node, stmt.index, first, last, axis[0] if axis else "")
        loop.is_varying = bool(bounds.is_layout or bounds.rows or bounds.positions)
        loops = bounds.loops | {stmt.index} if not axis else frozenset([stmt.index])
        is_cut_short = any(map(self._is_last_round, self._siblings(node)[1:]))
        rows = frozenset(row.at(index, loops) for row in self.sized(total(stmt.last, *[ONE] * is_cut_short)))
        is_counted = any(row.axis in self.counted for row in rows)
        positions = frozenset(row.axis for row in rows if not is_counted) | bounds.positions
        is_layout = ends[0].is_layout or is_counted
        self.state[stmt.index] = Dependence(
            (), NO_ROWS, loops, formula=index, positions=positions, is_layout=is_layout, reads_size=ends[0].reads_size
        )
        control = Dependence(rows=rows | bounds.rows, mixing=bounds.mixing)
        return loop, control.mixed(stmt.first, FROM_THE_END) if ends[0].reads_size else control

    def _while_test(self, loop: Loop, test: Expr) -> Dependence:
        """A bound that counts rows makes it a loop over them, in an order that is not known."""
        self._start(loop.node)
        is_bound = isinstance(test, ex.Binary) and test.op in ("<", "<=", ">", ">=", "!=")
        sides = [self.layout(side) for side in test.children()] if is_bound else [self.number(test)]
        value = combined(sides)
        loop.is_varying = bool(value.rows) or any(side.is_layout for side in sides)
        if not any(side.is_layout for side in sides):
            return value
        self.counted[axis := f"#{loop.variable}"] = frozenset(ex.variables(test))
        return replace(value, rows=value.rows | {Row(axis, int_var(loop.variable), frozenset([loop.variable]))})

    def _carried(self, loop: Loop, name: str, value: Dependence) -> Dependence:
        """A variable at the start of any round."""
        is_int = self.flow.decls[name].spec.type == INT
        formula = int_var(f"{name} in {loop.node.position}") if is_int else None
        loops = value.loops | {loop.variable} if not value.dimensions else value.loops
        return replace(value, formula=formula, loops=loops, summary=None)

    def _from_earlier(self, loop: Loop, name: str, value: Dependence) -> Dependence:
        """A variable as the next round finds it."""
        own = {row for row in value.rows if loop.variable in row.loops}
        readers = [node for node in self.flow.readers[name] if loop.node.contains(node)]
        if all(_adds_to(node, name) for node in readers) and self.flow.decls[name].spec.type.kind != "int":
            return self._carried(loop, name, replace(value, rows=value.rows - own))  # A sum has no order.
        value = self._carried(loop, name, replace(value, rows=value.rows - own))
        decl, axes = self.flow.decls[name], {row.axis for row in own}
        is_int = decl.spec.type.kind == "int"
        value = replace(value, positions=value.positions | axes) if is_int else value.in_series(axes)
        is_in_order = all(
            int_var(loop.variable) in linear(row.place).terms and row.axis not in self.counted for row in own
        )
        if is_in_order:
            return value
        return replace(value, is_layout=True) if is_int else value.mixed(decl.var)

    def _left(self, loop: Loop, name: str, value: Dependence) -> Dependence:
        """A variable after a loop. What it has gathered from several rows is a summary, or belongs to the last."""
        decl, gone = self.flow.decls[name], {loop.variable}
        summed = frozenset(row for row in value.rows if loop.variable in row.loops)
        formula = int_var(f"{name} after {loop.node.position}") if decl.spec.type == INT else None
        value = replace(value, rows=value.rows - summed, loops=value.loops - gone, formula=formula)
        self.gathered.pop((loop.node, name), None)
        if any(loop.variable in row.loops for row in value.along):
            value = value.shaped(self.declared[name].dimensions).mixed(decl.var)
        if not summed:
            return value
        last = frozenset(Row(row.axis, latest(row.place, loop), row.loops - gone) for row in summed)
        if all(map(self._is_up_to_a_row, last)):
            return replace(value, rows=value.rows | last).in_series(row.axis for row in last)
        writes = [write for write in self.flow.writes[name] if loop.node.contains(write)]
        if value.is_term or all(write in self._summing and write in self._unknown for write in writes):
            return replace(value, is_term=True, is_total=True)
        group, at = self.group_loop(summed), value.group_dimension
        if at is not None and group:
            return replace(value, rows=value.rows | last)  # The loop over the groups is still filling it.
        summary = Summary(loop.node, decl.var, is_after_loop=True)
        axis = self.axis_of(self.formula(decl.spec.shape[at])) if at is not None else None
        if at is not None and axis and axis[0] not in self.change.rows and difference(axis[1], ONE) == ({}, -1):
            is_understood = not value.rows and value.along == value.dimensions[at]
            summary.group_axis, summary.group_dimension = axis[0], at
        else:
            is_understood = self.is_by_group(value, group)
            summary.group_axis, summary.group_loop = (group.axis, group.node) if group and group.axis else ("", None)
        is_int = decl.spec.type.kind == "int"
        if not is_understood:
            return (
                replace(value, is_layout=True, positions=frozenset(), mixing=None) if is_int else value.mixed(decl.var)
            )
        self.gathered[loop.node, name] = summary
        plain = Dependence(value.dimensions, value.rows, value.loops, formula=formula)
        return replace(plain, is_layout=True, summary=summary) if is_int else plain

    def _is_up_to_a_row(self, row: Row) -> bool:
        """Whether an outer loop's own row bounds it, as it does the lags of an autoregression."""
        added = [term for term, factor in linear(row.place).terms.items() if factor > 0]
        return len(added) == 1 and self.loop_in(row.place) is not None and row.axis not in self.counted


def _adds_to(node: Node, name: str) -> bool:
    """Whether a statement reads a variable only as in `total += x`."""
    match node.stmt:
        case st.Assign(place, ex.Binary("+" | "-", left, right)) if node.variable == name:
            return left == place and name not in ex.variables(right)
    return False
