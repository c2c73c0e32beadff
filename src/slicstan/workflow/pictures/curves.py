"""The mean of an outcome and its new observations, along a column of the data."""

from __future__ import annotations

import warnings
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.column_lookup import axes_of
from slicstan.results.columns import Column
from slicstan.workflow.expected.means import NoMean, predicted_means
from slicstan.workflow.new_data import new_inputs
from slicstan.workflow.new_rows.setting import Setting
from slicstan.workflow.pictures.draws import (
    MOST_VALUES,
    as_data,
    covariates,
    has_row_unknowns,
    influences,
    series_note,
    thinned,
)
from slicstan.workflow.pictures.grid import Grid
from slicstan.workflow.pictures.grouping import Group, column_names, is_nominal, listed
from slicstan.workflow.pictures.roles import Roles, Variable
from slicstan.workflow.posterior import Posterior
from slicstan.workflow.prediction import predict

_MOST_OBSERVATIONS = 16_000
_DRAWS_OF_PROCESS, _POINTS_OF_PROCESS = 400, 400
"""Each draw factors a matrix with a row for each point."""
_LEAST_ROWS = 8
"""Fewer rows cannot show whether inputs are tied."""


class Linking(Enum):
    """How the model links the rows."""

    NONE = auto()
    PROCESS = auto()
    """By a Gaussian process, which has a conditional at any point."""
    OTHER = auto()
    """Other rows would continue the fit's, as in a series, or could not be predicted at all."""


class Curve(NamedTuple):
    """For one group. The draws have a row for each draw, and a column for each point."""

    x: Array
    means: Array | None
    """With a last axis for the categories, if the outcome has any."""
    draws: Array | None
    is_joined: bool


class Curves:
    """An outcome of a fit against `x`. With `trials`, an input, it is taken as a share of that."""

    def __init__(
        self, posterior: Posterior, name: str, x: Column, by: Column | None, weights: Array, trials: str | None
    ) -> None:
        self._posterior, self._origin, self._name = posterior, posterior.fit._origin, name
        self._x, self._by, self._weights, self._trials = x, by, weights, trials
        self._linking = linking(posterior, name)
        self.notes: list[str] = []

    def of(self, groups: list[Group]) -> list[Curve]:
        if self._linking == Linking.OTHER:
            return self._at_own_rows(groups)
        if not (inputs := _row_inputs(self._posterior, self._name)):
            return self._at_own_rows(groups)
        variables, columns = self._variables(inputs)
        is_complete = ~np.isnan([each.column.values for each in variables]).any(axis=0) & (self._weights > 0)
        groups_left = [group._replace(members=group.members[is_complete]) for group in groups]
        read = [each for each in variables if each.is_read and each.column.name != self._x.name]
        if not all(group.members.any() for group in groups_left) or (read and is_complete.sum() < _LEAST_ROWS):
            return self._at_own_rows(groups)
        variables = [v._replace(column=v.column._replace(values=v.column.values[is_complete])) for v in variables]
        names = [each.column.name for each in variables]
        by = names.index(self._by.name) if self._by else None
        grid = Grid(
            Roles(variables, names.index(self._x.name), by, groups_left), groups_left, self._weights[is_complete]
        )
        if not grid.moves_the_outcome:
            cause = f"In the model `{self._name}` does not depend on `{self._x.name}`, or on anything tied to it."
            raise SlicStanError(cause, hint=f"To see whether it should, check `{self._name}` by `{self._x.name}`.")
        table, arrays = np.vstack([rows.values for rows in grid.rows]), self._origin.inputs
        if self._linking == Linking.PROCESS and len(table) > _POINTS_OF_PROCESS:
            return self._at_own_rows(groups)
        given = {name: _repeated_row(arrays[name], len(table)) for name in inputs if name not in columns}
        given |= {name: table[:, at].reshape(-1, *arrays[name].shape[1:]) for name, at in columns.items()}
        means, draws = self._predicted(as_data(self._posterior, given), len(table), given.get(self._trials or ""))
        self.notes += grid.notes
        return self._averaged(grid, means, draws)

    def _variables(self, inputs: list[str]) -> tuple[list[Variable], dict[str, list[int]]]:
        """With the places of each input's columns. `x` and `by` are among them even if they are no inputs."""
        origin, variables, places = self._origin, list[Variable](), {}
        labels, axes = self._posterior.fit.labels, self._posterior.model.compiled.axes
        for name in [name for name in inputs if influences(self._posterior, name, self._name)]:
            values = origin.inputs[name].astype(float)
            names = [name] if values.ndim == 1 else column_names(origin, name)
            is_int = np.asarray(self._posterior.inputs.values[name]).dtype.kind == "i"
            is_index = name in labels or axes.values_in(name) is not None
            places[name] = list(range(len(variables), len(variables) + len(names)))
            for title, own in zip(names, values.reshape(len(values), -1).T, strict=True):
                column = Column(title, "", own, labels.get(name, ()), name in origin.dates)
                variables.append(Variable(column, is_index, is_int))
        for column in filter(None, (self._x, self._by)):
            if column.name not in [each.column.name for each in variables]:
                variables.append(Variable(column, is_nominal(origin, column), is_read=False))
        return variables, places

    def _predicted(self, data: dict[str, Any] | None, size: int, trials: Array | None) -> tuple[Array | None, Array]:
        is_process = self._linking == Linking.PROCESS
        fit, name = thinned(self._posterior.fit, size, most=_DRAWS_OF_PROCESS if is_process else None), self._name
        # Several new observations in each draw make the band's edges smooth.
        copies = max(min(_MOST_OBSERVATIONS, MOST_VALUES // 4 // size) // (fit.chains * fit.draws), 1)
        prediction = predict(thinned(fit, 0, copies=1 if is_process else copies), data, (), fit.seed)
        if name not in prediction:
            span = self._posterior.model.account.of_outcome(name)[0].node.span
            raise SlicStanError(f"`{name}` cannot be drawn, so it has no curve.", span)
        draws, origin = prediction[name], prediction._origin
        scale = 1 if trials is None else np.where(trials > 0, trials, np.nan).ravel()
        axis = axes_of(origin, name, draws.ndim - 1)[:1]
        fresh = [
            each for each in origin.carried if axes_of(origin, each, prediction._outputs[each].ndim - 2)[:1] == axis
        ]
        if fresh := [each for each in fresh if influences(self._posterior, each, name) and not is_process]:
            self.notes.append(f"Each point has new draws of {listed(fresh)}.")
        try:
            means = predicted_means(fit, data, (), fit.seed)[name]
        except NoMean:
            self.notes.append(f"`{name}` has no mean, so the median of a new observation is shown.")
            return None, draws.reshape(len(draws), size) / scale
        means = means.reshape(len(means), size, *means.shape[draws.ndim :])
        return means / scale, draws.reshape(len(draws), size) / scale

    def _averaged(self, grid: Grid, means: Array | None, draws: Array) -> list[Curve]:
        """A new observation is of one of the rows at its point, chosen by their weights."""
        curves, start, rng = [], 0, np.random.default_rng(self._posterior.fit.seed)
        for rows in grid.rows:
            points = [start + np.flatnonzero(rows.places == at) for at in range(len(rows.x))]
            shares = [rows.weights[own - start] for own in points]
            pairs, levels = list(zip(points, shares, strict=True)), rng.random(len(draws))
            averages = [np.tensordot(means[:, own], share, (1, 0)) for own, share in pairs if means is not None]
            chosen = np.column_stack([own[np.searchsorted(np.cumsum(share)[:-1], levels)] for own, share in pairs])
            new = np.take_along_axis(draws, chosen, axis=1)
            curves.append(Curve(rows.x, np.stack(averages, axis=1) if averages else None, new, grid.is_continuous))
            start += len(rows.places)
        return curves

    def _at_own_rows(self, groups: list[Group]) -> list[Curve]:
        trials = self._origin.inputs[self._trials] if self._trials else None
        means, draws = self._predicted(covariates(self._posterior, self._name), len(self._weights), trials)
        arrays, named = self._origin.inputs, [each.name for each in (self._x, self._by) if each]
        others = [name for name in arrays if arrays[name].ndim and name not in named]
        is_curve = self._linking == Linking.NONE and not has_row_unknowns(self._posterior, self._name)
        is_curve = is_curve and not any(influences(self._posterior, name, self._name) for name in others)
        reason = "The model links the rows. " * (self._linking != Linking.NONE)
        self.notes += [f"{reason}Each row is at its own inputs.", *series_note(self._posterior, self._name)]
        is_named = is_nominal(self._origin, self._x)
        curves = [at_rows(self._x, group, means, draws, is_named) for group in groups]
        is_curve = is_curve and not is_named and (self._by is None or is_nominal(self._origin, self._by))
        return [each._replace(is_joined=each.is_joined or (is_curve and np.ptp(each.x) > 0)) for each in curves]


def at_rows(x: Column, group: Group, means: Array | None, draws: Array | None, is_named: bool) -> Curve:
    """Rows are joined if they come in the order of `x`, as those of a series do."""
    rows = np.flatnonzero(group.members & ~np.isnan(x.values))
    steps = np.diff(x.values[rows])
    is_joined = not is_named and len(rows) > 1 and bool((steps > 0).all() or (steps < 0).all())
    rows = rows[np.argsort(x.values[rows], kind="stable")]
    means, draws = (None if each is None else each[:, rows] for each in (means, draws))
    return Curve(x.values[rows], means, draws, is_joined)


def _row_inputs(posterior: Posterior, outcome: str) -> list[str] | None:
    """Those that new rows need. None unless the data are a plain table with a row for each element."""
    arrays, model, axes = posterior.fit._origin.inputs, posterior.model, posterior.model.compiled.axes
    own = axes.of_variable(outcome)
    if len(own) != 1 or own[0] is None or own[0].indices or own[0].literal_size is not None:
        return None
    found = [name for name in arrays if "." not in name and own[0] in axes.of_variable(name)]
    if any(own[0] in axes.of_variable(name)[1:] or arrays[name].dtype.kind == "c" for name in found):
        return None
    found = [name for name in found if name not in model.optional]
    return [name for name in found if name not in model.outcomes or influences(posterior, name, outcome)]


def _repeated_row(values: Array, count: int) -> Array:
    """The one that lacks the least."""
    return np.repeat(values[np.isnan(values).reshape(len(values), -1).sum(axis=1).argmin()][None], count, axis=0)


def linking(posterior: Posterior, outcome: str) -> Linking:
    arrays, inputs = posterior.fit._origin.inputs, _row_inputs(posterior, outcome)
    if inputs is None:
        return Linking.NONE
    count = 2 + (len(arrays[outcome]) == 2)
    data = as_data(posterior, {name: _repeated_row(arrays[name], count) for name in inputs})
    data |= {} if inputs else {outcome: np.full(len(arrays[outcome]) + count, np.nan)}
    try:
        with warnings.catch_warnings(action="ignore"):
            given = new_inputs(posterior, data, unneeded=posterior.model.optional)
            setting = Setting(posterior, given)
    except SlicStanError:
        return Linking.OTHER
    if setting.ragged or (inputs and given.arrays[outcome].shape != (count,)):
        return Linking.OTHER
    if not setting.linked:
        return Linking.NONE
    (axis,) = posterior.model.compiled.axes.of_variable(outcome)
    is_process = inputs and axis and not axis.order_matters_at and {*setting.linked} <= setting.processes
    return Linking.PROCESS if is_process else Linking.OTHER
