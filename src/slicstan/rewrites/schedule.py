"""The rewrites, in the order in which they run."""

from __future__ import annotations

from collections.abc import Collection

from slicstan.lowering.context import Context
from slicstan.lowering.simplify import simplify
from slicstan.rewrites.base import Advice, Rewrite
from slicstan.rewrites.centring import NON_CENTRING
from slicstan.rewrites.conjugacy import INTEGRATING, PRECONDITIONING
from slicstan.rewrites.economy import ECONOMIES
from slicstan.rewrites.padding import PADDING
from slicstan.syntax.statements import Body

REWRITES: tuple[Rewrite, ...] = (*INTEGRATING, *PRECONDITIONING, NON_CENTRING, *ECONOMIES, PADDING)
SWITCHES = ("forward-sampling", *[rewrite.name for rewrite in REWRITES], "tuning", "laplace", "thinning")
"""What `disable` can name."""


def rewrite(body: Body, context: Context, advice: Advice, disabled: Collection[str]) -> Body:
    for each in REWRITES:
        is_wanted = each.name not in disabled and not (each.is_done_by_stanli and advice.is_for_stanli)
        if is_wanted and (rewritten := each.apply(body, context, advice)) is not body:
            body = rewritten if each is PADDING else simplify(rewritten, context)
    return body
