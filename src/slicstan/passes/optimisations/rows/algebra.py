"""Stan's functions of scalars, on all rows at once. Each is simplified where the graph shows its operand's form."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import reduce
from itertools import accumulate, product

import numpy as np

from slicstan.analysis.intervals import FINITE, INSIDE_UNIT, NOT_NEGATIVE, POSITIVE, Interval
from slicstan.passes.optimisations.rows.graph import (
    Array,
    Column,
    Distinct,
    Graph,
    Linear,
    Operation,
    Unsupported,
    is_same,
)

NEGATIVE = POSITIVE.negated()
_WIDEST = 200
_PLAIN: dict[str, tuple[Interval, Interval]] = {
    "exp": (FINITE, POSITIVE),
    "log1p_exp": (FINITE, POSITIVE),
    "inv_logit": (FINITE, INSIDE_UNIT),
    "Phi": (FINITE, INSIDE_UNIT),
    "Phi_approx": (FINITE, INSIDE_UNIT),
    "inv_cloglog": (FINITE, INSIDE_UNIT),
    "std_normal_lcdf": (FINITE, NEGATIVE),
    "square": (FINITE, NOT_NEGATIVE),
    "abs": (FINITE, NOT_NEGATIVE),
    "erfc": (FINITE, POSITIVE),
    "sqrt": (POSITIVE, POSITIVE),
    "tgamma": (POSITIVE, POSITIVE),
    "lgamma": (POSITIVE, FINITE),
    "log1p": (Interval(-1, math.inf), FINITE),
    "log1m_exp": (NEGATIVE, NEGATIVE),
    "lbeta": (POSITIVE, FINITE),
    **dict.fromkeys(("expm1", "tanh", "sin", "cos"), (FINITE, FINITE)),
}
"""The domain of each operand, and the range of the result."""
_SIMPLIFIED = "log log1m inv inv_square log_inv_logit log1m_inv_logit log_sum_exp log_mix pow fma"
FUNCTIONS = frozenset((*_PLAIN, *_SIMPLIFIED.split()))


class Algebra:
    def __init__(self) -> None:
        self.graph = Graph()
        self.is_trusted = False
        """While it is true, the caller vouches that each operand is within its domain."""

    def call(self, name: str, *args: Linear) -> Linear:
        match name, args:
            case "log", (x,):
                return self._log(x)
            case "log1m", (x,):
                return self._log(x.times(-1.0).plus(1))
            case "inv", (x,):
                return self.inverse(x)
            case "inv_square", (x,):
                return self.call("square", self.inverse(x))
            case "log_inv_logit", (x,):
                return x.minus(self.call("log1p_exp", x))
            case "log1m_inv_logit", (x,):
                return self.call("log1p_exp", x).times(-1.0)
            case "log_sum_exp", _:
                return self._log_sum_exp(args)
            case "log_mix", (weight, first, second):
                return self._log_sum_exp([first.plus(self._log(weight)), second.plus(self.call("log1m", weight))])
            case "pow", (base, power):
                return self._power(base, power)
            case "lgamma", (x,) if shared := self._with_shared_factor(x):
                return self.graph.applied(name, FINITE, shared)
            case "fma", (left, right, added):
                return self.product(left, right).plus(added)
        domain, result = _PLAIN[name]
        self._require(domain, name, *args)
        return self.graph.applied(name, result, *args)

    def product(self, left: Linear, right: Linear) -> Linear:
        if not (left.columns and right.columns):
            return right.times(left.constant) if right.columns else left.times(right.constant)
        for factor, terms in ((left, right), (right, left)):
            if _is_crossed(factor, terms):
                parts = [self.product(factor, Linear(terms.constant, (column,))) for column in terms.columns]
                return reduce(Linear.plus, parts)
        (left, first), (right, second) = _factored(left), _factored(right)
        # The ranges are those of whole operations, since the product may be made again for other rows.
        known = self.graph.as_column(left).operation.range.times(self.graph.as_column(right).operation.range)
        return self.graph.applied("*", known, left, right).times(first * second)

    def inverse(self, x: Linear) -> Linear:
        if not x.columns:
            return Linear(1 / x.constant)
        x, factor = _factored(x)
        if inner := _operands(x, "exp"):
            return self.call("exp", inner[0].times(-1.0)).times(1 / factor)
        known = self.graph.as_column(x).operation.range
        if not known.is_never_zero:
            raise Unsupported("a divisor may be zero")
        return self.graph.applied("inv", known.inverse(), x).times(1 / factor)

    def _log(self, x: Linear) -> Linear:
        self._require(POSITIVE, "log", x)
        if not x.columns:
            return Linear(np.log(x.constant))
        if inner := _operands(x.times(-1.0).plus(1), "inv_logit"):
            return self.call("log1m_inv_logit", inner[0])
        if len(x.columns) == 2 and not x.constant.any():
            high = _operands(Linear(x.constant, x.columns[:1]), "Phi")
            if high and (low := _operands(Linear(x.constant, x.columns[1:]).times(-1.0), "Phi")):
                return self.graph.applied("log_Phi_gap", NEGATIVE, high[0], low[0])
        unit, factor = _factored(x)
        if (factor <= 0).any():
            return self.graph.applied("log", FINITE, x)
        if inner := _operands(unit, "exp"):
            found = inner[0]
        elif inner := _operands(unit, "inv_logit"):
            found = self.call("log_inv_logit", inner[0])
        elif inner := _operands(unit, "inv"):
            found = self._log(inner[0]).times(-1.0)
        elif (inner := _operands(unit, "*")) and all(part.range.is_within(POSITIVE) for part in inner):
            found = self._log(inner[0]).plus(self._log(inner[1]))
        else:
            found = self.graph.applied("log", FINITE, unit)
        return found.plus(Linear(np.log(factor)))

    def _with_shared_factor(self, x: Linear) -> Linear | None:
        """`s * p + s * (1 - p)` is `s`, as in a beta regression."""
        terms = [_operands(Linear(x.constant, (column,)), "*") for column in x.columns]
        for first, second in product(range(2), repeat=2) if len(terms) == 2 and all(terms) else ():
            difference, rest = terms[0][first].minus(terms[1][second]), terms[0][1 - first].plus(terms[1][1 - second])
            if not (difference.columns or difference.constant.any() or rest.columns):
                self._require(POSITIVE, "lgamma", x)
                return terms[0][first].times(rest.constant)
        return None

    def _require(self, domain: Interval, name: str, *args: Linear) -> None:
        if not (self.is_trusted or all(arg.range.is_within(domain) for arg in args)):
            raise Unsupported(f"an argument of `{name}` may be invalid")

    def _power(self, base: Linear, power: Linear) -> Linear:
        if not power.columns and (power.constant == 2).all():
            return self.call("square", base)
        return self.call("exp", self.product(self._log(base), power))

    def _log_sum_exp(self, args: Iterable[Linear]) -> Linear:
        """Beside a zero, as in a categorical model, it is `log1p_exp` of several."""
        others = [arg for arg in args if arg.columns or arg.constant.any()]
        if len(others) == len(list(args)) - 1 and others:
            return self.graph.applied("log1p_exp", POSITIVE, *others)
        return reduce(lambda left, right: self.graph.applied("log_sum_exp", FINITE, left, right), args)

    def total(self, values: Iterable[Linear], *, is_final: bool = False) -> Linear:
        """One row with the sum of all rows. What is linear in an operation needs only its total weight."""
        pending: dict[Operation, list[Column]] = defaultdict(list)
        constant = 0.0

        def add(value: Linear) -> None:
            nonlocal constant
            _ = value.range  # It refuses data that are not finite.
            constant += float(value.constant.sum())
            for column in value.columns:
                pending[column.operation].append(column)

        for value in values:
            add(value)
        found, scaled = Linear(np.zeros(1)), defaultdict[tuple[Operation, int], list[Linear]](list)
        while pending:
            operation = max(pending, key=lambda each: each.number)
            at, weights = _weights(operation, pending.pop(operation))
            scalars = [n for n, column in enumerate(operation.operands) if len(at) > 1 and is_same(column.at[at])]
            if not len(at):
                continue
            if operation.opened:
                add(operation.opened.picked(at).times(weights))
            elif operation.name == "*" and scalars:
                scalar, other = operation.operands[scalars[0]], operation.operands[1 - scalars[0]]
                part = Linear.of(other.operation, other.at[at]).times(weights)
                scaled[scalar.operation, int(scalar.at[at[0]])].append(part)
            elif operation.name == "square" and (reduced := _triangular(operation, at, weights)):
                squares = self.call("square", reduced).columns[0]
                found = found.plus(
                    self.graph.total(
                        squares.operation, *_weights(squares.operation, [squares]), is_final=is_final
                    ).times(np.sign(weights[0]))
                )
            else:
                found = found.plus(self.graph.total(operation, at, weights, is_final=is_final))
        for (operation, place), parts in scaled.items():
            found = found.plus(self.product(Linear.of(operation, np.array([place])), self.total(parts)))
        return found.plus(constant)


def _weights(operation: Operation, columns: list[Column]) -> tuple[Array, Array]:
    at = np.concatenate([column.at for column in columns])
    distinct = Distinct.of(at)
    weights = np.bincount(distinct.codes, np.concatenate([column.factor for column in columns]))
    is_kept = (weights != 0) | (not operation.is_finite)
    return at[distinct.firsts][is_kept], weights[is_kept]


def _triangular(squares: Operation, at: Array, weights: Array) -> Linear | None:
    """Fewer rows with the same sum of squares, by a QR decomposition, if these are linear in few numbers."""
    (rows,) = _operands(Linear.of(squares, at), "square")
    if not (is_same(np.sign(weights)) and all(column.operation.is_finite for column in rows.columns)):
        return None
    numbers: dict[Operation, Array] = {}
    for column in rows.columns:
        numbers[column.operation] = np.union1d(numbers.get(column.operation, column.at), column.at)
    counts = [len(places) for places in numbers.values()]
    starts, width = dict(zip(numbers, accumulate(counts, initial=0), strict=False)), sum(counts)
    if not 0 < width <= min(_WIDEST, len(at) / 2) or width**2 > len(at) * (len(rows.columns) + 4):
        return None
    design = np.zeros((len(at), width + 1))
    for operation, places, factor in rows.columns:
        design[np.arange(len(at)), starts[operation] + np.searchsorted(numbers[operation], places)] += factor
    design[:, -1] = rows.constant
    triangle = np.linalg.qr(design * np.sqrt(abs(weights))[:, None], "r")
    factors = iter(np.transpose(triangle).copy())
    columns = [Column(each, np.full(width + 1, place), next(factors)) for each in numbers for place in numbers[each]]
    return Linear(next(factors), tuple(columns))


def _is_crossed(factor: Linear, terms: Linear) -> bool:
    """As in `slope[item] * (ability[person] - level[item])`, of which one product is short and one an outer product."""
    if not (single := factor.single) or is_same(single.at) or len(terms.columns) != 2 or terms.constant.any():
        return False
    counts = sorted(len(Distinct.of(single.at, column.at).firsts) for column in terms.columns)
    return counts[0] < len(terms) / 4 and not terms.range.is_never_zero


def _factored(x: Linear) -> tuple[Linear, Array]:
    """A value, and the data that it is multiplied by."""
    if single := x.single:
        return Linear.of(single.operation, single.at), single.factor
    return x, np.ones(len(x))


def _operands(x: Linear, name: str) -> list[Linear]:
    """Empty unless the value is just that function of them."""
    if not ((single := x.single) and single.operation.name == name and (single.factor == 1).all()):
        return []
    picks = [column.picked(single.at) for column in single.operation.operands]
    return [(c.operation.opened or Linear.of(c.operation, np.arange(c.operation.size))).picked(c.at) for c in picks]
