"""A sparse Cholesky factor whose systems take a few vector operations to solve.

The latents are eliminated in levels, within which none interact, and the core comes last. Small fill is dropped.
The factor `L` is lower triangular with `L'L` the precision, so its order is the reverse: the core is first, and
each level is standardised given the earlier ones. Every array has a first axis for several matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.sampling.tuning.standardising.hessians import Entries, neighbours
from slicstan.sampling.tuning.standardising.sparsity import Sparsity

_MOST_LEVELS, _MOST_FILLING = 14, 12
_SMALLEST_FILL, _SMALLEST_PIVOT = 0.03, 1e-10


class Level(NamedTuple):
    span: slice
    edges: slice
    """Those of its rows, which are sorted by row."""


class _Step(NamedTuple):
    """The elimination of one level, with latents and edges numbered as in the Hessian."""

    pivots: Array
    edges: Array
    rows: Array
    columns: Array
    updates: Array
    """In three rows: the product of two of `edges` is taken from a third."""


class Cholesky:
    """The order and the pattern of the factor, chosen for one Hessian."""

    def __init__(self, sparsity: Sparsity, hessian: Entries) -> None:
        self.size, self.core = hessian.diagonal.shape[1], len(sparsity.core)
        self.is_complete = True
        self._edge_count = len(sparsity.pairs)
        steps = self._eliminated(sparsity, hessian)[::-1]
        self.order = np.concatenate([sparsity.core, *[step.pivots for step in steps]])
        """The latent at each place."""
        self.places = np.argsort(self.order)
        none = np.empty(0, int)
        self.rows = self.places[np.concatenate([none, *[step.rows for step in steps]])]
        self.columns = self.places[np.concatenate([none, *[step.columns for step in steps]])]
        self._steps, self.levels = steps, list[Level]()
        first, edge = self.core, 0
        for step in steps:
            self.levels.append(Level(slice(first, first + len(step.pivots)), slice(edge, edge + len(step.edges))))
            first, edge = first + len(step.pivots), edge + len(step.edges)

    def factor(self, hessian: Entries) -> Entries:
        """Where the Hessian is not positive definite, its curvatures count by their absolute values."""
        diagonal, border = hessian.diagonal[:, self.order], hessian.border[:, self.order]
        least, values = _SMALLEST_PIVOT * np.abs(diagonal), np.zeros((len(diagonal), self._edge_count))
        values[:, : hessian.edges.shape[1]] = hessian.edges
        edges = np.empty((len(diagonal), len(self.rows)))
        for step, (span, own) in zip(self._steps[::-1], self.levels[::-1], strict=True):
            rows, columns = self.rows[own], self.columns[own]
            diagonal[:, span] = np.sqrt(np.maximum(np.abs(diagonal[:, span]), least[:, span]))
            border[:, span] /= diagonal[:, span, None]
            if len(rows):
                edges[:, own] = part = values[:, step.edges] / diagonal[:, rows]
                diagonal -= sums(part**2, columns, self.size)
                border -= sums(part[..., None] * border[:, rows], columns, self.size)
                values -= sums(part[:, step.updates[0]] * part[:, step.updates[1]], step.updates[2], self._edge_count)
        below = border[:, self.core :]
        return self._with_core(Entries(diagonal, border, edges), border[:, : self.core] - below.swapaxes(1, 2) @ below)

    def of_scales(self, scales: Array) -> Entries:
        """The factor for independent latents."""
        count = len(scales)
        return Entries(1 / scales, np.zeros((count, self.size, self.core)), np.zeros((count, len(self.rows))))

    def with_core_in(self, order: Array, factor: Entries) -> Entries:
        """Reorders the core for good, and gives the same factors in that order. It can factorise no more."""
        self.order[: self.core] = self.order[order]
        self.places, self._steps = np.argsort(self.order), []
        root = self._root(factor)[:, :, order]
        return self._with_core(factor._replace(border=factor.border[:, :, order]), root.swapaxes(1, 2) @ root)

    def core_precisions(self, factor: Entries) -> Array:
        """Of each latent of the core, given the rest of the core only."""
        return np.asarray(np.sum(self._root(factor) ** 2, axis=1))

    def core_axes(self, factor: Entries) -> Array:
        """The core's columns of the inverse of the factor."""
        units = np.eye(self.size, self.core)
        return self.solved_columns(factor, np.broadcast_to(units, (len(factor.diagonal), *units.shape)))

    def unsheared(self, factor: Entries, old: Entries, axes: Array) -> Entries:
        """From the factor of a Hessian whose core was measured along `axes`, which are those of an old factor."""
        below = factor.diagonal[..., None] * axes
        below += sums(factor.edges[..., None] * axes[:, self.columns], self.rows, self.size)
        below[:, : self.core] = -factor.diagonal[:, : self.core, None] * np.eye(self.core)
        border = (factor.border - below) @ self._root(old)
        return self._with_root(factor._replace(border=border), border[:, : self.core])

    def times(self, factor: Entries, vectors: Array) -> Array:
        bordering = (factor.border @ vectors[:, : self.core, None])[..., 0]
        along = sums(factor.edges * vectors[:, self.columns], self.rows, self.size)
        return np.asarray(factor.diagonal * vectors + bordering + along)

    def solved(self, factor: Entries, vectors: Array) -> Array:
        """`x` with `L x = vectors`."""
        return self.solved_columns(factor, vectors[..., None])[..., 0]

    def solved_columns(self, factor: Entries, matrices: Array) -> Array:
        core = np.linalg.solve(self._root(factor), matrices[:, : self.core])
        result: Array = matrices - factor.border @ core
        result[:, : self.core] = core
        for span, own in self.levels:
            if own.stop > own.start:
                terms = factor.edges[:, own, None] * result[:, self.columns[own]]
                result[:, span] -= sums(terms, self.rows[own] - span.start, span.stop - span.start)
            result[:, span] /= factor.diagonal[:, span, None]
        return result

    def solved_transposed(self, factor: Entries, vectors: Array) -> Array:
        """`x` with `L' x = vectors`."""
        result, core = vectors.copy(), self.core
        for span, own in self.levels[::-1]:
            result[:, span] /= factor.diagonal[:, span]
            if own.stop > own.start:
                terms = factor.edges[:, own] * result[:, self.rows[own]]
                result[:, : span.start] -= sums(terms, self.columns[own], span.start)
        left = result[:, :core] - (result[:, None, core:] @ factor.border[:, core:])[:, 0]
        result[:, :core] = np.linalg.solve(self._root(factor).swapaxes(1, 2), left[..., None])[..., 0]
        return result

    def _root(self, factor: Entries) -> Array:
        return np.asarray(factor.border[:, : self.core] + factor.diagonal[:, : self.core, None] * np.eye(self.core))

    def _with_core(self, factor: Entries, precision: Array) -> Entries:
        precision = np.nan_to_num(precision + precision.swapaxes(1, 2))[:, ::-1, ::-1] / 2
        try:
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            scales = np.sqrt(np.abs(np.diagonal(precision, axis1=1, axis2=2)) + 1e-100)[..., None]
            values, vectors = np.linalg.eigh(precision / scales / scales.swapaxes(1, 2))
            values = np.maximum(np.abs(values), _SMALLEST_PIVOT * np.abs(values).max(axis=1, keepdims=True) + 1e-100)
            root = scales * np.linalg.cholesky(vectors * values[:, None] @ vectors.swapaxes(1, 2))
        return self._with_root(factor, root.swapaxes(1, 2)[:, ::-1, ::-1])

    def _with_root(self, factor: Entries, root: Array) -> Entries:
        factor.diagonal[:, : self.core] = np.diagonal(root, axis1=1, axis2=2)
        factor.border[:, : self.core] = np.tril(root, -1)
        return factor

    def _eliminated(self, sparsity: Sparsity, hessian: Entries) -> list[_Step]:
        diagonal, values, pairs = np.abs(hessian.diagonal[0]), hessian.edges[0], np.sort(sparsity.pairs, axis=1)
        is_left, alive, steps = ~np.isin(np.arange(self.size), sparsity.core), np.arange(len(pairs)), list[_Step]()
        while is_left.any():
            if len(steps) == _MOST_LEVELS - 1 and len(alive):
                alive, self.is_complete = alive[:0], False
            is_pivot = _independent(pairs[alive], is_left)
            is_left &= ~is_pivot
            is_used = is_pivot[pairs[alive]].any(axis=1)
            edges, alive = alive[is_used], alive[~is_used]
            rows, columns = np.where(is_pivot[pairs[edges, :1]], pairs[edges], pairs[edges, ::-1]).T
            by_row = np.lexsort((-(values[edges] ** 2) / diagonal[columns], rows))
            edges, rows, columns = edges[by_row], rows[by_row], columns[by_row]
            part = values[edges] / np.sqrt(diagonal[rows])
            diagonal = np.abs(diagonal - np.bincount(columns, part**2, self.size))
            one, other = self._filling(rows)
            keys = np.minimum(columns[one], columns[other]) * self.size + np.maximum(columns[one], columns[other])
            keys, targets = np.unique(np.concatenate([pairs[alive] @ [self.size, 1], keys]), return_inverse=True)
            numbers, ends = np.full(len(keys), -1), np.column_stack(np.divmod(keys, self.size))
            numbers[targets[: len(alive)]], targets = alive, targets[len(alive) :]
            fill = np.bincount(targets, part[one] * part[other], len(keys))
            is_new = (numbers < 0) & (fill**2 > _SMALLEST_FILL**2 * diagonal[ends].prod(axis=1))
            numbers[is_new] = len(pairs) + np.arange(is_new.sum())
            pairs, values = np.concatenate([pairs, ends[is_new]]), np.concatenate([values, np.zeros(is_new.sum())])
            alive = numbers[numbers >= 0]
            values[alive] -= fill[numbers >= 0]
            self.is_complete &= len(alive) == len(numbers)
            updates = np.array([one, other, numbers[targets]])
            steps.append(_Step(np.flatnonzero(is_pivot), edges, rows, columns, updates[:, updates[2] >= 0]))
        self._edge_count = len(pairs)
        return steps

    def _filling(self, rows: Array) -> tuple[Array, Array]:
        """Each two of the first edges of a row."""
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        self.is_complete &= bool(ranks.max(initial=0) < _MOST_FILLING)
        counts = np.where(ranks < _MOST_FILLING, ranks, 0)
        later = np.repeat(np.arange(len(rows)), counts)
        return later, later - (np.cumsum(counts)[later] - np.arange(len(later)))


def sums(values: Array, targets: Array, size: int) -> Array:
    """Along the second axis, of the values that have each target."""
    inner = int(np.prod(values.shape[2:]))
    places = (np.arange(len(values))[:, None] * size + targets)[..., None] * inner + np.arange(inner)
    total = np.bincount(places.ravel(), values.ravel(), len(values) * size * inner)
    return total.astype(float, copy=False).reshape(len(values), size, *values.shape[2:])


def _independent(pairs: Array, is_left: Array) -> Array:
    """As many as can be of which no two interact, those with the fewest neighbours first."""
    degrees, is_chosen = np.bincount(pairs.ravel(), minlength=len(is_left)), is_left.copy()
    linked = np.flatnonzero(degrees)[::-1]
    around, blocked = neighbours(np.concatenate([pairs, pairs[:, ::-1]]), len(is_left)), set[int]()
    for one in linked[np.argsort(degrees[linked], kind="stable")].tolist():
        if one not in blocked:
            blocked.update(around[one])
    is_chosen[list(blocked)] = False
    return is_chosen
