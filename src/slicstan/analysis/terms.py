"""The separate terms that a statement adds to the log density."""

from __future__ import annotations

from collections.abc import Iterator

from slicstan.analysis.dataflow import Node
from slicstan.analysis.shapes import Functions
from slicstan.syntax.expressions import Binary, Call, Expr, Var, is_lazy, substituted, unconverted
from slicstan.syntax.statements import Return


def summands(expr: Expr, at: Node, functions: Functions) -> Iterator[tuple[Expr, Node]]:
    """Each with the statement that computes it. Looks through `+`, variables, and functions that are one `return`."""
    pending, seen = [(expr, at)], set()
    while pending:
        expr, at = pending.pop()
        expr = unconverted(expr)
        if isinstance(expr, Binary) and expr.op in ("+", "-"):
            pending += [(expr.right, at), (expr.left, at)] if expr.op == "+" else [(expr.left, at)]
        elif isinstance(expr, Var) and (value := at.values[expr.name]).whole_value:
            if value not in seen:
                seen.add(value)
                pending.append((value.whole_value, value))
        elif isinstance(expr, Call) and (formula := as_formula(expr, functions)):
            pending.append((formula, at))
        else:
            yield expr, at


def as_formula(call: Call, functions: Functions) -> Expr | None:
    """The value of a call, if its function is one `return` that calls no other function of the user's."""
    function = functions.get(call.name)
    match function.body if function else ():
        case (Return(Expr() as value),) if function and not _calls_user_function(value):
            return substituted(value, {a.name: arg for a, arg in zip(function.arguments, call.args, strict=True)})
    return None


def _calls_user_function(expr: Expr) -> bool:
    return (isinstance(expr, Call) and expr.is_user) or any(map(_calls_user_function, expr.children()))


def always_evaluated(*roots: Expr) -> Iterator[Expr]:
    """The subexpressions that no `?:`, `&&` or `||` can skip."""
    pending = list(roots)
    while pending:
        expr = pending.pop()
        yield expr
        pending += expr.children()[:1] if is_lazy(expr) else expr.children()
