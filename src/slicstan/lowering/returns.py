"""Gives a function one exit, at its end, so that its body can be inlined."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.shapes import Functions, Shape, ShapeFinder
from slicstan.errors import SlicStanError
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, subexpressions, variables
from slicstan.syntax.names import Names, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Function, Return, Stmt
from slicstan.syntax.types import VOID
from slicstan.types.build import ONE, ZERO, negation


def returns_early(function: Function) -> bool:
    last = function.body[-1] if function.body else None
    returns = [stmt for stmt in st.walk(function.body) if isinstance(stmt, Return)]
    return any(stmt is not last for stmt in returns) or (function.result != VOID and not returns)


def with_one_exit(function: Function, names: Names, functions: Functions) -> tuple[Body, Expr | None]:
    """The body without `return`, and the value that the function gives after it."""
    body = function.body
    if not returns_early(function):
        return (body[:-1], body[-1].value) if body and isinstance(body[-1], Return) else (body, None)
    start = next((at for at, stmt in enumerate(body) if may_return((stmt,))), len(body))
    done = Decl(names.fresh("done"), TypeSpec("int"), span=function.span)
    setup: list[Stmt] = [done, st.Assign(done.var, ZERO, span=function.span)]
    result = None
    if function.result != VOID:
        spec = TypeSpec.of(function.result, _result_shape(function, start, functions))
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


def _result_shape(function: Function, start: int, functions: Functions) -> Shape:
    """The shape of some returned value, from what is known before the first statement that can return."""
    if not function.result.size_count:
        return ()
    later = [stmt for stmt in st.walk(function.body[start:]) if isinstance(stmt, Decl)]
    finder = ShapeFinder({decl.name: decl.spec.shape for decl in later}, functions)
    unknown = {*st.declared_variables(function.body[start:]), *st.assigned_variables(function.body[start:])}
    for stmt in st.walk(function.body[start:]):
        if isinstance(stmt, Return) and stmt.value:
            shape = finder.shape(stmt.value)
            has_calls = any(getattr(part, "is_user", False) for part in subexpressions(*shape))
            if not has_calls and unknown.isdisjoint(variables(*shape)):
                return tuple(replace(size, span=stmt.span) for size in shape)
    cause = f"The size of the result of `{stem(function.name)}` is not known before its first `return`."
    raise SlicStanError(cause, function.span, hint="Declare one variable for the result, and return it at the end.")
