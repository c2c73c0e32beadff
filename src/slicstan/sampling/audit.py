"""Checks a few of a run's draws with the reference interpreter: for ints that overflow, and for faults of stanli.

The interpreter is slow. So after a cheap run it looks only where parameters decide what runs, which is where most of
those faults lie. It may give no verdict. Its arithmetic is not Stan's, so what it finds is only a warning.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

import numpy as np

from slicstan.analysis.dataflow import Flow, Node, needed_by
from slicstan.analysis.effects import Effect
from slicstan.analysis.levels import levelled_flow
from slicstan.depth import with_deep_stack
from slicstan.engines.base import Draws, EngineFailure, parameters_at
from slicstan.engines.preflight import Preflight
from slicstan.engines.stanli_checked import load
from slicstan.errors import SlicStanError
from slicstan.pipeline import Compiled, with_stan
from slicstan.sampling.failures.outside_support import data_outside_support
from slicstan.sampling.tuning.cost import gradient_cost, step_cost
from slicstan.sampling.tuning.target import Target
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given, given_or_central
from slicstan.semantics.values import Value
from slicstan.stan.program import StanProgram, without_constraint
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role
from slicstan.syntax.types import Level

COSTLY_RUN = 1e7
"""In microseconds, as the cost model counts them. Beside such a run, a whole audit costs little."""
_MOST_STATEMENTS = 6_000
"""In one run of the interpreter: about a second."""
_DENSITY_TOLERANCE, _OUTPUT_TOLERANCE, _ROUNDING = 0.01, 1e-4, 1e-7
_UP_TO_SIGNS = ("eigenvectors", "eigendecompose", "svd")
"""The starts of the names of functions that two libraries can answer differently, and both be right."""
_Inputs = Mapping[str, Value]
_Draw = tuple[int, int]


def audit(
    program: Compiled, inputs: _Inputs, draws: Draws, *, is_stanli: bool, may_overflow: bool, target: Target | None
) -> list[str]:
    """A warning for each thing that is wrong. Nothing that happens here may cost the finished fit.

    `may_overflow` is the finding of `Preflight` before the run. A tuned run has a `target`, which knows its cost.
    """
    warnings, inputs = [], program.with_tables(inputs)
    try:
        warnings += Preflight(program, inputs).overflows_in(draws.variables) if may_overflow else []
        warnings += data_outside_support(program, inputs)
        if is_stanli and (wrong := _disagreements(program, inputs, draws, target)):
            cause = f"The engine, stanli, and the reference interpreter disagree on {' and '.join(wrong)}"
            warnings.append(f"{cause}, so these draws may be wrong. Compare them with those of the engine `cmdstan`.")
    except Exception as error:
        warnings.append(f"The check of the draws by the reference interpreter broke off: {error!r}.")
    return warnings


@with_deep_stack
def _disagreements(program: Compiled, inputs: _Inputs, draws: Draws, target: Target | None) -> list[str]:
    """What the engine got wrong, if the interpreter is right."""
    gradient = target.gradient_cost if target else gradient_cost(program.stan, inputs)
    step = step_cost(gradient, 0 if draws.points is None else draws.points.shape[-1])
    is_thorough = draws.statistics["n_leapfrog__"].sum() * step >= COSTLY_RUN
    if not (is_thorough or program.stan.functions or any(map(_tests, st.walk(program.stan.body)))):
        return []
    source = levelled_flow(program.elaborated, program.context.effects)
    # The interpreter has neither the engine's random numbers nor its solvers' errors.
    if any(node.draws_per_run or Effect.SOLVES in node.effect for node in source.statements):
        return []
    if _has_arbitrary_signs(program):
        return []
    densities = draws.statistics["lp__"]
    picks = [divmod(int(at), densities.shape[1]) for at in (densities.argmin(), 0, densities.argmax())]
    core, found = levelled_flow(program.core[0], program.context.effects), []
    with suppress(SlicStanError, EngineFailure):
        if is_thorough or not core.feeding_densities.isdisjoint(_forks(core)):
            found += ["the density"] * _has_other_density(program, inputs, draws, picks)
    suspects = source.nodes if is_thorough else _forks(source)
    with suppress(SlicStanError):
        found += [f"`{name}`" for name in _other_outputs(program, source, suspects, inputs, draws, picks)]
    return found


def _has_arbitrary_signs(program: Compiled) -> bool:
    written = chain(program.elaborated, *[function.body for function in program.context.functions.values()])
    parts = ex.subexpressions(*st.all_expressions(written))
    return any(isinstance(part, ex.Call) and part.name.startswith(_UP_TO_SIGNS) for part in parts)


def _tests(stmt: st.Stmt) -> list[ex.Expr]:
    """What decides which parts of a statement run. The user's functions may have tests of their own."""
    tests = list(stmt.expressions()) if isinstance(stmt, (st.If, st.While)) else []
    for expr in ex.subexpressions(*stmt.expressions()):
        if ex.is_lazy(expr):
            tests.append(expr.children()[0])
        elif isinstance(expr, ex.Truncated):
            tests += [expr.density.args[0], *filter(None, (expr.lower, expr.upper))]
    return tests


def _forks(flow: Flow) -> Iterator[Node]:
    """The statements in which unknowns decide what runs."""
    for node in flow.statements:
        assert node.stmt is not None
        calls = ex.outermost(node.stmt.expressions(), lambda expr: isinstance(expr, ex.Call) and expr.is_user)
        tests = [*_tests(node.stmt), *(calls if Effect.STEPS in node.effect else ())]
        values = [node.values[name] for name in ex.variables(*tests) if name in node.values]
        if any(value.level > Level.DATA for value in values):
            yield node


def _has_other_density(program: Compiled, inputs: _Inputs, draws: Draws, picks: list[_Draw]) -> bool:
    if draws.points is None or not program.interface.parameters:
        return False
    expected = np.array(_densities(program, inputs, draws, picks))
    expected += load(_only_parameters(program), inputs, 0).gradients(np.array([draws.points[p] for p in picks]))[0]
    offsets = np.array([draws.statistics["lp__"][pick] for pick in picks]) - expected
    return bool(np.isfinite(offsets).all() and np.ptp(offsets) > _DENSITY_TOLERANCE + _ROUNDING * abs(expected).max())


def _only_parameters(program: Compiled) -> Compiled:
    """The declarations of the parameters and what they need. Its density is the Jacobian of their constraints."""
    stan = program.stan
    flow = Flow((*stan.transformed_data, *stan.parameters), program.context.effects)
    prepared, declared = flow.top[: len(stan.transformed_data)], flow.top[len(stan.transformed_data) :]
    needed = st.rewrite_statements(flow.sliced(needed_by(declared), prepared), without_constraint)
    read = set(ex.variables(*st.all_expressions((*stan.data, *needed, *stan.parameters))))
    data = tuple(stmt for stmt in stan.data if isinstance(stmt, st.Decl) and stmt.name in read)
    return with_stan(program, StanProgram(stan.functions, data, needed, stan.parameters, (), (), ()))


def _densities(program: Compiled, inputs: _Inputs, draws: Draws, picks: list[_Draw]) -> list[float]:
    stan, densities = program.stan, []
    prepared = Interpreter(stan.functions, given_or_central(inputs), most_statements=_MOST_STATEMENTS)
    prepared.run((*stan.data, *stan.transformed_data))
    for pick in picks:
        supply = given_or_central(inputs, parameters_at(program, draws.variables, pick))
        interpreter = Interpreter(stan.functions, supply, most_statements=_MOST_STATEMENTS)
        interpreter.state = dict(prepared.state)
        for block in (stan.parameters, stan.transformed_parameters, stan.model):
            interpreter.run(block)
        densities.append(interpreter.target + interpreter.jacobian)
    return densities


def _other_outputs(
    program: Compiled, flow: Flow, suspects: Iterable[Node], inputs: _Inputs, draws: Draws, picks: list[_Draw]
) -> Iterator[str]:
    """The source is run at the drawn unknowns, so this checks the rewrites as well."""
    random = flow.dependent_on([node for node in flow.statements if Effect.DRAWS in node.effect])
    suspected = flow.dependent_on(suspects) - random
    drawn = {v.name: draws.variables[v.stan_name] for v in program.interface.outputs if v.stan_name in draws.variables}
    wanted = [name for name, decl in flow.decls.items() if decl.is_output and decl.role == Role.ASSIGNED]
    wanted = [name for name in wanted if stem(name) in drawn and flow.final[name] in suspected]
    body = flow.sliced(needed_by(flow.final[name] for name in wanted))
    for pick in picks if wanted else ():
        given = Given(inputs, {name: values[pick] for name, values in drawn.items()}, {})
        interpreter = Interpreter(program.context.functions.values(), given, most_statements=_MOST_STATEMENTS)
        interpreter.run(body)
        for name in list(wanted):
            actual, expected = np.ravel(drawn[stem(name)][pick]), np.ravel(interpreter.state[name])
            if actual.size == expected.size and _differ(actual, expected):
                wanted.remove(name)
                yield stem(name)


def _differ(actual: Value, expected: Value) -> bool:
    """Far in a tail, one of the two may overflow first."""
    is_compared = np.isfinite(actual) & np.isfinite(expected)
    return not np.allclose(actual[is_compared], expected[is_compared], _OUTPUT_TOLERANCE, _OUTPUT_TOLERANCE)
