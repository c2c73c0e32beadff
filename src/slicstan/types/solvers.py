"""Stan's functions that take a function: ODE and algebraic solvers, quadrature, and parallel sums."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from slicstan.errors import Note, SlicStanError
from slicstan.syntax.expressions import Call, Expr, FunctionName
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function
from slicstan.syntax.types import FUNCTION, INT, REAL, VECTOR, Type
from slicstan.types.conversions import convert
from slicstan.types.overloads import best_matches

_REALS, _INTS = REAL.array(), INT.array()
_SLICED = Type("sliced")
"""Stands for the type of the array that `reduce_sum` cuts up."""


class _Solver(NamedTuple):
    own: tuple[Type, ...]
    """The arguments after the function. Any more are passed on to it, if the solver is variadic."""
    data_only: tuple[int, ...]
    """Positions in `own`."""
    callback: tuple[Type, ...]
    callback_result: Type
    result: Type
    sized_by: tuple[int, ...] | None = None
    """For each axis of the result, the position of the argument that is as long."""
    is_variadic: bool = True

    def with_controls(self, *controls: Type) -> _Solver:
        positions = range(len(self.own), len(self.own) + len(controls))
        return self._replace(own=(*self.own, *controls), data_only=(*self.data_only, *positions))


_TOLERANCES = (REAL, REAL, INT)
_ODE = _Solver((VECTOR, REAL, _REALS), (), (REAL, VECTOR), VECTOR, VECTOR.array(), (2, 0))
_DAE = _Solver((VECTOR, VECTOR, REAL, _REALS), (2, 3), (REAL, VECTOR, VECTOR), VECTOR, VECTOR.array(), (3, 0))
_ROOT = _Solver((VECTOR,), (), (VECTOR,), VECTOR, VECTOR, (0,))
_SUM = _Solver((_SLICED, INT), (), (_SLICED, INT, INT), REAL, REAL)
_PACKED = (_REALS, _REALS, _INTS)
_OLD_ODE = _Solver(
    (_REALS, REAL, _REALS, *_PACKED), (4,), (REAL, _REALS, *_PACKED), _REALS, REAL.array(2), (2, 0), False
)
_OLD_ROOT = _Solver((VECTOR, VECTOR, _REALS, _INTS), (2,), (VECTOR, VECTOR, _REALS, _INTS), VECTOR, VECTOR, (0,), False)
_INTEGRAL = _Solver((REAL, REAL, *_PACKED), (3,), (REAL, REAL, *_PACKED), REAL, REAL, (), False)
_MAP = _OLD_ROOT._replace(own=(VECTOR, VECTOR.array(), REAL.array(2), INT.array(2)), sized_by=None)

_VARIADIC = {f"ode_{method}": _ODE for method in ("rk45", "bdf", "adams", "ckrk")}
_VARIADIC |= {"dae": _DAE, "solve_newton": _ROOT, "solve_powell": _ROOT}
_SOLVERS = {
    **{name: [solver] for name, solver in _VARIADIC.items()},
    **{f"{name}_tol": [solver.with_controls(*_TOLERANCES)] for name, solver in _VARIADIC.items()},
    "ode_adjoint_tol_ctl": [_ODE.with_controls(REAL, VECTOR, REAL, VECTOR, REAL, REAL, *[INT] * 5)],
    **{
        f"integrate_ode{method}": [_OLD_ODE, _OLD_ODE.with_controls(REAL, REAL, REAL)]
        for method in ("_rk45", "_bdf", "_adams")
    },
    "integrate_ode": [_OLD_ODE],
    **{f"algebra_solver{method}": [_OLD_ROOT, _OLD_ROOT.with_controls(REAL, REAL, REAL)] for method in ("", "_newton")},
    "integrate_1d": [_INTEGRAL, _INTEGRAL.with_controls(REAL)],
    "reduce_sum": [_SUM],
    "reduce_sum_static": [_SUM],
    "map_rect": [_MAP],
}


def is_solver(name: str) -> bool:
    return name in _SOLVERS


def _solver(call: Call) -> _Solver | None:
    count = len(call.args) - 1
    fitting = (s for s in _SOLVERS.get(call.name, ()) if count == len(s.own) or (s.is_variadic and count > len(s.own)))
    return next(fitting, None)


def check_solver(call: Call, check: Callable[[Expr], Expr], named: Callable[[Expr], list[Function]]) -> Call:
    solver = _solver(call)
    if solver is None:
        listed = ", ".join(f"`{wanted}`" for wanted in _SOLVERS[call.name][0].own).replace("`sliced`", "an array")
        raise SlicStanError(f"`{call.name}` takes a function, and then {listed}.", call.span)
    candidates, args = named(call.args[0]), [check(arg) for arg in call.args[1:]]
    sliced = args[0].type if args[0].type.rank and not (args[0].type.is_complex or args[0].type.members) else _REALS
    own, leading = ([sliced if base == _SLICED else base for base in part] for part in (solver.own, solver.callback))
    own_args = [solver_argument(call.name, at + 1, args[at], wanted) for at, wanted in enumerate(own)]
    passed, rest = callback(
        call.name, call.args[0], candidates, tuple(leading), args[len(own) :], solver.callback_result
    )
    return Call(call.name, (passed, *own_args, *rest), type=solver.result, span=call.span)


def solver_argument(name: str, at: int, arg: Expr, wanted: Type) -> Expr:
    if conversion := convert(arg, wanted):
        return conversion[1]
    raise SlicStanError(f"Argument {at + 1} of `{name}` must be `{wanted}`, but it is `{arg.type}`.", arg.span)


def callback(
    name: str, written: Expr, candidates: list[Function], leading: tuple[Type, ...], given: list[Expr], result: Type
) -> tuple[Expr, tuple[Expr, ...]]:
    """The overload that takes the solver's `leading` arguments and then the `given` ones, and those converted."""
    fitting = {}
    for function in candidates:
        signature = tuple(argument.type for argument in function.arguments)
        if signature[: len(leading)] == leading and function.result == result:
            fitting[signature[len(leading) :]] = function
    matches = best_matches(fitting, given)
    if len(matches) != 1:
        listed = ", ".join(map(str, (*leading, *[arg.type for arg in given])))
        cause = f"`{name}` needs one function that takes ({listed}) and returns `{result}`."
        notes = [Note(function.span, f"`{stem(function.name)}` is defined here:") for function in candidates]
        raise SlicStanError(cause, written.span, notes=notes)
    return FunctionName(fitting[matches[0][0]].name, type=FUNCTION, span=written.span), matches[0][1]


def data_only_arguments(call: Call) -> list[Expr]:
    solver = _solver(call)
    return [call.args[position + 1] for position in solver.data_only] if solver else []


def arguments_passed_on(call: Call) -> dict[int, Expr]:
    """What a variadic solver hands to its function, by the position there."""
    solver = _solver(call)
    return dict(enumerate(call.args[len(solver.own) + 1 :], len(solver.callback))) if solver else {}


def shape_sources(call: Call) -> list[Expr] | None:
    solver = _solver(call)
    return None if solver is None or solver.sized_by is None else [call.args[at + 1] for at in solver.sized_by]
