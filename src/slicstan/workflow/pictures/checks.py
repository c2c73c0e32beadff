"""Predictive checks: one summary of the data, over the same summary of each simulated data set."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.picture import Layer, Picture, Style, band_of
from slicstan.workflow.pictures.grouping import Group, bins_of
from slicstan.workflow.pictures.observed import Observed
from slicstan.workflow.pictures.survival import kaplan_meier, turnbull

_POINTS, _FINE_POINTS = 200, 2048
_FEW_BARS, _MOST_BARS = 15, 40
_FEW_OBSERVATIONS = 5
_SKEWED = 10
"""The ratio of a high quantile to the median above which positive values get a log scale."""
_SIMULATED = "simulated, 90%"


class Sample(NamedTuple):
    """Observations with their replicas. One that stands for several may have several columns of replicas."""

    data: Observed | None
    replicas: Array
    """A row for each draw."""
    sources: Array
    """For each column, the observation that it replicates."""
    weights: Array
    """Of the columns."""

    def part(self, members: Array) -> Sample:
        columns = members[self.sources]
        sources = (np.cumsum(members) - 1)[self.sources[columns]]
        return Sample(self.data and self.data.part(members), self.replicas[:, columns], sources, self.weights[columns])

    def pooled(self, groups: list[Group]) -> Sample:
        return self.part(np.any([group.members for group in groups], axis=0))


def _panels(
    sample: Sample, groups: list[Group], make: Callable[[Sample], list[Layer]]
) -> list[tuple[str, list[Layer]]]:
    return [(group.title, make(sample.part(group.members))) for group in groups]


def _simulated(style: Style, x: Array, summaries: Array) -> Layer:
    return Layer(_SIMULATED, style, x, summaries.mean(axis=0), band_of(summaries))


def _totals(places: Array, weights: Array, count: int) -> Array:
    """For each row of `places`, the weight at each place from 0 to `count - 1`. Any other place counts for none."""
    places = np.where((places >= 0) & (places < count), places, count).astype(int)
    return np.array([np.bincount(row, weights, count + 1)[:count] for row in np.atleast_2d(places)])


def _ends(sample: Sample, share: float) -> tuple[float, float]:
    """Of nearly all the replicas, and of all the data but for outliers that would squeeze the rest."""
    finite = sample.replicas[np.isfinite(sample.replicas)]
    low, high = np.quantile(finite, (share, 1 - share)) if finite.size else (0.0, 0.0)
    if sample.data is None:
        return float(low), float(high)
    values = sample.data.low
    inner = np.quantile(values, (0.02, 0.98))
    low, high = min(low, inner[0]), max(high, inner[1])
    near = values[(values >= low - 2 * (high - low)) & (values <= high + 2 * (high - low))]
    return float(near.min(initial=low)), float(near.max(initial=high))


def _beyond(sample: Sample, low: float, high: float) -> list[str]:
    count = 0 if sample.data is None else int(((sample.data.low < low) | (sample.data.low > high)).sum())
    return [f"The data have values beyond this range ({count:,})."] * bool(count)


def statistics(sample: Sample) -> dict[str, tuple[float, float, float]]:
    assert sample.data

    def of(values: Array, weights: Array) -> dict[str, Array]:
        mean = np.average(values, axis=1, weights=weights)
        deviation = np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=weights))
        zeros = {"share of zeros": np.average(values == 0, axis=1, weights=weights)} if has_zeros else {}
        return {"mean": mean, "sd": deviation, "least": values.min(axis=1), "greatest": values.max(axis=1), **zeros}

    has_zeros = sample.replicas.min() == 0 or (sample.replicas.dtype.kind == "i" and sample.data.low.min() == 0)
    with np.errstate(all="ignore"):
        seen, simulated = of(sample.data.low[None], sample.data.weights), of(sample.replicas, sample.weights)
    return {title: (seen[title][0], *band_of(simulated[title])) for title in seen}


def densities(name: str, sample: Sample, groups: list[Group]) -> Picture:
    """Data and replicas are smoothed alike, so an edge or a spike blurs in the same way in both."""
    values = sample.replicas if sample.data is None else sample.data.low
    is_log = values.min() > 0 and sample.replicas.min() > 0 and np.quantile(values, 0.99) > _SKEWED * np.median(values)
    if is_log:
        data = sample.data and sample.data._replace(low=np.log10(sample.data.low))
        sample = sample._replace(data=data, replicas=np.log10(sample.replicas))
    low, high = _ends(sample.pooled(groups), 0.002)
    low, high = (low, high) if high > low else (low - 1, high + 1)
    points = np.linspace(low, high, _POINTS)
    x = 10**points if is_log else points

    def layers(own: Sample) -> list[Layer]:
        if len(np.unique(own.sources)) < _FEW_OBSERVATIONS:
            pooled, weights = own.replicas.ravel(), np.tile(own.weights, len(own.replicas))
            curve = _smoothed(pooled, weights, points, _bandwidth(pooled, weights, points))[0]
            seen = np.empty(0) if own.data is None else 10**own.data.low if is_log else own.data.low
            marks = Layer("data", "points", seen, np.full(len(seen), curve.max() / 40), is_data=True)
            return [Layer("simulated", "line", x, curve), marks]
        values, weights = (own.replicas[0], own.weights) if own.data is None else (own.data.low, own.data.weights)
        width = _bandwidth(values, weights, points)
        found = [_simulated("line", x, _smoothed(own.replicas, own.weights, points, width))]
        seen = _smoothed(values, weights, points, width)[0]
        return found + [Layer("data", "line", x, seen, is_data=True)] * (own.data is not None)

    title = f"density of log10 {name}" if is_log else "density"
    panels, notes = _panels(sample, groups, layers), _beyond(sample.pooled(groups), low, high)
    return Picture(name, title, panels, notes, x_scale="log" if is_log else "linear", y_scale="from zero")


def _bandwidth(values: Array, weights: Array, points: Array) -> float:
    """Silverman's rule, at the effective size of a weighted sample."""
    order = np.argsort(values)
    order = order[np.isfinite(values[order])]
    values, shares = values[order], weights[order] / weights[order].sum()
    deviation = np.sqrt(shares @ (values - shares @ values) ** 2)
    lower, upper = np.interp((0.25, 0.75), np.cumsum(shares) - shares / 2, values)
    spread = min(deviation, (upper - lower) / 1.34 or deviation)
    return float(max(0.9 * spread * (shares @ shares) ** 0.2, points[1] - points[0]))


def _smoothed(values: Array, weights: Array, points: Array, width: float) -> Array:
    """A normal kernel density for each row, from a fine histogram."""
    start, end = points[0] - 5 * width, points[-1] + 5 * width
    step = (end - start) / _FINE_POINTS
    totals = _totals(np.floor((values - start) / step), weights, _FINE_POINTS) / weights.sum()
    distances = (start + step * (np.arange(_FINE_POINTS)[:, None] + 0.5) - points) / width
    return np.asarray(totals @ np.exp(-(distances**2) / 2) / (width * np.sqrt(2 * np.pi)))


def rootogram(name: str, sample: Sample, groups: list[Group]) -> Picture:
    low, high = _ends(sample.pooled(groups), 0.002)
    low = 0 if 0 <= low <= high / 4 else np.floor(low)
    # A long tail goes into one last bar, so that the zeros keep a bar of their own.
    bulk = np.quantile(sample.replicas if sample.data is None else sample.data.low, 0.9)
    width = int(max(min(np.ceil((high - low + 1) / _MOST_BARS), np.ceil((bulk - low + 1) / _MOST_BARS)), 1))
    count = min(int((high - low) // width) + 1, _MOST_BARS + 1)
    starts = low + width * np.arange(count)

    def places(values: Array) -> Array:
        return np.asarray(np.clip((values - low) // width, 0, count - 1))

    every = np.r_[sample.replicas.min(), sample.replicas.max(), [] if sample.data is None else sample.data.low]
    notes = ["The scale is that of the square root.", *[f"Each bar holds {width:,} values."] * (width > 1)]
    notes += [f"The first bar holds all up to {low + width - 1:,.0f}."] * bool(np.nanmin(every) < low)
    notes += [f"The last bar holds all from {starts[-1]:,.0f} up."] * bool(np.nanmax(every) >= starts[-1] + width)
    panels = _panels(sample, groups, lambda own: _bars(own, starts + (width - 1) / 2, places, as_shares=False))
    return Picture(name, "frequency", panels, notes, x_scale="whole", y_scale="root")


def category_bars(name: str, sample: Sample, groups: list[Group], labels: list[str], first: int = 1) -> Picture:
    x = np.arange(1, len(labels) + 1)
    panels = _panels(sample, groups, lambda own: _bars(own, x, lambda values: values - first, as_shares=True))
    return Picture(name, "share", panels, ticks=labels, y_scale="from zero")


def _bars(sample: Sample, x: Array, places: Callable[[Array], Array], *, as_shares: bool) -> list[Layer]:
    total = sample.weights.sum() if as_shares else 1
    style: Style = "ranges" if as_shares or len(x) <= _FEW_BARS else "line"
    found = [_simulated(style, x, _totals(places(sample.replicas), sample.weights, len(x)) / total)]
    if sample.data is None:
        return found
    seen = _totals(places(sample.data.low), sample.data.weights, len(x))[0] / total
    return [Layer("data", "bars", x, seen, is_data=True), *found]


def calibration(name: str, sample: Sample, groups: list[Group], chances: Array) -> Picture:
    """`chances` has each observation's predicted probability of a 1."""

    def layers(group: Group) -> list[Layer]:
        own, predicted = sample.part(group.members), chances[group.members]
        assert own.data
        weights = own.data.weights
        bins = bins_of(predicted.round(9), weights, int(np.clip(len(own.sources) // 15, 3, 10)))
        totals = np.bincount(bins, weights)
        x, seen = (np.bincount(bins, weights * values) / totals for values in (predicted, own.data.low))
        shares = np.array([np.bincount(bins[own.sources], own.weights * row) for row in own.replicas]) / totals
        simulated = Layer(_SIMULATED, "ranges", x, None, band_of(shares), is_faint=True)
        return [simulated, Layer("data", "points", x, seen, is_data=True)]

    panels, notes = [(g.title, layers(g)) for g in groups], ["Rows are binned by their predicted probability."]
    return Picture(f"predicted probability of {name} = 1", "observed share", panels, notes, has_diagonal=True)


def survival(name: str, sample: Sample, groups: list[Group]) -> Picture:
    """Kaplan and Meier's estimate, or Turnbull's if some values are censored otherwise than from the right."""
    data = sample.pooled(groups).data
    assert data
    is_right = bool(np.isposinf(data.high[data.is_censored]).all())
    if not is_right and len(np.unique(data.entry)) > 1:
        raise SlicStanError(f"`{name}` has no check: it has late entry, and is censored from the left or in intervals.")
    limits = np.r_[data.low, data.high]
    limits = limits[np.isfinite(limits)]
    start = 0 if 0 <= limits.min() < np.ptp(limits) else limits.min() - 0.02 * np.ptp(limits)

    def layers(own: Sample) -> list[Layer]:
        assert own.data
        low, high, weights, entry = own.data
        x = np.unique(np.r_[start, low, high])
        x = x[np.isfinite(x) & (is_right | (x >= high.min()))]  # Nothing is known below the first upper end.
        seen = kaplan_meier(low, low == high, weights, entry, x) if is_right else turnbull(own.data, x)
        points, events = np.linspace(start, limits.max(), _POINTS), np.ones(len(own.sources))
        curves = np.array([kaplan_meier(row, events, own.weights, entry[own.sources], points) for row in own.replicas])
        return [_simulated("line", points, curves), Layer("data", "steps", x, seen, is_data=True)]

    method = "the Kaplan-Meier estimate" if is_right else "Turnbull's estimate"
    notes = [f"The data are shown by {method}, with {data.is_censored.sum():,} of {len(data.low):,} rows censored."]
    notes.append("The simulated values are not censored.")
    return Picture(name, "share above", _panels(sample, groups, layers), notes, y_scale="share")
