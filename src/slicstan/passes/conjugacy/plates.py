"""The terms of a program as plates: one scalar formula for each term, and the rows over which that is summed.

The table of terms says what is added to the density. This module expands its rows element by element, through the
variables and functions that compute their arguments, so that a loop and a vector statement give the same plate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import ClassVar, NamedTuple

from slicstan.analysis.closed_forms import Reader
from slicstan.analysis.dataflow import Node, closure
from slicstan.analysis.effects import Effect
from slicstan.analysis.elementwise import without_glm
from slicstan.analysis.formula import Axis, NoFormula, Passing, Sum, has_node, varies
from slicstan.analysis.formula_facts import Facts
from slicstan.analysis.levels import is_data_controlled
from slicstan.analysis.sums import summands_of
from slicstan.analysis.terms import Term
from slicstan.lowering.context import Context
from slicstan.paper.levels import is_model_rejection
from slicstan.passes.staging import depending_on, parameters, ready_for_staging
from slicstan.source import NOWHERE, Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, calls_in, has_more_nodes, root_variable, substituted, unconverted
from slicstan.syntax.statements import Body, Decl
from slicstan.syntax.types import Level
from slicstan.types.build import binary, call, int_var, integer, negation
from slicstan.types.signatures import DENSITY_SUFFIXES

_LARGEST_TERM, MOST_NAMED = 1000, 64


class NotApplicable(Exception):
    """Says why a rewrite leaves a parameter alone."""


@dataclass(frozen=True)
class Rows:
    """The index values over which a formula is summed."""

    node: Node | None
    axes: tuple[Axis, ...] = ()
    """Outermost first."""
    guard: Expr | None = None
    is_replayed: bool = False
    """Only the program's own loops and branches tell when the statement runs. `axes` are inside them."""

    @property
    def indices(self) -> set[str]:
        loops = self.node.loops if self.node and self.is_replayed else ()
        return {axis.variable.name for axis in self.axes} | {loop.variable for loop in loops if loop.variable}

    @property
    def is_single(self) -> bool:
        return not (self.axes or self.guard or self.is_replayed)

    def match_elements(self, facts: Facts, indices: tuple[Expr, ...], shape: tuple[Expr, ...]) -> bool:
        """Whether there is one row for each element of an array, in its order."""
        if self.guard or self.is_replayed or len(indices) != len(self.axes):
            return False
        return all(
            facts.canonical(index) == axis.variable and facts.spans(axis, size)
            for axis, index, size in zip(self.axes, indices, shape, strict=True)
        )


class Plate(NamedTuple):
    node: Node
    rows: Rows
    term: Expr

    @property
    def family(self) -> str:
        """The name of its distribution. Empty if it is no density."""
        is_density = isinstance(self.term, Call) and self.term.name.endswith(DENSITY_SUFFIXES)
        return self.term.name[:-5] if isinstance(self.term, Call) and is_density else ""

    @property
    def span(self) -> Span:
        return self.node.span

    @property
    def args(self) -> tuple[Expr, ...]:
        return tuple(map(unconverted, self.term.children()))

    def is_prior_of(self, decl: Decl, facts: Facts) -> bool:
        """Whether it has one row for each element of a parameter, in order, with arguments that do not read it."""
        indices = facts.element_of(decl.name, self.args[0])
        if indices is None or decl.name in facts.parameters_behind(*self.args[1:]):
            return False
        return self.rows.match_elements(facts, indices, decl.spec.shape)


class Densities:
    """The plates of a program, and the statements that depend on each parameter."""

    _last: ClassVar[tuple[Body, Context, Densities] | None] = None

    @classmethod
    def of(cls, body: Body, context: Context) -> Densities:
        """Reuses the last result if the program is the same."""
        last = cls._last
        if not last or last[0] is not body or last[1] is not context:
            last = cls._last = body, context, cls(ready_for_staging(body, context), context)
        return last[2]

    def __init__(self, body: Body, context: Context) -> None:
        self.context = context
        self.flow = flow = context.flow(body)
        self.facts = Facts(flow, context.functions)
        headers = [stmt.decl for stmt in body if isinstance(stmt, st.Header)]
        self.parameters = {decl.name: decl for decl in headers if decl.role == st.Role.PARAMETER}
        self.nodes = list(dict.fromkeys(term.added_at for term in context.terms(flow).rows))
        self._shapes = context.shapes(flow)
        self._dependent: dict[str, list[Node]] = {}
        self._families: dict[Node, list[Plate] | None] = {}

    def reading(self, parameter: str) -> list[Node]:
        """The densities, rejections and headers that depend on a parameter, in order."""
        if parameter not in self._dependent:
            found = depending_on(self.flow, [parameter])
            self._dependent[parameter] = sorted(filter(_shapes_posterior, found), key=lambda node: node.position)
        return self._dependent[parameter]

    def linked(self, names: Sequence[str]) -> Iterator[list[str]]:
        """Some parameters, in sets that share no density."""
        order, readers = {name: at for at, name in enumerate(names)}, defaultdict[Node, list[str]](list)
        for name in names:
            for node in self.reading(name):
                readers[node] += [name] * node.is_density

        def partners(name: str) -> list[str]:
            return [other for node in self.reading(name) for other in readers.pop(node, ())]

        seen: set[str] = set()
        for first in names:
            if first not in seen:
                seen.update(found := sorted(closure([first], partners), key=order.__getitem__))
                yield found

    def all_plates(self, parameter: str, *, allows_rejections: bool = False) -> list[Plate]:
        """The plates of every statement through which a parameter shapes the posterior."""
        found = []
        for node in self.reading(parameter):
            if isinstance(node.stmt, st.Header):
                raise NotApplicable("the declaration of another parameter depends on it")
            if node.is_density or not allows_rejections:
                if (plates := self.plates(node)) is None:
                    raise NotApplicable("a statement that depends on it is not a plain sum of densities")
                found += plates
        return found

    def plates(self, node: Node) -> list[Plate] | None:
        """The plates of a statement, without constants. None if it does anything else, or has no formula."""
        if node not in self._families:
            try:
                self._families[node] = list(self._found(node)) if _is_plain_density(node) else None
            except NoFormula:
                self._families[node] = None
        return self._families[node]

    def _found(self, node: Node) -> Iterator[Plate]:
        assert node.stmt
        reader = Reader.of(self.facts, self._shapes, node)
        try:
            outer = self._enclosing(reader)
        except NoFormula:
            outer = None
        value = node.stmt.expressions()[0]
        for term, inner in _summands(reader.element(call("sum", value) if value.type.axes else value)):
            if has_more_nodes(term, _LARGEST_TERM):
                raise NoFormula
            if self.facts.is_data(term):
                continue
            limits = [limit for axis in inner for limit in (axis.first, axis.last)]
            if not all(map(self.facts.is_data, limits)):
                raise NoFormula
            if outer is None or any(has_node(part, Passing) for part in (term, *limits)):
                yield Plate(node, Rows(node, inner, is_replayed=True), term)
            else:
                yield from self._by_column(Plate(node, replace(outer, axes=outer.axes + inner), term))

    def _enclosing(self, reader: Reader) -> Rows:
        node, axes, guard = reader.at, [], None
        path = [node, *node.ancestors()][::-1]
        for outer, inner in pairwise(path):
            assert outer.stmt
            parts = [reader.moved(outer).element(expr) for expr in outer.stmt.expressions()]
            if (
                outer.jumps
                or outer.effect & ~Effect.STEPS
                or any(has_node(part, Passing) or has_node(part, Sum) for part in parts)
            ):
                raise NoFormula
            if isinstance(outer.stmt, st.For):
                axes.append(self.facts.new_axis(parts[0], parts[1], int_var(outer.stmt.index)))
            elif isinstance(outer.stmt, st.If) and not axes:
                test = negation(parts[0]) if inner.arm else parts[0]
                guard = binary("&&", guard, test) if guard else test
            else:
                raise NoFormula
        return Rows(node, tuple(axes), guard)

    def _by_column(self, plate: Plate) -> Iterator[Plate]:
        """A loop across the few columns of a table of parameters gives one plate for each."""
        axes = plate.rows.axes
        for axis in axes if len(axes) > 1 else ():
            others = tuple(other for other in axes if other is not axis)
            values = axis._replace(last=self.facts.canonical(axis.last)).few_values()
            is_free = not any(varies(end, [axis.variable.name]) for other in others for end in other[1:])
            if values and is_free and self.facts.indexes_table(plate.term, axis):
                for value in values:
                    term = substituted(plate.term, {axis.variable.name: integer(value)})
                    yield Plate(plate.node, replace(plate.rows, axes=others), term)
                return
        yield plate


def observes(body: Body, context: Context, families: Container[str] | None = None) -> bool:
    """A quick test of whether data may have a density, from one of some families or from any."""
    flow = context.flow(body)
    unknowns = parameters(flow)

    @cache
    def after_densities() -> set[Node]:
        return flow.dependent_on(node for node in flow.statements if node.stmt and _may_call_density(node.stmt))

    def may_be_likelihood(term: Term) -> bool:
        if not term.call or term.call.is_user:
            # The table does not look into a function with a loop, or a container. Their formulas may hold densities.
            value = unconverted(term.value)
            if isinstance(value, Call) and value.is_user:
                return context.functions[value.name].span != NOWHERE  # The compiler's own hold none.
            is_sum = isinstance(value, Call) and value.name == "sum"
            may_hide = is_sum or root_variable(value) is not None or bool(value.type.axes)
            return may_hide and term.node in after_densities()
        family = without_glm(term.call).name.rpartition("_")[0]
        return term.variable not in unknowns and (families is None or family in families)

    return any(term.node.level == Level.MODEL and may_be_likelihood(term) for term in context.terms(flow).rows)


def _may_call_density(stmt: st.Stmt) -> bool:
    return any(each.is_user or each.name.endswith(DENSITY_SUFFIXES) for each in calls_in(*stmt.expressions()))


def _summands(formula: Expr, around: tuple[Axis, ...] = ()) -> Iterator[tuple[Expr, tuple[Axis, ...]]]:
    """The parts that a formula adds up, each with the axes of the sums around it."""
    for summand in summands_of(formula):
        part = unconverted(summand.signed)
        yield from _summands(part.body, (*around, part.axis)) if isinstance(part, Sum) else [(part, around)]


def is_free(parameter: Decl) -> bool:
    """Whether it is made of real numbers with no constraint, which the user has not tied to HMC."""
    base = parameter.spec.type
    is_real = not (base.has_int or base.is_complex or base.members)
    return is_real and not parameter.spec.is_constrained and parameter.pin is None


def _shapes_posterior(node: Node) -> bool:
    return node.is_density or isinstance(node.stmt, st.Header) or (node.has_effect and is_model_rejection(node))


def _is_plain_density(node: Node) -> bool:
    is_quiet = not node.effect & ~Effect.STEPS
    return node.is_density and is_quiet and is_data_controlled(node) and node.level == Level.MODEL
