"""`plot`: an outcome's curves over its data, for a fit or for a prediction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slicstan.depth import with_deep_stack
from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.column_lookup import axes_of
from slicstan.results.columns import Column
from slicstan.results.fit_data import FitData
from slicstan.results.picture import Layer, Picture, Style, band_of
from slicstan.workflow.pictures.curves import Curve, Curves, at_rows
from slicstan.workflow.pictures.draws import require_outcome
from slicstan.workflow.pictures.grouping import Group, bins_of, column_of, groups_of, is_nominal, spelt
from slicstan.workflow.pictures.observed import Observed, argument_input, observed, parts_of
from slicstan.workflow.posterior import Posterior

_MOST_OVERLAID = 4


@with_deep_stack
def plot(fit: FitData, outcome: str, x: str, by: str | None) -> Picture:
    origin = fit._origin
    require_outcome(fit, outcome)
    if outcome in (x, by) or x == by:
        raise SlicStanError("The outcome, `x` and `by` must be different columns.")
    picture = _of_fit(fit, outcome, x, by) if origin.kind == "posterior" else _of_prediction(fit, outcome, x, by)
    picture.notes += [f"The fit is {origin.mark}."] * bool(origin.mark)
    return picture


def _columns(fit: FitData, name: str, shape: tuple[int, ...], x: str, by: str | None) -> tuple[Column, Column | None]:
    if not shape or 0 in shape:
        raise SlicStanError(f"`{name}` {'is empty' if shape else 'is one number'}, so it has no curve.")
    across = column_of(fit._origin, name, shape, x)
    if not np.isfinite(across.values).any() or np.isinf(across.values).any():
        raise SlicStanError(f"`{x}` cannot be plotted: it is missing in every row, or infinite in some.")
    return across, None if by is None else column_of(fit._origin, name, shape, by)


def _of_fit(fit: FitData, name: str, x: str, by: str | None) -> Picture:
    posterior, origin = Posterior(fit), fit._origin
    across, split = _columns(fit, name, origin.inputs[name].shape, x, by)
    if origin.inputs[name].dtype.kind == "c":
        raise SlicStanError(f"`{name}` is complex, so it has no curve.")
    if np.nanmin(across.values) == np.nanmax(across.values):
        raise SlicStanError(f"`{x}` has one value in all the rows, so there is no curve along it.")
    data, trials = observed(posterior, name), argument_input(posterior, name, "trials")
    if trials:
        counts = np.where(origin.inputs[trials] > 0, origin.inputs[trials], np.nan).ravel()
        data = data._replace(low=data.low / counts, high=data.high / counts, weights=data.weights * (counts > 0))
    groups, notes = groups_of(origin, split, ~np.isnan(across.values))
    # Rows whose outcome is missing are still rows of the design.
    curves = Curves(posterior, name, across, split, np.where(np.isnan(data.low), 1, data.weights), trials)
    picture = _picture(fit, name, across, groups, curves.of(groups), [(across.values, data, groups)], bool(trials))
    notes += ["Larger points have more weight."] * data.is_weighted
    notes += ["The model is of the values before censoring."] * bool(data.is_censored.any())
    notes += [f"The values of `{other}` are not shown." for other in parts_of(posterior, name) if other != name]
    picture.notes = [*curves.notes, *picture.notes, *notes]
    return replace(picture, y_label=f"{name} / {trials}") if trials else picture


def _of_prediction(fit: FitData, name: str, x: str, by: str | None) -> Picture:
    origin, values = fit._origin, fit[name]
    is_mean = bool(origin.settings.get("expected"))
    last = origin.axes.get(name, [])[-1:]
    has_categories = is_mean and last == [origin.points_into.get(name, f"{name}_level")]
    shape = values.shape[1 : values.ndim - has_categories]
    if has_categories:
        axes, lies_on = ({**own, name: own.get(name, [])[:-1]} for own in (origin.axes, origin.lies_on))
        origin = replace(origin, axes=axes, lies_on=lies_on)
        fit = FitData(fit._outputs, fit._statistics, fit.seed, origin)
    across, split = _columns(fit, name, shape, x, by)
    values = values.reshape(len(values), len(across.values), *values.shape[1 + len(shape) :])
    if name in origin.coded and not is_mean:
        raise SlicStanError(
            f"`{name}` has labels, so it has no band.", hint="Predict with `expected`, for their shares."
        )
    groups, notes = groups_of(origin, split, ~np.isnan(across.values))
    means, draws = (values, None) if is_mean else (None, values)
    curves = [at_rows(across, group, means, draws, is_nominal(origin, across)) for group in groups]
    own = {each.name: each for each in origin.columns if [each.axis] == axes_of(origin, name, len(shape))}
    # Only an outcome that is neither censored nor weighted is kept with the fit's rows.
    is_given = name in own and any(each.name == name for each in origin.fitted_rows)
    samples = [(across.values, Observed.exact(own[name].values), groups)] if is_given else []
    samples += _fitted_rows(fit, name, across, split, groups, samples[0][1] if samples else None)
    picture = _picture(fit, name, across, groups, curves, samples, False)
    picture.notes += notes
    return picture


def _fitted_rows(
    fit: FitData, name: str, x: Column, by: Column | None, groups: list[Group], given: Observed | None
) -> list[tuple[Array, Observed, list[Group]]]:
    """The data that a forecast goes on from, unless the new data repeat them."""
    axis = axes_of(fit._origin, name, 1)[0]
    old = {each.name: each for each in fit._origin.fitted_rows if each.axis == axis}
    if not all(each in old for each in (name, x.name, *([by.name] if by else []))):
        return []

    def recoded(new: Column) -> Array:
        column, codes = old[new.name], {label: at + 1 for at, label in enumerate(new.labels)}
        if bool(column.labels) != bool(new.labels) or column.is_date != new.is_date:
            return np.full(len(column.values), np.nan)
        table = np.array([np.nan, *[codes.get(label, np.nan) for label in column.labels]])
        return table[np.nan_to_num(column.values).astype(int)] if column.labels else column.values

    places, data = recoded(x), Observed.exact(old[name].values)
    if given is not None:
        known = set(zip(x.values.tolist(), given.low.tolist(), strict=True))
        data.weights[[pair in known for pair in zip(places.tolist(), data.low.tolist(), strict=True)]] = 0
    if by is None:
        return [(places, data, [Group("", ~np.isnan(places))])]
    keys, ranges = recoded(by), [by.values[group.members] for group in groups]
    return [(places, data, [Group("", (keys >= own.min()) & (keys <= own.max())) for own in ranges])]


def _picture(
    fit: FitData,
    name: str,
    x: Column,
    groups: list[Group],
    curves: list[Curve],
    samples: list[tuple[Array, Observed, list[Group]]],
    is_share: bool,
) -> Picture:
    """Each sample has the values of `x`, the data, and its rows in each group."""
    first = curves[0]
    count = first.means.shape[2] if first.means is not None and first.means.ndim == 3 else 0
    categories = (fit.labels.get(name) or [str(at + 1) for at in range(count)]) if count else []
    seen = np.concatenate([[], *[data.low[data.weights > 0] for _, data, _ in samples]])
    drawn = [curve.draws for curve in curves if curve.draws is not None]
    is_binary = not (count or is_share) and first.means is not None and bool(seen.size or drawn)
    is_binary = is_binary and all(((each == 0) | (each == 1)).all() for each in (seen, *drawn))
    is_overlaid = not count and 1 < len(groups) <= _MOST_OVERLAID
    panels = []
    for at, (group, curve) in enumerate(zip(groups, curves, strict=True)):
        own = [
            (places, data, parts[at].members & (data.weights > 0) & ~np.isnan(places))
            for places, data, parts in samples
        ]
        places = np.concatenate([[], *[places[rows] for places, _, rows in own]])
        data = Observed(*np.hstack([np.empty((4, 0)), *[np.array(data)[:, rows] for _, data, rows in own]]))
        series = at if is_overlaid else None
        if count:
            assert curve.means is not None
            layers = []
            for code in range(count):
                layers += _shares(places, data.low == code + 1, data.weights, code, is_nominal(fit._origin, x))
                layers += _model(curve._replace(means=curve.means[:, :, code], draws=None), code, "probability")
        elif is_binary:
            layers = _shares(places, data.low, data.weights, series, is_nominal(fit._origin, x))
            layers += _model(curve._replace(draws=None), series, "probability")
        else:
            layers = [*_points(places, data, series), *_model(curve, series, "mean")]
        panels.append((group.title, layers))
    picture = Picture(x.name, name, panels, x_scale="date" if x.is_date else "linear")
    if is_overlaid:
        picture.panels = [("", [layer for _, layers in panels for layer in layers])]
        picture.series = [group.title for group in groups]
    if count or is_binary:
        picture.series, picture.y_scale = categories or picture.series, "share"
        picture.y_label = f"probability of {name}" + " = 1" * is_binary
        picture.notes += ["Points are the data's shares, in bins."] * bool(seen.size)
    if is_nominal(fit._origin, x):
        picture.ticks = [spelt(x, code + 1) for code in range(len(x.labels) or int(np.nanmax(x.values)))]
    elif not x.is_date and np.all((x.values == x.values.round()) | np.isnan(x.values)):
        picture.x_scale = "whole"
    return picture


def _model(curve: Curve, series: int | None, title: str) -> list[Layer]:
    style: Style = "line" if curve.is_joined and len(curve.x) > 1 else "ranges"
    layers = []
    if curve.draws is not None:
        median = np.median(curve.draws, axis=0) if curve.means is None else None
        label = "new observation, 90%" if median is None else "new observation, median and 90%"
        layers.append(
            Layer(label, style, curve.x, median, band_of(curve.draws), is_faint=median is None, series=series)
        )
    if curve.means is not None:
        layers.append(Layer(f"{title}, 90%", style, curve.x, curve.means.mean(0), band_of(curve.means), series=series))
    return layers


def _points(x: Array, data: Observed, series: int | None) -> list[Layer]:
    is_exact, is_above = data.low == data.high, np.isposinf(data.high)
    kinds: list[tuple[str, Style, Array, Array]] = [
        ("data", "points", is_exact, data.low),
        ("censored: above this", "above", is_above, data.low),
        ("censored: at most this", "below", ~is_exact & ~is_above, data.high),
    ]
    layers = []
    for label, style, rows, values in [kind for kind in kinds if kind[2].any()]:
        weights = data.weights[rows] if data.is_weighted else None
        layers.append(Layer(label, style, x[rows], values[rows], None, True, True, series, weights))
    return layers


def _shares(x: Array, hits: Array, weights: Array, series: int | None, is_named: bool) -> list[Layer]:
    if not len(x):
        return []
    bins = bins_of(x, weights, len(x) if is_named else int(np.clip(max(len(x), weights.sum()) // 15, 3, 10)))
    places, shares = (np.bincount(bins, weights * values) / np.bincount(bins, weights) for values in (x, hits))
    return [Layer("data", "points", places, shares, is_data=True, series=series)]
