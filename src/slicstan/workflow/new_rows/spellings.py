"""Puts a program into the forms that the analysis of rows understands. The density stays the same."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.dataflow import Node
from slicstan.analysis.elementwise import density_call
from slicstan.analysis.rows.operations import as_index
from slicstan.lowering.context import Context
from slicstan.outcomes.definitions import Definitions, variable_of
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Binary, Call, Expr, Index, Var, bottom_up, subexpressions, unconverted
from slicstan.syntax.statements import Body, Role, Stmt
from slicstan.types.build import binary
from slicstan.types.distributions.table import TABLE
from slicstan.workflow.new_rows.rearranged import as_column, unsorted

_LOCATIONS = {each.density: each.position("location") for each in TABLE if each.is_symmetric and each.is_univariate}
"""Which argument shifts each family."""
_SPARSE_PARTS = ["csr_extract_w", "csr_extract_v", "csr_extract_u"]


def respelt(body: Body, context: Context) -> Body:
    """With ranges for calls such as `segment`, dense products for sparse ones, and walks for their differences."""
    shapes = context.shapes(context.flow(body))

    def as_range(expr: Expr) -> Expr:
        return (as_index(expr, shapes) if isinstance(expr, Call) and not expr.is_user else None) or expr

    flow = context.flow(st.rewrite_expressions(body, lambda expr: bottom_up(expr, as_range)))
    definitions = Definitions(flow, context)

    def rewritten(node: Node, stmt: Stmt) -> Body:
        def plain(part: Expr) -> Expr:
            return as_column(_dense(part, node, definitions), node, definitions)

        stmt = stmt.map(lambda expr: bottom_up(expr, plain))
        stmt = unsorted(stmt, node, definitions)
        return (stmt.map(lambda expr: _as_step(expr, definitions)) if node.is_density else stmt,)

    return flow.rewritten(rewritten)


def _dense(expr: Expr, node: Node, definitions: Definitions) -> Expr:
    """`X * b`, for a product with the parts that were extracted from `X`."""
    if not (isinstance(expr, Call) and expr.name == "csr_matrix_times_vector" and not expr.is_user):
        return expr
    parts = [unconverted(definitions.of(each, node) or each) for each in expr.args[2:5]]
    matrices = {part.args[0] for part in parts if isinstance(part, Call)}
    is_extracted = [part.name for part in parts if isinstance(part, Call)] == _SPARSE_PARTS and len(matrices) == 1
    return binary("*", matrices.pop(), expr.args[5]) if is_extracted else expr


def _as_step(density: Expr, definitions: Definitions) -> Expr:
    """`level[t] ~ normal(level[t - 1] + drift, s)`, for `level[t] - level[t - 1] ~ normal(drift, s)`."""
    if not (isinstance(density, Call) and density_call(density) and _LOCATIONS.get(density.name)):
        return density
    left, at = unconverted(density.args[0]), _LOCATIONS[density.name]
    rest: list[tuple[str, Expr]] = []
    while isinstance(left, Binary) and left.op in ("+", "-"):
        rest.append(("+" if left.op == "-" else "-", left.right))
        left = unconverted(left.left)
    decl = definitions.flow.decls.get(variable_of(left) or "")
    reads = [part for part in subexpressions(density.args[0]) if isinstance(part, Index)]
    # An index from the data, such as the edge of a graph, gives the elements no order.
    is_ordered = len(reads) > 1 and all(decl and read.base == decl.var for read in reads)
    is_ordered &= not any(isinstance(e, Var) and e.type.axes for read in reads for e in subexpressions(*read.indices))
    if not (decl and decl.role == Role.PARAMETER and is_ordered and left.type == density.args[0].type):
        return density
    location = density.args[at]
    if location.type.rank:
        return density
    for op, part in rest:
        location = binary(op, location, part)
    return replace(density, args=(left, *density.args[1:at], location, *density.args[at + 1 :]))
