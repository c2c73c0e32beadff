"""Follows axes and codes through a program's statements, and through its functions call by call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from slicstan.analysis.axes_builtins import elementwise, joined
from slicstan.analysis.axes_joining import Code, Dimension, Findings, Value, join_by_indices
from slicstan.analysis.axes_values import Operations, unknown
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import Effects
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Role, Scope
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, constant, int_var, integer
from slicstan.types.solvers import arguments_passed_on

_MOST_CALLS = 2_000
"""Calls within calls can be exponentially many. Those after this many are not looked into."""


@dataclass(eq=False)
class _Frame:
    """The main program, or one call of a function."""

    flow: Flow
    function: str = ""
    caller: _Frame | None = None
    serial: int = 0
    variables: dict[str, Value] = field(default_factory=dict)
    """As they are declared, or passed."""
    values: dict[Node, Value] = field(default_factory=dict)
    returned: list[Value] = field(default_factory=list)
    calls: dict[tuple[Node, int], _Frame] = field(default_factory=dict)


def infer(body: Body, functions: Mapping[str, Function], effects: Effects) -> Findings:
    inference = _Inference(functions, effects)
    main = _Frame(Flow(body, effects))
    found = inference.operations.found
    # What is a size decides what a comparison means, so the first round only finds the sizes.
    inference.run(main)
    found.uses.clear()
    found.reaches.clear()
    inference.has_changed = True
    while inference.has_changed:
        inference.has_changed = False
        inference.run(main)
    found.variables = dict(main.variables)
    for node, value in main.values.items():
        if node.variable in found.variables and value.codes:
            found.variables[node.variable] = _merged(found.variables[node.variable], [value])
    join_by_indices(found)
    return found


class _Inference:
    def __init__(self, functions: Mapping[str, Function], effects: Effects) -> None:
        self._functions, self._effects = functions, effects
        self.operations = Operations()
        self.has_changed = False
        self._found = self.operations.found
        self._flows: dict[str, Flow] = {}
        self._related: dict[Node, dict[Node, Node]] = {}
        self._calls = 0

    def run(self, frame: _Frame) -> None:
        frame.returned = []
        for node in frame.flow.nodes:
            self.operations.place = frame, node
            value = self._statement(frame, node) if node.stmt else None
            if node.variable in frame.variables:
                earlier = [frame.values[each] for each in node.inherits if each in frame.values]
                declared = frame.variables[node.variable]
                if value is None:
                    value = _merged(declared._replace(number=None, extent=None), earlier) if earlier else declared
                # Codes only ever grow, so the rounds end.
                before = frame.values.get(node)
                frame.values[node] = value = _merged(value, [*earlier, before] if before else earlier)
                self.has_changed |= value != before

    def _statement(self, frame: _Frame, node: Node) -> Value | None:
        stmt, operations = node.stmt, self.operations
        match stmt:
            case Decl() | st.Header():
                decl = stmt if isinstance(stmt, Decl) else stmt.decl
                frame.variables[decl.name] = self._declared(frame, node, decl, decl.spec, stem(decl.name))
                if decl.role != Role.ASSIGNED:
                    self._found.leading[decl.name] = tuple(
                        [self._counted(frame, loop, node) if _is_from_one(loop) else None for loop in node.loops]
                    )
                return frame.variables[decl.name]
            case st.Assign(place, written):
                value, target = self._value(frame, node, written), self._value(frame, node, place)
                _join(target, value)
                return self._assigned(frame, stmt, value)
            case st.For(index, first, last):
                start, end = self._value(frame, node, first), self._value(frame, node, last)
                operations.use(start, "end", "the start of a loop", first)
                dimension = operations.as_size(end, last, kind="end")
                lowest = constant(start.number) if start.number else None
                codes = frozenset([Code("", dimension)] if lowest is None or lowest >= 1 else [])
                frame.variables[index] = Value((), codes, self._opaque(frame, index))
                return frame.variables[index]
            case st.If(test) | st.While(test):
                rejects = [isinstance(each, st.Message) and each.keyword != "print" for each in stmt.bodies()[0]]
                was_checking = operations.is_checking
                operations.is_checking |= rejects == [True] and not any(stmt.bodies()[1:])
                operations.use(self._value(frame, node, test), "test", "a condition", test)
                operations.is_checking = was_checking
            case st.Return(result) if result:
                frame.returned.append(self._value(frame, node, result))
            case st.Message() | st.Check():
                was_checking, operations.is_checking = operations.is_checking, True
                for expr in stmt.expressions():
                    self._value(frame, node, expr)
                operations.is_checking = was_checking
            case st.Stmt():
                for expr in stmt.expressions():
                    operations.use(self._value(frame, node, expr), "number", "a term of the density", expr)
        return None

    def _counted(self, frame: _Frame, loop: Node, inner: Node) -> Dimension:
        """What a loop counts, for a statement inside it. In unrelated statements `1:2` may count other things."""
        assert loop.variable
        (code,) = frame.variables[loop.variable].codes
        if not code.dimension.is_literal:
            return code.dimension
        if loop not in self._related:
            self._related[loop] = _related_statements(frame.flow, loop)
        first = next(self._related[loop][each] for each in (inner, *inner.ancestors()) if each.parent is loop)
        return self.operations.new((frame, loop, first), code.dimension.size)

    def _declared(self, frame: _Frame, node: Node, decl: Decl, spec: TypeSpec, path: str) -> Value:
        operations = self.operations
        dimensions = tuple([operations.as_size(self._value(frame, node, size), size, at) for at, size in _tags(spec)])
        members = [self._declared(frame, node, decl, each, f"{path}.{at}") for at, each in enumerate(spec.members, 1)]
        value = Value(dimensions, members=tuple(members))
        if spec.keyword in ("ordered", "positive_ordered"):
            self._found.in_order.setdefault(dimensions[-1], decl.span)
        limits = {side: self._value(frame, node, limit) for side, limit in spec.modifiers}
        for side, limit in spec.modifiers:
            operations.use(limits[side], "number", "a bound", limit)
            elementwise(value, limits[side])
        if decl.role == Role.ASSIGNED or spec.type.kind != "int":
            return value
        source = path if decl.role == Role.INPUT else ""
        upper, is_from_one = spec.modifier("upper"), constant(spec.modifier("lower") or ONE) == 1
        bound = operations.sized(limits["upper"], upper) if upper and upper.type.is_scalar else None
        if not source:
            return value._replace(codes=frozenset([Code("", bound)] if bound and is_from_one else []))
        code = self._found.sources[source] = Code(source, operations.new(("values", source), None))
        if bound and (bound.name or is_from_one):
            self._found.bounds[source] = bound, dimensions
        number = ex.Var(decl.name, type=spec.type) if source == stem(decl.name) else None
        extent = operations.new(number, number, source) if number and spec.type == INT else None
        return Value(value.dimensions, frozenset([code]), number, extent)

    def _assigned(self, frame: _Frame, stmt: st.Assign, value: Value) -> Value:
        declared, decl = frame.variables.get(stmt.variable, value), frame.flow.decls.get(stmt.variable)
        if not stmt.is_whole:
            return _merged(declared, [_inside(stmt.place, declared, value)])
        value = _merged(declared, [value])._replace(number=value.number, extent=value.extent)
        if decl and decl.spec.type == INT and len(frame.flow.writes[decl.name]) == 1:
            value = value._replace(number=value.number or self._opaque(frame, decl.name))
            if decl.scope == Scope.TOP and not frame.function:
                extent = self.operations.sized(value, stmt)
                extent.name = extent.name or stem(decl.name)
                return value._replace(extent=extent)
        return value

    def _opaque(self, frame: _Frame, name: str) -> Expr:
        return int_var(f"{name}@{frame.serial}" if frame.function else name)

    def _value(self, frame: _Frame, node: Node, expr: Expr) -> Value:
        value = self._computed(frame, node, expr)
        if len(value.dimensions) != expr.type.axes:
            value = value._replace(dimensions=unknown(expr).dimensions)
        if not frame.function:
            self._found.expressions[id(expr)] = value
        return value

    def _computed(self, frame: _Frame, node: Node, expr: Expr) -> Value:
        operations = self.operations
        if isinstance(expr, ex.Var):
            return self._variable(frame, node, expr)
        if isinstance(expr, ex.Range):
            ends = [self._value(frame, node, end) if end else Value() for end in (expr.first, expr.last)]
            return Value(members=tuple(ends))
        parts = [self._value(frame, node, child) for child in expr.children()]
        match expr:
            case ex.Literal() if expr.type == INT:
                return Value(number=expr)
            case ex.Convert(_, to):
                return parts[0] if to.kind == "int" else parts[0]._replace(extent=None)
            case ex.Unary("'"):
                return Value(parts[0].dimensions[::-1], parts[0].codes)
            case ex.Unary("+"):
                return parts[0]
            case ex.Unary(op):
                operations.use(parts[0], *(("test", "a condition") if op == "!" else ("number", "negated")), expr)
                number = parts[0].number if op == "-" else None
                return Value(parts[0].dimensions, number=number and expr.rebuilt([number]))
            case ex.Binary(op):
                return operations.binary(op, expr, *parts)
            case ex.Index():
                return operations.index(expr, parts[0], parts[1:])
            case ex.Conditional(test):
                operations.use(parts[0], "test", "a condition", test)
                numbers = [part.number for part in parts if part.number]
                return _either(parts[1:])._replace(number=expr.rebuilt(numbers) if len(numbers) == 3 else None)
            case ex.ArrayLiteral() | ex.RowLiteral():
                listed = Value((operations.sized(integer(len(parts)), expr), *elementwise(*parts)))
                return _merged(listed._replace(members=parts[0].members if parts else ()), parts)
            case ex.TupleLiteral():
                return Value(members=tuple(parts))
            case ex.Member(_, number) if parts[0].members:
                return parts[0].members[number - 1]
            case ex.Truncated(density):
                for end in parts[len(density.args) :]:
                    operations.use(end, "number", "a limit of truncation", expr)
                return self._call(frame, node, density, parts[: len(density.args)])
            case ex.Call():
                return self._call(frame, node, expr, parts)
        return unknown(expr)

    def _variable(self, frame: _Frame, node: Node, var: ex.Var) -> Value:
        seen = node.values.get(var.name)
        value = frame.values.get(seen) if seen else None
        if value and seen and isinstance(seen.stmt, st.For) and value.codes:
            return value._replace(codes=frozenset([Code("", self._counted(frame, seen, node))]))
        return value or frame.variables.get(var.name) or unknown(var)

    def _call(self, frame: _Frame, node: Node, call: ex.Call, args: list[Value]) -> Value:
        if call.is_user:
            return self._user_call(frame, node, call, call.name, args)
        if (
            call.args
            and isinstance(callback := call.args[0], ex.FunctionName)
            and (passed := arguments_passed_on(call))
        ):
            own = [Value((None,) * argument.type.axes) for argument in self._functions[callback.name].arguments]
            given = [*own[: -len(passed)], *args[-len(passed) :]]
            if call.name.startswith("reduce_sum"):
                given[0], args[1] = given[0]._replace(codes=args[1].codes), Value()
            self._user_call(frame, node, call, callback.name, given)
            args = args[: -len(passed)]
        return self.operations.builtin(call, args)

    def _user_call(self, frame: _Frame, node: Node, call: ex.Call, name: str, args: list[Value]) -> Value:
        function, key = self._functions.get(name), (node, id(call))
        active: _Frame | None = frame
        while active and active.function != name:
            active = active.caller
        if function and key not in frame.calls and not active and self._calls < _MOST_CALLS:
            self._calls += 1
            if name not in self._flows:
                self._flows[name] = Flow(function.body, self._effects)
            frame.calls[key] = _Frame(self._flows[name], name, frame, self._calls)
        if function is None or key not in frame.calls:
            known = [active.variables[each.name] for each in function.arguments] if function and active else []
            for at, arg in enumerate(args):
                if not (known and arg.codes <= known[at].codes):
                    self.operations.use(arg, "number", f"an argument of `{stem(name)}`", call)
            return unknown(call)
        inner, place = frame.calls[key], self.operations.place
        for argument, arg in zip(function.arguments, args, strict=True):
            self.operations.place = inner, argument.name
            # One whose size is unknown still has one size.
            dimensions = [each or self.operations.sized(None, call, at) for at, each in enumerate(arg.dimensions)]
            number = arg.number or (self._opaque(inner, argument.name) if argument.type == INT else None)
            inner.variables[argument.name] = arg._replace(dimensions=tuple(dimensions), number=number)
        self.run(inner)
        self.operations.place = place
        return _either(inner.returned) if inner.returned else unknown(call)


def _is_from_one(loop: Node) -> bool:
    return isinstance(loop.stmt, st.For) and loop.stmt.first == ONE


def _related_statements(flow: Flow, loop: Node) -> dict[Node, Node]:
    """For each statement of a loop's body, one that stands for all with which it shares a value of the iteration."""
    inside = flow.statements[loop.position + 1 : loop.end + 1]
    fresh = {node.variable for node in inside if not node.inherits and node.variable not in node.values} - {None}
    groups: list[tuple[set[str | None], list[Node]]] = []
    for child in loop.children[0]:
        own = flow.statements[child.position : child.end + 1]
        names, members = fresh & {name for node in own for name in (node.variable, *node.values)}, [child]
        for group in [group for group in groups if not names.isdisjoint(group[0])]:
            groups.remove(group)
            names, members = names | group[0], group[1] + members
        groups.append((names, members))
    return {member: members[0] for _, members in groups for member in members}


def _tags(spec: TypeSpec) -> list[tuple[int, Expr]]:
    """The two sizes of `cov_matrix[3]` are one axis, and those of `matrix[3, 3]` are two."""
    sizes = spec.array_sizes if spec.members else spec.shape
    written = len(spec.array_sizes) + len(spec.sizes)
    return [(min(at, written - 1), size) for at, size in enumerate(sizes)]


def _merged(value: Value, others: Sequence[Value]) -> Value:
    """The value, which may also hold the codes of the others."""
    members = [
        _merged(member, [other.members[at] for other in others if len(other.members) == len(value.members)])
        for at, member in enumerate(value.members)
    ]
    return value._replace(codes=value.codes.union(*[other.codes for other in others]), members=tuple(members))


def _either(values: Sequence[Value]) -> Value:
    """Alternatives need not have one size."""
    if len(values) == 1:
        return values[0]
    dimensions = []
    for first, *others in zip(*[value.dimensions for value in values], strict=False):
        is_one = first and all(other and (other is first or other.longer_than(first) == 0) for other in others)
        dimensions.append(joined(first, *others) if is_one else None)
    return _merged(Value(tuple(dimensions), members=values[0].members), values)


def _join(first: Value, second: Value) -> None:
    elementwise(first, second)
    for pair in zip(first.members, second.members, strict=False):
        _join(*pair)


def _inside(place: Expr, declared: Value, value: Value) -> Value:
    """A value that is assigned to a member of a tuple, as a value of the whole variable."""
    path = []
    while isinstance(place, (ex.Index, ex.Member)):
        path += [place.number - 1] if isinstance(place, ex.Member) else []
        place = place.base

    def placed(outer: Value, rest: list[int]) -> Value:
        if not rest:
            return value
        members = [placed(each, rest[:-1]) if at == rest[-1] else each for at, each in enumerate(outer.members)]
        return outer._replace(members=tuple(members))

    return placed(declared, path)
