"""What a fit keeps to set its draws beside the rows of the data: the axes, and the columns that are no input."""

from __future__ import annotations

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
