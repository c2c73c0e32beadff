"""Which int inputs hold labels, and what a program may do with their codes.

A code may be an index, the outcome of a distribution over categories, or equal to another place on its axis. It may
be lowered by 1 on purpose. Categories with an order of their own may be scores, and be compared by that order.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from slicstan.analysis.axes import POINTING, Axes, Use
from slicstan.data.cells import Cells, read_number
from slicstan.data.decimals import looks_numeric
from slicstan.data.labels import are_codes, coding
from slicstan.data.lookup import Slot, line_of
from slicstan.errors import SlicStanError, warn
from slicstan.syntax.specs import SIDES
from slicstan.types.build import constant

_IDENTIFIER = re.compile(r"\d+[-_/]?[^\W\d_]{1,2}\d*|[^\W\d_]{1,3}[-_]?\d+")
"""Such as `102b` or `S7`, which is no slip among numbers."""


def holds_labels(slot: Slot, cells: Cells, axes: Axes) -> bool:
    """Whether the cells are labels by themselves, as opposed to numbers, among which any text is a slip."""
    if slot.spec.is_factor:
        return True
    if not cells.words or _limits(slot) == (0, 1) or refusing_use(slot, cells, axes):
        return False
    is_index, lower = axes.values_in(slot.name) is not None, _limits(slot)[0]
    if not slot.sizes:
        return is_index and bool(cells.is_text.any())
    if cells.is_text.any():
        text = [word for word in cells.words if read_number(word) is None and not looks_numeric(word)]
        are_ids = is_index and (len(text) > len(cells.words) / 2 or all(map(_IDENTIFIER.fullmatch, text)))
        return bool(cells.is_ordered or (text and (len(text) == len(cells.words) or are_ids)))
    # Categories that are numbers keep them where the program computes with them, if they are within the bounds.
    is_computed = any(use.kind in ("number", "constant", "end") and use.shift == 0 for use in axes.uses(slot.name))
    is_bounded = slot.spec.modifier("upper") is not None
    if is_computed and not (is_index and is_bounded) and _is_within_limits(slot, cells):
        return False
    return lower != 0 and (is_index or (cells.is_ordered and lower == 1))


def refusing_use(slot: Slot, cells: Cells, axes: Axes) -> Use | None:
    """A use in which no program can have meant a code."""
    uses = axes.uses(slot.name) if cells.words and slot.spec.type.kind == "int" else []
    # In `if (g[n] > 0) mu += a[g[n]];` the test may be there for other data.
    is_index = any(use.kind in POINTING for use in uses)

    def refuses(use: Use) -> bool:
        if use.kind == "test" or (use.kind == "constant" and use.constant is not None and use.constant < 1):
            return use.shift == 0 and not is_index
        return use.kind in ("count", "flag", "score") and (use.shift or 0) >= 0 and not _is_scale(slot, cells, use)

    return min(filter(refuses, uses), key=lambda use: use.kind == "score", default=None)


def check_uses(slot: Slot, cells: Cells, labels: Sequence[str], axes: Axes, *, is_ordered: bool) -> None:
    """`is_ordered` says whether the order of the labels is one that the data gave, or that of numbers or dates."""
    uses = [use._replace(text=f"shifted, and then {use.text}") if use.shift else use for use in axes.uses(slot.name)]
    for use in [use for use in uses if not _is_allowed(slot, cells, use, labels, is_ordered=is_ordered)][:1]:
        if slot.spec.is_factor:
            hint = "A factor's codes only tell its labels apart. Give the quantity as an input of its own."
            raise SlicStanError(f"`{slot.name}` is a factor, but here it is {use.text}.", use.span, hint=hint)
        if not are_codes(labels):
            cause = f"`{slot.name}` holds labels, but at {line_of(use.span, slot)} it is {use.text}."
            warn(f"{cause} There it stands for its code: {coding(labels)}. If that is wrong, give numbers.")
    if not is_ordered and any(use.kind == "ordinal" for use in uses):
        advice = "If that is wrong, give numbers or a Categorical."
        warn(f"`{slot.name}` is ordinal, and its labels are taken as sorted: {coding(labels, ' < ')}. {advice}")


def _is_allowed(slot: Slot, cells: Cells, use: Use, labels: Sequence[str], *, is_ordered: bool) -> bool:
    has_ranks = (cells.is_ordered and bool(cells.is_text.any())) or are_codes(labels)
    is_ranked = (is_ordered and use.kind == "order") or (has_ranks and use.kind == "end")
    if use.shift == 0:
        return use.kind in POINTING or is_ranked or (_is_scale(slot, cells, use) and has_ranks)
    is_outcome = use.kind in ("flag", "count") and has_ranks
    return use.shift == -1 and (len(labels) == 2 or use.kind == "index" or is_ranked or is_outcome)


def _is_scale(slot: Slot, cells: Cells, use: Use) -> bool:
    """Whether the codes are meant as scores, as for ratings in an order of their own that are declared 1..K."""
    return use.kind == "score" and cells.is_ordered and _limits(slot)[0] == 1 and bool(slot.spec.modifier("upper"))


def _limits(slot: Slot) -> tuple[float | None, ...]:
    return tuple(constant(limit) if (limit := slot.spec.modifier(side)) else None for side in SIDES)


def _is_within_limits(slot: Slot, cells: Cells) -> bool:
    lower, upper = _limits(slot)
    values = cells.numbers[~cells.is_missing]
    return bool(np.all((values >= (-np.inf if lower is None else lower)) & (values <= (upper or np.inf))))
