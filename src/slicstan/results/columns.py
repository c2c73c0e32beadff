"""A column of the data, as a fit keeps it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from slicstan.engines.base import Array


class Column(NamedTuple):
    name: str
    axis: str
    values: Array
    """Along the axis, with NaN where one is missing. Text is its codes, and a date its days since 1970."""
    labels: Sequence[str] = ()
    is_date: bool = False
