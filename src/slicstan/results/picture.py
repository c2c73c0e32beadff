"""The numbers and words of a figure, apart from how it is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from slicstan.engines.base import Array

ENDS = (0.05, 0.95)
Style = Literal["points", "above", "below", "line", "steps", "bars", "ranges"]


@dataclass(frozen=True)
class Layer:
    """`above` and `below` are points that the true value lies beyond."""

    label: str
    style: Style
    x: Array
    y: Array | None = None
    band: Array | None = None
    """A row of lower ends, and one of upper ends."""
    is_data: bool = False
    is_faint: bool = False
    series: int | None = None
    """Which of the picture's `series` it belongs to."""
    weights: Array | None = None


@dataclass
class Picture:
    x_label: str
    y_label: str
    panels: list[tuple[str, list[Layer]]]
    """Each with its title."""
    notes: list[str] = field(default_factory=list)
    series: Sequence[str] = ()
    """What the colours stand for."""
    ticks: Sequence[str] = ()
    """The labels at 1, 2 and so on, if `x` is no quantity."""
    x_scale: Literal["linear", "log", "date", "whole"] = "linear"
    y_scale: Literal["linear", "root", "share", "from zero"] = "linear"
    has_diagonal: bool = False
    statistics: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    """In a check, each statistic of the data, and the ends of its 90% range in the simulated data sets."""


def band_of(draws: Array) -> Array:
    """The central 90% along the first axis."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.quantile(np.asarray(draws, float), ENDS, axis=0))
