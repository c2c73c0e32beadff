"""The sizes of an expression's value, as expressions.

Stan wants a size on every variable, so each temporary needs one. Sizes also matter for levels:
`rows(beta)` is data, though `beta` is a parameter.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

from slicstan.analysis.effects import calls_user_function
from slicstan.analysis.linear import count_from, total
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, has_more_nodes
from slicstan.syntax.specs import member_shapes
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR
from slicstan.types.build import ONE, ZERO, binary, call, constant, indexed, integer, joined, member
from slicstan.types.distributions import drawn_by
from slicstan.types.signatures import FLATTENINGS, SIZE_QUERIES, overloads
from slicstan.types.solvers import shape_sources

Shape = tuple[Expr, ...]
Shapes = Mapping[str, Shape]
Functions = Mapping[str, st.Function]

LARGEST_SIZE = 100
"""In nodes. Sizes are copied into one another, so without a bound they could double at each declaration."""


_LIKE_FIRST = """softmax log_softmax cumulative_sum reverse sort_asc sort_desc sort_indices_asc sort_indices_desc
    cholesky_decompose inverse inverse_spd chol2inv matrix_exp matrix_power add_diag quad_form_diag
    diag_post_multiply symmetrize_from_lower_tri eigenvectors_sym mdivide_right mdivide_right_tri_low""".split()
_LIKE_SECOND = "diag_pre_multiply mdivide_left mdivide_left_spd mdivide_left_tri_low".split()
_SIZED_BY_FIRST = """zeros_vector zeros_row_vector zeros_array zeros_int_array ones_vector ones_row_vector ones_array
    ones_int_array one_hot_vector one_hot_row_vector one_hot_array one_hot_int_array uniform_simplex linspaced_vector
    linspaced_row_vector linspaced_array linspaced_int_array""".split()
_SIZED_BY_LAST = "rep_vector rep_row_vector head tail segment sub_col sub_row".split()
_SQUARE_IN_FIRST = """diag_matrix tcrossprod multiply_lower_tri_self_transpose gp_exp_quad_cov gp_exponential_cov
    gp_matern32_cov gp_matern52_cov gp_periodic_cov gp_dot_prod_cov""".split()


@cache
def is_elementwise(name: str) -> bool:
    """Whether a built-in function applies to each element alone. Few others take arrays of any depth."""
    if name in ("reverse", "append_array") or name.endswith(("_constrain", "_unconstrain", "_jacobian")):
        return False
    deep = REAL.array(5)
    return any(deep in args and result == deep for args, result in overloads(name).items())


def measured(expr: Expr) -> Shape:
    """A shape that asks the value itself, at run time."""
    if not expr.type.rank:
        members = [size for number, _ in enumerate(expr.type.members, 1) for size in measured(member(expr, number))]
        axes = {VECTOR: ("rows",), ROW_VECTOR: ("cols",), MATRIX: ("rows", "cols")}.get(expr.type.as_real, ())
        return *[call(axis, expr) for axis in axes], *members
    size = ex.Call("size", (expr,), type=INT, span=expr.span)
    inner = measured(indexed(expr, ONE))
    return size, *(ex.Conditional(binary(">", size, ZERO), axis, ZERO, type=INT) for axis in inner)


def size_query(query: ex.Call, shape: Shape) -> Expr | None:
    """The value of `size(x)`, `rows(x)` and their like, from the shape of `x`."""
    given = query.args[0].type.as_real
    shape = shape[: given.axes]
    match query.name:
        case "size" if given.rank:
            return shape[0]
        case "size" | "num_elements":
            return joined("*", shape) if shape else ONE
        case "rows" if not given.rank:
            return ONE if given == ROW_VECTOR else shape[0]
        case "cols" if not given.rank:
            return ONE if given == VECTOR else shape[-1]
        case "dims" if shape:
            # A vector counts as a matrix, also inside an array.
            own = {VECTOR: (shape[-1], ONE), ROW_VECTOR: (ONE, shape[-1])}.get(given.array(-given.rank), shape[-1:])
            return ex.ArrayLiteral((*shape[:-1], *own), type=INT.array())
    return None


class ShapeFinder:
    def __init__(self, known: Shapes, functions: Functions, callers: frozenset[str] = frozenset()) -> None:
        self._known = known
        self._functions = functions
        self._callers = callers

    def including(self, body: st.Body) -> ShapeFinder:
        """A finder that also knows the variables that `body` declares."""
        declared = {decl.name: decl.spec.shape for decl in st.walk(body) if isinstance(decl, st.Decl)}
        return ShapeFinder({**self._known, **declared}, self._functions, self._callers)

    def shape(self, expr: Expr) -> Shape:
        if not expr.type.size_count:
            return ()
        derived = self._derived(expr)
        if not derived or any(has_more_nodes(size, 10 * LARGEST_SIZE) for size in derived):
            return measured(expr)
        return derived

    def answered(self, expr: Expr) -> Expr:
        """`expr`, or its value if it asks for the size of a variable that was declared with one."""
        if isinstance(expr, ex.Call) and expr.name in (*SIZE_QUERIES, "dims"):
            root = ex.root_variable(ex.unconverted(expr.args[0]))
            if root is None or root.name in self._known:
                return size_query(expr, self.shape(expr.args[0])) or expr
        if isinstance(expr, ex.Index) and isinstance(expr.base, ex.ArrayLiteral) and expr.type == INT:
            position = int(constant(expr.indices[0]) or 0)
            if expr.base.type.rank == 1 and 1 <= position <= len(expr.base.items):
                return expr.base.items[position - 1]
        return expr

    def _derived(self, expr: Expr) -> Shape | None:
        match expr:
            case ex.Var(name):
                return self._known.get(name)
            case ex.Convert(operand) | ex.Unary("-", operand):
                return self.shape(operand)
            case ex.Unary("'", operand):
                return self.shape(operand)[::-1]
            case ex.Binary():
                return self._of_binary(expr)
            case ex.Conditional(test, then, otherwise):
                return either(test, self.shape(then), self.shape(otherwise))
            case ex.ArrayLiteral(items) | ex.RowLiteral(items):
                return integer(len(items)), *(self.shape(items[0]) if items else ())
            case ex.TupleLiteral(items):
                return tuple(size for item in items for size in self.shape(item))
            case ex.Member(base, number):
                return member_shapes(base.type, self.shape(base))[number - 1]
            case ex.Index(base, indices):
                shape = self.shape(base)
                kept = [self._picked(i, size) for i, size in zip(indices, shape, strict=False) if i.type.axes]
                return *kept, *shape[len(indices) :]
            case ex.Call():
                return self._of_user_call(expr) if expr.is_user else self._of_builtin(expr)
        return None

    def _picked(self, index: Expr, size: Expr) -> Expr:
        if not isinstance(index, ex.Range):
            return self.shape(index)[0]
        count = count_from(index.first or ONE, index.last or size)
        return count if count == size or (constant(count) or 0) > 0 else call("max", count, ZERO)

    def _of_binary(self, expr: ex.Binary) -> Shape:
        left, right = self.shape(expr.left), self.shape(expr.right)
        if expr.op == "*" and left and right and not expr.type.rank:
            rows = left[:1] if expr.left.type.as_real != ROW_VECTOR else ()
            return rows + (right[-1:] if expr.right.type.as_real != VECTOR else ())
        return right if expr.op == "\\" else left or right

    def _of_builtin(self, expr: ex.Call) -> Shape | None:
        name, args = expr.name, expr.args
        if args and isinstance(args[0], ex.FunctionName):
            sources = shape_sources(expr)
            return None if sources is None else tuple(self.shape(arg)[0] for arg in sources)
        if name in _SIZED_BY_FIRST:
            return args[:1]
        if name in _SIZED_BY_LAST and not expr.type.array(-1).axes:
            return args[-1:]
        if name == "identity_matrix":
            return args * 2
        if name == "rep_array":
            return *args[1:], *self.shape(args[0])
        if name == "block" or (name == "rep_matrix" and len(args) == 3):
            return args[-2:]
        shapes = [self.shape(arg) for arg in args]
        if name in _LIKE_FIRST or name in _LIKE_SECOND:
            return shapes[name in _LIKE_SECOND]
        if name in _SQUARE_IN_FIRST and not (args[1:] and args[1].type == args[0].type):
            return shapes[0][:1] * 2
        if name in ("to_matrix", "to_array_2d") and len(args) == 1 and args[0].type.axes == 2:
            return shapes[0]
        if name in ("row", "col"):
            return (shapes[0][name == "row"],)
        if name in FLATTENINGS and shapes[0]:
            return (joined("*", shapes[0]),)
        if name in ("append_row", "append_col", "append_array") and expr.type.size_count == 1:
            return (total(*[shape[0] if shape else ONE for shape in shapes]),)
        if (drawn := drawn_by(name)) and drawn.axes[:2] == (1, 1) and not drawn.is_discrete:
            return shapes[0]
        is_univariate_draw = name.endswith("_rng") and expr.type.rank == 1 and (REAL,) * len(args) in overloads(name)
        if is_elementwise(name) or is_univariate_draw:
            return next(shape for shape in shapes if shape)
        return None

    def _of_user_call(self, expr: ex.Call) -> Shape | None:
        """The shape of a function's result, where its one `return` shows it."""
        function = self._functions.get(expr.name)
        if function is None or expr.name in self._callers:
            return None
        returns = [stmt for stmt in st.walk(function.body) if isinstance(stmt, st.Return)]
        if returns != list(function.body[-1:]) or not (result := returns[0].value):
            return None
        assigned = st.assigned_variables(function.body)
        given = {argument.name: value for argument, value in zip(function.arguments, expr.args, strict=True)}
        values = {name: value for name, value in given.items() if name not in assigned}
        local = {name: self.shape(value) for name, value in given.items()}
        finder = ShapeFinder(local, self._functions, self._callers | {expr.name})
        own = given.keys() | assigned

        def outside(size: Expr) -> Expr:
            return ex.substituted(ex.bottom_up(size, finder.answered), values)

        constants = set()
        for stmt in function.body:
            if isinstance(stmt, st.Decl):
                local[stmt.name] = tuple(outside(size) for size in stmt.spec.shape)
                if _is_large(*local[stmt.name]):
                    return None
                if stmt.is_constant and stmt.spec.type == INT:
                    constants.add(stmt.name)
            elif isinstance(stmt, st.Assign) and stmt.variable in constants:
                values[stmt.variable] = outside(stmt.value)
                if _is_large(values[stmt.variable]):
                    return None
        shape = tuple(outside(size) for size in finder.shape(result))
        is_usable = own.isdisjoint(ex.variables(*shape)) and not (calls_user_function(*shape) or _is_large(*shape))
        return shape if is_usable else None


def _is_large(*sizes: Expr) -> bool:
    return any(has_more_nodes(size, LARGEST_SIZE) for size in sizes)


def either(test: Expr, then: Shape, otherwise: Shape) -> Shape:
    return tuple(a if a == b else ex.Conditional(test, a, b, type=INT) for a, b in zip(then, otherwise, strict=True))
