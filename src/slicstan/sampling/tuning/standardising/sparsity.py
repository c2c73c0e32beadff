"""Which latents interact, from the changes in the gradient when some of them move.

Up to some hundreds, each latent moves alone. Beyond that they move in random groups, three times over, and two
latents interact if each one's gradient changed whenever the other's group moved.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array

Product = Callable[[Array], Array]
"""Multiplies each row by the Hessian of the negative log density, scaled to about one on its diagonal."""

_FEWEST_GROUPS, _ROUNDS = 256, 3
_ROUNDING = 1e-6
_NUMBERS_AT_ONCE = 1_000_000
_LARGEST_CORE, _FEWEST_LOCAL = 120, 8
# In nanoseconds for each gradient.
_BORDER_ENTRY, _CORE_ENTRY, _EDGE = 1.0, 5.0, 40.0


class Sparsity(NamedTuple):
    core: Array
    """The latents that interact with so many that they are treated as dense."""
    pairs: Array
    """A row for each two of the others that interact."""


def group_count(size: int) -> int:
    groups = max(_FEWEST_GROUPS, int(2 * np.sqrt(size)))
    return size if size <= _ROUNDS * groups else groups


def sparsity_of(product: Product, size: int, random: np.random.Generator) -> Sparsity | None:
    """None if the Hessian is large and dense."""
    count = group_count(size)
    groups = [np.arange(size)] if count == size else [random.permutation(size) % count for _ in range(_ROUNDS)]
    changes = [_changes(product, group, count, random) for group in groups]
    is_crowded = (changes[0].sum(axis=0) > count // 3) & (count < size)
    if is_crowded.sum() > _LARGEST_CORE:
        return None
    pairs = _pairs(groups, changes, is_crowded)
    order = np.argsort(-(np.bincount(pairs.ravel(), minlength=size) + size * is_crowded), kind="stable")
    earlier = np.argsort(order)[pairs].min(axis=1)
    sizes = np.arange(is_crowded.sum(), min(size, _LARGEST_CORE) + 1)
    left = len(pairs) - np.searchsorted(np.sort(earlier), sizes)
    cheapest = np.argmin(_BORDER_ENTRY * sizes * (size - sizes) + _CORE_ENTRY * sizes**2 + _EDGE * left)
    best = int(sizes[cheapest])
    if left[cheapest] > (size - best) ** 2 / 4 and size - best >= _FEWEST_LOCAL and size > _LARGEST_CORE:
        return None
    best = size if size - best < _FEWEST_LOCAL or left[cheapest] > (size - best) ** 2 / 4 else best
    return Sparsity(np.sort(order[:best]), pairs[earlier >= best])


def _changes(product: Product, group: Array, count: int, random: np.random.Generator) -> Array:
    """For each group, which latents' gradients change when it moves."""
    weights, step = random.uniform(0.5, 1.5, len(group)), max(1, _NUMBERS_AT_ONCE // len(group))
    parts = (np.arange(at, min(at + step, count))[:, None] for at in range(0, count, step))
    return np.concatenate([np.abs(product(weights * (group == part))) > _ROUNDING for part in parts])


def _pairs(groups: list[Array], changes: list[Array], is_crowded: Array) -> Array:
    moved, changed = np.nonzero(changes[0] & ~is_crowded)
    count, members, found = len(changes[0]), np.argsort(groups[0], kind="stable"), []
    sizes = np.bincount(groups[0], minlength=count)
    starts = np.cumsum(sizes) - sizes
    for place in range(sizes.max()):
        is_there = place < sizes[moved]
        one, other = changed[is_there], members[starts[moved[is_there]] + place]
        is_kept = (one < other) | is_crowded[other]
        for group, change in zip(groups, changes, strict=True):
            one, other = one[is_kept], other[is_kept]
            is_kept = change[group[other], one] & change[group[one], other]
        found.append(np.column_stack([one[is_kept], other[is_kept]]))
    return np.concatenate(found)
