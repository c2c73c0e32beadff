"""Typed expressions, for passes that write code."""

from slicstan.syntax.expressions import Binary, Call, Convert, Expr, Index, Literal, Unary, Var
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.types import INT, REAL, Type
from slicstan.types.signatures import stan_result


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
    if base.kind == "matrix" and own:
        one_row, one_column = own[0], len(own) > 1 and own[1]
        kinds = {(True, True): "real", (True, False): "row_vector", (False, True): "vector"}
        return Type(kinds.get((one_row, one_column), "matrix"), rank)
    return REAL.array(rank) if own and own[0] else Type(base.kind, rank)


def constant(expr: Expr) -> int | float | None:
    """The value of a literal, with any sign or promotion."""
    if isinstance(expr, Literal):
        return expr.value
    children = expr.children()
    if len(children) != 1 or not expr.type.is_scalar or isinstance(expr, Call):
        return None
    op, value = expr.op if isinstance(expr, Unary) else "+", constant(children[0])
    return None if value is None or op not in "+-" else -value if op == "-" else value


def is_alias(expr: Expr) -> bool:
    """Whether `expr` is a literal or only names existing numbers, so that repeating it costs nothing."""
    match expr:
        case Var() | Literal() | Unary("-", Literal()):
            return True
        case Convert(operand):
            return is_alias(operand) and (operand.type.is_scalar or operand.type.kind != "int")
        case Index(base, indices):
            return is_alias(base) and all(map(_is_plain_index, indices))
    return False


def _is_plain_index(index: Expr) -> bool:
    if isinstance(index, Binary) and index.op in ("+", "-"):
        return _is_plain_index(index.left) and _is_plain_index(index.right)
    return index.type == INT and is_alias(index)
