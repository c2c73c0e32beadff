"""Finds the terms that hold a density of an input, or of a one-to-one function of one."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from slicstan.analysis.coverage import reaches_all
from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.places import place_of
from slicstan.analysis.sums import Summand
from slicstan.lowering.context import Context
from slicstan.outcomes.definitions import Definitions, variable_of
from slicstan.outcomes.lags import Lags, Reach
from slicstan.outcomes.probabilities import is_tail, probabilities_in, probability_call, weighted
from slicstan.outcomes.reads import Found, found_in, shared_indices
from slicstan.outcomes.rows import Kind, Part, Row
from slicstan.outcomes.transforms import Solution, solutions
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, index_expressions, unconverted, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level
from slicstan.types.build import constant
from slicstan.types.signatures import FLATTENINGS

_COMBINING = ("log_mix", "log_sum_exp", "log_diff_exp", "log1m_exp", "log", "exp", "sum", "dot_product", *FLATTENINGS)
ONE_INPUT = "Write the likelihood with `~`, and one input on its left. For a law of your own, define `name_lpdf`."


class Subject(NamedTuple):
    """What a density or a tail is of."""

    role: Role
    solution: Solution

    @property
    def variable(self) -> str:
        return variable_of(self.solution.read) or ""


class Observations:
    """Shared by the steps that classify the terms of one program."""

    def __init__(self, flow: Flow, context: Context) -> None:
        self.flow, self.context = flow, context
        self.definitions = Definitions(flow, context)
        self.nodes = [node for node in flow.statements if node.is_density]
        holders = [n for n in flow.statements if isinstance(n.stmt, st.Assign) and probabilities_in(n.stmt.value)]
        self._holders = {node.variable for node in flow.dependent_on(holders) if isinstance(node.stmt, st.Assign)}
        self._lags: dict[str, Lags] = {}

    def lags(self, outcome: str) -> Lags:
        if outcome not in self._lags:
            self._lags[outcome] = Lags(self.definitions, outcome)
        return self._lags[outcome]

    def role(self, name: str | None) -> Role:
        return self.flow.decls[name].role if name in self.flow.decls else Role.ASSIGNED

    def is_data(self, expr: Expr) -> bool:
        return self._unknown.isdisjoint(variables(expr))

    @cached_property
    def _unknown(self) -> set[str | None]:
        return {node.variable for node in self.flow.nodes if node.level > Level.DATA}

    @cached_property
    def sizes(self) -> set[str | None]:
        """The ints that the sizes of inputs and parameters are computed from."""
        given = [node for name, node in self.flow.declared_at.items() if self.role(name) != Role.ASSIGNED]
        reads = [value for node in given for value in node.reads(*self.flow.shapes[node.variable or ""])]
        return {node.variable for node in needed_by(reads) if not self.flow.shapes.get(node.variable or "")}

    @cached_property
    def without_distribution(self) -> set[str]:
        """The parameters of which some element stands on the left of no density."""
        terms = self.context.terms(self.flow)
        names = [name for name in self.flow.decls if self.role(name) == Role.PARAMETER]
        return {name for name in names if not reaches_all(self.flow, name, [t.place for t in terms.densities(name)])}

    def probabilities(self, node: Node) -> list[Found]:
        """The densities and the tails that a term combines, also through variables."""
        assert node.stmt

        def is_probability(expr: Expr) -> bool:
            return expr is unconverted(expr) and probability_call(expr) is not None

        def combines(expr: Expr) -> bool:
            return not isinstance(expr, Call) or expr.name in _COMBINING

        roots = [(node.stmt.expressions()[0], node)]
        return found_in(self.definitions, node, roots, self._holders, is_probability, combines)

    def subject(self, found: Found) -> Subject | None:
        """None for a density of anything else than an input, a parameter or a one-to-one function of one of them."""
        probability, node = probability_call(found.expr), found.node
        assert probability
        place = place_of(self.flow, probability.args[0], node)
        if place and self.role(place.variable) != Role.ASSIGNED:
            return Subject(self.role(place.variable), Solution(place.expr))
        options = [*solutions(probability.args[0], lambda read: self.definitions.of(read, node))]
        best = self._outcome([each for each in options if self._can_be_outcome(each, probability, node)], found)
        for each in options:
            if each is best and not self.has_unknown_jacobian(each):
                break
            if variable_of(each.read) in self.without_distribution and self.varies_with_loops(each.read, node):
                return Subject(Role.PARAMETER, each)
        return Subject(Role.INPUT, best) if best else None

    def _can_be_outcome(self, solution: Solution, probability: Call, node: Node) -> bool:
        name = variable_of(solution.read) or ""
        if self.role(name) != Role.INPUT:
            return False
        if not solution.steps:
            return True
        if name in self.sizes or not self.varies_with_loops(solution.read, node):
            return False
        if stem(probability.name).endswith("_lpmf") and not solution.is_shift:
            return False
        return not any(step.name == "c / x" and step.other and constant(step.other) is None for step in solution.steps)

    def _outcome(self, options: list[Solution], found: Found) -> Solution | None:
        """The likeliest input, at the element that all its other elements on this left side come before."""
        if not options:
            return None
        ranked = sorted([(self._rank(each, found), each) for each in options], key=lambda pair: pair[0])
        (rank, first), node = ranked[0], found.node
        name = variable_of(first.read)
        for other in [each for own, each in ranked if own == rank and variable_of(each.read) != name]:
            # `y - x` and `y / x` are about `y`, but `y + x` and `y * x` are as much about `x`.
            if next(own for own, theirs in zip(first.steps, other.steps, strict=False) if own != theirs).name in (
                "x + c",
                "x * c",
            ):
                return None
        for each in [each for each in options if variable_of(each.read) == name and (each is first or each.is_shift)]:
            reaches = [self.lags(name or "").reach(other, node, index_expressions(each.read)) for other in each.others]
            if all(reach == Reach.EARLIER for reach in reaches):
                return each
        return None

    def varies_with_loops(self, read: Expr, node: Node) -> bool:
        """Whether the innermost loop around a term takes it to another element on each pass."""
        declared = self.flow.declared_at[variable_of(read) or ""]
        # A loop over the components of a mixture holds no term itself.
        loops = [loop for loop in node.loops if any(map(loop.contains, self.nodes))] or node.loops
        if not loops or loops[-1] in declared.loops:
            return True
        names = {*variables(*index_expressions(read))}
        values = [node.values[name] for name in names if name in node.values]
        return loops[-1].variable in names or loops[-1] in needed_by(values)

    def _rank(self, solution: Solution, found: Found) -> tuple[bool, ...]:
        """In `y - a - b * x` the outcome is `y`, wherever it stands."""
        name = variable_of(solution.read) or ""
        has_density = any(not term.place.copies for term in self.context.terms(self.flow).densities(name))
        arguments, at = unconverted(found.expr).children()[1:], index_expressions(solution.read)
        is_argument = any(self.lags(name).reach(each, found.node, at) != Reach.EARLIER for each in arguments)
        return (
            self.has_unknown_jacobian(solution),
            is_argument,
            has_density,
            self.flow.decls[name].spec.type.kind == "int",
        )

    def has_unknown_jacobian(self, solution: Solution) -> bool:
        return not all(self.is_data(each.expr) for each in solution.log_jacobian(self.context.writer()))

    def row(self, node: Node) -> Row | None:
        """For a term with a density of an input in it. Its Jacobian is whole, and not yet matched with written ones."""
        found = [each for each in self.probabilities(node) if not is_tail(each.expr)]
        subjects = [(each, self.subject(each)) for each in found]
        observed = [(each, subject) for each, subject in subjects if subject and subject.role == Role.INPUT]
        if not observed:
            return None
        names = tuple(dict.fromkeys(subject.variable for _, subject in observed))
        if len(names) > 1 or any(subject and subject.role == Role.PARAMETER for _, subject in subjects):
            every = dict.fromkeys(stem(subject.variable) for _, subject in subjects if subject)
            reason = f"is one joint density of {' and '.join(f'`{name}`' for name in every)}"
            hint = "Write the mixture with an integer parameter for the class, and a `~` for each of them."
            return Row(node, Kind.OPAQUE, names, reason=reason, hint=hint)
        assert node.stmt
        term = weighted(node.stmt.expressions()[0], self._has_probability)
        reads = [each._replace(expr=subject.solution.read) for each, subject in observed]
        indices = shared_indices(self.definitions, node, reads)
        part = Part.TRANSFORMED if observed[0][1].solution.steps else Part.DENSITY
        row = Row(node, Kind.LIKELIHOOD, names, part if probability_call(term.core) else Part.MIXTURE)
        row.indices = indices if indices or not self.flow.shapes[names[0]] else None
        row.weight = term if term.factors or term.is_negated else None
        jacobians = [self._jacobian(node, each, subject.solution) for each, subject in observed]
        if (
            jacobians[0] is None
            or any(each != jacobians[0] for each in jacobians)
            or (jacobians[0] and self._reads_besides(row))
        ):
            reason = f"mixes densities of functions of `{stem(names[0])}` whose Jacobians cannot be told apart"
            return Row(
                node,
                Kind.OPAQUE,
                names,
                reason=reason,
                hint="Give each density the outcome itself, as `lognormal` takes it.",
            )
        row.jacobian = jacobians[0]
        return row

    def _has_probability(self, expr: Expr) -> bool:
        return bool(probabilities_in(expr)) or not self._holders.isdisjoint(variables(expr))

    def _jacobian(self, term: Node, found: Found, solution: Solution) -> list[Summand] | None:
        summands = solution.log_jacobian(self.context.writer())
        moved = [self.definitions.moved(each.expr, found.node, term, found.loops) for each in summands]
        if summands and (found.loops is None or not all(moved)):
            return None
        return [each._replace(expr=expr) for each, expr in zip(summands, moved, strict=True) if expr]

    def _reads_besides(self, row: Row) -> bool:
        """Whether a mixture reads its outcome outside its densities, as a Jacobian or a tail within it does."""
        if row.part == Part.MIXTURE and any(is_tail(each.expr) for each in self.probabilities(row.node)):
            return True
        lags = self.lags(row.variables[0])

        def is_wanted(expr: Expr) -> bool:
            return variable_of(expr) == row.variables[0]

        roots = [(row.value, row.node)] * (row.part == Part.MIXTURE)
        return bool(
            found_in(self.definitions, row.node, roots, lags.variables, is_wanted, lambda e: not probability_call(e))
        )
