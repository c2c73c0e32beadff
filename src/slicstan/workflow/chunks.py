"""The pointwise terms of a large fit, for some of its draws at a time, so that memory does not grow with the draws."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from math import ceil

import numpy as np

from slicstan.engines.base import Array
from slicstan.workflow.likelihood import pointwise_terms
from slicstan.workflow.posterior import Knowns

NUMBERS_AT_ONCE = 2**25
_FEW_DRAWS = 50


def chunks(count: int, width: int) -> list[slice]:
    """Runs of `count` rows of `width` numbers each, as few as fit in memory, and all about as long."""
    length = max(ceil(count / max(ceil(count * width / NUMBERS_AT_ONCE), 1)), 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def few_draws(count: int) -> Array:
    """Enough to tell which elements have a term."""
    return np.linspace(0, count - 1, min(count, _FEW_DRAWS)).astype(int)


def flat_draws(outputs: Mapping[str, Array], rows: slice | Array) -> dict[str, Array]:
    """With the chains one after another."""
    return {name: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:])[rows] for name, v in outputs.items()}


def terms_at(
    knowns: Knowns, outputs: Mapping[str, Array], rows: slice | Array, outcomes: Collection[str] | None
) -> dict[str, Array]:
    """For some rows of `outputs`, which hold the draws of `knowns` by chain. An element with no term gets 0."""
    count = len(np.arange(knowns.count)[rows])
    terms = pointwise_terms(Knowns(knowns.model, knowns.inputs, flat_draws(outputs, rows), count), outcomes)
    for name, values in terms.items():
        if np.isnan(values[0]).any():
            terms[name] = np.where(np.isnan(values).all(axis=0), 0, values)
    return terms
