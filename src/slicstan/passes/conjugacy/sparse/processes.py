"""Integrates out Gaussian processes, written as `L * z`, through the covariance of the rows that read them.

That needs `L * L'` alone. If `L` is the Cholesky factor of a matrix, the density does not compute it, and so does not
suffer when the matrix is nearly singular.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array, classes, classes_of, distinct, fingerprints
from slicstan.passes.conjugacy.sparse.graph import (
    SUM,
    Graph,
    NotLinear,
    Operand,
    Whole,
    nodes_of,
    require_room,
    scaled,
    value_of,
)
from slicstan.passes.conjugacy.sparse.normals import PROCESS
from slicstan.passes.conjugacy.sparse.squares import Forms, Squares
from slicstan.syntax.expressions import Expr, Literal
from slicstan.syntax.types import MATRIX, REAL, VECTOR
from slicstan.types.build import binary, call

_ROUNDING = 2.2e-16
_HARMLESS = "0.001"
"""The share of the least pivot up to which more jitter leaves a Cholesky factor as it is."""


class _Process(NamedTuple):
    nodes: Array
    factor: Array
    latents: Array
    prior_scale: float
    """Of the vector that the factor multiplies."""
    coefficients: Array
    """That vector is these times the latents."""
    points: Array
    """For each row, the element of the process that it reads."""
    loadings: Array
    """And the value by which it multiplies it."""


class Processes:
    """Rows that differ only outside the processes are averaged, so the covariance has one row for each point."""

    def __init__(self, graph: Graph, squares: Squares) -> None:
        self._graph, self._processes = graph, list[_Process]()
        self.squares, self.latents = squares, np.empty(0, int)
        """What is left to integrate, and the latents that are no longer in it."""
        self.added_jitters: list[Array] = []
        """For each kernel that `draw` may have steadied, a value that is positive if that changed its factor."""
        self.dense: tuple[Array, Array] | None = None
        """More squares, with weight 1: some nodes, and a matrix whose rows are forms in them."""
        forms, weights = squares.forms, squares.weights
        found = [graph.operations[number] for number in distinct(graph.operation[forms.node]).tolist()]
        wholes = [each for each in found if isinstance(each, Whole) and each.name == PROCESS]
        if not wholes:
            return
        self.latents = np.concatenate([nodes_of(whole.operands[1].values) for whole in wholes])
        is_point, is_prior = (
            np.isin(forms.node, np.concatenate([w.nodes for w in wholes])),
            np.isin(forms.node, self.latents),
        )
        points, priors, forms = forms.picked(is_point), forms.picked(is_prior), forms.picked(~is_point & ~is_prior)
        rows = distinct(points.row)
        if len(distinct(self.latents)) < len(self.latents) or np.isin(priors.row, np.append(rows, forms.row)).any():
            raise NotLinear(graph.bits(value_of(1.0, self.latents)))
        keys = points.node, points.factor.real, points.factor.imag, weights.imag[points.row]
        hashes = fingerprints(len(weights), points.row, *keys)[rows]
        members, groups = classes(points.node[np.searchsorted(points.row, rows)], classes_of(hashes)[1])
        require_room(len(members) ** 2)
        group_of = np.full(len(weights), -1)
        group_of[rows] = groups
        self._processes = [self._process(w, points, priors, weights, rows[members]) for w in wholes]
        self._weights = value_of(np.bincount(groups, weights.real[rows]), weights.imag[rows[members]])
        own = forms.picked(group_of[forms.row] >= 0)
        shares = weights.real[own.row] / self._weights.real[group_of[own.row]]
        self._means = Forms(group_of[own.row], own.node, scaled(own.factor, shares)).merged()
        self._factor = matrices.cholesky(graph, self._covariance())

        # The rows of a group keep their scatter around its mean: their squares, less that of the mean.
        is_single = np.append(np.bincount(groups) == 1, False)
        means = self._means.picked(~is_single[self._means.row])
        parts = [forms.picked(~is_single[group_of[forms.row]]), means._replace(row=means.row + len(weights))]
        logs = [scaled(graph.log(np.diag(self._factor)), -1), scaled(graph.log(self._weights), -0.5)]
        self.squares = Squares(Forms.joined(parts), np.append(weights, scaled(self._weights, -1)), squares.rest + logs)
        self.dense = self._whitened()

    @property
    def nodes(self) -> Array:
        """The values of the processes."""
        return np.concatenate([np.empty(0, int), *[process.nodes for process in self._processes]])

    def draw(self, known: Array, noise: Callable[[int], Array], *, may_add_jitter: bool) -> None:
        """Fills in the processes' latents, given the others, by correcting a draw from the prior (Matheron's rule)."""
        if not self._processes:
            return
        graph, count = self._graph, len(self._weights)
        errors = graph.multiply(noise(count), graph.power("inv_sqrt", self._weights))
        misfit, drawn = graph.add(self._means.values(graph, count, known), errors), []
        for process in self._processes:
            factor = self._steady(process.factor) if may_add_jitter else process.factor
            drawn.append((factor, raw := scaled(noise(len(process.latents)), process.prior_scale)))
            prior = matrices.product(graph, factor, raw)[process.points]
            misfit = graph.add(misfit, graph.multiply(prior, process.loadings))
        pull = matrices.solved_transposed(graph, self._factor, matrices.solved(graph, self._factor, misfit))
        for process, (factor, raw) in zip(self._processes, drawn, strict=True):
            at_points = graph.sums(len(factor), process.points, graph.multiply(pull, process.loadings))
            correction = scaled(
                matrices.product(graph, factor, at_points, is_transposed=True), -(process.prior_scale**2)
            )
            known[process.latents] = scaled(drawn_raw := graph.add(raw, correction), 1 / process.coefficients)
            known[process.nodes] = matrices.product(graph, factor, drawn_raw)

    def _process(self, whole: Whole, points: Forms, priors: Forms, weights: Array, rows: Array) -> _Process:
        factor, vector = (operand.values for operand in whole.operands)
        latents, failure = nodes_of(vector), NotLinear(self._graph.bits(vector))
        own = priors.picked(np.isin(priors.node, latents))
        own = own.picked(np.argsort(own.node))
        is_own_prior = np.array_equal(own.node, np.sort(latents)) and (np.bincount(priors.row)[own.row] == 1).all()
        if not is_own_prior or own.factor.imag.any() or weights.imag[own.row].any():
            raise failure
        precisions = weights.real[own.row] * (own.factor.real / vector.real[np.argsort(latents)]) ** 2
        read = points.picked(np.isin(points.node, whole.nodes))
        if np.ptp(precisions) or precisions[0] <= 0 or len(distinct(read.row)) < len(read.row):
            raise failure
        at, loadings = np.zeros(len(weights), int), np.zeros(len(weights), complex)
        at[read.row], loadings[read.row] = read.node - whole.first, read.factor
        return _Process(whole.nodes, factor, latents, precisions[0] ** -0.5, vector.real, at[rows], loadings[rows])

    def _covariance(self) -> Array:
        graph, operands, count = self._graph, [], len(self._weights)
        for process in self._processes:
            if decomposition := matrices.factored(graph, process.factor):
                own = decomposition.operands[0].values
            else:
                shape, cost = process.factor.shape, matrices.MULTIPLY_ADD * len(process.factor) ** 3
                own = graph.whole(Whole(_outer, [Operand(process.factor, MATRIX)], MATRIX, shape, cost=cost))
            own, loadings = own[np.ix_(process.points, process.points)], scaled(process.loadings, process.prior_scale)
            if (loadings == loadings[0]).all() and not loadings[0].imag:
                own = scaled(own, loadings[0].real ** 2)
            else:
                given = [Operand(own, MATRIX), Operand(loadings, VECTOR)]
                own = graph.whole(Whole(_loaded, given, MATRIX, own.shape, cost=4 * matrices.ELEMENT * own.size))
            operands.append(Operand(own, MATRIX))
        operands.append(Operand(graph.power("inv", self._weights), VECTOR))
        return graph.whole(Whole(_with_noise, operands, MATRIX, (count, count), cost=2 * matrices.ELEMENT * count**2))

    def _whitened(self) -> tuple[Array, Array]:
        graph, means, count = self._graph, self._means, len(self._weights)
        nodes = distinct(np.append(means.node, 0))
        require_room(count * len(nodes))
        places = means.row * len(nodes) + np.searchsorted(nodes, means.node)
        design = graph.sums(count * len(nodes), places, means.factor).reshape(count, -1)
        return nodes, matrices.solved(graph, self._factor, design)

    def _steady(self, factor: Array) -> Array:
        """A Cholesky factor whose jitter is raised, if need be, to the size of the rounding errors in computing it."""
        graph, decomposition = self._graph, matrices.factored(self._graph, factor)
        if not decomposition:
            return factor
        matrix = decomposition.operands[0].values
        corner = int(matrix[0, 0].imag)
        has_jitter = graph.operation[corner] == SUM and graph.operand[graph.start[corner]] == 0
        jitter = max(0.0, graph.weight[graph.start[corner]]) if has_jitter else 0.0
        least = Literal(f"{2 * len(matrix) ** 0.5 * _ROUNDING:.3g}", type=REAL)

        def needed(covariance: Expr, given: Expr) -> Expr:
            return binary("-", binary("*", least, call("diagonal", covariance)), given)

        def write(covariance: Expr, given: Expr) -> Expr:
            return call("add_diag", covariance, call("fmax", needed(covariance, given), Literal("0.0", type=REAL)))

        def excess(covariance: Expr, given: Expr, root: Expr) -> Expr:
            harmless = binary("*", Literal(_HARMLESS, type=REAL), call("square", call("min", call("diagonal", root))))
            return binary("-", call("max", needed(covariance, given)), harmless)

        operands = [Operand(matrix, MATRIX), Operand(jitter, REAL)]
        root = matrices.cholesky(graph, graph.whole(Whole(write, operands, MATRIX, matrix.shape)))
        self.added_jitters.append(graph.whole(Whole(excess, [*operands, Operand(root, MATRIX)], REAL, ())))
        return root


def _outer(factor: Expr) -> Expr:
    return call("tcrossprod", factor)


def _loaded(covariance: Expr, loadings: Expr) -> Expr:
    return binary(".*", covariance, binary("*", loadings, call("to_row_vector", loadings)))


def _with_noise(*parts: Expr) -> Expr:
    return call("add_diag", reduce(lambda left, right: binary("+", left, right), parts[:-1]), parts[-1])
