"""A graph of the scalar operations that depend on parameters. Equal operations share a node.

A *value* is a known coefficient times a node. It is kept as a complex number, with the coefficient as its real part
and the node's number as its imaginary part. Node 0 is the constant 1, so a known real is a value as it stands, and
NumPy indexes, reshapes and joins arrays of values. Only the graph does arithmetic on them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from slicstan.passes.conjugacy.plates import NotApplicable
from slicstan.passes.conjugacy.sparse.arrays import Array, classes, classes_of, distinct, fingerprints, ranges, totals
from slicstan.syntax.expressions import Expr
from slicstan.syntax.types import MATRIX, Type

Value = Any
ONE, SUM, PRODUCT, SQUARE = range(4)
MOST_ENTRIES = 6_000_000
"""In any one array, which bounds the memory that compiling takes."""
_MOST_LOOKED_UP = 64
_POWERS = {"inv": -1.0, "inv_square": -2.0, "sqrt": 0.5, "inv_sqrt": -0.5}
_NEVER_ZERO = ("exp", "inv", "inv_square", "inv_sqrt", "inv_logit")


class TooCostly(NotApplicable):
    def __init__(self) -> None:
        super().__init__("that would cost more than it saves")


class NotLinear(NotApplicable):
    """The others may be integrated out once the candidates with these bits are no longer among them."""

    def __init__(self, bits: int) -> None:
        super().__init__("the density is not quadratic in it")
        self.bits = bits


class Operand(NamedTuple):
    values: Value
    type: Type


@dataclass(eq=False)
class Whole:
    """An operation on whole containers, with a node for each element of its result. A variable has no operands."""

    write: Callable[..., Expr]
    """Gives its code, from that of its operands."""
    operands: Sequence[Operand]
    type: Type
    shape: tuple[int, ...]
    name: str = ""
    cost: float = 0.0
    """Of its value and gradient, in nanoseconds on stanli."""
    first: int = 0

    @property
    def nodes(self) -> Array:
        """In Stan's order."""
        flat = np.arange(self.first, self.first + prod(self.shape))
        return flat.reshape(self.shape, order="F" if self.type == MATRIX else "C")


def value_of(coefficients: Value, nodes: Value) -> Array:
    values = np.empty(np.broadcast(coefficients, nodes).shape, complex)
    values.real, values.imag = coefficients, np.where(coefficients == 0, 0, nodes)
    return values


def nodes_of(values: Value) -> Array:
    return np.asarray(values).imag.astype(np.int64)


def scaled(values: Value, factors: Value) -> Array:
    return value_of(np.real(values) * factors, np.imag(values))


def is_unknown(values: Value) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype.kind == "c" and bool(values.imag.any())
    return isinstance(values, complex) and values.imag != 0


def _has_axes(values: Value) -> bool:
    return isinstance(values, np.ndarray) and values.ndim > 0


def require_room(entries: float) -> None:
    if entries > MOST_ENTRIES:
        raise TooCostly


class Graph:
    def __init__(self) -> None:
        self.operations: list[str | Whole] = ["one", "sum", "product", "square"]
        """A name other than these is that of an elementwise function."""
        self.size, self._edge_count = 1, 0
        self.operation, self.start, self.count, self.depth = (np.zeros(1024, np.int64) for _ in range(4))
        self.reads, self.squares = np.zeros(1024, np.int64), np.zeros(1024, np.int64)
        """A bit for each candidate parameter that a node depends on: at all, and through a square."""
        self.operand, self.weight = np.zeros(1024, np.int64), np.zeros(1024)
        """Of the edges. Those of a node are `count` from its `start`."""
        self.in_functions = 0
        """The bits of the parameters that some operation reads which is no sum, product or square."""
        self.solutions: list[tuple[Array, Array, Array]] = []
        """For each change of variables in the traced density: the old nodes, their values, and the new nodes."""
        self._known: dict[object, int] = {}

    def edges(self, nodes: Array) -> tuple[Array, Array]:
        """The edges of some nodes, and the position in `nodes` of the owner of each."""
        require_room(self.count[nodes].sum())
        return ranges(self.start[nodes], self.count[nodes])

    def bits(self, values: Value) -> int:
        return int(np.bitwise_or.reduce(self.reads[nodes_of(values)], axis=None))

    def whole(self, operation: Whole, bits: int = 0, *, is_linear: bool = False) -> Array:
        """The values of its result. `bits` marks a candidate parameter. The operands are copied, as they may change."""
        read = reduce(or_, [self.bits(each.values) for each in operation.operands], 0)
        depth = max((self.depth[nodes_of(each.values)].max(initial=0) for each in operation.operands), default=0)
        self.in_functions |= 0 if is_linear else read
        operation.operands = [Operand(np.array(each.values), each.type) for each in operation.operands]
        self.operations.append(operation)
        made = self._allocated(prod(operation.shape), 0)
        self.operation[made], self.depth[made], self.reads[made] = len(self.operations) - 1, depth + 1, bits | read
        operation.first = made.start
        return value_of(1.0, operation.nodes)

    def whole_of(self, values: Value) -> Whole | None:
        """The operation whose result is exactly these values."""
        values = np.asarray(values)
        found = self.operations[self.operation[int(values.flat[0].imag)]] if values.size else None
        return found if isinstance(found, Whole) and np.array_equal(values, value_of(1.0, found.nodes)) else None

    def add(self, left: Value, right: Value) -> Value:
        if _has_axes(left) or _has_axes(right):
            return self.total(np.stack(np.broadcast_arrays(left, right), axis=-1))
        first, second = sorted([(int(left.imag), float(left.real)), (int(right.imag), float(right.real))])
        if first[0] == second[0] or not first[1]:
            return complex(total := first[1] + second[1], second[0] if total else 0)
        return complex(1, self._one(SUM, (first, second)))

    def total(self, values: Array) -> Array:
        """Along the last axis."""
        if values.ndim == 1 and len(values) <= _MOST_LOOKED_UP:
            weights: dict[int, float] = {}
            for value in values.tolist():
                weights[int(value.imag)] = weights.get(int(value.imag), 0.0) + value.real
            edges = tuple(sorted(edge for edge in weights.items() if edge[1])) or ((ONE, 0.0),)
            return np.array(complex(1, self._one(SUM, edges)) if len(edges) > 1 else complex(*edges[0][::-1]))
        count = prod(values.shape[:-1])
        owners = np.repeat(np.arange(count), values.shape[-1])
        return self.sums(count, owners, values.ravel()).reshape(values.shape[:-1])

    def sums(self, count: int, owners: Array, values: Array) -> Array:
        """For each of `count` owners, the sum of its values."""
        nodes = nodes_of(values)
        kept, weights = totals(values.real, owners, nodes)
        owners, nodes = owners[kept], nodes[kept]
        counts, result = np.bincount(owners, minlength=count), np.zeros(count, complex)
        result[owners] = value_of(weights, nodes)
        if len(several := np.flatnonzero(counts > 1)):
            members, numbers = classes_of(fingerprints(count, owners, nodes, weights)[several])
            order = np.argsort(members)
            new = several[members[order]]
            edges, _ = ranges((np.cumsum(counts) - counts)[new], counts[new])
            made = self._many(SUM, counts[new], nodes[edges], weights[edges])
            result[several] = value_of(1.0, made[np.argsort(order)[numbers]])
        return result

    def running_sums(self, values: Array) -> Array:
        """Each sum reads the one before it."""
        result = np.array(values, complex)
        for at in range(1, len(result)):
            result[at] = self.add(complex(result[at - 1]), complex(result[at]))
        return result

    def multiply(self, left: Value, right: Value) -> Value:
        if not (_has_axes(left) or _has_axes(right)):
            return self._product(float(left.real * right.real), *sorted([int(left.imag), int(right.imag)]))
        coefficients, first, second = np.real(left) * np.real(right), nodes_of(left), nodes_of(right)
        low, nodes = np.minimum(first, second), np.maximum(first, second)
        is_new = (low > 0) & (coefficients != 0)
        if (is_square := is_new & (low == nodes)).any():
            is_new &= ~is_square
            nodes[is_square] = self._alike(SQUARE, [value_of(1.0, low[is_square])])
        if is_new.any():
            nodes[is_new] = self._alike(PRODUCT, [value_of(1.0, low[is_new]), value_of(1.0, nodes[is_new])])
        return value_of(coefficients, nodes)

    def matrix_product(self, left: Array, right: Array) -> Array:
        """Known zeros cost nothing."""
        rows, inner = np.nonzero(left.real)
        own, columns = np.nonzero(right.real)
        counts = np.bincount(own, minlength=len(right))
        require_room(counts[inner].sum())
        second, first = ranges((np.cumsum(counts) - counts)[inner], counts[inner])
        products = self.multiply(left[rows, inner][first], right[own, columns][second])
        shape = len(left), right.shape[1]
        return self.sums(prod(shape), rows[first] * shape[1] + columns[second], products).reshape(shape)

    def power(self, name: str, values: Value) -> Value:
        """One of `_POWERS`. The coefficient stays outside, so that multiples of a node share the result."""
        if isinstance(values, complex) and values.real > 0 and values.imag:
            return np.array(complex(values.real ** _POWERS[name], self._function_of(name, int(values.imag))))
        sizes = np.abs(np.real(values))
        if not np.all(sizes > 0):
            raise NotApplicable("a scale or a divisor is zero")
        known = np.where(np.imag(values) == 0, np.real(values), sizes) ** _POWERS[name]
        return self._where_unknown(name, values, known)

    def log(self, values: Value) -> Value:
        if isinstance(values, complex) and values.real > 0 and values.imag:
            return self.add(complex(1, self._function_of("log", int(values.imag))), np.log(values.real))
        logs = self._where_unknown("log", values, np.where(np.imag(values) == 0, 0.0, 1.0))
        return self.add(logs, np.log(np.where(np.imag(values) == 0, np.real(values), np.abs(np.real(values)))))

    def function(self, name: str, *operands: Value) -> Value:
        """An elementwise function of Stan's."""
        arrays = np.broadcast_arrays(*[np.asarray(operand, complex) for operand in operands])
        self.in_functions |= reduce(or_, map(self.bits, arrays))
        nodes = self._alike(self._numbered(name), [array.ravel() for array in arrays])
        return value_of(1.0, nodes.reshape(arrays[0].shape))

    def is_never_zero(self, node: int) -> bool:
        """But for values of the parameters that have probability zero."""
        operation, edges = self.operations[self.operation[node]], slice(s := self.start[node], s + self.count[node])
        operands = self.operand[edges].tolist()
        if isinstance(operation, Whole):
            return operation.name == "parameter"
        if operation == "sum":
            return len(operands) == 2 and operands[0] == ONE and self._is_monomial(operands[1])
        if operation in ("one", "product", "square", "sqrt"):
            return all(map(self.is_never_zero, operands))
        return operation in _NEVER_ZERO or (operation == "pow" and self.is_never_zero(operands[0]))

    def _is_monomial(self, node: int) -> bool:
        operation = self.operations[self.operation[node]]
        if isinstance(operation, Whole):
            return operation.name == "parameter"
        operands = self.operand[self.start[node] :][: self.count[node]].tolist()
        return operation in ("product", "square") and all(map(self._is_monomial, operands))

    def needed(self, roots: Array, is_open: Array | None = None) -> Array:
        """Whether each node is one of the roots or is read by one, through open nodes alone."""
        found, seen = np.zeros(self.size, bool), set[int]()
        pending = distinct(roots)
        while len(pending := pending[~found[pending]]):
            found[pending] = True
            pending = pending if is_open is None else pending[is_open[pending]]
            parts = [self.operand[self.edges(pending)[0]]]
            for number in set(distinct(self.operation[pending]).tolist()) - seen:
                seen.add(number)
                if isinstance(operation := self.operations[number], Whole):
                    parts += [nodes_of(each.values).ravel() for each in operation.operands]
            pending = distinct(np.concatenate(parts))
        return found

    def _product(self, coefficient: float, low: int, high: int) -> complex:
        if not (coefficient and low):
            return complex(coefficient, high if coefficient else 0)
        edges = ((low, 1.0),) if low == high else ((low, 1.0), (high, 1.0))
        return complex(coefficient, self._one(SQUARE if low == high else PRODUCT, edges))

    def _numbered(self, name: str) -> int:
        if name not in self._known:
            self._known[name] = len(self.operations)
            self.operations.append(name)
        return self._known[name]

    def _function_of(self, name: str, node: int) -> int:
        self.in_functions |= self.reads.item(node)
        return self._one(self._numbered(name), ((node, 1.0),))

    def _where_unknown(self, name: str, values: Value, coefficients: Value) -> Value:
        values = np.asarray(values, complex)
        nodes, is_wanted = nodes_of(values), values.imag != 0
        if is_wanted.any():
            signed = value_of(np.sign(values.real[is_wanted]), nodes[is_wanted])
            nodes[is_wanted] = nodes_of(self.function(name, signed))
        return value_of(coefficients, nodes)

    def _alike(self, operation: int, operands: list[Array]) -> Array:
        """The nodes of one operation on each tuple of operands."""
        if len(operands[0]) == 1:
            return np.array([self._one(operation, tuple((int(each[0].imag), each[0].real) for each in operands))])
        weights = [classes_of(each.real)[1] for each in operands if (each.real != 1).any()]
        members, numbers = classes(*map(nodes_of, operands), *weights)
        order = np.argsort(members)  # In the order of their first use, they can often be read without a gather.
        edges = np.stack([each[members[order]] for each in operands], axis=1).ravel()
        made = self._many(operation, np.full(len(members), len(operands)), nodes_of(edges), edges.real)
        nodes: Array = made[np.argsort(order)[numbers]]
        return nodes

    def _one(self, operation: int, edges: tuple[tuple[int, float], ...]) -> int:
        if (known := self._known.get((operation, edges))) is not None:
            return known
        at, node = self._edge_count, self._allocated(1, len(edges)).start
        self.operation[node], self.start[node], self.count[node] = operation, at, len(edges)
        reads = squares = depth = 0
        for edge, (operand, weight) in enumerate(edges, at):
            self.operand[edge], self.weight[edge] = operand, weight
            reads, squares = reads | self.reads.item(operand), squares | self.squares.item(operand)
            depth = max(depth, self.depth.item(operand))
        self.reads[node], self.depth[node] = reads, depth + 1
        self.squares[node] = reads if operation == SQUARE else squares
        self._known[operation, edges] = node
        return int(node)

    def _many(self, operation: int, counts: Array, operands: Array, weights: Array) -> Array:
        """They get one depth, so that they are computed together. A few are looked up among the earlier nodes."""
        nodes, keys = np.zeros(len(counts), np.int64), []
        if len(counts) <= _MOST_LOOKED_UP and len(operands) <= 4 * _MOST_LOOKED_UP:
            edges, ends = list(zip(operands.tolist(), weights.tolist(), strict=True)), np.cumsum(counts).tolist()
            keys = [(operation, tuple(edges[start:end])) for start, end in zip([0, *ends], ends, strict=False)]
            nodes[:] = [self._known.get(key, 0) for key in keys]
            is_new = np.repeat(nodes == 0, counts)
            counts, operands, weights = counts[nodes == 0], operands[is_new], weights[is_new]
        if len(counts):
            at, made, starts = self._edge_count, self._allocated(len(counts), len(operands)), np.cumsum(counts) - counts
            self.operand[at : self._edge_count], self.weight[at : self._edge_count] = operands, weights
            self.operation[made], self.start[made], self.count[made] = operation, at + starts, counts
            self.depth[made] = self.depth[operands].max() + 1
            self.reads[made] = np.bitwise_or.reduceat(self.reads[operands], starts)
            inner = self.reads if operation == SQUARE else self.squares
            self.squares[made] = np.bitwise_or.reduceat(inner[operands], starts)
            nodes[nodes == 0] = np.arange(made.start, made.stop)
        self._known.update(zip(keys, nodes.tolist(), strict=False))
        return nodes

    def _allocated(self, nodes: int, edges: int) -> slice:
        self.size, self._edge_count = self.size + nodes, self._edge_count + edges
        if self.size > len(self.operation):
            require_room(self.size)
            parts = self.operation, self.start, self.count, self.depth, self.reads, self.squares
            grown = [np.pad(part, (0, self.size)) for part in parts]
            self.operation, self.start, self.count, self.depth, self.reads, self.squares = grown
        if self._edge_count > len(self.operand):
            require_room(self._edge_count / 4)
            room = 0, self._edge_count
            self.operand, self.weight = np.pad(self.operand, room), np.pad(self.weight, room)
        return slice(self.size - nodes, self.size)
