"""Draws from the prior predictive, each of which is a data set."""

from __future__ import annotations

import csv
import io
import json
import os
from typing import Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError
from slicstan.files import PathLike, write_text
from slicstan.results.fit import Fit
from slicstan.results.stan_csv import is_csv

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Simulation(Fit):
    """It indexes like a fit, and holds the outcomes too."""

    def data(self, draw: int = 0) -> dict[str, Array]:
        """The inputs with the outcomes of one draw, counted from 0, as `Model.sample` takes them."""
        if not -self.draws <= draw < self.draws:
            raise SlicStanError(f"There is no draw {draw}: they run from 0 to {self.draws - 1}.")
        drawn = {name: self._outputs[name][0, draw] for name in self._origin.outcomes}
        return {name: self._labelled(name, values) for name, values in (self._origin.inputs | drawn).items()}

    def save(self, path: PathLike) -> None:
        """A path that ends in `.json` or `.csv` gets the data of the first draw. Any other gets all the draws."""
        if os.fspath(path).lower().endswith(".json"):
            entries = [f"  {json.dumps(name)}: {json.dumps(values.tolist())}" for name, values in self.data().items()]
            write_text(path, "{\n" + ",\n".join(entries) + "\n}\n")
        elif is_csv(path):
            write_text(path, self._table())
        else:
            super().save(path)

    def _labelled(self, name: str, codes: Array) -> Array:
        """As text, if reading that gives the same codes."""
        labels, codes = self.labels.get(name, []), np.array(codes)
        is_complete = np.array_equal(np.unique(codes), np.arange(1, len(labels) + 1)) if labels else False
        is_text = labels == sorted(labels) and not any(label.lstrip("+-.")[:1].isdigit() for label in labels)
        return np.array(labels)[codes - 1] if is_complete and is_text else codes

    def _table(self) -> str:
        data, sizes = self.data(), {axis for axes in self._origin.axes.values() for axis in axes}
        columns: dict[str, Any] = {name: values for name, values in data.items() if values.ndim or name not in sizes}
        rows = max((values.shape[:1] for values in columns.values()), default=())
        for name in [name for name, values in columns.items() if values.ndim != 1 or values.shape != rows]:
            raise SlicStanError(f"`{name}` is no column of a table of these inputs.", hint="Write a `.json` file.")
        for name, labels in self.labels.items():
            if name in self._origin.inputs and any(label.startswith(_FORMULA_STARTS) for label in labels):
                columns[name] = self._origin.inputs[name]  # A spreadsheet would run the label.
        text = io.StringIO()
        lines = zip(*[values.tolist() for values in columns.values()], strict=True)
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows([list(columns), *lines])
        return text.getvalue()
