"""What must hold for a density to be defined, as far as that cannot be proved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from slicstan.analysis.dataflow import Node
from slicstan.analysis.intervals import FINITE, Interval
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.validity import has_structure, interval_of
from slicstan.lowering.checks import HOLDS
from slicstan.syntax.expressions import Call, Expr, unconverted
from slicstan.types.distributions import Argument, Domain, Length, distribution_of
from slicstan.types.writer import Writer

_RELATIONS = {"uniform_lpdf": "x < y", "discrete_range_lpmf": "x <= y"}
_WISHARTS = ("wishart_", "inv_wishart_")


class Requirement(NamedTuple):
    """A test on one observation's arguments `x`, `y` and `z`."""

    text: str
    x: int
    y: int = 0
    z: int = 0

    @property
    def positions(self) -> tuple[int, ...]:
        return (self.x, *filter(None, (self.y, self.z)))

    def stated(self, args: Sequence[Expr], code: Writer) -> Expr:
        x, text = args[self.x], self.text
        if x.type.axes and text not in HOLDS.values():
            text = text.replace("is_nan(x)", "is_nan(sum(x))").replace("x >", "min(x) >")
        return code.expression(text, x=x if x.type.axes else unconverted(x), y=args[self.y], z=args[self.z])


def of_arguments(ranges: Ranges, density: Call, at: Node) -> list[Requirement]:
    """Arguments that are data are left out: Stan reports a fault in those whatever we do."""
    facts = distribution_of(density.name)
    domains = dict(enumerate(facts.domains)) if facts else {}
    varying = [position for position, arg in enumerate(density.args) if position and not is_data(arg, at)]
    found = [r for n in varying if facts for r in _within(ranges, density, n, domains.get(n, Domain()), at)]
    if varying and density.name in _RELATIONS and not _is_below(ranges, *density.args[1:], at=at):
        found.append(Requirement(_RELATIONS[density.name], 1, 2))
    if 1 in varying and density.name.startswith(_WISHARTS):
        found.append(Requirement("x > rows(y) - 1", 1, 2))
    if varying and density.name == "hypergeometric_lpmf":
        found.append(Requirement("x <= y + z", 1, 2, 3))
    return found


def of_support(ranges: Ranges, density: Call, at: Node) -> list[Requirement]:
    facts = distribution_of(density.name)
    if facts is None or facts.support == Domain():
        return []
    found = list(_within(ranges, density, 0, facts.support, at))
    for limit, op in ((facts.support.lower, ">="), (facts.support.upper, "<=")):
        if isinstance(limit, Argument):
            found.append(Requirement(f"x {op} y", 0, limit.position))
        elif isinstance(limit, Length):
            found.append(Requirement(f"x <= size(y) + {limit.more}".removesuffix(" + 0"), 0, limit.position))
    if density.name == "hypergeometric_lpmf":  # No more successes, or failures, than the urn holds.
        found += [Requirement("x <= y", 0, 2), Requirement("y - x <= z", 0, 1, 3)]
    return found


def _within(ranges: Ranges, density: Call, position: int, domain: Domain, at: Node) -> Iterator[Requirement]:
    arg = density.args[position]
    if domain.keyword:
        if not has_structure(ranges, arg, at, domain.keyword):
            yield Requirement(HOLDS[domain.keyword], position)
        return
    known, wanted = ranges.of(arg, at), interval_of(domain)
    if known is None and wanted == FINITE:
        yield Requirement("!is_nan(x)", position)
    strictness = "" if domain.is_open else "="
    above = Interval(wanted.low, FINITE.high, wanted.has_low)
    if above != FINITE and not (known and known.is_within(above)):
        yield Requirement(f"x >{strictness} {domain.lower}", position)
    below = Interval(FINITE.low, wanted.high, False, wanted.has_high)
    if below != FINITE and not (known and known.is_within(below)):
        yield Requirement(f"x <{strictness} {domain.upper}", position)


def _is_below(ranges: Ranges, first: Expr, second: Expr, *, at: Node) -> bool:
    low, high = ranges.of(first, at), ranges.of(second, at)
    return bool(low and high and (low.high, low.has_high and high.has_low) < (high.low, True))
