"""The paper's theorems, as checks on one program."""

import numpy as np
import stanli

from slicstan.analysis.effects import Effect, call_effect
from slicstan.analysis.levels import levelled_flow
from slicstan.semantics.faults import Rejection
from slicstan.semantics.runs import run
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.names import stem
from slicstan.syntax.operators import BINARY_FUNCTIONS
from slicstan.syntax.types import INT, Level
from slicstan.types.build import indexed_type
from slicstan.types.signatures import promotes, stan_result
from support.running import (
    Inventing,
    SharedRandomness,
    assert_same_meaning,
    compiled_plainly,
    rounding,
    run_source,
    run_stan,
)


def types_are_preserved(compiled, data):
    for body in (compiled.elaborated, *[body for _, body in compiled.stan.blocks()]):
        for stmt in st.walk(body):
            if isinstance(stmt, st.Assign):
                assert stmt.value.type == stmt.place.type or promotes(stmt.value.type, stmt.place.type)
            if isinstance(stmt, (st.If, st.While, st.For)):
                assert all(expr.type == INT for expr in stmt.expressions())
            for expr in ex.subexpressions(*stmt.expressions()):
                assert _derived_type(expr) == expr.type, expr
    stanli.stan_to_mir(compiled.listing.text)


def _derived_type(expr):
    types = tuple(child.type for child in expr.children())
    match expr:
        case ex.Binary(op):
            return stan_result(BINARY_FUNCTIONS[op], types)
        case ex.Call(name) if not expr.is_user:
            return stan_result(name, types)
        case ex.Index():
            return indexed_type(types[0], [index.is_scalar for index in types[1:]])
    return expr.type


def nothing_flows_down(compiled, data):
    """Runs of the source that agree up to a level give the same values up to that level.

    Whatever a parameter changes is among the outputs.
    """
    flow = levelled_flow(compiled.elaborated, compiled.context.effects)
    source_names = {stmt.name for stmt in compiled.checked.body if isinstance(stmt, st.Decl)}
    levels = {name: flow.final[name].level for name in source_names & flow.decls.keys()}
    once = {call.span for call in _calls(compiled.elaborated) if call.per_run}

    def state(parameter_seed, draw_seed):
        given = Inventing(data, compiled.context.public_names, np.random.default_rng(parameter_seed))
        per_run, per_draw = SharedRandomness(), SharedRandomness(draw_seed)
        done = run(
            compiled.checked.functions,
            [compiled.checked.body],
            given,
            lambda call, args: (per_run if call.span in once else per_draw)(call, args),
        )
        return done.state, done.target

    try:
        first, other_parameters = state(0, 0), state(1, 1)
        other_draws = state(0, 1) if "_rng" in compiled.source.text else first
    except Rejection:
        return
    np.testing.assert_equal(first[1], other_draws[1])
    outputs = {variable.name for variable in compiled.interface.outputs}
    for name, level in levels.items():
        if level <= Level.MODEL:
            np.testing.assert_equal(first[0][name], other_draws[0][name])
        if level == Level.DATA or stem(name) not in outputs:
            np.testing.assert_equal(first[0][name], other_parameters[0][name])


def _calls(body):
    return [expr for expr in ex.subexpressions(*st.all_expressions(body)) if isinstance(expr, ex.Call)]


def shreds_have_one_level(compiled, data):
    """A block writes only its own variables, reads nothing from a later block, and does only its own kind of work."""
    earlier = set()
    for title, body in compiled.stan.blocks():
        own = set(st.declared_variables(body))
        assert st.assigned_variables(body) <= own
        assert set(ex.variables(*st.all_expressions(body))) <= own | earlier
        has_density = any(isinstance(stmt, (st.Tilde, st.AddTarget)) for stmt in st.walk(body))
        assert title == "model" or not has_density
        for call in _calls(body):
            if call_effect(call, compiled.context.effects) & Effect.DRAWS:
                assert title == ("transformed data" if call.per_run else "generated quantities")
        if title != "model":
            earlier |= {stmt.name for stmt in body if isinstance(stmt, st.Decl)}


def meaning_is_preserved(compiled, data):
    assert_same_meaning(compiled, data)


THEOREMS = (types_are_preserved, nothing_flows_down, shreds_have_one_level, meaning_is_preserved)


def optimising_keeps_the_meaning(compiled, data, *, disable=()):
    """The optimiser accepts the same programs. If it keeps the parameters, it keeps the density up to a constant."""
    options = {"optimize": True, "infer_bounds": compiled.options.infer_bounds, "disable": disable}
    optimised = compiled_plainly(compiled.source.text, **options)
    assert [v.name for v in optimised.interface.outputs] == [v.name for v in compiled.interface.outputs]
    if optimised.listing.text == compiled.listing.text:
        return
    shreds_have_one_level(optimised, data)
    stanli.stan_to_mir(optimised.listing.text)
    if [v.name for v in optimised.interface.parameters] == [v.name for v in compiled.interface.parameters]:
        runs = [run_source(compiled, data, seed) for seed in (0, 1)]
        if all(expected and np.isfinite(expected.target) for expected, _ in runs):
            gaps = [run_stan(optimised, data, point).target - expected.target for expected, point in runs]
            np.testing.assert_allclose(*gaps, atol=rounding(runs))
