"""The translation to Stan's blocks."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.effects import called_functions
from slicstan.lowering.context import Context
from slicstan.lowering.shred import Shred, Shreds
from slicstan.lowering.tidy import tidied, with_constraints, with_locals_hidden
from slicstan.stan.program import StanProgram
from slicstan.syntax.statements import Body, Function


def to_blocks(shreds: Shreds, context: Context) -> StanProgram:
    def laid_out(shred: Shred, *, hides_locals: bool = False) -> Body:
        body = tidied(with_constraints(shred.body, shred.exports, context))
        return with_locals_hidden(body, shred.exports) if hides_locals else body

    program = StanProgram(
        (),
        tuple(shreds.inputs),
        laid_out(shreds.transformed_data),
        tuple(shreds.parameters),
        laid_out(shreds.transformed_parameters, hides_locals=True),
        laid_out(shreds.model),
        laid_out(shreds.generated_quantities, hides_locals=True),
    )
    return program._replace(functions=_used_functions(program, context))


def _used_functions(program: StanProgram, context: Context) -> tuple[Function, ...]:
    """Each after those that it calls, as far as recursion allows."""
    used: list[Function] = []
    seen: set[str] = set()

    def visit(body: Body) -> None:
        for name in called_functions(body):
            if name not in seen:
                seen.add(name)
                function = context.functions[name]
                visit(function.body)
                used.append(replace(function, body=tidied(function.body)))

    for _, body in program.blocks():
        visit(body)
    return tuple(used)
