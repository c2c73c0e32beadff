"""Rows that a program reaches in sorted order, or in a flattened matrix, as the plain rows that they are."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.dataflow import Node
from slicstan.analysis.elementwise import density_call, elementwise_operands, repeated_arguments
from slicstan.analysis.linear import are_equal, count_from, linear
from slicstan.outcomes.definitions import Definitions
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Call, Expr, Index, Range, Var, bottom_up, subexpressions, variables
from slicstan.syntax.statements import Stmt
from slicstan.syntax.types import MATRIX
from slicstan.types.build import ALL, ONE, indexed, int_var, integer


def as_column(expr: Expr, node: Node, definitions: Definitions) -> Expr:
    """`X[:, 2]`, for `to_vector(X)[(N + 1):(2 * N)]`."""
    match expr:
        case Index(base, (Range(first, last),)) if last:
            flat = _defined(base, node, definitions)
        case _:
            return expr
    if not (isinstance(flat, Call) and flat.name == "to_vector" and not flat.is_user and flat.args[0].type == MATRIX):
        return expr
    rows = definitions.shapes.shape(flat.args[0])[0]
    column = linear(last).terms.get(rows, 0)
    is_column = column > 0 and linear(last) == ({rows: column}, 0) and are_equal(count_from(first or ONE, last), rows)
    return replace(indexed(flat.args[0], ALL, integer(column)), span=expr.span) if is_column else expr


def unsorted(stmt: Stmt, node: Node, definitions: Definitions) -> Stmt:
    """A sum of terms over all the rows is the same in any order, if each term reads only its own row."""
    if isinstance(stmt, st.For):
        return _unsorted_loop(stmt, node, definitions)
    density = stmt.expressions()[0] if node.is_density else None
    if not (isinstance(density, Call) and density_call(density)) or density.is_user:
        return stmt
    repeated, args = repeated_arguments(density), list(density.args)
    for order, size in _orders(stmt, node, definitions) if repeated else ():
        plain = {at: own for at in repeated if (own := _in_row_order(args[at], order, size, node, definitions))}
        if len(plain) == len(repeated):
            args = [plain.get(at, arg) for at, arg in enumerate(args)]
            break
    else:
        return stmt
    return stmt.map(lambda expr: expr.rebuilt(args))


def _defined(expr: Expr, node: Node, definitions: Definitions) -> Expr:
    value = node.values.get(expr.name) if isinstance(expr, Var) else None
    return (definitions.moved(value.whole_value, value, node) if value and value.whole_value else None) or expr


def _orders(stmt: Stmt, node: Node, definitions: Definitions) -> list[tuple[Expr, Expr]]:
    """The expressions of a statement that list each place from 1 to some size once, each with that size."""
    found = []
    for part in subexpressions(*stmt.expressions()):
        value = node.values.get(part.name) if isinstance(part, Var) else None
        made = value.whole_value if value else part
        if isinstance(made, Call) and made.name in ("sort_indices_asc", "sort_indices_desc") and not made.is_user:
            found.append((part, definitions.shapes.shape(part)[0]))
    return found


def _in_row_order(expr: Expr, order: Expr, size: Expr, node: Node, definitions: Definitions) -> Expr | None:
    """The `v` for which `v[order]` is the container `expr`, if its form shows one."""

    def of(part: Expr) -> Expr | None:
        return _in_row_order(part, order, size, node, definitions)

    match expr:
        case Index(base, (first, *rest)) if first == order:
            is_whole = are_equal(definitions.shapes.shape(base)[0], size)
            return None if not is_whole else indexed(base, ALL, *rest) if rest else base
        case Index(base, (first, *rest)) if not isinstance(first, Range) and first.type.axes:
            return (inner := of(first)) and indexed(base, inner, *rest)
        case Binary("*", left, right) if left.type == MATRIX and right.type.axes:
            return (inner := of(left)) and expr.rebuilt([inner, right])
    if elementwise_operands(expr) is None:
        return None
    parts = [of(part) if part.type.axes else part for part in expr.children()]
    return expr.rebuilt([part for part in parts if part]) if all(parts) else None


def _unsorted_loop(loop: st.For, node: Node, definitions: Definitions) -> Stmt:
    """Of one that only adds terms, and reads its variable only as `order[n]`."""
    inner = definitions.flow.statements[node.position + 1 : node.end + 1]
    own = {each.stmt.name for each in inner if isinstance(each.stmt, st.Decl) and each.stmt.role == st.Role.ASSIGNED}
    if loop.first != ONE or not all(e.is_density or e.variable in own or isinstance(e.stmt, st.If) for e in inner):
        return loop
    if any(isinstance(each.stmt, st.Decl) and each.stmt.is_output for each in inner):
        return loop
    counter, stand_in = int_var(loop.index), int_var("#row")
    for order, size in [pair for each in inner if each.stmt for pair in _orders(each.stmt, each, definitions)]:
        if not (isinstance(order, Var) and order.name not in own and are_equal(size, loop.last)):
            continue
        read = indexed(order, counter)
        if loop.index not in variables(*st.all_expressions(_with(loop.body, read, stand_in))):
            return replace(loop, body=_with(loop.body, read, counter))
    return loop


def _with(body: st.Body, old: Expr, new: Expr) -> st.Body:
    return st.rewrite_expressions(body, lambda expr: bottom_up(expr, lambda part: new if part == old else part))
