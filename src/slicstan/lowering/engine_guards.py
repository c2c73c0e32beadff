"""Detours for guards on parameters. stanli works out at load whatever it can, and is too sure of what it knows.

`moving` is the part of a flow whose values change from one draw to the next.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from slicstan.analysis.dataflow import Flow, Node
from slicstan.lowering.context import Context
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Range, Var, root_variable, subexpressions, unconverted, variables
from slicstan.syntax.statements import Body, Role, Stmt, TypeSpec
from slicstan.syntax.types import INT
from slicstan.types.build import ONE, ZERO, binary, indexed


def with_flags_for_jumps(flow: Flow, moving: set[Node], context: Context) -> Body | None:
    """The engine refuses a `break` or `continue` in a `for` if the guard is known before the loop and not inside."""
    loops = {node for node in flow.statements if isinstance(node.stmt, st.For) and _jumps_late(node, moving)}

    def flagged(node: Node, stmt: Stmt) -> Body:
        if node not in loops:
            return (stmt,)
        code, inner = context.writer(stmt.span), context.writer(stmt.span)
        keywords = {jump.keyword for jump in st.own_jumps(stmt.bodies()[0])}
        flags = {"break": code.declare("is_running", TypeSpec("int"), ONE)} if "break" in keywords else {}
        flags |= {"continue": inner.declare("goes_on", TypeSpec("int"), ONE)} if "continue" in keywords else {}
        inner.add(_without_jumps(stmt.bodies()[0], flags))
        body = (st.If(flags["break"], inner.body, span=stmt.span),) if "break" in flags else inner.body
        return *code.body, stmt.with_bodies([body])

    return flow.rewritten(flagged) if loops else None


def _jumps_late(loop: Node, moving: set[Node]) -> bool:
    guards = {guard for jump in loop.jumps for guard in jump.ancestors() if guard.position > loop.position}
    return any(
        value in moving and value.position >= loop.position and _is_known_before(value, loop, moving)
        for guard in guards
        for value in guard.values.values()
    )


def _is_known_before(value: Node, loop: Node, moving: set[Node]) -> bool:
    """Whether the same variable has a value before the loop that the engine may be able to work out."""
    seen, pending = {value}, [value]
    while pending:
        current = pending.pop()
        if current.position < loop.position:
            if current not in moving or current.inherits:
                return True
        else:
            earlier = [*current.inherits, *[v for v in current.values.values() if v.variable == value.variable]]
            pending += [node for node in earlier if node not in seen]
            seen.update(earlier)
    return False


def _without_jumps(body: Body, flags: dict[str, Var]) -> Body:
    """A jump lowers its flags, and what follows a statement that can jump runs only while they are up."""
    for at, stmt in enumerate(body):
        if isinstance(stmt, st.Jump):
            lowered = flags.values() if stmt.keyword == "break" else [flags["continue"]]
            return *body[:at], *[st.Assign(flag, ZERO, span=stmt.span) for flag in lowered]
        if any(st.own_jumps((stmt,))):
            stmt = stmt.with_bodies([_without_jumps(inner, flags) for inner in stmt.bodies()])
            rest = _without_jumps(body[at + 1 :], flags)
            guarded = st.If(flags.get("continue") or flags["break"], rest, span=stmt.span)
            return *body[:at], stmt, *([guarded] if rest else [])
    return body


def with_values_refreshed(flow: Flow, moving: set[Node]) -> Body | None:
    """In `real x = 0; if (p > 1) x = 1; if (x > 0) ...` the engine silently decides the last test with x = 0.

    It forgets the old value of a real or a container only at an assignment outside all guards on parameters.
    """
    regions = {n for n in flow.statements if n.children and (n in moving or not moving.isdisjoint(n.jumps))}
    if not regions:
        return None
    last_judged: dict[str | None, int] = {}
    for value in _judged_values(flow):
        last_judged[value.variable] = max(last_judged.get(value.variable, -1), value.position)
    after: dict[Node, dict[str, Var]] = defaultdict(dict)
    for region in sorted(regions, key=lambda node: node.position):
        assert region.stmt is not None
        if regions.isdisjoint(region.ancestors()):
            for name in sorted(st.assigned_variables([region.stmt]) - set(st.declared_variables([region.stmt]))):
                variable, is_read_later = flow.decls[name].var, last_judged.get(name, -1) >= region.outermost.position
                can_be_stale = variable.type != INT and not (variable.type.members or variable.type.is_complex)
                if can_be_stale and is_read_later and _may_be_known(flow, name, region):
                    after[_last_chance(flow, region, variable)][name] = variable

    def refreshed(node: Node, stmt: Stmt) -> Body:
        return stmt, *[st.Assign(var, _same(var), span=stmt.span) for var in after.get(node, {}).values()]

    return flow.rewritten(refreshed) if after else None


def _judged_values(flow: Flow) -> set[Node]:
    """The merged values that the engine might try to use at load: in a test, an int, or the user's function."""
    pending = [node.values[name] for node in flow.statements for name in _judged_names(node) if name in node.values]
    found: set[Node] = set()
    while pending:
        value = pending.pop()
        if value not in found:
            found.add(value)
            copied = root_variable(unconverted(value.whole_value)) if value.whole_value else None
            pending += [*value.inherits, *([value.values[copied.name]] if copied else [])]
    return {value for value in found if value.stmt is None and value.inherits}


def _judged_names(node: Node) -> Iterator[str]:
    assert node.stmt is not None
    roots = node.stmt.expressions()
    if isinstance(node.stmt, st.Return):
        yield from [root.name for root in roots if isinstance(root, Var)]
    for expr in subexpressions(*roots):
        if (expr.type.kind == "int" and not _is_size(expr)) or (isinstance(expr, Call) and expr.is_user):
            yield from variables(expr)


def _is_size(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.name in ("size", "rows", "cols", "num_elements")


def _may_be_known(flow: Flow, name: str, region: Node) -> bool:
    def reads_parameter(write: Node) -> bool:
        return any(read in flow.decls and flow.decls[read].role == Role.PARAMETER for read in write.mentions)

    writes = [write for write in flow.writes[name] if write.position <= region.outermost.end]
    return any(not region.contains(write) and not reads_parameter(write) for write in writes)


def _last_chance(flow: Flow, region: Node, variable: Var) -> Node:
    """A container is copied, which should happen after a loop unless the loop reads it."""
    node = region
    while variable.type.axes and (parent := node.parent) and not parent.contains(flow.declared_at[variable.name]):
        if any(variable.name in inner.values for inner in flow.statements[parent.position : parent.end + 1]):
            break
        node = parent
    return node


def _same(variable: Var) -> Expr:
    """stanc warns of a plain `x = x`."""
    return (
        indexed(variable, Range(None, None, type=INT.array(1))) if variable.type.axes else binary("+", variable, ZERO)
    )
