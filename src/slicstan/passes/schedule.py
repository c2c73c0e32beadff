"""The rewrites, in the order in which they run."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from slicstan.lowering.context import Context, Decision
from slicstan.lowering.simplify import simplify
from slicstan.passes.centring import NON_CENTRING
from slicstan.passes.conjugacy import INTEGRATING, PRECONDITIONING
from slicstan.passes.optimisations import OPTIMISATIONS
from slicstan.passes.oversize import oversize
from slicstan.passes.padding import PADDING
from slicstan.passes.rewrite import DataFacts, Rewrite
from slicstan.syntax.statements import Body

REWRITES: tuple[Rewrite, ...] = (*INTEGRATING, *PRECONDITIONING, NON_CENTRING, *OPTIMISATIONS, PADDING)
SWITCHES = (
    "forward-sampling",
    *[rewrite.name for rewrite in REWRITES],
    "bounded-latents",
    "tuning",
    "laplace",
    "standardising",
)
"""What `disable` can name."""


def rewrite(body: Body, context: Context, data_facts: DataFacts, disabled: Collection[str]) -> Body:
    too_large = oversize(body)
    data_facts = replace(data_facts, may_relax_bounds="bounded-latents" not in disabled)
    for each in REWRITES:
        if each.name in disabled or (each.is_done_by_stanli and data_facts.is_for_stanli):
            continue
        if too_large and (too_large.stops_all or each in (*INTEGRATING, *PRECONDITIONING)):
            context.decisions.append(Decision(each.name, too_large.span, too_large.reason, is_applied=False))
        elif (rewritten := each.apply(body, context, data_facts)) is not body:
            body = rewritten if each is PADDING else simplify(rewritten, context)
    return body
