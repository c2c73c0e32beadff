"""The axis that each dimension of each value lies on, and the axis whose places an int holds.

Dimensions share an axis if they have one size by name, are combined element by element, or are reached by one index.
This is inferred as a type, through copies, loops, slices and functions. What is not understood is None.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from slicstan.analysis.axes_inference import infer
from slicstan.analysis.axes_joining import Dimension, Part, Use, Value
from slicstan.analysis.effects import Effects
from slicstan.analysis.linear import linear
from slicstan.source import Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.statements import Body, Decl, Function, Role, Scope

__all__ = ["POINTING", "Axes", "Axis", "Use"]

POINTING = ("index", "category", "ordinal", "equal")
"""The kinds of use in which an int is a place on an axis, and no quantity."""


@dataclass(eq=False, repr=False)
class Axis:
    size: Expr | None
    """In terms of the inputs."""
    name: str = ""
    """Its size, as in `J`; else `g_level` if `g` points into it; else `X_dim_1`, for the first variable on it."""
    size_names: list[str] = field(default_factory=list)
    indices: list[str] = field(default_factory=list)
    """The int inputs that point into it."""
    part_of: tuple[Axis, int] | None = None
    """The axis of which it is a run of places, and how many come before them."""
    beside: list[Axis] = field(default_factory=list)
    """Those that one loop reaches with it, and that may be longer or shorter."""
    order_matters_at: Span | None = None
    """Where the program treats its places as a sequence, as a random walk does."""

    @property
    def is_named(self) -> bool:
        return bool(self.size_names)

    @property
    def literal_size(self) -> int | None:
        form = linear(self.size) if self.size else None
        return form.constant if form and not form.terms else None

    def __str__(self) -> str:
        is_largest = isinstance(self.size, ex.Call) and self.name.endswith("_level")
        return self.name if (self.is_named and not is_largest) or not self.size else _spelt(self.size)

    def __repr__(self) -> str:
        return f"<Axis {self.name or self}>"


class Axes:
    """Of an elaborated program. A variable goes by its unique name, or by its public name if it has one."""

    def __init__(self, body: Body, functions: Mapping[str, Function], effects: Effects) -> None:
        self._body = body  # Expressions are known by their identity, so they must stay alive.
        self._found = found = infer(body, functions, effects)
        self.sizes = found.sizes
        """The public names of the ints that are a size of something, or the end of a loop."""
        self._axes = {each: Axis(each.size) for each in found.dimensions if each.root is each}
        decls = [stmt.decl if isinstance(stmt, st.Header) else stmt for stmt in st.walk(body)]
        self._public: dict[str, str] = {}
        for decl in [decl for decl in decls if isinstance(decl, Decl)]:
            if decl.is_output or decl.role != Role.ASSIGNED or decl.scope == Scope.TOP:
                self._public.setdefault(stem(decl.name), decl.name)
        self._name_axes()
        self._relate_axes()

    def of_variable(self, name: str) -> tuple[Axis | None, ...]:
        """Under its public name, an input or a parameter also has the axes of the loops that declare it."""
        unique = self._public.get(name, name)
        leading = self._found.leading.get(unique, ()) if name in self._public else ()
        return self._all([*leading, *self._found.variables.get(unique, Value()).dimensions])

    def size_names(self, name: str) -> tuple[str | None, ...]:
        """For each axis of a public variable, the name of the size that it is declared with."""
        unique = self._public.get(name, "")
        own = [*self._found.leading.get(unique, ()), *self._found.variables.get(unique, Value()).dimensions]
        return tuple([each.name or None if each else None for each in own])

    def of(self, expr: Expr) -> tuple[Axis | None, ...]:
        """Of an expression object of the program, or of any variable."""
        value = self._value(expr)
        return self._all(value.dimensions) if value else (None,) * expr.type.axes

    def values_in(self, value: str | Expr) -> Axis | None:
        """The axis whose places an int holds."""
        if isinstance(value, str) and value in self._found.sources:
            axis = self.value_axis(value)
            return axis if value in axis.indices else None
        found = self._found.variables.get(self._public.get(value, value)) if isinstance(value, str) else None
        found = found if isinstance(value, str) else self._value(value)
        axes = {
            None if code.shift != 0 or code.stride else self._axes[code.dimension.root]
            for code in (found.codes if found else ())
            if not code.source or self.values_in(code.source)
        }
        return axes.pop() if len(axes) == 1 else None

    def value_axis(self, name: str) -> Axis:
        """The axis that an int input, or a member such as `t.1`, would point into if its values were labels."""
        return self._axes[self._found.sources[name].dimension.root]

    def uses(self, name: str) -> list[Use]:
        """All that is done with the values of an int input, through copies and functions."""
        uses, sources = self._found.uses.get(name, {}), self._found.sources
        return [
            use._replace(kind="constant", text="compared with a number")
            if use.against and use.against.root is not sources[name].dimension.root
            else use
            for use in uses
        ]

    def __iter__(self) -> Iterator[Axis]:
        return iter(self._axes.values())

    def _value(self, expr: Expr) -> Value | None:
        found = self._found.expressions.get(id(expr))
        return found or (self._found.variables.get(expr.name) if isinstance(expr, ex.Var) else None)

    def _all(self, dimensions: Iterable[Dimension | None]) -> tuple[Axis | None, ...]:
        return tuple([self._axes[dimension.root] if dimension else None for dimension in dimensions])

    def _name_axes(self) -> None:
        found = self._found
        for dimension in found.dimensions:
            if dimension.name:
                axis = self._axes[dimension.root]
                axis.name = dimension.root.name or dimension.name
                axis.size_names.append(dimension.name)
        taken = {name for axis in self for name in axis.size_names}

        def name(axis: Axis | None, wanted: str) -> None:
            if axis and not axis.name:
                axis.name = first_free(wanted, taken)
                taken.add(axis.name)

        for source in found.sources:
            axis, uses = self.value_axis(source), self.uses(source)
            kinds = {use.kind for use in uses if use.shift == 0}
            is_index = not kinds.isdisjoint((*POINTING, "order"))
            is_idle = not uses and source in found.bounds and bool(found.bounds[source][1])
            if (is_index or is_idle) and source not in found.sizes:
                axis.indices.append(source)
                name(axis, f"{source}_level")
        for source in found.sources:
            name(self.value_axis(source), f"{source}_level")
        for public in self._public:
            for at, each in enumerate(self.of_variable(public)):
                name(each, f"{public}_dim_{at}")

    def _relate_axes(self) -> None:
        found, axes = self._found, self._axes
        parts: dict[Axis, list[Part]] = defaultdict(list)
        for part in found.parts:
            parts[axes[part.part.root]].append(part)
        for axis, own in parts.items():
            places = {(axes[part.whole.root], part.offset) for part in own}
            axis.part_of = next(iter(places)) if len(places) == 1 else None
            # As in `a[2:J] - a[1:J - 1]`.
            for part in own:
                if part.span and any(
                    p.span and p.whole.root is part.whole.root and p.offset < part.offset for p in own
                ):
                    found.in_order.setdefault(part.whole, part.span)
        for dimension, span in found.in_order.items():
            axis = axes[dimension.root]
            for each in (axis, axis.part_of[0]) if axis.part_of else (axis,):
                each.order_matters_at = each.order_matters_at or span
        for first, second in found.side_by_side:
            for one, other in ((axes[first.root], axes[second.root]), (axes[second.root], axes[first.root])):
                one.beside += [other] * (other is not one and other not in one.beside)


def _spelt(size: Expr) -> str:
    match size:
        case ex.Var(name):
            return stem(name)
        case ex.Literal(text):
            return text
        case ex.Binary(op, left, right):
            sides = [f"({_spelt(side)})" if _binds_less(side, op) else _spelt(side) for side in (left, right)]
            return f"{sides[0]} {op} {sides[1]}"
        case ex.Call(name, args):
            return f"{stem(name)}({', '.join(map(_spelt, args))})"
        case ex.Index(base, indices):
            return f"{_spelt(base)}[{', '.join(map(_spelt, indices))}]"
    return "..."


def _binds_less(side: Expr, op: str) -> bool:
    """Sums are kept flat, so only a product's operands can need brackets."""
    return isinstance(side, ex.Binary) and op not in ("+", "-")
