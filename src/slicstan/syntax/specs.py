"""Types as they are declared: with their sizes and constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from operator import is_
from typing import TypeVar

from slicstan.syntax.expressions import Expr, Rewrite
from slicstan.syntax.types import KEYWORDS, Type

_Size = TypeVar("_Size")
SIDES = ("lower", "upper")
MODIFIERS = (*SIDES, "offset", "multiplier")


@dataclass(frozen=True, slots=True)
class TypeSpec:
    """A declared type: `array[array_sizes] keyword<modifiers>[sizes]`."""

    keyword: str
    sizes: tuple[Expr, ...] = ()
    array_sizes: tuple[Expr, ...] = ()
    modifiers: tuple[tuple[str, Expr], ...] = ()
    """Pairs such as `("lower", 0)`. Until it is checked, `int<K>` is `("states", K)`."""
    members: tuple[TypeSpec, ...] = ()
    is_factor: bool = False
    """The input's cells are always labels. Once checked, `factor<J>` is `int<lower=1, upper=J>` with this mark."""

    @property
    def type(self) -> Type:
        if not self.members:
            return _plain_type(self.keyword, len(self.array_sizes))
        return Type(KEYWORDS[self.keyword].kind, len(self.array_sizes), tuple([member.type for member in self.members]))

    @property
    def shape(self) -> tuple[Expr, ...]:
        if self.members:
            return *self.array_sizes, *[size for member in self.members for size in member.shape]
        square = len(self.sizes) == 1 and KEYWORDS[self.keyword].kind == "matrix"
        return self.array_sizes + (self.sizes * 2 if square else self.sizes)

    @property
    def is_structured(self) -> bool:
        return KEYWORDS[self.keyword].is_structured

    @property
    def is_constrained(self) -> bool:
        has_bound = any(name in SIDES for name, _ in self.modifiers)
        return has_bound or self.is_structured or any(member.is_constrained for member in self.members)

    @property
    def limits(self) -> list[Expr]:
        """The values of the modifiers."""
        return [value for _, value in self.modifiers]

    def modifier(self, name: str) -> Expr | None:
        return dict(self.modifiers).get(name)

    def unconstrained(self) -> TypeSpec:
        return TypeSpec.of(self.type, self.shape)

    def expressions(self) -> tuple[Expr, ...]:
        if not (self.modifiers or self.members):
            return self.array_sizes + self.sizes
        inner = [expr for member in self.members for expr in member.expressions()]
        return *self.array_sizes, *self.sizes, *self.limits, *inner

    def map(self, rewrite: Rewrite, limit: Rewrite | None = None) -> TypeSpec:
        """`limit`, if given, rewrites the modifiers."""
        if not (self.array_sizes or self.sizes or self.modifiers or self.members):
            return self
        array_sizes = tuple([rewrite(size) for size in self.array_sizes])
        sizes = tuple([rewrite(size) for size in self.sizes])
        if not (self.modifiers or self.members) and all(map(is_, array_sizes + sizes, self.array_sizes + self.sizes)):
            return self
        modifiers = tuple([(name, (limit or rewrite)(value)) for name, value in self.modifiers])
        members = tuple([member.map(rewrite, limit) for member in self.members])
        return TypeSpec(self.keyword, sizes, array_sizes, modifiers, members, self.is_factor)

    @staticmethod
    def of(base: Type, shape: tuple[Expr, ...] = ()) -> TypeSpec:
        members = tuple(map(TypeSpec.of, base.members, member_shapes(base, shape))) if base.members else ()
        return TypeSpec(base.kind, shape[base.rank : base.axes], shape[: base.rank], (), members)


@cache
def _plain_type(keyword: str, rank: int) -> Type:
    return Type(KEYWORDS[keyword].kind, rank)


def member_shapes(base: Type, shape: tuple[_Size, ...]) -> list[tuple[_Size, ...]]:
    ends = list(accumulate([member.size_count for member in base.members], initial=base.rank))
    return [shape[start:end] for start, end in pairwise(ends)]
