"""A fit's program as it reads the axes that new data change, and the program that predicts in its place."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.effects import CallGraph
from slicstan.analysis.elementwise import Elements, density_call
from slicstan.analysis.invariance import expanded
from slicstan.analysis.rows.dependence import RowDependence
from slicstan.analysis.rows.expressions import JOINT, NORMALS
from slicstan.analysis.rows.values import Change, Dependence, Mixing, Summary, combined
from slicstan.analysis.terms import always_evaluated
from slicstan.errors import Note, SlicStanError
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.outcomes.account import Account
from slicstan.outcomes.rows import Part
from slicstan.paper.headers import make_headers
from slicstan.paper.hoist import hoist
from slicstan.passes.discrete.inlining import inline
from slicstan.source import NOWHERE, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    Call,
    Expr,
    Index,
    Var,
    bottom_up,
    calls_in,
    subexpressions,
    unconverted,
    variables,
)
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import VOID, Level
from slicstan.types.build import call
from slicstan.types.signatures import CONDITIONED_SUFFIXES
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.new_rows.spellings import respelt

WAY_OUT = "Compute it beforehand and give it as an input. Or fit with the new rows too, and their outcomes missing."
_LONGEST_QUOTE = 60
_Read = tuple[Node, Expr, Summary]


class Program:
    """`idle` names the parameters that no outcome depends on, whose densities are no part of the fitted model."""

    def __init__(self, model: GenerativeModel, change: Change, idle: Collection[str]) -> None:
        self._model, self._idle, self.context = model, idle, model.context.copy()
        self.is_rewritten, self._opened = False, dict[Span, str]()
        """Whether it has inlined functions, or other spellings than the source."""
        self._inlined_functions: set[str] = set()
        # In `N * normaliser` the size counts terms, and is no summary.
        body = model.account.body if model.account.multiplies_by_size else model.compiled.elaborated
        while True:
            plain = respelt(body, self.context)
            self.is_rewritten |= plain != body
            body = with_direct_terms(plain, self.context, of_inputs=True)
            self.flow = self.context.flow(st.rewrite_expressions(body, lambda expr: bottom_up(expr, replace)))
            densities = [node for node in self.flow.statements if node.is_density and not self._is_idle(node)]
            self.feeding = needed_by(densities)
            self._arguments = self._feeding_arguments()
            terms = self.feeding - self._arguments
            self.rows = RowDependence(
                self.flow, self.context.functions, change, self.depending_on(model.unknowns), terms
            )
            if not (calls := self._calls_to_inline()):
                break
            body = self.flow.rewritten(lambda node, stmt: self._inlined(stmt, calls.get(node)))
        self.series = combined(self.rows.terms[node] for node in self._terms_of_rows).series
        self.factors = combined(term for node, term in self.rows.terms.items() if not self._is_idle(node)).factors

    def depending_on(self, names: Collection[str]) -> set[Node]:
        """All that depends on some inputs or parameters, which go by their public names."""
        given = [name for name, decl in self.flow.decls.items() if decl.role != Role.ASSIGNED and stem(name) in names]
        return self.flow.dependent_on(self.flow.declared_at[name] for name in given)

    def modelled(self, node: Node) -> set[str]:
        """The parameters that a statement gives a distribution, if it does nothing else."""
        names = {stem(row.variable or "") for row in self.context.terms(self.flow).added_at(node)}
        return names if names <= {*self._model.parameters} else set()

    def _is_idle(self, node: Node) -> bool:
        return bool(names := self.modelled(node)) and names <= {*self._idle}

    def axes_of(self, name: str) -> set[str]:
        """The changed axes that an input or a parameter has elements for."""
        declared = [
            self.rows.declared[each]
            for each, decl in self.flow.decls.items()
            if decl.role != Role.ASSIGNED and stem(each) == name
        ]
        return {row.axis for each in declared for row in each.rows | each.along}

    @cached_property
    def _terms_of_rows(self) -> list[Node]:
        """Those that a prediction may draw from: of outcomes, and of parameters with elements along a changed axis."""
        observed = self.depending_on(self._model.outcomes)
        return [
            node
            for node in self.rows.terms
            if not self._is_idle(node)
            and (any(map(self.axes_of, names)) if (names := self.modelled(node)) else node in observed)
        ]

    def _calls_to_inline(self) -> dict[Node, Call]:
        recursive = CallGraph(self.context.functions.values()).recursive if self.rows.closed_calls else set()
        return {
            node: wanted
            for node, wanted in self.rows.closed_calls.items()
            if (node in self.feeding or wanted.name in self._inlined_functions) and wanted.name not in recursive
            if node.stmt
            if not isinstance(node.stmt, st.While)
            and any(e is wanted for e in always_evaluated(*node.stmt.expressions()))
        }

    def _inlined(self, stmt: Stmt, wanted: Call | None) -> Body:
        if wanted is None:
            return (stmt,)
        code, self.is_rewritten = self.context.writer(stmt.span), True
        if density_call(wanted):
            self._opened[stmt.span] = stem(wanted.name)
        else:
            self._inlined_functions.add(wanted.name)
        value = inline(code, wanted, self.context, self.context.shapes(self.flow))
        stmt = replaced(stmt, {id(wanted): value})
        is_sum = isinstance(stmt, st.Tilde) and not density_call(stmt.value)
        return (
            code.body
            if value.type == VOID
            else (*code.body, st.AddTarget(stmt.expressions()[0], span=stmt.span) if is_sum else stmt)
        )

    @property
    def is_by_row(self) -> bool:
        """Whether nothing but summaries and series ties the changed rows together."""
        return not self.factors and not any(self.rows.terms[node].mixing for node in self._terms_of_rows)

    def require_understood(self, drawn: Collection[str]) -> None:
        """Of the outcomes, and of the parameters that are `drawn` in whole or in part."""
        dependent = self.depending_on(drawn) - self.depending_on(self._model.outcomes)
        for node in [node for node in self.rows.terms if node in dependent and not self.modelled(node)]:
            name = next(name for name in drawn if node in self.depending_on([name]))
            cause = f"New values of `{name}` cannot be drawn, because this term ties them to others."
            raise SlicStanError(cause, node.span, hint=f"Give each element of `{name}` one `~` alone.")
        for node in self._terms_of_rows:
            names = self.modelled(node)
            if (mixing := self.rows.terms[node].mixing) and not (names and names.isdisjoint(drawn)):
                raise mixing_error(mixing, node.span)

    @cached_property
    def summaries(self) -> tuple[list[Summary], dict[Node, dict[int, Summary]]]:
        """Those that keep the fit's values, and where each is read."""
        found = [(node, expr, each) for node in self.rows.summaries for expr, each in self._read_by(node)]
        held = [(node, expr, each) for node, expr, each in found if node in self.feeding]
        held += self._repeated_in_outputs(held, [each for each in found if each[0] not in self.feeding])
        reads: dict[Node, dict[int, Summary]] = {}
        for node, expr, summary in held:
            reads.setdefault(node, {})[id(expr)] = summary
        gathered = [
            summary
            for (loop, name), summary in self.rows.gathered.items()
            if summary.expr.type.kind != "int"
            and any(node.position > loop.end and node in self.feeding for node in self.flow.readers[name])
        ]
        return list(dict.fromkeys([*[summary for *_, summary in held], *gathered])), reads

    def _repeated_in_outputs(self, held: list[_Read], others: list[_Read]) -> list[_Read]:
        """An output, such as the intercept on the original scale, may spell out a summary that a distribution reads.

        Beside a summary that is computed again, as in `sum(w .* mu) / sum(w)`, it is computed again too.
        """

        def meaning(node: Node, expr: Expr) -> object:
            formula = expanded(expr, node, lambda value: _is_given(value.stmt) or isinstance(value.stmt, st.For))
            return formula or (expr, *node.reads(expr))

        def is_argument(node: Node, expr: Expr) -> bool:
            return node in self._arguments or any(part is expr for part in subexpressions(*_distributions(node)))

        def is_for_each_row(node: Node) -> bool:
            return node.is_density or bool(node.variable and self.rows.declared.get(node.variable, Dependence()).along)

        known = {meaning(node, expr) for node, expr, _ in held if is_argument(node, expr)}
        roots = [self.flow.final[name] for name, decl in self.flow.decls.items() if decl.is_output]
        reported = needed_by([*roots, *self.rows.terms])
        anew = {
            node
            for node, expr, summary in others
            if node not in reported
            or summary.is_after_loop
            or meaning(node, expr) not in known
            or (isinstance(expr, Var) and not is_for_each_row(node))
        }
        return [each for each in others if each[0] not in anew]

    def _read_by(self, node: Node) -> Iterable[tuple[Expr, Summary]]:
        """The outermost. One that is computed for new groups keeps those inside it."""
        own = self.rows.summaries[node]
        pending = list(node.stmt.expressions()) if node.stmt and own else []
        while pending:
            expr = pending.pop()
            summary = own.get(id(expr))
            is_summary = summary is not None and summary.position_on not in self.series
            if summary and is_summary:
                yield expr, summary
            if not (summary and is_summary) or summary.group_loop or summary.is_largest:
                pending += expr.children()

    def sources(self, summary: Summary) -> list[Node]:
        """The values that a summary is computed from."""
        if not summary.is_after_loop:
            return summary.node.reads(summary.expr)
        (name,) = variables(summary.expr)
        merges = [node for node in self.flow.nodes if node.variable == name and node.stmt is None]
        return [node for node in merges if summary.node.contains(node)]

    def _feeding_arguments(self) -> set[Node]:
        """What distributions take as arguments. Any other sum of unknowns is itself a term of the density."""
        roots: list[Node] = []
        for node in [node for node in self.flow.statements if node in self.feeding and node.stmt]:
            densities = _distributions(node)
            roots += [*node.reads(*densities), *node.controls] if densities else []
        return needed_by(roots)

    def output_axes(self) -> dict[str, tuple[str | None, ...]]:
        """The changed axes of the outputs that the program computes."""
        names = [name for name, decl in self.flow.decls.items() if decl.is_output and decl.role == Role.ASSIGNED]
        dimensions = {stem(name): self.rows.declared[name].dimensions for name in names}
        return {
            name: tuple(min((row.axis for row in rows), default=None) for rows in own)
            for name, own in dimensions.items()
        }

    def reporting_summaries(self) -> list[str]:
        """The outputs that sum up a changed axis anew."""
        reads = self.summaries[1]
        anew = [(n, e) for n in self.rows.summaries for e, _ in self._read_by(n) if id(e) not in reads.get(n, ())]
        # The last element of a series, or its running total, is the same either way.
        nodes = [node for node, expr in anew if not isinstance(expr, Index)]
        nodes += [source for summary in self.rows.gathered.values() for source in self.sources(summary)]
        after = self.flow.dependent_on(node for node in nodes if node not in self.feeding)
        outputs = [name for name, decl in self.flow.decls.items() if decl.is_output and decl.role == Role.ASSIGNED]
        return [stem(name) for name in outputs if self.flow.final[name] in after]

    @cached_property
    def joint(self) -> dict[Node, Call]:
        """The multivariate normals along a changed axis that may be drawn from."""
        return {node: density for node, (density, _) in self.rows.joint.items() if node in self._terms_of_rows}

    def observed_processes(self) -> set[str]:
        """The axes along which an outcome is one multivariate normal."""
        return {axis for node, (_, axis) in self.rows.joint.items() if node in self.joint and not self.modelled(node)}

    def covariance_sources(self, node: Node) -> list[Node]:
        """The values that a statement of `factors` makes its covariance from."""
        calls = calls_in(*node.stmt.expressions()) if node.stmt else []
        return node.reads(*[each.args[-1] for each in calls if each.name in (*NORMALS, "cholesky_decompose")])

    def one_by_one(self, node: Node, stmt: Stmt) -> Body:
        """A multivariate normal as the distribution of each element given those before it."""
        density = stmt.expressions()[0]
        if not (node.is_density and isinstance(density, Call) and density.name in NORMALS):
            raise mixing_error(Mixing(self.joint[node], JOINT), node.span)
        left, mean, matrix = density.args
        decls = [self.flow.decls[name] for name in variables(left) if name in self.flow.decls]
        if any(decl.role == Role.PARAMETER and decl.spec.is_constrained for decl in decls):
            raise mixing_error(Mixing(density, f"{JOINT}, within bounds"), node.span)
        code = self.context.writer(stmt.span)
        elements = Elements(code, self.context.shapes(self.flow), self.context.effects, left)
        element, size = elements.of(unconverted(left)), elements.size
        factor = call("cholesky_decompose", matrix) if density.name == NORMALS[0] else matrix
        text = "matrix[size, size] factor = given; vector[size] centre = to_vector(mean), shocks = zeros_vector(size);"
        code(text, size=size, given=factor, mean=mean)
        with code.loop("n", size) as n:
            code("real expected = centre[n] + dot_product(factor[n], shocks);")
            code("x ~ normal(expected, factor[n, n]); shocks[n] = (x - expected) / factor[n, n];", x=element(n))
        return code.body

    def as_model(self, body: Body) -> GenerativeModel:
        """Of a rewritten program, without what only fed the summaries."""
        context = self.context
        flow = context.flow(body)
        roots = [node for node in flow.statements if node.is_density or node.has_effect or _is_given(node.stmt)]
        body = flow.sliced(needed_by([*roots, *[flow.final[name] for name, d in flow.decls.items() if d.is_output]]))
        core = make_headers(hoist(body, context, Role.INPUT), context, Role.INPUT)
        core = hoist(core, context, Role.PARAMETER)
        model = GenerativeModel(replace(self._model.compiled, elaborated=body, core=(core, context)))
        for span, name in self._opened.items() if {*self._model.outcomes} - {*model.outcomes} else ():
            cause = (
                f"The fit does not carry over to other rows or groups, because `{name}` reads more than one at a time."
            )
            raise SlicStanError(cause, span, hint="Write the distribution of one row, and give it what it needs.")
        self._require_same_terms(model.account)
        return model

    def _require_same_terms(self, account: Account) -> None:
        """A normaliser or a Jacobian must still go with its density once the summaries are constants."""
        own = self._model.account
        parts = {(stem(row.outcome), row.part) for row in account.rows if row.outcome}
        lost = [
            row
            for row in own.rows
            if row.outcome
            and (stem(row.outcome), row.part) not in parts
            and (stem(row.outcome) not in account.outcomes or row.part in (Part.NORMALISER, Part.JACOBIAN, Part.TAIL))
            and row.node.level > Level.DATA
        ]
        for row in [*lost, *account.opaque * (not own.opaque)]:
            cause = "The fit does not carry over to other rows or groups, because this term sums them up."
            raise SlicStanError(cause, row.node.span, hint="Write it for one row at a time, or as a `~` with `T[,]`.")


def _distributions(node: Node) -> list[Call]:
    calls = calls_in(*node.stmt.expressions()) if node.stmt else []
    return [each for each in calls if stem(each.name).endswith(CONDITIONED_SUFFIXES)]


def _is_given(stmt: Stmt | None) -> bool:
    return isinstance(stmt, Decl) and stmt.role != Role.ASSIGNED


def replaced(stmt: Stmt, values: Mapping[int, Expr]) -> Stmt:
    """With other expressions for those of some identities."""

    def visit(expr: Expr) -> Expr:
        return values[id(expr)] if id(expr) in values else expr.map(visit)

    return stmt.map(visit)


def mixing_error(mixing: Mixing, reader: Span) -> SlicStanError:
    spans = [part.span for part in subexpressions(mixing.expr) if part.span.source.text]
    span = spans[0] if spans and spans[0] != NOWHERE else reader
    text = " ".join(span.source.text[span.start : span.end].split())
    is_short, expr = 0 < len(text) <= _LONGEST_QUOTE, mixing.expr
    text = stem(expr.name) if isinstance(expr, Var) or (isinstance(expr, Call) and not is_short) else text * is_short
    named = f"`{text}`" if text else "this expression"
    notes = [Note(reader, "the density reads it here:")] * (
        reader.source is not span.source or reader.line != span.line
    )
    cause = f"The fit does not carry over to other rows or groups, because {named} {mixing.how}."
    return SlicStanError(cause, span, hint=WAY_OUT, notes=notes)
