"""Normal densities as sums of squares in a graph. Each gives None for arguments that it does not understand."""

from __future__ import annotations

from collections.abc import Callable
from math import log, pi, prod
from typing import NoReturn

import numpy as np

from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array
from slicstan.passes.conjugacy.sparse.graph import Graph, Operand, Value, Whole, is_unknown, nodes_of, scaled
from slicstan.semantics import values
from slicstan.syntax.types import MATRIX, VECTOR

PROCESS = "process"
"""The name of the product of a large unknown matrix and a candidate, which is not multiplied out."""
_SMALLEST_PROCESS = 8
_LOG_DENSITY_AT_MEAN = -0.5 * log(2 * pi)


def may_be_process(graph: Graph, matrix: Array, vector: Array) -> bool:
    """Whether the matrix is large and square, and the vector is much of a candidate."""
    if matrix.ndim != 2 or vector.ndim != 1 or not _SMALLEST_PROCESS <= len(vector) == len(matrix):
        return False
    nodes = nodes_of(vector)
    source = graph.operations[graph.operation[nodes[0]]]
    if not (isinstance(source, Whole) and graph.reads[nodes].all() and (graph.depth[nodes] == 1).all()):
        return False
    return 4 * len(vector) > prod(source.shape)  # A factor that many groups share is better multiplied out.


def process(graph: Graph, matrix: Array, vector: Array) -> Array:
    operands = [Operand(matrix, MATRIX), Operand(vector, VECTOR)]
    return graph.whole(Whole(_absent, operands, VECTOR, (len(matrix),), PROCESS), is_linear=True)


def _absent(*_: object) -> NoReturn:
    raise NotApplicable("a process would stay in the density")


def _normal(graph: Graph, outcome: Value, mean: Value = 0.0, scale: Value = 1.0) -> Value:
    values.require_same_shapes("this density", outcome, mean, scale)
    if not np.all(np.real(scale) > 0):
        raise NotApplicable("a scale is not positive")
    residual = graph.add(outcome, -np.conj(mean))
    squares = graph.multiply(graph.multiply(residual, residual), graph.power("inv_square", scale)[()])
    if isinstance(squares, complex):
        terms = complex(-0.5 * squares.real, squares.imag), -np.conj(graph.log(scale)), _LOG_DENSITY_AT_MEAN
        return graph.total(np.array(terms))
    return _log_density(graph, squares, np.broadcast_to(graph.log(scale), squares.shape))


def _log_density(graph: Graph, squares: Value, log_scales: Value) -> Value:
    parts = np.ravel(scaled(squares, -0.5)), np.ravel(scaled(log_scales, -1)), [_LOG_DENSITY_AT_MEAN * np.size(squares)]
    return graph.total(np.concatenate(parts))


def _lognormal(graph: Graph, outcome: Value, mean: Value, scale: Value) -> Value:
    if is_unknown(outcome) or not np.all(np.real(outcome) > 0):
        return None
    logs = np.log(np.real(outcome))
    density = _normal(graph, logs, mean, scale)
    return graph.add(density, -np.broadcast_to(logs, np.broadcast(logs, mean, scale).shape).sum())


def _multi_normal_cholesky(graph: Graph, outcome: Array, mean: Array, factor: Array) -> Value:
    side = len(factor)
    is_factor = factor.shape == (side, side) and side > 0 and not np.triu(factor, 1).any()
    if not is_factor or {outcome.shape[-1], mean.shape[-1]} != {side} or not np.all(np.diag(factor).real > 0):
        return None
    if not graph.bits(outcome) | graph.bits(mean) or (outcome.ndim == mean.ndim and outcome.shape != mean.shape):
        return None
    if is_unknown(factor) and may_be_process(graph, factor, outcome) and mean.ndim == 1 and (outcome.real == 1).all():
        # The change of variables to `mean + factor * raw` cancels the determinant in the density.
        raw = graph.whole(Whole(_absent, (), VECTOR, (side,)), graph.bits(outcome))
        graph.solutions.append((nodes_of(outcome), graph.add(mean, process(graph, factor, raw)), nodes_of(raw)))
        if matrices.factored(graph, factor):
            return _normal(graph, raw)
        # These terms cancel unless the diagonal is negative, where the prior has no density.
        diagonal = np.diag(factor)
        signs = graph.add(graph.log(diagonal), scaled(graph.log(graph.multiply(diagonal, diagonal)), -0.5))
        return graph.total(np.append(signs, _normal(graph, raw)))
    residuals = np.atleast_2d(graph.add(outcome, -np.conj(mean))).T
    inverse = matrices.solved(graph, factor, np.eye(side)) if is_unknown(factor) else np.linalg.inv(factor.real)
    whitened = graph.matrix_product(np.tril(inverse), residuals)
    logs = scaled(graph.log(np.diag(factor)), residuals.shape[1])
    return _log_density(graph, graph.multiply(whitened, whitened), logs)


def _multi_normal(graph: Graph, outcome: Array, mean: Array, covariance: Array) -> Value:
    if covariance.shape != (outcome.shape[-1],) * 2 or not graph.bits(outcome) | graph.bits(mean):
        return None
    if is_unknown(covariance):
        return _multi_normal_cholesky(graph, outcome, mean, matrices.cholesky(graph, covariance))
    known = covariance.real
    is_valid = np.allclose(known, known.T, 0, 1e-8) and np.linalg.eigvalsh(known).min(initial=1) > 0
    return _multi_normal_cholesky(graph, outcome, mean, np.linalg.cholesky(known)) if is_valid else None


DENSITIES: dict[str, Callable[..., Value]] = {
    "normal_lpdf": _normal,
    "std_normal_lpdf": _normal,
    "lognormal_lpdf": _lognormal,
    "multi_normal_lpdf": _multi_normal,
    "multi_normal_cholesky_lpdf": _multi_normal_cholesky,
}
