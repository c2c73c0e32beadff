"""Writes the nodes of a graph as vector statements. Indices and coefficients become inputs of the program."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from slicstan.analysis.affine import negated, plus, times
from slicstan.analysis.linear import flat_position
from slicstan.passes.conjugacy.emitter import Emitter
from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse import matrices
from slicstan.passes.conjugacy.sparse.arrays import Array, classes, distinct
from slicstan.passes.conjugacy.sparse.graph import PRODUCT, SUM, Graph, Operand, Whole, is_unknown, nodes_of, value_of
from slicstan.passes.conjugacy.sparse.matrices import ELEMENT
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.types import INT, MATRIX, REAL, ROW_VECTOR, VECTOR, Type
from slicstan.types.build import between, binary, call, indexed, integer

_STATEMENT, _KNOWN_ENTRY, _FUNCTION = 60.0, 0.35, 8.0
_MOST_SLOTS, _DENSE_SHARE = 3, 16


class Batch(NamedTuple):
    """Nodes of one operation, which one statement computes."""

    nodes: Array
    cost: float
    """In nanoseconds on stanli, with the gradient."""
    dense: Array
    """Of sums: the operands that so many read that they are multiplied by a full matrix."""


def batches(graph: Graph, is_wanted: Array) -> list[Batch]:
    """In an order in which they can be computed."""
    nodes = np.flatnonzero(is_wanted[1:]) + 1
    _, numbers = classes(graph.depth[nodes], graph.operation[nodes])
    nodes, none, found = nodes[np.argsort(numbers, kind="stable")], np.empty(0, int), list[Batch]()
    for part in np.split(nodes, np.cumsum(np.bincount(numbers))[:-1]) if len(nodes) else ():
        operation = graph.operations[graph.operation[part[0]]]
        if isinstance(operation, Whole):
            read = sum(np.size(each.values) for each in operation.operands if is_unknown(each.values))
            found.append(Batch(part, _STATEMENT + operation.cost + ELEMENT * read, none))
        elif operation == "sum":
            found += _sums(graph, part)
        else:
            each = ELEMENT * graph.count[part[0]] + (ELEMENT if operation in ("product", "square") else _FUNCTION)
            found.append(Batch(part, _STATEMENT + each * len(part), none))
    return found


def _sums(graph: Graph, nodes: Array) -> Iterator[Batch]:
    """Sums of very different lengths go apart, since the shorter are padded."""
    edges, owners = graph.edges(nodes)
    members, columns = classes(read := graph.operand[edges])
    is_dense = (np.bincount(columns) * _DENSE_SHARE >= len(nodes)) & (read[members] != 0)
    if len(nodes) > 1 and is_dense.sum() <= 1 and np.bincount(columns)[is_dense].sum() < len(nodes):
        is_dense[:] = False
    lengths = np.bincount(owners[~is_dense[columns] & (read != 0)], minlength=len(nodes))
    is_uneven = lengths.max() * len(nodes) > 1.3 * lengths.sum() + 400
    sizes = np.ceil(np.log2(np.maximum(lengths, 0.5)) * (1 + (lengths.sum() > 5000))) * is_uneven
    for size in distinct(sizes):
        own, longest = nodes[sizes == size], lengths[sizes == size].max()
        dense = distinct(read[is_dense[columns] & (sizes[owners] == size)])
        cost = len(dense) * (ELEMENT + _KNOWN_ENTRY * len(own)) + ELEMENT * len(own) * (1 + 2 * longest)
        yield Batch(own, float(cost + 2 * _STATEMENT), dense)


class VectorCode:
    def __init__(self, graph: Graph, emit: Emitter) -> None:
        self._graph, self._emit = graph, emit
        self._source, self._place = np.full(graph.size, -1), np.zeros(graph.size, int)
        self._sources: list[tuple[Expr, tuple[int, ...]]] = []
        """The variable of each batch, and its shape."""
        self._flat: dict[int, Expr] = {}
        self._wholes: dict[Whole, Expr] = {}
        self._tables: dict[object, Expr] = {}

    def write(self, batch: Batch) -> None:
        graph, nodes = self._graph, batch.nodes
        operation, shape = graph.operations[graph.operation[nodes[0]]], nodes.shape
        if isinstance(operation, Whole):
            if operation in self._wholes:
                return
            nodes, shape = np.arange(prod(operation.shape)) + operation.first, operation.shape
            value, name = operation.write(*map(self.operand, operation.operands)), "block"
        elif graph.operation[nodes[0]] == SUM:
            value, name = self._sums(batch), "sums"
        else:
            edges = graph.start[nodes][:, None] + np.arange(graph.count[nodes[0]])
            given = value_of(graph.weight[edges], graph.operand[edges])
            if graph.operation[nodes[0]] == PRODUCT:
                value, name = times(*map(self.fetched, self._aligned(given).T)), "products"
            else:
                value, name = call(operation, *map(self.fetched, given.T)), f"{operation}_values"
        if not isinstance(operation, Whole) and len(nodes) > 1:
            value = self._spread(value, len(nodes))
        variable = self._emit.named(name, value, *map(integer, shape))
        self._source[nodes], self._place[nodes] = len(self._sources), np.arange(len(nodes))
        self._sources.append((variable, shape))
        if isinstance(operation, Whole):
            self._wholes[operation] = variable

    def operand(self, operand: Operand) -> Expr:
        values, base = np.asarray(operand.values), operand.type
        if not is_unknown(values):
            return self._table(values.real, base)
        whole = self._graph.whole_of(values) or (matrices.factored(self._graph, values) if base == MATRIX else None)
        if whole and whole.type == base:
            return self._wholes[whole]
        if base.axes > 1 and base != MATRIX:
            return ex.ArrayLiteral(tuple(self.operand(Operand(part, base.array(-1))) for part in values), type=base)
        flat = self.fetched(values.ravel("F"))
        if not base.axes:
            return flat
        flat = self._spread(flat, values.size)
        if base == MATRIX:
            return call("to_matrix", flat, *map(integer, values.shape))
        return flat if base == VECTOR else call("to_row_vector" if base == ROW_VECTOR else "to_array_1d", flat)

    def fetched(self, values: Array) -> Expr:
        """A vector, or a scalar if they are all the same."""
        nodes, coefficients = nodes_of(values), values.real
        if not nodes.any():
            return self._numbers(coefficients)
        if len(distinct(coefficients[nodes != 0])) == 1 and not nodes.all():
            factor = coefficients[nodes != 0][0]
            return times(self._numbers(np.array([factor])), self._gathered(nodes, coefficients / factor))
        return times(self._numbers(coefficients), self._gathered(nodes, np.ones(len(nodes))))

    def _aligned(self, pairs: Array) -> Array:
        """Each pair of factors in the order of their variables, so that either side is read from few."""
        sources = self._source[nodes_of(pairs)]
        return np.where(sources[:, :1] <= sources[:, 1:], pairs, pairs[:, ::-1])

    def _sums(self, batch: Batch) -> Expr:
        graph, count = self._graph, len(batch.nodes)
        edges, owners = graph.edges(batch.nodes)
        read, weights, parts = graph.operand[edges], graph.weight[edges], list[Expr]()
        if count == 1:
            parts = [self._dot(read[at], weights[at]) for at in self._by_source(read) if read[at[0]]]
        elif len(batch.dense):
            dense = batch.dense[np.lexsort((self._place[batch.dense], self._source[batch.dense]))]
            table, at = np.zeros((count, len(dense))), np.flatnonzero(np.isin(read, dense))
            table[owners[at], np.argsort(dense)[np.searchsorted(batch.dense, read[at])]] = weights[at]
            known = self._table(table, MATRIX) if len(dense) > 1 else self._numbers(table[:, 0])
            vector = self.fetched(value_of(1.0, dense))
            parts.append(binary("*", known, vector) if len(dense) > 1 else times(known, vector))
        if count > 1 and len(at := np.flatnonzero(~np.isin(read, batch.dense) & (read != 0))):
            slots = np.arange(len(at)) - np.searchsorted(owners[at], owners[at])
            # Padding repeats an operand of the same slot, so that it reads no other variable.
            nodes = np.tile(read[at][classes(slots)[0]], (count, 1))
            table = np.zeros((count, nodes.shape[1]))
            nodes[owners[at], slots], table[owners[at], slots] = read[at], weights[at]
            if nodes.shape[1] <= _MOST_SLOTS:
                parts += [times(self._numbers(w), self._gathered(n)) for n, w in zip(nodes.T, table.T, strict=True)]
            else:
                matrix = self.operand(Operand(value_of(1.0, nodes), MATRIX))
                parts.append(call("rows_dot_product", self._table(table, MATRIX), matrix))
        if (read == 0).any():
            parts.append(self._numbers(np.bincount(owners[read == 0], weights[read == 0], count)))
        return _balanced(plus, parts)

    def _dot(self, nodes: Array, weights: Array) -> Expr:
        known, vector = self._numbers(weights), self._gathered(nodes)
        if not vector.type.axes:
            return times(known, vector)
        return call("dot_product", known, vector) if known.type.axes else times(known, call("sum", vector))

    def _by_source(self, nodes: Array) -> list[Array]:
        sources = self._source[nodes]
        return np.split(order := np.argsort(sources, kind="stable"), np.flatnonzero(np.diff(sources[order])) + 1)

    def _gathered(self, nodes: Array, constants: Array | None = None) -> Expr:
        """Node 0 stands for the constant at its position."""
        parts, at, start = list[Expr](), np.zeros(len(nodes), int), 0
        groups = self._by_source(nodes)
        for group in groups:
            if (source := self._source[nodes[group[0]]]) < 0:
                assert constants is not None and not nodes[group].any()
                known = distinct(constants[group])
                part, places, size = self._numbers(known), np.searchsorted(known, constants[group]), len(known)
            else:
                part, places, size = self._flattened(source), self._place[nodes[group]], prod(self._sources[source][1])
                used = distinct(places)
                is_run = group[-1] - group[0] == len(group) - 1 and len(used) == len(group)
                if len(groups) > 1 and (is_run or 2 * len(used) <= size):
                    used = places if is_run else used
                    places = np.arange(len(used)) if is_run else np.searchsorted(used, places)
                    part, size = self._picked(part, used, size), len(used)
            parts.append(part)
            at[group], start = start + places, start + size
        return self._picked(_balanced(_appended, parts), at, start)

    def _picked(self, vector: Expr, places: Array, size: int) -> Expr:
        if (places == places[0]).all():
            return indexed(vector, integer(int(places[0]) + 1)) if vector.type.axes else vector
        if (np.diff(places) != 1).any():
            return indexed(vector, self._table(places + 1, INT.array()))
        return (
            vector if len(places) == size else indexed(vector, between(*map(integer, (places[[0, -1]] + 1).tolist())))
        )

    def _flattened(self, source: int) -> Expr:
        if source not in self._flat:
            value, shape = self._sources[source]
            size, sizes = integer(prod(shape)), [integer(side) for side in shape]
            if value.type.axes > 1 and value.type != MATRIX:
                flat = self._emit.code.declare("elements", TypeSpec("vector", (size,)))
                with self._emit.code.each_element(sizes) as at:
                    self._emit.code.assign(indexed(flat, flat_position(at, sizes)), indexed(value, *at))
                value = flat
            elif value.type not in (REAL, VECTOR):
                value = self._emit.named("elements", call("to_vector", value), size)
            self._flat[source] = value
        return self._flat[source]

    def _spread(self, value: Expr, count: int) -> Expr:
        return value if value.type.axes else call("rep_vector", value, integer(count))

    def _numbers(self, numbers: Array) -> Expr:
        return self._table(numbers[0], REAL) if (numbers == numbers[0]).all() else self._table(numbers, VECTOR)

    def _table(self, numbers: Array, base: Type) -> Expr:
        if not np.isfinite(numbers).all():
            raise NotApplicable("its density has a number that is not finite")
        if base == INT:
            return integer(int(numbers))
        if base == REAL:
            literal = ex.Literal(repr(abs(float(numbers))), type=REAL)
            return negated(literal) if numbers < 0 else literal
        numbers = np.ascontiguousarray(numbers, int if base.has_int else float)
        if (key := (base, numbers.shape, numbers.tobytes())) not in self._tables:
            spec = TypeSpec.of(base, tuple(map(integer, numbers.shape)))
            self._tables[key] = self._emit.table("positions" if base.has_int else "coefficients", spec, numbers)
        return self._tables[key]


def _appended(left: Expr, right: Expr) -> Expr:
    if left.type.axes or right.type.axes:
        return call("append_row", left, right)
    return ex.Unary("'", ex.RowLiteral((left, right), type=ROW_VECTOR), type=VECTOR)


def _balanced(join: Callable[[Expr, Expr], Expr], parts: Sequence[Expr]) -> Expr:
    """As a tree, which is neither deep nor copies any part often."""
    half = len(parts) // 2
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:])) if half else parts[0]
