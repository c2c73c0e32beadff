"""The data that `explain` shows for a compiled program. The text, the JSON and the editor are views of it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from slicstan.analysis.axes import Axes, Axis
from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.levels import levelled_flow
from slicstan.analysis.terms import Term, Terms
from slicstan.explain.outcomes import outcomes_of
from slicstan.explain.placement import EVERY_GRADIENT, Placement, in_order
from slicstan.explain.reasons import Reason, Reasons
from slicstan.explain.warnings import ModelWarning, find_warnings
from slicstan.imports.call_sites import users_place
from slicstan.lowering.context import Decision
from slicstan.pipeline import Compiled
from slicstan.source import Source, Span
from slicstan.stan.printer import shown
from slicstan.syntax import expressions as ex
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role, Scope, walk
from slicstan.syntax.types import Level

_BY_COST = (Level.DATA, Level.GENQUANT, Level.MODEL)


class Variable(NamedTuple):
    name: str
    type: str
    role: str
    """`input`, `observed`, `parameter` or `assigned`."""
    level: Level
    blocks: list[str]
    """Empty if nothing needs it, if it is only another name for a value, or if a rewrite did away with it."""
    span: Span
    """In the main file, where a call from there declares it."""
    reason: Reason | None
    """If it is computed for every gradient."""
    axes: tuple[str | None, ...] = ()
    """One for each dimension. None if it is not known, or differs between the calls of a function."""
    values_in: str | None = None
    """The axis whose places an int holds."""


class TermRow(NamedTuple):
    span: Span
    form: str
    of: str | None
    """The elements, or the expression, that it is a density or a tail of."""
    distribution: str | None
    is_truncated: bool
    weight: str | None
    reads: tuple[str, ...]
    """The other variables that it mentions."""


class Account(NamedTuple):
    source: Source
    lines: dict[int, list[str]]
    """The blocks of each line that is in any."""
    variables: list[Variable]
    terms: list[TermRow]
    """Equal rows from several calls of a function are listed once."""
    bounds: list[Decision]
    rewrites: list[Decision]
    depends_on_data: bool
    """Whether sampling may choose other rewrites, once it sees the data."""
    is_for_data: bool
    """Whether the rewrites were chosen for one data set."""
    warnings: list[ModelWarning]


def account_of(compiled: Compiled) -> Account:
    flow, placement = levelled_flow(compiled.elaborated, compiled.context.effects), Placement(compiled)
    terms = Terms(flow, compiled.core[1].functions)
    placed = [decision._replace(span=users_place(decision.span)) for decision in compiled.context.decisions]
    decisions = sorted(dict.fromkeys(placed), key=lambda decision: decision.span.start)
    variables = [*_variables(compiled, flow, terms, placement), *_of_kept_functions(compiled, flow, placement)]
    lines = placement.lines
    for variable in variables:
        lines[variable.span.line].update(variable.blocks)
    is_for_data = compiled.data_facts is not None and compiled.data_facts.inputs is not None
    can_vary = compiled.options.optimize and bool(compiled.interface.parameters and compiled.interface.inputs)
    return Account(
        compiled.source,
        {line: in_order(blocks) for line, blocks in sorted(lines.items()) if blocks},
        sorted(variables, key=lambda variable: variable.span.start),
        sorted(dict.fromkeys(_term_row(flow, term) for term in terms.rows), key=lambda row: row.span.start),
        [decision for decision in decisions if decision.topic == "bounds"],
        [decision for decision in decisions if decision.topic != "bounds"],
        can_vary and not is_for_data,
        is_for_data,
        find_warnings(compiled),
    )


def _variables(compiled: Compiled, flow: Flow, terms: Terms, placement: Placement) -> Iterator[Variable]:
    """The variables of the main program. One of an inlined function is listed once for all the calls."""
    reasons, interface = Reasons(flow, placement), compiled.interface
    outcomes = {outcome.name for outcome in outcomes_of(compiled)}
    homes = {each.name: each.block for each in (*interface.outputs, *interface.parameters)}
    copies: dict[tuple[Span, str], list[Decl]] = defaultdict(list)
    for decl in flow.decls.values():
        if decl.role != Role.ASSIGNED or (decl.scope != Scope.COMPILER and decl.span.source is compiled.source):
            copies[decl.span, stem(decl.name)].append(decl)
    for (span, name), decls in copies.items():
        first, blocks = decls[0], placement.of_variable(decls[0])
        is_observed = first.role == Role.INPUT and (name in outcomes or terms.densities(first.name))
        role = "observed" if is_observed else first.role.value
        if first.role == Role.PARAMETER:
            blocks = {homes[name]} if name in homes else blocks
        elif first.role == Role.INPUT:
            blocks = {"data", *blocks} if len(decls) > 1 else {"data"}  # The second is the copy that is assigned.
        elif first.is_output and name in homes:
            blocks = {homes[name], *blocks}
        elif not blocks:  # Its value may stand where it was read.
            values = [
                write.stmt.expressions()[-1] for d in decls for write in flow.writes.get(d.name, ()) if write.stmt
            ]
            blocks = {block for value in values for block in placement.of_code(value.span)}
        level = _level_in(blocks) if blocks else max((_level_of(d, flow, reasons) for d in decls), key=_BY_COST.index)
        reason = None
        if blocks & EVERY_GRADIENT and first.role != Role.PARAMETER:
            reason = reasons.of(max(decls, key=lambda decl: _BY_COST.index(_level_of(decl, flow, reasons))))
        base, axes = str(first.spec.type), _axes(compiled.axes, decls)
        yield Variable(name, base, role, level, in_order(blocks), users_place(span), reason, *axes)


def _axes(axes: Axes, copies: list[Decl]) -> tuple[tuple[str | None, ...], str | None]:
    """Those that all copies of a declaration lie on, and the one that their values point into."""

    def common(found: Iterable[Axis | None]) -> str | None:
        names = {str(axis) if axis else None for axis in found}
        return names.pop() if len(names) == 1 else None

    first = copies[0]
    names = [decl.name for decl in copies] if first.role == Role.ASSIGNED else [stem(first.name)]
    dimensions = zip(*map(axes.of_variable, names), strict=False)
    return tuple(map(common, dimensions)), common(map(axes.values_in, names))


def _of_kept_functions(compiled: Compiled, flow: Flow, placement: Placement) -> Iterator[Variable]:
    """The variables of the functions that are not inlined. These run whole in each block that calls them."""
    inlined = {decl.span for decl in flow.decls.values()}
    for function in compiled.checked.functions:
        for decl in walk(function.body) if function.span.source is compiled.source else ():
            is_own = isinstance(decl, Decl) and decl.scope == Scope.FUNCTION and decl.span not in inlined
            if is_own and isinstance(decl, Decl) and (blocks := placement.of_variable(decl)):
                level, text = _level_in(blocks), f"The model calls its function, `{stem(function.name)}`."
                reason = Reason(text, []) if level == Level.MODEL else None
                name, base, unknown = stem(decl.name), decl.spec.type, (None,) * decl.spec.type.axes
                yield Variable(name, str(base), "assigned", level, in_order(blocks), decl.span, reason, unknown)


def _term_row(flow: Flow, term: Term) -> TermRow:
    left = term.place.expr if term.place else term.call.args[0] if term.call else None
    own = ex.variables(term.call.args[0]) if term.call else ()
    reads = [stem(name) for name in _mentioned(flow, term.value, term.node) if name not in own]
    of, weight = (shown(expr, stem) if expr else None for expr in (left, term.weight))
    span, is_truncated = users_place(term.node.span), term.truncated is not None
    return TermRow(span, term.form.value, of, term.family or None, is_truncated, weight, tuple(sorted({*reads})))


def _mentioned(flow: Flow, expr: ex.Expr, at: Node) -> Iterator[str]:
    """A variable that the compiler made for a part of this very statement stands for what that part mentions."""
    for name in filter(flow.decls.__contains__, ex.variables(expr)):
        value = at.values.get(name)
        if value and value.whole_value and value.span == at.span and flow.decls[name].scope == Scope.COMPILER:
            yield from _mentioned(flow, value.whole_value, value)
        else:
            yield name


def _level_in(blocks: set[str]) -> Level:
    if blocks & EVERY_GRADIENT or "parameters" in blocks:
        return Level.MODEL
    return Level.GENQUANT if "generated quantities" in blocks else Level.DATA


def _level_of(decl: Decl, flow: Flow, reasons: Reasons) -> Level:
    """The cheapest level that the source's information flow allows."""
    level = max(value.level for value in (flow.declared_at[decl.name], *flow.writes.get(decl.name, ())))
    return Level.GENQUANT if level == Level.MODEL and not reasons.is_needed(decl) else level
