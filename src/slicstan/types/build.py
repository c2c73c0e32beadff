"""Typed expressions, for passes that write code."""

from collections.abc import Sequence

from slicstan.syntax.expressions import (
    Binary,
    Call,
    Convert,
    Expr,
    Index,
    Literal,
    Member,
    TupleLiteral,
    Unary,
    Var,
    converted,
    has_more_nodes,
)
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.types import INT, Type
from slicstan.types.signatures import promotes, stan_result

_LARGEST_ALIAS = 40


def integer(value: int) -> Expr:
    literal = Literal(str(abs(value)), type=INT)
    return Unary("-", literal, type=INT) if value < 0 else literal


ZERO, ONE = integer(0), integer(1)


def int_var(name: str) -> Var:
    return Var(name, type=INT)


def call(name: str, *args: Expr) -> Call:
    result = stan_result(name, tuple([arg.type for arg in args]))
    assert result is not None, f"{name} does not take {[str(arg.type) for arg in args]}"
    return Call(name, args, type=result, span=args[0].span) if args else Call(name, args, type=result)


def binary(op: str, left: Expr, right: Expr) -> Binary:
    result = stan_result(BINARY_FUNCTIONS[op], (left.type, right.type))
    assert result is not None, f"{left.type} {op} {right.type}"
    return Binary(op, left, right, type=result, span=left.span)


def filled(value: Expr, shape: Sequence[Expr]) -> Expr:
    """An array of this shape with the value in every place."""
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
