"""The latents' Hessian from a few gradients, by star colouring: latents of one colour move together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.engines.stanli_engine import StanliModel
from slicstan.sampling.tuning.standardising.sparsity import Sparsity

_STEP = 1e-5
"""In standard deviations."""
_SHORTEST_SUMMED = 30


class Entries(NamedTuple):
    """Of several symmetric or triangular matrices, one in each row of the arrays."""

    diagonal: Array
    border: Array
    """The columns of the core."""
    edges: Array

    def of(self, which: Array | slice) -> Entries:
        return Entries(*[part[which] for part in self])


class LatentDensity:
    """The log density as a function of the latents."""

    def __init__(self, model: StanliModel, is_hyperparameter: Array) -> None:
        self._model = model
        self.hyperparameters, self.latents = np.flatnonzero(is_hyperparameter), np.flatnonzero(~is_hyperparameter)
        self.summed: list[Array] = []
        """For each parameter whose sum has a density of its own, which latents are its elements."""

    def gradients(self, hyperparameters: Array, latents: Array) -> tuple[Array, Array]:
        """The arguments broadcast along all axes but the last."""
        points = np.empty((*latents.shape[:-1], self._model.dimension))
        points[..., self.hyperparameters], points[..., self.latents] = hyperparameters, latents
        densities, gradients = self._model.gradients(points.reshape(-1, points.shape[-1]))
        return densities.reshape(points.shape[:-1]), gradients.reshape(points.shape)[..., self.latents]

    def product(self, hyperparameters: Array, latents: Array, directions: Array) -> Array:
        """Of the negative Hessian at one point with each row. It is NaN where the density is not finite."""
        densities, gradients = self.gradients(hyperparameters, np.vstack([latents, latents + _STEP * directions]))
        gradients[~np.isfinite(densities)] = np.nan
        return np.asarray((gradients[0] - gradients[1:]) / _STEP)

    def find_sums(self, hyperparameters: Array, latents: Array, scales: Array, spans: list[slice]) -> None:
        """A soft constraint such as `sum(x) ~ normal(0, 0.01)` adds one number to all the entries among `x`."""
        for span in spans:
            members = np.flatnonzero((span.start <= self.latents) & (self.latents < span.stop))
            if len(members) >= _SHORTEST_SUMMED:
                column = self._column(hyperparameters, latents, scales, members)
                common = np.median(column)
                if common > 0 and np.mean(np.abs(column - common) < 1e-4 * common) > 0.5:
                    self.summed.append(members)

    def sparse_product(self, hyperparameters: Array, latents: Array, scales: Array, directions: Array) -> Array:
        """As `product`, without what the densities of sums add."""
        products = self.product(hyperparameters, latents, directions)
        for members in self.summed:
            common = np.median(self._column(hyperparameters, latents, scales, members))
            products[:, members] -= common * directions[:, members].sum(axis=1, keepdims=True)
        return products

    def _column(self, hyperparameters: Array, latents: Array, scales: Array, members: Array) -> Array:
        direction = np.zeros((1, len(latents)))
        direction[0, members[0]] = step = 100 * scales[members[0]]
        return np.asarray(self.product(hyperparameters, latents, direction)[0, members] / step)


class Hessians:
    def __init__(self, density: LatentDensity, sparsity: Sparsity) -> None:
        self._density, self._core, size = density, sparsity.core, len(density.latents)
        order = np.argsort(-np.bincount(sparsity.pairs.ravel(), minlength=size), kind="stable")
        ranks = np.argsort(order)[sparsity.pairs]
        self._rows, self._columns = order[ranks.max(axis=1)], order[ranks.min(axis=1)]
        self._colours = len(self._core) + _colours(order, self._rows, self._columns)
        self._colours[self._core] = np.arange(len(self._core))
        self.gradient_count = int(self._colours.max()) + 2

    def at(self, hyperparameters: Array, latents: Array, scales: Array, axes: Array | None = None) -> Entries:
        """At each row of the arguments. `scales` are rough standard deviations.

        With `axes`, the core's coordinates are replaced by those along its columns. An intercept and its varying
        effects nearly cancel, and what is left of them would otherwise be lost to rounding.
        """
        found, everyone, core = [], np.arange(latents.shape[1]), self._core
        is_moved = self._colours == np.arange(self._colours.max() + 1)[:, None]
        for row, (given, point, scale) in enumerate(zip(hyperparameters, latents, scales, strict=True)):
            directions = is_moved * scale
            directions[: len(core)] = is_moved[: len(core)] if axes is None else axes[row].T
            products = self._density.sparse_product(given, point, scale, directions)
            border = products[: len(core)].T.copy()
            border[core] = directions[: len(core)] @ border
            if self._density.summed:  # Without the sum, an intercept would seem free to cancel the others.
                border[~np.isin(everyone, core)] = 0
            edges = products[self._colours[self._columns], self._rows] / scale[self._columns]
            found.append((products[self._colours, everyone] / scale, border, edges))
        return Entries(*map(np.array, zip(*found, strict=True)))


def neighbours(pairs: Array, size: int) -> list[list[int]]:
    """For each first of a pair, the seconds."""
    seconds = pairs[np.argsort(pairs[:, 0], kind="stable"), 1].tolist()
    ends = np.cumsum(np.bincount(pairs[:, 0], minlength=size)).tolist()
    return [seconds[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _colours(order: Array, rows: Array, columns: Array) -> Array:
    """Such that in each row, no other entry has the colour of the diagonal or of a column that comes earlier."""
    size, pairs = len(order), np.column_stack([rows, columns])
    earlier, later = neighbours(pairs, size), neighbours(pairs[:, ::-1], size)
    colours, seen = np.zeros(size, int), [0] * size
    for one in order[np.isin(order, pairs)].tolist():
        taken = seen[one]
        for other in earlier[one] + later[one]:
            taken |= seen[other]
        free = ~taken & (taken + 1)
        colours[one] = free.bit_length() - 1
        for other in later[one]:
            seen[other] |= free
    return colours
