"""Adds outputs to a predictive program, from which the mean of each element given all that it depends on follows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from slicstan.analysis.dataflow import Node
from slicstan.analysis.elementwise import Elements, Observations, matrix_cell, observations, without_glm
from slicstan.analysis.linear import total
from slicstan.analysis.shapes import ShapeFinder
from slicstan.analysis.terms import Density
from slicstan.engines.base import Array
from slicstan.lowering.context import Context, call_of
from slicstan.outcomes.generators import Component
from slicstan.passes.forward.generators import drawable_form
from slicstan.passes.staging import parameters
from slicstan.source import Span
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var, converted, index_expressions, unconverted, variables
from slicstan.syntax.names import first_free, stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.statements import Body, Decl, Scope, Stmt
from slicstan.syntax.types import MATRIX, REAL, Level, Type
from slicstan.types.build import ONE, ZERO, binary, call, indexed, integer
from slicstan.types.distributions import Length, distribution_of
from slicstan.types.writer import Writer
from slicstan.workflow.expected.laws import (
    Mean,
    Outputs,
    components_of,
    formula_of,
    from_formula,
    library_mean,
    reported_mean,
    with_values,
)
from slicstan.workflow.generative import Shape


class Statement(NamedTuple):
    """One `~` of an outcome."""

    span: Span
    family: str
    marker: str
    """An output that is NaN for the elements which the statement does not reach."""
    mean: Mean | None
    """Of an outcome over categories, their probabilities, along the axis after the draws."""
    is_formula: bool
    """Whether the mean is one expression of the program."""


class Recording:
    """`body` is the program with the new outputs. The outcomes that are `at_mean` take their mean, and are not drawn.

    `labelled` has the number of labels of each outcome that is to be taken as categories, whatever its distribution.
    """

    def __init__(
        self,
        body: Body,
        context: Context,
        shapes: Mapping[str, Shape],
        labelled: Mapping[str, int],
        at_mean: Collection[str] = (),
    ) -> None:
        self._context, self.flow = context, context.flow(body)
        self._shapes, self._labelled, self._at_mean = shapes, labelled, at_mean
        self._declared = dict(self.flow.shapes)
        self.finder = ShapeFinder(self._declared, context.functions)
        self._taken = {stem(name) for name in self.flow.decls}
        self._before: dict[Node, list[Stmt]] = defaultdict(list)
        self.statements: dict[str, list[Statement]] = {name: [] for name in shapes}
        self.outputs: dict[str, list[str]] = {name: [] for name in shapes}
        """The unique names of those that were added for each outcome."""
        self.categorical: set[str] = set(labelled)
        replaced: dict[Node, Body] = {}
        for name, decl in parameters(self.flow).items():
            rows = context.terms(self.flow).statements(name).values() if stem(name) in shapes else ()
            own = [each for row in rows for each in components_of(row.truncated or row.call, context)]
            self.categorical.update([stem(name)] * bool(own and all(map(_is_over_categories, own))))
            replaced |= {row.node: self._recorded(decl, row) for row in rows}
        self.body = self.flow.rewritten(lambda node, stmt: (*self._before[node], *replaced.get(node, (stmt,))))

    def _recorded(self, decl: Decl, row: Density) -> Body:
        name, stmt, code = stem(decl.name), row.node.stmt, self._context.writer(row.node.span)
        assert stmt
        with ExitStack() as loops:
            term, element = self._observation(row, code, loops)
            site = _Site(self, decl, row.node, element, code)
            components = components_of(term, self._context)
            is_single = len(components) == 1 and not components[0].counter
            formula = formula_of(components[0], element, code, self._context) if is_single else None
            if formula and name not in self.categorical:
                kind = _real_type(element.type)
                spec = TypeSpec.of(kind, self.finder.shape(element))
                value = code.declare("mean", spec, converted(formula.mean, kind))
                mean: Mean | None = from_formula(formula._replace(mean=value), site.report)
                marker = stem(site.names[0])
                if name in self._at_mean:
                    code.add([st.Tilde(self._point_mass(element, value), span=code.span)])
            else:
                formula, marker, mean = None, site.report(ONE), self._mixed(name, components, site)
        family = next((stem(each.density.name).rpartition("_")[0] for each in components if each.density), "")
        self.statements[name].append(Statement(stmt.span, family, marker, mean, formula is not None))
        self.outputs[name] += site.names
        facts = [distribution_of(each.density.name) for each in components if each.density]
        if any(each and each.has_total for each in facts):
            return stmt, *code.body  # The mean reads the total, which the drawn counts have too.
        return code.body if name in self._at_mean else (*code.body, stmt)

    def _observation(self, row: Density, code: Writer, loops: ExitStack) -> tuple[Expr, Expr]:
        """The density of one observation and its left side, inside the loop over them."""
        context, place, shapes = self._context, row.place.expr, self.finder
        term: Expr = row.truncated or drawable_form(without_glm(row.call), context)
        is_flattened, left = place.type == MATRIX and row.call.args[0].type.axes == 1, place
        if is_flattened:
            left = code.declare("flattened", TypeSpec("vector", (binary("*", *shapes.shape(place)),)))
        term = term.rebuilt([left, *term.children()[1:]])
        many = observations(term, code, shapes, context.effects, context.functions)
        if isinstance(term, Call) and library_mean(term, context) and left.type.axes and not many:
            elements = Elements(code, shapes, context.effects, left)
            picks = [elements.of(arg) if arg.type.axes else elements.shared(arg) for arg in term.args]
            many = Observations(elements.size, lambda at: term.rebuilt([pick(at) for pick in picks]))
        self._declared |= {stmt.name: stmt.spec.shape for stmt in code.body if isinstance(stmt, Decl)}
        if not many:
            return term, place
        i = loops.enter_context(code.loop("i", many.size))
        one = many.term(i)
        cell = indexed(place, *matrix_cell(code, i, shapes.shape(place)[0])) if is_flattened else None
        return one, cell or unconverted(one.children()[0])

    def _point_mass(self, element: Expr, value: Expr) -> Call:
        """A density whose `_rng` gives its argument."""
        context, family = self._context, self._context.names.fresh("certain").replace("#", "_")
        left, given, again = (Var(context.names.fresh(name), type=element.type) for name in ("x", "value", "value"))
        context.define(f"{family}_rng", element.type, [again], (st.Return(again),))
        density = context.define(f"{family}_lpdf", REAL, [left, given], (st.Return(call("not_a_number")),))
        return call_of(density, element, converted(value, element.type))

    def _mixed(self, name: str, components: list[Component], site: _Site) -> Mean | None:
        parts = []
        for component in components:
            size = component.size and self.finder.shape(component.size.children()[0])[0]
            if size and not site.can_size(size):
                return None
            with site.code.loop("k", size) if size else nullcontext() as k:
                own = with_values(component, {component.counter.name: k}) if k and component.counter else component
                along: list[_Along] = [(k, size)] if k and size else []
                report = partial(site.report, along=along)
                if name in self.categorical:
                    mean = self._probabilities(name, own, site, along)
                else:
                    mean = reported_mean(own, site.element, site.code, self._context, report)
                if mean is None:
                    return None
                parts.append(_Part(mean, report(own.log_weight or ZERO) if components[1:] or k else "", bool(k)))
        return partial(_weighted_mean, parts, has_categories=name in self.categorical)

    def _probabilities(self, name: str, component: Component, site: _Site, along: list[_Along]) -> Mean | None:
        density = component.density
        if not density or component.steps or component.lower or component.upper or site.element.type.axes:
            return None
        facts = distribution_of(density.name)
        if facts and isinstance(last := facts.support.upper, Length):
            count = total(self.finder.shape(density.args[last.position])[-1], integer(last.more))
        elif density.is_user and name in self._labelled:
            count = integer(self._labelled[name])
        else:
            return None
        if not site.can_size(count):
            return None
        with site.code.loop("category", count) as category:
            chance = call("exp", density.rebuilt([category, *density.args[1:]]))
            output = site.report(chance, along=[*along, (category, count)])
        # A user's density may leave out its constant.
        return lambda outputs: outputs[output] / outputs[output].sum(axis=1 + len(along), keepdims=True)

    def declared(self, outcome: Decl, node: Node, sizes: Sequence[Expr]) -> Var:
        """An output of NaN with some axes and then the outcome's, before the outermost statement around `node`."""
        self._taken.add(title := first_free(f"{stem(outcome.name)}_part", self._taken))
        shape = (*sizes, *map(integer, self._shapes[stem(outcome.name)]))
        spec = TypeSpec.of(_real_type(outcome.spec.type).array(len(sizes)), shape)
        decl = Decl(self._context.names.fresh(title), spec, scope=Scope.TOP, pin=Level.GENQUANT, is_output=True)
        code = self._context.writer(node.span)
        code.add([decl])
        with code.each_element(shape) as at:
            code("x = not_a_number();", x=indexed(decl.var, *at))
        self._before[node.outermost] += code.body
        return decl.var


_Along = tuple[Expr, Expr]
"""The index of a loop, and its size."""


class _Site:
    """Where one observation gets its distribution."""

    def __init__(self, recording: Recording, outcome: Decl, node: Node, element: Expr, code: Writer) -> None:
        self._recording, self._outcome, self._node, self.element, self.code = recording, outcome, node, element, code
        self.names: list[str] = []

    def can_size(self, size: Expr) -> bool:
        """Whether it has one value, which is known before the outermost statement."""
        flow, start = self._recording.flow, self._node.outermost.position
        nodes = [flow.declared_at[name] for name in variables(size) if name in flow.declared_at]
        is_known = all(node.parent is None and node.position < start for node in nodes)
        is_data = all(flow.final[name].level == Level.DATA for name in variables(size) if name in flow.final)
        return is_known and is_data and flow.are_constant(variables(size))

    def report(self, value: Expr, along: Sequence[_Along] = ()) -> str:
        output = self._recording.declared(self._outcome, self._node, [size for _, size in along])
        self.names.append(output.name)
        place = indexed(output, *[index for index, _ in along], *index_expressions(self.element))
        if value.type.axes == place.type.axes:
            self.code.assign(place, converted(value, place.type))
        else:
            shape = self._recording.finder.shape(self.element)
            spread = call("rep_vector" if len(shape) == 1 else "rep_matrix", converted(value, REAL), *shape)
            self.code.assign(place, converted(spread, place.type))
        return stem(output.name)


class _Part(NamedTuple):
    mean: Mean
    log_weight: str
    is_many: bool
    """Whether it has an axis of components, after the draws."""


def _weighted_mean(parts: list[_Part], outputs: Outputs, *, has_categories: bool) -> Array:
    if not parts[0].log_weight:
        return parts[0].mean(outputs)
    means, weights = [], []
    for part in parts:
        mean, weight = part.mean(outputs), outputs[part.log_weight]
        means += list(mean.swapaxes(0, 1)) if part.is_many else [mean]
        weights += list(weight.swapaxes(0, 1)) if part.is_many else [weight]
    with np.errstate(all="ignore"):
        shares = np.exp(weights - np.max(weights, axis=0))
        shares /= shares.sum(axis=0)
        if has_categories:
            count = max(each.shape[1] for each in means)
            means, shares = [padded(each, count) for each in means], shares[:, :, None]
        return np.asarray(np.where(shares > 0, shares * means, 0).sum(axis=0))


def padded(probabilities: Array, count: int) -> Array:
    """With more categories, which have none. They lie along the axis after the draws."""
    more = [(0, 0), (0, count - probabilities.shape[1]), *[(0, 0)] * (probabilities.ndim - 2)]
    return np.pad(probabilities, more)


def _is_over_categories(component: Component) -> bool:
    facts = component.density and distribution_of(component.density.name)
    return bool(facts and facts.is_categorical and not component.steps)


def _real_type(kind: Type) -> Type:
    return REAL.array(kind.rank) if kind.kind == "int" else kind
