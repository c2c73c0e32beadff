"""Reads the distribution of one element off the terms of its likelihood.

The terms may stand under tests on other values, which stay as branches, and under tests on the element itself.
Understood are one distribution with any weights, tails and truncation, mixtures of such, and single values beside
them, as a hurdle has. Anything else is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

from slicstan.analysis.elementwise import density_call
from slicstan.analysis.shapes import ShapeFinder
from slicstan.analysis.sums import summands_of
from slicstan.lowering.context import Context
from slicstan.outcomes.definitions import replaced, variable_of, without_promotions
from slicstan.outcomes.generators import Component, drawing_density
from slicstan.outcomes.probabilities import (
    Interval,
    Same,
    Weighted,
    are_of_one_distribution,
    family_of,
    have_same_factors,
    interval_of,
    probabilities_in,
    probability_call,
    tails_in,
    weighted,
)
from slicstan.outcomes.transforms import Step, solutions
from slicstan.passes.forward.generators import generator_for, user_generator
from slicstan.passes.forward.truncated import can_truncate
from slicstan.source import Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Call, Conditional, Expr, Truncated, Var, converted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body
from slicstan.syntax.types import INT, REAL
from slicstan.types.build import ONE, ZERO, binary, call, constant, joined
from slicstan.types.distributions import DISTRIBUTIONS, distribution_of

OVER = "#log_sum_exp"
"""The name of a call with an index, a count and a formula in the index: the mixture of so many components."""
NOTHING = converted(ZERO, REAL)
_MOST_CASES = 400
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "==": float.__eq__,
    "!=": float.__ne__,
    "<": float.__lt__,
    "<=": float.__le__,
    ">": float.__gt__,
    ">=": float.__ge__,
}
_DOMAINS: dict[str, tuple[float | None, float | None]] = {"log": (0, None), "logit": (0, 1)}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class NotUnderstood(Exception):
    """Its text ends a sentence that starts with the outcome and `cannot be drawn:`."""


class Element(NamedTuple):
    place: Expr
    declared: TypeSpec
    shapes: ShapeFinder
    same: Same
    is_data: Callable[[Expr], bool]


def drawing_statements(formula: Expr, element: Element, context: Context, span: Span) -> Body:
    """Statements that give the element one `~`. In `formula` the element is spelt as `element.place` throughout."""
    return _Reader(formula, element, context, span).statements(formula)


class _Reader:
    def __init__(self, formula: Expr, element: Element, context: Context, span: Span) -> None:
        self._element, self._place, self._context, self._span = element, element.place, context, span
        self._same, self._name = element.same, stem(variable_of(element.place) or "")
        self._observed = [each for each in _probability_terms(formula) if self._reads(each.children()[0])]
        """The densities and tails of the element, in all cases."""
        self._cases = 0

    def _reads(self, expr: Expr) -> bool:
        return self._place in ex.subexpressions(expr)

    def statements(self, formula: Expr) -> Body:
        test = next((test for test in _tests(formula) if not self._reads(test)), None)
        if test is None:
            return self._distribution(formula)
        then, otherwise = (self._case(formula, test, holds) for holds in (True, False))
        plain = [
            self._plain(each) if not any(not self._reads(t) for t in _tests(each)) else None
            for each in (then, otherwise)
        ]
        if plain[0] and plain[1] and self._are_same_component(plain[0], plain[1]):
            return self._written([plain[0]])
        arms, reasons = list[Body](), list[NotUnderstood]()
        for case in (then, otherwise):
            try:
                arms.append(self.statements(case))
            except NotUnderstood as reason:
                # Tests such as `side[n] > 0` and `side[n] < 0` never hold together, which only the data show.
                if reasons or not self._element.is_data(test):
                    raise
                reasons.append(reason)
                text = ex.Text(f"{self._name} cannot be drawn: for these data, {reason}.")
                arms.append((st.Message("reject", (text,), span=self._span),))
        if reasons and not all(arms):
            raise reasons[0]
        return arms[0] if arms[0] == arms[1] else (st.If(test, arms[0], arms[1], span=self._span),)

    def _case(self, formula: Expr, test: Expr, holds: bool) -> Expr:
        self._cases += 1
        if self._cases > _MOST_CASES:
            raise NotUnderstood("its terms depend on too many conditions")
        return _decided(formula, {test: holds}.get)

    def _are_same_component(self, first: Component, second: Component) -> bool:
        assert first.density and second.density
        limits = zip((first.lower, first.upper), (second.lower, second.upper), strict=True)
        steps = [[(step.name, step.other) for step in each.steps] for each in (first, second)]
        is_same = all(self._same(a, b) if a and b else a is b for a, b in limits) and steps[0] == steps[1]
        return is_same and are_of_one_distribution(first.density, second.density, self._same)

    def _distribution(self, formula: Expr) -> Body:
        if not _terms(formula):
            return ()
        plain = self._plain(formula)
        return self._written([plain] if plain else self._mixture(formula))

    def _written(self, components: list[Component]) -> Body:
        code, (first, *others) = self._context.writer(self._span), components
        if first.density and not (others or first.steps or first.log_weight or first.counter):
            density = replace(
                first.density, args=(converted(self._place, first.density.args[0].type), *first.density.args[1:])
            )
            term = Truncated(density, first.lower, first.upper, type=REAL) if first.lower or first.upper else density
            return (st.Tilde(term, span=self._span),)
        for each in components:
            self._require_generator(each)
        # Weights that the data fix need not add up to 1. Others must, or the terms would also be a prior.
        is_checked = not all(self._element.is_data(each.log_weight) for each in components if each.log_weight)
        drawn = drawing_density(
            code, self._context, self._place, self._element.shapes, components, is_checked=is_checked
        )
        code.add([st.Tilde(drawn, span=self._span)])
        return code.body

    def _require_generator(self, component: Component) -> None:
        if (density := component.density) is None:
            return
        title = f"`{family_of(density)}`"
        facts, axes = distribution_of(density.name), self._place.type.axes
        if axes > 1 or density.args[0].type.axes != axes or (axes and facts and facts.is_univariate):
            raise NotUnderstood("the elements of its rows are in one mixture together")
        if (self._place.type.kind == "int") != stem(density.name).endswith("_lpmf"):
            raise NotUnderstood(f"{title} is not a distribution for its type")
        if not (user_generator(density, self._context) if density.is_user else generator_for(density)):
            raise NotUnderstood(f"{title} has no `_rng` function")
        if (component.lower or component.upper) and not can_truncate(density):
            raise NotUnderstood(f"a limit cuts into {title}")

    # One distribution, in whichever of its cases the element falls

    def _plain(self, formula: Expr) -> Component | None:
        """If each case has only densities and tails of one distribution, and the same normaliser."""
        cases = [_terms(case) for case in self._all_cases(formula)]
        cores = [term.core for terms in cases for term in terms if not term.is_negated or self._reads(term.core)]
        own = next((core for core in cores if density_call(core)), None) or self._density_of_tails(cores)
        if own is None or not all(cases) or not self._reads(own.children()[0]):
            return None
        intervals = []
        for terms in cases:
            normalisers = [term for term in terms if term.is_negated and not self._reads(term.core)]
            others = [term for term in terms if term not in normalisers]
            densities = [term for term in others if density_call(term.core)]
            if not all(
                self._is_of(own, term.core) and all(map(self._element.is_data, term.factors)) for term in others
            ):
                return None
            # Several terms in one case are alternatives, each with a weight such as `event[n]` that turns it on.
            unweighted = [term for term in others if not term.factors]
            is_indicated = len(others) == 1 or (len(unweighted) <= 1 and all(term.factors for term in densities))
            if not others or len(densities) > 1 or not is_indicated or any(term.is_negated for term in densities):
                return None
            found = [interval_of(term.core, own, self._same) for term in normalisers]
            is_shared = len(normalisers) == 1 < len(others) and not normalisers[0].factors
            is_paired = len(normalisers) == len(others) and all(
                map(have_same_factors, normalisers, others, repeat(self._same))
            )
            if not all(found) or any(each != found[0] for each in found) or (found and not (is_shared or is_paired)):
                return None
            intervals.append(found[0] if found else None)
        if any(each != intervals[0] for each in intervals) or (intervals[0] and isinstance(own, Truncated)):
            return None
        return self._component(own, intervals[0])

    def _is_of(self, own: Expr, core: Expr) -> bool:
        if density_call(core):
            return without_promotions(core) == without_promotions(own)
        found = tails_in(core)
        steps = [self._steps(tail.args[0]) for tail in (found[1] if found else ()) if self._reads(tail.args[0])]
        is_alike = all(each == self._steps(own.children()[0]) for each in steps)
        return is_alike and interval_of(core, own, self._same) is not None

    def _density_of_tails(self, cores: list[Expr]) -> Expr | None:
        """For a case that is censored: the density of another case that its tails match, or else the one they state."""
        tails = [tail for core in cores[:1] if (found := tails_in(core)) for tail in found[1]]
        for tail in sorted(tails, key=lambda tail: not self._reads(tail.args[0]))[:1]:
            densities = [each for each in self._observed if density_call(each)]
            if known := next((each for each in densities if are_of_one_distribution(each, tail, self._same)), None):
                return known
            left = next((each.children()[0] for each in (tail, *densities) if self._reads(each.children()[0])), None)
            if left and (name := self._density_name(tail)):
                return replace(tail, name=name, is_user=name in self._context.functions, args=(left, *tail.args[1:]))
        return None

    def _density_name(self, tail: Call) -> str | None:
        family, functions = family_of(tail), self._context.functions
        if family in DISTRIBUTIONS:
            return DISTRIBUTIONS[family].density
        types = [each.type for each in functions[tail.name].arguments] if tail.is_user else []
        named = [each for name, each in functions.items() if stem(name) in (f"{family}_lpdf", f"{family}_lpmf")]
        return next((each.name for each in named if [argument.type for argument in each.arguments] == types), None)

    def _all_cases(self, formula: Expr) -> Iterator[Expr]:
        if (test := next(_tests(formula), None)) is None:
            yield formula
            return
        for holds in (True, False):
            yield from self._all_cases(self._case(formula, test, holds))

    def _steps(self, left: Expr) -> list[tuple[str, Expr | None]]:
        return [(step.name, step.other and without_promotions(step.other)) for step in self._solved(left)]

    def _solved(self, left: Expr) -> tuple[Step, ...]:
        for each in solutions(left):
            if each.read == self._place and not any(map(self._reads, each.others)):
                return each.steps
        raise NotUnderstood("the left side of its density cannot be solved for it")

    def _component(self, term: Expr, interval: Interval | None) -> Component:
        density = density_call(term)
        assert density
        if any(map(self._reads, term.children()[1:])):
            raise NotUnderstood("its distribution depends on its own value")
        limits = (term.lower, term.upper) if isinstance(term, Truncated) else (None, None)
        limits = interval.limits(density) if interval else limits
        density = with_cdf(density) if any(limits) else density
        return Component(None, density, *limits, self._solved(density.args[0]))

    # Mixtures

    def _mixture(self, formula: Expr) -> list[Component]:
        formula = self._unweighted(formula)
        values = sorted({value for test in _tests(formula) for value in self._compared(test)})
        if not values:
            components = self._components(formula)
            return [self._within_bounds(components[0])] if len(components) == 1 else components
        # The tests must come out the same for all other values that a component can take.
        outside = self._at(formula, 1 if self._place.type == INT else 0.5)
        components = [self._without(each, values, formula, outside) for each in self._components(outside)]
        atoms = []
        for value in values:
            point = converted(ex.Literal(str(int(value)), type=INT), self._place.type)
            case = self._at(formula, value)
            if not _terms(case):
                raise NotUnderstood(f"no term gives the value {int(value)} a probability")
            if self._place.type != INT and any(self._reads(each.children()[0]) for each in _probability_terms(case)):
                raise NotUnderstood(f"the value {int(value)} has a density, where it needs a probability")
            atoms.append(Component(replaced(case, self._place, point), None, point))
        return [*atoms, *components]

    def _unweighted(self, formula: Expr) -> Expr:
        """Without a weight that all the terms share."""
        every = [term for case in self._all_cases(formula) for term in _terms(case)]
        weights = [term.factors for term in every if self._reads(term.core) and probabilities_in(term.core)]
        if not weights or not (shared := weights[0]):
            return formula
        if not all(map(self._element.is_data, shared)) or any(map(self._reads, shared)):
            raise NotUnderstood("its weight depends on unknowns, or on its own value")

        def plain(expr: Expr) -> Expr:
            if isinstance(expr, Conditional):
                return replace(expr, then=plain(expr.then), otherwise=plain(expr.otherwise))
            if len(summands := list(summands_of(expr))) > 1:
                return joined("+", [plain(each.signed) for each in summands])
            term = weighted(expr, lambda part: without_promotions(part) not in map(without_promotions, shared))
            if constant(expr) != 0 and not have_same_factors(term, Weighted(expr, shared), self._same):
                raise NotUnderstood("its terms have different weights")
            return term._replace(factors=()).times(term.core)

        return plain(formula)

    def _compared(self, test: Expr) -> list[float]:
        """The single values that a test on the element sets apart."""
        match test := unconverted(test):
            case ex.Unary("!", operand):
                return self._compared(operand)
            case Binary("&&" | "||", left, right):
                return self._compared(left) + self._compared(right)
        op, value = self._comparison(test)
        # For a count, `y < 1` and `y >= 1` are about 0.
        return [value - 1 if op in ("<", ">=") and self._place.type == INT else value]

    def _comparison(self, test: Expr) -> tuple[str, float]:
        if test == self._place and test.type.is_scalar:
            return "!=", 0.0
        if isinstance(test, Binary) and test.op in _COMPARISONS:
            sides = [(test.op, test.left, test.right), (_MIRRORED.get(test.op, test.op), test.right, test.left)]
            for op, own, other in sides:
                if unconverted(own) == self._place and (value := constant(other)) in (0, 1):
                    return op, float(value or 0)
        raise NotUnderstood("its terms depend on a test of its value, other than against 0 or 1")

    def _holds(self, test: Expr, value: float) -> bool:
        match test := unconverted(test):
            case ex.Unary("!", operand):
                return not self._holds(operand, value)
            case Binary("&&" | "||" as joint, left, right):
                return (all if joint == "&&" else any)(self._holds(side, value) for side in (left, right))
        op, other = self._comparison(test)
        return _COMPARISONS[op](float(value), other)

    def _at(self, formula: Expr, value: float) -> Expr:
        """The case that a value of the element falls in."""
        return _decided(formula, lambda test: self._holds(test, value))

    def _without(self, component: Component, values: list[float], formula: Expr, outside: Expr) -> Component:
        """A component as it is where the single values have their own terms."""
        assert component.density
        facts = distribution_of(component.density.name)
        ends = [(component.lower, "lower"), (component.upper, "upper")]
        low, high = (constant(end) if end else facts and getattr(facts.support, side) for end, side in ends)
        names = [step.name for step in component.steps]
        if names:
            is_shifted = names == ["x - c"] and self._place.type == INT and low == 0
            shift = constant(component.steps[0].other or ZERO) if is_shifted else None
            low, high = _DOMAINS.get(" ".join(names), (shift, None))
        if self._place.type == INT:
            if values != [0] or low not in (0, 1):
                raise NotUnderstood("a value of its own is understood only for the 0 of a count")
            return component if low == 1 else self._cut(component, ONE, None)
        inside = [value for value in (-1.0, 0.5, 2.0) if not isinstance(low, (int, float)) or value > low]
        inside = [value for value in inside if not isinstance(high, (int, float)) or value < high]
        if any(self._at(formula, value) != outside for value in inside):
            raise NotUnderstood("its density reaches values for which other terms are written")
        return component

    def _within_bounds(self, component: Component) -> Component:
        """A density with further terms that are not understood may be truncated to the declared bounds.

        The draw then checks that those terms are its normaliser.
        """
        lower, upper = (self._element.declared.modifier(side) for side in ("lower", "upper"))
        limits = [limit if limit and constant(limit) is not None else None for limit in (lower, upper)]
        is_open = component.log_weight and not (
            component.lower or component.upper or component.steps or component.counter
        )
        return self._cut(component, *limits) if is_open and any(limits) else component

    def _cut(self, component: Component, lower: Expr | None, upper: Expr | None) -> Component:
        """With the weight of the part that lies within some limits."""
        assert component.density
        density = with_cdf(component.density)
        if component.lower or (component.upper and upper) or component.steps or not can_truncate(density):
            raise NotUnderstood(f"a limit cuts into `{family_of(density)}`")
        if self._place.type == INT and lower and constant(lower) == 1 and not upper:
            at_zero = replace(component.density, args=(ZERO, *component.density.args[1:]))
            whole = (
                call(f"{family_of(density)}_lcdf", component.upper, *density.args[1:]) if component.upper else NOTHING
            )
            mass: Expr = call("log1m_exp", binary("-", at_zero, whole))
        else:
            below = lower and (binary("-", lower, ONE) if self._place.type == INT else lower)
            tails = [end and call(f"{family_of(density)}_lcdf", end, *density.args[1:]) for end in (upper, below)]
            mass = call("log_diff_exp", tails[0] or NOTHING, tails[1]) if tails[1] else tails[0] or NOTHING
        weight = binary("+", component.log_weight, mass) if component.log_weight else mass
        return component._replace(log_weight=weight, density=density, lower=lower, upper=upper or component.upper)

    def _components(self, formula: Expr) -> list[Component]:
        summands = [each for each in summands_of(formula) if constant(each.expr) != 0]
        own = [each for each in summands if self._reads(each.expr)]
        weights = [each.signed for each in summands if each not in own]
        if len(own) != 1 or own[0].is_negated:
            what = "more than one term depends on its value" if own else "its terms do not show one density of it"
            raise NotUnderstood(what)
        match core := unconverted(own[0].expr):
            case Call("log_mix", (share, first, second)) if not self._reads(share):
                parts: list[Expr] = [binary("+", call("log", share), first), binary("+", call("log1m", share), second)]
            case Call("log_sum_exp", (first, second)):
                parts = [first, second]
            case Call("log", (total,)):
                parts = [_as_logarithm(each.signed, self._reads) for each in summands_of(total)]
            case Call(name, (Var() as index, count, each)) if name == OVER:
                found = self._components(joined("+", [*weights, each]))
                if any(component.counter for component in found):
                    raise NotUnderstood("it has a mixture of mixtures")
                return [component._replace(counter=index, size=count) for component in found]
            case _ if density_call(core):
                return [self._weighted_component(core, weights)]
            case _:
                raise NotUnderstood("a term that is no density of it depends on its value")
        return [component for part in parts for component in self._components(joined("+", [*weights, part]))]

    def _weighted_component(self, density: Expr, weights: Sequence[Expr]) -> Component:
        others, interval = [], None
        for weight in weights:
            term = weighted(weight)
            is_normaliser = term.is_negated and not term.factors and not (interval or isinstance(density, Truncated))
            if is_normaliser and (found := interval_of(term.core, density, self._same)):
                interval = found
            else:
                others.append(converted(weight, REAL))
        return self._component(density, interval)._replace(log_weight=joined("+", others) if others else None)


def _as_logarithm(product: Expr, reads: Callable[[Expr], bool]) -> Expr:
    """The logarithm of `share * exp(log_density)`."""
    term = weighted(product, reads)
    if term.is_negated or not (isinstance(term.core, Call) and term.core.name == "exp"):
        raise NotUnderstood("a term that is no density of it depends on its value")
    return joined("+", [*[call("log", converted(factor, REAL)) for factor in term.factors], term.core.args[0]])


def with_cdf(density: Call) -> Call:
    """Without a link, such as that of `poisson_log`, for which Stan has no cumulative function."""
    facts = distribution_of(density.name)
    if not (facts and facts.link and facts.is_univariate):
        return density
    args = [call(facts.link.inverse, arg) if at == facts.link.position else arg for at, arg in enumerate(density.args)]
    return replace(density, name=DISTRIBUTIONS[facts.link.plain].density, args=tuple(args))


def _terms(formula: Expr) -> list[Weighted]:
    return [weighted(each.signed) for each in summands_of(formula) if constant(each.expr) != 0]


def _probability_terms(formula: Expr) -> list[Expr]:
    """The densities and tails, with their truncations."""
    return list(ex.outermost([formula], lambda expr: expr is unconverted(expr) and probability_call(expr)))


def _tests(formula: Expr) -> Iterator[Expr]:
    """Those that choose between terms, outermost first."""
    for summand in summands_of(formula):
        if isinstance(choice := unconverted(summand.expr), Conditional):
            yield from (choice.test, *_tests(choice.then), *_tests(choice.otherwise))


def _decided(formula: Expr, holds: Callable[[Expr], bool | None]) -> Expr:
    """With each choice made whose test is known."""

    def visit(expr: Expr) -> Expr:
        match unconverted(expr):
            case Conditional(test, then, otherwise) if (known := holds(test)) is not None:
                return visit(then if known else otherwise)
            case Conditional() as choice:
                return replace(choice, then=visit(choice.then), otherwise=visit(choice.otherwise))
            case Binary("+" | "-") | ex.Unary("-") as total:
                return total.map(visit)
        return expr

    return visit(formula)
