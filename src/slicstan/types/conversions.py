"""Which values can stand where another type is expected, and at what cost.

Stan's promotion of ints is the cheapest, so a call that Stan accepts keeps Stan's meaning.
"""

from __future__ import annotations

from slicstan.syntax.expressions import (
    ArrayLiteral,
    Binary,
    Conditional,
    Expr,
    Index,
    RowLiteral,
    TupleLiteral,
    Unary,
    converted,
    unconverted,
)
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Type
from slicstan.types.build import ZERO, call
from slicstan.types.signatures import promotes, promotion_steps

_LITERAL, _TO_VECTOR, _TO_ARRAY = 50, 100, 200

Conversion = tuple[int, Expr]


def convert(expr: Expr, wanted: Type) -> Conversion | None:
    given = expr.type
    if given == wanted:
        return 0, expr
    if isinstance(expr, TupleLiteral) and not wanted.rank and len(expr.items) == len(wanted.members):
        members = [
            conversion for pair in zip(expr.items, wanted.members, strict=True) if (conversion := convert(*pair))
        ]
        literal_of_wanted = TupleLiteral(tuple(item for _, item in members), type=wanted, span=expr.span)
        return (sum(cost for cost, _ in members), literal_of_wanted) if len(members) == len(expr.items) else None
    if promotes(given, wanted):
        items = _convert_items(expr, wanted) if isinstance(expr, ArrayLiteral) else None
        return promotion_steps(given, wanted), items or converted(expr, wanted)
    if literal := _convert_literal(expr, wanted):
        return _LITERAL, literal
    if wanted == VECTOR and given in (REAL.array(), INT.array()):
        return _TO_VECTOR, converted(expr, wanted)
    if wanted == REAL.array() and given in (VECTOR, ROW_VECTOR):
        return _TO_ARRAY, converted(expr, wanted)
    return None


def is_bracketed(expr: Expr) -> bool:
    """Whether this is `[a, b]`, perhaps with elementwise arithmetic, and so has no kind of its own yet."""
    match expr:
        case RowLiteral():
            return True
        case Unary("-" | "+", operand):
            return is_bracketed(operand)
        case Binary(_, left, right) | Conditional(_, left, right) if expr.type == ROW_VECTOR:
            return all(
                side.type.is_scalar or (side.type == ROW_VECTOR and is_bracketed(side)) for side in (left, right)
            )
    return False


def as_array(expr: Expr) -> Expr:
    """A bracketed value as an array, of ints if its elements are."""
    rank = 2 if expr.type == MATRIX else 1
    conversion = convert(expr, INT.array(rank)) or convert(expr, REAL.array(rank))
    return conversion[1] if conversion else expr


def _convert_literal(expr: Expr, wanted: Type) -> Expr | None:
    if isinstance(expr, (RowLiteral, ArrayLiteral)) and wanted.rank:
        return _convert_items(expr, wanted)
    if wanted == VECTOR and expr.type == ROW_VECTOR and is_bracketed(expr):
        return converted(expr, wanted)
    if wanted.kind == "int" and expr.type.kind != "int":
        return _as_integers(expr, wanted)
    return None


def _convert_items(literal: RowLiteral | ArrayLiteral, wanted: Type) -> Expr | None:
    if not literal.items:
        return call("rep_array", converted(ZERO, wanted.element), ZERO) if wanted.axes == 1 else None
    items = [convert(item, wanted.array(-1)) for item in literal.items]
    if None in items:
        return None
    return ArrayLiteral(tuple(item[1] for item in items if item), type=wanted, span=literal.span)


def _as_integers(expr: Expr, wanted: Type) -> Expr | None:
    """`[1, 2][k]` or `[1, 2] + 1` where ints are expected. Division is left out: its result would change."""

    def part(operand: Expr) -> Expr | None:
        if operand.type.is_scalar:
            return unconverted(operand) if unconverted(operand).type == INT else None
        return _convert_literal(operand, wanted)

    match expr:
        case Index(RowLiteral() as base, indices) if expr.type.axes == wanted.rank:
            array = _convert_items(base, INT.array(base.type.axes))
            return array and Index(array, indices, type=wanted, span=expr.span)
        case Unary("-" | "+" as op, operand) if wanted.rank == 1 and (inner := part(operand)):
            return Unary(op, inner, type=wanted, span=expr.span)
        case Binary("+" | "-" | "*" | ".*" as op, left, right) if wanted.rank == 1 and is_bracketed(expr):
            first, second = part(left), part(right)
            return first and second and Binary(op, first, second, type=wanted, span=expr.span)
        case Conditional(test, then, otherwise) if wanted.rank == 1:
            first, second = part(then), part(otherwise)
            if first and second and first.type == second.type == wanted:
                return Conditional(test, first, second, type=wanted, span=expr.span)
    return None
