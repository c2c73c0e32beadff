"""What must hold for a density to be defined, as far as that cannot be proved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from slicstan.analysis.dataflow import Node
from slicstan.analysis.intervals import FINITE, NOT_NEGATIVE, POSITIVE, Interval, exactly
from slicstan.analysis.linear import difference
from slicstan.analysis.ranges import Ranges, is_data
from slicstan.analysis.validity import has_structure, interval_of
from slicstan.lowering.checks import HOLDS
from slicstan.syntax.expressions import Call, Expr, Truncated, unconverted
from slicstan.types.build import integer
from slicstan.types.distributions import Argument, Domain, Length, distribution_of
from slicstan.types.signatures import CONDITIONED_SUFFIXES, DENSITY_SUFFIXES, builtin_names
from slicstan.types.writer import Writer

_RELATIONS = {"uniform_lpdf": "x < y", "discrete_range_lpmf": "x <= y"}
_TAILS = tuple(suffix for suffix in CONDITIONED_SUFFIXES if suffix not in DENSITY_SUFFIXES)
# Stan's functions that fail unless their first argument is in a domain.
_PARTIAL = {"log1m": Domain(upper=1), "log1p": Domain(-1), "log_mix": Domain(0, 1), "inv_Phi": Domain(0, 1)}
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
    if varying and density.name in _RELATIONS and not _has_gap(ranges, *density.args[1:], at=at):
        found.append(Requirement(_RELATIONS[density.name], 1, 2))
    if 1 in varying and density.name.startswith(_WISHARTS):
        found.append(Requirement("x > rows(y) - 1", 1, 2))
    if varying and density.name == "hypergeometric_lpmf":
        found.append(Requirement("x <= y + z", 1, 2, 3))
    return found


def is_partial(call: Call) -> bool:
    """Whether `of_function` knows of arguments for which it fails."""
    is_known = call.name.endswith(_TAILS) or call.name in _PARTIAL
    return is_known and not call.is_user and not any(arg.type.axes for arg in call.args)


def of_function(ranges: Ranges, call: Call, at: Node) -> list[Requirement]:
    """For a call on scalars that is no density, such as a cdf."""
    if not is_partial(call):
        return []
    if call.name in _PARTIAL:
        return list(_within(ranges, call, 0, _PARTIAL[call.name], at))
    family = call.name.rpartition("_")[0]
    suffix = "lpmf" if f"{family}_lpmf" in builtin_names() else "lpdf"
    return of_arguments(ranges, replace(call, name=f"{family}_{suffix}"), at)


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


def of_truncation(ranges: Ranges, term: Expr, at: Node) -> list[Requirement]:
    """The limits must leave some of the support. Positions count the arguments, and then the limits."""
    if not isinstance(term, Truncated):
        return []
    facts, parts, count = distribution_of(term.density.name), term.children(), len(term.density.args)
    support = facts.support if facts else Domain()
    lows = [Argument(count) if term.lower else None, support.lower]
    highs = [Argument(len(parts) - 1) if term.upper else None, support.upper]
    op, least = ("<=", NOT_NEGATIVE) if term.density.name.endswith("_lpmf") else ("<", POSITIVE)
    found = []
    for low, high in list(product(lows, highs))[:-1]:
        if isinstance(low, (int, Argument)) and isinstance(high, (int, Argument)):
            ends = [parts[end.position] if isinstance(end, Argument) else integer(end) for end in (low, high)]
            width = difference(*map(unconverted, ends))
            if all(is_data(part, at) for part in width.terms) or _has_gap(ranges, *ends, at=at, wanted=least):
                continue
            if isinstance(low, Argument) and isinstance(high, Argument):
                found.append(Requirement(f"x {op} y", low.position, high.position))
            elif isinstance(low, Argument):
                found.append(Requirement(f"x {op} {high}", low.position))
            elif isinstance(high, Argument):
                found.append(Requirement(f"{low} {op} x", high.position))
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


def _has_gap(ranges: Ranges, low: Expr, high: Expr, *, at: Node, wanted: Interval = POSITIVE) -> bool:
    """Whether `high - low` is sure to be as wanted. What both have, as in `m - 1` and `m + 1`, cancels."""
    first, last = ranges.of(low, at), ranges.of(high, at)
    if first is None or last is None:
        return False
    form = difference(unconverted(high), unconverted(low))
    gap = exactly(form.constant)
    for term, factor in form.terms.items():
        gap = gap.plus((ranges.of(term, at) or FINITE).times(exactly(factor)))
    return gap.is_within(wanted) or last.plus(first.negated()).is_within(wanted)
