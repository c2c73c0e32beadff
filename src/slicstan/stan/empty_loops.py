"""A detour for the loops that stanli turns into one vectorised density.

That density checks its arguments even if the loop has no turn, and stanli refuses it over no ints. Such loops are
too common for the test to clutter the Stan that users read, so only the engine sees it.
"""

from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, subexpressions
from slicstan.syntax.statements import Stmt
from slicstan.types.build import binary, constant


def entry_test(stmt: Stmt) -> Expr | None:
    """Whether the loop has a turn, if it may be such a loop once stanc has dropped its copies."""
    if not isinstance(stmt, st.For) or not any(isinstance(inner, (st.Tilde, st.AddTarget)) for inner in stmt.body):
        return None
    first, last = constant(stmt.first), constant(stmt.last)
    if first is not None and last is not None and first <= last:
        return None
    # The user's functions may print, and the test would repeat them.
    if any(isinstance(part, Call) and part.is_user for part in subexpressions(stmt.first, stmt.last)):
        return None
    return binary("<=", stmt.first, stmt.last)
