"""Gives each term that is no density of an input to the element of an outcome that it goes with, if there is one.

Such terms are Jacobians, normalisers, tails for censored values, and the cases of a hurdle.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from slicstan.analysis.dataflow import Node
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.sums import Summand
from slicstan.outcomes.definitions import Loops, variable_of
from slicstan.outcomes.observations import Observations
from slicstan.outcomes.probabilities import (
    Weighted,
    have_same_factors,
    interval_of,
    probabilities_in,
    probability_call,
    tails_in,
    weighted,
)
from slicstan.outcomes.reads import Found, aligned, conditions, found_in, shared_indices
from slicstan.outcomes.rows import Kind, Part, Row
from slicstan.outcomes.transforms import as_logarithm
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, index_expressions, outermost, subexpressions
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level


class _Neighbour(NamedTuple):
    """A term of an outcome that runs in step with another term, and its element as read there."""

    row: Row
    loops: Loops
    indices: tuple[Expr, ...]


def _has_logarithm(expr: Expr) -> bool:
    return any(isinstance(part, Call) and part.name.startswith("log") for part in subexpressions(expr))


class Companions:
    def __init__(self, observations: Observations, rows: Iterable[Row]) -> None:
        self._observations, self._definitions = observations, observations.definitions
        self._anchors = [row for row in rows if row.outcome]
        self.outcomes = {row.variables[0] for row in self._anchors}
        self._transformed = {row.outcome for row in self._anchors if row.jacobian}
        self._in_step: dict[tuple[Node, Node], _Neighbour | None] = {}
        self._by_hand: list[Row] = []
        self.unwritten = {row.node: list(row.jacobian) for row in self._anchors if row.jacobian}
        """The summands of each transformed density's Jacobian that no term has matched yet."""

    def tail(self, node: Node, *, of_any_input: bool) -> Row | None:
        """A tail or an interval of an outcome's own element. `of_any_input` lets it make an array an outcome."""
        term = weighted(_value(node))
        found = tails_in(term.core)
        if found is None or node.level == Level.DATA:
            return None
        for tail in found[1][::-1]:
            subject = self._observations.subject(Found(tail, node, {}))
            if subject is None or subject.role != Role.INPUT or (term.is_negated and self._normaliser(node, term)):
                continue
            name, indices = subject.variable, index_expressions(subject.solution.read)
            matched = {each.row.outcome for each in self._neighbours(node) if self._is_tail_of(node, term, each)}
            if matched and name not in matched and not of_any_input:
                continue  # It is the limit at which another outcome is censored.
            is_new = of_any_input and indices and not term.is_negated
            is_new = is_new and not self._observations.has_unknown_jacobian(subject.solution)
            if name in self.outcomes or is_new:
                row = Row(node, Kind.LIKELIHOOD, (name,), Part.TAIL, weight=term if term.factors else None)
                row.indices = indices if all(index.type.is_scalar for index in indices) else None
                row.indices = row.indices if indices or not self._observations.flow.shapes[name] else None
                self._anchors.append(row)
                self.outcomes.add(name)
                return row
        return None

    def beside_density(self, node: Node) -> Row | None:
        """By where the term stands, and how it matches a density."""
        term = weighted(_value(node))
        if jacobian := self._jacobian(node):
            return jacobian
        if term.is_negated and (neighbour := self._normaliser(node, term)):
            return _beside(node, neighbour, Part.NORMALISER)
        neighbours = self._neighbours(node)
        branches = [up for up in _within_loop(node) if isinstance(up.stmt, st.If)]
        in_branch = [each for each in neighbours if node.loops and any(up.contains(each.row.node) for up in branches)]
        if not term.is_negated and (branches or term.factors):
            for each in [each for each in (*in_branch, *neighbours) if self._is_tail_of(node, term, each)]:
                return _beside(node, each, Part.TAIL)
        if self._is_written_jacobian(node):
            return None
        if tested := self._reading(node, conditions(node)):
            return tested
        in_statement = [each for each in neighbours if each.row.node.span == node.span]
        in_branch *= node.level > Level.DATA or bool(probabilities_in(term.core))
        only = self._only(node, in_statement or in_branch)
        if only is None or (node.level == Level.DATA and only.row.outcome in self._transformed):
            return None
        if not probabilities_in(term.core) and self._is_only_prior(node):
            return None
        return _beside(node, only, Part.OTHER)

    def reading_outcome(self, node: Node) -> Row | None:
        """By the outcome that it reads: on the left of a density, or else anywhere."""
        if self._is_written_jacobian(node):
            return None
        lefts = [(each.args[0], node) for each in probabilities_in(_value(node))]
        row = self._reading(node, lefts) or self._reading(node, [(_value(node), node)])
        self._by_hand += [row] if row and node.level > Level.DATA else []
        return row

    def in_statement(self, node: Node) -> Row | None:
        """The other summands of a formula that reads an outcome, such as `m` in `m - exp(m) * y[n]`."""
        beside = [row for row in self._by_hand if row.node.span == node.span]
        if neighbour := self._only(node, self._neighbours(node, beside)):
            return _beside(node, neighbour, Part.OTHER)
        return Row(node, Kind.LIKELIHOOD, beside[0].variables, Part.OTHER) if beside else None

    def _is_only_prior(self, node: Node) -> bool:
        """Whether it reads, one to a pass, the elements of a parameter that has no distribution."""
        observations = self._observations
        reads = outermost([_value(node)], variable_of)
        free = [read for read in reads if variable_of(read) in observations.without_distribution]
        return any(observations.varies_with_loops(read, node) for read in free)

    def _is_written_jacobian(self, node: Node) -> bool:
        """A constant that is computed from a transformed outcome. The pointwise term gets the true Jacobian instead."""
        is_constant = node.level == Level.DATA and not probabilities_in(_value(node))
        reads = node.reads(_value(node)) if is_constant else []
        return any(not self._observations.lags(name or "").dependent.isdisjoint(reads) for name in self._transformed)

    def _reading(self, node: Node, roots: list[tuple[Expr, Node]]) -> Row | None:
        rows = []
        for name in [name for name in self._observations.flow.decls if name in self.outcomes]:
            lags = self._observations.lags(name)
            if all(lags.dependent.isdisjoint(at.reads(expr)) for expr, at in roots):
                continue

            def is_read(expr: Expr, name: str = name) -> bool:
                return variable_of(expr) == name

            if reads := found_in(self._definitions, node, roots, lags.variables, is_read):
                indices = shared_indices(self._definitions, node, reads)
                is_one = bool(indices) or not self._observations.flow.shapes[name]
                rows.append(Row(node, Kind.LIKELIHOOD, (name,), Part.OTHER, indices if is_one else None))
        # Of several, it is a term of the one whose own density reads the most of the others.
        return max(rows, key=lambda row: (self._parents(row.variables[0]), row.indices is not None), default=None)

    def _parents(self, outcome: str) -> int:
        own = [row.node for row in self._anchors if row.outcome == outcome]
        return sum(not self._observations.lags(name).dependent.isdisjoint(own) for name in self.outcomes)

    def _neighbours(self, node: Node, among: list[Row] | None = None) -> list[_Neighbour]:
        """The nearest first."""
        rows = self._anchors if among is None else among
        for row in [row for row in rows if (node, row.node) not in self._in_step]:
            self._in_step[node, row.node] = self._neighbour(node, row)
        found = [each for row in rows if (each := self._in_step[node, row.node])]
        return sorted(found, key=lambda each: (each.row.node.span != node.span, _apart(each.row.node, node)))

    def _neighbour(self, node: Node, row: Row) -> _Neighbour | None:
        if row.indices is None or (loops := aligned(self._definitions, node, row.node)) is None:
            return None
        moved = [self._definitions.moved(each, row.node, node, loops) for each in row.indices]
        return _Neighbour(row, loops, tuple(each for each in moved if each)) if all(moved) else None

    def _only(self, node: Node, neighbours: list[_Neighbour]) -> _Neighbour | None:
        """The first, if all are of one element."""
        for first, other in pairwise(neighbours):
            pairs = zip(first.indices, other.indices, strict=False)
            if first.row.outcome != other.row.outcome or not all(self._definitions.are_same(*p, node) for p in pairs):
                return None
        return next(iter(neighbours), None)

    def _is_tail_of(self, node: Node, term: Weighted, neighbour: _Neighbour) -> bool:
        if not isinstance(term.core, Call):
            return False
        core = weighted(neighbour.row.value).core
        own = core if probability_call(core) else next(iter(probabilities_in(core)), None)
        if own is None or neighbour.row.part == Part.MIXTURE:
            return False
        args = [self._definitions.moved(each, neighbour.row.node, node, neighbour.loops) for each in own.children()[1:]]
        density = own.rebuilt([own.children()[0], *[each for each in args if each]]) if all(args) else None
        return bool(density and interval_of(term.core, density, lambda a, b: self._definitions.are_same(a, b, node)))

    def _normaliser(self, node: Node, term: Weighted) -> _Neighbour | None:
        return next((each for each in self._neighbours(node) if self._is_tail_of(node, term, each)), None)

    def _jacobian(self, node: Node) -> Row | None:
        if not any(self.unwritten.values()) or probabilities_in(_value(node)):
            return None
        written = _as_jacobian(Summand(_value(node)))

        def same(first: Expr, second: Expr) -> bool:
            return self._definitions.are_same(first, second, node)

        for each in [each for each in self._neighbours(node) if _run_together(each.row.node, node)]:
            source, unwritten = each.row.node, self.unwritten.get(each.row.node, [])
            for summand in unwritten:
                moved = self._definitions.moved(each.row.times_weight(summand.signed), source, node, each.loops)
                wanted = moved and _as_jacobian(Summand(moved))
                is_match = wanted and wanted.is_negated == written.is_negated and same(wanted.core, written.core)
                if wanted and is_match and have_same_factors(wanted, written, same):
                    unwritten.remove(summand)
                    each.row.jacobian.remove(summand)
                    return _beside(node, each, Part.JACOBIAN)
        return None

    def lacks_jacobian(self, row: Row) -> bool:
        """Whether a summand that is not written depends on unknowns, so that the density is none of the outcome."""
        is_data = self._observations.is_data
        is_fixed = is_data_controlled(row.node) and all(map(is_data, row.weight.factors if row.weight else ()))
        return any(not (is_fixed and is_data(each.expr)) for each in row.jacobian)


def _as_jacobian(summand: Summand) -> Weighted:
    term = weighted(summand.signed, _has_logarithm)
    core, is_negated = as_logarithm(Summand(term.core, term.is_negated))
    return Weighted(core, term.factors, is_negated)


def _value(node: Node) -> Expr:
    assert node.stmt
    return node.stmt.expressions()[0]


def _beside(node: Node, neighbour: _Neighbour, part: Part) -> Row:
    return Row(node, Kind.LIKELIHOOD, neighbour.row.variables, part, neighbour.indices)


def _apart(anchor: Node, node: Node) -> tuple[bool, int]:
    return anchor.position > node.position, abs(anchor.position - node.position)


def _within_loop(node: Node) -> Iterator[Node]:
    """The statements around one, up to the innermost loop."""
    for up in node.ancestors():
        if isinstance(up.stmt, st.LOOPS):
            return
        yield up


def branches_of(node: Node) -> list[tuple[Node, int]]:
    """The `if` statements around a statement, outermost first, each with the arm that holds it."""
    inner = [node, *node.ancestors()]
    return [(each.parent, each.arm) for each in inner[::-1] if each.parent and isinstance(each.parent.stmt, st.If)]


def _run_together(first: Node, second: Node) -> bool:
    """For statements in aligned loops."""
    return branches_of(first) == branches_of(second) and first.controls[1:] == second.controls[1:]
