"""Gives an impossible state a very low, finite log density.

With minus infinity, or with an infinite slope behind it, Stan's gradients would not be numbers. No other factor can
make up for that floor, since each stays below a ceiling that is far nearer to zero.
"""

from __future__ import annotations

from slicstan.analysis.dataflow import Node
from slicstan.analysis.effects import Effect
from slicstan.analysis.elementwise import density_call, repeated_arguments, without_glm
from slicstan.analysis.intervals import INSIDE_UNIT, NOT_NEGATIVE, POSITIVE
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.terms import always_evaluated
from slicstan.analysis.validity import has_structure
from slicstan.lowering.checks import HOLDS
from slicstan.lowering.context import Context
from slicstan.lowering.requirements import Requirement, of_arguments, of_function, of_support
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Call, Expr, unconverted
from slicstan.syntax.types import INT, REAL
from slicstan.types.build import ONE, call, indexed, integer, joined
from slicstan.types.signatures import overloads

FLOOR = ex.Unary("-", ex.Literal("1e30", type=REAL), type=REAL)
_CEILING = ex.Literal("1e20", type=REAL)
IS_POSSIBLE = "total > -1e29"

_SAFE_LOG = "log(x + (x == 0)) - 1e30 * (x == 0)"
# Each has an argument that makes some outcomes impossible at the edge of its domain: its position, and the inside.
_DEGENERATE = {
    "bernoulli_lpmf": (1, INSIDE_UNIT),
    "binomial_lpmf": (2, INSIDE_UNIT),
    "poisson_lpmf": (1, POSITIVE),
    "categorical_lpmf": (1, POSITIVE),
    "multinomial_lpmf": (1, POSITIVE),
}
# With minus infinity on the right.
_COMPARISONS = {"==": "x < -1e29", "<=": "x < -1e29", "!=": "x > -1e29", ">": "x > -1e29"}
_CAN_BE_INFINITE = frozenset(
    f"{name}_lpdf" for name in ("beta", "beta_proportion", "weibull", "chi_square", "dirichlet")
)


class Guards:
    def __init__(self, ranges: Ranges, context: Context, dependent: set[Node]) -> None:
        self._ranges, self._code, self._dependent = ranges, context.writer(), dependent
        self.has_acted = False

    def are_needed(self, term: Expr, node: Node) -> bool:
        """Whether a density can fail, or vanish, for some states only."""
        density = density_call(term)
        if density is None or density.is_user:
            return False
        density = without_glm(density)
        return bool(self._requirements(density, node, is_lazy=False)) or self._can_vanish(density, node)

    def factor(self, term: Expr, node: Node) -> Expr:
        """A term of the log density, between the floor and the ceiling."""
        safe, density = self.value(term, node), unconverted(term)
        if isinstance(density, Call) and density.name == "negative_infinity":
            self.has_acted = True
            return FLOOR
        is_density = isinstance(density, Call) and not density.is_user and density_call(density) is not None
        if is_density and isinstance(density, Call) and density.name not in (*_CAN_BE_INFINITE, "multinomial_lpmf"):
            return safe
        self.has_acted = True
        raised = call("fmax", safe if safe.type.is_scalar else call("sum", _flat(safe)), FLOOR)
        is_log = isinstance(density, Call) and density.name == "log"
        return raised if is_log or self._ranges.of(term, node) else call("fmin", raised, _CEILING)

    def tests_ahead(self, node: Node) -> list[Expr]:
        """A call that fails rules out the state, even if its value is then scaled by zero or put to another use."""
        assert node.stmt
        found = [self._tests(root, node, is_added=node.is_density, is_lazy=False) for root in node.stmt.expressions()]
        return list(dict.fromkeys(test for tests in found for test in tests))

    def _tests(self, expr: Expr, node: Node, *, is_added: bool, is_lazy: bool) -> list[Expr]:
        """The floor alone does for a density that is only added."""
        tests, children = [], expr.children()
        for at, child in enumerate(children):
            is_skippable = at > 0 and ex.is_lazy(expr)
            is_summand = isinstance(expr, ex.Convert) or (isinstance(expr, ex.Binary) and expr.op == "+")
            is_summand |= is_skippable and isinstance(expr, ex.Conditional)
            for test in self._tests(child, node, is_added=is_added and is_summand, is_lazy=is_lazy or is_skippable):
                is_if_true = at == 1 and not (isinstance(expr, ex.Binary) and expr.op == "||")
                arms = (test, ONE) if is_if_true else (ONE, test)
                tests.append(ex.Conditional(children[0], *arms, type=INT) if is_skippable else test)
        if isinstance(expr, Call) and not (is_added and density_call(expr)):
            tests += [doubt.stated(children, self._code) for doubt in self._failures(expr, node, is_lazy=is_lazy)]
        return tests

    def _failures(self, function: Call, node: Node, *, is_lazy: bool) -> list[Requirement]:
        is_density = density_call(function) is not None
        if function.is_user or (is_density and repeated_arguments(function)) or node.effect & ~Effect.STEPS:
            return []
        found = (of_arguments if is_density else of_function)(self._ranges, function, node)
        return self._tested([each for each in found if "is_nan" not in each.text], function, node, is_lazy=is_lazy)

    def _with_valid_arguments(self, function: Expr, doubts: list[Requirement]) -> Expr:
        """`tests_ahead` has ruled out the state, so any will do. stanli lacks some functions under a condition."""
        args = list(function.children())
        holds = joined("&&", [doubt.stated(args, self._code) for doubt in doubts])
        for at in {at for doubt in doubts for at in doubt.positions}:
            is_count = args[at].type == INT and isinstance(function, Call) and not _takes_real(function, at)
            valid = integer(at + 1) if is_count else ex.Literal(repr((at + 1) / 8), type=REAL)
            args[at] = ex.Conditional(holds, ex.converted(args[at], valid.type), valid, type=valid.type)
        return function.rebuilt(args)

    def _compared(self, test: Expr) -> Expr:
        """A program that asks whether a log density is minus infinity must be told so of the floor."""
        match test:
            case Call("is_inf", (value,)):
                return self._code.expression("x < -1e29 || is_inf(x)", x=value)
            case ex.Binary(op, value, Call("negative_infinity")) if op in _COMPARISONS:
                return self._code.expression(_COMPARISONS[op], x=value)
            case ex.Binary("==" | "!=" as op, Call("negative_infinity"), value):
                return self._code.expression(_COMPARISONS[op], x=value)
        return test

    def value(self, root: Expr, node: Node) -> Expr:
        certain = {id(expr) for expr in always_evaluated(root)}

        def visit(expr: Expr) -> Expr:
            safe, density, is_lazy = expr.map(visit), density_call(expr), id(expr) not in certain
            if density and not density.is_user and not repeated_arguments(density):
                return self._density(density, safe, node, is_lazy=is_lazy)
            if isinstance(expr, Call) and expr.name == "log" and expr.type == REAL and self._is_varying(expr, node):
                known = self._ranges.of(expr.args[0], node)
                if known and known.is_within(NOT_NEGATIVE) and not known.is_within(POSITIVE):
                    return self._log(safe.children()[0])
            if not density and isinstance(expr, Call) and (doubts := self._failures(expr, node, is_lazy=is_lazy)):
                return self._with_valid_arguments(safe, doubts)
            return self._compared(safe)

        return visit(root)

    def _is_varying(self, expr: Expr, node: Node) -> bool:
        return not self._dependent.isdisjoint([*node.controls, *node.reads(expr)])

    def _requirements(self, density: Call, node: Node, *, is_lazy: bool) -> list[Requirement]:
        found = [*of_support(self._ranges, density, node), *of_arguments(self._ranges, density, node)]
        return self._tested(found, density, node, is_lazy=is_lazy)

    def _tested(self, found: list[Requirement], function: Call, node: Node, *, is_lazy: bool) -> list[Requirement]:
        """Most faults in a structure, such as a simplex that does not sum to one, are left to Stan to report."""
        tested = []
        for each in found:
            is_varying = is_lazy or any(self._is_varying(function.args[at], node) for at in each.positions)
            if is_varying and each.text not in HOLDS.values():
                tested.append(each)
            elif is_varying and function.name == "categorical_lpmf" and self._can_be_negative(function.args[1], node):
                tested.append(each._replace(text="min(x) >= 0"))
        return tested

    def _can_be_negative(self, shares: Expr, node: Node) -> bool:
        """A fault in shares from the data is the user's to hear of. With no range, as in `q / sum(q)`, it is rare."""
        root = ex.root_variable(unconverted(shares))
        known = self._ranges.of(shares, node)
        return not (root and is_data(root, node)) and known is not None and known.low < 0

    def _can_vanish(self, density: Call, node: Node) -> bool:
        position, inside = _DEGENERATE.get(density.name, (0, POSITIVE))
        return position > 0 and not self._ranges.is_within(density.args[position], node, inside)

    def _density(self, density: Call, term: Expr, node: Node, *, is_lazy: bool) -> Expr:
        args = term.children()
        tests = [each.stated(args, self._code) for each in self._requirements(density, node, is_lazy=is_lazy)]
        if isinstance(term, Call):
            term = self._as_formula(density, args, node) or term
        self.has_acted |= bool(tests)
        return ex.Conditional(joined("&&", tests), term, FLOOR, type=REAL) if tests else term

    def _as_formula(self, density: Call, args: tuple[Expr, ...], node: Node) -> Expr | None:
        """Where it takes the place of the density, the arguments have been proved valid or are tested."""
        code, (y, *given) = self._code, args
        can_vanish = self._can_vanish(density, node)
        if density.name == "categorical_lpmf" and has_structure(self._ranges, density.args[1], node, "simplex"):
            share = indexed(unconverted(given[0]), y)
            return self._log(share) if can_vanish else call("log", share)
        if not can_vanish or density.name == "multinomial_lpmf":
            return None
        whole = Call(density.name, args, type=REAL, span=density.span)
        self.has_acted = True
        if all(is_data(arg, node) for arg in density.args[1:]) or not self._is_checked(density, node):
            return call("fmax", whole, FLOOR)
        if density.name == "categorical_lpmf":
            return code.expression("categorical_lpmf(y | p + 1e-300) - 1e30 * (p[y] == 0)", y=y, p=given[0])
        p = given[-1]
        if density.name == "poisson_lpmf":
            return code.expression("y * log_p - p - lgamma(y + 1)", y=y, p=p, log_p=self._log(p))
        if density.name == "bernoulli_lpmf":
            return self._log(code.expression("y ? p : 1 - p", y=y, p=p))
        logs = {"log_p": self._log(p), "log_q": self._log(code.expression("1 - p", p=p))}
        return code.expression("lchoose(n, y) + y * log_p + (n - y) * log_q", y=y, n=given[0], **logs)

    def _is_checked(self, density: Call, node: Node) -> bool:
        """A formula does not notice a bad argument, so each requirement must be one that is tested."""
        found = [*of_support(self._ranges, density, node), *of_arguments(self._ranges, density, node)]
        tested = self._requirements(density, node, is_lazy=False)
        return all(each in tested or not each.x or each.text in HOLDS.values() for each in found)

    def _log(self, value: Expr) -> Expr:
        self.has_acted = True
        return self._code.expression(_SAFE_LOG, x=unconverted(value))


def _takes_real(function: Call, position: int) -> bool:
    return any(types[position : position + 1] == (REAL,) for types in map(tuple, overloads(function.name)))


def _flat(value: Expr) -> Expr:
    return call("to_array_1d", value) if value.type.rank and value.type.axes > 1 else value
