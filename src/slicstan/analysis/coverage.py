"""Whether some statements, together, reach every element of a variable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.invariance import before
from slicstan.analysis.linear import Linear, count_from, linear, total
from slicstan.syntax.expressions import Expr, Range, Var, variables
from slicstan.syntax.statements import For
from slicstan.syntax.types import Level
from slicstan.types.build import ONE, constant

Interval = tuple[Expr, Expr]
Box = tuple[Interval, ...]
"""The first and last index on each axis."""


def loops_since(use: Node, start: Node | None) -> list[Node] | None:
    """The loops between `start` and a later statement, if nothing else decides whether that statement runs."""
    if start and not (start.position <= use.position and (start.parent is None or start.parent.contains(use))):
        return None
    inner = [ancestor for ancestor in use.ancestors() if not (start and ancestor.contains(start))]
    if not all(isinstance(loop.stmt, For) and not loop.jumps and loop.level == Level.DATA for loop in inner):
        return None
    skips = [
        jump for loop in use.loops for jump in loop.jumps if start and start.position < jump.position < use.position
    ]
    return None if skips else inner[::-1]


def box_of(indices: Sequence[Expr], shape: Sequence[Expr], use: Node, start: Node) -> Box | None:
    """The elements that `x[indices]` reaches each time `start` runs, in terms of values from before `start`."""
    loops = loops_since(use, start)
    if loops is None:
        return None
    unused = {loop.variable: loop for loop in loops}
    box: list[Interval] = []
    for index, size in zip(indices, shape, strict=False):
        ends = (index.first or ONE, index.last or size) if isinstance(index, Range) else (index, index)
        moving = [name for name in variables(index) if name in unused]
        if index.type.is_scalar and len(moving) == 1:
            interval = _swept(index, unused.pop(moving[0]), use, start)
        elif index.type.is_scalar or isinstance(index, Range):
            first, last = (end if end is size else before(end, use, start) for end in ends)
            interval = (first, last) if first and last else None
        else:
            interval = None
        if not interval:
            return None
        box.append(interval)
    if any(_can_be_empty_for_some(loop, start, has_axes=bool(box)) for loop in unused.values()):
        return None
    return *box, *[(ONE, size) for size in shape[len(box) :]]


def ragged_loops(use: Node, read_at: Node) -> tuple[Node, ...]:
    """Those between the statement that reads an element and the one that uses its value."""
    loops = [loop for loop in use.loops if not loop.contains(read_at) and isinstance(loop.stmt, For)]
    return tuple(loop for loop in loops if _can_be_empty_for_some(loop, read_at.outermost, has_axes=True))


def _swept(index: Expr, loop: Node, use: Node, start: Node) -> Interval | None:
    assert isinstance(loop.stmt, For)
    form, variable = linear(index), Var(loop.stmt.index)
    if form.terms.get(variable) != 1:
        return None
    shift = before(form.plus(Linear({variable: 1}, 0), -1).expression(), use, start)
    first, last = before(loop.stmt.first, loop, start), before(loop.stmt.last, loop, start)
    return (total(first, shift), total(last, shift)) if shift and first and last else None


def _can_be_empty_for_some(loop: Node, start: Node, *, has_axes: bool) -> bool:
    """A loop over the data counts as running. A ragged one may well skip some elements."""
    assert isinstance(loop.stmt, For)
    size = before(count_from(loop.stmt.first, loop.stmt.last), loop, start)
    known = constant(size) if size else None
    return has_axes if size is None else known is not None and known <= 0


def covers(flow: Flow, boxes: Sequence[Box], shape: Sequence[Expr]) -> bool:
    """Whether the boxes make up the whole, laid side by side along one axis."""

    def value_of(index: Expr) -> Hashable:
        form = linear(resolved(flow, index))
        return frozenset(form.terms.items()), form.constant

    if not shape:
        return bool(boxes)
    whole = [(value_of(ONE), value_of(size)) for size in shape]
    short = [{axis for axis, ends in enumerate(box) if tuple(map(value_of, ends)) != whole[axis]} for box in boxes]
    for axis, (first, last) in enumerate(whole):
        ends_by_start: dict[Hashable, list[Expr]] = defaultdict(list)
        for box in [box for box, axes in zip(boxes, short, strict=True) if axes <= {axis}]:
            ends_by_start[value_of(box[axis][0])].append(box[axis][1])
        reached = [first]
        for start in reached:
            for end in ends_by_start.pop(start, ()):
                if value_of(end) == last:
                    return True
                reached.append(value_of(total(end, ONE)))
    return False


def resolved(flow: Flow, size: Expr) -> Expr:
    """An int expression with the definitions of constants put in, so that two spellings of a size compare equal."""
    if isinstance(size, Var) and size.name in flow.decls and flow.decls[size.name].is_constant:
        writes = flow.writes.get(size.name)
        value = writes[0].whole_value if writes and not writes[0].effect else None
        if value and all(name in flow.decls and flow.decls[name].is_constant for name in variables(value)):
            return resolved(flow, value) if len(variables(value)) <= 1 else value
    return size.map(lambda child: resolved(flow, child))
