"""Small plots as inline SVG. Their colours come from the report's style sheet."""

from __future__ import annotations

from html import escape
from itertools import pairwise

import numpy as np

from slicstan.engines.base import Array

_BAR_WIDTH, _BAR_HEIGHT = 320, 24
_TRACE_WIDTH, _TRACE_HEIGHT, _TRACE_MARGIN = 340, 120, 48
_MOST_POINTS = 250
_MOST_MARKS = 200
_COLOURS = 6


class _Scale:
    def __init__(self, values: Array, start: float, end: float) -> None:
        finite = values[np.isfinite(values)].astype(float).clip(-1e300, 1e300)
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        pad = max((high - low) * 0.04, abs(low) * 1e-9, 1e-300) if high > low else max(abs(low) * 0.1, 0.5)
        self._ends, self._places = (low - pad, high + pad), (start, end)

    def __call__(self, values: Array) -> Array:
        return np.asarray(np.interp(np.nan_to_num(values, nan=self._ends[0]), self._ends, self._places))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        low, high = self._ends
        power = 10 ** np.floor(np.log10((high - low) / most))
        step = next(power * factor for factor in (1, 2, 5, 10, 20) if (high - low) / (power * factor) <= most)
        values = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0
        return [(place, f"{value:.10g}") for place, value in zip(self(values), values, strict=True)]


def interval_bars(columns: Array) -> list[str]:
    """The median, and the central 50% and 90%, of each scalar in (chains, draws, scalars), on a scale that has 0."""
    with np.errstate(invalid="ignore"):
        quantiles = np.quantile(columns.astype(float), (0.05, 0.25, 0.5, 0.75, 0.95), axis=(0, 1))
    scale, y, bars = _Scale(np.r_[0, quantiles.ravel()], 4, _BAR_WIDTH - 4), _BAR_HEIGHT // 2, []
    for own in quantiles.T:
        zero, low, lower, middle, upper, high = scale(np.r_[0, own])
        parts = [
            f'<path class="zero" d="M{zero:.1f} 0V{_BAR_HEIGHT}"/><path class="outer" d="M{low:.1f} {y}H{high:.1f}"/>',
            f'<path class="inner" d="M{lower:.1f} {y}H{upper:.1f}"/><circle cx="{middle:.1f}" cy="{y}" r="3"/>',
        ]
        bars.append(_svg("Interval", _BAR_WIDTH, _BAR_HEIGHT, parts) if np.isfinite(own).all() else "")
    return bars


def trace_plot(name: str, draws: Array, divergent: Array) -> str:
    """One line for each chain, and a mark under each divergence."""
    count, bottom = draws.shape[1], _TRACE_HEIGHT - 22
    kept = np.arange(0, count, -(-count // _MOST_POINTS))
    scale = _Scale(draws[:, kept], bottom, 4)
    across = np.linspace(_TRACE_MARGIN, _TRACE_WIDTH - 2, count)
    parts = _level_lines(scale, _TRACE_WIDTH)
    for chain, values in enumerate(draws):
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across[kept], scale(values[kept]), strict=True))
        parts.append(f'<polyline class="chain{chain % _COLOURS}" points="{points}"/>')
    marks = across[divergent.any(axis=0)]
    if len(marks):
        path = "".join(f"M{x:.1f} {bottom + 1}v6" for x in marks[:: -(-len(marks) // _MOST_MARKS)])
        parts.append(f'<path class="divergence" d="{path}"/>')
    parts.append(f'<text x="{_TRACE_MARGIN}" y="{_TRACE_HEIGHT - 3}">1</text>')
    parts.append(f'<text x="{_TRACE_WIDTH - 2}" y="{_TRACE_HEIGHT - 3}" class="end">{count:,}</text>')
    return _svg(f"Trace of {name}", _TRACE_WIDTH, _TRACE_HEIGHT, parts)


def rank_plot(name: str, ranks: Array, highest: int) -> str:
    """A histogram of ranks from 0 to `highest`, over the band that holds 99% of the bars of uniform ones."""
    from scipy import stats

    bins = 10 if len(ranks) < 400 else 20
    counts = np.bincount(ranks * bins // (highest + 1), minlength=bins)
    band = np.array(stats.binom.interval(0.99, len(ranks), 1 / bins))
    up = _Scale(np.r_[0, band, counts], _TRACE_HEIGHT - 6, 4)
    floor, lower, upper = up(np.r_[0, band])
    parts = [_box("band", _TRACE_MARGIN, upper, _TRACE_WIDTH, lower), *_level_lines(up, _TRACE_WIDTH)]
    edges = np.linspace(_TRACE_MARGIN, _TRACE_WIDTH, bins + 1)
    for (left, right), top in zip(pairwise(edges), up(counts), strict=True):
        parts.append(_box("bar", left + 3, top, right - 3, floor))
    return _svg(f"Ranks of {name}", _TRACE_WIDTH, _TRACE_HEIGHT, parts)


def _level_lines(scale: _Scale, width: int) -> list[str]:
    return [
        f'<path class="grid" d="M{_TRACE_MARGIN} {y:.1f}H{width}"/>'
        f'<text x="{_TRACE_MARGIN - 4}" y="{y + 4:.1f}" class="end">{text}</text>'
        for y, text in scale.ticks(6)
    ]


def _box(kind: str, left: float, top: float, right: float, bottom: float) -> str:
    return f'<path class="{kind}" d="M{left:.1f} {top:.1f}H{right:.1f}V{bottom:.1f}H{left:.1f}Z"/>'


def _svg(title: str, width: int, height: int, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'
