"""What the workflow needs to know of one program, whatever the data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from slicstan.analysis.coverage import reaches_each_once
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.levels import levelled_flow
from slicstan.analysis.ranges import is_data
from slicstan.analysis.terms import Terms
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.context import Context
from slicstan.lowering.direct_terms import with_direct_terms
from slicstan.pipeline import Compiled
from slicstan.semantics.faults import Fault
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.source import NOWHERE, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, subexpressions, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import Level
from slicstan.types.signatures import CONDITIONED_SUFFIXES
from slicstan.variants.counting import distribution_counts, has_undecided_statements
from slicstan.variants.outcomes import predicted_outcomes

Shape = tuple[int, ...]
OWN_LAW = "Give a transformed value as the input. For a law of your own, define `name_lpdf` and `name_rng`."


class GenerativeModel:
    """`flow` is that of the program with its outcomes as unknowns. Names are public ones unless they are in a flow."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.context = compiled, compiled.core[1]
        self.outcomes = predicted_outcomes(compiled)
        self._body = with_direct_terms(compiled.elaborated, self.context.copy(), of_inputs=True)
        self.flow = levelled_flow(self.with_unknown(self.outcomes), self.context.effects)
        self.unknowns = {stem(name): decl for name, decl in self.flow.decls.items() if decl.role == Role.PARAMETER}
        self.parameters = [name for name in self.unknowns if name not in self.outcomes]
        self._terms = Terms(self.flow)
        self.densities = {name: [*self._terms.statements(decl.name)] for name, decl in self.unknowns.items()}
        """The statements that have each unknown on the left."""
        owned = {node for nodes in self.densities.values() for node in nodes}
        self.other_terms = [node for node in self.flow.statements if node.is_density and node not in owned]
        """The other statements that add to the density."""

    def require_outcome(self) -> None:
        if not self.outcomes:
            span = next((span for span, _ in self.stray_observations()), NOWHERE)
            cause = "The model has no outcome: no input stands by itself on the left of `~`."
            raise SlicStanError(cause, span, hint=OWN_LAW)

    def with_unknown(self, inputs: Collection[str]) -> Body:
        """The program with some inputs as parameters. Their constraints were checks, and are no part of the model."""

        def freed(stmt: Stmt) -> Body:
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT and stem(stmt.name) in inputs:
                return (replace(stmt, spec=stmt.spec.unconstrained(), role=Role.PARAMETER, pin=None),)
            return (replace(stmt, pin=None) if isinstance(stmt, Decl) and stmt.pin != Level.GENQUANT else stmt,)

        return st.rewrite_statements(self._body, freed)

    def new_context(self) -> Context:
        return replace(self.context.copy(), outcomes=set(self.outcomes), decisions=[])

    def depending_on(self, names: Collection[str]) -> set[Node]:
        return self.flow.dependent_on(self.flow.declared_at[self.unknowns[name].name] for name in names)

    def is_read_by(self, name: str, modelled_name: str) -> bool:
        """Whether the distribution of one unknown depends on another, or on other elements of itself."""
        dependent, variable = self.depending_on([name]), self.unknowns[name].name
        for node in self.densities[modelled_name]:
            assert node.stmt
            left, *given = node.stmt.expressions()[0].children()
            indices = [index for index in variables(left) if index != variable and name == modelled_name]
            reads = [*node.controls, *node.reads(*given), *[node.values[index] for index in indices]]
            if not dependent.isdisjoint(reads):
                return True
        return False

    @with_deep_stack
    def counts(self, name: str, shape: Shape, inputs: Mapping[str, Value]) -> Array | None:
        """How many distributions each element gets. None if the data do not decide that."""
        variable = self.unknowns[name].name
        if reaches_each_once(self.flow, variable, [term.place for term in self._terms.statements(variable).values()]):
            return np.ones(shape, int)
        if self.flow.declared_at[variable].parent or has_undecided_statements(self.flow, self.context, variable):
            return None
        return distribution_counts(self.flow, self.context, variable, shape, inputs)

    @cached_property
    def hoisted(self) -> tuple[Flow, dict[str, Decl]]:
        """The flow of the compiled program, and there the declaration of each parameter with all its axes."""
        flow = self.context.flow(self.compiled.core[0])
        decls = [node.stmt.decl if isinstance(node.stmt, st.Header) else node.stmt for node in flow.top]
        return flow, {stem(decl.name): decl for decl in decls if isinstance(decl, Decl) and decl.is_output}

    def size_sources(self, name: str) -> list[Node]:
        flow, decls = self.hoisted
        return [flow.final[variable] for variable in variables(*decls[name].spec.shape)]

    @with_deep_stack
    def shapes(self, inputs: Mapping[str, Value]) -> dict[str, Shape]:
        """Of the parameters."""
        flow, decls = self.hoisted
        needed = needed_by([value for name in self.parameters for value in self.size_sources(name)])
        interpreter = Interpreter(self.context.functions.values(), Given(inputs, {}, {}))
        interpreter.state |= {name: inputs[stem(name)] for name, d in flow.decls.items() if d.role == Role.INPUT}
        interpreter.run(flow.sliced(needed))
        return {name: tuple(int(interpreter.value(s)) for s in decls[name].spec.shape) for name in self.parameters}

    def stray_observations(self) -> Iterator[tuple[Span, bool]]:
        """Distributions of known values that are no outcomes, and whether each value comes from the data.

        A term that depends on an outcome, as one under `if (y[n] == 0)` does, belongs to that outcome.
        """
        dependent = self.depending_on(self.outcomes)
        stray = [node for node in self.other_terms if node not in dependent]
        yield from [(node.span, True) for node in stray if self._counts_observations(node)]
        for node in sorted(needed_by(stray), key=lambda node: node.position):
            roots = node.stmt.expressions() if node.stmt and node.level > Level.DATA else ()
            for call in subexpressions(*roots):
                is_distribution = isinstance(call, Call) and stem(call.name).endswith(CONDITIONED_SUFFIXES)
                if is_distribution and is_data(left := call.children()[0], node) and not is_data(call, node):
                    yield call.span, bool(variables(left))
        # Beside an outcome's `~`, a term may be its constant or a prior.
        loops = {node.loops[-1] for name in self.outcomes for node in self.densities[name] if node.loops}
        beside = [node for node in stray if node.loops and node.loops[-1] in loops and node.level > Level.DATA]
        yield from [(node.span, False) for node in beside if type(node.stmt) is st.AddTarget]

    def _counts_observations(self, term: Node) -> bool:
        """Whether a term, such as `-N * log1m_exp(-rate)`, goes with the rows of an outcome or with its statement."""
        if term.level == Level.DATA or type(term.stmt) is st.AddJacobian:
            return False
        if any(term.span == node.span for name in self.outcomes for node in self.densities[name]):
            return True
        needed = {node.variable for node in needed_by([term])}
        sizes = {name: {*variables(*decl.spec.shape)} for name, decl in self.unknowns.items()}
        rows = {size for name in self.outcomes for size in sizes[name]} & needed
        return bool(rows.difference(*[sizes[name] for name in self.parameters if self.unknowns[name].name in needed]))

    def require_predictable(self) -> None:
        self.warn_of_stray_observations("The predictions do not reflect it.")

    def warn_of_stray_observations(self, consequence: str) -> None:
        for span, _ in list(self.stray_observations())[:1]:
            warn(f"Line {span.line} adds a term that belongs to no outcome. {consequence}")

    @contextmanager
    def naming_failed_draws(self) -> Iterator[None]:
        """A fault in the `~` of an unknown, or in a function that it calls, gets the name of that unknown."""
        try:
            yield
        except Fault as fault:
            places = [fault.span, *[note.span for note in fault.notes]]
            for name, nodes in self.densities.items():
                if any(_lies_in(place, node.span) for place in places for node in nodes):
                    fault.cause = f"`{name}` cannot be drawn. {fault.cause}"
                    break
            raise

    def refuse_draws_per_run(self) -> None:
        for node in needed_by([node for nodes in self.densities.values() for node in nodes]):
            if node.draws_per_run:
                cause = "The model depends on random numbers that are drawn once in a run, and cannot be drawn again."
                raise SlicStanError(cause, node.span, hint="Give them as data.")


def _lies_in(part: Span, whole: Span) -> bool:
    return part.source is whole.source and whole.start <= part.start < whole.end


def without_constraints(body: Body, names: Collection[str]) -> Body:
    """For parameters whose values are supplied."""

    def plain(stmt: Stmt) -> Body:
        if isinstance(stmt, Decl) and stmt.role == Role.PARAMETER and stem(stmt.name) in names:
            return (replace(stmt, spec=stmt.spec.unconstrained(), pin=None),)
        return (stmt,)

    return st.rewrite_statements(body, plain)
