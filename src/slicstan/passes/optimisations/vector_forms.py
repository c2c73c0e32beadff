"""Writes all the iterations of a loop at once. A scalar that differs between iterations becomes a vector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from slicstan.analysis.dataflow import Node, closure
from slicstan.analysis.domains import NEVER_FAILING, can_fail, is_in_range
from slicstan.analysis.elementwise import repeated_arguments
from slicstan.analysis.intervals import UNIT
from slicstan.analysis.invariance import is_valid_size, safe_size
from slicstan.analysis.linear import are_equal, count_from, linear, total
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.terms import as_formula
from slicstan.analysis.validity import has_valid_arguments
from slicstan.lowering.context import Context
from slicstan.passes.optimisations.candidates import is_settled, name_for, subject_of
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var, converted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Level
from slicstan.types.build import ALL, ONE, ZERO, between, binary, call, constant, indexed
from slicstan.types.signatures import DENSITY_SUFFIXES, stan_result

_SUMMING = (*DENSITY_SUFFIXES, "_lcdf", "_lccdf")
_UNSUPPORTED = "a part of it has no vector form"


class NotVectorisable(Exception):
    """Says why, as the end of a sentence."""


def shift_of(subscript: Expr, index: str) -> Expr | None:
    """The `c` of `index + c`."""
    if subscript.type != INT:
        return None
    rest = linear(subscript).without(Var(index)).expression()
    return None if index in ex.variables(rest) else rest


class VectorForms:
    def __init__(self, ranges: Ranges, context: Context, loop: Node, wanted: set[Node]) -> None:
        assert isinstance(loop.stmt, st.For)
        self._ranges, self._flow, self._context, self._wanted = ranges, ranges.flow, context, wanted
        self._loop, self._index, self._first, self._last = loop, loop.stmt.index, loop.stmt.first, loop.stmt.last
        self._count = count_from(self._first, self._last)
        self._shapes = context.shapes(self._flow)
        self._code = context.writer(loop.stmt.span)
        self._ahead = context.writer(loop.stmt.span)
        """Data that are gathered outside any guard, so that they go to transformed data."""
        self._at = loop
        self._locals: dict[str, Var] = {}
        self._is_safe_if_empty = self._first == ONE and is_valid_size(self._flow, self._last)
        self._varying = _computed_from(self._index, wanted)

    def statements(self) -> Body:
        body = self._body(self._loop.children[0])
        own = st.declared_variables(body)
        body = st.renamed(body, {name: self._context.names.fresh(name) for name in own})
        if self._is_safe_if_empty or (constant(self._count) or 0) > 0:
            return *self._ahead.body, *body
        return *self._ahead.body, st.If(binary("<=", self._first, self._last), body, span=self._code.span)

    def _body(self, nodes: list[Node]) -> Body:
        outer = self._code
        self._code = self._context.writer(outer.span)
        for node in nodes:
            if node in self._wanted and node.stmt:
                self._at, self._code.span = node, node.stmt.span
                self._statement(node, node.stmt)
        body, self._code = self._code.body, outer
        return body

    def _statement(self, node: Node, stmt: st.Stmt) -> None:
        match stmt:
            case Decl() if not self._varies(*stmt.expressions()):
                self._declaration(stmt)
            case st.Assign() if stmt.variable in self._varying:
                self._assignment(stmt.place, stmt.value)
            case st.Assign():
                self._code.add([st.Assign(self._invariant(stmt.place), self._invariant(stmt.value), span=stmt.span)])
            case st.Tilde() | st.AddTarget() if node.loops == (self._loop,):
                self._code.add([self._addition(stmt)])
            case st.For() | st.If() if node.level == Level.DATA and not self._varies(*stmt.expressions()):
                stmt = stmt.map(self._invariant)
                self._code.add([stmt.with_bodies([self._body(inner) for inner in node.children])])
            case _:
                raise NotVectorisable("its iterations branch or loop in different ways, or it nests densities")

    def _declaration(self, decl: Decl) -> None:
        shape = tuple(map(self._invariant, decl.spec.shape))
        if decl.name not in self._varying:
            self._code.add([decl])
        elif decl.spec.type == INT:
            self._locals[decl.name] = self._code.declare(stem(decl.name), TypeSpec("int", (), (self._count,)))
        elif len(shape) <= 1 and _is_real(decl.var):
            self._locals[decl.name] = self._code.declare(stem(decl.name), TypeSpec("vector", (self._count,), shape))
        else:
            raise NotVectorisable(_UNSUPPORTED)

    def _assignment(self, place: Expr, value: Expr) -> None:
        if isinstance(place, Var) and place.name in self._locals and place.type.axes and not self._varies(value):
            whole = self._code.declare(
                f"{stem(place.name)}_initial",
                TypeSpec.of(place.type, self._shapes.shape(place)),
                self._invariant(value),
            )
            with self._code.loop("k", self._shapes.shape(place)[0]) as k:
                self._code.assign(indexed(self._locals[place.name], k), self._repeated(indexed(whole, k)))
            return
        if not place.type.is_scalar or place.type.is_complex:
            raise NotVectorisable(_UNSUPPORTED)
        vector = self._vector(converted(value, place.type))
        target = self._element(place)
        self._code.assign(target, converted(vector, target.type))

    def _addition(self, stmt: st.Tilde | st.AddTarget) -> st.Stmt:
        if isinstance(stmt, st.Tilde) and (density := self._density(stmt.value)):
            return replace(stmt, value=density)
        if isinstance(term := stmt.value, ex.Truncated) and isinstance(stmt, st.Tilde):
            limits = term.children()[len(term.density.args) :]
            if self._varies(term.density.args[0]) and not self._varies(*limits):
                self._is_safe_if_empty = False
                if density := self._density(term.density):
                    return replace(stmt, value=replace(term, density=density))
        kind = st.AddTarget if isinstance(stmt, st.Tilde) else type(stmt)
        return kind(self._total(stmt.value), span=stmt.span)

    def _total(self, term: Expr) -> Expr:
        """The sum over the iterations."""
        if not term.type.is_scalar or isinstance(term, ex.Truncated):
            raise NotVectorisable(_UNSUPPORTED)
        if not self._varies(term):
            self._is_safe_if_empty = False  # No iterations times an infinite term is not zero.
            return binary("*", self._count, term)
        if isinstance(term, ex.Binary) and term.op in ("+", "-") and term.type == REAL:
            return binary(term.op, self._total(term.left), self._total(term.right))
        if isinstance(term, Call) and (formula := as_formula(term, self._context.functions)):
            return self._total(formula)
        return self._density(term) or call("sum", self._vector(converted(term, REAL)))

    def _density(self, term: Expr) -> Call | None:
        """One call for all the iterations, if Stan's function sums over just those of its arguments that vary."""
        if not (isinstance(term, Call) and not term.is_user and term.name.endswith(_SUMMING)):
            return None
        varying = [at for at, arg in enumerate(term.args) if self._varies(arg)]
        if not varying or repeated_arguments(term):
            return None
        args = [self._argument(arg) if at in varying else self._invariant(arg) for at, arg in enumerate(term.args)]
        whole = replace(term, args=tuple(args))
        if stan_result(term.name, tuple(arg.type for arg in args)) is None or repeated_arguments(whole) != varying:
            raise NotVectorisable(_UNSUPPORTED)
        self._is_safe_if_empty &= has_valid_arguments(self._ranges, term, self._at)
        return whole

    def _argument(self, arg: Expr) -> Expr:
        if arg.type.is_scalar:
            vector = self._vector(arg)
            return unconverted(vector) if _is_real(unconverted(vector)) else vector
        # stanli cannot pick several from an array of vectors.
        is_item = isinstance(arg, ex.Index) and arg.base.type.rank == len(arg.indices) == 1
        if is_item and isinstance(whole := self._element(arg), Var):
            return whole
        return self._gathered(arg, TypeSpec.of(arg.type.array(), (self._count, *self._own_shape(arg))))

    def _vector(self, expr: Expr) -> Expr:
        """A vector for a real, and an array for an int."""
        if self._varies(expr):
            return self._varying_as_vector(expr)
        if expr.type == REAL and not is_data(expr, self._at):
            # stanli sees that this is linear in the parameter, but not that `rep_vector` is.
            return binary("+", self._invariant(expr), self._repeated(converted(ZERO, REAL)))
        return self._repeated(self._invariant(expr))

    def _repeated(self, value: Expr) -> Expr:
        return call("rep_array" if value.type == INT else "rep_vector", value, self._count)

    def _varying_as_vector(self, expr: Expr) -> Expr:
        """A scalar stays one if it does not vary."""
        if not self._varies(expr):
            return self._invariant(expr)
        if expr.type not in (INT, REAL):
            raise NotVectorisable(_UNSUPPORTED)
        written = len(self._code.statements)
        try:
            vector = self._real(expr) if expr.type == REAL else self._element(expr)
        except NotVectorisable:
            del self._code.statements[written:]
            spec = TypeSpec("vector", (self._count,)) if expr.type == REAL else TypeSpec("int", (), (self._count,))
            return self._gathered(expr, spec)
        return converted(vector, VECTOR) if expr.type == REAL else vector

    def _operand(self, expr: Expr) -> Expr:
        vector = self._varying_as_vector(expr)
        return converted(vector, VECTOR) if vector.type.axes else vector

    def _real(self, expr: Expr) -> Expr:
        match expr:
            case ex.Convert(operand) | ex.Unary("+", operand):
                return self._operand(operand)
            case ex.Unary("-", operand):
                return ex.Unary("-", self._operand(operand), type=VECTOR, span=expr.span)
            case ex.Binary("*", left, right) | Call("dot_product", (left, right), False) if left.type.axes == 1:
                return self._products(left, right)
            case ex.Binary("+" | "-" | "*" | "/" as op, left, right) if left.type.is_scalar and right.type.is_scalar:
                left, right = self._operand(left), self._operand(right)
                is_dotted = right.type.axes and (op == "/" or (op == "*" and left.type.axes))
                return binary("." + op if is_dotted else op, left, right)
            case ex.Binary("^", left, right) | Call("pow", (left, right), False) if constant(right) == 2:
                return call("square", self._operand(left))
            case Call():
                return self._call(expr)
        return self._element(expr)

    def _call(self, expr: Call) -> Expr:
        name, args = expr.name, expr.args
        if expr.is_user:
            if formula := as_formula(expr, self._context.functions):
                return self._vector(formula)
        elif name in ("log_sum_exp", "sum") and isinstance(args[0], Var) and args[0].type.axes:
            return self._reduced(name, args[0])
        elif not all(arg.type.is_scalar for arg in args):
            pass
        elif name in NEVER_FAILING:
            return call(name, self._operand(args[0]))
        elif name == "log_sum_exp":
            return call(name, *[self._vector(converted(arg, REAL)) for arg in args])
        elif name == "log_mix" and self._ranges.is_within(args[0], self._at, UNIT):
            text = "log_sum_exp(log(w) + a, log1m(w) + b)"
            return self._real(self._code.expression(text, w=args[0], a=args[1], b=args[2]))
        elif name == "normal_lpdf" and has_valid_arguments(self._ranges, expr, self._at):
            # Stan has no function that gives each observation's density.
            text = "-0.5 * square((y - m) / s) - (log(s) + 0.9189385332046727)"
            y, m, s = (converted(arg, REAL) for arg in args)
            return self._real(self._code.expression(text, y=y, m=m, s=s))
        raise NotVectorisable(_UNSUPPORTED)

    def _reduced(self, name: str, local: Var) -> Expr:
        if local.name not in self._locals:
            raise NotVectorisable(_UNSUPPORTED)
        parts, (size,) = self._locals[local.name], self._shapes.shape(local)
        nothing = call("negative_infinity") if name == "log_sum_exp" else ex.Literal("0.0", type=REAL)
        result = self._code.declare("total", TypeSpec("vector", (self._count,)), self._repeated(nothing))
        step = "log_sum_exp(t, p[k])" if name == "log_sum_exp" else "t + p[k]"
        self._code(f"if (n > 0) t = p[1]; for (k in 2:n) t = {step};", t=result, p=parts, n=size)
        return result

    def _products(self, left: Expr, right: Expr) -> Expr:
        if self._varies(left) and self._varies(right):
            return call("rows_dot_product", self._rows(left), self._rows(right))
        left, right = (left, right) if self._varies(left) else (right, left)
        return binary("*", self._rows(left), converted(self._invariant(right), VECTOR))

    def _rows(self, line: Expr) -> Expr:
        """A matrix with a row for each iteration."""
        while isinstance(line, ex.Convert) or (isinstance(line, ex.Unary) and line.op == "'"):
            line = line.children()[0]
        if isinstance(line, ex.Index) and not self._varies(line.base) and line.indices[0].type.is_scalar:
            if line.base.type == MATRIX:
                return self._element(line)
            if len(line.indices) == 1 and not is_data(line, self._at):
                shape = self._own_shape(line.base)
                table = self._code.declare(f"{subject_of(line.base)}_rows", TypeSpec("matrix", shape))
                with self._code.loop("j", shape[0]) as j:
                    self._code.assign(indexed(table, j), converted(indexed(self._invariant(line.base), j), ROW_VECTOR))
                return indexed(table, self._subscript(line.indices[0], shape[0]))
        return self._gathered(converted(line, ROW_VECTOR), TypeSpec("matrix", (self._count, *self._own_shape(line))))

    def _element(self, expr: Expr) -> Expr:
        """A variable, or part of one, with the iterations along its first axis."""
        root = ex.root_variable(expr)
        indices = expr.indices if isinstance(expr, ex.Index) else ()
        moving = [at for at, index in enumerate(indices) if self._varies(index)]
        if root is None or root is not (expr.base if isinstance(expr, ex.Index) else expr):
            raise NotVectorisable(_UNSUPPORTED)
        is_local = root.name in self._locals
        if len(moving) != 1 - is_local or not all(index.type == INT for index in indices[: sum(moving) + 1]):
            raise NotVectorisable(_UNSUPPORTED)
        shape, picks = self._shapes.shape(root), []
        for at, index in enumerate(indices):
            picks.append(self._subscript(index, shape[at]) if at in moving else index)
            self._is_safe_if_empty &= at in moving or is_in_range(index, shape[at], self._at)
        while picks and picks[-1] == ALL:
            picks.pop()
        return indexed(self._locals.get(root.name, root), *picks)

    def _subscript(self, index: Expr, size: Expr) -> Expr:
        shift = shift_of(index, self._index)
        if shift is None or self._varies(shift):
            if not is_data(index, self._at):
                raise NotVectorisable("an index depends on parameters")
            return self._varying_as_vector(index)
        first, last = total(self._first, self._invariant(shift)), total(self._last, shift)
        is_fixed = all(is_settled(self._flow, name, self._loop) for name in ex.variables(size))
        is_whole = is_fixed and first == ONE and are_equal(last, size)
        return ALL if is_whole else between(first, last)

    def _gathered(self, expr: Expr, spec: TypeSpec) -> Expr:
        """Data can be gathered by a loop, since it runs once."""
        names = set(ex.variables(expr)) & self._locals.keys()
        if not is_data(expr, self._at) or any(self._locals[name].type.axes > 1 for name in names):
            raise NotVectorisable(_UNSUPPORTED)
        others = set(ex.variables(expr)) - {self._index}
        is_early = self._at.parent is self._loop and all(is_settled(self._flow, name, self._loop) for name in others)
        code = self._ahead if is_early else self._code
        shape = safe_size(self._flow, self._count, []), *spec.shape[1:]
        name = f"{name_for(unconverted(expr))}_by_{stem(self._index)}"
        column = code.declare(name, TypeSpec.of(spec.type, shape))
        with code.loop(stem(self._index), self._last, self._first) as index:
            iteration = count_from(self._first, index)
            values = {self._index: index} | {name: indexed(self._locals[name], iteration) for name in names}
            code.assign(indexed(column, iteration), ex.substituted(expr, values))
        return column

    def _own_shape(self, expr: Expr) -> tuple[Expr, ...]:
        shape = self._shapes.shape(expr)
        if not all(is_settled(self._flow, name, self._loop) for name in ex.variables(*shape)):
            raise NotVectorisable(_UNSUPPORTED)
        return shape

    def _invariant(self, expr: Expr) -> Expr:
        self._is_safe_if_empty &= not can_fail(expr, self._flow, self._at)
        return expr

    def _varies(self, *roots: Expr) -> bool:
        return not self._varying.isdisjoint(ex.variables(*roots))


def _is_real(expr: Expr) -> bool:
    return expr.type.kind in ("real", "vector", "row_vector")


def _computed_from(index: str, nodes: Iterable[Node]) -> set[str]:
    """The index, and each variable that these statements assign from it, however indirectly."""
    fed: dict[str, list[str]] = {}
    for node in nodes:
        if isinstance(node.stmt, st.Assign):
            for name in node.values:
                fed.setdefault(name, []).append(node.stmt.variable)
    return set(closure([index], lambda name: fed.get(name, ())))
