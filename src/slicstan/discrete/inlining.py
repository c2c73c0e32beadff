"""Inlines the user's functions where summing out must see inside them."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.analysis.dataflow import Node
from slicstan.analysis.effects import CallGraph, Effect
from slicstan.analysis.elementwise import density_call
from slicstan.analysis.shapes import ShapeFinder
from slicstan.analysis.terms import always_evaluated
from slicstan.errors import SlicStanError
from slicstan.lowering.context import Context
from slicstan.lowering.requirements import is_partial
from slicstan.lowering.returns import with_one_exit
from slicstan.lowering.staging import depending_on
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Stmt
from slicstan.syntax.types import VOID, Level
from slicstan.types.build import is_alias
from slicstan.types.writer import Writer


def inlined(body: Body, context: Context, integers: Collection[str]) -> Body:
    """A function may rule a state out, meet a state outside a density's support, or take a whole array of states."""
    while context.functions:
        inliner = _Inliner(body, context, integers)
        result = inliner.flow.rewritten(inliner.rewrite)
        if not inliner.has_acted:
            break
        body = result
    return body


class _Inliner:
    def __init__(self, body: Body, context: Context, integers: Collection[str]) -> None:
        self.flow, self._context = context.flow(body), context
        self._dependent = depending_on(self.flow, integers)
        self._recursive = CallGraph(context.functions.values()).recursive
        self._shapes = context.shapes(self.flow)
        self.has_acted = False

    def rewrite(self, node: Node, stmt: Stmt) -> Body:
        if node not in self._dependent or node.level != Level.MODEL or isinstance(stmt, st.Header):
            return (stmt,)
        calls = [e for e in ex.subexpressions(*stmt.expressions()) if isinstance(e, Call) and self._is_wanted(e, node)]
        code = self._context.writer(stmt.span)
        open_to_us = [] if isinstance(stmt, st.While) else list(always_evaluated(*stmt.expressions()))
        for call in calls:
            holder = next((e for e in reversed(open_to_us) if any(part is call for part in ex.subexpressions(e))), None)
            if holder is call and call.name not in self._recursive:
                return self._replaced(code, stmt, call, inline(code, call, self._context, self._shapes))
            if holder is not call and holder and holder.type.is_scalar:
                return self._replaced(code, stmt, holder, _as_branches(code, holder))
            if self._context.effects[call.name] & Effect.REJECTS:
                cause = (
                    f"`{stem(call.name)}` can reject some values of an integer parameter, and cannot be inlined here."
                )
                raise SlicStanError(cause, call.span, hint="Move the `reject` out of the function.")
        return (stmt,)

    def _is_wanted(self, call: Call, node: Node) -> bool:
        if not call.is_user:
            return False
        varying = [arg for arg in call.args if not self._dependent.isdisjoint(node.reads(arg))]
        inside = ex.subexpressions(*st.all_expressions(self._context.functions[call.name].body))
        calls = [part for part in inside if isinstance(part, Call)]
        is_opaque = any(density_call(each) or each.is_user for each in calls)
        # Inlining needs all that a function returns to have one size.
        is_opaque |= any(map(is_partial, calls)) and call.type.is_scalar
        can_fail = is_opaque or bool(self._context.effects[call.name] & Effect.REJECTS)
        return can_fail or any(arg.type.axes for arg in varying)

    def _replaced(self, code: Writer, stmt: Stmt, old: Expr, new: Expr) -> Body:
        def visit(expr: Expr) -> Expr:
            return new if expr is old else expr.map(visit)

        self.has_acted = True
        if new.type == VOID:
            return code.body
        stmt = stmt.map(visit)
        return *code.body, st.AddTarget(stmt.value, span=stmt.span) if isinstance(stmt, st.Tilde) else stmt


def inline(code: Writer, call: Call, context: Context, shapes: ShapeFinder) -> Expr:
    """Adds the statements of a call, and gives its value."""
    function, names = context.functions[call.name], context.names
    values = {
        argument.name: arg
        if is_alias(arg)
        else code.declare(argument.name, TypeSpec.of(arg.type, shapes.shape(arg)), arg)
        for argument, arg in zip(function.arguments, call.args, strict=True)
    }
    body, result = with_one_exit(function, names, context.functions)
    body = st.rewrite_statements(body, lambda stmt: stmt.body if isinstance(stmt, st.Block) else (stmt,))
    fresh = {name: names.fresh(name) for name in st.declared_variables(body)}
    *statements, last = st.rewrite_expressions(
        st.renamed((*body, st.Return(result)), fresh),
        lambda expr: ex.bottom_up(ex.substituted(expr, values), shapes.answered),
    )
    code.add(statements)
    return last.expressions()[0] if result else Expr(type=VOID)


def _as_branches(code: Writer, lazy: Expr) -> Expr:
    """`?:`, `&&` or `||` as an `if`, so that statements can go in its arms."""
    chosen = code.declare("chosen", TypeSpec.of(lazy.type))
    if isinstance(lazy, ex.Conditional):
        code("if (test) x = a; else x = b;", x=chosen, test=lazy.test, a=lazy.then, b=lazy.otherwise)
    elif isinstance(lazy, ex.Binary):
        text = f"x = a != 0; if ({'x' if lazy.op == '&&' else '!x'}) x = b != 0;"
        code(text, x=chosen, a=lazy.left, b=lazy.right)
    return chosen
