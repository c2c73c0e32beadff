"""Statistics of each scalar in the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from slicstan.engines import stanli_engine
from slicstan.engines.base import Array
from slicstan.results.origin import Origin

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
SHOWN = tuple(column for column in COLUMNS if column != "mcse_sd")
_FORMATS = {"mcse_mean": "#.2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


class Summary(NamedTuple):
    names: list[str]
    columns: dict[str, Array]
    places: dict[str, Array]
    """Which scalars of each output the rows are."""
    left_out: int


def summarise(outputs: Mapping[str, Array], origin: Origin, most: int | None = None) -> Summary:
    """With `most` rows, small outputs are whole, and large ones share the rest."""
    places = {name: origin.unknown_places(name, values.shape[2:]) for name, values in outputs.items()}
    total = sum(map(len, places.values()))
    if most is not None:
        for done, name in enumerate(sorted(places, key=lambda name: len(places[name]))):
            places[name] = places[name][: -(-most // (len(places) - done))]
            most -= len(places[name])
    names = [row for name, at in places.items() for row in origin.element_names(name, outputs[name].shape[2:], at)]
    parts = [statistics_of(picked(outputs[name], at)) for name, at in places.items()]
    columns = {column: np.concatenate([[], *[part[column] for part in parts]]) for column in COLUMNS}
    return Summary(names, columns, places, total - len(names))


def statistics_of(columns: Array) -> dict[str, Array]:
    """Stan's, for (chains, draws, scalars). The engine refuses a column that holds NaN."""
    is_known = ~np.isnan(columns).any(axis=(0, 1))
    found = stanli_engine.summarise(columns if is_known.all() else np.where(is_known, columns, 0))
    return {name: np.where(is_known, values, np.nan) for name, values in found.items()}


def as_columns(values: Array) -> Array:
    """(chains, draws, scalars)."""
    return values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))


def picked(values: Array, places: Array) -> Array:
    if len(places) == np.prod(values.shape[2:]):
        return as_columns(values)
    index: tuple[Any, ...] = np.unravel_index(places, values.shape[2:]) if len(places) else ()
    return values[..., *index] if index else np.empty((1, 1, 0))


def as_reals(outputs: Mapping[str, Array]) -> dict[str, Array]:
    """A complex `z` is `z.real` and `z.imag`."""
    reals: dict[str, Array] = {}
    for name, values in outputs.items():
        is_complex = values.dtype.kind == "c"
        reals |= {f"{name}.real": values.real, f"{name}.imag": values.imag} if is_complex else {name: values}
    return reals


def formatted(column: str, value: float) -> str:
    if value != value:
        return "-"
    return format(value, _FORMATS.get(column, ".0f" if 1000 <= abs(value) < 1e12 else "#.3g")).rstrip(".")
