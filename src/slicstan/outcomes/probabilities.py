"""The parts of a formula for a log probability: its densities and tails, its weight, and its normalisers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from slicstan.analysis.elementwise import density_call
from slicstan.analysis.linear import total
from slicstan.analysis.sums import Summand
from slicstan.syntax.expressions import Binary, Call, Expr, Truncated, Unary, converted, unconverted, untruncated
from slicstan.syntax.names import stem
from slicstan.syntax.types import INT, REAL
from slicstan.types.build import ONE, ZERO, binary, call, constant, joined
from slicstan.types.distributions import distribution_of
from slicstan.types.truncation import truncated_family

Same = Callable[[Expr, Expr], bool]
"""Whether two formulas have one value."""
_TAILS = ("_lcdf", "_lccdf")


def probability_call(expr: Expr) -> Call | None:
    """The density or the tail that an expression is, without any truncation."""
    expr = untruncated(unconverted(expr))
    return expr if isinstance(expr, Call) and (density_call(expr) or is_tail(expr)) else None


def is_tail(expr: Expr) -> bool:
    return isinstance(expr, Call) and stem(expr.name).endswith(_TAILS)


def family_of(probability: Call) -> str:
    return stem(probability.name).rpartition("_")[0]


def outside_probabilities(expr: Expr) -> Iterator[Expr]:
    """The subexpressions, parents first, but for the arguments of densities and tails."""
    pending = [expr]
    while pending:
        yield (part := pending.pop())
        pending += () if probability_call(part) and part is unconverted(part) else part.children()[::-1]


def probabilities_in(expr: Expr) -> list[Call]:
    parts = [part for part in outside_probabilities(expr) if part is unconverted(part)]
    return [found for part in parts if (found := probability_call(part))]


class Weighted(NamedTuple):
    """A formula as a sign, some factors and the rest."""

    core: Expr
    factors: tuple[Expr, ...] = ()
    is_negated: bool = False

    def times(self, core: Expr) -> Expr:
        """Another formula with this sign and these factors."""
        return Summand(joined("*", [*self.factors, core]), self.is_negated).signed


def weighted(expr: Expr, is_core: Callable[[Expr], object] = probabilities_in) -> Weighted:
    """Takes off each scalar factor that is no part of the core."""
    factors: list[Expr] = []
    is_negated = False
    while True:
        match expr := unconverted(expr):
            case Unary("-", operand):
                expr, is_negated = operand, not is_negated
                continue
            case Binary("*", left, right) if left.type.is_scalar and is_core(right) and not is_core(left):
                expr, factor = right, left
            case Binary("*", left, right) if right.type.is_scalar and is_core(left) and not is_core(right):
                expr, factor = left, right
            case Binary("/", left, right) if expr.type != INT and is_core(left) and not is_core(right):
                expr, factor = left, binary("/", converted(ONE, REAL), right)
            case _:
                return Weighted(expr, tuple(factors), is_negated)
        while isinstance(factor := unconverted(factor), Unary) and factor.op == "-":
            factor, is_negated = factor.operand, not is_negated
        factors += [factor] * (constant(factor) != 1)


def have_same_factors(first: Weighted, second: Weighted, same: Same) -> bool:
    return len(first.factors) == len(second.factors) and all(map(same, first.factors, second.factors))


def are_of_one_distribution(density: Expr, other: Call, same: Same) -> bool:
    """Whether a density or a tail has the family and the arguments of another, which may be truncated."""
    own = probability_call(density)
    if own and isinstance(density, Truncated) and family_of(other) != family_of(own):
        # `censored` calls the tail of a truncated distribution, which takes the limits as arguments.
        family, args = truncated_family(density), density.children()[1:]
    elif own:
        family, args = family_of(own), own.args[1:]
    else:
        return False
    return family == family_of(other) and len(args) == len(other.args) - 1 and all(map(same, args, other.args[1:]))


class Interval(NamedTuple):
    """The values above `low`, and up to `high`."""

    low: Expr | None
    high: Expr | None

    def limits(self, density: Call) -> tuple[Expr | None, Expr | None]:
        """As `T[,]` takes them, where the lower one counts too."""
        is_discrete = stem(density.name).endswith("_lpmf")
        return (total(self.low, ONE) if self.low and is_discrete else self.low), self.high


def tails_in(expr: Expr) -> tuple[Interval, list[Call]] | None:
    """If a formula is the log probability of an interval: the interval, and the calls that state the distribution."""
    match expr := unconverted(expr):
        case Call(name, (point, *_)) if is_tail(expr):
            point = unconverted(point)
            return Interval(None, point) if stem(name).endswith("_lcdf") else Interval(point, None), [expr]
        case Call("log_diff_exp", (larger, smaller)):
            match tails_in(larger), tails_in(smaller):
                case (Interval(None, high), first), (Interval(None, low), second):
                    return Interval(low, high), first + second
                case (Interval(low, None), first), (Interval(high, None), second):
                    return Interval(low, high), first + second
        case Call("log1m_exp", (inner,)) | Call("log1m", (Call("exp", (inner,)),)):
            match tails_in(inner):
                case Interval(low, high), calls if not (low and high):
                    return Interval(high, low), calls
            mass = probability_call(inner)
            facts = mass and distribution_of(mass.name)
            if mass and facts and facts.is_discrete and facts.support.lower == constant(mass.args[0]) == 0:
                return Interval(ZERO, None), [mass]
    return None


def interval_of(expr: Expr, density: Expr, same: Same) -> Interval | None:
    """The interval whose log probability a formula is, under the distribution of a density."""
    if found := tails_in(expr):
        return found[0] if all(are_of_one_distribution(density, each, same) for each in found[1]) else None
    match unconverted(expr), density:
        case (
            Call("log1m_exp", (Unary("-", mean),)) | Call("log1m", (Call("exp", (Unary("-", mean),)),)),
            Call("poisson_lpmf" | "poisson_log_lpmf" as name, (_, given)),
        ):
            return Interval(ZERO, None) if same(mean, given if name == "poisson_lpmf" else call("exp", given)) else None
    return None
