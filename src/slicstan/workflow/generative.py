"""A program as a way to generate data: what the workflow needs to know of it, whatever the data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from slicstan.analysis.coverage import reaches_each_once
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.levels import levelled_flow
from slicstan.analysis.terms import Terms
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, warn
from slicstan.lowering.context import Context
from slicstan.outcomes.account import account_of
from slicstan.outcomes.flags import censoring_flags
from slicstan.outcomes.generative_form import OWN_GENERATOR, can_be_drawn, generative_form
from slicstan.outcomes.observations import ONE_INPUT
from slicstan.pipeline import Compiled
from slicstan.semantics.faults import Fault
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.semantics.values import Value
from slicstan.source import Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.syntax.types import Level
from slicstan.variants.counting import distribution_counts, has_undecided_statements
from slicstan.variants.reads import has_nan_test

Shape = tuple[int, ...]


class GenerativeModel:
    """`flow` is that of the program in generative form, with its outcomes as unknowns.

    Names are public ones unless they are in a flow.
    """

    def __init__(self, compiled: Compiled, *, opens_densities: bool = False) -> None:
        self.compiled, self.account = compiled, account_of(compiled)
        form = generative_form(compiled, opens_densities=opens_densities)
        self.body, self.context, self._refusals = form.body, form.context, form.refusals
        self.optional = list(dict.fromkeys([*form.unread, *censoring_flags(self.account, compiled.axes)]))
        """The inputs, such as weights and the sides of censoring, that drawing the outcomes does not need."""
        self._given = self._left_as_given()
        self.outcomes = [name for name in self.account.outcomes if name not in self._given]
        self.flow = levelled_flow(self.with_unknown(self.outcomes), self.context.effects)
        self.unknowns = {stem(name): decl for name, decl in self.flow.decls.items() if decl.role == Role.PARAMETER}
        self.parameters = [name for name in self.unknowns if name not in self.outcomes]
        self._terms = Terms(self.flow)
        self.densities = {name: [*self._terms.statements(decl.name)] for name, decl in self.unknowns.items()}
        """The statements that have each unknown on the left."""
        owned = {node for nodes in self.densities.values() for node in nodes}
        self.other_terms = [node for node in self.flow.statements if node.is_density and node not in owned]
        """The other statements that add to the density."""

    def _left_as_given(self) -> list[str]:
        """The outcomes that cannot be drawn and never stand by themselves on the left, if others do."""
        rows = Terms(Flow(self.compiled.elaborated, self.context.effects)).rows
        written = {
            stem(r.variable) for r in rows if r.variable and r.place and not r.place.copies and r.node is r.added_at
        }
        others = [name for name in self.account.outcomes if name not in written]
        if not others or others == self.account.outcomes:
            return []
        flow = self.context.flow(self.body)
        return [name for name in others if name in self._refusals or not can_be_drawn(flow, self.context, name)]

    def require_outcome(self) -> None:
        if not self.outcomes:
            self.account.refuse_opaque("The model has no outcome")
            raise SlicStanError("The model has no outcome: no term is a density of an input.", hint=ONE_INPUT)

    def require_predictable(self) -> None:
        """A likelihood that has nothing to do with the outcomes does not stand in the way of drawing them."""
        for name in [name for name in self._refusals if name not in self._given]:
            raise self._refusals[name]
        for row in self.account.opaque:
            for name in [stem(name) for name in row.variables if stem(name) in self.outcomes]:
                raise row.refusal(f"`{name}` cannot be drawn")
            warn(f"The term in line {row.node.span.line} belongs to no outcome, so nothing is predicted for it.")
        for name in self._given:
            line = self.account.of_outcome(name)[0].node.span.line
            warn(f"The outcome `{name}` cannot be drawn from its terms in line {line}, so it stays as it is given.")

    def require_prior(self) -> None:
        """That no term ties the parameters to data which are not drawn anew."""
        self.account.refuse_opaque("The prior cannot be told from the likelihood")
        self.account.warn_of_counts()
        for refusal in self._refusals.values():
            raise refusal
        for name in self._given:
            cause = f"`{name}` cannot be drawn: its elements do not each have one distribution with an `_rng` function."
            raise SlicStanError(cause, self.account.of_outcome(name)[0].node.span, hint=OWN_GENERATOR)

    def with_unknown(self, inputs: Collection[str], body: Body | None = None) -> Body:
        """The program, or another form of it, with some inputs as parameters.

        Their constraints were checks, and are no part of the model.
        """

        def freed(stmt: Stmt) -> Body:
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT and stem(stmt.name) in inputs:
                return (replace(stmt, spec=stmt.spec.unconstrained(), role=Role.PARAMETER, pin=None),)
            if isinstance(stmt, Decl) and stmt.role == Role.INPUT and stmt.spec.type.kind != "int" and self._tests_nan:
                stmt = replace(stmt, spec=stmt.spec.unconstrained())  # Stan's check of a bound would refuse NaN.
            return (replace(stmt, pin=None) if isinstance(stmt, Decl) and stmt.pin != Level.GENQUANT else stmt,)

        return st.rewrite_statements(self.body if body is None else body, freed)

    @cached_property
    def _tests_nan(self) -> bool:
        return has_nan_test(self.compiled)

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
