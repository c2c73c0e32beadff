"""Operations on the index arrays of sparse matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]


def ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """The positions in some ranges, one range after the other, and the number of the range that each is in."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners], owners


def classes(*keys: Array) -> tuple[Array, Array]:
    """Numbers the distinct tuples of keys in their order. Gives one member of each class, and each member's class."""
    packed, span = np.zeros(len(keys[0]), np.int64), 1
    for key in keys:
        top = int(key.max(initial=0)) + 1
        if span * top >= 2**62:
            packed, span = classes(packed)[1], len(packed)
        packed, span = packed * top + key, span * top
    return classes_of(packed)


def classes_of(key: Array) -> tuple[Array, Array]:
    """As `classes`, for one key of any type."""
    order = np.argsort(key, kind="stable")
    ordered, is_new = key[order], np.ones(len(key), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    numbers = np.empty(len(key), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def distinct(values: Array) -> Array:
    """In order."""
    ordered = np.sort(values, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def totals(weights: Array, *keys: Array) -> tuple[Array, Array]:
    """One member of each class of keys whose weights do not add up to zero, and those sums."""
    members, numbers = classes(*keys)
    sums = np.bincount(numbers, weights, len(members))
    return members[sums != 0], sums[sums != 0]


def pairs_within(owners: Array) -> tuple[Array, Array]:
    """All pairs of positions with the same owner, the first no earlier than the second. Owners are in order."""
    starts = np.searchsorted(owners, owners)
    second, first = ranges(starts, np.arange(len(owners)) - starts + 1)
    return first, second


def fingerprints(count: int, owners: Array, *keys: Array) -> Array:
    """For each owner, a 64-bit hash of the set of its tuples. The keys have 64 bits each."""
    mixed = np.zeros(len(owners), np.uint64)
    for key in keys:
        mixed += np.ascontiguousarray(key).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):  # SplitMix64's finaliser.
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    running = np.append(np.uint64(0), np.cumsum(mixed))
    ends = np.searchsorted(owners, np.arange(count + 1))
    hashes: Array = running[ends[1:]] - running[ends[:-1]]
    return hashes
