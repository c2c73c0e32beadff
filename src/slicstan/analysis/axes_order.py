"""Finds the variables that have the size of an axis but not its order, so that its labels are not theirs.

An element is followed back to the elements that it is computed from. An operation with no rule here moves them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_

from slicstan.analysis.axes import Axes, Axis
from slicstan.analysis.axes_builtins import OPERATORS, rule_for
from slicstan.analysis.axes_joining import Value
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.invariance import expanded
from slicstan.analysis.linear import difference, distance, total
from slicstan.analysis.rows.operations import as_index, growing_dimension
from slicstan.analysis.rows.values import ELEMENT
from slicstan.analysis.shapes import ShapeFinder, is_elementwise
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function, Role
from slicstan.syntax.types import INT, VECTOR
from slicstan.types.build import ONE, int_var, integer
from slicstan.types.signatures import FLATTENINGS
from slicstan.types.solvers import shape_sources

_MIRROR = int_var("#mirror")
"""The sum of a place and its place in reverse."""
_RESHAPING = (*FLATTENINGS, "to_matrix")
_ALIKE = (*OPERATORS, "fma", "minus", "plus", "to_int", "to_complex", "choose", "quantile")
_Dimensions = Collection[tuple[str, int]]


class _From(Flag):
    """Where along the axis an element comes from."""

    NOWHERE = 0
    OWN = auto()
    OTHER = auto()
    """Beside the element's own place this is harmless, as in a difference from a neighbour."""
    MOVED = auto()

    @property
    def is_moved(self) -> bool:
        return _From.MOVED in self or self == _From.OTHER


def moved_dimensions(
    flow: Flow, functions: Mapping[str, Function], axes: Axes, identities: Collection[str] = (), given: _Dimensions = ()
) -> set[tuple[str, int]]:
    """Each public name, with a dimension counted from the end as -1 is.

    `identities` are inputs that hold 1, 2, 3 and so on, and `given` is what an earlier program has moved.
    """
    on: dict[Axis, set[tuple[str, int]]] = {}
    for name, decl in flow.decls.items():
        for at, axis in enumerate(axes.of(decl.var)):
            if axis:
                on.setdefault(axis, set()).add((name, at))
    found: set[tuple[str, int]] = set()
    for axis, own in on.items():
        earlier = [
            (name, at)
            for name, at in own
            if flow.decls[name].role != Role.ASSIGNED and (stem(name), at - flow.decls[name].spec.type.axes) in given
        ]
        moved = _Order(flow, functions, own, identities).settled(_picked(flow, axis), earlier)
        found |= {(name, at - flow.decls[name].spec.type.axes) for name, at in moved}
    public = [name for name, decl in flow.decls.items() if decl.is_output or decl.scope == st.Scope.TOP]
    return {(stem(name), at) for name, at in found if name in public}


def _picked(flow: Flow, axis: Axis) -> _Dimensions:
    """Where the density takes each row's element by its label, the label is that element's, however it is computed."""
    found = set()
    for node in [node for node in flow.statements if node in flow.feeding_densities and node.stmt]:
        for part in ex.subexpressions(*node.stmt.expressions()) if node.stmt else ():
            if isinstance(part, ex.Index) and isinstance(part.base, ex.Var):
                for at, index in enumerate(part.indices):
                    source = index.base if isinstance(index, ex.Index) else index
                    if isinstance(source, ex.Var) and stem(source.name) in axis.indices:
                        found.add((part.base.name, at))
    return found


def _union(parts: Sequence[_From]) -> _From:
    return reduce(or_, parts, _From.NOWHERE)


def _pieces(parts: Sequence[_From]) -> _From:
    """Of values that fill different places, one cannot make up for another."""
    return _union(parts) & ~_From.OWN if _From.OTHER in parts else _union(parts)


class _Order:
    """Along one axis, on which the dimensions `on` lie, in a program or in the functions `inside`."""

    def __init__(
        self,
        flow: Flow,
        functions: Mapping[str, Function],
        on: _Dimensions,
        identities: Collection[str] = (),
        inside: Sequence[Function] = (),
    ) -> None:
        self._flow, self._functions, self._on, self._identities, self._inside = flow, functions, on, identities, inside
        arguments = {each.name: ex.Var(each.name, type=each.type) for one in inside[-1:] for each in one.arguments}
        self._arguments, self._shapes = arguments, ShapeFinder(flow.shapes, functions)
        self._moved: set[tuple[str, int]] = set()
        self._target: Expr = ELEMENT
        """The place that is assigned."""
        self._written = ""
        self._followed: dict[tuple[Node, int | None, Expr, Expr], _From] = {}

    def settled(self, kept: _Dimensions = (), given: _Dimensions = ()) -> set[tuple[str, int]]:
        """It goes in the order of the program, and round again for what loops carry."""
        self._moved, count = set(given), -1
        while count != len(self._moved):
            count = len(self._moved)
            for node in [node for node in self._flow.statements if isinstance(node.stmt, st.Assign)]:
                decl = self._flow.decls.get(name := node.variable or "")
                for each in [(name, at) for at in range(decl.spec.type.axes if decl else 0)]:
                    if each in self._on and each not in kept and each not in self._moved and self._moves(node, each[1]):
                        self._moved.add(each)
        return self._moved

    def _moves(self, node: Node, at: int) -> bool:
        if not isinstance(stmt := node.stmt, st.Assign):
            return False
        indices = ex.index_expressions(stmt.place) if not isinstance(stmt.place, ex.Index) else _flat(stmt.place)[1]
        index = indices[at] if at < len(indices) else ex.Range(None, None)
        is_kept = isinstance(index, ex.Range) or index.type.axes
        dimension = sum(map(_keeps_dimension, indices[:at])) + max(at - len(indices), 0) if is_kept else None
        self._target, self._followed = self._place(index, ELEMENT, node), {}
        read = ex.unconverted(stmt.value)
        is_copy = isinstance(read, ex.Index) and ex.variables(_flat(read)[0])[:1] == ex.variables(stmt.place)[:1]
        self._written = "" if is_copy or stmt.is_whole else stmt.variable
        found = self._of(stmt.value, node, dimension, ELEMENT)
        # A lag that the density reads is a predictor of the place where it stands.
        return found.is_moved and (_From.MOVED in found or node not in self._flow.feeding_densities)

    def _place(self, index: Expr, element: Expr, node: Node) -> Expr:
        """Where in its container an index finds an element of what it picks."""

        def plain(expr: Expr) -> Expr:
            if any(name not in node.values for name in ex.variables(expr)):
                return expr
            return expanded(expr, node, lambda value: not (value.whole_value and value.whole_value.type == INT)) or expr

        if isinstance(index, ex.Range):
            return total(element, plain(index.first or ONE), integer(-1))
        place = ex.Index(index, (element,), type=INT) if index.type.axes else plain(index)
        match place:
            case ex.Index(ex.Var(name), (inner,)) if stem(name) in self._identities:
                return inner
        return place

    def _of(self, expr: Expr, node: Node, at: int | None, place: Expr) -> _From:
        """Of the element at a `place` along the dimension `at`. Without one, only single indices count."""

        def each(dimension: Callable[[Expr], int | None]) -> _From:
            return _union([self._of(part, node, dimension(part), place) for part in expr.children()])

        match expr:
            case ex.Var(name):
                return self._variable(name, node, at, place)
            case ex.Index():
                return self._indexed(expr, node, at, place)
            case _ if at is None:
                return self._drawn(expr, each(lambda _: None))
            case ex.Unary("'", operand) | ex.Call("transpose", (operand,), False):
                return self._of(operand, node, operand.type.axes - 1 - at, place)
            case ex.Binary("*" | "/" | "\\", left, right) | ex.Call("multiply", (left, right), False) if (
                left.type.axes and right.type.axes and not expr.type.rank
            ):
                is_left = at == 0 and (left.type.axes == 2 or left.type.as_real == VECTOR)
                return self._of(left if is_left else right, node, 0 if is_left else right.type.axes - 1, place)
            case ex.ArrayLiteral() | ex.RowLiteral():
                return self._listed(expr, node, at, place)
            case ex.Call():
                return self._drawn(expr, self._call(expr, node, at, place))
            case ex.Member():
                return self._of(expr.base, node, at, place)
        return each(lambda part: at if part.type.axes == expr.type.axes or isinstance(expr, ex.TupleLiteral) else None)

    def _drawn(self, expr: Expr, found: _From) -> _From:
        """A draw given the place before is one for its own place."""
        is_drawn = isinstance(expr, ex.Call) and stem(expr.name).endswith("_rng")
        return found | _From.OWN if is_drawn else found

    def _listed(self, expr: Expr, node: Node, at: int, place: Expr) -> _From:
        if at:
            return _pieces([self._of(part, node, at - 1, place) for part in expr.children()])
        target, offset, found = self._target, difference(self._target, place).expression(), []
        for position, part in enumerate(expr.children(), 1):
            self._target = total(integer(position), offset)
            found.append(self._of(part, node, None, place))
        self._target = target
        return _pieces(found)

    def _variable(self, name: str, node: Node, at: int | None, place: Expr) -> _From:
        value = node.values.get(name)
        is_on = at is not None and (name, at) in self._on
        if is_on and (name, at) not in self._moved:
            found = self._compared(place)
            if name != self._written or found == _From.MOVED:
                return found
            # A recursion computes the state at its own place from that at a neighbour.
            return _From.OWN if found == _From.OTHER else _From.NOWHERE
        if value and (value.whole_value or not is_on) and value.variable in self._flow.writes:
            return self._definition(value, at, place)
        if is_on:
            return _From.MOVED if self._varies(place) else _From.NOWHERE
        if at is None or not self._varies(place):
            return _From.NOWHERE
        return _From.MOVED if _MIRROR.name in ex.variables(place) else _From.OWN

    def _definition(self, value: Node, at: int | None, place: Expr) -> _From:
        key = value, at, place, self._target
        if key not in self._followed:
            self._followed[key] = _From.NOWHERE
            found = [self._definition(each, at, place) for each in value.inherits]
            if value.whole_value:
                # A value that a loop shifts again in each round has no last place.
                is_endless = sum(each[0] is value for each in self._followed) > 50
                found.append(_From.MOVED if is_endless else self._of(value.whole_value, value, at, place))
            elif isinstance(value.stmt, st.Assign) and at is not None and self._varies(place):
                found.append(_From.OWN)
            self._followed[key] = _union(found)
        return self._followed[key]

    def _counters(self, place: Expr) -> set[str]:
        flow = self._flow
        fixed = [name for name in ex.variables(place) if name in self._arguments or flow.never_changes(name)]
        return {*ex.variables(place)} - {*fixed, _MIRROR.name}

    def _varies(self, place: Expr) -> bool:
        """With the place that is assigned."""
        return not self._counters(place).isdisjoint(self._counters(self._target))

    def _compared(self, place: Expr) -> _From:
        if (gap := distance(place, self._target)) is not None:
            return _From.OTHER if gap else _From.OWN
        if self._varies(place):
            is_lag = not self._counters(difference(place, self._target).expression())
            is_given = isinstance(place, ex.Index) and isinstance(place.base, ex.Var) and self._is_input(place.base)
            return _From.OTHER if (is_lag or is_given) and _MIRROR.name not in ex.variables(place) else _From.MOVED
        is_shared = ELEMENT.name in ex.variables(self._target) or (
            self._counters(self._target) and not self._counters(place)
        )
        is_looked_up = any(isinstance(part, ex.Var) and self._is_input(part) for part in place.children()[:1])
        return _From.NOWHERE if is_shared or (is_looked_up and isinstance(place, ex.Index)) else _From.OTHER

    def _is_input(self, var: ex.Var) -> bool:
        decl = self._flow.decls.get(var.name)
        return decl is None or decl.role == Role.INPUT

    def _indexed(self, expr: ex.Index, node: Node, at: int | None, place: Expr) -> _From:
        base, indices = _flat(expr)
        found, kept = [], 0
        for dimension in range(base.type.axes):
            index = indices[dimension] if dimension < len(indices) else ex.Range(None, None)
            is_kept = _keeps_dimension(index)
            if not is_kept or kept == at:
                inner = self._place(index, place, node)
                own = self._of(base, node, dimension, inner)
                if not isinstance(index, ex.Range):
                    # `a[g[n]]` belongs to row `n`, unless `a` has an element for each row too.
                    picking = self._of(index, node, 0 if is_kept else None, place)
                    is_on = isinstance(base, ex.Var) and (base.name, dimension) in self._on
                    own = own | (picking & _From.MOVED) if is_on else (picking or own)
                if _From.MOVED in own and not self._varies(inner):
                    # One element of a sorted vector, such as the least, may be the same for all the places.
                    own = _From.OTHER if self._compared(inner) else _From.NOWHERE
                found.append(own)
            kept += is_kept
        return _union(found) if found else self._of(base, node, None, place)

    def _call(self, call: ex.Call, node: Node, at: int, place: Expr) -> _From:
        name, args = call.name, call.args

        def along(arg: Expr) -> list[_From]:
            return [self._of(arg, node, each, place) for each in range(arg.type.axes)]

        if call.is_user:
            return self._user_call(call, node, at, place)
        if name == "reverse":
            return self._of(args[0], node, at, place if at else difference(_MIRROR, place).expression())
        if indexed := as_index(call, self._shapes):
            return self._indexed(indexed, node, at, place)
        if name.startswith("append_"):
            grows = at == growing_dimension(call)
            before = self._shapes.shape(args[0])[at] if args[0].type.axes == call.type.axes else ONE
            places = place, difference(place, before).expression() if grows else place
            own = [at if arg.type.axes == call.type.axes else None if grows or not arg.type.axes else 0 for arg in args]
            return _pieces([self._of(arg, node, own[i], places[i]) for i, arg in enumerate(args)])
        if name == "rep_matrix" and args[0].type.axes:
            return self._of(args[0], node, 0 if at == (args[0].type.as_real != VECTOR) else None, place)
        rule = rule_for(name, [Value((None,) * arg.type.axes) for arg in args], call.type.axes)
        if rule and rule[1][at] != "?" and (name not in _RESHAPING or not rule[1][at].isdigit()):
            pairs = [
                (a, i)
                for a, letters in zip(args, rule[0], strict=True)
                for i, x in enumerate(letters)
                if x == rule[1][at]
            ]
            return _union([self._of(arg, node, each, place) for arg, each in pairs])
        is_alike = is_elementwise(name) or name in _ALIKE or name.endswith(("_rng", "_constrain", "_jacobian"))
        if is_alike:
            alike = args[name == "quantile" :]
            return _union([self._of(a, node, at if a.type.axes == call.type.axes else None, place) for a in alike])
        if name in _RESHAPING:
            return _union(along(args[0])) & _From.MOVED
        if sources := shape_sources(call):
            return _union([found for source in sources for found in along(source)]) & ~_From.OTHER
        return _From.MOVED

    def _user_call(self, call: ex.Call, node: Node, at: int, place: Expr) -> _From:
        function = self._functions.get(call.name)
        if function is None or any(each is function for each in self._inside):
            return _From.MOVED
        flow, found, on = Flow(function.body, self._flow.effects), _From.NOWHERE, set[tuple[str, int]]()
        for argument, arg in zip(function.arguments, call.args, strict=True):
            for each in range(arg.type.axes):
                found |= self._of(arg, node, each, place)
                reads = ex.variables(arg)
                is_on = (
                    (reads[0], each) in self._on if isinstance(arg, ex.Var) else any(n in reads for n, _ in self._on)
                )
                on.update([(argument.name, each)] * is_on)
        if on:
            on |= {(name, each) for name, decl in flow.decls.items() for each in range(decl.spec.type.axes)}
        inner = _Order(flow, self._functions, on, inside=[*self._inside, function])
        inner.settled()
        inner._target, inner._written, inner._followed = ELEMENT, "", {}
        for end in flow.statements:
            if (
                isinstance(end.stmt, st.Return)
                and end.stmt.value
                and inner._of(end.stmt.value, end, at, ELEMENT).is_moved
            ):
                return _From.MOVED
        return found


def _keeps_dimension(index: Expr) -> bool:
    return isinstance(index, ex.Range) or bool(index.type.axes)


def _flat(expr: ex.Index) -> tuple[Expr, tuple[Expr, ...]]:
    """`x[i][j]` as `x[i, j]`."""
    if isinstance(expr.base, ex.Index):
        base, indices = _flat(expr.base)
        if not any(map(_keeps_dimension, indices)):
            return base, (*indices, *expr.indices)
    return expr.base, expr.indices
