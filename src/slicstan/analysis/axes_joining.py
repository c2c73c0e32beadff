"""Dimensions, what is known of a value while axes are inferred, and the rules by which an index joins dimensions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from slicstan.analysis.linear import distance, linear
from slicstan.source import Span
from slicstan.syntax.expressions import Expr


class Dimension:
    """A node of a union-find structure. Those with one root lie on one axis."""

    __slots__ = ("_parent", "factors", "name", "serial", "size")

    def __init__(self, serial: int, size: Expr | None, name: str) -> None:
        self.serial, self.size, self.name = serial, size, name
        self.factors: tuple[Dimension, ...] = ()
        """Of a flattened matrix: its two dimensions, the one that varies fastest first."""
        self._parent = self

    @property
    def root(self) -> Dimension:
        node = self
        while node._parent is not node:
            node._parent = node._parent._parent
            node = node._parent
        return node

    @property
    def is_literal(self) -> bool:
        return self.size is not None and not self.name and not linear(self.size).terms

    def longer_than(self, other: Dimension) -> int | None:
        """By how much, if the sizes show it."""
        own, theirs = self.root.size, other.root.size
        return None if own is None or theirs is None else distance(own, theirs)

    def join(self, other: Dimension) -> None:
        """Does nothing if the sizes are known to differ. The root is the one whose size says most."""
        if self.root is other.root or self.longer_than(other):
            return
        if self.factors and other.factors:
            pairs = list(zip(self.factors, other.factors, strict=True))
            for first, second in pairs if all(first.longer_than(second) == 0 for first, second in pairs) else ():
                first.join(second)
        root, child = sorted((self.root, other.root), key=lambda node: (not node.name, not node.size, node.serial))
        child._parent, root.factors = root, root.factors or child.factors


class Code(NamedTuple):
    """An int that counts places along a dimension."""

    source: str
    """The input whose value it is. Empty for a place that the program makes, as a loop does."""
    dimension: Dimension
    shift: int | None = 0
    """What has been added to it. None once it is part of a sum."""
    stride: Dimension | None = None
    """In `a + (b - 1) * A`, the place of a pair in a flattened matrix: the dimension of size `A`."""


class Value(NamedTuple):
    dimensions: tuple[Dimension | None, ...] = ()
    codes: frozenset[Code] = frozenset()
    """What its elements may be."""
    number: Expr | None = None
    """Of an int, its value in terms of the inputs."""
    extent: Dimension | None = None
    """Of an int, the dimension whose size it is."""
    members: tuple[Value, ...] = ()


class Use(NamedTuple):
    """Something that the program does with the values of an int input."""

    kind: str
    """`index`; `category` or `ordinal`, as an outcome; `equal` or `order`, against another place on its axis;
    `constant`, against anything else; `end` of a loop or a slice; `test`; `flag`, an outcome of 0 or 1; `count`;
    `score`, the outcome of a continuous distribution; or `number` for all else."""
    text: str
    span: Span
    shift: int | None = 0
    constant: float | None = None
    against: Dimension | None = None
    """Of the place that it is compared with."""


class Reach(NamedTuple):
    """An index reaches a dimension."""

    code: Code
    dimension: Dimension
    span: Span | None = None
    """Where, if the elements are reals."""


class Part(NamedTuple):
    """A dimension is a run of another's places."""

    part: Dimension
    whole: Dimension
    offset: int
    span: Span | None = None
    """Where, if the elements are reals."""


@dataclass
class Findings:
    """What the inference gathers. Each dict with values of None is an ordered set."""

    dimensions: list[Dimension] = field(default_factory=list)
    variables: dict[str, Value] = field(default_factory=dict)
    """By unique name, for the main program."""
    leading: dict[str, tuple[Dimension | None, ...]] = field(default_factory=dict)
    """What its loops add to an input or a parameter."""
    expressions: dict[int, Value] = field(default_factory=dict)
    sources: dict[str, Code] = field(default_factory=dict)
    """For each int input, or member of one."""
    bounds: dict[str, tuple[Dimension, tuple[Dimension | None, ...]]] = field(default_factory=dict)
    """For an int input, the dimension of its upper bound, and those that it lies on."""
    sizes: set[str] = field(default_factory=set)
    """The public names of the ints that are a size or the end of a loop."""
    uses: dict[str, dict[Use, None]] = field(default_factory=dict)
    reaches: dict[Reach, None] = field(default_factory=dict)
    largest: dict[Reach, None] = field(default_factory=dict)
    """For `max(g)`, the dimension of that size."""
    parts: dict[Part, None] = field(default_factory=dict)
    in_order: dict[Dimension, Span] = field(default_factory=dict)
    """Where the order of a dimension's places matters."""
    side_by_side: list[tuple[Dimension, Dimension]] = field(default_factory=list)
    """Reached by one loop, though their sizes may differ."""


def join_by_indices(found: Findings) -> None:
    """Runs last, when elementwise uses have shown all that they can of the sizes."""
    reaches = [reach for reach in found.reaches if reach.code.source not in found.sizes]
    direct = [reach for reach in reaches if reach.code.source and reach.code.shift == 0 and not reach.code.stride]
    for code, dimension, _ in sorted(direct, key=lambda reach: not reach.dimension.root.name):
        if _may_be_equal(code.dimension, dimension):
            code.dimension.join(dimension)
    for source, (bound, own) in found.bounds.items():
        values = found.sources[source].dimension
        # `int<lower=1, upper=N>[N] g` that indexes groups has a loose bound.
        if not (values.root.name and any(each and each.root is bound.root for each in own)):
            values.join(bound)
    for code, dimension, _ in found.largest:
        if code.source and not code.dimension.root.size:
            code.dimension.join(dimension)
    for reach in reaches:
        if reach.code.stride:
            _join_pair(reach.code, reach.dimension)
        elif reach.code.shift is not None:
            _join_or_relate(reach, found)


def _may_be_equal(first: Dimension, second: Dimension) -> bool:
    """Not so `J` and `J + M`."""
    sizes = [each.root.size for each in (first, second)]
    if sizes[0] is None or sizes[1] is None:
        return True
    return first.longer_than(second) == 0 or linear(sizes[0]).terms.keys().isdisjoint(linear(sizes[1]).terms)


def _join_pair(code: Code, dimension: Dimension) -> None:
    assert code.stride
    factors = dimension.factors or dimension.root.factors
    if code.shift == 0 and code.source:
        code.dimension.join(code.stride)
    if factors and code.source and factors[0].longer_than(code.stride) == 0:
        code.dimension.join(factors[code.shift != 0])


def _join_or_relate(reach: Reach, found: Findings) -> None:
    own, other, shift = reach.code.dimension, reach.dimension, reach.code.shift or 0
    excess = other.longer_than(own)
    if excess == 0 and shift == 0:
        own.join(other)
    elif excess == 0 and reach.span:
        found.in_order.setdefault(other, reach.span)
    elif excess:
        part, whole, offset = (own, other, shift) if excess > 0 else (other, own, -shift)
        if 0 <= offset <= abs(excess):
            found.parts[Part(part, whole, offset, reach.span)] = None
    elif shift == 0 and own.root.name and other.root.is_literal:
        own.join(other)
    elif shift == 0:
        # `for (t in 1:P) y[t]` may cover only the start of `y`.
        found.side_by_side.append((own, other))
