"""The average of repeated simulations in each draw, with its error and the weight of its tails."""

from __future__ import annotations

import numpy as np

from slicstan.engines.base import Array

_LEAST_IN_TAIL = 30
"""Simulations that must differ from the usual value before the two largest say anything of a tail."""
_LARGEST_SHAPE = 0.7
"""Of a Pareto tail. Past this an average is of no use (Vehtari and others, 2024), and from 1 there is no mean."""


class Average:
    """Each array has the draws along its first axis."""

    def __init__(self, first: Array) -> None:
        """`first` has several simulations, along an axis before the draws."""
        self._centre = np.sort(first, axis=0)[len(first) // 2]
        self._sum, self._squares, self._differing = (np.zeros(first.shape[1:]) for _ in range(3))
        self._largest = np.zeros((2, *first.shape[1:]))
        self.count = 0
        self.add(first)

    def add(self, simulations: Array) -> None:
        for deviation in simulations - self._centre:
            size = abs(deviation)
            self._sum += deviation
            self._squares += deviation * deviation
            self._differing += size > 0
            self._largest[1] = np.maximum(self._largest[1], np.minimum(self._largest[0], size))
            self._largest[0] = np.maximum(self._largest[0], size)
        self.count += len(simulations)

    @property
    def mean(self) -> Array:
        return np.asarray(self._centre + self._sum / self.count)

    @property
    def is_exact(self) -> bool:
        """Whether all the simulations in each draw came to the same."""
        return not self._differing.any()

    @property
    def noise(self) -> float:
        """Of the variance of an element's mean between the draws, the largest share that is due to the simulation."""
        error = (self._squares - self._sum**2 / self.count).mean(axis=0) / (self.count * (self.count - 1))
        variance = np.maximum(self.mean.var(axis=0), error)
        return float(np.max(error / np.where(variance > 0, variance, 1), initial=0))

    @property
    def has_heavy_tail(self) -> bool:
        """In a Pareto tail, the logarithm of the largest value over the next has the tail's shape as its mean."""
        is_told = self._differing >= _LEAST_IN_TAIL
        logs = np.log(np.where(is_told, self._largest[0], 1) / np.where(is_told, self._largest[1], 1))
        sums, counts = np.append(logs.sum(axis=0), logs.sum()), np.append(is_told.sum(axis=0), is_told.sum())
        return bool(np.any(sums > _LARGEST_SHAPE * (counts + 4 * np.sqrt(counts) + 4)))
