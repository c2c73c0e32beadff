"""The dependence of an expression. A summary is noted where it arises, and from there on counts as a constant."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

from slicstan.analysis.dataflow import Flow, Node
from slicstan.analysis.elementwise import repeated_arguments, without_glm
from slicstan.analysis.linear import count_from, difference
from slicstan.analysis.rows import operations
from slicstan.analysis.rows.indexing import Indexing
from slicstan.analysis.rows.operations import Result
from slicstan.analysis.rows.values import (
    NO_ROWS,
    Change,
    Dependence,
    Loop,
    Rows,
    Summary,
    aligned,
    as_layout,
    combined,
)
from slicstan.analysis.shapes import Functions, ShapeFinder
from slicstan.analysis.vector_densities import as_element_sum
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr, variables
from slicstan.syntax.names import stem
from slicstan.syntax.types import INT, MATRIX
from slicstan.types.build import ONE, constant
from slicstan.types.distributions import probability_of
from slicstan.types.signatures import CONDITIONED_SUFFIXES, SIZE_QUERIES

NORMALS = ("multi_normal_lpdf", "multi_normal_cholesky_lpdf")
JOINT = "gives them one joint distribution"
_LATER = "reads a later one, or an unrelated one"


class Expressions(Indexing):
    def __init__(self, flow: Flow, functions: Functions, change: Change, unknown: Container[Node]) -> None:
        super().__init__(change)
        self.flow, self.functions, self._unknown = flow, functions, unknown
        self.shapes = ShapeFinder(flow.shapes, functions)
        self.node: Node
        self.summaries: dict[Node, dict[int, Summary]] = {}
        """For each statement, by the identity of the expression that reads the summary."""
        self.closed_calls: dict[Node, ex.Call] = {}
        """A call of the user's function that takes rows, and that must be inlined to be understood."""
        self.joint: dict[Node, tuple[ex.Call, str]] = {}
        """The multivariate normal densities along a changed axis."""
        self.control = Dependence()
        self.is_in_term = False
        """Whether a sum of unknowns here is a part of the density, and no summary."""

    def is_known(self, expr: Expr) -> bool:
        return not any(self.node.values.get(name) in self._unknown for name in variables(expr))

    def number(self, expr: Expr) -> Dependence:
        """Of a value that is used as a quantity."""
        return self._value(expr, is_layout=False)

    def layout(self, expr: Expr) -> Dependence:
        """Of a value that may be used as a size or an index."""
        return self._value(expr, is_layout=expr.type.kind == "int")

    def _value(self, expr: Expr, *, is_layout: bool) -> Dependence:
        self.summaries[self.node].pop(id(expr), None)
        of_part = self.layout if is_layout else self.number
        match expr:
            case ex.Literal() | ex.Text() | ex.FunctionName():
                return Dependence()
            case ex.Var(name):
                value = self.state.get(name) or Dependence((NO_ROWS,) * expr.type.axes)
                return value if is_layout else self._as_number(expr, value)
            case ex.Index() | ex.Call("sum") if not is_layout and self._is_size(expr):
                return self.held(expr, Dependence())
            case ex.Index() if self._is_size(expr):
                return Dependence(is_layout=True, reads_size=True)
            case ex.Index(base):
                return self._indexed(expr, of_part(base), is_layout=is_layout)
            case ex.Conditional(test, then, otherwise):
                arms = [of_part(then), of_part(otherwise)]
                is_on_rows = is_layout or any(arm.along or arm.is_term for arm in arms)
                value = combined([self.test(test, is_on_rows=is_on_rows), *arms], aligned(arms, expr.type.axes))
                return as_layout(value, arms)
            case ex.Binary("+" | "-" | "*") | ex.Unary("-" | "+") | ex.Call("max" | "min", (_, _)) if is_layout:
                parts = [self.layout(part) for part in expr.children()]
                return as_layout(combined(parts, aligned(parts, expr.type.axes)), parts)
            case ex.Truncated(density):
                return self._density(expr, density, expr.children()[len(density.args) :])
            case ex.Call(name) if stem(name).endswith(CONDITIONED_SUFFIXES):
                return self._density(expr, expr)
            case ex.Call() if expr.is_user:
                return self._user_call(expr)
            case ex.Call() if special := self._of_special_call(expr, is_layout=is_layout):
                return special
        args = [self.number(part) for part in expr.children()]
        return self._applied(expr, args, operations.result_of(expr, args) if any(a.along for a in args) else None)

    def _is_size(self, expr: Expr) -> bool:
        return expr.type == INT and self.change.sizes.get(self.formula(expr)) in self.change.axes

    def test(self, expr: Expr, *, is_on_rows: bool) -> Dependence:
        """Around work on rows, a test of whether there are any is layout."""
        match expr:
            case ex.Binary("&&" | "||") | ex.Unary("!"):
                return combined([self.test(part, is_on_rows=is_on_rows) for part in expr.children()])
            case ex.Binary(op, count, limit) if (op, constant(limit)) in _EMPTINESS_TESTS:
                pass
            case _:
                count = expr
        if is_on_rows and count.type == INT and (value := self.layout(count)).is_layout and not value.positions:
            return combined([value])
        return self.number(expr)

    def _as_number(self, expr: Expr, value: Dependence) -> Dependence:
        if not value.is_layout:
            return (
                replace(value, series=value.series | value.positions, positions=frozenset())
                if value.positions
                else value
            )
        if value.summary:
            self.summaries[self.node][id(expr)] = value.summary
            return Dependence(value.dimensions, value.rows, value.loops)
        if value.rows or value.along or value.positions:
            return combined([value], value.dimensions).mixed(expr)
        return self.held(expr, value)

    def held(self, expr: Expr, value: Dependence, **details: object) -> Dependence:
        self.summaries[self.node][id(expr)] = replace(Summary(self.node, expr), **details)  # type: ignore[arg-type]
        return Dependence((NO_ROWS,) * expr.type.axes, value.rows, value.loops)

    def group_loop(self, summed: Rows) -> Loop | None:
        """The loop whose groups the rows are those of."""
        return next((loop for loop in self.loops[::-1] if any(loop.variable in row.loops for row in summed)), None)

    def is_by_group(self, value: Dependence, loop: Loop | None) -> bool:
        """Whether all that remains of a sum is its group, if it has one."""
        if loop and (loop.axis in self.change.rows or (loop.is_varying and not loop.axis)):
            return False
        return not value.along and all(loop and row.axis == loop.axis for row in value.rows)

    def summed_up(self, expr: Expr, value: Dependence, summed: Rows) -> Dependence:
        """`value` has the dimensions that remain."""
        if not summed:
            return value
        if value.is_term or (self.is_in_term and not self.is_known(expr) and not value.along):
            indices = {(row.axis, row.place) for row in summed}
            several = [axis for axis, index in indices if any(a == axis and i != index for a, i in indices)]
            return replace(value, is_term=True, is_total=True).in_series(several)
        is_for_a_row = any(loop.variable in value.loops and loop.axis in self.change.rows for loop in self.loops)
        is_of_old_groups = self.is_of_groups(summed) and not any(row.axis in self.change.axes for row in summed)
        if is_of_old_groups and (is_for_a_row or value.rows or isinstance(expr, ex.Binary) or not self.is_known(expr)):
            return value  # It weighs the same groups as in the fit, as a design matrix does.
        loop = self.group_loop(summed)
        if not self.is_by_group(value, loop):
            return value.mixed(expr)
        return self.held(
            expr, value, **({"group_axis": loop.axis, "group_loop": loop.node} if loop and loop.axis else {})
        )

    def _indexed(self, expr: ex.Index, base: Dependence, *, is_layout: bool) -> Dependence:
        found = self.selection(base, expr)
        value = combined([base, *found.indices, Dependence(rows=frozenset(found.rows))], found.dimensions)
        if base.is_layout or (is_layout and found.summed):
            return replace(as_layout(value, [base]), is_layout=True)
        value = as_layout(value, [base])
        axes = {row.axis for row in found.fixed}
        if len(axes) == 1 and axes <= {*self.change.axes} and self.is_known(expr) and not (value.rows or value.along):
            return replace(self.held(expr, value, position_on=min(axes)), series=base.series)
        return self.summed_up(expr, value.in_series(axes), frozenset(found.summed))

    def _are_columns(self, rows: Rows) -> bool:
        return all(row.axis in self.change.columns for row in rows)

    def _applied(self, expr: Expr, args: Sequence[Dependence], result: Result | None) -> Dependence:
        everything = NO_ROWS.union(*[arg.along for arg in args])
        if result is None:
            value = combined(args, [everything] * expr.type.axes)
            value = value if self._are_columns(everything) else value.mixed(expr)
        else:
            value = combined(args, result.dimensions).in_series(row.axis for row in result.series)
            value = replace(value, is_triangular=result.is_triangular)
            if isinstance(expr, ex.Call) and expr.name == "cholesky_decompose":
                value = replace(value, factors=value.factors | {(row.axis, self.node) for row in value.along})
            value = self.summed_up(expr, value, result.summed)
        is_linear = isinstance(expr, (ex.Binary, ex.Unary, ex.Convert)) or (
            isinstance(expr, ex.Call) and expr.name == "sum"
        )
        return value.mixed(expr) if any(arg.is_total for arg in args) and (value.along or not is_linear) else value

    def _of_special_call(self, call: ex.Call, *, is_layout: bool) -> Dependence | None:
        """The built-in functions that take or give sizes."""
        name, args = call.name, call.args
        if name in (*SIZE_QUERIES, "dims") or (name in ("sum", "max") and len(args) == 1 and is_layout):
            return self._count(call, is_layout=is_layout)
        if name in ("append_row", "append_col", "append_array"):
            parts, at = [self.number(arg) for arg in args], operations.growing_dimension(call)
            shape = self.shapes.shape(args[0])
            is_one = not shape or (
                call.type == MATRIX and len(shape) == 1 and args[0].type.kind != ("vector", "row_vector")[at]
            )
            before = ONE if is_one else self.formula(shape[at if len(shape) > 1 else 0])
            return self._applied(call, parts, operations.appended(call, parts, before))
        if name in operations.REPEATED:
            filling, sizes = self._value(args[0], is_layout=is_layout), [self.sized(size) for size in args[1:]]
            is_column = name == "rep_matrix" and args[0].type.kind == "vector"
            dimensions = [*filling.dimensions, *sizes] if is_column else [*sizes, *filling.dimensions]
            return as_layout(combined([filling], dimensions), [filling])
        if name in operations.FILLED or name == "identity_matrix":
            return Dependence((self.sized(args[0]),) * call.type.axes)
        if name in operations.SPACED and (rows := self.sized(args[0])):
            is_counting = difference(count_from(*map(self.formula, args[1:])), self.formula(args[0])) == ({}, 0)
            value = combined([self.number(args[1])], [rows]).in_series(row.axis for row in rows)
            return value if is_counting else value.mixed(call, "spaces them by their number")
        if name == "csr_matrix_times_vector" and not (vector := self.number(args[-1])).along:
            parts = [vector, *map(self.layout, args[2:-1])]
            self.ragged.update(row.axis for row in self.sized(args[0]))
            return combined(parts, [self.sized(args[0])]) if not any(part.series for part in parts) else None
        sizes = [self.sized(arg) for arg in args if arg.type == INT and name.startswith(_SIZED)]
        return Dependence((NO_ROWS.union(*sizes),) * call.type.axes).mixed(call) if any(sizes) else None

    def _count(self, call: ex.Call, *, is_layout: bool) -> Dependence:
        parts = self.layout(call.args[0])
        value = combined([parts] * (call.name in ("sum", "max")), (NO_ROWS,) * call.type.axes)
        is_size = self._is_size(call)
        if not (parts.along or parts.is_layout or is_size):
            return value
        if not is_layout:
            return self.summed_up(call, value, parts.along) if parts.along else self.held(call, value)
        if call.name == "max" and not value.rows and not self.group_loop(parts.along):
            self.held(call, value, is_largest=True)
        if not is_size and self.formula(call) in self.change.sizes:
            return Dependence()
        loops = value.loops.union(*[row.loops for row in parts.along])
        return Dependence(value.dimensions, value.rows, loops, is_layout=True, reads_size=is_size)

    def _user_call(self, call: ex.Call) -> Dependence:
        has_size = bool(call.type.axes) and any(arg.type == INT and self.layout(arg).is_layout for arg in call.args)
        args = [self.number(arg) for arg in call.args]
        everything = NO_ROWS.union(*[arg.along for arg in args])
        value = combined(args, [everything] * call.type.axes)
        if self._are_columns(everything) and not has_size:
            return value
        self.closed_calls[self.node] = call
        is_summary = call.type.is_scalar and not value.loops and self.is_known(call)
        return self.summed_up(call, value, everything) if is_summary else value.mixed(call)

    def _density(self, expr: Expr, call: ex.Call, limits: Sequence[Expr] = ()) -> Dependence:
        was_in_term, self.is_in_term = self.is_in_term, False
        plain = without_glm(call) if not call.is_user else call
        args = [self.number(arg) for arg in (*plain.args, *limits)]
        self.is_in_term = was_in_term
        left, repeated = args[0], self._repeated(plain, args)
        each = NO_ROWS.union(*[args[at].dimensions[0] for at in repeated])
        within = NO_ROWS.union(*[rows for at, arg in enumerate(args) for rows in arg.dimensions[at in repeated :]])
        value = combined(args)
        if not self._are_columns(within):
            value = self._joint(expr, plain, args, value)
        elif any(arg.is_total for arg in args):
            value = value.mixed(expr)
        rows = value.rows | (self.control.rows if self.node.is_density else NO_ROWS)
        for found, own in ((each, left.dimensions[0] if 0 in repeated else NO_ROWS), (rows, left.rows)):
            later, earlier = self.uncovered(found, own)
            value = value.in_series(earlier)
            if {row.axis for row in later} & {row.axis for row in left.rows | left.along}:
                value = value.mixed(expr, _LATER)
        loops = value.loops.union(*[row.loops for row in each])
        return replace(value, loops=loops, is_term=True, is_total=bool(each | within))

    def _repeated(self, density: ex.Call, args: Sequence[Dependence]) -> list[int]:
        """The arguments that have an element for each observation."""
        if density.is_user:
            is_sum = any(arg.along for arg in args) and as_element_sum(
                self.functions[density.name], self.functions, self.flow.effects
            )
            return [at for at, arg in enumerate(density.args) if arg.type.axes == 1] if is_sum else []
        known = probability_of(density.name)
        if known and known.facts.glm:  # Its classes, or its cut points, lie along its coefficients.
            at = known.facts.glm.position
            return [0] * density.args[0].type.axes + [at] * (density.args[at].type == MATRIX)
        return repeated_arguments(density)

    def _joint(self, expr: Expr, density: ex.Call, args: Sequence[Dependence], value: Dependence) -> Dependence:
        if density.is_user:
            self.closed_calls[self.node] = density
        if density.name not in NORMALS or any(arg.type.rank for arg in density.args):
            return value.mixed(expr, JOINT)
        own, matrix = args[0].dimensions[0], args[2]
        value = replace(value, factors=value.factors | {(row.axis, self.node) for row in matrix.along | own})
        later, earlier = self.uncovered(args[1].along | matrix.along, own)
        if later or len(own) != 1 or (density.name != NORMALS[0] and not matrix.is_triangular):
            return value.mixed(expr, JOINT)
        (row,) = own
        self.joint[self.node] = density, row.axis
        return value.in_series([row.axis, *earlier])


_EMPTINESS_TESTS = {(">", 0), ("==", 0), ("!=", 0), ("<=", 0), (">=", 1), ("<", 1)}
_SIZED = ("one_hot_", "uniform_simplex", "to_matrix", "csr_")
