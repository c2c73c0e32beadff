"""Stan's embedded Laplace approximations. They take up to two functions, each with a tuple of its arguments."""

from __future__ import annotations

from collections.abc import Callable

from slicstan.errors import SlicStanError
from slicstan.syntax.expressions import Call, Expr, TupleLiteral
from slicstan.syntax.statements import Function
from slicstan.syntax.types import INT, MATRIX, REAL, VECTOR, Type, tuple_of
from slicstan.types.build import member
from slicstan.types.signatures import promotes
from slicstan.types.solvers import callback, solver_argument

_COUNTS = (INT.array(), INT.array(), VECTOR)
_LIKELIHOODS = {"bernoulli_logit": _COUNTS, "poisson_log": _COUNTS, "neg_binomial_2_log": (*_COUNTS, VECTOR)}
_CONTROLS = tuple_of((VECTOR, REAL, INT, INT, INT, INT))
_OWN_LIKELIHOOD: dict[str, tuple[Type, ...]] = {
    **{name: () for tol in ("", "_tol") for name in (f"laplace_marginal{tol}", f"laplace_latent{tol}_rng")},
    **{
        name: types
        for family, types in _LIKELIHOODS.items()
        for tol in ("", "_tol")
        for name in (f"laplace_marginal{tol}_{family}_lpmf", f"laplace_latent{tol}_{family}_rng")
    },
}
"""The arguments that stand in place of a likelihood function, if any do."""


def is_laplace(name: str) -> bool:
    return name in _OWN_LIKELIHOOD


def check_laplace(
    name: str, call: Call, check: Callable[[Expr], Expr], named: Callable[[Expr], list[Function]]
) -> Call:
    own, has_controls = _OWN_LIKELIHOOD[name], "_tol" in name
    start = len(own) or 2
    if len(call.args) != start + 3 + has_controls:
        first = ", ".join(f"`{wanted}`" for wanted in own) or "a likelihood function and a tuple of its arguments"
        cause = f"`{name}` takes {first}, the Hessian's block size, a covariance function and a tuple of its arguments"
        raise SlicStanError(cause + ", and a tuple of controls" * has_controls + ".", call.span)

    def plain(at: int, wanted: Type) -> Expr:
        return solver_argument(name, at, check(call.args[at]), wanted)

    def with_arguments(at: int, leading: tuple[Type, ...], result: Type) -> tuple[Expr, Expr]:
        packed = check(call.args[at + 1])
        if packed.type.rank or not packed.type.members:
            raise SlicStanError(f"`{name}` needs a tuple here.", packed.span, hint="One argument reads `(x,)`.")
        given = [member(packed, number + 1) for number in range(len(packed.type.members))]
        function, items = callback(name, call.args[at], named(call.args[at]), leading, given, result)
        wanted = tuple_of(item.type for item in items)
        is_accepted = wanted == packed.type or promotes(packed.type, wanted)
        return function, packed if is_accepted else TupleLiteral(items, type=wanted, span=packed.span)

    args = [plain(at, wanted) for at, wanted in enumerate(own)] or [*with_arguments(0, (VECTOR,), REAL)]
    args += plain(start, INT), *with_arguments(start + 1, (), MATRIX)
    args += [plain(start + 3, _CONTROLS)] if has_controls else []
    return Call(name, tuple(args), type=VECTOR if name.endswith("_rng") else REAL, span=call.span)


def tolerance(call: Call) -> list[Expr]:
    """The one real that must be data, or the tuple that holds it."""
    controls = call.args[-1]
    return [controls.items[1] if isinstance(controls, TupleLiteral) else controls] if "_tol" in call.name else []
