"""The two halves of a SlicStan type: a base type and a level."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Level(IntEnum):
    """Ordered by information flow. By cost the order is data < genquant < model."""

    DATA = 0
    MODEL = 1
    GENQUANT = 2

    def __str__(self) -> str:
        return self.name.lower()


_OWN_AXES = {"vector": 1, "row_vector": 1, "matrix": 2}
_OWN_AXES |= {f"complex_{kind}": axes for kind, axes in _OWN_AXES.items()}


class Type(NamedTuple):
    """A base type without sizes: `rank` array dimensions around an element of some `kind`."""

    kind: str
    rank: int = 0
    members: tuple[Type, ...] = ()
    """Of a tuple."""

    @property
    def axes(self) -> int:
        """How many indices it takes."""
        return self.rank + _OWN_AXES.get(self.kind, 0)

    @property
    def size_count(self) -> int:
        """How many sizes its shape has: one for each axis, and then those of each member."""
        return self.axes + sum(member.size_count for member in self.members) if self.members else self.axes

    @property
    def member_count(self) -> int:
        """With the members of its members."""
        return sum(1 + member.member_count for member in self.members)

    @property
    def is_scalar(self) -> bool:
        return self.rank == 0 and self.kind in ("int", "real", "complex")

    @property
    def is_complex(self) -> bool:
        return self.kind.startswith("complex")

    @property
    def has_int(self) -> bool:
        return self.kind == "int" or any(member.has_int for member in self.members)

    @property
    def as_real(self) -> Type:
        return Type(self.kind[len("complex_") :] or "real", self.rank) if self.is_complex else self

    @property
    def as_complex(self) -> Type:
        kind = self.as_real.kind
        return Type(f"complex_{kind}" if kind in _OWN_AXES else "complex", self.rank)

    @property
    def element(self) -> Type:
        return Type(self.kind, 0, self.members)

    def array(self, rank: int = 1) -> Type:
        return Type(self.kind, self.rank + rank, self.members)

    def __str__(self) -> str:
        element = f"tuple({listed_members([str(member) for member in self.members])})" if self.members else self.kind
        return f"array[{',' * (self.rank - 1)}] {element}" if self.rank else element


def listed_members(members: list[str]) -> str:
    return ", ".join(members) + "," * (len(members) == 1)


def tuple_of(members: Iterable[Type]) -> Type:
    return Type("tuple", 0, tuple(members))


LARGEST_INT = 2**31 - 1
INT = Type("int")
REAL = Type("real")
COMPLEX = Type("complex")
VECTOR = Type("vector")
ROW_VECTOR = Type("row_vector")
MATRIX = Type("matrix")
VOID = Type("void")
FUNCTION = Type("function")
UNTYPED = Type("untyped")


class Keyword(NamedTuple):
    """What a type keyword declares."""

    kind: str
    size_counts: tuple[int, ...]
    is_structured: bool = False


KEYWORDS = {
    "int": Keyword("int", (0,)),
    "bool": Keyword("int", (0,)),
    "factor": Keyword("int", (0,)),
    "real": Keyword("real", (0,)),
    "vector": Keyword("vector", (1,)),
    "row_vector": Keyword("row_vector", (1,)),
    "matrix": Keyword("matrix", (2,)),
    "simplex": Keyword("vector", (1,), True),
    "unit_vector": Keyword("vector", (1,), True),
    "sum_to_zero_vector": Keyword("vector", (1,), True),
    "ordered": Keyword("vector", (1,), True),
    "positive_ordered": Keyword("vector", (1,), True),
    "corr_matrix": Keyword("matrix", (1,), True),
    "cov_matrix": Keyword("matrix", (1,), True),
    "cholesky_factor_corr": Keyword("matrix", (1,), True),
    "cholesky_factor_cov": Keyword("matrix", (1, 2), True),
    "column_stochastic_matrix": Keyword("matrix", (2,), True),
    "row_stochastic_matrix": Keyword("matrix", (2,), True),
    "sum_to_zero_matrix": Keyword("matrix", (2,), True),
    "complex": Keyword("complex", (0,)),
    "complex_vector": Keyword("complex_vector", (1,)),
    "complex_row_vector": Keyword("complex_row_vector", (1,)),
    "complex_matrix": Keyword("complex_matrix", (2,)),
    "tuple": Keyword("tuple", (0,)),
    "void": Keyword("void", (0,)),
}
