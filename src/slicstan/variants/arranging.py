"""Spells a program so that the missing elements of an input can be drawn where their `~` is."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.effects import Effect, is_repeatable
from slicstan.analysis.elements import is_written_from
from slicstan.analysis.linear import count_from
from slicstan.lowering.context import Context
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, variables
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.types.build import ONE, between, indexed


def with_tails_as_slices(body: Body, context: Context) -> Body:
    """`tail` does not say which elements it takes. Summing out follows slices, so its `head` becomes one too."""
    flow = context.flow(body)
    shapes = context.shapes(flow)

    def sliced(expr: Expr) -> Expr:
        expr = expr.map(sliced)
        if isinstance(expr, Call) and expr.name == "head":
            return indexed(expr.args[0], between(ONE, expr.args[1]))
        if isinstance(expr, Call) and expr.name == "tail" and is_repeatable(expr, context.effects):
            whole, count = expr.args
            if flow.are_constant(variables(size := shapes.shape(whole)[0])):
                return indexed(whole, between(count_from(count, size), size))
        return expr

    return st.rewrite_statements(body, lambda stmt: (stmt.map(sliced),))


def with_unread_values_last(body: Body, context: Context, inputs: list[str]) -> Body:
    """A copy of an input that nothing reads need not be made before the missing elements have their values."""
    flow = context.flow(body)
    unread = {
        node.variable: node
        for node in [node for name in inputs for node in flow.readers[name] if node.whole_value and not node.effect]
        if flow.writes[node.variable or ""] == [node] and not flow.readers[node.variable or ""]
        if flow.decls[node.variable or ""].pin is None
        if not (node.parent and flow.decls[node.variable or ""].scope == Scope.TOP)
        if not any(is_written_from(flow, name, node.position) for name in node.values)
    }

    def without(node: Node, stmt: Stmt) -> Body:
        if node.variable not in unread:
            return (stmt,)
        return (replace(stmt, is_constant=False),) if isinstance(stmt, Decl) else ()

    last = [node.stmt for node in unread.values() if node.stmt and not node.parent]
    return (*flow.rewritten(without), *last) if unread else body


def with_uses_after_density(body: Body, context: Context, name: str) -> Body:
    """Puts off what is computed from an input until after its `~`, where the order makes no other difference."""
    flow = context.flow(body)
    densities = list(context.terms(flow).statements(name, in_any_order=True))

    def arranged(nodes: list[Node]) -> Body:
        holders = [node for node in nodes if any(map(node.contains, densities))]
        moved = _movable(flow, nodes[: nodes.index(holders[-1]) + 1], holders, name) if holders else []
        order = [node for node in nodes if node not in moved]
        if moved:
            order[(at := order.index(holders[-1]) + 1) : at] = moved
        apart = {node.variable for node in moved}
        statements = []
        for node in order:
            assert node.stmt
            stmt = node.stmt.with_bodies([*map(arranged, node.children)]) if node in holders else node.stmt
            is_parted = isinstance(stmt, Decl) and stmt.name in apart
            statements.append(replace(stmt, is_constant=False) if isinstance(stmt, Decl) and is_parted else stmt)
        return tuple(statements)

    return arranged(flow.top)


def _movable(flow: Flow, nodes: list[Node], staying: Collection[Node], name: str) -> list[Node]:
    """Those that read a variable, with all that must keep their order to them. Nothing, if one of these must stay."""
    moved: list[Node] = []
    read: set[str | None] = set()
    written: set[str | None] = set()
    for node in nodes:
        inside = flow.statements[node.position : node.end + 1]
        reads, writes = {each for part in inside for each in part.values}, {part.variable for part in inside} - {None}
        is_tied = bool((reads | writes) & written or writes & read)
        has_order = any(isinstance(part.stmt, st.Jump) or part.effect & ~Effect.STEPS for part in inside)
        is_declaring = any(isinstance(part.stmt, Decl) and part.stmt.role != Role.ASSIGNED for part in inside)
        if is_tied or (name in reads and node not in staying):
            if node in staying or has_order or is_declaring or isinstance(node.stmt, Decl):
                return []
            moved.append(node)
            read, written = read | reads, written | writes
        elif moved and any(isinstance(part.stmt, st.Jump) for part in inside):
            return []
    return moved
