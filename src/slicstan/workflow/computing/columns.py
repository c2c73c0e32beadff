"""Keeps the columns that further statements read in line with the rows and groups of the fit."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from slicstan.data.cells import Cells
from slicstan.data.inputs import Inputs
from slicstan.data.labels import coded
from slicstan.data.tables import Table
from slicstan.errors import SlicStanError, warn
from slicstan.results.column_lookup import Lookup, as_given
from slicstan.results.origin import Origin
from slicstan.workflow.computing.program import Statements


def kept_columns(statements: Statements, origin: Origin) -> dict[str, Any]:
    """The fit's columns, as data for the new inputs of their names."""
    import pandas as pd

    found: dict[str, Any] = {}
    for variable in statements.draft.interface.inputs:
        name, columns = variable.name, [each for each in origin.columns if each.name == variable.name]
        if name in statements.known.values or not columns:
            continue
        lookup = _lookup(statements, origin, name)
        for column in [lookup.named(name)] if lookup else columns * (len(columns) == 1):
            own = pd.Index(column.labels)
            values = pd.Categorical(as_given(column, column.values), own) if column.labels else column.values
            labels = origin.labels.get(_fitted_axis(statements, origin, name)[0])
            found[name] = pd.Series(values, labels) if labels else values
    return found


def check_other_columns(statements: Statements, origin: Origin, inputs: Inputs) -> None:
    """A table that gives values for the fit's rows may repeat its inputs, which then show the order of its rows."""
    tables = {cells.table: name for name, (_, cells) in inputs.cells.items() if isinstance(cells.table, Table)}
    for table in inputs.sources.tables:
        axis = _fitted_axis(statements, origin, tables[table])[0] if table in tables else ""
        names = [name for name in table.headers if name in inputs.spare_columns and name in origin.inputs]
        for name in [name for name in names if not axis or origin.points_into.get(name) != axis]:
            fitted, given = origin.inputs[name], _as_coded(table.converted(table.headers.index(name)), origin, name)
            if np.array_equal(given, fitted, equal_nan=True):
                continue
            if axis and origin.lies_on.get(name, origin.axes.get(name)) == [axis] and _counts(given) == _counts(fitted):
                cause = f"The rows of {table.source} are not in the fit's order, as the column `{name}` shows."
                raise SlicStanError(cause, hint="Give them in the order in which they were fitted.")
            advice = "To run the model on new inputs, use `predict`."
            warn(f"The column `{name}` does not replace the fit's `{name}`. {advice}")


def _as_coded(cells: Cells, origin: Origin, name: str) -> Any:
    labels = origin.labels.get(origin.coded.get(name, ""))
    try:
        return (coded(cells.as_labels(), labels) if labels else cells.as_numbers()).numbers
    except (SlicStanError, KeyError):
        return np.empty(0)


def _counts(values: Any) -> Counter[float]:
    return Counter(values[~np.isnan(values)].tolist())


def _fitted_axis(statements: Statements, origin: Origin, name: str) -> tuple[str, int]:
    """The name and the length of the fit's axis that the rows of a new input lie on. The name is empty for none."""
    known, axis = statements.known, next(iter(statements.draft.axes.of_variable(name)), None)
    for size in [size for size in (axis.size_names if axis else ()) if size in known.values]:
        # One axis may have several sizes, and goes by the first.
        pairs = [zip(origin.axes.get(each, ()), own, strict=False) for each, own in origin.lies_on.items()]
        named = {declared: own for pair in pairs for declared, own in pair}
        return known.axes.get(size) or named.get(size) or size, int(known.values[size])
    return "", 0


def _lookup(statements: Statements, origin: Origin, name: str) -> Lookup | None:
    axis, length = _fitted_axis(statements, origin, name)
    return Lookup(origin, axis, [axis], (length,)) if axis else None
