"""The dependence graph of a program: which value each read sees, and what decides whether a statement runs.

This is static single assignment without the renaming. A node is a statement, or a merge of the
values that a variable can have where paths meet. An assignment's node stands for the value it makes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from slicstan.analysis.effects import Effect, Effects, call_effect
from slicstan.source import NOWHERE, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var, index_expressions, subexpressions, variables
from slicstan.syntax.statements import Body, Decl, Stmt
from slicstan.syntax.types import Level

_Item = TypeVar("_Item")
_DENSITIES = (st.Tilde, st.AddTarget)


@dataclass(eq=False, slots=True, repr=False)
class Node:
    stmt: Stmt | None
    """None for a merge, and for a variable that comes from outside the statements."""
    position: int
    """Counts statements in the order of the text."""
    variable: str | None = None
    """The variable whose value this is."""
    parent: Node | None = None
    arm: int = 0
    """Which of its parent's bodies holds it."""
    loops: tuple[Node, ...] = ()
    """The loops around it, outermost first."""
    end: int = 0
    """The last position inside it."""
    children: list[list[Node]] = field(default_factory=list)
    values: dict[str, Node] = field(default_factory=dict)
    """The value of each variable that the statement reads."""
    mentions: list[str] = field(default_factory=list)
    inherits: list[Node] = field(default_factory=list)
    """Earlier values of the variable that live on: what a merge joins, or what an element's assignment keeps."""
    controls: tuple[Node, ...] = ()
    """What decides whether it runs: its parent, and the last `continue` before it."""
    needs: list[Node] = field(default_factory=list)
    """Everything it depends on, by data or by control."""
    jumps: list[Node] = field(default_factory=list)
    """For a loop: its `break` and `continue` statements."""
    effect: Effect = Effect.NONE
    draws_per_run: bool = False
    level: Level = Level.DATA
    """The least level that the flow allows, once `infer_levels` has run."""
    cause: Node | None = None
    """The dependency that gave it that level."""
    root: Node | None = None
    """The top-level statement around it."""

    def ancestors(self) -> Iterator[Node]:
        node = self.parent
        while node:
            yield node
            node = node.parent

    @property
    def span(self) -> Span:
        return self.stmt.span if self.stmt else NOWHERE

    @property
    def outermost(self) -> Node:
        return self.root or self

    def contains(self, other: Node) -> bool:
        return self.position <= other.position <= self.end

    @property
    def whole_value(self) -> Expr | None:
        """The right side, if this assigns a whole variable."""
        return self.stmt.value if type(self.stmt) is st.Assign and self.stmt.is_whole else None

    @property
    def is_density(self) -> bool:
        return isinstance(self.stmt, _DENSITIES)

    @property
    def has_effect(self) -> bool:
        return bool(self.effect and self.effect & (Effect.REJECTS | Effect.PRINTS))

    def reads(self, *roots: Expr) -> list[Node]:
        """The values that some of the statement's expressions read."""
        return [self.values[name] for name in variables(*roots)]


NodeRewrite = Callable[[Node, Stmt], Iterable[Stmt]]


@dataclass
class _Loop:
    node: Node
    carried: dict[str, Node]
    exits: list[dict[str, Node]] = field(default_factory=list)
    last_continue: Node | None = None


class Flow:
    def __init__(self, body: Body, effects: Effects) -> None:
        self.effects = effects
        self.nodes: list[Node] = []
        self.statements: list[Node] = []
        """By position."""
        self.decls: dict[str, Decl] = {}
        self.declared_at: dict[str, Node] = {}
        self.writes: dict[str, list[Node]] = defaultdict(list)
        self.final: dict[str, Node] = {}
        """Each variable's value at the end; while the graph is built, its current value."""
        self._loops: list[_Loop] = []
        self._assigned: dict[int, list[str]] = {}
        for stmt in body:
            if type(stmt) is st.Header:
                self.decls[stmt.decl.name] = stmt.decl
        self.top = self._body(body, None, 0)

    @cached_property
    def declared_sizes(self) -> set[Expr]:
        """The sizes of the inputs, parameters and outputs that always exist: Stan refuses a negative one."""
        decls = [node.stmt.decl if isinstance(node.stmt, st.Header) else node.stmt for node in self.top]
        lasting = [decl for decl in decls if isinstance(decl, Decl) and decl.scope == st.Scope.TOP]
        return {size for decl in lasting for size in decl.spec.shape}

    @cached_property
    def readers(self) -> Mapping[str, list[Node]]:
        """The statements that read each variable, by position."""
        found: dict[str, list[Node]] = defaultdict(list)
        for node in self.statements:
            for name in node.values:
                found[name].append(node)
        return found

    @cached_property
    def shapes(self) -> Mapping[str, tuple[Expr, ...]]:
        return {name: decl.spec.shape for name, decl in self.decls.items()}

    @cached_property
    def headers(self) -> Mapping[str, Node]:
        return {node.stmt.decl.name: node for node in self.top if isinstance(node.stmt, st.Header)}

    @cached_property
    def users(self) -> Mapping[Node, list[Node]]:
        """The nodes that need each node."""
        return dependants(self.nodes)

    def dependent_on(self, roots: Iterable[Node]) -> set[Node]:
        """The roots and all that depends on them."""
        return reachable(roots, self.users)

    def are_constant(self, names: Iterable[str | None]) -> bool:
        """Whether each is a declared variable that keeps its first value."""
        return all(name in self.decls and self.decls[name].is_constant for name in names)

    def never_changes(self, name: str) -> bool:
        """Whether it is a constant that is declared outside all loops."""
        return self.are_constant([name]) and not (name in self.declared_at and self.declared_at[name].loops)

    @cached_property
    def feeding_densities(self) -> set[Node]:
        return needed_by(node for node in self.statements if node.is_density)

    def rewritten(
        self, rewrite: NodeRewrite, nodes: list[Node] | None = None, kept: Container[Node] | None = None
    ) -> Body:
        """Replaces each kept statement, innermost first. `rewrite` gets it with its bodies already replaced."""
        result: list[Stmt] = []
        for node in self.top if nodes is None else nodes:
            if (kept is None or node in kept) and (stmt := node.stmt):
                if node.children:
                    stmt = stmt.with_bodies([self.rewritten(rewrite, inner, kept) for inner in node.children])
                result.extend(rewrite(node, stmt))
        return tuple(result)

    def sliced(self, kept: Container[Node], nodes: list[Node] | None = None) -> Body:
        return self.rewritten(lambda node, stmt: (stmt,), nodes, kept)

    def _body(self, body: Body, parent: Node | None, arm: int) -> list[Node]:
        loops = tuple([loop.node for loop in self._loops])
        return [self._statement(stmt, Node(stmt, len(self.statements), None, parent, arm, loops)) for stmt in body]

    def _statement(self, stmt: Stmt, node: Node) -> Node:
        self.nodes.append(node)
        self.statements.append(node)
        if node.parent:
            node.root = node.parent.outermost
            skip = self._loops[-1].last_continue if self._loops else None
            node.controls = (node.parent, skip) if skip else (node.parent,)
            node.needs += node.controls
        if type(stmt) is st.Assign:
            self._read(node, (stmt.value, *index_expressions(stmt.place)))
            name = node.variable = stmt.variable
            if not stmt.is_whole:
                node.inherits.append(self._value(name))
                node.needs.append(node.inherits[0])
            if name in self.declared_at:
                node.needs.append(self.declared_at[name])
            self.writes[name].append(node)
            self.final[name] = node
        elif isinstance(stmt, (st.For, st.While)):
            self._loop(stmt, node)
        else:
            self._read(node, stmt.expressions())
            self._other(stmt, node)
        node.end = len(self.statements) - 1
        return node

    def _other(self, stmt: Stmt, node: Node) -> None:
        match stmt:
            case Decl(name):
                node.variable = name
                self.decls[name] = stmt
                self.declared_at[name] = self.final[name] = node
            case st.If():
                self._branch(stmt, node)
            case st.Block():
                node.children.append(self._body(stmt.body, node, 0))
            case st.Jump(keyword):
                self._jump(keyword, node)
            case st.Message("print"):
                node.effect |= Effect.PRINTS
            case st.Message() | st.Check():
                node.effect |= Effect.REJECTS

    def _read(self, node: Node, roots: tuple[Expr, ...]) -> None:
        values, final = node.values, self.final
        for expr in reversed([*subexpressions(*roots)]):
            if type(expr) is Var:
                node.mentions.append(name := expr.name)
                if name not in values:
                    value = values[name] = final.get(name) or self._value(name)
                    node.needs.append(value)
            elif type(expr) is Call and (effect := call_effect(expr, self.effects)):
                node.effect |= effect
                node.draws_per_run |= expr.per_run

    def _value(self, name: str) -> Node:
        if name not in self.final:
            self.final[name] = Node(None, -1, name)
            self.nodes.append(self.final[name])
        return self.final[name]

    def _current(self, names: Iterable[str]) -> dict[str, Node]:
        return {name: self._value(name) for name in names}

    def _merge(self, name: str, values: list[Node], position: int) -> Node:
        merge = Node(None, position, name, inherits=values)
        merge.needs = values
        self.nodes.append(merge)
        self.final[name] = merge
        return merge

    def _branch(self, stmt: st.If, node: Node) -> None:
        before = self._current(self._assigned_from_outside(stmt))
        node.children.append(self._body(stmt.then, node, 0))
        after_then = self._current(before)
        self.final.update(before)
        node.children.append(self._body(stmt.otherwise, node, 1))
        for name in before:
            self._merge(name, [after_then[name], self.final[name]], len(self.statements) - 1)

    def _loop(self, stmt: st.For | st.While, node: Node) -> None:
        if isinstance(stmt, st.For):
            self._read(node, stmt.expressions())
            node.variable = stmt.index
            self.final[stmt.index] = node
        assigned = self._assigned_from_outside(stmt)
        carried = {name: self._merge(name, [self._value(name)], node.position) for name in assigned}
        if isinstance(stmt, st.While):
            self._read(node, stmt.expressions())
        loop = _Loop(node, carried)
        self._loops.append(loop)
        node.children.append(self._body(stmt.body, node, 0))
        self._loops.pop()
        for name, merge in carried.items():
            merge.inherits.append(self.final[name])
            self.final[name] = merge
            if loop.exits:
                self._merge(name, [merge, *(values[name] for values in loop.exits)], len(self.statements) - 1)

    def _jump(self, keyword: str, node: Node) -> None:
        loop = self._loops[-1]
        loop.node.jumps.append(node)
        if keyword == "break":
            # It decides whether later iterations run, and so controls the whole loop.
            loop.node.needs.append(node)
            loop.exits.append(self._current(loop.carried))
        else:
            loop.last_continue = node
            for name, merge in loop.carried.items():
                merge.inherits.append(self.final[name])

    def _assigned_from_outside(self, stmt: Stmt) -> list[str]:
        """Each answer is kept, or a chain of `else if` would take quadratic time."""
        if type(stmt) is st.Assign:
            return [stmt.variable]
        if id(stmt) not in self._assigned:
            inner = [part for body in stmt.bodies() for part in body]
            declared = {part.name for part in inner if type(part) is Decl}
            assigned = dict.fromkeys([name for part in inner for name in self._assigned_from_outside(part)])
            self._assigned[id(stmt)] = [name for name in assigned if name not in declared]
        return self._assigned[id(stmt)]


def needed_by(roots: Iterable[Node]) -> set[Node]:
    """The roots and all that they depend on."""
    return set(closure(roots, lambda node: node.needs))


def dependants(nodes: Iterable[Node]) -> dict[Node, list[Node]]:
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in nodes:
        for need in node.needs:
            users[need].append(node)
    return users


def reachable(roots: Iterable[Node], users: Mapping[Node, list[Node]]) -> set[Node]:
    """The roots and all that depends on them."""
    return set(closure(roots, lambda node: users.get(node, ())))


def closure(roots: Iterable[_Item], successors: Callable[[_Item], Iterable[_Item]]) -> Iterator[_Item]:
    """The roots and all that `successors` leads to from them, each once."""
    found: set[_Item] = set()
    pending = list(roots)
    while pending:
        item = pending.pop()
        if item not in found:
            found.add(item)
            yield item
            pending.extend(successors(item))
