"""Gives a function one exit, at its end, so that its body can be inlined."""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import replace

from slicstan.analysis.effects import calls_user_function
from slicstan.analysis.linear import are_equal
from slicstan.analysis.shapes import Functions, Shape, ShapeFinder, either
from slicstan.errors import SlicStanError
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Text, subexpressions, variables
from slicstan.syntax.names import Names, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Return, Stmt
from slicstan.syntax.types import VOID
from slicstan.types.build import ONE, ZERO, binary, joined, negation


def returns_early(function: Function) -> bool:
    last = function.body[-1] if function.body else None
    returns = [stmt for stmt in st.walk(function.body) if isinstance(stmt, Return)]
    return any(stmt is not last for stmt in returns) or (function.result != VOID and not returns)


def with_one_exit(
    function: Function, names: Names, functions: Functions, shape: Shape | None = None
) -> tuple[Body, Expr | None]:
    """The body without `return`, and the value that the function gives after it.

    Without `shape`, the result is declared with the shape of one `return`. The others then need a `size_check`.
    """
    body = function.body
    if not returns_early(function):
        return (body[:-1], body[-1].value) if body and isinstance(body[-1], Return) else (body, None)
    start = _first_exit(body)
    done = Decl(names.fresh("done"), TypeSpec("int"), span=function.span)
    setup: list[Stmt] = [done, st.Assign(done.var, ZERO, span=function.span)]
    result = None
    if function.result != VOID:
        spec = TypeSpec.of(function.result, shape or _assumed_shape(function, functions))
        setup.append(decl := Decl(names.fresh("result"), spec, span=function.span))
        result = decl.var
    return (*body[:start], *setup, *_Exits(result, done.var).rewrite(body[start:], in_loop=False)), result


class _Exits:
    def __init__(self, result: Expr | None, done: Expr) -> None:
        self._result = result
        self._done = done

    def rewrite(self, body: Body, *, in_loop: bool) -> Body:
        for at, stmt in enumerate(body):
            if may_return((stmt,)):
                return *body[:at], *self._from_return(stmt, body[at + 1 :], in_loop)
        return body

    def _from_return(self, stmt: Stmt, rest: Body, in_loop: bool) -> Body:
        span = stmt.span
        leave = (st.Jump("break", span=span),) if in_loop else ()
        if isinstance(stmt, Return):
            result = (st.Assign(self._result, stmt.value, span=span),) if self._result and stmt.value else ()
            return *result, st.Assign(self._done, ONE, span=span), *leave
        if isinstance(stmt, st.If) and rest and any(st.always_exits(arm) for arm in stmt.bodies()):
            # The rest runs only after the other arm, so it can move there and needs no flag.
            arms = [arm if st.always_exits(arm) else (st.Block(body=arm), *rest) for arm in stmt.bodies()]
            return (stmt.with_bodies([self.rewrite(arm, in_loop=in_loop) for arm in arms]),)
        is_loop = isinstance(stmt, st.LOOPS)
        stmt = stmt.with_bodies([self.rewrite(inner, in_loop=in_loop or is_loop) for inner in stmt.bodies()])
        rest = self.rewrite(rest, in_loop=in_loop)
        if in_loop:
            return (stmt, st.If(self._done, leave, span=span), *rest) if is_loop else (stmt, *rest)
        return (stmt, st.If(negation(self._done), rest, span=span)) if rest else (stmt,)


def may_return(body: Body) -> bool:
    return any(isinstance(stmt, Return) for stmt in st.walk(body))


def exact_shape(function: Function, functions: Functions, data: Set[str]) -> Shape | None:
    """The shape of the result, if tests on the arguments in `data` alone choose the `return`."""
    shape_of, fixed = _shapes_in_advance(function, functions), data - st.assigned_variables(function.body)

    def of_body(body: Body) -> Shape | None:
        match body[_first_exit(body) :]:
            case (Return(Expr() as value), *_):
                return shape_of(value)
            case (st.If(test, then, otherwise), *rest) if st.always_exits(then) and fixed >= {*variables(test)}:
                if not any(isinstance(part, Call) for part in subexpressions(test)):
                    first, second = of_body(then), of_body((*otherwise, *rest))
                    return first and second and either(test, first, second)
        return None

    return of_body(function.body)


def size_check(assignment: st.Assign, shapes: ShapeFinder, function: str) -> Body:
    """Stops the run if a returned value lacks the result's shape, which the compiler may already have relied on."""
    return shape_check(assignment, shapes, f"{function} is inlined, so all its results must have one size.")


def shape_check(assignment: st.Assign, shapes: ShapeFinder, message: str) -> Body:
    declared, actual = shapes.shape(assignment.place), shapes.shape(assignment.value)
    tests = []
    for axis, sizes in enumerate(zip(declared, actual, strict=True)):
        if not are_equal(*sizes):
            outer = declared[: min(axis, assignment.place.type.rank)]  # An empty array has no inner sizes.
            tests.append(joined("&&", [*[binary(">", size, ZERO) for size in outer], binary("!=", *sizes)]))
    stop = st.Message("fatal_error", (Text(message),), span=assignment.span)
    return (st.If(joined("||", tests), (stop,), span=assignment.span),) if tests else ()


def states_several_sizes(function: Function, functions: Functions) -> bool:
    """Whether two of its results have sizes that are written out, and are not the same."""
    shape_of = _shapes_in_advance(function, functions)
    shapes = [shape_of(stmt.value) for stmt in st.walk(function.body) if isinstance(stmt, Return) and stmt.value]
    stated = [shape for shape in shapes if shape and not any(isinstance(e, Call) for e in subexpressions(*shape))]
    return not all(all(map(are_equal, shape, stated[0])) for shape in stated)


def _first_exit(body: Body) -> int:
    return next((at for at, stmt in enumerate(body) if may_return((stmt,))), len(body))


def _shapes_in_advance(function: Function, functions: Functions) -> Callable[[Expr], Shape | None]:
    """Gives the shape of a returned value, from what is known before the first statement that can return."""
    later = function.body[_first_exit(function.body) :]
    finder = ShapeFinder({}, functions).including(later)
    unknown = {*st.declared_variables(later), *st.assigned_variables(later)}

    def shape_of(value: Expr) -> Shape | None:
        shape = finder.shape(value)
        is_known = not calls_user_function(*shape) and unknown.isdisjoint(variables(*shape))
        return tuple(replace(size, span=value.span) for size in shape) if is_known else None

    return shape_of


def _assumed_shape(function: Function, functions: Functions) -> Shape:
    if not function.result.size_count:
        return ()
    shape_of = _shapes_in_advance(function, functions)
    for stmt in st.walk(function.body):
        if isinstance(stmt, Return) and stmt.value and (shape := shape_of(stmt.value)):
            return shape
    cause = f"The size of the result of `{stem(function.name)}` is not known before its first `return`."
    raise SlicStanError(cause, function.span, hint="Declare one variable for the result, and return it at the end.")
