"""Expression trees, for SlicStan and for the Stan that we emit.

Equality is structural: it ignores `type` and `span`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, islice

from slicstan.source import NOWHERE, Span
from slicstan.syntax.types import UNTYPED, Type

Rewrite = Callable[["Expr"], "Expr"]
_MOST_HASHED = 32
_MOST_CACHED = 100


class _CachesWalk:
    """Room for a node's descendants, outside the fields: most trees pass unchanged through dozens of walks."""

    __slots__ = ("_descendants",)
    _descendants: tuple[Expr, ...] | None
    """Unset before the first walk, and None for a large tree."""


@dataclass(frozen=True, slots=True)
class Expr(_CachesWalk):
    type: Type = field(default=UNTYPED, kw_only=True, compare=False, repr=False)
    span: Span = field(default=NOWHERE, kw_only=True, compare=False, repr=False)

    def children(self) -> tuple[Expr, ...]:
        return ()

    def rebuilt(self, children: list[Expr]) -> Expr:
        """The same node over other children."""
        return self

    def map(self, rewrite: Rewrite) -> Expr:
        """Rewrites each child. The node itself comes back if none changes."""
        changed = False
        children = []
        for child in self.children():
            new = rewrite(child)
            changed = changed or new is not child
            children.append(new)
        return self.rebuilt(children) if changed else self


@dataclass(frozen=True, slots=True)
class Literal(Expr):
    """A number without a sign, as it was spelt."""

    text: str

    @property
    def value(self) -> int | float:
        """Of an imaginary number, the factor of `i`."""
        return int(self.text) if self.text.isdigit() else float(self.text.removesuffix("i"))


@dataclass(frozen=True, slots=True)
class Text(Expr):
    """A string, in `print` and `reject`."""

    text: str


@dataclass(frozen=True, slots=True)
class Var(Expr):
    name: str


@dataclass(frozen=True, slots=True)
class Target(Expr):
    """The log density so far."""


@dataclass(frozen=True, slots=True)
class Unary(Expr):
    """`-x`, `+x`, `!x` or the transpose `x'`."""

    op: str
    operand: Expr

    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Unary(self.op, children[0], type=self.type, span=self.span)


@dataclass(frozen=True, slots=True, eq=False)
class Binary(Expr):
    """A long sum is deep on the left. Python 3.12 bounds recursion through `==` and `hash`, so these use loops."""

    op: str
    left: Expr
    right: Expr

    def __eq__(self, other: object) -> bool:
        own: Expr = self
        while type(own) is Binary and type(other) is Binary and own is not other:
            if own.op != other.op or own.right != other.right:
                return False
            own, other = own.left, other.left
        return own is other or (type(own) is not Binary and own == other)

    def __hash__(self) -> int:
        parts: list[object] = []
        own: Expr = self
        while type(own) is Binary and len(parts) < _MOST_HASHED:
            parts += own.op, own.right
            own = own.left
        return hash((*parts, None if type(own) is Binary else own))

    def children(self) -> tuple[Expr, ...]:
        return self.left, self.right

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Binary(self.op, children[0], children[1], type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class Conditional(Expr):
    test: Expr
    then: Expr
    otherwise: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.test, self.then, self.otherwise

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Conditional(children[0], children[1], children[2], type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class Call(Expr):
    """A call of a built-in function or, once checked, of the user's function with this unique name."""

    name: str
    args: tuple[Expr, ...]
    is_user: bool = False
    per_run: bool = False
    """A random draw that is made once in a run, because its statement assigns a variable pinned to data."""

    def children(self) -> tuple[Expr, ...]:
        return self.args

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Call(self.name, tuple(children), self.is_user, self.per_run, type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class Range(Expr):
    """`first:last` as an index. Either end may be left out."""

    first: Expr | None
    last: Expr | None

    def children(self) -> tuple[Expr, ...]:
        return tuple(end for end in (self.first, self.last) if end is not None)

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Range(self.first and children[0], self.last and children[-1], type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class Index(Expr):
    base: Expr
    indices: tuple[Expr, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.base, *self.indices

    def rebuilt(self, children: list[Expr]) -> Expr:
        base, indices = children[0], tuple(children[1:])
        # `x[i][j]` is kept as `x[i, j]`, so that analyses meet one spelling.
        if isinstance(base, Index) and all(index.type.is_scalar for index in base.indices):
            indices = base.indices + indices
            base = base.base
        return Index(base, indices, type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class _OfItems(Expr):
    items: tuple[Expr, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.items

    def rebuilt(self, children: list[Expr]) -> Expr:
        return type(self)(tuple(children), type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class ArrayLiteral(_OfItems):
    """`{a, b}`."""


@dataclass(frozen=True, slots=True)
class RowLiteral(_OfItems):
    """`[a, b]`: a row vector, or a matrix if its items are rows."""


@dataclass(frozen=True, slots=True)
class TupleLiteral(_OfItems):
    """`(a, b)`."""


@dataclass(frozen=True, slots=True)
class Member(Expr):
    """`base.1`."""

    base: Expr
    number: int

    def children(self) -> tuple[Expr, ...]:
        return (self.base,)

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Member(children[0], self.number, type=self.type, span=self.span)


@dataclass(frozen=True, slots=True)
class FunctionName(Expr):
    """One of the user's functions, as an argument of a solver."""

    name: str


@dataclass(frozen=True, slots=True)
class Truncated(Expr):
    """The log density that `y ~ d(...) T[lower, upper]` adds."""

    density: Call
    lower: Expr | None
    upper: Expr | None

    def children(self) -> tuple[Expr, ...]:
        return *self.density.args, *[end for end in (self.lower, self.upper) if end is not None]

    def rebuilt(self, children: list[Expr]) -> Expr:
        count = len(self.density.args)
        density = replace(self.density, args=tuple(children[:count]))
        return Truncated(
            density, self.lower and children[count], self.upper and children[-1], type=self.type, span=self.span
        )


@dataclass(frozen=True, slots=True)
class Censored(Expr):
    """`d(y, ...) censored(side)`. Only in parsed source: the checker spells it out."""

    term: Expr
    side: Expr

    def children(self) -> tuple[Expr, ...]:
        return self.term, self.side

    def rebuilt(self, children: list[Expr]) -> Expr:
        return Censored(children[0], children[1], span=self.span)


@dataclass(frozen=True, slots=True)
class Convert(Expr):
    """The same numbers as another type. The checker makes every promotion and conversion explicit."""

    operand: Expr
    to: Type

    def children(self) -> tuple[Expr, ...]:
        return (self.operand,)

    def rebuilt(self, children: list[Expr]) -> Expr:
        return converted(children[0], self.to)


def converted(expr: Expr, to: Type) -> Expr:
    while isinstance(expr, Convert):
        expr = expr.operand
    return expr if expr.type == to else Convert(expr, to, type=to, span=expr.span)


def unconverted(expr: Expr) -> Expr:
    return expr.operand if isinstance(expr, Convert) else expr


def untruncated(expr: Expr) -> Expr:
    return expr.density if isinstance(expr, Truncated) else expr


def calls_in(*roots: Expr) -> list[Call]:
    """Every call, with the density of each truncated distribution."""
    return [call for expr in subexpressions(*roots) if isinstance(call := untruncated(expr), Call)]


def is_lazy(expr: Expr) -> bool:
    """Whether its first operand decides which of the others are evaluated."""
    return isinstance(expr, Conditional) or (isinstance(expr, Binary) and expr.op in ("&&", "||"))


def subexpressions(*roots: Expr) -> Iterator[Expr]:
    """Every node, parents first and from left to right."""
    found: list[Expr] = []
    for at, root in enumerate(roots):
        try:
            descendants = root._descendants
        except AttributeError:
            descendants = tuple(islice(_walk(root.children()), _MOST_CACHED))
            descendants = descendants if len(descendants) < _MOST_CACHED else None
            object.__setattr__(root, "_descendants", descendants)
        if descendants is None:
            return chain(found, _walk(roots[at:]))
        found.append(root)
        found += descendants
    return iter(found)


def _walk(roots: tuple[Expr, ...]) -> Iterator[Expr]:
    stack = list(reversed(roots))
    while stack:
        expr = stack.pop()
        yield expr
        stack.extend(expr.children()[::-1])


def outermost(roots: Iterable[Expr], is_wanted: Callable[[Expr], object]) -> Iterator[Expr]:
    """The wanted nodes that lie in no other wanted one, from left to right."""
    stack = list(roots)[::-1]
    while stack:
        expr = stack.pop()
        if is_wanted(expr):
            yield expr
        else:
            stack.extend(expr.children()[::-1])


def has_more_nodes(expr: Expr, count: int) -> bool:
    """It stops counting there, so it is quick whatever the size."""
    return next(islice(subexpressions(expr), count, None), None) is not None


def variables(*roots: Expr) -> list[str]:
    """The names that the expressions read, once for each mention."""
    return [expr.name for expr in subexpressions(*roots) if type(expr) is Var]


def substituted(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    def visit(node: Expr) -> Expr:
        return values.get(node.name, node) if type(node) is Var else node.map(visit)

    return visit(expr)


def bottom_up(expr: Expr, rewrite: Rewrite) -> Expr:
    """Rewrites every node, children first."""

    def visit(node: Expr) -> Expr:
        return rewrite(node.map(visit))

    return visit(expr)


def root_variable(expr: Expr) -> Var | None:
    """The variable that `x`, `x[i]` or `x[i].1` is part of."""
    while isinstance(expr, (Index, Member)):
        expr = expr.base
    return expr if isinstance(expr, Var) else None


def index_expressions(place: Expr) -> tuple[Expr, ...]:
    """Every index in the left side of an assignment."""
    if isinstance(place, (Index, Member)):
        return *index_expressions(place.base), *place.children()[1:]
    return ()


def with_indices(place: Expr, rewrite: Rewrite, root: Expr | None = None) -> Expr:
    """The left side of an assignment with each index rewritten, and perhaps with another variable."""
    if not isinstance(place, (Index, Member)):
        return root or place
    return place.rebuilt([with_indices(place.base, rewrite, root), *map(rewrite, place.children()[1:])])
