"""The Cholesky factorisation of a sparse precision matrix, as operations of the graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array, distinct, ranges
from slicstan.passes.conjugacy.sparse.graph import MOST_ENTRIES, Graph, TooCostly, nodes_of, require_room, scaled
from slicstan.passes.conjugacy.sparse.ordering import Pattern
from slicstan.passes.conjugacy.sparse.precision import Symmetric

_NARROWEST_DENSE = 5
_Entries = tuple[Array, Array, Array]


class _Round(NamedTuple):
    """Each pivot is normal, given its neighbours, with this precision and with the negated slopes for its mean."""

    pivots: Array
    precisions: Array
    owners: Array
    neighbours: Array
    slopes: Array

    def solved(self, graph: Graph, known: Array, noise: Array | None) -> Array:
        owners, terms = self.owners, scaled(graph.multiply(self.slopes, known[self.neighbours]), -1)
        if noise is not None:
            owners = np.append(owners, np.arange(len(self.pivots)))
            terms = np.append(terms, graph.multiply(noise[self.pivots], graph.power("inv_sqrt", self.precisions)))
        return graph.sums(len(self.pivots), owners, terms)


class _Block(NamedTuple):
    pivots: Array
    factor: Array
    neighbours: Array
    slopes: Array

    def solved(self, graph: Graph, known: Array, noise: Array | None) -> Array:
        given = known[self.neighbours]
        shift = scaled(self.slopes[:, 0] if len(given) == 1 else matrices.product(graph, self.slopes, given), -1)
        return matrices.solved_transposed(
            graph, self.factor, graph.add(shift, 0 if noise is None else noise[self.pivots])
        )


class Elimination:
    """Integrates `exp(-x' * matrix * x / 2)` over all elements of `x` but the first, which is 1."""

    def __init__(self, graph: Graph, matrix: Symmetric, size: int, budget: float) -> None:
        """It stops once dense blocks alone would cost more than the budget."""
        self._graph, self._size, self._budget = graph, size, budget
        self._steps: list[_Round | _Block] = []
        self._diagonal = self._diagonal_of(matrix)
        self.log_determinant = [np.empty(0, complex)]
        """Its terms."""
        self.cancellations = [np.ones(1, complex)]
        """How many times smaller each pivot is than the entry that it came from."""
        self.constant = self._diagonal[0]
        """The quadratic form where the latents are zero."""
        latents, is_deferred = np.arange(1, size), np.zeros(size, bool)
        while len(latents):
            pattern = Pattern(matrix, latents, size, is_deferred)
            if (pivots := pattern.next_round()) is not None:
                latents = np.setdiff1d(latents, pivots, assume_unique=True)
                matrix = self._round(matrix, pivots, pattern.is_border)
            elif not is_deferred.any() and (wider := pattern.wider_border()):
                is_deferred = wider[0]
                if wider[1] > budget:
                    raise TooCostly
            else:
                matrix = self._in_blocks(matrix, pattern)
                break
        self.least = self._diagonal_of(matrix)[0]
        """The least value of the quadratic form."""

    def solved(self, noise: Array | None = None) -> Array:
        """The mean of `x`, or a draw if there is a standard normal for each element."""
        known = np.ones(self._size, complex)
        for step in reversed(self._steps):
            known[step.pivots] = step.solved(self._graph, known, noise)
        return known

    def _diagonal_of(self, matrix: Symmetric) -> Array:
        diagonal, is_own = np.zeros(self._size, complex), matrix.row == matrix.column
        diagonal[matrix.row[is_own]] = matrix.value[is_own]
        return diagonal

    def _round(self, matrix: Symmetric, pivots: Array, is_border: Array) -> Symmetric:
        graph, precisions = self._graph, self._diagonal_of(matrix)[pivots]
        _require_positive(precisions)
        place = np.full(self._size, -1)
        place[pivots] = np.arange(len(pivots))
        owners = np.maximum(place[matrix.row], place[matrix.column])
        links = np.flatnonzero((owners >= 0) & (matrix.row != matrix.column))
        links = links[np.argsort(owners[links], kind="stable")]
        untouched, owners, values = matrix.picked(owners < 0), owners[links], matrix.value[links]
        neighbours = np.where(place[matrix.row[links]] >= 0, matrix.column[links], matrix.row[links])
        inverses = graph.power("inv", precisions)
        slopes = graph.multiply(values, inverses[owners])
        self._steps.append(_Round(pivots, precisions, owners, neighbours, slopes))
        self.log_determinant.append(graph.log(precisions))
        self.cancellations.append(graph.multiply(self._diagonal[pivots], inverses))

        is_dense, updates = is_border[neighbours] & (neighbours != 0), list[_Entries]()
        border = distinct(neighbours[is_dense])
        # Where slopes share their nodes, the sums over the pivots are mostly of data, and cheaper than a dense product.
        is_varied = 4 * len(distinct(nodes_of(slopes[is_dense]))) > (count := is_dense.sum())
        is_full = len(border) >= _NARROWEST_DENSE and 6 * count > len(pivots) * len(border)
        if is_full and (is_varied or count * len(border) > MOST_ENTRIES / 2):
            left, right = np.zeros((2, len(pivots), len(border)), complex)
            at = owners[is_dense], np.searchsorted(border, neighbours[is_dense])
            left[at], right[at] = slopes[is_dense], values[is_dense]
            updates.append(_lower(border, matrices.product(graph, left, right, is_transposed=True)))
        else:
            is_dense[:] = False
        first, second = _pairs(owners, is_dense)
        # The constant's entries differ from pivot to pivot, so theirs is the side that is not divided.
        first, second = np.where(neighbours[first] == 0, (second, first), (first, second))
        updates.append(
            (neighbours[first], neighbours[second], scaled(graph.multiply(slopes[first], values[second]), -1))
        )
        return Symmetric.summed(graph, untouched, *updates)

    def _in_blocks(self, matrix: Symmetric, pattern: Pattern) -> Symmetric:
        if pattern.cost_of_blocks > self._budget:
            raise TooCostly
        stage = np.full(self._size, len(pattern.blocks))
        for number, block in enumerate(pattern.blocks):
            stage[block] = number
        stages = np.minimum(stage[matrix.row], stage[matrix.column])
        order = np.argsort(stages, kind="stable")
        parts = np.split(order, np.searchsorted(stages[order], np.arange(1, len(pattern.blocks) + 1)))
        update: _Entries = matrix.picked(parts[-1])
        for block, part in zip(pattern.blocks, parts, strict=False):
            update = self._block(Symmetric.summed(self._graph, matrix.picked(part), update), np.sort(block))
        return Symmetric.summed(self._graph, update)

    def _block(self, matrix: Symmetric, pivots: Array) -> _Entries:
        """What is left of a front, which holds all the entries of its pivots."""
        graph, count = self._graph, len(pivots)
        others = np.setdiff1d(np.concatenate([matrix.row, matrix.column, [0]]), pivots)
        place = np.empty(self._size, int)
        place[np.append(pivots, others)] = np.arange(side := count + len(others))
        require_room(side**2)
        front = np.zeros((side, side), complex)
        front[place[matrix.row], place[matrix.column]] = front[place[matrix.column], place[matrix.row]] = matrix.value
        _require_positive(np.diag(front)[:count])
        factor = matrices.cholesky(graph, front[:count, :count])
        slopes = matrices.solved(graph, factor, front[:count, count:])
        self._steps.append(_Block(pivots, factor, others, slopes))
        self.log_determinant.append(scaled(graph.log(np.diag(factor)), 2))
        self.cancellations.append(graph.multiply(self._diagonal[pivots], graph.power("inv_square", np.diag(factor))))
        rows, columns, update = _lower(others, matrices.product(graph, slopes, slopes, is_transposed=True))
        kept = front[count:, count:][np.tril_indices(len(others))]
        return np.tile(rows, 2), np.tile(columns, 2), np.append(kept, update)


def _lower(indices: Array, square: Array) -> _Entries:
    """The negated lower triangle."""
    rows, columns = np.tril_indices(len(indices))
    return indices[rows], indices[columns], scaled(square[rows, columns], -1)


def _pairs(owners: Array, is_dense: Array) -> tuple[Array, Array]:
    """Of entries with the same owner, unless both are dense."""
    order = np.lexsort((~is_dense, owners))
    starts = np.searchsorted(owners, owners)
    counts = np.where(is_dense[order], 0, np.arange(len(owners)) - starts + 1)
    require_room(counts.sum())
    second, first = ranges(starts, counts)
    return order[first], order[second]


def _require_positive(precisions: Array) -> None:
    if not np.all((precisions.real > 0) | (precisions.imag != 0)):
        raise NotApplicable("the priors and the data do not determine it")
