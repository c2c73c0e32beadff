"""The marginal density of a traced program and the draws of its latents, as values of its graph."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array, distinct
from slicstan.passes.conjugacy.sparse.densities import Trace
from slicstan.passes.conjugacy.sparse.elimination import Elimination
from slicstan.passes.conjugacy.sparse.graph import Graph, NotLinear, Operand, Whole, nodes_of, scaled, value_of
from slicstan.passes.conjugacy.sparse.precision import Symmetric, precision_matrix, quick_sum_of_squares, sum_of_squares
from slicstan.passes.conjugacy.sparse.processes import Processes
from slicstan.passes.conjugacy.sparse.recursions import Change, in_states
from slicstan.passes.conjugacy.sparse.squares import Forms, Squares, expanded, residuals, scales
from slicstan.syntax.expressions import Expr
from slicstan.syntax.types import REAL, VECTOR
from slicstan.types.build import binary, call, integer

_MOST_CANCELLED, _MOST_CANCELLED_IF_STIFF, _LARGEST_TERM = 1e11, 1e14, 1e12


class Block:
    """All the candidates of a trace, in which its density is quadratic."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self.graph = trace, trace.graph
        graph, latents = trace.graph, (1 << len(trace.values)) - 1
        nodes, weights, rest = residuals(graph, trace.target, latents)
        if not np.all(weights.real > 0):
            raise NotApplicable("a square in its density has a weight that is not positive")
        self._residuals = value_of(1.0, nodes), weights, rest
        elements = np.concatenate([values.ravel() for values in trace.values.values()])
        leaves = np.sort(np.concatenate(list(trace.leaves.values())))
        change = in_states(graph, np.append(self._residuals[0], elements), latents, leaves)
        if graph.solutions:
            _require_whole_priors(graph, nodes, weights)
            change = _non_centred(graph, change, latents)
        is_element = change.forms.row >= len(nodes)
        self._elements = change.forms.picked(is_element)._replace(row=change.forms.row[is_element] - len(nodes))
        self.squares = Squares(change.forms.picked(~is_element), weights, [rest, change.log_jacobian])
        if not (np.isfinite(change.forms.factor).all() and np.isfinite(weights).all()):
            raise NotApplicable("its density has a number that is not finite")
        self._latents, self.is_series = change.latents, change.is_series
        self.scales = scales(self.squares)
        self.is_stiff = self.is_series or self.scales.is_stiff

    @cached_property
    def processes(self) -> Processes:
        processes = Processes(self.graph, self.squares)
        drawn = np.concatenate([[0], self._latents, processes.latents, processes.nodes])
        if len(unread := np.setdiff1d(self._elements.node, drawn)):  # Those of a process that no row reads.
            raise NotLinear(self.graph.bits(value_of(1.0, unread)))
        return processes

    @property
    def has_own_variables(self) -> bool:
        """Whether the latents are the elements of the candidates, with no change of variables."""
        trace = self.trace
        are_own = all(
            np.array_equal(trace.values[name].ravel(), value_of(1.0, own)) for name, own in trace.leaves.items()
        )
        return are_own and not self.is_series and not len(self.processes.latents)

    def compressed(self) -> Array:
        """The log density with nothing integrated out, from sufficient statistics."""
        assert self.has_own_variables
        forms, weights, rest = self.squares
        squares = sum_of_squares(self.graph, forms, weights, value_of(1.0, np.arange(self.graph.size)))
        return self.graph.total(np.concatenate([*rest, scaled(squares, -0.5)]))

    def integrated(self, budget: float, *, is_moderate: bool) -> Marginal:
        return Marginal(self, np.setdiff1d(self._latents, self.processes.latents), budget, is_moderate=is_moderate)

    def elements(self, known: Array) -> dict[str, Array]:
        """The candidates, from the value of each latent."""
        sizes = [values.size for values in self.trace.values.values()]
        flat = np.split(self._elements.values(self.graph, sum(sizes), known), np.cumsum(sizes)[:-1])
        return {name: own.reshape(old.shape) for own, (name, old) in zip(flat, self.trace.values.items(), strict=True)}


class Marginal:
    def __init__(self, block: Block, latents: Array, budget: float, *, is_moderate: bool) -> None:
        self._block, self._graph, self._nodes = block, block.graph, np.append(0, latents)
        graph, (forms, weights, rest) = block.graph, block.processes.squares
        forms = forms._replace(node=np.searchsorted(self._nodes, forms.node))
        matrix, dense = precision_matrix(graph, forms, weights), block.processes.dense
        if dense:
            at, square = (
                np.searchsorted(self._nodes, dense[0]),
                matrices.product(graph, dense[1], dense[1], is_transposed=True),
            )
            rows, columns = np.tril_indices(len(at))
            matrix = Symmetric.summed(graph, matrix, (at[rows], at[columns], square[rows, columns]))
        self._elimination = Elimination(graph, matrix, len(self._nodes), budget)
        # Completing the square is quicker, but the squares at the mean keep their digits whatever the scales.
        self._magnitudes = np.empty(0, complex)
        """Of the terms that cancel in the density."""
        if is_moderate and not (block.is_stiff or dense):
            least, self._magnitudes = np.array([[self._elimination.least], [self._elimination.constant]])
        else:
            mean = self._elimination.solved()
            if is_moderate:
                least, self._magnitudes = quick_sum_of_squares(graph, forms, weights, mean)
            else:
                least = sum_of_squares(graph, forms, weights, mean)
            if dense:
                whitened = matrices.product(graph, dense[1], mean[at]) if len(at) > 1 else dense[1][:, 0]
                least = np.append(least, graph.multiply(whitened, whitened))
        deviance = np.concatenate([least, *self._elimination.log_determinant])
        terms = np.concatenate([*rest, scaled(deviance, -0.5)])
        self.log_density = graph.total(terms[nodes_of(terms) != 0])
        """Up to a constant."""

    def draws(self, *, may_add_jitter: bool) -> dict[str, Array]:
        """A draw fails if too few digits were left, and `sample` then starts again without the rewrites."""
        graph, elimination = self._graph, self._elimination
        most = _MOST_CANCELLED_IF_STIFF if self._block.is_stiff else _MOST_CANCELLED
        losses = (
            scaled(np.concatenate(elimination.cancellations), 1 / most),
            scaled(self._magnitudes, 1 / _LARGEST_TERM),
        )
        loss = Operand(graph.total(np.concatenate(losses)), REAL)

        def noise(count: int) -> Array:
            return graph.whole(Whole(partial(_standard_normals, count), [loss], VECTOR, (count,), cost=30.0 * count))

        known = np.zeros(graph.size, complex)
        known[self._nodes] = elimination.solved(noise(len(self._nodes)))
        self._block.processes.draw(known, noise, may_add_jitter=may_add_jitter)
        return self._block.elements(known)


def _require_whole_priors(graph: Graph, squared: Array, weights: Array) -> None:
    """The Jacobian of a process cancels the determinant in its prior only if that prior has a weight of 1."""
    for nodes, _, raw in graph.solutions:
        if not np.isin(raw, squared[weights == 1]).all():
            raise NotLinear(graph.bits(value_of(1.0, nodes)))


def _non_centred(graph: Graph, change: Change, latents: int) -> Change:
    """With each parameter that has a process for its prior replaced by its mean plus that process."""
    nodes, values, _ = map(np.concatenate, zip(*graph.solutions, strict=True))
    solutions = expanded(graph, Forms.of(values)._replace(row=nodes), latents)
    if len(distinct(nodes)) < len(nodes) or np.isin(solutions.node, nodes).any() or change.is_series:
        raise NotLinear(graph.bits(value_of(1.0, nodes)))
    return change._replace(
        forms=change.forms.substituted(graph, solutions), latents=np.setdiff1d(change.latents, nodes)
    )


def _standard_normals(count: int, loss: Expr) -> Expr:
    """Their scale is 0, which fails, if the loss is over 1."""
    scale = call("step", binary("-", integer(1), loss))
    return call("to_vector", call("normal_rng", call("zeros_vector", integer(count)), scale))
