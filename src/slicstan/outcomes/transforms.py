"""Solves the left side of a density for a value in it, and gives the Jacobian of that change of variable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from slicstan.analysis.sums import Summand, summands_of
from slicstan.outcomes.definitions import defined_name, variable_of, without_promotions
from slicstan.syntax.expressions import Binary, Call, Expr, Unary, converted, unconverted
from slicstan.syntax.types import INT, REAL
from slicstan.types.build import constant, summed
from slicstan.types.writer import Writer


class Inverse(NamedTuple):
    """Formulas in the operand `x`, the other operand `c`, and the result `r`."""

    solution: str
    log_slope: str = ""
    """The logarithm of the derivative's size."""
    range: str = ""
    """A test for the results that some `x` gives, if not all do."""


_INVERSES = {
    "x + c": Inverse("r - c"),
    "x - c": Inverse("r + c"),
    "c - x": Inverse("c - r"),
    "-": Inverse("-r"),
    "x * c": Inverse("r / c", "log(abs(c))"),
    "x / c": Inverse("r * c", "-log(abs(c))"),
    "c / x": Inverse("c / r", "log(abs(c)) - 2 * log(abs(x))"),
    "x ^ c": Inverse("r ^ (1.0 / c)", "log(abs(c)) + (c - 1) * log(x)", "r >= 0"),
    "inv": Inverse("inv(r)", "-2 * log(abs(x))"),
    "log": Inverse("exp(r)", "-log(x)"),
    "log2": Inverse("exp2(r)", "-log(x) - log(log(2))"),
    "log10": Inverse("10 ^ r", "-log(x) - log(log(10))"),
    "log1p": Inverse("expm1(r)", "-log1p(x)"),
    "log1m": Inverse("-expm1(r)", "-log1m(x)"),
    "logit": Inverse("inv_logit(r)", "-log(x) - log1m(x)"),
    "inv_Phi": Inverse("Phi(r)", "0.5 * square(inv_Phi(x)) + 0.5 * log(2 * pi())"),
    "atanh": Inverse("tanh(r)", "-log1m(square(x))"),
    "asinh": Inverse("sinh(r)", "-0.5 * log1p(square(x))"),
    "cbrt": Inverse("r * r * r", "-log(3) - 2 * log(abs(x)) / 3"),
    "sqrt": Inverse("square(r)", "-log(2) - 0.5 * log(x)", "r >= 0"),
    "exp": Inverse("log(r)", "x", "r > 0"),
    "inv_logit": Inverse("logit(r)", "log_inv_logit(x) + log1m_inv_logit(x)", "r > 0 && r < 1"),
}
_SHIFTS = ("x + c", "x - c", "c - x", "-")
_OF_VECTORS = (*_SHIFTS, "log", "log1p", "logit")


class Step(NamedTuple):
    """One operation between a value and the left side."""

    name: str
    operand: Expr
    other: Expr | None = None

    @property
    def inverse(self) -> Inverse:
        return _INVERSES[self.name]


class Solution(NamedTuple):
    read: Expr
    """A variable, or an element of one."""
    steps: tuple[Step, ...] = ()
    """Outermost first."""

    @property
    def others(self) -> list[Expr]:
        return [step.other for step in self.steps if step.other]

    @property
    def is_shift(self) -> bool:
        return all(step.name in _SHIFTS for step in self.steps)

    def log_jacobian(self, code: Writer) -> list[Summand]:
        """The summands that turn the left side's log density into that of `read`. Those that cancel are left out."""
        found: list[Summand] = []
        for name, operand, other in [step for step in self.steps if step.inverse.log_slope]:
            x, c = (converted(each, REAL) if each.type.is_scalar else each for each in (operand, other or operand))
            for expr, is_negated in summands_of(summed(code.expression(_INVERSES[name].log_slope, x=x, c=c))):
                if Summand(expr, not is_negated) in found:
                    found.remove(Summand(expr, not is_negated))
                else:
                    found.append(Summand(expr, is_negated))
        return found


def solutions(left: Expr, definition: Callable[[Expr], Expr | None] = lambda read: None) -> Iterator[Solution]:
    """For each value that the left side is a one-to-one function of if the other operands stay, in written order.

    `definition` looks into a variable or a helper. A recursion is followed for one step.
    """

    def visit(expr: Expr, steps: tuple[Step, ...], followed: frozenset[str]) -> Iterator[Solution]:
        expr = unconverted(expr)
        if name := defined_name(expr):
            if formula := None if name in followed else definition(expr):
                yield from visit(formula, steps, followed | {name})
            elif variable_of(expr):
                yield Solution(expr, steps)
        elif isinstance(expr, Unary) and expr.op == "'" and expr.type.axes == 1:
            yield from visit(expr.operand, steps, followed)
        for step in _steps_into(expr) if expr.type.axes <= 1 and not expr.type.is_complex else ():
            if step.operand.type.axes != expr.type.axes or (expr.type.axes and step.name not in _OF_VECTORS):
                continue
            yield from visit(step.operand, (*steps, step), followed)

    return visit(left, (), frozenset())


def _steps_into(expr: Expr) -> list[Step]:
    match expr:
        case Call("log", (Binary("/", x, Binary("-", one, again)),)) if constant(one) == 1 and _are_same(x, again):
            return [Step("logit", x)]
        case Binary("-", Call("log", (x,)), Call("log1m", (again,))) if _are_same(x, again):
            return [Step("logit", x)]
        case Unary("-" as name, x) | Call(name, (x,), False) if name in _INVERSES:
            return [Step(name, x)]
        case Binary("+" | "*" as op, left, right):
            return [Step(f"x {op} c", left, right), Step(f"x {op} c", right, left)]
        case Binary("-" | "/" as op, left, right) if op == "-" or expr.type != INT:
            return [Step(f"x {op} c", left, right), Step(f"c {op} x", right, left)]
        case Binary("^", x, power) | Call("pow", (x, power)) if not _may_be_even(power):
            return [Step("x ^ c", x, power)]
    return []


def _are_same(first: Expr, second: Expr) -> bool:
    return without_promotions(first) == without_promotions(second)


def _may_be_even(power: Expr) -> bool:
    """A whole power takes negative values too, and may not be one to one."""
    known = constant(power)
    return unconverted(power).type == INT or (known is not None and known == int(known))


def as_logarithm(summand: Summand) -> Summand:
    """One spelling for `log(abs(s))`, `log(s)`, `-log(1 / s)` and `-log(inv(s))`."""
    match unconverted(summand.expr):
        case Call("log", (inner,)) as logarithm:
            match unconverted(inner):
                case Call("abs" | "fabs", (x,)):
                    return as_logarithm(Summand(logarithm.rebuilt([x]), summand.is_negated))
                case Call("inv", (x,)):
                    return as_logarithm(Summand(logarithm.rebuilt([x]), not summand.is_negated))
                case Binary("/", one, x) if constant(one) == 1:
                    return as_logarithm(Summand(logarithm.rebuilt([x]), not summand.is_negated))
    return summand
