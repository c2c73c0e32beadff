"""What is allowed in a program, but is often a mistake. Each check stays silent where it cannot tell."""

from __future__ import annotations

import re

from slicstan.analysis.dataflow import Flow
from slicstan.analysis.levels import levelled_flow
from slicstan.depth import with_deep_stack
from slicstan.explain.placement import users_place
from slicstan.explain.warnings.densities import missing_jacobians, missing_priors
from slicstan.explain.warnings.doubt import Doubt
from slicstan.explain.warnings.jumps import jumps
from slicstan.explain.warnings.slips import integer_divisions, unassigned_reads, unused_inputs
from slicstan.forward.sampling import TOPIC
from slicstan.library import bundled_path
from slicstan.pipeline import Compiled
from slicstan.syntax.names import stem

__all__ = ["Doubt", "doubts", "doubts_about"]

_ALLOWANCE = re.compile(r"//\s*allow:([\w\s,-]*)")


@with_deep_stack
def doubts_about(compiled: Compiled) -> list[Doubt]:
    return doubts(compiled, levelled_flow(compiled.elaborated, compiled.context.effects))


def doubts(compiled: Compiled, flow: Flow) -> list[Doubt]:
    """In the order of the source. A function's lines count once, however often it is called."""
    functions = compiled.core[1].functions
    flows = [flow, *[Flow(function.body, flow.effects) for function in functions.values()]]
    found = [
        *missing_priors(flow),
        *unused_inputs(compiled.checked),
        *[doubt for each in flows for doubt in unassigned_reads(each)],
        *integer_divisions(compiled.checked),
        *missing_jacobians(flow, functions),
        *jumps(flow, functions, _drawn_forward(compiled, flow)),
    ]
    distinct = {(doubt.span, doubt.cause): doubt for doubt in found if _is_wanted(doubt)}
    return sorted(distinct.values(), key=lambda doubt: users_place(doubt.span).start)


def _drawn_forward(compiled: Compiled, flow: Flow) -> set[str]:
    """One declaration can have several names, so the decision's text tells which it is about."""
    made = [each for each in compiled.context.decisions if each.topic == TOPIC and each.is_applied]
    named = {(each.span, name) for each in made for name in each.text.split("`")[1:2]}
    return {name for name, decl in flow.decls.items() if (decl.span, stem(name)) in named}


def _is_wanted(doubt: Doubt) -> bool:
    source = doubt.span.source
    if not source.text or bundled_path(source):
        return False
    line = source.text.find("\n", doubt.span.end)
    allowances = _ALLOWANCE.findall(source.text[doubt.span.start : None if line < 0 else line])
    return doubt.kind not in " ".join(allowances).replace(",", " ").split()
