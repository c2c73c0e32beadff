"""A rough sense of what is worth computing only once."""

from __future__ import annotations

from slicstan.syntax.expressions import Binary, Call, Expr, subexpressions
from slicstan.types.signatures import SIZE_QUERIES

_FREE_PREFIXES = ("rep_", "zeros_", "ones_")
_FREE = frozenset((*SIZE_QUERIES, "pi", "negative_infinity", "positive_infinity"))


def is_costly(*roots: Expr) -> bool:
    """Whether there is more to it than scalar arithmetic and moving numbers about."""
    return any(_is_costly_step(expr) for expr in subexpressions(*roots))


def _is_costly_step(expr: Expr) -> bool:
    if type(expr) is Call:
        is_clamp = expr.name in ("min", "max") and len(expr.args) == 2
        return expr.is_user or not (is_clamp or expr.name in _FREE or expr.name.startswith(_FREE_PREFIXES))
    return type(expr) is Binary and not expr.type.is_scalar


def node_count(expr: Expr) -> int:
    return sum(1 for _ in subexpressions(expr))
