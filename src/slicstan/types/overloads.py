"""Chooses the overload of a call or operator, and converts its arguments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from slicstan.errors import SlicStanError, counted
from slicstan.source import Span
from slicstan.syntax.expressions import Binary, Call, Expr, Unary, converted
from slicstan.syntax.operators import ARITHMETIC, BINARY_FUNCTIONS, UNARY_FUNCTIONS
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Type
from slicstan.types.conversions import as_array, convert, is_bracketed
from slicstan.types.signatures import overloads, stan_result

Signature = tuple[Type, ...]


def best_matches(signatures: Iterable[Signature], args: Sequence[Expr]) -> list[tuple[Signature, tuple[Expr, ...]]]:
    """The signatures that take `args` most cheaply, each with the converted arguments."""
    conversions: list[dict[Type, tuple[int, Expr] | None]] = [{} for _ in args]
    best: list[tuple[Signature, tuple[Expr, ...]]] = []
    least = float("inf")
    for signature in signatures:
        if len(signature) != len(args):
            continue
        cost, new_args = 0, []
        for arg, wanted, known in zip(args, signature, conversions, strict=True):
            if wanted not in known:
                known[wanted] = convert(arg, wanted)
            if (conversion := known[wanted]) is None:
                break
            cost += conversion[0]
            new_args.append(conversion[1])
        else:
            if cost < least:
                best, least = [], cost
            if cost == least:
                best.append((signature, tuple(new_args)))
    return best


def resolve_builtin(name: str, args: Sequence[Expr]) -> tuple[Type, tuple[Expr, ...]] | None:
    """The result type and the arguments. Promotions that Stan makes by itself stay implicit."""
    if result := stan_result(name, tuple([arg.type for arg in args])):
        return result, tuple(args)
    matches = best_matches(overloads(name), args)
    return (overloads(name)[matches[0][0]], matches[0][1]) if matches else None


def mismatch(name: str, signatures: Iterable[Signature], args: Sequence[Expr], span: Span, skip: int) -> SlicStanError:
    """Why no signature fits. With `skip` 1, the first argument stands left of `~`."""
    signatures = list(signatures)
    fitting = [signature for signature in signatures if len(signature) == len(args)]
    if not fitting:
        *fewer, most = sorted({len(signature) - skip for signature in signatures})
        counts = "".join(f"{count} or " for count in fewer) + counted(most, "argument")
        return SlicStanError(f"`{name}` takes {counts}, but here it gets {len(args) - skip}.", span)
    for position, arg in enumerate(args):
        allowed = list(dict.fromkeys(signature[position] for signature in fitting))
        fitting = [signature for signature in fitting if convert(arg, signature[position])]
        if not fitting:
            place = f"The left side of `~ {name}`" if position < skip else f"Argument {position + 1 - skip} of `{name}`"
            listed = " or ".join(f"`{option}`" for option in sorted(allowed, key=lambda t: t.rank)[:5])
            hint = "Counts and categories are declared `int`." * (INT in allowed and arg.type.kind != "int")
            if any(option.axes < arg.type.axes for option in allowed) and not hint:
                hint = "Use a loop, or an index, to give it one part at a time."
            return SlicStanError(f"{place} must be {listed}, but it is `{arg.type}`.", arg.span, hint=hint)
    raise AssertionError("a signature fits")


def type_unary(op: str, operand: Expr, span: Span) -> Expr:
    if op == "'" and operand.type in (REAL.array(), INT.array()):
        operand = converted(operand, VECTOR)
    result = operand.type if op == "+" else stan_result(UNARY_FUNCTIONS[op], (operand.type,))
    if result is None:
        raise SlicStanError(f"`{op}` does not apply to `{operand.type}`.", span)
    return operand if op == "+" else Unary(op, operand, type=result, span=span)


def type_binary(op: str, left: Expr, right: Expr, span: Span) -> Expr:
    given = left.type, right.type
    has_array = left.type.rank or right.type.rank
    if has_array and (op in ARITHMETIC or op == "\\"):
        left, right = _beside_array(op, left, right, span), _beside_array(op, right, left, span)
    if (left.type.rank or right.type.rank) and op in ARITHMETIC:
        result = _elementwise_type(op, left.type, right.type)
    elif op == "/" and right.type.as_real == MATRIX and left.type.axes and not has_array:
        if result := stan_result("mdivide_right", given):
            return Call("mdivide_right", (left, right), type=result, span=span)
    else:
        op = ".^" if op == "^" and (left.type.axes or right.type.axes) else op
        result = stan_result(BINARY_FUNCTIONS[op], (left.type, right.type))
        if result is None and not has_array and (vectors := _literal_as_vector(op, left, right)):
            left, right, result = vectors
    if has_array and op == "*" and given[0].rank and right.type in (ROW_VECTOR, MATRIX):
        result = None  # An outer product is never what `array * row_vector` is meant to be.
    if result is None:
        cause = f"`{op}` does not apply to `{given[0]}` and `{given[1]}`."
        raise SlicStanError(cause, span, hint=_operator_hint(op, *given))
    return Binary(op, left, right, type=result, span=span)


def _beside_array(op: str, operand: Expr, other: Expr, span: Span) -> Expr:
    """Converts one operand of an operator that has an array on some side."""
    if is_bracketed(operand) and other.type.rank:
        if operand.type == MATRIX and other.type.rank == 1:
            return operand
        if op == "*" and operand.type == ROW_VECTOR:
            hint = "Write `.*` for the elementwise product, or `dot_product` for their sum."
            raise SlicStanError("`*` between `[...]` and an array could mean two things.", span, hint=hint)
        return as_array(operand)
    is_row_literal = is_bracketed(other) and other.type == ROW_VECTOR
    if operand.type in (REAL.array(), INT.array()) and other.type.axes and not other.type.rank and not is_row_literal:
        return converted(operand, ROW_VECTOR if other.type == ROW_VECTOR and op != "*" else VECTOR)
    return operand


def _literal_as_vector(op: str, left: Expr, right: Expr) -> tuple[Expr, Expr, Type] | None:
    """`v + [1, 2]` and `M * [1, 2]`."""
    if op == "*" and left.type != MATRIX:
        return None
    left, right = (converted(e, VECTOR) if e.type == ROW_VECTOR and is_bracketed(e) else e for e in (left, right))
    result = stan_result(BINARY_FUNCTIONS[op], (left.type, right.type))
    return (left, right, result) if result else None


def _elementwise_type(op: str, left: Type, right: Type) -> Type | None:
    has_scalar = left.is_scalar or right.is_scalar
    if not has_scalar and (left.rank != right.rank or left.axes != right.axes):
        return None
    if not has_scalar and left.axes > left.rank and op in ("*", "/", "^"):
        return None
    element = stan_result(BINARY_FUNCTIONS[op], (left.element, right.element))
    return element and element.array(max(left.rank, right.rank))


def _operator_hint(op: str, left: Type, right: Type) -> str:
    if op in ("*", "/", "^") and left.axes == right.axes > 0:
        return f"Write `.{op}` to apply it element by element."
    if {left, right} == {VECTOR, ROW_VECTOR}:
        return "Transpose one side with `'`."
    if op in ("%", "%/%"):
        return "It needs two ints. For reals there are `fmod` and `floor`."
    return "It compares single numbers; use a loop." if op not in ARITHMETIC and op != "\\" else ""
