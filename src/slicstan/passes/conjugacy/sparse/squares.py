"""A traced log density as weighted squares of sparse linear forms in the latents."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from slicstan.passes.conjugacy.sparse.arrays import Array, classes, distinct, ranges, totals
from slicstan.passes.conjugacy.sparse.graph import (
    PRODUCT,
    SQUARE,
    SUM,
    Graph,
    Whole,
    nodes_of,
    require_room,
    scaled,
    value_of,
)
from slicstan.passes.conjugacy.sparse.normals import PROCESS

SHALLOW = 24
"""A node that is no deeper is in no recursion to speak of."""


class Forms(NamedTuple):
    """Linear forms, as entries: the form of each, its node, and the value that multiplies that node."""

    row: Array
    node: Array
    factor: Array

    @staticmethod
    def of(values: Array) -> Forms:
        return Forms(np.arange(len(values)), nodes_of(values), value_of(values.real, 0))

    @staticmethod
    def joined(parts: Iterable[Forms]) -> Forms:
        return Forms(*map(np.concatenate, zip(*parts, strict=True)))

    def picked(self, which: Array) -> Forms:
        return Forms(self.row[which], self.node[which], self.factor[which])

    def merged(self) -> Forms:
        """In the order of rows and then nodes, with like entries added up."""
        kept, sums = totals(self.factor.real, self.row, self.node, nodes_of(self.factor))
        return Forms(self.row[kept], self.node[kept], value_of(sums, self.factor.imag[kept]))

    def substituted(self, graph: Graph, solutions: Forms) -> Forms:
        """The rows of `solutions` are the nodes that they replace, in order."""
        starts = np.searchsorted(solutions.row, self.node)
        counts = np.searchsorted(solutions.row, self.node, "right") - starts
        require_room(counts.sum())
        at, owners = ranges(starts, counts)
        new = Forms(self.row[owners], solutions.node[at], graph.multiply(self.factor[owners], solutions.factor[at]))
        return Forms.joined([self.picked(counts == 0), new]).merged()

    def values(self, graph: Graph, count: int, known: Array) -> Array:
        """`known` has the value of each node."""
        return graph.sums(count, self.row, graph.multiply(self.factor, known[self.node]))


class Squares(NamedTuple):
    """The log density is the sum of `rest`, less half the sum of each weight times the square of its form."""

    forms: Forms
    """Their nodes are latents, or 0 for the part that has none."""
    weights: Array
    rest: list[Array]


def linear_latents(graph: Graph, target: Array, sizes: Sequence[int]) -> int:
    """The bits of candidates in which the target is a weighted sum of squares of linear forms. It favours the large."""
    latents = (1 << len(sizes)) - 1 & ~graph.in_functions
    operations = graph.operation[: graph.size]
    in_squares = graph.operand[graph.start[np.flatnonzero(operations == SQUARE)]]
    latents &= ~int(np.bitwise_or.reduce(graph.squares[in_squares]))
    starts = graph.start[np.flatnonzero(operations == PRODUCT)]
    sides = graph.reads[graph.operand[starts]], graph.reads[graph.operand[starts + 1]]
    is_mixed = (sides[0] != 0) & (sides[1] != 0)
    products = set(zip(sides[0][is_mixed].tolist(), sides[1][is_mixed].tolist(), strict=True))
    for operation in graph.operations:
        if isinstance(operation, Whole) and operation.name == PROCESS:
            latents &= ~graph.bits(operation.operands[0].values)

    def size(bits: int) -> int:
        return sum(each for bit, each in enumerate(sizes) if bits >> bit & 1)

    for left, right in sorted(products):
        latents &= ~(left & right)
        if left & latents and right & latents:
            latents &= ~min(left & latents, right & latents, key=size)
    terms = _terms(graph, target, latents)
    return latents & ~int(np.bitwise_or.reduce(graph.reads[terms.node[graph.operation[terms.node] != SQUARE]]))


def residuals(graph: Graph, target: Array, latents: int) -> tuple[Array, Array, Array]:
    """The nodes that are squared, their weights, and the terms without latents."""
    terms = _terms(graph, target, latents)
    has_latents = graph.reads[terms.node] & latents != 0
    squares, others = terms.picked(has_latents), terms.picked(~has_latents)
    rest = graph.multiply(others.factor, value_of(1.0, others.node))
    return graph.operand[graph.start[squares.node]], scaled(squares.factor, -2), rest


def _terms(graph: Graph, target: Array, latents: int) -> Forms:
    def is_open(nodes: Array) -> Array:
        opens: Array = (graph.squares[nodes] & latents != 0) & (graph.operation[nodes] != SQUARE)
        return opens

    return _opened(graph, Forms.of(target)._replace(row=np.zeros(len(target), int)), latents, is_open)


def expanded(graph: Graph, forms: Forms, latents: int, kept: Array | None = None) -> Forms:
    """In terms of latents and processes, and of the nodes that are `kept`. All else goes into the factors."""

    def is_open(nodes: Array) -> Array:
        operations, has_latents = graph.operation[nodes], graph.reads[nodes] & latents != 0
        is_sum = (operations == SUM) & (has_latents | (graph.depth[nodes] <= SHALLOW))
        opens: Array = is_sum | ((operations == PRODUCT) & has_latents)
        return opens if kept is None else opens & ~kept[nodes]

    forms = _opened(graph, forms, latents, is_open)
    is_fixed = graph.reads[forms.node] & latents == 0
    factors = graph.multiply(forms.factor, value_of(1.0, np.where(is_fixed, forms.node, 0)))
    return Forms(forms.row, np.where(is_fixed, 0, forms.node), factors).merged()


def operands(graph: Graph, forms: Forms, latents: int) -> Forms:
    """Each node, a sum or a product with latents on one side, is replaced by what it reads."""
    is_sum = graph.operation[forms.node] == SUM
    sums, products = forms.picked(is_sum), forms.picked(~is_sum)
    edges, owners = graph.edges(sums.node)
    added = Forms(sums.row[owners], graph.operand[edges], scaled(sums.factor[owners], graph.weight[edges]))
    if not len(products.node):
        return added
    starts = graph.start[products.node]
    is_first = graph.reads[graph.operand[starts]] & latents != 0
    factors = graph.multiply(products.factor, value_of(1.0, graph.operand[starts + is_first]))
    return Forms.joined([added, Forms(products.row, graph.operand[starts + ~is_first], factors)])


def _opened(graph: Graph, forms: Forms, latents: int, is_open: Callable[[Array], Array]) -> Forms:
    done, count = [], 0
    while True:
        opens = is_open(forms.node)
        done.append(forms.picked(~opens))
        require_room(count := count + len(done[-1].row))
        if not opens.any():
            return Forms.joined(done).merged()
        forms = forms.picked(opens)
        is_repeated = len(distinct(forms.row)) < len(forms.row)
        forms = operands(graph, forms.merged() if is_repeated else forms, latents)


class Scales(NamedTuple):
    """What the squares show of how hard the latents are."""

    varying: Array
    """The latents whose prior scale depends on other parameters."""
    is_stiff: bool
    """Whether a weight can grow without bound while its forms go to zero, so that multiplying them out loses digits."""


def scales(squares: Squares) -> Scales:
    forms = squares.forms
    weights = nodes_of(squares.weights)
    # Rows with scales nearly of their own are taken together.
    is_rare = (np.bincount(weights)[weights] < 8) & (weights != 0)
    members, of_row = classes(np.where(is_rare, weights.max(initial=0) + 1, weights))
    of_entry, has_latent = of_row[forms.row], forms.node != 0
    widths = np.bincount(of_entry[classes(of_entry, forms.node)[0]], minlength=len(members))
    heights = np.bincount(of_row)
    can_be_fitted = ((weights[members] != 0) & (heights <= 2 * widths))[of_entry]
    is_stiff = bool((np.bincount(forms.row)[forms.row[can_be_fitted]] > 1).any())
    return Scales(distinct(forms.node[has_latent & (can_be_fitted | (forms.factor.imag != 0))]), is_stiff)
