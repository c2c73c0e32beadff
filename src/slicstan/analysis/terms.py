"""The separate terms that a statement adds to the log density."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from slicstan.analysis.dataflow import Node
from slicstan.analysis.shapes import Functions
from slicstan.syntax.expressions import Binary, Call, Expr, Var, is_lazy, substituted, unconverted, variables
from slicstan.syntax.statements import Return

_MOST_REPEATED_CALLS = 32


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
    if not (opened := _opened(call, functions)):
        return None
    value, arguments = opened
    # If `f` reads its argument twice, each level of `f(f(f(x)))` doubles the formula.
    repeated = [arguments[name] for name, uses in Counter(variables(value)).items() if uses > 1]
    return None if _has_many_calls(repeated, functions) else substituted(value, arguments)


def _opened(call: Call, functions: Functions) -> tuple[Expr, dict[str, Expr]] | None:
    function = functions.get(call.name)
    match function.body if function else ():
        case (Return(Expr() as value),) if function and not _calls_user_function(value):
            return value, {a.name: arg for a, arg in zip(function.arguments, call.args, strict=True)}
    return None


def _has_many_calls(roots: list[Expr], functions: Functions) -> bool:
    """With each counted as often as a formula would repeat it."""
    pending, count = list(roots), 0
    while pending and count <= _MOST_REPEATED_CALLS:
        expr = pending.pop()
        opened = _opened(expr, functions) if isinstance(expr, Call) else None
        count += bool(opened)
        pending += [opened[1][name] for name in variables(opened[0])] if opened else expr.children()
    return count > _MOST_REPEATED_CALLS


def _calls_user_function(expr: Expr) -> bool:
    return (isinstance(expr, Call) and expr.is_user) or any(map(_calls_user_function, expr.children()))


def always_evaluated(*roots: Expr) -> Iterator[Expr]:
    """The subexpressions that no `?:`, `&&` or `||` can skip."""
    pending = list(roots)
    while pending:
        expr = pending.pop()
        yield expr
        pending += expr.children()[:1] if is_lazy(expr) else expr.children()
