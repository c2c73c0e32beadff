"""Typed expressions, for passes that write code."""

from collections.abc import Iterable, Sequence
from functools import reduce

from slicstan.errors import SlicStanError
from slicstan.syntax.expressions import (
    Binary,
    Call,
    Convert,
    Expr,
    Index,
    Literal,
    Member,
    Range,
    TupleLiteral,
    Unary,
    Var,
    converted,
    has_more_nodes,
)
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.types import INT, REAL, Type
from slicstan.types.signatures import promotes, stan_result

_LARGEST_ALIAS = 40
_USUAL_RANK = 7
"""Stan lists its signatures for arrays up to about this many indices."""


def integer(value: int) -> Expr:
    literal = Literal(str(abs(value)), type=INT)
    return Unary("-", literal, type=INT) if value < 0 else literal


ZERO, ONE = integer(0), integer(1)


def int_var(name: str) -> Var:
    return Var(name, type=INT)


def call(name: str, *args: Expr) -> Call:
    result = stan_result(name, tuple([arg.type for arg in args]))
    if result is None and (deep := [arg for arg in args if arg.type.rank > _USUAL_RANK]):
        cause = f"This array has {deep[0].type.rank} indices, which is past the limit of Stan's `{name}`."
        raise SlicStanError(cause, deep[0].span, hint="Use fewer dimensions.")
    assert result is not None, f"{name} does not take {[str(arg.type) for arg in args]}"
    return Call(name, args, type=result, span=args[0].span) if args else Call(name, args, type=result)


def binary(op: str, left: Expr, right: Expr) -> Binary:
    result = stan_result(BINARY_FUNCTIONS[op], (left.type, right.type))
    assert result is not None, f"{left.type} {op} {right.type}"
    return Binary(op, left, right, type=result, span=left.span)


def joined(op: str, operands: Iterable[Expr]) -> Expr:
    """As in `a + b + c`. There must be at least one."""
    return reduce(lambda left, right: binary(op, left, right), operands)


def product(left: Expr, right: Expr) -> Expr:
    """Element by element."""
    return binary(".*" if left.type.axes and right.type.axes else "*", left, right)


def summed(value: Expr) -> Expr:
    """The sum of a value of any shape. `lower_arrays` spells out the ones that Stan's `sum` does not take."""
    if value.type.is_scalar:
        return value
    return Call("sum", (value,), type=value.type.element if value.type.kind == "int" else REAL, span=value.span)


def tightest(side: str, limits: Sequence[Expr], *, are_ints: bool) -> Expr:
    """The greatest of some lower limits, or the least of some upper ones."""
    choice = max if side == "lower" else min
    known = [limit for limit in limits if constant(limit) is not None]
    others = [limit for limit in limits if constant(limit) is None]
    others += [choice(known, key=lambda limit: constant(limit) or 0)] if known else []
    return reduce(lambda first, second: call(("" if are_ints else "f") + choice.__name__, first, second), others)


def between(first: Expr | None, last: Expr | None) -> Range:
    return Range(first, last, type=INT.array())


ALL = between(None, None)


def filled(value: Expr, shape: Sequence[Expr]) -> Expr:
    """An array of this shape, with five axes at most, and the value in every place. `Writer.fill` takes any."""
    for start in reversed(range(0, len(shape), 3)):  # `rep_array` takes three sizes at most.
        value = call("rep_array", value, *shape[start : start + 3])
    return value


def negation(test: Expr) -> Expr:
    if isinstance(test, Unary) and test.op == "!" and test.operand.type == INT:
        return test.operand
    return Unary("!", test, type=INT, span=test.span)


def indexed(base: Expr, *indices: Expr) -> Expr:
    if not indices:
        return base
    result = indexed_type(base.type, [index.type.is_scalar for index in indices])
    return Index(base, indices, type=result, span=base.span).rebuilt([base, *indices])


def indexed_type(base: Type, is_single: list[bool]) -> Type:
    """The type of `base[...]`, where each index picks either one element or several."""
    rank = base.rank - sum(is_single[: base.rank])
    own = is_single[base.rank :]
    if not own:
        return Type(base.kind, rank, base.members)
    kind = "real" if own[0] else base.as_real.kind
    if base.as_real.kind == "matrix":
        kinds = {(True, True): "real", (True, False): "row_vector", (False, True): "vector"}
        kind = kinds.get((own[0], len(own) > 1 and own[1]), "matrix")
    return Type(kind, rank).as_complex if base.is_complex else Type(kind, rank)


def member(base: Expr, number: int) -> Expr:
    if isinstance(base, TupleLiteral):
        return base.items[number - 1]
    if isinstance(base, Convert):
        return converted(member(base.operand, number), base.to.members[number - 1])
    return Member(base, number, type=base.type.members[number - 1], span=base.span)


def is_promoted_in_place(expr: Expr) -> bool:
    """Whether this promotion must stay where it is assigned or passed, since Stan has no way to spell it."""
    return isinstance(expr, Convert) and not expr.to.is_scalar and promotes(expr.operand.type, expr.to)


def constant(expr: Expr) -> int | float | None:
    """The value of a literal, with any sign or promotion."""
    if isinstance(expr, Literal):
        return None if expr.type.is_complex else expr.value
    children = expr.children()
    if len(children) != 1 or not expr.type.is_scalar or not isinstance(expr, (Unary, Convert)):
        return None
    op, value = expr.op if isinstance(expr, Unary) else "+", constant(children[0])
    return None if value is None or op not in "+-" else -value if op == "-" else value


def is_alias(expr: Expr) -> bool:
    """Whether `expr` is a literal or only names existing numbers, so that repeating it costs nothing."""
    match expr:
        case Var() | Literal() | Unary("-", Literal()):
            return True
        case Convert(operand):
            is_copied = operand.type.kind == "int" and operand.type.rank
            return is_alias(operand) and not (is_copied or is_promoted_in_place(expr))
        case Member(base):
            return is_alias(base)
        case Index(base, indices):
            # Aliases are copied into one another, so without a bound they could double at each call.
            is_short = not has_more_nodes(expr, _LARGEST_ALIAS)
            return is_short and is_alias(base) and all(map(_is_plain_index, indices))
    return False


def _is_plain_index(index: Expr) -> bool:
    if isinstance(index, Binary) and index.op in ("+", "-"):
        return _is_plain_index(index.left) and _is_plain_index(index.right)
    return index.type == INT and is_alias(index)
