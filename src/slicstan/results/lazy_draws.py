"""An array for xarray whose draws are computed only when they are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from slicstan.engines.base import Array


class LazyDraws(BackendArray):
    """Its first axes are the chain and the draw. `compute` takes one of `runs`, which count through all the chains.

    `announce` is told how many bytes a read will take, before it takes them.
    """

    def __init__(
        self,
        compute: Callable[[slice], Array],
        runs: Sequence[slice],
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        announce: Callable[[int], None],
    ) -> None:
        self._compute, self._runs, self._announce = compute, runs, announce
        self.shape, self.dtype = shape, dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def __deepcopy__(self, memo: object) -> LazyDraws:
        return self  # Nothing can change it, and it holds a whole fit.

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        chains, draws, *others = map(np.atleast_1d, picks)
        rows, shape = (chains[:, None] * self.shape[1] + draws).ravel(), tuple(map(len, others))
        self._announce(len(rows) * prod(shape) * self.dtype.itemsize)
        found = np.empty((len(rows), *shape), self.dtype)
        for run in self._runs:
            if (is_in := (rows >= run.start) & (rows < run.stop)).any():
                found[is_in] = self._compute(run)[np.ix_(rows[is_in] - run.start, *others)]
        return found.reshape([size for pick in picks for size in pick.shape])


def lazily(draws: LazyDraws) -> Any:
    """Wrapped as xarray wraps a variable of a file: selecting reads nothing, and what is read whole is kept."""
    wrappers: Any = indexing
    return wrappers.MemoryCachedArray(wrappers.CopyOnWriteArray(wrappers.LazilyIndexedArray(draws)))
