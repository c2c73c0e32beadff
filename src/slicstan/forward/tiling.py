"""Whether some statements, together, reach each element of a variable exactly once."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations

from slicstan.analysis.coverage import Box, Interval, resolved
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.invariance import expanded, is_valid_size
from slicstan.analysis.linear import are_equal, count_from, linear, total
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Expr, Range, Var, index_expressions, substituted, variables
from slicstan.syntax.statements import Decl, Role
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, constant

# Joining boxes takes cubic time.
_MOST_BOXES = 100


class _Unknown(Exception):
    pass


def tiles(flow: Flow, declared: Node, places: Mapping[Node, Expr]) -> bool:
    """`places` holds what each statement reaches. This is asked of each execution of the declaration."""
    try:
        return _Tiling(flow, declared, places).is_whole()
    except _Unknown:
        return False


class _Tiling:
    def __init__(self, flow: Flow, declared: Node, places: Mapping[Node, Expr]) -> None:
        assert isinstance(declared.stmt, Decl)
        self._flow, self._declared, self._places = flow, declared, places
        self._shape = [self._fixed(size, declared) for size in declared.stmt.spec.shape]
        self._relevant = {at for node in places for at in (node, *node.ancestors())}

    def is_whole(self) -> bool:
        start, last = self._declared, max(node.position for node in self._places)
        if any(start.position < jump.position < last for loop in start.loops for jump in loop.jumps):
            return False
        siblings = [node for node in self._relevant if node.parent is start.parent and node.arm == start.arm]
        boxes = self._boxes(sorted(siblings, key=lambda node: node.position))
        return _are_same(boxes, [tuple((ONE, size) for size in self._shape)])

    def _fixed(self, expr: Expr, at: Node) -> Expr:
        """In terms of loop variables, and of values that stay the same while the variable lives."""
        start = self._declared

        def is_stable(value: Node) -> bool:
            is_given = isinstance(value.stmt, Decl) and value.stmt.role != Role.ASSIGNED and value.loops == start.loops
            return value.position < start.position or is_given or isinstance(value.stmt, st.For)

        fixed = expanded(expr, at, is_stable) if at.values.keys() >= set(variables(expr)) else None
        if fixed is None:
            raise _Unknown
        return resolved(self._flow, fixed)

    def _boxes(self, nodes: list[Node]) -> list[Box]:
        boxes = [box for node in nodes if node in self._relevant for box in self._of_statement(node)]
        if len(boxes) > _MOST_BOXES:
            raise _Unknown
        while joined := next(((a, b, c) for a, b in permutations(boxes, 2) if (c := self._joined(a, b))), None):
            boxes.remove(joined[0])
            boxes[boxes.index(joined[1])] = joined[2]
        return boxes

    def _of_statement(self, node: Node) -> list[Box]:
        stmt = node.stmt
        if node in self._places:
            indices = index_expressions(self._places[node])
            given = [self._interval(index, size, node) for index, size in zip(indices, self._shape, strict=False)]
            return [(*given, *[(ONE, size) for size in self._shape[len(indices) :]])]
        if isinstance(stmt, st.For) and not node.jumps:
            ends = self._fixed(stmt.first, node), self._fixed(stmt.last, node)
            return [_swept(box, stmt.index, *ends) for box in self._boxes(node.children[0])]
        if isinstance(stmt, st.If):
            then, otherwise = (self._boxes(arm) for arm in node.children)
            if _are_same(then, otherwise):
                return otherwise
            test = self._fixed(stmt.test, node)
            if _are_same(then, _assuming(test, "==", otherwise)):
                return otherwise
            if _are_same(_assuming(test, "!=", then), otherwise):
                return then
        raise _Unknown

    def _interval(self, index: Expr, size: Expr, at: Node) -> Interval:
        if isinstance(index, Range):
            first, last = index.first, index.last
            return self._fixed(first, at) if first else ONE, self._fixed(last, at) if last else size
        if index.type != INT:
            raise _Unknown
        return self._fixed(index, at), self._fixed(index, at)

    def _joined(self, first: Box, second: Box) -> Box | None:
        axes = [axis for axis, pair in enumerate(zip(first, second, strict=True)) if not _is_same(*pair)]
        if len(axes) != 1:
            return None
        axis = axes[0]
        low, high = first[axis], second[axis]
        if are_equal(total(low[1], ONE), high[0]) and self._is_sound(low, axis) and self._is_sound(high, axis):
            return *first[:axis], (low[0], high[1]), *first[axis + 1 :]
        return None

    def _is_sound(self, interval: Interval, axis: int) -> bool:
        """If `a:b` has a negative length, its neighbours overlap. At the rim, one of them is then out of range."""
        is_at_rim = are_equal(interval[0], ONE) or are_equal(interval[1], self._shape[axis])
        return is_at_rim or is_valid_size(self._flow, count_from(*interval))


def _swept(box: Box, index: str, first: Expr, last: Expr) -> Box:
    axes = [axis for axis, interval in enumerate(box) if index in variables(*interval)]
    if len(axes) != 1 or not are_equal(*box[axes[0]]):
        raise _Unknown
    form = linear(box[axes[0]][0])
    step = form.terms.get(Var(index))
    if step not in (1, -1) or variables(*form.terms).count(index) != 1:
        raise _Unknown
    low, high = (total(substituted(box[axes[0]][0], {index: end})) for end in (first, last)[:: step or 1])
    return *box[: axes[0]], (low, high), *box[axes[0] + 1 :]


def _assuming(test: Expr, op: str, boxes: list[Box]) -> list[Box]:
    """The boxes with `c` for `t`, if the test is `t op c`."""
    match test:
        case Binary(given, Var(name), value) if given == op and value.type == INT and constant(value) is not None:
            return [tuple((substituted(a, {name: value}), substituted(b, {name: value})) for a, b in x) for x in boxes]
    return boxes


def _is_same(first: Interval, second: Interval) -> bool:
    return all(map(are_equal, first, second))


def _are_same(first: list[Box], second: list[Box]) -> bool:
    return len(first) == len(second) and all(all(map(_is_same, a, b)) for a, b in zip(first, second, strict=True))
