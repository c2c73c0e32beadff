"""What a fit keeps to set its draws beside the rows of the data: the axes, and the columns that are no input."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from slicstan.data import labels as text
from slicstan.data.cells import Cells
from slicstan.data.inputs import Inputs
from slicstan.data.spare_columns import spare_columns
from slicstan.errors import SlicStanError
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled
from slicstan.results.columns import Column
from slicstan.results.origin import Origin
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, Role, walk

_EXACT = 2**53


def layout_of(compiled: Compiled, variables: list[Variable], inputs: Inputs) -> dict[str, Any]:
    """Some fields of `Origin`."""
    axes, decls = compiled.axes, [stmt for stmt in walk(compiled.elaborated) if isinstance(stmt, Decl)]
    lies_on = {
        variable.name: [axis.name if axis else None for axis in own]
        for variable in variables
        if not variable.is_flat and len(own := axes.of_variable(variable.name)) == len(variable.decl.spec.shape)
    }
    indices = [name for name in inputs.values if name not in inputs.coded and axes.values_in(name)]
    return {
        "lies_on": lies_on,
        "points_into": {name: axes.value_axis(name).name for name in indices} | inputs.coded,
        "unknowns": list(dict.fromkeys(stem(decl.name) for decl in decls if decl.role == Role.PARAMETER)),
        "columns": [_column(name, axis.name, cells) for name, axis, cells in spare_columns(axes, inputs)],
    }


def _column(name: str, axis: str, cells: Cells) -> Column:
    try:
        cells = cells if cells.is_ordered else cells.as_numbers()
        is_long_id = bool(np.any(np.abs(cells.numbers[np.isfinite(cells.numbers)]) > _EXACT))
        cells = cells.as_labels() if is_long_id else cells
    except SlicStanError:
        pass  # Dates that could be read in two ways stay text, and reals that may be ids stay reals.
    if cells.codes is None:
        return Column(name, axis, cells.numbers, is_date=cells.is_date)
    labels = cells.words if cells.is_ordered else text.in_order(text.words_in(cells))
    return Column(name, axis, text.coded(cells, labels).numbers, list(labels))


def carried_over(
    origin: Origin, fitted: Origin, given: Inputs, drawn_inputs: Collection[str], *, is_new: bool
) -> Origin:
    """Of a prediction, with the fit's columns for each axis whose rows are still the fit's.

    The outcomes that were given become columns too, but for the `drawn_inputs`, which others read as they are drawn.
    """
    stated = {name for name, values in given.arrays.items() if values.ndim and name not in given.defaulted}
    stated = {name for name in stated if not np.isnan(given.arrays[name]).all()} if is_new else set()
    changed = {axis for name in stated for axis in origin.lies_on.get(name, ())} | {c.axis for c in origin.columns}
    columns, own = list(origin.columns), {(each.name, each.axis) for each in origin.columns}
    for column in [each for each in fitted.columns if (each.name, each.axis) not in own]:
        if labels := origin.labels.get(column.axis):
            # New groups come after the fit's.
            unknown = np.full(max(len(labels) - len(column.values), 0), np.nan)
            columns.append(column._replace(values=np.append(column.values, unknown)))
        elif column.axis not in changed:
            columns.append(column)
    dates = sorted({*origin.dates, *[name for name in fitted.dates if name not in stated]})
    for name in [name for name in origin.outcomes if name not in (*drawn_inputs, *origin.inputs)]:
        values, axes = given.arrays.get(name), origin.lies_on.get(name, [])
        if values is not None and len(axes) == 1 and axes[0] and not np.isnan(values).all():
            labels = origin.labels.get(origin.coded.get(name, ""), [])
            columns.append(Column(name, axes[0], values, labels, name in dates))
    return replace(origin, columns=columns, dates=dates, approximation=fitted.approximation)
