"""An outcome is an input on the left of `~`."""

from __future__ import annotations

from slicstan.analysis.places import density_of, written_place
from slicstan.lowering.summands import apart
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Convert, Expr, Index, Unary, Var
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Body, Decl, Role, Stmt
from slicstan.types.signatures import FLATTENINGS


def outcomes(body: Body) -> list[str]:
    """Their public names."""
    terms = [term for stmt in st.walk(body) for term in apart(stmt)]
    modelled = {variable_of(place) for stmt in terms if (place := modelled_place(stmt))}
    inputs = [stmt.name for stmt in st.walk(body) if isinstance(stmt, Decl) and stmt.role == Role.INPUT]
    return [stem(name) for name in inputs if name in modelled]


def ordinal_outcomes(body: Body) -> set[str]:
    places = [(density_of(stmt), modelled_place(stmt)) for stmt in st.walk(body)]
    return {stem(variable_of(place)) for density, place in places if density and place and "ordered_" in density.name}


def modelled_place(stmt: Stmt | None) -> Var | Index | None:
    """The variable, or the part of one, that a statement gives a distribution.

    Unlike `written_place`, it looks through reshapes that change the order of the elements.
    """
    density = density_of(stmt)
    left: Expr | None = density.args[0] if density else None
    while True:
        match left:
            case Convert(inner) | Unary("'", inner):
                left = inner
            case Call(name, (inner,)) if name in (*FLATTENINGS, "to_matrix"):
                left = inner
            case Var() | Index(Var()):
                return left
            case _:
                return place if left and isinstance(place := written_place(left), Index) else None


def variable_of(place: Var | Index) -> str:
    root = place.base if isinstance(place, Index) else place
    assert isinstance(root, Var)
    return root.name
