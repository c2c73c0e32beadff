"""A density over a vector as one density for each element, and a draw from such a density."""

from __future__ import annotations

from dataclasses import replace

from slicstan.analysis.linear import are_equal, total
from slicstan.analysis.shapes import ShapeFinder
from slicstan.syntax.expressions import Call, Expr, Truncated, unconverted
from slicstan.syntax.statements import TypeSpec
from slicstan.syntax.types import INT, MATRIX, REAL
from slicstan.types.build import call, constant, integer
from slicstan.types.distributions import Argument, Length, distribution_of
from slicstan.types.signatures import overloads
from slicstan.types.writer import Writer

# The axes of the last argument, which all elements share. Any other argument is one number for each element.
_SHARED_LAST = {
    "categorical_lpmf": 1,
    "categorical_logit_lpmf": 1,
    "ordered_logistic_lpmf": 1,
    "ordered_probit_lpmf": 1,
}
_GLMS = {"normal_id_glm_lpdf": "normal_lpdf"} | {
    f"{name}_glm_lpmf": f"{name}_lpmf"
    for name in ("bernoulli_logit", "binomial_logit", "poisson_log", "neg_binomial_2_log")
}
# Those that the default engine can draw from.
_DRAWN = frozenset(
    """normal std_normal student_t cauchy logistic double_exponential lognormal exponential gamma weibull beta uniform
    bernoulli bernoulli_logit binomial beta_binomial poisson poisson_log neg_binomial_2 neg_binomial_2_log
    categorical""".split()
)
_DRAWN_AS = {
    "binomial_logit": "binomial_rng(a, inv_logit(b))",
    "neg_binomial": "neg_binomial_2_rng(1.0 * a / b, a)",
    "categorical_logit": "categorical_rng(softmax(a))",
    "ordered_logistic": "categorical_rng(append_row(inv_logit(b - a), 1) - append_row(0, inv_logit(b - a)))",
    "ordered_probit": "categorical_rng(append_row(Phi(b - a), 1) - append_row(0, Phi(b - a)))",
}


def without_glm(density: Call, code: Writer) -> Call:
    """With its linear predictor spelt out."""
    at = 1 + density.name.startswith("binomial")
    if density.name not in _GLMS or density.args[at].type != MATRIX:
        return density
    x, alpha, beta = density.args[at : at + 3]
    predictor = code.expression("alpha + x * beta", x=x, alpha=alpha, beta=beta)
    return replace(density, name=_GLMS[density.name], args=(*density.args[:at], predictor, *density.args[at + 3 :]))


def varying_arguments(density: Call) -> list[int] | None:
    """The arguments that have one value for each element of the left side. None if its elements are not independent."""
    args = density.args
    if args[0].type.axes > 1 or density.is_user:
        return None if args[0].type.axes else []
    shared = _SHARED_LAST.get(density.name, 0)
    is_univariate = any(
        len(types) == len(args) and all(each in (INT, REAL) for each in types) for types in overloads(density.name)
    )
    if not (shared or is_univariate):
        return None if args[0].type.axes else []
    varying = [at for at in range(1, len(args)) if args[at].type.axes > (shared if at == len(args) - 1 else 0)]
    return varying if args[0].type.axes or not varying else None


def draw(density: Expr, spec: TypeSpec, code: Writer, shapes: ShapeFinder) -> Expr | None:
    """A random number with this density, if there is a generator, and if the declared bounds cut nothing off."""
    if isinstance(density, Truncated) or not isinstance(density, Call) or density.is_user:
        return None
    name, args = density.name.rpartition("_")[0], density.args
    facts = distribution_of(density.name)
    if (name not in _DRAWN and name not in _DRAWN_AS) or (spec.type.kind == "int") != density.name.endswith("_lpmf"):
        return None
    for side, bound in spec.modifiers:
        limit, given = getattr(facts.support, side, None) if facts else None, constant(bound)
        if isinstance(limit, Argument):
            holds = unconverted(args[limit.position]) == unconverted(bound)
        elif isinstance(limit, Length):
            holds = are_equal(total(shapes.shape(args[limit.position])[-1], integer(limit.more)), bound)
        else:
            holds = limit is not None and given is not None and (given <= limit if side == "lower" else given >= limit)
        if not holds:
            return None
    if name in _DRAWN_AS:
        return code.expression(_DRAWN_AS[name], a=args[1], b=args[-1])
    return call(f"{name}_rng", *args[1:])
