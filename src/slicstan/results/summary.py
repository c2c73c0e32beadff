"""Statistics of each scalar in the outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slicstan.engines import stanli_engine
from slicstan.engines.base import Array
from slicstan.semantics.constraints import element_name

COLUMNS = ("mean", "sd", "q5", "q50", "q95", "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")


class Summary(NamedTuple):
    names: list[str]
    columns: dict[str, Array]


def summarise(outputs: Mapping[str, Array]) -> Summary:
    names = [element_name(name, index) for name, values in outputs.items() for index in np.ndindex(values.shape[2:])]
    parts = [stanli_engine.summarise(as_columns(values)) for values in outputs.values()]
    return Summary(names, {column: np.concatenate([[], *[part[column] for part in parts]]) for column in COLUMNS})


def as_columns(values: Array) -> Array:
    """(chains, draws, scalars)."""
    return values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
