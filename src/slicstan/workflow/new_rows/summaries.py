"""Computes summaries on the fit's data and draws, and puts those values into the program."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import Node, closure
from slicstan.analysis.linear import count_from
from slicstan.analysis.rows.values import Mixing, Summary
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.passes.staging import parameters
from slicstan.pipeline import derived
from slicstan.semantics.faults import Unsupported
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Conditional, Expr, Var, variables
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Role, Scope, Stmt
from slicstan.syntax.types import INT, Level, Type
from slicstan.types.build import ALL, call, indexed, int_var, integer
from slicstan.workflow.new_rows.changes import Changes
from slicstan.workflow.new_rows.program import Program, mixing_error
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.supply import Supply, anchored_if_needed

_MOST_INTERPRETED = 5_000
"""Statements. Past this, the engine is the quicker."""


class _Record(NamedTuple):
    """Stores a summary in each round of the loops around it that matter to it."""

    summary: Summary
    decl: Decl
    loops: list[st.For]
    needed: set[Node]
    skipped: list[Node]
    """The loops and branches around it that do not matter to it, outermost first."""

    def element(self, whole: Expr) -> Expr:
        return indexed(whole, *[count_from(loop.first, int_var(loop.index)) for loop in self.loops])


class FittedSummaries:
    """`body` is the program with each summary as an input of `inputs`, or as a parameter of `draws`."""

    def __init__(self, program: Program, posterior: Posterior, changes: Changes) -> None:
        self._program, self._flow, self._context = program, program.flow, program.context
        self._posterior, self._changes = posterior, changes
        self.inputs: dict[str, Array] = {}
        self.draws: dict[str, Array] = {}
        self._decls: list[Decl] = []
        self._taken = {stem(name) for name in self._flow.decls}
        summaries, self._reads = program.summaries
        records = [self._record(summary) for summary in summaries]
        drawn = program.depending_on([*posterior.model.parameters, *posterior.inputs.missing])
        self._fitted: dict[Summary, Expr] = {}
        for is_drawn in (False, True):
            own = [record for record in records if drawn.isdisjoint(record.needed) != is_drawn]
            values = self._computed(own, is_drawn=is_drawn) if own else {}
            for record in own:
                self._fitted[record.summary] = self._supplied(record, values[stem(record.decl.name)], is_drawn)
        self._copies: dict[Summary, Expr] = {}
        self._after: dict[Node, list[Stmt]] = defaultdict(list)
        for summary in [summary for summary in summaries if summary.is_after_loop]:
            self._after[summary.node] += self._assigned(summary)
        body = self._flow.rewritten(self._rewritten)
        self.body = (*self._decls, *body)

    def _name(self, title: str) -> str:
        self._taken.add(name := first_free(title, self._taken))
        return self._context.names.fresh(name)

    def _record(self, summary: Summary) -> _Record:
        flow, node, around = self._flow, summary.node, list(summary.node.ancestors())
        refusal = mixing_error(Mixing(summary.expr), node.span)

        def needs(each: Node) -> list[Node]:
            return [n for n in each.needs if not (n in each.controls and (n in around or n in exits))]

        exits = {jump for loop in around for jump in loop.jumps}
        indices = {loop.variable: loop for loop in around if isinstance(loop.stmt, st.For)}
        needed, skipped = set(closure(self._program.sources(summary), needs)), list[Node]()
        for outer in around:
            read = {name for each in needed - {outer} for name in each.values} | {*variables(summary.expr)}
            written = [
                each.variable or "" for each in needed if isinstance(each.stmt, st.Assign) and outer.contains(each)
            ]
            matters = outer.variable in read and outer.variable in indices
            matters |= any(not outer.contains(flow.declared_at[name]) for name in written)
            is_varying = outer in self._program.rows.varying or isinstance(outer.stmt, st.While)
            if matters and is_varying and outer is not summary.group_loop:
                raise refusal
            if matters or outer is summary.group_loop or (isinstance(outer.stmt, st.If) and not is_varying):
                needed |= set(closure([outer, *outer.jumps], needs))
            else:
                skipped.insert(0, outer)
        loops = [each.stmt for each in around[::-1] if each not in skipped and isinstance(each.stmt, st.For)]
        shape = [count_from(loop.first, loop.last) for loop in loops]
        shape = [*[call("max", size, integer(0)) for size in shape], *self._context.shapes(flow).shape(summary.expr)]
        start = node.outermost.position
        for name in variables(*shape):
            if name in indices or any(each.position >= start for each in (flow.declared_at[name], *flow.writes[name])):
                raise refusal
        decl = Decl(
            self._name("fitted"), TypeSpec.of(summary.expr.type.array(len(loops)), tuple(shape)), span=node.span
        )
        sizes = [each for name in variables(*shape) for each in (flow.declared_at[name], *flow.writes[name])]
        return _Record(summary, decl, loops, needed | set(closure(sizes, needs)), skipped)

    def _recording(self, records: Sequence[_Record]) -> Body:
        """The part of the program that computes the summaries."""
        flow, kept = self._flow, set[Node]()
        before, after = defaultdict[Node, list[Stmt]](list), defaultdict[Node, list[Stmt]](list)
        for record in records:
            node = record.summary.node
            store = st.Assign(record.element(record.decl.var), record.summary.expr, span=node.span)
            before[node.outermost].insert(0, record.decl)
            if not record.skipped:
                kept |= record.needed
                (after if record.summary.is_after_loop else before)[node].append(store)
                continue
            first = record.skipped[0]
            kept |= {each for each in record.needed if not first.contains(each)}

            def once(each: Node, stmt: Stmt, record: _Record = record, store: Stmt = store) -> Body:
                own = (stmt,) * (each in record.needed)
                if each is record.summary.node:
                    return (*own, store) if record.summary.is_after_loop else (store, *own)
                return sum(stmt.bodies(), ()) if each in record.skipped else own

            body = flow.rewritten(once, [first])
            before[first] += st.renamed(
                body, {name: self._context.names.fresh(name) for name in st.declared_variables(body)}
            )

        def recording(node: Node, stmt: Stmt) -> Body:
            if isinstance(stmt, Decl):
                stmt = replace(stmt, spec=stmt.spec.unconstrained(), pin=None, is_output=False, scope=Scope.LOCAL)
            return *before[node], *[stmt] * (node in kept), *after[node]

        return flow.rewritten(recording)

    def _computed(self, records: Sequence[_Record], *, is_drawn: bool) -> dict[str, Array]:
        """With a row for each draw, or with just one."""
        body, posterior = self._recording(records), self._posterior
        with suppress(Unsupported):
            if not is_drawn:
                functions, given = self._context.functions.values(), Given(posterior.inputs.values, {}, {})
                interpreter = Interpreter(functions, given, most_statements=_MOST_INTERPRETED)
                interpreter.run(body)
                return {stem(each.decl.name): np.array(interpreter.state[each.decl.name])[None] for each in records}
        reports = [
            replace(each.decl, name=self._context.names.fresh(each.decl.name), scope=Scope.TOP, pin=Level.GENQUANT)
            for each in records
        ]
        for record, report in zip(records, reports, strict=True):
            body += report, st.Assign(report.var, record.decl.var, span=report.span)
        filled = [stmt for stmt in body if isinstance(stmt, Decl) and stem(stmt.name) in posterior.inputs.missing]
        body = tuple(
            replace(s, role=Role.PARAMETER) if isinstance(s, Decl) and s.role == Role.INPUT and s in filled else s
            for s in body
        )
        count = posterior.count if is_drawn else 1

        def run(is_anchored: bool) -> dict[str, Array]:
            context = self._context.copy()
            supply = Supply(context, posterior.inputs.values, is_anchored=is_anchored)

            class Known:
                def __init__(self, body: Body) -> None:
                    self.body = body

                def removed(self, body: Body) -> Body:
                    for name, decl in parameters(context.flow(body)).items():
                        supply.vary(decl, posterior.draws(stem(name)))
                    return supply.added_to(body)

            program = derived(posterior.model.compiled, body, context, lambda body, _: Known(body))
            return supply.reported(program, count, 0)

        found = anchored_if_needed(run)
        empty = {stem(each.name): np.zeros((count, *[0] * each.spec.type.axes)) for each in reports}
        return empty | found

    def _supplied(self, record: _Record, values: Array, is_drawn: bool) -> Expr:
        summary = record.summary
        if summary.group_axis:
            loops = [summary.group_loop is not None and loop is summary.group_loop.stmt for loop in record.loops]
            at = 1 + (loops.index(True) if any(loops) else len(loops) + (summary.group_dimension or 0))
            growth = max(self._changes.growth(summary.group_axis), 0)
            values = np.pad(np.nan_to_num(values), [(0, growth * (axis == at)) for axis in range(values.ndim)])
        if not is_drawn and np.isnan(values).all() and values.size:
            cause = "This is not a number with the fit's data, so there is no value for it to keep."
            raise SlicStanError(cause, summary.expr.span)
        return record.element(self._given(stem(record.decl.name), record.decl.spec.type, values, is_drawn))

    def _given(self, title: str, kind: Type, values: Array, is_drawn: bool = False) -> Var:
        spec = TypeSpec.of(kind, tuple(map(integer, values.shape[1:])))
        role, values = Role.PARAMETER if is_drawn else Role.INPUT, values.astype(int if kind.kind == "int" else float)
        name = self._context.names.fresh(title)
        self._decls.append(Decl(name, spec, role=role, is_constant=True, is_output=is_drawn))
        (self.draws if is_drawn else self.inputs)[title] = values if is_drawn else np.asarray(values[0])
        return self._decls[-1].var

    def _is_fitted(self, axis: str, group: Expr) -> Expr:
        flags = self._changes.fitted_groups(axis)
        return indexed(self._given(stem(self._name("has_fitted_rows")), INT.array(), flags[None]), group)

    def _chosen(self, summary: Summary, computed: Expr) -> Expr:
        fitted = self._fitted[summary]
        if summary.is_largest:
            return call("max", computed, fitted)
        if not summary.group_loop:
            return fitted
        test = self._is_fitted(summary.group_axis, int_var(summary.group_loop.variable or ""))
        return Conditional(test, fitted, computed, type=computed.type, span=computed.span)

    def _assigned(self, summary: Summary) -> Body:
        """What follows the loop. An int keeps its own value too, for sizes and indices."""
        code, place = self._context.writer(summary.node.span), summary.expr
        shape = self._context.shapes(self._flow).shape(place)
        if place.type.kind == "int":
            place = self._copies[summary] = code.declare("count", TypeSpec.of(place.type, shape))
        if (at := summary.group_dimension) is None:
            code.assign(place, self._chosen(summary, summary.expr))
            return code.body
        if place is not summary.expr:
            code.assign(place, summary.expr)
        with code.loop("j", shape[at]) as j, code.when(self._is_fitted(summary.group_axis, j)):
            code.assign(indexed(place, *[ALL] * at, j), indexed(self._fitted[summary], *[ALL] * at, j))
        return code.body

    def _rewritten(self, node: Node, stmt: Stmt) -> Body:
        reads: Mapping[int, Summary] = self._reads.get(node, {})

        def visit(expr: Expr) -> Expr:
            summary = reads.get(id(expr))
            if summary and summary.is_after_loop:
                return self._copies[summary]
            return self._chosen(summary, expr.map(visit)) if summary else expr.map(visit)

        stmt = stmt.map(visit) if reads else stmt
        return *(self._program.one_by_one(node, stmt) if node in self._program.joint else (stmt,)), *self._after[node]
