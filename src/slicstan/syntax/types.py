"""The two halves of a SlicStan type: a base type and a level."""

from __future__ import annotations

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


class Type(NamedTuple):
    """A base type without sizes: `rank` array dimensions around an element of some `kind`."""

    kind: str
    rank: int = 0

    @property
    def axes(self) -> int:
        """How many indices reach a scalar."""
        return self.rank + _OWN_AXES.get(self.kind, 0)

    @property
    def is_scalar(self) -> bool:
        return self.rank == 0 and self.kind in ("int", "real")

    @property
    def element(self) -> Type:
        return Type(self.kind)

    def array(self, rank: int = 1) -> Type:
        return Type(self.kind, self.rank + rank)

    def __str__(self) -> str:
        return f"array[{',' * (self.rank - 1)}] {self.kind}" if self.rank else self.kind


INT = Type("int")
REAL = Type("real")
VECTOR = Type("vector")
ROW_VECTOR = Type("row_vector")
MATRIX = Type("matrix")
VOID = Type("void")
UNTYPED = Type("untyped")


class Keyword(NamedTuple):
    """What a type keyword declares."""

    kind: str
    size_counts: tuple[int, ...]
    is_structured: bool = False


KEYWORDS = {
    "int": Keyword("int", (0,)),
    "bool": Keyword("int", (0,)),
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
    "void": Keyword("void", (0,)),
}
