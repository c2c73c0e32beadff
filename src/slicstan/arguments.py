"""Checks the arguments that several public methods share."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterable
from typing import Any

from slicstan.errors import SlicStanError

LARGEST_SEED = 2**32 - 1


def chosen_seed(seed: int | None) -> int:
    return int.from_bytes(os.urandom(4)) >> 1 if seed is None else whole_number("seed", seed, 0, LARGEST_SEED)


def listed_names(names: Iterable[str] | str) -> list[str]:
    return names.replace(",", " ").split() if isinstance(names, str) else list(names)


def whole_number(name: str, value: Any, least: int, most: int = 10**9) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if not least <= number <= most:
        raise SlicStanError(f"`{name}` must be a whole number from {least} to {most:,}, but it is {value!r}.")
    return number
