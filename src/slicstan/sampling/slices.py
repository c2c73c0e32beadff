"""The part of a Stan program that computes some outputs from the parameters."""

from __future__ import annotations

from collections.abc import Iterable

from slicstan.analysis.dataflow import Flow, needed_by
from slicstan.analysis.effects import Effect
from slicstan.depth import with_deep_stack
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled, with_stan
from slicstan.stan.program import StanProgram, without_constraint
from slicstan.syntax.statements import Body, rewrite_statements


@with_deep_stack
def computing(program: Compiled, outputs: Iterable[Variable]) -> Compiled:
    """It has the same inputs and coordinates, and no model block."""
    stan, flow = program.stan, Flow(program.stan.body, program.context.effects)
    nodes = iter(flow.top)
    blocks = StanProgram._fields[1:]
    tops = {block: [next(nodes) for _ in getattr(stan, block)] for block in blocks}
    names = {variable.decl.name for variable in outputs}
    once = {*tops["transformed_data"]}
    roots = [node for node in flow.statements if node.variable in names]
    # Leaving out one of the run's own random numbers would change the others.
    roots += [node for node in flow.statements if Effect.DRAWS in node.effect and node.outermost in once]
    kept = needed_by([*roots, *tops["parameters"]])

    def sliced(block: str) -> Body:
        return rewrite_statements(flow.sliced(kept, tops[block]), without_constraint) if tops[block] else ()

    computed = ("transformed_data", "transformed_parameters", "generated_quantities")
    return with_stan(program, stan._replace(model=(), **{block: sliced(block) for block in computed}))  # type: ignore[arg-type]


def without_outputs(program: Compiled) -> Compiled:
    """It has the same density."""
    return with_stan(program, program.stan._replace(generated_quantities=()))


@with_deep_stack
def determined(program: Compiled) -> list[Variable]:
    """The outputs that the parameters and the data decide, with no random number."""
    flow = Flow(program.stan.body, program.context.effects)
    random = flow.dependent_on(node for node in flow.statements if Effect.DRAWS in node.effect)
    names = {node.variable for node in random}
    return [variable for variable in program.interface.outputs if variable.decl.name not in names]
