"""Replaces an input that is the width of a table of latents by its value, so that each column is a varying effect."""

from __future__ import annotations

from slicstan.analysis.formula import MOST_UNROLLED
from slicstan.lowering.context import Context
from slicstan.passes.conjugacy.cost_model import Sizes
from slicstan.passes.conjugacy.plates import is_free
from slicstan.passes.rewrite import DataFacts
from slicstan.passes.staging import parameters
from slicstan.source import NOWHERE, commented
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr, Var, substituted
from slicstan.syntax.statements import Body
from slicstan.types.build import integer


def with_widths_known(body: Body, context: Context, data_facts: DataFacts) -> Body | None:
    """None if there is no such input. The new program refuses any other value for one."""
    if data_facts.inputs is None or data_facts.is_for_stanli:  # There, `sparse` takes any width.
        return None
    flow = context.flow(body)
    sizes, widths = Sizes(flow, data_facts), dict[str, Expr]()
    for decl in parameters(flow).values():
        if is_free(decl) and len(decl.spec.shape) == 2:
            size = min(decl.spec.shape, key=lambda size: sizes.of(size) or 0)
            if (
                isinstance(size, Var)
                and size.name in sizes.inputs
                and 0 < (width := sizes.of(size) or 0) <= MOST_UNROLLED
            ):
                widths[size.name] = integer(width)
    if not widths:
        return None
    code = context.writer(commented(NOWHERE, "The columns of a table of latents are written out one by one."))
    for name, number in widths.items():
        text = 'if (given != number) reject("This program was made for a size of ", number, ", not ", given);'
        code(text, given=flow.decls[name].var, number=number)
    return *code.body, *st.rewrite_expressions(body, lambda expr: substituted(expr, widths))
