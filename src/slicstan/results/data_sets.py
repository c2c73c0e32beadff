"""One draw from the prior predictive as a data set: in memory, as JSON and as a table."""

from __future__ import annotations

import csv
import io
import json
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.results.fit_data import FitData
from slicstan.results.origin import Origin

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def data_set(simulation: FitData, draw: int = 0) -> dict[str, Array]:
    if not -simulation.draws <= draw < simulation.draws:
        raise SlicStanError(f"There is no draw {draw}: they run from 0 to {simulation.draws - 1}.")
    origin = simulation._origin
    drawn = {name: simulation._outputs[name][0, draw] for name in origin.outcomes}
    data = {name: np.array(values) for name, values in (origin.inputs | drawn).items()}
    for axis in set(origin.coded.values()):
        names = [name for name in origin.coded if origin.coded[name] == axis]
        labels = np.array(origin.labels[axis])
        if _can_spell(origin, labels.tolist(), {name: data[name] for name in names}):
            data |= {name: np.asarray(labels[data[name].astype(int) - 1]) for name in names}
    return data


def as_json(simulation: FitData) -> str:
    entries = [f"  {json.dumps(name)}: {json.dumps(values.tolist())}" for name, values in data_set(simulation).items()]
    return "{\n" + ",\n".join(entries) + "\n}\n"


def as_table(simulation: FitData) -> str:
    origin = simulation._origin
    data, sizes = data_set(simulation), {axis for axes in origin.axes.values() for axis in axes}
    columns: dict[str, Any] = {name: values for name, values in data.items() if values.ndim or name not in sizes}
    rows = max((values.shape[:1] for values in columns.values()), default=())
    for name in [name for name, values in columns.items() if values.ndim != 1 or values.shape != rows]:
        raise SlicStanError(f"`{name}` is no column of a table of these inputs.", hint="Write a `.json` file.")
    for name, labels in simulation.labels.items():
        if name in origin.inputs and any(label.startswith(_FORMULA_STARTS) for label in labels):
            columns[name] = origin.inputs[name]  # A spreadsheet would run the label.
    text = io.StringIO()
    lines = zip(*[values.tolist() for values in columns.values()], strict=True)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows([list(columns), *lines])
    return text.getvalue()


def _can_spell(origin: Origin, labels: list[str], codes: dict[str, Array]) -> bool:
    """Whether reading the labels gives the same codes again, for all the inputs that point into one axis."""
    used = np.unique(np.concatenate([[], *[values.ravel() for values in codes.values() if values.ndim]]))
    if not labels or not np.array_equal(used, np.arange(1, len(labels) + 1)):
        return False
    if all(label.isdecimal() for label in labels):
        return set(codes) <= set(origin.factors) and labels == sorted(labels, key=int)
    return labels == sorted(labels) and not any(label.lstrip("+-.")[:1].isdigit() for label in labels)
