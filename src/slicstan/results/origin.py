"""What a fit was made from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slicstan.engines.base import MAX_DEPTH, Array
from slicstan.results.columns import Column


@dataclass(frozen=True)
class Origin:
    """All but `inputs` and the columns is plain JSON. A saved fit that lacks a field gets its default."""

    sources: dict[str, str] = field(default_factory=dict)
    """The text of each source file by its name, the main program first."""
    imports: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each source that has imports, the name of the source that each of them found."""
    options: dict[str, Any] = field(default_factory=dict)
    """Those of `Model`."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Those of `Model.sample` that the draws do not show."""
    form: str = ""
    """Of the program that was sampled, as `sampling/tuning/forms.py` names it. Empty if that is not known."""
    fallbacks: list[str] = field(default_factory=list)
    """A sentence for each time that the run had to leave its first plan, as by sampling the plain program."""
    warnings: list[str] = field(default_factory=list)
    """What the checks after the run found, such as an integer that overflowed. They are the fit's first problems."""
    raised_jitter: list[str] = field(default_factory=list)
    """The latents of Gaussian processes that the program cannot turn back into the process."""
    versions: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, Array] = field(default_factory=dict)
    """With text as its codes, and NaN where a value is missing."""
    outcomes: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    """The continuous parameters that have no fixed element, as the diagonal of a correlation matrix is."""
    axes: dict[str, list[str | None]] = field(default_factory=dict)
    """For each input and output, the name of the size of each axis, where it has one."""
    lies_on: dict[str, list[str | None]] = field(default_factory=dict)
    """As `axes`, with one name for each axis, whichever of its sizes a variable is declared with."""
    points_into: dict[str, str] = field(default_factory=dict)
    """For each input that is an index or a category, the axis whose places it holds."""
    unknowns: list[str] = field(default_factory=list)
    """All the parameters."""
    columns: list[Column] = field(default_factory=list)
    """Those of the data that are no input."""
    fitted_rows: list[Column] = field(default_factory=list)
    """In a prediction, for its plots: the fit's outcomes that are neither censored nor weighted, and their columns."""
    labels: dict[str, list[str]] = field(default_factory=dict)
    """By the name of a size."""
    coded: dict[str, str] = field(default_factory=dict)
    """For each input that held labels, the size whose labels it uses."""
    factors: list[str] = field(default_factory=list)
    """The inputs that are declared `factor`, in which a number is a label too."""
    dates: list[str] = field(default_factory=list)
    """The inputs that were dates, and are days since 1970-01-01."""
    unread: dict[str, list[int]] = field(default_factory=dict)
    """For a filled input, the places in its flattened value that stay missing, since the program never reads them."""

    kind: str = "posterior"
    """Or `prior`, from `simulate`; `predictive`, from `predict`; or `terms`, those of the log likelihood."""
    carried: dict[str, list[int] | None] = field(default_factory=dict)
    """In a prediction, for each parameter with fresh draws: the shape of the leading part that came from the fit."""
    approximation: dict[str, Any] = field(default_factory=dict)
    """Empty if the draws come from MCMC. Otherwise its `method`, `pareto_k` and `effective_draws`."""

    @property
    def mark(self) -> str:
        """What is said of approximate draws wherever they are shown. Empty for any others."""
        if not self.approximation:
            return ""
        method, shape = (self.approximation.get(key) for key in ("method", "pareto_k"))
        return f"approximate ({str(method).title()}{'' if shape is None else f', Pareto k {shape:.2f}'})"

    def meaningful(self, columns: Iterable[str]) -> list[str]:
        """Of a summary. MCSE, ESS and R-hat say nothing of an approximation."""
        return [name for name in columns if not (self.approximation and name.startswith(("mcse", "ess", "r_hat")))]

    @property
    def max_depth(self) -> int:
        return int(self.settings.get("max_depth") or MAX_DEPTH)

    def axis_labels(self, name: str, shape: tuple[int, ...]) -> list[list[str] | None]:
        axes = self.axes.get(name.removesuffix(".real").removesuffix(".imag"), [])
        found = [self.labels.get(axis or "") for axis in axes] if len(axes) == len(shape) else [None] * len(shape)
        return [labels if labels and len(labels) == size else None for labels, size in zip(found, shape, strict=True)]

    def element_names(self, name: str, shape: tuple[int, ...], places: Array) -> list[str]:
        """Such as `level[Bern]`, for some places in the flattened output."""
        if not shape or not len(places):
            return [name] * len(places)
        axes = [
            [labels[at] if labels else str(at + 1) for at in index.tolist()]
            for labels, index in zip(self.axis_labels(name, shape), np.unravel_index(places, shape), strict=True)
        ]
        return [f"{name}[{','.join(index)}]" for index in zip(*axes, strict=True)]

    def unknown_places(self, name: str, shape: tuple[int, ...]) -> Array:
        """Of a filled input, only the elements that were missing."""
        given = self.inputs.get(name)
        if given is not None and given.shape == shape and np.isnan(given).any():
            return np.setdiff1d(np.flatnonzero(np.isnan(given)), self.unread.get(name, [])).astype(int)
        return np.arange(int(np.prod(shape)))
