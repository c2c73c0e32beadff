"""What a fit holds: its draws and origin, and the summary and diagnostics that follow from them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from slicstan.engines.base import Array
from slicstan.errors import SlicStanError, counted
from slicstan.results.diagnostics import diagnose, merged
from slicstan.results.origin import Origin
from slicstan.results.summary import Summary, UnknownOutput, as_reals, checked_prob, summarise, unknown_output

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["FitData", "UnknownOutput"]


class FitData(Mapping[str, Array]):
    """Draws of every output. `fit["theta"]` has shape (chains * draws, *declared shape)."""

    def __init__(
        self, outputs: dict[str, Array], statistics: dict[str, Array], seed: int, origin: Origin | None = None
    ) -> None:
        self._origin = origin or Origin()
        self._outputs = outputs
        self._statistics = statistics
        self._earlier_problems: list[str] = []
        """Found before the fit was saved, perhaps in outputs that it did not keep."""
        self.seed = seed
        self.chains, self.draws = statistics["divergent__"].shape
        for values in outputs.values():
            values.flags.writeable = False

    def __getitem__(self, name: str) -> Array:
        if name not in self._outputs:
            raise unknown_output(name, self._outputs)
        values = self._outputs[name]
        return values.reshape(self.chains * self.draws, *values.shape[2:]).copy()

    def __contains__(self, name: object) -> bool:
        return name in self._outputs

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Fit: {self._extent}; {', '.join(self)}>"

    @property
    def _extent(self) -> str:
        draws, mark = counted(self.draws, "draw"), self._origin.mark
        return f"{draws}, {mark}" if mark else f"{counted(self.chains, 'chain')} of {draws}"

    @property
    def divergences(self) -> int:
        """Divergent transitions after warm-up, over all chains."""
        return int(self._statistics["divergent__"].sum())

    @property
    def labels(self) -> dict[str, list[str]]:
        """For each input that was text, its labels in the order of their codes."""
        return {name: list(self._origin.labels[size]) for name, size in self._origin.coded.items()}

    def summary(self, names: Iterable[str] | str | None = None, *, prob: float = 0.9) -> pd.DataFrame:
        """One row for each scalar: mean, sd, quantiles, MCSE, bulk and tail ESS, and R-hat.

        `names` are outputs, or elements such as `level[Bern]`. The outer quantiles hold `prob` between them.
        """
        import pandas as pd

        wanted = re.findall(r"[^\s,\[]+(?:\[[^\]]*\])?", names) if isinstance(names, str) else _listed("names", names)
        if checked_prob(prob) == 0.9 and wanted is None:
            summary = self._summary
        else:
            summary = summarise(self._reals, self._origin, names=wanted, prob=float(prob))
        columns = {name: summary.columns[name] for name in self._origin.meaningful(summary.columns)}
        return self._marked(pd.DataFrame(columns, index=pd.Index(summary.names, name="variable")))

    def table(
        self, name: str, *, by: Iterable[str] | str | None = None, weights: str | None = None, prob: float = 0.9
    ) -> pd.DataFrame:
        """The mean, sd and interval of each element of an output, beside its labels and its row of the data.

        With `by` or `weights`, which name columns of the data, they are those of each draw's average in each group.
        """
        from slicstan.results.table import table

        if not isinstance(name, str) or name not in self._reals:
            error = unknown_output(name, self._reals)
            if str(name) in self._origin.outcomes:
                error.hint = "It is an outcome. Its fitted values are in `predict(expected=True)`."
            raise error
        if not (weights is None or isinstance(weights, str)):
            raise SlicStanError("`weights` must be the name of a column.", hint="Give the weights with the data.")
        values, groups = self._reals[name], [by] if isinstance(by, str) else _listed("by", by)
        draws = values.reshape(self.chains * self.draws, *values.shape[2:])
        return self._marked(table(draws, self._origin, name, groups, weights, checked_prob(prob)))

    def _marked(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.columns.name = self._origin.mark or None
        return frame

    @property
    def fresh(self) -> dict[str, Array]:
        """In a prediction, which elements of each parameter were drawn anew, and not taken from the fit."""
        masks = {name: np.ones(self._outputs[name].shape[2:], bool) for name in self._origin.carried}
        for name, part in self._origin.carried.items():
            if part is not None:
                masks[name][tuple(map(slice, part))] = False
        return masks

    @cached_property
    def _reals(self) -> dict[str, Array]:
        return as_reals(self._outputs)

    @cached_property
    def _summary(self) -> Summary:
        return summarise(self._reals, self._origin)

    @cached_property
    def _problems(self) -> list[str]:
        # A prior's draws are independent, or thinned from a chain that was judged whole.
        found = [] if self._origin.kind == "prior" else diagnose(self._outputs, self._statistics, self._origin)
        return list(dict.fromkeys([*self._origin.warnings, *merged(self._earlier_problems, found)]))


def _listed(option: str, names: Iterable[str] | None) -> list[str] | None:
    found = list(names) if isinstance(names, Iterable) and not hasattr(names, "iloc") else [names]
    if names is not None and not all(isinstance(name, str) for name in found):
        raise SlicStanError(f"`{option}` must be a name, or a list of names.")
    return None if names is None else list(map(str, found))
