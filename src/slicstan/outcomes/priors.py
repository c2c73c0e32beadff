"""Tells the priors among the terms that belong to no outcome. All else that reads data and unknowns is opaque."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property

from slicstan.analysis.dataflow import Node, needed_by
from slicstan.analysis.elementwise import density_call, repeated_arguments
from slicstan.outcomes.definitions import variable_of
from slicstan.outcomes.observations import ONE_INPUT, Observations, Subject
from slicstan.outcomes.probabilities import family_of, is_tail, probabilities_in, probability_call, weighted
from slicstan.outcomes.reads import Found, Sources, conditions, sources_of
from slicstan.outcomes.rows import Kind, Row
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import (
    Binary,
    Call,
    Expr,
    Truncated,
    Unary,
    outermost,
    subexpressions,
    unconverted,
    variables,
)
from slicstan.syntax.names import stem
from slicstan.syntax.specs import SIDES
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level
from slicstan.types.build import constant
from slicstan.types.distributions import distribution_of

_AS_CENSORED = "Put them among the rows of the outcome, with `censored(side)` or as missing values with a bound."
_NORMS = ("dot_self", "square", "abs", "fabs", "norm1", "norm2")
_AS_PRIOR = "If it is a prior, write it as a density with the parameter on the left of `~`."


class Priors:
    def __init__(self, observations: Observations, likelihood: Iterable[Row]) -> None:
        self._observations, self._flow = observations, observations.flow
        self._likelihood = [row for row in likelihood if row.outcome]
        self._outcomes = {row.variables[0] for row in self._likelihood}

    def density(self, node: Node) -> Row | None:
        """For a term that holds a density of a value that depends on parameters."""
        observations = self._observations
        lefts = [(each, _left(each)) for each in observations.probabilities(node)]
        unknown = [(each, left) for each, left in lefts if not (observations.is_data(left) or is_tail(each.expr))]
        if not unknown:
            return None
        known = sources_of(
            [(left, each.node) for each, left in lefts if density_call(each.expr) and observations.is_data(left)]
        )
        if known.quantities - observations.sizes:
            return self._opaque(node, "observes a value that is no outcome")
        names: set[str] = set()
        for found, left in unknown:
            subject, sources = observations.subject(found), sources_of([(left, found.node)])
            own = subject if subject and subject.role == Role.PARAMETER else None
            if not own and (read := self._added_data(found, left, sources)):
                return self._opaque(node, f"is a density of a function of {_listed(read)} that cannot be solved for it")
            of = (
                {own.variable}
                if own
                else (sources.parameters & observations.without_distribution) or sources.parameters
            )
            if read := self._observed_backwards(node, found, own, sources):
                reason = (
                    f"gives {_listed(of) if of else 'its left side'} a distribution for each element of {_listed(read)}"
                )
                return self._opaque(node, reason, "Put the data on the left of `~`.")
            if own and self._stands_for_censored(found, own.variable):
                reason = f"is of `{stem(own.variable)}`, whose bounds make it stand for censored observations"
                return self._opaque(node, reason, _AS_CENSORED)
            names |= of
        return Row(node, Kind.PRIOR, self._in_order(names))

    def _stands_for_censored(self, found: Found, name: str) -> bool:
        """Whether a parameter does nothing but lie beyond a limit, with the distribution of an outcome."""
        observations, probability, spec = self._observations, probability_call(found.expr), self._flow.decls[name].spec
        assert probability
        limits = [limit for side in SIDES if (limit := spec.modifier(side)) and constant(limit) not in (0, 1)]
        facts = distribution_of(probability.name)
        if not limits or isinstance(found.expr, Truncated) or all(map(observations.is_data, probability.args[1:])):
            return False
        if facts and all(unconverted(limit) in map(unconverted, probability.args[1:]) for limit in limits):
            return False
        is_read = any(
            node in self._flow.feeding_densities and node is not found.node for node in self._flow.readers[name]
        )
        families = {family_of(each) for row in self._likelihood for each in probabilities_in(row.value)}
        is_given = all(map(observations.is_data, limits)) and spec.type.kind != "int"
        return is_given and not is_read and family_of(probability) in families

    def _observed_backwards(self, term: Node, found: Found, own: Subject | None, left: Sources) -> set[str]:
        """The arrays of data in `mu ~ normal(y, 1)`, which is a likelihood with its sides exchanged."""
        observations, node, probability = self._observations, found.node, probability_call(found.expr)
        assert probability
        repeated = repeated_arguments(probability, observations.context.functions)
        is_indexed = any(self._flow.shapes[name] for name in left.indices)
        is_each = own and (0 in repeated if repeated else observations.varies_with_loops(own.solution.read, node))
        if (is_each and not is_indexed) or not (repeated or node.loops):
            return set()
        # Data that shape the prior of some elements come with parameters of their own, as a covariate does.
        arguments = [
            arg for arg in probability.args[1 : 2 if is_each else None] if not is_each or observations.is_data(arg)
        ]
        roots = [(expr, node) for expr in arguments]
        roots += [] if is_each else [*conditions(term), *[(each, term) for each in weighted(_value(term)).factors]]
        varying = [
            (e, at) for e, at in roots if e.type.axes or not node.loops or node.loops[-1] in needed_by(at.reads(e))
        ]
        sources, sizes = sources_of(varying), {size for name in left.parameters for size in self._sizes(name)}
        arrays = {name for name in sources.quantities | sources.tests if self._flow.shapes[name]}
        return {name for name in arrays if sizes.isdisjoint(self._sizes(name))}

    def _added_data(self, found: Found, left: Expr, sources: Sources) -> set[str]:
        """The inputs in a left side, but for sizes and for the coefficients of parameters, as in `a + X * beta`."""
        observations = self._observations
        read = {name for name in sources.quantities | sources.tests if name not in observations.sizes}
        if not read or read & self._outcomes:
            return read

        def is_product(expr: Expr) -> bool:
            is_one = (isinstance(expr, Binary) and expr.op in ("*", ".*")) or getattr(expr, "name", "") == "dot_product"
            return is_one and sorted(map(observations.is_data, expr.children())) == [False, True]

        formula = observations.definitions.spelt_out(left, found.node)
        for part in outermost([formula], lambda expr: is_product(expr) or variable_of(expr)):
            names = variables(*[e for e in part.children() if not observations.is_data(e)]) if is_product(part) else []
            for name in names if is_product(part) else [variable_of(part) or ""]:
                behind = {node.variable for node in needed_by(self._flow.writes.get(name, ()))} | {name}
                if behind & read:
                    return read
        subject = observations.subject(found)
        return read if subject and subject.variable not in self._covariates else set()

    @cached_property
    def _covariates(self) -> set[str | None]:
        return {node.variable for node in needed_by(row.node for row in self._likelihood)}

    def is_density_of_predictor(self, row: Row) -> bool:
        """Whether a term that could be solved for an input is a prior on a predictor, as `a + b * x ~ ...` is."""
        found = self._observations.probabilities(row.node)
        steps = [step for each in found if (of := self._observations.subject(each)) for step in of.solution.steps]
        is_product = all(step.name == "x * c" or not step.inverse.log_slope for step in steps)
        return is_product and row.variables[0] in self._covariates

    def other(self, node: Node, priors: Collection[Row], statement: Collection[Node]) -> Row:
        """For any other term. `statement` holds the terms, of this kind, that were written in one with it."""
        value = _value(node)
        found = [each for each in self._observations.probabilities(node) if each.node.level > Level.DATA]
        if found and (normaliser := self._normaliser(node, found, priors)):
            return normaliser
        if any(self._observations.is_data(_left(each)) for each in found):
            return self._opaque(
                node, "observes a value that is no outcome" if not weighted(value).is_negated else _UNMATCHED
            )
        own = sources_of([(value, node), *conditions(node)])
        parameters = sources_of([(_value(each), each) for each in statement]).parameters | own.parameters
        beside = [row for row in priors if row.node.span == node.span]
        free = parameters & self._observations.without_distribution
        names = free or {name for row in beside for name in row.variables} or parameters
        is_prior = type(node.stmt) is st.AddJacobian or (bool(self._outcomes) and self._is_penalty(node, own))
        if is_prior or not (read := self._data(node, own, parameters, bool(free or beside))):
            return Row(node, Kind.PRIOR, self._in_order(names), reason="is written by hand")
        reason = (
            f"combines unknowns with {_listed(read - self._observations.sizes or read)}, and is no density of an input"
        )
        return self._opaque(node, reason, f"{ONE_INPUT} {_AS_PRIOR}")

    def _is_penalty(self, node: Node, sources: Sources) -> bool:
        """Whether scalars only say how much a norm of parameters counts, as in `-lambda * dot_self(beta)`."""
        observations = self._observations
        read = sources.quantities | sources.tests | sources.indices
        if any(self._flow.shapes[name] or name in self._outcomes for name in read):
            return False

        def is_linear(expr: Expr) -> bool:
            match expr := unconverted(expr):
                case Binary("+" | "-", left, right):
                    return is_linear(left) and is_linear(right)
                case Unary("-" | "'", inner) | Call("to_vector" | "head" | "tail", (inner, *_), False):
                    return is_linear(inner)
            return observations.role(variable_of(expr)) == Role.PARAMETER

        def is_norm(expr: Expr) -> bool:
            match expr := unconverted(expr):
                case Call(name, (inner,), False) if name in _NORMS:
                    return is_linear(inner)
                case Binary("^" | ".^", inner, power) | Call("pow", (inner, power)):
                    return (constant(power) or 0) > 0 and (is_linear(inner) or is_norm(inner))
                case Call("dot_product", (left, right)):
                    return left == right and is_linear(left)
                case Binary("*" | "/" as op, left, right):
                    return is_norm(left) or (op == "*" and is_norm(right))
                case Unary("-", inner) | Call("sum", (inner,)):
                    return is_norm(inner)
            return False

        return is_norm(observations.definitions.spelt_out(_value(node), node, lambda e: not observations.is_data(e)))

    def _data(self, node: Node, sources: Sources, parameters: set[str], is_only_prior: bool) -> set[str]:
        """The inputs that make a hand-written term a likelihood. `is_only_prior`: some parameter has no other."""
        shapes, observations = self._flow.shapes, self._observations
        covered = parameters - observations.without_distribution
        own_sizes = {size for name in parameters for size in self._sizes(name)}
        free_sizes = {size for name in parameters - covered for size in self._sizes(name)}
        is_among_rows = any(node.loops and row.node.loops[-1:] == node.loops[-1:] for row in self._likelihood)
        rows = self._rows - (free_sizes if is_among_rows else own_sizes)
        read = (sources.quantities | sources.indices) & rows
        if _is_square_of_difference(_value(node), self._observations, node) and is_only_prior:
            read -= sources.indices  # The edges of a graph may be as many as the rows.
        else:
            read |= {name for name in sources.indices if shapes[name]}
        for name in (sources.quantities | sources.tests) - observations.sizes:
            if shapes[name]:
                is_setting = self._sizes(name) <= free_sizes and bool(free_sizes)
            else:
                is_setting = is_only_prior or bool(node.loops and own_sizes)
            is_switch = not shapes[name] and name not in sources.quantities and bool(self._outcomes)
            read |= {name} if not (is_switch or (is_setting and self._outcomes)) else set()
        return read

    def _sizes(self, name: str) -> set[object]:
        """The inputs that a variable's sizes and the loops around its declaration are computed from, or the numbers."""
        declared = self._flow.declared_at[name]
        sizes = [(size, declared) for size in self._flow.shapes[name]]
        sizes += [(loop.stmt.last, loop) for loop in declared.loops if isinstance(loop.stmt, st.For)]
        found = [(size, sources_of([(size, at)])) for size, at in sizes]
        return {each for size, sources in found for each in sources.quantities | sources.indices or [size]}

    @cached_property
    def _rows(self) -> set[object]:
        return {size for name in self._outcomes for size in self._sizes(name)}

    def _normaliser(self, node: Node, found: list[Found], priors: Collection[Row]) -> Row | None:
        """The tails of the family, and in the parameters, of a prior."""
        calls = [(call, each.node) for each in found if (call := probability_call(each.expr))]
        if not (weighted(_value(node)).is_negated and all(is_tail(call) for call, _ in calls)):
            return None
        wanted = {(family_of(call), *_arguments(call, at)) for call, at in calls}
        for row in sorted(priors, key=lambda row: (row.node.span != node.span, abs(row.node.position - node.position))):
            own = [(probability_call(each.expr), each.node) for each in self._observations.probabilities(row.node)]
            if wanted <= {(family_of(call), *_arguments(call, at)) for call, at in own if call}:
                return Row(node, Kind.PRIOR, row.variables)
        return None

    def _opaque(self, node: Node, reason: str, hint: str = ONE_INPUT) -> Row:
        """It goes with the outcomes that it reads, and with those whose normaliser it may be."""
        sources = sources_of([(_value(node), node), *conditions(node)])
        read = sources.quantities | sources.tests | sources.indices
        is_constant = weighted(_value(node)).is_negated or not self._observations.probabilities(node)
        has_own_data = any(self._flow.shapes[name] for name in sources.quantities - self._covariates)
        is_alone = read <= self._covariates | self._observations.sizes or reason == _UNMATCHED
        counted = {name for name in self._outcomes if not has_own_data and self._sizes(name) & read}
        counted = set(self._outcomes if is_alone else counted) if is_constant else set()
        counted |= {row.variables[0] for row in self._likelihood if row.node.span == node.span}
        hint = "Write the truncation with `T[,]`." if reason == _UNMATCHED else hint
        return Row(node, Kind.OPAQUE, self._in_order(counted | (read & self._outcomes)), reason=reason, hint=hint)

    def _in_order(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self._flow.decls if name in names)


_UNMATCHED = "is a normaliser that matches no density, element for element"


def _value(node: Node) -> Expr:
    assert node.stmt
    return node.stmt.expressions()[0]


def _left(found: Found) -> Expr:
    return unconverted(found.expr).children()[0]


def _arguments(probability: Call, node: Node) -> list[frozenset[str]]:
    return [frozenset(sources_of([(arg, node)]).parameters) for arg in probability.args[1:]]


def _listed(names: Collection[object]) -> str:
    *others, last = sorted(f"`{stem(str(name))}`" for name in names)
    return f"{', '.join(others)} and {last}" if others else last


def _is_square_of_difference(value: Expr, observations: Observations, node: Node) -> bool:
    """Whether all its elements are picked within squares or sizes of differences, as in a Markov random field."""

    def is_penalty(expr: Expr) -> bool:
        is_power = isinstance(expr, Binary) and expr.op in ("^", ".^")
        if not (is_power or (isinstance(expr, Call) and expr.name in ("square", "dot_self", "abs", "pow"))):
            return False
        return any(isinstance(part, Binary) and part.op == "-" for part in subexpressions(expr.children()[0]))

    formula = observations.definitions.spelt_out(value, node, lambda read: not observations.is_data(read))
    parts = list(outermost([formula], lambda expr: is_penalty(expr) or variable_of(expr)))
    return any(map(is_penalty, parts)) and all(is_penalty(part) or not part.children() for part in parts)
