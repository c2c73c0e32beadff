"""What a term reads, through the variables that it is computed from."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from slicstan.analysis.dataflow import Node, closure
from slicstan.outcomes.definitions import Definitions, Loops, variable_of
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Conditional, Expr, Index, Var, index_expressions
from slicstan.syntax.statements import Decl, Role
from slicstan.syntax.types import INT
from slicstan.types.signatures import SIZE_QUERIES

_MOST_FOUND = 400


class Found(NamedTuple):
    """An expression in a statement that a term is computed from."""

    expr: Expr
    node: Node
    loops: Loops | None
    """Which passes of that statement's loops the term reads. None if it reads many, through a recursion."""


def found_in(
    definitions: Definitions,
    term: Node,
    roots: Iterable[tuple[Expr, Node]],
    followed: Collection[str | None],
    is_wanted: Callable[[Expr], object],
    enters: Callable[[Expr], bool] = lambda expr: True,
) -> list[Found]:
    """The outermost wanted expressions, also in the assignments to the `followed` variables that the roots read."""
    found: list[Found] = []
    seen: dict[Node, list[Loops | None]] = {}
    pending: list[Found] = [Found(expr, node, {}) for expr, node in roots]
    while pending:
        expr, node, loops = each = pending.pop()
        name = variable_of(expr)
        if is_wanted(expr):
            found.append(each)
        elif name in followed and name in node.values:
            pending += [Found(index, node, loops) for index in index_expressions(expr)]
            for write in _assignments(node.values[name]):
                own = _passes(definitions, term, each, write)
                earlier = seen.setdefault(write, [])
                own = None if (own not in earlier and len(earlier) > 2) or len(seen) > _MOST_FOUND else own
                if own not in earlier and isinstance(write.stmt, st.Assign):
                    earlier.append(own)
                    tests = [(up.stmt.test, up) for up in write.ancestors() if isinstance(up.stmt, st.If)]
                    tests = [(test, up) for test, up in tests if not up.contains(term)]
                    pending += [Found(part, at, own) for part, at in [(write.stmt.value, write), *tests]]
        elif enters(expr):
            pending += [Found(child, node, loops) for child in expr.children()[::-1]]
    return found


def _assignments(value: Node) -> list[Node]:
    writes = [node for node in closure([value], lambda node: node.inherits) if isinstance(node.stmt, st.Assign)]
    return sorted(writes, key=lambda node: node.position)


def _passes(definitions: Definitions, term: Node, read: Found, write: Node) -> Loops | None:
    assert isinstance(write.stmt, st.Assign)
    if read.loops is None:
        return None
    loops = dict(read.loops)
    for index, written in zip(index_expressions(read.expr), index_expressions(write.stmt.place), strict=False):
        if isinstance(written, Var) and written.name in definitions.loops and index.type == INT and index != written:
            if moved := definitions.moved(index, read.node, term, read.loops):
                loops[written.name] = moved
            elif definitions.loops[written.name] in term.loops:
                return None
            else:
                loops.pop(written.name, None)
    return loops


def shared_indices(definitions: Definitions, term: Node, reads: Sequence[Found]) -> tuple[Expr, ...]:
    """The leading indices, as read at the term, that some reads of one variable have in common."""
    shared: list[Expr] | None = None
    for read, node, loops in reads:
        own: list[Expr] = []
        for index in index_expressions(read) if loops is not None else ():
            moved = definitions.moved(index, node, term, loops) if index.type == INT else None
            is_beyond = shared is not None and len(own) == len(shared)
            if moved is None or is_beyond or (shared and not definitions.are_same(moved, shared[len(own)], term)):
                break
            own.append(moved)
        shared = own
    return tuple(shared or ())


def conditions(node: Node) -> list[tuple[Expr, Node]]:
    """The tests and the limits of loops that decide whether a statement runs."""
    deciding = closure(node.controls, lambda up: [*up.controls, *up.jumps])
    return [(expr, up) for up in deciding if up.stmt for expr in up.stmt.expressions()]


@dataclass
class Sources:
    """The inputs and the parameters behind some expressions, by their unique names."""

    quantities: set[str] = field(default_factory=set)
    """The inputs that are computed with."""
    tests: set[str] = field(default_factory=set)
    """Those that choose between formulas."""
    indices: set[str] = field(default_factory=set)
    """Those that pick elements, or say how far a loop runs."""
    parameters: set[str] = field(default_factory=set)


def sources_of(roots: Iterable[tuple[Expr, Node]]) -> Sources:
    sources = Sources()

    def reads(expr: Expr, node: Node, use: str) -> Iterator[tuple[Node, str]]:
        pending = [(expr, use)]
        while pending:
            part, use = pending.pop()
            if isinstance(part, Var) and part.name in node.values:
                yield node.values[part.name], use
            elif not (isinstance(part, Call) and part.name in SIZE_QUERIES):
                for at, child in enumerate(part.children()):
                    is_test = isinstance(part, Conditional) and not at and use == "quantities"
                    pending.append(
                        (child, "indices" if isinstance(part, Index) and at else "tests" if is_test else use)
                    )

    def behind(item: tuple[Node, str]) -> Iterator[tuple[Node, str]]:
        value, use = item
        if isinstance(value.stmt, Decl) and value.stmt.role != Role.ASSIGNED:
            getattr(sources, use if value.stmt.role == Role.INPUT else "parameters").add(value.stmt.name)
        elif isinstance(value.stmt, st.Assign):
            yield from reads(value.stmt.value, value, use)
            for index in index_expressions(value.stmt.place):
                yield from reads(index, value, "indices")
            for expr, up in conditions(value):
                yield from reads(expr, up, "indices" if use == "indices" or isinstance(up.stmt, st.For) else "tests")
        yield from [(earlier, use) for earlier in value.inherits]

    uses: dict[type, str] = {st.For: "indices", st.If: "tests", st.While: "tests"}
    starts = [read for expr, node in roots for read in reads(expr, node, uses.get(type(node.stmt), "quantities"))]
    for _ in closure(starts, behind):
        pass
    return sources


def aligned(definitions: Definitions, node: Node, other: Node) -> Loops | None:
    """If the two statements run in the same loops, or in loops that go over the same values: how `other`'s map."""
    if len(node.loops) != len(other.loops):
        return None
    loops: dict[str, Expr] = {}
    for own, theirs in zip(node.loops, other.loops, strict=True):
        if own is theirs:
            continue
        if not (isinstance(own.stmt, st.For) and isinstance(theirs.stmt, st.For)) or own.jumps or theirs.jumps:
            return None
        for end, their_end in zip(own.stmt.expressions(), theirs.stmt.expressions(), strict=True):
            ends = definitions.moved(end, own, node), definitions.moved(their_end, theirs, node, loops)
            if not (ends[0] and ends[1] and definitions.are_same(ends[0], ends[1], node)):
                return None
        loops[theirs.stmt.index] = Var(own.stmt.index, type=INT)
    return loops
