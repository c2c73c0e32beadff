"""Where each parameter lies among the unconstrained coordinates."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import NamedTuple

from slicstan.engines.stanli_engine import StanliModel
from slicstan.pipeline import Compiled
from slicstan.syntax.statements import Decl
from slicstan.types.build import constant

_FREE_SIZES: dict[str, Callable[..., int]] = {
    **dict.fromkeys(("real", "vector", "row_vector", "matrix"), lambda *sizes: prod(sizes)),
    **dict.fromkeys(("ordered", "positive_ordered", "unit_vector"), lambda size: size),
    **dict.fromkeys(("simplex", "sum_to_zero_vector"), lambda size: size - 1),
    **dict.fromkeys(("cholesky_factor_corr", "corr_matrix"), lambda rows, _: rows * (rows - 1) // 2),
    **dict.fromkeys(("cholesky_factor_cov", "cov_matrix"), lambda rows, cols: rows * cols - cols * (cols - 1) // 2),
}
_LOCATIONS = ("ordered", "positive_ordered", "sum_to_zero_vector")
_LONGEST_HYPERPARAMETER = 10


class Block(NamedTuple):
    """The coordinates of one parameter."""

    decl: Decl
    first: int
    elements: int
    """Of its array."""
    each: int
    """The coordinates of one element."""

    @property
    def size(self) -> int:
        return self.elements * self.each

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def is_hyperparameter(self) -> bool:
        """Scales, correlations and shares are few and have constraints. A wrong guess costs only speed."""
        spec = self.decl.spec
        is_few = self.size <= _LONGEST_HYPERPARAMETER or (spec.type.kind == "matrix" and spec.is_structured)
        lower = spec.modifier("lower")
        is_location = spec.keyword in _LOCATIONS or bool(lower and (constant(lower) or 0) < -1)
        return spec.is_constrained and is_few and not is_location


def blocks_of(program: Compiled, model: StanliModel) -> list[Block] | None:
    """None if a type is not understood."""
    blocks, first = [], 0
    for variable in program.interface.parameters:
        spec, shape = variable.decl.spec, model.shape_of(variable.stan_name)
        if spec.keyword not in _FREE_SIZES:
            return None
        rank = len(spec.array_sizes)
        count, each = (0, 0) if shape is None else (prod(shape[:rank]), _FREE_SIZES[spec.keyword](*shape[rank:]))
        blocks.append(Block(variable.decl, first, count, each))
        first += count * each
    return blocks if first == model.dimension else None
