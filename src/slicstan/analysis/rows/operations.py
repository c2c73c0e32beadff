"""Where each dimension of the result of a built-in operation comes from. One that is not listed mixes rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from slicstan.analysis.linear import total
from slicstan.analysis.rows.values import ELEMENT, NO_ROWS, Dependence, Row, Rows, aligned
from slicstan.analysis.shapes import ShapeFinder, is_elementwise
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.types import INT, MATRIX, ROW_VECTOR, VECTOR
from slicstan.types.build import ALL, ONE, between, binary, indexed, integer
from slicstan.types.distributions import drawn_by
from slicstan.types.signatures import FLATTENINGS
from slicstan.types.solvers import shape_sources

_ELEMENTWISE = frozenset(
    """add subtract elt_multiply elt_divide divide plus fma to_int choose conj get_real get_imag to_complex
    to_matrix to_array_2d""".split()
)
_OPERATORS = {"multiply": "*", "mdivide_left": "\\", "mdivide_right": "/"}
_OPERATORS |= {
    f"mdivide_{side}_{form}": _OPERATORS[f"mdivide_{side}"] for side in ("left", "right") for form in ("spd", "tri_low")
}
_KERNELS = frozenset(f"gp_{name}_cov" for name in "exp_quad exponential matern32 matern52 periodic dot_prod".split())
_SUMMING_UP = frozenset(("quantile", "qr_thin_R", "svd_V", "singular_values"))
_ENDS = ("vector", "row_vector", "array", "int_array")
FILLED = frozenset(f"{start}_{end}" for start in ("zeros", "ones") for end in _ENDS)
SPACED = frozenset(f"linspaced_{end}" for end in _ENDS)
REPEATED = frozenset(("rep_vector", "rep_row_vector", "rep_array", "rep_matrix"))


class Result(NamedTuple):
    dimensions: Sequence[Rows]
    summed: Rows = NO_ROWS
    """The rows of the dimensions that it sums up."""
    series: Rows = NO_ROWS
    """Those along which an element reads earlier ones."""
    is_triangular: bool = False


def result_of(expr: Expr, args: Sequence[Dependence]) -> Result | None:
    """`args` go with the children of `expr`."""
    count, children = expr.type.axes, expr.children()
    is_alike = all(child.type.axes in (0, count) for child in children)
    match expr:
        case ex.Unary("'", _):
            return Result(args[0].dimensions[::-1])
        case ex.Binary("*" | "\\" | "/" as op, left, right) if (
            left.type.axes and right.type.axes and not expr.type.rank
        ):
            return _product(op, children, args)
        case ex.Binary() | ex.Unary() | ex.Convert() | ex.Conditional() if is_alike:
            is_scaled = isinstance(expr, ex.Binary) and expr.op in ("*", "/")
            return Result(aligned(args, count), is_triangular=is_scaled and any(arg.is_triangular for arg in args))
        case ex.ArrayLiteral() | ex.RowLiteral():
            return Result((NO_ROWS, *aligned(args, count - 1)))
        case ex.Call(name, _, False):
            is_drawn = (drawn := drawn_by(name)) is not None and drawn.is_univariate
            if is_alike and (is_elementwise(name) or name in _ELEMENTWISE or is_drawn):
                return Result(aligned(args, count))
            return _of_call(expr, args)
    return None


def _product(op: str, operands: Sequence[Expr], args: Sequence[Dependence]) -> Result | None:
    (outer, first), (second, last) = (_as_matrix(*pair) for pair in zip(operands, args, strict=True))
    kinds = [operand.type.as_real for operand in operands]
    kept = [outer] * (kinds[0] != ROW_VECTOR) + [last] * (kinds[1] != VECTOR)
    if op != "*":
        return None if (first | second) else Result(kept)
    # A row of a lower triangle reads only the elements up to its own.
    if args[0].is_triangular and outer == first == second:
        return Result(kept, series=outer)
    return Result(kept, first | second)


def _as_matrix(operand: Expr, value: Dependence) -> tuple[Rows, ...]:
    own = value.dimensions
    return own if len(own) == 2 else (NO_ROWS, *own) if operand.type.as_real == ROW_VECTOR else (*own, NO_ROWS)


def _of_call(call: ex.Call, args: Sequence[Dependence]) -> Result | None:
    name, count = call.name, call.type.axes
    first, last = args[0].dimensions, args[-1].dimensions
    everything = NO_ROWS.union(*[arg.along for arg in args])
    if name in _OPERATORS and all(arg.type.axes for arg in call.args):
        return _product(_OPERATORS[name], call.args, args)
    if not count or name in _SUMMING_UP:
        return Result((NO_ROWS,) * count, everything)
    if name.startswith(("ode_", "integrate_ode", "dae")) and (sources := shape_sources(call)):
        times = args[next(at for at, arg in enumerate(call.args) if arg is sources[0])].dimensions[0]
        is_plain = sum(bool(arg.along) for arg in args) == 1 and everything == times
        return Result((times, NO_ROWS)) if is_plain else None
    if name in _KERNELS:
        is_pair = call.args[1].type == call.args[0].type
        is_plain = everything == first[0] | (args[1].dimensions[0] if is_pair else NO_ROWS)
        return Result((first[0], args[is_pair].dimensions[0])) if is_plain else None
    if name in FLATTENINGS:
        return Result(first if len(first) == 1 else [_flattened(call, first)])
    match name:
        case "transpose":
            return Result(first[::-1])
        case "multiply":
            return Result(aligned(args, count))
        case "cumulative_sum":
            return Result(first, series=first[0])
        case "to_matrix" if len(args) == 1 and len(first) == 1:
            return Result(_as_matrix(call.args[0], args[0]))
        case "rows_dot_product" | "rows_dot_self" | "columns_dot_product" | "columns_dot_self":
            matrices = [Dependence(_as_matrix(*pair)) for pair in zip(call.args, args, strict=True)]
            kept, summed = aligned(matrices, 2)[:: 1 if name.startswith("rows") else -1]
            return Result([kept], summed)
        case "diag_matrix":
            return Result(first * 2)
        case "diagonal":
            return Result([first[0] | first[1]])
        case "add_diag" | "quad_form_diag":
            return Result([each.union(*last) for each in first])
        case "diag_pre_multiply":
            return Result((first[0] | last[0], last[1]), is_triangular=args[1].is_triangular)
        case "diag_post_multiply":
            return Result((first[0], first[1] | last[0]), is_triangular=args[0].is_triangular)
        case "symmetrize_from_lower_tri":
            return Result(first)
        case "tcrossprod" | "multiply_lower_tri_self_transpose" if args[0].is_triangular:
            return Result(first, series=first[0])
        case "tcrossprod" | "crossprod":
            kept, summed = first[:: 1 if name == "tcrossprod" else -1]
            return Result((kept, kept), summed)
        case "cholesky_decompose" if first[0] == first[1]:
            # The factor of a leading block is the leading block of the factor.
            return Result(first, series=first[0], is_triangular=True)
    return None


def _flattened(call: ex.Call, dimensions: Sequence[Rows]) -> Rows:
    """Rows that match only those of another matrix that is flattened in the same way."""
    order = "rows" if call.name == "to_array_1d" else "columns"
    return frozenset(
        Row(row.axis, ex.Call(f"#by {order}", (integer(at), row.place), type=INT), row.loops)
        for at, rows in enumerate(dimensions)
        for row in rows
    )


def appended(call: ex.Call, args: Sequence[Dependence], before: Expr) -> Result | None:
    """Of `append_row` and its like. `before` is the size of the first part along the dimension that grows."""
    is_matrix = call.type == MATRIX
    parts = [_as_matrix(*pair) if is_matrix else pair[1].dimensions for pair in zip(call.args, args, strict=True)]
    parts = [part or (NO_ROWS,) for part in parts]
    at = growing_dimension(call)
    if parts[0][at]:
        return None
    dimensions = list(aligned(map(Dependence, parts), call.type.axes))
    dimensions[at] = frozenset(row.at(binary("-", ELEMENT, before)) for row in parts[1][at])
    return Result(dimensions, series=dimensions[at])


def growing_dimension(call: ex.Call) -> int:
    return int(call.name == "append_col" and call.type == MATRIX)


def as_index(call: ex.Call, shapes: ShapeFinder) -> ex.Index | None:
    """`segment(x, i, n)` and its like, with ranges. Only that form is understood."""

    def run(start: Expr, count: Expr) -> Expr:
        return between(start, total(start, count, integer(-1)))

    indices: tuple[Expr, ...]
    match call.name, call.args[1:]:
        case "head", (count,):
            indices = (between(None, count),)
        case "tail", (count,):
            size = shapes.shape(call.args[0])[0]
            indices = (between(total(binary("-", size, count), ONE), size),)
        case "segment", (start, count):
            indices = (run(start, count),)
        case "row", (index,):
            indices = (index,)
        case "col", (index,):
            indices = ALL, index
        case "sub_col", (start, index, count):
            indices = run(start, count), index
        case "sub_row", (index, start, count):
            indices = index, run(start, count)
        case "block", (top, left, height, width):
            indices = run(top, height), run(left, width)
        case _:
            return None
    return replace(ex.Index(call.args[0], indices, type=indexed(call.args[0], *indices).type), span=call.span)
