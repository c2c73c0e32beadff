"""The result of `Model.maximize`."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import did_you_mean
from slicstan.files import PathLike, write_text
from slicstan.results.fit_data import UnknownOutput
from slicstan.results.origin import Origin
from slicstan.results.summary import as_reals

if TYPE_CHECKING:
    import pandas as pd


class Mode(Mapping[str, Any]):
    """The parameters at which the density is greatest, and what they decide. `mode["name"]` has the declared shape."""

    def __init__(self, values: dict[str, Array], log_density: float, seed: int, origin: Origin) -> None:
        self._values, self._origin, self.seed = values, origin, seed
        self.log_density = log_density
        """As `Model.log_density` gives it. NaN if the reference interpreter lacks one of the program's functions."""

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            hint = did_you_mean(str(name), self._values) or "It has the real parameters, and what they alone decide."
            raise UnknownOutput(f"The mode has no value of `{name}`.", hint=hint)
        return self._values[name].copy()[()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Mode: log density {self.log_density:.6g}; {', '.join(self)}>"

    def _repr_html_(self) -> str:
        problems = "".join(f"<p>{escape(problem)}</p>" for problem in self._origin.warnings)
        table = self.summary().to_html(max_rows=40)
        return f"<div><p><b>Mode</b>: log density {self.log_density:.6g}.</p>{problems}{table}</div>"

    @property
    def _scalars(self) -> dict[str, float]:
        return {
            row: value
            for name, values in as_reals(self._values).items()
            for row, value in zip(
                self._origin.element_names(name, values.shape, np.arange(values.size)),
                values.ravel().tolist(),
                strict=True,
            )
        }

    def summary(self) -> pd.DataFrame:
        """One row for each scalar, under its labels."""
        import pandas as pd

        return pd.Series(self._scalars, name="mode", dtype=float).rename_axis("variable").to_frame()

    def save(self, path: PathLike) -> None:
        """Writes the real parameters as JSON, by label where they have labels. `--inits` reads it."""

        def nested(values: Array, labels: list[list[str] | None]) -> Any:
            if not any(labels):
                return values.tolist()
            parts = [nested(part, labels[1:]) for part in values]
            return dict(zip(labels[0], parts, strict=True)) if labels[0] else parts

        reals = {name: self._values[name] for name in self._origin.parameters if self._values[name].dtype.kind == "f"}
        named = {name: nested(v, self._origin.axis_labels(name, v.shape)) for name, v in reals.items()}
        write_text(path, json.dumps(named, indent=1) + "\n")
