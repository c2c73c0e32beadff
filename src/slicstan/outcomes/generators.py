"""Writes the function that draws one element from a mixture, or from a distribution on another scale."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

from slicstan.analysis.effects import Effect
from slicstan.analysis.shapes import ShapeFinder
from slicstan.lowering.context import Context, call_of
from slicstan.outcomes.definitions import variable_of
from slicstan.outcomes.transforms import Step
from slicstan.passes.forward.generators import draw, generator_for, user_generator
from slicstan.passes.forward.truncated import draw_between
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var, converted, substituted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.specs import TypeSpec
from slicstan.syntax.types import REAL, VECTOR
from slicstan.types.build import ONE, call, indexed
from slicstan.types.writer import Writer

_TOLERANCE = "1e-6"


class Component(NamedTuple):
    """One way in which an element can come about."""

    log_weight: Expr | None
    density: Call | None
    """Its left side is not read. None for a single value."""
    lower: Expr | None = None
    """The lower limit of a truncation, or the single value."""
    upper: Expr | None = None
    steps: tuple[Step, ...] = ()
    """From the element to the value that has the density."""
    counter: Var | None = None
    """It stands for one component for each value of this, from 1 to `size`."""
    size: Expr | None = None


@dataclass(frozen=True, slots=True)
class Mixture(st.Function):
    """A density that `drawing_density` wrote, with what its `_rng` draws from."""

    components: tuple[Component, ...] = ()
    """In terms of `given`."""
    given: tuple[str, ...] = ()
    """What stands for each argument after the element."""


def drawing_density(
    code: Writer, context: Context, element: Expr, shapes: ShapeFinder, components: list[Component], *, is_checked: bool
) -> Call:
    """A density of `element` whose `_rng` draws from the components. What its arguments need goes to `code`.

    If it `is_checked`, each draw fails unless the weights add up to 1.
    Forward sampling replaces it by a draw. The density itself is never computed, and is not a number.
    """
    name = stem(variable_of(element) or "")
    generator = _Generator(code, context, name, element, shapes)
    body = generator.body(components, is_checked=is_checked)
    arguments, family = list(generator.given), context.names.fresh(f"{name}_outcome").replace("#", "_")
    rng = context.define(f"{family}_rng", element.type, arguments, body, f"A draw of one element of {name}.")
    context.effects[rng.name] = Effect.DRAWS | Effect.REJECTS
    twins = [Var(context.names.fresh(each.name), type=each.type) for each in (Var(name, type=element.type), *arguments)]
    suffix = "lpmf" if element.type.kind == "int" else "lpdf"
    density = context.define(f"{family}_{suffix}", REAL, twins, (st.Return(call("not_a_number")),))
    names = tuple(each.name for each in arguments)
    context.functions[density.name] = Mixture(
        density.name, REAL, density.arguments, density.body, components=tuple(generator.components), given=names
    )
    return call_of(density, element, *generator.given.values())


class _Generator:
    def __init__(self, outside: Writer, context: Context, name: str, element: Expr, shapes: ShapeFinder) -> None:
        self._outside, self._context, self._name, self._shapes = outside, context, name, shapes
        self._code = context.writer(outside.span)
        self.given: dict[Var, Expr] = {}
        """Each argument, with what the caller passes."""
        self.components: list[Component] = []
        """In terms of the arguments."""
        self._kind = element.type
        self._shape = tuple(self._argument(size, Component(None, None)) for size in shapes.shape(element))

    def body(self, components: list[Component], *, is_checked: bool) -> st.Body:
        code = self._code
        x = code.declare("drawn", TypeSpec.of(self._kind, self._shape))
        if len(components) == 1 and components[0].log_weight is None and components[0].counter is None:
            self.components.append(self._draw(components[0], x, None))
            return *code.body, st.Return(x)
        weights = [self._argument(each.log_weight or code.expression("0.0"), each) for each in components]
        code("real total = 0;")
        for weight in weights:
            code("total += sum(exp(weight));" if weight.type.axes else "total += exp(weight);", weight=weight)
        text = f"The probabilities of the values of {self._name} add up to "
        if is_checked:
            code(f'if (!(abs(total - 1) < {_TOLERANCE})) reject("{text}", total, ", and not to 1.");')
        code("real rest = uniform_rng(0, 1) * total;")
        with code.each_element(self._shape) as at:
            code("x = 0;", x=indexed(x, *at))
        for component, weight in zip(components, weights, strict=True):
            with code.loop("k", call("size", weight)) if component.counter else nullcontext() as k:
                code("real share = exp(weight);", weight=indexed(weight, k) if k else weight)
                is_last = component is components[-1] and not k
                with code.when(code.expression("rest >= 0" if is_last else "rest >= 0 && rest < share")):
                    drawn = self._draw(component, x, k)
                log_weight, size = (indexed(weight, k), call("size", weight)) if k else (weight, None)
                self.components.append(drawn._replace(log_weight=log_weight, counter=k, size=size))
                code("rest -= share;")
        return *code.body, st.Return(x)

    def _argument(self, value: Expr, component: Component) -> Var:
        """A value that differs between the components of one family is passed as an array."""
        value = unconverted(value)
        if component.counter and component.size:
            outside, shape = self._outside, self._shapes.shape(substituted(value, {component.counter.name: ONE}))
            each = outside.declare("each", TypeSpec.of(value.type.array(), (component.size, *shape)))
            with outside.loop("k", component.size) as k:
                outside.assign(indexed(each, k), substituted(value, {component.counter.name: k}))
            value = each
        argument = Var(self._context.names.fresh("given"), type=value.type)
        self.given[argument] = value
        return argument

    def _value(self, value: Expr, component: Component, k: Expr | None) -> Expr:
        is_shared = k is None or not component.counter or substituted(value, {component.counter.name: k}) == value
        argument = self._argument(value, component._replace(counter=None) if is_shared else component)
        return converted(argument if is_shared or k is None else indexed(argument, k), value.type)

    def _draw(self, component: Component, x: Var, k: Expr | None) -> Component:
        """Gives the component in terms of the arguments, without its weight."""
        code, context, density = self._code, self._context, component.density
        lower, upper = (limit and self._value(limit, component, k) for limit in (component.lower, component.upper))
        if density is None:
            assert lower
            code.assign(x, converted(lower, x.type))
            return Component(None, None, lower)
        is_apart = bool(component.steps or self._shape)
        result = code.declare("value", TypeSpec.of(VECTOR if self._shape else x.type, self._shape)) if is_apart else x
        args = [self._value(arg, component, k) for arg in density.args[1:]]
        if generator := user_generator(density, context) if density.is_user else None:
            code.assign(result, converted(call_of(generator, *args), result.type))
        elif lower or upper:
            limits = [lower] if lower else [], [upper] if upper else []
            draw_between(code, context, replace(density, args=(result, *args)), *limits, is_truncated=True)
        else:
            draw(code, generator_for(density) or "", result, args, *self._shape)
        steps = [step._replace(other=step.other and self._value(step.other, component, k)) for step in component.steps]
        for step in steps:
            other = step.other or result
            known = {"r": result, "c": converted(other, VECTOR) if other.type.axes else other}
            if step.inverse.range:
                text = f"No value of {self._name} gives the left side of its density the value "
                code(f'if (!({step.inverse.range})) reject("{text}", r, ", which was drawn.");', **known)
            code.assign(result, converted(code.expression(step.inverse.solution, **known), result.type))
        if is_apart:
            code.assign(x, converted(result, x.type))
        return Component(None, replace(density, args=(result, *args)), lower, upper, tuple(steps))
