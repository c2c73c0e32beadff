"""What the program must report of one distribution, and how its mean follows from that."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slicstan.engines.base import Array
from slicstan.library import module_source
from slicstan.lowering.context import Context
from slicstan.outcomes.generators import Component, Mixture
from slicstan.syntax.expressions import Call, Expr, Truncated, converted, substituted, unconverted
from slicstan.syntax.names import stem
from slicstan.syntax.types import MATRIX, REAL, VECTOR
from slicstan.types.build import ZERO
from slicstan.types.distributions import DISTRIBUTIONS, Distribution, distribution_of
from slicstan.types.writer import Writer
from slicstan.workflow.expected.integrals import AFFINE, Law, mean_of

Outputs = Mapping[str, Array]
Mean = Callable[[Outputs], Array]
"""It is infinite where there is no mean, and NaN where only simulation can give it."""
Report = Callable[[Expr], str]
"""Makes a value an output of the program, for the elements at hand, and gives the name of that output."""

_OF_COUNTS = {
    "zero_inflated_poisson_lpmf": "(1 - a) * b",
    "zero_inflated_neg_binomial_2_lpmf": "(1 - a) * b",
    "hurdle_poisson_lpmf": "(1 - a) * (b > 0 ? b / -expm1(-b) : 1.0)",
    "hurdle_neg_binomial_2_lpmf": "(1 - a) * (b > 0 ? b / -expm1(-c * log1p(b / c)) : 1.0)",
}
"""The means of the distributions in the library's module `counts`."""
_MARGINAL_SCALES = {
    "multi_normal": "sqrt(diagonal(b))",
    "multi_normal_cholesky": "sqrt(rows_dot_self(b))",
    "multi_normal_prec": "sqrt(diagonal(inverse_spd(b)))",
}


class Formula(NamedTuple):
    mean: Expr
    exists: Expr | None
    """A test, if not all arguments give a mean."""


def library_mean(density: Call, context: Context) -> str:
    is_bundled = density.is_user and context.functions[density.name].span.source.name == module_source("counts").name
    return _OF_COUNTS.get(stem(density.name), "") if is_bundled else ""


def components_of(term: Expr, context: Context) -> list[Component]:
    """Of the density of one observation."""
    if isinstance(term, Truncated):
        return [Component(None, term.density, term.lower, term.upper)]
    assert isinstance(term, Call)
    if not isinstance(mixture := context.functions.get(term.name), Mixture):
        return [Component(None, term)]
    given = dict(zip(mixture.given, map(unconverted, term.args[1:]), strict=True))
    return [with_values(each, given) for each in mixture.components]


def with_values(component: Component, values: Mapping[str, Expr]) -> Component:
    def passed(expr: Expr | None) -> Expr | None:
        return expr and substituted(expr, values)

    density = component.density
    return component._replace(
        log_weight=passed(component.log_weight),
        density=density and replace(density, args=tuple(substituted(arg, values) for arg in density.args)),
        lower=passed(component.lower),
        upper=passed(component.upper),
        steps=tuple(step._replace(other=passed(step.other)) for step in component.steps),
        size=passed(component.size),
    )


def formula_of(component: Component, element: Expr, code: Writer, context: Context) -> Formula | None:
    """The mean as an expression, where it is one."""
    density = component.density
    if density is None:
        assert component.lower
        return Formula(converted(component.lower, REAL), None)
    facts = distribution_of(density.name)
    text = library_mean(density, context) or (facts and facts.mean)
    if not text or component.lower or component.upper or any(step.name not in AFFINE for step in component.steps):
        return None
    known = _arguments(density) | {"x": element}
    mean = _as_real(code.expression(text, **known))
    for step in component.steps:
        mean = code.expression(step.inverse.solution, r=mean, c=_as_real(step.other or mean))
    return Formula(mean, code.expression(facts.has_mean, **known) if facts and facts.has_mean else None)


def reported_mean(component: Component, element: Expr, code: Writer, context: Context, report: Report) -> Mean | None:
    """None if only simulation can give it."""
    if formula := formula_of(component, element, code, context):
        return from_formula(formula, report)
    assert component.density
    density, facts = component.density, distribution_of(component.density.name)
    if facts and facts.name in _MARGINAL_SCALES:
        known = _arguments(density)
        density = replace(density, args=(element, known["a"], code.expression(_MARGINAL_SCALES[facts.name], **known)))
        facts = DISTRIBUTIONS["normal"]
    if not (facts and facts.scipy) or facts.is_circular:
        return None
    return _by_integral(facts, component._replace(density=density), report)


def from_formula(formula: Formula, report: Report) -> Mean:
    mean, exists = report(formula.mean), formula.exists and report(formula.exists)
    return lambda outputs: np.where(outputs[exists] == 0, np.inf, outputs[mean]) if exists else outputs[mean]


def _by_integral(facts: Distribution, component: Component, report: Report) -> Mean:
    assert component.density
    args = [report(arg) for arg in component.density.args[1:]]
    lower, upper = (report(limit) if limit else None for limit in (component.lower, component.upper))
    steps = [(step.name, report(step.other) if step.other else None) for step in component.steps]
    # With no argument at all, the mean is still one for each element.
    some = next(filter(None, [*args, lower, upper]), None) or report(ZERO)

    def mean(outputs: Outputs) -> Array:
        is_set = ~np.isnan(outputs[some])

        def values(name: str | None, absent: float = 0) -> Array:
            return np.asarray(outputs[name][is_set]) if name else np.full(is_set.sum(), absent)

        others = [(step, values(other)) for step, other in steps]
        means = np.full(is_set.shape, np.nan)
        if is_set.any():
            law = Law(facts, [*map(values, args)], values(lower, -np.inf), values(upper, np.inf), others)
            means[is_set] = mean_of(law)
        return means

    return mean


def _arguments(density: Call) -> dict[str, Expr]:
    return {letter: _as_real(arg) for letter, arg in zip("abcd", density.args[1:], strict=False)}


def _as_real(value: Expr) -> Expr:
    return converted(value, (REAL, VECTOR, MATRIX)[value.type.axes])
