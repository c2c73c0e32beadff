"""Which columns of the data are functions of others, as a square, an interaction or a spline's basis is.

The program cannot tell, since it gets them all as inputs. So the values have to.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.workflow.pictures.grouping import FEW_VALUES

_EXACT = 5e-3
"""The error, in standard deviations, of a formula that holds but for rounding."""
_NEARLY = 0.15
_ROUGHNESS = 0.3
"""Of a column in the order of another, against that in a random order. A correlation of 0.95 gives this much."""
_SPARE_ROWS = 3
_EVIDENCE = 4
"""How many exceptions chance would have made, before their absence counts."""


class Product(NamedTuple):
    """A combination of 1, two columns and their product."""

    first: int
    second: int
    centres: tuple[float, float]
    coefficients: Array

    def at(self, rows: Array) -> Array:
        first, second = rows[:, self.first] - self.centres[0], rows[:, self.second] - self.centres[1]
        return np.asarray(_product_terms(first, second) @ self.coefficients)


def _product_terms(first: Array, second: Array) -> Array:
    return np.column_stack([np.ones(len(first)), first, second, first * second])


def _fitted(terms: Array, targets: Array) -> tuple[Array, Array]:
    """The coefficients, and each target's error in its standard deviations. With too few rows that is infinite."""
    scales = np.abs(terms).max(axis=0) + (~terms.any(axis=0))
    coefficients, _, rank, _ = np.linalg.lstsq(terms / scales, targets, rcond=1e-9)
    spare = len(terms) - rank
    errors = np.sqrt(((terms / scales @ coefficients - targets) ** 2).sum(axis=0) / max(spare, 1))
    deviations = targets.std(axis=0)
    is_telling = (deviations > 0) & (spare >= _SPARE_ROWS)
    return coefficients / scales[:, None], np.where(is_telling, errors / np.where(is_telling, deviations, 1), np.inf)


def products(table: Array, first: int, second: int) -> dict[int, Product]:
    """The other columns that need the product of two, or are a multiple of the first."""
    counts = [len(np.unique(table[:, at])) for at in (first, second)]
    if max(counts) > 2 and cells_of(table[:, first], table[:, second]).max() < (3 if first == second else 4):
        return {}  # Any column would fit at so few points, and not between them.
    centres = float(table[:, first].mean()), float(table[:, second].mean())
    terms = _product_terms(table[:, first] - centres[0], table[:, second] - centres[1])
    coefficients, errors = _fitted(terms, table)
    # A sum is no such tie: nothing tells which of its columns gives way.
    is_sum = (_fitted(terms[:, :3], table)[1] < _EXACT) & (first != second)
    found = [at for at in np.flatnonzero((errors < _EXACT) & ~is_sum).tolist() if at not in (first, second)]
    return {at: Product(first, second, centres, coefficients[:, at]) for at in found}


def cells_of(first: Array, second: Array) -> Array:
    """For each row, the number of its combination of two columns."""
    one, other = (np.unique(values, return_inverse=True)[1] for values in (first, second))
    return np.asarray(np.unique(one * len(other) + other, return_inverse=True)[1])


def is_constant_within(values: Array, groups: Array) -> bool:
    """In a way that chance does not explain."""
    _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
    shares = np.unique(values, return_counts=True)[1] / len(values)
    expected = (len(values) - len(firsts)) * (1 - shares @ shares)
    return bool(expected >= _EVIDENCE and (values == values[firsts][places]).all())


def are_exclusive(first: Array, second: Array) -> bool:
    """Whether two columns of two values each lack one of the four combinations, as the dummies of a factor do."""
    (one, rows), (other, columns) = (np.unique(values, return_inverse=True) for values in (first, second))
    return len(one) == len(other) == 2 and not np.bincount(2 * rows + columns, minlength=4).all()


def follows(values: Array, leader: Array, strata: Array | None = None, *, is_nominal: bool = False) -> bool:
    """Whether a column is a function of another, in each stratum. The rows must be in a random order."""
    if len(values) < _EVIDENCE:
        return False
    strata = np.zeros(len(values)) if strata is None else strata
    cells = cells_of(strata, leader)
    if is_constant_within(values, strata):
        return False
    if is_constant_within(values, cells):
        return True
    order, shuffled = np.lexsort((leader, strata)), np.argsort(strata, kind="stable")
    is_inner = strata[order][2:] == strata[order][:-2]
    if is_inner.sum() < _EVIDENCE or (len(np.unique(leader)) <= FEW_VALUES and cells.max() + 1 < len(cells)):
        return False
    # Each level has one range of the leader, or the column is 0 outside one, as a spline's basis function is.
    is_level = is_nominal or len(np.unique(values)) == 2
    levels = values if is_level else values != 0
    changes, by_chance = ((levels[each][1:] != levels[each][:-1]).sum() for each in (order, shuffled))
    if changes <= (least := cells_of(strata, levels).max() + (not is_level)) and by_chance >= least + _EVIDENCE:
        return True
    steps = np.diff(leader[order])
    spans = steps[1:] + steps[:-1]
    nearness = np.divide(steps[1:], spans, out=np.full(len(spans), 0.5), where=spans > 0)

    def roughness(own: Array, share: Array | float) -> float:
        return float(np.abs(own[1:-1] - share * own[:-2] - (1 - share) * own[2:])[is_inner].sum())

    return not is_nominal and roughness(values[order], nearness) < _ROUGHNESS * roughness(values[shuffled], 0.5)


def depends_on_pair(values: Array, first: Array, second: Array) -> bool:
    """Whether a smooth surface in two columns gives a third, and neither does so alone."""
    values, first, second = np.unique([values, first, second], axis=1)  # A repeated row is no further evidence.
    degree = int(np.clip(np.sqrt(len(values) / 2) - 1, 1, 4))
    one, other = (np.vander((each - each.mean()) / each.std(), degree + 1) for each in (first, second))
    surface = (one[:, :, None] * other[:, None, :]).reshape(len(values), -1)
    errors = [_fitted(terms, values[:, None])[1][0] for terms in (surface, one, other)]
    return bool(errors[0] < (_NEARLY if degree > 1 else _NEARLY / 3) and errors[0] < min(errors[1:]) / 3)


def determining(values: Array, others: Array) -> list[int]:
    """The columns of which one is exactly a weighted sum, or a product of powers. Empty if it is neither."""
    distinct = np.unique(np.column_stack([values, others]), axis=0)
    values, others = distinct[:, 0], distinct[:, 1:]
    for is_log in (False, True):
        usable = np.flatnonzero(others.all(axis=0) | (not is_log))
        if is_log and not values.all():
            break
        target, terms = (np.log(np.abs(each)) if is_log else each for each in (values, others[:, usable]))
        coefficients, errors = _fitted(np.column_stack([np.ones(len(terms)), terms - terms.mean(0)]), target[:, None])
        if errors[0] < _EXACT:
            return list(usable[np.abs(coefficients[1:, 0]) * terms.std(axis=0) > _EXACT * target.std()].tolist())
    return []
