"""The inputs that only say which elements are censored, so that a prediction can do without them."""

from __future__ import annotations

from collections.abc import Iterable

from slicstan.analysis.axes import Axes
from slicstan.analysis.dataflow import Node, needed_by
from slicstan.outcomes.account import Account
from slicstan.outcomes.definitions import replaced
from slicstan.outcomes.probabilities import family_of, probabilities_in
from slicstan.outcomes.reads import conditions, sources_of
from slicstan.outcomes.rows import Kind, Part, Row
from slicstan.syntax.expressions import Expr, Var
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role
from slicstan.types.build import ONE


def censoring_flags(account: Account, axes: Axes) -> list[str]:
    """Public names. Whichever of its terms they choose for an element, it is drawn from one distribution."""
    flow, flags, read = account.flow, set[str](), set[str]()
    plain: set[Node] = set()
    for name in {row.outcome for row in account.rows if row.outcome and row.part == Part.TAIL}:
        rows = [row for row in account.rows if row.outcome == name]
        if {row.part for row in rows} != {Part.DENSITY, Part.TAIL} or not all(row.indices for row in rows):
            continue
        first, *rest = [_distribution(account, row, rows[0].node) for row in rows]
        if first and all(each == first for each in rest):
            plain.update(row.node for row in rows)
            flags |= set.intersection(*[_inputs_behind(_deciding(row)) for row in rows])
            read |= _inputs_behind(root for row in rows for root in _arguments(account, row))
    if not flags:
        return []
    others = [row.node for row in account.rows if row.node not in plain and row.kind != Kind.CONSTANT]
    outputs = [flow.final[name] for name, decl in flow.decls.items() if decl.is_output]
    given = [node for name, node in flow.declared_at.items() if flow.decls[name].role != Role.ASSIGNED]
    read |= {node.variable or "" for node in needed_by([*others, *outputs, *[n for at in given for n in at.needs]])}
    names = [name for name, decl in flow.decls.items() if name in flags - read and decl.spec.type.kind == "int"]
    shapes = {flow.shapes[row.variables[0]] for row in account.rows if row.node in plain}
    return [stem(name) for name in names if flow.shapes[name] in shapes and not axes.values_in(stem(name))]


def _arguments(account: Account, row: Row) -> list[tuple[Expr, Node]]:
    """Those of the first density or tail in a term, with the element's own indices left out."""
    definitions, found = account.observations.definitions, []

    def spelt_out(expr: Expr) -> Expr:
        return definitions.spelt_out(expr, row.node, lambda read: isinstance(read, Var) and read.type.is_scalar)

    for arg in map(spelt_out, probabilities_in(row.value)[0].args[1:]):
        for index in row.indices or ():
            arg = replaced(arg, spelt_out(index), ONE)
        found.append((arg, row.node))
    return found


def _distribution(account: Account, row: Row, target: Node) -> tuple[object, ...] | None:
    """Its family, and its arguments as read at `target`."""
    args = [account.observations.definitions.moved(arg, at, target) for arg, at in _arguments(account, row)]
    return (family_of(probabilities_in(row.value)[0]), *args) if all(args) else None


def _deciding(row: Row) -> list[tuple[Expr, Node]]:
    return [*conditions(row.node), *[(index, row.node) for index in row.indices or ()]]


def _inputs_behind(roots: Iterable[tuple[Expr, Node]]) -> set[str]:
    sources = sources_of(roots)
    return sources.quantities | sources.tests | sources.indices
