"""Which outputs a summary for people leads with, and which it folds away."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from slicstan.engines.base import Array
from slicstan.results.column_lookup import axes_of
from slicstan.results.origin import Origin

_FEW_ROWS = 20
"""So many values for the rows are shown, as the effects of the studies in a meta-analysis should be."""
_RAW = re.compile(r"(^|_)raw(_\d+)?$")
_NO_NAME = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)


class Folding(NamedTuple):
    shown: dict[str, Array]
    """The user's own parameters, then the user's other outputs, then the parameters that functions declare."""
    folded: dict[str, Array]
    """The `_raw` parameters that functions declare, and the outputs with a value for each of many rows."""


def folding(outputs: Mapping[str, Array], origin: Origin) -> Folding:
    """Within each kind the order is that of the source. If all would be folded, none is."""
    written = set(re.findall(r"\w+", _NO_NAME.sub(" ", next(iter(origin.sources.values()), ""))))
    groups = {*origin.coded.values(), *origin.points_into.values()}
    observed = {name: (origin.lies_on or origin.axes).get(name, []) for name in origin.outcomes}
    rows = {axis for axes in observed.values() for axis in axes[:1] if axis} - groups

    def is_own(name: str) -> bool:
        return name.partition(".")[0] in written or not written

    def is_folded(name: str) -> bool:
        shape = outputs[name].shape[2:]
        is_by_row = name in origin.inputs or not rows.isdisjoint(axes_of(origin, name, len(shape)))
        is_long = is_by_row and len(origin.unknown_places(name, shape)) > _FEW_ROWS
        is_asked = origin.kind != "posterior" and name in origin.outcomes
        return (is_long and not is_asked) or bool(_RAW.search(name) and not is_own(name))

    def rank(name: str) -> int:
        return 2 if not is_own(name) else 0 if name in (origin.unknowns or origin.parameters) else 1

    order = sorted(outputs, key=rank)
    folded = {name: outputs[name] for name in order if is_folded(name)}
    folded = {} if len(folded) == len(outputs) or origin.kind == "computed" else folded
    return Folding({name: outputs[name] for name in order if name not in folded}, folded)
