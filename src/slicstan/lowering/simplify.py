"""Removes what inlining and hoisting leave behind: dead code, copies, and guards that are known."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.lowering.context import Context
from slicstan.lowering.copies import coalesce, propagate
from slicstan.lowering.folding import folded
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Var, substituted, with_indices
from slicstan.syntax.statements import Body, Decl, Scope, Stmt
from slicstan.syntax.types import Level


def simplify(body: Body, context: Context) -> Body:
    while True:
        body = propagate(_live_versions(body, context), context)
        body, lost_branch = folded(body)
        if not lost_branch:
            return coalesce(body, context)


def lasting_nodes(flow: Flow) -> list[Node]:
    """What a program is run for: its density, its effects, and the final values of its top-level variables."""
    roots = [node for node in flow.statements if node.is_density or node.has_effect or type(node.stmt) is st.Header]
    decls = [node.stmt for node in flow.top if type(node.stmt) is Decl]
    return roots + [flow.final[decl.name] for decl in decls if decl.is_output or decl.scope == Scope.TOP]


def _live_versions(body: Body, context: Context) -> Body:
    """Drops dead statements, and gives a variable's unrelated values variables of their own.

    The last of them keeps the name. This is what lets `m` be data at first and model later.
    """
    flow = context.flow(body)
    live = needed_by(lasting_nodes(flow))
    webs = _Webs(flow, live)
    versions: dict[Node, Decl] = {}
    in_place: dict[str, list[Decl]] = defaultdict(list)
    for name, members in webs.by_variable().items():
        decl = flow.decls[name]
        last = webs.find(flow.final[name]) if flow.final[name] in live else None
        for web, nodes in reversed(members.items()):
            is_single = nodes == [web] and web.whole_value is not None
            version = decl if web is last or (last not in members and decl.name not in in_place) else None
            in_place[name] += []
            version = version or _earlier(decl, context)
            versions[web] = version = (
                version if version.is_constant == is_single else replace(version, is_constant=is_single)
            )
            if not is_single or (version.is_output and web.parent):
                in_place[name].insert(0, version)

    def variable(value: Node, name: str) -> Var | None:
        version = versions.get(webs.find(value))
        return version.var if version and version.name != name else None

    def rewritten(node: Node, stmt: Stmt) -> Body:
        if node not in live:
            return ()
        new: dict[str, Expr] = {name: var for name, value in node.values.items() if (var := variable(value, name))}
        if isinstance(stmt, Decl):
            return tuple(
                version.map(lambda size: substituted(size, new)) for version in in_place.get(stmt.name, [stmt])
            )
        if not isinstance(stmt, st.Assign):
            return (stmt.map(lambda expr: substituted(expr, new)) if new else stmt,)
        version = versions[webs.find(node)]
        if new or version.name != stmt.variable:
            stmt = reassigned(stmt, version.var, new)
        if version in in_place[node.variable or ""]:
            return (stmt,)
        sizes = flow.declared_at[node.variable or ""].values
        new = {name: var for name, value in sizes.items() if (var := variable(value, name))}
        return version.map(lambda size: substituted(size, new)), stmt

    return flow.rewritten(rewritten)


def reassigned(stmt: st.Assign, variable: Expr, reads: dict[str, Expr]) -> st.Assign:
    """The same assignment to another variable, with other variables read."""
    place = with_indices(stmt.place, lambda index: substituted(index, reads), variable)
    return st.Assign(place, substituted(stmt.value, reads), span=stmt.span)


def _earlier(decl: Decl, context: Context) -> Decl:
    pin = decl.pin if decl.pin == Level.GENQUANT else None
    return Decl(context.names.fresh(decl.name), decl.spec, pin=pin, span=decl.span)


class _Webs:
    """Groups the values of a variable that must share storage, by union-find."""

    def __init__(self, flow: Flow, live: set[Node]) -> None:
        self._flow = flow
        self._leaders: dict[Node, Node] = {}
        self._values = [node for node in flow.nodes if node in live and node.variable in flow.declared_at]
        self._read = {value for node in live for value in (*node.values.values(), *node.inherits)}
        for node in self._values:
            updated = node.values.get(node.variable or "")
            # `total = total / N` after a loop reads better on one variable, and splitting it gains nothing.
            is_update = updated is not None and bool(updated.inherits) and updated.level == node.level
            for other in (*node.inherits, updated) if updated and is_update else node.inherits:
                first, second = self.find(other), self.find(node)
                if first is not second:
                    self._leaders[second] = first

    def find(self, node: Node) -> Node:
        leader = node
        while leader in self._leaders:
            leader = self._leaders[leader]
        while node is not leader:
            self._leaders[node], node = leader, self._leaders[node]
        return leader

    def by_variable(self) -> dict[str, dict[Node, list[Node]]]:
        found: dict[str, dict[Node, list[Node]]] = defaultdict(dict)
        for node in self._values:
            name = node.variable or ""
            if not isinstance(node.stmt, Decl) or node in self._read or node is self._flow.final[name]:
                found[name].setdefault(self.find(node), []).append(node)
        return found
