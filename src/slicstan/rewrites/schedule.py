"""The rewrites, in the order in which they run."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.lowering.context import Context
from slicstan.lowering.simplify import simplify
from slicstan.rewrites.base import Advice, Rewrite
from slicstan.rewrites.centring import NON_CENTRING
from slicstan.rewrites.conjugacy import INTEGRATING, PRECONDITIONING
from slicstan.syntax.statements import Body

REWRITES: tuple[Rewrite, ...] = (*INTEGRATING, *PRECONDITIONING, NON_CENTRING)
SWITCHES = ("forward-sampling", *[rewrite.name for rewrite in REWRITES], "tuning", "laplace")
"""What `disable` can name."""


def rewrite(body: Body, context: Context, advice: Advice, disabled: Collection[str]) -> Body:
    for name, apply, _ in REWRITES:
        if name not in disabled and (rewritten := apply(body, context, advice)) is not body:
            body = simplify(rewritten, context)
    return body


def wants_advice(context: Context) -> bool:
    """Whether a rewrite met something on which advice could change its mind."""
    topics = {decision.topic for decision in context.decisions}
    return any(rewrite.takes_advice and rewrite.name in topics for rewrite in REWRITES)
